"""Keeping an env's `spec` as plain data, so that it survives `to_json` and `from_json`."""

import dataclasses
import enum
import os
from typing import Any

from gymnasium.envs.registration import EnvSpec

from rismec_env.errors import warn
from rismec_env.scenario import Scenario, as_scenario, scenario_fields
from rismec_env.sizes import plain


class DefaultId(str):
    """The default of an argument `env`. It gives way to an env that a policy or a scenario asks for."""


DEFAULT_ID = DefaultId("RisMec-v0")


class _ScenarioFields(dict[str, Any]):
    """A scenario that JSON can hold. It still reads like the `Scenario` that it stands for."""

    def __getattr__(self, name: str) -> object:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(as_scenario(self), name)

    def __eq__(self, other: object) -> bool:
        return as_scenario(self) == other if isinstance(other, Scenario) else super().__eq__(other)


def _plain_data(value: object) -> object:
    if isinstance(value, Scenario):
        return _ScenarioFields(scenario_fields(value))
    if isinstance(value, enum.Enum):
        return value.value
    return os.fspath(value) if isinstance(value, os.PathLike) else plain(value)


class PlainSpec:
    """The attribute `spec`, which Gymnasium sets after it has built an env."""

    def __get__(self, env: object, owner: type | None = None) -> EnvSpec | None:
        return None if env is None else vars(env).get("spec")

    def __set__(self, env: object, spec: EnvSpec | None) -> None:
        if isinstance(spec, EnvSpec):
            spec = dataclasses.replace(spec, kwargs={name: _plain_data(value) for name, value in spec.kwargs.items()})
        vars(env)["spec"] = spec


class FixedOption:
    """An argument of the env's constructor. Assigning it later changes nothing, and says so."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, env: object, owner: type | None = None) -> object:
        return self if env is None else vars(env).get(self.name, vars(env)["options"][self.name])

    def __set__(self, env: object, value: object) -> None:
        if value != getattr(env, "options", {}).get(self.name, value):
            warn(f"assigning {self.name} does not change the env: make a new one with {self.name}={value!r}")
        vars(env)[self.name] = value
