"""A linear program whose bounds hold however inexactly it is solved."""

import math
from typing import NamedTuple

import highspy
import numpy as np

from baselines.allocation.highs import new_highs, run_highs
from baselines.certificate.variables import ROUNDING, Box, Inequalities
from rismec_env.arrays import Array
from rismec_env.errors import SolverError

_OPTIONS: dict[str, bool | int | float | str] = {
    "presolve": "off",
    "solver": "simplex",
    "simplex_strategy": 0,
    "simplex_scale_strategy": 0,
    "simplex_dual_edge_weight_strategy": 1,
    "simplex_iteration_limit": 20_000,
}
KEPT_SOLVES = 15  # a cut passes to a box's halves if it held up one of this many last bounds
# One failed solve only leaves a region open. Many in a row mean that HiGHS does not work, and the user must know.
MOST_FAILURES = 20
_FAILURES = (
    highspy.HighsModelStatus.kNotset,
    highspy.HighsModelStatus.kLoadError,
    highspy.HighsModelStatus.kModelError,
    highspy.HighsModelStatus.kSolveError,
)


class Saved(NamedTuple):
    """Rows without their zeros, as a long search keeps very many."""

    places: Array
    factors: Array
    limits: Array


class Optimum(NamedTuple):
    bound: float  # −inf where there is no point
    point: Array | None = None  # None too where the solver failed
    prices: Array | None = None  # of the rows, as they were scaled


class Program:
    """HiGHS only proposes multipliers. Each bound is computed from them here (Neumaier and Shcherbina, 2004)."""

    def __init__(self) -> None:
        self._highs = new_highs(_OPTIONS)
        self._failures = 0  # in a row

    def start(self, box: Box, seconds: float = math.inf) -> None:
        """Drop all rows. Variables are scaled to this box, and rows hold only within it."""
        self._shape = box.low.shape
        self._scale = np.maximum(np.maximum(-box.low, box.high), 1e-100).ravel()
        size = len(self._scale)
        self._columns = np.arange(size, dtype=np.int32)
        self._factors = np.empty((0, size))
        self._limits = np.empty(0)
        self._used = np.empty(0, int)
        self._solves = 0
        self._fixed = 0
        self._objective = np.zeros(size)
        self._highs.clearModel()
        self._highs.setOptionValue("time_limit", self._highs.getRunTime() + max(seconds, 0.0))
        self._highs.addVars(size, np.zeros(size), np.ones(size))
        self.restrict(box)

    def restrict(self, box: Box) -> None:
        self._low = box.low.ravel() / self._scale
        self._high = box.high.ravel() / self._scale
        self._highs.changeColsBounds(len(self._columns), self._columns, self._low, self._high)

    def add(self, rows: Inequalities) -> None:
        if not len(rows.limits):
            return
        factors = rows.factors.reshape(len(rows.limits), len(self._scale)) * self._scale
        sizes = np.abs(factors).max(1)
        with np.errstate(all="ignore"):
            factors = factors / sizes[:, None]
            limits = rows.limits / sizes
        sound = np.isfinite(limits) & np.isfinite(sizes)  # leaving a row out is always safe
        factors = factors[sound]
        limits = limits[sound]
        # A limit past what the box can reach says no more than one just past it.
        limits = np.clip(limits + ROUNDING * (1 + np.abs(limits)), -2 * len(self._scale), 2 * len(self._scale))
        at, columns = np.nonzero(np.abs(factors) > 1e-9)
        count = len(limits)
        starts = np.searchsorted(at, np.arange(count))
        lower = np.full(count, -np.inf)
        status = self._highs.addRows(count, lower, limits, len(at), starts, columns, factors[at, columns])
        if status == highspy.HighsStatus.kError:
            raise SolverError("HiGHS refused the rows of a linear program")
        self._factors = np.concatenate([self._factors, factors])
        self._limits = np.concatenate([self._limits, limits])
        self._used = np.concatenate([self._used, np.zeros(count, int)])

    def saved(self) -> Saved:
        """The rows since `restore` that held up one of the last bounds."""
        kept = self._fixed + np.flatnonzero(self._used[self._fixed :] > max(self._solves - KEPT_SOLVES, 0))
        factors = self._factors[kept] / self._scale
        return Saved(np.flatnonzero(factors), factors[factors != 0], self._limits[kept])

    def restore(self, saved: Saved | None) -> None:
        self._fixed = len(self._limits)
        if saved is not None:
            factors = np.zeros((len(saved.limits), *self._shape))
            factors.flat[saved.places] = saved.factors
            self.add(Inequalities(factors, saved.limits))

    def charges(self, prices: Array, rows: slice, sign: int = 1) -> Array:
        """What these rows charge for more of each variable (sign 1), or for less of it (−1)."""
        factors = np.maximum(sign * self._factors[: len(prices)][rows], 0)
        return np.asarray((prices[rows] @ factors / self._scale).reshape(self._shape))

    def maximise(self, objective: Array) -> Optimum:
        costs = objective.ravel() * self._scale
        size = np.abs(costs).max() or 1.0
        if not np.array_equal(costs, self._objective):
            self._objective = costs
            self._highs.changeColsCost(len(costs), self._columns, -costs / size)
        status = run_highs(self._highs)
        self._solves += 1
        self._failures = self._failures + 1 if status in _FAILURES else 0
        if self._failures >= MOST_FAILURES:
            said = self._highs.modelStatusToString(status)
            raise SolverError(f"HiGHS failed on {MOST_FAILURES} linear programs in a row, with the status {said!r}")
        if status == highspy.HighsModelStatus.kOptimal:
            solution = self._highs.getSolution()
            prices = size * np.maximum(-np.array(solution.row_dual), 0.0)
            self._used[prices > 0] = self._solves
            point = np.clip(solution.col_value, self._low, self._high) * self._scale
            return Optimum(self._dual_bound(costs, prices), point.reshape(self._shape), prices)
        if status == highspy.HighsModelStatus.kInfeasible:
            _, found, ray = self._highs.getDualRay()
            if found and self._dual_bound(0 * costs, np.maximum(-np.array(ray), 0.0)) < 0:
                return Optimum(-math.inf)
        self._highs.clearSolver()
        return Optimum(math.inf)

    def _dual_bound(self, costs: Array, prices: Array) -> float:
        """Weak duality: valid for any prices that are not negative."""
        left = costs - prices @ self._factors
        bound = prices @ self._limits + np.maximum(left * self._low, left * self._high).sum()
        return float(bound + ROUNDING * (np.abs(costs).sum() + prices.sum())) if np.isfinite(bound) else math.inf
