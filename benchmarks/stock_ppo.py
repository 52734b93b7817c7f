"""Which of the stock settings of Stable-Baselines3's PPO do harm: python -m benchmarks.stock_ppo"""

from typing import Any

import gymnasium
from stable_baselines3 import PPO

from agents import BatchedVecEnv
from baselines import score_policy
from baselines.threads import using_jobs

STEPS = 200_000
NUM_ENVS = 64
ROLLOUT = 2048  # the stock length, shared among the envs

NO_DISCOUNT: dict[str, Any] = {"gamma": 0.0}
LESS_NOISE: dict[str, Any] = {"policy_kwargs": {"log_std_init": -2.5}}
SMALLER_UPDATES: dict[str, Any] = {"batch_size": 256, "n_epochs": 4, "learning_rate": lambda left: 2e-4 * left}
CHANGES = {
    "stock": {},
    "a discount of 0": NO_DISCOUNT,  # a control: it cannot matter in episodes of one frame
    "less noise": LESS_NOISE,
    "smaller updates": SMALLER_UPDATES,
    "less noise and smaller updates": LESS_NOISE | SMALLER_UPDATES,
}


def score(model: PPO) -> float:
    report = score_policy(model, "paper", baselines=[], draws=2000, seed=1)
    return float(report.methods["policy"]["score"])


if __name__ == "__main__":
    with using_jobs(1):
        for name, changes in CHANGES.items():
            envs = BatchedVecEnv(gymnasium.make_vec("RisMecAny-v0", NUM_ENVS, scenario="paper"))
            model = PPO("MlpPolicy", envs, n_steps=ROLLOUT // NUM_ENVS, seed=0, device="cpu", **changes)
            untrained = score(model)
            print(f"{name}: {untrained:.1%} → {score(model.learn(STEPS)):.1%}", flush=True)
