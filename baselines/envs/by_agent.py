"""Dicts with an entry for each device's agent."""

import re
from collections.abc import Mapping, Sequence

from rismec_env import InputError

OWN_INFO = ("arrived", "served", "dropped", "queued", "consumed", "harvested", "battery")  # a device's own entries


def agent_names(devices: int) -> list[str]:
    return [f"device_{device}" for device in range(devices)]


def is_by_agent(item: object) -> bool:
    """Whether it is a dict in which a key is an agent's name."""
    return isinstance(item, Mapping) and any(re.fullmatch(r"device_\d+", str(key)) for key in item)


def require_each_agent(what: str, entries: object, agents: Sequence[str]) -> None:
    if not isinstance(entries, Mapping):
        raise InputError(f"give a dict with each agent's {what}, not a {type(entries).__name__}")
    if unknown := [repr(name) for name in entries if name not in agents]:
        raise InputError(f"unknown agent {', '.join(unknown)}: the agents are {', '.join(agents)}")
    if missing := [agent for agent in agents if agent not in entries]:
        raise InputError(f"there is no {what} for {', '.join(missing)}: every agent needs one")
