"""The allocation as a conic program: cvxpy compiles it once for each shape, and Clarabel solves it."""

import threading
import warnings
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from baselines.allocation.duality import Prices, dual_bound
from baselines.kernels import problem as pr
from rismec_env.errors import SolverError
from rismec_env.jit import Array

# Tried in turn, as (Clarabel's settings, the share by which the constraints are tightened).
_PRECISE = {"tol_feas": 1e-10, "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-9}
_ATTEMPTS: tuple[tuple[dict[str, Any], float], ...] = (
    (_PRECISE, 0.0),
    (_PRECISE | {"max_step_fraction": 0.8, "max_iter": 400}, 0.0),
    (_PRECISE | {"max_step_fraction": 0.9, "equilibrate_enable": False}, 0.0),
    (_PRECISE | {"max_step_fraction": 0.6, "max_iter": 400}, 0.0),
    (_PRECISE | {"max_step_fraction": 0.9}, 5e-6),
    (_PRECISE | {"max_step_fraction": 0.7, "equilibrate_enable": False}, 5e-6),
    ({"max_step_fraction": 0.7}, 1e-5),
)
_ACCEPTED_VIOLATION, _ACCEPTED_GAP = 3e-6, 1e-4


class Units(NamedTuple):
    """Clarabel's errors are absolute, so each device counts in units of its own problem's size."""

    consumed: Array
    harvested: Array
    bits: Array


class Allocation:
    """One frame's variables and its convex bits, consumption and harvest, with s = ρ·tb and z = q·to.

    `scale` multiplies every constant, for the Charnes–Cooper transform. `data` maps the names that
    `coefficients` returns to constants or to parameters.
    """

    def __init__(self, data: dict[str, Any], shape: tuple[int, ...], active: bool, scale: Any = 1.0) -> None:
        self.tb, self.s, self.to, self.z, self.local = (cp.Variable(shape, nonneg=True) for _ in range(5))
        tb, s, to, z = self.tb, self.s, self.to, self.z
        own, cpu, beacon = cp.Variable(shape), cp.Variable(shape), cp.Variable(shape)
        times = cp.multiply

        def bits(time: Any, amount: Any, link: str) -> Any:
            # time·log(1 + A·amount/time), with log(1 + A) taken out so that a large A stays well scaled.
            rate, inner = cp.Variable(shape), times(data[f"{link}_noise"], time) + times(data[f"{link}_signal"], amount)
            self.constraints.append(rate <= times(data[f"{link}_log"], time) - cp.rel_entr(time, inner))
            return times(data[f"{link}_bits"], rate)

        def flat(expression: Any) -> Any:
            return cp.vec(expression, order="C")

        # The harvest in a device's own slot is SATURATION·x·own, where (tb − x·own)(tb − s − own) ≥ x·own².
        first, second = tb - times(data["incident"], own), tb - s - own
        side = cp.vstack([flat(2 * times(data["incident_root"], own)), flat(first - second)])
        self.constraints = [
            s <= tb,
            times(data["cpu_load"], self.local) <= scale,
            cp.SOC(flat(first + second), side),
            cp.PowCone3D(flat(cpu), scale * np.ones(tb.size), flat(self.local), 1 / 3),
            beacon == times(data["tb_share"], tb) @ (1 - np.eye(shape[-1])),
        ]
        self.bits = bits(tb, s, "snr") + times(data["local_bits"], self.local)
        self.consumed = times(data["backscatter_cost"], tb) + times(data["cpu_cost"], cpu)
        if active:
            self.bits = self.bits + bits(to, z, "uplink")
            self.consumed = self.consumed + z + times(data["active_cost"], to)
        else:
            self.constraints += [to == 0, z == 0]
        self.harvested = times(data["own_harvest"], own) + times(data["full_harvest"], beacon)
        self.time = cp.sum(times(data["tb_unit"], tb) + times(data["to_unit"], to), axis=len(shape) - 1) <= scale
        self.constraints.append(self.time)

    def read(self, data: dict[str, Array], points: Array, scale: float = 1.0) -> None:
        tb, to = np.maximum(self.tb.value, 0), np.maximum(self.to.value, 0)
        points[..., pr.TB], points[..., pr.TO] = data["tb_unit"] * tb / scale, data["to_unit"] * to / scale
        points[..., pr.RHO] = np.clip(self.s.value / np.maximum(tb, pr.TINY), 0, 1)
        power = np.maximum(self.z.value, 0) / np.maximum(to, pr.TINY)
        points[..., pr.POWER] = np.where(to > 0, data["power_unit"] * power, 0)
        points[..., pr.LOCAL] = data["local_unit"] * np.maximum(self.local.value, 0) / scale


def coefficients(problem: Array, units: Units) -> dict[str, Array]:
    """The program's constants. The unit of each activity is what the unit of energy buys of it, within the frame."""
    snr, uplink, incident, saturation, cost, active_cost, cpu_cost, cpu_limit, demand, stored = np.moveaxis(
        problem, -1, 0
    )
    energy = units.consumed
    tb, to = np.minimum(energy / cost, 1), np.minimum(energy / (active_cost + 1 / uplink), 1)
    local = np.minimum(np.cbrt(energy / cpu_cost), cpu_limit)
    longest = tb.max(-1, keepdims=True)
    data = {
        "tb_unit": tb,
        "tb_share": tb / longest,
        "to_unit": to,
        "power_unit": energy / to,
        "local_unit": local,
        "local_bits": local / units.bits,
        "incident": incident,
        "incident_root": np.sqrt(incident),
        "own_harvest": saturation * incident * tb / units.harvested,
        "full_harvest": saturation * incident / (1 + incident) * longest / units.harvested,
        "backscatter_cost": cost * tb / energy,
        "active_cost": active_cost * to / energy,
        "cpu_cost": cpu_cost * local**3 / energy,
        "cpu_load": np.where(local > 0, local / np.maximum(cpu_limit, pr.TINY), 1),
        "demand": demand / units.bits,
        "stored": stored / units.harvested,
    }
    for link, gain, time in (("snr", snr, tb), ("uplink", uplink * energy / to, to)):
        data |= {
            f"{link}_log": np.log1p(gain),
            f"{link}_noise": 1 / (1 + gain),
            f"{link}_signal": gain / (1 + gain),
            f"{link}_bits": time / units.bits,
        }
    return data


def totals(problem: Array, point: Array) -> tuple[Array, Array, Array]:
    """Each device's bits, consumption and harvest at a scaled point."""
    tb, to, rho, power, local = np.moveaxis(point[..., : pr.OMEGA], -1, 0)
    snr, uplink, incident, saturation, cost, active_cost, cpu_cost = np.moveaxis(problem[..., : pr.CPU_LIMIT], -1, 0)
    bits = tb * np.log1p(snr * rho) + to * np.log1p(uplink * power) + local
    absorbed, others = incident * (1 - rho), tb.sum(-1, keepdims=True) - tb
    harvested = saturation * (tb * absorbed / (1 + absorbed) + others * incident / (1 + incident))
    return bits, cost * tb + (power + active_cost) * to + cpu_cost * local**3, harvested


class _Program:
    def __init__(self, devices: int, objective: int, active: bool) -> None:
        self.lock = threading.Lock()  # the parameters are shared state
        names = (
            *coefficients(np.ones((devices, 10)), Units(*np.ones((3, devices)))),
            "bits_weight",
            "energy_weight",
            "spent",
        )
        self.data = data = {name: cp.Parameter(devices) for name in names}
        self.scale = cp.Variable(nonneg=True) if objective == pr.EFFICIENCY else cp.Constant(1.0)
        self.frame = frame = Allocation(data, (devices,), active, self.scale)
        bits, spent, extra = cp.Variable(devices), cp.Variable(devices), cp.Variable()
        self.demand = bits >= data["demand"] * (extra if objective == pr.SHORTFALL else self.scale)
        self.budget = cp.multiply(data["spent"], spent) <= frame.harvested + data["stored"] * self.scale
        constraints = [*frame.constraints, self.demand, self.budget, bits <= frame.bits, spent >= frame.consumed]
        total_bits, energy = data["bits_weight"] @ bits, data["energy_weight"] @ spent
        goal, self.coupling = {
            pr.EFFICIENCY: (total_bits, [energy <= 1]),
            pr.THROUGHPUT: (total_bits, []),
            pr.LEAST_ENERGY: (-energy, []),
            pr.TCHEBYCHEFF: (-extra, [1 - total_bits <= extra, energy <= extra]),
            pr.SHORTFALL: (extra, [extra <= 2]),  # the share of the demand that can be met
        }[objective]
        self.problem = cp.Problem(cp.Maximize(goal), constraints + self.coupling)

    def run(
        self,
        problem: Array,
        units: Units,
        totals: tuple[float, float],
        attempt: tuple[dict[str, Any], float],
        point: Array,
    ) -> Prices | None:
        """Fill in `point`, and return its prices. The objective counts bits and energy in the units `totals`."""
        (settings, tightening), data = attempt, coefficients(problem, units)
        data["demand"] = data["demand"] * (1 + tightening)
        data["spent"] = units.consumed / units.harvested * (1 + tightening)
        data["bits_weight"], data["energy_weight"] = units.bits / totals[0], units.consumed / totals[1]
        with self.lock:
            for name, parameter in self.data.items():
                parameter.value = data[name]
            if not run_clarabel(self.problem, settings).startswith("optimal") or not self.scale.value > 0:
                return None
            self.frame.read(data, point, float(self.scale.value))
            weights = [max(float(constraint.dual_value), 0) for constraint in self.coupling]
            return Prices(
                np.maximum(self.demand.dual_value, 0) / units.bits,
                np.maximum(self.budget.dual_value, 0) / units.harvested,
                float(self.frame.time.dual_value),
                (weights[0] if len(weights) == 2 else 1) / totals[0],
                (weights[-1] if weights else 1) / totals[1],
            )


_program = lru_cache(maxsize=64)(_Program)


def run_clarabel(problem: Any, settings: dict[str, Any]) -> str:
    """The status. An inaccurate answer raises no warning here, because callers check it themselves."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            problem.solve(solver=cp.CLARABEL, warm_start=False, **settings)
        except cp.SolverError:
            return "solver_error"
    return str(problem.status)


def solve_conic(problem: Array, objective: int, active: bool, trade: Array, point: Array, summary: Array) -> int:
    """Solve one scaled problem into `point` and `summary`. Every verdict is checked against the dual bound."""
    program, (spent, total_bits) = _program(len(problem), objective, active), _guess_sizes(problem, objective, active)
    if objective == pr.TCHEBYCHEFF:
        spent = np.minimum(1 / trade[1], _supply(problem))
    for attempt in _ATTEMPTS:
        sizes = (1 / trade[0], 1 / trade[1]) if objective == pr.TCHEBYCHEFF else (total_bits, float(spent.max()))
        prices = program.run(problem, _units(problem, spent, total_bits), sizes, attempt, point)
        if prices is not None and _accept(problem, objective, active, trade, prices, point, summary):
            return pr.SOLVED
        if _cannot_meet_demand(problem, active, attempt[0]):
            return pr.INFEASIBLE
        if prices is None:
            spent = spent / 30
        else:  # the next attempt knows the scale of its answer
            bits, consumed, _ = totals(problem, point)
            spent = np.clip(np.maximum(consumed, 1e-3 * consumed.sum()), 1e-4 * spent, 1e4 * spent)
            total_bits = max(bits.sum(), problem[:, pr.DEMAND].sum(), 1e-4 * total_bits)
    raise SolverError("the conic solver found no answer that its dual bound confirms")


def _supply(problem: Array) -> Array:
    incident = problem[:, pr.INCIDENT]
    return np.asarray(problem[:, pr.STORED] + problem[:, pr.SATURATION] * incident / (1 + incident))


def _units(problem: Array, spent: Array, total_bits: float) -> Units:
    supply, stored = _supply(problem), problem[:, pr.STORED]
    spent = np.minimum(spent, supply)
    beacon_time = min((spent / problem[:, pr.BACKSCATTER_COST]).max(), 1)
    return Units(
        spent, stored + beacon_time * (supply - stored) + spent, np.maximum(problem[:, pr.DEMAND], total_bits / 100)
    )


def _guess_sizes(problem: Array, objective: int, active: bool) -> tuple[Array, float]:
    """Roughly what each device spends at the optimum, and the total of bits there."""
    snr, uplink, _, _, cost, active_cost, cpu_cost, cpu_limit, demand, _ = problem.T
    supply, rate = _supply(problem), np.log1p(snr)
    if objective in (pr.THROUGHPUT, pr.SHORTFALL):
        local = np.minimum(np.cbrt(supply / cpu_cost), cpu_limit)
        return supply, max(demand.sum(), rate.max() + local.sum() + active * np.log1p(uplink * supply).max())
    ways = [
        np.where(rate > demand, demand * cost / rate, np.inf),
        np.where(cpu_limit >= demand, cpu_cost * demand**3, np.inf),
        demand * (active_cost + 2 / uplink) / np.log(3 + active_cost * uplink) if active else supply,
    ]
    least = np.min([*ways, supply], axis=0).sum()
    if objective == pr.LEAST_ENERGY:
        return np.minimum(least, supply), demand.sum()
    # Beyond the demand, the best device backscatters for the rest of the frame, if that pays.
    leader = np.argmax(rate / cost)
    pays = rate[leader] / cost[leader] > demand.sum() / least
    return np.minimum(least + pays * cost[leader], supply), demand.sum() + pays * rate[leader]


def _cannot_meet_demand(problem: Array, active: bool, settings: dict[str, Any]) -> bool:
    """This program is always feasible, and its prices prove where the demand is not."""
    units, point = _units(problem, _supply(problem), problem[:, pr.DEMAND].max() + pr.TINY), np.zeros((len(problem), 7))
    prices = _program(len(problem), pr.SHORTFALL, active).run(problem, units, (1.0, 1.0), (settings, 0.0), point)
    return prices is not None and dual_bound(problem, replace(prices, bits_weight=0, energy_weight=0), active) < 0


def _tidy(problem: Array, objective: int, active: bool, point: Array) -> None:
    """A device that spends next to nothing can overspend by a large share on crumbs that bring it no bits."""
    point[:, pr.LOCAL] = np.minimum(point[:, pr.LOCAL], problem[:, pr.CPU_LIMIT])
    point[:, pr.TO] *= active
    for columns in ([pr.TO], [pr.TO, pr.LOCAL], [pr.TB]):
        _, consumed, harvested = totals(problem, point)
        over = consumed - harvested - problem[:, pr.STORED] > _ACCEPTED_VIOLATION * consumed
        point[:, columns] = np.where(over[:, None] & (point[:, columns] < 1e-8), 0, point[:, columns])


def _accept(
    problem: Array, objective: int, active: bool, trade: Array, prices: Prices, point: Array, summary: Array
) -> bool:
    """Fill in the multipliers and totals, and tell whether the point is feasible and optimal."""
    _tidy(problem, objective, active, point)
    each, consumed, harvested = totals(problem, point)
    bits, energy, demand = float(each.sum()), float(consumed.sum()), problem[:, pr.DEMAND]
    slack = 1 - _ACCEPTED_VIOLATION
    met = (each >= slack * demand) & (slack * consumed <= harvested + problem[:, pr.STORED])
    if not (met.all() and slack * point[:, : pr.RHO].sum() <= 1):
        return False
    factor, w0, e0 = {
        pr.EFFICIENCY: (prices.bits_weight, 1.0, bits / max(energy, pr.TINY)),
        pr.THROUGHPUT: (prices.bits_weight, 1.0, 0.0),
        pr.LEAST_ENERGY: (prices.energy_weight, 0.0, 1.0),
        pr.TCHEBYCHEFF: (1.0, prices.bits_weight, prices.energy_weight),
    }[objective]
    prices = Prices(prices.omega / factor, prices.nu / factor, prices.time / factor, w0, e0)
    point[:, pr.OMEGA], point[:, pr.NU] = prices.omega, prices.nu
    summary[: pr.ITERATIONS] = prices.time, w0, e0, bits, energy
    # Any prices give a bound. Where energy is almost free, a slightly higher price of it gives a far tighter one.
    nudge = (w0 * bits + e0 * energy) / _supply(problem) / len(problem)
    bound = min(dual_bound(problem, replace(prices, nu=prices.nu + share * nudge), active) for share in (0, 1e-7, 2e-5))
    if objective == pr.TCHEBYCHEFF:
        least_distance = (w0 / trade[0] - bound) / (w0 / trade[0] + e0 / trade[1])
        return bool(max(1 - trade[0] * bits, trade[1] * energy) <= least_distance * (1 + _ACCEPTED_GAP))
    gap = bound - w0 * bits + e0 * energy
    # A far more efficient point with far fewer bits would still have to deliver the demand.
    return bool(
        gap <= _ACCEPTED_GAP * (w0 * bits or energy) and (objective != pr.EFFICIENCY or gap <= 0.1 * demand.sum())
    )
