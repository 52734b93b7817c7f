"""Building a Stable-Baselines3 model from a run's settings and parts, with the schedules that it follows."""

import copy
import math
import warnings

import numpy as np
import torch
from gymnasium.spaces import Box
from stable_baselines3 import TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.noise import VectorizedActionNoise
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from agents.algorithms import TRAINING_OPTIONS, FallingRate
from agents.envs import BatchedVecEnv
from agents.networks.network import Request
from agents.parts import Parts
from agents.policies import Designed, EquivariantPolicy, Standardise
from agents.runs import Settings
from agents.state import ModelState
from baselines.envs.making import Env, EnvMaker
from rismec_env import InputError, Scenario
from rismec_env.arrays import Array
from rismec_env.errors import warn
from rismec_env.user_code import user_lines

ACTOR_WARM_UP = 0.15  # of the run: by then the critic's gradient is worth following
_SAMPLED_RANGE = 0.25  # of the action box: about as wide as the first exploration noise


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
    if (model.observation_space, model.action_space) != (env.observation_space, env.action_space):
        raise InputError(f"{settings.algo} changes the spaces of its env: do that in a wrapper, and give it as --env")
    if isinstance(model.policy, Designed) and model.policy.features_extractor_class is not FlattenExtractor:
        warn(f"the {settings.policy} network does not use the features extractor of {settings.algo}: --policy mlp does")
    ours = {name: value for name, value in chosen.items() if name not in parameters}  # the class has not taken these
    if isinstance(model.policy, EquivariantPolicy):
        model.policy.box_penalty = ours.get("box_penalty", 0.0)
    model.rismec_env_id = settings.env  # type: ignore[attr-defined]  # saved in model.zip, for scoring
    share_draws(model, ours.get("replicas", parts.network.replicas))
    if "actor_rate" in ours and (optimiser := getattr(getattr(model, "actor", None), "optimizer", None)):
        slow_the_actor(model, optimiser, ours["actor_rate"])
    if isinstance(model, TD3) and model.action_noise is None:
        model.action_noise = BatchNoise((env.num_envs, *(env.action_space.shape or ())), chosen["initial_noise"])
    return model


def model_without_env(settings: Settings, parts: Parts, scenario: Scenario, **changes: object) -> ModelState:
    """The untrained model for the run's own id, to hold a state. It leaves the global random generators alone."""
    spaces = parts.env.spaces(scenario)

    def shell() -> Env:
        env = Env()
        env.observation_space, env.action_space = spaces
        return env

    env = DummyVecEnv([shell] * settings.hyperparameters["n_envs"])  # the algorithms check their batch sizes by it
    with torch.random.fork_rng(devices=[]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="stable_baselines3|sb3_contrib")  # training has given those
        torch.default_generator.manual_seed(settings.seed)
        model = build_model(settings, parts, parts.env, scenario, env, seed=None, **changes)
    model.seed = settings.seed
    return ModelState(model, bool(parts.code))


def fit_standardisers(model: BaseAlgorithm, seed: int, frames: int) -> None:
    """To the observations of so many frames of training episodes, with some noise around the middle action."""
    standardisers = [module for module in model.policy.modules() if isinstance(module, Standardise)]
    env = model.get_env()
    if not standardisers or env is None:
        return
    space = copy.deepcopy(env.action_space)
    space.seed(seed)
    env.seed(seed)
    seen = [np.array(env.reset())]
    for _ in range(frames - 1):
        actions = np.array([space.sample() for _ in range(env.num_envs)])
        if isinstance(space, Box):
            actions = _SAMPLED_RANGE * actions + (1 - _SAMPLED_RANGE) * (space.low + space.high) / 2
        seen.append(np.array(env.step(actions)[0]))
    for standardiser in standardisers:
        standardiser.fit(torch.as_tensor(np.concatenate(seen)).float())


class BatchNoise(VectorizedActionNoise):
    """Gaussian exploration for TD3 and DDPG, drawn for all envs at once."""

    def __init__(self, shape: tuple[int, ...], deviation: float) -> None:
        self.shape = shape
        self.deviation = deviation

    def __call__(self) -> Array:
        return self.deviation * np.random.standard_normal(self.shape)  # noqa: NPY002 - the generator that SB3 seeds

    def reset(self, indices: object = None) -> None:
        """The noise has no state."""


def slow_the_actor(model: BaseAlgorithm, optimiser: torch.optim.Optimizer, share: float) -> None:
    """Give the actor `share` of the critic's learning rate, after a warm-up.

    An actor that follows an untrained critic runs into the corners of the action box, where tanh holds it.
    """

    def set_rate(*_: object) -> None:
        remaining = model._current_progress_remaining
        for group in optimiser.param_groups:
            group["lr"] = model.lr_schedule(remaining) * share * min((1 - remaining) / ACTOR_WARM_UP, 1.0) ** 2

    optimiser.register_step_pre_hook(set_rate)


def set_noise(model: BaseAlgorithm, deviation: float) -> None:
    """Wherever the model keeps a noise that it does not learn."""
    if isinstance(model.policy, EquivariantPolicy):
        model.policy.set_noise(deviation)
    elif getattr(model, "tries_actions", False) and hasattr(model.policy, "log_std"):
        model.policy.get_parameter("log_std").data.fill_(math.log(deviation))
    elif isinstance(model.action_noise, BatchNoise):
        model.action_noise.deviation = deviation


class ReplicaBuffer(RolloutBuffer):
    """Common random numbers: several envs, the replicas, meet the same draws with other exploration noise.

    This buffer takes off each advantage the mean of its replicas'.

    The replicas do not depend on this env's actions, so the gradient stays unbiased (Mao et al., ICLR 2019). Only
    the critic's differences between replicas are then left in an advantage, so it is fitted to those alone.
    """

    replicas = 1

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: Array) -> None:
        super().compute_returns_and_advantage(last_values, dones)
        groups = self.advantages.reshape(self.buffer_size, -1, self.replicas)
        centred = (groups - groups.mean(-1, keepdims=True)).reshape(self.advantages.shape)
        self.returns = self.values + centred
        self.advantages = centred * self.replicas / (self.replicas - 1)  # as if the mean were of the others only


def share_draws(model: BaseAlgorithm, replicas: int) -> None:
    """Make a model learn from replicas, if it has the plain buffer and whole groups of our batched envs."""
    buffer = getattr(model, "rollout_buffer", None)
    env = model.env
    if replicas == 1 or type(buffer) is not RolloutBuffer or not isinstance(env, BatchedVecEnv):
        return
    if env.num_envs % replicas or getattr(model, "learns_prices", False):  # that has no advantages
        return
    shared = ReplicaBuffer(
        buffer.buffer_size,
        buffer.observation_space,
        buffer.action_space,
        buffer.device,
        buffer.gae_lambda,
        buffer.gamma,
        buffer.n_envs,
    )
    shared.replicas = env.single.episodes.replicas = replicas
    model.rollout_buffer = shared  # type: ignore[attr-defined]
