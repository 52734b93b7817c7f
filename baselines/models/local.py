"""A local optimum of one draw, by SciPy's SLSQP. One batched call of the model gives all finite differences."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from rismec_env import Channels, Outcome, Scenario
from rismec_env.arrays import Array
from rismec_env.outcome import TOLERANCE
from rismec_env.propagation.channels import broadcast_draws
from rismec_env.steps import run_steps, sides_of, variables_of

ROUGH, FINE = 5e-4, 1e-9  # SLSQP stops when a step gains less than this share of the objective
_FEASIBLE = TOLERANCE / 2  # leaves room for the rounding of `simulate`
_DIFFERENCE = 1e-7  # the step of a finite difference, in the solver's units: about the root of the rounding error
_MOST_ITERATIONS = 200  # of one solve. With 128 elements a fine one takes up to 150
_MOST_SOLVES = 8  # of one climb
_MOST_ROWS = 512  # of one call of the model, which bounds the memory
_HUGE = 1e6  # stands in for what is infinite or undefined, so that SLSQP steps back from it

# SLSQP starts from a unit Hessian, so the unit of each unknown decides how it fares.
# These were tuned on random networks.
_LEAST_SHARE = 0.1  # an entry's unit is at least this share of the largest entry of its variable
_MOST_SHRINKING = 100  # the factor by which a unit can fall from one solve to the next
_STEEPEST = 3  # a unit is small enough that no slope is larger
_SAME_UNITS = 12  # units within this factor give the same rough answer
_LEAST_SCALE = 0.03  # a constraint is measured by its smaller side, but at least by this share of its larger
_SHORTFALL_UNIT = 3.0  # in the logarithm of the objective
_AT_BOUND = 1e-7  # units

_FIRST_PENALTY = 20  # for a shortfall of 100%. It must pass the sum of the multipliers, which is seldom over 5
_MOST_GROWTH = 100  # of the objective in one solve. A latency of 0 would otherwise outweigh any penalty
_PENALTY_GROWTH = 10
_STALLED = 0.5  # a larger penalty that does not halve the shortfall shows that no feasible point is near

_IDLE_FACTORS = 10.0 ** np.arange(-3.5, 2.1, 0.25)  # of its typical value: those tried for an entry with no effect
_NUDGE = 1e-6  # units, by which an entry is raised from its bound to see whether that pays
_LEAST_RISE = 1e-11  # of the Lagrangian, from such a nudge; less is rounding
_KEPT_RISE = 0.9  # an entry without which the rise falls below this share is needed for it


class Point(NamedTuple):
    """A decision, as the vector of its variables, and how good it is."""

    vector: Array
    value: float  # the objective, larger being better
    violation: float
    prices: Array  # the constraints' Lagrange multipliers, for the logarithm of the objective
    tolerance: float  # to which it was solved

    @property
    def feasible(self) -> bool:
        return self.violation <= max(_FEASIBLE, 10 * self.tolerance)

    @property
    def rank(self) -> float:
        """Any feasible point is above any other, and of those the nearest to feasible is highest."""
        return self.value if self.feasible else -self.violation

    def beats(self, other: "Point", margin: float = 1e-6) -> bool:
        return self.rank > other.rank + margin * abs(other.rank)


def best_of(*points: Point) -> Point:
    return max(points, key=lambda point: point.rank)


def _alike(units: Array, others: Array) -> bool:
    return bool(np.all(np.maximum(units / others, others / units) < _SAME_UNITS))


class LocalSolver:
    """For one draw. The phases are continuous here, whatever `phase_bits` says."""

    def __init__(self, scenario: Scenario, channels: Channels, objective: Callable[[Outcome], Array]) -> None:
        self.scenario = scenario
        self.variables = variables_of(scenario)
        self.objective = objective
        self._low = np.where(self.variables.angle, -np.inf, self.variables.low)  # an angle may go round
        self._high = np.where(self.variables.angle, np.inf, self.variables.high)
        self._channels = channels
        self._repeated: dict[int, Channels] = {}

    def measure(self, vectors: Array) -> tuple[Array, Array, Array]:
        """For each row: the objective, and what every constraint uses and has available."""
        rows = len(vectors)
        if rows > _MOST_ROWS:
            parts = map(self.measure, np.array_split(vectors, rows // _MOST_ROWS + 1))
            value, used, available = map(np.concatenate, zip(*parts, strict=True))
            return value, used, available
        if rows not in self._repeated:
            self._repeated[rows] = broadcast_draws(self._channels, (rows,))
        values = self.variables.split(self.variables.wrapped(vectors))
        with np.errstate(all="ignore"):
            outcome, constraints = run_steps(self.scenario, self._repeated[rows], values)
            value = self.objective(outcome)
        used, available, _ = sides_of(constraints, value)
        return value, used, available

    def point(self, vector: Array, tolerance: float = FINE, prices: Array | None = None) -> Point:
        (value,), (used,), (available,) = self.measure(vector[None])
        with np.errstate(all="ignore"):
            excess = np.where(used <= available, 0, (used - available) / np.maximum(np.abs(used), np.abs(available)))
        violation = np.nan_to_num(excess, nan=1).max(initial=0) if np.isfinite(value) else 1
        return Point(
            vector, float(value), float(violation), np.zeros(len(used)) if prices is None else prices, tolerance
        )

    def lagrangian(self, vectors: Array, prices: Array) -> Array:
        """To first order, the logarithm of the objective once the constraints have been restored."""
        value, used, available = self.measure(vectors)
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.log(value) + (available - used) @ prices, nan=-np.inf)

    def climb(self, start: Array, free: Array, tolerance: float) -> Point:
        """The best point found by changing the entries that are `free`.

        An optimal slot may be 1e-5 of the frame, and SLSQP stalls in the wrong units. So it solves again in the units
        of its last answer, until those have settled.
        """
        best = last = self.point(start, tolerance)
        free = free & ~self.variables.integer & (self.variables.low < self.variables.high)
        units = self._units_at(start, self.variables.unit)
        penalty = _FIRST_PENALTY
        for _ in range(_MOST_SOLVES if free.any() else 0):
            previous, last = last, self._slsqp(last.vector, free, units, tolerance, penalty)
            best = best_of(last, best)
            old_units, units = units, self._units_at(last.vector, units)
            if not last.feasible:
                if penalty > _FIRST_PENALTY and not last.beats(previous, _STALLED):
                    break
                penalty *= _PENALTY_GROWTH
            elif not last.beats(previous, 10 * tolerance) or (tolerance > FINE and _alike(units, old_units)):
                unstuck = self._unstuck(last, free, units)
                if unstuck is None:
                    break
                last = last._replace(vector=unstuck)
        return best

    def priced_optimum(self, point: Point, free: Array) -> Array:
        """Where the Lagrangian is largest in the entries that are `free`: constraints are priced, and not enforced."""
        places = np.flatnonzero(free)
        rows = np.tile(point.vector, (len(places) + 1, 1))

        def loss_and_slopes(values: Array) -> tuple[float, Array]:
            rows[:, places] = values
            rows[np.arange(1, len(rows)), places] += _DIFFERENCE
            losses = np.minimum(-self.lagrangian(rows, point.prices), _HUGE)
            return losses[0], (losses[1:] - losses[0]) / _DIFFERENCE

        bounds = Bounds(self._low[places], self._high[places])
        vector = point.vector.copy()
        vector[places] = minimize(loss_and_slopes, vector[places], jac=True, method="L-BFGS-B", bounds=bounds).x
        return vector

    def _units_at(self, vector: Array, last: Array) -> Array:
        """For amounts, such as times and powers, their present sizes. One of N angles moves the objective little."""
        variables = self.variables
        units = np.where(variables.angle, np.sqrt(max(self.scenario.num_elements, 1)), variables.unit)
        for span in variables.spans.values():
            if span.start == span.stop or variables.low[span].any() or variables.angle[span].any():
                continue
            largest = vector[span].max()
            floor = np.maximum(_LEAST_SHARE * largest, last[span] / _MOST_SHRINKING)
            is_unused = largest <= _AT_BOUND * last[span].max()
            units[span] = last[span] if is_unused else np.maximum(vector[span], floor)
        return units

    def _slsqp(self, start: Array, free: Array, units: Array, tolerance: float, penalty: float) -> Point:
        """Maximise log(objective) − penalty·s, where every constraint may fall short by the share s ≥ 0.

        With s as one more unknown, SLSQP starts feasible. On a problem with no feasible point it would wander.
        """
        variables = self.variables
        places = np.flatnonzero(free)
        (first_value,), (used,), (available,) = self.measure(start[None])
        sides = np.nan_to_num(np.abs([used, available]), nan=0, posinf=0)
        scales = np.maximum(sides.min(0), _LEAST_SCALE * sides.max(0))
        scales[scales == 0] = 1
        floor, ceiling = (1e-9 * first_value, _MOST_GROWTH * first_value) if first_value > 0 else (1e-300, np.inf)
        rows = np.tile(start, (len(places) + 1, 1))

        def differences(point: Array, unit: Array) -> tuple[Array, Array]:
            """The objective and then each slack, and their slopes for each `unit`."""
            steps = np.where(point + _DIFFERENCE * unit > variables.high[places], -_DIFFERENCE, _DIFFERENCE)
            rows[:, places] = point
            rows[np.arange(1, len(rows)), places] += steps * unit
            value, used, available = self.measure(rows)
            values = np.column_stack([np.log(np.minimum(value, ceiling) + floor), (available - used) / scales])
            if not np.isfinite(values).all():
                values = np.nan_to_num(values, nan=-_HUGE, neginf=-_HUGE, posinf=_HUGE)
            return values[0], (values[1:] - values[0]).T / steps

        # A closed slot says nothing of its own scale. Its slopes do.
        with np.errstate(all="ignore"):
            values, slopes = differences(start[places], units[places])
        steepest = (np.abs(slopes) / np.append(1, np.maximum(values[1:], 1))[:, None]).max(0)
        unit = units[places] / np.clip(steepest / _STEEPEST, 1, _HUGE)
        low, high = self._low[places], self._high[places]
        shortfall_slopes = _SHORTFALL_UNIT * np.append(-penalty, np.ones(len(scales))) / penalty
        memory: dict[bytes, tuple[Array, Array]] = {}

        def table(unknowns: Array) -> tuple[Array, Array]:
            key = unknowns.tobytes()
            if key not in memory:
                values, slopes = differences(np.minimum(np.maximum(unknowns[:-1] * unit, low), high), unit)
                memory.clear()
                memory[key] = values + shortfall_slopes * unknowns[-1], np.column_stack([slopes, shortfall_slopes])
            return memory[key]

        slacks = {"type": "ineq", "fun": lambda point: table(point)[0][1:], "jac": lambda point: table(point)[1][1:]}
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            shortfall = np.nan_to_num((used - available) / scales, posinf=_HUGE).max(initial=0)
            found = minimize(
                lambda point: -table(point)[0][0],
                np.append(start[places] / unit, shortfall * penalty / _SHORTFALL_UNIT),
                jac=lambda point: -table(point)[1][0],
                method="SLSQP",
                bounds=Bounds(np.append(low / unit, 0), np.append(high / unit, np.inf)),
                constraints=slacks if len(scales) else (),
                options={"maxiter": _MOST_ITERATIONS, "ftol": tolerance},
            )
        vector = start.copy()
        if np.isfinite(found.x).all():
            vector[places] = found.x[:-1] * unit
        vector = np.clip(variables.wrapped(vector), variables.low, variables.high)
        return self.point(vector, tolerance, np.nan_to_num(found.multipliers) / scales)

    def _unstuck(self, point: Point, free: Array, units: Array) -> Array | None:
        """A vector that is as good, and from which the climb goes on. None if there is none.

        A power has no effect while its slot has length 0, and at a poor power the slot is not worth opening. So other
        values are tried for the entries that have no effect, until some entry on its lower bound is worth raising.
        """
        variables = self.variables
        vector = point.vector
        amounts = np.flatnonzero(free & ~variables.angle & np.isfinite(variables.low))
        on_bound = amounts[vector[amounts] - variables.low[amounts] <= _AT_BOUND * units[amounts]]
        idle = self._idle_entries(vector, amounts, units) if len(on_bound) else on_bound
        if not len(idle):
            return None
        trials = np.tile(vector, (len(_IDLE_FACTORS), 1))
        values = variables.low[idle] + _IDLE_FACTORS[:, None] * variables.unit[idle]
        trials[:, idle] = np.minimum(values, variables.high[idle])
        nudges = np.diag(_NUDGE * units)[on_bound]
        rises = self._rises_from(nudges, trials, point.prices)
        if rises.max() <= _LEAST_RISE:
            return None
        # Only the entries that the best rise depends on are changed.
        trial, nudge = np.unravel_index(rises.argmax(), rises.shape)
        each_reverted = np.where(np.eye(variables.size, dtype=bool)[idle], vector, trials[trial])
        reverted_rises = self._rises_from(nudges[[nudge]], each_reverted, point.prices)[:, 0]
        needed = idle[reverted_rises < _KEPT_RISE * rises.max()]
        unstuck = vector.copy()
        unstuck[needed] = trials[trial, needed]
        return unstuck if len(needed) else None

    def _idle_entries(self, vector: Array, places: Array, units: Array) -> Array:
        """Those of `places` on which neither the objective nor a constraint depends here."""
        steps = np.diag(np.where(vector + 1e-3 * units > self.variables.high, -1e-3, 1e-3) * units)[places]
        results = np.column_stack(self.measure(np.vstack([vector, vector + steps])))
        return np.asarray(places[np.isclose(results[1:], results[0], rtol=1e-9, atol=0).all(1)])

    def _rises_from(self, nudges: Array, vectors: Array, prices: Array) -> Array:
        """In the Lagrangian, as (vector, nudge)."""
        rows = (vectors[:, None] + np.vstack([np.zeros(len(vectors[0])), nudges])).reshape(-1, len(vectors[0]))
        values = self.lagrangian(rows, prices).reshape(len(vectors), -1)
        with np.errstate(invalid="ignore"):
            return np.asarray(np.nan_to_num(values[:, 1:] - values[:, :1]))
