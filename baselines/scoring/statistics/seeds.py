"""Statistics of a group of runs that differ only in their seed, after Agarwal et al. (NeurIPS 2021)."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from baselines.scoring.statistics.intervals import mean_interval
from rismec_env.jit import Array

ENOUGH_SEEDS = 5
Row = dict[str, Any]


def over_seeds_too(half_width: float | None, per_seed: Any) -> float | None:
    """Widen an interval over draws by Student's over the seeds. A bootstrap of so few seeds would be too narrow."""
    own = mean_interval(np.array(per_seed, dtype=float))[1]
    return None if half_width is None else math.hypot(half_width, own or 0.0)


def interquartile_mean(scores: Array, half_width: float) -> tuple[float, float]:
    """With its half-width: the draws' `half_width`, and Student's quantile times the bootstrap's standard error."""
    from scipy import stats

    def middle(values: Array, axis: int = -1) -> Any:
        return stats.trim_mean(values, 0.25, axis=axis)

    if np.ptp(scores) == 0:
        return float(scores[0]), half_width
    found = stats.bootstrap((scores,), middle, n_resamples=2000, method="percentile", random_state=0)
    count = len(scores)
    own = stats.t.ppf(0.975, count - 1) * found.standard_error * math.sqrt(count / (count - 1))
    return float(middle(scores)), math.hypot(half_width, own)


def group_row(pooled: Row, members: Mapping[str, Row]) -> Row:
    """`pooled` holds the statistics of the members' mean on each draw."""
    row: Row = pooled | {
        "seeds": {name: member["score"] for name, member in members.items()},
        "untrained_seeds": {name: member.get("untrained_score") for name, member in members.items()},
        "iqm": None,
        "iqm_ci": None,
    }
    if "reward" in pooled:
        row["seed_rewards"] = {name: member["reward"] for name, member in members.items()}
    for key in (key.removesuffix("_ci") for key in pooled if key.endswith("_ci")):
        row[f"{key}_ci"] = over_seeds_too(pooled[f"{key}_ci"], [member[key] for member in members.values()])
    if pooled["score"] is not None:
        row["iqm"], row["iqm_ci"] = interquartile_mean(np.array([*row["seeds"].values()]), pooled["score_ci"] or 0.0)
    return row


def comparisons(methods: Mapping[str, Row], by: str = "seeds") -> list[Row]:
    """For each two groups: the probability that a run of the first beats one of the second, and its p-value.

    `by` names the rows' entry with each seed's score or reward.
    """
    scores = {name: [*row[by].values()] for name, row in methods.items() if row.get("iqm") is not None and by in row}
    found = []
    for first, second in itertools.combinations(scores, 2):
        from scipy.stats import mannwhitneyu

        wins, p_value = mannwhitneyu(scores[first], scores[second])
        probability = float(wins) / len(scores[first]) / len(scores[second])
        p_value = 1.0 if math.isnan(p_value) else float(p_value)
        found.append({"first": first, "second": second, "probability": probability, "p_value": p_value})
    return found
