"""The paper's Algorithm 2 and its variants, as baselines."""

from functools import partial

from baselines.goals import Goal
from baselines.scoring.methods.baseline import Baseline
from baselines.solvers.algorithm2 import algorithm2, require_semidefinite_size
from rismec_env import Scenario
from rismec_env.envs.episode_kinds.kind import EpisodeKind


def _check_size(scenario: Scenario, goal: Goal, kind: EpisodeKind) -> None:
    require_semidefinite_size(scenario)


def variant(name: str = "mended", modes: str = "hybrid", solver: str = "compiled") -> Baseline:
    semidefinite = name != "fast"
    solve = partial(algorithm2, variant=name, solver=solver)
    return Baseline(solve, modes, semidefinite=semidefinite, solver=solver, check=_check_size if semidefinite else None)


BASELINE = variant()
