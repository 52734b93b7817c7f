"""Playing methods on shared draws. Every decision goes through `simulate`."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from baselines.goals import Goal
from baselines.scoring.cache import Answers
from baselines.scoring.methods import Task
from baselines.scoring.policies import Controller
from baselines.scoring.standard import shipped_answers
from baselines.scoring.stored import Replay
from baselines.scoring.workers import Workers, joined
from rismec_env import Channels, Decision, Scenario
from rismec_env.decision import filled_in, join
from rismec_env.envs.episodes import Episodes
from rismec_env.envs.frame import Frame
from rismec_env.jit import Array
from rismec_env.propagation.channels import concatenate, links, without_surface
from rismec_env.propagation.sources import ChannelSource, stream

Step = Callable[[Episodes], Answers]
Advance = Callable[[int], object]
_REPLAY_BYTES = 2**27


@dataclass
class Results:
    """One method's results, each as (draws, frames). They are NaN where its solver failed."""

    feasible: Array
    energy_efficiency: Array  # 0 where infeasible
    bits: Array
    energy: Array
    value: Array  # the objective, 0 where infeasible
    seconds: Array
    errors: list[str] = field(default_factory=list)
    decisions: list[Decision] = field(default_factory=list)  # one for each chunk, if they are kept

    @staticmethod
    def _merged(parts: list["Results"], merge: Callable[[Any], Array]) -> "Results":
        arrays: list[Any] = [merge(column) for column in zip(*(list(vars(p).values())[:6] for p in parts), strict=True)]
        merged = Results(*arrays)
        merged.errors = list(dict.fromkeys(error for part in parts for error in part.errors))
        return merged

    @staticmethod
    def join(parts: list["Results"]) -> "Results":
        decisions = [decision for part in parts for decision in part.decisions]
        return replace(Results._merged(parts, np.concatenate), decisions=decisions)

    @staticmethod
    def mean(members: list["Results"]) -> "Results":
        """Of several methods on the same draws."""
        return Results._merged(members, lambda column: np.mean(column, axis=0))


@dataclass
class Chunk:
    """Some draws, with all that makes their episodes the same for every method."""

    source: ChannelSource
    channels: Channels
    stream: tuple[Any, ...]
    goal: Goal
    battery: bool
    utopia: Array | None = None

    def start(self) -> tuple[Episodes, np.random.Generator]:
        episodes, rng = Episodes(self.source, self.battery), stream(*self.stream)
        episodes.start(rng, len(self.channels), self.channels)
        episodes.frame = episodes.frame._replace(utopia=self.utopia)
        return episodes, rng

    def play(self, step: Step, surface: bool = True, keep: bool = False) -> Results:
        return self._play(*self.start(), step, surface, keep)

    def _play(self, episodes: Episodes, rng: np.random.Generator, step: Step, surface: bool, keep: bool) -> Results:
        columns, decisions, count = [], [], len(episodes.frame.channels)
        errors: dict[int, str] = {}
        while episodes.running:
            decision, seconds, failed, _ = step(episodes)
            outcome = episodes.apply(decision, rng, surface)
            efficiency = np.where(outcome.feasible, outcome.energy_efficiency, 0.0)
            totals = outcome.weighted_bits, outcome.consumed.sum(-1)
            columns.append([outcome.feasible, efficiency, *totals, self.goal.value(outcome, self.utopia), seconds])
            errors |= failed
            if keep:
                decisions.append(filled_in(self.source.scenario, decision, count))
        table = np.array(columns, dtype=float).transpose(1, 2, 0)
        table[:, list(errors)] = np.nan  # a failure spoils its whole episode
        results = Results(*table)
        results.errors = list(dict.fromkeys(errors.values()))
        if keep:
            results.decisions = [join(decisions)[_by_episode(count, len(columns))]]
        return results

    def play_policy(
        self, controller: Controller, advance: Advance = int, keep: bool = False, batched: bool = True
    ) -> Results:
        """A policy that is not `batched` may keep a state, so it plays each episode through before the next."""

        def step(episodes: Episodes) -> Answers:
            start, count = time.perf_counter(), len(episodes.frame.channels)
            decision = controller(episodes.frame)
            seconds = np.full(count, (time.perf_counter() - start) / count)
            advance(count)
            return Answers(decision, seconds, {})

        if batched or not self.battery:
            return self.play(step, keep=keep)
        count, scenario, parts = len(self.channels), self.source.scenario, []
        size = max(_REPLAY_BYTES // (scenario.num_frames * sum(link.nbytes for link in links(self.channels[0]))), 1)
        for first in range(0, count, size):
            episodes, rng = self.start()
            alone = episodes.one_by_one(rng, np.arange(first, min(first + size, count)))
            parts += [self._play(episode, rng, step, True, keep) for episode in alone]
        return Results.join(parts)

    def play_stored(self, stored: Replay, advance: Advance = int, keep: bool = False) -> Results:
        def step(episodes: Episodes) -> Answers:
            rows = (self.stream[-1] + np.arange(len(self.channels))) * episodes.length + episodes.frame.number
            advance(len(rows))
            return stored.answers(rows, episodes.frame, self.goal)

        return self.play(step, stored.surface, keep)

    def play_baseline(self, task: Task, workers: Workers, advance: Advance = int, keep: bool = False) -> Results:
        if task.name == "hindsight":
            return self._play_hindsight(task, workers, advance, keep)
        return self.play(
            lambda episodes: _solve(task, frame_for(task, episodes), workers, advance),
            task.baseline.surface,
            keep,
        )

    def _play_hindsight(self, task: Task, workers: Workers, advance: Advance, keep: bool) -> Results:
        myopic, frames = Task(reference_name(task.scenario), task.scenario, task.goal), []

        def record(episodes: Episodes) -> Answers:
            frames.append(frame_for(myopic, episodes))
            return workers.solve(myopic, frames[-1])

        self.play(record)
        count, length = len(self.channels), len(frames)
        stored, demand = (np.concatenate([getattr(f, name) for f in frames]) for name in ("initial_energy", "min_bits"))
        whole = Frame(concatenate([frame.channels for frame in frames]), stored, demand)
        answers = workers.solve(task, whole.rows(_by_episode(count, length)), advance, size=length)
        return self.play(
            lambda episodes: answers.rows(np.arange(count) * length + episodes.frame.number),
            keep=keep,
        )


def reference_name(scenario: Scenario) -> str:
    """The method that scores are relative to: the oracle, knowing the true channels."""
    return "oracle-perfect" if scenario.csi_error else "oracle"


def _by_episode(count: int, length: int) -> Array:
    """The order that turns rows grouped by frame into rows grouped by episode."""
    return np.arange(count * length).reshape(length, count).T.ravel()


def frame_for(task: Task, episodes: Episodes) -> Frame:
    channels = episodes.true_channels() if task.baseline.sees_truth else episodes.frame.channels
    return episodes.frame._replace(channels=channels if task.baseline.surface else without_surface(channels))


def _solve(task: Task, frame: Frame, workers: Workers, advance: Advance) -> Answers:
    shipped = shipped_answers(task, frame)
    if shipped is None:
        return workers.solve(task, frame, advance)
    rows, answers = shipped
    advance(len(rows))
    rest = np.setdiff1d(np.arange(len(frame.channels)), rows)
    parts = [answers, workers.solve(task, frame.rows(rest), advance)] if len(rest) else [answers]
    return joined(parts).rows(np.argsort(np.concatenate([rows, rest])))
