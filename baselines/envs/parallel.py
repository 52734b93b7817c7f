"""`RisMecSchedule-v0` for PettingZoo, with an agent for each device. Only this module needs PettingZoo."""

import copy
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv

from baselines.envs.by_agent import agent_names, require_each_agent
from baselines.envs.device_observations import device_space, observe_devices
from baselines.envs.schedule import RisMecScheduleEnv
from rismec_env import Scenario
from rismec_env.envs.actions import checked_actions
from rismec_env.envs.reset_options import RESET_OPTIONS
from rismec_env.errors import note, require_choice
from rismec_env.jit import Array

Value = TypeVar("Value")
Info = dict[str, float]
OWN_INFO = ("arrived", "served", "dropped", "queued", "consumed", "harvested", "battery")  # a device's own entries


class RisMecParallelEnv(ParallelEnv):
    """Splits the observations and joins the actions of the env `central`, which plays the episode."""

    metadata = RisMecScheduleEnv.metadata | {"name": "rismec_schedule_v0", "is_parallelizable": True}

    def __init__(self, central: RisMecScheduleEnv) -> None:
        self.central = central
        self.possible_agents = agent_names(central.scenario.num_devices)
        self.agents: list[str] = []
        self.state_space = central.observation_space
        prices = Box(-1.0, 1.0, (central.rules.coder.size // len(self.possible_agents),), np.float32)
        # Each agent has spaces of its own, so that they can be seeded apart.
        self.action_spaces = {agent: copy.deepcopy(prices) for agent in self.possible_agents}
        self.observation_spaces = {agent: device_space(central.rules.observer) for agent in self.possible_agents}
        self._state: Array | None = None

    @property
    def scenario(self) -> Scenario:
        return self.central.scenario

    @property
    def render_mode(self) -> str | None:
        return self.central.render_mode

    def observation_space(self, agent: str) -> Box:
        require_choice("agent", agent, self.possible_agents)
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Box:
        require_choice("agent", agent, self.possible_agents)
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Array], dict[str, Info]]:
        """The episode is the one that `RisMecSchedule-v0` plays for the same seed."""
        known = {name: value for name, value in (options or {}).items() if name in RESET_OPTIONS}
        if unknown := [name for name in options or () if name not in known]:
            note(f"note: reset ignores the options {unknown}")  # PettingZoo's API does not let it refuse them
        self._state, _ = self.central.reset(seed=seed, options=known)
        self.agents = list(self.possible_agents)
        return self._observations(), {agent: {} for agent in self.agents}

    def step(
        self, actions: Mapping[str, ArrayLike]
    ) -> tuple[dict[str, Array], dict[str, float], dict[str, bool], dict[str, bool], dict[str, Info]]:
        if not self.agents:
            raise ResetNeeded("no episode is running: call reset before the next step")
        self._state, reward, terminated, truncated, info = self.central.step(self._joined(actions))
        infos = {agent: _device_info(info, device) for device, agent in enumerate(self.agents)}
        if terminated:
            self.agents = []
        return self._observations(), self._for_all(reward), self._for_all(terminated), self._for_all(truncated), infos

    def state(self) -> Array:
        """The observation of `RisMecSchedule-v0`, which has every device's queue, battery and rates."""
        if self._state is None:
            raise ResetNeeded("call reset first: there is no state yet")
        return self._state.copy()

    def render(self) -> Array | None:
        image: Array | None = self.central.render()
        return image

    def close(self) -> None:
        self.central.close()

    def _observations(self) -> dict[str, Array]:
        rows = observe_devices(self.central.rules.observer, self.state(), self.central.frame.channels)
        return dict(zip(self.possible_agents, rows, strict=True))

    def _for_all(self, value: Value) -> dict[str, Value]:
        return dict.fromkeys(self.possible_agents, value)

    def _joined(self, actions: Mapping[str, ArrayLike]) -> Array:
        require_each_agent("action", actions, self.agents)
        return np.concatenate(
            [
                checked_actions(actions[agent], space.shape, f"the action of {agent}")
                for agent, space in self.action_spaces.items()
            ]
        )


def _device_info(info: dict[str, Any], device: int) -> Info:
    """The cost is shared, like the reward: devices compete for the frame's time, so one can cause another's drops."""
    return {name: float(info[name][device]) for name in OWN_INFO} | {"cost": float(info["cost"])}
