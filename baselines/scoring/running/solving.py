"""Baselines as players: checking them, tuning them, and solving their frames on the workers."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from baselines.allocation.solve import require_harvester
from baselines.goals import Goal
from baselines.scoring.methods import BASELINES
from baselines.scoring.methods.baseline import Baseline, Settings, Task
from baselines.scoring.running.cache import Answers
from baselines.scoring.running.draws import Draws, select_draws
from baselines.scoring.running.progress import Advance, no_progress
from baselines.scoring.running.queue_tasks import shipped_plans, shipped_settings
from baselines.scoring.running.results import Results
from baselines.scoring.running.rollout import Chunk, by_episode
from baselines.scoring.running.standard import shipped_answers
from baselines.scoring.running.tuning import tuned_settings
from baselines.scoring.running.workers import Workers, joined
from rismec_env import InputError, Scenario
from rismec_env.envs.episode_kinds import EPISODE_KINDS
from rismec_env.envs.episode_kinds.kind import EpisodeKind
from rismec_env.envs.episodes import Episodes
from rismec_env.envs.frame import Frame, join_frames
from rismec_env.envs.rewards import Reward
from rismec_env.jit import Array
from rismec_env.propagation.channels import without_surface

TUNING_FRAMES = 600  # enough to rank a baseline's settings, and a few seconds' work for each
LEAST_TUNING_EPISODES = 10


@dataclass(frozen=True)
class BaselinePlayer:
    task: Task
    workers: Workers

    @property
    def surface(self) -> bool:
        return self.task.baseline.surface

    def play(self, chunk: Chunk, advance: Advance = no_progress, keep: bool = False) -> Results:
        if self.task.baseline.plans_from is not None:
            return self._play_plans(chunk, self.task.baseline.plans_from, advance, keep)
        return chunk.play(lambda episodes: self._solve(self.frame_of(episodes), advance), self.surface, keep)

    def frame_of(self, episodes: Episodes) -> Frame:
        """The current frame, as this baseline may see it."""
        channels = episodes.true_channels() if self.task.baseline.sees_truth else episodes.frame.channels
        return episodes.frame._replace(channels=channels if self.surface else without_surface(channels))

    def _solve(self, frame: Frame, advance: Advance, size: int | None = None) -> Answers:
        shipped = shipped_answers(self.task, frame) or shipped_plans(self.task, frame)
        if shipped is None:
            return self.workers.solve(self.task, frame, advance, size)
        rows, answers = shipped
        advance(len(rows))
        rest = np.setdiff1d(np.arange(len(frame.channels)), rows)
        parts = [answers, self.workers.solve(self.task, frame.rows(rest), advance, size)] if len(rest) else [answers]
        return joined(self.task, parts).rows(np.argsort(np.concatenate([rows, rest])))

    def episodes_met_by(self, guide: Baseline, chunk: Chunk) -> Frame:
        """The frames that `guide` meets, with the episodes laid end to end."""
        first_pass = replace(self, task=replace(self.task, baseline=guide, settings={}))
        frames = []

        def record(episodes: Episodes) -> Answers:
            frames.append(self.frame_of(episodes))
            return first_pass._solve(first_pass.frame_of(episodes), no_progress)

        replace(chunk, reward=None).play(record)
        return join_frames(frames).rows(by_episode(len(chunk.places), len(frames)))

    def _play_plans(self, chunk: Chunk, guide: Baseline, advance: Advance, keep: bool) -> Results:
        """`guide` plays first. The frames that it met are planned an episode at a time, and the plans are played."""
        count = len(chunk.places)
        length = chunk.kind.length(self.task.scenario)
        plans = self._solve(self.episodes_met_by(guide, chunk), advance, length)
        starts = np.arange(count) * length
        return chunk.play(lambda episodes: plans.rows(starts + episodes.frame.number), self.surface, keep)


def check_baseline(name: str, baseline: Baseline, scenario: Scenario, goal: Goal, kind: EpisodeKind) -> None:
    if baseline.episode not in (None, kind.name):
        own = EPISODE_KINDS[baseline.episode or ""]
        raise InputError(f"{name} plays the {own.name} episodes of {own.env_id}, and these are {kind.name} episodes")
    if baseline.episode is None and baseline.identity and not kind.has_demand:
        raise InputError(
            f"{name} serves each frame's min_bits, which {kind.name} episodes do not have: "
            f"use {', '.join(kind.usual_baselines)}"
        )
    require_harvester(baseline.solver, scenario, name)
    if baseline.check is not None:
        baseline.check(scenario, goal, kind)


def prepared(task: Task, kind: EpisodeKind, workers: Workers, progress: bool = True) -> BaselinePlayer:
    """The task's player. If the baseline has settings, it tunes them on validation draws."""
    if task.baseline.prepare is None:
        return BaselinePlayer(task, workers)
    if task.baseline.training_frames is not None:
        settings = shipped_settings(task) or tuned_settings(task, kind, workers, progress)
        return BaselinePlayer(replace(task, settings=settings), workers)

    @cache
    def tuning_chunks() -> list[Chunk]:
        count = max(TUNING_FRAMES // kind.length(task.scenario), LEAST_TUNING_EPISODES)
        return list(chunks_of(select_draws(task.scenario, count=count, purpose="validation"), task.goal, kind, workers))

    def trial(settings: Settings) -> float:
        player = BaselinePlayer(replace(task, settings=settings), workers)
        results = Results.join([player.play(chunk) for chunk in tuning_chunks()])
        return results.overall_value() if results.tally else float(np.nan_to_num(results.value).mean())

    return BaselinePlayer(replace(task, settings=task.baseline.prepare(task.scenario, trial)), workers)


def named_player(name: str, scenario: Scenario, goal: Goal, kind: EpisodeKind, workers: Workers) -> BaselinePlayer:
    return prepared(Task(name, BASELINES[name].for_kind(kind), scenario, goal), kind, workers)


def chunks_of(
    draws: Draws, goal: Goal, kind: EpisodeKind, workers: Workers, reward: Reward | None = None
) -> Iterator[Chunk]:
    for channels, first in draws.chunks():
        chunk = Chunk(draws.source, channels, first, draws.purpose, draws.seed, goal, kind)
        utopia = _utopia_points(chunk, workers) if goal.definition.weighted else None
        yield replace(chunk, utopia=utopia, reward=reward)


def _utopia_points(chunk: Chunk, workers: Workers) -> Array:
    """The reference's most bits and least energy on each draw, and NaN where it found none."""
    most_bits, least_energy = (
        named_player(chunk.kind.reference, chunk.source.scenario, end, chunk.kind, workers).play(
            replace(chunk, goal=end)
        )
        for end in (Goal("throughput"), Goal("energy"))
    )
    both_feasible = most_bits.feasible * least_energy.feasible == 1
    return np.where(both_feasible, np.hstack([most_bits.bits, least_energy.energy]), np.nan)
