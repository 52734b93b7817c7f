"""Playing a user's method on the shared draws: directly, or step by step through the user's env."""

import copy
import inspect
import itertools
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from baselines.envs.making import Env, EnvMaker, core_of, layers_of
from baselines.goals import Goal
from baselines.scoring.running.actors import Actor, accepts, parameters_of, reset_of
from baselines.scoring.running.cache import Answers
from baselines.scoring.running.results import Advance, Results, no_progress, working_time
from baselines.scoring.running.rollout import Chunk, by_episode
from baselines.solution import Solution
from baselines.solvers.heuristics import allocate_for
from rismec_env import Decision, InputError, Scenario, simulate
from rismec_env.arrays import Array
from rismec_env.decision import filled_in, idle_decision, join
from rismec_env.envs.env import Rules
from rismec_env.envs.episodes import Episodes, ReplayedEpisode
from rismec_env.envs.frame import Frame
from rismec_env.errors import warn
from rismec_env.propagation.sources import stream
from rismec_env.user_code import name_of, require_function

Controller = Callable[[Frame], Decision]
MOST_ENVS = 64  # that run side by side, so that a network is called on batches
MOST_STEPS_PER_FRAME = 1000  # a wrapper may take several steps to build one action, but not without end
_SAME_INFO = 1e-4  # relative, so that an info in single precision agrees
_WRAPPER_STREAM = 2  # a chunk's episodes draw from the streams 1 and 3
_OF_THE_FRAME = ("initial_energy", "min_bits")


@dataclass(frozen=True)
class DirectPlayer:
    """Plays a controller, which needs no env."""

    controller: Controller
    batched: bool
    surface = True

    def play(self, chunk: Chunk, advance: Advance = no_progress, keep: bool = False) -> Results:
        def step(episodes: Episodes) -> Answers:
            count = len(episodes.frame.channels)
            start = working_time()
            decision = self.controller(episodes.frame)
            seconds = np.full(count, (working_time() - start) / count)
            advance(count)
            return Answers(decision, seconds, {})

        if self.batched or chunk.length == 1:
            return chunk.play(step, keep=keep, batched=self.batched)
        # The function may keep a state, so it plays each episode through before the next.
        if chunk.kind.independent_episodes:  # these need no replay, which would hold all of their frames
            return Results.join([one.play(step, keep=keep, batched=False) for one in chunk.groups(1)])
        return Results.join([chunk.play(step, keep=keep, alone=one, batched=False) for one in chunk.one_by_one()])


def observation_controller(actor: Actor, rules: Rules, env_name: str) -> Controller:
    """The controller that shows `actor` the observations of an env without wrappers, and decodes its actions."""

    def actions_for(observations: Array, begins: bool) -> Array:
        if begins:
            actor.reset()
        actions = actor.act(observations)
        try:
            if actor.batched:
                return rules.coder.checked(actions, (len(observations),))
            return rules.coder.checked(actions[0], ())
        except InputError as error:
            raise InputError(f"{error}. It is played on {env_name}: --env or env= names another") from None

    def decide(frame: Frame) -> Decision:
        observations = rules.observer.observe(frame)
        calls = [observations] if actor.batched else observations[:, None]
        return rules.coder.decode(np.concatenate([actions_for(rows, frame.number == 0) for rows in calls]), frame)

    return decide


def channel_controller(function: Callable[..., object], scenario: Scenario, batched: bool) -> Controller:
    """The controller of a function of the channels, which also gets whatever else its parameters ask for."""
    parameters = list(parameters_of(function))
    leading = [scenario] if parameters[:1] == ["scenario"] else []
    constant = {"scenario": scenario} if "scenario" in parameters[1:] else {}
    asked = [name for name in (*_OF_THE_FRAME, "queue") if name in parameters]
    if inspect.isclass(function) or not parameters:
        require_function("policy", function, "channels")
    elif not accepts(function, *leading, "channels", **constant, **dict.fromkeys(asked)):
        raise InputError(
            f"the policy {name_of(function)} takes ({', '.join(parameters)}), but must be a function of "
            f"(channels) or of (scenario, channels), and may also take {' and '.join(_OF_THE_FRAME)}"
        )
    reset = reset_of(function)

    def call(frame: Frame, copied: Frame, index: int | slice) -> Decision:
        if frame.number == 0:
            reset()
        known = {}
        for name in asked:
            if (rows := getattr(copied.state, name, None)) is not None:
                known[name] = rows[index]
            elif name in _OF_THE_FRAME:  # a `queue` outside queue episodes is the function's own parameter
                known[name] = np.tile(scenario.per_device(name), (len(frame.channels), 1))[index]
        answer = function(*leading, copied.channels[index], **constant, **known)
        answer = answer.decision if isinstance(answer, Solution) else answer
        if answer is None:
            return idle_decision(scenario, 1)[0]
        if not isinstance(answer, Decision):
            raise InputError(f"a policy that takes channels must return a Decision, not a {type(answer).__name__}")
        channels = frame.channels[index]
        if np.shape(simulate(scenario, channels, answer).violation) != channels.batch_shape:
            raise InputError("the policy's decision has draw axes that its channels do not have")
        return answer

    def decide(frame: Frame) -> Decision:
        count = len(frame.channels)
        copied = frame.rows(np.arange(count))  # so that the function cannot change what is simulated
        if batched:
            return filled_in(scenario, call(frame, copied, slice(None)), count)
        return join([filled_in(scenario, call(frame, copied, row), 1) for row in range(count)])

    return decide


@dataclass
class _Record:
    """What a user's env did on a chunk. Its frames are counted episode by episode."""

    decisions: list[Decision] = field(default_factory=list)
    infos: list[tuple[slice, dict[str, float]]] = field(default_factory=list)  # each step's frames, and its totals
    seconds: float = 0.0


class EnvPlayer:
    """The user's env plays each episode, and its decisions are then simulated like any other method's."""

    surface = True

    def __init__(
        self, actor: Actor, maker: EnvMaker, env: Env, scenario: Scenario, goal: Goal, solved_allocation: bool
    ) -> None:
        self.actor = actor
        self.maker = maker
        self.envs = [env]
        self.scenario = scenario
        self.goal = goal
        self.solved_allocation = solved_allocation
        self.rules = maker.acting_rules(scenario, goal, core_of(env))
        self.masked = actor.takes_masks and env.has_wrapper_attr("action_masks")

    def play(self, chunk: Chunk, advance: Advance = no_progress, keep: bool = False) -> Results:
        if chunk.kind != self.maker.kind:
            raise InputError(
                f"{self.maker.name} has {self.maker.kind.name} episodes, and cannot play {chunk.kind.name}"
            )
        count = len(chunk.places)
        is_users_own = self.maker.spec is None  # an env that was given, and cannot be made again
        batched = self.actor.batched and not is_users_own
        side_by_side = min(count, MOST_ENVS) if batched else 1
        self.envs += [self.maker.make(self.scenario) for _ in range(side_by_side - len(self.envs))]
        # Wrappers may draw random numbers of their own, such as noise.
        streams = (stream(chunk.purpose, chunk.seed, _WRAPPER_STREAM, place) for place in chunk.places.tolist())
        seeds = (int(rng.integers(2**31)) for rng in streams)
        waiting = zip(chunk.one_by_one(), seeds, strict=True)
        record = _Record()
        with left_as_found(self.envs[0]) if is_users_own else nullcontext():
            while group := list(itertools.islice(waiting, side_by_side)):
                self._play_through(group, record)
                advance(len(group) * chunk.length)
        # The first frame of every episode, then the second of every episode, and so on.
        by_frame = self._joined(record.decisions)[by_episode(chunk.length, count)]

        def stored(episodes: Episodes) -> Decision:
            return by_frame[episodes.frame.number * count + np.arange(count)]

        def step(episodes: Episodes) -> Answers:
            decision = stored(episodes)
            seconds = record.seconds / len(record.decisions)
            if self.solved_allocation:
                start = working_time()
                decision = allocate_for(self.scenario, episodes.frame, self.goal, decision)
                seconds += (working_time() - start) / count
            return Answers(decision, np.full(count, seconds), {})

        if differing := _differing_entries(record.infos, _simulated_totals(chunk, stored)):
            warn(
                f"the info of {self.maker.name} disagrees with simulate in {', '.join(differing)}. Scores come from "
                "simulate alone, so they leave out whatever constraint or physics that env adds"
            )
        return chunk.play(step, keep=keep, batched=batched)

    def _play_through(self, group: Sequence[tuple[ReplayedEpisode, int]], record: _Record) -> None:
        episodes = [episode for episode, _ in group]
        envs = self.envs[: len(group)]
        length = episodes[0].length
        start = working_time()
        observations = []
        for env, (episode, seed) in zip(envs, group, strict=True):
            core_of(env).adopt(self.rules, episode)
            observations.append(env.reset(seed=seed)[0])
            self._require_playing(env, episode)
        self.actor.reset()
        for _ in range(MOST_STEPS_PER_FRAME * length):
            if not any(episode.running for episode in episodes):
                break
            masks = np.stack([env.get_wrapper_attr("action_masks")() for env in envs]) if self.masked else None
            actions = self.actor.act(observations, masks)
            for row, (env, episode) in enumerate(zip(envs, episodes, strict=True)):
                if not episode.running:
                    continue
                first = len(record.decisions) + row * length
                played_before = len(episode.decisions)
                observations[row], _, terminated, _, info = env.step(actions[row])
                record.seconds += working_time() - start
                self._require_playing(env, episode)
                record.infos.append((slice(first + played_before, first + len(episode.decisions)), _totals(info)))
                if terminated and episode.running:
                    warn(f"{self.maker.name} ends episodes early, but every method is scored on all of their frames")
                start = working_time()
        for episode in episodes:
            if len(episode.decisions) != length:
                raise InputError(
                    f"{self.maker.name} stepped the env inside it {len(episode.decisions)} times in an episode of "
                    f"{length}: it must do so once for each frame"
                )
            record.decisions += episode.decisions

    def _joined(self, decisions: Sequence[Decision]) -> Decision:
        """Filling in is slow, so it is done once for each run of decisions that have the same fields."""
        runs = itertools.groupby(decisions, lambda decision: [value is None for value in vars(decision).values()])
        batches = (join(list(run)) for _, run in runs)
        return join([filled_in(self.scenario, batch, len(batch.phases)) for batch in batches])

    def _require_playing(self, env: Env, episode: ReplayedEpisode) -> None:
        if core_of(env).episodes is not episode:
            raise InputError(
                f"{self.maker.name} changes its network or replaces the state of the env inside it, so it cannot play "
                "the shared draws. To look ahead, step a copy.deepcopy of that env"
            )


def _totals(info: Mapping[str, Any]) -> dict[str, float]:
    """Each numeric entry, summed over the devices."""
    totals = {}
    for name, value in info.items():
        with suppress(TypeError, ValueError):
            totals[name] = float(np.add.reduce(value, axis=None, dtype=float))
    return totals


def _simulated_totals(chunk: Chunk, decision_for: Callable[[Episodes], Decision]) -> dict[str, Array]:
    """The same totals as an env without wrappers gives them, for each frame, episode by episode."""
    episodes, rng = chunk.start()
    infos = [episodes.report(episodes.apply(decision_for(episodes), rng), slice(None)) for _ in range(chunk.length)]
    frames = len(chunk.places) * chunk.length
    return {name: np.stack([info[name] for info in infos], 1).reshape(frames, -1).sum(1) for name in infos[0]}


def _differing_entries(infos: Sequence[tuple[slice, dict[str, float]]], simulated: Mapping[str, Array]) -> list[str]:
    """A step that plays several frames may report the last of them, or their sum."""
    differing = []
    for name, values in simulated.items():
        steps = [(frames, totals[name]) for frames, totals in infos if name in totals and frames.stop > frames.start]
        told = [total for _, total in steps]
        last = [values[frames.stop - 1] for frames, _ in steps]
        for place in np.flatnonzero(~np.isclose(told, last, _SAME_INFO, atol=1e-12)):
            frames, total = steps[place]
            if not np.isclose(total, values[frames].sum(), _SAME_INFO, atol=1e-12):
                differing.append(name)
                break
    return differing


@contextmanager
def left_as_found(env: Env) -> Iterator[None]:
    """The user's own env may be in the middle of training. Its running statistics stand still meanwhile."""

    def saved(value: object) -> object:
        return copy.copy(value) if isinstance(value, list | deque | np.ndarray) else value

    layers = list(layers_of(env))
    states = [{name: saved(value) for name, value in vars(layer).items()} for layer in layers]
    for layer in layers:
        if hasattr(type(layer), "update_running_mean"):
            layer.update_running_mean = False  # type: ignore[attr-defined]
    try:
        yield
    finally:
        for layer, state in zip(layers, states, strict=True):
            vars(layer).update(state)
