"""A run's parts: its algorithm, network, env and reward, from names, from objects, or from a stored run.

A run's files only name its parts: nothing is imported unless the user says so.
"""

import os
import shlex
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import ModuleType
from typing import NamedTuple, cast

import gymnasium
from gymnasium.envs.registration import EnvSpec
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BasePolicy

from agents.algorithms import ALGORITHMS, BUILT_IN, Algorithm, algorithm_for, means_the_usual
from agents.hyperparameters import Hyperparameters, checked, parameter_like
from agents.networks import NETWORKS, USUAL, as_network, usual_network
from agents.networks.network import Network
from agents.runs import Code, Run
from baselines.envs.making import OUR_IDS, EnvLike, EnvMaker, env_name, spec_of
from rismec_env import InputError, Scenario
from rismec_env.devices.harvesters import harvester_digest
from rismec_env.envs.rewards import RewardFunction, reward_function
from rismec_env.errors import require_choice, warn
from rismec_env.models import model_name
from rismec_env.user_code import (
    attribute_of,
    digest_of,
    file_of,
    import_definitions,
    import_module,
    import_object,
    importable_name,
    is_users_file,
    module_name,
    module_of,
    name_of,
)

Import = str | os.PathLike[str] | ModuleType | object  # a module by its name or file, a module, or a part itself
Imports = Import | Iterable[Import] | None
# What this process itself gave to `train` as objects, by run folder. Loading such a run imports nothing.
_trained_here: dict[Path, dict[str, object]] = {}


class Names(NamedTuple):
    """What run.json and the tables call the parts."""

    algorithm: str
    network: str
    env: str
    reward: str | None


@dataclass(frozen=True)
class Parts:
    names: Names
    algorithm: Algorithm
    network: Network
    env: EnvMaker
    reward: RewardFunction | None
    code: Code = field(default_factory=dict)  # with the digests of the code that this process runs
    objects: dict[str, object] = field(default_factory=dict)  # by role, those that were given as they are
    warnings: tuple[str, ...] = ()  # about code that has changed since a stored run was trained

    def on(self, env: EnvMaker) -> "Parts":
        return replace(self, env=env)

    def asks_to_keep_best(self, hyperparameters: Hyperparameters) -> bool:
        """A user's algorithm may have a `keep_best` of its own, which is not ours to heed."""
        return means_the_usual(self.algorithm.model, "keep_best") and hyperparameters.get("keep_best", False)

    @property
    def varies_sizes(self) -> bool:
        """Whether each batch of a family may have other sizes."""
        takes_any_sizes = self.algorithm.tries_actions or self.algorithm.learns_prices
        return takes_any_sizes and self.network.on_family is not None and self.env.is_ours


class Chooser:
    """Turns what the user named into parts, and keeps a record of whatever is their own code."""

    def __init__(self) -> None:
        self.code: Code = {}
        self.objects: dict[str, object] = {}

    def _users(self, role: str, item: object) -> tuple[str, object]:
        """The name and the object of a part that is given as "module:name" or as itself."""
        if isinstance(item, str):
            found = import_object(item)
            name = item
            module: ModuleType | None = import_module(item.rpartition(":")[0])
            _require_defined_in(module, item)
        else:
            found = self.objects[role] = item
            name = _public_name(item)
            module = module_of(item)
        self.code[role] = {"name": name, "digest": digest_of(module)}
        return name, found

    def algorithm(self, algo: object) -> tuple[str, Algorithm]:
        if isinstance(algo, str) and (algo in ALGORITHMS or ":" not in algo):
            name = algo if algo in ALGORITHMS else algo.lower()
            require_choice("algorithm", name, ALGORITHMS)
            return name, self._registered(ALGORITHMS[name])
        found = import_object(algo) if isinstance(algo, str) else algo
        if isinstance(found, Algorithm):
            return algo if isinstance(algo, str) else _public_name(found.model), self._registered(found)
        for name, entry in BUILT_IN.items():
            if entry.model is found:
                return name, entry
        name, model = self._users("algorithm", algo)
        return name, algorithm_for(model)

    def _registered(self, algorithm: Algorithm) -> Algorithm:
        """An entry is stored by its classes, so that its run opens without the script that registered it."""
        if all(algorithm.model is not entry.model for entry in BUILT_IN.values()):
            self._users("algorithm", algorithm.model)
        if algorithm.policy is not None and all(algorithm.policy is not entry.policy for entry in BUILT_IN.values()):
            self._users("policy", algorithm.policy)
        return algorithm

    def network(self, policy: object) -> tuple[str, Network]:
        if isinstance(policy, str) and ":" not in policy:
            require_choice("policy", policy, [*NETWORKS, USUAL])
            return policy, NETWORKS[policy]
        name, found = self._users("network", policy)
        return name, as_network(found)

    def env(self, env: EnvLike) -> EnvMaker:
        spec = spec_of(env)
        if isinstance(env, gymnasium.Env | EnvSpec):
            _require_registered(spec)
        maker = EnvMaker(spec, env_name(env))
        if maker.is_ours:
            return maker
        if isinstance(env, str) and ":" in env:
            self.code["env"] = {"name": env, "digest": digest_of(import_module(env.rpartition(":")[0]))}
        elif callable(env):
            self._users("env", env)
        else:  # an id with no module: the one that defines the env is the likeliest to register it
            source = maker.users_source()
            self.objects["env"] = spec
            name = f"{name_of(source).rpartition(':')[0]}:{spec.id}" if source else spec.id
            self.code["env"] = {"name": name, "digest": digest_of(module_of(source)) if source else None}
        return maker

    def reward(self, reward: object) -> tuple[str | None, RewardFunction | None]:
        if reward is None:
            return None, None
        name, found = self._users("reward", reward)
        return name, reward_function(found)  # type: ignore[return-value]


def _require_registered(spec: EnvSpec) -> None:
    """A run stores an env's id, its scenario and its objective. Any other option or wrapper would be lost."""
    registered = gymnasium.registry.get(spec.id)
    stored = ("scenario", "objective", "render_mode")
    lost = [
        wrapper.name
        for wrapper in spec.additional_wrappers
        if registered is None or wrapper not in registered.additional_wrappers
    ]
    lost += [
        name
        for name, value in spec.kwargs.items()
        if name not in stored
        and (registered is None or name not in registered.kwargs or registered.kwargs[name] != value)
    ]
    if registered is None or lost:
        raise InputError(
            f"a run stores its env by name, and {spec.id} does not say {', '.join(lost) or 'how to make it'}: "
            "give an id that is registered so, or a function of (scenario) that makes the env"
        )


def _public_name(item: object) -> str:
    """A library's class goes by the package that exports it, as in sb3_contrib:TRPO."""
    module, _, name = importable_name(item).rpartition(":")
    package = module.partition(".")[0]
    file = file_of(module_of(item))
    if file and not is_users_file(file) and getattr(sys.modules.get(package), name, None) is item:
        return f"{package}:{name}"
    return f"{module}:{name}"


def choose_parts(
    chooser: Chooser,
    env: EnvMaker,
    algo: object,
    policy: object,
    reward: object,
    scenario: Scenario,
    objective: str,
    hyperparameters: Mapping[str, object],
    start_network: str | None,
) -> Parts:
    """`start_network` is that of the run whose weights this one starts from."""
    algorithm_name, algorithm = chooser.algorithm(algo)
    relative = None
    if "relative" in hyperparameters:  # the released way to choose between our two networks
        relative = checked(parameter_like("relative", False), hyperparameters["relative"])
    if policy == USUAL and relative is not None:
        policy = "relative" if relative else "absolute"
    elif policy == USUAL and start_network in ("absolute", "relative"):
        policy = start_network
    elif policy == USUAL:
        policy = usual_network(algorithm, env, scenario, objective)
    network_name, network = chooser.network(policy)
    if relative is not None and relative != (network_name == "relative"):
        raise InputError(f"relative={str(relative).lower()} does not go with the {network_name} network: leave it out")
    reward_name, function = chooser.reward(reward or env.core.options["reward"])
    names = Names(algorithm_name, network_name, env.name, reward_name)
    return Parts(names, algorithm, network, env, function, chooser.code, chooser.objects)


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


def _require_defined_in(module: ModuleType | None, name: str) -> None:
    """To open a run, the user allows a module, and not all that it imports."""
    where, _, attribute = name.rpartition(":")
    if isinstance(getattr(module, attribute.partition(".")[0], None), ModuleType):
        raise InputError(f"{name} is not defined in {where}: name the module that defines it")


def _find(run: Run, role: str, name: str, allowed: Allowed) -> tuple[object | None, ModuleType | None]:
    """A part's object, or None if the user has not allowed its module; and that module, if it is known."""
    if role not in ("env", "reward") and (library_class := _library_class(name)):
        return library_class, None
    where, _, attribute = name.rpartition(":")
    given = _trained_here.get(run.folder.resolve(), {}).get(role) or allowed.objects.get(name)
    if given is not None:
        return given, None if isinstance(given, EnvSpec) else module_of(given)
    module = allowed.module(where) if where else None
    if role == "env" and attribute in gymnasium.registry and (module or (not where and allowed.modules)):
        return gymnasium.spec(attribute), module
    if module is None:
        return None, None
    if "<" in attribute:
        raise InputError(
            f"{run.name} was trained with {name}, which cannot be imported by name: in Python, give it in imports=[...]"
        )
    _require_defined_in(module, name)
    return attribute_of(module, attribute, name), module


def stored_parts(run: Run, allowed: Allowed, training: bool = False) -> Parts:
    """The reward is needed only for `training`, but its module must be allowed like the others."""
    settings = run.settings
    own = _own_names(run)
    if "<" in own.get("reward", "") and not training:  # a lambda has no module to ask for
        del own["reward"]
    found = {}
    code = dict(run.record.get("code", {}))
    changed = []
    for role, name in own.items():
        found[role], module = _find(run, role, name, allowed)
        recorded = code[role]["digest"] if role in code else None
        if recorded and (digest := digest_of(module)) not in (recorded, None):
            code[role] = {"name": name, "digest": digest}
            changed.append(f"the source of {module_name(name.rpartition(':')[0])}")
    if missing := {role: own[role] for role in own if found[role] is None}:
        raise InputError(_how_to_import(run, missing))
    if run.record.get("harvester_digest") not in (None, harvester_digest(run.scenario.harvester)):
        changed.append(f"the harvester {run.scenario.harvester}")
    if run.record.get("model_digest") not in (None, model_source_digest(run.scenario)):
        changed.append(f"the source of the model {model_name(run.scenario.model)}")
    warnings = tuple(
        f"{what} has changed since this run was trained with it, or a module that it imports has"
        for what in dict.fromkeys(changed)
    )
    for message in warnings:
        warn(f"{run.name}: {message}")
    if "network" not in found and settings.policy not in NETWORKS:
        raise InputError(f"{run.name} has the network {settings.policy!r}: pass --import with the module that adds it")
    return Parts(
        Names(settings.algo, settings.policy, settings.env, settings.reward),
        _algorithm(run, found),
        as_network(found["network"]) if "network" in found else NETWORKS[settings.policy],
        EnvMaker(found.get("env", settings.env), settings.env),  # type: ignore[arg-type]
        reward_function(found["reward"]) if "reward" in found else None,  # type: ignore[arg-type]
        code,
        _trained_here.get(run.folder.resolve(), {}),
        warnings,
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


def model_source_digest(scenario: Scenario) -> str | None:
    """Of the user's modules that define the scenario's model. None for one of ours."""
    modules = dict.fromkeys(map(module_of, type(scenario.model).__mro__))
    digests = [digest_of(module) for module in modules if (file := file_of(module)) and is_users_file(file)]
    return " ".join(filter(None, digests)) or None
