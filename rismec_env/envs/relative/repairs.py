"""Closed-form changes to a plan that lacks time or energy. A feasible plan is left as it is."""

import math
from typing import Any

from rismec_env.devices.cpu import best_speed, cpu_power, speed_for
from rismec_env.devices.harvesters import share_for
from rismec_env.devices.harvesters.harvester import MILLI
from rismec_env.devices.radio import cheapest_rate, nats
from rismec_env.devices.scaled import TINY
from rismec_env.envs.relative.plans import (
    BRIGHT,
    MET,
    SUSTAINED,
    absorb,
    backscatter_time,
    between,
    energy_left,
    meet_demand,
    needed_times,
    spent,
)
from rismec_env.jit import Array, subroutine


@subroutine
def mix_radio(device: Any, share: float, power: float, time: float) -> None:
    """Go a share of the way to another slot. By concavity, the mixture sends at least the mixture of their bits."""
    old, new = (1 - share) * device.needed_to, share * time
    if power != device.power:
        device.power = (old * device.power + new * power) / (old + new)
        device.active_rate = nats(device.uplink * device.power)
    device.needed_to = old + new


@subroutine
def _hurry(devices: Array, overtime: float, beacon_time: float) -> None:
    """Spend spare energy to save time: on the CPU or on the radio, whichever saves a device more."""
    total = TINY
    for k in range(len(devices)):
        device = devices[k]
        left, to, radio = 0.999 * energy_left(device, beacon_time), device.needed_to, device.power + device.active_cost
        device.saved, device.new_local, device.new_power, device.new_to = 0.0, device.local, device.power, to
        if left <= 0 or device.needed_tb + to == 0:
            continue
        rate, time = (device.rate, device.needed_tb) if device.needed_tb else (device.active_rate, to)
        faster = min(speed_for(device.cpu_cost, cpu_power(device.cpu_cost, device.local) + left), device.cpu_limit)
        by_cpu = min((faster - device.local) / rate, time)
        power, moved = device.power + left / (to + TINY), min(left / radio, time * rate / device.active_rate)
        if device.needed_tb:
            by_radio, power, new_to = moved * (device.active_rate / rate - 1), device.power, to + moved
        else:
            new_to = to * device.active_rate / nats(device.uplink * power)
            by_radio = to - new_to
        if by_radio > by_cpu:
            device.saved, device.new_power, device.new_to = by_radio, power, new_to
        else:
            device.saved, device.new_local = by_cpu, device.local + by_cpu * rate
            device.new_to = to if device.needed_tb else to - by_cpu
        total += device.saved
    share = min(1.001 * overtime / total, 1.0)
    for k in range(len(devices)):
        device = devices[k]
        if device.saved > 0:
            device.local += share * (device.new_local - device.local)
            mix_radio(device, share, device.new_power, device.new_to)
            meet_demand(device)


@subroutine
def _balance(devices: Array, frame: Any) -> float:
    """Fit the times into the frame, at the cost of the extra ones. Returns the time that is still free."""
    (backscatter, active), extra = needed_times(devices), 0.0
    for k in range(len(devices)):
        extra += devices[k].extra_tb + devices[k].extra_to
    frame.busy, frame.beacon_time = backscatter + active, backscatter
    kept = between((1 - frame.busy) / (extra + TINY), 0.0, 1.0)
    for k in range(len(devices)):
        devices[k].extra_tb *= kept
        devices[k].extra_to *= kept
        frame.beacon_time += devices[k].extra_tb
    return 1 - frame.busy - kept * extra


@subroutine
def _buy_beacon_time(records: Array, devices: Array, frame: Any) -> bool:
    """Keep the beacon on for as long as the poorest device lacks, in the best slot that can be paid for."""
    lacking, lack, poorest, free = 0.0, 0.0, -1, 1 - frame.busy
    for k in range(len(devices)):
        device = devices[k]
        extras = device.extra_to * (device.power + device.active_cost) + device.extra_tb * (
            device.backscatter_cost + device.full_harvest - device.own
        )
        short = (
            -energy_left(device, frame.beacon_time)
            - extras
            - 0.95 * device.held_tb * (device.full_harvest - device.own)
        )
        if short > MET * spent(device) and short > lacking * device.full_harvest:
            lacking, lack, poorest = short / (device.full_harvest + TINY), short, k
    for k in range(len(devices)):
        free -= devices[k].extra_tb
    lacking, holder, best, credit = min(1.0001 * lacking, free), -1, -math.inf, 0.0
    if lacking <= 1e-12:
        return False
    for k in range(len(devices)):
        device = devices[k]
        left = energy_left(device, frame.beacon_time) + device.extra_to * (device.power + device.active_cost)
        worth, relief = device.worth[SUSTAINED], 0.0
        if left >= lacking * (device.backscatter_cost - device.own):
            # Its bits can take the place of costly local ones.
            relief = between(device.local - device.usual_surplus, 0.0, lacking * device.rate)
            saving = cpu_power(device.cpu_cost, device.local) - cpu_power(device.cpu_cost, device.local - relief)
            worth = device.worth[BRIGHT] + (frame.efficiency * saving - device.weight * relief) / lacking
        if worth > best and k != poorest:
            holder, best, credit = k, worth, relief
    device = devices[poorest]
    if holder < 0 and device.needed_tb == 0 and device.full_harvest > 1.05 * device.backscatter_cost:
        absorb(records[poorest], device, 1 - 1e-6)
        holder, best = poorest, -frame.efficiency * device.backscatter_cost
        lacking = min(1.0001 * lack / (device.own - device.backscatter_cost), free)
    if holder < 0:
        return False
    device = devices[holder]
    device.local, device.held_tb = device.local - credit, device.held_tb + lacking - credit / device.rate
    device.needed_tb += credit / device.rate
    for k in range(len(devices)):  # those that need nearly all of the beacon's time share its cost
        device = devices[k]
        harvest = device.full_harvest * (frame.beacon_time + lacking) + TINY
        need = between((spent(device) - device.stored) / harvest, 0.0, 1.0)
        device.beacon_price = max(frame.time_price - best, 0.0) * need**4 / (device.full_harvest + TINY)
    return True


@subroutine
def _shift_bits(device: Any, saving: float) -> None:
    """Move bits from the way that costs most energy to one that costs less, or else send them more slowly."""
    by_cpu = 3 * cpu_power(device.cpu_cost, device.local) / (device.local + TINY)
    by_radio = (device.power + device.active_cost) / device.active_rate
    by_backscatter = (device.backscatter_cost + device.full_harvest - device.own) / device.rate
    cheapest, sent = min(by_radio, by_backscatter), device.needed_to * device.active_rate
    dearest = max(by_radio if sent > 0 else 0.0, by_backscatter if device.needed_tb > 0 else 0.0)
    if by_cpu > max(dearest, cheapest):
        moved = min(saving / (by_cpu - cheapest), device.local - best_speed(device.cpu_cost, 1 / cheapest))
        device.local -= moved
        device.needed_to += moved / device.active_rate if by_radio < by_backscatter else 0.0
    elif dearest > cheapest:
        moved = saving / (dearest - cheapest)
        moved = min(moved, device.needed_tb * device.rate) if by_radio < by_backscatter else -min(moved, sent)
        device.needed_to += moved / device.active_rate
    elif sent > 0:
        rate = cheapest_rate(device.uplink * device.active_cost)
        power = math.expm1(rate) / device.uplink
        most = sent * (by_radio - (power + device.active_cost) / rate)
        if most > 0:
            mix_radio(device, min(saving / most, 1.0), power, sent / rate)
        if most < saving:
            moved = max(min(best_speed(device.cpu_cost, 1 / by_radio), device.cpu_limit) - device.local, 0.0)
            device.local += min(moved, sent)
            device.needed_to *= max(1 - moved / sent, 0.0)
    else:
        device.local = max(
            min(min(best_speed(device.cpu_cost, 1 / cheapest), device.cpu_limit), device.demand), device.local
        )


@subroutine
def _economise(record: Any, device: Any, beacon_time: float) -> bool:
    """Cut the radio's extra time, then absorb more, then shift bits. False if it can already pay."""
    deficit, radio = -energy_left(device, beacon_time), device.power + device.active_cost
    if deficit <= MET * spent(device):
        return False
    cut = min(device.extra_to, deficit / radio)
    device.extra_to, deficit = device.extra_to - cut, deficit - cut * radio
    tb = backscatter_time(device)
    if deficit <= 0:
        return True
    # Lengthening a slot that carries a demand costs energy again, so such a slot absorbs a little more.
    margin = 1 + 0.25 * device.needed_tb / (tb + TINY)
    own, absorbed, lost = device.own, device.absorbed, device.backscatter_cost + device.full_harvest
    reach = 1 - 0.5 * device.needed_tb / (tb + TINY)
    if tb > 0:
        wanted, per_bit = (
            own + min(margin * deficit / tb, 0.999 * reach * (device.full_harvest - own)),
            (lost - own) / device.rate,
        )
        absorb(record, device, share_for(record, device.incident, wanted * MILLI))
        if device.needed_tb * ((lost - device.own) / device.rate - per_bit) * (lost - own) / per_bit > (
            tb - device.needed_tb
        ) * (device.own - own):
            absorb(record, device, absorbed)  # its bits would cost more than it gains
        deficit -= tb * (device.own - own)
    if deficit > 0 and device.extra_tb > 0 and device.backscatter_cost > 0.9 * device.full_harvest:
        device.extra_tb = max(device.extra_tb - deficit / (device.backscatter_cost - device.own), 0.0)
    elif deficit > 0 and device.extra_tb + device.held_tb == 0:
        _shift_bits(device, 1.1 * deficit)
    needed = device.needed_tb
    meet_demand(device)
    device.extra_tb = max(device.extra_tb - (device.needed_tb - needed), 0.0) if device.extra_tb else 0.0
    return True


@subroutine
def repair(records: Array, devices: Array, frame: Any, passes: int) -> None:
    """A single pass is a rehearsal's, which leaves an overrun for the price of time to mend."""
    for _ in range(passes):
        free, changed = _balance(devices, frame), False
        if free < -MET and passes > 1:
            _hurry(devices, -free, frame.beacon_time + free)
            _balance(devices, frame)
            changed = True
        if _buy_beacon_time(records, devices, frame):
            _balance(devices, frame)
            changed = True
        for k in range(len(devices)):
            changed |= _economise(records[k], devices[k], frame.beacon_time)
        if not changed:
            break
    frame.violation = max(-_balance(devices, frame), 0.0)
