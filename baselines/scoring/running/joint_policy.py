"""The policies of several agents, as one policy of dicts by agent."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from baselines.scoring.running.functions import start_episodes
from rismec_env import InputError


class Member(NamedTuple):
    act: Callable[[Any], Any]
    batched: bool


class JointPolicy:
    """Hands each agent its own observation and no other. It takes batches if all of its members do."""

    def __init__(self, members: Mapping[str, Member]) -> None:
        self.members = members
        self.batched = all(member.batched for member in members.values())

    def reset(self) -> None:
        for member in self.members.values():
            start_episodes(member.act)

    def __call__(self, observations: Mapping[str, Any]) -> dict[str, Any] | list[dict[str, Any]]:
        if not self.batched:
            return {agent: _one_action(member, observations[agent]) for agent, member in self.members.items()}
        columns = [_actions(agent, member, observations[agent]) for agent, member in self.members.items()]
        return [dict(zip(self.members, row, strict=True)) for row in zip(*columns, strict=True)]


def _one_action(member: Member, observation: Any) -> Any:
    return member.act(np.expand_dims(observation, 0))[0] if member.batched else member.act(observation)


def _actions(agent: str, member: Member, observations: Any) -> Any:
    actions = member.act(observations)
    if isinstance(observations, np.ndarray) and np.shape(actions)[:1] != (len(observations),):
        raise InputError(
            f"the batched policy of {agent} gave the shape {np.shape(actions)} for {len(observations)} observations"
        )
    return actions
