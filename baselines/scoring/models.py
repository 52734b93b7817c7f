"""Stable-Baselines3 models, and others with their `predict`, as functions of a batch of observations."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from rismec_env import InputError, RisMecEnv
from rismec_env.jit import Array


class ModelActor:
    """Calls a model as its training did: through its `VecNormalize`, and with a recurrent state for each episode."""

    def __init__(self, model: Any, env: RisMecEnv, env_id: str) -> None:
        self.normaliser = getattr(model, "get_vec_normalize_env", lambda: None)()
        if self.normaliser is None:
            _require_plain_observations(model, env)
        # Our own networks hold constants of the scenario that they were built for.
        rebuild = getattr(getattr(model, "policy", model), "rebuilt_for", None)
        self.model = model if rebuild is None else rebuild(env)
        _require_spaces(self.model, env, env_id)
        self.state: Any = None

    def reset(self) -> None:
        self.state = None

    def __call__(self, observations: Array) -> Any:
        if self.normaliser is not None:
            observations = self.normaliser.normalize_obs(observations)
        memory = {} if self.state is None else {"state": self.state, "episode_start": np.zeros(len(observations), bool)}
        actions, self.state = self.model.predict(observations, deterministic=True, **memory)
        return actions


def _require_plain_observations(model: Any, env: RisMecEnv) -> None:
    """A saved model keeps its last observations, and not the statistics that they were normalised by."""
    last = getattr(model, "_last_obs", None)
    if isinstance(last, np.ndarray) and last.dtype.kind == "f" and not env.rules.observer.could_give(last):
        raise InputError(
            "the model was trained on normalised observations, and has no VecNormalize attached: load it with "
            "env=VecNormalize.load(...), or score a function that normalises and then calls the model"
        )


def _require_spaces(model: Any, env: RisMecEnv, env_id: str) -> None:
    for name in ("observation_space", "action_space"):
        theirs, ours = getattr(model, name, None), getattr(env, name)
        rescaled = name == "action_space" and isinstance(theirs, Box) and theirs != ours
        if theirs is not None and (theirs.shape != ours.shape or rescaled):
            raise InputError(
                f"the model's {name} is {theirs}, but that of {env_id} is {ours}: name the id and scenario that it "
                "was trained on, or score a function that applies its wrappers"
            )
