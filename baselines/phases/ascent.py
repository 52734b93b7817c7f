"""L-BFGS ascent on the merit of one subproblem."""

import math

import numpy as np

from baselines.allocation import problem as pr
from baselines.phases.merit import (
    BEST,
    CURVATURE,
    DIRECTION,
    MEMORY,
    NEW_SLOPE,
    OUTAGE,
    SLOPE,
    SLOPE_CHANGES,
    STEPS,
    TRIAL,
    Draw,
    Subproblem,
    copy_point,
    dot,
    evaluate,
)
from rismec_env.devices.scaled import TINY
from rismec_env.jit import Array, loose_subroutine, subroutine

MAX_STEPS = 150
MAX_TURN = 1.5  # radians in a step that uses remembered curvature: beyond a quarter turn the slope says little
CURVATURE_FLOOR = 0.1  # of the mean, or an element that no link cares about would take huge steps
LONGEST_STEP = 4.0  # times that of the usual L-BFGS scaling, which is too timid here

# The line search.
BACKTRACKS = 10
SUFFICIENT_RISE = 1e-4  # Armijo's condition
SHRINK = 0.35
MIN_STEP_FACTOR = 0.15  # where a parabola chooses the next length
MAX_STEP_FACTOR = 0.5
LEAST_BEND = 1e-3  # a step that finds less curvature than this share of its slope is not remembered

# A shortfall under this meets every demand, since the shortfall is measured from a little beyond them.
DEMAND_MET = 0.95 * (1 - 1 / pr.FIRST_AIM)
# An ascent rarely gains more than this multiple of what its next step predicts, plus this much merit. A shortfall has
# plateaus, and a false outage is the worst miss, so it gets the larger multiple until some start is feasible.
REACH_FACTOR = 3.0
OUTAGE_REACH_FACTOR = 12.0
REACH_MARGIN = 0.04
# An ascent is on its way to a known peak if it is within this merit of it, and within this mean squared angle.
PEAK_MERIT = 0.15
PEAK_SHORTFALL = 0.03
PEAK_ANGLE = 0.12


@loose_subroutine
def _direction(draw: Draw, stored: int) -> None:
    """L-BFGS's two loops, around the diagonal guess at the curvature.

    Among many devices some are in deep fades, which bend the merit more than is guessed. The last step then sets the
    guess's scale.
    """
    slope = draw.work[SLOPE]
    curvature = draw.work[CURVATURE]
    direction = draw.work[DIRECTION]
    steps = draw.work[STEPS:]
    changes = draw.work[SLOPE_CHANGES:]
    coefficients = draw.state.coefficients
    size = len(slope)
    floor = TINY
    for n in range(size):
        direction[n] = slope[n]
        floor += CURVATURE_FLOOR * curvature[n] / size

    oldest = max(stored - MEMORY, 0)
    for age in range(stored - 1, oldest - 1, -1):
        at = age % MEMORY
        coefficients[at] = dot(steps[at], direction) / dot(steps[at], changes[at])
        for n in range(size):
            direction[n] -= coefficients[at] * changes[at, n]
    scale = 1.0
    if stored and draw.state.many_devices:
        at = (stored - 1) % MEMORY
        guessed = TINY
        for n in range(size):
            guessed += changes[at, n] * changes[at, n] / (curvature[n] + floor)
        scale = min(LONGEST_STEP * dot(steps[at], changes[at]) / guessed, 1.0)
    for n in range(size):
        direction[n] = scale * direction[n] / (curvature[n] + floor)
    for age in range(oldest, stored):
        at = age % MEMORY
        correction = coefficients[at] - dot(changes[at], direction) / dot(steps[at], changes[at])
        for n in range(size):
            direction[n] += correction * steps[at, n]


@subroutine
def _nears_known_peak(draw: Draw, subproblem: Subproblem, point: Array, merit: float) -> bool:
    within = PEAK_MERIT
    if subproblem.objective == pr.SHORTFALL:
        merit += OUTAGE
        within = PEAK_SHORTFALL
    if not draw.state.known_peak - within < merit < draw.state.known_peak:
        return False
    distance = 0.0
    for n in range(len(point)):
        turns = (point[n] - draw.work[BEST, n]) * (0.5 / math.pi)
        distance += (2 * math.pi * (turns - np.rint(turns))) ** 2
    return distance < PEAK_ANGLE * len(point)


@subroutine
def _line_search(
    draw: Draw, subproblem: Subproblem, point: Array, merit: float, predicted: float, length: float
) -> float:
    """Backtrack along the direction, whose whole step has the slope `predicted`. Returns the merit of the row TRIAL."""
    direction = draw.work[DIRECTION]
    trial = draw.work[TRIAL]
    reached = -math.inf
    for _ in range(BACKTRACKS):
        for n in range(len(point)):
            trial[n] = point[n] + length * direction[n]
        reached = evaluate(draw, subproblem, trial, draw.work[NEW_SLOPE])
        if reached > merit + SUFFICIENT_RISE * length * predicted:
            break
        peak = 0.5 * length * predicted / (length * predicted + merit - reached)  # of the parabola through both
        length *= min(max(peak, MIN_STEP_FACTOR), MAX_STEP_FACTOR) if draw.state.many_devices else SHRINK
    return reached


@subroutine
def ascend(draw: Draw, subproblem: Subproblem, point: Array, precision: float, incumbent: float) -> float:
    """Ascend from `point`, in place, until a step predicts less than `precision`. Returns the merit.

    It gives up once the merit `incumbent` is far out of reach, or once it is on its way to the known peak. Otherwise
    its last solve is at `point`.
    """
    work = draw.work
    slope, new_slope = work[SLOPE], work[NEW_SLOPE]
    direction = work[DIRECTION]
    merit = evaluate(draw, subproblem, point, slope)
    reach = REACH_FACTOR
    if subproblem.objective == pr.SHORTFALL and draw.state.best <= OUTAGE:
        reach = OUTAGE_REACH_FACTOR
    stored = 0
    for _ in range(MAX_STEPS):
        if merit == -math.inf or (subproblem.objective == pr.SHORTFALL and merit > -DEMAND_MET):
            break
        if _nears_known_peak(draw, subproblem, point, merit):
            draw.state.met_peak = True
            break
        _direction(draw, stored)
        predicted = dot(slope, direction)
        if not predicted > precision or merit + reach * predicted + REACH_MARGIN < incumbent:
            break

        # A capped step is shortened as a whole: clipping single elements could turn it downhill.
        largest = MAX_TURN
        if stored:
            for n in range(len(point)):
                largest = max(largest, abs(direction[n]))
        reached = _line_search(draw, subproblem, point, merit, predicted, MAX_TURN / largest)
        if not reached > merit:
            return evaluate(draw, subproblem, point, slope)

        if predicted - dot(new_slope, direction) > LEAST_BEND * predicted:
            for n in range(len(point)):
                work[STEPS + stored % MEMORY, n] = work[TRIAL, n] - point[n]
                work[SLOPE_CHANGES + stored % MEMORY, n] = slope[n] - new_slope[n]
            stored += 1
        copy_point(work[TRIAL], point)
        copy_point(new_slope, slope)
        merit = reached
    return merit
