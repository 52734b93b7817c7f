"""The parts of a stored run. Its files only name them: nothing is imported unless the user says so."""

import os
import shlex
import sys
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import cast

import gymnasium
from gymnasium.envs.registration import EnvSpec
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BasePolicy

from agents.algorithms import ALGORITHMS, BUILT_IN, Algorithm, algorithm_for
from agents.networks import NETWORKS, as_network
from agents.parts import Names, Parts
from agents.runs import Run
from baselines.envs.making import OUR_IDS, EnvMaker
from rismec_env import InputError
from rismec_env.devices.harvesters import harvester_digest
from rismec_env.envs.rewards import reward_function
from rismec_env.errors import warn
from rismec_env.user_code import (
    attribute_of,
    digest_of,
    import_definitions,
    import_module,
    importable_name,
    module_name,
    module_of,
    name_of,
)

Import = str | os.PathLike[str] | ModuleType | object  # a module by its name or file, a module, or a part itself
Imports = Import | Iterable[Import] | None
# What this process itself gave to `train` as objects, by run folder. Loading such a run imports nothing.
_trained_here: dict[Path, dict[str, object]] = {}


def remember_objects(folder: Path, parts: Parts) -> None:
    _trained_here[folder.resolve()] = parts.objects


class Allowed:
    """The modules and objects that the user has named."""

    def __init__(self, imports: Imports) -> None:
        self.modules: dict[str, ModuleType] = {}
        self.objects: dict[str, object] = {}
        several = isinstance(imports, Iterable) and not isinstance(imports, str)
        for item in cast(Iterable[Import], imports) if several else filter(None, [imports]):
            if isinstance(item, str | os.PathLike):
                self.modules[module_name(os.fspath(item))] = import_definitions(os.fspath(item))
            elif isinstance(item, ModuleType):
                self.modules[item.__name__] = item
            else:
                self.objects[importable_name(item)] = item

    def module(self, where: str) -> ModuleType | None:
        """The module that a run calls `where`, if the user named it or its package."""
        name = module_name(where)
        if name in self.modules:
            return self.modules[name]
        if any(name.startswith(f"{package}.") for package in self.modules):
            return import_module(name)
        return None


def _library_class(name: str) -> type | None:
    """An algorithm or a policy of Stable-Baselines3 itself, which is no code of a user's and is loaded already."""
    where, _, attribute = name.rpartition(":")
    module = sys.modules.get(where) if where.partition(".")[0] == "stable_baselines3" else None
    found = getattr(module, attribute, None)
    return found if isinstance(found, type) and issubclass(found, BaseAlgorithm | BasePolicy) else None


def _own_names(run: Run) -> dict[str, str]:
    """By role, the parts that are a user's code."""
    settings = run.settings
    named = {"algorithm": settings.algo, "network": settings.policy, "env": settings.env, "reward": settings.reward}
    own = {role: name for role, name in named.items() if name and ":" in name}
    if "based_on" in run.record:  # the name is only that of an entry, whose classes are recorded
        own.pop("algorithm", None)
    if settings.env not in OUR_IDS:
        own["env"] = settings.env
    return own | {role: entry["name"] for role, entry in run.record.get("code", {}).items()}


def _find(run: Run, role: str, name: str, allowed: Allowed) -> object | None:
    """A part's object, or None if the user has not allowed its module."""
    if role not in ("env", "reward") and (library_class := _library_class(name)):
        return library_class
    where, _, attribute = name.rpartition(":")
    given = _trained_here.get(run.folder.resolve(), {}).get(role) or allowed.objects.get(name)
    module = module_of(given) if given is not None else allowed.module(where) if where else None
    recorded = run.record.get("code", {}).get(role, {}).get("digest")
    if recorded and not isinstance(given, EnvSpec) and digest_of(module) not in (recorded, None):
        warn(f"the source of {module_name(where)} has changed since {run.name} was trained with it")
    if given is not None:
        return given
    if role == "env" and attribute in gymnasium.registry and (module or (not where and allowed.modules)):
        return gymnasium.spec(attribute)
    if module is None:
        return None
    if "<" in attribute:
        raise InputError(
            f"{run.name} was trained with {name}, which cannot be imported by name: in Python, give it in imports=[...]"
        )
    owner = attribute.partition(".")[0]
    if isinstance(
        getattr(module, owner, None), ModuleType
    ):  # the user allowed their module, and not all that it imports
        raise InputError(f"{run.name} names {name}, which is not defined in {where}: name the module that defines it")
    return attribute_of(module, attribute, name)


def stored_parts(run: Run, allowed: Allowed, training: bool = False) -> Parts:
    """The reward is needed only for `training`, but its module must be allowed like the others."""
    settings = run.settings
    own = _own_names(run)
    if "<" in own.get("reward", "") and not training:  # a lambda has no module to ask for
        del own["reward"]
    found = {role: _find(run, role, name, allowed) for role, name in own.items()}
    if missing := {role: own[role] for role in own if found[role] is None}:
        raise InputError(_how_to_import(run, missing))
    if run.record.get("harvester_digest") not in (None, harvester_digest(run.scenario.harvester)):
        warn(f"the harvester {run.scenario.harvester} has changed since {run.name} was trained with it")
    if "network" not in found and settings.policy not in NETWORKS:
        raise InputError(f"{run.name} has the network {settings.policy!r}: pass --import with the module that adds it")
    return Parts(
        Names(settings.algo, settings.policy, settings.env, settings.reward),
        _algorithm(run, found),
        as_network(found["network"]) if "network" in found else NETWORKS[settings.policy],
        EnvMaker(found.get("env", settings.env), settings.env),  # type: ignore[arg-type]
        reward_function(found["reward"]) if "reward" in found else None,  # type: ignore[arg-type]
        run.record.get("code", {}),
        _trained_here.get(run.folder.resolve(), {}),
    )


def _algorithm(run: Run, found: dict[str, object]) -> Algorithm:
    name = run.record.get("based_on") or run.settings.algo
    if "algorithm" in found:
        algorithm = algorithm_for(found["algorithm"])
    elif name in BUILT_IN or name in ALGORITHMS:
        algorithm = BUILT_IN.get(name) or ALGORITHMS[name]
    else:
        raise InputError(f"{run.name} has the algorithm {name!r}: pass --import with the module that registers it")
    policy = found.get("policy")
    if policy is None:
        return algorithm
    if not (isinstance(policy, type) and issubclass(policy, BasePolicy)):
        raise InputError(f"{run.name} names {name_of(policy)} as its policy class, which it is not")
    return replace(algorithm, policy=policy)


def _how_to_import(run: Run, missing: dict[str, str]) -> str:
    parts = " and ".join(f"the {role} {name}" for role, name in missing.items())
    modules = list(
        dict.fromkeys(name.rpartition(":")[0] or "THE_MODULE_THAT_REGISTERS_IT" for name in missing.values())
    )
    flags = " ".join(f"--import {shlex.quote(module)}" for module in modules)
    return (
        f"{run.name} was trained with {parts}. A stored run never imports code by itself: if you trust that code, "
        f"pass {flags} (in Python, imports={modules})"
    )
