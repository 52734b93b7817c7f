"""The bits, joules and violations of one frame."""

import math

from rismec_env.arrays import Array
from rismec_env.devices import DeviceRecord
from rismec_env.devices.cpu import cpu_power, local_bits
from rismec_env.devices.harvesters import frame_harvest, harvested_power
from rismec_env.devices.harvesters.harvester import MILLI
from rismec_env.devices.radio import backscattered, bit_rate, radio_power
from rismec_env.jit import kernel, record_of, subroutine


class PlanRecord:
    """A device's part of a `Decision`."""

    backscatter_time: float
    active_time: float
    reflection: float
    transmit_power: float
    cpu_frequency: float
    execution_time: float
    beacon_power: float


class DeviceResult:
    """A device's part of an `Outcome`, in its order."""

    bits: float
    consumed: float
    harvested: float
    backscatter_bits: float
    active_bits: float
    local_bits: float
    bits_violation: float
    energy_violation: float


class FrameResult:
    """The rest of an `Outcome`, in its order."""

    energy_efficiency: float
    violation: float
    time_violation: float
    bounds_violation: float
    weighted_bits: float


PLAN, DEVICE_RESULT, FRAME_RESULT = map(record_of, (PlanRecord, DeviceResult, FrameResult))


@subroutine
def consumed_energy(device: DeviceRecord, tb: float, to: float, p: float, f: float, tau: float) -> float:
    return device.backscatter_circuit_power * tb + radio_power(device, p) * to + cpu_power(device.capacitance, f) * tau


@subroutine
def _excess(value: float, limit: float) -> float:
    """By how much `value` passes `limit`, relative to the larger of them."""
    return (value - limit) / value if value > limit else 0.0


@subroutine
def _outside(value: float, limit: float) -> float:
    return _excess(value, limit) if value >= 0 else min(-value / limit, 1.0)


@subroutine
def _bounds_violation(device: DeviceRecord, plan: PlanRecord) -> float:
    duration = device.frame_duration
    negative = max(0.0, -plan.backscatter_time / duration, -plan.active_time / duration, -plan.transmit_power / MILLI)
    outside = max(
        _outside(plan.reflection, 1.0),
        _outside(plan.cpu_frequency, device.max_cpu_frequency),
        _outside(plan.execution_time, duration),
        _outside(plan.beacon_power, device.max_beacon_power),
    )
    return min(max(negative, outside), 1.0)


@subroutine
def _is_finite(plan: PlanRecord, g: float) -> bool:
    times = plan.backscatter_time + plan.active_time + plan.execution_time
    return math.isfinite(times + plan.reflection + plan.transmit_power + plan.cpu_frequency + plan.beacon_power + g)


@subroutine
def _device_outcome(
    device: DeviceRecord, g: float, h: float, plan: PlanRecord, beacon_time: float, result: DeviceResult
) -> None:
    """Values with no physical meaning count as their nearest bound. `_bounds_violation` reports them."""
    tb = max(plan.backscatter_time, 0.0)
    to = max(plan.active_time, 0.0)
    rho = min(max(plan.reflection, 0.0), 1.0)
    p = max(plan.transmit_power, 0.0)
    f = max(plan.cpu_frequency, 0.0)
    tau = max(plan.execution_time, 0.0)
    incident = max(plan.beacon_power, 0.0) * g

    result.backscatter_bits = tb * bit_rate(device, backscattered(device, rho * incident, h))
    result.active_bits = to * bit_rate(device, p * h) if to > 0 else 0.0
    result.local_bits = local_bits(device, f, tau)
    result.bits = result.backscatter_bits + result.active_bits + result.local_bits
    result.consumed = consumed_energy(device, tb, to, p, f, tau)
    own_harvest = harvested_power(device, (1 - rho) * incident)
    result.harvested = frame_harvest(tb, own_harvest, beacon_time, harvested_power(device, incident))
    result.bits_violation = _excess(device.min_bits, result.bits)
    result.energy_violation = _excess(result.consumed, result.harvested + device.initial_energy)


@kernel
def frame_outcome(records: Array, gains: Array, plans: Array, each: Array, whole: Array) -> None:
    """Fill in `each` device's and the `whole` frame's results. A single row of `records` serves every frame.

    A NaN would pass every comparison, so it makes the violation infinite.
    """
    count, devices = plans.shape
    for row in range(count):
        network = records[row % len(records)]
        beacon_time = busy = bounds = worst = total_bits = total_energy = 0.0
        for k in range(devices):
            beacon_time += max(plans[row, k].backscatter_time, 0.0)
        for k in range(devices):
            device = network[k]
            plan = plans[row, k]
            result = each[row, k]
            _device_outcome(device, gains[row, k], gains[row, devices + k], plan, beacon_time, result)
            if not _is_finite(plan, gains[row, k]) or math.isnan(result.harvested):
                worst = math.inf
            worst = max(worst, result.bits_violation, result.energy_violation)
            bounds = max(bounds, _bounds_violation(device, plan))
            busy += max(plan.backscatter_time, 0.0) + max(plan.active_time, 0.0)
            total_bits += device.bit_weights * result.bits
            total_energy += result.consumed
        frame = whole[row]
        frame.weighted_bits = total_bits
        frame.energy_efficiency = total_bits / total_energy if total_energy > 0 else 0.0
        frame.time_violation = _excess(busy, network[0].frame_duration)
        frame.bounds_violation = bounds
        frame.violation = max(worst, frame.time_violation, bounds)
