"""The environments and rewards that need a solver."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper

from baselines.allocation.solve import allocate, least_shortfall
from baselines.goals import Goal
from baselines.solvers.oracle import best_utopia
from rismec_env import InputError, RisMecEnv, RisMecVectorEnv, Scenario
from rismec_env.decision import Decision, set_rows
from rismec_env.envs.actions import ActionCoder
from rismec_env.envs.frame import Frame
from rismec_env.errors import require_choice
from rismec_env.jit import Array
from rismec_env.limits import plain
from rismec_env.objective import require_demand
from rismec_env.propagation.sources import fingerprints
from rismec_env.propagation.steering import Steering
from rismec_env.scenario import ScenarioLike

_REMEMBERED_UTOPIAS = 200_000
DEFAULT_PHASE_BITS = 2


class Utopias:
    """The oracle's utopia point of each draw, remembered because it costs far more than a step."""

    def __init__(self) -> None:
        self.scenario: Scenario | None = None
        self.known: dict[int, Array] = {}

    def __call__(self, scenario: Scenario, frame: Frame) -> Array:
        if len(self.known) > _REMEMBERED_UTOPIAS or scenario is not self.scenario:
            self.scenario, self.known = scenario, {}
        keys = fingerprints(frame.channels).tolist()
        new = np.array([row for row, key in enumerate(keys) if key not in self.known], int)
        if len(new):
            self.known |= zip([keys[row] for row in new], best_utopia(scenario, frame.rows(new)), strict=True)
        return np.array([self.known[key] for key in keys])


class SolvingCoder(ActionCoder):
    """Actions hold only the phases. The allocation is the optimal one, or the one that falls least short."""

    def __init__(self, scenario: Scenario, phases: str, goal: Goal) -> None:
        super().__init__(scenario, phases, "solved")
        self.goal, self.utopias = goal, Utopias()

    def allocation_size(self) -> int:
        if self.phases.size == 0:
            raise InputError("num_elements is 0, so a phases-only action would be empty")
        return 0

    def allocate(self, actions: Array, steering: Steering, frame: Frame) -> Decision:
        if self.goal.needs_utopia and frame.utopia is None:
            frame = frame._replace(utopia=self.utopias(self.scenario, frame))
        solution = allocate(self.scenario, frame, steering.phases, self.goal, beam=steering.beam)
        decision: Decision = solution.decision
        if len(short := np.flatnonzero(~solution.feasible)):
            set_rows(
                decision,
                short,
                least_shortfall(self.scenario, frame.rows(short), decision.phases[short], decision[short].beam),
            )
        return decision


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
        return SolvingCoder(
            scenario, self.options["phases"], Goal("efficiency" if objective == "vector" else objective)
        )


class RisMecPhasesVectorEnv(RisMecVectorEnv):
    env_class = RisMecPhasesEnv


class _Tchebycheff:
    """Turns a step's outcome into the Tchebycheff reward."""

    def __init__(self, env: RisMecEnv, alpha: float) -> None:
        self.env, self.goal, self.utopias = env, Goal("tchebycheff", alpha=alpha), Utopias()
        if env.rules.family is not None:
            raise InputError("the Tchebycheff reward needs one network: make the env with a scenario")
        self.prepare()

    def prepare(self) -> None:
        """Before each step, because the env may have been given another scenario."""
        self.scenario, coder = self.env.rules.scenario, self.env.rules.coder
        require_demand(self.scenario, self.goal.objective)
        require_one_known_frame(self.scenario, self.env.episodes.battery)
        if isinstance(coder, SolvingCoder):
            coder.goal, coder.utopias = self.goal, self.utopias

    def reward(self) -> Array:
        assert self.env.played is not None
        frame, _, outcome = self.env.played
        value = self.goal.value(outcome, self.utopias(self.scenario, frame))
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
        gymnasium.utils.RecordConstructorArgs.__init__(self, alpha=plain(alpha))
        super().__init__(env)
        if not isinstance(env.unwrapped, RisMecEnv):
            raise InputError("TchebycheffReward wraps one RisMec env; TchebycheffVectorReward wraps a vector env")
        self._tchebycheff = _Tchebycheff(env.unwrapped, alpha)

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        self._tchebycheff.prepare()
        observation, _, terminated, truncated, info = self.env.step(action)
        return observation, float(self._tchebycheff.reward()[0]), terminated, truncated, info


class TchebycheffVectorReward(VectorWrapper):
    """`TchebycheffReward` for the natively batched env."""

    def __init__(self, env: VectorEnv[Array, Array, Array], alpha: float) -> None:
        super().__init__(env)
        if not isinstance(env.unwrapped, RisMecVectorEnv):
            raise InputError("TchebycheffVectorReward wraps the natively batched env of gymnasium.make_vec")
        self._tchebycheff = _Tchebycheff(env.unwrapped.single, alpha)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        self._tchebycheff.prepare()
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
