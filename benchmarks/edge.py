"""The oracle and its bound where sweeps end: at demands that can only just be met, and in the model's corners."""

import dataclasses
import json
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from baselines import Solution, SolverError, solve_allocation, solve_oracle
from baselines.goals import MODES, Goal
from benchmarks.accuracy import REFERENCE, compared
from benchmarks.speed import Row
from rismec_env import Channels, Scenario, draw_channels
from rismec_env.family import Family

OBJECTIVES = ("efficiency", "throughput", "energy")
MANY_STARTS = 60
EDGE_SHARES = (0.9, 0.97, 0.99, 0.999)  # of the most demand that can be served
SURFACES: dict[str, tuple[int, dict[str, float]]] = {
    "ideal": (100, {}),
    "`min_amplitude=0.2`": (30, {"min_amplitude": 0.2}),
    "`phase_bits=1`": (20, {"phase_bits": 1}),
}


class HardDraw(NamedTuple):
    kind: str  # "miss", "bound" or "error": how a solver can go wrong on it
    scenario: Scenario
    channels: Channels
    objective: str
    value: float  # of the best known decision, as `Goal.value`


def hard_draws() -> list[HardDraw]:
    draws = []
    for case in json.loads((REFERENCE / "hard_draws.json").read_text()):
        scenario = Scenario(**case["scenario"])
        if "channels" in case:
            parts = case["channels"].items()
            channels = Channels(**{name: np.array(part["re"]) + 1j * np.array(part["im"]) for name, part in parts})
        else:
            channels = draw_channels(scenario, case["draw"]["seed"], case["draw"]["count"])
            if case["draw"]["row"] is not None:
                channels = channels[case["draw"]["row"]]
        draws.append(HardDraw(case["kind"], scenario, channels, case["objective"], case.get("value", 0.0)))
    return draws


def value_of(solution: Solution, objective: str) -> float:
    """Of one draw's solution, larger being better."""
    return float(Goal(objective).value(solution.outcome)) if solution.feasible else 0.0


def with_demand(scenario: Scenario, factor: float) -> Scenario:
    return dataclasses.replace(scenario, min_bits=tuple(factor * scenario.per_device("min_bits")))


def edge_draw(rng: np.random.Generator, most_elements: int = 128, **fields: float) -> tuple[Scenario, Channels]:
    """A network of the family and a draw of it, with demands near the most that the oracle can serve."""
    family = Family.of(int(rng.integers(2, 9)), int(8 * (most_elements / 8) ** rng.random()), fields)
    scenario = family.draw(rng, 1).scenario(0)
    channels = draw_channels(scenario, rng)
    low, high = 1e-3, 100.0
    if not solve_oracle(with_demand(scenario, low), channels, "throughput").feasible:
        return edge_draw(rng, most_elements, **fields)
    while high > 1.001 * low:
        middle = (low * high) ** 0.5
        if solve_oracle(with_demand(scenario, middle), channels, "throughput").feasible:
            low = middle
        else:
            high = middle
    return with_demand(scenario, low * rng.choice(EDGE_SHARES)), channels


def best_by_other_means(scenario: Scenario, channels: Channels, objective: str, generations: int = 40) -> float:
    """The best of many starts, taken further by a random search that shares nothing with the oracle's climb."""
    solution = solve_oracle(scenario, channels, objective, extra_starts=MANY_STARTS)
    best = value_of(solution, objective)
    if not solution.feasible:
        return best
    rng = np.random.default_rng(0)
    phases = solution.decision.phases
    spreads = np.geomspace(1e-3, 1, 64)[:, None]  # in radians
    for _ in range(generations):
        trials = phases + spreads * rng.standard_normal((len(spreads), len(phases)))
        with warnings.catch_warnings(action="ignore"):
            found = solve_allocation(scenario, channels, trials, objective)
        values = Goal(objective).value(found.outcome)
        if values.max() > best:
            best = float(values.max())
            phases = found.decision.phases[values.argmax()]
    return best


def corner(rng: np.random.Generator) -> tuple[Scenario, Channels, str]:
    """A small network that mixes zero and tiny demands, no energy, dead links, no CPU, and very unequal weights."""
    devices = int(rng.integers(1, 5))

    def some_zero(low: float, high: float) -> list[float]:
        kept = rng.random(devices) < rng.choice([0, 0.5, 1, 1])
        return list(10 ** rng.uniform(low, high, devices) * kept)

    fields: dict[str, Any] = {
        "device_positions": rng.uniform((6, -4), (16, 4), (devices, 2)),
        "num_elements": int(rng.choice([0, 3])),
        "ris_position": (14, 8),
        "min_bits": some_zero(3, 4.5) if rng.random() < 0.6 else some_zero(0, 2),
        "initial_energy": some_zero(-5, -3),
        "max_cpu_frequency": some_zero(7, 9),
        "backscatter_circuit_power": rng.choice([1e-6, 1e-4, 1e-3]),
        "bit_weights": rng.choice([1e-3, 1, 1e3], devices) if rng.random() < 0.4 else 1,
        "blocked_links": str(rng.choice(["none", "none", "g_pu", "h_um", "both"])),
        "harvester": str(rng.choice(["rational", "rational", "linear", "logistic"])),
    }
    scenario = Scenario(**fields)
    return scenario, draw_channels(scenario, rng), str(rng.choice(MODES))


def corner_solutions(scenario: Scenario, channels: Channels, modes: str) -> dict[str, Solution]:
    """For each objective that has an optimum."""
    objectives = OBJECTIVES if np.any(scenario.min_bits) else OBJECTIVES[1:]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of a fallback to another solver
        return {objective: solve_oracle(scenario, channels, objective, modes) for objective in objectives}


def passes_a_bound(solutions: dict[str, Solution]) -> bool:
    """Whether the decision for one objective passes the bound, or the proven outage, of any."""
    return any(
        other.feasible and (bounded.outage_proven or value_of(other, objective) > bounded.upper_bound)
        for objective, bounded in solutions.items()
        if bounded.upper_bound is not None
        for other in solutions.values()
    )


def _shares(shares: list[float]) -> str:
    return f"{np.mean(np.array(shares) >= 0.99):.1%} within 1%, worst draw {min(shares):.2%}"


def hard() -> Iterator[Row]:
    misses = [draw for draw in hard_draws() if draw.kind == "miss"]
    shares = [
        value_of(solve_oracle(draw.scenario, draw.channels, draw.objective), draw.objective) / draw.value
        for draw in misses
    ]
    yield f"oracle against the best known, {len(misses)} hard draws", _shares(shares)


def many_starts() -> Iterator[Row]:
    scenario = Scenario()
    channels = draw_channels(scenario, 8, 6000)
    usual = solve_oracle(scenario, channels).outcome.energy_efficiency
    thorough = solve_oracle(scenario, channels, extra_starts=MANY_STARTS).outcome.energy_efficiency
    measured = f"{compared(usual, thorough)}; {np.sum(usual < 0.99 * thorough)} under 99%"
    yield f"oracle against itself with {MANY_STARTS} more starts, 6,000 draws", measured


def edge() -> Iterator[Row]:
    rng = np.random.default_rng(20)
    for surface, (count, fields) in SURFACES.items():
        draws = [edge_draw(rng, 128, **fields) for _ in range(count)]
        for objective in OBJECTIVES:
            ours = [value_of(solve_oracle(*draw, objective), objective) for draw in draws]
            theirs = [best_by_other_means(*draw, objective) for draw in draws]
            shares = [value / max(value, best) for value, best in zip(ours, theirs, strict=True) if value or best]
            yield f"oracle at the edge, {count} networks, {surface}: {objective}", _shares(shares)


def corners() -> Iterator[Row]:
    counts: Counter[str] = Counter()
    for seed in range(2000):
        try:
            solutions = corner_solutions(*corner(np.random.default_rng(seed)))
        except SolverError:
            counts["errors"] += 1
            continue
        counts["passed"] += passes_a_bound(solutions)
        counts["disputes"] += len({bool(solution.feasible) for solution in solutions.values()}) > 1
    measured = f"{counts['passed']} bounds passed, {counts['disputes']} disputes on feasibility between objectives"
    yield "2,000 corners, for each objective", f"{measured}, {counts['errors']} with no verdict"


BENCHMARKS = {job.__name__: job for job in (hard, many_starts, edge, corners)}
