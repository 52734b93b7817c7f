"""A frame at given prices with no limit on energy, which ranks phases in a small part of the exact solver's time.

Each device's energy has a fixed price ν in place of its constraint, and backscatter reflects everything. Only the
frame's time then couples the devices, so a search over its price λ solves the problem.
"""

import math

from baselines.allocation import problem as pr
from baselines.queues.offers import CHARGE
from rismec_env.devices.cpu import cpu_power
from rismec_env.devices.radio import cheapest_rate, nats
from rismec_env.devices.scaled import TINY
from rismec_env.jit import Array, Record, loose_subroutine, subroutine

MAX_CUTS = 20
TOP_POWER = 1e3  # mW: the most that a radio sends with here, even if its energy is free


@subroutine
def _price_energy(devices: Array, offers: Array) -> None:
    """Energy is worth its charge price, unless the battery is about to be full."""
    for k in range(len(devices)):
        room = offers[k, CHARGE].amount - devices[k].battery
        devices[k].nu = offers[k, CHARGE].price if room > devices[k].backscatter_cost else 0.0


@loose_subroutine
def _best_response(device: Record, offers: Array, time_price: float) -> tuple[float, float]:
    """Write the device's best use of a channel whose time has a price. Returns its profit and its time."""
    energy_price = device.energy_price + device.nu + TINY
    rate = device.rate
    cost = (device.slot_cost + time_price) / rate
    active = False
    if device.power_limit > 0:
        fixed = energy_price * device.active_cost + time_price
        if fixed < min(cost, offers[0].price) * device.top_rate:
            active_rate = min(cheapest_rate(fixed * device.uplink / energy_price), device.top_rate)
            power = math.expm1(active_rate) / device.uplink
            if energy_price * power + fixed < cost * active_rate:
                active = True
                rate = active_rate
                cost = (energy_price * power + fixed) / rate
                device.power = power

    offered = served = local = earned = 0.0
    for offer in offers[:CHARGE]:
        if offer.amount > 0 and served == offered:
            offered += offer.amount
            local = max(local, min(offered, pr.best_local(device, max(min(offer.price, cost), TINY), energy_price)))
            reached = offered if offer.price > cost else max(served, local)
            earned += offer.price * (reached - served)
            served = reached
    time = (served - local) / rate
    device.tb = 0.0 if active else time
    device.to = time if active else 0.0
    device.omega = cost
    spent = cost * (served - local) + energy_price * cpu_power(device.cpu_cost, local)
    return earned - spent, time


@loose_subroutine
def _dual(devices: Array, offers: Array, time_price: float) -> tuple[float, float]:
    """The most profit at this price of time, and its slope in that price."""
    value = time_price
    spare = 1.0
    for k in range(len(devices)):
        profit, time = _best_response(devices[k], offers[k], time_price)
        value += profit
        spare -= time
    return value, spare


@loose_subroutine
def solve_relaxed(devices: Array, task: Record, offers: Array) -> None:
    """Write the value and the size as `solve_exactly` does, and enough of the point for its slopes in the gains."""
    _price_energy(devices, offers)
    harvest_worth = kept = 0.0
    for device in devices:
        harvest_worth += device.nu * device.full_harvest
    low = high = 0.0
    charger = 0
    for k in range(len(devices)):
        device = devices[k]
        device.rho = 1.0
        device.top_rate = nats(device.uplink * min(device.power_limit, TOP_POWER))
        device.rate = nats(device.snr)
        device.slot_cost = (device.energy_price + device.nu) * device.backscatter_cost
        device.slot_cost -= harvest_worth - device.nu * device.full_harvest
        if -device.slot_cost > low:  # a slot pays for itself by what the others harvest
            low = -device.slot_cost
            charger = k
        high = max(high, offers[k, 0].price * max(device.rate, device.top_rate))
        kept += offers[k, CHARGE].price * (device.battery if device.nu > 0 else offers[k, CHARGE].amount)

    time_price = low
    value, spare = _dual(devices, offers, low)
    if spare < 0:
        high += low
        low_value, low_spare = value, spare
        high_value, high_spare = _dual(devices, offers, high)
        _remember(devices)
        for _ in range(MAX_CUTS):  # where the tangents at both ends meet
            time_price = (low_value - high_value + high_spare * high - low_spare * low) / (high_spare - low_spare)
            least = high_value + high_spare * (time_price - high)
            value, spare = _dual(devices, offers, time_price)
            if spare < 0:
                low, low_value, low_spare = time_price, value, spare
            else:
                high, high_value, high_spare = time_price, value, spare
                _remember(devices)
            if value - least <= task.tolerance * time_price:
                break
        if spare >= 0:
            _dual(devices, offers, low)
        share = high_spare / (high_spare - low_spare)
        for device in devices:  # a mixture of both ends fills the frame
            device.tb += (1 - share) * (device.tb_at_high_price - device.tb)
            device.to += (1 - share) * (device.to_at_high_price - device.to)
    elif low > 0:
        devices[charger].tb += spare

    task.bits = value + kept
    task.energy = TINY + time_price
    for device in devices:
        task.energy += device.energy_price * (device.backscatter_cost * device.tb + device.active_cost * device.to)
    task.bits_weight = 0.0
    task.status = pr.SOLVED


@subroutine
def _remember(devices: Array) -> None:
    """Keep the times at a price that leaves part of the frame unused."""
    for device in devices:
        device.tb_at_high_price = device.tb
        device.to_at_high_price = device.to
