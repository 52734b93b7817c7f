"""Policies, training and saved runs."""

from rismec_env.matplotlib_setup import import_matplotlib

import_matplotlib()  # before Stable-Baselines3 does

from agents import released_names  # noqa: F401
from agents.envs import BatchedVecEnv
from agents.loading import Agent, load_agent
from agents.training import resume, train

__all__ = ["Agent", "BatchedVecEnv", "load_agent", "resume", "train"]


import sys  # FORWARD: this line and all below it

from agents import envs, zoo

validation_draws = sys.modules["agents.validation_draws"] = sys.modules["agents.adapter"] = envs
sys.modules["agents.zoo_runs"] = zoo
