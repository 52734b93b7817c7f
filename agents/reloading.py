"""Checking, before training, that a user's network will come back from a run's files as it was."""

from typing import Any

import numpy as np
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.vec_env import VecEnv
from torch import nn

from agents.weights import acting_weights
from rismec_env import InputError
from rismec_env.errors import warn


def require_reloadable(policy: BasePolicy, rebuilt: BasePolicy, env: VecEnv) -> None:
    """A run stores only the `state_dict`. With that, a newly built policy must act as this one does."""
    _warn_of_unregistered_layers(policy)
    rebuilt.load_state_dict(acting_weights(policy), strict=False)
    observations: Any = env.reset()
    first, again, reloaded = (one.predict(observations, deterministic=True)[0] for one in (policy, policy, rebuilt))
    is_deterministic = np.array_equal(first, again)
    if is_deterministic and not np.allclose(first, reloaded, atol=1e-6):
        raise InputError(
            "the network acts differently when it is built again and given its stored weights, so its run could not "
            "be loaded: keep every random tensor in a torch.nn.Parameter, or pass it to register_buffer"
        )


def _warn_of_unregistered_layers(policy: nn.Module) -> None:
    registered = set(policy.parameters())
    for module in policy.modules():
        for name, value in vars(module).items():
            items = list(value.values()) if isinstance(value, dict) else value
            layers = [item for item in items if isinstance(item, nn.Module)] if isinstance(items, list | tuple) else []
            if any(weight not in registered for layer in layers for weight in layer.parameters()):
                warn(f"{type(module).__name__}.{name} holds layers that will not be trained: use a torch.nn.ModuleList")
