"""What links an episode's frames. The base class is the paper's single frame, where nothing does."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rismec_env.envs.frame import Frame, State
from rismec_env.jit import Array
from rismec_env.model import Outcome
from rismec_env.scenario import Scenario


class Settled(NamedTuple):
    """How a frame ends."""

    outcome: Outcome  # what really happened
    state: State | None  # what is left, before the next frame's arrivals
    info: dict[str, Array]  # further entries of a step's `info`


@dataclass(frozen=True)
class EpisodeKind:
    """Arrivals are drawn apart from the state, so that every method meets the same ones whatever it decides."""

    name: str = "one-frame"
    sequential: bool = False  # whether a decision bears on later frames
    reference: str = "oracle"  # the baseline that scores are shares of
    discount: float = 0.0  # the learners' default γ
    gae_lambda: float | None = None  # their default λ, if it is not the algorithm's own

    def check(self, scenario: Scenario) -> None:
        """Refuse a scenario that has no such episodes."""

    def length(self, scenario: Scenario) -> int:
        """The frames in an episode."""
        return scenario.num_frames if self.sequential else 1

    def most_stored(self, scenario: Scenario) -> Array:
        """The most energy, in J, with which each device can start a frame."""
        return scenario.per_device("initial_energy")

    def draw_arrivals(self, scenario: Scenario, rng: np.random.Generator, count: int, number: int) -> Array | None:
        """The bits that reach each device in the frame `number`: (count, K)."""
        return None

    def begin_frame(self, scenario: Scenario, left: State | None, arrivals: Array | None) -> State | None:
        """A frame's state, from what the last frame `left`, which is None in the first."""
        return None

    def settle(self, scenario: Scenario, frame: Frame, planned: Outcome) -> Settled:
        """End a frame, given what `simulate` makes of its decision."""
        return Settled(planned, None, {})

    def observation_sizes(self, scenario: Scenario) -> dict[str, int]:
        """The parts that this kind adds to the observation."""
        return {}

    def observe(self, scenario: Scenario, frame: Frame) -> dict[str, Array]:
        """Those parts' values, each as (rows, size)."""
        return {}
