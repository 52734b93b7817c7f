"""An edge server with a finite CPU."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from rismec_env.models.paper import Constraints, Model, parameter

if TYPE_CHECKING:
    from rismec_env.decision import FullDecision as Decision
    from rismec_env.outcome import ModelOutcome
    from rismec_env.propagation.channels import Channels
    from rismec_env.scenario import Scenario


@dataclass(frozen=True)
class EdgeServer(Model):
    """The server must finish all offloaded bits within the frame: C·Σ offloaded ≤ F·T."""

    server_frequency: float = parameter(2e8, "Hz", "F, the server's CPU frequency")

    def constraints(
        self, scenario: Scenario, channels: Channels, decision: Decision, outcome: ModelOutcome
    ) -> Constraints:
        cycles = scenario.cycles_per_bit * outcome.offloaded_bits.sum(-1)[..., None]
        server = cycles, self.server_frequency * scenario.frame_duration
        return super().constraints(scenario, channels, decision, outcome) | {"server": server}
