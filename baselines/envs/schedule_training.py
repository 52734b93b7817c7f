"""A form of `RisMecSchedule-v0` that changes the scenario at each reset, to train one agent for the five tasks."""

from typing import Any

import gymnasium
import numpy as np

from baselines.envs.schedule import RisMecScheduleEnv
from rismec_env import InputError, RisMecVectorEnv, Scenario
from rismec_env.envs.episode_kinds.queue import TASKS
from rismec_env.jit import Array
from rismec_env.scenario import ScenarioLike


class RisMecScheduleTasksEnv(RisMecScheduleEnv):
    """Each reset moves on to the next of the five shipped tasks, and a seed starts afresh."""

    def __init__(self, scenario: ScenarioLike = None, **options: Any) -> None:
        super().__init__(scenario, **options)
        self.scenarios = tuple(map(Scenario.load, TASKS))
        self._chosen = self.scenarios[0]
        self._rng: np.random.Generator | None = None
        self._turn = 0

    def begin(self, rng: np.random.Generator, count: int, options: dict[str, Any] | None = None) -> Array:
        if self._next_rules.scenario != self._chosen:
            raise InputError("this env chooses its own scenarios: use RisMecSchedule-v0 to play yours")
        self._turn = self._turn + 1 if rng is self._rng else 0
        self._rng = rng
        self._chosen = self.scenarios[self._turn % len(self.scenarios)]
        replicas = self.episodes.replicas
        self.adopt(self.rules_for(self._chosen))
        self.episodes.replicas = replicas
        return super().begin(rng, count, options)


class RisMecScheduleTasksVectorEnv(RisMecVectorEnv):
    env_class = RisMecScheduleTasksEnv


ID = "RisMecScheduleTasks-v0"
gymnasium.register(
    ID, f"{__name__}:RisMecScheduleTasksEnv", vector_entry_point=f"{__name__}:RisMecScheduleTasksVectorEnv"
)
