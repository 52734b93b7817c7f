"""A surface that changes its phases from slot to slot."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from rismec_env.arrays import array_like, namespace
from rismec_env.errors import InputError
from rismec_env.models.paper import Gains, Model, Variable

if TYPE_CHECKING:
    from rismec_env.decision import FullDecision as Decision
    from rismec_env.jit import Array
    from rismec_env.propagation.channels import Channels
    from rismec_env.scenario import Scenario


@dataclass(frozen=True)
class SlotPhases(Model):
    """`phases` holds K·N values: the N phases θ_i for the two slots of device i, one device after another."""

    def variables(self, scenario: Scenario) -> dict[str, Variable]:
        return super().variables(scenario) | {"phases": Variable(scenario.num_devices * scenario.num_elements)}

    def gains(self, scenario: Scenario, channels: Channels, decision: Decision) -> Gains:
        """Those of each device in its own slots."""
        g, h = self._gains_by_slot(scenario, channels, decision)
        own = array_like(np.eye(scenario.num_devices), g)
        return (own * g).sum(-2), (own * h).sum(-2)

    def harvested(self, scenario: Scenario, channels: Channels, decision: Decision, gains: Gains) -> Array:
        """Device k harvests in slot i through g_k(θ_i), and in its own slot only what it does not reflect."""
        if decision.backscatter_time.shape[-1] != scenario.num_devices:
            raise InputError("slot-phases needs a backscatter slot for each device")
        g, _ = self._gains_by_slot(scenario, channels, decision)
        absorbed = 1 - array_like(np.eye(scenario.num_devices), g) * decision.reflection[..., None, :]
        power = self.harvested_power(scenario, absorbed * decision.beacon_power[..., None] * g)
        harvested: Array = (decision.backscatter_time[..., None] * power).sum(-2)
        return harvested

    def _gains_by_slot(self, scenario: Scenario, channels: Channels, decision: Decision) -> Gains:
        """(..., slot, device). The slots go through the usual step as one more leading axis."""
        xp = namespace(decision.phases)
        shape = *decision.phases.shape[:-1], scenario.num_devices, scenario.num_elements
        phases = xp.moveaxis(xp.reshape(decision.phases, shape), -2, 0)
        g, h = super().gains(scenario, channels, decision.changed(phases=phases))
        return xp.moveaxis(g, 0, -2), xp.moveaxis(h, 0, -2)
