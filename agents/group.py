"""A policy gradient that tries many actions on each draw."""

from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO


class GroupGradient(PPO):
    """Each draw gets `group_size` noisy actions, in mirrored pairs, and each is judged against its mirror.

    The env is far cheaper than the network, so this buys a much cleaner gradient for each pass through the
    network than a learned critic gives. It uses rewards only, and needs one-frame episodes. Every action tried
    counts as a step. It derives from PPO for the training loop and the file format.
    """

    def __init__(self, *args: Any, group_size: int = 16, **kwargs: Any) -> None:
        self.group_size = group_size
        super().__init__(*args, **kwargs)

    def collect_rollouts(self, env: Any, callback: Any, rollout_buffer: Any, n_rollout_steps: int) -> bool:
        callback.on_rollout_start()
        gaussian: Any = self.policy.get_distribution(torch.as_tensor(self._last_obs)).distribution
        mean, deviation = gaussian.mean, gaussian.stddev.detach()
        noise = torch.randn(self.group_size // 2, *mean.shape)
        actions = (mean.detach() + deviation * torch.cat([noise, -noise])).numpy()
        rewards = env.try_actions(actions[1:])
        self._last_obs, first, _, _ = env.step(actions[0])
        ahead, behind = torch.as_tensor(np.vstack([first, rewards])).chunk(2)
        slope = ((ahead - behind)[..., None] * noise).mean(0) / (2 * deviation)
        # Outside the box the reward is flat, so nothing else would bring a mean back.
        self._loss = (0.05 * torch.relu(mean.abs() - 1.1) ** 2 - slope * mean).sum(1).mean()
        self.num_timesteps += len(actions) * env.num_envs
        return bool(callback.on_step())

    def train(self) -> None:
        self._update_learning_rate(self.policy.optimizer)
        self.policy.optimizer.zero_grad()
        self._loss.backward()
        torch.nn.utils.clip_grad_norm_(self.policy.parameters(), self.max_grad_norm)
        self.policy.optimizer.step()

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_loss"]
