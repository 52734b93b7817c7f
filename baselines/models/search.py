"""The best decision that many local solves find for one draw, with whole numbers and discrete phases too."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from baselines.models.local import FINE, ROUGH, LocalSolver, Point, best_of
from baselines.phases.starts import WEIGHT_SPREAD, focus_weights
from rismec_env import Channels, Decision, Outcome, Scenario
from rismec_env.arrays import Array
from rismec_env.model_checks import random_vectors
from rismec_env.propagation.channels import as_batch
from rismec_env.propagation.steering import steer_channels

MOST_FOCUS_STARTS = 8
RANDOM_STARTS = 2
RANDOM_STARTS_FOR_A_FURTHER_VARIABLE = 3
_STARTS_BEFORE_AN_OUTAGE = 3  # times the usual number: the feasible region may be small
_POLISHED = 3  # rough optima that are solved finely, if they are within `_NEAR_BEST` of the best
_NEAR_BEST = 0.01
_START_TOLERANCE = 1e-2  # of the solves that make a start, which only has to be about right
_CLOSE = 1e-6  # the tolerance at which two choices of whole numbers are compared
_MOST_LISTED = 32  # choices of whole numbers that are all tried; with more, neighbours are
_PERTURBED_SHARE = 0.3  # of the best point's entries are drawn anew for a start near it
_REOPENED = 0.3  # of its typical value: where a slot or a power starts that an earlier optimum had closed
_IN_USE = 1e-3  # of its typical value, which some entry of a variable must reach
_MOST_ROUNDS = 20  # of turns between the phases and the allocation
_LEAST_GAIN = 1e-4  # of a turn
_STEP_SHARES = (1, 1 / 4, 1 / 16)  # of a turn's change in the phases, tried until one pays
_JOINT_EVERY = 4  # starts, of which one moves the phases from its first step. Some optima are found only so


def usual_starts(scenario: Scenario) -> int:
    further = len(scenario.variables.keys() - scenario.with_papers_model.variables.keys())
    focused = min(scenario.num_devices, MOST_FOCUS_STARTS)
    return 2 + focused + RANDOM_STARTS + further * RANDOM_STARTS_FOR_A_FURTHER_VARIABLE


class Search:
    """For one draw. The variables in `fixed` keep the values given there. Every draw gets the same random numbers."""

    def __init__(
        self,
        scenario: Scenario,
        channels: Channels,
        objective: Callable[[Outcome], Array],
        fixed: Mapping[str, Array | float] | None = None,
    ) -> None:
        self.scenario = scenario
        self.channels = as_batch(channels)
        self.solver = LocalSolver(scenario, channels, objective)
        self.variables = variables = self.solver.variables
        self.rng = np.random.default_rng(0)
        self.typical = variables.typical.copy()
        for name, value in (fixed or {}).items():
            self.typical[variables.spans[name]] = value
        self.free = ~variables.entries_of(*fixed or ())
        self.steering = variables.angle | variables.entries_of(*{"beam"} & variables.spans.keys())
        self.allocation = self.free & ~self.steering
        self.further = ~variables.entries_of(*scenario.with_papers_model.variables)

    def best(self, starts: int, known: Decision | None = None) -> Point:
        """`known` is a good decision for the paper's model."""
        found = (
            []
            if known is None
            else [self._solve_from(start, allocation_first=False) for start in self._starts_like(known)]
        )
        found.append(self._solve_from(self._least_energy_start(), allocation_first=False))
        for number, start in enumerate(self._starts(found), 1):
            if number >= starts * (1 if any(point.feasible for point in found) else _STARTS_BEFORE_AN_OUTAGE):
                break
            found.append(self._solve_from(start, allocation_first=number % _JOINT_EVERY != 1))
        if (self.variables.integer & self.free).any():
            found += self._whole_numbers(best_of(*found))
        finished = [self.finished(point.vector) for point in _leading(found)]
        if known is not None:
            finished += [self.solver.climb(start, self.allocation, FINE) for start in self._starts_like(known)]
        return best_of(*finished)

    def finished(self, start: Array) -> Point:
        """The local optimum that one fine solve reaches, on the surface's levels if it has any."""
        return self._on_levels(self.solver.climb(start, self.free, FINE))

    def refined(self, proposal: Array) -> Point:
        """The local optimum next to another method's decision. Its whole numbers stay as they are."""
        start = self.variables.nearest(proposal)
        point = self.solver.climb(start, self.free, _CLOSE)
        point = self.solver.point(point.vector, prices=point.prices)  # judged strictly
        finished = self._on_levels(point) if point.feasible else self.finished(point.vector)
        return best_of(finished, self.solver.point(self._rounded(start)))

    def _rounded(self, vector: Array) -> Array:
        step = self.variables.level_step
        return np.where(self.variables.surface, step * np.rint(vector / step), vector) if step else vector

    def alternating(self) -> Point:
        """From an even steering, the allocation and the phases in turn, each with the other held."""
        point = self.solver.climb(self._steered(self.typical, self._even_weights()), self.allocation, FINE)
        if (self.variables.integer & self.free).any():
            point = best_of(*self._whole_numbers(point, self.allocation))
            point = self.solver.climb(point.vector, self.allocation, FINE)
        for _ in range(_MOST_ROUNDS if (self.free & self.steering).any() else 0):
            # With the allocation held, tight constraints would pin the phases. So the phases' turn prices them.
            move = self.solver.priced_optimum(point, self.free & self.steering) - point.vector
            starts = (self.variables.wrapped(point.vector + share * move) for share in _STEP_SHARES)
            trials = (self.solver.climb(start, self.allocation, FINE) for start in starts)
            better = next((trial for trial in trials if trial.beats(point, _LEAST_GAIN)), None)
            if better is None:
                break
            point = better
        return self._on_levels(point)

    def _solve_from(
        self, start: Array, allocation_first: bool, free: Array | None = None, tolerance: float = ROUGH
    ) -> Point:
        """With `allocation_first` the phases wait for a fitting allocation, or they would forget their start."""
        free = self.free if free is None else free
        if allocation_first and (free & self.steering).any():
            start = self.solver.climb(start, self.allocation & ~self.further, _START_TOLERANCE).vector
        return self.solver.climb(start, free, tolerance)

    def _even_weights(self) -> Array:
        return np.ones((1, 2 * self.scenario.num_devices))

    def _least_energy_start(self) -> Array:
        """The decision that spends least. Some optima serve just the demands, and other starts miss them."""
        solver = LocalSolver(self.scenario, self.channels, lambda outcome: 1 / outcome.consumed.sum(-1))
        return solver.climb(self._steered(self.typical, self._even_weights()), self.free, _START_TOLERANCE).vector

    def _starts(self, found: list[Point]) -> Iterator[Array]:
        """An even steering, a focus on each device, and then random starts and perturbations of the best, in turn."""
        devices = self.scenario.num_devices
        yield self._steered(self.typical, self._even_weights())
        if (self.free & self.variables.surface).any():
            if self.variables.by_name["phases"].size == devices * self.scenario.num_elements and devices > 1:
                yield self._steered(self.typical, focus_weights(devices))  # a set of phases for each device
            for weights in focus_weights(devices)[:MOST_FOCUS_STARTS]:
                yield self._steered(self.typical, weights[None])
        while True:
            yield self._random()
            best = best_of(*found).vector
            perturbed = self.rng.random(len(best)) < _PERTURBED_SHARE
            yield np.where(perturbed, self._random(), self._reopened(best))

    def _random(self) -> Array:
        variables = self.variables
        (vector,) = random_vectors(variables, self.rng, 1)
        anywhere = self.further & ~variables.integer & np.isfinite(variables.high - variables.low)
        vector[anywhere] = self.rng.uniform(variables.low[anywhere], variables.high[anywhere])
        sets = max(variables.surface.sum() // max(self.scenario.num_elements, 1), 1)
        return self._steered(
            vector, np.tile(self.rng.lognormal(0, WEIGHT_SPREAD, (sets, self.scenario.num_devices)), 2)
        )

    def _steered(self, vector: Array, weights: Array) -> Array:
        """With each set of N phases turned towards the links, by a row of `weights` for each set or one for all."""
        steerings = [steer_channels(self.scenario.with_papers_model, self.channels, row) for row in weights]
        vector = self._with_phases(vector, np.hstack([steering.phases[0] for steering in steerings]))
        if "beam" in self.variables.spans and steerings[0].beam is not None:
            vector[self.variables.spans["beam"]] = steerings[0].beam[0].view(float)
        return np.where(self.free, vector, self.typical)

    def _with_phases(self, vector: Array, phases: Array) -> Array:
        """They fill every variable of angles that has whole sets of N."""
        variables = self.variables
        elements = max(self.scenario.num_elements, 1)
        whole_sets = (name for name, variable in variables.by_name.items() if variable.size % elements == 0)
        places = variables.angle & variables.entries_of(*whole_sets)
        vector = vector.copy()
        vector[places] = np.resize(phases, places.sum()) if len(phases) else vector[places]
        return variables.wrapped(vector)

    def _starts_like(self, known: Decision) -> list[Array]:
        """Starts with the values of `known`. A model often holds the paper's at a bound of its further variables."""
        variables = self.variables
        vector = self._with_phases(self.typical, known.phases)
        for name, span in variables.spans.items():
            value = None if vars(known).get(name) is None else np.array(vars(known)[name])
            if name != "phases" and value is not None and value.ndim and value.view(float).shape == vector[span].shape:
                vector[span] = np.clip(value.view(float), variables.low[span], variables.high[span])  # a beam as pairs
        vector = np.where(self.free, vector, self.typical)
        movable = self.further & self.free & ~variables.angle
        on_bounds = [np.where(movable & np.isfinite(bound), bound, vector) for bound in (variables.low, variables.high)]
        best = best_of(*map(self.solver.point, [vector, *on_bounds])).vector
        return [vector] if best is vector else [vector, best]

    def _reopened(self, vector: Array) -> Array:
        """With amounts near 0 raised to a share of their typical value, or of their variable's largest if that is less.

        A typical power may be far more than a device harvests, and a solve from there would close the device's slot.
        """
        scales = self.typical.copy()
        for span in self.variables.spans.values():
            largest = vector[span].max(initial=0)
            scales[span] = np.where(largest > _IN_USE * scales[span], np.minimum(scales[span], largest), scales[span])
        amounts = self.allocation & ~self.variables.integer & (self.variables.low == 0)
        return np.where(amounts, np.maximum(vector, _REOPENED * scales), vector)

    def _whole_numbers(self, best: Point, free: Array | None = None) -> list[Point]:
        """The optima of all choices if they are few. Else of the best one's neighbours, for as long as it moves."""
        variables = self.variables
        places = np.flatnonzero(variables.integer & self.free)
        lowest, highest = np.ceil(variables.low[places]), np.floor(variables.high[places])
        tried: dict[tuple[float, ...], Point] = {}

        def solve(choice: tuple[float, ...]) -> Point:
            if choice not in tried:
                start = self._reopened(best.vector)
                start[places] = choice
                tried[choice] = self._solve_from(start, allocation_first=True, free=free, tolerance=_CLOSE)
            return tried[choice]

        if math.prod((highest - lowest + 1).tolist()) <= _MOST_LISTED:
            ranges = [np.arange(low, high + 1).tolist() for low, high in zip(lowest, highest, strict=True)]
            return list(map(solve, itertools.product(*ranges)))
        best = solve(tuple(best.vector[places]))
        while better := next(
            (point for point in map(solve, _neighbours(best.vector[places], lowest, highest)) if point.beats(best)),
            None,
        ):
            best = better
        return list(tried.values())

    def _on_levels(self, point: Point) -> Point:
        """Round the phases. Then move one element at a time by the Lagrangian, and solve the rest again, in turn."""
        variables = self.variables
        step = variables.level_step
        if not step or not variables.surface.any():
            return point
        rest = self.free & ~variables.surface
        point = self.solver.climb(self._rounded(point.vector), rest, FINE)
        single = step * np.eye(variables.size)[variables.surface & self.free]
        moves = np.vstack([np.zeros(variables.size), single, -single])
        for _ in range(_MOST_ROUNDS):
            vector = point.vector
            for _ in range(len(single)):
                if not (move := self.solver.lagrangian(vector + moves, point.prices).argmax()):
                    break
                vector = vector + moves[move]
            if vector is point.vector or not (moved := self.solver.climb(vector, rest, FINE)).beats(point):
                break
            point = moved
        return point


def _neighbours(choice: Array, lowest: Array, highest: Array) -> Iterator[tuple[float, ...]]:
    """One entry up or down, by 1 and then by powers of 2, and then one up and another down."""
    unit = np.eye(len(choice))
    strides = 2 ** np.arange(int(np.log2(max((highest - lowest).max(), 1))) + 1)
    singles = (sign * stride * row for stride in strides for row in unit for sign in (1, -1))
    for move in itertools.chain(singles, (up - down for up, down in itertools.permutations(unit, 2))):
        if np.all((lowest <= choice + move) & (choice + move <= highest)):
            yield tuple(choice + move)


def _leading(points: list[Point]) -> list[Point]:
    """The best few that are not the same optimum."""
    ordered = sorted(points, key=lambda point: -point.rank)
    leading = ordered[:1]
    for point in ordered[1:]:
        distinct = leading[-1].beats(point, 10 * max(point.tolerance, leading[-1].tolerance))
        if distinct and point.feasible and not leading[0].beats(point, _NEAR_BEST):
            leading.append(point)
    return leading[:_POLISHED]
