"""How close the solvers come to independent answers."""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from baselines import SolverError, solve_algorithm2, solve_allocation, solve_oracle
from benchmarks import checks
from benchmarks.speed import Row
from rismec_env import Channels, Scenario, draw_channels
from rismec_env.arrays import Array

REFERENCE = Path(__file__).parents[1] / "tests" / "data"


def compared(ours: Array, theirs: Array) -> str:
    least = np.min(ours[theirs > 0] / theirs[theirs > 0])
    return f"mean {ours.mean() / theirs.mean():.3%}, worst draw {least:.2%}"


def solver() -> Iterator[Row]:
    errors = []
    residuals = []
    disputes = 0
    fallbacks = 0
    conic_failures = 0
    for scenario, channels, goal in checks.random_problems(0, scenarios=200, draws=50):
        with warnings.catch_warnings(action="ignore"):
            compiled = solve_allocation(scenario, channels, [], **goal)  # type: ignore[arg-type]
        fallbacks += np.sum(compiled.solver == "conic")
        residuals += list(checks.kkt_residuals(scenario, channels, compiled, goal["modes"]))
        for ours, draw in zip(compiled, channels, strict=True):
            try:
                theirs = solve_allocation(scenario, draw, [], solver="conic", **goal)  # type: ignore[arg-type]
            except SolverError:
                conic_failures += 1
                continue
            disputes += ours.feasible != theirs.feasible
            if ours.feasible and theirs.feasible:
                errors.append(
                    abs(checks.value_of(ours, goal["objective"]) / checks.value_of(theirs, goal["objective"]) - 1)
                )
    measured = (
        f"{disputes} disputes on feasibility; values differ by {np.median(errors):.0e} (median), "
        f"{np.quantile(errors, 0.99):.0e} (99%), {max(errors):.0e} (most); {fallbacks} fallbacks; "
        f"the conic solver failed on {conic_failures}"
    )
    yield "compiled against conic, 10,000 random problems", measured
    yield f"KKT residual on the {len(residuals):,} feasible ones", f"at most {max(residuals):.0e}"


def closed_form() -> Iterator[Row]:
    scenario = Scenario()
    channels = draw_channels(scenario, 9, 12)
    phases = np.zeros(scenario.num_elements)
    for update in ("columns", "subgradient"):
        gaps = []
        for objective, alpha in (("tchebycheff", 0.5), ("throughput", None), ("energy", None)):
            solve = partial(solve_allocation, scenario, channels, phases, objective, alpha=alpha)
            ours = solve(solver="closed_form", dual_update=update)
            theirs = solve(solver="conic")
            values = [checks.value_of(solution, objective)[theirs.feasible] for solution in (ours, theirs)]
            gaps.append(f"{np.abs(values[0] / values[1] - 1).max():.3%}")
        what = f"closed forms with `{update}` against conic: (P3), (P4), (P8), 12 draws"
        yield what, "largest gaps " + ", ".join(gaps)


def reference() -> Iterator[Row]:
    scenario = Scenario()
    channels = Channels.load(REFERENCE / "draws.npz")
    _, efficiency, bits = np.loadtxt(REFERENCE / "draws_best.csv", delimiter=",", skiprows=1).T
    best = solve_oracle(scenario, channels)
    yield (
        "oracle against the best known, 100 reference draws",
        compared(best.outcome.energy_efficiency, efficiency),
    )
    yield (
        "oracle against its upper bound, the same draws",
        compared(best.outcome.energy_efficiency, best.upper_bound),
    )
    for variant in ("mended", "printed", "fast"):
        reached = np.array(
            [
                history[-1] if history else 0
                for history in solve_algorithm2(scenario, channels[:20], variant=variant).history
            ]
        )
        yield (
            f"Algorithm 2's throughput ({variant}), first 20 reference draws",
            compared(reached, bits[:20]),
        )


def search() -> Iterator[Row]:
    def oracle(scenario: Scenario, channels: Channels, extra_starts: int = 0) -> Array:
        return np.asarray(solve_oracle(scenario, channels, extra_starts=extra_starts).outcome.energy_efficiency)

    # The RIS stands close, or so few elements would hardly matter.
    cases = [(1, None, 360), (2, None, 60), (3, None, 24), (8, 1, 2), (5, 2, 4)]
    for elements, bits, levels in cases:
        scenario = Scenario(num_elements=elements, phase_bits=bits, ris_position=(14, 8))
        channels = draw_channels(scenario, 4, 100 if bits else 30)
        grid = np.array([checks.exhaustive(scenario, draw, levels) for draw in channels])
        what = f"exhaustive search at N = {elements}, " + (f"{bits} bit" if bits else f"{levels} angles")
        yield f"oracle against {what}", compared(oracle(scenario, channels), grid)
    scenario = Scenario()
    channels = draw_channels(scenario, 6, 10)
    evolved = np.array([checks.evolved(scenario, draw, 1000) for draw in channels])
    yield (
        "oracle against differential evolution at N = 20, 10 draws",
        compared(oracle(scenario, channels), evolved),
    )


BENCHMARKS = {job.__name__: job for job in (solver, closed_form, reference, search)}
