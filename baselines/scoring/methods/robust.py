"""The oracle with safety margins, as a baseline that tunes them."""

from functools import cache

from baselines.goals import Goal
from baselines.scoring.methods.baseline import Baseline, Settings, Trial
from baselines.solvers.robust import robust_oracle
from rismec_env import InputError, Scenario
from rismec_env.envs.episode_kinds.kind import EpisodeKind

# The grid: standard deviations taken off each link, and the share added to each demand.
SIGMAS = (0.0, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0)
EXTRA_DEMANDS = (0.0, 0.1, 0.25, 0.5, 1.0)
FIRST_GUESS = (1.5, 0.1)


def _check(scenario: Scenario, goal: Goal, kind: EpisodeKind) -> None:
    if not scenario.csi_error:
        raise InputError("robust-oracle needs a scenario with csi_error")


def _around(grid: tuple[float, ...], centre: float) -> tuple[float, ...]:
    place = grid.index(centre)
    return grid[max(place - 1, 0) : place + 2]


def _settings(margins: tuple[float, float]) -> Settings:
    return {"sigmas": margins[0], "extra_demand": margins[1]}


def _tune(scenario: Scenario, trial: Trial) -> Settings:
    """Hill climbing on the grid."""
    value = cache(lambda margins: trial(_settings(margins)))
    best = FIRST_GUESS
    while True:
        sigmas, extra = best
        neighbours = [(other, extra) for other in _around(SIGMAS, sigmas)]
        neighbours += [(sigmas, other) for other in _around(EXTRA_DEMANDS, extra)]
        found = max([best, *neighbours], key=value)
        if found == best:
            return _settings(best)
        best = found


BASELINE = Baseline(robust_oracle, check=_check, prepare=_tune)
