"""Statistics of episodes in which work may wait. Each is a ratio of totals, with an interval over episodes."""

import numpy as np

from baselines.scoring.statistics.intervals import Estimate, mean_interval, ratio_interval
from rismec_env.envs.episode_kinds.kind import Tally
from rismec_env.jit import Array

DELAY_PERCENTILE = 95


def ratio_of_totals(parts: Array, wholes: Array) -> Estimate:
    """From a row for each episode, by the delta method."""
    part, whole = (values.reshape(len(values), -1).sum(1) for values in (parts, wholes))
    known = ~np.isnan(part + whole)
    if not whole[known].sum() > 0:
        return None, None
    ratio = float(part[known].sum() / whole[known].sum())
    return ratio, mean_interval((part - ratio * whole) / whole[known].mean())[1]


def efficiency_share(tally: Tally, reference: Tally) -> Estimate:
    """Both meet the same arrivals, so the ratio of their EEs is that of their costs, turned over."""
    return ratio_interval(reference.cost.sum(1), tally.cost.sum(1), tally.cost.shape[1])


def total_estimates(tally: Tally) -> dict[str, Estimate]:
    """Delays are the frames that the served bits waited, which is 0 for those served on arrival."""
    efficiency = ratio_of_totals(tally.weighted_bits, tally.cost)
    served = tally.served_by_delay
    return {
        "energy_efficiency": efficiency,
        "value": efficiency,
        "dropped_share": ratio_of_totals(tally.dropped, tally.arrived),
        "mean_delay": ratio_of_totals(served * np.arange(served.shape[-1]), served),
        "delay_p95": (_delay_percentile(served), None),
    }


def _delay_percentile(served_by_delay: Array) -> float | None:
    within = np.nansum(served_by_delay, axis=(0, 1)).cumsum()
    return float(np.searchsorted(within, DELAY_PERCENTILE / 100 * within[-1])) if within[-1] > 0 else None
