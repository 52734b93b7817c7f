"""Searching for phases on the compiled solver."""

from typing import NamedTuple

import numpy as np

from baselines.allocation import problem as pr
from baselines.allocation import scaling
from baselines.allocation.scaling import NO_MARGINS, Margins
from baselines.allocation.solve import compiled_solver, rows_of
from baselines.allocation.workspace import new_workspace
from baselines.goals import Goal
from baselines.phases.ascent import ALL_ROWS, PROGRESS
from baselines.phases.bound import upper_bound
from baselines.phases.multistart import REFINE, Effort, search_rows
from baselines.phases.starts import new_starts
from baselines.threads import map_rows
from rismec_env import Scenario
from rismec_env.envs.frame import Frame
from rismec_env.errors import SolverError
from rismec_env.jit import Array
from rismec_env.propagation.gains import LINK, Cascades, cascade_form

DISCRETE_STARTS = 12
# With so few elements the sketches all end alike, and can miss an optimum.
FEW_ELEMENTS, FEW_ELEMENTS_STARTS = 6, 10


class Found(NamedTuple):
    phases: Array
    upper_bound: Array


def search_phases(scenario: Scenario, frame: Frame, goal: Goal, effort: Effort, margins: Margins = NO_MARGINS) -> Found:
    """The best phases found for each draw."""
    count, devices, elements = len(frame.channels), scenario.num_devices, scenario.num_elements
    if scenario.phase_bits and effort.depth == REFINE:
        effort = effort._replace(usual=max(effort.usual, DISCRETE_STARTS), hard=max(effort.hard, 3 * DISCRETE_STARTS))
    elif elements <= FEW_ELEMENTS and effort.depth == REFINE:
        effort = effort._replace(usual=effort.usual + FEW_ELEMENTS_STARTS, hard=effort.hard + FEW_ELEMENTS_STARTS)
    cascades, phases, solver = cascade_form(frame.channels), np.zeros((count, elements)), compiled_solver(scenario)
    bound = upper_bound(scenario, frame, cascades, goal, margins)
    records, scaled, tasks = scaling.build(scenario, frame, np.ones((count, 2 * devices)), goal, margins)

    def run(rows: slice) -> None:
        search_rows(
            solver,
            pr.Problems(rows_of(records, rows), scaled[rows], tasks[rows]),
            Cascades(cascades.direct[rows], cascades.reflected[rows]),
            bound[rows] == 0,
            new_workspace(devices),
            np.full(2 * devices, margins.backoff),
            np.zeros(2 * devices, LINK),
            np.zeros((ALL_ROWS, elements)),
            np.zeros(1, PROGRESS),
            new_starts(devices, elements, max(effort.outage, effort.usual, effort.hard)),
            effort,
            phases[rows],
        )

    map_rows(run, count, grain=4)
    if np.any(tasks["status"] == pr.NOT_CONVERGED):
        raise SolverError("the search for phases failed: the allocation solver did not converge")
    return Found(phases % (2 * np.pi), bound)
