"""If a plan needs more time or energy than there is, it is changed in closed form. A feasible one is left as it is."""

import math

from rismec_env.arrays import Array
from rismec_env.devices import DeviceRecord
from rismec_env.devices.cpu import best_speed, cpu_power, speed_for
from rismec_env.devices.harvesters import share_for
from rismec_env.devices.harvesters.harvester import MILLI
from rismec_env.devices.radio import cheapest_rate, nats
from rismec_env.devices.scaled import TINY
from rismec_env.envs.relative.plans import (
    BACKSCATTER,
    NEGLIGIBLE_GAP,
    NEGLIGIBLE_TIME,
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
from rismec_env.jit import Records, subroutine

# Margins that leave a repaired plan just inside its limits, whatever the rounding.
_SPENDABLE = 0.999  # of the energy that is left
_OVERTIME_MARGIN = 1.001
_CHARGING_MARGIN = 1.0001
_RECOVERABLE = 0.95  # of the harvest that a charging slot reflects away: absorbing all would leave it no rate
_SELF_CHARGING = 1.05  # a device charges itself if it harvests this many times what its circuit draws
_NEARLY_ALL = 1 - 1e-6  # the share that it then absorbs, which keeps its rate above 0
# A slot that carries a demand gets longer as it absorbs more, which costs energy again. So it absorbs a quarter more
# than its deficit, but in one pass at most half of what it reflects.
_DEMAND_MARGIN = 0.25
_DEMAND_RESTRAINT = 0.5
_MOST_ABSORBED = 0.999  # of the harvest that is reflected, so that some rate remains
_BARELY_SUSTAINED = 0.9  # if its circuit takes more of a device's harvest, absorbing cannot pay for spare time
_SHIFT_MARGIN = 1.1  # a shift is sized by marginal costs, which overstate its saving


@subroutine
def mix_radio(device: DevicePlan, share: float, power: float, time: float) -> None:
    """Go a share of the way to another slot. By concavity, the mixture sends at least the mixture of their bits."""
    old_time = (1 - share) * device.needed_to
    new_time = share * time
    if power != device.power:
        device.power = (old_time * device.power + new_time * power) / (old_time + new_time)
        device.active_rate = nats(device.uplink * device.power)
    device.needed_to = old_time + new_time


@subroutine
def _slow_the_radio(device: DevicePlan, saving: float, by_radio: float) -> None:
    """Send nearer to the rate that takes least energy. If that is not enough, compute more."""
    sent = device.needed_to * device.active_rate
    rate = cheapest_rate(device.uplink * device.active_cost)
    power = math.expm1(rate) / device.uplink
    most_saving = sent * (by_radio - (power + device.active_cost) / rate)
    if most_saving > 0:
        mix_radio(device, min(saving / most_saving, 1.0), power, sent / rate)
    if most_saving < saving:
        moved = max(min(best_speed(device.cpu_cost, 1 / by_radio), device.cpu_limit) - device.local, 0.0)
        device.local += min(moved, sent)
        device.needed_to *= max(1 - moved / sent, 0.0)


@subroutine
def _shift_bits(device: DevicePlan, saving: float) -> None:
    """Move bits from the way that costs most energy to one that costs less, or else send them more slowly."""
    # The energy of one more bit, by each way.
    by_cpu = 3 * cpu_power(device.cpu_cost, device.local) / (device.local + TINY)
    by_radio = radio_cost(device) / device.active_rate
    by_backscatter = net_backscatter_cost(device) / device.rate
    sent = device.needed_to * device.active_rate
    cheapest = min(by_radio, by_backscatter)
    dearest_in_use = max(by_radio if sent > 0 else 0.0, by_backscatter if device.needed_tb > 0 else 0.0)

    if by_cpu > max(dearest_in_use, cheapest):
        moved = min(saving / (by_cpu - cheapest), device.local - best_speed(device.cpu_cost, 1 / cheapest))
        device.local -= moved
        if by_radio < by_backscatter:
            device.needed_to += moved / device.active_rate
    elif dearest_in_use > cheapest:
        moved = saving / (dearest_in_use - cheapest)
        if by_radio < by_backscatter:
            device.needed_to += min(moved, device.needed_tb * device.rate) / device.active_rate
        else:
            device.needed_to -= min(moved, sent) / device.active_rate
    elif sent > 0:
        _slow_the_radio(device, saving, by_radio)
    else:
        cheap_local = min(min(best_speed(device.cpu_cost, 1 / cheapest), device.cpu_limit), device.demand)
        device.local = max(cheap_local, device.local)


@subroutine
def _absorb_more(record: DeviceRecord, device: DevicePlan, deficit: float) -> float:
    """Reflect less in the device's backscatter slot. Returns the energy that this gains."""
    time = backscatter_time(device)
    if not time > 0:
        return 0.0
    old_harvest = device.own_harvest
    old_absorbed = device.absorbed
    old_cost = net_backscatter_cost(device)
    old_bit_energy = old_cost / device.rate

    margin = 1 + _DEMAND_MARGIN * device.needed_tb / (time + TINY)
    restraint = 1 - _DEMAND_RESTRAINT * device.needed_tb / (time + TINY)
    rise = min(margin * deficit / time, _MOST_ABSORBED * restraint * (device.full_harvest - old_harvest))
    absorb(record, device, share_for(record, device.incident, (old_harvest + rise) * MILLI))

    bit_energy = net_backscatter_cost(device) / device.rate
    lost_on_demand = device.needed_tb * (bit_energy - old_bit_energy) * old_cost / old_bit_energy
    gained_elsewhere = (time - device.needed_tb) * (device.own_harvest - old_harvest)
    if lost_on_demand > gained_elsewhere:
        absorb(record, device, old_absorbed)
    return time * (device.own_harvest - old_harvest)


@subroutine
def save_energy(record: DeviceRecord, device: DevicePlan, beacon_time: float) -> bool:
    """Cut the radio's spare time, then absorb more, then shift bits. False if the device has enough already."""
    deficit = -energy_left(device, beacon_time)
    if deficit <= NEGLIGIBLE_GAP * spent(device):
        return False
    cut = min(device.extra_to, deficit / radio_cost(device))
    device.extra_to -= cut
    deficit -= cut * radio_cost(device)
    if deficit <= 0:
        return True

    deficit -= _absorb_more(record, device, deficit)
    if deficit > 0 and device.extra_tb > 0 and device.backscatter_cost > _BARELY_SUSTAINED * device.full_harvest:
        device.extra_tb = max(device.extra_tb - deficit / (device.backscatter_cost - device.own_harvest), 0.0)
    elif deficit > 0 and device.extra_tb + device.charging_tb == 0:
        _shift_bits(device, _SHIFT_MARGIN * deficit)

    old_needed = device.needed_tb
    meet_demand(device)
    if device.extra_tb:
        device.extra_tb = max(device.extra_tb - (device.needed_tb - old_needed), 0.0)
    return True


@subroutine
def _find_faster_way(device: DevicePlan, beacon_time: float) -> None:
    """How much time the device's spare energy would save: on the CPU or on the radio, whichever saves more."""
    left = _SPENDABLE * energy_left(device, beacon_time)
    active_time = device.needed_to
    device.time_saved = 0.0
    device.new_local = device.local
    device.new_power = device.power
    device.new_to = active_time
    if left <= 0 or device.needed_tb + active_time == 0:
        return

    if device.needed_tb:  # shorten the backscatter slot, by moving bits to the radio
        rate = device.rate
        time = device.needed_tb
        added_time = min(left / radio_cost(device), time * rate / device.active_rate)
        radio_power = device.power
        radio_time = active_time + added_time
        saved_by_radio = added_time * (device.active_rate / rate - 1)
    else:  # shorten the active slot, by raising its power
        rate = device.active_rate
        time = active_time
        radio_power = device.power + left / (active_time + TINY)
        radio_time = active_time * device.active_rate / nats(device.uplink * radio_power)
        saved_by_radio = active_time - radio_time
    faster = min(speed_for(device.cpu_cost, cpu_power(device.cpu_cost, device.local) + left), device.cpu_limit)
    saved_by_cpu = min((faster - device.local) / rate, time)

    if saved_by_radio > saved_by_cpu:
        device.time_saved = saved_by_radio
        device.new_power = radio_power
        device.new_to = radio_time
    else:
        device.time_saved = saved_by_cpu
        device.new_local = device.local + saved_by_cpu * rate
        if not device.needed_tb:
            device.new_to = active_time - saved_by_cpu


@subroutine
def _save_time(devices: Records[DevicePlan], overtime: float, beacon_time: float) -> None:
    """Every device goes the same share of the way to its faster plan, as far as the overtime needs."""
    total = TINY
    for k in range(len(devices)):
        _find_faster_way(devices[k], beacon_time)
        total += devices[k].time_saved
    share = min(_OVERTIME_MARGIN * overtime / total, 1.0)
    for k in range(len(devices)):
        device = devices[k]
        if device.time_saved > 0:
            device.local += share * (device.new_local - device.local)
            mix_radio(device, share, device.new_power, device.new_to)
            meet_demand(device)


@subroutine
def _fit_into_frame(devices: Records[DevicePlan], frame: FramePlan) -> float:
    """Cut the shares of spare time until the slots fit. Returns the time that is still free, negative in an overrun."""
    backscatter, active = needed_times(devices)
    frame.busy = backscatter + active
    frame.beacon_time = backscatter
    extra = 0.0
    for k in range(len(devices)):
        extra += devices[k].extra_tb + devices[k].extra_to
    kept = between((1 - frame.busy) / (extra + TINY), 0.0, 1.0)
    for k in range(len(devices)):
        devices[k].extra_tb *= kept
        devices[k].extra_to *= kept
        frame.beacon_time += devices[k].extra_tb
    return 1 - frame.busy - kept * extra


@subroutine
def _largest_deficit(devices: Records[DevicePlan], beacon_time: float) -> tuple[int, float, float]:
    """The device that needs the beacon on for longest, the energy that it lacks, and the time to harvest that."""
    neediest = -1
    its_deficit = its_time = 0.0
    for k in range(len(devices)):
        device = devices[k]
        # It could give up its spare time, and absorb more in its charging slot.
        optional = device.extra_to * radio_cost(device) + device.extra_tb * net_backscatter_cost(device)
        recoverable = _RECOVERABLE * device.charging_tb * (device.full_harvest - device.own_harvest)
        deficit = -energy_left(device, beacon_time) - optional - recoverable
        if deficit > NEGLIGIBLE_GAP * spent(device) and deficit > its_time * device.full_harvest:
            neediest = k
            its_deficit = deficit
            its_time = deficit / (device.full_harvest + TINY)
    return neediest, its_deficit, its_time


@subroutine
def _best_charging_slot(
    devices: Records[DevicePlan], frame: FramePlan, time: float, neediest: int
) -> tuple[int, float, float]:
    """The other device that best backscatters for `time`, or −1; its slot's value; the local bits that it replaces."""
    best = -1
    best_value = -math.inf
    best_replaced = 0.0
    for k in range(len(devices)):
        device = devices[k]
        left = energy_left(device, frame.beacon_time) + device.extra_to * radio_cost(device)
        if left >= time * (device.backscatter_cost - device.own_harvest):
            replaced = between(device.local - device.usual_surplus, 0.0, time * device.rate)
            saving = cpu_power(device.cpu_cost, device.local) - cpu_power(device.cpu_cost, device.local - replaced)
            value = device.slot_value[BACKSCATTER] + (frame.efficiency * saving - device.weight * replaced) / time
        else:
            replaced = 0.0
            value = device.slot_value[SUSTAINED]
        if value > best_value and k != neediest:
            best = k
            best_value = value
            best_replaced = replaced
    return best, best_value, best_replaced


@subroutine
def _add_charging_time(records: Array, devices: Records[DevicePlan], frame: FramePlan) -> bool:
    """Keep the beacon on until the neediest device has its energy. Returns whether the plan changed."""
    neediest, deficit, time = _largest_deficit(devices, frame.beacon_time)
    free = 1 - frame.busy
    for k in range(len(devices)):
        free -= devices[k].extra_tb
    time = min(_CHARGING_MARGIN * time, free)
    if time <= NEGLIGIBLE_TIME:
        return False
    chosen, value, replaced = _best_charging_slot(devices, frame, time, neediest)
    if chosen >= 0:
        device = devices[chosen]
    else:
        device = devices[neediest]
        if not (device.needed_tb == 0 and device.full_harvest > _SELF_CHARGING * device.backscatter_cost):
            return False
        absorb(records[neediest], device, _NEARLY_ALL)
        value = -frame.efficiency * device.backscatter_cost
        time = min(_CHARGING_MARGIN * deficit / (device.own_harvest - device.backscatter_cost), free)
    device.local -= replaced
    device.charging_tb = device.charging_tb + time - replaced / device.rate
    device.needed_tb += replaced / device.rate

    # By the fourth power, only those that need nearly all of their harvest share the cost.
    for k in range(len(devices)):
        device = devices[k]
        harvest = device.full_harvest * (frame.beacon_time + time) + TINY
        need = between((spent(device) - device.stored) / harvest, 0.0, 1.0)
        device.beacon_price = max(frame.time_price - value, 0.0) * need**4 / (device.full_harvest + TINY)
    return True


@subroutine
def repair(records: Array, devices: Records[DevicePlan], frame: FramePlan, passes: int) -> None:
    """A price iteration takes a single pass, which leaves an overrun of the frame to the price of time."""
    for _ in range(passes):
        changed = False
        free = _fit_into_frame(devices, frame)
        if free < -NEGLIGIBLE_GAP and passes > 1:
            _save_time(devices, -free, frame.beacon_time + free)
            _fit_into_frame(devices, frame)
            changed = True
        if _add_charging_time(records, devices, frame):
            _fit_into_frame(devices, frame)
            changed = True
        for k in range(len(devices)):
            changed |= save_energy(records[k], devices[k], frame.beacon_time)
        if not changed:
            break
    frame.violation = max(-_fit_into_frame(devices, frame), 0.0)
