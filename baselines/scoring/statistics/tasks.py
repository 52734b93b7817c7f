"""Statistics of a method's scores over the suite's tasks."""

from collections.abc import Callable, Sequence

import numpy as np

from baselines.scoring.statistics.seeds import Row, over_seeds_too
from rismec_env.jit import Array

Interval = list[float]  # a value, and the two ends of its 95% interval
STATISTICS: dict[str, Callable[..., Array]] = {
    "mean": np.mean,
    "tenth percentile": lambda scores, axis: np.percentile(scores, 10, axis=axis),
    "worst": np.min,
}
UNTRAINED = "untrained mean"
_RESAMPLES = 2000
_NORMAL_QUANTILE = 1.96


def over_tasks(rows: Sequence[Row], sampled: bool) -> dict[str, Interval]:
    """From a method's row on each task. If the networks are `sampled`, the intervals cover their spread too."""
    found = _statistics(rows, "score", "seeds", sampled)
    if any(row["untrained_score"] is not None for row in rows):
        found[UNTRAINED] = _statistics(rows, "untrained_score", "untrained_seeds", sampled)["mean"]
    return found


def _statistics(rows: Sequence[Row], key: str, seeds_key: str, sampled: bool) -> dict[str, Interval]:
    scores = np.array([row[key] or 0.0 for row in rows])
    half_widths = np.array([row[f"{key}_ci"] or 0.0 for row in rows])
    # A lucky seed is lucky on every task, so the seeds' error stays whole.
    seeds = np.array([[score or 0.0 for score in row.get(seeds_key, {}).values()] for row in rows])
    rng = np.random.default_rng(0)
    noisy = scores + half_widths / _NORMAL_QUANTILE * rng.standard_normal((_RESAMPLES, len(rows)))
    resampled = scores[rng.integers(len(rows), size=(_RESAMPLES, len(rows)))]  # their spread holds the draws' error
    found = {}
    for name, statistic in STATISTICS.items():
        value = float(statistic(scores, axis=0))
        trials = resampled if sampled and name != "worst" else noisy
        low, high = np.percentile(statistic(trials, axis=1), (2.5, 97.5))
        below, above = (over_seeds_too(max(gap, 0.0), statistic(seeds, axis=0)) for gap in (value - low, high - value))
        found[name] = [value, max(value - (below or 0.0), min(value, 0.0)), value + (above or 0.0)]
    return found
