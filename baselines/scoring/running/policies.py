"""Users' policies, in the one form that scoring needs: as players."""

import copy
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from baselines.envs.by_agent import is_by_agent, require_each_agent
from baselines.envs.making import DEFAULT_ID, DefaultId, EnvLike, EnvMaker, maker_of
from baselines.envs.multi_agent import JointEnv, as_gymnasium_env, is_pettingzoo_env
from baselines.goals import Goal
from baselines.scoring.running.cache import Answers
from baselines.scoring.running.draws import NONE_SEEN
from baselines.scoring.running.functions import deciding, parameters_of, start_episodes, takes_channels
from baselines.scoring.running.joint_policy import JointPolicy, Member
from baselines.scoring.running.models import (
    HeldEnv,
    ModelActor,
    ModuleActor,
    Spaces,
    held_env,
    is_torch_module,
    require_plain_observations,
)
from baselines.scoring.running.progress import Advance, no_progress
from baselines.scoring.running.provenance import Training, compare_envs, training_of_model
from baselines.scoring.running.results import Results
from baselines.scoring.running.rollout import Chunk, Player
from baselines.scoring.running.timing import working_time
from baselines.scoring.running.wrapped import WrappedPlayer
from baselines.solvers.heuristics import allocate_for
from rismec_env import Decision, InputError, Scenario
from rismec_env.envs.episodes import Episodes
from rismec_env.envs.frame import Frame
from rismec_env.errors import require_choice, warn
from rismec_env.jit import Array
from rismec_env.user_code.sources import require_function

Controller = Callable[[Frame], Decision]
SOLVED = " + solved allocation"


@dataclass(frozen=True)
class Policy:
    """A callable to score, and how to call it.

    - `env`: the id whose observations and actions it uses, or an env with its wrappers. With a `parallel_env`, each
      agent calls the function on its own observation, or `function` is a dict with one for each agent.
    - `takes`: "observation" for a function to an action of `env`, or "channels" for a function to a `Decision` (or a
      `Solution`, or None for an outage). By default it is "channels" if the function has a parameter of that name or
      of the type `Channels`. Parameters named `scenario`, `initial_energy` and `min_bits` are filled in.
    - `batched`: whether the function takes many draws along a leading axis.
    - `solved_allocation`: keep only its phases, and give them the optimal allocation.
    - `group`: policies with the same one are seeds of one method, and share a row of that name.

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

    @cached_property
    def _held(self) -> HeldEnv | None:
        return held_env(self.function)

    @cached_property
    def maker(self) -> EnvMaker:
        """The env that it is scored on: the one that was named, or else the one that it was trained on."""
        if isinstance(self.env, DefaultId):
            own = getattr(self.function, "rismec_env_id", self.env)
            maker = EnvMaker(own if self._held is None else self._held.env)
        else:
            maker = maker_of(as_gymnasium_env(self.env))
        if self._held is not None:
            compare_envs(self._held, maker)
        return maker

    @property
    def trained_on(self) -> Training | None:
        if self._held is not None:
            return training_of_model(self.function, self._held)
        return getattr(self.function, "trained_on", None)

    @property
    def takes_batches(self) -> bool:
        if isinstance(self.function, Mapping):
            return all(self._of_agent(agent).takes_batches for agent in self.function)
        return bool(self.batched) or hasattr(self.function, "predict") or is_torch_module(self.function)

    def untrained(self) -> "Policy | None":
        """The same policy before its training, if it is an agent of ours."""
        agent = self.function.untrained() if hasattr(self.function, "as_policy") and self.trained_on else None
        return None if agent is None else replace(self, function=agent)

    def player(self, scenario: Scenario, goal: Goal) -> Player:
        if not self.maker.acting_layers or self.takes_channels():
            return ControllerPlayer(self.controller(scenario, goal), self.takes_batches)
        player = WrappedPlayer(self.maker, scenario, goal, self.takes_batches, self.solved_allocation)
        env = player.envs[0]
        if isinstance(env, JointEnv):
            player.act = self._joint_policy(scenario, env)
        else:
            player.act = self._actor(scenario, Spaces(env.observation_space, env.action_space))
        player.begin = partial(start_episodes, player.act)
        return player

    def controller(self, scenario: Scenario, goal: Goal) -> Controller:
        """A function from a frame to its decisions, for a policy that needs no wrappers."""
        decide = (
            deciding(self.function, scenario, self.batched) if self.takes_channels() else self._acting(scenario, goal)
        )
        if self.solved_allocation:
            return lambda frame: allocate_for(scenario, frame, goal, decide(frame))
        return decide

    def takes_channels(self) -> bool:
        if isinstance(self.function, Mapping):
            if not isinstance(self.maker.sample, JointEnv):
                raise InputError("a dict can be one policy only with env=baselines.parallel_env(...), by agent")
            return False
        if hasattr(self.function, "for_scenario") or hasattr(self.function, "predict"):
            return False
        if not callable(self.function):
            raise InputError(f"a policy must be callable, and a {type(self.function).__name__} is not")
        takes = self.takes or ("channels" if takes_channels(self.function) else "observation")
        require_choice("takes", takes, ("observation", "channels"))
        return takes == "channels"

    def _actor(self, scenario: Scenario, spaces: Spaces) -> Callable[[Any], Any]:
        """A function from observations to actions."""
        function = self.function
        if hasattr(function, "for_scenario"):
            return cast(Callable[[Any], Any], function.for_scenario(scenario))
        if hasattr(function, "predict") and not inspect.isclass(function):
            return ModelActor(function, scenario, spaces, self.maker.name)
        if is_torch_module(function):
            return ModuleActor(function)
        parameters = parameters_of(function)
        if "scenario" in parameters and parameters["scenario"].default is inspect.Parameter.empty:
            comes_first = next(iter(parameters)) == "scenario"
            function = partial(function, scenario) if comes_first else partial(function, scenario=scenario)
        return require_function("policy", function, "observation")

    def _of_agent(self, agent: str) -> "Policy":
        """One agent's part of a policy for a parallel env."""
        own = self.function[agent] if isinstance(self.function, Mapping) else self.function
        return replace(own, env=self.maker) if isinstance(own, Policy) else replace(self, function=own, env=self.maker)

    def _joint_policy(self, scenario: Scenario, env: JointEnv) -> JointPolicy:
        parallel = env.parallel
        if isinstance(self.function, Mapping):
            require_each_agent("policy", self.function, parallel.possible_agents)
        members = {}
        functions: list[object] = []
        for agent in parallel.possible_agents:
            own = self._of_agent(agent)
            if own.takes_channels() or hasattr(own.function, "as_policy"):
                raise InputError(f"the policy of {agent} must be a function or a model of that agent's observation")
            has_memory = hasattr(own.function, "reset")
            if has_memory and any(own.function is earlier for earlier in functions):
                own = replace(own, function=copy.deepcopy(own.function))  # no memory may pass between the agents
            functions.append(own.function)
            spaces = Spaces(parallel.observation_space(agent), parallel.action_space(agent))
            members[agent] = Member(own._actor(scenario, spaces), own.takes_batches)
        return JointPolicy(members)

    def _acting(self, scenario: Scenario, goal: Goal) -> Controller:
        if self.maker.acting_layers:
            raise InputError(f"a policy for {self.maker.name} decides only through that env's wrappers")
        _, coder, observer, *_ = self.maker.acting_rules(scenario, goal)
        act = self._actor(scenario, Spaces(observer.space, coder.space))
        require_plain_observations(self.function, observer)

        def checked(actions: ArrayLike, batch_shape: tuple[int, ...]) -> Array:
            try:
                return coder.checked(actions, batch_shape)
            except InputError as error:
                raise InputError(f"{error}. It is played on {self.maker.name}: --env or env= names another") from None

        def decide(frame: Frame) -> Decision:
            if frame.number == 0:
                start_episodes(act)
            rows = observer.observe(frame)
            if self.takes_batches:
                return coder.decode(checked(act(rows), (len(rows),)), frame)
            return coder.decode(np.concatenate([checked(act(row), ()) for row in rows]), frame)

        return decide


@dataclass(frozen=True)
class ControllerPlayer:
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

        if self.batched or not chunk.kind.sequential:
            return chunk.play(step, keep=keep)
        # The function may keep a state, so it plays each episode through before the next.
        return Results.join([chunk.play(step, keep=keep, alone=episode) for episode in chunk.one_by_one()])


def as_policy(item: object, env: EnvLike) -> Policy:
    """`env` is for whatever does not know its own."""
    if hasattr(item, "as_policy") and not inspect.isclass(item):
        policy = cast(Policy, item.as_policy())
    elif isinstance(item, Policy):
        policy = replace(item, env=env) if isinstance(item.env, DefaultId) and not isinstance(env, str) else item
    else:
        policy = Policy(item, DEFAULT_ID if hasattr(item, "rismec_env_id") and isinstance(env, str) else env)
    if isinstance(policy.env, DefaultId) and not isinstance(env, DefaultId):
        named = maker_of(as_gymnasium_env(env))
        # An id with several frames only asks for such episodes, which a one-frame policy can play.
        if named.name != policy.maker.name and not named.kind.sequential and not policy.takes_channels():
            warn(f"a policy is scored on its own env, {policy.maker.name}: for {named.name}, use Policy(..., env=...)")
    return policy


def seen_by(policies: Mapping[str, Policy]) -> Array:
    """Fingerprints of the draws that any of them was trained or validated on."""
    return np.concatenate([NONE_SEEN, *(policy.trained_on.seen for policy in policies.values() if policy.trained_on)])


def trainings_of(policies: Mapping[str, Policy]) -> dict[str, Training]:
    """Of those that know theirs. A row with a solved allocation repeats another, and is left out."""
    trainings = {name: policy.trained_on for name, policy in policies.items() if name.removesuffix(SOLVED) == name}
    return {name: training for name, training in trainings.items() if training is not None}


def named_policies(policy: object, env: EnvLike, solved_allocation: bool) -> dict[str, Policy]:
    """By the names that tables show. With `solved_allocation`, each is followed by a row for its phases alone."""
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
    return rows
