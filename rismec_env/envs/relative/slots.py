"""Giving the time that the demands leave to the slots that are worth most."""

import math
from typing import Any

from rismec_env.envs.relative.plans import (
    ACTIVE,
    BRIGHT,
    SLOTS,
    SUSTAINED,
    between,
    energy_left,
    needed_times,
)
from rismec_env.jit import Array, subroutine


@subroutine
def appraise_slots(devices: Array, frame: Any) -> None:
    """Each slot's net bits for a frame of time, and how long the device can pay for it."""
    backscatter, active = needed_times(devices)
    price, bonus, best = frame.efficiency, 0.0, -math.inf
    for k in range(len(devices)):
        device = devices[k]
        radio, cost = device.power + device.active_cost, price * device.backscatter_cost
        device.worth[ACTIVE] = device.weight * device.active_rate - price * radio
        device.worth[BRIGHT], device.worth[SUSTAINED] = (
            device.weight * device.rate - cost,
            device.weight * device.sustained_rate - cost,
        )
        # The beacon's time also feeds the radios that turn energy into bits at a profit.
        bonus += max(device.worth[ACTIVE] - frame.time_price, 0.0) * min(device.full_harvest / radio, 1.0)
        best = max(best, device.worth[BRIGHT])
    # The beacon's time, if the better radios spend all that they have and backscatter takes the rest.
    free, fed = 1 - active, 1.0
    for k in range(len(devices)):
        device = devices[k]
        device.worth[BRIGHT] += bonus
        device.worth[SUSTAINED] += bonus if device.sustained_rate else -math.inf
        if device.worth[ACTIVE] > max(best + bonus, 0.0):
            free -= energy_left(device, 0.0) / (device.power + device.active_cost)
            fed += device.full_harvest / (device.power + device.active_cost)
    beacon_time = max(free / fed, backscatter) if best + bonus > 0 else backscatter
    for k in range(len(devices)):
        device = devices[k]
        left = max(energy_left(device, beacon_time), 0.0)
        device.room[BRIGHT] = left / (device.backscatter_cost + device.full_harvest - device.own)
        device.room[ACTIVE], device.room[SUSTAINED] = left / (device.power + device.active_cost), 1.0


@subroutine
def usual_take(device: Any, slot: int) -> float:
    """The share of its room that the rule gives a slot, before it is clipped to [0, 1]."""
    size = device.weight * (device.active_rate if slot == ACTIVE else device.rate)
    return 0.5 + between(30 * device.worth[slot] / size, -1.0, 1.0)


@subroutine
def _action_for(device: Any, slot: int, spare: float) -> float:
    room, target = min(device.room[slot], spare), min(device.target[slot], spare)
    if target > room:
        return (1 + ((target - room) / (spare - room)) ** (1 / 3)) / 2
    return (target / room - usual_take(device, slot)) / 3 if target > 1e-7 * room else -1.0


@subroutine
def share_spare_time(devices: Array, frame: Any, spare: float, encoding: bool) -> float:
    """Give it to the slots in the order of their worth. Returns the worth of the one that took the last of it."""
    ceiling, last = math.inf, -1
    while spare > 1e-12:
        worth, place = -math.inf, -1
        for k in range(len(devices)):
            for slot in range(SLOTS):
                value, at = devices[k].worth[slot], k * SLOTS + slot
                wanted = value > 0 or devices[k].action[slot] > 0 or usual_take(devices[k], slot) > 0
                if value > worth and (value < ceiling or (value == ceiling and at > last)) and wanted:
                    worth, place = value, at
        if place < 0:
            return 0.0
        ceiling, last, device, slot = worth, place, devices[place // SLOTS], place % SLOTS
        if encoding:
            device.action[slot] = _action_for(device, slot, spare)
        action = device.action[slot]
        time = between(usual_take(device, slot) + 3 * action, 0.0, 1.0) * min(device.room[slot], spare)
        time += max(2 * action - 1, 0.0) ** 3 * (spare - time)
        if slot == ACTIVE:
            device.extra_to += time
        else:
            device.extra_tb += time
        if slot < SUSTAINED and device.room[slot] > 0:  # its two paid slots draw on one purse
            device.room[1 - slot] *= max(1 - time / device.room[slot], 0.0)
        spare -= time
    return max(ceiling, 0.0) if last >= 0 else 0.0
