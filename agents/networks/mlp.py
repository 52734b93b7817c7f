"""The algorithm's own policy, which for Stable-Baselines3's is a plain MLP."""

import inspect
import math

from gymnasium.spaces import Dict
from stable_baselines3.common.policies import ActorCriticPolicy

from agents.algorithms import Algorithm
from agents.networks.network import Network, PolicyRecipe, Request, policy_options
from agents.policies import Designed, StandardisingPolicy
from rismec_env.errors import warn

# Tuned for PPO on the default scenario. An MLP learns slowly from steps that are cheap, so it gets more of them.
HYPERPARAMETERS = {"width": 128, "learning_rate": 1e-3, "n_epochs": 4}
STEPS_FACTOR = 3
# For on-policy algorithms on the envs that set prices, tuned on validation episodes of `queues`. A rare dropped bit
# costs as much as many frames, so a gradient needs whole episodes, and replicas that meet the same draws.
ON_PRICES = {
    "width": 64,
    "n_envs": 64,
    "n_steps": 40,
    "batch_size": 256,
    "replicas": 4,
    "initial_noise": 0.08,  # with more, the noise serves bits that the mean action would leave to be dropped
    "final_noise": 0.05,
    "learning_rate": 4e-4,
    "normalize_advantage": False,  # normalising would play down the rare batch with a drop
    "max_grad_norm": 1000.0,  # in effect no clipping, for the same reason
    "gamma": 1.0,
    "gae_lambda": 0.7,
    "standardise": True,
    "keep_best": True,  # the action 0 can be nearly the best one, and then an update does more harm than good
}
# A critic that sees the plain observations hardly notices the queues, so putting work off looks free to it. Where we
# cannot standardise them, the returns lean on it less.
ON_PLAIN_PRICES = ON_PRICES | {"gae_lambda": 0.95, "standardise": False}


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
    if policy is ActorCriticPolicy and request.hyperparameters.get("standardise"):
        policy = StandardisingPolicy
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
    on_prices=lambda algorithm: ON_PRICES if algorithm.plain_policy is ActorCriticPolicy else ON_PLAIN_PRICES,
    unused=("rounds", "soft_limit"),
    steps_factor=STEPS_FACTOR,
    own_noise=True,
)
