"""Throughput: the frame's weighted bits."""

from rismec_env.objective.objective import Objective, Problem

OBJECTIVE = Objective(
    value=lambda outcome, alpha, utopia: outcome.weighted_bits,
    problem=lambda alpha: Problem.THROUGHPUT,
    label="throughput (Mbit per frame)",
    unit=1e6,
    column="bits",
    favours_spending=True,
)
