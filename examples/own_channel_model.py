"""A channel model of your own is one function.

From the command line: rismec evaluate --channel-model examples/own_channel_model.py:blocked
"""

import dataclasses

import gymnasium
import numpy as np

from baselines import score_policy
from rismec_env import draw_channels


def blocked(scenario, rng, count):
    """The usual fading, but each device's path to the server is 15 dB weaker in 30% of the draws."""
    channels = draw_channels(scenario, rng, count)
    loss = np.where(rng.random(channels.h_um.shape) < 0.3, 10 ** (-15 / 20), 1.0)
    return dataclasses.replace(channels, h_um=channels.h_um * loss)


if __name__ == "__main__":
    env = gymnasium.make("rismec_env:RisMec-v0", channels=blocked)
    env.reset(seed=0)
    print("reward of a random action:", env.step(env.action_space.sample())[1])
    print(score_policy(channels=blocked, baselines=["focus", "no-ris"]))
