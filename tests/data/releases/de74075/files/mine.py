"""A user's module. Tests copy it into their folder as mine.py."""

from pathlib import Path

import gymnasium
import numpy as np
import torch
from gymnasium.wrappers import TransformAction, TransformObservation
from stable_baselines3 import PPO
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from baselines import solve_allocation
from rismec_env import RisMecEnv, draw_channels, observation_parts

Path("imported").touch()


class Network(torch.nn.Module):
    def __init__(self, observation_space, action_space, hidden=8):
        super().__init__()
        self.direct = observation_parts(observation_space)["direct"]
        inputs = self.direct.stop - self.direct.start
        self.layers = torch.nn.Sequential(torch.nn.Linear(inputs, hidden), torch.nn.Linear(hidden, *action_space.shape))

    def forward(self, observation):
        return self.layers(observation[:, self.direct])


class Misshapen(Network):
    def forward(self, observation):
        return super().forward(observation)[:, 1:]


class Mistaken(Network):
    def forward(self, observation):
        return observation.no_such_method()


class Unsaved(Network):
    def __init__(self, observation_space, action_space):
        super().__init__(observation_space, action_space)
        self.offset = torch.tensor(np.random.default_rng().uniform(-1, 1, action_space.shape), dtype=torch.float32)

    def forward(self, observation):
        return super().forward(observation) + self.offset


class Extractor(BaseFeaturesExtractor):
    def __init__(self, observation_space):
        super().__init__(observation_space, 5)
        self.layer = torch.nn.Linear(*observation_space.shape, 5)

    def forward(self, observation):
        return self.layer(observation)


class OwnPolicy(ActorCriticPolicy):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, features_extractor_class=Extractor, **kwargs)


class Layered(PPO):
    def __init__(self, policy, env, sizes=(4,), mode="plain", n_epochs=3, **kwargs):
        self.sizes, self.mode = sizes, mode
        super().__init__(policy, env, n_epochs=n_epochs, **kwargs)


def fairness(scenario, outcome):
    return outcome.bits.min(-1) / scenario.bandwidth


def idleness(scenario, outcome):
    return -outcome.consumed.sum(-1) * 1e3


def per_device(scenario, outcome):
    return outcome.bits


def undefined(scenario, outcome):
    return np.full(len(outcome.bits), np.nan)


def flat(scenario, frame, goal):
    return solve_allocation(scenario, frame.channels, np.zeros(scenario.num_elements), goal.objective)


def halved(scenario, rng, count):
    channels = draw_channels(scenario, rng, count)
    return type(channels)(**{name: link / 2 for name, link in vars(channels).items()})


def flipped(base="RisMec-v0", **options):
    env = gymnasium.make(base, **options)
    return TransformObservation(TransformAction(env, np.negative, None), np.negative, None)


class Mirrored(RisMecEnv):
    def step(self, action):
        return super().step(-np.asarray(action))


gymnasium.register("Flip-v0", flipped)
gymnasium.register("FlipBattery-v0", flipped, kwargs={"base": "RisMecBattery-v0"})
gymnasium.register("Mirror-v0", Mirrored)
gymnasium.register("Fair-v0", RisMecEnv, kwargs={"reward": fairness})
gymnasium.register("Loud-v0", lambda **options: gymnasium.wrappers.TransformReward(Mirrored(**options), np.negative))
gymnasium.register("Fixed-v0", lambda: Mirrored())
gymnasium.register("Normal-v0", lambda **options: gymnasium.wrappers.NormalizeObservation(Mirrored(**options)))
module = torch.nn.Sequential(torch.nn.Linear(336, 61), torch.nn.Dropout(0.5))
