"""Stable-Baselines3 policies around a controller. Saved models refer to these classes by name."""

import dataclasses
import inspect
import math
import typing
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, Self

import torch
from gymnasium.spaces import Space, flatdim
from stable_baselines3.common.distributions import Distribution
from stable_baselines3.common.policies import ActorCriticPolicy, BaseModel, BasePolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.type_aliases import PyTorchObs, Schedule
from stable_baselines3.sac.policies import Actor as SACActor
from stable_baselines3.sac.policies import SACPolicy
from stable_baselines3.td3.policies import Actor as TD3Actor
from stable_baselines3.td3.policies import TD3Policy
from torch import Tensor, nn

from agents.controller import Design
from agents.state import load_fitting
from rismec_env import Scenario

BOX_EDGE = 1.1  # a mean past this is drawn back
# SAC learns the logarithm of its noise. It starts at 0.3, as the other algorithms' schedules do.
FIRST_LOG_NOISE = -1.2
LOG_NOISE_RANGE = (-5, 0)
MOST_DEVIATIONS = 10.0  # of a standardised entry, as in Stable-Baselines3's VecNormalize
_ROUNDING = 1e-4  # of single precision, over many observations
_FORMER_NAMES = {"appraiser": "critic", "worth": "energy_critic"}


def box_gradient(mean: Tensor, penalty: float) -> Tensor:
    """The gradient of penalty·(distance past the edge)². Outside the action box the reward is flat, and has none."""
    return 2 * penalty * (mean - mean.clamp(-BOX_EDGE, BOX_EDGE)).detach()


def _rows(observation: PyTorchObs) -> Tensor:
    return typing.cast(Tensor, observation).float()


class Standardise(BaseFeaturesExtractor):
    """Gives each entry of an observation the mean 0 and the variance 1. Its statistics are stored with the weights."""

    mean: Tensor
    deviation: Tensor

    def __init__(self, observation_space: Space[Any]) -> None:
        super().__init__(observation_space, flatdim(observation_space))
        self.register_buffer("mean", torch.zeros(self.features_dim))
        self.register_buffer("deviation", torch.ones(self.features_dim))

    def fit(self, observations: Tensor) -> None:
        """An entry that does not vary is centred, and divided by its size if that is over 1."""
        deviation, mean = torch.std_mean(observations.flatten(1), 0)
        self.mean.copy_(mean)
        self.deviation.copy_(deviation.where(deviation > _ROUNDING * mean.abs(), mean.abs().clamp(min=1)))

    def forward(self, observations: Tensor) -> Tensor:
        return ((observations.flatten(1) - self.mean) / self.deviation).clamp(-MOST_DEVIATIONS, MOST_DEVIATIONS)


class StandardisingPolicy(ActorCriticPolicy):
    """The plain MLP on standardised observations. An extractor that a user gives still takes the place of ours."""

    def __init__(
        self, *args: Any, features_extractor_class: type[BaseFeaturesExtractor] = Standardise, **kwargs: Any
    ) -> None:
        super().__init__(*args, features_extractor_class=features_extractor_class, **kwargs)  # type: ignore[misc]


class Designed(BasePolicy):
    """A policy that is built from a `Design`."""

    def __init__(self, *args: Any, design: Design, **kwargs: Any) -> None:
        self.design = design
        super().__init__(*args, **kwargs)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | {"design": self.design}

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """It stays on the CPU, also where `PPO.load` finds a GPU: controllers call NumPy and compiled code."""
        return self

    def rebuilt_for(self, scenario: Scenario, observation_space: Space[Any], action_space: Space[Any]) -> Self:
        """The same weights, reading the observations of another scenario. A user's module keeps its sizes."""
        if scenario == self.design.scenario or self.design.module is not None:
            return self
        design = dataclasses.replace(self.design, scenario=scenario)
        with torch.random.fork_rng(devices=[]):
            policy = type(self)(observation_space, action_space, self._dummy_schedule, design=design)
        load_fitting(policy, self.state_dict())
        return policy


class EquivariantPolicy(Designed, ActorCriticPolicy):
    """For on-policy algorithms. The noise is not learned: training lowers it on a schedule."""

    # Without PPO's clipping, means drift out of the action box and swamp the network.
    box_penalty = 0.0

    def _build(self, lr_schedule: Schedule) -> None:
        self.controller = self.design.controller(self.design, self.observation_space, self.action_space)
        self.critic = self.controller.state_critic()
        self.register_buffer("log_noise", torch.zeros(()))
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs)  # type: ignore[call-arg]

    def load_state_dict(self, state_dict: Mapping[str, Tensor], *args: Any, **kwargs: Any) -> Any:
        """Files of release 1.0 have other names for the critics."""
        renamed = {}
        for name, weight in state_dict.items():
            part, dot, rest = name.partition(".")
            renamed[_FORMER_NAMES.get(part, part) + dot + rest] = weight
        return super().load_state_dict(renamed, *args, **kwargs)

    def set_noise(self, deviation: float) -> None:
        self.get_buffer("log_noise").fill_(math.log(deviation))

    def distribution_around(self, mean: Tensor) -> Distribution:
        return self.action_dist.proba_distribution(
            *self.controller.noise_parameters(mean, self.get_buffer("log_noise"))
        )

    def get_distribution(self, obs: PyTorchObs) -> Distribution:
        return self.distribution_around(self.controller(_rows(obs))[0])

    def predict_values(self, obs: PyTorchObs) -> Tensor:
        return torch.as_tensor(self.critic(self.controller(_rows(obs))[1]))

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        mean, description = self.controller(_rows(obs))
        distribution = self.distribution_around(mean)
        actions = distribution.get_actions(deterministic)
        return actions, self.critic(description), distribution.log_prob(actions)

    def evaluate_actions(self, obs: PyTorchObs, actions: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        mean, description = self.controller(_rows(obs))
        if self.box_penalty and mean.requires_grad:
            # Stable-Baselines3 builds the loss, so the penalty enters as its gradient.
            penalty = box_gradient(mean, self.box_penalty) / len(mean)
            mean.register_hook(lambda gradient: gradient + penalty)
        distribution = self.distribution_around(mean)
        return self.critic(description), distribution.log_prob(actions), distribution.entropy()


class GroupPolicy(EquivariantPolicy):
    """For `GroupGradient`, whose only critic is the value of stored energy."""

    def _build(self, lr_schedule: Schedule) -> None:
        self.energy_critic = self.design.controller.energy_critic(self.design)
        super()._build(lr_schedule)


class _StochasticActor:
    """Puts a controller in the place of the layers of an actor like SAC's."""

    observation_space: Space[Any]
    action_space: Space[Any]

    def __init__(self, design: Design, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        for name in ("latent_pi", "mu", "log_std"):
            delattr(self, name)
        self.controller = design.controller(design, self.observation_space, self.action_space)
        self.log_noise = nn.Parameter(torch.full((2,), FIRST_LOG_NOISE))  # of the phases, and of the allocation

    def get_action_dist_params(self, obs: PyTorchObs) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        shape = self.controller.noise_shape()
        part = (torch.arange(len(shape)) >= self.controller.phase_size).long()
        log_noise = self.log_noise.clamp(*LOG_NOISE_RANGE)[part] + shape.log()
        return self.controller.before_tanh(_rows(obs)), log_noise, {}

    def forward(self, obs: PyTorchObs, deterministic: bool = False) -> Tensor:
        if deterministic:
            return self.controller.in_box(_rows(obs))
        return torch.as_tensor(super().forward(obs))  # type: ignore[misc]


class _DeterministicActor(TD3Actor):
    def __init__(self, design: Design, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        del self.mu
        self.controller = design.controller(design, self.observation_space, self.action_space)

    def forward(self, obs: Tensor) -> Tensor:
        return self.controller.in_box(_rows(obs))


class _Critic(BaseModel):
    def __init__(self, policy: "_OffPolicy") -> None:
        super().__init__(policy.observation_space, policy.action_space)
        design = policy.design
        heads = policy.critic_kwargs["n_critics"]
        self.network = design.controller.action_critic(design, self.observation_space, self.action_space, heads)

    def forward(self, obs: Tensor, actions: Tensor) -> tuple[Tensor, ...]:
        description = self.network.describe(_rows(obs), actions)
        return tuple(head(description) for head in self.network.heads)

    def q1_forward(self, obs: Tensor, actions: Tensor) -> Tensor:
        return torch.as_tensor(self.network.heads[0](self.network.describe(_rows(obs), actions)))


class _OffPolicy(Designed):
    actor_class: Callable[..., BasePolicy]
    actor_kwargs: dict[str, Any]
    critic_kwargs: dict[str, Any]

    def make_actor(self, features_extractor: BaseFeaturesExtractor | None = None) -> Any:
        return self.actor_class(self.design, **self._update_features_extractor(self.actor_kwargs, features_extractor))


class _WithOurCritic(_OffPolicy):
    def make_critic(self, features_extractor: BaseFeaturesExtractor | None = None) -> Any:
        return _Critic(self)


class EquivariantSACPolicy(_WithOurCritic, SACPolicy):
    actor_class = type("SACActor", (_StochasticActor, SACActor), {})


class EquivariantTD3Policy(_WithOurCritic, TD3Policy):
    """For TD3 and DDPG."""

    actor_class = _DeterministicActor


@cache
def around_controller(plain: type[BasePolicy]) -> type[Designed] | None:
    """The policy that stands in for an algorithm's `plain` one, or None if that is of a kind that we do not know."""
    ours: dict[type[BasePolicy], type[Designed]] = {
        ActorCriticPolicy: EquivariantPolicy,
        SACPolicy: EquivariantSACPolicy,
        TD3Policy: EquivariantTD3Policy,
    }
    if plain in ours:
        return ours[plain]
    # TQC and CrossQ have an actor like SAC's, and critics of their own kind, which they keep.
    actor = next((found["actor"] for found in map(inspect.get_annotations, plain.__mro__) if "actor" in found), None)
    if actor is None or not hasattr(actor, "get_action_dist_params"):
        return None
    members = {"__module__": __name__, "actor_class": type("Actor", (_StochasticActor, actor), {})}
    return type(plain.__name__, (_OffPolicy, plain), members)
