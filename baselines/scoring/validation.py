"""Scoring a policy on validation draws while it trains."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from baselines.envs.making import EnvLike
from baselines.goals import Goal
from baselines.scoring.methods import reference_name
from baselines.scoring.metrics import metrics_for
from baselines.scoring.running.draws import Draws
from baselines.scoring.running.policies import Policy
from baselines.scoring.running.results import Results
from baselines.scoring.running.rollout import Chunk, Player
from baselines.scoring.running.solving import chunks_of, named_player
from baselines.scoring.running.workers import Workers
from rismec_env import Scenario
from rismec_env.envs.episode_kinds.kind import EpisodeKind
from rismec_env.envs.rewards import RewardFunction, UserReward

Measured = dict[str, float | None]


class _Network(NamedTuple):
    scenario: Scenario
    chunks: list[Chunk]
    reference: Results
    heuristic: Results


def _played(player: Player, chunks: Sequence[Chunk]) -> Results:
    return Results.join([player.play(chunk) for chunk in chunks])


class Validation:
    """On one network, or on several, whose scores then count equally. Of several, the hopeless ones are left out."""

    def __init__(
        self, sets: Sequence[Draws], env: EnvLike, goal: Goal, kind: EpisodeKind, reward: RewardFunction | None = None
    ) -> None:
        self.env = env
        self.goal = goal
        self.has_reward = reward is not None
        self.heuristic = kind.heuristic if sets[0].source.scenario.has_papers_model else "alternating"
        networks = []
        with Workers() as workers:
            for draws in sets:
                scenario = draws.source.scenario
                own_reward = None if reward is None else UserReward(scenario, reward)
                chunks = list(chunks_of(draws, goal, kind, workers, own_reward))
                names = (kind.validation_reference or reference_name(scenario, kind), self.heuristic)
                played = (_played(named_player(name, scenario, goal, kind, workers), chunks) for name in names)
                networks.append(_Network(scenario, chunks, *played))
        metrics = metrics_for(kind.name, goal.objective, names[0])
        self.networks = [network for network in networks if not metrics.is_hopeless(network.reference)]
        if not self.networks:
            self.networks = networks[:1]
            metrics.warn_if_hopeless(sets[0], networks[0].reference, "validation draws")
        self.focus_score = self._summary([network.heuristic for network in self.networks])["score"]

    def reference_mean(self, measure: str) -> float:
        """The mean size of the reference's "value", or of its "reward"."""
        return float(np.mean([np.nanmean(np.abs(getattr(network.reference, measure))) for network in self.networks]))

    def reference_cost(self) -> float | None:
        """The reference's mean cost of a frame in J, for episodes that are scored by their totals."""
        costs = [np.nanmean(network.reference.tally.cost) for network in self.networks if network.reference.tally]
        return float(np.mean(costs)) if costs else None

    def merit(self, measured: Measured) -> float:
        """What a policy is chosen by: the user's reward, or else the value. Networks count alike in the score."""
        if self.has_reward:
            return measured["reward"] or 0.0
        return measured["value" if len(self.networks) == 1 or measured["score"] is None else "score"] or 0.0

    def measure(self, model: object, env: EnvLike | None = None) -> Measured:
        policy = Policy(model, env or self.env, batched=True)
        return self._summary([_played(policy.player(one.scenario, self.goal), one.chunks) for one in self.networks])

    def _summary(self, played: Sequence[Results]) -> Measured:
        rows = []
        for network, results in zip(self.networks, played, strict=True):
            solved = np.flatnonzero(~np.isnan(network.reference.value).any(1))
            value = results.overall_value(solved)
            best = network.reference.overall_value(solved)
            rows.append(
                (value / best if best > 0 else np.nan, value, 1 - results.feasible.mean(), results.reward.mean())
            )
        score, value, outages, reward = np.mean(rows, axis=0).tolist()
        measured = {"score": None if np.isnan(score) else score, "value": value, "outage_rate": outages}
        return measured | {"reward": reward} if self.has_reward else measured
