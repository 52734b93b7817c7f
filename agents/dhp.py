"""The algorithm `dhp`: dual heuristic programming (Werbos), which learns the slopes of the cost to go."""

import warnings
from collections import deque
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from torch import Tensor

from baselines.envs.marginal_costs import Margins, margins_of, price_samples
from baselines.envs.schedule import PriceCoder

CHARGE_WEIGHT = 0.3  # of a sample for a battery, against one for a bit: these are many, and seldom decide a frame
# A sample counts as at most this many times the price. An empty battery's multiplier can be millions of times it.
LARGEST_RATIO = 100.0


class DualHeuristic(PPO):
    """Fits each price of `RisMecSchedule-v0` to the marginal costs that the agent goes on to meet.

    A policy gradient gets one number for each frame, in which a rare dropped bit drowns all else. The solved frame's
    multipliers are the slopes of that number, and give a sample for each device. No other scheduler and no plan with
    hindsight plays a part. It derives from PPO for the training loop and the file format.
    """

    learns_prices = True

    def __init__(self, *args: Any, buffer_size: int = 64_000, gradient_steps: int = 25, **kwargs: Any) -> None:
        if gradient_steps < 1:
            raise ValueError("gradient_steps must be at least 1")
        self.buffer_size = buffer_size
        self.gradient_steps = gradient_steps
        self._rollouts: deque[tuple[Tensor, ...]] = deque()  # observations, samples, and the samples' weights
        self._last_frame: list[tuple[Tensor, Margins]] = []  # its samples come with the next rollout
        self._spans = torch.ones(())
        with warnings.catch_warnings():  # batches are drawn from many rollouts, and need not divide one
            warnings.filterwarnings("ignore", "You have specified a mini-batch size")
            super().__init__(*args, **kwargs)

    def collect_rollouts(self, env: Any, callback: BaseCallback, rollout_buffer: object, n_rollout_steps: int) -> bool:
        callback.on_rollout_start()
        frames = self._last_frame
        for _ in range(n_rollout_steps):
            frames.append(self._play_frame(env))
            self.num_timesteps += env.num_envs
            if not callback.on_step():
                return False
        self._last_frame = frames[-1:]
        if len(frames) > 1:
            self._remember(*zip(*frames, strict=True))
        return True

    def _play_frame(self, env: Any) -> tuple[Tensor, Margins]:
        coder: PriceCoder = env.single.rules.coder  # the step may end the episodes, and move on to another task
        self._spans = torch.as_tensor(coder.spans).float()
        observation = torch.as_tensor(self._last_obs)
        with torch.no_grad():
            gaussian = self._gaussian(observation)
        # A device's prices of bits move together, so that exploring changes how much of its queue is served. That of
        # stored energy has no noise, which would come back in the multipliers, and drive the price up.
        noise = torch.randn(env.num_envs, coder.scenario.num_devices, 1).repeat(1, 1, len(coder.spans))
        noise[..., -1] = 0
        self._last_obs = env.step((gaussian.mean + gaussian.stddev * noise.flatten(1)).numpy())[0]
        return observation, margins_of(coder, env.single.played, gaussian.mean.numpy())

    def _gaussian(self, observation: Tensor) -> Any:
        return self.policy.get_distribution(observation).distribution

    def _remember(self, observations: tuple[Tensor, ...], margins: tuple[Margins, ...]) -> None:
        samples, sampled = price_samples(margins, self.gae_lambda)
        weights = sampled.astype(np.float32)
        weights[..., -1] *= CHARGE_WEIGHT
        by_row = (torch.as_tensor(values).float().flatten(0, 1) for values in (samples, weights))
        self._rollouts.append((torch.cat(observations[:-1]), *by_row))
        while len(self._rollouts) > max(self.buffer_size // (self.n_envs * self.n_steps), 1):
            self._rollouts.popleft()

    def train(self) -> None:
        if not self._rollouts:
            return
        optimiser = self.policy.optimizer
        self._update_learning_rate(optimiser)
        observations, samples, weights = (torch.cat(part) for part in zip(*self._rollouts, strict=True))
        for _ in range(self.gradient_steps):
            rows = torch.randint(len(observations), (self.batch_size,))
            actions = self._gaussian(observations[rows]).mean.reshape(samples[rows].shape)
            optimiser.zero_grad()
            (self._loss(actions, samples[rows]) * weights[rows]).sum((1, 2)).mean().backward()
            torch.nn.utils.clip_grad_norm_(self.policy.parameters(), self.max_grad_norm)
            optimiser.step()

    def _loss(self, actions: Tensor, samples: Tensor) -> Tensor:
        """Its gradient is that of a gamma regression, which fits the samples' mean, with a pull back into the box."""
        log_prices = self._spans * actions
        with torch.no_grad():
            ratios = (samples * torch.exp(-log_prices)).clamp(max=LARGEST_RATIO)
            past_the_box = log_prices - self._spans * actions.clamp(-1, 1)
        return (1 - ratios + past_the_box) * log_prices

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_rollouts", "_last_frame", "_spans"]
