"""A frame: what a controller knows when it decides, and all that was drawn for it."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol, TypeVar, cast

import numpy as np

from rismec_env.arrays import Array
from rismec_env.decision import Decision
from rismec_env.family import Networks
from rismec_env.outcome import Outcome
from rismec_env.propagation.channels import Channels, concatenate
from rismec_env.scenario import Scenario
from rismec_env.simulation import frame_records, simulate, simulate_networks

Part = TypeVar("Part")


class Draw(NamedTuple):
    """All that is random in one frame of a batch. No decision changes it, so every method meets the same."""

    channels: Channels  # the estimate, under csi_error
    error: Channels | None  # what the true channels have beyond the estimate
    arrivals: Array | None = None  # in bits: (rows, K)
    in_burst: Array | None = None  # the state of each device's Markov chain of arrivals: (rows, K)
    positions: Array | None = None  # of devices that move, in m: (rows, K, 3)
    waypoints: Array | None = None  # where they are heading

    def rows(self, index: Array | slice) -> "Draw":
        return Draw._make(None if part is None else part[index] for part in self)


class State(Protocol):
    """What an episode kind carries from frame to frame: a dataclass of arrays, with a row for each episode."""

    @property
    def initial_energy(self) -> Array:
        """Q in this frame, in J: (rows, K)."""

    @property
    def min_bits(self) -> Array:
        """γ in this frame, in bits: (rows, K)."""

    @property
    def due_bits(self) -> Array:
        """The bits that cannot wait for a later frame: (rows, K)."""

    @property
    def queue(self) -> Array | None:
        """The bits by the further frames that they may wait, (rows, K, D), or None if no bits can wait."""


class Frame(NamedTuple):
    """One frame of a batch of episodes. It holds the estimate only, never the true channels."""

    channels: Channels
    state: State | None = None  # None for a frame that stands alone, with the scenario's Q and γ
    number: int = 0
    utopia: Array | None = None  # the most bits and the least energy, (rows, 2), for an objective that needs them
    networks: Networks | None = None  # each episode's own, where they differ

    @property
    def initial_energy(self) -> Array | None:
        return None if self.state is None else self.state.initial_energy

    @property
    def min_bits(self) -> Array | None:
        return None if self.state is None else self.state.min_bits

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
        return Frame._make(_by_rows([part], lambda parts: parts[0][index]) for part in self)

    def arrays(self) -> Iterator[Array]:
        """Every array that has a row for each episode."""
        yield from vars(self.channels).values()
        yield from vars(self.state).values() if self.state is not None else ()
        yield from () if self.utopia is None else [self.utopia]


def join_frames(frames: Sequence[Frame]) -> Frame:
    """Frames of one network, end to end."""

    def joined(parts: Sequence[Array | Channels]) -> Array | Channels:
        if isinstance(parts[0], Channels):
            return concatenate(cast(list[Channels], parts))
        return np.concatenate(cast(list[Array], parts))

    return Frame._make(_by_rows(parts, joined) for parts in zip(*frames, strict=True))


def _by_rows(parts: Sequence[Part], combine: Callable[..., object]) -> Part:
    """Apply `combine` to whatever has rows, also inside a state. What all rows share is kept."""
    first = parts[0]
    if isinstance(first, np.ndarray | Channels):
        return cast(Part, combine(parts))
    if dataclasses.is_dataclass(first):
        fields = {name: combine([getattr(part, name) for part in parts]) for name in vars(first)}
        return cast(Part, dataclasses.replace(first, **fields))  # type: ignore[type-var]
    return first
