"""A policy gradient that tries many actions on each draw."""

from typing import Any

import torch
from stable_baselines3 import PPO
from torch import Tensor

from agents.policies import GroupPolicy, box_pull


class GroupGradient(PPO):
    """Each draw gets `group_size` noisy actions, in mirrored pairs, and each is judged against its mirror.

    The env is far cheaper than the network, so this buys a much cleaner gradient for each pass through the
    network than a critic of states gives. It uses rewards only. With batteries, an action also earns the learned
    worth of the energy that it leaves. Every action tried counts as a step. It derives from PPO for the training
    loop and the file format.
    """

    def __init__(
        self, *args: Any, group_size: int = 16, box_penalty: float = 0.05, soft_limit: float = 0.0, **kwargs: Any
    ) -> None:
        self.group_size, self.box_penalty, self.soft_limit = group_size, box_penalty, soft_limit
        self._left: tuple[Tensor, Tensor] | None = None  # the last frame's description, and the energy it left
        super().__init__(*args, **kwargs)

    def collect_rollouts(self, env: Any, callback: Any, rollout_buffer: Any, n_rollout_steps: int) -> bool:
        callback.on_rollout_start()
        policy, observation = self.policy, torch.as_tensor(self._last_obs)
        if isinstance(policy, GroupPolicy):
            if policy.design.relative:
                policy.controller.resize(env.single.rules.scenario)
            mean, description = policy.controller(observation)
            gaussian: Any = policy._distribution(mean).distribution
        else:
            gaussian = policy.get_distribution(observation).distribution
        mean, deviation = gaussian.mean, gaussian.stddev.detach()
        noise = torch.randn(self.group_size // 2, *mean.shape)
        tried = 1.0  # the share of the pairs in which an entry varies
        if isinstance(policy, GroupPolicy) and policy.design.relative and len(noise) > 1:
            # Half of the pairs vary the phases and half the allocation, so that neither's effect is noise to the other.
            half, split, tried = len(noise) // 2, policy.controller.phase_size, 0.5
            noise[:half, :, split:], noise[half:, :, :split] = 0, 0
        actions = (mean.detach() + deviation * torch.cat([noise, -noise])).numpy()
        rewards, charges = env.try_actions(actions)
        # One of the actions moves the episodes on. Each env's is as good a sample as any other.
        self._last_obs, _, ended, _ = env.step(actions[0])
        if isinstance(policy, GroupPolicy) and policy.design.relative:
            policy.controller.resize(policy.design.scenario)
        returns, self._loss = torch.as_tensor(rewards), torch.zeros(())
        if charges is not None and isinstance(policy, GroupPolicy):
            charge = torch.as_tensor(charges, dtype=torch.float32)
            with torch.no_grad():
                returns = returns + (0.0 if ended[0] else self.gamma) * policy.worth(description, charge)
            if self._left is not None:
                self._loss = self.vf_coef * ((policy.worth(*self._left) - returns.mean(0)) ** 2).mean()
            self._left = None if ended[0] else (description, charge[0])
        ahead, behind = returns.chunk(2)
        lead = ahead - behind
        if self.soft_limit and isinstance(policy, GroupPolicy):
            # One pair in a thousand straddles an outage, and its lead would drown those of all the others.
            limit = self.soft_limit * policy.get_buffer("log_noise").exp()
            lead = lead.sign() * limit * torch.log1p(lead.abs() / limit)
        slope = (lead[..., None] * noise).mean(0) / (2 * tried * deviation)
        self._loss = self._loss + ((box_pull(mean, self.box_penalty) - slope) * mean).sum(1).mean()
        self.num_timesteps += rewards.size
        return bool(callback.on_step())

    def train(self) -> None:
        self._update_learning_rate(self.policy.optimizer)
        self.policy.optimizer.zero_grad()
        self._loss.backward()
        torch.nn.utils.clip_grad_norm_(self.policy.parameters(), self.max_grad_norm)
        self.policy.optimizer.step()

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_loss", "_left"]
