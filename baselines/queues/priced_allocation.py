"""The allocation of a frame at given prices and fixed gains, by the interior-point method of `baselines.allocation`.

A device's demand is here the bits that it takes from its offers, and what it keeps comes off its stored energy. Each
offer is eliminated from the Newton system, where it leaves a term on the diagonal of Ω or ν.
"""

import math

from baselines.allocation import newton
from baselines.allocation import problem as pr
from baselines.allocation.interior_point import ATTEMPTS, limited_step, start_time_price
from baselines.allocation.linearisation import linearise
from baselines.allocation.workspace import LAMBDA, NU, OMEGA, TB, TO
from baselines.queues.offers import CHARGE, PricedWorkspace
from rismec_env.devices.radio import nats
from rismec_env.devices.scaled import TINY
from rismec_env.jit import Array, Record, loose_subroutine, subroutine

# A device gets this share of a frame's backscatter energy, or one that can pay for nothing has no interior point.
EXTRA_ENERGY_SHARE = 1e-13
WARM_GAP = 2e-2  # a warm start is the last iterate with at least this gap
NEGLIGIBLE_SIZE = 1e-5  # of the first guess at the problem's size: the optimum may be to idle, which has none
# A cold start needs only the right order of size, with every variable well inside its bounds.
START_PRICE_RANGE = 30  # Ω starts at most this many times under the device's highest price
START_OMEGA_SHARE = 0.01  # this and the next are shares of the problem's size, which keep the multipliers above 0
START_NU_SHARE = 0.3
START_BACKSCATTER_SHARE = 0.8  # this and the next are shares of the frame
START_RADIO_SHARE = 0.02
FRACTION_TO_BOUNDARY = 0.99
CAUTIOUS_FRACTION_TO_BOUNDARY = 0.9  # after an attempt has failed
LEAST_GOAL_SHARE = 0.02  # of the error, so that the products do not close long before the constraints hold


@subroutine
def _row_of(offers: Array, j: int) -> int:
    return NU if j == offers.shape[1] - 1 else OMEGA


@subroutine
def _set_limits(devices: Array, offers: Array) -> float:
    """Cut each offer to twice what is within reach. Returns the worth of all of them."""
    worth = 0.0
    for k in range(len(devices)):
        device = devices[k]
        supply = device.battery + device.full_harvest
        most_bits = max(nats(device.snr), nats(device.uplink * supply)) + device.cpu_limit
        for j in range(offers.shape[1]):
            offer = offers[k, j]
            reach = supply if _row_of(offers, j) == NU else most_bits
            offer.limit = min(offer.amount, 2 * reach) if offer.price > 0 else 0.0
            worth += offer.price * offer.limit
    return worth


@subroutine
def _start_cold(records: Array, devices: Array, task: Record, space: PricedWorkspace) -> None:
    """Even times, multipliers of the problem's own scale, and even products of the pairs."""
    count = len(devices)
    pairs = space.pairs
    size = TINY
    for k in range(count):
        device = devices[k]
        offered = highest = 0.0
        for offer in space.offers[k, :CHARGE]:
            offered += offer.limit
            highest = max(highest, offer.price if offer.limit > 0 else 0.0)
        cost = device.energy_price * device.backscatter_cost / nats(device.snr)
        pairs[k, OMEGA].x = min(max(2 * cost, highest / START_PRICE_RANGE), highest)
        size += pairs[k, OMEGA].x * offered
        size += space.offers[k, CHARGE].price * min(space.offers[k, CHARGE].limit, device.full_harvest)
    for k in range(count):
        device = devices[k]
        supply = device.battery + device.full_harvest + device.backscatter_cost
        pairs[k, OMEGA].x += START_OMEGA_SHARE * size / count
        pairs[k, NU].x = space.offers[k, CHARGE].price + START_NU_SHARE * size / count / supply
        pairs[k, TB].x = START_BACKSCATTER_SHARE / count
        pairs[k, TO].x = START_RADIO_SHARE / count if device.power_limit > 0 else 0.0
    pairs[-1, LAMBDA].x = 0.0
    linearise(records, devices, task, space)  # type: ignore[arg-type]
    time_price = start_time_price(pairs, count, size)
    for pair in pairs.flat:
        pair.warm_x = pair.x
        pair.warm_z = time_price / count / pair.x if pair.x > 0 else 1.0
    space.least_size[0] = NEGLIGIBLE_SIZE * size


@loose_subroutine
def _centre_offers(space: PricedWorkspace) -> None:
    """Put each offer on the central path, at its device's multipliers."""
    for k in range(len(space.offers)):
        for j in range(space.offers.shape[1]):
            offer = space.offers[k, j]
            pair = space.pairs[k, _row_of(space.offers, j)]
            offer.taken = 0.0
            if offer.limit > 0:
                product = pair.x * pair.z
                profit = (offer.price - pair.x) * offer.limit / (2 * product)
                smaller = offer.limit / (1 + abs(profit) + math.sqrt(1 + profit * profit))
                offer.left = smaller if profit > 0 else offer.limit - smaller
                offer.taken = offer.limit - smaller if profit > 0 else smaller
                offer.lower = product / offer.taken
                offer.upper = product / offer.left


@loose_subroutine
def _measure(records: Array, devices: Array, task: Record, space: PricedWorkspace) -> float:
    """Linearise at the iterate, and write its value and its size. Returns how far it may be from the optimum."""
    offers = space.offers
    for k in range(len(devices)):
        device = devices[k]
        device.demand = 0.0
        for j in range(offers.shape[1] - 1):
            device.demand += offers[k, j].taken
        device.stored = device.battery + EXTRA_ENERGY_SHARE * device.backscatter_cost - offers[k, CHARGE].taken
    gap, _ = linearise(records, devices, task, space)  # type: ignore[arg-type]

    value = shortfalls = 0.0
    size = space.least_size[0]
    for k in range(len(devices)):
        device = devices[k]
        earned = 0.0
        for j in range(offers.shape[1]):
            offer = offers[k, j]
            if offer.limit > 0:
                profit = offer.price - space.pairs[k, _row_of(offers, j)].x
                gap += profit * offer.left if profit > 0 else -profit * offer.taken
                earned += offer.price * offer.taken
        spent = device.energy_price * device.consumed
        gap += spent
        value += earned - spent
        size += device.omega * device.demand + spent + device.nu * device.consumed
        missing_bits = max(-space.pairs[k, OMEGA].true_z, 0.0)
        missing_energy = max(-space.pairs[k, NU].true_z, 0.0)
        shortfalls += missing_bits * max(offers[k, 0].price, device.omega)
        shortfalls += missing_energy * (device.nu + earned / (device.consumed + device.battery + TINY))
    shortfalls += max(-space.pairs[-1, LAMBDA].true_z, 0.0) * (task.time_price + abs(value))
    task.bits = value
    task.energy = size
    return abs(gap) + shortfalls


@loose_subroutine
def _assemble(space: PricedWorkspace) -> tuple[float, int]:
    """The Newton system, with the predictor's targets. Returns the sum of the pairs' products, and their number."""
    complementarity = 0.0
    used = 0
    for pair in space.pairs.flat:
        pair.target = -pair.x * pair.z
        pair.over_x = 1 / pair.x if pair.x > 0 else 0.0
        pair.over_z = 1 / pair.z
        complementarity -= pair.target
        used += pair.x > 0
    for k in range(len(space.offers)):
        for j in range(space.offers.shape[1]):
            offer = space.offers[k, j]
            if offer.limit > 0:
                offer.lower_target = -offer.taken * offer.lower
                offer.upper_target = -offer.left * offer.upper
                weighted_slacks = offer.lower * offer.left + offer.upper * offer.taken
                offer.inverse_curvature = offer.taken * offer.left / weighted_slacks
                complementarity -= offer.lower_target + offer.upper_target
                used += 2
                # The system's diagonal is z·over_x, so the offer joins it there.
                pair = space.pairs[k, _row_of(space.offers, j)]
                pair.over_x += offer.inverse_curvature * pair.over_z
    newton.assemble(space, 1.0)  # type: ignore[arg-type]
    for k in range(len(space.offers)):
        for pair in space.pairs[k, :TB]:
            pair.over_x = 1 / pair.x
    return complementarity, used


@loose_subroutine
def _direction(space: PricedWorkspace) -> float:
    """Write the step toward the targets. Returns the length at which the first pair reaches its boundary."""
    offers = space.offers
    for pair in space.pairs.flat:
        pair.rhs = pair.z - pair.true_z + pair.target * pair.over_x if pair.x > 0 else 0.0
    for k in range(len(offers)):
        for j in range(offers.shape[1]):
            offer = offers[k, j]
            if offer.limit > 0:
                pair = space.pairs[k, _row_of(offers, j)]
                offer.dual_residual = offer.price - pair.x + offer.lower - offer.upper
                offer.dual_residual += offer.lower_target / offer.taken - offer.upper_target / offer.left
                pair.rhs += offer.inverse_curvature * offer.dual_residual
    newton.direction(space, 0.0)  # type: ignore[arg-type]

    fastest = 1e-3
    for pair in space.pairs.flat:
        pair.dz = (pair.target - pair.z * pair.dx) * pair.over_x
        fastest = max(fastest, max(-pair.dx * pair.over_x, -pair.dz * pair.over_z))
    for k in range(len(offers)):
        for j in range(offers.shape[1]):
            offer = offers[k, j]
            if offer.limit > 0:
                offer.step = offer.inverse_curvature * (offer.dual_residual - space.pairs[k, _row_of(offers, j)].dx)
                offer.lower_step = (offer.lower_target - offer.lower * offer.step) / offer.taken
                offer.upper_step = (offer.upper_target + offer.upper * offer.step) / offer.left
                fastest = max(fastest, max(-offer.step / offer.taken, offer.step / offer.left))
                fastest = max(fastest, max(-offer.lower_step / offer.lower, -offer.upper_step / offer.upper))
    return 1 / fastest


@loose_subroutine
def _products_after(space: PricedWorkspace, step: float) -> float:
    total = 0.0
    for pair in space.pairs.flat:
        total += (pair.x + step * pair.dx) * (pair.z + step * pair.dz)
    for offer in space.offers.flat:
        if offer.limit > 0:
            total += (offer.taken + step * offer.step) * (offer.lower + step * offer.lower_step)
            total += (offer.left - step * offer.step) * (offer.upper + step * offer.upper_step)
    return total


@loose_subroutine
def _step(devices: Array, space: PricedWorkspace, size: float, least_goal: float, attempt: int) -> None:
    """Mehrotra's predictor and corrector. The pairs' products do not close below `least_goal` in all."""
    centring, factor, _ = ATTEMPTS[attempt]
    pairs = space.pairs
    complementarity, used = _assemble(space)
    if complementarity > WARM_GAP * size:
        for pair in pairs.flat:
            pair.warm_x, pair.warm_z = pair.x, pair.z

    step = min(_direction(space), 1.0)
    shrink = max((_products_after(space, step) / complementarity) ** 2, centring)
    goal = max(complementarity * shrink, min(least_goal, complementarity)) / used
    second_order = step * step if centring == 0 else 0.0
    for pair in pairs.flat:
        pair.target += goal - second_order * pair.dx * pair.dz
    for offer in space.offers.flat:
        offer.lower_target += goal - second_order * offer.step * offer.lower_step
        offer.upper_target += goal + second_order * offer.step * offer.upper_step

    step = min(1.0, _direction(space) * (FRACTION_TO_BOUNDARY if centring == 0 else CAUTIOUS_FRACTION_TO_BOUNDARY))
    for k in range(len(devices)):
        omega, nu = pairs[k, OMEGA], pairs[k, NU]
        step = limited_step(step, omega.x, omega.dx, factor)
        step = limited_step(step, devices[k].energy_price + nu.x, nu.dx, factor)
    for pair in pairs.flat:
        pair.x += step * pair.dx
        pair.z += step * pair.dz
    for offer in space.offers.flat:
        if offer.limit > 0:
            offer.taken += step * offer.step
            offer.left -= step * offer.step
            offer.lower += step * offer.lower_step
            offer.upper += step * offer.upper_step


@subroutine
def _iterate(records: Array, devices: Array, task: Record, space: PricedWorkspace, attempt: int) -> int:
    """From the saved iterate to a status."""
    for pair in space.pairs.flat:
        pair.x, pair.z = pair.warm_x, pair.warm_z
    _centre_offers(space)
    for _ in range(ATTEMPTS[attempt][2]):
        error = _measure(records, devices, task, space)
        if not math.isfinite(error):
            break
        if error <= task.tolerance * task.energy:
            return pr.SOLVED
        _step(devices, space, task.energy, min(LEAST_GOAL_SHARE * error, task.energy), attempt)
    return pr.NOT_CONVERGED


@subroutine
def solve_exactly(records: Array, devices: Array, task: Record, space: PricedWorkspace) -> None:
    """Solve one problem in place, more cautiously at each attempt.

    The task's `bits` becomes the value, and its `energy` the size of the terms that the allocation trades off.
    """
    task.softness = 0.0
    space.shared[0].w0 = 0.0
    space.shared[0].e0 = 1.0
    task.status = pr.SOLVED
    if _set_limits(devices, space.offers) == 0:
        for device in devices:
            device.tb = device.to = device.rho = device.power = device.local = device.omega = device.nu = 0.0
        task.bits = task.energy = task.time_price = 0.0
        return
    for attempt in range(0 if task.warm else 1, len(ATTEMPTS)):
        if attempt:
            _start_cold(records, devices, task, space)
        task.status = _iterate(records, devices, task, space, attempt)
        if task.status == pr.SOLVED:
            return
