"""What a controller knows when it decides."""

from typing import NamedTuple

from rismec_env.channels import Channels
from rismec_env.jit import Array


class Frame(NamedTuple):
    """One frame of a batch of episodes. It holds the estimate only, never the true channels."""

    channels: Channels
    initial_energy: Array | None = None  # battery levels, (rows, K); None is the scenario's
    min_bits: Array | None = None  # this frame's demand, (rows, K); None is the scenario's
    number: int = 0

    def rows(self, index: Array | slice) -> "Frame":
        """The same frame for some of the episodes."""
        if self.initial_energy is None or self.min_bits is None:
            return Frame(self.channels[index])
        return Frame(self.channels[index], self.initial_energy[index], self.min_bits[index], self.number)
