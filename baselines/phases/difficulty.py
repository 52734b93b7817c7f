"""How much searching a draw needs: more where constraints bind, starts disagree, or the gap to the bound is wide."""

from typing import NamedTuple

from baselines.allocation import problem as pr
from baselines.phases.merit import OUTAGE, PhaseSearch
from rismec_env.devices.scaled import TINY
from rismec_env.jit import subroutine

# Two climbs agree if their merits differ by less than the first, and contend if they differ by the second to the third.
SAME_MERIT = 0.002
LEAST_CONTENDER, MOST_CONTENDER = 0.005, 0.05
# This many starts must agree before the others are skipped. With many devices a start is dear, and there it is also
# enough that the first ones all agree. Two that agree after one that did not are too few: that can lose 3%.
AGREED = 5
AGREED_MANY_DEVICES = 2
# An outage is settled after this many starts, if all fall clearly short. A proven one only needs a fair nearest miss.
OUTAGE_STARTS = 20
CLEAR_SHORTFALL = 0.05
PROVEN_OUTAGE_STARTS = 4

# The surrogate fits if backscatter fills this share of the frame, and time is worth this share of the bits.
FULL_FRAME = 0.995
LEAST_TIME_PRICE = 0.035
# Constraints bind if they cost this share of the objective. At the second they put the draw at the edge of feasibility.
BINDING_COST = 0.25
EDGE_COST = 4.0
# A device gets spare time if it passes its demand by this factor, in at least this share of the frame.
SPARE_BITS, SPARE_TIME = 1.05, 0.01

# Gaps between the best merit and the bound's. A draw with a narrow one has little to gain from neighbouring optima.
NARROW_GAP = 0.11
WIDE_GAP = 0.32  # one default draw in ten has more, and nearly all rare optima are among those

# A rare optimum draws about one steered start in ten.
WIDE_GAP_RESTARTS = 4
RESTARTS_PER_GAP = 30  # more for each unit of merit beyond WIDE_GAP
MOST_GAP_RESTARTS = 20
BINDING_RESTARTS = 4  # more where the gap is wide and constraints bind too, as on the worst misses of default draws
EDGE_RESTARTS = 16
CONTENDER_SHARE = 0.4  # of `Effort.hard`, more for each climb that contends
MOST_RESTARTS = 64


class Effort(NamedTuple):
    """Numbers of random starts."""

    usual: int = 0  # for every draw, on top of those that its difficulty asks for
    hard: int = 8  # for a draw that the surrogate does not fit
    outage: int = 40  # before a draw counts as an outage
    heuristic_starts: bool = True  # False leaves only the random or given starts, and the polish
    thorough: bool = False  # whether every stage runs, however easy the draw looks


@subroutine
def count_start(search: PhaseSearch, merit: float) -> None:
    """Note where a climb ended, before the best merit is updated."""
    state = search.state
    state.tried += 1
    if max(merit, state.best) <= OUTAGE:
        state.missed += 1
    if merit > state.best + SAME_MERIT:
        state.agreed = 1
    elif merit > state.best - SAME_MERIT or state.best <= OUTAGE:
        state.agreed += 1
    if merit > OUTAGE and LEAST_CONTENDER < abs(merit - state.best) < MOST_CONTENDER:
        state.contenders += 1


@subroutine
def describe_best(search: PhaseSearch) -> None:
    """After the exact solve at a new best point: note what its allocation says of the draw."""
    state = search.state
    task = search.task
    cost = 0.0
    state.sharing = 0
    for k in range(len(search.devices)):
        device = search.devices[k]
        cost += device.omega * device.demand + device.nu * device.backscatter_cost * device.tb
        search.notes[k].premium = device.omega / (task.bits_weight * device.weight + TINY)
        if device.bits > SPARE_BITS * device.demand and device.tb > SPARE_TIME:
            state.sharing += 1
    gained = task.bits_weight * task.bits
    state.constraint_cost = cost / (gained + task.energy_weight * task.energy + TINY)
    state.likely_energy = task.energy
    state.surrogate_fits = (
        pr.beacon_time_of(search.devices) > FULL_FRAME
        and task.time_price > LEAST_TIME_PRICE * gained
        and search.records[0].min_amplitude == 1
    )


@subroutine
def is_hard(search: PhaseSearch) -> bool:
    """Whether the draw is unlike the surrogate, in which one device has all spare time and constraints cost little."""
    state = search.state
    return bool(not state.surrogate_fits or state.sharing > 1 or state.constraint_cost > BINDING_COST)


@subroutine
def gap(search: PhaseSearch) -> float:
    """In merit, from the best point to the bound. It is NaN, and so neither wide nor narrow, where it tells nothing."""
    return float(search.state.bound - search.state.best)


@subroutine
def many_devices_agree(search: PhaseSearch) -> bool:
    """The surrogate's starts aim at many bits, so for least energy their agreeing says little."""
    state = search.state
    unanimous = state.tried == state.agreed == AGREED_MANY_DEVICES
    enough = unanimous or state.agreed >= AGREED
    return bool(state.many_devices and enough and state.objective != pr.LEAST_ENERGY and state.best > OUTAGE)


@subroutine
def is_settled(search: PhaseSearch) -> bool:
    """Whether enough starts have ended alike."""
    state = search.state
    if state.best > OUTAGE:
        return many_devices_agree(search) or (state.agreed >= AGREED and state.surrogate_fits and state.sharing <= 1)
    if state.proven_outage:
        return bool(state.tried >= PROVEN_OUTAGE_STARTS)
    if search.records[0].min_amplitude < 1:  # feasible phases can then lie in a narrow region that few starts find
        return False
    return bool(state.agreed >= OUTAGE_STARTS and state.best < OUTAGE - CLEAR_SHORTFALL)


@subroutine
def needs_focus_starts(search: PhaseSearch) -> bool:
    if many_devices_agree(search):
        return False
    return (search.state.best > OUTAGE and gap(search) > WIDE_GAP) or (is_hard(search) and not is_settled(search))


@subroutine
def restarts_needed(search: PhaseSearch, effort: Effort) -> int:
    """By what is known so far."""
    state = search.state
    if state.best <= OUTAGE:
        return effort.usual if is_settled(search) else max(effort.usual, effort.outage)
    if not effort.heuristic_starts or many_devices_agree(search):
        return effort.usual
    needed = 0
    if not state.surrogate_fits:
        needed += int(effort.hard * (1 + CONTENDER_SHARE * state.contenders))
    if state.constraint_cost > EDGE_COST:
        needed += EDGE_RESTARTS
    if gap(search) > WIDE_GAP:
        for_gap = min(WIDE_GAP_RESTARTS + RESTARTS_PER_GAP * (gap(search) - WIDE_GAP), MOST_GAP_RESTARTS)
        needed = max(needed, int(for_gap) + 1)
        if state.constraint_cost > BINDING_COST:
            needed += BINDING_RESTARTS
    return effort.usual + min(needed, MOST_RESTARTS)
