"""Theorems 1–3: closed forms for ρ, p and f at given multipliers, and a linear program for the times."""

import numpy as np

from baselines.allocation import problem as pr
from baselines.allocation.compiled import TANGENTS, set_envelope, set_tangent
from baselines.allocation.duality import (
    Prices,
    activities,
    closed_forms,
    dual_bound,
    lagrangian_rates,
    record_answer,
    totals,
)
from baselines.allocation.highs import minimise
from baselines.allocation.problem import OneProblem
from rismec_env.arrays import Array
from rismec_env.devices.scaled import TINY
from rismec_env.errors import SolverError
from rismec_env.outcome import TOLERANCE

GAP = 1e-6  # relative, between the linear program and the dual bound
MAX_ROUNDS = 200
SUBGRADIENT_STEPS = 300
POWER_GROWTH = 10  # in one round. Where energy has no price yet, the closed forms ask for unlimited power
ENERGY_UNIT_SHARE = 1e-2  # of a frame's backscatter energy, which is the unit of the rows of energy
PROGRAM_TOLERANCE = 1e-10  # the least that HiGHS takes


def _pool_columns(problem: OneProblem, pool: list[Array]) -> tuple[Array, Array, Array, Array]:
    """With a column for each setting in `pool`: the devices' bits, consumption and harvest, and the rows of time.

    The first of those rows is the channel's, and each CPU has one.
    """
    devices = len(problem.devices)
    bits, consumed, harvested = np.concatenate([activities(problem, settings) for settings in pool], axis=2)
    on_channel = np.tile(np.repeat([1.0, 1.0, 0.0], devices), len(pool))
    on_cpu = np.tile(np.eye(devices, 3 * devices, 2 * devices), len(pool))
    return bits, consumed, harvested, np.vstack([on_channel, on_cpu])


def _mean_point(pool: list[Array], shares: Array) -> Array:
    """By concavity, the time-weighted mean of a device's settings does at least as well as their mixture."""
    by_round = shares.reshape(len(pool), 3, -1)
    times = by_round.sum(0)
    sums = (by_round * np.array(pool)).sum(0)
    means = sums[:2] / np.maximum(times[:2], TINY)
    return np.array([*times[:2], *means, sums[2]])


def _time_program(problem: OneProblem, pool: list[Array], objective: int) -> tuple[Array, Array, Prices] | None:
    """Share the frame among all settings in `pool`. Returns the point, (bits, energy, cost), and the prices."""
    devices = len(problem.devices)
    bits, consumed, harvested, time_rows = _pool_columns(problem, pool)
    # HiGHS's tolerances are absolute, so each row is put in units of its own size.
    demand = problem.devices.demand
    data_unit = np.where(demand > 0, demand, 1.0)
    unit = ENERGY_UNIT_SHARE * problem.devices.backscatter_cost.mean()
    rows = np.vstack([-bits / data_unit[:, None], (consumed - harvested) / unit, time_rows])
    limits = np.concatenate([-demand / data_unit, problem.devices.stored / unit, np.ones(devices + 1)])
    total_bits = problem.devices.weight @ bits
    total_energy = consumed.sum(0)

    # One more variable is the missing share of the demand, Charnes and Cooper's scale, or the distance χ.
    extra = np.zeros(len(limits))
    extra_cost = 0.0
    cost = -total_bits
    if objective == pr.SHORTFALL:
        extra[:devices] = -1
        extra_cost = 1.0
        cost = 0 * cost
    elif objective == pr.LEAST_ENERGY:
        cost = total_energy / unit
    elif objective == pr.EFFICIENCY:
        rows = np.vstack([rows, total_energy / (100 * unit)])
        extra = np.append(-limits, 0)
        limits = np.append(0 * limits, 1)
    elif objective == pr.TCHEBYCHEFF:
        rows = np.vstack([rows, -problem.task.bits_scale * total_bits, problem.task.energy_scale * total_energy])
        extra = np.append(extra, [-1, -1])
        limits = np.append(limits, [-1, 0])
        extra_cost = 1.0
        cost = 0 * cost
    most_radio_time = np.inf if problem.task.radio_allowed else 0
    upper = np.append(np.tile(np.repeat([np.inf, most_radio_time, np.inf], devices), len(pool)), np.inf)
    costs = np.append(cost, extra_cost)
    result = minimise(costs, np.column_stack([rows, extra]), limits, upper, PROGRAM_TOLERANCE)
    if result is None:
        return None
    optimum, duals = result
    scale = optimum[-1] if objective == pr.EFFICIENCY else 1
    if scale < 1e-9:
        return None

    shares = np.maximum(optimum[:-1], 0) / scale
    if objective == pr.LEAST_ENERGY:
        duals *= unit
    weights = {
        pr.SHORTFALL: (0.0, 0.0),
        pr.THROUGHPUT: (1.0, 0.0),
        pr.LEAST_ENERGY: (0.0, 1.0),
        pr.EFFICIENCY: (1.0, duals[-1] / (100 * unit)),
        pr.TCHEBYCHEFF: (duals[-2] * problem.task.bits_scale, duals[-1] * problem.task.energy_scale),
    }[objective]
    prices = Prices(duals[:devices] / data_unit, duals[devices : 2 * devices] / unit, duals[2 * devices], *weights)
    return _mean_point(pool, shares), np.array([total_bits @ shares, total_energy @ shares, costs @ optimum]), prices


def _generate(problem: OneProblem, pool: list[Array], objective: int) -> tuple[Array, Array, Prices] | None:
    """Grow `pool` until the duality gap closes. None means that the demand cannot be met."""
    for _ in range(MAX_ROUNDS):
        result = _time_program(problem, pool, objective)
        if result is None:
            break
        _, (bits, energy, cost), prices = result
        bound = dual_bound(problem, prices)
        if objective == pr.SHORTFALL:
            if cost < 1e-10:
                return result
            if bound < -1e-10:
                return None
        else:
            gained = prices.bits_weight * bits
            spent = prices.energy_weight * energy
            if bound - gained + spent <= GAP * (gained + spent):
                return result
        settings = closed_forms(problem, prices, POWER_GROWTH * np.max(pool, axis=0)[1])
        if np.allclose(settings, pool[-1], rtol=PROGRAM_TOLERANCE, atol=0):  # the program would stay as it is
            break
        pool.append(settings)
    raise SolverError("the closed-form solver's linear programs did not converge")


def _feasible_pool(problem: OneProblem) -> list[Array] | None:
    local = np.minimum(problem.devices.demand, problem.devices.cpu_limit)
    pool = [
        np.array([np.full(len(problem.devices), rho), np.ones(len(problem.devices)), rho * local]) for rho in (1.0, 0.1)
    ]
    return pool if _generate(problem, pool, pr.SHORTFALL) else None


def _deliver(result: tuple[Array, Array, Prices], problem: OneProblem) -> int:
    point, (bits, energy, _), prices = result
    for name, values in zip(pr.DECISION_FIELDS, point, strict=True):
        problem.devices[name] = values
    record_answer(problem, prices, bits, energy)
    return pr.SOLVED


def solve_by_columns(problem: OneProblem) -> int:
    """Take the multipliers from the linear program, and keep the earlier (ρ, p, f) as its columns."""
    pool = _feasible_pool(problem)
    result = None if pool is None else _generate(problem, pool, problem.task.objective)
    return pr.INFEASIBLE if result is None else _deliver(result, problem)


def solve_by_subgradient(problem: OneProblem) -> int:
    """The paper's projected subgradient steps. Returns the best feasible iterate, which need not be optimal.

    The steps cannot prove infeasibility, so the columns' first phase decides that and gives the start.
    """
    pool = _feasible_pool(problem)
    if pool is None:
        return pr.INFEASIBLE
    best = _time_program(problem, pool, problem.task.objective)
    if best is None:
        raise SolverError("the closed-form solver's first linear program failed")
    prices = best[2]
    bits, energy, _ = best[1]
    worth = prices.bits_weight * bits + prices.energy_weight * energy
    for iteration in range(SUBGRADIENT_STEPS):
        settings = closed_forms(problem, prices, 1e3)
        result = _time_program(problem, [settings], problem.task.objective)
        if result is not None and result[1][2] < best[1][2]:
            best = result
        # The Lagrangian is linear in the times, so its maximiser gives the frame to one activity.
        columns = activities(problem, settings)
        rates = lagrangian_rates(problem, columns, prices)
        shares = np.zeros(rates.size)
        shares[np.argmax(rates[: 1 + problem.task.radio_allowed])] = rates[: 1 + problem.task.radio_allowed].max() > 0
        shares[2 * len(problem.devices) :] = 1
        delivered, consumed, harvested = columns @ shares
        slack = np.array(
            [
                (delivered - problem.devices.demand) / bits,
                (harvested + problem.devices.stored - consumed) / energy,
            ]
        )
        step = 0.3 * worth / np.sqrt(iteration + 1) / max(np.linalg.norm(slack), 1.0)
        omega = np.maximum(prices.omega - step * slack[0] / bits, 0)
        nu = np.maximum(prices.nu - step * slack[1] / energy, 0)
        prices = Prices(omega, nu, prices.time, best[2].bits_weight, best[2].energy_weight)
    return _deliver(best, problem)


def solve_priced_by_columns(problem: OneProblem, amounts: Array, prices: Array) -> int:
    """`solve_by_columns` for PROFIT. The offers are (K, J + 1), and each is one more column."""
    devices = problem.devices
    count = len(devices)
    unit = ENERGY_UNIT_SHARE * devices.backscatter_cost.mean()
    is_charge = np.arange(prices.shape[1]) == prices.shape[1] - 1
    own = np.eye(count)
    taken = np.vstack([np.kron(own, ~is_charge), np.kron(own, is_charge / unit), np.zeros((count + 1, prices.size))])
    limits = np.concatenate([np.zeros(count), devices.battery / unit, np.ones(count + 1)])
    pool = [np.array([np.ones(count), np.minimum(devices.power_limit, 1), np.zeros(count)])]
    for _ in range(MAX_ROUNDS):
        bits, consumed, harvested, time_rows = _pool_columns(problem, pool)
        spending = devices.energy_price @ consumed
        rows = np.hstack([np.vstack([-bits, (consumed - harvested) / unit, time_rows]), taken])
        upper = np.append(np.full(len(spending), np.inf), amounts)
        result = minimise(np.append(spending, -prices), rows, limits, upper, PROGRAM_TOLERANCE)
        if result is None:
            break
        shares = np.maximum(result[0][: len(spending)], 0)
        omega, nu, (time_price,), cpu_prices = np.split(result[1], [count, 2 * count, 2 * count + 1])
        multipliers = Prices(omega, nu / unit, time_price, bits_weight=0.0, energy_weight=1.0)
        most_power = np.minimum(POWER_GROWTH * np.max(pool, axis=0)[1], devices.power_limit)
        settings = closed_forms(problem, multipliers, most_power)

        # The new settings cannot add more than they earn above the price of their time.
        rates = lagrangian_rates(problem, activities(problem, settings), multipliers)
        gap = max(rates[:2].max() - time_price, 0) + np.maximum(rates[2] - cpu_prices, 0).sum()
        if gap <= GAP * (spending + omega @ bits) @ shares + PROGRAM_TOLERANCE:
            delivered = np.array([(bits @ shares).sum(), (consumed @ shares).sum(), 0.0])
            return _deliver((_mean_point(pool, shares), delivered, multipliers), problem)
        pool.append(settings)
    raise SolverError("the closed-form solver's linear programs did not converge")


def _all_can_pay(problem: OneProblem) -> bool:
    """With the harvester's real curve."""
    devices = problem.devices.copy()
    devices.line_end = 0.0
    _, consumed, harvested = totals(problem._replace(devices=devices))
    return bool(all(consumed <= (1 + TOLERANCE / 2) * (harvested + devices.stored)))


def solve_on_envelope(problem: OneProblem) -> int:
    """The fallback for a harvester that is not concave: the root node of `solve_branching`, by these columns.

    The concave envelope's answer is the optimum if all devices can pay for it. Else tangents give a feasible one.
    """
    pairs = list(zip(problem.records, problem.devices, strict=True))
    for record, device in pairs:
        set_envelope(record, device, 0.0, 1.0)
    if solve_by_columns(problem) == pr.INFEASIBLE:
        return pr.INFEASIBLE
    if _all_can_pay(problem):
        return pr.SOLVED
    for _ in range(TANGENTS):
        for record, device in pairs:
            set_tangent(record, device)
        if solve_by_columns(problem) == pr.INFEASIBLE:
            raise SolverError("no allocation solver reached a verdict")
    return pr.SOLVED
