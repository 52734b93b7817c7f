"""The allocation as a conic program: cvxpy compiles it once for each shape, and Clarabel solves it."""

import threading
import warnings
from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np

from baselines.kernels import problem as pr
from baselines.solution import SolverError
from rismec_env.jit import Array

# Tried in turn, as (Clarabel's settings, the share by which the constraints are tightened).
_PRECISE = {"tol_feas": 1e-10, "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-9}
_ATTEMPTS: tuple[tuple[dict[str, Any], float], ...] = (
    (_PRECISE, 0.0),
    (_PRECISE | {"max_step_fraction": 0.8, "max_iter": 400}, 0.0),
    (_PRECISE | {"max_step_fraction": 0.9, "equilibrate_enable": False}, 0.0),
    (_PRECISE | {"max_step_fraction": 0.9}, 1e-5),
    ({"max_step_fraction": 0.7}, 3e-5),
)
_ACCEPTED_VIOLATION, _ACCEPTED_IMBALANCE, _ACCEPTED_RISE = 3e-6, 1e-4, 1e-3


class Allocation:
    """One frame's variables and its convex bits, consumption and harvest, with s = ρ·tb and z = q·to.

    `scale` multiplies every constant, for the Charnes–Cooper transform. `data` maps the names that
    `coefficients` returns to constants or to parameters.
    """

    def __init__(self, data: dict[str, Any], shape: tuple[int, ...], active: bool, scale: Any = 1.0) -> None:
        self.tb, self.s, self.to, self.z, self.local = (cp.Variable(shape, nonneg=True) for _ in range(5))
        tb, s, to, z = self.tb, self.s, self.to, self.z
        own, cpu = cp.Variable(shape), cp.Variable(shape)
        times = cp.multiply

        def rate(time: Any, amount: Any, link: str) -> Any:
            # time·log(1 + A·amount/time), with log(1 + A) taken out so that a large A stays well scaled.
            inner = times(data[f"{link}_noise"], time) + times(data[f"{link}_signal"], amount)
            return times(data[f"{link}_log"], time) - cp.rel_entr(time, inner)

        def flat(expression: Any) -> Any:
            return cp.vec(expression, order="C")

        # The harvest in a device's own slot is SATURATION·x·own, where (tb − x·own)(tb − s − own) ≥ x·own².
        first, second = tb - times(data["incident"], own), tb - s - own
        side = cp.vstack([flat(2 * times(data["incident_root"], own)), flat(first - second)])
        frames = scale * np.ones(tb.size)
        self.constraints = [
            s <= tb,
            self.local <= data["cpu_limit"] * scale,
            cp.SOC(flat(first + second), side),
            cp.PowCone3D(flat(cpu), frames, flat(times(data["cpu_root"], self.local)), 1 / 3),
        ]
        self.bits = rate(tb, s, "snr") + self.local
        self.consumed = times(data["backscatter_cost"], tb) + cpu
        if active:
            self.bits = self.bits + rate(to, z, "uplink")
            self.consumed = self.consumed + z + times(data["active_cost"], to)
        else:
            self.constraints += [to == 0, z == 0]
        others = tb @ (1 - np.eye(shape[-1]))
        self.harvested = times(data["own_harvest"], own) + times(data["full_harvest"], others)
        self.time = cp.sum(tb + to, axis=len(shape) - 1) <= scale
        self.constraints.append(self.time)

    def read(self, points: Array, scale: float = 1.0) -> None:
        tb, to = np.maximum(self.tb.value, 0), np.maximum(self.to.value, 0)
        points[..., pr.TB], points[..., pr.TO] = tb / scale, to / scale
        points[..., pr.RHO] = np.clip(self.s.value / np.maximum(tb, pr.TINY), 0, 1)
        points[..., pr.POWER] = np.where(to > 0, np.maximum(self.z.value, 0) / np.maximum(to, pr.TINY), 0)
        points[..., pr.LOCAL] = np.maximum(self.local.value, 0) / scale


def coefficients(problem: Array, energy_unit: Array | float = 1.0) -> dict[str, Array]:
    """The program's constants. Energies are divided by `energy_unit`."""
    incident, saturation = problem[..., pr.INCIDENT], problem[..., pr.SATURATION] / energy_unit
    data = {
        "incident": incident,
        "incident_root": np.sqrt(incident),
        "own_harvest": saturation * incident,
        "full_harvest": saturation * incident / (1 + incident),
        "backscatter_cost": problem[..., pr.BACKSCATTER_COST] / energy_unit,
        "active_cost": problem[..., pr.ACTIVE_COST] / energy_unit,
        "cpu_root": np.cbrt(problem[..., pr.CPU_COST] / energy_unit),
        "cpu_limit": problem[..., pr.CPU_LIMIT],
        "demand": problem[..., pr.DEMAND],
        "stored": problem[..., pr.STORED] / energy_unit,
    }
    for link, gain in (("snr", problem[..., pr.SNR]), ("uplink", problem[..., pr.UPLINK] * energy_unit)):
        data |= {
            f"{link}_log": np.log1p(gain),
            f"{link}_noise": 1 / (1 + gain),
            f"{link}_signal": gain / (1 + gain),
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
    """Each device counts energy in a unit of its own, and `weights` converts those to the objective's unit."""

    def __init__(self, devices: int, objective: int, active: bool) -> None:
        self.lock = threading.Lock()  # the parameters are shared state
        self.data = {name: cp.Parameter(devices) for name in coefficients(np.ones((devices, 10)))}
        self.weights, self.bits_weight = cp.Parameter(devices, nonneg=True), cp.Parameter(nonneg=True)
        self.scale = cp.Variable(nonneg=True) if objective == pr.EFFICIENCY else cp.Constant(1.0)
        self.frame = frame = Allocation(self.data, (devices,), active, self.scale)
        bits, spent, extra = cp.Variable(devices), cp.Variable(devices), cp.Variable()
        self.demand = bits >= self.data["demand"] * (extra if objective == pr.SHORTFALL else self.scale)
        self.budget = spent <= frame.harvested + self.data["stored"] * self.scale
        constraints = [*frame.constraints, self.demand, self.budget, bits <= frame.bits, spent >= frame.consumed]
        energy = self.weights @ spent
        goal, self.coupling = {
            pr.EFFICIENCY: (cp.sum(bits), [energy <= 1]),
            pr.THROUGHPUT: (cp.sum(bits), []),
            pr.LEAST_ENERGY: (-energy, []),
            pr.TCHEBYCHEFF: (-extra, [1 - self.bits_weight * cp.sum(bits) <= extra, energy <= extra]),
            pr.SHORTFALL: (extra, [extra <= 2]),  # the share of the demand that can be met
        }[objective]
        self.problem = cp.Problem(cp.Maximize(goal), constraints + self.coupling)

    def run(
        self, problem: Array, trade: Array, units: Array, unit: float, attempt: tuple[dict[str, Any], float]
    ) -> str:
        (settings, tightening), data = attempt, coefficients(problem, units)
        data["demand"] = data["demand"] * (1 + tightening)
        for name in ("own_harvest", "full_harvest", "stored"):
            data[name] = data[name] * (1 - tightening)
        for name, parameter in self.data.items():
            parameter.value = data[name]
        self.weights.value, self.bits_weight.value = units / unit, trade[0]
        return run_clarabel(self.problem, settings)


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
    """Solve one scaled problem into `point` and `summary`."""
    program, units = _program(len(problem), objective, active), problem[:, pr.BACKSCATTER_COST]
    least_energy = np.inf
    with program.lock:
        for attempt in _ATTEMPTS:
            unit = 1 / trade[1] if objective == pr.TCHEBYCHEFF else float(units.mean())
            status = program.run(problem, trade, units, unit, attempt)
            if status == cp.INFEASIBLE and not attempt[1]:
                return pr.INFEASIBLE
            solved = status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) and program.scale.value > 0
            usable = solved and _read(program, problem, objective, active, trade, (units, unit), point, summary)
            if solved and objective == pr.LEAST_ENERGY:
                # A retry can stall far above the energy of an answer that only just missed a constraint.
                least_energy = min(least_energy, summary[pr.ENERGY])
                usable = usable and summary[pr.ENERGY] <= least_energy * (1 + _ACCEPTED_RISE)
            if usable:
                return pr.SOLVED
            if _cannot_meet_demand(problem, active, attempt[0]):
                return pr.INFEASIBLE
            if solved:  # the next attempt knows the scale of its answer
                units = np.clip(totals(problem, point)[1], 1e-3 * units, 1e3 * units)
    raise SolverError(f"the conic solver found no accurate answer (its last status was {status})")


def _cannot_meet_demand(problem: Array, active: bool, settings: dict[str, Any]) -> bool:
    """This program is always feasible, so it decides where a scale of 0 or a certificate is lost in rounding."""
    program = _program(len(problem), pr.SHORTFALL, active)
    with program.lock:
        status = program.run(problem, np.ones(2), problem[:, pr.BACKSCATTER_COST], 1.0, (settings, 0.0))
        margin = {cp.OPTIMAL: 1e-6, cp.OPTIMAL_INACCURATE: 1e-2}.get(status)
        return margin is not None and bool(program.problem.value < 1 - margin)


def _read(
    program: _Program, problem: Array, objective: int, active: bool, trade: Array, scales: tuple[Array, float],
    point: Array, summary: Array,
) -> bool:  # fmt: skip
    """Fill in the answer, and tell whether it is accurate enough."""
    units, unit = scales
    program.frame.read(point, float(program.scale.value))
    point[:, pr.LOCAL] = np.minimum(point[:, pr.LOCAL], problem[:, pr.CPU_LIMIT])
    point[:, pr.TO] *= active
    point[:, pr.POWER] *= units
    # The solver's error is absolute, so a device that spends next to nothing can still overspend by a
    # large share. Dropping what it does not use costs a negligible number of bits.
    for columns in ([pr.TO], [pr.TO, pr.LOCAL], [pr.TB]):
        _, consumed, harvested = totals(problem, point)
        excess = consumed - harvested - problem[:, pr.STORED]
        over = excess > _ACCEPTED_VIOLATION * consumed
        unused = over[:, None] & (point[:, columns] < 1e-8)
        point[:, columns] = np.where(unused, 0, point[:, columns])
    # For the same reason, a crumb of active time can cost more than all the rest of a very small least energy.
    if objective == pr.LEAST_ENERGY:
        trimmed = point.copy()
        trimmed[:, pr.TO] = 0
        enough = totals(problem, trimmed)[0] >= (1 - _ACCEPTED_VIOLATION) * problem[:, pr.DEMAND]
        point[enough, pr.TO] = 0
    bits, consumed, harvested = totals(problem, point)

    prices = [float(constraint.dual_value) for constraint in program.coupling]
    w0, e0, value = 1.0, 0.0, 1.0
    if objective == pr.EFFICIENCY:
        e0 = prices[0] / unit
    elif objective == pr.TCHEBYCHEFF:
        w0, e0 = prices[0] * trade[0], prices[1] * trade[1]
    elif objective == pr.LEAST_ENERGY:
        w0, e0, value = 0.0, 1.0, unit
    point[:, pr.OMEGA], point[:, pr.NU] = (
        value * program.demand.dual_value,
        value * program.budget.dual_value / units,
    )
    summary[: pr.ITERATIONS] = value * program.frame.time.dual_value, w0, e0, bits.sum(), consumed.sum()
    # At a Tchebycheff optimum the two weighted distances are equal.
    if objective == pr.TCHEBYCHEFF and abs(1 - trade @ (bits.sum(), consumed.sum())) > _ACCEPTED_IMBALANCE:
        return False
    slack = 1 - _ACCEPTED_VIOLATION
    met = (bits >= slack * problem[:, pr.DEMAND]) & (slack * consumed <= harvested + problem[:, pr.STORED])
    return bool(met.all() and slack * point[:, : pr.RHO].sum() <= 1)
