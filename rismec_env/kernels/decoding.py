"""From actions in [−1, 1] to phases and allocations. docs/environment.md gives the maps."""

import math
from typing import Any

import numpy as np

from rismec_env.jit import Array, kernel
from rismec_env.kernels.physics import MILLI, bit_rate, harvested_power, nearest_level, saturation_power

MAX_TRANSMIT_POWER = 1.0
POWER_STEEPNESS = 12.0
SHARE_STEEPNESS = 6.0
CPU_KNEE, CPU_SPAN = 0.9, 20.0  # the action at the knee, and the knee's frequency over that of the action 0
ACTIVE_DEAD_ZONE = 0.5
STEERING_STEEPNESS = 4.0
STEERING_ROUNDS = 4
# A gap this small is the rounding of a float32 action. It is within the feasibility tolerance.
ROUNDING = 3e-6


@kernel
def pair_phases(table: Array, actions: Array, elements: int) -> Array:
    """The angle of each (real, imaginary) pair."""
    phases = np.empty((len(actions), elements))
    for row in range(len(actions)):
        for n in range(elements):
            real = min(max(actions[row, 2 * n], -1.0), 1.0)
            imag = min(max(actions[row, 2 * n + 1], -1.0), 1.0)
            phases[row, n] = nearest_level(table[0], math.atan2(imag, real))
    return phases


@kernel
def steer(direct: Array, cascades: Array, weights: Array, phases: Array) -> None:
    """A few rounds of θ = −arg Σ w·c/e, the stationarity condition of Σ w·log|e|², into `phases`."""
    links, elements = cascades.shape
    pull, phasor = np.zeros(elements, np.complex128), np.zeros(elements, np.complex128)
    for _ in range(STEERING_ROUNDS):
        # Part of the last pull is kept, or a link in a deep fade makes the rounds oscillate.
        for n in range(elements):
            pull[n] *= 0.5
        for m in range(links):
            effective, spread = direct[m], 1e-300
            for n in range(elements):
                effective += cascades[m, n] * phasor[n]
                spread += cascades[m, n].real ** 2 + cascades[m, n].imag ** 2
            if effective == 0:
                effective = complex(math.sqrt(spread))
            factor = effective.conjugate() * (weights[m] / (effective.real**2 + effective.imag**2 + spread))
            for n in range(elements):
                pull[n] += factor * cascades[m, n]
        for n in range(elements):
            size = math.sqrt(pull[n].real ** 2 + pull[n].imag ** 2)
            phasor[n] = pull[n].conjugate() * (1 / size) if size > 0 else 1 + 0j
    for n in range(elements):
        phases[n] = math.atan2(phasor[n].imag, phasor[n].real)


@kernel
def steered_phases(table: Array, direct: Array, cascades: Array, weights: Array) -> Array:
    count, _, elements = cascades.shape
    phases = np.empty((count, elements))
    for row in range(count):
        steer(direct[row], cascades[row], weights[row], phases[row])
        for n in range(elements):
            phases[row, n] = nearest_level(table[0], phases[row, n])
    return phases


@kernel
def cpu_knee(device: Any) -> float:
    """A few times the frequency that computes the mean demand locally. Useful frequencies lie below it."""
    enough = device.min_bits * device.cycles_per_bit / device.frame_duration
    return min(3 * enough if enough > 0 else device.max_cpu_frequency / 8, device.max_cpu_frequency)


@kernel
def _cpu_frequency(device: Any, action: float) -> float:
    """Cubic up to the action 0, and geometric from there to the knee and from the knee to f_max."""
    knee = cpu_knee(device)
    if action <= 0 or knee == 0:
        return knee / CPU_SPAN * (1 + action) ** 3
    if action <= CPU_KNEE:
        return knee * math.exp(math.log(CPU_SPAN) * (action / CPU_KNEE - 1))
    return knee * (device.max_cpu_frequency / knee) ** ((action - CPU_KNEE) / (1 - CPU_KNEE))


@kernel
def _affordable_frequency(device: Any, f: float, budget: float) -> float:
    cost = device.capacitance * device.frame_duration
    return f if cost * f * f * f <= budget * (1 + ROUNDING) else (max(budget, 0.0) / cost) ** (1 / 3)


@kernel
def needed_time(device: Any, g: float, h: float, demand: float, to: float, rho: float, p: float, f: float) -> float:
    """The backscatter time that a device still needs for its demand, at most one frame."""
    missing = demand - device.frame_duration * f / device.cycles_per_bit
    if to > 0:
        missing -= to * bit_rate(device, p * h)
    if missing <= ROUNDING * demand:
        return 0.0
    rate = bit_rate(device, device.snr_gap * rho * device.max_beacon_power * g * h)
    return min(missing / rate, device.frame_duration)


@kernel
def _economise(device: Any, g: float, stored: float, beacon_time: float, plan: Array, row: int, k: int) -> None:
    """A device that cannot pay for its plan shortens its active slot, then slows a fast CPU, then reflects less."""
    tb, to, rho, p, f = plan[0, row, k], plan[1, row, k], plan[2, row, k], plan[3, row, k], plan[4, row, k]
    incident, cpu_cost = device.max_beacon_power * g, device.capacitance * device.frame_duration
    radio = p / device.amplifier_efficiency + device.active_circuit_power
    consumed = device.backscatter_circuit_power * tb + radio * to + cpu_cost * f * f * f
    own = harvested_power(device, (1 - rho) * incident)
    deficit = consumed - stored - tb * own - (beacon_time - tb) * harvested_power(device, incident)
    if deficit <= ROUNDING * consumed:
        return
    plan[1, row, k] = max(to - deficit / radio, 0.0)
    deficit -= radio * to
    if deficit <= 0:
        return
    slowest = min(f, 2 * cpu_knee(device) / CPU_SPAN)  # below this, the CPU's bits are the cheapest of all
    plan[4, row, k] = max(max(f * f * f - deficit / cpu_cost, 0.0) ** (1 / 3), slowest)
    deficit -= cpu_cost * (f * f * f - slowest**3)
    if deficit > 0 and tb > 0:
        wanted = own + deficit / tb
        headroom = saturation_power(device) - wanted
        absorbed = MILLI * device.harvester_c * wanted / headroom if headroom > 0 else math.inf
        plan[2, row, k] = max(1 - absorbed / incident, 0.0)


@kernel
def decode_allocation(
    table: Array, gains: Array, actions: Array, start: int, stored: Array, demand: Array, demand_first: bool
) -> Array:
    """(tb, to, ρ, p, f) as (5, rows, K), from the action's columns from `start` on."""
    count, devices = len(actions), len(table)
    plan = np.empty((5, count, devices))
    shares, action = np.empty(devices), np.empty(5 * devices + 1)
    duration = table[0].frame_duration
    for row in range(count):
        for column in range(len(action)):
            action[column] = min(max(actions[row, start + column], -1.0), 1.0)
        active, needed, total_share = 0.0, 0.0, 0.0
        for k in range(devices):
            shares[k] = math.exp(SHARE_STEEPNESS * (action[k] + 1) / 2) - 1
            beyond = max(action[devices + k] - ACTIVE_DEAD_ZONE, 0.0) / (1 - ACTIVE_DEAD_ZONE)
            plan[1, row, k] = duration * beyond**2
            plan[2, row, k] = 1 - ((1 - action[2 * devices + k]) / 2) ** 3
            growth = math.exp(POWER_STEEPNESS * (action[3 * devices + k] + 1) / 2) - 1
            plan[3, row, k] = MAX_TRANSMIT_POWER * growth / (math.exp(POWER_STEEPNESS) - 1)
            plan[4, row, k] = _cpu_frequency(table[k], action[4 * devices + k])
            active += plan[1, row, k]
            total_share += shares[k]
        for k in range(devices):
            if active > duration:
                plan[1, row, k] *= duration / active
            plan[0, row, k] = 0.0
            if demand_first:
                g, h, wanted = gains[0, row, k], gains[1, row, k], demand[row % len(demand), k]
                most = duration * harvested_power(table[k], table[k].max_beacon_power * g)
                plan[4, row, k] = _affordable_frequency(table[k], plan[4, row, k], stored[row % len(stored), k] + most)
                to, rho, p, f = plan[1, row, k], plan[2, row, k], plan[3, row, k], plan[4, row, k]
                plan[0, row, k] = needed_time(table[k], g, h, wanted, to, rho, p, f)
            needed += plan[0, row, k]
        left = max(duration - active, 0.0)
        spare = max(left - needed, 0.0) * (1 - max(action[5 * devices], 0.0) ** 2)
        beacon_time = 0.0
        for k in range(devices):
            if needed > left:
                plan[0, row, k] *= left / needed
            plan[0, row, k] += spare * (shares[k] / total_share if total_share > 0 else 1 / devices)
            beacon_time += plan[0, row, k]
        if demand_first:
            for k in range(devices):
                _economise(table[k], gains[0, row, k], stored[row % len(stored), k], beacon_time, plan, row, k)
    return plan
