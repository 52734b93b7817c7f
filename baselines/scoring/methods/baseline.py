"""What a baseline must say of itself, and a baseline at work on one scenario."""

import dataclasses
import pickle
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from baselines.goals import Goal
from baselines.solution import Solution
from baselines.solvers.heuristics import charging_in_outages
from rismec_env import Decision, InputError, Scenario
from rismec_env.decision import filled_in
from rismec_env.envs.episode_kinds.kind import EpisodeKind
from rismec_env.envs.frame import Frame
from rismec_env.jit import Array
from rismec_env.user_code.sources import name_of, pickled_with_code

Settings = dict[str, Any]  # a baseline's tuned parameters, as JSON can hold them
Trial = Callable[[Settings], float]  # from settings to the baseline's mean value on validation draws
_OUR_FOLDER = Path(__file__).parents[2]


@dataclass(frozen=True)
class Baseline:
    """A method that decides from the channels, with no env between.

    - `solve(scenario, frame, goal, **settings)` gives a `Solution` or a `Decision` for the batch `frame.channels`.
    - `check(scenario, goal, kind)` raises `InputError` for what the method cannot do, before any work starts.
    - `prepare(scenario, trial)` returns the `settings`. `trial(settings)` is their mean value on validation draws.
    """

    solve: Callable[..., Solution | Decision]
    modes: str = "hybrid"  # the ways of processing bits that its goal allows
    surface: bool = True  # False if it plays a network without the RIS
    semidefinite: bool = False  # it solves semidefinite programs, which take seconds a draw
    sees_truth: bool = False  # under csi_error, it gets the true channels
    solver: str = "compiled"  # of its allocations
    check: Callable[[Scenario, Goal, EpisodeKind], None] | None = None
    prepare: Callable[[Scenario, Trial], Settings] | None = None
    plans_from: "Baseline | None" = None  # `solve` gets a whole episode at once, as this other baseline met it
    proves_bounds: bool = False  # its solutions' `upper_bound` is what is wanted of it
    episode: str | None = None  # the name of the one episode kind that it is made for
    variants: tuple["Baseline", ...] = ()  # each takes its place, and its name, in the episodes that it is made for
    training_frames: int | None = None  # if given, `trial` plays so many frames of training episodes instead

    def for_kind(self, kind: EpisodeKind) -> "Baseline":
        return next((variant for variant in self.variants if variant.episode == kind.name), self)

    @property
    def identity(self) -> str | None:
        """Names its code if that is all ours, and so known to the cache. None for a user's."""
        function = self.solve.func if isinstance(self.solve, partial) else self.solve
        arguments = (self.solve.args, self.solve.keywords) if isinstance(self.solve, partial) else ((), {})
        code = getattr(function, "__code__", None)
        ours = code is not None and _OUR_FOLDER in Path(code.co_filename).parents and not code.co_freevars
        plain = not arguments[0] and all(isinstance(value, str | int | float) for value in arguments[1].values())
        return f"{name_of(function)} {arguments[1]} {self.modes}" if ours and plain else None


@dataclass(frozen=True)
class Task:
    """A baseline with all that decides its answers. It is sent to workers, and is part of each cache key."""

    name: str
    baseline: Baseline
    scenario: Scenario
    goal: Goal
    settings: Settings = field(default_factory=dict)

    @property
    def slow(self) -> bool:
        """Whether each draw, or each episode, is worth a job of its own."""
        baseline = self.baseline
        semidefinite = baseline.semidefinite and self.scenario.num_elements > 0
        return semidefinite or baseline.proves_bounds or baseline.plans_from is not None

    def decide(self, frame: Frame) -> tuple[Decision, Array | None]:
        """The decisions, and the bounds if the baseline proves them."""
        goal = dataclasses.replace(self.goal, modes=self.baseline.modes)
        count = len(frame.channels)
        # A user's function gets a copy, so that it cannot change what is simulated.
        given = frame if self.baseline.identity else frame.rows(np.arange(count))
        answer = self.baseline.solve(self.scenario, given, goal, **self.settings)
        if isinstance(answer, Decision):
            return self._checked(answer, frame), None
        if not isinstance(answer, Solution) or np.shape(answer.feasible) != (count,):
            raise InputError(
                f"the baseline {self.name} must return a Decision or a Solution for all draws of frame.channels, "
                f"and not this {type(answer).__name__}"
            )
        bounds = answer.upper_bound if self.baseline.proves_bounds else None
        return charging_in_outages(self.scenario, frame, answer), bounds

    def _checked(self, decision: Decision, frame: Frame) -> Decision:
        try:
            if frame.simulate(self.scenario, decision).violation.shape != frame.channels.batch_shape:
                raise InputError("it has draw axes that the channels do not have")
        except InputError as error:
            raise InputError(f"the decision of the baseline {self.name} does not fit: {error}") from None
        return filled_in(self.scenario, decision, len(frame.channels))

    def __reduce__(self) -> tuple[Callable[..., "Task"], tuple[bytes]]:
        functions = (self.baseline.solve, self.baseline.check, self.baseline.prepare)
        return _unpickled_task, (pickled_with_code(vars(self), *filter(None, functions)),)


def _unpickled_task(fields: bytes) -> Task:
    return Task(**pickle.loads(fields))
