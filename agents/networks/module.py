"""A user's network: a torch module, to whose mean action we add the noise and the critic, or a whole policy class."""

import inspect
import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box, MultiDiscrete, Space, flatdim
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.sac.policies import SACPolicy
from stable_baselines3.td3.policies import TD3Policy
from torch import Tensor, nn

from agents.algorithms import Algorithm
from agents.controller import ActionCritic, Controller, Design, clip_with_inward_gradient, level_logits
from agents.networks import absolute, mlp
from agents.networks.network import Network, PolicyRecipe, Request, controlled_by, policy_options, require_controller
from agents.policies import Designed, Standardise
from baselines.envs.making import EnvMaker
from rismec_env import InputError
from rismec_env.user_code import name_of

_TRIAL_ROWS = 3  # of the observations on which a new module's output is checked


def _plain_critic(inputs: int, width: int) -> nn.Module:
    """Shaped as the plain MLP's is."""
    return nn.Sequential(nn.Linear(inputs, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1))


class _PlainActionCritic(ActionCritic):
    def __init__(self, inputs: int, width: int, heads: int) -> None:
        super().__init__()
        self.heads = nn.ModuleList(_plain_critic(inputs, width) for _ in range(heads))

    def describe(self, observation: Tensor, actions: Tensor) -> Tensor:
        return torch.cat([observation.flatten(1), actions], 1)


class ModuleController(Controller):
    def __init__(self, design: Design, observation_space: Space[Any], action_space: Space[Any]) -> None:
        super().__init__(design, observation_space, action_space)
        assert design.module is not None
        self.module = design.module(observation_space, action_space, **design.module_options)
        self.observation_space = observation_space
        self.action_space = action_space
        if isinstance(action_space, Box):
            self.middle = torch.tensor((action_space.high + action_space.low) / 2, dtype=torch.float32)
            self.half_range = torch.tensor((action_space.high - action_space.low) / 2, dtype=torch.float32)
        self.eval()
        with torch.no_grad():  # this also gives lazy layers their sizes
            self(torch.ones(_TRIAL_ROWS, *(observation_space.shape or ())))
        self.train()

    def forward(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        mean = self.module(observation.clone())  # a copy, because the algorithm keeps the observation
        # For discrete actions it may also give a logit for each level.
        shapes = {(len(observation), *(self.action_space.shape or ())), (len(observation), flatdim(self.action_space))}
        if not torch.is_tensor(mean) or tuple(mean.shape) not in shapes:
            given = f"the shape {tuple(mean.shape)}" if torch.is_tensor(mean) else f"a {type(mean).__name__}"
            raise InputError(
                f"the network {name_of(self.module)} gave {given} for {len(observation)} observations, but must give "
                f"one tensor of mean actions with the shape {min(shapes)}"
            )
        if mean.isnan().any():
            raise InputError(
                f"the network {name_of(self.module)} gave a NaN: check its forward, or lower learning_rate"
            )
        return mean.float(), observation.flatten(1)

    def noise_shape(self) -> Tensor:
        return self.half_range

    def noise_parameters(self, mean: Tensor, log_noise: Tensor) -> tuple[Tensor, ...]:
        if isinstance(self.action_space, Box):
            return super().noise_parameters(mean, log_noise)
        if mean.shape[1] == flatdim(self.action_space):
            return (mean,)
        assert isinstance(self.action_space, MultiDiscrete)
        levels = int(self.action_space.nvec[0])
        angles = mean * (2 * math.pi / levels)
        return (level_logits(torch.stack([angles.cos(), angles.sin()], -1), levels, log_noise),)

    def in_box(self, observation: Tensor) -> Tensor:
        return clip_with_inward_gradient((self(observation)[0] - self.middle) / self.half_range, 1.0)

    def state_critic(self) -> nn.Module:
        critic = _plain_critic(flatdim(self.observation_space), self.design.width)
        return nn.Sequential(Standardise(self.observation_space), critic) if self.design.standardise else critic

    @staticmethod
    def action_critic(
        design: Design, observation_space: Space[Any], action_space: Space[Any], heads: int
    ) -> ActionCritic:
        return _PlainActionCritic(flatdim(observation_space) + flatdim(action_space), design.width, heads)


def network_of_module(module: type[nn.Module]) -> Network:
    """It is trained with the plain MLP's defaults, so that the two differ in the network alone.

    Under `standardise` it still gets the documented observations, which it may count on. Only its critic's change.
    """
    name = f"the network {name_of(module)}"
    try:
        inspect.signature(module.__init__).bind_partial("self", "observation_space", "action_space")
        takes_spaces = module.__init__ is not nn.Module.__init__
    except TypeError:
        takes_spaces = False
    if not takes_spaces:
        raise InputError(f"{name} must be built from (observation_space, action_space)")

    def check(algorithm: Algorithm, env: EnvMaker) -> None:
        require_controller(name, algorithm)
        actions = env.sample.action_space
        equal_levels = isinstance(actions, MultiDiscrete) and np.ptp(actions.nvec) == 0
        if not isinstance(env.sample.observation_space, Box) or not (isinstance(actions, Box) or equal_levels):
            raise InputError(
                f"{name} needs observations in a Box, and actions in a Box or on equal levels, which {env.name} does "
                "not have: flatten them in a wrapper, or give a Stable-Baselines3 policy class"
            )

    def policy(request: Request) -> PolicyRecipe:
        options = policy_options(request.hyperparameters)
        standardise = request.hyperparameters.get("standardise", False)
        return controlled_by(ModuleController, request, module=module, module_options=options, standardise=standardise)

    return Network(
        policy,
        check,
        takes_options=lambda algorithm: module,
        hyperparameters=mlp.HYPERPARAMETERS,
        on_prices=lambda algorithm: mlp.ON_PRICES,
        unused=("rounds",),
        steps_factor=mlp.STEPS_FACTOR,
    )


def network_of_policy(policy: type[BasePolicy]) -> Network:
    """It is trained as the plain MLP is."""

    def check(algorithm: Algorithm, env: object) -> None:
        for family in (ActorCriticPolicy, SACPolicy, TD3Policy):
            if issubclass(policy, family) and not issubclass(algorithm.plain_policy, family):
                raise InputError(
                    f"{policy.__name__} is an {family.__name__}, but {algorithm.model.__name__} needs a subclass of "
                    f"{algorithm.plain_policy.__name__}. A plain torch module works with every built-in algorithm"
                )

    if issubclass(policy, Designed):
        return replace(
            absolute.NETWORK, policy=lambda request: (policy, absolute.NETWORK.policy(request)[1]), check=check
        )
    return replace(
        mlp.NETWORK,
        policy=lambda request: (policy, policy_options(request.hyperparameters)),
        check=check,
        takes_options=lambda algorithm: policy,
        on_prices=lambda algorithm: mlp.ON_PLAIN_PRICES,
        unused=(*mlp.NETWORK.unused, "width", "standardise"),
    )
