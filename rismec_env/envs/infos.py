"""What a step's `info` says of broken constraints: their cost, and which one failed."""

import numpy as np

from rismec_env.envs.episode_kinds.kind import Tally
from rismec_env.jit import Array
from rismec_env.model import CONSTRAINTS, TOLERANCE, Outcome
from rismec_env.scenario import Scenario


def constraint_cost(scenario: Scenario, outcome: Outcome, tally: Tally | None) -> Array:
    """For constrained RL: the violation, plus the dropped bits over one frame's mean arrivals. It has no unit."""
    cost = _past_tolerance(outcome.violation)
    if tally is not None:
        dropped_over_mean_arrivals = tally.dropped / scenario.per_device("arrival_bits").sum()
        cost += _past_tolerance(dropped_over_mean_arrivals)
    return cost


def _past_tolerance(shortfall: Array) -> Array:
    """A solver's rounding breaks no constraint."""
    return np.where(shortfall > TOLERANCE, shortfall, 0.0)


def constraint_codes(names: Array) -> Array:
    """For tensors, which can hold no text: 0 where feasible, and else 1 + the name's place in `CONSTRAINTS`."""
    matches = np.asarray(names)[..., None] == np.array(CONSTRAINTS, object)
    return np.asarray(matches @ np.arange(1, len(CONSTRAINTS) + 1))


class ConstraintNames(np.ndarray):
    """Names that become their codes when they are converted to a tensor."""

    def __dlpack__(self, **options: object) -> object:  # type: ignore[override]
        return constraint_codes(self).__dlpack__(**options)  # type: ignore[arg-type]
