"""Common random numbers for on-policy algorithms: several envs meet the same arrivals and channels."""

from typing import Any

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.buffers import RolloutBuffer

from agents.adapter import BatchedVecEnv


class ReplicaBuffer(RolloutBuffer):
    """Takes off each advantage the mean of its replicas', which have the same luck and other exploration noise.

    The replicas do not depend on this env's actions, so the gradient stays unbiased (Mao et al., ICLR 2019). Only
    the critic's differences between replicas are then left in an advantage, so it is fitted to those alone.
    """

    replicas = 1

    def compute_returns_and_advantage(self, *args: Any, **kwargs: Any) -> None:
        super().compute_returns_and_advantage(*args, **kwargs)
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
