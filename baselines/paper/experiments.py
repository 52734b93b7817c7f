"""The data behind each of the paper's figures."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from baselines.goals import Goal
from baselines.scoring.methods import BASELINES
from baselines.scoring.methods.baseline import Task
from baselines.scoring.running.workers import Workers
from baselines.scoring.statistics import mean_interval
from baselines.scoring.sweep import shared_draws
from baselines.solution import Solution
from baselines.solvers.algorithm2 import ALPHAS, front_at, solve_algorithm2
from rismec_env import Channels, InputError, Outcome, Scenario, simulate
from rismec_env.arrays import Array
from rismec_env.envs.frame import Frame
from rismec_env.errors import SolverError
from rismec_env.objective import require_demand
from rismec_env.propagation.channels import concatenate, without_surface

SCHEMES = {
    "algorithm2": "Algorithm 2",
    "algorithm2-backscatter-local": "Algorithm 2, backscatter + local",
    "algorithm2-backscatter": "Algorithm 2, backscatter only",
    "no-ris": "no RIS",
    "no-ris-backscatter-local": "no RIS, backscatter + local",
    "no-ris-backscatter": "no RIS, backscatter only",
    "random-phases": "random phases",
}
ORACLE = "oracle"
PRINTED = ", Table I's l and Δ"  # ends the name of the convergence curve of algorithm2-printed
POWERS_DBM = (24, 27, 30, 33, 36, 39)
ELEMENTS = (10, 20, 30, 40, 50)
SEMIDEFINITE_DRAWS = 100
CONVERGENCE_DRAWS = 40
FAST_DRAWS = 500
ROUNDS_SHOWN = 12
NEAR_LINE = 5.0  # metres from the beacon-server line, for the second track of the RIS
CSV_COLUMNS = (
    *("series", "group", "x", "draws", "outage_rate", "energy_efficiency", "energy_efficiency_ci"),
    *("bits", "bits_ci", "energy", "energy_ci"),
)


@dataclass(frozen=True)
class Curve:
    """One series. Each array is (points, draws). In an outage EE is 0, and bits and energy are NaN."""

    name: str
    x: Sequence[float]
    energy_efficiency: Array
    bits: Array
    energy: Array
    group: str = ""

    @classmethod
    def of(cls, name: str, x: Sequence[float], outcomes: Sequence[Outcome], group: str = "") -> "Curve":
        efficiency = np.array([np.where(o.feasible, o.energy_efficiency, 0.0) for o in outcomes])
        bits = np.array([np.where(o.feasible, o.weighted_bits, np.nan) for o in outcomes])
        energy = np.array([np.where(o.feasible, o.consumed.sum(-1), np.nan) for o in outcomes])
        return cls(name, x, efficiency, bits, energy, group)

    @property
    def outage_rate(self) -> Array:
        return np.asarray(np.isnan(self.bits).mean(1))

    def estimate(self, quantity: str) -> Array:
        """The means and the half-widths of their 95% intervals, as (2, points)."""
        return np.array([mean_interval(row) for row in getattr(self, quantity)], dtype=float).T

    def rows(self) -> Iterator[list[object]]:
        estimates = np.vstack([self.outage_rate, *map(self.estimate, ("energy_efficiency", "bits", "energy"))])
        for x, column in zip(self.x, estimates.T.tolist(), strict=True):
            yield [self.name, self.group, float(x), self.bits.shape[1], *column]


def _rounds(scenario: Scenario, channels: Channels, variant: str) -> tuple[tuple[float, ...], float, float]:
    """One draw's history, with its EE at the end and after five rounds."""
    final = solve_algorithm2(scenario, channels, variant=variant, jobs=1)
    if not final.feasible:
        return (), 0.0, 0.0
    early = (
        solve_algorithm2(scenario, channels, variant=variant, max_rounds=5, jobs=1) if len(final.history) > 6 else final
    )
    return final.history, float(final.outcome.energy_efficiency), float(early.outcome.energy_efficiency)


def require_papers_network(scenario: Scenario) -> None:
    scenario.require_papers_model("rismec paper", ": rismec sweep draws figures for any model")
    require_demand(scenario, "efficiency")
    if len(scenario.surfaces) > 1:
        raise InputError("the paper has one surface, so its figures need one point in ris_position")
    if scenario.has_antennas:
        raise InputError("the paper has one antenna at each node: leave beacon_antennas and its like at 1")
    if scenario.csi_error:
        raise InputError("the paper assumes known channels, so its figures need csi_error = 0")


class Experiments:
    """With `full`, every Algorithm 2 is the semidefinite one. Otherwise the sweeps use algorithm2-fast."""

    def __init__(
        self, scenario: Scenario, workers: Workers, draws: int | None = None, seed: int = 0, full: bool = False,
        advance: Callable[[int], object] = int,
    ) -> None:  # fmt: skip
        require_papers_network(scenario)
        self.scenario = scenario
        self.workers = workers
        self.draws = draws
        self.seed = seed
        self.advance = advance
        self.swept_method = "algorithm2" if full else "algorithm2-fast"
        self.swept_label = SCHEMES["algorithm2"] if full else "algorithm2-fast"
        self.swept_draws = SEMIDEFINITE_DRAWS if full else FAST_DRAWS

    def channels(self, scenario: Scenario, count: int, most_elements: int = 0) -> Channels:
        draws = shared_draws(scenario, most_elements, None, self.draws or count, self.seed)
        return concatenate([channels for channels, _ in draws.chunks()])

    def decided(self, name: str, scenario: Scenario, channels: Channels, objective: str) -> Solution:
        answers = self.workers.solve(
            Task(name, BASELINES[name], scenario, Goal(objective)), Frame(channels), self.advance
        )
        for row, error in answers.errors.items():
            raise SolverError(f"{name} failed on draw {row}: {error}")
        decision = answers.decision
        outcome = simulate(scenario, channels, decision)
        return Solution(outcome.feasible, decision, outcome)

    def oracle(self, scenario: Scenario, channels: Channels) -> Outcome:
        return self.decided(ORACLE, scenario, channels, "efficiency").outcome

    def front(
        self, name: str, scenario: Scenario, channels: Channels, alphas: Sequence[float] = ALPHAS
    ) -> list[Outcome]:
        """A scheme's outcomes at each α, with the phases of its step 1."""
        seen = channels if BASELINES[name].surface else without_surface(channels)
        phases = self.decided(name, scenario, seen, "throughput").decision.phases
        goals = (Goal("tchebycheff", BASELINES[name].modes, alpha) for alpha in alphas)
        return [front_at(scenario, Frame(seen), phases, goal).outcome for goal in goals]

    def _sweep(
        self,
        x: Sequence[float],
        scenarios: Sequence[Scenario],
        alphas: Sequence[float],
        group: str = "",
        oracle: bool = True,
    ) -> list[Curve]:
        most = max(max(ELEMENTS), self.scenario.num_elements)
        cases = [(scenario, self.channels(scenario, self.swept_draws, most)) for scenario in scenarios]
        fronts = zip(*(self.front(self.swept_method, *case, alphas) for case in cases), strict=True)
        curves = [
            Curve.of(f"{self.swept_label}, α = {a:g}", x, front, group) for a, front in zip(alphas, fronts, strict=True)
        ]
        return curves + ([Curve.of(ORACLE, x, [self.oracle(*case) for case in cases], group)] if oracle else [])

    def _with(self, **fields: Any) -> Scenario:
        return dataclasses.replace(self.scenario, **fields)

    @cached_property
    def schemes(self) -> list[Curve]:
        """Every scheme against α. The oracle has no α, so its curve is flat."""
        channels = self.channels(self.scenario, SEMIDEFINITE_DRAWS)
        curves = [Curve.of(label, ALPHAS, self.front(name, self.scenario, channels)) for name, label in SCHEMES.items()]
        return [*curves, Curve.of(ORACLE, ALPHAS, [self.oracle(self.scenario, channels)] * len(ALPHAS))]

    @cached_property
    def histories(self) -> dict[str, list[tuple[tuple[float, ...], float, float]]]:
        channels = self.channels(self.scenario, CONVERGENCE_DRAWS)
        usual = self.scenario.max_beacon_power
        found = {}
        for factor, variant in ((0.5, "mended"), (1, "mended"), (2, "mended"), (1, "printed")):
            scenario = self._with(max_beacon_power=factor * usual)
            results = {}
            for row, result in self.workers.run(
                _rounds, {row: (scenario, draw, variant) for row, draw in enumerate(channels)}, True
            ):
                results[row] = result
                self.advance(1)
            label = f"{factor * usual:g} W" + (PRINTED if variant == "printed" else "")
            found[label] = [results[row] for row in sorted(results)]
        return found

    @cached_property
    def convergence(self) -> list[Curve]:
        curves = []
        rounds = range(ROUNDS_SHOWN + 1)
        for label, draws in self.histories.items():
            bits = np.array([[bits[min(r, len(bits) - 1)] if bits else np.nan for bits, _, _ in draws] for r in rounds])
            curves.append(Curve(label, rounds, bits * np.nan, bits, bits * np.nan))
        return curves

    @cached_property
    def power(self) -> list[Curve]:
        return self._sweep(POWERS_DBM, [self._with(max_beacon_power=f"{dbm} dBm") for dbm in POWERS_DBM], (0.3, 0.8))

    @cached_property
    def pareto(self) -> list[Curve]:
        curves = []
        most = max(max(ELEMENTS), self.scenario.num_elements)
        for elements in ELEMENTS[::2]:
            scenario = self._with(num_elements=elements)
            channels = self.channels(scenario, self.swept_draws, most)
            curves.append(
                Curve.of(
                    f"{self.swept_label}, N = {elements}",
                    ALPHAS,
                    self.front(self.swept_method, scenario, channels),
                )
            )
        channels = self.channels(self.scenario, self.swept_draws, most)
        labels = {"random-phases": f"random phases, N = {self.scenario.num_elements}", "no-ris": "no RIS"}
        return curves + [
            Curve.of(label, ALPHAS, self.front(name, self.scenario, channels)) for name, label in labels.items()
        ]

    @cached_property
    def position(self) -> list[Curve]:
        """The RIS moves from the beacon's x to the server's: at its usual y, and close to the line between them."""
        beacon = self.scenario.beacon_position
        server = self.scenario.server_position
        ris = self.scenario.ris_position
        xs = np.linspace(beacon[0], server[0], 8).tolist()
        curves = []
        for y in dict.fromkeys((ris[1], beacon[1] + NEAR_LINE)):
            for elements in ELEMENTS[::2]:
                scenarios = [self._with(num_elements=elements, ris_position=(x, y, *ris[2:])) for x in xs]
                for curve in self._sweep(xs, scenarios, (0.5,), f"RIS at y = {y:g} m", oracle=elements == ELEMENTS[0]):
                    curves.append(dataclasses.replace(curve, name=f"{curve.name}, N = {elements}"))
        return curves

    @cached_property
    def elements(self) -> list[Curve]:
        return [
            curve
            for group, factor in (("Rayleigh", 0.0), ("Rician, 10 dB", 10.0))
            for curve in self._sweep(
                ELEMENTS,
                [self._with(num_elements=n, rician_factor=factor) for n in ELEMENTS],
                (0.3, 0.8),
                group,
            )
        ]
