"""A method's row of statistics."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from baselines.scoring.running.results import Results
from baselines.scoring.statistics.intervals import Estimate, mean_interval, rate_interval, ratio_interval
from baselines.scoring.statistics.seeds import Row, group_row
from baselines.scoring.statistics.totals import efficiency_share, total_estimates
from rismec_env.jit import Array

MOST_ERRORS_KEPT = 5


@dataclass(frozen=True)
class References:
    """What each method is measured against."""

    reference: Results
    algorithm2: Results | None
    upper_bound: Array | None  # each draw's, if they were certified
    has_reward: bool

    def row(self, results: Results, untrained: Results | None) -> Row:
        """SI units. Each `_ci` is the half-width of a 95% interval over draws; None means that there is no value."""
        values = results.value.mean(1)
        frames = results.value.shape[1]
        estimates = {
            "energy_efficiency": mean_interval(results.energy_efficiency.mean(1)),
            "value": mean_interval(values),
            "score": _share(results, self.reference),
            "untrained_score": _share(untrained, self.reference),
            "outage_rate": rate_interval(1 - results.feasible.mean(1), frames),
            "ratio_to_algorithm2": _share(results, self.algorithm2),
        }
        if results.tally is not None:
            estimates |= total_estimates(results.tally)
        if self.upper_bound is not None:
            estimates["guaranteed_share"] = ratio_interval(values, self.upper_bound, frames)
        if self.has_reward:
            estimates["reward"] = mean_interval(results.reward.mean(1))
            estimates["untrained_reward"] = mean_interval(untrained.reward.mean(1)) if untrained else (None, None)
        row: Row = {}
        for key, (mean, half_width) in estimates.items():
            row |= {key: mean, f"{key}_ci": half_width}
        return row | {
            "seconds": mean_interval(results.seconds.mean(1))[0],
            "failures": int(np.isnan(values).sum()),
            "errors": results.errors[:MOST_ERRORS_KEPT],
        }

    def group_row(self, members: Mapping[str, Results], untrained: Mapping[str, Results]) -> Row:
        """For the seeds of one method."""
        all_untrained = [untrained[name] for name in members if name in untrained]
        pooled_untrained = Results.mean(all_untrained) if len(all_untrained) == len(members) else None
        pooled = self.row(Results.mean(list(members.values())), pooled_untrained)
        rows = {name: self.row(own, untrained.get(name)) for name, own in members.items()}
        if self.reference.tally is not None:
            # With queues EE is bits over cost, so that of the seeds' mean cost would be their harmonic mean.
            for key in ("energy_efficiency", "value", "score", "untrained_score"):
                if None not in (values := [row[key] for row in rows.values()]):
                    pooled[key] = float(np.mean(values))
        return group_row(pooled, rows)


def _share(results: Results | None, whole: Results | None) -> Estimate:
    if results is None or whole is None:
        return None, None
    if results.tally is not None and whole.tally is not None:
        return efficiency_share(results.tally, whole.tally)
    return ratio_interval(results.value.mean(1), whole.value.mean(1), results.value.shape[1])
