"""Means, ratios and comparisons with their 95% intervals: over draws, over seeds, and over the suite's tasks.

NaN marks a draw on which a solver failed. The statistics of seeds follow Agarwal et al. (NeurIPS 2021).
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from rismec_env.arrays import Array

Estimate = tuple[float | None, float | None]  # a value, and the half-width of its interval
Interval = list[float]  # a value, and the two ends of its interval
Row = dict[str, Any]  # a method's statistics as JSON holds them: KEY, and its half-width as KEY_ci

UNSEEN_LOSS = 0.6  # of the reference's mean: outages fall on the weaker draws
ENOUGH_SEEDS = 5
OVER_TASKS: dict[str, Callable[..., Array]] = {
    "mean": np.mean,
    "tenth percentile": lambda scores, axis: np.percentile(scores, 10, axis=axis),
    "worst": np.min,
}
UNTRAINED_MEAN = "untrained mean"
_RESAMPLES = 2000
_NORMAL_QUANTILE = 1.96


class Comparison(TypedDict):
    first: str
    second: str
    probability: float  # that a run of the first group beats a run of the second
    p_value: float


def mean_interval(values: Array, unseen: float = 0.0) -> Estimate:
    """The mean, with Student's interval. `unseen` adds one more deviation of that size to the variance."""
    from scipy.special import stdtrit

    known = values[~np.isnan(values)]
    if len(known) < 2:
        return (float(known[0]) if len(known) else None), None
    variance = known.var(ddof=1) + unseen**2 / (len(known) - 1)
    return float(known.mean()), float(stdtrit(len(known) - 1, 0.975) * math.sqrt(variance / len(known)))


def rate_interval(rates: Array, frames: int = 1) -> Estimate:
    """For the share of outages. A sample with none does not show that there are none."""
    return mean_interval(rates, unseen=math.sqrt(2) / frames)


def ratio_of_totals(parts: Array, wholes: Array, unseen: float = 0.0) -> Estimate:
    """From a row for each draw, on the draws that both have, with the paired (delta method) interval."""
    part, whole = (values.reshape(len(values), -1).sum(1) for values in (parts, wholes))
    known = ~np.isnan(part + whole)
    part, whole = part[known], whole[known]
    if not whole.sum() > 0:
        return None, None
    ratio = float(part.sum() / whole.sum())
    return ratio, mean_interval((part - ratio * whole) / whole.mean(), unseen)[1]


def ratio_interval(values: Array, reference: Array, frames: int = 1) -> Estimate:
    """A score: the ratio of a method's mean to the reference's.

    A good method's error comes from the few draws that it loses outright, and a sample often holds none of them. So
    the variance counts one such loss more than was seen, unless the two are the same on every draw. Where each
    value is the mean of an episode's `frames`, that loss is one frame's.
    """
    both = ~np.isnan(values + reference)
    same = np.array_equal(values[both], reference[both])
    return ratio_of_totals(values, reference, unseen=0.0 if same else UNSEEN_LOSS / frames)


def _over_seeds_too(half_width: float, per_seed: ArrayLike) -> float:
    """Widen an interval over draws by Student's over the seeds. A bootstrap of so few seeds would be too narrow."""
    own = mean_interval(np.array(per_seed, dtype=float))[1]
    return math.hypot(half_width, own or 0.0)


def share_of_group(over_draws: Estimate, of_seeds: Sequence[float | None]) -> Estimate:
    """A method's ratio to the mean of a group's seeds, from its ratio to each of them."""
    shares = np.array(of_seeds, dtype=float)
    if not (len(shares) and (shares > 0).all()):
        return over_draws
    return float(1 / np.mean(1 / shares)), over_draws[1] and _over_seeds_too(over_draws[1], shares)


def _interquartile_mean(scores: Array, half_width: float) -> tuple[float, float]:
    """With its half-width: the draws' `half_width`, and Student's quantile times the bootstrap's standard error."""
    from scipy import stats

    def middle(values: Array, axis: int = -1) -> Array:
        return np.asarray(stats.trim_mean(values, 0.25, axis=axis))

    if np.ptp(scores) == 0:
        return float(scores[0]), half_width
    found = stats.bootstrap((scores,), middle, n_resamples=_RESAMPLES, method="percentile", random_state=0)
    count = len(scores)
    own = stats.t.ppf(0.975, count - 1) * found.standard_error * math.sqrt(count / (count - 1))
    return float(middle(scores)), math.hypot(half_width, own)


def group_row(pooled: Row, members: Mapping[str, Row]) -> Row:
    """For the seeds of one method. `pooled` holds the statistics of the members' mean on each draw."""
    row: Row = pooled | {
        "seeds": {name: member["score"] for name, member in members.items()},
        "untrained_seeds": {name: member.get("untrained_score") for name, member in members.items()},
        "iqm": None,
        "iqm_ci": None,
    }
    if "reward" in pooled:
        row["seed_rewards"] = {name: member["reward"] for name, member in members.items()}
    for key, half_width in pooled.items():
        if key.endswith("_ci") and half_width is not None:
            row[key] = _over_seeds_too(half_width, [member[key.removesuffix("_ci")] for member in members.values()])
    if pooled["score"] is not None:
        row["iqm"], row["iqm_ci"] = _interquartile_mean(np.array([*row["seeds"].values()]), pooled["score_ci"] or 0.0)
    return row


def comparisons(methods: Mapping[str, Row], by: str = "seeds") -> list[Comparison]:
    """Of each two groups. `by` names the rows' entry with each seed's score or reward."""
    scores = {name: [*row[by].values()] for name, row in methods.items() if row.get("iqm") is not None and by in row}
    found = []
    for first, second in itertools.combinations(scores, 2):
        from scipy.stats import mannwhitneyu

        wins, p_value = mannwhitneyu(scores[first], scores[second])
        probability = float(wins) / len(scores[first]) / len(scores[second])
        p_value = 1.0 if math.isnan(p_value) else float(p_value)
        found.append(Comparison(first=first, second=second, probability=probability, p_value=p_value))
    return found


def over_tasks(rows: Sequence[Row], sampled: bool) -> dict[str, Interval]:
    """From a method's row on each task. If the networks are `sampled`, the intervals cover their spread too."""
    found = _task_statistics(rows, "score", "seeds", sampled)
    if any(row["untrained_score"] is not None for row in rows):
        found[UNTRAINED_MEAN] = _task_statistics(rows, "untrained_score", "untrained_seeds", sampled)["mean"]
    return found


def _task_statistics(rows: Sequence[Row], key: str, seeds_key: str, sampled: bool) -> dict[str, Interval]:
    scores = np.array([row[key] or 0.0 for row in rows])
    half_widths = np.array([row[f"{key}_ci"] or 0.0 for row in rows])
    # A lucky seed is lucky on every task, so the seeds' error stays whole.
    seeds = np.array([[score or 0.0 for score in row.get(seeds_key, {}).values()] for row in rows])
    rng = np.random.default_rng(0)
    noisy = scores + half_widths / _NORMAL_QUANTILE * rng.standard_normal((_RESAMPLES, len(rows)))
    resampled = scores[rng.integers(len(rows), size=(_RESAMPLES, len(rows)))]  # their spread holds the draws' error
    found = {}
    for name, statistic in OVER_TASKS.items():
        value = float(statistic(scores, axis=0))
        trials = resampled if sampled and name != "worst" else noisy
        low, high = np.percentile(statistic(trials, axis=1), (2.5, 97.5))
        below, above = (_over_seeds_too(max(gap, 0.0), statistic(seeds, axis=0)) for gap in (value - low, high - value))
        found[name] = [value, max(value - below, min(value, 0.0)), value + above]
    return found
