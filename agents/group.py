"""The algorithm `group`: a policy gradient that tries a group of actions on each draw. Seeds play no part in it."""

from typing import Any, cast

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from torch import Tensor
from torch.distributions import Normal

from agents.policies import GroupPolicy, box_gradient


class GroupGradient(PPO):
    """Each draw gets `group_size` noisy actions, in mirrored pairs, and each is judged against its mirror.

    The env is far cheaper than the network, so this buys a much cleaner gradient for each pass through the
    network than a critic of states gives. It uses rewards only. Where energy is stored, an action also earns the
    learned value of the charge that it leaves. Every action tried counts as a step. It derives from PPO for the
    training loop and the file format.
    """

    tries_actions = True
    family_steps = 80_000_000  # its default steps on a family of networks

    def __init__(
        self, *args: Any, group_size: int = 16, box_penalty: float = 0.05, soft_limit: float = 0.0, **kwargs: Any
    ) -> None:
        if group_size % 2:
            raise ValueError("group_size must be even, because the actions come in mirrored pairs")
        self.group_size = group_size
        self.box_penalty = box_penalty
        self.soft_limit = soft_limit
        self._left: tuple[Tensor, Tensor] | None = None  # the last frame's description, and the charge that it left
        super().__init__(*args, **kwargs)

    def collect_rollouts(self, env: Any, callback: BaseCallback, rollout_buffer: object, n_rollout_steps: int) -> bool:
        callback.on_rollout_start()
        mean, deviation, description, noise, varied_share = self._explore(env)
        actions = (mean.detach() + deviation * torch.cat([noise, -noise])).numpy()
        rewards, charges = env.try_actions(actions)
        # One of the actions moves the episodes on. Each env's is as good a sample as any other.
        self._last_obs, _, ended, _ = env.step(actions[0])
        returns = torch.as_tensor(rewards)
        self._loss = torch.zeros(())
        if charges is not None and getattr(self.policy, "energy_critic", None) is not None:
            returns = self._with_stored_energy(returns, description, torch.as_tensor(charges).float(), ended[0])
        ahead, behind = returns.chunk(2)
        difference = ahead - behind
        if self.soft_limit and isinstance(self.policy, GroupPolicy):
            # One pair in a thousand straddles an outage, and its difference would drown those of all the others.
            limit = self.soft_limit * self.policy.get_buffer("log_noise").exp()
            difference = difference.sign() * limit * torch.log1p(difference.abs() / limit)
        slope = (difference[..., None] * noise).mean(0) / (2 * varied_share * deviation)
        self._loss = self._loss + ((box_gradient(mean, self.box_penalty) - slope) * mean).sum(1).mean()
        self.num_timesteps += rewards.size
        return bool(callback.on_step())

    def _explore(self, env: Any) -> tuple[Tensor, Tensor, Tensor, Tensor, float]:
        """The mean action, its deviation, the description, each pair's noise, and the share that varies an entry."""
        policy = self.policy
        observation = torch.as_tensor(self._last_obs)
        if not isinstance(policy, GroupPolicy):
            gaussian = cast(Normal, policy.get_distribution(observation).distribution)
            noise = torch.randn(self.group_size // 2, *gaussian.mean.shape)
            return gaussian.mean, gaussian.stddev.detach(), observation, noise, 1.0
        controller = policy.controller
        controller.resize(env.single.rules.scenario)  # on a family, each batch has other sizes
        mean, description = controller(observation)
        gaussian = cast(Normal, policy.distribution_around(mean).distribution)
        noise = torch.randn(self.group_size // 2, *mean.shape)
        varied_share = 1.0
        if controller.explores_phases_apart and len(noise) > 1:
            # Half of the pairs vary the phases and half the allocation, so that neither's effect is noise to the other.
            half = len(noise) // 2
            noise[:half, :, controller.phase_size :] = 0
            noise[half:, :, : controller.phase_size] = 0
            varied_share = 0.5
        controller.resize(policy.design.scenario)
        return gaussian.mean, gaussian.stddev.detach(), description, noise, varied_share

    def _with_stored_energy(self, rewards: Tensor, description: Tensor, charges: Tensor, ended: bool) -> Tensor:
        """The returns of the tried actions. The critic learns from them what the last frame's charge was worth."""
        critic = self.policy.get_submodule("energy_critic")
        with torch.no_grad():
            returns = rewards + (0.0 if ended else self.gamma) * critic(description, charges)
        if self._left is not None:
            self._loss = self.vf_coef * ((critic(*self._left) - returns.mean(0)) ** 2).mean()
        self._left = None if ended else (description, charges[0])
        return torch.as_tensor(returns)

    def train(self) -> None:
        self._update_learning_rate(self.policy.optimizer)
        self.policy.optimizer.zero_grad()
        self._loss.backward()
        torch.nn.utils.clip_grad_norm_(self.policy.parameters(), self.max_grad_norm)
        self.policy.optimizer.step()

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_loss", "_left"]
