"""The equations of one frame. `device` is one record of the scenario's table."""

import math
from typing import Any

import numpy as np

from rismec_env.jit import Array, kernel

MILLI = 1e-3
_TAYLOR = tuple(1 / math.factorial(order) for order in range(16))


@kernel
def nearest_level(device: Any, phase: float) -> float:
    """The phase that the surface applies when asked for `phase`."""
    if device.phase_bits == 0:
        return phase
    levels = 1 << int(device.phase_bits)
    step = 2 * math.pi / levels
    return step * (np.rint(phase / step) % levels)


@kernel
def amplitude(device: Any, phase: float) -> float:
    """β(θ) of Abeywickrama, Zhang, Wu and Yuen (2020)."""
    if device.min_amplitude == 1:
        return 1.0
    swing = (math.sin(phase - device.amplitude_offset) + 1) / 2
    return (1 - device.min_amplitude) * swing**device.amplitude_steepness + device.min_amplitude


@kernel
def unit_phasors(phases: Array, real: Array, imag: Array) -> None:
    """e^{jθ} to 1e-14, as the fourth power of a Taylor series at θ/4. Unlike the C library's sine, it vectorises."""
    c = _TAYLOR
    for n in range(len(phases)):
        quarter = (phases[n] - 2 * math.pi * np.rint(phases[n] * (0.5 / math.pi))) / 4
        if abs(quarter) > 0.8:  # a phase so large that rounding has erased its angle
            quarter = 0.0
        x = -quarter * quarter
        cosine = c[0] + x * (c[2] + x * (c[4] + x * (c[6] + x * (c[8] + x * (c[10] + x * (c[12] + x * c[14]))))))
        sine = c[1] + x * (c[3] + x * (c[5] + x * (c[7] + x * (c[9] + x * (c[11] + x * (c[13] + x * c[15]))))))
        sine *= quarter
        cosine, sine = cosine * cosine - sine * sine, 2 * cosine * sine
        real[n], imag[n] = cosine * cosine - sine * sine, 2 * cosine * sine


@kernel
def reflection_coefficients(device: Any, phases: Array) -> tuple[Array, Array]:
    """The real and the imaginary parts of what the elements apply, for a flat array of phases."""
    real, imag, applied = np.empty(len(phases)), np.empty(len(phases)), np.empty(len(phases))
    for n in range(len(phases)):
        applied[n] = nearest_level(device, phases[n])
    unit_phasors(applied, real, imag)
    for n in range(len(phases) if device.min_amplitude < 1 else 0):
        size = amplitude(device, applied[n])
        real[n], imag[n] = size * real[n], size * imag[n]
    return real, imag


@kernel
def power_gains(
    table: Array, g_pu: Array, g_pi: Array, g_iu: Array, h_um: Array, h_ui: Array, h_im: Array, phases: Array
) -> Array:
    """|g|² and |h|², as (2, rows, K)."""
    draws, devices, elements = g_iu.shape
    count = len(phases) if draws == 1 else draws
    gains = np.empty((2, count, devices))
    incoming, outgoing = np.empty(elements, np.complex128), np.empty(elements, np.complex128)
    real, imag = reflection_coefficients(table[0], phases.ravel())
    for row in range(count):
        draw, first = row % draws, row % len(phases) * elements
        for n in range(elements):
            coefficient = complex(real[first + n], imag[first + n])
            incoming[n] = g_pi[draw, n].conjugate() * coefficient
            outgoing[n] = h_im[draw, n] * coefficient
        for k in range(devices):
            g, h = g_pu[draw, k], h_um[draw, k]
            for n in range(elements):
                g += incoming[n] * g_iu[draw, k, n]
                h += outgoing[n] * h_ui[draw, k, n].conjugate()
            gains[0, row, k] = g.real**2 + g.imag**2
            gains[1, row, k] = h.real**2 + h.imag**2
    return gains


@kernel
def saturation_power(device: Any) -> float:
    """The most that the harvester delivers, in watts."""
    return MILLI * (device.harvester_a - device.harvester_b / device.harvester_c)


@kernel
def harvested_power(device: Any, incident: float) -> float:
    """F, from watts to watts, in the form that has no cancellation."""
    return saturation_power(device) * incident / (incident + MILLI * device.harvester_c)


@kernel
def bit_rate(device: Any, received: float) -> float:
    """Bits per second at a received power in watts."""
    return device.bandwidth * math.log1p(received / (device.noise_density * device.bandwidth)) / math.log(2)


@kernel
def _excess(value: float, limit: float) -> float:
    """By how much `value` passes `limit`, relative to the larger of them."""
    return (value - limit) / value if value > limit else 0.0


@kernel
def _outside(value: float, limit: float) -> float:
    if value >= 0:
        return _excess(value, limit)
    return min(-value / limit, 1.0)


@kernel
def frame_outcome(table: Array, gains: Array, allocation: Array, stored: Array, demand: Array) -> tuple[Array, Array]:
    """Per-device and per-frame results, in the order of `Outcome`'s fields."""
    count, devices = allocation.shape[1:]
    each, whole = np.empty((8, count, devices)), np.empty((4, count))
    duration = table[0].frame_duration
    for row in range(count):
        beacon_time, busy, bounds, worst, total_bits, total_energy = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        for k in range(devices):
            beacon_time += max(allocation[0, row, k], 0.0)
        for k in range(devices):
            device = table[k]
            tb, to, rho = allocation[0, row, k], allocation[1, row, k], allocation[2, row, k]
            p, f = allocation[3, row, k], allocation[4, row, k]
            tau, beacon = allocation[5, row, k], allocation[6, row, k]
            if not math.isfinite(tb + to + rho + p + f + tau + beacon + gains[0, row, k]):
                worst = math.inf
            bounds = max(bounds, -tb / duration, -to / duration, -p / MILLI, _outside(rho, 1.0))
            bounds = max(bounds, _outside(f, device.max_cpu_frequency), _outside(tau, duration))
            bounds = min(max(bounds, _outside(beacon, device.max_beacon_power)), 1.0)
            # Values with no physical meaning are flagged above, and count as their nearest bound.
            tb, to, p, f, tau = max(tb, 0.0), max(to, 0.0), max(p, 0.0), max(f, 0.0), max(tau, 0.0)
            rho = min(max(rho, 0.0), 1.0)

            incident, uplink = max(beacon, 0.0) * gains[0, row, k], gains[1, row, k]
            backscatter = tb * bit_rate(device, device.snr_gap * rho * incident * uplink)
            active = to * bit_rate(device, p * uplink) if to > 0 else 0.0
            local = tau * f / device.cycles_per_bit
            bits = backscatter + active + local
            consumed = (
                device.backscatter_circuit_power * tb
                + (p / device.amplifier_efficiency + device.active_circuit_power) * to
                + device.capacitance * f * f * f * tau
            )
            harvested = tb * harvested_power(device, (1 - rho) * incident)
            harvested += (beacon_time - tb) * harvested_power(device, incident)
            missing = _excess(demand[row % len(demand), k], bits)
            overspent = _excess(consumed, harvested + stored[row % len(stored), k])

            each[0, row, k], each[1, row, k], each[2, row, k] = bits, consumed, harvested
            each[3, row, k], each[4, row, k], each[5, row, k] = backscatter, active, local
            each[6, row, k], each[7, row, k] = missing, overspent
            worst = max(worst, missing, overspent)
            busy += tb + to
            total_bits += bits
            total_energy += consumed
        overtime = _excess(busy, duration)
        whole[0, row] = total_bits / total_energy if total_energy > 0 else 0.0
        whole[1, row], whole[2, row], whole[3, row] = max(worst, overtime, bounds), overtime, bounds
    return each, whole
