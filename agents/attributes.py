"""Storing what a user's objects hold outside a `state_dict`, as JSON.

A pickle would do this in one call, but opening a stranger's would run code.
"""

import base64
import io
import json
import logging
import random
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, MutableMapping
from contextlib import suppress
from functools import partial
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType
from typing import Any, cast

import gymnasium
import joblib
import numpy as np
import safetensors.torch
import torch
from gymnasium.envs.registration import EnvSpec
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.buffers import BaseBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.distributions import Distribution
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from torch import Tensor, nn
from torch.optim import Optimizer

from rismec_env.user_code import OUR_PACKAGES, package_of

Place = tuple[str | int, ...]  # the names and indices that lead to an attribute

ATTRIBUTES = "rismec:attributes"  # among weights, the tensor that holds `Attributes` as JSON
# An algorithm's attributes that belong to one call of `learn`, or that a checkpoint holds by itself.
OF_ONE_SESSION = {
    *("num_timesteps", "_n_updates", "_total_timesteps", "_num_timesteps_at_start", "_current_progress_remaining"),
    *("_last_obs", "_last_original_obs", "_last_episode_starts", "_last_lstm_states", "_episode_num"),
    *("start_time", "seed", "action_noise", "ep_info_buffer", "ep_success_buffer"),
}
_NOT_STATE = (
    *(gymnasium.Env, gymnasium.Space, EnvSpec, BaseBuffer, BaseCallback, logging.Logger),
    *(Distribution, torch.distributions.Distribution, random.SystemRandom),
)
_TORCH_BOOKKEEPING = set(vars(nn.Module()))
# Random generators, by the names that they are stored under.
_GENERATORS: dict[str, type] = {
    "generator": np.random.Generator,
    "RandomState": np.random.RandomState,
    "Random": random.Random,
    "torch.Generator": torch.Generator,
}
# Training seeds these, and opening a run must leave them alone. SciPy's distributions refer to the first.
_GLOBAL_GENERATORS = (np.random.random.__self__, random.random.__self__, torch.default_generator)  # type: ignore[attr-defined]
_COLLECTIONS = {kind.__name__: kind for kind in (list, tuple, set)}


class Attributes:
    """What objects hold outside a `state_dict`, such as a Lagrange multiplier, running statistics or an optimiser.

    Only what has changed since this was made is stored. The rest comes from the constructors, which may give it
    other sizes on another scenario. `stored_elsewhere` are tensors and optimisers that a file has already.
    """

    def __init__(self, roots: Mapping[str, object], stored_elsewhere: Iterable[object] = ()) -> None:
        self._roots = roots
        self._elsewhere = {id(item): item for item in stored_elsewhere}
        self._initial = {place: self._text(value) for place, value, is_leaf in self._walk() if is_leaf}

    def saved(self, *roots: str) -> dict[str, Tensor]:
        """Of these roots, or of all."""
        entries = [entry for entry in self._changed().items() if not roots or entry[0][0] in roots]
        return {ATTRIBUTES: torch.frombuffer(bytearray(json.dumps(entries).encode()), dtype=torch.uint8)}

    def restore(self, weights: dict[str, Tensor]) -> list[str]:
        """Returns the names of those that it could not restore, such as an object that training had made."""
        entries = json.loads(weights[ATTRIBUTES].numpy().tobytes()) if ATTRIBUTES in weights else []
        initial_of_changed = {place: self._initial[place] for place in self._changed() if place in self._initial}
        stored = {tuple(place): text for place, text in entries}
        owners = {place: value for place, value, is_leaf in self._walk() if not is_leaf}
        lost = []
        for place, text in (initial_of_changed | stored).items():
            try:
                _assign(owners[place[:-1]], place[-1], json.loads(text))
            except (LookupError, TypeError, ValueError):
                if place in stored:
                    found = sum(place[:depth] in owners for depth in range(1, len(place)))
                    lost.append(_name(place[: found + 1]))
        return list(dict.fromkeys(lost))

    def changed_names(self, root: str) -> list[str]:
        """Those under this root that are stored, but for optimisers."""
        places = (place for place, text in self._changed().items() if not text.startswith('{"optimiser"'))
        return list(dict.fromkeys(_name(place) for place in places if place[0] == root))

    def _changed(self) -> dict[Place, str]:
        changed = {}
        for place, value, is_leaf in self._walk():
            # Layers and generators may be drawn at random before the run's seed is set.
            is_random = isinstance(value, (nn.Parameter, *_GENERATORS.values()))
            if is_leaf and ((text := self._text(value)) != self._initial.get(place) or is_random):
                changed[place] = text
        return changed

    def _walk(self) -> Iterator[tuple[Place, object, bool]]:
        """Every object that the roots reach, and whether it is a value, as against the owner of further ones."""
        seen: dict[int, object] = {key: item for key, item in self._elsewhere.items() if isinstance(item, Tensor)}
        seen |= {id(generator): generator for generator in _GLOBAL_GENERATORS}

        def visit(place: Place, item: object) -> Iterator[tuple[Place, object, bool]]:
            if id(item) in seen or not _may_hold_state(item):
                return
            members = None if self._is_data(item) else _members(item)
            yield place, item, members is None
            if members is not None:
                seen[id(item)] = item
                for key, member in members.items():
                    yield from visit((*place, key), member)

        for name, root in self._roots.items():
            yield from visit((name,), root)

    def _is_data(self, item: object) -> bool:
        """Whether a copy may replace it. A collection of weights must stay, because optimisers refer to them."""
        if isinstance(item, dict):
            return all(map(self._is_data, item.items()))
        if type(item) in (list, tuple, set, deque) and isinstance(item, Iterable):
            return all(map(self._is_data, item))
        if isinstance(item, Tensor):
            return id(item) not in self._elsewhere and not _is_learned(item)
        if isinstance(item, np.ndarray | np.generic):
            return not item.dtype.hasobject
        return item is None or type(item) in (bool, int, float, str)

    def _text(self, value: object) -> str:
        if isinstance(value, Optimizer):
            state = value.state_dict()
            if id(value) in self._elsewhere:
                del state["state"]
            return json.dumps({"optimiser": _encoded(state)})
        for name, kind in _GENERATORS.items():
            if isinstance(value, kind):
                return json.dumps({name: _encoded(_generator_state(value))})
        if isinstance(value, Tensor) or self._is_data(value):
            return json.dumps(_encoded(value))
        return json.dumps({"unstorable": _digest(value)})


def _digest(value: object) -> str:
    """Shows whether a value that cannot be stored has changed, so that it can be named as lost."""
    # A method's pickle holds the whole object that it is bound to, and a function's may search every module for it.
    if not isinstance(value, MethodType | partial | FunctionType | BuiltinFunctionType):
        with suppress(Exception):  # a pickle runs the user's code, and not all can be pickled
            return cast(str, joblib.hash(value))
    return repr(value)


def _generator_state(generator: Any) -> object:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    return generator.getstate() if isinstance(generator, random.Random) else generator.get_state()


def _set_generator_state(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    elif isinstance(generator, random.Random):
        generator.setstate(state)
    else:
        generator.set_state(state)


def _name(place: Place) -> str:
    return ".".join(key for key in place if isinstance(key, str))


def _may_hold_state(item: object) -> bool:
    if isinstance(item, nn.Module | BaseAlgorithm | VecEnvWrapper):
        return True
    return not isinstance(item, (*_NOT_STATE, VecEnv)) and package_of(type(item)) not in OUR_PACKAGES


def _is_learned(item: object) -> bool:
    return isinstance(item, nn.Parameter) or (isinstance(item, Tensor) and item.requires_grad and item.is_leaf)


def _members(item: object) -> Mapping[Any, object] | None:
    """None for an object that is stored as one value, or cannot be looked into."""
    if isinstance(item, nn.Module):
        plain = {name: value for name, value in vars(item).items() if name not in _TORCH_BOOKKEEPING}
        weights = [*item.named_parameters(recurse=False), *item.named_buffers(recurse=False)]
        return dict([*item.named_children(), *weights]) | plain
    if isinstance(item, BaseAlgorithm):
        declared = {name.partition(".")[0] for names in item._get_torch_save_params() for name in names}
        left_out = {*item._excluded_save_params(), *OF_ONE_SESSION} - declared
        return {name: value for name, value in vars(item).items() if name not in left_out}
    if isinstance(item, dict):
        return dict(item) if all(isinstance(key, str | int) for key in item) else None
    if isinstance(item, list | tuple | deque):
        return dict(enumerate(item))
    is_one_value = isinstance(item, (type, ModuleType, Tensor, Optimizer, *_GENERATORS.values()))
    return None if is_one_value else getattr(item, "__dict__", None) or None


def _encoded(value: object) -> object:
    """For JSON. Whatever is not a number or a text says what it is."""
    if isinstance(value, Tensor):
        return {"tensor": base64.b64encode(safetensors.torch.save({"": value.detach().clone().contiguous()})).decode()}
    if isinstance(value, np.ndarray | np.generic):
        np.save(buffer := io.BytesIO(), value, allow_pickle=False)
        return {"array" if isinstance(value, np.ndarray) else "scalar": base64.b64encode(buffer.getvalue()).decode()}
    if isinstance(value, dict):
        return {"dict": [[_encoded(key), _encoded(member)] for key, member in value.items()]}
    if isinstance(value, deque):
        return {"deque": [_encoded(list(value)), value.maxlen]}
    if isinstance(value, list | tuple | set):
        return {type(value).__name__: [_encoded(member) for member in value]}
    return value


def _decoded(stored: object) -> Any:
    if not isinstance(stored, dict):
        return stored
    ((kind, content),) = stored.items()
    if kind == "tensor":
        return safetensors.torch.load(base64.b64decode(content))[""].clone()
    if kind in ("array", "scalar"):
        array = np.load(io.BytesIO(base64.b64decode(content)), allow_pickle=False)
        return array if kind == "array" else array[()]
    if kind == "dict":
        return {_decoded(key): _decoded(member) for key, member in content}
    if kind == "deque":
        return deque(_decoded(content[0]), content[1])
    return _COLLECTIONS[kind](map(_decoded, content))


def _assign(owner: object, key: str | int, stored: object) -> None:
    """Whatever other objects may refer to is changed in place."""
    current = (_members(owner) or {}).get(key)
    if isinstance(current, Optimizer) and isinstance(stored, dict):
        current.load_state_dict(current.state_dict() | _decoded(stored["optimiser"]))
    elif isinstance(stored, dict) and stored.keys() <= _GENERATORS.keys():
        ((name, state),) = stored.items()
        kind = _GENERATORS[name]
        make = np.random.default_rng if kind is np.random.Generator else kind
        generator = current if isinstance(current, kind) else make()
        _set_generator_state(generator, _decoded(state))
        if generator is not current:
            _set(owner, key, generator)
    else:
        value = _decoded(stored)
        if isinstance(current, Tensor) and _is_learned(current):
            current.data = value
        elif isinstance(current, dict) and isinstance(value, dict):  # it may be a defaultdict
            current.clear()
            current.update(value)
        else:
            _set(owner, key, value)


def _set(owner: object, key: Any, value: object) -> None:
    if isinstance(owner, nn.Module):
        setattr(owner, key, value)
    elif isinstance(owner, MutableMapping | list | deque):
        owner[key] = value
    else:
        vars(owner)[key] = value
