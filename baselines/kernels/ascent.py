"""Quasi-Newton ascent on θ, with the gradient from the allocation's multipliers."""

import math
from typing import Any, NamedTuple

import numpy as np

from baselines.kernels import kernel
from baselines.kernels import problem as pr
from baselines.kernels.interior_point import Workspace, solve
from baselines.kernels.linearisation import ELASTIC_TARGET
from rismec_env.jit import Array
from rismec_env.kernels.physics import amplitude, unit_phasors

MEMORY = 6
MAX_STEPS = 150
MAX_TURN = 1.5
STIFFNESS = 1000.0
LEAST_KEPT = 0.05  # a back-off leaves this share of an amplitude, so that a weak link still has a gradient
DEMAND_MET = 0.95 * (1 - 1 / ELASTIC_TARGET)


class Draw(NamedTuple):
    """One draw's search problem, and the arrays that each evaluation overwrites."""

    table: Array
    problem: Array
    direct: Array
    cascades: Array
    backoff: Array  # taken off each link's amplitude, as a safety margin
    objective: int
    active: bool
    trade: tuple[float, float]
    point: Array
    summary: Array
    space: Workspace
    state: Array  # how many solves did not converge, and the objective of the last one if it was solved


View = tuple[int, float, float]  # the objective, the softness of the demands, and the solver's tolerance


@kernel
def exact_view(draw: Draw) -> View:
    return draw.objective, 0.0, 1e-8


@kernel
def shortfall_view() -> tuple[Any, float, float]:
    return np.int64(pr.SHORTFALL), 1.0, 1e-7


@kernel
def elastic_view(draw: Draw, tolerance: float) -> View:
    """The optimum often lies on the edge of the feasible region. With stiff springs, ascent can slide along it."""
    worth = 1.0
    if draw.objective == pr.LEAST_ENERGY:
        worth = draw.problem[0, pr.BACKSCATTER_COST] / 10
    elif draw.objective != pr.TCHEBYCHEFF:
        worth = 0.1
        for k in range(len(draw.problem)):
            worth += draw.problem[k, pr.DEMAND]
    return draw.objective, 1 / (STIFFNESS * worth), tolerance


@kernel
def evaluate(draw: Draw, view: View, phases: Array, slope: Array, curvature: Array) -> float:
    """The merit of the best allocation at `phases`, or −inf. Fills in its slope and a guess at its curvature."""
    links, elements = draw.cascades.shape
    surface, (objective, softness, tolerance) = draw.table[0], view
    phasors, effective = np.empty(elements, np.complex128), np.empty(links, np.complex128)
    gains, weights = np.empty(links), np.empty(links)
    cosines, sines = np.empty(elements), np.empty(elements)
    unit_phasors(phases, cosines, sines)
    for m in range(links):
        effective[m] = draw.direct[m]
    for n in range(elements):  # the outer loop, so that the links' sums do not wait for one another
        size = amplitude(surface, phases[n])
        phasors[n] = phasor = complex(size * cosines[n], size * sines[n])
        for m in range(links):
            effective[m] += draw.cascades[m, n] * phasor
    for m in range(links):
        size = math.sqrt(effective[m].real ** 2 + effective[m].imag ** 2)
        gains[m] = max(size - draw.backoff[m], LEAST_KEPT * size) ** 2
    pr.set_gains(draw.table, gains, draw.problem)
    warm = draw.state[1] == objective
    status = solve(
        draw.problem,
        objective,
        draw.active,
        draw.trade,
        softness,
        tolerance,
        warm,
        draw.space,
        draw.point,
        draw.summary,
    )
    draw.state[1] = objective if status == pr.SOLVED else -1
    if status != pr.SOLVED:
        # An elastic solve only guides the climb: no verdict rests on it.
        draw.state[0] += status == pr.NOT_CONVERGED and (softness == 0 or objective == pr.SHORTFALL)
        return -math.inf

    bits, energy, penalty = draw.summary[pr.BITS], draw.summary[pr.ENERGY], draw.summary[pr.PENALTY]
    if objective == pr.SHORTFALL:
        shortfall = math.sqrt(2 * penalty + pr.TINY)
        merit, scale = -shortfall, 1 / shortfall
    elif objective == pr.TCHEBYCHEFF:
        merit, scale = -max(1 - draw.trade[0] * bits, draw.trade[1] * energy) - penalty, 1.0
    elif objective == pr.LEAST_ENERGY:
        merit, scale = -math.log(energy + penalty), 1 / (energy + penalty)
    else:
        bits = max(bits - penalty, pr.TINY)
        merit, scale = math.log(bits / energy if objective == pr.EFFICIENCY else bits), 1 / bits

    pr.gain_slopes(draw.problem, draw.point, draw.summary[pr.BITS_WEIGHT], weights)
    pull = np.zeros(elements, np.complex128)
    for m in range(links):
        power = effective[m].real ** 2 + effective[m].imag ** 2
        if power > 0:
            stretch = math.sqrt(power / gains[m]) if gains[m] > 1.001 * LEAST_KEPT**2 * power else 1.0
            factor = effective[m].conjugate() * (2 * scale * weights[m] * stretch / power)
            for n in range(elements):
                pull[n] += factor * draw.cascades[m, n]
    for n in range(elements):
        turned = pull[n] * phasors[n]
        slope[n], curvature[n] = -turned.imag, math.sqrt(pull[n].real ** 2 + pull[n].imag ** 2)
        if surface.min_amplitude < 1:
            rise = (amplitude(surface, phases[n] + 1e-6) - amplitude(surface, phases[n] - 1e-6)) / 2e-6
            slope[n] += rise * (pull[n] * complex(cosines[n], sines[n])).real
    return merit


@kernel
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for n in range(len(first)):
        total += first[n] * second[n]
    return total


@kernel
def _direction(slope: Array, curvature: Array, steps: Array, changes: Array, stored: Any, direction: Array) -> None:
    """L-BFGS's two loops, around the diagonal guess `curvature`."""
    elements, shares = len(slope), np.empty(MEMORY)
    floor = pr.TINY
    for n in range(elements):
        direction[n] = slope[n]
        floor += 0.1 * curvature[n] / elements
    oldest = max(stored - MEMORY, 0)
    for age in range(stored - 1, oldest - 1, -1):
        at = age % MEMORY
        shares[at] = _dot(steps[at], direction) / _dot(steps[at], changes[at])
        for n in range(elements):
            direction[n] -= shares[at] * changes[at, n]
    for n in range(elements):
        direction[n] /= curvature[n] + floor
    for age in range(oldest, stored):
        at = age % MEMORY
        share = shares[at] - _dot(changes[at], direction) / _dot(steps[at], changes[at])
        for n in range(elements):
            direction[n] += share * steps[at, n]


@kernel
def ascend(draw: Draw, view: View, phases: Array, precision: float, rival: float) -> float:
    """Climb from `phases`, in place, until a step promises less than `precision`. Returns the merit.

    It gives up once the merit `rival` is far out of reach.
    """
    elements = len(phases)
    work = np.empty((5 + 2 * MEMORY, elements))
    slope, new_slope, curvature, direction, trial = work[0], work[1], work[2], work[3], work[4]
    steps, changes = work[5 : 5 + MEMORY], work[5 + MEMORY :]
    merit, stored = evaluate(draw, view, phases, slope, curvature), np.int64(0)
    for _ in range(MAX_STEPS):
        if merit == -math.inf or (view[0] == pr.SHORTFALL and merit > -DEMAND_MET):
            break
        _direction(slope, curvature, steps, changes, stored, direction)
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
            reached = evaluate(draw, view, trial, new_slope, curvature)
            if reached > merit + 1e-4 * length * promise:
                break
            length *= 0.35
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
