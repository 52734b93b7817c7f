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
BEHIND = 0.01  # a climb that is this far behind its rival after an ascent will not catch up
NEARLY_MET = 0.02  # a smaller shortfall may be an artefact of aiming beyond the demands
SHORTFALL_LEAD = 0.035  # takes most of the ascent's margin back, which is meant for merits and not for shortfalls
SHORTFALL_PRECISION = 1e-5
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
def make_feasible(draw: Draw, point: Array, rival: float) -> float:
    """Reduce the shortfall of an infeasible point. Returns the exact merit, or OUTAGE minus the shortfall.

    Only a shortfall that comes near 0, or beats that of the merit `rival`, is followed to its end.
    """
    shortfall = math.inf
    hopeful = min(rival - OUTAGE, -NEARLY_MET) + SHORTFALL_LEAD
    for shrink in MARGIN_SHRINKS:
        set_aims(draw.devices, 1 + (pr.FIRST_AIM - 1) * shrink, pr.EXTRA_ENERGY_SHARE * shrink**3)
        subproblem = Subproblem(pr.SHORTFALL, shrink**2, SHORTFALL_TOLERANCE)
        relative = -ascend(draw, subproblem, point, SHORTFALL_PRECISION, hopeful)
        shortfall = min(shortfall, relative * shrink)
        stalled = relative == math.inf  # which says nothing of whether the point is feasible
        if (relative > NEARLY_MET and not stalled) or draw.state.met_peak:
            break
        merit = exact_merit(draw, point)
        if merit > -math.inf:
            return merit
        draw.state.known_peak = hopeful = -math.inf
    return OUTAGE - shortfall


@subroutine
def _optimistic_merit(draw: Draw, merit: float) -> float:
    """After a penalised solve: the most that the nearby optimum with imposed demands is likely to be worth.

    That is the Lagrangian, plus its error, which grows faster than the worth of the slack that it prices.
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
        draw.notes[k].next_aim = 1 + margin + softness * device.omega * device.demand * device.aim**2
        draw.notes[k].next_extra_energy = min(device.extra_energy, margin * device.consumed / 100)
    return Subproblem(subproblem.objective, softness, subproblem.tolerance)


@subroutine
def _impose_demands(
    draw: Draw, subproblem: Subproblem, point: Array, merit: float, best: float, precision: float, rival: float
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
        if estimate < rival - BEHIND and best < rival:
            return estimate
        exact = exact_merit(draw, point)
        if exact == best == -math.inf:  # make sure that there is feasible ground, before the penalty grows
            copy_point(point, feasible)
            best = make_feasible(draw, feasible, rival)
            if best <= OUTAGE:
                copy_point(feasible, point)
                return best
        if exact > best:
            best = exact
            copy_point(point, feasible)
        if exact > estimate - precision:
            break
    if exact == -math.inf:  # it ended just outside, or there is no feasible point nearby
        exact = make_feasible(draw, point, rival)
    if exact >= best:
        return exact
    copy_point(feasible, point)
    return exact_merit(draw, point)


@subroutine
def climb(draw: Draw, point: Array, precision: float, rival: float) -> float:
    """Climb from `point`, in place. Returns the merit, which is exact, and the last solve's, if it beats `rival`.

    It is −inf if the climb was on its way to the known peak, and OUTAGE minus the shortfall if nothing was feasible.
    """
    state = draw.state
    state.met_peak = False
    best = -math.inf
    subproblem = first_subproblem(draw, precision * SOLVER_SHARE)
    merit = ascend(draw, subproblem, point, precision, rival)
    if merit == -math.inf:
        best = make_feasible(draw, point, rival)
        if best <= OUTAGE:
            return best
        copy_point(point, draw.work[FEASIBLE])
        merit = ascend(draw, first_subproblem(draw, precision * SOLVER_SHARE), point, precision, rival)
    if state.met_peak:
        return -math.inf
    if merit < rival - BEHIND and best < rival:
        return merit
    state.known_peak = -math.inf
    return _impose_demands(draw, subproblem, point, merit, best, precision, rival)
