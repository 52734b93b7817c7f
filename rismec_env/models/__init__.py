"""System models: the paper's, the variants that we ship, and how a model is named and given its parameters."""

import dataclasses
import json
import typing
from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np

from rismec_env.arrays import array_like
from rismec_env.errors import InputError, require_choice
from rismec_env.fields import clean
from rismec_env.models.active_ris import ActiveRis
from rismec_env.models.binary_offloading import BinaryOffloading
from rismec_env.models.edge_server import EdgeServer
from rismec_env.models.noma import Noma
from rismec_env.models.paper import Link, Model, Variable, parameter
from rismec_env.models.slot_phases import SlotPhases
from rismec_env.models.star_ris import StarRis
from rismec_env.models.total_energy import TotalEnergy
from rismec_env.units import ANY_UNIT, to_si
from rismec_env.user_code import name_of

__all__ = [
    "MODELS",
    "ActiveRis",
    "BinaryOffloading",
    "EdgeServer",
    "Link",
    "Model",
    "Noma",
    "SlotPhases",
    "StarRis",
    "TotalEnergy",
    "Variable",
    "array_like",
    "parameter",
]

MODELS: dict[str, type[Model]] = {
    "paper": Model,
    "edge-server": EdgeServer,
    "total-energy": TotalEnergy,
    "binary-offloading": BinaryOffloading,
    "star-ris": StarRis,
    "active-ris": ActiveRis,
    "slot-phases": SlotPhases,
    "noma": Noma,
}
_COMBINED: dict[tuple[type[Model], ...], type[Model]] = {}


class ModelName(str):
    """What flags and files call a model. It remembers the class, since two of a user's may share a name."""

    model_class: type[Model]


def model_name(model: Model) -> ModelName:
    """ "star-ris", "star-ris+edge-server" for two combined, or "mine:Mine" for a user's."""
    name = ModelName(_class_name(type(model)))
    name.model_class = type(model)
    return name


def _class_name(model_class: type) -> str:
    if model_class.__module__ == __name__:  # `combined` made it
        return "+".join(map(_class_name, model_class.__bases__))
    return next((name for name, shipped in MODELS.items() if shipped is model_class), name_of(model_class))


def model_class_of(given: object) -> type[Model]:
    """Of a model, its class or its name. A name imports nothing, as it may come from someone else's file."""
    if isinstance(given, str):
        given = given.model_class if isinstance(given, ModelName) else combined(*map(_class_named, given.split("+")))
    model_class = given if isinstance(given, type) else type(given)
    if not issubclass(model_class, Model):
        raise InputError(f"a model must be a subclass of rismec_env.Model, and {name_of(given)} is not")
    _require_dataclass(model_class)
    return model_class


def as_model(given: object) -> Model:
    """With its parameters checked, and their lists as tuples."""
    model_class = model_class_of(given)
    if not isinstance(given, Model):
        return with_parameters(model_class, {})
    changes = {}
    for field in dataclasses.fields(given):
        value = getattr(given, field.name)
        cleaned = clean(field.name, value, field.metadata) if "unit" in field.metadata else _hashable(value)
        if type(cleaned) is not type(value) or cleaned != value:
            changes[field.name] = cleaned
    return dataclasses.replace(given, **changes) if changes else given


def combined(*classes: type[Model]) -> type[Model]:
    """One model with the changes of all."""
    if len(classes) == 1:
        return classes[0]
    if classes in _COMBINED:
        return _COMBINED[classes]
    name = "".join(part.__name__ for part in classes)
    try:
        both = type(name, classes, {"__module__": __name__, "__reduce__": _reduce_combined})
    except TypeError:
        raise InputError(f"cannot combine {', '.join(map(_class_name, classes))}: one contains another") from None
    return _COMBINED.setdefault(classes, dataclasses.dataclass(frozen=True)(both))


def _reduce_combined(model: Model) -> tuple[object, ...]:
    """pickle could not find the class by its name."""
    return _combined_model, (type(model).__bases__, parameters_of(model))


def _combined_model(classes: tuple[type[Model], ...], parameters: dict[str, object]) -> Model:
    return combined(*classes)(**parameters)


def _class_named(name: str) -> type[Model]:
    name = name.strip()
    if ":" not in name:
        spelled = name.lower().replace("_", "-")
        try:
            require_choice("model", spelled, MODELS)
        except InputError as error:
            raise InputError(f"{error} (a model of your own is written module:Class)") from None
        return MODELS[spelled]
    defined = [model_class for model_class in _subclasses(Model) if name_of(model_class) == name]
    if not defined:
        module = name.partition(":")[0]
        raise InputError(
            f"the model {name} is not loaded. If you trust its code, import {module} first: "
            f"on the command line, with --import {module}"
        )
    return defined[-1]


def _subclasses(parent: type[Model]) -> Iterator[type[Model]]:
    for child in parent.__subclasses__():
        yield child
        yield from _subclasses(child)


def _require_dataclass(model_class: type[Model]) -> None:
    """Without the decorator a parameter is a plain attribute, which no flag sets and no file stores."""
    fields = model_class.__dataclass_fields__
    for parent in model_class.__mro__:
        for name in vars(parent).get("__annotations__", ()):
            if name not in fields or (name in vars(parent) and _is_overridden(model_class, fields[name])):
                raise InputError(f"put @dataclass(frozen=True) above {name_of(model_class)}, for its parameter {name}")


def _is_overridden(model_class: type[Model], field: dataclasses.Field[object]) -> bool:
    is_parameter = field in dataclasses.fields(model_class)
    return is_parameter and getattr(model_class, field.name) is not field.default


def _hashable(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    return tuple(map(_hashable, value)) if isinstance(value, list | tuple) else value


def parameters_of(model: Model) -> dict[str, object]:
    return {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}


def with_parameters(model: Model | type[Model], given: Mapping[str, object]) -> Model:
    """With values as flags and files give them: numbers, texts with units, and lists."""
    model_class = model if isinstance(model, type) else type(model)
    values = {} if isinstance(model, type) else parameters_of(model)
    for field in dataclasses.fields(model_class):
        if field.name in given:
            values[field.name] = _read_parameter(model_class, field, given[field.name])
        elif field.name not in values and field.default is field.default_factory is dataclasses.MISSING:
            raise InputError(f"{field.name} has no default in {_class_name(model_class)}, so give it a value")
    return as_model(model_class(**values))


def _read_parameter(model_class: type[Model], field: dataclasses.Field[object], value: object) -> object:
    if "unit" in field.metadata:
        return clean(field.name, value, field.metadata)
    if _hashable(value) == field.default or (isinstance(field.default, str) and isinstance(value, str)):
        return _hashable(value)
    import pydantic  # which takes a tenth of a second

    try:
        annotation = typing.get_type_hints(model_class)[field.name]
        return pydantic.TypeAdapter(annotation).validate_python(_quantities_in_si(field.name, value))
    except (NameError, pydantic.PydanticSchemaGenerationError):
        raise InputError(f"to set {field.name}, annotate it as a float, int, bool, str or tuple of those") from None
    except pydantic.ValidationError as error:
        raise InputError(
            f"{field.name} cannot be {json.dumps(value, default=str)}: {error.errors()[0]['msg']}"
        ) from None


def _quantities_in_si(name: str, value: object) -> object:
    if isinstance(value, list | tuple):
        return tuple(_quantities_in_si(name, entry) for entry in value)
    if isinstance(value, str):
        with suppress(InputError):
            return to_si(name, value, ANY_UNIT)
    return None if isinstance(value, str) and value.strip().lower() in ("none", "null") else value
