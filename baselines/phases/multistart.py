"""The search for the best phases: ascent from several starts, and element-wise search for discrete phases."""

import math
from typing import Any, NamedTuple

from baselines.allocation import problem as pr
from baselines.allocation.linearisation import ELASTIC_CRUMB
from baselines.allocation.workspace import Workspace
from baselines.phases.ascent import SLOPE, START, Draw, View, ascend, elastic_view, evaluate, exact_view, shortfall_view
from baselines.phases.starts import Starts, focus_on, next_sketch, rank_leaders, sketch
from rismec_env.jit import Array, kernel, subroutine
from rismec_env.propagation.antennas import draw_of
from rismec_env.propagation.gains import Cascades
from rismec_env.propagation.surface import nearest_level

COARSE, FINE = 2e-4, 1e-6
FIND_FEASIBLE, CLIMB, REFINE = range(3)  # how far a search goes
# The merit of infeasible phases is this, minus their shortfall: below that of any feasible ones.
OUTAGE = -1e6
STRAINED = 0.25
# With less of the frame than this, the elastic view's crumb of free energy hides what the harvest is worth.
BRIEF = 1000 * ELASTIC_CRUMB
PRUNED_STARTS = 12  # further starts than these are followed to their end, however poor they look
SKETCHES, NEAR = 3, 0.12


class Effort(NamedTuple):
    """How hard to search. Further starts are plain focus on the leaders, then θ = 0, then random phases."""

    leaders: int = 6  # devices that get a start of their own
    usual: int = 0  # further starts for every draw
    hard: int = 8  # further starts for a draw whose constraints cost much
    outage: int = 40  # further starts before a draw counts as an outage
    depth: int = REFINE  # only this depth searches the levels of a discrete surface


@subroutine
def _copy(source: Array, target: Array) -> None:
    for n in range(len(source)):  # slice assignment takes numba seconds to compile
        target[n] = source[n]


@subroutine
def _merit(draw: Draw, phases: Array, rival: float) -> float:
    """The exact merit. Infeasible phases are ranked only if the merit to beat, `rival`, is an outage's too."""
    merit = evaluate(draw, exact_view(draw), phases, draw.work[SLOPE])
    if merit == -math.inf and rival <= OUTAGE:
        return OUTAGE + evaluate(draw, shortfall_view(), phases, draw.work[SLOPE])
    return merit


@subroutine
def _make_feasible(draw: Draw, phases: Array) -> float:
    """Reduce the shortfall, if there is one. Returns the exact merit."""
    merit = _merit(draw, phases, math.inf)
    if merit > -math.inf:
        return merit
    shortfall = ascend(draw, shortfall_view(), phases, 1e-5, -math.inf)
    return max(_merit(draw, phases, math.inf), OUTAGE + shortfall)


@subroutine
def _climb(draw: Draw, phases: Array, precision: float, rival: float) -> float:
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
        merit = _merit(draw, phases, math.inf)
        if merit > -math.inf:
            if 0 < pr.beacon_time_of(draw.devices) < BRIEF:
                return ascend(draw, exact_view(draw), phases, precision, -math.inf)
            return merit
        view = View(view.objective, view.softness / 8, view.tolerance)
        ascend(draw, view, phases, precision, -math.inf)
    return _make_feasible(draw, phases)


@subroutine
def _strain(draw: Draw) -> float:
    """What the constraints cost at the last solve, relative to the objective. Strained draws have many optima."""
    cost, task = 0.0, draw.task
    for k in range(len(draw.devices)):
        device = draw.devices[k]
        cost += device.omega * device.demand + device.nu * device.backscatter_cost * device.tb
    return cost / (task.bits_weight * task.bits + task.energy_weight * task.energy)


@subroutine
def _search_levels(draw: Draw, phases: Array) -> float:
    """Round, then move one element at a time while that helps."""
    levels, elements = 1 << int(draw.records[0].phase_bits), draw.cascades.reflected.shape[1]
    for n in range(elements):
        phases[n] = nearest_level(draw.records[0], phases[n])
    merit, unchanged, n = _merit(draw, phases, OUTAGE), 0, 0
    while unchanged < elements:
        kept = start = phases[n]
        for index in range(levels - 1 if levels <= 4 else 2):
            phases[n] = nearest_level(draw.records[0], start + (1, -1, 2)[index] * 2 * math.pi / levels)
            reached = _merit(draw, phases, merit)
            if reached > merit + FINE:
                merit, kept = reached, phases[n]
        phases[n] = kept
        unchanged, n = unchanged + 1 if kept == start else 0, (n + 1) % elements
    if len(phases) > elements:  # the beam follows the rounded phases
        draw.progress.beam_only = True
        merit = _climb(draw, phases, COARSE, -math.inf)
        draw.progress.beam_only = False
    return merit


@subroutine
def _search(draw: Draw, starts: Starts, spare: Array, effort: Effort, hopeless: bool, best: Array) -> float:
    """Leave the best phases found in `best`, and return their merit.

    The starts are, in order: the most promising leaders' sketches, plain focus on those leaders, and the spare ones.
    """
    phases, depth = draw.work[START], effort.depth
    if len(best) == 0:
        return max(_merit(draw, phases, math.inf), OUTAGE)  # the allocation that follows gives the verdict
    leaders, discrete = min(effort.leaders, len(draw.devices)), depth == REFINE and draw.records[0].phase_bits > 0
    if leaders:
        sketch(draw.records, draw.devices, draw.cascades, starts, draw.progress.objective == pr.EFFICIENCY)
        rank_leaders(starts, leaders)

    top, strained, sketched = -math.inf, False, SKETCHES * leaders
    for index in range(sketched + leaders + len(spare)):
        # An outage gets every start, unless it can be proven.
        if top > OUTAGE and index >= sketched + (effort.hard if strained else effort.usual):
            break
        if index == max(leaders, 1) and top <= OUTAGE and hopeless:
            break
        leader = starts.leaders[index % max(leaders, 1)]
        if index < sketched:
            # A leader's lesser sketches are worth a solve only if its best one came near the top.
            if index >= leaders and top > OUTAGE and leader.reached < top - NEAR:
                continue
            if not next_sketch(starts, leader.device, leader.promise - NEAR, phases):
                continue
        elif index < sketched + leaders:
            focus_on(draw.cascades, leader.device, starts, phases)
        else:
            _copy(spare[index - sketched - leaders], phases)
        if depth == FIND_FEASIBLE:
            merit = _make_feasible(draw, phases)
        elif not discrete:
            merit = _climb(draw, phases, COARSE, top if index < sketched + PRUNED_STARTS else -math.inf)
        else:
            # Ascent takes random starts to the same few optima, so they go straight to the levels.
            if (
                index < sketched + leaders
                or len(best) > draw.cascades.reflected.shape[1]
                or (top <= OUTAGE and index % 2)
            ):
                _climb(draw, phases, COARSE, -math.inf)
            merit = _search_levels(draw, phases)
        if index < leaders:
            leader.reached = merit
        if merit > top:
            strained |= merit <= OUTAGE or _strain(draw) > STRAINED
            top = merit
            _copy(phases, best)
    if depth == REFINE and top > OUTAGE and not discrete:
        _copy(best, phases)
        if _climb(draw, phases, FINE, -math.inf) > top:
            _copy(phases, best)
    return top


@kernel
def search_rows(
    solver: Any, problems: pr.Problems, cascades: Cascades, antennas: Any, spare: Array,
    hopeless: Array, space: Workspace, backoff: Array,
    links: Array, work: Array, progress: Array, starts: Starts, effort: Effort,
    phases: Array,
) -> None:  # fmt: skip
    """Fill in each draw's best phases, and its task's status."""
    for row in range(len(phases)):
        task, state, records = problems.tasks[row], progress[0], problems.records[row % len(problems.records)]
        state.objective, state.last_solved, state.stalls = task.objective, -1, 0
        own = Cascades(cascades.direct[row], cascades.reflected[row])
        arrays = None if antennas is None else draw_of(antennas, row)
        draw = Draw(solver, records, problems.devices[row], task, space, own, arrays, backoff, links, work, state)
        merit = _search(draw, starts, spare[row % len(spare)], effort, hopeless[row], phases[row])
        # An outage is believed only if it is proven, or if nearly every solve behind it reached a verdict.
        unsure = not hopeless[row] and (merit == -math.inf or state.stalls > spare.shape[1])
        task.status = pr.SOLVED if merit > OUTAGE else pr.NOT_CONVERGED if unsure else pr.INFEASIBLE
