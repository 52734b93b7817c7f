"""What a controller knows when it decides."""

from typing import NamedTuple

from rismec_env.decision import Decision
from rismec_env.family import Networks
from rismec_env.jit import Array
from rismec_env.model import Outcome, frame_records, simulate, simulate_networks
from rismec_env.propagation.channels import Channels
from rismec_env.scenario import Scenario


class Frame(NamedTuple):
    """One frame of a batch of episodes. It holds the estimate only, never the true channels."""

    channels: Channels
    initial_energy: Array | None = None  # battery levels, (rows, K); None is the scenario's
    min_bits: Array | None = None  # this frame's demand, (rows, K); None is the scenario's
    number: int = 0
    utopia: Array | None = None  # the most bits and least energy, (rows, 2), that Tchebycheff distances start from
    networks: Networks | None = None  # each episode's own, where they differ

    def records(self, scenario: Scenario) -> Array:
        """The devices as they are in this frame."""
        if self.networks is not None:
            return self.networks.records
        return frame_records(scenario, (len(self.channels),), self.initial_energy, self.min_bits)

    def simulate(self, scenario: Scenario, decision: Decision) -> Outcome:
        if self.networks is not None:
            return simulate_networks(scenario, self.networks.records, self.channels, decision)
        return simulate(scenario, self.channels, decision, initial_energy=self.initial_energy, min_bits=self.min_bits)

    def rows(self, index: Array | slice) -> "Frame":
        """The same frame for some of the episodes."""
        per_row = ("channels", "initial_energy", "min_bits", "utopia")
        return self._replace(
            **{name: getattr(self, name)[index] for name in per_row if getattr(self, name) is not None}
        )
