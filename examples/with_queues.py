"""Stable-Baselines3's PPO with its own MLP, setting the prices of queued bits, beside the Lyapunov scheduler."""

import os

import gymnasium
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from agents import BatchedVecEnv
from baselines import score_policy

SCENARIO = os.environ.get("SCENARIO", "queues")
STEPS = int(os.environ.get("STEPS", 400_000))

envs = BatchedVecEnv(gymnasium.make_vec("baselines:RisMecSchedule-v0", 64, scenario=SCENARIO))
model = PPO(
    "MlpPolicy",
    VecNormalize(envs, gamma=0.9),  # the parts of this observation differ in size by a factor of 1,000
    n_steps=40,
    batch_size=256,
    n_epochs=4,
    gamma=0.9,  # a bit waits for a few frames at most
    gae_lambda=0.8,
    learning_rate=lambda remaining: 1e-3 * remaining,
    policy_kwargs={"log_std_init": -1.5},
    seed=0,
    device="cpu",
)


def report(when):
    """Scoring takes the env and the normalisation from the model."""
    methods = score_policy(model, SCENARIO, baselines=["lyapunov"]).methods
    print(f"{when} training: score {methods['policy']['score']:.1%}, and lyapunov's {methods['lyapunov']['score']:.1%}")


report("before")
model.learn(STEPS)
report("after")
