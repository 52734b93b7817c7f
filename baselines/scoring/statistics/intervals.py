"""Estimates with the half-widths of their 95% intervals. NaN marks a draw on which a solver failed."""

import math

import numpy as np

from rismec_env.jit import Array

Estimate = tuple[float | None, float | None]
UNSEEN_LOSS = 0.6  # of the reference's mean: outages fall on the weaker draws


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


def ratio_interval(values: Array, reference: Array, frames: int = 1) -> Estimate:
    """The ratio of means on the draws that both have, with the paired (delta method) interval.

    A good method's error comes from the few draws that it loses outright, and a sample often holds none of them. So
    the variance counts one such loss more than was seen, unless the two are the same on every draw. Where each
    value is the mean of an episode's `frames`, that loss is one frame's.
    """
    both = ~np.isnan(values + reference)
    values, reference = values[both], reference[both]
    if not reference.sum() > 0:
        return None, None
    ratio = float(values.sum() / reference.sum())
    unseen = 0.0 if np.array_equal(values, reference) else UNSEEN_LOSS / frames
    return ratio, mean_interval((values - ratio * reference) / reference.mean(), unseen)[1]
