"""Building a Stable-Baselines3 model from a run's settings and parts."""

import warnings
from typing import Any

import gymnasium
import torch
from stable_baselines3 import TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from agents.algorithms import TRAINING_OPTIONS
from agents.networks.network import Request
from agents.parts import Parts
from agents.policies import EquivariantPolicy
from agents.replicas import share_draws
from agents.schedules import BatchNoise, FallingRate, slow_the_actor
from agents.settings import Settings
from baselines.envs.making import EnvMaker
from rismec_env import InputError, Scenario
from rismec_env.user_code import user_lines


def build_model(
    settings: Settings, parts: Parts, maker: EnvMaker, scenario: Scenario, env: VecEnv, **changes: object
) -> BaseAlgorithm:
    """`env` is a batch of `maker`'s envs. `changes` replace arguments of the algorithm's class."""
    algorithm = parts.algorithm
    chosen = settings.hyperparameters
    request = Request(algorithm, maker, scenario, settings.goal, chosen, env.observation_space, env.action_space)
    policy, policy_options = parts.network.policy(request)
    parameters = algorithm.model_parameters()
    options = {name: value for name, value in chosen.items() if name in parameters and name not in TRAINING_OPTIONS}
    for name, value in options.items():
        if isinstance(parameters[name].default, tuple) and isinstance(value, list):  # JSON has no tuples
            options[name] = tuple(value)
    if "learning_rate" in options:
        lead = algorithm.steps_per_update(chosen) / max(settings.steps, 1)
        options["learning_rate"] = FallingRate(chosen["learning_rate"], lead)
    options |= {"policy_kwargs": policy_options, "seed": settings.seed, "device": "cpu"} | changes
    try:
        model = algorithm.model(policy, env, **options)
    except (AssertionError, ValueError, TypeError) as error:
        if isinstance(error, InputError) or user_lines(error):
            raise
        raise InputError(f"{settings.algo} refuses these settings: {error}") from error
    if isinstance(model.policy, EquivariantPolicy):
        model.policy.box_penalty = chosen.get("box_penalty", 0.0)
    model.rismec_env_id = settings.env  # type: ignore[attr-defined]  # saved in model.zip, for scoring
    share_draws(model, parts.network.replicas)
    if "actor_rate" in chosen and hasattr(getattr(model, "actor", None), "optimizer"):
        slow_the_actor(model, chosen["actor_rate"])
    if isinstance(model, TD3):
        model.action_noise = BatchNoise((env.num_envs, *(env.action_space.shape or ())), chosen["initial_noise"])
    return model


def model_without_env(settings: Settings, parts: Parts, scenario: Scenario, **changes: object) -> BaseAlgorithm:
    """The untrained model for the run's own id, to hold weights. It leaves the global random generators alone."""
    shell = gymnasium.Env[Any, Any]()
    shell.observation_space, shell.action_space = parts.env.spaces(scenario)
    env = DummyVecEnv([lambda: shell])
    env.num_envs = settings.hyperparameters["n_envs"]  # the algorithms check their batch sizes against it
    with torch.random.fork_rng(devices=[]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="stable_baselines3|sb3_contrib")  # training has given those
        torch.default_generator.manual_seed(settings.seed)
        model = build_model(settings, parts, parts.env, scenario, env, seed=None, **changes)
    model.seed = settings.seed
    model.env = None
    return model
