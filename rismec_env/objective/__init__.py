"""The objectives by name. Each has a file of its own."""

import numpy as np

from rismec_env.errors import InputError
from rismec_env.objective import efficiency, energy, tchebycheff, throughput
from rismec_env.objective.objective import Objective
from rismec_env.scenario import Scenario

OBJECTIVES: dict[str, Objective] = {
    "efficiency": efficiency.OBJECTIVE,
    "throughput": throughput.OBJECTIVE,
    "energy": energy.OBJECTIVE,
    "tchebycheff": tchebycheff.OBJECTIVE,
}


def scored_objectives() -> list[str]:
    """The names of those that agents are trained and scored on."""
    return [name for name, objective in OBJECTIVES.items() if objective.scored]


def require_demand(scenario: Scenario, objective: str) -> None:
    """Refuse the objectives that have no optimum when no device has a demand."""
    if OBJECTIVES[objective].needs_demand and not np.any(scenario.min_bits):
        raise InputError(
            f"min_bits is 0 for every device, so the {objective} objective has no optimum: "
            "set min_bits, or use the throughput objective"
        )
