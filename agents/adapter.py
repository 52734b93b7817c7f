"""The batched env as a Stable-Baselines3 `VecEnv`."""

import time
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv
from stable_baselines3.common.vec_env import VecEnv

from rismec_env import InputError, RisMecVectorEnv
from rismec_env.jit import Array


class BatchedVecEnv(VecEnv):
    """Wraps a same-step env from `gymnasium.make_vec`.

    Positive rewards are multiplied by `reward_scale`, and `feasible_bonus` is added to them. The infos hold no
    outcomes: a dict for each env at each step would cost more than the step.
    """

    def __init__(self, env: VectorEnv[Any, Any, Any], reward_scale: float = 1.0, feasible_bonus: float = 0.0) -> None:
        if not isinstance(env.unwrapped, RisMecVectorEnv) or env.metadata["autoreset_mode"].value != "SameStep":
            raise InputError("BatchedVecEnv needs the natively batched env, resetting in the same step")
        self.env, self.reward_scale, self.feasible_bonus = env, reward_scale, feasible_bonus
        self.seconds = 0.0  # spent in the env and in this adapter
        self._core = env.unwrapped._env
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> Any:
        observation, _ = self.env.reset(seed=self._seeds[0])
        self._reset_seeds()
        return observation

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        start = time.perf_counter()
        observation, reward, terminated, _, info = self.env.step(self._actions)
        infos = [{"terminal_observation": row} for row in info["final_obs"]] if terminated[0] else [{} for _ in reward]
        reward = self._shaped(reward)
        self.seconds += time.perf_counter() - start
        return observation, reward, terminated, infos

    def try_actions(self, actions: Array) -> tuple[Array, Array | None]:
        """Try actions (tries, envs, size) on the current frame, without moving on.

        Returns their rewards and, with batteries, the charge that they leave as a share of the capacity.
        """
        start, core = time.perf_counter(), self._core
        episodes, capacity = core._episodes, core.scenario.per_device("battery_capacity")
        decisions = (
            core._coder.decode(core._coder.checked(rows, (self.num_envs,)), episodes.frame) for rows in actions
        )
        outcomes, levels, _ = zip(*map(episodes.play, decisions), strict=True)
        rewards = self._shaped(np.array([core._reward(outcome) for outcome in outcomes]))
        self.seconds += time.perf_counter() - start
        return rewards, np.array(levels) / capacity if episodes.battery else None

    def _shaped(self, reward: Array) -> Array:
        return np.where(reward >= 0, reward * self.reward_scale + self.feasible_bonus, reward).astype(np.float32)

    def close(self) -> None:
        self.env.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self.env.unwrapped, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self.env.unwrapped, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
        result = getattr(self.env.unwrapped, method_name)(*args, **kwargs)
        return [result for _ in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
