"""`RisMecSchedule-v0` for PettingZoo, with an agent for each device. Only this module needs PettingZoo."""

import copy
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv

from baselines.envs.by_agent import OWN_INFO, agent_names, require_each_agent
from baselines.envs.schedule import RisMecScheduleEnv
from baselines.queues.units import frame_bits, frame_harvest, steered_gains, typical_units
from rismec_env import Channels, Scenario
from rismec_env.arrays import Array
from rismec_env.envs.actions import checked_actions
from rismec_env.envs.env import RESET_OPTIONS
from rismec_env.envs.observations import OBSERVATION_LIMIT, Observer, space_of_parts
from rismec_env.errors import note, require_choice

Value = TypeVar("Value")
Info = dict[str, float]
# The parts of `RisMecSchedule-v0`'s observation whose entries for a device depend on that device alone.
# Its rates and its harvest are not among them: they are at a steering that weighs every device's channels.
PRIVATE_PARTS = (
    *("queue", "charge", "stored", "frames_left", "arrivals_left"),
    *("load", "mean_harvest", "drop_price", "burst_share", "roaming"),
)
CHANNEL_PARTS = ("solo_rate", "solo_harvest")  # with the surface and the beam steered to this device only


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

    @property
    def np_random(self) -> np.random.Generator:
        """The generator of the episodes, which SuperSuit's wrappers draw from too."""
        return self.central.np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self.central.np_random = generator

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
        # TorchRL keeps only those entries of a step's info that it has seen at the reset.
        nothing_yet = dict.fromkeys((*OWN_INFO, "cost"), 0.0)
        batteries = zip(self.agents, self.scenario.per_device("initial_energy").tolist(), strict=True)
        return self._observations(), {agent: nothing_yet | {"battery": level} for agent, level in batteries}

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
        return self.central.render()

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


def device_space(central: Observer) -> Box:
    """`central` is the observer of `RisMecSchedule-v0`."""
    devices = central.scenario.num_devices
    sizes = {name: (central.parts[name].stop - central.parts[name].start) // devices for name in PRIVATE_PARTS}
    return space_of_parts(sizes | dict.fromkeys(CHANNEL_PARTS, 1))


def observe_devices(central: Observer, observation: Array, channels: Channels) -> Array:
    """A row for each device, from the `central` observer's `observation` of one frame, and that frame's `channels`."""
    scenario = central.scenario
    private = [observation[central.parts[name]].reshape(scenario.num_devices, -1) for name in PRIVATE_PARTS]
    return np.column_stack([*private, *_channel_parts(scenario, channels)]).astype(np.float32)


def _channel_parts(scenario: Scenario, channels: Channels) -> Array:
    """`CHANNEL_PARTS`, each with an entry for each device."""
    devices = scenario.num_devices
    units = typical_units(scenario)
    # Row k has the gains of all devices when only device k has a weight.
    gains = steered_gains(scenario, channels[np.zeros(devices, int)], np.eye(devices))
    rate = frame_bits(scenario, gains).diagonal() / units.bits
    harvest = frame_harvest(scenario, gains).diagonal() / units.energy
    return np.clip([rate, harvest], 0, OBSERVATION_LIMIT)
