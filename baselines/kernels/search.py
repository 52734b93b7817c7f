"""The search for the best phases: ascent from several starts, and element-wise search for discrete phases."""

import math

import numpy as np

from baselines.kernels import kernel
from baselines.kernels import problem as pr
from baselines.kernels.ascent import Draw, ascend, elastic_view, evaluate, exact_view, shortfall_view
from baselines.kernels.bound import best_gains
from baselines.kernels.interior_point import new_workspace, solve
from baselines.kernels.starts import focus_on, next_sketch, sketch
from rismec_env.jit import Array
from rismec_env.kernels.physics import nearest_level

COARSE, FINE = 2e-4, 1e-6
FIND_FEASIBLE, CLIMB, REFINE = range(3)  # how far a search goes
# The merit of infeasible phases is this, minus their shortfall: below that of any feasible ones.
OUTAGE = -1e6
STRAINED = 0.25
PRUNED_STARTS = 12  # further starts than these are followed to their end, however poor they look
SKETCHES, NEAR = 3, 0.12


@kernel
def _copy(source: Array, target: Array) -> None:
    for n in range(len(source)):  # slice assignment takes numba seconds to compile
        target[n] = source[n]


@kernel
def _merit(draw: Draw, phases: Array, scratch: Array, rival: float) -> float:
    """The exact merit. Infeasible phases are ranked only if the merit to beat, `rival`, is an outage's too."""
    merit = evaluate(draw, exact_view(draw), phases, scratch[0], scratch[1])
    if merit == -math.inf and rival <= OUTAGE:
        return OUTAGE + evaluate(draw, shortfall_view(), phases, scratch[0], scratch[1])
    return merit


@kernel
def _make_feasible(draw: Draw, phases: Array, scratch: Array) -> float:
    """Reduce the shortfall, if there is one. Returns the exact merit."""
    merit = _merit(draw, phases, scratch, math.inf)
    if merit > -math.inf:
        return merit
    shortfall = ascend(draw, shortfall_view(), phases, 1e-5, -math.inf)
    return max(_merit(draw, phases, scratch, math.inf), OUTAGE + shortfall)


@kernel
def _climb(draw: Draw, phases: Array, precision: float, scratch: Array, rival: float) -> float:
    """Ascend with elastic demands, and end on feasible ground. The merit is exact if it beats `rival`."""
    view = elastic_view(draw, precision / 10)
    merit = ascend(draw, view, phases, precision, rival)
    if merit == -math.inf:
        shortfall = ascend(draw, shortfall_view(), phases, 1e-5, -math.inf)
        if shortfall < -0.02:
            return OUTAGE + shortfall
        merit = ascend(draw, view, phases, precision, rival)
    if merit < rival - 0.01:
        return merit
    # Where a demand is very costly the springs give too much. Stiffer ones pull the phases just inside.
    for _ in range(3):
        merit = _merit(draw, phases, scratch, math.inf)
        if merit > -math.inf:
            return merit
        view = (view[0], view[1] / 8, view[2])
        ascend(draw, view, phases, precision, -math.inf)
    return _make_feasible(draw, phases, scratch)


@kernel
def _strain(draw: Draw) -> float:
    """What the constraints cost at the last solve, relative to the objective. Strained draws have many optima."""
    cost = 0.0
    for k in range(len(draw.problem)):
        spent = draw.problem[k, pr.BACKSCATTER_COST] * draw.point[k, pr.TB]
        cost += draw.point[k, pr.OMEGA] * draw.problem[k, pr.DEMAND] + draw.point[k, pr.NU] * spent
    bits, energy = draw.summary[pr.BITS], draw.summary[pr.ENERGY]
    return cost / (draw.summary[pr.BITS_WEIGHT] * bits + draw.summary[pr.ENERGY_WEIGHT] * energy)


@kernel
def _is_hopeless(draw: Draw) -> bool:
    """Whether the demand is out of reach even at the upper bound's gains, which proves an outage."""
    links, elements = draw.cascades.shape
    gains, products = best_gains(draw.direct.reshape(1, links), draw.cascades.reshape(1, links, elements))
    pr.set_gains(draw.table, gains[0], draw.problem)
    for k in range(len(draw.problem)):
        draw.problem[k, pr.SNR] *= products[0, k]
    (objective, softness, tolerance), warm = exact_view(draw), links < 0  # not a literal: see solve_rows
    draw.state[1] = -1
    outputs = draw.space, draw.point, draw.summary
    return solve(draw.problem, objective, draw.active, draw.trade, softness, tolerance, warm, *outputs) == pr.INFEASIBLE


@kernel
def _search_levels(draw: Draw, phases: Array, scratch: Array) -> float:
    """Round, then move one element at a time while that helps."""
    levels = 1 << int(draw.table[0].phase_bits)
    for n in range(len(phases)):
        phases[n] = nearest_level(draw.table[0], phases[n])
    merit, unchanged, n = _merit(draw, phases, scratch, OUTAGE), 0, 0
    while unchanged < len(phases):
        kept = start = phases[n]
        for index in range(levels - 1 if levels <= 4 else 2):
            phases[n] = nearest_level(draw.table[0], start + (1, -1, 2)[index] * 2 * math.pi / levels)
            reached = _merit(draw, phases, scratch, merit)
            if reached > merit + FINE:
                merit, kept = reached, phases[n]
        phases[n] = kept
        unchanged, n = unchanged + 1 if kept == start else 0, (n + 1) % len(phases)
    return merit


@kernel
def _search(draw: Draw, spare: Array, seeds: Array, effort: tuple[int, int, int, int], best: Array) -> float:
    """Leave the best phases found in `best`, and return their merit.

    The starts are, in order: the most promising leaders' sketches, plain focus on those leaders, and `spare`.
    """
    devices, elements = len(draw.table), len(best)
    leaders, usual, hard, depth = effort
    scratch, phases = np.empty((2, elements)), np.empty(elements)
    if elements == 0:
        return max(_merit(draw, phases, scratch, math.inf), OUTAGE)  # the allocation that follows gives the verdict
    leaders, discrete = min(leaders, devices), depth == REFINE and draw.table[0].phase_bits > 0
    sketches, values = (
        np.empty((devices, len(seeds), elements), np.complex128),
        np.empty((devices, len(seeds))),
    )
    promise, order, reached = np.empty(devices), np.zeros(devices, np.int64), np.empty(devices)
    if leaders:
        sketch(draw.table, draw.problem, draw.direct, draw.cascades, seeds, sketches, values)
    for k in range(devices if leaders else 0):
        promise[k] = values[k, np.argmax(values[k])]
    unranked = promise.copy()
    for rank in range(leaders):
        order[rank] = np.argmax(unranked)
        unranked[order[rank]] = -math.inf

    top, strained, sketched = -math.inf, False, SKETCHES * leaders
    for index in range(sketched + leaders + len(spare)):
        # An outage gets every start, unless it can be proven.
        if top > OUTAGE and index >= sketched + (hard if strained else usual):
            break
        if index == max(leaders, 1) and -math.inf < top <= OUTAGE and _is_hopeless(draw):
            break
        leader = order[index % max(leaders, 1)]
        if index < sketched:
            # A leader's lesser sketches are worth a solve only if its best one came near the top.
            if index >= leaders and top > OUTAGE and reached[leader] < top - NEAR:
                continue
            if not next_sketch(sketches, values, leader, promise[leader] - NEAR, phases):
                continue
        elif index < sketched + leaders:
            focus_on(draw.direct, draw.cascades, leader, phases)
        else:
            _copy(spare[index - sketched - leaders], phases)
        if depth == FIND_FEASIBLE:
            merit = _make_feasible(draw, phases, scratch)
        elif not discrete:
            merit = _climb(draw, phases, COARSE, scratch, top if index < sketched + PRUNED_STARTS else -math.inf)
        else:
            # Ascent takes random starts to the same few optima, so they go straight to the levels.
            if index < sketched + leaders or (top <= OUTAGE and index % 2):
                _climb(draw, phases, COARSE, scratch, -math.inf)
            merit = _search_levels(draw, phases, scratch)
        if index < leaders:
            reached[leader] = merit
        if merit > top:
            strained |= merit <= OUTAGE or _strain(draw) > STRAINED
            top = merit
            _copy(phases, best)
    if depth == REFINE and top > OUTAGE and not discrete:
        _copy(best, phases)
        if _climb(draw, phases, FINE, scratch, -math.inf) > top:
            _copy(phases, best)
    return top


@kernel
def search_rows(
    problems: Array, direct: Array, cascades: Array, trades: Array, table: Array, backoff: Array, objective: int,
    active: bool, spare: Array, seeds: Array, effort: tuple[int, int, int, int],
) -> tuple[Array, Array]:  # fmt: skip
    """Each draw's status and best phases. `effort` is (leaders, usual, hard, depth), as in `Effort`."""
    count, _, elements = cascades.shape
    status, phases = np.empty(count, np.int64), np.zeros((count, elements))
    point, summary, space, state = (
        np.zeros((len(table), 7)),
        np.zeros(7),
        new_workspace(len(table)),
        np.zeros(2, np.int64),
    )
    for row in range(count):
        state[0], state[1] = 0, -1
        trade = (trades[row, 0], trades[row, 1])
        draw = Draw(
            table,
            problems[row],
            direct[row],
            cascades[row],
            backoff,
            objective,
            active,
            trade,
            point,
            summary,
            space,
            state,
        )
        merit = _search(draw, spare, seeds, effort, phases[row])
        # An outage is believed only if nearly every solve behind it reached a verdict.
        unsure = merit == -math.inf or state[0] > len(spare)
        status[row] = pr.SOLVED if merit > OUTAGE else pr.NOT_CONVERGED if unsure else pr.INFEASIBLE
    return status, phases
