"""The EE of the whole network, and not of the devices alone."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from rismec_env.models.paper import Model, Variable, parameter

if TYPE_CHECKING:
    from rismec_env.arrays import Array
    from rismec_env.decision import FullDecision as Decision
    from rismec_env.outcome import ModelOutcome
    from rismec_env.propagation.channels import Channels
    from rismec_env.scenario import Scenario


@dataclass(frozen=True)
class TotalEnergy(Model):
    """EE also counts the surface, the beacon and the server. The beacon's power P0 becomes a variable."""

    element_power: float = parameter(1e-3, "W", "P_e, what each element of the RIS draws")
    server_capacitance: float = parameter(1e-28, "", "κ, the server's CPU draws κ·f³ watts")

    def variables(self, scenario: Scenario) -> dict[str, Variable]:
        return super().variables(scenario) | {"beacon_power": Variable(1, 0, scenario.max_beacon_power)}

    def overhead(self, scenario: Scenario, channels: Channels, decision: Decision, outcome: ModelOutcome) -> Array:
        """N·P_e·T + P0·Σ tb + κ·(C·Σ offloaded)³/T²."""
        frame = scenario.frame_duration
        surface = scenario.num_elements * self.element_power * frame
        beacon = (decision.beacon_power * decision.backscatter_time).sum(-1)
        frequency = scenario.cycles_per_bit * outcome.offloaded_bits.sum(-1) / frame
        server = self.server_capacitance * frequency * frequency * frequency * frame
        joules: Array = super().overhead(scenario, channels, decision, outcome) + surface + beacon + server
        return joules
