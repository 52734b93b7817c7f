"""Energy efficiency (EE), in bit/J."""

from rismec_env.objective.objective import Objective, Problem

OBJECTIVE = Objective(
    value=lambda outcome, alpha, utopia: outcome.energy_efficiency,
    problem=lambda alpha: Problem.EFFICIENCY,
    label="EE (Gbit/J)",
    unit=1e9,
    column="energy_efficiency",
    needs_demand=True,
)
