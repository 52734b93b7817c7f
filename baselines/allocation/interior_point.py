"""A primal-dual interior-point method for the allocation at fixed gains.

ρ, p and f follow from the multipliers in closed form, so the unknowns are the times and the multipliers. A
point counts as solved only when it is feasible and its duality gap is closed, and as infeasible only when the
dual bound proves it.
"""

import math

from baselines.allocation import newton
from baselines.allocation import problem as pr
from baselines.allocation.linearisation import linearise
from baselines.allocation.workspace import BITS_SIDE, ENERGY_SIDE, LAMBDA, NU, OMEGA, TB, TO, Workspace
from rismec_env.devices.cpu import cpu_power
from rismec_env.devices.radio import nats
from rismec_env.devices.scaled import TINY
from rismec_env.jit import Array, Record, loose_subroutine, subroutine

# The shortfall objective gives bits this much weight, which keeps its multipliers from all going to 0.
SHORTFALL_BITS_WEIGHT = 1e-7
# A warm start is the last iterate with at least this gap. A later one is too near the boundary to move.
WARM_GAP = 2e-3
# For each attempt: the least centring, the largest factor by which a price may move, and the iteration limit.
# The first one is the warm start's.
ATTEMPTS = ((0.0, 8.0, 12), (0.0, 8.0, 50), (0.2, 2.5, 150), (0.6, 1.4, 500), (0.2, 2.5, 300), (0.7, 1.5, 300))
# This attempt is for problems whose scale the usual start misjudges. It starts with equal multipliers for all demands,
# and as far from the boundary as the first duality gap is wide.
RESTART = 4
RHO_BARRIER = 5  # and this one keeps ρ off its bounds
TIME_PRICE_HEADROOM = 1.2  # of the first price of time over the best slot's worth, so that the start is interior
LEAST_GUESSED_BITS = 1e-3  # the cold start scales the multipliers as if each device needed at least this
MOST_GUESSED_ENERGY = 10.0  # times a device's supply, or one with dead links would set the scale
NEGLIGIBLE_BITS = 1e-6  # with no demand the most bits may be 0, so the gap is measured against at least this


@subroutine
def limited_step(step: float, value: float, change: float, factor: float) -> float:
    """Shorten `step` until `value` moves by at most `factor`: the closed forms are far from linear."""
    allowed = value * (factor - 1 if change > 0 else 1 - 1 / factor)
    return allowed / abs(change) if step * abs(change) > allowed else step


@subroutine
def _start_cold(devices: Array, task: Record, space: Workspace, demand: float, supply: float) -> float:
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
    if demand == 0:
        demand = bits

    shared.w0, shared.e0 = 1.0, 0.0
    pairs[-1, BITS_SIDE].x = pairs[-1, ENERGY_SIDE].x = 0.5 if task.objective == pr.MINIMAX else 0.0
    if task.objective == pr.EFFICIENCY:
        shared.e0 = efficiency
    elif task.objective == pr.SURPLUS:
        shared.e0 = task.energy_weight
    elif task.objective == pr.LEAST_ENERGY:
        shared.w0, shared.e0 = 0.0, 1.0
    elif task.objective == pr.SHORTFALL:
        shared.w0 = SHORTFALL_BITS_WEIGHT / demand
    elif task.objective == pr.MINIMAX:
        shared.w0, shared.e0 = task.bits_trade / 2, task.energy_trade / 2
    scale = 1 / demand if task.objective == pr.SHORTFALL else shared.w0 + shared.e0 / efficiency
    for k in range(count):
        pairs[k, OMEGA].x = scale * devices[k].weight
        pairs[k, NU].x = scale * min(efficiency, count * demand / supply + 0.1 * efficiency)
        pairs[k, TB].x = 0.8 / count
        pairs[k, TO].x = 0.1 / count if task.active else 0.0
    pairs[-1, LAMBDA].x = 0.0
    return scale * demand


@subroutine
def _even_multipliers(space: Workspace) -> None:
    """Give every demand the largest multiplier of the cold start, whatever its device's weight."""
    count = len(space.linear)
    largest = 0.0
    for k in range(count):
        largest = max(largest, space.pairs[k, OMEGA].x)
    for k in range(count):
        space.pairs[k, OMEGA].x = largest


@subroutine
def start_time_price(pairs: Array, count: int, margin: float) -> float:
    """After a linearisation at the cold start: set a price of time above every slot's worth, and return it."""
    time_price = 0.0
    for k in range(count):
        time_price = max(time_price, -TIME_PRICE_HEADROOM * min(pairs[k, TB].true_z, pairs[k, TO].true_z))
    time_price += margin
    pairs[-1, LAMBDA].x = time_price
    return time_price


@subroutine
def _centre(space: Workspace, margin: float) -> None:
    """Give the pairs of the cold start even products."""
    pairs = space.pairs
    count = len(space.linear)
    time_price = start_time_price(pairs, count, margin)
    for pair in pairs.flat:
        pair.z = time_price / count / pair.x if pair.x > 0 else 1.0
    _keep_for_warm_start(space)


@subroutine
def _keep_for_warm_start(space: Workspace) -> None:
    shared = space.shared[0]
    shared.warm_w0, shared.warm_e0 = shared.w0, shared.e0
    for pair in space.pairs.flat:
        pair.warm_x, pair.warm_z = pair.x, pair.z


@loose_subroutine
def _step(
    task: Record, space: Workspace, imbalance: float, size: float, least_goal: float, centring: float, factor: float
) -> None:
    """Mehrotra's predictor and corrector. The pairs' products do not close below `least_goal` in all.

    `size` is that of the objective.
    """
    pairs = space.pairs
    shared = space.shared[0]
    bits_side, energy_side = pairs[-1, BITS_SIDE], pairs[-1, ENERGY_SIDE]
    balanced = task.objective == pr.MINIMAX
    centre = 0.0
    used = 0
    for pair in pairs.flat:
        pair.target = -pair.x * pair.z
        pair.over_x = 1 / pair.x if pair.x > 0 else 0.0
        pair.over_z = 1 / pair.z
        centre -= pair.target
        used += pair.x > 0
    if centre > WARM_GAP * size:
        _keep_for_warm_start(space)
    pivot = bits_side.z * bits_side.over_x + energy_side.z * energy_side.over_x if balanced else -task.energy
    newton.assemble(space, pivot)

    step = du = 0.0
    for corrector in range(2):
        for pair in pairs.flat:
            pair.rhs = pair.z - pair.true_z + pair.target * pair.over_x if pair.x > 0 else 0.0
        du = newton.direction(
            space, imbalance + bits_side.target * bits_side.over_x - energy_side.target * energy_side.over_x
        )
        energy_side.dx = du if balanced else 0.0
        bits_side.dx = -energy_side.dx
        fastest = 1e-3
        for pair in pairs.flat:
            pair.dz = (pair.target - pair.z * pair.dx) * pair.over_x
            fastest = max(fastest, max(-pair.dx * pair.over_x, -pair.dz * pair.over_z))
        step = 1 / fastest  # where the first pair reaches its boundary
        if not corrector:
            step = min(step, 1.0)
            reached = 0.0
            for pair in pairs.flat:
                reached += (pair.x + step * pair.dx) * (pair.z + step * pair.dz)
            goal = max(centre * max((reached / centre) ** 2, centring), min(least_goal, centre)) / used
            second_order = step * step if centring == 0 else 0.0
            for pair in pairs.flat:
                pair.target += goal - second_order * pair.dx * pair.dz

    step = min(1.0, step * (0.99 if centring == 0 else 0.9))
    if task.objective == pr.EFFICIENCY:
        step = limited_step(step, shared.e0, du, factor)
    for k in range(len(space.linear)):
        weight = space.linear[k].weight
        omega, nu = pairs[k, OMEGA], pairs[k, NU]
        step = limited_step(step, weight * shared.w0 + omega.x, weight * shared.dw * du + omega.dx, factor)
        step = limited_step(step, shared.e0 + nu.x, shared.de * du + nu.dx, factor)
    for pair in pairs.flat:
        pair.x += step * pair.dx
        pair.z += step * pair.dz
    if balanced:
        shared.w0, shared.e0 = task.bits_trade * bits_side.x, task.energy_trade * energy_side.x
    else:
        shared.e0 += step * shared.de * du


@subroutine
def _imbalance(task: Record, space: Workspace, use_newton: bool) -> float:
    """The residual of the equation that sets the trade-off between bits and energy. Writes that equation's slopes."""
    shared = space.shared[0]
    shared.closing_bits, shared.closing_energy = 0.0, 0.0
    if task.objective == pr.EFFICIENCY:
        if use_newton:  # else Dinkelbach's update, which is slower and safer
            shared.closing_bits, shared.closing_energy = 1.0, -shared.e0
        spent = shared.e0 * task.energy
        return min(task.bits - task.penalty - spent, 2 * spent)  # early iterates overstate what is attainable
    if task.objective == pr.MINIMAX:
        shared.closing_bits, shared.closing_energy = -task.bits_trade, -task.energy_trade
        bits_side, energy_side = space.pairs[-1, BITS_SIDE], space.pairs[-1, ENERGY_SIDE]
        return 1 - task.bits_trade * task.bits - task.energy_trade * task.energy + bits_side.z - energy_side.z
    return 0.0


@subroutine
def _iterate(
    records: Array, devices: Array, task: Record, space: Workspace, demand: float, supply: float, attempt: int
) -> int:
    """From the saved iterate to a status. `demand` and `supply` are the totals of bits due and of energy."""
    centring, factor, limit = ATTEMPTS[attempt]
    shared = space.shared[0]
    bits_side, energy_side = space.pairs[-1, BITS_SIDE], space.pairs[-1, ENERGY_SIDE]
    shared.w0, shared.e0 = shared.warm_w0, shared.warm_e0
    for pair in space.pairs.flat:
        pair.x, pair.z = pair.warm_x, pair.warm_z
    for _ in range(limit):
        bound, violation = linearise(records, devices, task, space)
        gained = shared.w0 * task.bits
        spent = shared.e0 * task.energy
        gap = abs(bound - gained + spent + task.penalty)
        gap += bits_side.x * bits_side.z + energy_side.x * energy_side.z
        if not math.isfinite(gap):
            break
        imbalance = _imbalance(task, space, centring == 0)

        size = 1e-2 + abs(bound) if task.objective == pr.SHORTFALL else gained + spent
        if demand == 0:
            size += NEGLIGIBLE_BITS
        if violation <= task.tolerance and gap + abs(imbalance) <= task.tolerance * size:
            return pr.SOLVED
        # Any feasible point delivers the demand and spends at most the supply, so it would beat this bound.
        least = shared.w0 * demand - shared.e0 * supply
        if task.softness > 0:  # a penalised problem always has an answer, but one so poor is of no use
            least = shared.w0 * demand / 2 - 2 * shared.e0 * supply
        if task.objective != pr.SHORTFALL and demand > 0 and bound + 1e-9 * (task.time_price + size) < least:
            return pr.INFEASIBLE
        # The pairs must not close faster than the true gap does.
        least_goal = 0.02 * (gap + min(max(violation, 0.0), 1.0) * size)
        _step(task, space, imbalance, size, least_goal, centring, factor)
    return pr.NOT_CONVERGED


@subroutine
def interior_point(
    records: Array, devices: Array, task: Record, space: Workspace, demand: float, supply: float
) -> None:
    """Solve one problem in place, more cautiously at each attempt."""
    shared = space.shared[0]
    if task.objective == pr.MINIMAX:
        shared.dw, shared.de = -task.bits_trade, task.energy_trade
    else:
        shared.dw, shared.de = 0.0, 1.0 if task.objective == pr.EFFICIENCY else 0.0
    for attempt in range(0 if task.warm else 1, len(ATTEMPTS)):
        if task.warm and attempt == 1 < shared.last_attempt:  # it has just failed on a nearby problem
            continue
        shared.rho_barrier = False
        if attempt:
            shared.last_attempt = attempt
            margin = _start_cold(devices, task, space, demand, supply + TINY)
            if attempt == RESTART:
                _even_multipliers(space)
            bound, _ = linearise(records, devices, task, space)
            if attempt == RESTART:
                margin = max(margin, abs(bound))
            _centre(space, margin)
        shared.rho_barrier = attempt == RHO_BARRIER
        task.status = _iterate(records, devices, task, space, demand, supply, attempt)
        if task.status != pr.NOT_CONVERGED:
            return
