"""Giving the time that the demands leave to the slots that raise EE most."""

import math

from rismec_env.envs.relative.plans import (
    ACTIVE,
    BACKSCATTER,
    NEGLIGIBLE_TIME,
    SLOTS,
    SUSTAINED,
    between,
    energy_left,
    needed_times,
    net_backscatter_cost,
    radio_cost,
)
from rismec_env.jit import Array, Record, subroutine

# A slot goes from unused to fully used as its value passes through ±1/60 of its rate. A step would make the reward
# jump with the channels.
_SHARE_STEEPNESS = 30
_ACTION_GAIN = 3  # so that the actions ±0.5 overrule any share that the rule gives
_UNUSED = 1e-7  # a slot that takes under this share of its affordable time is encoded as unused


@subroutine
def value_slots(devices: Array, frame: Record) -> None:
    """Set each slot's value, and how long the device can afford it."""
    price = frame.efficiency
    radio_bonus = 0.0  # the beacon's time also charges the radios whose bits are worth more than their energy
    best_backscatter = -math.inf
    for k in range(len(devices)):
        device = devices[k]
        circuit = price * device.backscatter_cost
        device.slot_value[ACTIVE] = device.weight * device.active_rate - price * radio_cost(device)
        device.slot_value[BACKSCATTER] = device.weight * device.rate - circuit
        device.slot_value[SUSTAINED] = device.weight * device.sustained_rate - circuit
        radio_profit = max(device.slot_value[ACTIVE] - frame.time_price, 0.0)
        radio_bonus += radio_profit * min(device.full_harvest / radio_cost(device), 1.0)
        best_backscatter = max(best_backscatter, device.slot_value[BACKSCATTER])
    for k in range(len(devices)):
        device = devices[k]
        device.slot_value[BACKSCATTER] += radio_bonus
        device.slot_value[SUSTAINED] += radio_bonus if device.sustained_rate else -math.inf
    beacon_time = _expected_beacon_time(devices, best_backscatter + radio_bonus)
    for k in range(len(devices)):
        device = devices[k]
        left = max(energy_left(device, beacon_time), 0.0)
        device.affordable_time[BACKSCATTER] = left / net_backscatter_cost(device)
        device.affordable_time[ACTIVE] = left / radio_cost(device)
        device.affordable_time[SUSTAINED] = 1.0


@subroutine
def _expected_beacon_time(devices: Array, backscatter_value: float) -> float:
    """If the radios that beat backscatter spend all that they have, and backscatter takes the rest of the frame."""
    backscatter, active = needed_times(devices)
    if not backscatter_value > 0:
        return backscatter
    free = 1 - active
    time_per_beacon_time = 1.0  # the beacon's own, and the radios' time that its harvest pays for
    for k in range(len(devices)):
        device = devices[k]
        if device.slot_value[ACTIVE] > backscatter_value:
            free -= energy_left(device, 0.0) / radio_cost(device)
            time_per_beacon_time += device.full_harvest / radio_cost(device)
    return max(free / time_per_beacon_time, backscatter)


@subroutine
def _usual_share(device: Record, slot: int) -> float:
    """The share of its affordable time that the rule gives a slot, before it is clipped to [0, 1]."""
    rate = device.weight * (device.active_rate if slot == ACTIVE else device.rate)
    return 0.5 + between(_SHARE_STEEPNESS * device.slot_value[slot] / rate, -1.0, 1.0)


@subroutine
def _time_for(device: Record, slot: int, spare: float) -> float:
    """An action above 0.5 goes on past the affordable time, up to all that is spare."""
    action = device.action[slot]
    share = between(_usual_share(device, slot) + _ACTION_GAIN * action, 0.0, 1.0)
    time = share * min(device.affordable_time[slot], spare)
    return time + max(2 * action - 1, 0.0) ** 3 * (spare - time)


@subroutine
def _action_for(device: Record, slot: int, spare: float) -> float:
    """The inverse of `_time_for`, at the slot's target time."""
    affordable = min(device.affordable_time[slot], spare)
    target = min(device.target_time[slot], spare)
    if target > affordable:
        return (1 + ((target - affordable) / (spare - affordable)) ** (1 / 3)) / 2
    if target > _UNUSED * affordable:
        return (target / affordable - _usual_share(device, slot)) / _ACTION_GAIN
    return -1.0


@subroutine
def _next_slot(devices: Array, last_value: float, last_place: int) -> tuple[float, int]:
    """The value and the place k·SLOTS + slot of the best slot after the last one, or −1 if none wants time."""
    best_value = -math.inf
    best_place = -1
    for k in range(len(devices)):
        for slot in range(SLOTS):
            value = devices[k].slot_value[slot]
            place = k * SLOTS + slot
            comes_later = value < last_value or (value == last_value and place > last_place)
            wanted = value > 0 or devices[k].action[slot] > 0 or _usual_share(devices[k], slot) > 0
            if value > best_value and comes_later and wanted:
                best_value = value
                best_place = place
    return best_value, best_place


@subroutine
def share_spare_time(devices: Array, spare: float, encoding: bool) -> float:
    """Give it to the slots in the order of their values. Returns the value of the one that took the last of it."""
    value = math.inf
    place = -1
    while spare > NEGLIGIBLE_TIME:
        value, place = _next_slot(devices, value, place)
        if place < 0:
            break
        device = devices[place // SLOTS]
        slot = place % SLOTS
        if encoding:
            device.action[slot] = _action_for(device, slot, spare)
        time = _time_for(device, slot, spare)
        if slot == ACTIVE:
            device.extra_to += time
        else:
            device.extra_tb += time
        if slot != SUSTAINED and device.affordable_time[slot] > 0:  # the other two slots spend the same energy
            other = BACKSCATTER if slot == ACTIVE else ACTIVE
            device.affordable_time[other] *= max(1 - time / device.affordable_time[slot], 0.0)
        spare -= time
    return max(value, 0.0) if place >= 0 else 0.0
