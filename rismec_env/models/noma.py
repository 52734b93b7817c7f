"""Non-orthogonal multiple access (NOMA), with successive interference cancellation at the server."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from rismec_env.arrays import array_like
from rismec_env.errors import InputError
from rismec_env.models.paper import Gains, Model, Variable

if TYPE_CHECKING:
    from rismec_env.arrays import Array
    from rismec_env.decision import FullDecision as Decision
    from rismec_env.propagation.channels import Channels
    from rismec_env.scenario import Scenario


@dataclass(frozen=True)
class Noma(Model):
    """All devices share one backscatter slot and one active slot. The strongest channel is decoded first."""

    def variables(self, scenario: Scenario) -> dict[str, Variable]:
        if scenario.server_antennas > 1:
            raise InputError("noma is stated for one antenna at the server, where all signals add up")
        frame = scenario.frame_duration
        return super().variables(scenario) | {
            "backscatter_time": Variable(1, 0, frame, typical=0.9 * frame),
            "active_time": Variable(1, 0, frame, typical=0.01 * frame),
            "reflection": Variable(scenario.num_devices, 0, 1, typical=0.3),  # a device harvests only the rest
        }

    def backscatter_bits(self, scenario: Scenario, channels: Channels, decision: Decision, gains: Gains) -> Array:
        g, h = gains
        snr = scenario.snr_gap * decision.reflection * decision.beacon_power * g * (h / scenario.noise_power)
        return decision.backscatter_time * self.rate(scenario, _sinr(snr, strength=g * h))

    def active_bits(self, scenario: Scenario, channels: Channels, decision: Decision, gains: Gains) -> Array:
        _, h = gains
        snr = decision.transmit_power * (h / scenario.noise_power)
        return decision.active_time * self.rate(scenario, _sinr(snr, strength=h))


def _sinr(snr: Array, strength: Array) -> Array:
    """Each device meets the interference of those with a weaker channel. Of two equal ones, the later is weaker."""
    own, other = strength[..., :, None], strength[..., None, :]
    later = array_like(np.triu(np.ones((strength.shape[-1],) * 2), 1), strength) > 0
    weaker = (other < own) | ((other == own) & later)
    sinr: Array = snr / (1 + (weaker * snr[..., None, :]).sum(-1))
    return sinr
