"""Stable-Baselines3's PPO with its own MLP, on the natively batched env."""

import gymnasium
from common import ENV_ID, LOG_STD, SCENARIO, STEPS, report
from stable_baselines3 import PPO

from agents import BatchedVecEnv

model = PPO(
    "MlpPolicy",
    BatchedVecEnv(gymnasium.make_vec(ENV_ID, 256, scenario=SCENARIO)),  # make_vec_env works too, but more slowly
    n_steps=8,
    batch_size=256,
    n_epochs=4,
    gamma=0.0,  # an episode is one frame
    learning_rate=lambda remaining: 2e-4 * remaining,
    policy_kwargs={"log_std_init": LOG_STD},
    seed=0,
    device="cpu",
)


def act(observations):
    return model.predict(observations, deterministic=True)[0]


report("stable-baselines3", "before", act)
model.learn(STEPS)
report("stable-baselines3", "after", act)
