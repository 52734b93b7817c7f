"""The allocation's Lagrangian, and its bounds by weak duality. Poor multipliers only make those loose.

With Ω, ν ≥ 0, no feasible point has more of bits_weight·bits − energy_weight·energy than the maximum, over all
settings and times, of

    Σ_k (bits_weight·weight_k + Ω_k)·bits_k − (energy_weight + ν_k)·consumed_k
        + ν_k·(harvested_k + stored_k) − Ω_k·demand_k.

That maximum is taken in closed form for p and f, and is bounded by a tangent for ρ. The tangent needs the harvester's
exact slope, and a concave curve: `set_envelope` must have put its concave envelope in the place of any other.
A bound for the largest gains covers smaller ones only if the curve rises up to there.
"""

import math
from dataclasses import dataclass

import numpy as np

from baselines.allocation import problem as pr
from baselines.allocation.compiled import set_envelope
from baselines.allocation.problem import AllocationTask, DeviceProblem, Devices, OneProblem
from rismec_env.arrays import Array
from rismec_env.devices import DeviceRecord
from rismec_env.devices.cpu import cpu_power
from rismec_env.devices.harvesters import harvest_slopes, harvester_of
from rismec_env.devices.harvesters.harvester import MILLI
from rismec_env.devices.radio import best_power, nats, nats_slope
from rismec_env.devices.scaled import TINY
from rismec_env.jit import kernel, subroutine

# Each term moves outward by this share of its size, which is far more than rounding moves it.
ROUNDING = 1e-12
# The same for a harvester's concave envelope, whose point of contact is found to 2^−30.
ENVELOPE_ROUNDING = 1e-8
# A bound on EE is tried at the solver's EE, and at values above it by shares that grow from the first by this factor.
FIRST_RISE = 1e-8
RISE_GROWTH = 4.0
RISES = 60


@subroutine
def _net(gained: float, spent: float) -> float:
    """gained − spent, rounded upward. A NaN becomes infinite, so that it proves nothing."""
    net = (1 + ROUNDING) * gained - (1 - ROUNDING) * spent
    return math.inf if math.isnan(net) else net


@subroutine
def _backscatter_gain(record: DeviceRecord, device: DeviceProblem, w: float, nu: float) -> float:
    """No reflection coefficient has more of w·rate + ν·harvest. That is concave, and so lies under its tangent."""
    absorbed = min(max(pr.best_absorption(record, device, w, nu), 0.0), 1.0)
    harvest, harvest_slope, _ = pr.own_harvest(record, device, absorbed)
    if device.line_end > 0:
        harvest += ENVELOPE_ROUNDING * device.full_harvest
    snr = device.snr * (1 - absorbed)
    slope = nu * harvest_slope - w * device.snr * nats_slope(snr)
    return w * nats(snr) + nu * harvest + max(slope * (1 - absorbed), -slope * absorbed)


@kernel
def dual_value(records: Array, devices: Devices, active: bool, bits_weight: float, energy_weight: float) -> float:
    """No feasible point has more of bits_weight·bits − energy_weight·energy. It takes the devices' Ω and ν.

    The Lagrangian is linear in the times, so its maximum gives the whole frame to the best slot, or to none.
    """
    harvest_worth = 0.0
    for device in devices:
        harvest_worth += max(device.nu, TINY) * device.full_harvest
    total = 0.0
    best_slot = 0.0
    for k in range(len(devices)):
        device = devices[k]
        omega = max(device.omega, TINY)
        nu = max(device.nu, TINY)
        w = bits_weight * device.weight + omega
        e = energy_weight + nu

        gained = _backscatter_gain(records[k], device, w, nu) + harvest_worth
        # In its own slot a device does not harvest in full, so its term of `harvest_worth` is taken off again.
        best_slot = max(best_slot, _net(gained, e * device.backscatter_cost + nu * device.full_harvest))
        if active:
            power = best_power(device.uplink, e / w)
            best_slot = max(best_slot, _net(w * nats(device.uplink * power), e * (power + device.active_cost)))
        local = pr.best_local(device, w, e)
        total += _net(w * local + nu * device.stored, e * cpu_power(device.cpu_cost, local) + omega * device.demand)
    return total + best_slot


@subroutine
def _efficiency_bound(records: Array, devices: Devices, task: AllocationTask, demand: float) -> float:
    """If bits − η·energy ≤ S, and bits ≥ the demand B, then EE ≤ η·B/(B − S). A small demand needs a larger η."""
    bound = math.inf
    rise = FIRST_RISE
    for _ in range(RISES):
        efficiency = max(task.energy_weight, TINY) * (1 + rise)
        if not efficiency < bound:
            break
        surplus = dual_value(records, devices, task.radio_allowed, 1.0, efficiency)
        if surplus <= 0:
            return efficiency
        if surplus < demand:
            bound = min(bound, efficiency / (1 - surplus / demand))
        if bound < efficiency * (1 + pr.EFFICIENCY_ACCURACY / 10):
            break
        rise *= RISE_GROWTH
    return bound


@subroutine
def _rises(record: DeviceRecord, incident: float) -> bool:
    """Up to this incident power. A curve that is first convex and then concave has its least slope at an end."""
    return bool(harvest_slopes(record, TINY)[0] >= 0 and harvest_slopes(record, incident)[0] >= 0)


@subroutine
def _proven_bound(records: Array, devices: Devices, task: AllocationTask) -> float:
    demand = 0.0
    supply = 0.0
    for k in range(len(devices)):
        if not _rises(records[k], devices[k].incident):
            return math.inf
        set_envelope(records[k], devices[k], 0.0, 1.0)
        demand += (1 - ROUNDING) * devices[k].weight * devices[k].demand
        supply += devices[k].stored + devices[k].full_harvest
    if demand > 0 and pr.cannot_start(devices):
        return 0.0
    if task.status != pr.SOLVED and demand > 0:
        # A feasible point delivers the demand and spends at most the supply, so it would pass this.
        bits_weight = max(task.bits_weight, 0.0)
        energy_weight = max(task.energy_weight, 0.0)
        most = dual_value(records, devices, task.radio_allowed, bits_weight, energy_weight)
        if most + _net(energy_weight * supply, bits_weight * demand) < 0:
            return 0.0
    if task.objective == pr.EFFICIENCY:
        bound = _efficiency_bound(records, devices, task, demand)
        if bound < math.inf:
            return bound
        for device in devices:  # multipliers so poor are worse than none
            device.omega = device.nu = 0.0
        return _efficiency_bound(records, devices, task, demand)
    if pr.cannot_start(devices):
        return TINY  # idling is feasible, so this is no outage
    return max(dual_value(records, devices, task.radio_allowed, 1.0, 0.0), TINY)


@kernel
def proven_bounds(records: Array, devices: Array, tasks: Array, bounds: Array) -> None:
    """After a solve, converged or not: the most EE or bits of each problem. 0 proves that it is infeasible."""
    for row in range(len(tasks)):
        bound = _proven_bound(records[row % len(records)], devices[row], tasks[row])
        bounds[row] = bound if bound >= 0 else math.inf


@dataclass(frozen=True)
class Prices:
    omega: Array
    nu: Array
    time: float
    bits_weight: float
    energy_weight: float


@kernel
def _closed_forms(records: Array, devices: Devices, w: Array, e: Array, nu: Array, settings: Array) -> None:
    for k in range(len(devices)):
        settings[0, k] = 1 - pr.best_absorption(records[k], devices[k], w[k], nu[k])
        settings[1, k] = best_power(devices[k].uplink, e[k] / w[k])
        settings[2, k] = pr.best_local(devices[k], w[k], e[k])


def closed_forms(problem: OneProblem, prices: Prices, most_power: Array | float = np.inf) -> Array:
    """The settings (ρ, q, local) that maximise the Lagrangian, as (3, K)."""
    settings = np.empty((3, len(prices.nu)))
    w = np.maximum(prices.bits_weight * problem.devices.weight + prices.omega, TINY)
    e = np.maximum(prices.energy_weight * problem.devices.energy_price + prices.nu, 1e-12 * w)
    _closed_forms(np.asarray(problem.records), np.asarray(problem.devices), w, e, prices.nu, settings)
    settings[1] = np.minimum(settings[1], most_power)
    return settings


def activities(problem: OneProblem, settings: Array | tuple[Array, Array, Array]) -> Array:
    """What one frame of each of the 3K activities gives: (bits, consumed, harvested) by device and activity."""
    records, devices, _ = problem
    rho, power, local = settings
    own = harvester_of(records).power(records, devices.incident * (1 - rho)) / MILLI
    on_line = 1 - rho < devices.line_end  # as in `pr.own_harvest`
    own = np.where(on_line, devices.line_offset + devices.line_slope * (1 - rho), own)
    full = devices.full_harvest
    harvested = np.hstack([full[:, None] + np.diag(own - full), np.zeros((len(own), 2 * len(own)))])
    bits = nats(devices.snr * rho), nats(devices.uplink * power), local
    consumed = devices.backscatter_cost, power + devices.active_cost, cpu_power(devices.cpu_cost, local)
    return np.array([*(np.hstack([np.diag(part) for part in parts]) for parts in (bits, consumed)), harvested])


def totals(problem: OneProblem) -> Array:
    """Each device's bits, consumption and harvest at the problem's point."""
    point = problem.devices
    times = np.concatenate([point.tb, point.to, np.ones(len(point))])
    return np.asarray(activities(problem, (point.rho, point.power, point.local)) @ times)


def lagrangian_rates(problem: OneProblem, columns: Array, prices: Prices) -> Array:
    """The Lagrangian's gain from one frame of each activity, as (3, K)."""
    w = prices.bits_weight * problem.devices.weight + prices.omega
    e = prices.energy_weight * problem.devices.energy_price + prices.nu
    return np.asarray(w @ columns[0] - e @ columns[1] + prices.nu @ columns[2]).reshape(3, -1)


def dual_bound(problem: OneProblem, prices: Prices) -> float:
    """No feasible point has more of bits_weight·bits − energy_weight·energy."""
    devices = problem.devices.copy()
    devices.omega = prices.omega
    devices.nu = prices.nu
    weights = float(prices.bits_weight), float(prices.energy_weight)
    return dual_value(np.asarray(problem.records), np.asarray(devices), bool(problem.task.radio_allowed), *weights)


def record_answer(problem: OneProblem, prices: Prices, bits: float, energy: float) -> None:
    _, devices, task = problem
    devices.omega = prices.omega
    devices.nu = prices.nu
    task.bits = bits
    task.energy = energy
    task.time_price = prices.time
    task.bits_weight = prices.bits_weight
    task.energy_weight = prices.energy_weight
