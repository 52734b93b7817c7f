"""What a method achieved on each draw."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from rismec_env import Decision
from rismec_env.jit import Array

MEASURES = ("feasible", "energy_efficiency", "bits", "energy", "value", "seconds", "reward")


@dataclass
class Results:
    """One method's results, each as (draws, frames). They are NaN where its solver failed."""

    feasible: Array
    energy_efficiency: Array  # 0 where infeasible
    bits: Array
    energy: Array
    value: Array  # the objective, 0 where infeasible
    seconds: Array
    reward: Array  # the user's, or NaN if none was given
    errors: list[str] = field(default_factory=list)
    decisions: list[Decision] = field(default_factory=list)  # one for each chunk, if they are kept

    @staticmethod
    def _merged(parts: Sequence["Results"], merge: Callable[[list[Array]], Array]) -> "Results":
        measures = {name: merge([getattr(part, name) for part in parts]) for name in MEASURES}
        errors = list(dict.fromkeys(error for part in parts for error in part.errors))
        return Results(**measures, errors=errors, decisions=[])

    @staticmethod
    def join(parts: Sequence["Results"]) -> "Results":
        """Of one method on successive draws."""
        decisions = [decision for part in parts for decision in part.decisions]
        return replace(Results._merged(parts, np.concatenate), decisions=decisions)

    @staticmethod
    def mean(members: Sequence["Results"]) -> "Results":
        """Of several methods on the same draws."""
        return Results._merged(members, lambda arrays: np.mean(arrays, axis=0))
