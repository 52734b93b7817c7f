"""The envs in which the agent picks only the phases, and a solver the allocation."""

from typing import Any

import gymnasium
import numpy as np

from baselines.allocation.solve import allocate, least_shortfall
from baselines.goals import Goal
from baselines.solvers.oracle import best_utopia
from rismec_env import InputError, RisMecEnv, RisMecVectorEnv, Scenario
from rismec_env.arrays import Array
from rismec_env.decision import Decision, set_rows
from rismec_env.envs.actions import ActionCoder
from rismec_env.envs.frame import Frame
from rismec_env.envs.rewards import VECTOR
from rismec_env.propagation.sources import fingerprints
from rismec_env.propagation.steering import Steering
from rismec_env.scenario import ScenarioLike

_REMEMBERED_UTOPIAS = 200_000  # about 40 MB
DEFAULT_PHASE_BITS = 2


class Utopias:
    """The oracle's utopia point of each draw, remembered because it costs far more than a step."""

    def __init__(self) -> None:
        self.scenario: Scenario | None = None
        self.known: dict[int, Array] = {}

    def __call__(self, scenario: Scenario, frame: Frame) -> Array:
        if len(self.known) > _REMEMBERED_UTOPIAS or (scenario is not self.scenario and scenario != self.scenario):
            self.known = {}
        self.scenario = scenario
        keys = fingerprints(frame.channels).tolist()
        new = np.array([row for row, key in enumerate(keys) if key not in self.known], int)
        if len(new):
            self.known |= zip([keys[row] for row in new], best_utopia(scenario, frame.rows(new)), strict=True)
        return np.array([self.known[key] for key in keys])


class SolvingCoder(ActionCoder):
    """Actions hold only the phases. The allocation is the optimal one, or the one that falls least short."""

    def __init__(self, scenario: Scenario, phases: str, goal: Goal) -> None:
        super().__init__(scenario, phases, "solved")
        self.goal = goal
        self.utopias = Utopias()

    def allocation_size(self) -> int:
        if self.phases.size == 0:
            raise InputError("num_elements is 0, so a phases-only action would be empty")
        return 0

    def allocate(self, actions: Array, steering: Steering, frame: Frame) -> Decision:
        if self.goal.needs_utopia and frame.utopia is None:
            frame = frame._replace(utopia=self.utopias(self.scenario, frame))
        solution = allocate(self.scenario, frame, steering.phases, self.goal, beam=steering.beam)
        decision: Decision = solution.decision
        short = np.flatnonzero(~solution.feasible)
        if len(short):
            nearest = least_shortfall(self.scenario, frame.rows(short), decision.phases[short], decision[short].beam)
            set_rows(decision, short, nearest)
        return decision


def solve_for(coder: ActionCoder, goal: Goal, utopias: Utopias | None = None) -> None:
    """If `coder` solves for the allocation, let it do so for `goal`."""
    if isinstance(coder, SolvingCoder):
        coder.goal = goal
        coder.utopias = utopias or coder.utopias


class RisMecPhasesEnv(RisMecEnv):
    """The agent picks only the phases, and each step applies the optimal allocation for the objective.

    `phases` is "element" (pairs in a `Box`), "steered", or "levels" (a `MultiDiscrete`, under `phase_bits`, which
    is 2 if no scenario is given).
    The other arguments are those of `RisMecEnv`.
    """

    def __init__(self, scenario: ScenarioLike = None, *, objective: str = "efficiency", **options: Any) -> None:
        if "allocation" in options:
            raise InputError("this env solves for the allocation, so it takes no allocation option")
        if scenario is None and options.get("phases") == "levels":
            scenario = Scenario(phase_bits=DEFAULT_PHASE_BITS)
        super().__init__(scenario, objective=objective, **options)

    def _build_coder(self, scenario: Scenario) -> ActionCoder:
        objective = self.options["objective"]
        return SolvingCoder(scenario, self.options["phases"], Goal("efficiency" if objective == VECTOR else objective))


class RisMecPhasesVectorEnv(RisMecVectorEnv):
    env_class = RisMecPhasesEnv


IDS = {"RisMecPhases-v0": "element", "RisMecDiscretePhases-v0": "levels"}
for _id, _phases in IDS.items():
    gymnasium.register(
        _id,
        "baselines.envs:RisMecPhasesEnv",
        vector_entry_point="baselines.envs:RisMecPhasesVectorEnv",
        kwargs={"phases": _phases},
    )
