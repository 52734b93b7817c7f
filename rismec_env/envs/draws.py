"""All that is random in an episode. No decision changes it, so every method meets the same."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rismec_env.jit import Array
from rismec_env.propagation.channels import Channels


class Draw(NamedTuple):
    """One frame of a batch of episodes."""

    channels: Channels  # the estimate, under csi_error
    error: Channels | None  # what the true channels have beyond the estimate
    arrivals: Array | None = None  # in bits: (rows, K)
    in_burst: Array | None = None  # the state of each device's Markov chain of arrivals: (rows, K)
    positions: Array | None = None  # of devices that move, in m: (rows, K, 3)
    waypoints: Array | None = None  # where they are heading

    def rows(self, index: Array | slice) -> "Draw":
        return Draw._make(None if part is None else part[index] for part in self)


class RowGenerators:
    """Stands in for a generator, and draws each row from its own, so that an episode does not depend on its batch."""

    def __init__(self, generators: Sequence[np.random.Generator]) -> None:
        self.generators = generators

    def standard_normal(self, size: tuple[int, ...]) -> Array:
        return np.array([generator.standard_normal(size[1:]) for generator in self.generators])

    def random(self, size: tuple[int, ...]) -> Array:
        return np.array([generator.random(size[1:]) for generator in self.generators])

    def gamma(self, shape: float, scale: float, size: tuple[int, ...]) -> Array:
        return np.array([generator.gamma(shape, scale, size[1:]) for generator in self.generators])
