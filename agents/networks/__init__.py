"""The networks by name. Each has a file of its own."""

import inspect

from stable_baselines3.common.policies import BasePolicy
from torch import nn

from agents.algorithms import Algorithm
from agents.networks import absolute, mlp, module, relative, scheduler, unrolled
from agents.networks.network import Network
from baselines.envs.making import EnvMaker
from rismec_env import InputError, Scenario
from rismec_env.envs.episode_kinds import ONE_FRAME
from rismec_env.user_code import name_of

NETWORKS: dict[str, Network] = {
    "mlp": mlp.NETWORK,
    "absolute": absolute.NETWORK,
    "relative": relative.NETWORK,
    "scheduler": scheduler.NETWORK,
    "unrolled": unrolled.NETWORK,
}
USUAL = "equivariant"  # asks for `usual_network`


def usual_network(algorithm: Algorithm, env: EnvMaker, scenario: Scenario, objective: str) -> str:
    """Where it is not asked for, the relative network serves only the runs that it is known to improve."""
    if algorithm.controlled_policy is None or not env.keeps_interface:
        return "mlp"
    for name, network in NETWORKS.items():
        if network.usual_for(env):
            return name
    if not env.kind.admits(ONE_FRAME):  # the other two are built around one frame's demand
        return "mlp"
    if relative.is_native(env):
        return "relative"
    improved = env.name == "RisMec-v0" and objective == "efficiency" and not scenario.csi_error
    return "relative" if improved and algorithm.prefers_relative else "absolute"


def as_network(item: object) -> Network:
    """From a torch module's class, or from a Stable-Baselines3 policy's."""
    if isinstance(item, Network):
        return item
    if inspect.isclass(item) and issubclass(item, BasePolicy):
        return module.network_of_policy(item)
    if inspect.isclass(item) and issubclass(item, nn.Module):
        return module.network_of_module(item)
    what = "an instance, where each seed needs its own" if isinstance(item, nn.Module) else "neither"
    raise InputError(
        "a network is a torch module's class, built from (observation_space, action_space), or a Stable-Baselines3 "
        f"policy class, and {name_of(item)} is {what}"
    )
