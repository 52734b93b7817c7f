"""Scoring a policy on validation draws while it trains."""

import warnings
from collections.abc import Callable

import numpy as np

from baselines import Policy
from baselines.allocation.solve import allocate, least_shortfall
from baselines.goals import Goal
from baselines.phases.search import Effort, search_phases
from baselines.scoring.draws import Draws
from baselines.scoring.evaluation import chunks_of
from baselines.scoring.methods import Task
from baselines.scoring.rollout import Results, reference_name
from baselines.scoring.workers import Workers
from rismec_env import Channels, Scenario, simulate
from rismec_env.decision import from_plan
from rismec_env.frame import Frame
from rismec_env.jit import Array

HOPELESS_OUTAGE_RATE = 0.8


class Validation:
    def __init__(self, draws: Draws, env_id: str, goal: Goal, battery: bool) -> None:
        self.scenario, self.env_id, self.goal = draws.source.scenario, env_id, goal
        with Workers() as workers:
            self.chunks = list(chunks_of(draws, goal, battery, workers))
            task = Task(reference_name(self.scenario), self.scenario, goal)
            oracle = Results.join([chunk.play_baseline(task, workers) for chunk in self.chunks])
        self.known = ~np.isnan(oracle.value)
        self.oracle_value = float(np.nanmean(oracle.value))
        outages = 1 - float(np.nanmean(oracle.feasible))
        if outages >= HOPELESS_OUTAGE_RATE:
            cause = binding_constraint(self.scenario, self.chunks[0].channels[:20])
            message = f"even the oracle has an outage on {outages:.0%} of the validation draws: {cause}"
            warnings.warn(message, stacklevel=2)

    def measure(self, act: Callable[[Array], Array]) -> dict[str, float | None]:
        controller = Policy(act, self.env_id, "observation", batched=True).controller(self.scenario, self.goal)
        results = Results.join([chunk.play_policy(controller) for chunk in self.chunks])
        value = float(results.value[self.known].mean())
        score = value / self.oracle_value if self.oracle_value > 0 else None
        return {"score": score, "value": value, "outage_rate": 1 - float(results.feasible.mean())}


def binding_constraint(scenario: Scenario, channels: Channels) -> str:
    """Which device misses its demand, and whether it lacks energy or time."""
    frame, goal = Frame(channels), Goal("throughput")
    phases = search_phases(scenario, frame, goal, Effort())
    outcome = simulate(scenario, channels, from_plan(phases, least_shortfall(scenario, frame, phases)))
    device = int(np.argmax(outcome.bits_violation.mean(0)))
    # Enough to run the backscatter circuit all frame, and as much again for the rest.
    ample = np.maximum(
        scenario.per_device("initial_energy"),
        2 * scenario.frame_duration * scenario.per_device("backscatter_circuit_power"),
    )
    charged = frame._replace(initial_energy=np.tile(ample, (len(channels), 1)))
    shortfall = f"device {device} misses min_bits by {outcome.bits_violation[:, device].mean():.0%} on average"
    if allocate(scenario, charged, phases, goal).feasible.mean() > 0.5:
        return f"the energy constraint binds, and {shortfall}; raise initial_energy or max_beacon_power"
    return f"the min_bits constraint binds, and {shortfall}; lower min_bits, or strengthen the links"
