"""What a baseline must say of itself, and a baseline at work on one scenario."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np

from baselines.goals import Goal
from baselines.models.methods import papers_goal
from baselines.solution import Solution
from baselines.solvers.heuristics import charging_in_outages
from rismec_env import Decision, InputError, Scenario
from rismec_env.arrays import Array
from rismec_env.decision import filled_in
from rismec_env.envs.episode_kinds.kind import EpisodeKind
from rismec_env.envs.frame import Frame
from rismec_env.user_code import name_of

Settings = dict[str, Any]  # a baseline's tuned parameters, as JSON can hold them
Trial = Callable[[Settings], float]  # from settings to the baseline's mean value on validation draws
_OUR_FOLDER = Path(__file__).parents[2]


@dataclass(frozen=True)
class Baseline:
    """A method that decides from the channels, with no env between.

    - `solve(scenario, frame, goal, **settings)` gives a `Solution` or a `Decision` for the batch `frame.channels`.
    - `check(scenario, goal, kind)` raises `InputError` for what the method cannot do, before any work starts.
    - `prepare(scenario, trial)` returns the `settings`. `trial(settings)` is their mean value on validation draws.
      Settings that a user has fixed replace those of both. A further parameter `fixed` is told which they are.
    """

    solve: Callable[..., Solution | Decision]
    modes: str = "hybrid"  # the ways of processing bits that its goal allows
    surface: bool = True  # False if it plays a network without the RIS
    semidefinite: bool = False  # it solves semidefinite programs, which take seconds a draw
    sees_truth: bool = False  # under csi_error, it gets the true channels
    solver: str = "compiled"  # the solver of its allocations
    check: Callable[[Scenario, Goal, EpisodeKind], None] | None = None
    prepare: Callable[..., Settings] | None = None
    plans_from: "Baseline | None" = None  # plays first, and `solve` then gets the frames of a whole episode at once
    proves_bounds: bool = False  # its result is its solutions' `upper_bound`
    episode: str | None = None  # the name of the one episode kind that it is made for
    variants: tuple["Baseline", ...] = ()  # each replaces this baseline in the kind of episode that it is made for
    training_frames: int | None = None  # if given, `trial` plays so many frames of training episodes instead
    uses_scenario_model: bool = False  # one of ours that decides by the scenario's `Model`, and not by the paper's
    for_other_models: "Baseline | None" = None  # replaces this baseline where the model is not the paper's

    def for_task(self, scenario: Scenario, kind: EpisodeKind) -> "Baseline":
        if self.for_other_models is not None and not scenario.has_papers_model:
            return self.for_other_models
        return self.for_kind(kind)

    def for_kind(self, kind: EpisodeKind) -> "Baseline":
        return next((variant for variant in self.variants if variant.episode == kind.name), self)

    @cached_property
    def identity(self) -> str | None:
        """Every field, as text for a cache key. None if any holds a user's code, which may read anything."""
        return _described(self)

    @cached_property
    def has_our_solver(self) -> bool:
        return _described(self.solve) is not None

    def is_unaware_of(self, scenario: Scenario) -> bool:
        """Whether it decides by the paper's equations, while the scenario has other ones."""
        return not scenario.has_papers_model and self.has_our_solver and not self.uses_scenario_model


def _described(value: object) -> str | None:
    """Text that tells `value` from every other value. None unless it is plain data or our own code."""
    if value is None or type(value) in (bool, int, float, str):
        return repr(value)
    if isinstance(value, FunctionType):
        ours = _OUR_FOLDER in Path(value.__code__.co_filename).parents
        named = "<" not in value.__qualname__  # a lambda or a closure shares its name with others
        return name_of(value) if ours and named else None
    parts: list[object]
    if type(value) is Baseline:
        parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif type(value) is partial:
        parts = [value.func, value.args, value.keywords]
    elif type(value) is dict:
        parts = list(value.items())
    elif type(value) is tuple:
        parts = list(value)
    else:
        return None
    texts = [text for text in map(_described, parts) if text is not None]
    return f"{type(value).__name__}({', '.join(texts)})" if len(texts) == len(parts) else None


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
        searches = baseline.uses_scenario_model  # which takes a good part of a second a draw
        return semidefinite or searches or baseline.proves_bounds or baseline.plans_from is not None

    def decide(self, frame: Frame) -> tuple[Decision, Array | None]:
        """The decisions, and the bounds if the baseline proves them."""
        goal = dataclasses.replace(self.goal, modes=self.baseline.modes)
        count = len(frame.channels)
        # A user's function gets a copy, so that it cannot change what is simulated.
        given = frame if self.baseline.has_our_solver else frame.rows(np.arange(count))
        scenario = self.scenario
        if self.baseline.is_unaware_of(scenario):
            scenario, goal = scenario.with_papers_model, papers_goal(scenario, goal)
        answer = self.baseline.solve(scenario, given, goal, **self.settings)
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
