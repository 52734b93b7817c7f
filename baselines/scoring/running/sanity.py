"""Checks on results that every evaluation makes."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from baselines.scoring.running.draws import Draws
from baselines.scoring.running.results import Results
from baselines.scoring.running.rollout import Chunk
from baselines.solvers.diagnosis import binding_constraint
from baselines.solvers.oracle import upper_bounds
from rismec_env.errors import warn

HOPELESS_OUTAGE_RATE = 0.8  # with so many outages, the scenario is more likely a slip than a study
LEAST_DRAWS_TO_JUDGE = 5
DIAGNOSED_DRAWS = 20


def passed_bounds(chunk: Chunk, results: Mapping[str, Results]) -> Counter[str]:
    """For each method, the draws on which it passes the oracle's upper bound or serves a proven outage."""
    if chunk.kind.sequential:  # each method has frames of its own there
        return Counter()
    episodes, _ = chunk.start()
    bounds = upper_bounds(chunk.source.scenario, episodes.frame._replace(channels=episodes.true_channels()), chunk.goal)
    return +Counter({name: int(np.sum(played.value[:, 0] > bounds)) for name, played in results.items()})


def outage_rate(results: Results) -> float:
    known = results.feasible[~np.isnan(results.feasible)]
    return 1 - float(known.mean()) if known.size else 0.0


def warn_if_hopeless(draws: Draws, reference: Results, what: str) -> None:
    """If even the reference can hardly serve the scenario, say which fields would help."""
    if reference.tally and not reference.tally.arrived.any():
        warn(f"no bits arrive in the {what}, so there is no EE: use more episodes, or a larger burst_share")
    rate = outage_rate(reference)
    if rate >= HOPELESS_OUTAGE_RATE and reference.feasible.size >= LEAST_DRAWS_TO_JUDGE:
        channels, _ = next(draws.chunks())
        cause = binding_constraint(draws.source.scenario, channels[:DIAGNOSED_DRAWS])
        warn(f"even the oracle has an outage on {rate:.0%} of the {what}: {cause}")
