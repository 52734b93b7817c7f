"""Tasks that cannot be split."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from rismec_env.models.paper import Gains, Model, Variable

if TYPE_CHECKING:
    from rismec_env.arrays import Array
    from rismec_env.decision import FullDecision as Decision
    from rismec_env.propagation.channels import Channels
    from rismec_env.scenario import Scenario


@dataclass(frozen=True)
class BinaryOffloading(Model):
    """A device's offloaded bits count where `offloads` is 1, and its local bits where it is 0."""

    def variables(self, scenario: Scenario) -> dict[str, Variable]:
        return super().variables(scenario) | {"offloads": Variable(scenario.num_devices, 0, 1, typical=1, integer=True)}

    def offloaded_bits(self, scenario: Scenario, channels: Channels, decision: Decision, gains: Gains) -> Array:
        return decision.offloads * super().offloaded_bits(scenario, channels, decision, gains)

    def local_bits(self, scenario: Scenario, channels: Channels, decision: Decision, gains: Gains) -> Array:
        return (1 - decision.offloads) * super().local_bits(scenario, channels, decision, gains)
