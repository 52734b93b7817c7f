"""The algorithm's own policy, which for Stable-Baselines3's is a plain MLP."""

import inspect
import math

from gymnasium.spaces import Dict

from agents.algorithms import Algorithm
from agents.networks.network import Network, PolicyRecipe, Request, policy_options
from agents.policies import Designed
from rismec_env.errors import warn

# Tuned for PPO on the default scenario. An MLP learns slowly from steps that are cheap, so it gets more of them.
HYPERPARAMETERS = {"width": 128, "learning_rate": 1e-3, "n_epochs": 4}
STEPS_FACTOR = 3


def _policy(request: Request) -> PolicyRecipe:
    algorithm = request.algorithm
    policy = algorithm.plain_policy
    options: dict[str, object] = {}
    if policy is not algorithm.policy:  # a class that was registered with the algorithm keeps its own defaults
        if isinstance(request.observation_space, Dict):
            aliases = algorithm.model.policy_aliases
            policy = aliases.get("MultiInputPolicy") or aliases.get("MultiInputLstmPolicy") or policy
        width = request.hyperparameters["width"]
        options["net_arch"] = [width, width]
        if algorithm.on_policy:
            options["log_std_init"] = math.log(request.hyperparameters["initial_noise"])
        accepted = inspect.signature(policy).parameters
        options = {name: value for name, value in options.items() if name in accepted}
    return policy, options | policy_options(request.hyperparameters)


def _check(algorithm: Algorithm, env: object) -> None:
    registered = algorithm.policy
    if registered and issubclass(registered, Designed) and not registered.__module__.startswith("agents."):
        warn(f"{registered.__name__} wraps one of our networks, so --policy mlp does not use it")


NETWORK = Network(
    _policy,
    _check,
    takes_options=lambda algorithm: algorithm.plain_policy,
    hyperparameters=HYPERPARAMETERS,
    unused=("rounds", "soft_limit"),
    steps_factor=STEPS_FACTOR,
    own_noise=True,
)
