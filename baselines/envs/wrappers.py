"""Telling what a user has added around an env of ours, and whether a policy must be scored through it."""

from collections.abc import Iterator
from typing import Any

import gymnasium

from rismec_env import RisMecEnv, RisMecVectorEnv
from rismec_env.user_code.sources import OUR_PACKAGES

# Wrappers by their classes' names: those that only watch, and those that change neither observations nor actions.
_WATCHING = {"OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "Monitor"}
_NOT_ACTING = {"TimeLimit", "NormalizeReward", "TchebycheffReward", "TchebycheffVectorReward"}
LIBRARIES = ("gymnasium", "stable_baselines3", *OUR_PACKAGES)


def layers_of(env: object) -> Iterator[Any]:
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


def added_layers(env: object) -> list[Any]:
    """The user's wrappers and subclass: all that may change observations, actions or rewards."""
    return [layer for layer in layers_of(env) if not _is_ours(layer) and not _is_one_of(layer, _WATCHING)]


def acting_layers(env: object) -> list[str]:
    """The names of those that may change observations or actions, so that a policy must be scored through them."""
    added = added_layers(env)
    return [type(layer).__name__ for layer in added if not _only_rewards(layer) and not _is_one_of(layer, _NOT_ACTING)]
