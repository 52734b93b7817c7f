"""Scoring a policy on validation draws while it trains."""

import warnings
from collections.abc import Callable

import numpy as np

from baselines.goals import Goal
from baselines.scoring.draws import Draws
from baselines.scoring.evaluation import chunks_of
from baselines.scoring.methods import Task
from baselines.scoring.policies import Policy
from baselines.scoring.rollout import Results, reference_name
from baselines.scoring.workers import Workers
from baselines.solvers.diagnosis import binding_constraint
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
