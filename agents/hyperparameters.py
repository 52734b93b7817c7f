"""Checking hyperparameters against the signature of the class that takes them."""

import ast
import inspect
import json
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from pydantic import PydanticUserError, TypeAdapter, ValidationError

from rismec_env import InputError
from rismec_env.sizes import plain, require_count

Hyperparameters = dict[str, Any]  # plain data, which JSON can hold
Parameters = dict[str, inspect.Parameter]

# Far wider than real use. They refuse at once what would run out of memory.
COUNTS = {
    "n_envs": (2, 65_536),
    "width": (1, 2048),
    "rounds": (1, 32),
    "n_steps": (1, 65_536),
    "batch_size": (2, 2**20),
    "n_epochs": (1, 1000),
    "buffer_size": (1, 10**8),
    "learning_starts": (0, 10**12),
    "train_freq": (1, 10**6),
    "gradient_steps": (-1, 10**6),
    "policy_delay": (1, 1000),
    "target_update_interval": (1, 10**6),
    "group_size": (2, 1024),
    "replicas": (1, 1024),
}
_POSITIVE = (
    *("learning_rate", "initial_noise", "final_noise", "clip_range", "max_grad_norm", "tau", "clip_range_vf"),
    "mean_over_marginal",
)
_SHARES = ("gamma", "gae_lambda", "tau", "charge_discount")
_NOT_NEGATIVE = (
    *("ent_coef", "vf_coef", "target_kl", "rms_prop_eps", "target_policy_noise", "target_noise_clip"),
    *("feasible_bonus", "actor_rate", "box_penalty", "soft_limit", "charge_weight", "muon_step", *_SHARES),
)
# What a value must be, by pydantic's names for the ways in which it is not.
_WANTED = {
    "bool_type": "true or false",
    "int_type": "a whole number",
    "float_type": "a number",
    "string_type": "a text",
    "list_type": "a list, such as [64, 64]",
    "tuple_type": """a list, with its texts in quotes, such as '[1, "episode"]'""",
    "dict_type": """a dict, in quotes for the shell, such as '{"pi": [64], "vf": [64]}'""",
}
_USE_A_CLASS = "Set a class or a function in a class of your own, and give that to --policy or --algo"
_WANTS_CODE = ("callable_type", "is_subclass_of", "is_type", "needs_python_object")


def parameters_of(cls: type, leading: int) -> Parameters:
    """The constructor's after its `leading` ones, and its parents' as far as it passes keywords on to them."""
    found: Parameters = {}
    for parent in cls.__mro__[:-1]:
        if "__init__" not in vars(parent):
            continue
        signature = inspect.signature(vars(parent)["__init__"])
        with suppress(NameError, AttributeError, TypeError):  # an annotation may be for type checkers only
            signature = inspect.signature(vars(parent)["__init__"], eval_str=True)
        parameters = list(signature.parameters.values())[1:]
        for place, parameter in enumerate(parameters):
            named = parameter.kind is parameter.KEYWORD_ONLY
            if named or (parameter.kind is parameter.POSITIONAL_OR_KEYWORD and place >= leading):
                found.setdefault(parameter.name, parameter)
        if all(parameter.kind is not parameter.VAR_KEYWORD for parameter in parameters):
            break
    return found


def parameter_like(name: str, default: object) -> inspect.Parameter:
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)


def _type_of(parameter: inspect.Parameter) -> Any:
    """By its annotation, or else by its default. With neither, it takes any value."""
    default = parameter.default
    if parameter.name == "activation_fn":  # it is stored by its name
        return str
    if parameter.annotation is not parameter.empty and not isinstance(parameter.annotation, str):
        return parameter.annotation
    if default is not parameter.empty and callable(default):
        return Callable
    by_default = {bool: bool, int: int | float, float: float, str: str, list: list, tuple: list, dict: dict}
    return by_default.get(type(default), object)


def _parsed(text: str) -> object:
    """A value as typed on the command line: JSON, a Python literal, or else the text itself."""
    words = {"true": True, "false": False, "none": None}
    if text.strip().lower() in words:
        return words[text.strip().lower()]
    for parse in (json.loads, ast.literal_eval, float):
        with suppress(ValueError, SyntaxError):
            return parse(text)
    return text


def _as_plain_data(name: str, value: object) -> object:
    def converted(item: type | np.ndarray | np.generic) -> object:
        if isinstance(item, np.ndarray | np.generic):
            return item.tolist()
        if isinstance(item, type) and item.__module__ == "torch.nn.modules.activation":
            return item.__name__
        raise TypeError

    try:
        return json.loads(json.dumps(plain(value), default=converted))
    except TypeError:
        raise InputError(
            f"{name} is stored in run.json, so it must be a number, a text, a list or a dict. {_USE_A_CLASS}"
        ) from None


def checked(parameter: inspect.Parameter, given: object, known_name: bool = True) -> object:
    """`given` as the kind of value that the parameter takes. With `known_name`, our limits for that name hold too."""
    name = parameter.name
    wanted = _type_of(parameter)
    value = _as_plain_data(name, _parsed(given) if isinstance(given, str) and wanted is not str else given)
    if value is None and parameter.default is None:
        return None
    readings = [value, given] if isinstance(given, str) else [value]
    if isinstance(value, int | float) and not isinstance(value, bool):
        if not math.isfinite(value):
            raise InputError(f"{name} must be a finite number, not {given!r}")
        value = int(value) if value == int(value) else value  # as in 1e5
        if known_name:
            _require_in_range(name, value)
        readings[:1] = value, [value]  # one layer
    errors = []
    for reading in readings:
        try:
            valid = TypeAdapter[object](wanted).validate_json(json.dumps(reading), strict=True)
            return valid if isinstance(valid, float) else reading
        except PydanticUserError:  # a type that it does not know, such as an array
            return reading
        except ValidationError as error:
            errors.append(error.errors())
    if all(error["type"] in _WANTS_CODE for error in errors[0]):
        raise InputError(f"{name} takes code, which a run cannot store among its settings. {_USE_A_CLASS}")
    kinds = [_WANTED.get(error["type"], error["msg"]) for error in errors[0] if error["type"] not in _WANTS_CODE]
    inside = "hold" if any(isinstance(step, int) for error in errors[0] for step in error["loc"]) else "be"
    raise InputError(f"{name} must {inside} {' or '.join(dict.fromkeys(kinds))}, not {given!r}")


def _require_in_range(name: str, number: float) -> None:
    if name in COUNTS:
        require_count(name, number, *COUNTS[name])
    too_low = (number < 0 and name in _NOT_NEGATIVE) or (number <= 0 and name in _POSITIVE)
    if too_low or (number > 1 and name in _SHARES):
        lower = "above 0" if name in _POSITIVE else "at least 0"
        upper = " and at most 1" if name in _SHARES else ""
        raise InputError(f"{name} cannot be {number:g}: it must be {lower}{upper}")


def check_layers(net_arch: list[int] | dict[str, list[int]] | None, on_policy: bool) -> None:
    """Stable-Baselines3 passes over a key that it does not know, and builds layers of no units."""
    keys = ("pi", "vf" if on_policy else "qf")
    by_key = net_arch if isinstance(net_arch, dict) else dict.fromkeys(keys, net_arch)
    # Only its on-policy algorithms have a default, no hidden layer, for a key that is left out.
    if by_key.keys() - keys or (not on_policy and len(by_key) < len(keys)):
        raise InputError(f"net_arch takes the keys {' and '.join(keys)} for this algorithm, not {' and '.join(by_key)}")
    for sizes in by_key.values():
        if any(isinstance(size, int) and size < 1 for size in sizes or ()):
            raise InputError(f"each layer of net_arch needs at least 1 unit, and it has {sizes}")
