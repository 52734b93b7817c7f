"""One problem's totals and its Lagrangian dual in NumPy, which show whether an answer is feasible and optimal."""

from dataclasses import dataclass

import numpy as np

from baselines.allocation import problem as pr
from baselines.allocation.dual_bound import dual_value
from baselines.allocation.problem import Problems
from rismec_env.devices.cpu import cpu_power
from rismec_env.devices.harvesters import harvester_of
from rismec_env.devices.harvesters.harvester import MILLI
from rismec_env.devices.radio import best_power, nats
from rismec_env.devices.scaled import TINY
from rismec_env.jit import Array, kernel


@dataclass(frozen=True)
class Prices:
    omega: Array
    nu: Array
    time: float
    bits_weight: float
    energy_weight: float


@kernel
def _closed_forms(records: Array, devices: Array, w: Array, e: Array, nu: Array, settings: Array) -> None:
    for k in range(len(devices)):
        settings[0, k] = 1 - pr.best_absorption(records[k], devices[k], w[k], nu[k])
        settings[1, k] = best_power(devices[k].uplink, e[k] / w[k])
        settings[2, k] = pr.best_local(devices[k], w[k], e[k])


def closed_forms(problem: Problems, prices: Prices, most_power: Array | float = np.inf) -> Array:
    """The settings (ρ, q, local) that maximise the Lagrangian, as (3, K)."""
    settings = np.empty((3, len(prices.nu)))
    w = np.maximum(prices.bits_weight * problem.devices.weight + prices.omega, TINY)
    e = np.maximum(prices.energy_weight + prices.nu, 1e-12 * w)
    _closed_forms(np.asarray(problem.records), np.asarray(problem.devices), w, e, prices.nu, settings)
    settings[1] = np.minimum(settings[1], most_power)
    return settings


def activities(problem: Problems, settings: Array | tuple[Array, Array, Array]) -> Array:
    """What one frame of each of the 3K activities gives: (bits, consumed, harvested) by device and activity."""
    records, devices, _ = problem
    rho, power, local = settings
    own = harvester_of(records).power(records, devices.incident * (1 - rho)) / MILLI
    own = np.where(1 - rho < devices.knee, devices.offset + devices.tilt * (1 - rho), own)  # see `pr.own_harvest`
    full = devices.full_harvest
    harvested = np.hstack([full[:, None] + np.diag(own - full), np.zeros((len(own), 2 * len(own)))])
    bits = nats(devices.snr * rho), nats(devices.uplink * power), local
    consumed = devices.backscatter_cost, power + devices.active_cost, cpu_power(devices.cpu_cost, local)
    return np.array([*(np.hstack([np.diag(part) for part in parts]) for parts in (bits, consumed)), harvested])


def totals(problem: Problems) -> Array:
    """Each device's bits, consumption and harvest at the problem's point."""
    point = problem.devices
    times = np.concatenate([point.tb, point.to, np.ones(len(point))])
    return np.asarray(activities(problem, (point.rho, point.power, point.local)) @ times)


def lagrangian_rates(problem: Problems, columns: Array, prices: Prices) -> Array:
    """The Lagrangian's gain from one frame of each activity, as (3, K)."""
    w = prices.bits_weight * problem.devices.weight + prices.omega
    e = prices.energy_weight + prices.nu
    return np.asarray(w @ columns[0] - e @ columns[1] + prices.nu @ columns[2]).reshape(3, -1)


def dual_bound(problem: Problems, prices: Prices) -> float:
    """No feasible point has more of bits_weight·bits − energy_weight·energy."""
    devices = problem.devices.copy()
    devices.omega = prices.omega
    devices.nu = prices.nu
    weights = float(prices.bits_weight), float(prices.energy_weight)
    return dual_value(np.asarray(problem.records), np.asarray(devices), bool(problem.tasks.active), *weights)


def record_answer(problem: Problems, prices: Prices, bits: float, energy: float) -> None:
    _, devices, task = problem
    devices.omega = prices.omega
    devices.nu = prices.nu
    task.bits = bits
    task.energy = energy
    task.time_price = prices.time
    task.bits_weight = prices.bits_weight
    task.energy_weight = prices.energy_weight
