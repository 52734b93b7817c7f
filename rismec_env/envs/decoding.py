"""From actions in [−1, 1] to allocations. docs/environment.md gives the maps."""

import math
from typing import Any

import numpy as np

from rismec_env.devices.accounting import consumed_energy
from rismec_env.devices.cpu import cpu_power, local_bits, speed_for
from rismec_env.devices.harvesters import frame_harvest, harvested_power, share_for
from rismec_env.devices.radio import backscattered, bit_rate, radio_power
from rismec_env.jit import Array, kernel, named, subroutine

MAX_TRANSMIT_POWER = 1.0
POWER_STEEPNESS = 12.0
SHARE_STEEPNESS = 6.0
CPU_KNEE, CPU_SPAN = 0.9, 20.0  # the action at the knee, and the knee's frequency over that of the action 0
ACTIVE_DEAD_ZONE = 0.5
STEERING_STEEPNESS = 4.0
# A gap this small is the rounding of a float32 action. It is within the feasibility tolerance.
ROUNDING = 3e-6


SHARE, ACTIVE, REFLECTION, POWER, CPU, IDLE = range(6)  # the action's blocks: K entries each, and one for IDLE


@subroutine
def clipped(action: float) -> float:
    return min(max(action, -1.0), 1.0)


@subroutine
def _steepened(action: float, steepness: float) -> float:
    return math.exp(steepness * (action + 1) / 2) - 1


@subroutine
def cpu_knee(device: Any) -> float:
    """A few times the frequency that computes the mean demand locally. Useful frequencies lie below it."""
    enough = device.mean_bits * device.cycles_per_bit / device.frame_duration
    return min(3 * enough if enough > 0 else device.max_cpu_frequency / 8, device.max_cpu_frequency)


@subroutine
def _cpu_frequency(device: Any, action: float) -> float:
    """Cubic up to the action 0, and geometric from there to the knee and from the knee to f_max."""
    knee = cpu_knee(device)
    if action <= 0 or knee == 0:
        return knee / CPU_SPAN * (1 + action) ** 3
    if action <= CPU_KNEE:
        return knee * math.exp(math.log(CPU_SPAN) * (action / CPU_KNEE - 1))
    return knee * (device.max_cpu_frequency / knee) ** ((action - CPU_KNEE) / (1 - CPU_KNEE))


@subroutine
def needed_time(device: Any, g: float, h: float, plan: Any) -> float:
    """The backscatter time that a device still needs for its demand, at most one frame."""
    missing = device.min_bits - local_bits(device, plan.cpu_frequency, device.frame_duration)
    if plan.active_time > 0:
        missing -= plan.active_time * bit_rate(device, plan.transmit_power * h)
    if missing <= ROUNDING * device.min_bits:
        return 0.0
    rate = bit_rate(device, backscattered(device, plan.reflection * device.max_beacon_power * g, h))
    return min(missing / rate, device.frame_duration)


@subroutine
def _economise(device: Any, g: float, beacon_time: float, plan: Any) -> None:
    """A device that cannot pay for its plan shortens its active slot, then slows a fast CPU, then reflects less."""
    tb, to, f, duration = plan.backscatter_time, plan.active_time, plan.cpu_frequency, device.frame_duration
    incident, radio = device.max_beacon_power * g, radio_power(device, plan.transmit_power)
    consumed = consumed_energy(device, tb, to, plan.transmit_power, f, duration)
    own, full = harvested_power(device, (1 - plan.reflection) * incident), harvested_power(device, incident)
    deficit = consumed - device.initial_energy - frame_harvest(tb, own, beacon_time, full)
    if deficit <= ROUNDING * consumed:
        return
    plan.active_time = max(to - deficit / radio, 0.0)
    deficit -= radio * to
    if deficit <= 0:
        return
    slowest = min(f, 2 * cpu_knee(device) / CPU_SPAN)  # below this, the CPU's bits are the cheapest of all
    drawn = cpu_power(device.capacitance, f)
    plan.cpu_frequency = max(speed_for(device.capacitance, max(drawn - deficit / duration, 0.0)), slowest)
    deficit -= duration * (drawn - cpu_power(device.capacitance, slowest))
    if deficit > 0 and tb > 0:
        plan.reflection = 1 - share_for(device, incident, own + deficit / tb)


@kernel
def decode_allocation(records: Array, gains: Array, actions: Array, demand_first: bool, plans: Array) -> None:
    """Fill in `plans` from the last 5K + 1 columns of `actions`."""
    count, devices = plans.shape
    for row in range(count):
        network, action = records[row % len(records)], actions[row, -(IDLE * devices + 1) :]
        duration, active, needed, total_share = network[0].frame_duration, 0.0, 0.0, 0.0
        for k in range(devices):
            plan = plans[row, k]
            plan.execution_time, plan.beacon_power = duration, network[k].max_beacon_power
            beyond = max(clipped(action[ACTIVE * devices + k]) - ACTIVE_DEAD_ZONE, 0.0) / (1 - ACTIVE_DEAD_ZONE)
            plan.active_time = duration * beyond * beyond
            plan.reflection = 1 - ((1 - clipped(action[REFLECTION * devices + k])) / 2) ** 3
            growth = _steepened(clipped(action[POWER * devices + k]), POWER_STEEPNESS)
            plan.transmit_power = MAX_TRANSMIT_POWER * growth / (math.exp(POWER_STEEPNESS) - 1)
            plan.cpu_frequency = _cpu_frequency(network[k], clipped(action[CPU * devices + k]))
            active += plan.active_time
            total_share += _steepened(clipped(action[SHARE * devices + k]), SHARE_STEEPNESS)
        for k in range(devices):
            device, plan = network[k], plans[row, k]
            if active > duration:
                plan.active_time *= duration / active
            plan.backscatter_time = 0.0
            if demand_first:
                most = device.initial_energy / duration + harvested_power(
                    device, device.max_beacon_power * gains[row, k]
                )
                if cpu_power(device.capacitance, plan.cpu_frequency) > most * (1 + ROUNDING):
                    plan.cpu_frequency = speed_for(device.capacitance, most)
                plan.backscatter_time = needed_time(device, gains[row, k], gains[row, devices + k], plan)
            needed += plan.backscatter_time
        left, beacon_time = max(duration - active, 0.0), 0.0
        spare = max(left - needed, 0.0) * (1 - max(clipped(action[IDLE * devices]), 0.0) ** 2)
        for k in range(devices):
            plan, share = plans[row, k], _steepened(clipped(action[SHARE * devices + k]), SHARE_STEEPNESS)
            if needed > left:
                plan.backscatter_time *= left / needed
            plan.backscatter_time += spare * (share / total_share if total_share > 0 else 1 / devices)
            beacon_time += plan.backscatter_time
        for k in range(devices if demand_first else 0):
            _economise(network[k], gains[row, k], beacon_time, plans[row, k])


@kernel
def _needed_times(records: Array, gains: Array, plans: Array, needed: Array) -> None:
    count, devices = plans.shape
    for row in range(count):
        for k in range(devices):
            needed[row, k] = needed_time(
                records[row % len(records), k], gains[row, k], gains[row, devices + k], plans[row, k]
            )


def encode_allocation(records: Array, gains: Array, plans: Array, demand_first: bool) -> Array:
    """The nearest actions to rows of `plans`, none of which is negative."""
    devices, plan = named(np.broadcast_to(records, plans.shape)), named(plans)
    duration = records["frame_duration"][0, 0]
    tb, to, f = plan.backscatter_time, plan.active_time, plan.cpu_frequency
    plan.reflection = np.where(
        tb > 1e-7 * duration, np.minimum(plan.reflection, 1), 1.0
    )  # an unused slot's means nothing
    needed = np.zeros(tb.shape)
    if demand_first:
        _needed_times(records, gains, plans, needed)
    extra = np.maximum(tb - needed, 0)
    spare = np.maximum(duration - to.sum(1) - needed.sum(1), 1e-300)
    knee = np.maximum([cpu_knee(device) for device in devices[0]], 1e-300)
    span = np.log(np.maximum(devices.max_cpu_frequency / knee, 1 + 1e-12))
    above = CPU_KNEE + (1 - CPU_KNEE) * np.log(np.maximum(f / knee, 1)) / span
    below = f / knee * CPU_SPAN
    below = np.where(below <= 1, np.cbrt(below) - 1, CPU_KNEE * np.log(np.maximum(below, 1)) / math.log(CPU_SPAN))
    columns = [
        _unsteepened(extra / np.maximum(extra.max(1, keepdims=True), 1e-300), SHARE_STEEPNESS),
        ACTIVE_DEAD_ZONE + (1 - ACTIVE_DEAD_ZONE) * np.sqrt(to / duration),
        1 - 2 * np.cbrt(1 - plan.reflection),
        _unsteepened(plan.transmit_power / MAX_TRANSMIT_POWER, POWER_STEEPNESS),
        np.where(f <= knee, below, above),
        # Rounded down, since in single precision a short slot that feeds others could come out shorter.
        np.sqrt(np.maximum(1 - extra.sum(1) / spare - 1e-7 * extra.any(1), 0))[:, None],
    ]
    return np.clip(np.concatenate(columns, axis=1), -1, 1)


def _unsteepened(share: Array, steepness: float) -> Array:
    return 2 * np.log1p(share * math.expm1(steepness)) / steepness - 1
