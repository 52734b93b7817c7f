"""The rule of thumb behind the action 0, in scaled units. docs/any-network.md describes it.

It prices energy and time, and each device meets its demand in the way that is cheapest at those prices. The time
that is left goes to the slots that raise EE most. A fixed number of price iterations adjusts the prices.

The tuned constants here and in the files that this one calls are part of `RisMecAny-v0`: a change needs a new id.
"""

import math

from rismec_env.arrays import Array
from rismec_env.devices import DeviceRecord
from rismec_env.devices.cpu import best_speed, cpu_power, speed_for
from rismec_env.devices.harvesters import share_for
from rismec_env.devices.harvesters.harvester import MILLI
from rismec_env.devices.radio import cheapest_rate, nats, nats_slope
from rismec_env.devices.scaled import TINY, scale_device
from rismec_env.envs.relative.plans import (
    ACTIVE,
    BACKSCATTER,
    KINDS,
    LOCAL,
    NEGLIGIBLE_TIME,
    POWER,
    RADIO_SHARE,
    REFLECTION,
    SLOTS,
    SURPLUS,
    SUSTAINED,
    DevicePlan,
    FramePlan,
    absorb,
    backscatter_time,
    between,
    energy_left,
    meet_demand,
    needed_times,
    net_backscatter_cost,
    radio_cost,
    spent,
)
from rismec_env.envs.relative.repairs import repair
from rismec_env.jit import Records, subroutine

# Counts, which are fixed so that every step takes about the same time.
PRICE_ITERATIONS = 3
REPAIR_PASSES = 6
_PRICE_RAISES = 3

_LEAST_RAISE, _MOST_RAISE = 1.5, 6.0  # factors on a device's price of energy: few raises must do, without overshooting
_USABLE_HARVEST = 0.97  # of a whole frame's, since a device harvests less in its own slot
_RADIO_STEEPNESS = 5  # the demand goes all one way once that has an advantage of 0.1
RADIO_SHARE_GAIN = 4  # so that the actions ±0.4 overrule any share that the rule gives
_FIRST_EFFICIENCY = 0.8  # of the best slot's EE, since the other devices' demands lower it
_OVERHEAD_FIT = 0.6  # in a fit to the energy of a nat at `cheapest_rate`
_MOST_BUSY = 2.0  # frames: a larger overrun raises the price of time no faster
# The prices aim just short of a full frame, so that the last plan fits. The first step knows no slope, and aims lower.
_FIRST_AIM, _LATER_AIM = 0.99, 0.995
_FIRST_STEP = 1.5  # the relative change in the price's root for each frame of overrun
_MOST_GROWTH = 3  # of that root in one step, where the secant is nearly flat
_HARVEST_ELASTICITY = 0.7  # about d log F / d log x where harvesters work; 1 would be linear
# A slot goes from unused to fully used as its value passes through ±1/60 of its rate. A step would make the reward
# jump with the channels.
_SHARE_STEEPNESS = 30
_ACTION_GAIN = 3  # so that the actions ±0.5 overrule any share that the rule gives
_UNUSED = 1e-7  # a slot that takes under this share of its affordable time is encoded as unused


@subroutine
def factor(action: float) -> float:
    """e^{±2} for the actions ±0.6, and e^{±16} at the ends."""
    return math.exp(action * (3 + 13 * action**6)) if action else 1.0


@subroutine
def apply_prices(device: DevicePlan, frame: FramePlan) -> None:
    """What the rule would do at the frame's price of time. Energy gets dearer for a device that has too little."""
    price = device.base_price
    time_price = frame.time_price
    most_energy = device.stored + _USABLE_HARVEST * device.full_harvest
    for _ in range(_PRICE_RAISES + 1):
        rate = cheapest_rate(device.uplink * (device.active_cost + time_price / price))
        device.energy_price = price
        device.usual_power = math.expm1(rate) / device.uplink
        device.active_rate = rate

        # The energy of one bit by each way of offloading, and then its price with its time.
        radio_energy = (device.usual_power + device.active_cost) / rate
        lost_harvest = (1 - frame.efficiency / price) * min(device.full_harvest, device.backscatter_cost)
        backscatter_energy = (device.backscatter_cost + lost_harvest) / device.full_rate
        by_radio = price * radio_energy + time_price / rate
        by_backscatter = price * backscatter_energy + max(time_price - frame.charging_value, 0.0) / device.full_rate
        device.bit_price = max(min(by_radio, by_backscatter), device.weight)
        device.radio_advantage = (by_backscatter - by_radio) / (by_backscatter + by_radio)

        speed = best_speed(device.cpu_cost, price)  # if a bit were worth 1; it grows with the root of that
        device.usual_local = speed * math.sqrt(device.bit_price)
        device.usual_surplus = speed * math.sqrt(device.weight)
        local = min(min(device.usual_local, device.demand), device.cpu_limit)
        offloading = (device.demand - local) * (radio_energy if device.radio_advantage > 0 else backscatter_energy)
        device.energy_load = (cpu_power(device.cpu_cost, local) + offloading) / (most_energy + TINY)
        if device.energy_load <= 1:
            break
        price *= between(device.energy_load * device.energy_load, _LEAST_RAISE, _MOST_RAISE)


@subroutine
def radio_share(advantage: float, action: float) -> float:
    """The radio's share of the offloaded demand, before it is clipped to [0, 1]."""
    return 0.5 + between(_RADIO_STEEPNESS * advantage, -1.0, 1.0) + RADIO_SHARE_GAIN * action


@subroutine
def apply_action(record: DeviceRecord, device: DevicePlan) -> None:
    """Change the rule's settings by the action, within the most energy that the device could have."""
    action = device.action
    most_energy = device.stored + device.full_harvest
    absorb(record, device, min(action[REFLECTION], 0.0) ** 2)
    device.power = device.usual_power * factor(action[POWER])
    if action[POWER]:
        device.active_rate = nats(device.uplink * device.power)

    for_demand = min(device.usual_local * factor(action[LOCAL]), device.demand)
    surplus = device.usual_surplus * factor(action[SURPLUS])
    local = min(max(for_demand, surplus), device.cpu_limit)
    cpu_energy = cpu_power(device.cpu_cost, local)
    device.local = local if cpu_energy <= most_energy else speed_for(device.cpu_cost, most_energy)

    share = between(radio_share(device.radio_advantage, action[RADIO_SHARE]), 0.0, 1.0)
    active_time = share * max(device.demand - device.local, 0.0) / device.active_rate
    device.needed_to = min(active_time, max(most_energy - cpu_energy, 0.0) / radio_cost(device))
    device.charging_tb = device.extra_tb = device.extra_to = device.beacon_price = 0.0
    meet_demand(device)


@subroutine
def value_slots(devices: Records[DevicePlan], frame: FramePlan) -> None:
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
def _expected_beacon_time(devices: Records[DevicePlan], backscatter_value: float) -> float:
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
def _usual_share(device: DevicePlan, slot: int) -> float:
    """The share of its affordable time that the rule gives a slot, before it is clipped to [0, 1]."""
    rate = device.weight * (device.active_rate if slot == ACTIVE else device.rate)
    return 0.5 + between(_SHARE_STEEPNESS * device.slot_value[slot] / rate, -1.0, 1.0)


@subroutine
def _time_for(device: DevicePlan, slot: int, spare: float) -> float:
    """An action above 0.5 goes on past the affordable time, up to all that is spare."""
    action = device.action[slot]
    share = between(_usual_share(device, slot) + _ACTION_GAIN * action, 0.0, 1.0)
    time = share * min(device.affordable_time[slot], spare)
    return time + max(2 * action - 1, 0.0) ** 3 * (spare - time)


@subroutine
def _action_for(device: DevicePlan, slot: int, spare: float) -> float:
    """The inverse of `_time_for`, at the slot's target time."""
    affordable = min(device.affordable_time[slot], spare)
    target = min(device.target_time[slot], spare)
    if target > affordable:
        return (1 + ((target - affordable) / (spare - affordable)) ** (1 / 3)) / 2
    if target > _UNUSED * affordable:
        return (target / affordable - _usual_share(device, slot)) / _ACTION_GAIN
    return -1.0


@subroutine
def _next_slot(devices: Records[DevicePlan], last_value: float, last_place: int) -> tuple[float, int]:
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
def share_spare_time(devices: Records[DevicePlan], spare: float, encoding: bool) -> float:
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


@subroutine
def follow_rule(records: Array, devices: Records[DevicePlan], frame: FramePlan, repair_passes: int) -> float:
    """One plan at the present prices and actions, with its totals. Returns the value of its last spare time."""
    for k in range(len(devices)):
        apply_prices(devices[k], frame)
        apply_action(records[k], devices[k])
    backscatter, active = needed_times(devices)
    demanded = backscatter + active
    value_slots(devices, frame)
    time_value = share_spare_time(devices, 1 - demanded, False)
    repair(records, devices, frame, repair_passes)

    frame.busy = max(frame.busy, demanded)
    frame.bits = 0.0
    frame.energy = TINY
    for k in range(len(devices)):
        device = devices[k]
        sent = backscatter_time(device) * device.rate + (device.needed_to + device.extra_to) * device.active_rate
        frame.bits += device.weight * (sent + device.local)
        frame.energy += spent(device)
        frame.violation = max(frame.violation, -energy_left(device, frame.beacon_time) / (spent(device) + TINY))
    return time_value


@subroutine
def _start_plan(record: DeviceRecord, device: DevicePlan, g: float, h: float) -> None:
    scale_device(record, g, h, device)
    device.full_rate = nats(device.snr)
    device.sustained_rate = 0.0
    if device.backscatter_cost < device.full_harvest:
        share = share_for(record, device.incident, device.backscatter_cost * MILLI)
        device.sustained_rate = nats(device.snr * (1 - share))
    for kind in range(KINDS):
        device.action[kind] = 0.0


@subroutine
def _guess_efficiency(devices: Records[DevicePlan]) -> float:
    """Nearly the best slot's EE, or else that of the demands alone."""
    best = bits = energy = TINY
    for k in range(len(devices)):
        device = devices[k]
        overhead = device.uplink * device.active_cost
        nat_energy = 1 + math.sqrt(2 * overhead) + overhead / (1 + _OVERHEAD_FIT * math.log1p(overhead))
        offloading_efficiency = max(device.full_rate / device.backscatter_cost, device.uplink / nat_energy)
        local = min(min(best_speed(device.cpu_cost, offloading_efficiency), device.demand), device.cpu_limit)
        best = max(best, device.weight * offloading_efficiency)
        bits += device.weight * device.demand
        energy += cpu_power(device.cpu_cost, local) + (device.demand - local) / offloading_efficiency
    return max(_FIRST_EFFICIENCY * best, bits / energy)


@subroutine
def _update_energy_prices(devices: Records[DevicePlan], frame: FramePlan, old_efficiency: float) -> None:
    """Each device's price follows the new EE, and keeps the root of its markup over the old one."""
    frame.charging_value = 0.0
    for k in range(len(devices)):
        device = devices[k]
        markup = device.base_price / old_efficiency * (1 + device.beacon_price / frame.efficiency)
        device.base_price = math.sqrt(markup) * frame.efficiency
        frame.charging_value += (device.energy_price / old_efficiency - 1) * frame.efficiency * device.full_harvest


@subroutine
def set_prices(records: Array, gains: Array, devices: Records[DevicePlan], frame: FramePlan, iterations: int) -> None:
    """Guess the prices. Each iteration then makes a plan at them, and adjusts them to its EE and its use of time."""
    count = len(devices)
    for k in range(count):
        _start_plan(records[k], devices[k], gains[k], gains[count + k])
    frame.efficiency = _guess_efficiency(devices)
    frame.time_price = frame.charging_value = 0.0
    for k in range(count):
        devices[k].base_price = frame.efficiency

    overran = False
    first_energy = last_root = last_busy = 0.0
    for iteration in range(iterations):
        time_value = follow_rule(records, devices, frame, 1)
        old_efficiency = frame.efficiency
        frame.efficiency = frame.bits / frame.energy
        busy = min(frame.busy, _MOST_BUSY)
        overran = overran or busy > 1
        if iteration == 0:
            first_energy = frame.energy

        # The demands' time falls about linearly in this root of the energy that a frame of time is worth.
        root = math.sqrt(frame.time_price / old_efficiency + first_energy)
        if iteration > 0 and (root - last_root) * (busy - last_busy) < 0:  # a secant step
            next_root = min(root + (_LATER_AIM - busy) * (root - last_root) / (busy - last_busy), _MOST_GROWTH * root)
        else:
            next_root = root * (1 + _FIRST_STEP * (busy - _FIRST_AIM))
        last_root = root
        last_busy = busy

        if overran:
            frame.time_price = max((max(next_root, 0.0) ** 2 - first_energy) * frame.efficiency, time_value)
        elif iteration == 0:
            frame.time_price = time_value
        else:
            frame.time_price = (time_value + frame.time_price) / 2
        _update_energy_prices(devices, frame, old_efficiency)


@subroutine
def link_worths(device: DevicePlan, frame: FramePlan) -> tuple[float, float]:
    """Roughly the slope of the plan's value in the logarithm of each of the device's two gains."""
    snr = device.snr * (1 - device.absorbed)
    radio_snr = device.uplink * device.power
    backscatter = device.bit_price * min(backscatter_time(device), 1.0) * snr * nats_slope(snr)
    harvest = (device.energy_price - frame.efficiency) * device.full_harvest * min(frame.beacon_time, 1.0)
    radio = device.bit_price * (device.needed_to + device.extra_to) * radio_snr * nats_slope(radio_snr)
    return backscatter + _HARVEST_ELASTICITY * harvest, backscatter + radio
