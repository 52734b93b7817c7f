"""The baselines by name."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from baselines.certificate.certify import certified
from baselines.goals import Goal
from baselines.solution import Solution
from baselines.solvers import heuristics
from baselines.solvers.algorithm2 import algorithm2
from baselines.solvers.oracle import best_known
from baselines.solvers.robust import robust_oracle
from rismec_env import Decision, Scenario
from rismec_env.envs.frame import Frame
from rismec_env.jit import Array


@dataclass(frozen=True)
class Baseline:
    solve: Callable[..., Solution | Decision]  # of (scenario, frame, goal, **settings)
    modes: str = "hybrid"
    surface: bool = True
    semidefinite: bool = False  # slow, so each draw is a task of its own
    sees_truth: bool = False
    solver: str = "compiled"  # of its allocations


def _hindsight(scenario: Scenario, episode: Frame, goal: Goal) -> Decision:
    from baselines.solvers.hindsight import hindsight  # loads cvxpy

    return hindsight(scenario, episode, goal)


def _algorithm2(variant: str = "mended", modes: str = "hybrid", solver: str = "compiled") -> Baseline:
    return Baseline(
        partial(algorithm2, variant=variant, solver=solver), modes, semidefinite=variant != "fast", solver=solver
    )


BASELINES = {
    "oracle": Baseline(best_known),
    "algorithm2": _algorithm2(),
    "algorithm2-fast": _algorithm2("fast"),
    "algorithm2-printed": _algorithm2("printed"),
    "algorithm2-conic": _algorithm2(solver="conic"),
    "algorithm2-closed-form": _algorithm2(solver="closed_form"),
    "algorithm2-backscatter": _algorithm2(modes="backscatter"),
    "algorithm2-backscatter-local": _algorithm2(modes="backscatter_local"),
    "focus": Baseline(heuristics.focus),
    "random-phases": Baseline(heuristics.random_phases),
    "no-ris": Baseline(heuristics.zero_phases, surface=False),
    "no-ris-backscatter": Baseline(heuristics.zero_phases, "backscatter", surface=False),
    "no-ris-backscatter-local": Baseline(heuristics.zero_phases, "backscatter_local", surface=False),
    "oracle-perfect": Baseline(best_known, sees_truth=True),
    "robust-oracle": Baseline(robust_oracle),
    "hindsight": Baseline(_hindsight, sees_truth=True, solver="conic"),
}
CERTIFICATE = "certificate"  # a task whose bounds are wanted, and so no baseline


@dataclass(frozen=True)
class Task:
    """A baseline with all that decides its answers. It is sent to workers, and is part of each cache key."""

    name: str
    scenario: Scenario
    goal: Goal
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def baseline(self) -> Baseline:
        return Baseline(certified, sees_truth=True) if self.name == CERTIFICATE else BASELINES[self.name]

    @property
    def slow(self) -> bool:
        return self.name in ("hindsight", CERTIFICATE) or (
            self.baseline.semidefinite and self.scenario.num_elements > 0
        )

    def decide(self, frame: Frame) -> tuple[Decision, Array | None]:
        """The decisions, and a certificate's bounds."""
        goal = Goal(self.goal.objective, self.baseline.modes, self.goal.alpha)
        answer = self.baseline.solve(self.scenario, frame, goal, **self.settings)
        if isinstance(answer, Decision):
            return answer, None
        bounds = answer.upper_bound if self.name == CERTIFICATE else None
        return heuristics.charging_in_outages(self.scenario, frame, answer), bounds
