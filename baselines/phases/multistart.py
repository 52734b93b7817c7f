"""The oracle's search on one draw: its stages, and their order for a continuous surface and for a discrete one.

Each stage climbs from some starts, and keeps the best end in the row BEST.
"""

import math

from baselines.allocation import problem as pr
from baselines.phases import difficulty
from baselines.phases.climb import COARSE, FINE, ascend, climb, first_subproblem, make_feasible
from baselines.phases.difficulty import SAME_MERIT, Effort
from baselines.phases.merit import (
    BEST,
    OTHER_START,
    OUTAGE,
    SLOPE,
    START,
    PhaseSearch,
    copy_point,
    element_count,
    evaluate,
    exact_merit,
)
from baselines.phases.moves import level_step, rotate_link, search_levels, turn_element, weak_link
from baselines.phases.starts import Restarts
from baselines.phases.surrogate import Surrogate, solve_surrogate, take_optimum
from rismec_env.arrays import Array
from rismec_env.jit import subroutine
from rismec_env.propagation.steering import steer_draw

DOMINANT_DEVICES = 6  # that get starts of their own
OPTIMA_PER_DEVICE = 3  # of the surrogate
# The surrogate's errors in merit: between the optima of one dominant device, and between two dominant devices.
ERROR_WITHIN = 0.09
ERROR_BETWEEN = 0.13

UNIFORM_EVERY = 4  # restarts. Steered ones find rare optima several times as often, but not all of them
UNIFORM_EVERY_IN_OUTAGE = 2  # steering ignores an element's amplitude, which can decide feasibility
PRUNED_RESTARTS = 12  # those that a user asks for beyond these are followed to their end, however poor they look

ROUGH_TOLERANCE = 1e-3  # of a solve that only points the way
MOST_PREMIUM = 0.5  # a device whose bits cost more than this share above the dominant one's will not take its place
DOMINANCE = 1.2  # its weight is raised to this multiple of what just makes it dominant
DOMINANCE_PRECISION = 3e-3

ROTATED_LINKS = 4
QUARTER_TURN = 1j
ROTATED_WEIGHT = 1.5  # times the link's own, or the other links would turn it back
# A link is rotated if its sensitivity passes this over N. Each after the first needs twice as much.
LEAST_SENSITIVITY = 0.08
UNFIT_SENSITIVITY_SHARE = 0.3  # of that, where the surrogate's starts cannot be trusted
MOST_TURN_LOSS = 0.002  # an element's far turn is climbed from if it seems to lose less than this
MOST_TURNED_ELEMENTS = 64  # among more, no single one matters

POLISHES = 3  # where the merit has kinks, one climb stops short
POLISH_SHARE = 0.1  # of the precision. On a plateau, a step predicts much less than is left to gain
POLISH_STIFFENING = 16.0
MOST_STIFFENING = POLISH_STIFFENING**3  # the ascent then hardly moves

ROUNDINGS = 12  # random starts of a discrete surface, for every draw
HARD_ROUNDINGS = 3  # times `Effort.hard`, more for a hard draw: a rounding costs less than a climb
# How far a rounding's start lies from the best continuous point, or from the best discrete one, in levels.
CONTINUOUS_JITTER = 1.0
DISCRETE_JITTER = 0.7


@subroutine
def try_start(search: PhaseSearch, start: Array, incumbent: float, near_best: bool) -> float:
    """Climb from `start`, in place, keep its end if that is the best so far, and return its merit."""
    state = search.state
    if not near_best:
        state.last_solved = -1  # the solver's warm start from another optimum mostly fails
    state.known_peak = state.best
    merit = climb(search, start, COARSE, incumbent)
    state.known_peak = -math.inf
    if state.met_peak:
        merit = state.best
    difficulty.count_start(search, merit)
    if merit > state.best:
        state.best = merit
        copy_point(start, search.work[BEST])
        if merit > OUTAGE:
            difficulty.describe_best(search)
    return merit


@subroutine
def likely_dominant(search: PhaseSearch, surrogate: Surrogate, rank: int) -> bool:
    """Whether the candidate of this rank is worth a climb."""
    behind = surrogate.candidates[0].value - surrogate.candidates[rank].value
    return bool(behind < ERROR_BETWEEN or difficulty.is_hard(search))


@subroutine
def surrogate_starts(search: PhaseSearch, surrogate: Surrogate, thorough: bool) -> None:
    """Each likely dominant device's best optimum of the surrogate, then its next ones if that came near the best."""
    state = search.state
    start = search.work[START]
    solve_surrogate(search.records, search.devices, search.cascades, surrogate, state.objective == pr.EFFICIENCY)
    for turn in range(OPTIMA_PER_DEVICE):
        for rank in range(min(len(search.devices), DOMINANT_DEVICES)):
            candidate = surrogate.candidates[rank]
            if not thorough and difficulty.is_settled(search):
                return
            if not (thorough or likely_dominant(search, surrogate, rank)):
                continue
            if state.best > OUTAGE and candidate.reached < state.best - ERROR_WITHIN:
                continue
            if take_optimum(surrogate, candidate.device, candidate.value - ERROR_WITHIN, start):
                merit = try_start(search, start, state.best, near_best=False)
                if turn == 0:
                    candidate.reached = merit


@subroutine
def _steer(search: PhaseSearch, restarts: Restarts, row: int, start: Array) -> None:
    weights = restarts.link_weights[row]
    steer_draw(search.cascades.direct, search.cascades.reflected, weights, restarts.steering_work, start)


@subroutine
def focus_starts(search: PhaseSearch, surrogate: Surrogate, restarts: Restarts) -> None:
    """The surface steered to each candidate for the dominant device."""
    start = search.work[START]
    for candidate in surrogate.candidates[:DOMINANT_DEVICES]:
        _steer(search, restarts, candidate.device, start)
        try_start(search, start, search.state.best, near_best=False)


@subroutine
def random_starts(search: PhaseSearch, restarts: Restarts, effort: Effort) -> None:
    """As many as the draw's difficulty asks for: steered with a random weight for each device, or uniform."""
    start = search.work[START]
    for index in range(len(restarts.points)):
        if index >= difficulty.restarts_needed(search, effort):
            return
        uniform_every = UNIFORM_EVERY if search.state.best > OUTAGE else UNIFORM_EVERY_IN_OUTAGE
        if effort.heuristic_starts and (index + 1) % uniform_every:
            _steer(search, restarts, len(search.devices) + index, start)
        else:
            copy_point(restarts.points[index], start)
        pruned = index < PRUNED_RESTARTS or index >= effort.usual
        try_start(search, start, search.state.best if pruned else -math.inf, near_best=False)


@subroutine
def downlink_starts(search: PhaseSearch, restarts: Restarts) -> None:
    """Before an outage with no stored energy: the surface steered to each device's downlink alone.

    Such a network does nothing until its harvest pays for a circuit, and below that the merit has no slope toward it.
    """
    state = search.state
    if state.best > OUTAGE or state.proven_outage:
        return
    for device in search.devices:
        if device.stored > 0:
            return
    start = search.work[START]
    rows = len(restarts.link_weights)
    for row in range(rows - len(search.devices), rows):
        _steer(search, restarts, row, start)
        try_start(search, start, state.best, near_best=False)


@subroutine
def other_dominant_devices(search: PhaseSearch) -> None:
    """From the best point, make each close runner-up dominant by raising its weight for one ascent."""
    start = search.work[START]
    for k in range(len(search.devices)):
        premium = search.notes[k].premium
        if not ROUGH_TOLERANCE < premium < MOST_PREMIUM:
            continue
        copy_point(search.work[BEST], start)
        weight = search.devices[k].weight
        search.devices[k].weight *= (1 + premium) * DOMINANCE
        ascend(search, first_subproblem(search, ROUGH_TOLERANCE), start, DOMINANCE_PRECISION, -math.inf)
        search.devices[k].weight = weight
        try_start(search, start, search.state.best, near_best=True)


@subroutine
def neighbouring_optima(search: PhaseSearch) -> None:
    """From the best point, rotate each weak link that is worth much both ways.

    If fewer than `ROTATED_LINKS` are sensitive enough, one element of a small surface is turned far too.
    """
    state = search.state
    best = search.work[BEST]
    start, other = search.work[START], search.work[OTHER_START]
    least = LEAST_SENSITIVITY / len(best) * (1.0 if state.surrogate_fits else UNFIT_SENSITIVITY_SHARE)
    for rank in range(ROTATED_LINKS):
        if evaluate(search, first_subproblem(search, ROUGH_TOLERANCE), best, search.work[SLOPE]) == -math.inf:
            return
        link, sensitivity = weak_link(search, rank)
        threshold = 2 * least if rank else least
        if sensitivity < threshold:
            if len(best) <= MOST_TURNED_ELEMENTS and turn_element(search, best, start) > -MOST_TURN_LOSS:
                try_start(search, start, state.best, near_best=True)
            return
        rotate_link(search, link, ROTATED_WEIGHT * QUARTER_TURN, best, start)
        rotate_link(search, link, -ROTATED_WEIGHT * QUARTER_TURN, best, other)
        try_start(search, start, state.best, near_best=True)
        try_start(search, other, state.best, near_best=True)


@subroutine
def _keep_if_best(search: PhaseSearch, point: Array, merit: float) -> None:
    if merit > search.state.best:
        search.state.best = merit
        copy_point(point, search.work[BEST])


@subroutine
def polish(search: PhaseSearch) -> None:
    """Climb on from the best point, precisely.

    The penalty can lead a climb out of a small feasible region, to a peak that just misses the demands. The best point
    is then only the first feasible one that was met, and may be far from an optimum. A stiffer penalty stays inside.
    """
    state = search.state
    start = search.work[START]
    polishes = 0
    while polishes < POLISHES and state.stiffening <= MOST_STIFFENING:
        before = state.best
        copy_point(search.work[BEST], start)
        merit = climb(search, start, POLISH_SHARE * FINE, -math.inf)
        _keep_if_best(search, start, merit)
        if state.left_feasible or merit < before - SAME_MERIT:
            state.stiffening *= POLISH_STIFFENING
        elif merit > before + COARSE:
            polishes += 1
        else:
            return


@subroutine
def search_continuous(
    search: PhaseSearch, surrogate: Surrogate, restarts: Restarts, effort: Effort, point: Array
) -> float:
    """Leave the best point found in `point`, and return its merit."""
    thorough = effort.thorough
    if effort.heuristic_starts:
        surrogate_starts(search, surrogate, thorough)
        if thorough or difficulty.needs_focus_starts(search):
            focus_starts(search, surrogate, restarts)
    random_starts(search, restarts, effort)
    if effort.heuristic_starts:
        downlink_starts(search, restarts)
    elif search.state.best <= OUTAGE:  # a given start may be feasible, though the climb from it is not
        _keep_if_best(search, restarts.points[0], exact_merit(search, restarts.points[0]))
    if search.state.best > OUTAGE:
        little_to_gain = difficulty.many_devices_agree(search) or difficulty.gap(search) < difficulty.NARROW_GAP
        if effort.heuristic_starts and (thorough or not little_to_gain):
            other_dominant_devices(search)
            neighbouring_optima(search)
        polish(search)
    copy_point(search.work[BEST], point)
    return float(search.state.best)


@subroutine
def _round(search: PhaseSearch, start: Array, point: Array, best: float) -> float:
    """Search the levels from `start`. Returns the best merit so far, whose point is kept in `point`."""
    merit = search_levels(search, start)
    if merit > best:
        copy_point(start, point)
    return max(merit, best)


@subroutine
def _climb_and_round(search: PhaseSearch, start: Array, point: Array, best: float) -> float:
    """`_round` the continuous optimum near `start`, if it is new and could beat the merit `best`."""
    if len(start) > element_count(search):  # with antennas, climbs to one peak still round differently
        merit = climb(search, start, COARSE, -math.inf)
    else:
        merit = try_start(search, start, best, near_best=False)
    if search.state.met_peak or (merit <= best and best > OUTAGE):
        return best
    return _round(search, start, point, best)


@subroutine
def _jitter(search: PhaseSearch, centre: Array, levels: float, start: Array) -> None:
    """Turn uniform random phases into ones within `levels` of `centre`."""
    for n in range(len(start)):
        start[n] = centre[n] + start[n] / math.pi * levels * level_step(search)


@subroutine
def search_discrete(
    search: PhaseSearch, surrogate: Surrogate, restarts: Restarts, effort: Effort, point: Array
) -> float:
    """Round the continuous optima that the surrogate leads to, and then random points near the best ones."""
    state = search.state
    starts = restarts.points
    start = search.work[START]
    best = -math.inf
    if effort.heuristic_starts:
        solve_surrogate(search.records, search.devices, search.cascades, surrogate, state.objective == pr.EFFICIENCY)
        for _ in range(OPTIMA_PER_DEVICE):
            for rank in range(min(len(search.devices), DOMINANT_DEVICES)):
                candidate = surrogate.candidates[rank]
                least = candidate.value - ERROR_WITHIN
                if likely_dominant(search, surrogate, rank) and take_optimum(surrogate, candidate.device, least, start):
                    best = _climb_and_round(search, start, point, best)
        before = state.best
        downlink_starts(search, restarts)
        if state.best > before:
            copy_point(search.work[BEST], start)
            best = _round(search, start, point, best)

    for index in range(len(starts)):
        hard = effort.heuristic_starts and difficulty.is_hard(search)
        budget = ROUNDINGS + effort.usual + (HARD_ROUNDINGS * effort.hard if hard else 0)
        if best > OUTAGE and index >= budget:
            break
        if state.best <= OUTAGE and difficulty.is_settled(search):
            break
        copy_point(starts[index], start)
        if state.best <= OUTAGE:  # there is no continuous optimum to start near
            best = _climb_and_round(search, start, point, best)
            continue
        # Of four starts, two are near the continuous optimum, one near the discrete one, and one anywhere.
        near_continuous = index % 2 == 1
        near_discrete = index % 4 == 2
        if near_continuous:
            _jitter(search, search.work[BEST], CONTINUOUS_JITTER, start)
        elif near_discrete:
            _jitter(search, point, DISCRETE_JITTER, start)
        best = _round(search, start, point, best)
    return best


@subroutine
def first_feasible(search: PhaseSearch, starts: Array, point: Array) -> float:
    """Reduce the shortfall from each start in turn, until the demands are met. Returns the merit."""
    start = search.work[START]
    best = -math.inf
    for index in range(len(starts)):
        copy_point(starts[index], start)
        merit = exact_merit(search, start)
        if merit == -math.inf:
            merit = make_feasible(search, start, -math.inf)
        if merit > best:
            best = merit
            copy_point(start, point)
        if best > OUTAGE:
            break
    return best
