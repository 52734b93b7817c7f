"""The bits, joules and violations of one frame."""

import math
from typing import Any

from rismec_env.devices.cpu import cpu_power, local_bits
from rismec_env.devices.harvesters import frame_harvest, harvested_power
from rismec_env.devices.harvesters.harvester import MILLI
from rismec_env.devices.radio import backscattered, bit_rate, radio_power
from rismec_env.jit import Array, kernel, record_type, subroutine

# A device's part of a `Decision`, and a device's and the frame's parts of an `Outcome`, in its order.
PLAN = record_type("backscatter_time active_time reflection transmit_power cpu_frequency execution_time beacon_power")
DEVICE_RESULT = record_type(
    "bits consumed harvested backscatter_bits active_bits local_bits bits_violation energy_violation"
)
FRAME_RESULT = record_type("energy_efficiency violation time_violation bounds_violation weighted_bits")


@subroutine
def consumed_energy(device: Any, tb: float, to: float, p: float, f: float, tau: float) -> float:
    return device.backscatter_circuit_power * tb + radio_power(device, p) * to + cpu_power(device.capacitance, f) * tau


@subroutine
def _excess(value: float, limit: float) -> float:
    """By how much `value` passes `limit`, relative to the larger of them."""
    return (value - limit) / value if value > limit else 0.0


@subroutine
def _outside(value: float, limit: float) -> float:
    return _excess(value, limit) if value >= 0 else min(-value / limit, 1.0)


@kernel
def frame_outcome(records: Array, gains: Array, plans: Array, each: Array, whole: Array) -> None:
    """Fill in `each` device's and the `whole` frame's results. A single row of `records` serves every frame."""
    count, devices = plans.shape
    for row in range(count):
        network = records[row % len(records)]
        duration = network[0].frame_duration
        beacon_time, busy, bounds, worst, total_bits, total_energy = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        for k in range(devices):
            beacon_time += max(plans[row, k].backscatter_time, 0.0)
        for k in range(devices):
            device, plan, result = network[k], plans[row, k], each[row, k]
            tb, to, rho, p = plan.backscatter_time, plan.active_time, plan.reflection, plan.transmit_power
            f, tau, beacon = plan.cpu_frequency, plan.execution_time, plan.beacon_power
            if not math.isfinite(tb + to + rho + p + f + tau + beacon + gains[row, k]):
                worst = math.inf
            bounds = max(bounds, -tb / duration, -to / duration, -p / MILLI, _outside(rho, 1.0))
            bounds = max(bounds, _outside(f, device.max_cpu_frequency), _outside(tau, duration))
            bounds = min(max(bounds, _outside(beacon, device.max_beacon_power)), 1.0)
            # Values with no physical meaning are flagged above, and count as their nearest bound.
            tb, to, p, f, tau = max(tb, 0.0), max(to, 0.0), max(p, 0.0), max(f, 0.0), max(tau, 0.0)
            rho = min(max(rho, 0.0), 1.0)

            incident, uplink = max(beacon, 0.0) * gains[row, k], gains[row, devices + k]
            result.backscatter_bits = tb * bit_rate(device, backscattered(device, rho * incident, uplink))
            result.active_bits = to * bit_rate(device, p * uplink) if to > 0 else 0.0
            result.local_bits = local_bits(device, f, tau)
            result.bits = result.backscatter_bits + result.active_bits + result.local_bits
            result.consumed = consumed_energy(device, tb, to, p, f, tau)
            own, full = harvested_power(device, (1 - rho) * incident), harvested_power(device, incident)
            result.harvested = frame_harvest(tb, own, beacon_time, full)
            if math.isnan(result.harvested):  # which would pass every comparison below
                worst = math.inf
            result.bits_violation = _excess(device.min_bits, result.bits)
            result.energy_violation = _excess(result.consumed, result.harvested + device.initial_energy)
            worst = max(worst, result.bits_violation, result.energy_violation)
            busy += tb + to
            total_bits += device.bit_weights * result.bits
            total_energy += result.consumed
        frame = whole[row]
        frame.weighted_bits = total_bits
        frame.energy_efficiency = total_bits / total_energy if total_energy > 0 else 0.0
        frame.time_violation, frame.bounds_violation = _excess(busy, duration), bounds
        frame.violation = max(worst, frame.time_violation, bounds)
