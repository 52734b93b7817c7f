"""The allocation problem at fixed phases, in scaled units, and its closed forms (Theorems 1–3, mended).

Time is in frames, power in mW, energy in mW·T and data in B·T nats. A problem has one row for each device:

    bits     = tb·log(1 + SNR·ρ) + to·log(1 + UPLINK·q) + local             q = p/δ
    consumed = BACKSCATTER_COST·tb + (q + ACTIVE_COST)·to + CPU_COST·local³
    F(share) = SATURATION·x/(1 + x)                                        x = share·INCIDENT

The closed forms maximise w·bits − e·consumed + ν·harvested.
"""

import math

import numpy as np

from baselines.kernels import kernel
from rismec_env.jit import Array
from rismec_env.kernels.physics import MILLI, saturation_power

# Columns of a problem.
SNR, UPLINK, INCIDENT, SATURATION, BACKSCATTER_COST, ACTIVE_COST, CPU_COST, CPU_LIMIT, DEMAND, STORED = range(10)
# Columns of a point: the scaled decision, then the multipliers Ω and ν of the device's two constraints.
TB, TO, RHO, POWER, LOCAL, OMEGA, NU = range(7)
# Entries of a summary: λ, the Lagrangian's weights of total bits and total energy, the totals, and what
# elastic demands cost.
LAMBDA, BITS_WEIGHT, ENERGY_WEIGHT, BITS, ENERGY, ITERATIONS, PENALTY = range(7)
# Objectives. SHORTFALL is the elastic problem, which minimises ½·Σ(missing share of the demand)².
EFFICIENCY, THROUGHPUT, LEAST_ENERGY, TCHEBYCHEFF, SHORTFALL = range(5)
HYBRID, BACKSCATTER_LOCAL, BACKSCATTER = range(3)
SOLVED, INFEASIBLE, NOT_CONVERGED = range(3)

TINY = 1e-40


@kernel
def set_gains(table: Array, gains: Array, problem: Array) -> None:
    """Write the three columns that depend on `gains`: |g|² for the K devices and then |h|²."""
    for k in range(len(table)):
        device = table[k]
        incident = device.max_beacon_power * gains[k]
        uplink = gains[len(table) + k] / (device.noise_density * device.bandwidth)
        problem[k, SNR] = max(device.snr_gap * incident * uplink, TINY)
        problem[k, UPLINK] = max(MILLI * device.amplifier_efficiency * uplink, TINY)
        problem[k, INCIDENT] = max(incident / (MILLI * device.harvester_c), TINY)


@kernel
def build_problems(table: Array, gains: Array, stored: Array, demand: Array, modes: int) -> Array:
    """One problem for each row of `gains`."""
    problems = np.empty((len(gains), len(table), 10))
    for row in range(len(gains)):
        problem = problems[row]
        set_gains(table, gains[row], problem)
        for k in range(len(table)):
            device = table[k]
            frequency_unit = device.bandwidth * device.cycles_per_bit / math.log(2)
            data_unit = device.bandwidth * device.frame_duration / math.log(2)
            problem[k, SATURATION] = saturation_power(device) / MILLI
            problem[k, BACKSCATTER_COST] = device.backscatter_circuit_power / MILLI
            problem[k, ACTIVE_COST] = device.active_circuit_power / MILLI
            problem[k, CPU_COST] = device.capacitance * frequency_unit**3 / MILLI
            problem[k, CPU_LIMIT] = 0.0 if modes == BACKSCATTER else device.max_cpu_frequency / frequency_unit
            problem[k, DEMAND] = demand[row % len(demand), k] / data_unit
            problem[k, STORED] = stored[row % len(stored), k] / (MILLI * device.frame_duration)
    return problems


@kernel
def harvest(saturation: float, incident: float) -> float:
    return saturation * incident / (1 + incident)


@kernel
def best_absorption(snr: float, incident: float, saturation: float, w: float, nu: float) -> float:
    """1 − ρ: the root of the theorems' quadratic, arranged so that nothing cancels."""
    price = nu * saturation
    excess = price * incident * (1 + 1 / snr) - w
    if excess <= 0:
        return 0.0
    linear = 2 * w + price
    return min(2 * excess / (incident * (linear + math.sqrt(linear * linear + 4 * w * excess))), 1.0)


@kernel
def best_power(uplink: float, w: float, e: float) -> float:
    """Water-filling."""
    return max(w / e - 1 / uplink, 0.0)


@kernel
def best_local(cpu_cost: float, cpu_limit: float, w: float, e: float) -> float:
    return min(math.sqrt(w / (3 * e * cpu_cost)), cpu_limit)


@kernel
def gain_slopes(problem: Array, point: Array, bits_weight: float, slopes: Array) -> None:
    """The Lagrangian's derivative in each log-gain. At an optimum it is the optimal value's too."""
    devices = len(problem)
    beacon_time = 0.0
    for k in range(devices):
        beacon_time += point[k, TB]
    for k in range(devices):
        snr, radio = problem[k, SNR] * point[k, RHO], problem[k, UPLINK] * point[k, POWER]
        incident = problem[k, INCIDENT]
        absorbed = incident * (1 - point[k, RHO])
        w = bits_weight + point[k, OMEGA]
        backscatter = w * point[k, TB] * snr / (1 + snr)
        own, others = point[k, TB] * absorbed / (1 + absorbed) ** 2, incident / (1 + incident) ** 2
        harvested = problem[k, SATURATION] * (own + (beacon_time - point[k, TB]) * others)
        slopes[k] = backscatter + point[k, NU] * harvested
        slopes[devices + k] = backscatter + w * point[k, TO] * radio / (1 + radio)
