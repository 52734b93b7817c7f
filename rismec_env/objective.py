"""The objective, which comes last: from an outcome to a reward."""

import numpy as np
from gymnasium.spaces import Box

from rismec_env.budget import most_harvest
from rismec_env.errors import InputError, require_choice
from rismec_env.jit import Array
from rismec_env.model import Outcome
from rismec_env.scenario import Scenario

GIGABIT, MEGABIT, MILLIJOULE = 1e9, 1e6, 1e-3


def require_demand(scenario: Scenario, objective: str) -> None:
    """Refuse the objectives that have no optimum when no device has a demand."""
    if objective in ("efficiency", "tchebycheff") and not np.any(scenario.min_bits):
        raise InputError(
            f"min_bits is 0 for every device, so the {objective} objective has no optimum: "
            "set min_bits, or use the throughput objective"
        )


class Reward:
    """The objective where a decision is feasible, and a penalty where it is not."""

    def __init__(self, scenario: Scenario, objective: str, battery: bool) -> None:
        if objective == "tchebycheff":
            raise InputError("the Tchebycheff reward needs a solver: use baselines.TchebycheffReward(env, alpha)")
        require_choice("objective", objective, ("efficiency", "throughput", "vector"))
        require_demand(scenario, objective)
        self.objective = objective
        stored = scenario.per_device("battery_capacity" if battery else "initial_energy").sum()
        harvest = scenario.frame_duration * most_harvest(scenario).sum() if objective == "vector" else 0
        # More than a feasible decision can spend, so that an outage is worse in both components.
        self._ceiling = 1.001 * (stored + harvest) / MILLIJOULE

    def vector_space(self) -> Box:
        low, high = [-1, -2 * self._ceiling], [np.finfo(np.float32).max, 0]
        return Box(np.array(low, np.float32), np.array(high, np.float32))

    def __call__(self, outcome: Outcome, unit: Array | None = None) -> Array:
        """`unit` takes the place of Gbit/J or Mbit, in a reward that is one number."""
        units = (GIGABIT, MEGABIT) if unit is None or self.objective == "vector" else (unit, unit)
        if self.objective == "efficiency":
            return np.where(outcome.feasible, outcome.energy_efficiency / units[0], -outcome.violation)
        bits = np.where(outcome.feasible, outcome.weighted_bits / units[1], -outcome.violation)
        if self.objective == "throughput":
            return bits
        spent = np.where(
            outcome.feasible, outcome.consumed.sum(-1) / MILLIJOULE, self._ceiling * (1 + outcome.violation)
        )
        return np.stack([bits, -spent], -1).astype(np.float32)
