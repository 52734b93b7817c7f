"""Searching for phases on the compiled solver."""

from typing import NamedTuple

import numpy as np

from baselines.allocation import scaling
from baselines.allocation.scaling import NO_MARGINS, Margins
from baselines.goals import Goal
from baselines.kernels import problem as pr
from baselines.kernels.search import REFINE, search_rows
from baselines.kernels.starts import SEEDS
from baselines.threads import map_rows
from rismec_env import Scenario
from rismec_env.errors import SolverError
from rismec_env.frame import Frame
from rismec_env.jit import Array
from rismec_env.model import cascade_form

DISCRETE_STARTS = 12
# With so few elements the sketches all end alike, and can miss an optimum.
FEW_ELEMENTS, FEW_ELEMENTS_STARTS = 6, 10


class Effort(NamedTuple):
    """How hard to search. Further starts are plain focus on the leaders, then θ = 0, then random phases."""

    leaders: int = 6  # devices that get a start of their own
    usual: int = 0  # further starts for every draw
    hard: int = 8  # further starts for a draw whose constraints cost much
    outage: int = 40  # further starts before a draw counts as an outage
    depth: int = REFINE  # only this depth searches the levels of a discrete surface


def search_phases(
    scenario: Scenario,
    frame: Frame,
    goal: Goal,
    effort: Effort,
    margins: Margins = NO_MARGINS,
) -> Array:
    """The best phases found for each draw."""
    count, links = len(frame.channels), 2 * scenario.num_devices
    if scenario.phase_bits and effort.depth == REFINE:
        effort = effort._replace(usual=max(effort.usual, DISCRETE_STARTS), hard=max(effort.hard, 3 * DISCRETE_STARTS))
    elif scenario.num_elements <= FEW_ELEMENTS and effort.depth == REFINE:
        effort = effort._replace(usual=effort.usual + FEW_ELEMENTS_STARTS, hard=effort.hard + FEW_ELEMENTS_STARTS)
    # Every draw gets the same starts, so its answer does not depend on the batch that it is in.
    size = max(effort.outage, effort.usual, effort.hard, SEEDS), scenario.num_elements
    spare = np.random.default_rng(0).uniform(-np.pi, np.pi, size)
    spare[0] = 0
    seeds = np.exp(1j * spare[:SEEDS])
    seeds[0] = 0  # the direct links alone
    problems = scaling.build(scenario, frame, np.ones((count, links)), goal, margins)
    rows = problems, *cascade_form(frame.channels), scaling.trades(scenario, goal, frame.utopia, count)
    shared = scenario._table, np.full(links, margins.backoff), goal.code, goal.modes == "hybrid", spare, seeds
    status, phases = map_rows(
        search_rows, rows, *shared, (effort.leaders, effort.usual, effort.hard, effort.depth), grain=4
    )
    if np.any(status == pr.NOT_CONVERGED):
        raise SolverError("the search for phases failed: the allocation solver did not converge")
    return phases % (2 * np.pi)
