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
from baselines.phases.multistart import REFINE, ROUNDINGS, Effort, Scratch, search_rows
from baselines.phases.starts import antenna_starts, new_starts, spare_and_seeds
from baselines.threads import map_rows
from rismec_env import Scenario
from rismec_env.envs.frame import Frame
from rismec_env.errors import SolverError
from rismec_env.jit import Array
from rismec_env.propagation.antennas import new_arrays, unit_beams
from rismec_env.propagation.gains import LINK, Cascades, cascade_form

HARD_DISCRETE_STARTS, ANTENNA_STARTS = 24, 16
# With so few elements the sketches all end alike, and can miss an optimum.
FEW_ELEMENTS, FEW_ELEMENTS_STARTS = 6, 10


class Found(NamedTuple):
    phases: Array
    beam: Array | None
    upper_bound: Array


def fitted(scenario: Scenario, effort: Effort) -> Effort:
    """With the further starts that a discrete or a small surface needs."""
    if scenario.phase_bits and effort.depth == REFINE:
        return effort._replace(hard=max(effort.hard, HARD_DISCRETE_STARTS))
    if scenario.num_elements <= FEW_ELEMENTS and effort.depth == REFINE:
        return effort._replace(usual=effort.usual + FEW_ELEMENTS_STARTS, hard=effort.hard + FEW_ELEMENTS_STARTS)
    return effort


def spare_starts(scenario: Scenario, effort: Effort) -> Array:
    count = max(effort.outage, max(effort.usual, effort.hard) + ROUNDINGS * bool(scenario.phase_bits))
    return spare_and_seeds(count + ANTENNA_STARTS * scenario.has_antennas, scenario.num_elements)[0]


def new_scratch(scenario: Scenario, size: int, backoff: Array | float = 0.0) -> Scratch:
    """For points of `size` numbers."""
    devices, elements = scenario.num_devices, scenario.num_elements
    return Scratch(
        new_workspace(devices),
        np.full(2 * devices, backoff),
        np.zeros(2 * devices, LINK),
        np.zeros((ALL_ROWS, size)),
        np.zeros(1, PROGRESS),
        new_starts(devices, elements, spare_and_seeds(0, elements)[1]),
    )


def search_phases(
    scenario: Scenario, frame: Frame, goal: Goal, effort: Effort, margins: Margins = NO_MARGINS,
    given: Array | None = None,
) -> Found:  # fmt: skip
    """The best phases found for each draw. Rows of `given` phases take the place of the spare starts."""
    count, devices, elements = len(frame.channels), scenario.num_devices, scenario.num_elements
    effort = fitted(scenario, effort)
    spare = spare_starts(scenario, effort) if given is None else given
    cascades, solver = None if scenario.has_antennas else cascade_form(frame.channels), compiled_solver(scenario)
    bound, focused = upper_bound(scenario, frame, cascades, goal, margins), effort.leaders > 0
    if cascades is None:  # the sketches need fixed links, so focus and random starts take their place
        more = (devices + ANTENNA_STARTS) * focused
        effort = effort._replace(leaders=0, usual=effort.usual + more, hard=effort.hard + more)
    points = np.zeros((count, elements + 2 * scenario.beacon_antennas * scenario.has_antennas))
    records, scaled, tasks = scaling.build(scenario, frame, np.ones((count, 2 * devices)), goal, margins)

    def run(rows: slice) -> None:
        channels, antennas, starts = frame.channels, None, spare[None]
        if cascades is None:
            channels, size = channels[rows], len(points[rows])
            antennas, starts = new_arrays(scenario, channels), antenna_starts(scenario, channels, spare, focused)
            own = Cascades(np.zeros((size, 2 * devices), complex), np.zeros((size, 2 * devices, elements), complex))
        else:
            own = Cascades(cascades.direct[rows], cascades.reflected[rows])
        search_rows(
            solver,
            pr.Problems(rows_of(records, rows), scaled[rows], tasks[rows]),
            own,
            antennas,
            starts,
            bound[rows] == 0,
            new_scratch(scenario, points.shape[1], margins.backoff),
            effort,
            points[rows],
        )

    map_rows(run, count, grain=4)
    if np.any(tasks["status"] == pr.NOT_CONVERGED):
        raise SolverError("the search for phases failed: the allocation solver did not converge")
    beam = unit_beams(scenario, points[:, elements:].copy().view(complex), count) if cascades is None else None
    return Found(points[:, :elements] % (2 * np.pi), beam, bound)
