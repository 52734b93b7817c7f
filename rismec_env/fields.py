"""Declaring a scenario's fields, and checking the names and values that users give for them.

A validation library would check only the ranges. The units, and the lists that may be one value, are our own.
"""

import dataclasses
import re
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any, TypeVar

import numpy as np

from rismec_env.errors import InputError, require_choice
from rismec_env.sizes import MAX_DEVICES, plain
from rismec_env.units import decibel_units, to_si

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")
# Names that users reach for, whose nearest spelling among the fields means something else.
_DERIVED = {
    **dict.fromkeys(
        ("num_devices", "n_devices", "devices", "num_users", "users", "k"),
        "the number of devices is the length of device_positions, so list a position for each device",
    ),
    **dict.fromkeys(
        ("noise_power", "noise", "sigma2"), "set noise_density, which is the noise power over the bandwidth"
    ),
    **dict.fromkeys(("n", "elements", "ris_elements"), "the size of the RIS is num_elements"),
    **dict.fromkeys(("beacon_power", "p_max", "pmax"), "the beacon's power is max_beacon_power"),
    "transmit_power": "a device's power is part of the decision, and the beacon's is max_beacon_power",
}


def field_rule(default: object, kind: str, unit: str, low: float, high: float, doc: str, whole: bool = False) -> Any:
    """The ranges are far wider than real use. They keep every result finite. A count is always `whole`."""
    metadata = {"kind": kind, "unit": unit, "low": low, "high": high, "doc": doc, "whole": whole or kind == "count"}
    return dataclasses.field(default=default, metadata=metadata)


def choice_rule(default: str, choices: Iterable[str], doc: str) -> Any:
    return dataclasses.field(default=default, metadata={"kind": "choice", "unit": "", "choices": choices, "doc": doc})


def add_fields(instance: object, base: type, names: tuple[str, ...]) -> None:
    """Make a model's additions real fields of a frozen dataclass, so that `dataclasses.replace` keeps them."""
    if names:
        object.__setattr__(instance, "__class__", _class_with(base, names))


@cache
def _class_with(base: type, names: tuple[str, ...]) -> type:
    fields = [(name, np.ndarray, dataclasses.field(kw_only=True)) for name in names]
    return dataclasses.make_dataclass(base.__name__, fields, bases=(base,), frozen=True, eq=False, init=False)


def plain_name(key: object) -> str:
    return re.sub(r"[\s-]+", "_", str(key).strip().lower())


def spelled_name(key: object, names: Iterable[str]) -> str:
    """The field that `key` spells, in any letter case."""
    name = plain_name(key)
    spellings = {known.lower(): known for known in names}
    if key in spellings.values() or name in spellings:
        return str(key) if key in spellings.values() else spellings[name]
    if "." in name or name in ("penalty_weight", "charge_price"):
        raise InputError(
            f"{key} is not a scenario field. A baseline's setting is named as in lyapunov.penalty_weight, and goes "
            "with --setting or sweep"
        )
    if name in _DERIVED:
        raise InputError(f"{key} is not a scenario field: {_DERIVED[name]}")
    require_choice("scenario field", name, [*spellings, "format_version"])
    return name


def unique(pairs: Iterable[tuple[_Key, _Value]]) -> dict[_Key, _Value]:
    found: dict[_Key, _Value] = {}
    for key, value in pairs:
        if key in found:
            raise InputError(f"{key} is given twice")
        found[key] = value
    return found


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def entries(name: str, value: Any) -> list[Any]:
    if not _is_list(value) or not 1 <= len(value) <= MAX_DEVICES:
        raise InputError(f"{name} must be a list of 1 to {MAX_DEVICES} entries")
    return list(value)


def clean(name: str, value: Any, rule: Mapping[str, Any]) -> Any:
    kind = rule["kind"]
    if kind == "choice":
        choice = value.strip().lower() if isinstance(value, str) else value
        require_choice(name, choice, rule["choices"])
        return choice
    if kind == "surfaces":
        several = _is_list(value) and len(value) > 0 and _is_list(value[0])
        points = clean(name, value, {**rule, "kind": "positions" if several else "position"})
        return points[0] if several and len(points) == 1 else points
    if kind == "positions":
        inner = {**rule, "kind": "position"}
        return tuple(clean(f"{name}[{k}]", item, inner) for k, item in enumerate(entries(name, value)))
    if kind == "position" and not (_is_list(value) and len(value) in (2, 3)):
        raise InputError(f"{name} must be a list of 2 or 3 coordinates")
    if kind in ("position", "device") and _is_list(value):
        return tuple(_number(f"{name}[{k}]", item, rule) for k, item in enumerate(entries(name, value)))
    return _number(name, value, rule)


def _number(name: str, value: object, rule: Mapping[str, Any]) -> float:
    try:
        number = to_si(name, plain(value), rule["unit"])
    except InputError as error:
        if rule["unit"] or "doc" not in rule:
            raise
        # Merely dropping a unit can change the value, as from a deadline of "2 s" to one of 2 frames.
        raise InputError(f"{error} ({name}: {rule['doc']})") from None
    if not rule["low"] <= number <= rule["high"]:
        unit = "" if rule["unit"] in ("", "ratio") else f" {rule['unit']}"
        message = f"{name} must be from {rule['low']:g} to {rule['high']:g}{unit}, not {number:g}"
        decibels = decibel_units(rule["unit"])
        if decibels and number < 0 and re.search(r"\d$", str(value).strip()):
            message += f": if that is in decibels, write '{number:g} {decibels}'"
        raise InputError(message)
    if not rule.get("whole"):
        return number
    if not number.is_integer():
        raise InputError(f"{name} must be a whole number, not {value!r}")
    return int(number)
