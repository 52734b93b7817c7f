"""A primal-dual interior-point method for the allocation at fixed gains, for every objective.

ρ, p and f follow from the multipliers in closed form, so the unknowns are the times and the multipliers. A
point counts as solved only when it is feasible and its duality gap is closed, and as infeasible only when the
dual bound proves it.
"""

import math
from typing import NamedTuple

from baselines.allocation import newton, offers
from baselines.allocation import problem as pr
from baselines.allocation.problem import AllocationTask, Devices
from baselines.allocation.workspace import BITS_DISTANCE, ENERGY_DISTANCE, LAMBDA, NU, OMEGA, TB, TO, Shared, Workspace
from rismec_env.arrays import Array
from rismec_env.devices.cpu import cpu_power
from rismec_env.devices.radio import nats
from rismec_env.devices.scaled import TINY
from rismec_env.jit import inlined, subroutine
from rismec_env.outcome import TOLERANCE


class Attempt(NamedTuple):
    centring: float  # a step aims at no less than this share of the pairs' products. 0 is Mehrotra's method in full
    largest_move: float  # the factor by which one step may change a price
    iterations: int
    # For problems whose scale the usual start misjudges: equal multipliers for all demands, and a start as far from the
    # boundary as the first duality gap is wide.
    wide_start: bool = False
    rho_barrier: bool = False  # which keeps ρ off its bounds


# Tried in turn. The first is the warm start's, and those with a centring are the cautious ones.
ATTEMPTS = (
    Attempt(0.0, 8.0, 12),
    Attempt(0.0, 8.0, 50),
    Attempt(0.2, 2.5, 150),
    Attempt(0.6, 1.4, 500),
    Attempt(0.2, 2.5, 300, wide_start=True),
    Attempt(0.7, 1.5, 300, rho_barrier=True),
)
WARM_ATTEMPT, BOLD_ATTEMPT = 0, 1
# A warm start is the last iterate with at least this gap. A later one is too near the boundary to move.
WARM_GAP = 2e-3
PROFIT_WARM_GAP = 2e-2
FRACTION_TO_BOUNDARY = 0.99
CAUTIOUS_FRACTION_TO_BOUNDARY = 0.9
LEAST_GOAL_SHARE = 0.02  # of the error, so that the products do not close long before the constraints hold
# Near the edge of feasibility there is hardly an interior, and no attempt can close its gap. All are then made again,
# with demands that are larger by the first share. It is then enough that the answer is optimal for constraints that are
# off by the second. `simulate` accepts both.
EDGE_MARGIN = TOLERANCE / 2
EDGE_TOLERANCE = TOLERANCE / 4
# The shortfall objective gives bits this much weight, which keeps its multipliers from all going to 0.
SHORTFALL_BITS_WEIGHT = 1e-7
LEAST_SHORTFALL_SIZE = 1e-2  # its optimum may be 0, so its gap is measured against at least this
NEGLIGIBLE_BITS = 1e-6  # the same for the most bits, where nothing is demanded
TIME_PRICE_HEADROOM = 1.2  # of the first price of time over the best slot's worth, so that the start is interior
LEAST_GUESSED_BITS = 1e-3  # the cold start scales the multipliers as if each device needed at least this
MOST_GUESSED_ENERGY = 10.0  # times a device's supply, or one with dead links would set the scale
START_BACKSCATTER_SHARE = 0.8  # of the frame
START_RADIO_SHARE = 0.1


@subroutine
def _guess_point(devices: Devices, task: AllocationTask, space: Workspace) -> float:
    """Even times, and multipliers of the problem's own scale. Returns a guess at the objective's size."""
    count = len(devices)
    pairs = space.pairs
    shared = space.shared[0]
    bits = energy = TINY
    for device in devices:
        wanted = max(device.demand, LEAST_GUESSED_BITS)
        cost = min(device.backscatter_cost / nats(device.snr), (device.active_cost + 1 / device.uplink) / 2)
        bits += device.weight * wanted
        computing = 3 * cpu_power(device.cpu_cost, wanted) if device.cpu_limit > 0 else math.inf
        energy += min(wanted * cost, computing, MOST_GUESSED_ENERGY * (device.stored + device.full_harvest))
    efficiency = bits / energy
    demand = shared.total_demand if shared.total_demand > 0 else bits
    supply = shared.total_supply + TINY

    bits_weight, energy_weight = 1.0, 0.0
    if task.objective == pr.EFFICIENCY:
        energy_weight = efficiency
    elif task.objective == pr.DINKELBACH_STEP:
        energy_weight = task.energy_weight
    elif task.objective == pr.LEAST_ENERGY:
        bits_weight, energy_weight = 0.0, 1.0
    elif task.objective == pr.SHORTFALL:
        bits_weight = SHORTFALL_BITS_WEIGHT / demand
    elif task.objective == pr.TCHEBYCHEFF:
        bits_weight, energy_weight = task.bits_scale / 2, task.energy_scale / 2
    shared.bits_weight, shared.energy_weight = bits_weight, energy_weight
    scale = 1 / demand if task.objective == pr.SHORTFALL else bits_weight + energy_weight / efficiency
    for k in range(count):
        pairs[k, OMEGA].x = scale * devices[k].weight
        pairs[k, NU].x = scale * min(efficiency, count * demand / supply + 0.1 * efficiency)
        pairs[k, TB].x = START_BACKSCATTER_SHARE / count
        pairs[k, TO].x = START_RADIO_SHARE / count if task.radio_allowed else 0.0
    return scale * demand


@subroutine
def _start_cold(records: Array, devices: Devices, task: AllocationTask, space: Workspace, wide: bool) -> None:
    """Save a first iterate, whose pairs have even products and whose price of time is above every slot's worth."""
    pairs = space.pairs
    count = len(devices)
    size = offers.start_cold(devices, space) if task.objective == pr.PROFIT else _guess_point(devices, task, space)
    pairs[-1, BITS_DISTANCE].x = pairs[-1, ENERGY_DISTANCE].x = 0.5 if task.objective == pr.TCHEBYCHEFF else 0.0
    pairs[-1, LAMBDA].x = 0.0
    if wide:
        largest = 0.0
        for k in range(count):
            largest = max(largest, pairs[k, OMEGA].x)
        for k in range(count):
            pairs[k, OMEGA].x = largest

    space.shared[0].power_barrier = space.shared[0].rho_barrier = False
    bound, _ = newton.linearise(records, devices, task, space)
    time_price = 0.0
    for k in range(count):
        time_price = max(time_price, -TIME_PRICE_HEADROOM * min(pairs[k, TB].slack, pairs[k, TO].slack))
    time_price += max(size, abs(bound)) if wide else size
    pairs[-1, LAMBDA].x = time_price
    for pair in pairs.flat:
        pair.z = time_price / count / pair.x if pair.x > 0 else 1.0
    _keep_for_warm_start(space)


@inlined
def _keep_for_warm_start(space: Workspace) -> None:
    shared = space.shared[0]
    shared.warm_bits_weight, shared.warm_energy_weight = shared.bits_weight, shared.energy_weight
    for pair in space.pairs.flat:
        pair.warm_x, pair.warm_z = pair.x, pair.z


@inlined
def _assemble(task: AllocationTask, space: Workspace) -> tuple[float, int]:
    """The Newton matrix, and targets that take all products to 0. Returns the products' sum and their number."""
    products, used = offers.eliminate(space) if task.objective == pr.PROFIT else (0.0, 0)
    for pair in space.pairs.flat:
        pair.target = -pair.x * pair.z
        pair.inverse_x = 1 / pair.x if pair.x > 0 else 0.0
        pair.inverse_z = 1 / pair.z
        products -= pair.target
        used += pair.x > 0
    pivot = -task.energy
    if task.objective == pr.TCHEBYCHEFF:
        bits_distance, energy_distance = space.pairs[-1, BITS_DISTANCE], space.pairs[-1, ENERGY_DISTANCE]
        pivot = bits_distance.z * bits_distance.inverse_x + energy_distance.z * energy_distance.inverse_x
    newton.assemble(space, pivot)
    return products, used


@inlined
def _direction(task: AllocationTask, space: Workspace, imbalance: float) -> tuple[float, float]:
    """Write the step toward the targets. Returns the step in u, and the length at which a variable first reaches 0."""
    bits_distance, energy_distance = space.pairs[-1, BITS_DISTANCE], space.pairs[-1, ENERGY_DISTANCE]
    for pair in space.pairs.flat:
        pair.rhs = pair.z - pair.slack + pair.target * pair.inverse_x if pair.x > 0 else 0.0
    if task.objective == pr.PROFIT:
        offers.add_residuals(space)
    imbalance += bits_distance.target * bits_distance.inverse_x - energy_distance.target * energy_distance.inverse_x
    du = newton.direction(space, imbalance)
    energy_distance.dx = du if task.objective == pr.TCHEBYCHEFF else 0.0
    bits_distance.dx = -energy_distance.dx
    fastest = 1e-3
    if task.objective == pr.PROFIT:
        fastest = max(fastest, offers.recover_steps(space))
    for pair in space.pairs.flat:
        pair.dz = (pair.target - pair.z * pair.dx) * pair.inverse_x
        fastest = max(fastest, max(-pair.dx * pair.inverse_x, -pair.dz * pair.inverse_z))
    return du, 1 / fastest


@subroutine
def _limited(length: float, price: float, change: float, factor: float) -> float:
    """Shorten a step until `price` moves by at most `factor`: the closed forms are far from linear."""
    allowed = price * (factor - 1 if change > 0 else 1 - 1 / factor)
    return allowed / abs(change) if length * abs(change) > allowed else length


@inlined
def _move(devices: Devices, task: AllocationTask, space: Workspace, du: float, length: float, factor: float) -> None:
    """Along the step, by `length`, or by less if a price would change by more than `factor`."""
    pairs = space.pairs
    shared = space.shared[0]
    if task.objective == pr.EFFICIENCY:
        length = _limited(length, shared.energy_weight, du, factor)
    for k in range(len(devices)):
        device = devices[k]
        omega, nu = pairs[k, OMEGA], pairs[k, NU]
        w = device.weight * shared.bits_weight + omega.x
        e = device.energy_price * shared.energy_weight + nu.x
        length = _limited(length, w, device.weight * shared.bits_weight_slope * du + omega.dx, factor)
        length = _limited(length, e, shared.energy_weight_slope * du + nu.dx, factor)
    for pair in pairs.flat:
        pair.x += length * pair.dx
        pair.z += length * pair.dz
    if task.objective == pr.PROFIT:
        offers.move(space, length)
    if task.objective == pr.TCHEBYCHEFF:
        shared.bits_weight = task.bits_scale * pairs[-1, BITS_DISTANCE].x
        shared.energy_weight = task.energy_scale * pairs[-1, ENERGY_DISTANCE].x
    else:
        shared.energy_weight += length * shared.energy_weight_slope * du


@inlined
def _step(
    devices: Devices, task: AllocationTask, space: Workspace, imbalance: float, size: float, least_goal: float,
    attempt: Attempt,
) -> None:  # fmt: skip
    """Mehrotra's predictor and corrector. The products do not close below `least_goal` in all.

    `size` is that of the objective.
    """
    cautious = attempt.centring > 0
    products, used = _assemble(task, space)
    if products > (PROFIT_WARM_GAP if task.objective == pr.PROFIT else WARM_GAP) * size:
        _keep_for_warm_start(space)

    length = min(_direction(task, space, imbalance)[1], 1.0)
    predicted = offers.products_after(space, length) if task.objective == pr.PROFIT else 0.0
    for pair in space.pairs.flat:
        predicted += (pair.x + length * pair.dx) * (pair.z + length * pair.dz)
    shrink = max((predicted / products) ** 2, attempt.centring)
    goal = max(products * shrink, min(least_goal, products)) / used
    second_order = 0.0 if cautious else length * length
    for pair in space.pairs.flat:
        pair.target += goal - second_order * pair.dx * pair.dz
    if task.objective == pr.PROFIT:
        offers.correct_targets(space, goal, second_order)

    du, length = _direction(task, space, imbalance)
    length *= CAUTIOUS_FRACTION_TO_BOUNDARY if cautious else FRACTION_TO_BOUNDARY
    _move(devices, task, space, du, min(length, 1.0), attempt.largest_move)


@inlined
def _imbalance(task: AllocationTask, space: Workspace, cautious: bool) -> float:
    """The residual of the equation that sets the trade-off u. Writes its slopes, and those of the weights in u."""
    shared = space.shared[0]
    shared.imbalance_per_bit = shared.imbalance_per_energy = 0.0
    shared.bits_weight_slope = shared.energy_weight_slope = 0.0
    if task.objective == pr.EFFICIENCY:
        shared.energy_weight_slope = 1.0
        if not cautious:  # else this is Dinkelbach's update, which is slower and safer than Newton's
            shared.imbalance_per_bit, shared.imbalance_per_energy = 1.0, -shared.energy_weight
        spent = shared.energy_weight * task.energy
        return min(task.bits - task.penalty - spent, 2 * spent)  # early iterates overstate what is attainable
    if task.objective == pr.TCHEBYCHEFF:
        shared.bits_weight_slope, shared.energy_weight_slope = -task.bits_scale, task.energy_scale
        shared.imbalance_per_bit, shared.imbalance_per_energy = -task.bits_scale, -task.energy_scale
        slacks = space.pairs[-1, BITS_DISTANCE].z - space.pairs[-1, ENERGY_DISTANCE].z
        return 1 - task.bits_scale * task.bits - task.energy_scale * task.energy + slacks
    return 0.0


@inlined
def _gap_and_size(task: AllocationTask, space: Workspace, bound: float) -> tuple[float, float]:
    """The duality gap, and the size of the objective, against which that is measured."""
    bits_distance, energy_distance = space.pairs[-1, BITS_DISTANCE], space.pairs[-1, ENERGY_DISTANCE]
    gained = task.bits_weight * task.bits
    spent = task.energy_weight * task.energy
    gap = abs(bound - gained + spent + task.penalty)
    gap += bits_distance.x * bits_distance.z + energy_distance.x * energy_distance.z
    size = LEAST_SHORTFALL_SIZE + abs(bound) if task.objective == pr.SHORTFALL else gained + spent
    return gap, size + NEGLIGIBLE_BITS if space.shared[0].total_demand == 0 else size


@inlined
def _is_infeasible(task: AllocationTask, shared: Shared, bound: float, size: float) -> bool:
    """Any feasible point delivers the demand and spends at most the supply, and so would beat a bound that is low."""
    demand, supply = shared.total_demand, shared.total_supply
    if task.objective == pr.SHORTFALL or demand == 0:
        return False
    least = task.bits_weight * demand - task.energy_weight * supply
    if task.softness > 0:  # a penalised problem always has an answer, but one so poor is of no use
        least = task.bits_weight * demand / 2 - 2 * task.energy_weight * supply
    rounding = 1e-9 * (task.time_price + size)
    return bound + rounding < least


@subroutine
def _iterate(records: Array, devices: Devices, task: AllocationTask, space: Workspace, attempt: Attempt) -> int:
    """From the saved iterate to a status."""
    cautious = attempt.centring > 0
    priced = task.objective == pr.PROFIT
    shared = space.shared[0]
    shared.power_barrier, shared.rho_barrier = cautious, attempt.rho_barrier
    shared.bits_weight, shared.energy_weight = shared.warm_bits_weight, shared.warm_energy_weight
    for pair in space.pairs.flat:
        pair.x, pair.z = pair.warm_x, pair.warm_z
    if priced:
        offers.centre(space)
    for _ in range(attempt.iterations):
        if priced:
            offers.set_demands(devices, space)
        bound, violation = newton.linearise(records, devices, task, space)
        if priced:
            gap = offers.profit_error(devices, task, space, bound)
            violation = 0.0  # that error counts it
            size = task.turnover
            least_goal = min(LEAST_GOAL_SHARE * gap, size)
        else:
            gap, size = _gap_and_size(task, space, bound)
            least_goal = LEAST_GOAL_SHARE * (gap + min(max(violation, 0.0), 1.0) * size)
        if not math.isfinite(gap):
            break
        imbalance = _imbalance(task, space, cautious)
        if violation <= task.tolerance and gap + abs(imbalance) <= task.tolerance * size:
            return pr.SOLVED
        if shared.demand_margin > 0 and violation <= EDGE_TOLERANCE:
            worth_of_constraints = 0.0
            for device in devices:
                worth_of_constraints += device.omega * device.demand + device.nu * device.consumed
            if gap + abs(imbalance) <= EDGE_TOLERANCE * worth_of_constraints:
                return pr.SOLVED
        if _is_infeasible(task, shared, bound, size):
            return pr.INFEASIBLE
        _step(devices, task, space, imbalance, size, least_goal, attempt)
    return pr.NOT_CONVERGED


@subroutine
def _make_attempts(records: Array, devices: Devices, task: AllocationTask, space: Workspace) -> None:
    shared = space.shared[0]
    for number in range(WARM_ATTEMPT if task.warm else BOLD_ATTEMPT, len(ATTEMPTS)):
        if number == BOLD_ATTEMPT and task.warm and shared.last_attempt > BOLD_ATTEMPT:
            continue  # it has just failed on a nearby problem
        if number != WARM_ATTEMPT:
            shared.last_attempt = number
            _start_cold(records, devices, task, space, ATTEMPTS[number].wide_start)
        task.status = _iterate(records, devices, task, space, ATTEMPTS[number])
        if task.status != pr.NOT_CONVERGED:
            return


@subroutine
def interior_point(records: Array, devices: Devices, task: AllocationTask, space: Workspace) -> None:
    """Solve one problem in place, more cautiously at each attempt. The workspace must have its two totals."""
    for margin in (0.0, EDGE_MARGIN):
        space.shared[0].demand_margin = margin
        _make_attempts(records, devices, task, space)
        if task.status != pr.NOT_CONVERGED or task.softness > 0 or space.shared[0].total_demand == 0:
            return
        task.warm = False
