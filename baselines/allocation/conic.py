"""The allocation as a conic program: cvxpy compiles it once for each shape, and Clarabel solves it."""

import threading
import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache

import cvxpy as cp
import numpy as np

from baselines.allocation import problem as pr
from baselines.allocation.cones import Allocation, ConicUnits, coefficients, conic_form
from baselines.allocation.duality import Prices, dual_bound, record_answer, totals
from baselines.allocation.problem import OneProblem
from rismec_env.arrays import Array
from rismec_env.devices import radio
from rismec_env.devices.cpu import cpu_power, speed_for
from rismec_env.devices.harvesters.harvester import ConicForm
from rismec_env.devices.scaled import TINY
from rismec_env.errors import SolverError
from rismec_env.jit import Columns

Settings = dict[str, float]  # Clarabel's

# Tried in turn, as (Clarabel's settings, the share by which the constraints are tightened).
_PRECISE = {"tol_feas": 1e-10, "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-9}
_ATTEMPTS: tuple[tuple[Settings, float], ...] = (
    (_PRECISE, 0.0),
    (_PRECISE | {"max_step_fraction": 0.8, "max_iter": 400}, 0.0),
    (_PRECISE | {"max_step_fraction": 0.9, "equilibrate_enable": False}, 0.0),
    (_PRECISE | {"max_step_fraction": 0.6, "max_iter": 400}, 0.0),
    (_PRECISE | {"max_step_fraction": 0.9}, 5e-6),
    (_PRECISE | {"max_step_fraction": 0.7, "equilibrate_enable": False}, 5e-6),
    ({"max_step_fraction": 0.7}, 1e-5),
)
_ACCEPTED_VIOLATION = 3e-6
_ACCEPTED_GAP = 1e-4


class _ConicProgram:
    def __init__(self, form: ConicForm, devices: int, objective: int, active: bool) -> None:
        self.lock = threading.Lock()  # the parameters are shared state
        self.shape = form, devices, objective, active
        self.data: dict[str, cp.Parameter] = {}

    def _compile(self, names: Iterable[str]) -> None:
        form, devices, objective, active = self.shape
        self.data = data = {name: cp.Parameter(devices) for name in names}
        self.scale = cp.Variable(nonneg=True) if objective == pr.EFFICIENCY else cp.Constant(1.0)
        self.frame = frame = Allocation(data, form, devices, active, self.scale)
        bits = cp.Variable(devices)
        spent = cp.Variable(devices)
        extra = cp.Variable()
        self.demand = bits >= data["demand"] * (extra if objective == pr.SHORTFALL else self.scale)
        self.budget = cp.multiply(data["spent"], spent) <= frame.harvested + data["stored"] * self.scale
        constraints = [*frame.constraints, self.demand, self.budget, bits <= frame.bits, spent >= frame.consumed]
        total_bits = data["bits_weight"] @ bits
        energy = data["energy_weight"] @ spent
        goal, self.coupling = {
            pr.EFFICIENCY: (total_bits, [energy <= 1]),
            pr.THROUGHPUT: (total_bits, []),
            pr.LEAST_ENERGY: (-energy, []),
            pr.TCHEBYCHEFF: (-extra, [1 - total_bits <= extra, energy <= extra]),
            pr.SHORTFALL: (extra, [extra <= 2]),  # the share of the demand that can be met
        }[objective]
        self.problem = cp.Problem(cp.Maximize(goal), constraints + self.coupling)

    def run(
        self, problem: OneProblem, units: ConicUnits, sizes: tuple[float, float], attempt: tuple[Settings, float]
    ) -> Prices | None:
        """Fill in the point, and return its prices. The objective counts bits and energy in the units `sizes`."""
        settings, tightening = attempt
        data = coefficients(problem, units)
        data["demand"] = data["demand"] * (1 + tightening)
        data["spent"] = units.consumed / units.harvested * (1 + tightening)
        data["bits_weight"] = problem.devices.weight * units.bits / sizes[0]
        data["energy_weight"] = units.consumed / sizes[1]
        with self.lock:
            if not self.data:
                self._compile(data)
            for name, parameter in self.data.items():
                parameter.value = data[name]
            if not run_clarabel(self.problem, settings).startswith("optimal") or not self.scale.value > 0:
                return None
            self.frame.read(data, problem.devices, float(self.scale.value))
            weights = [max(float(constraint.dual_value), 0) for constraint in self.coupling]
            return Prices(
                np.maximum(self.demand.dual_value, 0) / units.bits,
                np.maximum(self.budget.dual_value, 0) / units.harvested,
                float(self.frame.time.dual_value[0]),
                (weights[0] if len(weights) == 2 else 1) / sizes[0],
                (weights[-1] if weights else 1) / sizes[1],
            )


_program = lru_cache(maxsize=64)(_ConicProgram)


def run_clarabel(problem: cp.Problem, settings: Settings) -> str:
    """The status. An inaccurate answer raises no warning here, because callers check it themselves."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            problem.solve(solver=cp.CLARABEL, warm_start=False, **settings)
        except cp.SolverError:
            return "solver_error"
    return str(problem.status)


def solve_conic(problem: OneProblem) -> int:
    """Solve one problem in place. Every verdict is checked against the dual bound."""
    records, devices, task = problem
    program = _program(conic_form(records), len(devices), task.objective, task.radio_allowed)
    spent, total_bits = _guess_sizes(problem)
    for attempt in _ATTEMPTS:
        balanced = task.objective == pr.TCHEBYCHEFF
        sizes = (
            (1 / task.bits_scale, 1 / task.energy_scale)
            if balanced
            else (total_bits * devices.weight.mean(), float(spent.max()))
        )
        prices = program.run(problem, _units(devices, spent, total_bits), sizes, attempt)
        if prices is not None and _accept(problem, prices):
            return pr.SOLVED
        bits, consumed, _ = totals(problem)
        if _cannot_meet_demand(problem, attempt[0]):
            return pr.INFEASIBLE
        if prices is None:
            spent = spent / 30
        else:  # the next attempt knows the scale of its answer
            spent = np.clip(np.maximum(consumed, 1e-3 * consumed.sum()), 1e-4 * spent, 1e4 * spent)
            total_bits = max(bits.sum(), devices.demand.sum(), 1e-4 * total_bits)
    raise SolverError("the conic solver found no answer that its dual bound confirms")


def _supply(devices: Columns) -> Array:
    return np.asarray(devices.stored + devices.full_harvest + TINY)


def _units(devices: Columns, spent: Array, total_bits: float) -> ConicUnits:
    spent = np.minimum(spent, _supply(devices))
    harvest = min((spent / devices.backscatter_cost).max(), 1) * devices.full_harvest
    return ConicUnits(spent, devices.stored + harvest + spent, np.maximum(devices.demand, total_bits / 100))


def _guess_sizes(problem: OneProblem) -> tuple[Array, float]:
    """Roughly what each device spends at the optimum, and the total of bits there."""
    _, devices, task = problem
    supply = _supply(devices)
    rate = radio.nats(devices.snr)
    demand = devices.demand
    cost = devices.backscatter_cost
    if task.objective == pr.THROUGHPUT:
        local = np.minimum(speed_for(devices.cpu_cost, supply), devices.cpu_limit)
        return supply, max(
            demand.sum(), rate.max() + local.sum() + task.radio_allowed * radio.nats(devices.uplink * supply).max()
        )
    sending = (devices.active_cost + 2 / devices.uplink) / radio.nats(2 + devices.active_cost * devices.uplink)
    ways = [
        np.where(rate > demand, demand * cost / rate, np.inf),
        np.where(devices.cpu_limit >= demand, cpu_power(devices.cpu_cost, demand), np.inf),
        demand * sending if task.radio_allowed else supply,
    ]
    least = np.min([*ways, supply], axis=0).sum()
    # Beyond the demand, the best device backscatters for the rest of the frame, if that pays.
    dominant = np.argmax(rate / cost)
    pays = task.objective != pr.LEAST_ENERGY and rate[dominant] / cost[dominant] > demand.sum() / least
    spent = 1 / task.energy_scale if task.objective == pr.TCHEBYCHEFF else least + pays * cost[dominant]
    return np.minimum(spent, supply), demand.sum() + pays * rate[dominant]


def _cannot_meet_demand(problem: OneProblem, settings: Settings) -> bool:
    """This program is always feasible, and its prices prove where the demand is not."""
    records, devices, task = problem
    program = _program(conic_form(records), len(devices), pr.SHORTFALL, task.radio_allowed)
    prices = program.run(
        problem, _units(devices, _supply(devices), devices.demand.max() + TINY), (1.0, 1.0), (settings, 0.0)
    )
    return prices is not None and dual_bound(problem, replace(prices, bits_weight=0, energy_weight=0)) < 0


def _tidy(problem: OneProblem) -> None:
    """A device that spends next to nothing can overspend by a large share on traces that bring it no bits."""
    point = problem.devices
    point.local = np.minimum(point.local, point.cpu_limit)
    point.to *= problem.task.radio_allowed
    for name in ("to", "local", "tb"):
        _, consumed, harvested = totals(problem)
        over = consumed - harvested - point.stored > _ACCEPTED_VIOLATION * consumed
        if not over.any():
            return
        point[name][over & (point[name] < 1e-8)] = 0


def _accept(problem: OneProblem, prices: Prices) -> bool:
    """Fill in the multipliers and totals, and tell whether the point is feasible and optimal."""
    _tidy(problem)
    _, devices, task = problem
    each, consumed, harvested = totals(problem)
    slack = 1 - _ACCEPTED_VIOLATION
    bits = float(devices.weight @ each)
    energy = float(consumed.sum())
    met = (each >= slack * devices.demand) & (slack * consumed <= harvested + devices.stored)
    if not (met.all() and slack * (devices.tb + devices.to).sum() <= 1):
        return False
    factor, w0, e0 = {
        pr.EFFICIENCY: (prices.bits_weight, 1.0, bits / max(energy, TINY)),
        pr.THROUGHPUT: (prices.bits_weight, 1.0, 0.0),
        pr.LEAST_ENERGY: (prices.energy_weight, 0.0, 1.0),
        pr.TCHEBYCHEFF: (1.0, prices.bits_weight, prices.energy_weight),
    }[task.objective]
    prices = Prices(prices.omega / factor, prices.nu / factor, prices.time / factor, w0, e0)
    record_answer(problem, prices, bits, energy)
    # Any prices give a bound. Where energy is almost free, a slightly higher price of it gives a far tighter one.
    nudge = (w0 * bits + e0 * energy) / _supply(devices) / len(devices)
    for share in (0, 1e-7, 2e-5):
        bound = dual_bound(problem, replace(prices, nu=prices.nu + share * nudge))
        gap = bound - w0 * bits + e0 * energy
        allowed = _ACCEPTED_GAP * (w0 * bits or energy)
        if task.objective == pr.TCHEBYCHEFF:
            least = (w0 / task.bits_scale - bound) / (w0 / task.bits_scale + e0 / task.energy_scale)
            gap = max(1 - task.bits_scale * bits, task.energy_scale * energy) - least
            allowed = _ACCEPTED_GAP * least
        elif task.objective == pr.EFFICIENCY:
            # A far more efficient point with far fewer bits would still have to deliver the demand.
            allowed = min(allowed, 0.1 * devices.weight @ devices.demand)
        if gap <= allowed:
            return True
    return False
