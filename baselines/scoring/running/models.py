"""Stable-Baselines3 models and torch modules, as functions of a batch of observations."""

import copy
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Space

from baselines.envs.making import Env
from baselines.envs.wrappers import acting_layers, layers_of
from rismec_env import InputError, RisMecEnv, Scenario
from rismec_env.envs.observations import Observer
from rismec_env.jit import Array
from rismec_env.user_code.sources import name_of

Model = Any  # whatever has Stable-Baselines3's `predict`; this package does not import that library
# Stable-Baselines3's wrappers of a batch that scoring applies itself, or that change nothing.
_KNOWN_BATCH_WRAPPERS = {"VecNormalize", "VecMonitor", "VecCheckNan", "VecVideoRecorder"}


class Spaces(NamedTuple):
    observation_space: Space[Any]
    action_space: Space[Any]


class ModelActor:
    """Calls a model as its training did: through its `VecNormalize`, and with a recurrent state for each episode."""

    def __init__(self, model: Model, scenario: Scenario, spaces: Spaces, env_name: str) -> None:
        self.normaliser = getattr(model, "get_vec_normalize_env", lambda: None)()
        # Our own networks hold constants of the scenario that they were built for.
        rebuild = getattr(getattr(model, "policy", model), "rebuilt_for", None)
        self.model = model if rebuild is None else rebuild(scenario, *spaces)
        _require_spaces(self.model, spaces, env_name)
        self.state: object = None

    def reset(self) -> None:
        self.state = None

    def __call__(self, observations: Array) -> Array:
        if self.normaliser is not None:
            observations = self.normaliser.normalize_obs(observations)
        memory = {} if self.state is None else {"state": self.state, "episode_start": np.zeros(len(observations), bool)}
        actions, self.state = self.model.predict(observations, deterministic=True, **memory)
        return np.asarray(actions)


def is_torch_module(item: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(item, torch.nn.Module)


class ModuleActor:
    """Calls a torch module on a batch of observations, in evaluation mode."""

    def __init__(self, module: Any) -> None:
        self.module = module

    def __call__(self, observations: Array) -> Array:
        torch = sys.modules["torch"]
        weights = next(self.module.parameters(), torch.zeros(()))
        modes = {part: part.training for part in self.module.modules()}
        self.module.eval()
        try:
            with torch.no_grad():
                actions = self.module(torch.as_tensor(observations).to(weights))
        except RuntimeError as error:
            raise InputError(
                f"the module {name_of(self.module)} fails on observations of the shape {observations.shape}: {error}"
            ) from error
        finally:
            for part, mode in modes.items():
                part.training = mode
        if not torch.is_tensor(actions):
            raise InputError(f"the module {name_of(self.module)} must return one tensor of actions")
        return np.asarray(actions.cpu().double().numpy())


def require_plain_observations(model: Model, observer: Observer) -> None:
    """A saved model keeps its last observations, and not the statistics that they were normalised by."""
    if getattr(model, "get_vec_normalize_env", lambda: None)() is not None:
        return
    last = getattr(model, "_last_obs", None)
    if isinstance(last, np.ndarray) and last.dtype.kind == "f" and not observer.could_give(last):
        raise InputError(
            "the model was trained on normalised observations, and has no VecNormalize attached: load it with "
            "env=VecNormalize.load(...), or score a function that normalises and then calls the model"
        )


def _require_spaces(model: Model, spaces: Spaces, env_name: str) -> None:
    for name, ours in spaces._asdict().items():
        theirs = getattr(model, name, None)
        rescaled = name == "action_space" and isinstance(theirs, Box) and theirs != ours
        if theirs is not None and (theirs.shape != ours.shape or rescaled):
            raise InputError(
                f"the model's {name} is {theirs}, but that of {env_name} is {ours}: give the scenario that it was "
                "trained on, and as env= its id or the env with its wrappers"
            )


class HeldEnv(NamedTuple):
    """The env that a model still holds from its training."""

    env: Env  # one of the batch, with its wrappers where we can get at them
    out_of_reach: list[str]  # wrappers that may change observations or actions, and that `env` lacks


def held_env(model: Model) -> HeldEnv | None:
    """None if the model holds none that is built on ours."""
    batch = model.get_env() if hasattr(model, "get_env") else None
    if batch is None:
        return None
    *wrappers, inner = _batch_layers(batch)
    lacking = [type(layer).__name__ for layer in wrappers if type(layer).__name__ not in _KNOWN_BATCH_WRAPPERS]
    if hasattr(inner, "envs"):
        env = inner.envs[0]
    elif hasattr(inner, "single"):  # our natively batched env
        env = copy.copy(inner.single)
        env.spec = inner.env.unwrapped.spec
        lacking += acting_layers(inner.env)
    else:
        env, remote_wrappers = _rebuilt_from_spec(inner)
        lacking += remote_wrappers
    return HeldEnv(env, lacking) if env is not None and isinstance(env.unwrapped, RisMecEnv) else None


def _batch_layers(batch: Any) -> Iterator[Any]:
    yield batch
    if "venv" in vars(batch):
        yield from _batch_layers(batch.venv)


def _rebuilt_from_spec(batch: Any) -> tuple[Env | None, list[str]]:
    """A copy of an env that lives in another process, and the names of the wrappers that could not be copied."""
    spec = None
    with suppress(OSError, EOFError, AttributeError):  # the processes have ended
        spec = batch.get_attr("spec", 0)[0]
    if spec is None:
        return None, []
    lacking = [wrapper.name for wrapper in spec.additional_wrappers if wrapper.kwargs is None]
    spec.additional_wrappers = tuple(wrapper for wrapper in spec.additional_wrappers if wrapper.kwargs is not None)
    env = gymnasium.make(spec)
    for layer in layers_of(env):
        if hasattr(layer, "obs_rms"):  # the running statistics that the model was trained under
            layer.obs_rms = batch.get_attr("obs_rms", 0)[0]
    return env, [name for name in lacking if name != "Monitor"]
