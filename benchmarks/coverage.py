"""How often a score's 95% interval holds the true score."""

from collections.abc import Iterator

import numpy as np

from baselines import score_policy
from baselines.scoring.statistics import group_row, ratio_interval
from benchmarks.speed import Row
from rismec_env.arrays import Array


def coverage(values: Array, reference: Array, size: int, samples: int) -> tuple[float, float]:
    """The share of random samples whose interval holds the whole population's score, and the mean half-width."""
    rows = np.random.default_rng(0).integers(len(values), size=(samples, size))
    scores, half_widths = np.array([ratio_interval(values[some], reference[some]) for some in rows]).T
    return float(np.mean(np.abs(scores - values.sum() / reference.sum()) <= half_widths)), float(half_widths.mean())


def intervals() -> Iterator[Row]:
    from agents import load_agent
    from agents.runs import pretrained_for
    from rismec_env.envs.episode_kinds import ONE_FRAME

    policies = {spec: load_agent(spec) for spec in pretrained_for(ONE_FRAME)}
    results = score_policy(policies, baselines=["focus"], draws=40_000, seed=31).results
    reference = results.pop("oracle").value[:, 0]
    for name, found in results.items():
        shares = (coverage(found.value[:, 0], reference, size, 4000)[0] for size in (50, 200, 2000))
        yield (
            f"coverage of the score's interval for `{name}`, at 50, 200 and 2,000 draws",
            ", ".join(f"{s:.1%}" for s in shares),
        )


def seed_coverage(seeds: int, spread: float, draws: int, samples: int) -> Array:
    """How often a simulated group's intervals hold its mean and its interquartile mean, which are both 0.9.

    Seeds differ normally by `spread`. Each loses 2% of the draws outright, and has noise of its own on the others.
    """
    rng = np.random.default_rng(0)
    held = []
    for _ in range(samples):
        best = rng.gamma(10, size=draws)
        skill = 0.9 + spread * rng.standard_normal((seeds, 1))
        shares = (skill + 0.02 * rng.standard_normal(draws) + 0.02 * rng.standard_normal((seeds, draws))) / 0.98
        values = best * shares * (rng.random((seeds, draws)) > 0.02)
        pooled, *rows = (
            dict(zip(("score", "score_ci"), ratio_interval(own, best), strict=True))
            for own in (values.mean(0), *values)
        )
        row = group_row(pooled, {str(seed): own for seed, own in enumerate(rows)})
        held.append([abs(row[key] - 0.9) <= row[f"{key}_ci"] for key in ("score", "iqm")])
    return np.asarray(np.mean(held, axis=0))


def seeds() -> Iterator[Row]:
    for count in (2, 3, 5, 10):
        shares = (seed_coverage(count, spread, 200, 1000) for spread in (0.003, 0.05))
        yield (
            f"coverage of a group's mean and interquartile mean: {count} seeds, 0.3 and 5 points apart",
            "; ".join("{:.1%}, {:.1%}".format(*pair) for pair in shares),
        )


BENCHMARKS = {"intervals": intervals, "seeds": seeds}
