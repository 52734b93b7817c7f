"""Policies, training and saved runs."""

from rismec_env.matplotlib_setup import import_matplotlib

import_matplotlib()  # before Stable-Baselines3 does

from agents import released_names  # noqa: F401
from agents.envs import BatchedVecEnv
from agents.loading import Agent, load_agent
from agents.training import resume, train

__all__ = ["Agent", "BatchedVecEnv", "load_agent", "resume", "train"]
