"""If a device's plan needs more energy than it has, the plan is cut back in closed form."""

import math

from rismec_env.devices.cpu import best_speed, cpu_power
from rismec_env.devices.harvesters import share_for
from rismec_env.devices.harvesters.harvester import MILLI
from rismec_env.devices.radio import cheapest_rate, nats
from rismec_env.devices.scaled import TINY
from rismec_env.envs.relative.plans import (
    NEGLIGIBLE_GAP,
    absorb,
    backscatter_time,
    energy_left,
    meet_demand,
    net_backscatter_cost,
    radio_cost,
    spent,
)
from rismec_env.jit import Record, subroutine

# A slot that carries a demand gets longer as it absorbs more, which costs energy again. So it absorbs a quarter more
# than its deficit, but in one pass at most half of what it reflects.
_DEMAND_MARGIN = 0.25
_DEMAND_RESTRAINT = 0.5
_MOST_ABSORBED = 0.999  # of the harvest that is reflected, so that some rate remains
_BARELY_SUSTAINED = 0.9  # if its circuit takes more of a device's harvest, absorbing cannot pay for spare time
_SHIFT_MARGIN = 1.1  # a shift is sized by marginal costs, which overstate its saving


@subroutine
def mix_radio(device: Record, share: float, power: float, time: float) -> None:
    """Go a share of the way to another slot. By concavity, the mixture sends at least the mixture of their bits."""
    old_time = (1 - share) * device.needed_to
    new_time = share * time
    if power != device.power:
        device.power = (old_time * device.power + new_time * power) / (old_time + new_time)
        device.active_rate = nats(device.uplink * device.power)
    device.needed_to = old_time + new_time


@subroutine
def _slow_the_radio(device: Record, saving: float, by_radio: float) -> None:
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
def _shift_bits(device: Record, saving: float) -> None:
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
def _absorb_more(record: Record, device: Record, deficit: float) -> float:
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
def save_energy(record: Record, device: Record, beacon_time: float) -> bool:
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
