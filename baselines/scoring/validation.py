"""Scoring a policy on validation draws while it trains."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from baselines.goals import Goal
from baselines.scoring.draws import Draws
from baselines.scoring.evaluation import chunks_of
from baselines.scoring.methods import Task
from baselines.scoring.policies import Policy
from baselines.scoring.rollout import Results, reference_name
from baselines.scoring.workers import Workers
from baselines.solvers.diagnosis import binding_constraint
from rismec_env.errors import warn

HOPELESS_OUTAGE_RATE = 0.8


class Validation:
    """On one network, or on several, whose scores then count equally. Of several, the hopeless ones are left out."""

    def __init__(self, sets: Sequence[Draws], env_id: str, goal: Goal, battery: bool) -> None:
        self.env_id, self.goal, cases = env_id, goal, []
        focus = []
        with Workers() as workers:
            for draws in sets:
                scenario, chunks = draws.source.scenario, list(chunks_of(draws, goal, battery, workers))
                task = Task(reference_name(scenario), scenario, goal)
                cases.append((scenario, chunks, Results.join([chunk.play_baseline(task, workers) for chunk in chunks])))
                task = Task("focus", scenario, goal)
                focus.append(Results.join([chunk.play_baseline(task, workers) for chunk in chunks]))
        outages = [1 - float(np.nanmean(oracle.feasible)) for _, _, oracle in cases]
        kept = [at for at, rate in enumerate(outages) if rate < HOPELESS_OUTAGE_RATE] or [0]
        self.cases = [cases[at] for at in kept]
        self.focus_score = self._summary([focus[at] for at in kept])["score"]
        self.oracle_value = float(np.mean([np.nanmean(oracle.value) for _, _, oracle in self.cases]))
        if min(outages) >= HOPELESS_OUTAGE_RATE:
            cause = binding_constraint(cases[0][0], cases[0][1][0].channels[:20])
            warn(f"even the oracle has an outage on {outages[0]:.0%} of the validation draws: {cause}")

    def measure(self, model: Any, env_id: str | None = None) -> dict[str, float | None]:
        played = []
        for scenario, chunks, _ in self.cases:
            controller = Policy(model, env_id or self.env_id).controller(scenario, self.goal)
            played.append(Results.join([chunk.play_policy(controller) for chunk in chunks]))
        return self._summary(played)

    def _summary(self, played: Sequence[Results]) -> dict[str, float | None]:
        rows = []
        for (_, _, oracle), results in zip(self.cases, played, strict=True):
            value, best = results.value[~np.isnan(oracle.value)].mean(), np.nanmean(oracle.value)
            rows.append((value / best if best > 0 else np.nan, value, 1 - results.feasible.mean()))
        score, value, outage_rate = np.mean(rows, axis=0).tolist()
        return {"score": None if np.isnan(score) else score, "value": value, "outage_rate": outage_rate}
