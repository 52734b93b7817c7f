"""The reward of an objective that is measured from the utopia point, as the paper's Tchebycheff objective is."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper

from baselines.envs.phases import Utopias, solve_for
from baselines.goals import Goal
from rismec_env import InputError, Outcome, RisMecEnv, RisMecVectorEnv
from rismec_env.arrays import Array
from rismec_env.envs.env import Rules
from rismec_env.envs.episode_kinds.kind import EpisodeKind
from rismec_env.envs.frame import Frame
from rismec_env.envs.rewards import or_penalty
from rismec_env.sizes import plain


class UtopiaReward:
    """An env's reward for `goal`. Where the env solves for the allocation, it then does so for that goal."""

    def __init__(self, rules: Rules, kind: EpisodeKind, goal: Goal, utopias: Utopias) -> None:
        if rules.family is not None:
            raise InputError(f"the {goal.objective} objective needs one network: give a scenario")
        kind.check_goal(rules.scenario, goal.objective)
        solve_for(rules.coder, goal, utopias)
        self.scenario = rules.scenario
        self.goal = goal
        self.utopias = utopias

    def __call__(self, frame: Frame, outcome: Outcome) -> Array:
        return or_penalty(self.goal.value(outcome, self.utopias(self.scenario, frame)), outcome)


class _Rewarding:
    """What the single and the batched wrapper share."""

    def _attach(self, core: RisMecEnv, alpha: float) -> None:
        self._core = core
        self._goal = Goal("tchebycheff", alpha=alpha)
        self._utopias = Utopias()
        self._current_reward()

    def _current_reward(self) -> UtopiaReward:
        """Made before each step, because the env may have been given another scenario."""
        return UtopiaReward(self._core.rules, self._core.kind, self._goal, self._utopias)

    def _of_last_step(self, reward: UtopiaReward) -> Array:
        assert self._core.played is not None
        return reward(self._core.played.frame, self._core.played.outcome)


class TchebycheffReward(
    _Rewarding, gymnasium.Wrapper[Array, Array, Array, Array], gymnasium.utils.RecordConstructorArgs
):
    """Reward 1/(1 + χ), where χ is the paper's distance from the utopia point with the weight `alpha` on bits.

    The utopia point is the oracle's most bits and least energy for the draw, so a new draw costs two oracle
    calls. An outage keeps its penalty.
    """

    def __init__(self, env: gymnasium.Env[Array, Array], alpha: float) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self, alpha=plain(alpha))
        super().__init__(env)
        if not isinstance(env.unwrapped, RisMecEnv):
            raise InputError("TchebycheffReward wraps one RisMec env; TchebycheffVectorReward wraps a vector env")
        self._attach(env.unwrapped, alpha)

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        reward = self._current_reward()
        observation, _, terminated, truncated, info = self.env.step(action)
        return observation, float(self._of_last_step(reward)[0]), terminated, truncated, info


class TchebycheffVectorReward(_Rewarding, VectorWrapper):
    """`TchebycheffReward` for the natively batched env."""

    def __init__(self, env: VectorEnv[Array, Array, Array], alpha: float) -> None:
        super().__init__(env)
        if not isinstance(env.unwrapped, RisMecVectorEnv):
            raise InputError("TchebycheffVectorReward wraps the natively batched env of gymnasium.make_vec")
        self._attach(env.unwrapped.single, alpha)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        reward = self._current_reward()
        observation, _, terminated, truncated, info = self.env.step(actions)
        rewards = self._of_last_step(reward) if info else np.zeros(self.num_envs)  # a reset step has no outcome
        return observation, rewards, terminated, truncated, info
