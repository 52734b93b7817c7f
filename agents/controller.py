"""What a network must offer, so that every algorithm can train it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from gymnasium.spaces import Space
from torch import Tensor, nn

from rismec_env import Scenario

ALMOST_ONE = 0.999  # atanh is finite here, and its slope still of use


@dataclass(frozen=True)
class Design:
    """All that a controller is built from, besides the spaces. It is saved in model.zip."""

    controller: type["Controller"]
    scenario: Scenario
    phases: str  # this and the next are the env's options
    allocation: str
    episode: str  # the name of the env's episode kind
    throughput: bool  # whether the objective favours spending energy
    width: int
    rounds: int
    module: type[nn.Module] | None = None  # a user's network, and its further arguments
    module_options: Mapping[str, object] = field(default_factory=dict)
    standardise: bool = False  # whether the critic of a user's network gets standardised observations


class ActionCritic(nn.Module):
    """Q(observation, action), for off-policy algorithms: several `heads` on one description."""

    heads: nn.ModuleList

    def describe(self, observation: Tensor, actions: Tensor) -> Tensor:
        raise NotImplementedError


class Controller(nn.Module):
    """From observations to mean actions. A policy adds the noise, and asks it for a critic that suits it."""

    phase_size = 0  # the leading entries of an action, which steer the surface and have a noise level of their own
    num_choices = 0  # the whole numbers of an action that it chooses first, and suits the rest to: see `propose`
    explores_phases_apart = False  # whether `GroupGradient` varies the phases and the allocation in separate trials
    predicts_errors = False  # whether it has `actions_and_log_errors`

    def __init__(self, design: Design, observation_space: Space[Any], action_space: Space[Any]) -> None:
        super().__init__()
        self.design = design

    def forward(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        """The mean action, which may lie outside the action box, and a description of the state for the critic."""
        raise NotImplementedError

    def propose(self, observation: Tensor, shifts: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """As `forward`, and then the outputs behind its choices, (rows, `num_choices`).

        With `shifts`, it acts as if those outputs were moved by so much, and the action has no gradient in them.
        """
        raise NotImplementedError

    def actions_and_log_errors(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        """For `DualHeuristic`, each as (rows, K, entries). An error predicts |1 − target / price| + a floor."""
        raise NotImplementedError

    def noise_shape(self) -> Tensor:
        """Each entry's share of the exploration noise."""
        raise NotImplementedError

    def state_critic(self) -> nn.Module:
        """From the description to a value."""
        raise NotImplementedError

    @staticmethod
    def action_critic(
        design: Design, observation_space: Space[Any], action_space: Space[Any], heads: int
    ) -> ActionCritic:
        raise NotImplementedError

    @staticmethod
    def energy_critic(design: Design) -> nn.Module | None:
        """From the description and the batteries' charge to a value, for `GroupGradient`."""
        return None

    def resize(self, scenario: Scenario) -> None:
        """Take the observations of a network with other sizes from now on, if this controller can."""

    def noise_parameters(self, mean: Tensor, log_noise: Tensor) -> tuple[Tensor, ...]:
        """The arguments of Stable-Baselines3's distribution for the action space. By default it is Gaussian."""
        return mean, log_noise + self.noise_shape().log()

    def in_box(self, observation: Tensor) -> Tensor:
        """The action in [−1, 1], for off-policy algorithms."""
        return clip_with_inward_gradient(self(observation)[0], 1.0)

    def before_tanh(self, observation: Tensor) -> Tensor:
        """For algorithms that add their noise first, and squash it by tanh."""
        return torch.atanh(clip_with_inward_gradient(self.in_box(observation), ALMOST_ONE))


def clip_with_inward_gradient(values: Tensor, limit: float) -> Tensor:
    """A plain clip would leave a mean outside the box with no gradient that brings it back."""
    clipped = values.detach().clamp(-limit, limit)
    if not values.requires_grad:
        return clipped
    excess = values.detach() - clipped
    result = clipped + (values - values.detach())
    result.register_hook(lambda gradient: gradient * (gradient * excess >= 0))
    return result


def level_logits(phasors: Tensor, levels: int, log_noise: Tensor) -> Tensor:
    """A von Mises distribution on an element's levels around each phasor (rows, N, 2), about as wide as the noise."""
    angles = torch.arange(levels) * (2 * math.pi / levels)
    closeness = phasors @ torch.stack([angles.cos(), angles.sin()])
    return (closeness * torch.exp(-2 * log_noise)).flatten(1)
