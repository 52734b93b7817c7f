"""The search for the phases of a frame at given prices.

Every start ascends on the relaxation, which is cheap and overstates what phases are worth. The ends are then solved
exactly, the best first, for as long as one of them may still win.
"""

import math
from functools import cache
from typing import NamedTuple, cast

import numpy as np

from baselines.allocation import problem as pr
from baselines.allocation.problem import Problems, Solver
from baselines.phases.ascent import ascend
from baselines.phases.discrete import move_elements
from baselines.phases.merit import ALL_ROWS, NOTES, SLOPE, STATE, Draw, Subproblem, copy_point, element_count, evaluate
from baselines.queues.offers import OFFER, PRICED_DEVICE, PricedWorkspace, new_priced_workspace, with_offers
from baselines.queues.priced_allocation import solve_exactly
from baselines.queues.priced_relaxation import solve_relaxed
from rismec_env import Channels, Scenario
from rismec_env.devices.scaled import TINY
from rismec_env.jit import Array, Record, kernel, pointer_to, subroutine
from rismec_env.propagation.antennas import Arrays, draw_of, new_arrays
from rismec_env.propagation.gains import LINK, Cascades, cascade_form
from rismec_env.propagation.surface import nearest_level

# The oracle's ascent is reused. Under two of its objective codes it climbs the logarithm of the task's `bits`, so these
# stand for our two problems. Here `bits` holds the value, and `energy` the problem's size.
RELAXED = pr.SURPLUS
EXACT = pr.THROUGHPUT
# These are shares of a problem's size, which is mostly the cost of its energy. The value would be a poor measure:
# bits that are due have so high a price that it hides all else.
RELAXED_TOLERANCE = 1e-3
TOLERANCE = 1e-6
RELAXED_PRECISION = 2e-3  # an ascent stops where its next step predicts less
PRECISION = 1e-2
LEAST_PRECISION = 1e-4  # this one is a share of the value
MAX_RELAXATION_GAP = 0.15  # where it overstates by more, energy is scarce, and the starts ascend on the exact problem


class Scratch(NamedTuple):
    """The arrays that the searches of one thread share."""

    space: PricedWorkspace
    backoff: Array
    links: Array
    notes: Array
    work: Array
    state: Array
    ends: Array  # (starts, size of a point)
    values: Array  # (starts,): the relaxation's, at the ends
    sizes: Array
    best: Array  # (K,) of the devices at the best point
    time_price: Array  # (1,), there


@kernel
def solve_one(records: Array, devices: Array, task: Record, space: PricedWorkspace) -> None:
    if task.objective == RELAXED:
        solve_relaxed(devices, task, space.offers)
    else:
        solve_exactly(records, devices, task, space)


@cache
def _solver() -> Solver:
    space = new_priced_workspace(np.zeros((1, 2), OFFER))
    example = Scenario().records[0], np.zeros(1, PRICED_DEVICE), np.zeros(1, pr.TASK)[0], space
    return cast(Solver, pointer_to(solve_one, *example))


@subroutine
def _ascend(draw: Draw, subproblem: Subproblem, point: Array, precision: float) -> float:
    """Ascend in place, and end on the surface's levels if it has any. Returns the value."""
    merit = ascend(draw, subproblem, point, precision, -math.inf)
    if draw.records[0].phase_bits > 0 and element_count(draw) > 0:
        for n in range(element_count(draw)):
            point[n] = nearest_level(draw.records[0], point[n])
        draw.state.objective = subproblem.objective
        move_elements(draw, point)
        merit = evaluate(draw, subproblem, point, draw.work[SLOPE])
    return math.exp(merit)


@subroutine
def _ascend_relaxed(draw: Draw, starts: Array, scratch: Scratch) -> None:
    relaxed = Subproblem(RELAXED, 0.0, RELAXED_TOLERANCE)
    for start in range(len(starts)):
        end = scratch.ends[start]
        copy_point(starts[start], end)
        value = math.exp(evaluate(draw, relaxed, end, draw.work[SLOPE]))
        scratch.values[start] = _ascend(draw, relaxed, end, RELAXED_PRECISION * draw.task.energy / value)
        scratch.sizes[start] = draw.task.energy


@subroutine
def _try_exactly(draw: Draw, end: Array, precision: float, best: float, point: Array, scratch: Scratch) -> float:
    """Ascend from `end`, and keep it with its allocation if it passes the value `best`. Returns the best value.

    At an infinite `precision`, `end` is only solved.
    """
    exact = Subproblem(EXACT, 0.0, TOLERANCE)
    draw.state.last_solved = -1
    if precision < math.inf:
        value = _ascend(draw, exact, end, precision)
    else:
        value = math.exp(evaluate(draw, exact, end, draw.work[SLOPE]))
    if not value > best:
        return best
    copy_point(end, point)
    copy_point(draw.devices, scratch.best)
    scratch.time_price[0] = draw.task.time_price
    return value


@subroutine
def _search(draw: Draw, starts: Array, scratch: Scratch, point: Array) -> None:
    _ascend_relaxed(draw, starts, scratch)
    best = 0.0
    last_tried = math.inf
    energy_is_scarce = False
    for _ in range(len(starts)):
        chosen = 0
        for start in range(len(starts)):
            if scratch.values[start] > scratch.values[chosen]:
                chosen = start
        value = scratch.values[chosen]
        margin = PRECISION * scratch.sizes[chosen]
        scratch.values[chosen] = 0.0
        if energy_is_scarce or (best > 0 and value < best + margin):
            break
        if value < last_tried - margin:  # else it is the peak that was just tried
            # An end that is on the levels already would only lose by being rounded again.
            precision = math.inf if draw.records[0].phase_bits > 0 else margin / value + LEAST_PRECISION
            best = _try_exactly(draw, scratch.ends[chosen], precision, best, point, scratch)
            energy_is_scarce = best == 0 or best < value - MAX_RELAXATION_GAP * draw.task.energy
            last_tried = value
    if energy_is_scarce:
        precision = min(PRECISION * draw.task.energy / (best + TINY), PRECISION)
        for start in range(len(starts)):
            copy_point(starts[start], scratch.ends[start])
            best = _try_exactly(draw, scratch.ends[start], precision, best, point, scratch)
    draw.task.status = pr.SOLVED if best > 0 else pr.NOT_CONVERGED
    draw.task.time_price = scratch.time_price[0]
    copy_point(scratch.best, draw.devices)


@kernel
def _search_rows(
    solver: Solver, problems: Problems, offers: Array, cascades: Cascades, antennas: Arrays | None, starts: Array,
    scratch: Scratch, points: Array,
) -> None:  # fmt: skip
    state = scratch.state[0]
    for row in range(len(points)):
        records = problems.records[row % len(problems.records)]
        own = Cascades(cascades.direct[row], cascades.reflected[row])
        arrays = None if antennas is None else draw_of(antennas, row)
        space = with_offers(scratch.space, offers[row])
        draw = Draw(
            solver, records, problems.devices[row], problems.tasks[row], space, own, arrays, scratch.backoff,  # type: ignore[arg-type]
            scratch.links, scratch.notes, scratch.work, state,
        )  # fmt: skip
        state.last_solved = -1
        state.known_peak = -math.inf
        _search(draw, starts[row], scratch, points[row])


def search(scenario: Scenario, channels: Channels, problems: Problems, offers: Array, starts: Array) -> Array:
    """The best point for each draw, from `starts` (rows, count, size). Its allocation is left in `problems`."""
    rows, count, size = starts.shape
    links = 2 * scenario.num_devices
    if scenario.has_antennas:
        antennas = new_arrays(scenario, channels)
        cascades = Cascades(np.zeros((rows, links), complex), np.zeros((rows, links, scenario.num_elements), complex))
    else:
        antennas = None
        cascades = cascade_form(channels)
    scratch = Scratch(
        new_priced_workspace(offers[0]),
        np.zeros(links),
        np.zeros(links, LINK),
        np.zeros(scenario.num_devices, NOTES),
        np.zeros((ALL_ROWS, size)),
        np.zeros(1, STATE),
        np.empty((count, size)),
        np.empty(count),
        np.empty(count),
        np.zeros(scenario.num_devices, PRICED_DEVICE),
        np.zeros(1),
    )
    points = starts[:, 0].copy()
    _search_rows(_solver(), problems, offers, cascades, antennas, starts, scratch, points)
    return points


@kernel
def _allocate_rows(solver: Solver, problems: Problems, offers: Array, space: PricedWorkspace) -> None:
    for row in range(len(offers)):
        task = problems.tasks[row]
        task.objective = EXACT
        task.tolerance = TOLERANCE
        task.warm = False
        own = with_offers(space, offers[row])
        solver(problems.records[row % len(problems.records)], problems.devices[row], task, own)


def allocate_rows(problems: Problems, offers: Array) -> None:
    """Solve in place, at the gains that the problems hold."""
    _allocate_rows(_solver(), problems, offers, new_priced_workspace(offers[0]))
