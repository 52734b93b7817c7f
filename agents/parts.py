"""A run's parts: its algorithm, network, env and reward, from names or from objects."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import NamedTuple

import gymnasium
from gymnasium.envs.registration import EnvSpec

from agents.algorithms import ALGORITHMS, BUILT_IN, Algorithm, algorithm_for
from agents.hyperparameters import checked, parameter_like
from agents.networks import NETWORKS, USUAL, as_network, usual_network
from agents.networks.network import Network
from baselines.envs.making import EnvLike, EnvMaker, env_name, spec_of
from rismec_env import InputError, Scenario
from rismec_env.envs.rewards import RewardFunction, reward_function
from rismec_env.errors import require_choice
from rismec_env.user_code import (
    digest_of,
    file_of,
    import_module,
    import_object,
    importable_name,
    is_users_file,
    module_of,
    name_of,
)

Code = dict[str, dict[str, str | None]]  # for each role that a user's code fills: its "name" and its "digest"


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
    code: Code = field(default_factory=dict)
    objects: dict[str, object] = field(default_factory=dict)  # by role, those that were given as they are

    def on(self, env: EnvMaker) -> "Parts":
        return replace(self, env=env)

    @property
    def varies_sizes(self) -> bool:
        """Whether each batch of a family may have another K and N."""
        return self.algorithm.tries_actions and self.network.on_family is not None and self.env.is_ours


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
