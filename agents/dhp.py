"""The algorithm `dhp`: dual heuristic programming (Werbos), which learns the slopes of the cost to go."""

import warnings
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import groupby
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from torch import Tensor
from torch.distributions import Normal

from agents.controller import Controller
from agents.muon import Muon
from agents.policies import EquivariantPolicy
from baselines.envs.marginal_costs import MEAN_OVER_MARGINAL, MarginalCosts, marginal_costs_of, price_targets
from baselines.envs.schedule import CHARGE_ENTRY, PriceCoder

# Each frame gives a target for a battery, but only some give one for bits, and batteries seldom decide a frame.
CHARGE_WEIGHT = 0.3
# A target counts as at most this many times the price. An empty battery's multiplier can be millions of times it.
LARGEST_RATIO = 100.0
# Tuned on training episodes of the five queue tasks.
BUFFER_SIZE = 64_000
GRADIENT_STEPS = 25
# For a network that also predicts its relative errors.
LEAST_ERROR = 0.05  # is added to each, so that no target rules a batch
USUAL_ERROR = 0.3  # at which a target has its plain weight
ERROR_LOSS_WEIGHT = 0.1  # small, because the errors serve only to weigh the prices' losses
LARGEST_ERROR_RATIO = 30.0  # as LARGEST_RATIO, for an error
SIZES_PER_BATCH = 2  # on a family, where each size takes a pass through the network


class _Played(NamedTuple):
    """One frame of every env."""

    coder: PriceCoder
    observation: Tensor
    costs: MarginalCosts


class _Samples(NamedTuple):
    """Frames of networks with the same K and deadline, which are those of `coder`."""

    coder: PriceCoder
    observations: Tensor
    targets: Tensor
    weights: Tensor


def _sizes(item: _Played | _Samples) -> tuple[int, ...]:
    return item.coder.usual_prices.shape


class DualHeuristic(PPO):
    """Fits each price of `RisMecSchedule-v0` to the marginal costs that the agent goes on to meet.

    A policy gradient gets one number for each frame, in which a rare dropped bit drowns all else. The solved frame's
    multipliers are the slopes of that number, and give a target for each device. No other scheduler and no plan with
    hindsight plays a part.

    The prices are the costates, so one network is both critic and actor. The solver takes the greedy step, and its
    multipliers stand in for a model's derivatives. `gae_lambda` is the λ of the λ-returns. No bit is discounted.
    It derives from PPO for the training loop and the file format.
    """

    learns_prices = True
    family_steps = 2_048_000  # its default steps on a family of networks

    def __init__(
        self,
        *args: Any,
        buffer_size: int = BUFFER_SIZE,
        gradient_steps: int = GRADIENT_STEPS,
        charge_weight: float = CHARGE_WEIGHT,
        charge_discount: float = 1.0,
        mean_over_marginal: float = MEAN_OVER_MARGINAL,
        muon_step: float = 0.0,
        **kwargs: Any,
    ) -> None:
        if gradient_steps < 1:
            raise ValueError("gradient_steps must be at least 1")
        self.buffer_size = buffer_size
        self.mean_over_marginal = mean_over_marginal
        self.muon_step = muon_step
        self._muon = Muon()
        self.charge_weight = charge_weight
        self.charge_discount = charge_discount
        self.gradient_steps = gradient_steps
        self._rollouts: deque[list[_Samples]] = deque()
        self._last_frame: list[_Played] = []  # its targets come with the next rollout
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
            self._remember(frames)
        return True

    def _play_frame(self, env: Any) -> _Played:
        coder = env.single.rules.coder  # before the step, which may end the episodes and move on to another scenario
        observation = torch.as_tensor(self._last_obs)
        with torch.no_grad(), self._resized_for(coder):
            gaussian = self._gaussian(observation)
        actions = gaussian.mean + gaussian.stddev * self._exploration_noise(coder)
        self._last_obs, *_ = env.step(actions.numpy())
        return _Played(coder, observation, marginal_costs_of(coder, env.single.played, gaussian.mean.numpy()))

    def _exploration_noise(self, coder: PriceCoder) -> Tensor:
        """A device's prices of bits move together, so that exploring changes how much of its queue is served."""
        devices, entries = coder.usual_prices.shape
        noise = torch.randn(self.n_envs, devices, 1).repeat(1, 1, entries)
        noise[..., CHARGE_ENTRY] = 0  # it would come back in the multipliers, and drive this price up
        return noise.flatten(1)

    def _gaussian(self, observation: Tensor) -> Normal:
        return cast(Normal, self.policy.get_distribution(observation).distribution)

    @contextmanager
    def _resized_for(self, coder: PriceCoder) -> Iterator[Controller | None]:
        """The policy's controller, if it has one. Afterwards it has the run's own sizes again, for validation."""
        if not isinstance(self.policy, EquivariantPolicy):
            yield None
            return
        self.policy.controller.resize(coder.scenario)
        try:
            yield self.policy.controller
        finally:
            self.policy.controller.resize(self.policy.design.scenario)

    def _remember(self, frames: list[_Played]) -> None:
        rollout = []
        for _, group in groupby(frames, _sizes):
            run = list(group)
            if run[-1] is not frames[-1]:  # a new episode follows, whatever its sizes
                run.append(run[-1]._replace(costs=run[-1].costs._replace(first_frame=True)))
            if len(run) > 1:
                rollout.append(self._samples(run))
        self._rollouts.append(rollout)
        while len(self._rollouts) > max(self.buffer_size // (self.n_envs * self.n_steps), 1):
            self._rollouts.popleft()

    def _samples(self, frames: list[_Played]) -> _Samples:
        """Of all `frames` but the last."""
        coders, observations, costs = zip(*frames, strict=True)
        targets, has_target = price_targets(costs, self.gae_lambda, self.mean_over_marginal)
        targets[..., CHARGE_ENTRY] *= self.charge_discount
        weights = has_target.astype(np.float32)
        weights[..., CHARGE_ENTRY] *= self.charge_weight
        by_row = (torch.as_tensor(values).float().flatten(0, 1) for values in (targets, weights))
        return _Samples(coders[0], torch.cat(observations[:-1]), *by_row)

    def _samples_by_size(self) -> list[_Samples]:
        kept = sorted((samples for rollout in self._rollouts for samples in rollout), key=_sizes)
        columns = (zip(*group, strict=True) for _, group in groupby(kept, _sizes))
        return [_Samples(coders[0], *map(torch.cat, tensors)) for coders, *tensors in columns]

    def train(self) -> None:
        if not self._rollouts:
            return
        optimiser = self.policy.optimizer
        self._update_learning_rate(optimiser)
        by_size = self._samples_by_size()
        count = min(len(by_size), SIZES_PER_BATCH)
        for _ in range(self.gradient_steps):
            chosen = torch.randperm(len(by_size))[:count].tolist()
            optimiser.zero_grad()
            losses = [self._loss(by_size[place], max(self.batch_size // count, 1)) for place in chosen]
            torch.stack(losses).mean().backward()
            torch.nn.utils.clip_grad_norm_(self.policy.parameters(), self.max_grad_norm)
            if self.muon_step:
                self._muon.step(self.policy, self.lr_schedule(self._current_progress_remaining), self.muon_step)
            optimiser.step()

    def _loss(self, samples: _Samples, batch_size: int) -> Tensor:
        rows = torch.randint(len(samples.observations), (batch_size,))
        observations = samples.observations[rows]
        targets = samples.targets[rows]
        log_errors = None
        with self._resized_for(samples.coder) as controller:
            if controller is not None and controller.predicts_errors:
                actions, log_errors = controller.actions_and_log_errors(observations)
            else:
                actions = self._gaussian(observations).mean.reshape(targets.shape)
        losses = _surrogate_losses(actions, targets, torch.as_tensor(samples.coder.spans).float(), log_errors)
        return (losses * samples.weights[rows]).sum((1, 2)).mean()

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_rollouts", "_last_frame", "_muon"]


def _surrogate_losses(actions: Tensor, targets: Tensor, spans: Tensor, log_errors: Tensor | None) -> Tensor:
    """One for each price. Only their gradient has a meaning.

    That is a gamma regression's with a log link: 1 − target / price in the log price, so 0 at the targets' mean.
    The env clips actions, so a quadratic penalty pulls them back into [−1, 1].

    Targets scatter by a few percent under a light load, and by orders of magnitude where bits may be dropped. So if the
    network predicts its errors, a second such regression fits those, and each price's loss is divided by its error.
    """
    log_prices = spans * actions
    with torch.no_grad():
        ratios = (targets * torch.exp(-log_prices)).clamp(max=LARGEST_RATIO)
        excess = log_prices - spans * actions.clamp(-1, 1)
    losses = (1 - ratios + excess) * log_prices
    if log_errors is None:
        return losses
    with torch.no_grad():
        errors = log_errors.exp()
        error_ratios = (((1 - ratios).abs() + LEAST_ERROR) / errors).clamp(max=LARGEST_ERROR_RATIO)
    error_losses = (1 - error_ratios) * log_errors
    return losses * USUAL_ERROR / errors.clamp(min=LEAST_ERROR) + ERROR_LOSS_WEIGHT * error_losses
