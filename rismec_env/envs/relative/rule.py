"""The rule of thumb behind the action 0, in scaled units. docs/any-network.md describes it.

It prices energy and time, and each device meets its demand in the way that is cheapest at those prices. A fixed
number of rehearsals adjusts the prices.
"""

import math
from typing import Any

from rismec_env.devices.cpu import best_speed, cpu_power, speed_for
from rismec_env.devices.harvesters import share_for
from rismec_env.devices.harvesters.harvester import MILLI
from rismec_env.devices.radio import cheapest_rate, nats, nats_slope
from rismec_env.devices.scaled import TINY, scale_device
from rismec_env.envs.relative.plans import (
    KINDS,
    LOCAL,
    POWER,
    RADIO_SHARE,
    REFLECTION,
    SURPLUS,
    absorb,
    backscatter_time,
    between,
    energy_left,
    meet_demand,
    needed_times,
    spent,
)
from rismec_env.envs.relative.repairs import repair
from rismec_env.envs.relative.slots import appraise_slots, share_spare_time
from rismec_env.jit import Array, subroutine

REHEARSALS, REPAIRS, RAISES = 3, 6, 3


@subroutine
def factor(action: float) -> float:
    """e^{±2} for the actions ±0.6, and e^{±16} at the ends."""
    return math.exp(action * (3 + 13 * action**6)) if action else 1.0


@subroutine
def apply_prices(device: Any, frame: Any) -> None:
    """What the rule would do at the frame's price of time. Energy gets dearer for a device that could not pay."""
    price, time_price, most = device.base_price, frame.time_price, device.stored + 0.97 * device.full_harvest
    for _ in range(RAISES + 1):
        rate = cheapest_rate(device.uplink * (device.active_cost + time_price / price))
        device.energy_price, device.usual_power, device.active_rate = price, math.expm1(rate) / device.uplink, rate
        radio = (device.usual_power + device.active_cost) / rate
        lost = (1 - frame.efficiency / price) * min(device.full_harvest, device.backscatter_cost)
        backscatter = (device.backscatter_cost + lost) / device.full_rate
        by_radio = price * radio + time_price / rate
        by_backscatter = price * backscatter + max(time_price - frame.feeding, 0.0) / device.full_rate
        device.bit_price = max(min(by_radio, by_backscatter), device.weight)
        device.lean = (by_backscatter - by_radio) / (by_backscatter + by_radio)
        per_root = best_speed(device.cpu_cost, price)
        device.usual_local, device.usual_surplus = (
            per_root * math.sqrt(device.bit_price),
            per_root * math.sqrt(device.weight),
        )
        local = min(min(device.usual_local, device.demand), device.cpu_limit)
        offloaded = (device.demand - local) * (radio if device.lean > 0 else backscatter)
        device.strain = (cpu_power(device.cpu_cost, local) + offloaded) / (most + TINY)
        if device.strain <= 1:
            break
        price *= between(device.strain * device.strain, 1.5, 6.0)


@subroutine
def radio_share(lean: float, action: float) -> float:
    return 0.5 + between(5 * lean, -1.0, 1.0) + 4 * action


@subroutine
def wish(record: Any, device: Any) -> None:
    """Apply the action to the rule, within the most energy that the device could have."""
    action, most = device.action, device.stored + device.full_harvest
    absorb(record, device, min(action[REFLECTION], 0.0) ** 2)
    device.power = device.usual_power * factor(action[POWER])
    if action[POWER]:
        device.active_rate = nats(device.uplink * device.power)
    local = max(
        min(device.usual_local * factor(action[LOCAL]), device.demand), device.usual_surplus * factor(action[SURPLUS])
    )
    local = min(local, device.cpu_limit)
    wanted, radio = cpu_power(device.cpu_cost, local), device.power + device.active_cost
    device.local = local if wanted <= most else speed_for(device.cpu_cost, most)
    to = between(radio_share(device.lean, action[RADIO_SHARE]), 0.0, 1.0) * max(device.demand - device.local, 0.0)
    to /= device.active_rate
    device.needed_to = min(to, max(most - wanted, 0.0) / radio)
    device.held_tb = device.extra_tb = device.extra_to = device.beacon_price = 0.0
    meet_demand(device)


@subroutine
def follow_rule(records: Array, devices: Array, frame: Any, repairs: int) -> float:
    """One plan at the present prices and actions, with its totals. Returns what time turned out to be worth."""
    for k in range(len(devices)):
        apply_prices(devices[k], frame)
        wish(records[k], devices[k])
    backscatter, active = needed_times(devices)
    appraise_slots(devices, frame)
    demanded = backscatter + active
    worth = share_spare_time(devices, frame, 1 - demanded, False)
    repair(records, devices, frame, repairs)
    frame.busy, frame.bits, frame.energy = max(frame.busy, demanded), 0.0, TINY
    for k in range(len(devices)):
        device = devices[k]
        sent = backscatter_time(device) * device.rate + (device.needed_to + device.extra_to) * device.active_rate
        frame.bits += device.weight * (sent + device.local)
        frame.energy += spent(device)
        frame.violation = max(frame.violation, -energy_left(device, frame.beacon_time) / (spent(device) + TINY))
    return worth


@subroutine
def set_prices(records: Array, gains: Array, devices: Array, frame: Any, rehearsals: int) -> None:
    """Guess the EE as the best slot's or the demands' own, and adjust the prices to what rehearsals show."""
    count, best, bits, energy = len(devices), TINY, TINY, TINY
    for k in range(count):
        record, device = records[k], devices[k]
        scale_device(record, gains[k], gains[count + k], device)
        device.full_rate, device.sustained_rate = nats(device.snr), 0.0
        if device.backscatter_cost < device.full_harvest:
            share = share_for(record, device.incident, device.backscatter_cost * MILLI)
            device.sustained_rate = nats(device.snr * (1 - share))
        for kind in range(KINDS):
            device.action[kind] = 0.0
        overhead = device.uplink * device.active_cost
        radio = device.uplink / (1 + math.sqrt(2 * overhead) + overhead / (1 + 0.6 * math.log1p(overhead)))
        offload = max(device.full_rate / device.backscatter_cost, radio)
        local = min(min(best_speed(device.cpu_cost, offload), device.demand), device.cpu_limit)
        best, bits = max(best, device.weight * offload), bits + device.weight * device.demand
        energy += cpu_power(device.cpu_cost, local) + (device.demand - local) / offload
    frame.efficiency, frame.time_price, frame.feeding = max(0.8 * best, bits / energy), 0.0, 0.0
    for k in range(count):
        devices[k].base_price = frame.efficiency
    crowded, floor, last_root, last_busy = False, 0.0, 0.0, 0.0
    for rehearsal in range(rehearsals):
        worth, before, price = follow_rule(records, devices, frame, 1), frame.efficiency, frame.time_price
        frame.efficiency, busy = frame.bits / frame.energy, min(frame.busy, 2.0)
        if rehearsal == 0:
            floor = frame.energy
        # The demands' time falls about linearly in this root of the energy that a frame of time is worth.
        root, crowded = math.sqrt(price / before + floor), crowded or busy > 1
        aim = root * (1 + 1.5 * (busy - 0.99))
        if rehearsal and (root - last_root) * (busy - last_busy) < 0:
            aim = min(root + (0.995 - busy) * (root - last_root) / (busy - last_busy), 3 * root)
        frame.time_price, last_root, last_busy = worth if rehearsal == 0 else (worth + price) / 2, root, busy
        if crowded:
            frame.time_price = max((max(aim, 0.0) ** 2 - floor) * frame.efficiency, worth)
        frame.feeding = 0.0
        for k in range(count):
            device = devices[k]
            markup = device.base_price / before * (1 + device.beacon_price / frame.efficiency)
            device.base_price = math.sqrt(markup) * frame.efficiency
            frame.feeding += (device.energy_price / before - 1) * frame.efficiency * device.full_harvest


@subroutine
def link_worths(device: Any, frame: Any) -> tuple[float, float]:
    """Roughly what the plan would gain from the logarithm of each of the device's two gains."""
    snr, radio = device.snr * (1 - device.absorbed), device.uplink * device.power
    backscatter = device.bit_price * min(backscatter_time(device), 1.0) * snr * nats_slope(snr)
    harvest = (device.energy_price - frame.efficiency) * device.full_harvest * min(frame.beacon_time, 1.0)
    sent = device.bit_price * (device.needed_to + device.extra_to) * radio * nats_slope(radio)
    return backscatter + 0.7 * harvest, backscatter + sent
