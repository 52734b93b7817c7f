"""From one start to a local optimum. `ascend` is L-BFGS on one subproblem, and `climb` the method of multipliers on it.

The optimum often lies on the edge of the feasible region, where plain ascent gets stuck. With a quadratic penalty on
missed demand it can slide along that edge, but it then solves another problem: near the edge, 1% of a demand can be
worth most of the objective. So each device's aim is moved by its multiplier until the two optima agree.
"""

import math

import numpy as np

from baselines.allocation import problem as pr
from baselines.phases.merit import (
    BEST,
    CURVATURE,
    DIRECTION,
    FEASIBLE,
    MEMORY,
    NEW_SLOPE,
    OUTAGE,
    SHORTFALL_TOLERANCE,
    SLOPE,
    SLOPE_CHANGES,
    STEPS,
    TRIAL,
    PhaseSearch,
    Subproblem,
    copy_point,
    dot,
    evaluate,
    exact_merit,
    set_aims,
)
from rismec_env.arrays import Array
from rismec_env.devices.scaled import TINY
from rismec_env.jit import loose_subroutine, subroutine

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

COARSE = 2e-4  # the precision in merit that ranks the starts
FINE = 1e-6  # and that of the answer
SOLVER_SHARE = 0.5  # of the precision, which the allocation solver may err by
ROUNDS = 8  # updates of the multipliers
# Missing the share s of a demand costs stiffness·s²/2 in merit. A stiffer penalty makes the ascent slow.
LEAST_STIFFNESS = 1000.0
# It rises by this factor in each round, and further until the penalty is at most this much merit.
STIFFENING = 4.0
MOST_PENALTY = 0.05
# Before a solve, the objective is guessed from backscatter for this share of the frame, or from these spare bits.
GUESSED_TIME = 0.1
GUESSED_SPARE_BITS = 0.1
BEHIND = 0.01  # a climb that is this far behind the incumbent after an ascent will not catch up
NEARLY_MET = 0.02  # a smaller shortfall may be an artefact of aiming beyond the demands
SHORTFALL_LEAD = 0.035  # takes most of the ascent's margin back, which is meant for merits and not for shortfalls
SHORTFALL_PRECISION = 1e-5
EXTRA_ENERGY_MARGIN = 0.01  # of the margin in bits, so that taking the extra energy back does not use that up
MARGIN_SHRINKS = (1.0, 0.1, 0.01)  # of the margin beyond the demands that the least shortfall aims for


@loose_subroutine
def _direction(search: PhaseSearch, stored: int) -> None:
    """L-BFGS's two loops, around the diagonal guess at the curvature.

    Among many devices some are in deep fades, which bend the merit more than is guessed. The last step then sets the
    guess's scale.
    """
    slope = search.work[SLOPE]
    curvature = search.work[CURVATURE]
    direction = search.work[DIRECTION]
    steps = search.work[STEPS:]
    changes = search.work[SLOPE_CHANGES:]
    coefficients = search.state.coefficients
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
    if stored and search.state.many_devices:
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
def _nears_known_peak(search: PhaseSearch, subproblem: Subproblem, point: Array, merit: float) -> bool:
    within = PEAK_MERIT
    if subproblem.objective == pr.SHORTFALL:
        merit += OUTAGE
        within = PEAK_SHORTFALL
    if not search.state.known_peak - within < merit < search.state.known_peak:
        return False
    distance = 0.0
    for n in range(len(point)):
        turns = (point[n] - search.work[BEST, n]) * (0.5 / math.pi)
        distance += (2 * math.pi * (turns - np.rint(turns))) ** 2
    return distance < PEAK_ANGLE * len(point)


@subroutine
def _line_search(
    search: PhaseSearch, subproblem: Subproblem, point: Array, merit: float, predicted: float, length: float
) -> float:
    """Backtrack along the direction, whose whole step has the slope `predicted`. Returns the merit of the row TRIAL."""
    direction = search.work[DIRECTION]
    trial = search.work[TRIAL]
    reached = -math.inf
    for _ in range(BACKTRACKS):
        for n in range(len(point)):
            trial[n] = point[n] + length * direction[n]
        reached = evaluate(search, subproblem, trial, search.work[NEW_SLOPE])
        if reached > merit + SUFFICIENT_RISE * length * predicted:
            break
        peak = 0.5 * length * predicted / (length * predicted + merit - reached)  # of the parabola through both
        length *= min(max(peak, MIN_STEP_FACTOR), MAX_STEP_FACTOR) if search.state.many_devices else SHRINK
    return reached


@subroutine
def ascend(search: PhaseSearch, subproblem: Subproblem, point: Array, precision: float, incumbent: float) -> float:
    """Ascend from `point`, in place, until a step predicts less than `precision`. Returns the merit.

    It gives up once the merit `incumbent` is far out of reach, or once it is on its way to the known peak. Otherwise
    its last solve is at `point`.
    """
    work = search.work
    slope, new_slope = work[SLOPE], work[NEW_SLOPE]
    direction = work[DIRECTION]
    merit = evaluate(search, subproblem, point, slope)
    reach = REACH_FACTOR
    if subproblem.objective == pr.SHORTFALL and search.state.best <= OUTAGE:
        reach = OUTAGE_REACH_FACTOR
    stored = 0
    for _ in range(MAX_STEPS):
        if merit == -math.inf or (subproblem.objective == pr.SHORTFALL and merit > -DEMAND_MET):
            break
        if _nears_known_peak(search, subproblem, point, merit):
            search.state.met_peak = True
            break
        _direction(search, stored)
        predicted = dot(slope, direction)
        if not predicted > precision or merit + reach * predicted + REACH_MARGIN < incumbent:
            break

        # A capped step is shortened as a whole: clipping single elements could turn it downhill.
        largest = MAX_TURN
        if stored:
            for n in range(len(point)):
                largest = max(largest, abs(direction[n]))
        reached = _line_search(search, subproblem, point, merit, predicted, MAX_TURN / largest)
        if not reached > merit:
            return evaluate(search, subproblem, point, slope)

        if predicted - dot(new_slope, direction) > LEAST_BEND * predicted:
            for n in range(len(point)):
                work[STEPS + stored % MEMORY, n] = work[TRIAL, n] - point[n]
                work[SLOPE_CHANGES + stored % MEMORY, n] = slope[n] - new_slope[n]
            stored += 1
        copy_point(work[TRIAL], point)
        copy_point(new_slope, slope)
        merit = reached
    return merit


@subroutine
def first_subproblem(search: PhaseSearch, tolerance: float) -> Subproblem:
    """Demands are penalised, at a stiffness that rests on a guess at the objective's size."""
    set_aims(search.devices, 1.0, pr.EXTRA_ENERGY_SHARE)
    objective = search.state.objective
    size = 1.0
    if objective == pr.LEAST_ENERGY:
        size = max(search.state.likely_energy, GUESSED_TIME * search.devices[0].backscatter_cost)
    elif objective == pr.EFFICIENCY or objective == pr.THROUGHPUT:
        size = 0.0
        for device in search.devices:
            size += device.weight * (device.demand + GUESSED_SPARE_BITS / len(search.devices))
    return Subproblem(objective, 1 / (search.state.stiffening * LEAST_STIFFNESS * size), tolerance)


@subroutine
def make_feasible(search: PhaseSearch, point: Array, incumbent: float) -> float:
    """Reduce the shortfall of an infeasible point. Returns the exact merit, or OUTAGE minus the shortfall.

    Only a shortfall that comes near 0, or beats that of the merit `incumbent`, is followed to its end.
    """
    shortfall = math.inf
    cutoff = min(incumbent - OUTAGE, -NEARLY_MET) + SHORTFALL_LEAD
    for shrink in MARGIN_SHRINKS:
        # A CPU turns energy into its cube root of bits, so the extra energy shrinks by the cube.
        set_aims(search.devices, 1 + (pr.FIRST_AIM - 1) * shrink, pr.EXTRA_ENERGY_SHARE * shrink**3)
        subproblem = Subproblem(pr.SHORTFALL, shrink**2, SHORTFALL_TOLERANCE)
        relative = -ascend(search, subproblem, point, SHORTFALL_PRECISION, cutoff)
        shortfall = min(shortfall, relative * shrink)
        stalled = relative == math.inf  # which says nothing of whether the point is feasible
        if (relative > NEARLY_MET and not stalled) or search.state.met_peak:
            break
        merit = exact_merit(search, point)
        if merit > -math.inf:
            return merit
        search.state.known_peak = cutoff = -math.inf
    return OUTAGE - shortfall


@subroutine
def _optimistic_merit(search: PhaseSearch, merit: float) -> float:
    """After a penalised solve: the most that the nearby optimum with imposed demands is likely to be worth.

    That is the Lagrangian, plus its error, which grows faster than the worth of the slack that it prices. The power
    1.5 for that error is empirical.
    """
    scale = pr.merit_of(search.task)[1]
    lagrangian = merit + scale * search.task.penalty
    slack_worth = 0.0
    for device in search.devices:
        slack = scale * device.omega * (device.bits - device.demand)
        lagrangian += slack - scale * device.nu * device.extra_energy
        slack_worth += abs(slack)
    return lagrangian + slack_worth * math.sqrt(slack_worth)


@subroutine
def _next_round(search: PhaseSearch, subproblem: Subproblem, precision: float) -> Subproblem:
    """After a penalised solve: a stiffer subproblem, and for each device the aim that its multiplier asks for."""
    scale = pr.merit_of(search.task)[1]
    elasticities = 0.0  # of the objective in the demands
    squares = 0.0
    for device in search.devices:
        elasticity = scale * device.omega * device.demand
        elasticities += elasticity
        squares += elasticity * elasticity
    softness = min(subproblem.softness / STIFFENING, scale / max(LEAST_STIFFNESS, squares / (2 * MOST_PENALTY)))
    margin = precision / (2 * elasticities + 1)  # so as to end inside, at a cost within the precision
    for k in range(len(search.devices)):
        device = search.devices[k]
        # The method of multipliers' update: the next aim lies beyond the demand by what the penalty will give up at Ω.
        search.notes[k].next_aim = 1 + margin + softness * device.omega * device.demand * device.aim**2
        search.notes[k].next_extra_energy = min(device.extra_energy, EXTRA_ENERGY_MARGIN * margin * device.consumed)
    return Subproblem(subproblem.objective, softness, subproblem.tolerance)


@subroutine
def _impose_demands(
    search: PhaseSearch,
    subproblem: Subproblem,
    point: Array,
    merit: float,
    best: float,
    precision: float,
    incumbent: float,
) -> float:
    """From a penalised optimum with this `merit` to the true one. `best` is the merit of the row FEASIBLE, or −inf."""
    feasible = search.work[FEASIBLE]
    exact = -math.inf
    for round_ in range(ROUNDS):
        if round_:
            for k in range(len(search.devices)):
                search.devices[k].aim = search.notes[k].next_aim
                search.devices[k].extra_energy = search.notes[k].next_extra_energy
            merit = ascend(search, subproblem, point, precision, -math.inf)
        if merit == -math.inf:
            break
        estimate = _optimistic_merit(search, merit)
        subproblem = _next_round(search, subproblem, precision)
        if estimate < incumbent - BEHIND and best < incumbent:
            return estimate
        exact = exact_merit(search, point)
        if exact == best == -math.inf:  # make sure that there is feasible ground, before the penalty grows
            copy_point(point, feasible)
            best = make_feasible(search, feasible, incumbent)
            if best <= OUTAGE:
                copy_point(feasible, point)
                return best
        if exact > best:
            best = exact
            copy_point(point, feasible)
        if exact > estimate - precision:
            break
    if exact == -math.inf:  # it ended just outside, or there is no feasible point nearby
        exact = make_feasible(search, point, incumbent)
    if exact >= best:
        return exact
    search.state.left_feasible = exact <= OUTAGE
    copy_point(feasible, point)
    return exact_merit(search, point)


@subroutine
def climb(search: PhaseSearch, point: Array, precision: float, incumbent: float) -> float:
    """Climb from `point`, in place. Returns the merit, which is exact, and the last solve's, if it beats `incumbent`.

    It is −inf if the climb was on its way to the known peak, and OUTAGE minus the shortfall if nothing was feasible.
    """
    state = search.state
    state.met_peak = state.left_feasible = False
    best = -math.inf
    subproblem = first_subproblem(search, precision * SOLVER_SHARE)
    merit = ascend(search, subproblem, point, precision, incumbent)
    if merit == -math.inf:
        best = make_feasible(search, point, incumbent)
        if best <= OUTAGE:
            return best
        copy_point(point, search.work[FEASIBLE])
        merit = ascend(search, first_subproblem(search, precision * SOLVER_SHARE), point, precision, incumbent)
    if state.met_peak:
        return -math.inf
    if merit < incumbent - BEHIND and best < incumbent:
        return merit
    state.known_peak = -math.inf
    energy = search.task.energy
    merit = _impose_demands(search, subproblem, point, merit, best, precision, incumbent)
    if max(merit, state.best) <= OUTAGE:
        # A penalty that is soft beside the energy leads every climb out of a small feasible region.
        state.likely_energy = max(state.likely_energy, energy)
    return merit
