"""A user's Stable-Baselines3 policy class as a network."""

from dataclasses import replace

from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.sac.policies import SACPolicy
from stable_baselines3.td3.policies import TD3Policy

from agents.algorithms import Algorithm
from agents.networks import absolute, mlp
from agents.networks.network import Network, policy_options
from agents.policies import Designed
from rismec_env import InputError


def network_of(policy: type[BasePolicy]) -> Network:
    """It is trained as the plain MLP is."""

    def check(algorithm: Algorithm, env: object) -> None:
        for family in (ActorCriticPolicy, SACPolicy, TD3Policy):
            if issubclass(policy, family) and not issubclass(algorithm.plain_policy, family):
                raise InputError(
                    f"{policy.__name__} is an {family.__name__}, but {algorithm.model.__name__} needs a subclass of "
                    f"{algorithm.plain_policy.__name__}. A plain torch module works with every built-in algorithm"
                )

    if issubclass(policy, Designed):
        return replace(
            absolute.NETWORK, policy=lambda request: (policy, absolute.NETWORK.policy(request)[1]), check=check
        )
    return replace(
        mlp.NETWORK,
        policy=lambda request: (policy, policy_options(request.hyperparameters)),
        check=check,
        takes_options=lambda algorithm: policy,
        unused=(*mlp.NETWORK.unused, "width"),
    )
