"""Plain Stable-Baselines3 PPO, with its own MLP and its own vector env."""

from common import ENV_ID, STEPS, report
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

model = PPO(
    "MlpPolicy",
    make_vec_env(ENV_ID, n_envs=64, seed=0),
    n_steps=32,
    batch_size=256,
    n_epochs=4,
    gamma=0.0,  # an episode is one frame
    learning_rate=lambda remaining: 1e-3 * remaining,
    policy_kwargs={"log_std_init": -1},
    seed=0,
    device="cpu",
)


def act(observations):
    return model.predict(observations, deterministic=True)[0]


report("stable-baselines3", "before", act)
model.learn(STEPS)
report("stable-baselines3", "after", act)
