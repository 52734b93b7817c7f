"""The Lagrangian dual of the allocation, which shows whether an answer is optimal."""

from dataclasses import dataclass

import numpy as np

from baselines.kernels import problem as pr
from rismec_env.jit import Array


@dataclass(frozen=True)
class Prices:
    omega: Array
    nu: Array
    time: float
    bits_weight: float
    energy_weight: float


def closed_forms(problem: Array, prices: Prices, most_power: Array | float = np.inf) -> Array:
    """The (ρ, q, local) that maximise the Lagrangian, as (3, K)."""
    settings = np.empty((3, len(problem)))
    for k, device in enumerate(problem):
        w = max(prices.bits_weight + prices.omega[k], pr.TINY)
        e = max(prices.energy_weight + prices.nu[k], 1e-12 * w)
        absorbed = pr.best_absorption(device[pr.SNR], device[pr.INCIDENT], device[pr.SATURATION], w, prices.nu[k])
        local = pr.best_local(device[pr.CPU_COST], device[pr.CPU_LIMIT], w, e)
        settings[:, k] = 1 - absorbed, pr.best_power(device[pr.UPLINK], w, e), local
    settings[1] = np.minimum(settings[1], most_power)
    return settings


def activities(problem: Array, settings: Array) -> Array:
    """What one frame of each of the 3K activities gives: (bits, consumed, harvested) by device and activity."""
    snr, uplink, incident, saturation, cost, active_cost, cpu_cost = problem[:, : pr.CPU_LIMIT].T
    rho, power, local = settings
    full, absorbed = saturation * incident / (1 + incident), incident * (1 - rho)
    harvested = np.zeros((len(problem), 3 * len(problem)))
    harvested[:, : len(problem)] = full[:, None] + np.diag(saturation * absorbed / (1 + absorbed) - full)
    bits = np.hstack([np.diag(part) for part in (np.log1p(snr * rho), np.log1p(uplink * power), local)])
    consumed = np.hstack([np.diag(part) for part in (cost, power + active_cost, cpu_cost * local**3)])
    return np.array([bits, consumed, harvested])


def lagrangian_rates(columns: Array, prices: Prices) -> Array:
    """The Lagrangian's gain from one frame of each activity, as (3, K)."""
    w, e = prices.bits_weight + prices.omega, prices.energy_weight + prices.nu
    return np.asarray(w @ columns[0] - e @ columns[1] + prices.nu @ columns[2]).reshape(3, -1)


def dual_bound(problem: Array, prices: Prices, active: bool) -> float:
    """No feasible point has more of bits_weight·bits − energy_weight·energy."""
    rates = lagrangian_rates(activities(problem, closed_forms(problem, prices)), prices)
    constants = prices.nu @ problem[:, pr.STORED] - prices.omega @ problem[:, pr.DEMAND]
    return float(max(rates[: 1 + active].max(), 0) + rates[2].sum() + constants)
