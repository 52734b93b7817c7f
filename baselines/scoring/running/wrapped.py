"""Playing a policy through a user's wrappers or subclass, on the draws that every other method meets."""

import copy
import itertools
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from baselines.envs.making import Env, EnvMaker
from baselines.envs.wrappers import layers_of
from baselines.goals import Goal
from baselines.scoring.running.cache import Answers
from baselines.scoring.running.progress import Advance, no_progress
from baselines.scoring.running.results import Results
from baselines.scoring.running.rollout import Chunk, by_episode
from baselines.scoring.running.timing import working_time
from baselines.solvers.heuristics import allocate_for
from rismec_env import Decision, InputError, Scenario
from rismec_env.decision import filled_in, join
from rismec_env.envs.episodes import Episodes, ReplayedEpisode
from rismec_env.propagation.sources import stream

MOST_ENVS = 64  # that run side by side, so that a network is called on batches
MOST_STEPS_PER_FRAME = 1000  # a wrapper may take several steps to build one action, but not without end


class WrappedPlayer:
    """The user's env plays each episode, and its decisions are then simulated like any other method's."""

    surface = True

    def __init__(self, maker: EnvMaker, scenario: Scenario, goal: Goal, batched: bool, solved_allocation: bool) -> None:
        self.maker = maker
        self.scenario = scenario
        self.goal = goal
        self.batched = batched
        self.solved_allocation = solved_allocation
        self.envs = [maker.make(scenario)]
        self.rules = maker.acting_rules(scenario, goal, self.envs[0].unwrapped)  # type: ignore[arg-type]
        self.act: Callable[[Any], Any]  # the policy, which is set once the env's spaces are known
        self.begin: Callable[[], None]  # tells it that new episodes start

    def play(self, chunk: Chunk, advance: Advance = no_progress, keep: bool = False) -> Results:
        if chunk.kind != self.maker.kind:
            raise InputError(
                f"{self.maker.name} has {self.maker.kind.name} episodes, and cannot play {chunk.kind.name}"
            )
        count = len(chunk.places)
        length = chunk.kind.length(self.scenario)
        side_by_side = min(count, MOST_ENVS) if self.batched and self.maker.spec is not None else 1
        self.envs += [self.maker.make(self.scenario) for _ in range(side_by_side - len(self.envs))]
        # Wrappers may draw random numbers of their own, such as noise.
        seeds = (int(stream(chunk.purpose, chunk.seed, 2, place).integers(2**31)) for place in chunk.places.tolist())
        waiting = zip(chunk.one_by_one(), seeds, strict=True)
        decisions: list[Decision] = []
        seconds = 0.0
        with ExitStack() as stack:
            if self.maker.spec is None:
                stack.enter_context(_left_as_found(self.envs[0]))
            while group := list(itertools.islice(waiting, side_by_side)):
                start = working_time()
                self._play_through(group)
                seconds += working_time() - start
                decisions += [filled_in(self.scenario, one, 1) for episode, _ in group for one in episode.decisions]
                advance(len(group) * length)
        by_frame = join(decisions)[by_episode(length, count)]

        def step(episodes: Episodes) -> Answers:
            decision = by_frame[episodes.frame.number * count + np.arange(count)]
            if self.solved_allocation:
                decision = allocate_for(self.scenario, episodes.frame, self.goal, decision)
            return Answers(decision, np.full(count, seconds / (count * length)), {})

        return chunk.play(step, keep=keep)

    def _play_through(self, group: Sequence[tuple[ReplayedEpisode, int]]) -> None:
        episodes = [episode for episode, _ in group]
        observations = []
        for env, (episode, seed) in zip(self.envs, group, strict=False):
            core: Any = env.unwrapped
            core.adopt(self.rules, episode)
            observations.append(env.reset(seed=seed)[0])
            if core.episodes is not episode:
                raise InputError(f"{self.maker.name} changes its network at reset, so it cannot play the shared draws")
        self.begin()
        for _ in range(MOST_STEPS_PER_FRAME * episodes[0].length):
            if not any(episode.running for episode in episodes):
                break
            actions = self.act(_stacked(observations)) if self.batched else [self.act(observations[0])]
            for row, episode in enumerate(episodes):
                if episode.running:
                    observations[row] = self.envs[row].step(actions[row])[0]
        for episode in episodes:
            if len(episode.decisions) != episode.length:
                raise InputError(
                    f"{self.maker.name} stepped the env inside it {len(episode.decisions)} times in an episode of "
                    f"{episode.length}: it must do so once for each frame"
                )


def _stacked(observations: Sequence[Any]) -> Any:
    if isinstance(observations[0], dict):
        return {key: np.stack([one[key] for one in observations]) for key in observations[0]}
    return np.stack(observations)


@contextmanager
def _left_as_found(env: Env) -> Iterator[None]:
    """The user's own env may be in the middle of training. Its running statistics stand still meanwhile."""
    layers = list(layers_of(env))
    states = [
        {name: copy.copy(value) if isinstance(value, list | deque) else value for name, value in vars(layer).items()}
        for layer in layers
    ]
    for layer in layers:
        if hasattr(type(layer), "update_running_mean"):
            layer.update_running_mean = False
    try:
        yield
    finally:
        for layer, state in zip(layers, states, strict=True):
            vars(layer).update(state)
