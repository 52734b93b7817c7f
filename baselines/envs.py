"""The environments and rewards that need a solver."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper

from baselines.allocation.solve import allocate, least_shortfall
from baselines.goals import Goal, tchebycheff_value
from baselines.oracle import best_utopia
from rismec_env import InputError, RisMecEnv, RisMecVectorEnv, Scenario
from rismec_env.actions import ActionCoder
from rismec_env.decision import plan_of
from rismec_env.errors import require_choice
from rismec_env.frame import Frame
from rismec_env.jit import Array
from rismec_env.rewards import require_demand
from rismec_env.scenario import ScenarioLike
from rismec_env.sources import fingerprints

_REMEMBERED_UTOPIAS = 200_000


class SolvingCoder(ActionCoder):
    """Actions hold only the phases. The allocation is the optimal one, or the one that falls least short."""

    goal = Goal()

    def allocation_size(self) -> int:
        if self.phases.size == 0:
            raise InputError("num_elements is 0, so a phases-only action would be empty")
        return 0

    def decode_allocation(self, actions: Array, phases: Array, frame: Frame) -> Array:
        solution = allocate(self.scenario, frame, phases, self.goal)
        plan, short = plan_of(solution.decision), np.flatnonzero(~solution.feasible)
        if len(short):
            plan[:, short] = least_shortfall(self.scenario, frame.rows(short), phases[short])
        return plan


class RisMecPhasesEnv(RisMecEnv):
    """The agent picks only the phases, and each step applies the optimal allocation for the objective.

    `phases` is "element" (pairs in a `Box`), "steered", or "levels" (a `MultiDiscrete`, under `phase_bits`).
    The other arguments are those of `RisMecEnv`.
    """

    coder_class = SolvingCoder
    _coder: SolvingCoder

    def __init__(self, scenario: ScenarioLike = None, *, objective: str = "efficiency", **options: Any) -> None:
        if "allocation" in options:
            raise InputError("this env solves for the allocation, so it takes no allocation option")
        super().__init__(scenario, objective=objective, **options)
        self._coder.goal = Goal("efficiency" if objective == "vector" else objective)


class RisMecPhasesVectorEnv(RisMecVectorEnv):
    env_class = RisMecPhasesEnv


class _Tchebycheff:
    """Turns a step's outcome into the Tchebycheff reward. It remembers each draw's utopia point."""

    def __init__(self, env: RisMecEnv, alpha: float) -> None:
        goal = Goal("tchebycheff", alpha=alpha)
        self.env, self.alpha = env, float(alpha)
        require_demand(env.scenario, goal.objective)
        require_one_known_frame(env.scenario, env._episodes.battery)
        if isinstance(env._coder, SolvingCoder):
            env._coder.goal = goal
        self.utopias: dict[int, Array] = {}

    def reward(self) -> Array:
        assert self.env._played is not None
        frame, _, outcome = self.env._played
        if len(self.utopias) > _REMEMBERED_UTOPIAS:
            self.utopias.clear()
        keys = fingerprints(frame.channels).tolist()
        new = np.array([row for row, key in enumerate(keys) if key not in self.utopias], int)
        if len(new):
            self.utopias |= zip(
                [keys[row] for row in new], best_utopia(self.env.scenario, frame.rows(new)), strict=True
            )
        utopia = np.array([self.utopias[key] for key in keys])
        value = tchebycheff_value(self.alpha, outcome.bits.sum(-1), outcome.consumed.sum(-1), utopia)
        return np.where(outcome.feasible, value, -outcome.violation)


def require_one_known_frame(scenario: Scenario, battery: bool) -> None:
    if battery or scenario.csi_error:
        raise InputError("the tchebycheff objective is defined for one known frame: no batteries, and no csi_error")


class TchebycheffReward(gymnasium.Wrapper[Array, Array, Array, Array], gymnasium.utils.RecordConstructorArgs):
    """Reward 1/(1 + χ), where χ is the paper's distance from the utopia point with the weight `alpha` on bits.

    The utopia point is the oracle's most bits and least energy for the draw, so a new draw costs two oracle
    calls. An outage keeps its penalty.
    """

    def __init__(self, env: gymnasium.Env[Array, Array], alpha: float) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self, alpha=alpha)
        super().__init__(env)
        if not isinstance(env.unwrapped, RisMecEnv):
            raise InputError("TchebycheffReward wraps one RisMec env; TchebycheffVectorReward wraps a vector env")
        self._tchebycheff = _Tchebycheff(env.unwrapped, alpha)

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        observation, _, terminated, truncated, info = self.env.step(action)
        return observation, float(self._tchebycheff.reward()[0]), terminated, truncated, info


class TchebycheffVectorReward(VectorWrapper):
    """`TchebycheffReward` for the natively batched env."""

    def __init__(self, env: VectorEnv[Array, Array, Array], alpha: float) -> None:
        super().__init__(env)
        if not isinstance(env.unwrapped, RisMecVectorEnv):
            raise InputError("TchebycheffVectorReward wraps the natively batched env of gymnasium.make_vec")
        self._tchebycheff = _Tchebycheff(env.unwrapped._env, alpha)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observation, _, terminated, truncated, info = self.env.step(actions)
        reward = self._tchebycheff.reward() if info else np.zeros(self.num_envs)  # a reset step has no outcome
        return observation, reward, terminated, truncated, info


def make_env(env_id: str, scenario: Scenario, **options: Any) -> RisMecEnv:
    """The bare env behind an id, with or without its module."""
    env = gymnasium.make(bare_id(env_id), scenario=scenario, disable_env_checker=True, **options).unwrapped
    assert isinstance(env, RisMecEnv)
    return env


def bare_id(env_id: str) -> str:
    name = env_id.rpartition(":")[2]
    require_choice("env id", name, [known for known in gymnasium.registry if known.startswith("RisMec")])
    return name


def env_defaults(env_id: str) -> dict[str, Any]:
    """The options that an id stands for."""
    return {"battery": False, "objective": "efficiency"} | gymnasium.spec(bare_id(env_id)).kwargs


for _id, _phases in (("RisMecPhases-v0", "element"), ("RisMecDiscretePhases-v0", "levels")):
    gymnasium.register(
        _id,
        "baselines.envs:RisMecPhasesEnv",
        vector_entry_point="baselines.envs:RisMecPhasesVectorEnv",
        kwargs={"phases": _phases},
    )
