"""The stages of the search on one draw. Each climbs from some starts, and keeps the best end in the row BEST."""

import math

from baselines.allocation import problem as pr
from baselines.phases import difficulty
from baselines.phases.ascent import ascend
from baselines.phases.climb import COARSE, FINE, climb, first_subproblem
from baselines.phases.merit import BEST, OTHER_START, OUTAGE, SLOPE, START, Draw, copy_point, evaluate
from baselines.phases.neighbours import rotate_link, turn_element, weak_link
from baselines.phases.starts import Restarts
from baselines.phases.surrogate import Surrogate, solve_surrogate, take_optimum
from rismec_env.jit import Array, subroutine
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


@subroutine
def try_start(draw: Draw, start: Array, incumbent: float, near_best: bool) -> float:
    """Climb from `start`, in place, keep its end if that is the best so far, and return its merit."""
    state = draw.state
    if not near_best:
        state.last_solved = -1  # the solver's warm start from another optimum mostly fails
    state.known_peak = state.best
    merit = climb(draw, start, COARSE, incumbent)
    state.known_peak = -math.inf
    if state.met_peak:
        merit = state.best
    difficulty.count_start(draw, merit)
    if merit > state.best:
        state.best = merit
        copy_point(start, draw.work[BEST])
        if merit > OUTAGE:
            difficulty.describe_best(draw)
    return merit


@subroutine
def likely_dominant(draw: Draw, surrogate: Surrogate, rank: int) -> bool:
    """Whether the candidate of this rank is worth a climb."""
    behind = surrogate.candidates[0].value - surrogate.candidates[rank].value
    return bool(behind < ERROR_BETWEEN or difficulty.is_hard(draw))


@subroutine
def surrogate_starts(draw: Draw, surrogate: Surrogate, thorough: bool) -> None:
    """Each likely dominant device's best optimum of the surrogate, then its next ones if that came near the best."""
    state = draw.state
    start = draw.work[START]
    solve_surrogate(draw.records, draw.devices, draw.cascades, surrogate, state.objective == pr.EFFICIENCY)
    for turn in range(OPTIMA_PER_DEVICE):
        for rank in range(min(len(draw.devices), DOMINANT_DEVICES)):
            candidate = surrogate.candidates[rank]
            if not thorough and difficulty.is_settled(draw):
                return
            if not (thorough or likely_dominant(draw, surrogate, rank)):
                continue
            if state.best > OUTAGE and candidate.reached < state.best - ERROR_WITHIN:
                continue
            if take_optimum(surrogate, candidate.device, candidate.value - ERROR_WITHIN, start):
                merit = try_start(draw, start, state.best, near_best=False)
                if turn == 0:
                    candidate.reached = merit


@subroutine
def _steer(draw: Draw, restarts: Restarts, row: int, start: Array) -> None:
    weights = restarts.link_weights[row]
    steer_draw(draw.cascades.direct, draw.cascades.reflected, weights, restarts.steering_work, start)


@subroutine
def focus_starts(draw: Draw, surrogate: Surrogate, restarts: Restarts) -> None:
    """The surface steered to each candidate for the dominant device."""
    start = draw.work[START]
    for candidate in surrogate.candidates[:DOMINANT_DEVICES]:
        _steer(draw, restarts, candidate.device, start)
        try_start(draw, start, draw.state.best, near_best=False)


@subroutine
def random_starts(draw: Draw, restarts: Restarts, effort: difficulty.Effort) -> None:
    """As many as the draw's difficulty asks for: steered with a random weight for each device, or uniform."""
    start = draw.work[START]
    for index in range(len(restarts.points)):
        if index >= difficulty.restarts_needed(draw, effort):
            return
        uniform_every = UNIFORM_EVERY if draw.state.best > OUTAGE else UNIFORM_EVERY_IN_OUTAGE
        if effort.own_starts and (index + 1) % uniform_every:
            _steer(draw, restarts, len(draw.devices) + index, start)
        else:
            copy_point(restarts.points[index], start)
        pruned = index < PRUNED_RESTARTS or index >= effort.usual
        try_start(draw, start, draw.state.best if pruned else -math.inf, near_best=False)


@subroutine
def downlink_starts(draw: Draw, restarts: Restarts) -> None:
    """Before an outage with no stored energy: the surface steered to each device's downlink alone.

    Such a network does nothing until its harvest pays for a circuit, and below that the merit has no slope toward it.
    """
    state = draw.state
    if state.best > OUTAGE or state.proven_outage:
        return
    for device in draw.devices:
        if device.stored > 0:
            return
    start = draw.work[START]
    rows = len(restarts.link_weights)
    for row in range(rows - len(draw.devices), rows):
        _steer(draw, restarts, row, start)
        try_start(draw, start, state.best, near_best=False)


@subroutine
def other_dominant_devices(draw: Draw) -> None:
    """From the best point, make each close runner-up dominant by raising its weight for one ascent."""
    start = draw.work[START]
    for k in range(len(draw.devices)):
        premium = draw.notes[k].premium
        if not ROUGH_TOLERANCE < premium < MOST_PREMIUM:
            continue
        copy_point(draw.work[BEST], start)
        weight = draw.devices[k].weight
        draw.devices[k].weight *= (1 + premium) * DOMINANCE
        ascend(draw, first_subproblem(draw, ROUGH_TOLERANCE), start, DOMINANCE_PRECISION, -math.inf)
        draw.devices[k].weight = weight
        try_start(draw, start, draw.state.best, near_best=True)


@subroutine
def neighbouring_optima(draw: Draw) -> None:
    """From the best point, rotate each weak link that is worth much both ways.

    If fewer than `ROTATED_LINKS` are sensitive enough, one element of a small surface is turned far too.
    """
    state = draw.state
    best = draw.work[BEST]
    start, other = draw.work[START], draw.work[OTHER_START]
    least = LEAST_SENSITIVITY / len(best) * (1.0 if state.surrogate_fits else UNFIT_SENSITIVITY_SHARE)
    for rank in range(ROTATED_LINKS):
        if evaluate(draw, first_subproblem(draw, ROUGH_TOLERANCE), best, draw.work[SLOPE]) == -math.inf:
            return
        link, sensitivity = weak_link(draw, rank)
        threshold = 2 * least if rank else least
        if sensitivity < threshold:
            if len(best) <= MOST_TURNED_ELEMENTS and turn_element(draw, best, start) > -MOST_TURN_LOSS:
                try_start(draw, start, state.best, near_best=True)
            return
        rotate_link(draw, link, ROTATED_WEIGHT * QUARTER_TURN, best, start)
        rotate_link(draw, link, -ROTATED_WEIGHT * QUARTER_TURN, best, other)
        try_start(draw, start, state.best, near_best=True)
        try_start(draw, other, state.best, near_best=True)


@subroutine
def polish(draw: Draw) -> None:
    """Climb on from the best point, precisely."""
    state = draw.state
    start = draw.work[START]
    copy_point(draw.work[BEST], start)
    for _ in range(POLISHES):
        before = state.best
        merit = climb(draw, start, FINE, -math.inf)
        if merit > before:
            state.best = merit
            copy_point(start, draw.work[BEST])
        if not merit > before + COARSE:
            return
