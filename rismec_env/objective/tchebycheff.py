"""The paper's weighted Tchebycheff distance from the utopia point, which is the most bits and the least energy."""

import numpy as np

from rismec_env.jit import Array
from rismec_env.model import Outcome
from rismec_env.objective.objective import Objective, Problem


def tchebycheff_value(alpha: float, bits: Array, energy: Array, utopia: Array) -> Array:
    """1/(1 + χ), with χ the weighted distance of (P2) from `utopia`: (most bits, least energy) on the last axis.

    It is positive, so any feasible decision beats an outage. Where a solver found no utopia (NaN) and the
    decision is feasible all the same, the decision is the best known, and χ is 0.
    """
    distance = np.maximum(alpha * (1 - bits / utopia[..., 0]), (1 - alpha) * (energy / utopia[..., 1] - 1))
    return np.asarray(1 / (1 + np.fmax(distance, 0)))


def _value(outcome: Outcome, alpha: float | None, utopia: Array | None) -> Array:
    assert alpha is not None and utopia is not None
    return tchebycheff_value(alpha, outcome.weighted_bits, outcome.consumed.sum(-1), utopia)


def _problem(alpha: float | None) -> Problem:
    """The ends of the Pareto front need no utopia point."""
    if alpha == 0:
        return Problem.LEAST_ENERGY
    if alpha == 1:
        return Problem.THROUGHPUT
    return Problem.NEAREST_TO_UTOPIA


OBJECTIVE = Objective(
    value=_value,
    problem=_problem,
    label="Tchebycheff reward",
    unit=1.0,
    column="tchebycheff_reward",
    needs_demand=True,
    weighted=True,
)
