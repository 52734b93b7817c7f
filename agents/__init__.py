"""Policies, training and saved runs."""

from agents.adapter import BatchedVecEnv
from agents.runs import Agent, load_agent
from agents.training import resume, train

__all__ = ["Agent", "BatchedVecEnv", "load_agent", "resume", "train"]
