"""The search for the phases of a frame at given prices.

Every start ascends on the relaxation, which is cheap and overstates what phases are worth. The ends are then solved
exactly, the best first, for as long as one of them may still win.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from baselines.allocation import problem as pr
from baselines.allocation.problem import Problems
from baselines.phases.ascent import ALL_ROWS, PROGRESS, SLOPE, Draw, View, ascend, evaluate
from baselines.queues.offers import OFFER, PRICED_DEVICE, PricedWorkspace, new_priced_workspace
from baselines.queues.priced_allocation import solve_exactly
from baselines.queues.priced_relaxation import solve_relaxed
from rismec_env import Channels, Scenario
from rismec_env.devices.scaled import TINY
from rismec_env.jit import Array, Record, kernel, pointer_to, subroutine
from rismec_env.propagation.antennas import Arrays, draw_of, new_arrays
from rismec_env.propagation.gains import LINK, Cascades, cascade_form

# The merit of both objectives is the logarithm of the task's `bits`, which here holds the value.
RELAXED, EXACT = 5, pr.THROUGHPUT
# These are shares of a problem's size, which is mostly the cost of its energy. The value would be a poor measure:
# bits that are due have so high a price that it hides all else.
RELAXED_TOLERANCE = 1e-3
TOLERANCE = 1e-6
RELAXED_PRECISION = 2e-3  # an ascent stops where its next step predicts less
PRECISION = 1e-2
MISLED = 0.15  # where the relaxation overstates by more, energy is scarce, and the starts ascend on the exact problem


class Scratch(NamedTuple):
    """The arrays that the searches of one thread share."""

    space: PricedWorkspace
    backoff: Array
    links: Array
    work: Array
    state: Array
    ends: Array  # (starts, size of a point)
    values: Array  # (starts,): the relaxation's, at the ends
    sizes: Array
    best: Array  # (K,) of the devices at the best point


@kernel
def solve_one(records: Array, devices: Array, task: Record, space: PricedWorkspace) -> None:
    if task.objective == RELAXED:
        solve_relaxed(devices, task, space.offers)
    else:
        solve_exactly(records, devices, task, space)


@cache
def _solver() -> object:
    space = new_priced_workspace(np.zeros((1, 2), OFFER))
    return pointer_to(solve_one, Scenario().records[0], np.zeros(1, PRICED_DEVICE), np.zeros(1, pr.TASK)[0], space)


@subroutine
def _copy(source: Array, target: Array) -> None:
    for n in range(len(source)):
        target[n] = source[n]


@subroutine
def _ascend_relaxed(draw: Draw, starts: Array, scratch: Scratch) -> None:
    view = View(RELAXED, 0.0, RELAXED_TOLERANCE)
    for start in range(len(starts)):
        end = scratch.ends[start]
        _copy(starts[start], end)
        merit = evaluate(draw, view, end, draw.work[SLOPE])
        merit = ascend(draw, view, end, RELAXED_PRECISION * draw.task.energy / math.exp(merit), -math.inf)
        scratch.values[start] = math.exp(merit)
        scratch.sizes[start] = draw.task.energy


@subroutine
def _ascend_exactly(draw: Draw, end: Array, precision: float, best: float, point: Array, scratch: Scratch) -> float:
    """Ascend from `end`, and keep the point and its allocation if it passes the value `best`. Returns the best value."""
    view = View(EXACT, 0.0, TOLERANCE)
    merit = ascend(draw, view, end, precision, -math.inf)
    if math.exp(merit) > best:
        if merit != math.log(max(draw.task.bits, TINY)):
            evaluate(draw, view, end, draw.work[SLOPE])
        _copy(end, point)
        _copy(draw.devices, scratch.best)
        return math.exp(merit)
    return best


@subroutine
def _search(draw: Draw, starts: Array, scratch: Scratch, point: Array) -> None:
    _ascend_relaxed(draw, starts, scratch)
    best = 0.0
    last = math.inf
    misled = False
    for _ in range(len(starts)):
        chosen = 0
        for start in range(len(starts)):
            if scratch.values[start] > scratch.values[chosen]:
                chosen = start
        value = scratch.values[chosen]
        margin = PRECISION * scratch.sizes[chosen]
        scratch.values[chosen] = 0.0
        if best > 0 and value < best + margin:
            break
        if value < last - margin:  # else it is the peak that was just tried
            draw.progress.last_solved = -1
            best = _ascend_exactly(
                draw, scratch.ends[chosen], (margin + PRECISION * 1e-2 * value) / value, best, point, scratch
            )
            misled = best < value - MISLED * draw.task.energy or best == 0
            last = value
            if misled:
                break
    if misled:
        precision = PRECISION * draw.task.energy / (best + TINY)
        for start in range(len(starts)):
            _copy(starts[start], scratch.ends[start])
            draw.progress.last_solved = -1
            best = _ascend_exactly(draw, scratch.ends[start], precision, best, point, scratch)
    draw.task.status = pr.SOLVED if best > 0 else pr.NOT_CONVERGED
    _copy(scratch.best, draw.devices)


@kernel
def _search_rows(
    solver: object, problems: Problems, offers: Array, cascades: Cascades, antennas: Arrays | None, starts: Array,
    scratch: Scratch, points: Array,
) -> None:  # fmt: skip
    state = scratch.state[0]
    for row in range(len(points)):
        records = problems.records[row % len(problems.records)]
        own = Cascades(cascades.direct[row], cascades.reflected[row])
        arrays = None if antennas is None else draw_of(antennas, row)
        space = PricedWorkspace(
            scratch.space.pairs, scratch.space.linear, scratch.space.shared, scratch.space.system, offers[row]
        )
        draw = Draw(
            solver, records, problems.devices[row], problems.tasks[row], space, own, arrays, scratch.backoff,
            scratch.links, scratch.work, state,
        )  # fmt: skip
        state.objective = EXACT
        state.last_solved = -1
        state.summit = -math.inf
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
        np.zeros((ALL_ROWS, size)),
        np.zeros(1, PROGRESS),
        np.empty((count, size)),
        np.empty(count),
        np.empty(count),
        np.zeros(scenario.num_devices, PRICED_DEVICE),
    )
    points = starts[:, 0].copy()
    _search_rows(_solver(), problems, offers, cascades, antennas, starts, scratch, points)
    return points


@kernel
def _allocate_rows(solver: object, problems: Problems, offers: Array, space: PricedWorkspace) -> None:
    for row in range(len(offers)):
        task = problems.tasks[row]
        task.objective = EXACT
        task.tolerance = TOLERANCE
        task.warm = False
        own = PricedWorkspace(space.pairs, space.linear, space.shared, space.system, offers[row])
        solver(problems.records[row % len(problems.records)], problems.devices[row], task, own)


def allocate_rows(problems: Problems, offers: Array) -> None:
    """Solve in place, at the gains that the problems hold."""
    _allocate_rows(_solver(), problems, offers, new_priced_workspace(offers[0]))
