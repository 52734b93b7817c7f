"""From one start to a local optimum, by the method of multipliers (an augmented Lagrangian).

The optimum often lies on the edge of the feasible region, where plain ascent gets stuck. With a quadratic penalty on
missed demand it can slide along that edge, but it then solves another problem: near the edge, 1% of a demand can be
worth most of the objective. So each device's aim is moved by its multiplier until the two optima agree.
"""

import math

from baselines.allocation import problem as pr
from baselines.phases.ascent import ascend
from baselines.phases.merit import (
    FEASIBLE,
    OUTAGE,
    SHORTFALL_TOLERANCE,
    Draw,
    Subproblem,
    copy_point,
    exact_merit,
    set_aims,
)
from rismec_env.jit import Array, subroutine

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


@subroutine
def first_subproblem(draw: Draw, tolerance: float) -> Subproblem:
    """Demands are penalised, at a stiffness that rests on a guess at the objective's size."""
    set_aims(draw.devices, 1.0, pr.EXTRA_ENERGY_SHARE)
    objective = draw.state.objective
    size = 1.0
    if objective == pr.LEAST_ENERGY:
        size = max(draw.state.best_energy, GUESSED_TIME * draw.devices[0].backscatter_cost)
    elif objective == pr.EFFICIENCY or objective == pr.THROUGHPUT:
        size = 0.0
        for device in draw.devices:
            size += device.weight * (device.demand + GUESSED_SPARE_BITS / len(draw.devices))
    return Subproblem(objective, 1 / (LEAST_STIFFNESS * size), tolerance)


@subroutine
def make_feasible(draw: Draw, point: Array, incumbent: float) -> float:
    """Reduce the shortfall of an infeasible point. Returns the exact merit, or OUTAGE minus the shortfall.

    Only a shortfall that comes near 0, or beats that of the merit `incumbent`, is followed to its end.
    """
    shortfall = math.inf
    cutoff = min(incumbent - OUTAGE, -NEARLY_MET) + SHORTFALL_LEAD
    for shrink in MARGIN_SHRINKS:
        # A CPU turns energy into its cube root of bits, so the extra energy shrinks by the cube.
        set_aims(draw.devices, 1 + (pr.FIRST_AIM - 1) * shrink, pr.EXTRA_ENERGY_SHARE * shrink**3)
        subproblem = Subproblem(pr.SHORTFALL, shrink**2, SHORTFALL_TOLERANCE)
        relative = -ascend(draw, subproblem, point, SHORTFALL_PRECISION, cutoff)
        shortfall = min(shortfall, relative * shrink)
        stalled = relative == math.inf  # which says nothing of whether the point is feasible
        if (relative > NEARLY_MET and not stalled) or draw.state.met_peak:
            break
        merit = exact_merit(draw, point)
        if merit > -math.inf:
            return merit
        draw.state.known_peak = cutoff = -math.inf
    return OUTAGE - shortfall


@subroutine
def _optimistic_merit(draw: Draw, merit: float) -> float:
    """After a penalised solve: the most that the nearby optimum with imposed demands is likely to be worth.

    That is the Lagrangian, plus its error, which grows faster than the worth of the slack that it prices. The power
    1.5 for that error is empirical.
    """
    scale = pr.merit_of(draw.task)[1]
    lagrangian = merit + scale * draw.task.penalty
    slack_worth = 0.0
    for device in draw.devices:
        slack = scale * device.omega * (device.bits - device.demand)
        lagrangian += slack - scale * device.nu * device.extra_energy
        slack_worth += abs(slack)
    return lagrangian + slack_worth * math.sqrt(slack_worth)


@subroutine
def _next_round(draw: Draw, subproblem: Subproblem, precision: float) -> Subproblem:
    """After a penalised solve: a stiffer subproblem, and for each device the aim that its multiplier asks for."""
    scale = pr.merit_of(draw.task)[1]
    elasticities = 0.0  # of the objective in the demands
    squares = 0.0
    for device in draw.devices:
        elasticity = scale * device.omega * device.demand
        elasticities += elasticity
        squares += elasticity * elasticity
    softness = min(subproblem.softness / STIFFENING, scale / max(LEAST_STIFFNESS, squares / (2 * MOST_PENALTY)))
    margin = precision / (2 * elasticities + 1)  # so as to end inside, at a cost within the precision
    for k in range(len(draw.devices)):
        device = draw.devices[k]
        # The method of multipliers' update: the next aim lies beyond the demand by what the penalty will give up at Ω.
        draw.notes[k].next_aim = 1 + margin + softness * device.omega * device.demand * device.aim**2
        draw.notes[k].next_extra_energy = min(device.extra_energy, EXTRA_ENERGY_MARGIN * margin * device.consumed)
    return Subproblem(subproblem.objective, softness, subproblem.tolerance)


@subroutine
def _impose_demands(
    draw: Draw, subproblem: Subproblem, point: Array, merit: float, best: float, precision: float, incumbent: float
) -> float:
    """From a penalised optimum with this `merit` to the true one. `best` is the merit of the row FEASIBLE, or −inf."""
    feasible = draw.work[FEASIBLE]
    exact = -math.inf
    for round_ in range(ROUNDS):
        if round_:
            for k in range(len(draw.devices)):
                draw.devices[k].aim = draw.notes[k].next_aim
                draw.devices[k].extra_energy = draw.notes[k].next_extra_energy
            merit = ascend(draw, subproblem, point, precision, -math.inf)
        if merit == -math.inf:
            break
        estimate = _optimistic_merit(draw, merit)
        subproblem = _next_round(draw, subproblem, precision)
        if estimate < incumbent - BEHIND and best < incumbent:
            return estimate
        exact = exact_merit(draw, point)
        if exact == best == -math.inf:  # make sure that there is feasible ground, before the penalty grows
            copy_point(point, feasible)
            best = make_feasible(draw, feasible, incumbent)
            if best <= OUTAGE:
                copy_point(feasible, point)
                return best
        if exact > best:
            best = exact
            copy_point(point, feasible)
        if exact > estimate - precision:
            break
    if exact == -math.inf:  # it ended just outside, or there is no feasible point nearby
        exact = make_feasible(draw, point, incumbent)
    if exact >= best:
        return exact
    copy_point(feasible, point)
    return exact_merit(draw, point)


@subroutine
def climb(draw: Draw, point: Array, precision: float, incumbent: float) -> float:
    """Climb from `point`, in place. Returns the merit, which is exact, and the last solve's, if it beats `incumbent`.

    It is −inf if the climb was on its way to the known peak, and OUTAGE minus the shortfall if nothing was feasible.
    """
    state = draw.state
    state.met_peak = False
    best = -math.inf
    subproblem = first_subproblem(draw, precision * SOLVER_SHARE)
    merit = ascend(draw, subproblem, point, precision, incumbent)
    if merit == -math.inf:
        best = make_feasible(draw, point, incumbent)
        if best <= OUTAGE:
            return best
        copy_point(point, draw.work[FEASIBLE])
        merit = ascend(draw, first_subproblem(draw, precision * SOLVER_SHARE), point, precision, incumbent)
    if state.met_peak:
        return -math.inf
    if merit < incumbent - BEHIND and best < incumbent:
        return merit
    state.known_peak = -math.inf
    return _impose_demands(draw, subproblem, point, merit, best, precision, incumbent)
