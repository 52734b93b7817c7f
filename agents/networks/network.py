"""What training must know of a network."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from gymnasium.spaces import Space
from stable_baselines3.common.policies import BasePolicy

from agents.algorithms import Algorithm
from agents.controller import Controller, Design
from agents.hyperparameters import Hyperparameters
from baselines.envs.making import EnvMaker
from baselines.goals import Goal
from rismec_env import InputError, Scenario

PolicyRecipe = tuple[type[BasePolicy], dict[str, object]]  # a policy's class and its arguments


class Request(NamedTuple):
    """What a policy is wanted for."""

    algorithm: Algorithm
    env: EnvMaker
    scenario: Scenario
    goal: Goal
    hyperparameters: Hyperparameters
    observation_space: Space[Any]
    action_space: Space[Any]


@dataclass(frozen=True)
class Network:
    """`policy` builds it for an algorithm, and `check` refuses the algorithms and envs that it cannot serve."""

    policy: Callable[[Request], PolicyRecipe]
    check: Callable[[Algorithm, EnvMaker], None] = lambda algorithm, env: None
    takes_options: Callable[[Algorithm], type | None] = lambda algorithm: None  # the class that `policy_kwargs` reach
    hyperparameters: Hyperparameters = field(default_factory=dict)  # changes to those algorithms that have them
    on_prices: Callable[[Algorithm], Hyperparameters] = lambda algorithm: {}  # further ones, on an env of prices
    unused: tuple[str, ...] = ()  # hyperparameters that have no effect on it
    steps_factor: int = 1  # on the algorithm's default steps
    own_noise: bool = False  # whether it learns its noise, where the others follow a schedule
    any_size: bool = False  # whether one set of weights serves any K and N
    values_stored_energy: bool = False  # whether it has a critic of the charge that a frame leaves, for `group`
    learns_on: Callable[[EnvMaker], EnvMaker] = lambda env: env  # the env that it trains on, for a run on `env`
    companions: tuple[str, ...] = ()  # baselines that its score should be read beside
    # For a network whose sizes can change from batch to batch: its changes when it trains on a family.
    on_family: Hyperparameters | None = None
    # Initial weights that validation chooses between, as changes to the controller. The first is the usual one.
    starts: tuple[Callable[[Any], None], ...] = ()
    usual_for: Callable[[EnvMaker], bool] = lambda env: False  # the envs that it was made for
    replicas: int = 1  # envs in a group that shares its draws, for on-policy algorithms: see `ReplicaBuffer`


def controlled_by(controller: type[Controller], request: Request, **module: Any) -> PolicyRecipe:
    """The algorithm's policy around a controller."""
    coder = request.env.core.rules.coder
    design = Design(
        controller,
        request.scenario if request.env.core.takes_any_model else request.scenario.with_papers_model,
        coder.phases.kind,
        coder.allocation,
        request.env.kind.name,
        request.goal.definition.favours_spending,
        request.hyperparameters["width"],
        request.hyperparameters["rounds"],
        **module,
    )
    policy = request.algorithm.controlled_policy
    assert policy is not None
    return policy, {"design": design}


def require_controller(name: str, algorithm: Algorithm) -> None:
    if algorithm.controlled_policy is None:
        raise InputError(
            f"{algorithm.model.__name__} needs its own kind of policy, {algorithm.plain_policy.__name__}, and "
            f"so cannot take {name}: use --policy mlp, or a subclass of that policy"
        )


def require_our_spaces(name: str, env: EnvMaker) -> None:
    """For a network that knows what each entry of an observation and of an action means."""
    if not env.keeps_interface:
        raise InputError(
            f"{name} reads rismec's own observations and gives its actions, which {env.name} changes: "
            "use --policy mlp, or a network of your own"
        )


def policy_options(hyperparameters: Hyperparameters) -> dict[str, object]:
    """The stored `policy_kwargs`, as a constructor takes them."""
    options = dict(hyperparameters.get("policy_kwargs") or {})
    if isinstance(name := options.get("activation_fn"), str):
        if name not in torch.nn.modules.activation.__all__:
            raise InputError(f"activation_fn must name an activation of torch.nn, such as ReLU, and not {name!r}")
        options["activation_fn"] = getattr(torch.nn, name)
    return options
