"""Stable-Baselines3's PPO with its own MLP, setting the prices of queued bits, beside the Lyapunov scheduler."""

import os

import gymnasium
import numpy as np
from gymnasium.wrappers.vector import TransformReward
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from agents import BatchedVecEnv
from baselines import score_policy

TASK = os.environ.get("TASK", "queues")  # a shipped name or a file
STEPS = int(os.environ.get("STEPS", 400_000))
DISCOUNT = 0.95
USUAL_FRAME_ENERGY = 0.1  # in mJ, like the reward

envs = gymnasium.make_vec("baselines:RisMecSchedule-v0", 64, scenario=TASK)
# A dropped task costs as much as many frames. The arcsinh keeps such rare rewards from drowning the others.
envs = TransformReward(envs, lambda reward: np.arcsinh(reward / USUAL_FRAME_ENERGY))
model = PPO(
    "MlpPolicy",
    VecNormalize(BatchedVecEnv(envs), gamma=DISCOUNT),  # the observation's parts differ in size by a factor of 1,000
    n_steps=40,
    batch_size=256,
    n_epochs=4,
    gamma=DISCOUNT,
    gae_lambda=0.5,  # later rewards are mostly the noise of fading
    learning_rate=lambda remaining: 1e-3 * remaining,
    policy_kwargs={"log_std_init": -1.9},  # one standard deviation doubles a price
    seed=0,
    device="cpu",
)


def report(when):
    """Scoring takes the env and the normalisation from the model."""
    methods = score_policy(model, TASK, baselines=["lyapunov"]).methods
    print(f"{when} training: score {methods['policy']['score']:.1%}, and lyapunov's {methods['lyapunov']['score']:.1%}")


report("before")
model.learn(STEPS)
report("after")
