"""The equivariant networks as Stable-Baselines3 policies. Saved models refer to these classes by name."""

import dataclasses
import math
from typing import Any

import torch
from stable_baselines3.common.distributions import Distribution
from stable_baselines3.common.policies import ActorCriticPolicy, BaseModel
from stable_baselines3.sac.policies import Actor as SquashedActor
from stable_baselines3.sac.policies import SACPolicy
from stable_baselines3.td3.policies import Actor, TD3Policy
from torch import Tensor, nn

from agents.features import Design
from agents.networks import PHASOR_RADIUS, ActionAppraiser, Appraiser, Controller, EnergyWorth
from agents.relative_network import RelativeController, TranslatedController
from rismec_env import RisMecEnv

BOX_EDGE = 1.1  # a mean past this is pulled back


def box_pull(mean: Tensor, penalty: float) -> Tensor:
    """The gradient of penalty·(distance past the edge)². Outside the action box the reward is flat, and has none."""
    return 2 * penalty * (mean - mean.clamp(-BOX_EDGE, BOX_EDGE)).detach()


class _Designed:
    """A policy that is built from a `Design`."""

    def __init__(self, *args: Any, design: Design, **kwargs: Any) -> None:
        self.design = design
        super().__init__(*args, **kwargs)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | {"design": self.design}  # type: ignore[misc]

    def rebuilt_for(self: Any, env: RisMecEnv) -> Any:
        """The same weights, reading the observations of the env's scenario."""
        if env.scenario == self.design.scenario:
            return self
        design = dataclasses.replace(self.design, scenario=env.scenario)
        with torch.random.fork_rng():
            policy = type(self)(env.observation_space, env.action_space, self._dummy_schedule, design=design)
        policy.load_state_dict(self.state_dict(), strict=False)
        return policy


class EquivariantPolicy(_Designed, ActorCriticPolicy):
    """For PPO and A2C. The noise is not learned: training lowers it on a schedule."""

    # Without PPO's clipping, means drift out of the action box and swamp the network.
    box_penalty = 0.0

    def _build(self, lr_schedule: Any) -> None:
        relative = RelativeController if self.design.phases == "pulls" else TranslatedController
        self.controller: Any = (relative if self.design.relative else Controller)(self.design)
        self.appraiser = Appraiser(self.controller.features, self.design.width)
        self.register_buffer("log_noise", torch.zeros(()))
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs)  # type: ignore[call-arg]

    def set_noise(self, deviation: float) -> None:
        self.get_buffer("log_noise").fill_(math.log(deviation))

    def _distribution(self, mean: Tensor) -> Distribution:
        build: Any = self.action_dist.proba_distribution
        log_noise = self.get_buffer("log_noise")
        if self.design.phases != "levels":
            return build(mean, log_noise + self.controller.noise_shape().log())
        # A von Mises distribution on the levels, about as wide as the Gaussian noise would be.
        levels = 2 ** (self.design.scenario.phase_bits or 0)
        angles = torch.arange(levels) * (2 * math.pi / levels)
        closeness = mean.reshape(len(mean), -1, 2) @ torch.stack([angles.cos(), angles.sin()]) / PHASOR_RADIUS
        return build((closeness * torch.exp(-2 * log_noise)).flatten(1))

    def get_distribution(self, obs: Any) -> Distribution:
        return self._distribution(self.controller(obs.float())[0])

    def predict_values(self, obs: Any) -> Any:
        return self.appraiser(self.controller(obs.float())[1])

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        mean, description = self.controller(obs.float())
        distribution = self._distribution(mean)
        actions = distribution.get_actions(deterministic)
        return actions, self.appraiser(description), distribution.log_prob(actions)

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        mean, description = self.controller(obs.float())
        if self.box_penalty and mean.requires_grad:
            # Stable-Baselines3 builds the loss, so the penalty enters as its gradient.
            pull = box_pull(mean, self.box_penalty) / len(mean)
            mean.register_hook(lambda gradient: gradient + pull)
        distribution = self._distribution(mean)
        return self.appraiser(description), distribution.log_prob(actions), distribution.entropy()


class GroupPolicy(EquivariantPolicy):
    """For `GroupGradient`, whose only critic is the worth of stored energy."""

    def _build(self, lr_schedule: Any) -> None:
        self.worth = EnergyWorth(self.design.width)
        super()._build(lr_schedule)


def _before_tanh(controller: Controller, observation: Tensor) -> Tensor:
    """The mean action before squashing, which must not bend the phasors."""
    mean, size = controller(observation.float())[0], controller.phase_size
    return torch.cat([torch.atanh(mean[:, :size].clamp(-0.999, 0.999)), mean[:, size:]], 1)


class EquivariantCritic(BaseModel):
    def __init__(self, policy: Any) -> None:
        super().__init__(policy.observation_space, policy.action_space)
        self.network = ActionAppraiser(policy.design, policy.critic_kwargs["n_critics"])

    def forward(self, obs: Tensor, actions: Tensor) -> tuple[Tensor, ...]:
        description = self.network.describe(obs.float(), actions)
        return tuple(head(description) for head in self.network.heads)

    def q1_forward(self, obs: Tensor, actions: Tensor) -> Any:
        return self.network.heads[0](self.network.describe(obs.float(), actions))


class EquivariantSquashedActor(SquashedActor):
    def __init__(self, design: Design, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        del self.latent_pi, self.mu, self.log_std
        self.controller = Controller(design)
        self.log_noise = nn.Parameter(torch.full((2,), -1.2))  # of the phases, and of the allocation
        self.register_buffer("noise_shape", self.controller.noise_shape(), persistent=False)

    def get_action_dist_params(self, obs: Any) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        shape = self.get_buffer("noise_shape")
        part = (torch.arange(len(shape)) >= self.controller.phase_size).long()
        return _before_tanh(self.controller, obs), self.log_noise.clamp(-5, 0)[part] + shape.log(), {}


class EquivariantActor(Actor):
    def __init__(self, design: Design, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        del self.mu
        self.controller = Controller(design)

    def forward(self, obs: Tensor) -> Tensor:
        return torch.tanh(_before_tanh(self.controller, obs))


class _OffPolicyParts(_Designed):
    actor_class: Any
    actor_kwargs: dict[str, Any]
    _update_features_extractor: Any

    def make_actor(self, features_extractor: Any = None) -> Any:
        return self.actor_class(self.design, **self._update_features_extractor(self.actor_kwargs, features_extractor))

    def make_critic(self, features_extractor: Any = None) -> Any:
        return EquivariantCritic(self)


class EquivariantSACPolicy(_OffPolicyParts, SACPolicy):
    actor_class = EquivariantSquashedActor


class EquivariantTD3Policy(_OffPolicyParts, TD3Policy):
    """For TD3 and DDPG."""

    actor_class = EquivariantActor
