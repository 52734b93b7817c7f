"""From actions in [−1, 1] to allocations. docs/environment.md gives the maps."""

import math

import numpy as np

from rismec_env.arrays import Array
from rismec_env.devices import DeviceRecord
from rismec_env.devices.accounting import PlanRecord, consumed_energy
from rismec_env.devices.cpu import cpu_power, local_bits, speed_for
from rismec_env.devices.harvesters import frame_harvest, harvested_power, share_for
from rismec_env.devices.radio import backscattered, bit_rate, radio_power
from rismec_env.jit import Columns, kernel, named, subroutine

MAX_TRANSMIT_POWER = 1.0  # W: the paper sets no limit, and this is far above any useful power
# Exponents of the maps, which are steep because useful values span orders of magnitude.
POWER_STEEPNESS = 12.0
SHARE_STEEPNESS = 6.0
STEERING_STEEPNESS = 4.0
CPU_KNEE = 0.9  # the action that gives `cpu_knee`
CPU_SPAN = 20.0  # the knee's frequency over that of the action 0
_KNEE_DEMANDS = 3  # the CPU at the knee computes this many mean demands
_KNEE_WITHOUT_DEMAND = 1 / 8  # of f_max, which is near the default network's knee
_CHEAP_CPU = 2  # up to this many times the frequency of the action 0, the CPU's bits are the cheapest of all
ACTIVE_DEAD_ZONE = 0.5  # the radio is costly, so exploration noise around the action 0 leaves it off
# A gap this small is the rounding of a float32 action. It is within the feasibility tolerance.
ROUNDING = 3e-6
_SINGLE_PRECISION = 1e-7
_NOT_ZERO = 1e-300  # for divisors

SHARE, ACTIVE, REFLECTION, POWER, CPU, IDLE = range(6)  # the action's blocks: K entries each, and one for IDLE


@subroutine
def clipped(action: float) -> float:
    return min(max(action, -1.0), 1.0)


@subroutine
def _steepened(action: float, steepness: float) -> float:
    return math.exp(steepness * (action + 1) / 2) - 1


@subroutine
def cpu_knee(device: DeviceRecord) -> float:
    """A few times the frequency that computes the mean demand locally. Useful frequencies lie below it."""
    enough = device.mean_bits * device.cycles_per_bit / device.frame_duration
    knee = _KNEE_DEMANDS * enough if enough > 0 else _KNEE_WITHOUT_DEMAND * device.max_cpu_frequency
    return min(knee, device.max_cpu_frequency)


@subroutine
def _cpu_frequency(device: DeviceRecord, action: float) -> float:
    """Cubic up to the action 0, and geometric from there to the knee and from the knee to f_max."""
    knee = cpu_knee(device)
    if action <= 0 or knee == 0:
        return knee / CPU_SPAN * (1 + action) ** 3
    if action <= CPU_KNEE:
        return knee * math.exp(math.log(CPU_SPAN) * (action / CPU_KNEE - 1))
    return knee * (device.max_cpu_frequency / knee) ** ((action - CPU_KNEE) / (1 - CPU_KNEE))


@subroutine
def needed_time(device: DeviceRecord, g: float, h: float, plan: PlanRecord) -> float:
    """The backscatter time that a device still needs for its demand, at most one frame."""
    missing = device.min_bits - local_bits(device, plan.cpu_frequency, device.frame_duration)
    if plan.active_time > 0:
        missing -= plan.active_time * bit_rate(device, plan.transmit_power * h)
    if missing <= ROUNDING * device.min_bits:
        return 0.0
    rate = bit_rate(device, backscattered(device, plan.reflection * device.max_beacon_power * g, h))
    return min(missing / rate, device.frame_duration)


@subroutine
def _save_energy(device: DeviceRecord, g: float, beacon_time: float, plan: PlanRecord) -> None:
    """A device that lacks energy for its plan shortens its active slot, then slows a fast CPU, then reflects less."""
    tb, to, f = plan.backscatter_time, plan.active_time, plan.cpu_frequency
    duration = device.frame_duration
    incident = device.max_beacon_power * g
    own_harvest = harvested_power(device, (1 - plan.reflection) * incident)
    harvested = frame_harvest(tb, own_harvest, beacon_time, harvested_power(device, incident))
    consumed = consumed_energy(device, tb, to, plan.transmit_power, f, duration)
    deficit = consumed - device.initial_energy - harvested
    if deficit <= ROUNDING * consumed:
        return

    radio = radio_power(device, plan.transmit_power)
    plan.active_time = max(to - deficit / radio, 0.0)
    deficit -= radio * to
    if deficit <= 0:
        return

    slowest = min(f, _CHEAP_CPU * cpu_knee(device) / CPU_SPAN)
    drawn = cpu_power(device.capacitance, f)
    plan.cpu_frequency = max(speed_for(device.capacitance, max(drawn - deficit / duration, 0.0)), slowest)
    deficit -= duration * (drawn - cpu_power(device.capacitance, slowest))
    if deficit > 0 and tb > 0:
        plan.reflection = 1 - share_for(device, incident, own_harvest + deficit / tb)


@subroutine
def _decode_settings(device: DeviceRecord, action: Array, plan: PlanRecord) -> None:
    """All but the backscatter time, from the device's own entry in each block."""
    plan.execution_time = device.frame_duration
    plan.beacon_power = device.max_beacon_power
    past_dead_zone = max(clipped(action[ACTIVE]) - ACTIVE_DEAD_ZONE, 0.0) / (1 - ACTIVE_DEAD_ZONE)
    plan.active_time = device.frame_duration * past_dead_zone * past_dead_zone
    plan.reflection = 1 - ((1 - clipped(action[REFLECTION])) / 2) ** 3
    growth = _steepened(clipped(action[POWER]), POWER_STEEPNESS)
    plan.transmit_power = MAX_TRANSMIT_POWER * growth / (math.exp(POWER_STEEPNESS) - 1)
    plan.cpu_frequency = _cpu_frequency(device, clipped(action[CPU]))


@subroutine
def _limit_cpu(device: DeviceRecord, g: float, plan: PlanRecord) -> None:
    """To the most power that the device could have."""
    most_power = device.initial_energy / device.frame_duration + harvested_power(device, device.max_beacon_power * g)
    if cpu_power(device.capacitance, plan.cpu_frequency) > most_power * (1 + ROUNDING):
        plan.cpu_frequency = speed_for(device.capacitance, most_power)


@kernel
def decode_allocation(records: Array, gains: Array, actions: Array, demand_first: bool, plans: Array) -> None:
    """Fill in `plans` from the last 5K + 1 columns of `actions`."""
    count, devices = plans.shape
    for row in range(count):
        network = records[row % len(records)]
        action = actions[row, -(IDLE * devices + 1) :]
        duration = network[0].frame_duration
        active = needed = total_share = beacon_time = 0.0
        for k in range(devices):
            _decode_settings(network[k], action[k::devices], plans[row, k])
            active += plans[row, k].active_time
            total_share += _steepened(clipped(action[SHARE * devices + k]), SHARE_STEEPNESS)

        for k in range(devices):
            plan = plans[row, k]
            if active > duration:
                plan.active_time *= duration / active
            plan.backscatter_time = 0.0
            if demand_first:
                _limit_cpu(network[k], gains[row, k], plan)
                plan.backscatter_time = needed_time(network[k], gains[row, k], gains[row, devices + k], plan)
            needed += plan.backscatter_time

        left = max(duration - active, 0.0)
        idle_share = max(clipped(action[IDLE * devices]), 0.0) ** 2
        spare = max(left - needed, 0.0) * (1 - idle_share)
        for k in range(devices):
            plan = plans[row, k]
            if needed > left:
                plan.backscatter_time *= left / needed
            share = _steepened(clipped(action[SHARE * devices + k]), SHARE_STEEPNESS)
            plan.backscatter_time += spare * (share / total_share if total_share > 0 else 1 / devices)
            beacon_time += plan.backscatter_time

        if demand_first:
            for k in range(devices):
                _save_energy(network[k], gains[row, k], beacon_time, plans[row, k])


@kernel
def _needed_times(records: Array, gains: Array, plans: Array, needed: Array) -> None:
    count, devices = plans.shape
    for row in range(count):
        network = records[row % len(records)]
        for k in range(devices):
            needed[row, k] = needed_time(network[k], gains[row, k], gains[row, devices + k], plans[row, k])


def encode_allocation(records: Array, gains: Array, plans: Array, demand_first: bool) -> Array:
    """The nearest actions to rows of `plans`, none of which is negative."""
    plan = named(plans)
    duration = records["frame_duration"][0, 0]
    tb, to = plan.backscatter_time, plan.active_time
    used = tb > _SINGLE_PRECISION * duration  # an unused slot's reflection means nothing
    plan.reflection = np.where(used, np.minimum(plan.reflection, 1), 1.0)
    needed = np.zeros(tb.shape)
    if demand_first:
        _needed_times(records, gains, plans, needed)
    extra = np.maximum(tb - needed, 0)
    spare = np.maximum(duration - to.sum(1) - needed.sum(1), _NOT_ZERO)
    # Rounded down, since in single precision a short slot that charges other devices could come out shorter.
    idle_share = 1 - extra.sum(1) / spare - np.where(extra.any(1), _SINGLE_PRECISION, 0)
    columns = [
        _unsteepened(extra / np.maximum(extra.max(1, keepdims=True), _NOT_ZERO), SHARE_STEEPNESS),
        ACTIVE_DEAD_ZONE + (1 - ACTIVE_DEAD_ZONE) * np.sqrt(to / duration),
        1 - 2 * np.cbrt(1 - plan.reflection),
        _unsteepened(plan.transmit_power / MAX_TRANSMIT_POWER, POWER_STEEPNESS),
        _cpu_actions(named(np.broadcast_to(records, plans.shape)), plan.cpu_frequency),
        np.sqrt(np.maximum(idle_share, 0))[:, None],
    ]
    return np.clip(np.concatenate(columns, axis=1), -1, 1)


def _cpu_actions(devices: Columns, frequency: Array) -> Array:
    """The inverse of `_cpu_frequency`."""
    knee = np.maximum([cpu_knee(device) for device in devices[0]], _NOT_ZERO)
    log_top = np.log(np.maximum(devices.max_cpu_frequency / knee, 1 + 1e-12))  # above 0 where the knee is f_max
    above_knee = CPU_KNEE + (1 - CPU_KNEE) * np.log(np.maximum(frequency / knee, 1)) / log_top
    relative = frequency / knee * CPU_SPAN  # to the frequency of the action 0
    geometric = CPU_KNEE * np.log(np.maximum(relative, 1)) / math.log(CPU_SPAN)
    below_knee = np.where(relative <= 1, np.cbrt(relative) - 1, geometric)
    return np.where(frequency <= knee, below_knee, above_knee)


def _unsteepened(share: Array, steepness: float) -> Array:
    return 2 * np.log1p(share * math.expm1(steepness)) / steepness - 1
