"""What links an episode's frames. The base class is the paper's single frame, where nothing does."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rismec_env.arrays import Array
from rismec_env.envs.frame import Draw, Frame, State
from rismec_env.errors import InputError
from rismec_env.objective import OBJECTIVES, require_demand
from rismec_env.outcome import Outcome
from rismec_env.propagation.sources import ChannelSource
from rismec_env.scenario import Scenario


class Tally(NamedTuple):
    """A frame's part of the totals. Where work may wait, EE is Σ weighted_bits / Σ cost, and no mean over frames."""

    weighted_bits: Array  # that arrived
    cost: Array  # in J
    arrived: Array  # this field and the next four are in bits, with no weights
    dropped: Array
    served: Array
    served_by_delay: Array  # its last axis counts the frames that the bits waited, and is empty with no deadline
    backlog: Array  # that waits for the next frame; its last axis has each device's
    battery: Array  # the energy that all devices keep for the next frame, in J


class Settled(NamedTuple):
    """How a frame ends."""

    outcome: Outcome  # what really happened
    state: State | None  # what is left, before the next frame's arrivals
    info: dict[str, Array]  # further entries of a step's `info`
    tally: Tally | None = None  # for a kind that is scored by its totals


@dataclass(frozen=True)
class EpisodeKind:
    """Arrivals are drawn apart from the state, so that every method meets the same ones whatever it decides."""

    name: str = "one-frame"
    sequential: bool = False  # whether a decision bears on later frames
    has_demand: bool = True  # whether each frame must serve its `min_bits`, as methods made for one frame assume
    env_id: str = "RisMec-v0"  # an id that has such episodes
    own_fields: tuple[str, ...] = ()  # a scenario that sets one of these asks for such episodes
    reference: str = "oracle"  # the baseline that scores are shares of
    usual_baselines: tuple[str, ...] = ()  # those that are scored by default, if they are not the paper's
    heuristic: str = "focus"  # the baseline whose level learning curves show
    validation_reference: str | None = None  # takes the place of a slow reference during training
    standard_draws: int | None = None  # the episodes that are scored by default, if they are not the usual number
    independent_episodes: bool = False  # whether a scored episode is the same however many others are scored
    discount: float = 0.0  # the learners' default γ
    gae_lambda: float | None = None  # their default λ, if it is not the algorithm's own

    def reference_for(self, scenario: Scenario) -> str:
        return self.reference

    def baselines_for(self, scenario: Scenario) -> tuple[str, ...]:
        return self.usual_baselines

    def check(self, scenario: Scenario) -> None:
        """Refuse a scenario that has no such episodes."""

    def check_objective(self, objective: str) -> None:
        """Refuse an objective by which such episodes cannot be scored."""

    def check_goal(self, scenario: Scenario, objective: str) -> None:
        """Refuse a scenario and an objective that have no best decision in such episodes."""
        self.check_objective(objective)
        self.check(scenario)
        if self.has_demand:
            require_demand(scenario, objective)
        if OBJECTIVES[objective].weighted:
            reason = f"the {objective} objective is defined for one known frame"
            self.require_one_frame(reason)
            if scenario.csi_error:
                raise InputError(f"{reason}, and so does not go with csi_error")

    def admits(self, made_for: "EpisodeKind") -> bool:
        """Whether a method that was `made_for` some kind of episode can play this kind."""
        return made_for == self or (self.has_demand and not made_for.sequential)

    def require_one_frame(self, reason: str) -> None:
        """`reason` says what needs a single frame, as in "--certify bounds single frames"."""
        if self.sequential:
            raise InputError(f"{reason}, and so does not go with {self.name} episodes")

    def require_demand(self, reason: str, advice: str) -> None:
        """`reason` says what needs each frame's `min_bits`, and `advice` what to use instead."""
        if not self.has_demand:
            raise InputError(f"{reason}, and so does not go with {self.name} episodes: {advice}")

    def length(self, scenario: Scenario) -> int:
        """The frames in an episode."""
        return scenario.num_frames if self.sequential else 1

    def most_stored(self, scenario: Scenario) -> Array:
        """The most energy, in J, with which each device can start a frame."""
        return scenario.per_device("initial_energy")

    def follow_channels(self, source: ChannelSource, last: Draw, rng: np.random.Generator) -> Draw:
        """The `last` draw with the next frame's channels."""
        correlation = source.scenario.fading_correlation
        channels = source.known.follow(last.channels, correlation, rng)
        error = None if last.error is None else source.unknown.follow(last.error, correlation, rng)
        return last._replace(channels=channels, error=error)

    def with_arrivals(self, scenario: Scenario, draw: Draw, rng: np.random.Generator, number: int) -> Draw:
        """`draw` with the bits that reach each device in the frame `number`, in place of the last frame's."""
        return draw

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
