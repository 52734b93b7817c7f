"""Baselines as players: checking them, tuning them, and solving their frames on the workers."""

import inspect
import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from tqdm import tqdm

from baselines.allocation.solve import require_harvester
from baselines.certificate.certify import GAP, SECONDS, require_certifiable
from baselines.goals import Goal
from baselines.scoring.methods import BASELINES, MODEL_BASELINES, PROVER
from baselines.scoring.methods.baseline import Baseline, Settings, Task
from baselines.scoring.methods.settings import leaves_none_to_tune
from baselines.scoring.running.cache import Answers, Entry, category_of
from baselines.scoring.running.draws import Draws, select_draws
from baselines.scoring.running.results import Advance, Results, no_progress
from baselines.scoring.running.rollout import Chunk, Step, by_episode
from baselines.scoring.running.standard import shipped_answers, shipped_settings
from baselines.scoring.running.workers import Workers, answer, joined
from baselines.threads import using_jobs
from rismec_env import InputError, Scenario
from rismec_env.arrays import Array
from rismec_env.envs.episode_kinds import EPISODE_KINDS
from rismec_env.envs.episode_kinds.kind import EpisodeKind
from rismec_env.envs.episodes import Episodes
from rismec_env.envs.frame import Frame, join_frames
from rismec_env.envs.rewards import Reward
from rismec_env.errors import SolverError, recorded_warnings, warn
from rismec_env.propagation.channels import without_surface
from rismec_env.sizes import bytes_per_draw

VALIDATION_FRAMES = 600  # enough to rank a baseline's settings, and a few seconds' work for each
LEAST_VALIDATION_EPISODES = 10
LEAST_TRAINING_EPISODES = 2
LONGEST_TUNED_IN_FULL = 10_000  # frames of an episode
SHORTENED_FRAMES = 1200  # room for the longest deadline
MOST_CACHED_FRAMES = 1000  # of an episode, since each frame takes a file
PLANNING_BYTES = 2**25  # the channels of the whole episodes that are held at once


@dataclass(frozen=True)
class BaselinePlayer:
    task: Task
    workers: Workers
    direct: bool = False  # solve each frame in one call, with no cache and no jobs

    @property
    def surface(self) -> bool:
        return self.task.baseline.surface

    def play(self, chunk: Chunk, advance: Advance = no_progress, keep: bool = False) -> Results:
        if self.task.baseline.plans_from is not None:
            # A planner holds all of its episodes' frames, and not only the current one.
            size = max(
                PLANNING_BYTES // (chunk.length * bytes_per_draw(self.task.scenario.sizes)), self.workers.count()
            )
            return Results.join([self._play_plans(group, advance, keep) for group in chunk.groups(size)])
        return self._play(chunk, lambda episodes: self.solve(self.frame_of(episodes), advance), keep)

    def frame_of(self, episodes: Episodes) -> Frame:
        """The current frame, as this baseline may see it."""
        channels = episodes.true_channels() if self.task.baseline.sees_truth else episodes.frame.channels
        return episodes.frame._replace(channels=channels if self.surface else without_surface(channels))

    def solve(self, frame: Frame, advance: Advance = no_progress, size: int | None = None) -> Answers:
        """Shipped answers where there are any, and the workers' for the other rows."""
        is_long_episode = frame.state is not None and self.task.scenario.num_frames > MOST_CACHED_FRAMES
        if (self.direct or is_long_episode) and not self.task.slow:
            advance(len(frame.channels))
            return answer(self.task, frame)
        shipped = shipped_answers(self.task, frame)
        if shipped is None:
            return self.workers.solve(self.task, frame, advance, size)
        rows, answers = shipped
        advance(len(rows))
        rest = np.setdiff1d(np.arange(len(frame.channels)), rows)
        parts = [answers, self.workers.solve(self.task, frame.rows(rest), advance, size)] if len(rest) else [answers]
        return joined(self.task, parts).rows(np.argsort(np.concatenate([rows, rest])))

    def whole_episodes(self, chunk: Chunk) -> Frame:
        """The frames that the baseline `plans_from` meets, with the episodes laid end to end."""
        guide = self.task.baseline.plans_from
        assert guide is not None
        first_pass = replace(self, task=replace(self.task, baseline=guide, settings={}))
        frames = []

        def record(episodes: Episodes) -> Answers:
            frames.append(self.frame_of(episodes))
            return first_pass.solve(first_pass.frame_of(episodes))

        replace(chunk, reward=None).play(record)
        return join_frames(frames).rows(by_episode(len(chunk.places), len(frames)))

    def _play_plans(self, chunk: Chunk, advance: Advance, keep: bool) -> Results:
        plans = self.solve(self.whole_episodes(chunk), advance, chunk.length)
        starts = np.arange(len(chunk.places)) * chunk.length
        return self._play(chunk, lambda episodes: plans.rows(starts + episodes.frame.number), keep)

    def _play(self, chunk: Chunk, step: Step, keep: bool) -> Results:
        return chunk.play(step, self.surface, keep, batched=not self.task.slow)


def check_baseline(name: str, baseline: Baseline, scenario: Scenario, goal: Goal, kind: EpisodeKind) -> None:
    if baseline.episode not in (None, kind.name):
        own = EPISODE_KINDS[baseline.episode or ""]
        raise InputError(f"{name} plays the {own.name} episodes of {own.env_id}, and these are {kind.name} episodes")
    if baseline.episode is None and baseline.has_our_solver:
        kind.require_demand(f"{name} serves each frame's min_bits", f"use {', '.join(kind.usual_baselines)}")
    if baseline.is_unaware_of(scenario):
        scenario.require_papers_variables(name, f": use {', '.join(MODEL_BASELINES)}")
    require_harvester(baseline.solver, scenario, name)
    if baseline.check is not None:
        baseline.check(scenario, goal, kind)


def named_player(name: str, scenario: Scenario, goal: Goal, kind: EpisodeKind, workers: Workers) -> BaselinePlayer:
    return prepared(Task(name, BASELINES[name].for_task(scenario, kind), scenario, goal), kind, workers)


def prepared(task: Task, kind: EpisodeKind, workers: Workers, progress: bool = True) -> BaselinePlayer:
    """The task's player. The settings that the task does not fix are shipped, cached, or else tuned now."""
    if task.baseline.prepare is None or leaves_none_to_tune(task.baseline, task.settings):
        return BaselinePlayer(task, workers)
    settings = (not task.settings and shipped_settings(task)) or _cached_settings(task, kind, workers, progress)
    return BaselinePlayer(replace(task, settings=settings), workers)


def _cached_settings(task: Task, kind: EpisodeKind, workers: Workers, progress: bool) -> Settings:
    key = workers.cache.key(task, f"settings for {kind.name} episodes")
    if entry := workers.cache.get(key):
        settings, messages = json.loads(entry.arrays["settings"].item()), entry.warnings
    else:
        with recorded_warnings(held_back=True) as messages:
            settings = tune(task, kind, workers, progress)
        if key is not None:  # a user's settings may be more than JSON can hold
            workers.cache.put(key, Entry({"settings": np.array(json.dumps(settings))}, messages))
    for message in messages[:1]:  # the trials are many, and their warnings much alike
        warn(f"while {task.name} was tuned, {message}", category_of(message))
    return dict(settings)


def tune(task: Task, kind: EpisodeKind, workers: Workers, progress: bool) -> Settings:
    """Run the baseline's `prepare`. Every trial plays the same episodes, and none is a test episode."""
    baseline = task.baseline
    assert baseline.prepare is not None
    fixed = task.settings
    task = replace(task, scenario=_shortened(task.scenario))
    length = kind.length(task.scenario)
    if baseline.training_frames is None:
        purpose, count = "validation", max(VALIDATION_FRAMES // length, LEAST_VALIDATION_EPISODES)
    else:
        purpose, count = "train", max(baseline.training_frames // length, LEAST_TRAINING_EPISODES)

    @cache  # a `prepare` may make no trial
    def chunks() -> list[Chunk]:
        return list(chunks_of(select_draws(task.scenario, count=count, purpose=purpose), task.goal, kind, workers))

    def trial(settings: Settings) -> float:
        """The mean value, to which an episode with a failed solve adds nothing."""
        player = BaselinePlayer(replace(task, settings={**settings, **fixed}), workers, direct=purpose == "train")
        results = Results.join([player.play(chunk) for chunk in chunks()])
        for error in results.errors:
            warn(f"a solver failed: {error}")
        bar.update()
        solved = ~np.isnan(results.value).any(1)
        return results.overall_value(np.flatnonzero(solved)) * float(solved.mean()) if solved.any() else 0.0

    shown = progress and purpose == "train"  # only those trials take minutes
    bar = tqdm(desc=f"tuning {task.name}", unit="trial", disable=not shown, leave=False)
    told = {"fixed": dict(fixed)} if "fixed" in inspect.signature(baseline.prepare).parameters else {}
    with bar, using_jobs(workers.jobs):
        return {**baseline.prepare(task.scenario, trial, **told), **fixed}


def _shortened(scenario: Scenario) -> Scenario:
    """Tuning on whole episodes of a long run would take ten times as long as the run."""
    is_long_run = scenario.deadline is None or scenario.num_frames > LONGEST_TUNED_IN_FULL
    return replace(scenario, num_frames=min(scenario.num_frames, SHORTENED_FRAMES)) if is_long_run else scenario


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


def certificate_task(
    scenario: Scenario, goal: Goal, kind: EpisodeKind, gap: float = GAP, seconds: float = SECONDS
) -> Task:
    scenario.require_papers_model("the certificate")
    kind.require_one_frame("--certify bounds single frames")
    require_certifiable(goal.objective, gap, seconds)
    return Task("certificate", PROVER, scenario, goal, {"gap": float(gap), "seconds": float(seconds)})


def bounds_for(task: Task, frame: Frame, workers: Workers, advance: Advance = no_progress) -> Array:
    """The proven bound of each draw, for a `certificate_task`."""
    answers = BaselinePlayer(task, workers).solve(frame, advance)
    for error in answers.errors.values():
        raise SolverError(f"the certificate failed on a draw: {error}")
    assert answers.bounds is not None
    return answers.bounds
