"""The oracle's search on one draw, as a list of stages: for a continuous surface, and for a discrete one."""

import math

from baselines.allocation import problem as pr
from baselines.phases import difficulty, stages
from baselines.phases.climb import COARSE, climb, make_feasible
from baselines.phases.difficulty import Effort
from baselines.phases.discrete import level_step, search_levels
from baselines.phases.merit import BEST, OUTAGE, START, Draw, copy_point, element_count, exact_merit
from baselines.phases.starts import Restarts
from baselines.phases.surrogate import Surrogate, solve_surrogate, take_optimum
from rismec_env.jit import Array, subroutine

ROUNDINGS = 12  # random starts of a discrete surface, for every draw
HARD_ROUNDINGS = 3  # times `Effort.hard`, more for a hard draw: a rounding costs less than a climb
# How far a rounding's start lies from the best continuous point, or from the best discrete one, in levels.
CONTINUOUS_JITTER = 1.0
DISCRETE_JITTER = 0.7


@subroutine
def search_continuous(draw: Draw, surrogate: Surrogate, restarts: Restarts, effort: Effort, point: Array) -> float:
    """Leave the best point found in `point`, and return its merit."""
    thorough = effort.thorough
    if effort.own_starts:
        stages.surrogate_starts(draw, surrogate, thorough)
        if thorough or difficulty.needs_focus_starts(draw):
            stages.focus_starts(draw, surrogate, restarts)
    stages.random_starts(draw, restarts, effort)
    if effort.own_starts:
        stages.downlink_starts(draw, restarts)
    if draw.state.best > OUTAGE:
        little_to_gain = difficulty.many_devices_agree(draw) or difficulty.gap(draw) < difficulty.NARROW_GAP
        if effort.own_starts and (thorough or not little_to_gain):
            stages.other_dominant_devices(draw)
            stages.neighbouring_optima(draw)
        stages.polish(draw)
    copy_point(draw.work[BEST], point)
    return float(draw.state.best)


@subroutine
def _round(draw: Draw, start: Array, point: Array, best: float) -> float:
    """Search the levels from `start`. Returns the best merit so far, whose point is kept in `point`."""
    merit = search_levels(draw, start)
    if merit > best:
        copy_point(start, point)
    return max(merit, best)


@subroutine
def _climb_and_round(draw: Draw, start: Array, point: Array, best: float) -> float:
    """`_round` the continuous optimum near `start`, if it is new and could beat the merit `best`."""
    if len(start) > element_count(draw):  # with antennas, climbs to one peak still round differently
        merit = climb(draw, start, COARSE, -math.inf)
    else:
        merit = stages.try_start(draw, start, best, near_best=False)
    if draw.state.met_peak or (merit <= best and best > OUTAGE):
        return best
    return _round(draw, start, point, best)


@subroutine
def _jitter(draw: Draw, centre: Array, levels: float, start: Array) -> None:
    """Turn uniform random phases into ones within `levels` of `centre`."""
    for n in range(len(start)):
        start[n] = centre[n] + start[n] / math.pi * levels * level_step(draw)


@subroutine
def search_discrete(draw: Draw, surrogate: Surrogate, restarts: Restarts, effort: Effort, point: Array) -> float:
    """Round the continuous optima that the surrogate leads to, and then random points near the best ones."""
    state = draw.state
    starts = restarts.points
    start = draw.work[START]
    best = -math.inf
    if effort.own_starts:
        solve_surrogate(draw.records, draw.devices, draw.cascades, surrogate, state.objective == pr.EFFICIENCY)
        for _ in range(stages.OPTIMA_PER_DEVICE):
            for rank in range(min(len(draw.devices), stages.DOMINANT_DEVICES)):
                candidate = surrogate.candidates[rank]
                least = candidate.value - stages.ERROR_WITHIN
                if stages.likely_dominant(draw, surrogate, rank) and take_optimum(
                    surrogate, candidate.device, least, start
                ):
                    best = _climb_and_round(draw, start, point, best)
        before = state.best
        stages.downlink_starts(draw, restarts)
        if state.best > before:
            copy_point(draw.work[BEST], start)
            best = _round(draw, start, point, best)

    for index in range(len(starts)):
        hard = effort.own_starts and difficulty.is_hard(draw)
        budget = ROUNDINGS + effort.usual + (HARD_ROUNDINGS * effort.hard if hard else 0)
        if best > OUTAGE and index >= budget:
            break
        if state.best <= OUTAGE and difficulty.is_settled(draw):
            break
        copy_point(starts[index], start)
        if state.best <= OUTAGE:  # there is no continuous optimum to start near
            best = _climb_and_round(draw, start, point, best)
            continue
        # Of four starts, two are near the continuous optimum, one near the discrete one, and one anywhere.
        near_continuous = index % 2 == 1
        near_discrete = index % 4 == 2
        if near_continuous:
            _jitter(draw, draw.work[BEST], CONTINUOUS_JITTER, start)
        elif near_discrete:
            _jitter(draw, point, DISCRETE_JITTER, start)
        best = _round(draw, start, point, best)
    return best


@subroutine
def first_feasible(draw: Draw, starts: Array, point: Array) -> float:
    """Reduce the shortfall from each start in turn, until the demands are met. Returns the merit."""
    start = draw.work[START]
    best = -math.inf
    for index in range(len(starts)):
        copy_point(starts[index], start)
        merit = exact_merit(draw, start)
        if merit == -math.inf:
            merit = make_feasible(draw, start, -math.inf)
        if merit > best:
            best = merit
            copy_point(start, point)
        if best > OUTAGE:
            break
    return best
