"""Quasi-Newton ascent on θ, with the gradient from the allocation's multipliers."""

import math
from typing import Any, NamedTuple

import numpy as np

from baselines.allocation import problem as pr
from baselines.allocation.scaling import TOLERANCE
from baselines.allocation.solve import LEAST_KEPT, backed_off
from baselines.allocation.workspace import Workspace
from rismec_env.devices.scaled import TINY, set_gains
from rismec_env.jit import Array, loose_subroutine, record_type, subroutine
from rismec_env.propagation.antennas import combine
from rismec_env.propagation.gains import IMAG, REAL, WORK_ROWS, Cascades, cascade_gains, phase_slopes
from rismec_env.propagation.surface import coefficients

MEMORY = 6
MAX_STEPS = 150
MAX_TURN, LONGEST = 1.5, 4.0
STIFFNESS = 1000.0
SEARCH_BRANCHES = 3
# The merit of infeasible phases is this, minus their shortfall: below that of any feasible ones.
OUTAGE = -1e6
DEMAND_MET = 0.95 * (1 - 1 / pr.FIRST_AIM)
# Rows of `Draw.work`, after those of the gains. STEPS and CHANGES each begin MEMORY rows.
SLOPE, NEW_SLOPE, CURVATURE, DIRECTION, TRIAL, START, OTHER_START, SUMMIT, STEPS = range(WORK_ROWS, WORK_ROWS + 9)
CHANGES, ALL_ROWS = STEPS + MEMORY, STEPS + 2 * MEMORY
# The search's own objective, that of the last solve if it was solved, and how many solves did not converge.
# `summit` is the merit of the best climb so far, whose end is in the row SUMMIT, and `merged` says that a climb met it.
PROGRESS = record_type(
    "summit",
    objective=int,
    last_solved=int,
    stalls=int,
    beam_only=bool,
    merged=bool,
    cautious=bool,
    shares=(float, MEMORY),
)
MERGED = 0.1  # a mean squared angle


class Draw(NamedTuple):
    """One draw's search problem, and the arrays that each evaluation overwrites."""

    solver: Any
    records: Array
    devices: Array
    task: Any
    space: Workspace
    cascades: Cascades
    antennas: (
        Any  # None, or `Arrays`. Then a point of the search is the phases followed by the beam's (real, imaginary)
    )
    backoff: Array  # taken off each link's amplitude, as a safety margin
    links: Array
    work: Array
    progress: Any


class View(NamedTuple):
    """How the allocation is solved."""

    objective: int
    softness: float
    tolerance: float


@subroutine
def exact_view(draw: Draw) -> View:
    return View(draw.progress.objective, 0.0, TOLERANCE)


@subroutine
def shortfall_view() -> View:
    return View(pr.SHORTFALL, 1.0, 1e-5)


@subroutine
def elastic_view(draw: Draw, tolerance: float) -> View:
    """The optimum often lies on the edge of the feasible region. With stiff springs, ascent can slide along it."""
    objective, worth = draw.progress.objective, 1.0
    if objective == pr.LEAST_ENERGY:
        worth = draw.devices[0].backscatter_cost / 10
    elif objective != pr.TCHEBYCHEFF:
        worth = 0.0
        for k in range(len(draw.devices)):
            worth += draw.devices[k].weight * (draw.devices[k].demand + 0.1 / len(draw.devices))
    return View(objective, 1 / (STIFFNESS * worth), tolerance)


@subroutine
def _combine(antennas: Any, draw: Draw, point: Array) -> float:
    """Make `draw.cascades` the single-antenna links at this point. Returns the norm of its beam."""
    if antennas is None:
        return 1.0
    elements, size = draw.cascades.reflected.shape[1], antennas.toward.shape[1]
    beam, norm = antennas.vectors[-1, :size], math.sqrt(_dot(point[elements:], point[elements:])) + 1e-150
    for b in range(size):
        beam[b] = complex(point[elements + 2 * b], point[elements + 2 * b + 1]) * (1 / norm)
    coefficients(draw.records[0], point[:elements], draw.work[REAL], draw.work[IMAG])
    combine(antennas, draw.work[REAL], draw.work[IMAG], beam, draw.cascades.direct, draw.cascades.reflected)
    return norm


@subroutine
def _beam_slopes(antennas: Any, draw: Draw, norm: float, slope: Array, curvature: Array) -> None:
    if antennas is None:
        return
    elements, (devices, size) = draw.cascades.reflected.shape[1], antennas.toward.shape
    for b in range(size):
        rise, total = 0j, TINY
        for k in range(devices):
            rise += draw.links[k].worth * (antennas.toward[k, b] - antennas.vectors[-1, b])
            total += draw.links[k].worth
        at = elements + 2 * b
        slope[at], slope[at + 1] = 2 * rise.real / norm, 2 * rise.imag / norm
        curvature[at] = curvature[at + 1] = 2 * total / (norm * norm)
    for n in range(elements if draw.progress.beam_only else 0):
        slope[n] = 0.0


@loose_subroutine
def evaluate(draw: Draw, view: View, point: Array, slope: Array) -> float:
    """The merit of the best allocation at `point`, or −inf. Fills in its slope and a guess at its curvature."""
    records, devices, task, links, count = draw.records, draw.devices, draw.task, draw.links, len(draw.devices)
    norm, phases = _combine(draw.antennas, draw, point), point[: draw.cascades.reflected.shape[1]]
    cascade_gains(records[0], draw.cascades, phases, draw.work, links)
    for k in range(count):
        g, h = backed_off(links[k].gain, draw.backoff[k]), backed_off(links[count + k].gain, draw.backoff[count + k])
        set_gains(records[k], g, h, devices[k])
    task.objective, task.softness, task.tolerance = view
    task.branches = SEARCH_BRANCHES
    task.warm = draw.progress.last_solved == view.objective
    draw.solver(records, devices, task, draw.space)
    draw.progress.last_solved = view.objective if task.status == pr.SOLVED else -1
    if task.status != pr.SOLVED:
        # An elastic solve only guides the climb: no verdict rests on it.
        draw.progress.stalls += task.status == pr.NOT_CONVERGED and (
            view.softness == 0 or view.objective == pr.SHORTFALL
        )
        return -math.inf

    (merit, scale), beacon_time = pr.merit_of(task), pr.beacon_time_of(devices)
    for k in range(count):
        links[k].worth, links[count + k].worth = pr.gain_slopes(records[k], devices[k], task, beacon_time)
    for m in range(len(links)):
        kept = math.sqrt(backed_off(links[m].gain, draw.backoff[m]) / links[m].gain)
        links[m].worth *= scale / kept if kept > 1.0005 * LEAST_KEPT else scale
    phase_slopes(records[0], draw.cascades, phases, draw.work, links, slope, draw.work[CURVATURE])
    _beam_slopes(draw.antennas, draw, norm, slope, draw.work[CURVATURE])
    return merit


@subroutine
def merit_at(draw: Draw, phases: Array, rival: float) -> float:
    """The exact merit. Infeasible phases are ranked only if the merit to beat, `rival`, is an outage's too."""
    merit = evaluate(draw, exact_view(draw), phases, draw.work[SLOPE])
    if merit == -math.inf and rival <= OUTAGE:
        return OUTAGE + evaluate(draw, shortfall_view(), phases, draw.work[SLOPE])
    return merit


@loose_subroutine
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for n in range(len(first)):
        total += first[n] * second[n]
    return total


@loose_subroutine
def _direction(work: Array, shares: Array, stored: int, cautious: bool) -> None:
    """L-BFGS's two loops, around the diagonal guess at the curvature.

    Among many devices some are in deep fades, which bend the merit more than is guessed. If `cautious`, the last step
    sets the guess's scale.
    """
    slope, curvature, direction, steps, changes = (
        work[SLOPE],
        work[CURVATURE],
        work[DIRECTION],
        work[STEPS:],
        work[CHANGES:],
    )
    elements = len(slope)
    floor = TINY
    for n in range(elements):
        direction[n] = slope[n]
        floor += 0.1 * curvature[n] / elements
    oldest = max(stored - MEMORY, 0)
    for age in range(stored - 1, oldest - 1, -1):
        at = age % MEMORY
        shares[at] = _dot(steps[at], direction) / _dot(steps[at], changes[at])
        for n in range(elements):
            direction[n] -= shares[at] * changes[at, n]
    scale = 1.0
    if stored and cautious:
        at, guessed = (stored - 1) % MEMORY, TINY
        for n in range(elements):
            guessed += changes[at, n] * changes[at, n] / (curvature[n] + floor)
        scale = min(LONGEST * _dot(steps[at], changes[at]) / guessed, 1.0)
    for n in range(elements):
        direction[n] = scale * direction[n] / (curvature[n] + floor)
    for age in range(oldest, stored):
        at = age % MEMORY
        share = shares[at] - _dot(changes[at], direction) / _dot(steps[at], changes[at])
        for n in range(elements):
            direction[n] += share * steps[at, n]


@subroutine
def _meets_summit(draw: Draw, view: View, phases: Array, merit: float) -> bool:
    merit += OUTAGE * (view.objective == pr.SHORTFALL)
    if not draw.progress.summit - 0.05 < merit < draw.progress.summit:
        return False
    distance = 0.0
    for n in range(len(phases)):
        turns = (phases[n] - draw.work[SUMMIT, n]) * (0.5 / math.pi)
        distance += (2 * math.pi * (turns - np.rint(turns))) ** 2
    return distance < MERGED * len(phases)


@subroutine
def ascend(draw: Draw, view: View, phases: Array, precision: float, rival: float) -> float:
    """Climb from `phases`, in place, until a step promises less than `precision`. Returns the merit.

    It gives up once the merit `rival` is far out of reach, or once it is on its way to the summit.
    """
    elements, work, steps, changes = len(phases), draw.work, draw.work[STEPS:], draw.work[CHANGES:]
    slope, new_slope, direction, trial = work[SLOPE], work[NEW_SLOPE], work[DIRECTION], work[TRIAL]
    merit, stored = evaluate(draw, view, phases, slope), 0
    for _ in range(MAX_STEPS):
        if merit == -math.inf or (view.objective == pr.SHORTFALL and merit > -DEMAND_MET):
            break
        if _meets_summit(draw, view, phases, merit):
            draw.progress.merged = True
            break
        _direction(work, draw.progress.shares, stored, draw.progress.cautious)
        promise, largest = _dot(slope, direction), 0.0
        if not promise > precision or merit + 8 * promise + 0.04 < rival:
            break
        for n in range(elements):
            largest = max(largest, abs(direction[n]))
        # A capped step is shortened as a whole: clipping single elements could turn it downhill.
        length, reached = min(1.0, MAX_TURN / largest) if stored else 1.0, -math.inf
        for _ in range(10):
            for n in range(elements):
                trial[n] = phases[n] + length * direction[n]
            reached = evaluate(draw, view, trial, new_slope)
            if reached > merit + 1e-4 * length * promise:
                break
            peak = 0.5 * length * promise / (length * promise + merit - reached)  # of the parabola through both
            length *= min(max(peak, 0.15), 0.5) if draw.progress.cautious else 0.35
        if not reached > merit:
            break
        bend = length * (promise - _dot(new_slope, direction))
        for n in range(elements):
            if bend > 1e-3 * length * promise:
                steps[stored % MEMORY, n] = trial[n] - phases[n]
                changes[stored % MEMORY, n] = slope[n] - new_slope[n]
            phases[n], slope[n] = trial[n], new_slope[n]
        stored += bend > 1e-3 * length * promise
        merit = reached
    return merit
