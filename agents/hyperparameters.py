"""Checking hyperparameters against the signature of the class that takes them."""

import ast
import inspect
import json
import math
import re
from contextlib import suppress
from typing import Any

from rismec_env import InputError
from rismec_env.errors import require_choice
from rismec_env.limits import plain, require_count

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
}
_POSITIVE = ("learning_rate", "initial_noise", "final_noise", "clip_range", "max_grad_norm", "tau", "clip_range_vf")
_SHARES = ("gamma", "gae_lambda", "tau")
_NOT_NEGATIVE = (
    *("ent_coef", "vf_coef", "target_kl", "rms_prop_eps", "target_policy_noise", "target_noise_clip"),
    *("feasible_bonus", "actor_rate", "box_penalty", "soft_limit", *_SHARES),
)
# The kinds of value, each with the words that stand for it in an annotation, and with its name in messages.
_KINDS = {
    bool: ("bool", "true or false"),
    int: ("int", "a whole number"),
    float: ("float", "a number"),
    str: ("str|Literal|Module", "a text"),
    list: ("list|tuple|Sequence|Iterable", "a list, such as [64, 64]"),
    dict: ("dict|Mapping", 'a dict, such as {"pi": [64]}'),
    type(None): ("None|NoneType|Optional", "none"),
}


def parameters_of(cls: type, leading: int) -> Parameters:
    """The constructor's after its `leading` ones, and its parents' as far as it passes keywords on to them."""
    found: Parameters = {}
    for parent in cls.__mro__[:-1]:
        if "__init__" not in vars(parent):
            continue
        parameters = list(inspect.signature(vars(parent)["__init__"]).parameters.values())[1:]
        for place, parameter in enumerate(parameters):
            named = parameter.kind is parameter.KEYWORD_ONLY
            if named or (parameter.kind is parameter.POSITIONAL_OR_KEYWORD and place >= leading):
                found.setdefault(parameter.name, parameter)
        if all(parameter.kind is not parameter.VAR_KEYWORD for parameter in parameters):
            break
    return found


def parameter_like(name: str, default: object) -> inspect.Parameter:
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)


def _kinds_of(parameter: inspect.Parameter) -> list[type]:
    """By its annotation, or else by its default. With neither, it takes any."""
    annotation = parameter.annotation
    text = "" if annotation is parameter.empty else annotation if isinstance(annotation, str) else repr(annotation)
    text = text.replace("type[torch.nn.modules.module.Module]", "Module").replace("type[nn.Module]", "Module")
    for wrapper in ("Optional", "Union"):
        text = re.sub(rf"(?:typing\.)?{wrapper}\[(.*)\]", r"\1 None" if wrapper == "Optional" else r"\1", text)
    while (outer := re.sub(r"\[[^\[\]]*\]", "", text)) != text:  # list[int] takes no int
        text = outer
    kinds = [kind for kind, (words, _) in _KINDS.items() if re.search(rf"\b({words})\b", text, re.IGNORECASE)]
    if kinds and kinds != [type(None)]:
        return kinds
    default = list(parameter.default) if isinstance(parameter.default, tuple) else parameter.default
    if default is None or type(default) not in _KINDS:
        return list(_KINDS)
    return [int, float] if type(default) is int else [type(default)]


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
    def converted(item: Any) -> object:
        if inspect.isclass(item) and item.__module__ == "torch.nn.modules.activation":
            return item.__name__
        return item.tolist()

    try:
        return json.loads(json.dumps(plain(value), default=converted))
    except (AttributeError, TypeError):
        raise InputError(f"{name} is stored in run.json, so it must be a number, a text, a list or a dict") from None


def checked(parameter: inspect.Parameter, given: object, known_name: bool = True) -> object:
    """`given` as the kind of value that the parameter takes. With `known_name`, our limits for that name hold too."""
    name = parameter.name
    kinds = _kinds_of(parameter)
    if kinds == [bool]:
        require_choice(f"value of {name}", str(given).lower(), ("true", "false"))
        return str(given).lower() == "true"
    value = _as_plain_data(name, _parsed(given) if isinstance(given, str) and kinds != [str] else given)
    if isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value):
        if float in kinds or int in kinds:
            return _checked_number(name if known_name else "", parameter, value, kinds)
        value = [value] if list in kinds else value  # one layer
    if type(value) in kinds and not isinstance(value, float):
        return value
    if str in kinds and isinstance(given, str):
        return given
    raise InputError(f"{name} must be {' or '.join(_KINDS[kind][1] for kind in kinds)}, not {given!r}")


def _checked_number(known_name: str, parameter: inspect.Parameter, number: float, kinds: list[type]) -> float:
    whole = int(number) if number == int(number) else number
    if known_name in COUNTS:
        return require_count(known_name, whole, *COUNTS[known_name])
    too_low = (number < 0 and known_name in _NOT_NEGATIVE) or (number <= 0 and known_name in _POSITIVE)
    if too_low or (number > 1 and known_name in _SHARES):
        raise InputError(f"{known_name} cannot be {number:g}")
    if float not in kinds:
        return require_count(parameter.name, whole, -(2**63), 2**63)
    return whole if int in kinds else float(number)
