"""The search for the best phases: ascent from several starts, and element-wise search for discrete phases."""

import math
from typing import Any, NamedTuple

from baselines.allocation import problem as pr
from baselines.allocation.workspace import Workspace
from baselines.phases.ascent import (
    OTHER_START,
    OUTAGE,
    SLOPE,
    START,
    SUMMIT,
    Draw,
    View,
    ascend,
    elastic_view,
    evaluate,
    exact_view,
    merit_at,
    shortfall_view,
)
from baselines.phases.levels import search_levels, turn_element
from baselines.phases.starts import MOST_SKETCHED, Starts, focus_on, next_sketch, rank_leaders, sketch, turn_link
from rismec_env.jit import Array, kernel, subroutine
from rismec_env.propagation.antennas import draw_of
from rismec_env.propagation.gains import Cascades

COARSE, FINE = 2e-4, 1e-6
FIND_FEASIBLE, CLIMB, REFINE = range(3)  # how far a search goes
STRAINED = 0.25
# With less of the frame than this, the elastic view's crumb of free energy hides what the harvest is worth.
BRIEF = 1000 * 1e-6
PRUNED_STARTS = 12  # further starts than these are followed to their end, however poor they look
SKETCHES, NEAR = 3, 0.12
FAR = 0.15  # a leader whose sketch is this far behind is passed over, unless constraints cost much
AGREED, AGREED_MANY, AGREED_OUTAGE, ALIKE, CLEAR_OUTAGE = 6, 2, 16, 0.002, 0.05
ROUNDINGS, JITTER = 12, 2.0  # further starts for a discrete surface, and their spread in half steps
UNFINISHED = 2e-4
CLEAR_LEAD = 0.035
TORN = 0.002  # an element's far turn is climbed from if it seems to lose less than this
MOST_TORN = 64  # elements: among more, no single one matters
TURNED, FICKLE = 4, (0.06, 0.12, 0.12, 0.12)


class Effort(NamedTuple):
    """How hard to search. Further starts are plain focus on the leaders, then θ = 0, then random phases."""

    leaders: int = 6  # devices that get a start of their own
    usual: int = 0  # further starts for every draw
    hard: int = 8  # further starts for a draw whose constraints cost much
    outage: int = 40  # further starts before a draw counts as an outage
    depth: int = REFINE  # only this depth searches the levels of a discrete surface


class Scratch(NamedTuple):
    """The arrays that the searches of one thread share."""

    space: Workspace
    backoff: Array
    links: Array
    work: Array
    progress: Array
    starts: Starts


@subroutine
def _copy(source: Array, target: Array) -> None:
    for n in range(len(source)):  # slice assignment takes numba seconds to compile
        target[n] = source[n]


@subroutine
def _make_feasible(draw: Draw, phases: Array) -> float:
    """Reduce the shortfall, if there is one. Returns the exact merit."""
    merit = merit_at(draw, phases, math.inf)
    if merit > -math.inf:
        return merit
    shortfall = ascend(draw, shortfall_view(), phases, 1e-5, -math.inf)
    return max(merit_at(draw, phases, math.inf), OUTAGE + shortfall)


@subroutine
def _climb(draw: Draw, phases: Array, precision: float, rival: float) -> float:
    """Ascend with elastic demands, and end on feasible ground. The merit is exact if it beats `rival`."""
    view = elastic_view(draw, precision / 10)
    merit = ascend(draw, view, phases, precision, rival)
    if merit == -math.inf:
        # Only a shortfall that comes near 0, or beats the rival's, is worth following to its end.
        shortfall = ascend(draw, shortfall_view(), phases, 1e-5, min(rival - OUTAGE, -0.02) + 0.035)
        if shortfall < -0.02 or draw.progress.merged:
            return OUTAGE + shortfall
        merit = ascend(draw, view, phases, precision, rival)
    if draw.progress.merged:
        return -math.inf
    if merit < rival - 0.01:
        return merit
    draw.progress.summit = -math.inf
    # Where a demand is very costly the springs give too much. Stiffer ones pull the phases just inside.
    for _ in range(3):
        merit = merit_at(draw, phases, math.inf)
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
def _as_sketched(draw: Draw) -> bool:
    """Whether the last solve is of the kind that the sketches assume: backscatter fills the frame, and pays well."""
    task = draw.task
    return pr.beacon_time_of(draw.devices) > 0.995 and task.time_price > CLEAR_LEAD * task.bits_weight * task.bits


@subroutine
def _search_levels(draw: Draw, phases: Array) -> float:
    merit = search_levels(draw, phases)
    if len(phases) > draw.cascades.reflected.shape[1]:  # the beam follows the rounded phases
        draw.progress.beam_only, draw.progress.merged = True, False
        merit = _climb(draw, phases, COARSE, -math.inf)
        draw.progress.beam_only = False
    return merit


@subroutine
def _try_start(draw: Draw, phases: Array, summit: float, rival: float) -> float:
    """A climb that beats the merit `summit` becomes the summit, and one that meets it has its merit."""
    state = draw.progress
    state.summit, state.merged = summit, False
    merit = _climb(draw, phases, COARSE, rival)
    state.summit = -math.inf
    if state.merged:
        return summit
    if merit > summit:
        _copy(phases, draw.work[SUMMIT])
    return merit


@subroutine
def _search(draw: Draw, starts: Starts, spare: Array, effort: Effort, hopeless: bool, best: Array) -> float:
    """Leave the best phases found in `best`, and return their merit.

    The starts are, in order: the most promising leaders' sketches, plain focus on those leaders, and the spare ones.
    """
    phases, depth, elements = draw.work[START], effort.depth, draw.cascades.reflected.shape[1]
    if len(best) == 0:
        return max(merit_at(draw, phases, math.inf), OUTAGE)  # the allocation that follows gives the verdict
    leaders, discrete = min(effort.leaders, len(draw.devices)), depth == REFINE and draw.records[0].phase_bits > 0
    if leaders:
        sketch(draw.records, draw.devices, draw.cascades, starts, draw.progress.objective == pr.EFFICIENCY)
        rank_leaders(starts, leaders)

    top, summit, strained, sketched = -math.inf, -math.inf, False, SKETCHES * leaders
    tried, agreed, odd, thrifty = 0, 0, False, leaders > 0 and not effort.usual
    for index in range(sketched + leaders + len(spare)):
        # An outage gets every start, unless it can be proven.
        if top > OUTAGE and index >= sketched + (effort.hard if strained else effort.usual) + discrete * ROUNDINGS:
            break
        if index == max(leaders, 1) and top <= OUTAGE and hopeless:
            break
        if thrifty and not discrete and _settled(draw, top, tried, agreed, index >= leaders and not odd):
            break
        leader = starts.leaders[index % max(leaders, 1)]
        if index < sketched:
            # A leader's lesser sketches are worth a solve only if its best one came near the top.
            if index >= leaders and top > OUTAGE and leader.reached < top - NEAR:
                continue
            if thrifty and top > OUTAGE and not strained and leader.promise < starts.leaders[0].promise - FAR:
                continue
            if not next_sketch(starts, leader.device, leader.promise - NEAR, phases):
                continue
        elif index < sketched + leaders:
            if discrete and thrifty and not strained:
                continue
            focus_on(draw.cascades, leader.device, starts, phases)
        else:
            _copy(spare[index - sketched - leaders], phases)
        if depth == FIND_FEASIBLE:
            merit = _make_feasible(draw, phases)
        elif not discrete or index < sketched + leaders or len(best) > elements or (top <= OUTAGE and index % 2):
            draw.progress.last_solved = -1  # a warm start from another leader's optimum mostly fails
            pruned = index < sketched + PRUNED_STARTS and not (discrete and len(best) > elements)
            merit = _try_start(draw, phases, summit if leaders else -math.inf, top if pruned else -math.inf)
            summit = max(summit, merit)
            if discrete:
                worthwhile = not draw.progress.merged and (merit > top or top <= OUTAGE)
                merit = _search_levels(draw, phases) if worthwhile else -math.inf
        else:
            # Ascent takes random starts to the same few optima, so they go straight to the levels.
            if leaders and index % 4:
                for n in range(elements):
                    phases[n] = draw.work[SUMMIT, n] + phases[n] * (JITTER / (1 << int(draw.records[0].phase_bits)))
            merit = _search_levels(draw, phases)
        if index < leaders:
            leader.reached = summit if draw.progress.merged else merit
        tried, agreed = tried + 1, 1 if merit > top + ALIKE else agreed + (merit > top - ALIKE or top <= OUTAGE)
        if merit > top:
            odd = leaders > 0 and merit > OUTAGE and not _as_sketched(draw)
            strained |= merit <= OUTAGE or _strain(draw) > STRAINED or odd
            top = merit
            _copy(phases, best)
    if depth == REFINE and top > OUTAGE and not discrete:
        top = _refine(draw, best, top, leaders > 0 and (tried > agreed or len(draw.devices) <= MOST_SKETCHED), odd)
    return top


@subroutine
def _settled(draw: Draw, top: float, tried: int, agreed: int, all_led: bool) -> bool:
    """Whether enough starts have ended at the top. With many devices a start is dear, and they often all end alike."""
    if top <= OUTAGE:
        return agreed >= AGREED_OUTAGE and top < OUTAGE - CLEAR_OUTAGE
    return (all_led and agreed >= AGREED) or (len(draw.devices) > MOST_SKETCHED and tried == agreed == AGREED_MANY)


@subroutine
def _challenge(draw: Draw, start: Array, best: Array, top: float) -> float:
    merit = _try_start(draw, start, top, top)
    if merit > top:
        _copy(start, best)
    return max(top, merit)


@subroutine
def _refine(draw: Draw, best: Array, top: float, turning: bool, odd: bool) -> float:
    """Try the optima at which a fickle link or element points another way, and then climb the best one precisely."""
    phases, other = draw.work[START], draw.work[OTHER_START]
    for rank in range(TURNED if turning else 0):
        if evaluate(draw, elastic_view(draw, 1e-3), best, draw.work[SLOPE]) == -math.inf:
            break
        if turn_link(draw.cascades, draw.links, rank, 1.5j, phases) < FICKLE[rank] / len(best) * (0.3 if odd else 1.0):
            if len(best) <= MOST_TORN and turn_element(draw, best, phases) > -TORN:
                top = _challenge(draw, phases, best, top)
            break
        turn_link(draw.cascades, draw.links, rank, -1.5j, other)
        top = _challenge(draw, other, best, _challenge(draw, phases, best, top))
    draw.progress.merged = False
    _copy(best, phases)
    for _ in range(3):  # where the merit has kinks, a climb stops short
        merit = _climb(draw, phases, FINE, -math.inf)
        if merit > top:
            _copy(phases, best)
        if not merit > top + UNFINISHED:
            break
        top = merit
    return top


@kernel
def search_rows(
    solver: Any, problems: pr.Problems, cascades: Cascades, antennas: Any, spare: Array,
    hopeless: Array, scratch: Scratch, effort: Effort, phases: Array,
) -> None:  # fmt: skip
    """Fill in each draw's best phases, and its task's status."""
    space, backoff, links, work, progress, starts = scratch
    for row in range(len(phases)):
        task, state, records = problems.tasks[row], progress[0], problems.records[row % len(problems.records)]
        state.objective, state.last_solved, state.stalls = task.objective, -1, 0
        state.summit, state.merged = -math.inf, False
        for m in range(len(links)):  # so that nothing of the last draw shows after a failed solve
            links[m].worth = 0.0
        _copy(spare[row % len(spare), 0], work[SUMMIT])
        state.cautious = effort.leaders > 0 and len(records) > MOST_SKETCHED
        own = Cascades(cascades.direct[row], cascades.reflected[row])
        arrays = None if antennas is None else draw_of(antennas, row)
        draw = Draw(solver, records, problems.devices[row], task, space, own, arrays, backoff, links, work, state)
        merit = _search(draw, starts, spare[row % len(spare)], effort, hopeless[row], phases[row])
        # An outage is believed only if it is proven, or if nearly every solve behind it reached a verdict.
        unsure = not hopeless[row] and (merit == -math.inf or state.stalls > spare.shape[1])
        task.status = pr.SOLVED if merit > OUTAGE else pr.NOT_CONVERGED if unsure else pr.INFEASIBLE
