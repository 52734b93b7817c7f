"""What a frame at given prices adds to the interior-point method.

A device's demand is here the bits that it takes from its offers, and what it keeps comes off its stored energy. Each
offer is eliminated from the Newton system, where it leaves a term on the diagonal of Ω or ν.
"""

import math

from baselines.allocation.problem import AllocationTask, DeviceProblem, Devices, most_spent
from baselines.allocation.workspace import CHARGE, LAMBDA, NU, OMEGA, TB, TO, Pair, Workspace
from rismec_env.arrays import Array
from rismec_env.devices.radio import nats
from rismec_env.devices.scaled import TINY
from rismec_env.jit import loose_subroutine, subroutine

# A device gets this share of a frame's backscatter energy, or one that can pay for nothing has no interior point.
PROFIT_EXTRA_ENERGY_SHARE = 1e-13
BATTERY_HEADROOM = 2.0  # times what a device may spend, so that the part which is left never runs out
LEAST_TURNOVER_SHARE = 1e-5  # of the first guess at the turnover
# A cold start needs only the right order of size, with every variable well inside its bounds.
START_PRICE_RANGE = 30  # Ω starts at most this many times under the device's highest price
START_OMEGA_SHARE = 0.01  # this and the next are shares of the turnover, which keep the multipliers above 0
START_NU_SHARE = 0.3
START_BACKSCATTER_SHARE = 0.8  # this and the next are shares of the frame
START_RADIO_SHARE = 0.02


@subroutine
def _is_charge(space: Workspace, j: int) -> bool:
    return j == space.offers.shape[1] - 1


@subroutine
def _multiplier(space: Workspace, k: int, j: int) -> Pair:
    """That of the constraint which offer j of device k enters."""
    return space.pairs[k, NU if _is_charge(space, j) else OMEGA]


@subroutine
def trim_battery(device: DeviceProblem, bit_price: float, capacity: float, charge_price: float) -> float:
    """Set `battery` to the part of the stored energy that an optimum may spend. Returns the capacity that is left.

    The rest only adds a constant to the profit. Beside a large one, rounding would hide all that the frame decides.
    """
    overflow = max(device.stored - capacity, 0.0)  # this cannot be kept, so the charge price does not hold it back
    within_reach = min(
        most_spent(device, bit_price, device.energy_price),
        overflow + most_spent(device, bit_price, device.energy_price + charge_price),
    )
    device.battery = min(device.stored, BATTERY_HEADROOM * within_reach)
    return max(capacity - (device.stored - device.battery), 0.0)


@subroutine
def load(devices: Devices, task: AllocationTask, amounts: Array, prices: Array, space: Workspace) -> None:
    """Put one frame's offers in the workspace."""
    task.ignored_profit = 0.0
    for k in range(len(devices)):
        for j in range(space.offers.shape[1]):
            space.offers[k, j].amount = amounts[k, j]
            space.offers[k, j].price = prices[k, j]
        charge = space.offers[k, CHARGE]
        charge.amount = trim_battery(devices[k], prices[k, 0], charge.amount, charge.price)
        if devices[k].battery < devices[k].stored:  # what is left still dwarfs the frame, and would blunt the search
            task.ignored_profit += charge.price * min(devices[k].battery, charge.amount)


@subroutine
def set_limits(devices: Devices, space: Workspace) -> float:
    """Cut each offer to twice what is within reach. Returns the worth of all of them."""
    worth = 0.0
    for k in range(len(devices)):
        device = devices[k]
        supply = device.battery + device.full_harvest
        most_bits = max(nats(device.snr), nats(device.uplink * supply)) + device.cpu_limit
        for j in range(space.offers.shape[1]):
            offer = space.offers[k, j]
            reach = supply if _is_charge(space, j) else most_bits
            offer.limit = min(offer.amount, 2 * reach) if offer.price > 0 else 0.0
            worth += offer.price * offer.limit
    return worth


@subroutine
def start_cold(devices: Devices, space: Workspace) -> float:
    """Even times, and multipliers of the problem's own scale. Returns a guess at the turnover."""
    count = len(devices)
    pairs = space.pairs
    turnover = TINY
    for k in range(count):
        device = devices[k]
        device.demand, device.stored = 0.0, device.battery
        offered = highest = 0.0
        for offer in space.offers[k][:CHARGE]:
            offered += offer.limit
            highest = max(highest, offer.price if offer.limit > 0 else 0.0)
        cost = device.energy_price * device.backscatter_cost / nats(device.snr)
        pairs[k, OMEGA].x = min(max(2 * cost, highest / START_PRICE_RANGE), highest)
        turnover += pairs[k, OMEGA].x * offered
        turnover += space.offers[k, CHARGE].price * min(space.offers[k, CHARGE].limit, device.full_harvest)
    for k in range(count):
        device = devices[k]
        supply = device.battery + device.full_harvest + device.backscatter_cost
        pairs[k, OMEGA].x += START_OMEGA_SHARE * turnover / count
        pairs[k, NU].x = space.offers[k, CHARGE].price + START_NU_SHARE * turnover / count / supply
        pairs[k, TB].x = START_BACKSCATTER_SHARE / count
        pairs[k, TO].x = START_RADIO_SHARE / count if device.power_limit > 0 else 0.0
    shared = space.shared[0]
    shared.bits_weight, shared.energy_weight = 0.0, 1.0
    shared.least_turnover = LEAST_TURNOVER_SHARE * turnover
    return turnover


@loose_subroutine
def centre(space: Workspace) -> None:
    """Put each offer on the central path, at its device's multipliers."""
    for k in range(len(space.offers)):
        for j in range(space.offers.shape[1]):
            offer = space.offers[k, j]
            pair = _multiplier(space, k, j)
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
def set_demands(devices: Devices, space: Workspace) -> None:
    """Turn what the iterate takes of the offers into each device's demand and stored energy."""
    for k in range(len(devices)):
        device = devices[k]
        device.demand = 0.0
        for j in range(space.offers.shape[1] - 1):
            device.demand += space.offers[k, j].taken
        extra_energy = PROFIT_EXTRA_ENERGY_SHARE * device.backscatter_cost
        device.stored = device.battery + extra_energy - space.offers[k, CHARGE].taken


@loose_subroutine
def profit_error(devices: Devices, task: AllocationTask, space: Workspace, bound: float) -> float:
    """Write the iterate's profit and turnover. Returns its duality gap, plus the worth of what it overdraws.

    `bound` is the dual bound for the iterate's own demands, from `linearise`.
    """
    gap = bound
    profit = overdrawn = 0.0
    turnover = space.shared[0].least_turnover
    for k in range(len(devices)):
        device = devices[k]
        earned = 0.0
        for j in range(space.offers.shape[1]):
            offer = space.offers[k, j]
            if offer.limit > 0:
                margin = offer.price - _multiplier(space, k, j).x
                gap += margin * offer.left if margin > 0 else -margin * offer.taken
                earned += offer.price * offer.taken
        spent = device.energy_price * device.consumed
        gap += spent
        profit += earned - spent
        turnover += device.omega * device.demand + spent + device.nu * device.consumed
        missing_bits = max(-space.pairs[k, OMEGA].slack, 0.0)
        missing_energy = max(-space.pairs[k, NU].slack, 0.0)
        overdrawn += missing_bits * max(space.offers[k, 0].price, device.omega)
        overdrawn += missing_energy * (device.nu + earned / (device.consumed + device.battery + TINY))
    overdrawn += max(-space.pairs[-1, LAMBDA].slack, 0.0) * (task.time_price + abs(profit))
    task.profit = profit
    task.turnover = turnover
    return abs(gap) + overdrawn


@loose_subroutine
def eliminate(space: Workspace) -> tuple[float, int]:
    """Add the offers to the Newton matrix, and set their targets to 0. Returns their products' sum and number."""
    products = 0.0
    used = 0
    for k in range(len(space.offers)):
        for j in range(space.offers.shape[1]):
            offer = space.offers[k, j]
            if offer.limit > 0:
                offer.lower_target = -offer.taken * offer.lower
                offer.upper_target = -offer.left * offer.upper
                offer.response = offer.taken * offer.left / (offer.lower * offer.left + offer.upper * offer.taken)
                products -= offer.lower_target + offer.upper_target
                used += 2
                if _is_charge(space, j):
                    space.slopes[k].kept_response += offer.response
                else:
                    space.slopes[k].demand_response += offer.response
    return products, used


@loose_subroutine
def add_residuals(space: Workspace) -> None:
    """Add the offers to the Newton system's right-hand side."""
    for k in range(len(space.offers)):
        for j in range(space.offers.shape[1]):
            offer = space.offers[k, j]
            if offer.limit > 0:
                pair = _multiplier(space, k, j)
                offer.dual_residual = offer.price - pair.x + offer.lower - offer.upper
                offer.dual_residual += offer.lower_target / offer.taken - offer.upper_target / offer.left
                pair.rhs += offer.response * offer.dual_residual


@loose_subroutine
def recover_steps(space: Workspace) -> float:
    """Write the offers' steps, from those of Ω and ν. Returns the largest share by which a variable falls."""
    fastest = 0.0
    for k in range(len(space.offers)):
        for j in range(space.offers.shape[1]):
            offer = space.offers[k, j]
            if offer.limit > 0:
                offer.step = offer.response * (offer.dual_residual - _multiplier(space, k, j).dx)
                offer.lower_step = (offer.lower_target - offer.lower * offer.step) / offer.taken
                offer.upper_step = (offer.upper_target + offer.upper * offer.step) / offer.left
                fastest = max(fastest, max(-offer.step / offer.taken, offer.step / offer.left))
                fastest = max(fastest, max(-offer.lower_step / offer.lower, -offer.upper_step / offer.upper))
    return fastest


@loose_subroutine
def products_after(space: Workspace, length: float) -> float:
    total = 0.0
    for offer in space.offers.flat:
        if offer.limit > 0:
            total += (offer.taken + length * offer.step) * (offer.lower + length * offer.lower_step)
            total += (offer.left - length * offer.step) * (offer.upper + length * offer.upper_step)
    return total


@loose_subroutine
def correct_targets(space: Workspace, goal: float, second_order: float) -> None:
    for offer in space.offers.flat:
        offer.lower_target += goal - second_order * offer.step * offer.lower_step
        offer.upper_target += goal + second_order * offer.step * offer.upper_step


@loose_subroutine
def move(space: Workspace, length: float) -> None:
    for offer in space.offers.flat:
        if offer.limit > 0:
            offer.taken += length * offer.step
            offer.left -= length * offer.step
            offer.lower += length * offer.lower_step
            offer.upper += length * offer.upper_step
