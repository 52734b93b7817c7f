"""A surface whose elements amplify, at the price of power and noise."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from rismec_env.arrays import squared
from rismec_env.errors import InputError
from rismec_env.models.paper import Constraints, Gains, Model, Variable, parameter

if TYPE_CHECKING:
    from rismec_env.arrays import Array
    from rismec_env.decision import FullDecision as Decision
    from rismec_env.outcome import ModelOutcome
    from rismec_env.propagation.channels import Channels
    from rismec_env.scenario import Scenario


@dataclass(frozen=True)
class ActiveRis(Model):
    """An element's coefficient is a·e^{jθ}, where a is its entry of `amplitudes`.

    With `min_amplitude` below 1, β(θ) is a loss after the amplifier that only the signals meet.
    """

    max_amplitude: float = parameter(10.0, "", "the most that an element amplifies, as an amplitude", high=1e6)
    surface_power: float = parameter(0.1, "W", "P_A, the most that the RIS radiates")
    element_noise: float = parameter(1e-10, "W", "σ_v², the noise that each element adds")

    def variables(self, scenario: Scenario) -> dict[str, Variable]:
        if scenario.has_antennas:
            raise InputError("active-ris is stated for one antenna at each node")
        amplitudes = Variable(scenario.num_elements, 0, self.max_amplitude, typical=min(self.max_amplitude, 1))
        return super().variables(scenario) | {"amplitudes": amplitudes}

    def coefficients(self, scenario: Scenario, channels: Channels, decision: Decision) -> Array:
        return decision.amplitudes[..., None, :] * super().coefficients(scenario, channels, decision)

    def gains(self, scenario: Scenario, channels: Channels, decision: Decision) -> Gains:
        """The server's noise is σ² + σ_v²·Σ a²·|h_im|². Dividing |h|² by that rise gives the same SNRs."""
        g, h = super().gains(scenario, channels, decision)
        amplified_noise = self.element_noise * (decision.amplitudes**2 * squared(channels.h_im)).sum(-1)[..., None]
        return g, h / (1 + amplified_noise / scenario.noise_power)

    def constraints(
        self, scenario: Scenario, channels: Channels, decision: Decision, outcome: ModelOutcome
    ) -> Constraints:
        """Σ a²·(incident power + σ_v²) ≤ P_A, while the beacon sends and while each device does."""
        power_gain = decision.amplitudes**2
        from_beacon = decision.beacon_power * squared(channels.g_pi) + self.element_noise
        from_devices = decision.transmit_power[..., None] * squared(channels.h_ui) + self.element_noise
        return super().constraints(scenario, channels, decision, outcome) | {
            "surface_downlink": ((power_gain * from_beacon).sum(-1)[..., None], self.surface_power),
            "surface_uplink": ((power_gain[..., None, :] * from_devices).sum(-1), self.surface_power),
        }
