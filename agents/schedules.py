"""What changes over a run: the learning rates and the exploration noise."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from stable_baselines3.common.noise import VectorizedActionNoise

from rismec_env.jit import Array

ACTOR_WARM_UP = 0.15  # of the run: by then the critic's gradient is worth following


@dataclass(frozen=True)
class FallingRate:
    """A learning rate that falls linearly towards 0. Saved models refer to this class by name.

    Stable-Baselines3 asks for the rate after it has counted an update's steps, which would leave nothing for the
    last update. `lead` is one update's share of the run, so that the rate is that of the update's start.
    """

    initial: float
    lead: float = 0.0

    def __call__(self, progress_remaining: float) -> float:
        return self.initial * min(max(progress_remaining + self.lead, 0.0), 1.0)


class BatchNoise(VectorizedActionNoise):
    """Gaussian exploration for TD3 and DDPG, drawn for all envs at once."""

    def __init__(self, shape: tuple[int, ...], deviation: float) -> None:
        self.shape = shape
        self.deviation = deviation

    def __call__(self) -> Array:
        return self.deviation * np.random.standard_normal(self.shape)  # noqa: NPY002 - the generator that SB3 seeds

    def reset(self, indices: object = None) -> None:
        """The noise has no state."""


def slow_the_actor(model: Any, share: float) -> None:
    """Give the actor `share` of the critic's learning rate, after a warm-up.

    An actor that follows an untrained critic runs into the corners of the action box, where tanh holds it.
    """

    def set_rate(optimiser: Any, *_: object) -> None:
        remaining = model._current_progress_remaining
        for group in optimiser.param_groups:
            group["lr"] = model.lr_schedule(remaining) * share * min((1 - remaining) / ACTOR_WARM_UP, 1.0) ** 2

    model.actor.optimizer.register_step_pre_hook(set_rate)


def set_noise(model: Any, deviation: float) -> None:
    """Wherever the model keeps a noise that it does not learn."""
    if hasattr(model.policy, "set_noise"):
        model.policy.set_noise(deviation)
    elif getattr(model, "tries_actions", False) and hasattr(model.policy, "log_std"):
        model.policy.log_std.data.fill_(math.log(deviation))
    elif isinstance(model.action_noise, BatchNoise):
        model.action_noise.deviation = deviation
