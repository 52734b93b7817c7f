"""Making an env that is ours or is built on ours, for the scenario and the goal at hand."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, TypeAlias, cast

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec, load_env_creator
from gymnasium.spaces import Space

import rismec_env
from baselines.envs import phases, schedule, schedule_any
from baselines.envs.phases import Utopias, solve_for
from baselines.envs.utopia_reward import UtopiaReward
from baselines.goals import Goal
from rismec_env import InputError, RisMecEnv, RisMecVectorEnv, Scenario
from rismec_env.envs.env import Rules
from rismec_env.errors import require_choice
from rismec_env.scenario import differences
from rismec_env.user_code import OUR_PACKAGES, attribute_of, import_module, name_of

Env = gymnasium.Env[Any, Any]
OUR_IDS = (*rismec_env.IDS, *phases.IDS, schedule.ID, schedule.TASKS_ID, schedule_any.ID)
# Wrappers by their classes' names: those that only watch, and those that change neither observations nor actions.
_WATCHING = {"OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "Monitor"}
_NOT_ACTING = {"TimeLimit", "NormalizeReward", "TchebycheffReward", "TchebycheffVectorReward"}
LIBRARIES = ("gymnasium", "stable_baselines3", *OUR_PACKAGES)


def core_of(env: Env) -> RisMecEnv:
    """The env of ours inside one that an `EnvMaker` has accepted."""
    return cast(RisMecEnv, env.unwrapped)


def layers_of(env: object) -> Iterator[object]:
    """An env's wrappers from the outside in, and then the bare env."""
    yield env
    if isinstance(env, gymnasium.Wrapper | gymnasium.vector.VectorWrapper):
        yield from layers_of(env.env)


def _is_one_of(layer: object, names: set[str]) -> bool:
    return type(layer).__name__ in names and type(layer).__module__.partition(".")[0] in LIBRARIES


def _is_ours(layer: object) -> bool:
    return isinstance(layer, RisMecEnv | RisMecVectorEnv) and type(layer).__module__.partition(".")[0] in OUR_PACKAGES


def _only_rewards(layer: object) -> bool:
    steps = (gymnasium.RewardWrapper.step, gymnasium.vector.VectorRewardWrapper.step)
    resets = (gymnasium.Wrapper.reset, gymnasium.vector.VectorWrapper.reset)
    return getattr(type(layer), "step", None) in steps and getattr(type(layer), "reset", None) in resets


def added_layers(env: object) -> list[object]:
    """The user's wrappers and subclass: all that may change observations, actions or rewards."""
    return [layer for layer in layers_of(env) if not _is_ours(layer) and not _is_one_of(layer, _WATCHING)]


def acting_layers(env: object) -> list[str]:
    """The names of those that may change observations or actions, so that a policy must be scored through them."""
    added = added_layers(env)
    return [type(layer).__name__ for layer in added if not _only_rewards(layer) and not _is_one_of(layer, _NOT_ACTING)]


def spec_of(env: EnvLike) -> EnvSpec:
    """`env` is an id with or without its module, a function or class that makes an env, or an env."""
    if isinstance(env, EnvMaker):
        return env.spec or spec_of(env.sample)
    if isinstance(env, EnvSpec):
        return env
    if isinstance(env, gymnasium.Env):
        if env.spec is None or any(wrapper.kwargs is None for wrapper in env.spec.additional_wrappers):
            raise InputError("this env cannot be made again: give its id, or a function of (scenario) that makes it")
        return env.spec
    if callable(env):
        return EnvSpec("Unregistered-v0", entry_point=env)
    if not isinstance(env, str):
        hint = ": give one env, and not a batch" if hasattr(env, "num_envs") else ""
        raise InputError(f"env must be an id, an env or a function that makes one, not a {type(env).__name__}{hint}")
    where, _, name = env.rpartition(":")
    if where and where not in OUR_PACKAGES:
        module = import_module(where)
        if name not in gymnasium.registry and callable(getattr(module, name, None)):
            return spec_of(attribute_of(module, name, env))  # type: ignore[arg-type]
    if name not in gymnasium.registry:
        others = [known for known, spec in gymnasium.registry.items() if "gymnasium" not in str(spec.entry_point)]
        require_choice("env id", name, dict.fromkeys([*OUR_IDS, *others]))
    return gymnasium.spec(name)


def env_name(env: EnvLike) -> str:
    """What runs and tables call it. Our own ids go without their module."""
    if isinstance(env, str):
        name = env.rpartition(":")[2]
        return name if name in OUR_IDS else str(env)
    if isinstance(env, EnvMaker):
        return env.name
    if isinstance(env, EnvSpec):
        return env.id
    if isinstance(env, gymnasium.Env):
        spec = env.unwrapped.spec
        return " in ".join([spec.id if spec else "an env", *reversed(acting_layers(env))])
    return name_of(env)


def _creator(spec: EnvSpec) -> Callable[..., Env]:
    creator = load_env_creator(spec.entry_point) if isinstance(spec.entry_point, str) else spec.entry_point
    if creator is None:
        raise InputError(f"{spec.id} has no entry_point, so it has no single env")
    return cast(Callable[..., Env], creator)


def _takes(spec: EnvSpec, name: str) -> bool:
    parameters = inspect.signature(_creator(spec)).parameters.values()
    return any(parameter.name == name or parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)


def _needs_scenario(spec: EnvSpec) -> bool:
    parameter = inspect.signature(_creator(spec)).parameters.get("scenario")
    return parameter is not None and parameter.default is parameter.empty and "scenario" not in spec.kwargs


def maker_of(env: EnvLike) -> EnvMaker:
    return env if isinstance(env, EnvMaker) else EnvMaker(env)


class EnvMaker:
    """An env as the user named it. `sample` is one instance, and `core` the env of ours inside that."""

    def __init__(self, env: EnvLike, name: str | None = None) -> None:
        self.spec = None if isinstance(env, gymnasium.Env) else spec_of(env)
        self.name = name or env_name(env)
        self.sample = env if isinstance(env, gymnasium.Env) else self._made(None)
        core = self.sample.unwrapped
        if not isinstance(core, RisMecEnv):
            raise InputError(f"{self.name} is not built on a rismec env: wrap or subclass one, such as RisMec-v0")
        self.core = core
        self.kind = core.kind
        self.objective: str = core.options["objective"]
        self.is_plain = not added_layers(self.sample)
        self.acting_layers = acting_layers(self.sample)

    @property
    def scenario(self) -> Scenario | None:
        """Its own network, or None if each episode has another."""
        return self.core.scenario if self.core.rules.family is None else None

    @property
    def usual_scenario(self) -> Scenario:
        """Its own network, or for a family the one that such episodes usually have."""
        return self.scenario or EnvMaker(self.kind.env_id).usual_scenario

    @property
    def is_ours(self) -> bool:
        """Whether it is one of the built-in ids, with nothing added."""
        return self.name in OUR_IDS and self.is_plain

    @cached_property
    def keeps_interface(self) -> bool:
        """Whether its observations are those of the env of ours inside it, and its actions have the same space."""
        if not self.acting_layers:
            return True
        env = self.make(None)
        core = core_of(env)
        observer = core.rules.observer
        if type(observer).__module__.partition(".")[0] not in OUR_PACKAGES:
            return False
        if (env.observation_space, env.action_space) != (observer.space, core.rules.coder.space):
            return False
        return bool(np.array_equal(env.reset(seed=0)[0], observer.observe(core.frame)[0]))

    def users_source(self) -> object | None:
        """The user's function or class that makes it, or else a wrapper class of theirs."""
        candidates = [*([_creator(self.spec)] if self.spec else []), *map(type, layers_of(self.sample))]
        return next((item for item in candidates if name_of(item).split(".")[0].split(":")[0] not in LIBRARIES), None)

    def spaces(self, scenario: Scenario) -> tuple[Space[Any], Space[Any]]:
        """Of observations and of actions."""
        if self.acting_layers:
            env = self.make(scenario)
            return env.observation_space, env.action_space
        rules = self.acting_rules(scenario, Goal())
        return rules.observer.space, rules.coder.space

    def __reduce__(self) -> tuple[type[EnvMaker], tuple[EnvLike, str]]:
        """For another process, which may not have registered the id."""
        if self.spec is None:
            return EnvMaker, (self.sample, self.name)
        spec = copy.copy(self.spec)
        spec.entry_point = _creator(spec)
        return EnvMaker, (spec, self.name)

    def _made(self, scenario: Scenario | None, **options: Any) -> Env:
        assert self.spec is not None
        if "ranges" in options and not _takes(self.spec, "ranges"):
            raise InputError(f"the entry point of {self.name} takes no ranges: let it pass them on to RisMecAny-v0")
        if _takes(self.spec, "scenario") and (scenario is not None or _needs_scenario(self.spec)):
            options["scenario"] = scenario or Scenario()
        return gymnasium.make(copy.copy(self.spec), disable_env_checker=True, **options)

    def make(self, scenario: Scenario | None, **options: object) -> Env:
        """An env with its wrappers, whose spaces are those of `scenario`. If an env was given, it is that one."""
        no_demand = self.kind.has_demand and scenario is not None and not scenario.per_device("min_bits").any()
        if no_demand and self.objective == "efficiency" and self.spec and _takes(self.spec, "objective"):
            options["objective"] = "throughput"  # the env's own would refuse such a scenario
        env = self.sample if self.spec is None else self._made(scenario, **options)
        core = core_of(env)
        if scenario is not None and core.rules.scenario != scenario:
            rules = self.acting_rules(scenario, Goal(), core)
            if (rules.observer.space, rules.coder.space) != (core.rules.observer.space, core.rules.coder.space):
                fields = ", ".join(differences(core.scenario, scenario))
                raise InputError(
                    f"{self.name} is fixed to a network with another {fields}: "
                    "give an id whose entry point passes `scenario` on to the env that it wraps"
                )
        return env

    def acting_rules(self, scenario: Scenario, goal: Goal, core: RisMecEnv | None = None) -> Rules:
        """How observations and actions work on `scenario`. Scoring brings the draws, and reads no reward."""
        rules = (core or self.core).rules_for(scenario, objective="throughput", channels=None, reward=None)
        solve_for(rules.coder, goal)
        return rules


EnvLike: TypeAlias = str | EnvSpec | Env | Callable[..., Env] | EnvMaker


def reward_goal(core: RisMecEnv, scenario: Scenario | None, goal: Goal, utopias: Utopias, **options: object) -> None:
    """Make an env play `scenario` (None keeps its own) and reward `goal`, or a `reward` among the other options."""
    core.options |= options | {"objective": "throughput" if goal.definition.weighted else goal.objective}
    rules = core.rules_for(scenario or core.rules.scenario)
    if goal.definition.weighted:
        reward = UtopiaReward(rules, core.kind, goal, utopias)
        rules = rules if core.options["reward"] is not None else rules._replace(reward=reward)
    core.adopt(rules)
