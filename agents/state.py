"""What a run stores of a model: the state that it acts by, and the checkpoint that its training goes on from.

All of it is tensors and JSON. A pickle would hold any object in one call, but opening a stranger's would run code.
"""

import base64
import io
import json
import logging
import zipfile
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, MutableMapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import gymnasium
import numpy as np
import safetensors.torch
import torch
from gymnasium.envs.registration import EnvSpec
from safetensors import SafetensorError, safe_open
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.buffers import BaseBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.distributions import Distribution
from stable_baselines3.common.save_util import recursive_getattr
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from torch import Tensor, nn
from torch.optim import Optimizer

from baselines.scoring.validation import Measured
from rismec_env import InputError
from rismec_env.errors import warn
from rismec_env.files.atomic import write_bytes
from rismec_env.user_code import OUR_PACKAGES

Weights = dict[str, Tensor]
Place = tuple[str | int, ...]  # the names and indices that lead to an attribute

LIBRARIES = ("stable_baselines3", "sb3_contrib", "agents")
ATTRIBUTES = "rismec:attributes"  # among weights, the tensor that holds `Attributes` as JSON
_OUR_ACTORS = ("controller.", "actor.")
# The parts of Stable-Baselines3's own policies that a deterministic action never reads.
_CRITICS = ("critic.", "critic_target.", "actor_target.", "value_net.", "mlp_extractor.value_net.", "log_std")
# An algorithm's attributes that belong to one call of `learn`, or that a checkpoint holds by itself.
_OF_ONE_SESSION = {
    *("num_timesteps", "_n_updates", "_total_timesteps", "_num_timesteps_at_start", "_current_progress_remaining"),
    *("_last_obs", "_last_original_obs", "_last_episode_starts", "_last_lstm_states", "_episode_num"),
    *("start_time", "seed", "action_noise", "ep_info_buffer", "ep_success_buffer"),
}
_NOT_STATE = (
    *(gymnasium.Env, gymnasium.Space, EnvSpec, BaseBuffer, BaseCallback, logging.Logger),
    *(Distribution, torch.distributions.Distribution),
)
_TORCH_BOOKKEEPING = set(vars(nn.Module()))
_COLLECTIONS = {kind.__name__: kind for kind in (list, tuple, set)}


class Header(TypedDict):
    """What a file says of its tensors."""

    steps: int
    seconds: float
    kept_steps: NotRequired[int]  # those of its weights, if they are not the last ones
    warnings: NotRequired[list[str]]  # for whoever scores them
    curve: NotRequired[list[Measured]]  # this and the next are a checkpoint's
    updates: NotRequired[int]


def write_tensors(path: Path, tensors: Weights, header: Header) -> None:
    write_bytes(path, safetensors.torch.save(copied(tensors), {"state": json.dumps(header)}))


def read_tensors(path: Path) -> tuple[Weights, Header]:
    """The tensors are copies: the file's own map it, and Windows cannot replace a file that is mapped."""
    if not path.is_file():
        raise InputError(f"{path.parent} has no {path.name}")
    try:
        with safe_open(path, "pt") as file:
            names = file.keys()
            return {name: file.get_tensor(name).clone() for name in names}, json.loads(file.metadata()["state"])
    except (SafetensorError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged ({error})") from None


def copied(tensors: Weights) -> Weights:
    return {name: tensor.detach().clone().contiguous() for name, tensor in tensors.items()}


def _under(group: str, tensors: Weights) -> Weights:
    return {name.removeprefix(f"{group}/"): tensor for name, tensor in tensors.items() if name.startswith(f"{group}/")}


def package_of(item: object) -> str:
    return getattr(item, "__module__", "").partition(".")[0]


def load_fitting(policy: nn.Module, weights: Weights) -> None:
    """For the same network on other spaces. A library's critic then has other sizes, but it does not act."""
    own = policy.state_dict()
    fitting = {name: tensor for name, tensor in weights.items() if name in own and tensor.shape == own[name].shape}
    policy.load_state_dict(fitting, strict=False)


def acting_weights(policy: nn.Module) -> Weights:
    """Those that may decide a deterministic action: all of them, unless we know the policy's class."""
    weights = policy.state_dict()
    if package_of(type(policy)) == "agents":
        return {name: tensor for name, tensor in weights.items() if name.startswith(_OUR_ACTORS)}
    if package_of(type(policy)) == "stable_baselines3":
        return {name: tensor for name, tensor in weights.items() if not name.startswith(_CRITICS)}
    return dict(weights)


def fits(policy: nn.Module, weights: Weights, whole: bool = False) -> bool:
    """Whether `weights` are this policy's, and hold all that it acts by, or with `whole` all that it has."""
    own = policy.state_dict()
    needed = own if whole else acting_weights(policy)
    stored_by_1_0 = all(name.startswith(_OUR_ACTORS) for name in weights)  # also of a subclass of our policies
    if hasattr(policy, "design") and stored_by_1_0:
        needed = {name: tensor for name, tensor in own.items() if name.startswith(_OUR_ACTORS)}
    has_all = all(name in weights and weights[name].shape == tensor.shape for name, tensor in needed.items())
    return has_all and weights.keys() <= {*own, ATTRIBUTES}


class Attributes:
    """What objects hold outside a `state_dict`, such as a Lagrange multiplier, running statistics or an optimiser.

    Only what has changed since this was made is stored. The rest comes from the constructors, which may give it
    other sizes on another scenario. `stored_elsewhere` are tensors and optimisers that a file has already.
    """

    def __init__(self, roots: Mapping[str, object], stored_elsewhere: Iterable[object] = ()) -> None:
        self._roots = roots
        self._elsewhere = {id(item): item for item in stored_elsewhere}
        self._initial = {place: self._text(value) for place, value, is_leaf in self._walk() if is_leaf}

    def saved(self, *roots: str) -> Weights:
        """Of these roots, or of all."""
        entries = [entry for entry in self._changed().items() if not roots or entry[0][0] in roots]
        return {ATTRIBUTES: torch.frombuffer(bytearray(json.dumps(entries).encode()), dtype=torch.uint8)}

    def restore(self, weights: Weights) -> list[str]:
        """Returns the names of those that it could not restore, such as an object that training had made."""
        entries = json.loads(weights[ATTRIBUTES].numpy().tobytes()) if ATTRIBUTES in weights else []
        unchanged = {place: self._initial[place] for place in self._changed() if place in self._initial}
        stored = {tuple(place): text for place, text in entries}
        owners = {place: value for place, value, is_leaf in self._walk() if not is_leaf}
        lost = []
        for place, text in (unchanged | stored).items():
            try:
                _assign(owners[place[:-1]], place[-1], json.loads(text))
            except (LookupError, TypeError, ValueError):
                if place in stored:
                    found = sum(place[:depth] in owners for depth in range(1, len(place)))
                    lost.append(".".join(key for key in place[: found + 1] if isinstance(key, str)))
        return list(dict.fromkeys(lost))

    def _changed(self) -> dict[Place, str]:
        changed = {}
        for place, value, is_leaf in self._walk():
            # Layers and generators may be drawn at random before the run's seed is set.
            is_random = isinstance(value, nn.Parameter | np.random.Generator)
            if is_leaf and ((text := self._text(value)) != self._initial.get(place) or is_random):
                changed[place] = text
        return changed

    def _walk(self) -> Iterator[tuple[Place, object, bool]]:
        """Every object that the roots reach, and whether it is a value, as against the owner of further ones."""
        seen: dict[int, object] = {key: item for key, item in self._elsewhere.items() if isinstance(item, Tensor)}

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
        if isinstance(value, np.random.Generator):
            return json.dumps({"generator": _encoded(value.bit_generator.state)})
        if isinstance(value, Tensor) or self._is_data(value):
            return json.dumps(_encoded(value))
        return json.dumps({"unstorable": repr(value)})  # which at least shows a change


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
        left_out = {*item._excluded_save_params(), *_OF_ONE_SESSION} - declared
        return {name: value for name, value in vars(item).items() if name not in left_out}
    if isinstance(item, dict):
        return dict(item) if all(isinstance(key, str | int) for key in item) else None
    if isinstance(item, list | tuple | deque):
        return dict(enumerate(item))
    is_code = isinstance(item, type | type(json))
    return None if is_code or isinstance(item, Tensor | Optimizer) else getattr(item, "__dict__", None) or None


def _encoded(value: object) -> object:
    """For JSON. Whatever is not a number or a text says what it is."""
    if isinstance(value, Tensor):
        return {"tensor": base64.b64encode(safetensors.torch.save(copied({"": value}))).decode()}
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
    elif isinstance(stored, dict) and "generator" in stored:
        generator = current if isinstance(current, np.random.Generator) else np.random.default_rng()
        generator.bit_generator.state = _decoded(stored["generator"])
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


@dataclass
class Progress:
    steps: int = 0
    seconds: float = 0.0
    curve: list[Measured] = field(default_factory=list)  # the validation points
    best_weights: Weights = field(default_factory=dict)  # of the best point by a user's reward, if there is one


class ModelState:
    """Takes the state out of a newly built model, and puts it back.

    Our own classes keep theirs in tensors. With `users_code`, every attribute is followed too, and also those of
    `env_layers`, the user's wrappers.
    """

    def __init__(self, model: BaseAlgorithm, users_code: bool, env_layers: Iterable[object] = ()) -> None:
        self.model = model
        # Whether more than the policy decides an action.
        self.acts_as_a_whole = package_of(model.predict) not in LIBRARIES or model.get_vec_normalize_env() is not None
        self._attributes = None
        if users_code:
            roots = {"policy": model.policy, "algorithm": model, "batch": model.env, "env": [*map(vars, env_layers)]}
            stored = [*model.policy.state_dict(keep_vars=True).values(), *self._declared()[0].values()]
            self._attributes = Attributes(roots, stored)

    def acting(self) -> Weights:
        """What an agent needs."""
        if self.acts_as_a_whole:
            return self.whole()
        return copied(acting_weights(self.model.policy)) | self._saved("policy")

    def whole(self) -> Weights:
        return copied(self.model.policy.state_dict()) | self._saved("policy", "algorithm", "batch")

    def _saved(self, *roots: str) -> Weights:
        return {} if self._attributes is None else self._attributes.saved(*roots)

    def load(self, weights: Weights) -> list[str]:
        """Returns the names of the attributes that it could not restore."""
        load_fitting(self.model.policy, weights)
        return [] if self._attributes is None else self._attributes.restore(weights)

    def start_from(self, weights: Weights) -> None:
        """Load them, and give them to the copies that some algorithms learn with."""
        self.load(weights)
        policy = self.model.policy
        if hasattr(policy, "actor_target"):
            policy.get_submodule("actor_target").load_state_dict(policy.get_submodule("actor").state_dict())
        self._copy_to_ars()

    def _copy_to_ars(self) -> None:
        """sb3-contrib's ARS learns a vector of its own."""
        if any(cls.__name__ == "ARS" and package_of(cls) == "sb3_contrib" for cls in type(self.model).__mro__):
            vars(self.model)["weights"] = torch.as_tensor(self.model.policy.parameters_to_vector())

    def _declared(self) -> tuple[dict[str, nn.Module | Optimizer], Weights]:
        """The modules and optimisers, and the loose tensors, that the algorithm tells Stable-Baselines3 to save."""
        names, variables = self.model._get_torch_save_params()
        parts = {name: recursive_getattr(self.model, name) for name in names}
        return parts, {name: recursive_getattr(self.model, name) for name in variables}

    def save_checkpoint(self, path: Path, progress: Progress) -> None:
        parts, variables = self._declared()
        groups = {"variable": variables, "best": progress.best_weights}
        for name, part in parts.items():
            if isinstance(part, Optimizer):
                groups |= {f"{name}/{index}": moments for index, moments in part.state_dict()["state"].items()}
            else:
                groups[name] = part.state_dict()
        tensors = {
            f"{group}/{name}": torch.as_tensor(value)
            for group, values in groups.items()
            for name, value in values.items()
            if value is not None
        }
        header = Header(steps=progress.steps, seconds=progress.seconds)
        header |= {"curve": progress.curve, "updates": self.model._n_updates}
        write_tensors(path, tensors | self._saved(), header)

    def restore_checkpoint(self, path: Path, model_zip: Path) -> Progress:
        """Returns the progress that was saved. The schedules follow from its step count."""
        tensors, header = read_tensors(path)
        parts, variables = self._declared()
        try:
            for name, part in parts.items():
                if isinstance(part, Optimizer):
                    moments: dict[int, Weights] = {}
                    for key, tensor in _under(name, tensors).items():
                        index, moment = key.split("/")
                        moments.setdefault(int(index), {})[moment] = tensor
                    part.load_state_dict(part.state_dict() | {"state": moments})
                else:
                    part.load_state_dict(_under(name, tensors))
            for name, tensor in variables.items():
                tensor.data.copy_(_under("variable", tensors)[name])
            self.model.num_timesteps = header["steps"]
            self.model._n_updates = header["updates"]
            progress = Progress(header["steps"], header["seconds"], header["curve"], _under("best", tensors))
        except (RuntimeError, KeyError, ValueError) as error:
            raise InputError(f"{path} does not belong to this run ({str(error).splitlines()[0]})") from None
        self._copy_to_ars()
        if ATTRIBUTES not in tensors and package_of(type(self.model)) not in LIBRARIES and progress.steps:
            self._take_numbers_from(model_zip)
        elif self._attributes and (lost := self._attributes.restore(tensors)):
            warn(f"{', '.join(lost)} cannot be restored, and so starts afresh: make it in __init__, from plain data")
        return progress

    def _take_numbers_from(self, model_zip: Path) -> None:
        """An earlier release's checkpoint has no attributes, but its model.zip has the algorithm's numbers as JSON."""
        with suppress(OSError, KeyError, ValueError, zipfile.BadZipFile), zipfile.ZipFile(model_zip) as archive:
            for name, value in json.loads(archive.read("data")).items():
                if isinstance(value, int | float) and name not in _OF_ONE_SESSION:
                    vars(self.model)[name] = value
        name = type(self.model).__name__
        warn(
            f"an earlier release stored only the weights and the plain numbers of {name}: any other state starts afresh"
        )


def kept_weights(checkpoint: Path) -> Weights:
    """All of the policy that its run keeps."""
    tensors = read_tensors(checkpoint)[0]
    return _under("best", tensors) or _under("policy", tensors)
