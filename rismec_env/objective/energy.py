"""Least energy. Its value is the reciprocal, in 1/J, so that larger is better."""

import numpy as np

from rismec_env.objective.objective import Objective, Problem

_LEAST_ENERGY = 1e-300  # keeps the value of an idle frame finite

OBJECTIVE = Objective(
    value=lambda outcome, alpha, utopia: 1 / np.maximum(outcome.consumed.sum(-1), _LEAST_ENERGY),
    problem=lambda alpha: Problem.LEAST_ENERGY,
    label="1/energy (1/mJ)",
    unit=1e3,
    column="energy",
    scored=False,
)
