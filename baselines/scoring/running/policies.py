"""Users' methods in each form that they may have, and which adapter and player each form gets.

This package does not import `agents`, so it knows that package's objects by these attributes:

- An `Agent` has `as_policy()`, `for_scenario(scenario)`, `untrained()`, `trained_on` and `model`.
- A model that `train` saved has `rismec_env_id`. If the network is ours, its policy has `rebuilt_for`.
- A `BatchedVecEnv` has `single`, the env that plays its batch.
"""

import inspect
import re
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, cast

import numpy as np
from gymnasium.wrappers import OrderEnforcing

from baselines.envs.by_agent import is_by_agent, require_each_agent
from baselines.envs.making import Env, EnvLike, EnvMaker, layers_of, maker_of
from baselines.envs.multi_agent import JointEnv, as_gymnasium_env, is_pettingzoo_env
from baselines.goals import Goal
from baselines.models.methods import refine
from baselines.scoring.running.actors import (
    Actor,
    FunctionActor,
    ModuleActor,
    TeamActor,
    copy_for_another_agent,
    is_torch_module,
    parameters_of,
    state_holder,
    warning_of_leaks,
)
from baselines.scoring.running.cache import Answers
from baselines.scoring.running.draws import NONE_SEEN, Draws
from baselines.scoring.running.models import (
    HeldEnv,
    ModelActor,
    Spaces,
    check_normalisation,
    compare_envs,
    held_env,
    is_model,
    training_of_model,
)
from baselines.scoring.running.players import (
    Controller,
    DirectPlayer,
    EnvPlayer,
    channel_controller,
    observation_controller,
)
from baselines.scoring.running.provenance import Training
from baselines.scoring.running.results import Advance, Results, no_progress, working_time
from baselines.scoring.running.rollout import Chunk, Player
from baselines.solvers.heuristics import allocate_for
from rismec_env import InputError, Scenario
from rismec_env.arrays import Array
from rismec_env.decision import join
from rismec_env.envs.episode_kinds import ONE_FRAME
from rismec_env.envs.episode_kinds.kind import EpisodeKind
from rismec_env.envs.episodes import Episodes
from rismec_env.envs.specs import DEFAULT_ID, DefaultId
from rismec_env.errors import require_choice, warn
from rismec_env.user_code import name_of

SOLVED = " + solved allocation"
REFINED = " + refined"
WARM_UP_DRAWS = 2  # one draw would be laid out unlike a batch, and run other compiled code
Form = Literal["team", "agent", "model", "module", "function", "channels"]


@dataclass(frozen=True)
class Policy:
    """A callable to score, and how to call it.

    - `env`: the id whose observations and actions it uses, or an env with its wrappers. With a `parallel_env`, each
      agent calls the function on its own observation, or `function` is a dict with one for each agent.
    - `takes`: "observation" for a function to an action of `env`, or "channels" for a function to a `Decision` (or a
      `Solution`, or None for an outage). By default it is "channels" if the function has a parameter of that name or
      of the type `Channels`. Parameters named `scenario`, `initial_energy` and `min_bits` are filled in.
      A function of observations that has a parameter `action_masks` gets those of the env.
    - `batched`: whether the function takes many draws along a leading axis.
    - `solved_allocation`: keep only its phases, and give them the optimal allocation.
    - `group`: policies with the same one are seeds of one method, and share a row of that name.
    - `refined`: give each of its decisions to one start of `multistart`'s solver.

    A Stable-Baselines3 model or a torch module can stand for the function. Unless it is batched, a function meets each
    episode from start to end, and its method `reset`, if it has one, is called before each. A batched one has a row
    for each episode.
    """

    function: Any
    env: EnvLike = DEFAULT_ID
    takes: str | None = None
    batched: bool = False
    solved_allocation: bool = False
    group: str | None = None
    refined: bool = False

    @cached_property
    def _held(self) -> HeldEnv | None:
        return held_env(self.function)

    @cached_property
    def maker(self) -> EnvMaker:
        """The env that it is scored on: the one that was named, or else the one that it was trained on."""
        if not isinstance(self.env, DefaultId):
            return maker_of(as_gymnasium_env(self.env))
        return EnvMaker(getattr(self.function, "rismec_env_id", self.env) if self._held is None else self._held.env)

    @property
    def trained_on(self) -> Training | None:
        if self._held is not None:
            return training_of_model(self.function, self._held)
        return getattr(self.function, "trained_on", None)

    @cached_property
    def _form(self) -> Form:
        function = self.function
        if self.takes is not None:
            require_choice("takes", self.takes, ("observation", "channels"))
        if isinstance(function, Mapping):
            if not isinstance(self.maker.sample, JointEnv):
                raise InputError("a dict can be one policy only with env=baselines.parallel_env(...), by agent")
            return "team"
        if self.takes != "channels" and _is_agent(function):
            return "agent"
        if self.takes != "channels" and is_model(function):
            return "model"
        if not callable(function):
            raise InputError(
                "a policy must be callable, or have Stable-Baselines3's predict(observation, deterministic=True), "
                f"and a {type(function).__name__} is neither"
            )
        if self.takes == "channels" or (self.takes is None and _has_channels_parameter(function)):
            return "channels"
        return "module" if is_torch_module(function) else "function"

    @property
    def takes_batches(self) -> bool:
        if self._form == "team":
            return all(self._of_agent(agent).takes_batches for agent in self.function)
        return bool(self.batched) or self._form in ("model", "module")

    @property
    def needs_its_env(self) -> bool:
        """Whether it has any use for observations and actions."""
        return not self.takes_channels()

    def takes_channels(self) -> bool:
        return self._form == "channels"

    def untrained(self) -> "Policy | None":
        """The same policy before its training, if it is an agent of ours."""
        agent = self.function.untrained() if _is_agent(self.function) and self.trained_on else None
        return None if agent is None else replace(self, function=agent)

    def player(self, scenario: Scenario, goal: Goal) -> Player:
        return self._watched_player(scenario, goal, self.maker.kind)

    def player_on(self, draws: Draws, goal: Goal, kind: EpisodeKind) -> Player:
        """Its player for these draws."""
        ours = self.maker.core.rules.source
        has_channels = ours.pool is not None or ours.model is not None
        if has_channels and not draws.own_channels and self.trained_on is None:
            warn(f"{self.maker.name} was made with channels of its own, which are not scored: give them as channels=")
        return self._watched_player(draws.source.scenario, goal, kind)

    def _watched_player(self, scenario: Scenario, goal: Goal, kind: EpisodeKind) -> Player:
        policy = self
        if self._form == "agent":  # on another scenario it is another object that plays, and that must be watched
            policy = replace(self, function=self.function.for_scenario(scenario), env=self.maker)
        return _WatchedPlayer(policy._player(scenario, goal, kind), policy._methods())

    def _player(self, scenario: Scenario, goal: Goal, kind: EpisodeKind) -> Player:
        maker = self.maker
        if self._held is not None:
            compare_envs(self._held, maker)
        if self.takes_channels():
            if maker.acting_layers and not isinstance(maker.sample, JointEnv):
                warn(f"{name_of(self.function)} takes channels, and so does not pass {', '.join(maker.acting_layers)}")
        elif maker.acting_layers or maker.sample.has_wrapper_attr("action_masks"):
            return self._through(maker.make(scenario), scenario, goal)
        elif self._may_read_its_env(scenario, kind):
            # A copy of the env that `gymnasium.make` gives can be stepped only if this wrapper has seen a reset.
            enforcing = (layer for layer in layers_of(maker.sample) if isinstance(layer, OrderEnforcing))
            return self._through(next(enforcing, maker.core), scenario, goal)
        return DirectPlayer(self.controller(scenario, goal), self.takes_batches)

    def _may_read_its_env(self, scenario: Scenario, kind: EpisodeKind) -> bool:
        """A planner may read or copy the very env that was given, which must then be at the frame that is played."""
        maker = self.maker
        was_given = maker.spec is None
        if not was_given or self.takes_batches or kind != maker.kind:
            return False
        return maker.spaces(scenario) == (maker.core.observation_space, maker.core.action_space)

    def warm_up(self, player: Player, chunk: Chunk) -> None:
        """Keep what only a first call costs out of the time. A batched method plays a few more draws for that.

        Any other may count its calls, so a function that gives zeros takes its place.
        """
        trial = replace(chunk.head(WARM_UP_DRAWS), reward=None)
        if self.takes_batches:
            player.play(trial)
            return
        scenario = chunk.source.scenario
        size = self.maker.acting_rules(scenario, chunk.goal).coder.size
        zeros = Policy(
            lambda rows: np.zeros((len(rows), size)),
            self.maker.core,
            batched=True,
            solved_allocation=self.solved_allocation,
        )
        if not zeros.maker.acting_layers:
            zeros.player(scenario, chunk.goal).play(trial)

    def controller(self, scenario: Scenario, goal: Goal) -> Controller:
        """A function from a frame to its decisions, for a policy that needs no wrappers."""
        if self.takes_channels():
            decide = channel_controller(self.function, scenario, self.batched)
        elif self.maker.acting_layers:
            raise InputError(f"a policy for {self.maker.name} decides only through that env's wrappers")
        else:
            rules = self.maker.acting_rules(scenario, goal)
            actor = self._actor(scenario, Spaces(rules.observer.space, rules.coder.space))
            if isinstance(actor, ModelActor):
                check_normalisation(self.function, rules.observer)
            decide = observation_controller(actor, rules, self.maker.name)
        if self.solved_allocation:
            return lambda frame: allocate_for(scenario, frame, goal, decide(frame))
        return decide

    def _through(self, env: Env, scenario: Scenario, goal: Goal) -> EnvPlayer:
        if isinstance(env, JointEnv):
            actor: Actor = self._team(scenario, env)
        else:
            actor = self._actor(scenario, Spaces(env.observation_space, env.action_space))
        if isinstance(actor, ModelActor):
            check_normalisation(self.function, env)
        for layer in layers_of(env) if self._held is None else ():
            if hasattr(layer, "obs_rms") and layer.obs_rms.count < 1:
                warn(
                    f"{type(layer).__name__} has seen no observations, so it does not normalise as it did in training: "
                    "give as env= the very env that was trained on, or one with its obs_rms"
                )
        return EnvPlayer(actor, self.maker, env, scenario, goal, self.solved_allocation)

    def _actor(self, scenario: Scenario, spaces: Spaces, role: str = "policy") -> Actor:
        function = self.function
        if self._form == "agent":  # it plays the env that it trained on, and so has masks if it had them then
            return FunctionActor(function.for_scenario(scenario), scenario, self.batched, role)
        if self._form == "model":
            actor: Actor = ModelActor(function, scenario, spaces, self.maker.name, role)
        elif self._form == "module":
            actor = ModuleActor(function, role)
        else:
            actor = FunctionActor(function, scenario, self.batched, role)
        if actor.takes_masks and not self.maker.sample.has_wrapper_attr("action_masks"):
            warn(
                f"{name_of(function)} takes action masks, but {self.maker.name} has no action_masks(), so it is "
                "scored without: give as env= the env that it was trained on"
            )
        return actor

    def _of_agent(self, agent: str) -> "Policy":
        """One agent's part of a policy for a parallel env."""
        own = self.function[agent] if isinstance(self.function, Mapping) else self.function
        return replace(own, env=self.maker) if isinstance(own, Policy) else replace(self, function=own, env=self.maker)

    def _team(self, scenario: Scenario, env: JointEnv) -> TeamActor:
        parallel = env.parallel
        if isinstance(self.function, Mapping):
            require_each_agent("policy", self.function, parallel.possible_agents)
        members = {}
        holders: list[object] = []
        for agent in parallel.possible_agents:
            own = self._of_agent(agent)
            if own._form in ("channels", "agent"):
                raise InputError(f"the policy of {agent} must be a function or a model of that agent's observation")
            holder = state_holder(own.function)
            if any(holder is earlier for earlier in holders):
                own = replace(own, function=copy_for_another_agent(own.function))
            holders.append(holder)
            spaces = Spaces(parallel.observation_space(agent), parallel.action_space(agent))
            members[agent] = own._actor(scenario, spaces, f"policy of {agent}")
            if own._form == "model":
                check_normalisation(own.function, env.seen_by(agent))
        return TeamActor(members)

    def _methods(self) -> list[object]:
        """The objects that are called as it plays."""
        if self._form == "team":
            return [self._of_agent(agent).function for agent in self.function]
        return [self.function.model if self._form == "agent" else self.function]


def _has_channels_parameter(function: Any) -> bool:
    """Annotations are compared as text, which they are under `from __future__ import annotations`."""
    parameters = parameters_of(function).values()
    return any(one.name == "channels" or re.search(r"\bChannels\b", str(one.annotation)) for one in parameters)


def _is_agent(item: object) -> bool:
    """Whether it is a run that `agents.load_agent` has opened."""
    return not inspect.isclass(item) and hasattr(item, "for_scenario")


@dataclass(frozen=True)
class _WatchedPlayer:
    """Warns if the memory of one of the `methods` passes between episodes."""

    player: Player
    methods: Sequence[object]
    surface = True

    def play(self, chunk: Chunk, advance: Advance = no_progress, keep: bool = False) -> Results:
        with warning_of_leaks(self.methods) if chunk.length > 1 else nullcontext():
            return self.player.play(chunk, advance, keep)


@dataclass(frozen=True)
class RefiningPlayer:
    """A method proposes, and one local solve finishes, as in DROO. The time is that of both."""

    proposer: Player

    @property
    def surface(self) -> bool:
        return self.proposer.surface

    def play(self, chunk: Chunk, advance: Advance = no_progress, keep: bool = False) -> Results:
        proposed = self.proposer.play(chunk, keep=True)

        def step(episodes: Episodes) -> Answers:
            start = working_time()
            decision = refine(chunk.source.scenario, episodes.frame, chunk.goal, join(proposed.decisions))
            count = len(chunk.places)
            advance(count)
            return Answers(decision, proposed.seconds[:, 0] + (working_time() - start) / count, {})

        return chunk.play(step, self.surface, keep, batched=proposed.batched)


def as_policy(item: object, env: EnvLike) -> Policy:
    """Its env is the first of these that there is:

    1. an agent's own, or the one in `Policy(..., env=...)`
    2. `env`, unless that is only an id and the item is a `Policy` or a model that `train` saved
    3. the one that a model holds, or was saved with
    4. the default
    """
    if hasattr(item, "as_policy") and not inspect.isclass(item):
        policy = cast(Policy, item.as_policy())
    elif isinstance(item, Policy):
        policy = replace(item, env=env) if isinstance(item.env, DefaultId) and not isinstance(env, str) else item
    else:
        policy = Policy(item, DEFAULT_ID if hasattr(item, "rismec_env_id") and isinstance(env, str) else env)
    chose_its_env = isinstance(item, Policy) and not isinstance(item.env, DefaultId)
    if not isinstance(env, DefaultId) and policy.env is not env and not chose_its_env and policy.needs_its_env:
        _warn_if_passed_over(maker_of(as_gymnasium_env(env)), policy)
    return policy


def _warn_if_passed_over(named: EnvMaker, policy: Policy) -> None:
    lacks_wrappers = any(layer not in policy.maker.acting_layers for layer in named.acting_layers)
    # An id with several frames only asks for such episodes, which a one-frame policy can play.
    names_other_actions = isinstance(policy.env, DefaultId) and ONE_FRAME.admits(named.kind)
    if named.name != policy.maker.name and (lacks_wrappers or names_other_actions):
        warn(f"a policy is scored on its own env, {policy.maker.name}: for {named.name}, use Policy(..., env=...)")


def draws_seen_by(policies: Mapping[str, Policy]) -> Array:
    """Fingerprints of the draws that any of them was trained or validated on."""
    return np.concatenate([NONE_SEEN, *(policy.trained_on.seen for policy in policies.values() if policy.trained_on)])


def trainings_of(policies: Mapping[str, Policy]) -> dict[str, Training]:
    """Of those that know theirs. A row that a solver has finished repeats another, and is left out."""
    trainings = {name: policy.trained_on for name, policy in policies.items() if not name.endswith((SOLVED, REFINED))}
    return {name: training for name, training in trainings.items() if training is not None}


def named_policies(
    policy: object, env: EnvLike, solved_allocation: bool, with_refined: bool = False
) -> dict[str, Policy]:
    """By the names that tables show. `solved_allocation` and `with_refined` each add a row after every policy."""
    if is_by_agent(policy) and is_pettingzoo_env(env):
        policy = {"policy": policy}
    named = policy if isinstance(policy, Mapping) else {} if policy is None else {"policy": policy}
    policies = {str(name): as_policy(item, env) for name, item in named.items()}
    if len(policies) < len(named):
        raise InputError(f"two of the policies' names read the same: {list(named)}")
    rows = {}
    for name, one in policies.items():
        rows[name] = one
        if solved_allocation and not one.solved_allocation:
            rows[name + SOLVED] = replace(one, solved_allocation=True, group=one.group and one.group + SOLVED)
        if with_refined and not one.refined:
            rows[name + REFINED] = replace(one, refined=True, group=one.group and one.group + REFINED)
    return rows
