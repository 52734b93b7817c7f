"""The algorithm `dhp`: dual heuristic programming (Werbos), which learns the slopes of the cost to go."""

import warnings
from collections import deque
from typing import Any, cast

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from torch import Tensor
from torch.distributions import Normal

from baselines.envs.marginal_costs import MarginalCosts, marginal_costs_of, price_targets
from baselines.envs.schedule import CHARGE_ENTRY, PriceCoder

# Each frame gives a target for a battery, but only some give one for bits, and batteries seldom decide a frame.
CHARGE_WEIGHT = 0.3
# A target counts as at most this many times the price. An empty battery's multiplier can be millions of times it.
LARGEST_RATIO = 100.0
# Tuned on training episodes of the five queue tasks.
BUFFER_SIZE = 64_000
GRADIENT_STEPS = 25


class DualHeuristic(PPO):
    """Fits each price of `RisMecSchedule-v0` to the marginal costs that the agent goes on to meet.

    A policy gradient gets one number for each frame, in which a rare dropped bit drowns all else. The solved frame's
    multipliers are the slopes of that number, and give a target for each device. No other scheduler and no plan with
    hindsight plays a part.

    The prices are the costates, so one network is both critic and actor. The solver takes the greedy step, and its
    multipliers stand in for a model's derivatives. `gae_lambda` is the λ of the λ-returns, and nothing is discounted.
    It derives from PPO for the training loop and the file format.
    """

    learns_prices = True

    def __init__(
        self, *args: Any, buffer_size: int = BUFFER_SIZE, gradient_steps: int = GRADIENT_STEPS, **kwargs: Any
    ) -> None:
        if gradient_steps < 1:
            raise ValueError("gradient_steps must be at least 1")
        self.buffer_size = buffer_size
        self.gradient_steps = gradient_steps
        self._rollouts: deque[tuple[Tensor, ...]] = deque()  # observations, targets, and the targets' weights
        self._last_frame: list[tuple[Tensor, MarginalCosts]] = []  # its targets come with the next rollout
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

    def _play_frame(self, env: Any) -> tuple[Tensor, MarginalCosts]:
        coder = self._coder()  # before the step, which may end the episodes and move on to another scenario
        observation = torch.as_tensor(self._last_obs)
        with torch.no_grad():
            gaussian = self._gaussian(observation)
        actions = gaussian.mean + gaussian.stddev * self._exploration_noise()
        self._last_obs, *_ = env.step(actions.numpy())
        return observation, marginal_costs_of(coder, env.single.played, gaussian.mean.numpy())

    def _coder(self) -> PriceCoder:
        env: Any = self.env
        coder: PriceCoder = env.single.rules.coder
        return coder

    def _exploration_noise(self) -> Tensor:
        """A device's prices of bits move together, so that exploring changes how much of its queue is served."""
        devices, entries = self._coder().usual_prices.shape
        noise = torch.randn(self.n_envs, devices, 1).repeat(1, 1, entries)
        noise[..., CHARGE_ENTRY] = 0  # it would come back in the multipliers, and drive this price up
        return noise.flatten(1)

    def _gaussian(self, observation: Tensor) -> Normal:
        return cast(Normal, self.policy.get_distribution(observation).distribution)

    def _remember(self, observations: tuple[Tensor, ...], costs: tuple[MarginalCosts, ...]) -> None:
        targets, has_target = price_targets(costs, self.gae_lambda)
        weights = has_target.astype(np.float32)
        weights[..., CHARGE_ENTRY] *= CHARGE_WEIGHT
        by_row = (torch.as_tensor(values).float().flatten(0, 1) for values in (targets, weights))
        self._rollouts.append((torch.cat(observations[:-1]), *by_row))
        while len(self._rollouts) > max(self.buffer_size // (self.n_envs * self.n_steps), 1):
            self._rollouts.popleft()

    def train(self) -> None:
        if not self._rollouts:
            return
        optimiser = self.policy.optimizer
        self._update_learning_rate(optimiser)
        observations, targets, weights = (torch.cat(part) for part in zip(*self._rollouts, strict=True))
        for _ in range(self.gradient_steps):
            rows = torch.randint(len(observations), (self.batch_size,))
            actions = self._gaussian(observations[rows]).mean.reshape(targets[rows].shape)
            optimiser.zero_grad()
            (self._surrogate_loss(actions, targets[rows]) * weights[rows]).sum((1, 2)).mean().backward()
            torch.nn.utils.clip_grad_norm_(self.policy.parameters(), self.max_grad_norm)
            optimiser.step()

    def _surrogate_loss(self, actions: Tensor, targets: Tensor) -> Tensor:
        """Only its gradient has a meaning.

        That is a gamma regression's with a log link: 1 − target / price in the log price, so 0 at the targets' mean.
        The env clips actions, so a quadratic penalty pulls them back into [−1, 1].
        """
        spans = torch.as_tensor(self._coder().spans).float()
        log_prices = spans * actions
        with torch.no_grad():
            ratios = (targets * torch.exp(-log_prices)).clamp(max=LARGEST_RATIO)
            excess = log_prices - spans * actions.clamp(-1, 1)
        return (1 - ratios + excess) * log_prices

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_rollouts", "_last_frame"]
