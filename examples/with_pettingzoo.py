"""An agent for each device. They share one network, which Stable-Baselines3's PPO trains through SuperSuit."""

import os

import numpy as np
import supersuit
from stable_baselines3 import PPO
from stable_baselines3.common.utils import set_random_seed
from stable_baselines3.common.vec_env import VecNormalize

from baselines import parallel_env, score_policy

TASK = os.environ.get("TASK", "queues")  # a shipped name or a file
STEPS = int(os.environ.get("STEPS", 120_000))  # each device's action counts as one
NUM_ENVS = 16
DISCOUNT = 0.95
USUAL_FRAME_ENERGY = 0.1  # in mJ, like the reward

env = parallel_env(TASK)
# A dropped task costs as much as many frames. The arcsinh keeps such rare rewards from drowning the others.
agents = supersuit.reward_lambda_v0(env, lambda reward: np.arcsinh(reward / USUAL_FRAME_ENERGY))
agents = supersuit.pettingzoo_env_to_vec_env_v1(agents)
agents = supersuit.concat_vec_envs_v1(agents, NUM_ENVS, base_class="stable_baselines3")
agents.venv.reset(seed=0)  # SuperSuit takes no seed from PPO
set_random_seed(0)

model = PPO(
    "MlpPolicy",
    VecNormalize(agents, gamma=DISCOUNT),  # without normalised observations PPO learns nothing here
    n_steps=env.scenario.num_frames,  # whole episodes
    batch_size=512,
    n_epochs=5,
    gamma=DISCOUNT,
    gae_lambda=0.4,  # later rewards are mostly the noise of fading and of the other agents
    learning_rate=lambda remaining: 3e-3 * remaining,
    # One standard deviation of the noise nearly doubles a price.
    policy_kwargs={"log_std_init": -2.0, "net_arch": {"pi": [32], "vf": [64, 64]}},
    device="cpu",
)
print(score_policy({"untrained": model}, env=env, baselines=[]))
model.learn(STEPS)
print(score_policy({"trained": model}, env=env, baselines=["lyapunov"]))
