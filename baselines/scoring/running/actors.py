"""The one way in which scoring calls a method of observations, and adapters for functions, modules and teams.

`models.py` has the adapter for Stable-Baselines3.
"""

import copy
import hashlib
import inspect
import io
import pickle
import random
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from types import FunctionType, ModuleType
from typing import TYPE_CHECKING, Any, Protocol

import gymnasium
import numpy as np

from rismec_env import InputError, Scenario
from rismec_env.arrays import Array
from rismec_env.errors import warn
from rismec_env.user_code import name_of, package_of, require_function

if TYPE_CHECKING:
    import torch

# An observation or an action for each episode. A user's wrappers decide their type: arrays, or dicts of them.
Batch = Sequence[Any] | Array
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)  # their state is noise, and no memory
# Their models keep no memory: `predict` hands its state out, and is given it again.
MODEL_PACKAGES = ("stable_baselines3", "sb3_contrib", "agents")


class Actor(Protocol):
    """A method that meets some episodes side by side, from their start to their end."""

    batched: bool  # if it is not, it meets one episode at a time
    takes_masks: bool  # whether it wants the env's `action_masks()`

    def reset(self) -> None:
        """New episodes begin."""

    def act(self, observations: Batch, masks: Array | None = None) -> Batch:
        """The actions, which are the caller's to keep."""


class FunctionActor:
    """A function, or an object that can be called."""

    def __init__(self, function: Callable[..., object], scenario: Scenario, batched: bool, role: str) -> None:
        parameters = parameters_of(function)
        self.batched = batched
        self.takes_masks = "action_masks" in parameters
        self.reset = reset_of(function)
        self.role = role
        if "scenario" in parameters and parameters["scenario"].default is inspect.Parameter.empty:
            comes_first = next(iter(parameters)) == "scenario"
            function = partial(function, scenario) if comes_first else partial(function, scenario=scenario)
        if self.takes_masks and parameters["action_masks"].default is inspect.Parameter.empty:
            function = partial(function, action_masks=None)
        self.function = require_function("policy", function, "observation")

    def act(self, observations: Batch, masks: Array | None = None) -> Batch:
        options = {} if masks is None else {"action_masks": masks if self.batched else masks[0]}
        if not self.batched:
            return [copy.deepcopy(self._answer(observations[0], options))]
        return unstacked(self._answer(stacked(observations), options), len(observations), self.role)

    def _answer(self, observation: object, options: Mapping[str, object]) -> object:
        answer = self.function(observation, **options)
        if isinstance(answer, tuple) and len(answer) == 2 and answer[1] is None:
            raise InputError(
                f"the {self.role} returns (action, state), as a model's predict does: give the model itself, or "
                "return only the action"
            )
        return answer


def is_torch_module(item: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(item, torch.nn.Module)


class ModuleActor:
    """A torch module, which gets tensors and is called in evaluation mode."""

    batched = True

    def __init__(self, module: "torch.nn.Module", role: str) -> None:
        self.module = module
        self.takes_masks = "action_masks" in parameters_of(module.forward)
        self.reset = reset_of(module)
        self.role = role

    def act(self, observations: Batch, masks: Array | None = None) -> Batch:
        torch = sys.modules["torch"]
        weights = next(self.module.parameters(), torch.zeros(()))
        inputs = _each_array(lambda rows: torch.as_tensor(rows).to(weights), stacked(observations))
        options = {} if masks is None else {"action_masks": torch.as_tensor(masks, device=weights.device)}
        modes = {part: part.training for part in self.module.modules()}
        self.module.eval()
        try:
            with torch.no_grad():
                actions = self.module(inputs, **options)
        except RuntimeError as error:
            shape = _each_array(np.shape, stacked(observations))
            raise InputError(
                f"the module {name_of(self.module)} fails on observations of the shape {shape}: {error}"
            ) from error
        finally:
            for part, mode in modes.items():
                part.training = mode
        if not torch.is_tensor(actions):
            raise InputError(f"the module {name_of(self.module)} must return one tensor of actions")
        actions = actions.double() if actions.is_floating_point() else actions
        return unstacked(actions.detach().cpu().numpy(), len(observations), self.role)


class TeamActor:
    """An actor for each agent of a parallel env, which gets its own observation and no other."""

    takes_masks = False

    def __init__(self, members: Mapping[str, Actor]) -> None:
        self.members = members
        self.batched = all(member.batched for member in members.values())

    def reset(self) -> None:
        for member in self.members.values():
            member.reset()

    def act(self, observations: Batch, masks: Array | None = None) -> Batch:
        by_agent = [member.act([one[agent] for one in observations]) for agent, member in self.members.items()]
        return [dict(zip(self.members, actions, strict=True)) for actions in zip(*by_agent, strict=True)]


def stacked(observations: Batch) -> Any:
    """With a leading axis for the episodes. Of a Dict or a Tuple space, each entry gets that axis."""
    if isinstance(observations, np.ndarray):
        return observations
    return _each_array(lambda *rows: np.stack(rows), *observations)


def unstacked(actions: Any, count: int, role: str) -> Batch:
    """A copy of a batched method's answer, as it may use the same array for its next one."""
    if isinstance(actions, Mapping):
        columns = [unstacked(column, count, role) for column in actions.values()]
        return [dict(zip(actions, row, strict=True)) for row in zip(*columns, strict=True)]
    if np.shape(actions)[:1] != (count,):
        raise InputError(f"the batched {role} gave the shape {np.shape(actions)} for {count} observations")
    return np.asarray(actions).copy()


def _each_array(function: Callable[..., object], *alike: Any) -> Any:
    """Apply `function` to arrays, or to those under each key of dicts and at each place of tuples."""
    if isinstance(alike[0], Mapping):
        return {key: _each_array(function, *(one[key] for one in alike)) for key in alike[0]}
    if isinstance(alike[0], tuple):
        return tuple(_each_array(function, *parts) for parts in zip(*alike, strict=True))
    return function(*alike)


def parameters_of(function: Callable[..., object]) -> dict[str, inspect.Parameter]:
    try:
        return dict(inspect.signature(function).parameters)
    except ValueError:  # some built-ins have no signature
        return {}


def accepts(function: Callable[..., object], *positional: object, **keywords: object) -> bool:
    try:
        inspect.signature(function).bind(*positional, **keywords)
    except (TypeError, ValueError):
        return False
    return True


def state_holder(method: object) -> object:
    """The object that holds what a method remembers: itself, or the one behind a partial or a bound method."""
    if isinstance(method, partial) and not hasattr(method, "reset"):
        return state_holder(method.func)
    if inspect.ismethod(method) and not isinstance(method.__self__, gymnasium.Env):  # scoring resets an env itself
        return method.__self__
    return method


def _own_reset(method: object) -> Callable[[], object] | None:
    reset = getattr(state_holder(method), "reset", None)
    return reset if callable(reset) and accepts(reset) else None


def reset_of(method: object) -> Callable[[], Any]:
    """The method's `reset()`, or nothing to do if it has none."""
    return _own_reset(method) or (lambda: None)


def copy_for_another_agent(method: object) -> object:
    """Agents that share a method must not share what it remembers. Copies of a generator would all draw the same."""
    if _is_library_object(state_holder(method)):
        return method
    with suppress(TypeError, RuntimeError, pickle.PicklingError):  # it holds a lock, a file or a tensor's graph
        memo: dict[int, Any] = {}
        copy.deepcopy(method, memo)
        parts = memo.get(id(memo), ())  # where deepcopy lists all that it has copied
        twin = copy.deepcopy(method, {id(part): part for part in parts if isinstance(part, _GENERATORS)})
        # The copy of a function is that function, and a reset of its own shows that it remembers.
        if state_holder(twin) is not state_holder(method) or _own_reset(method) is None:
            return twin
    if _own_reset(method) is not None:
        raise InputError(
            f"the agents share {name_of(method)}, which has a reset and cannot be copied, so its memory would pass "
            "between them: give a dict with a new one for each agent"
        )
    return method


@contextmanager
def warning_of_leaks(methods: Iterable[object]) -> Iterator[None]:
    """Speak up if a method that has no `reset()` changes as it plays, since the next episode then starts from there."""
    watched = [method for method in methods if _own_reset(method) is None]
    before = [_memory_digests(method) for method in watched]
    yield
    for method, digests in zip(watched, before, strict=True):
        if changed := [name for name, digest in _memory_digests(method).items() if digest != digests.get(name)]:
            warn(
                f"{name_of(state_holder(method))} changes its {', '.join(changed)} as it plays, and has no method "
                "reset() without arguments. If that is its memory, it passes from each episode to the next: clear it "
                "in such a method"
            )


def _is_library_object(item: object) -> bool:
    return package_of(type(item)) in MODEL_PACKAGES


def _variables_of(method: object) -> dict[str, object]:
    """By name, all that it may remember in: its attributes, the variables of its closure, and a partial's arguments."""
    if isinstance(method, partial):
        positional = dict(zip(parameters_of(method.func), method.args, strict=False))
        return _variables_of(method.func) | positional | method.keywords
    holder = state_holder(method)
    if _is_library_object(holder):
        return {}
    variables = dict(getattr(holder, "__dict__", {}))
    if is_torch_module(holder):
        del variables["training"]  # the first call may switch it off
    if inspect.isfunction(holder):
        with suppress(ValueError):  # one of them has no value yet
            variables |= inspect.getclosurevars(holder).nonlocals
    return variables


class _MemoryPickler(pickle.Pickler):
    """Leaves out, at any depth, what changes without being the method's memory, and code, which may not pickle."""

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, (*_GENERATORS, gymnasium.Env, ModuleType)) or _is_library_object(value):
            return tuple, ()
        if isinstance(value, FunctionType) and "<" in value.__qualname__:  # a lambda or a nested function
            return tuple, ()
        if is_torch_module(value):
            return dict, (), None, None, iter(_variables_of(value).items())
        return NotImplemented


def _memory_digests(method: object) -> dict[str, bytes]:
    digests = {}
    for name, value in _variables_of(method).items():
        with suppress(TypeError, ValueError, RuntimeError, AttributeError, pickle.PicklingError):  # not all pickle
            _MemoryPickler(pickled := io.BytesIO()).dump(value)
            digests[name] = hashlib.sha256(pickled.getvalue()).digest()
    return digests
