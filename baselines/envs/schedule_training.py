"""Forms of `RisMecSchedule-v0` that change the scenario at each reset, to train one agent for many."""

import dataclasses
from typing import Any

import gymnasium
import numpy as np

from baselines.envs.schedule import RisMecScheduleEnv
from rismec_env import InputError, RisMecVectorEnv, Scenario
from rismec_env.envs.episode_kinds.queue import TASKS
from rismec_env.family import Family
from rismec_env.jit import Array
from rismec_env.scenario import ScenarioLike

ELEMENTS = (10, 20, 40)  # larger surfaces are slower, and change little that the agent sees
QUEUE_RANGES = {
    "load": (0.2, 5.0),  # bits that may wait can come faster than a single frame's demand
    "battery_capacity": (2e-5, 5e-3),  # J: from less than `queues-low-power` has to more than `queues`
}


class RisMecScheduleTasksEnv(RisMecScheduleEnv):
    """Each reset moves on to the next of the five shipped tasks, and a seed starts afresh."""

    def __init__(self, scenario: ScenarioLike = None, **options: Any) -> None:
        super().__init__(scenario, **options)
        self.scenarios = tuple(map(Scenario.load, TASKS))
        self._chosen = self.scenarios[0]
        self._rng: np.random.Generator | None = None
        self._turn = 0

    def scenario_for(self, turn: int, rng: np.random.Generator) -> Scenario:
        return self.scenarios[turn % len(self.scenarios)]

    def begin(self, rng: np.random.Generator, count: int, options: dict[str, Any] | None = None) -> Array:
        if self._next_rules.scenario != self._chosen:
            raise InputError("this env chooses its own scenarios: use RisMecSchedule-v0 to play yours")
        self._turn = self._turn + 1 if rng is self._rng else 0
        self._rng = rng
        self._chosen = self.scenario_for(self._turn, rng)
        replicas = self.episodes.replicas
        self.adopt(self.rules_for(self._chosen))
        self.episodes.replicas = replicas
        return super().begin(rng, count, options)


class RisMecScheduleAnyEnv(RisMecScheduleTasksEnv):
    """The five tasks, with a random network of `RisMecAny-v0`'s family after each."""

    def scenario_for(self, turn: int, rng: np.random.Generator) -> Scenario:
        task = super().scenario_for(turn // 2, rng)
        return random_network_like(task, rng) if turn % 2 else task


def random_network_like(task: Scenario, rng: np.random.Generator) -> Scenario:
    """With the task's number of devices, deadline, frames and bursts."""
    family = Family.of(task.num_devices, int(rng.choice(ELEMENTS)), QUEUE_RANGES)
    network = family.draw(rng, 1).scenario(0)
    stored = np.minimum(network.per_device("initial_energy"), network.per_device("battery_capacity"))
    return dataclasses.replace(
        network,
        arrival_bits=network.min_bits,
        initial_energy=tuple(stored),
        deadline=task.deadline,
        num_frames=task.num_frames,
        burst_share=task.burst_share,
        burst_frames=task.burst_frames,
    )


class RisMecScheduleTasksVectorEnv(RisMecVectorEnv):
    env_class = RisMecScheduleTasksEnv


class RisMecScheduleAnyVectorEnv(RisMecVectorEnv):
    env_class = RisMecScheduleAnyEnv


IDS = ("RisMecScheduleTasks-v0", "RisMecScheduleAny-v0")
for _id in IDS:
    _stem = f"{__name__}:{_id.removesuffix('-v0')}"
    gymnasium.register(_id, f"{_stem}Env", vector_entry_point=f"{_stem}VectorEnv")
