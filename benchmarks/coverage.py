"""How often a score's 95% interval holds the true score."""

from collections.abc import Iterator

import numpy as np

from baselines import score_policy
from baselines.scoring.intervals import ratio_interval
from benchmarks.speed import Row
from rismec_env.jit import Array


def coverage(values: Array, reference: Array, size: int, samples: int) -> tuple[float, float]:
    """The share of random samples whose interval holds the whole population's score, and the mean half-width."""
    rows = np.random.default_rng(0).integers(len(values), size=(samples, size))
    scores, half_widths = np.array([ratio_interval(values[some], reference[some]) for some in rows]).T
    return float(np.mean(np.abs(scores - values.sum() / reference.sum()) <= half_widths)), float(half_widths.mean())


def intervals() -> Iterator[Row]:
    from agents.runs import load_agent, pretrained_names

    policies = {f"pretrained:{name}": load_agent(f"pretrained:{name}") for name in pretrained_names()}
    results = score_policy(policies, baselines=["focus"], draws=40_000, seed=31).results
    reference = results.pop("oracle").value[:, 0]
    for name, found in results.items():
        shares = (coverage(found.value[:, 0], reference, size, 4000)[0] for size in (50, 200, 2000))
        yield (
            f"coverage of the score's interval for `{name}`, at 50, 200 and 2,000 draws",
            ", ".join(f"{s:.1%}" for s in shares),
        )


BENCHMARKS = {"intervals": intervals}
