"""Batches of our envs as Stable-Baselines3's `VecEnv`."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import VectorEnv
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvObs, VecEnvStepReturn

from baselines.envs.making import Env
from rismec_env import InputError, RisMecVectorEnv
from rismec_env.jit import Array
from rismec_env.propagation.channels import concatenate, require_fit


class Shaping(NamedTuple):
    """From an env's rewards to those that the algorithm learns from. Negative ones are penalties."""

    reward_scale: float = 1.0
    feasible_bonus: float = 0.0
    penalty_scale: float = 1.0

    def __call__(self, reward: Array) -> Array:
        earned = reward * self.reward_scale + self.feasible_bonus
        return np.where(reward >= 0, earned, reward * self.penalty_scale).astype(np.float32)


class BatchedVecEnv(VecEnv):
    """Wraps a same-step env from `gymnasium.make_vec`.

    Positive rewards are multiplied by `reward_scale`, and `feasible_bonus` is added to them. Each env's info holds
    the step's outcome, or with `outcomes` off only its `cost`: the full dicts take about as long as the step.
    """

    def __init__(
        self,
        env: VectorEnv[Any, Any, Any],
        reward_scale: float = 1.0,
        feasible_bonus: float = 0.0,
        outcomes: bool = True,
    ) -> None:
        if not isinstance(env.unwrapped, RisMecVectorEnv) or env.metadata["autoreset_mode"].value != "SameStep":
            raise InputError("BatchedVecEnv needs the natively batched env, resetting in the same step")
        if hasattr(env.unwrapped, "reward_space"):
            raise InputError('Stable-Baselines3 needs one reward for each step, so it cannot take objective="vector"')
        self.env = env
        self.reward_scale = reward_scale
        self.feasible_bonus = feasible_bonus
        self.penalty_scale = 1.0
        self.outcomes = outcomes
        self.seconds = 0.0  # spent in the env and in this adapter
        self.single = env.unwrapped.single
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> VecEnvObs:
        observation, _ = self.env.reset(seed=self._seeds[0], options=self._joined_options())
        self._reset_seeds()
        self._reset_options()
        return observation

    def _joined_options(self) -> dict[str, Any] | None:
        """`set_options` leaves a dict for each env, and the batch takes one."""
        if not any(self._options):
            return None
        if any(set(options) != {"channels"} for options in self._options):
            raise InputError("set_options takes the one option channels, for every env: the envs are one batch")
        given = [options["channels"] for options in self._options]
        if all(channels == given[0] for channels in given):
            return {"channels": given[0]}
        for channels in given:
            require_fit(self.single.scenario, channels)
        return {"channels": concatenate(given)}

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        start = time.perf_counter()
        observation, reward, terminated, _, info = self.env.step(self._actions)
        shown = [key for key in info if not key.startswith(("_", "final_")) and (self.outcomes or key == "cost")]
        columns = {key: info[key].tolist() if info[key].ndim == 1 else info[key] for key in shown if np.ndim(info[key])}
        columns["TimeLimit.truncated"] = [False] * self.num_envs
        if terminated[0]:
            columns["terminal_observation"] = info["final_obs"]
        infos = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        reward = self._shaped(reward)
        self.seconds += time.perf_counter() - start
        return observation, reward, terminated, infos

    def try_actions(self, actions: Array) -> tuple[Array, Array | None]:
        """Try actions (tries, envs, size) on the current frame, without moving on.

        Returns their rewards and, where energy is stored, the charge that they leave as a share of the capacity.
        """
        start = time.perf_counter()
        core = self.single
        coder = core.rules.coder
        frame = core.frame
        ends = [core.episodes.play(coder.decode(coder.checked(rows, (self.num_envs,)), frame)) for rows in actions]
        rewards = self._shaped(np.array([core.reward(frame, end.outcome) for end in ends]))
        left = [core.kind.observe(core.rules.scenario, frame._replace(state=end.state)) for end in ends]
        self.seconds += time.perf_counter() - start
        return rewards, np.array([parts["charge"] for parts in left]) if "charge" in left[0] else None

    def _shaped(self, reward: Array) -> Array:
        return Shaping(self.reward_scale, self.feasible_bonus, self.penalty_scale)(reward)

    def close(self) -> None:
        self.env.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self.env.unwrapped, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if attr_name == "render_mode":
            raise InputError("render_mode is an argument of gymnasium.make_vec, and cannot be set later")
        self._require_all(indices, "set_attr")
        setattr(self.env.unwrapped, attr_name, value)

    def get_images(self) -> Any:
        return list(self.env.render() or [None] * self.num_envs)

    def _require_all(self, indices: VecEnvIndices, method: str) -> None:
        if set(self._get_indices(indices)) != set(range(self.num_envs)):
            raise InputError(f"the envs are one batch, so {method} cannot apply to some of them: leave out indices")

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        if method_name == "render":
            images = self.get_images()
            return [images[index] for index in self._get_indices(indices)]
        self._require_all(indices, "env_method")
        result = getattr(self.env.unwrapped, method_name)(*args, **kwargs)
        return [result for _ in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: Any, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class VariedVecEnv(BatchedVecEnv):
    """Each step's batch comes from a family with other sizes, for an algorithm that keeps no buffer of observations."""

    def __init__(
        self, first: VectorEnv[Any, Any, Any], another: Callable[[np.random.Generator], Any], **options: Any
    ) -> None:
        super().__init__(first, **options)
        self._another = another
        self._rng = np.random.default_rng()

    def reset(self) -> VecEnvObs:
        if self._seeds[0] is not None:
            self._rng = np.random.default_rng(self._seeds[0])
        self._reset_seeds()
        self.env = self._another(self._rng)
        self.single = self.env.unwrapped.single
        return self.single.begin(self._rng, self.num_envs)

    def step_wait(self) -> VecEnvStepReturn:
        """The episodes end with no reward: it is `try_actions` that plays them."""
        return self.reset(), np.zeros(self.num_envs), np.ones(self.num_envs, bool), []


class UnbatchedVecEnv(DummyVecEnv):
    """Single envs side by side, for a user's env, whose code must see every step. Its infos keep `cost`."""

    def __init__(self, makers: Sequence[Callable[[], Env]], shaping: Shaping) -> None:
        super().__init__(list(makers))
        self.shaping = shaping
        self.seconds = 0.0

    def step_wait(self) -> VecEnvStepReturn:
        """As the parent's, which spends most of its time copying every `info`."""
        start = time.perf_counter()
        infos = []
        for row, env in enumerate(self.envs):
            observation, self.buf_rews[row], terminated, truncated, outcome = env.step(self.actions[row])
            self.buf_dones[row] = terminated or truncated
            info: dict[str, Any] = {"TimeLimit.truncated": truncated and not terminated}
            if "cost" in outcome:
                info["cost"] = outcome["cost"]
            if self.buf_dones[row]:
                info["terminal_observation"] = observation
                observation, _ = env.reset()
            self._save_obs(row, observation)
            infos.append(info)
        if not np.isfinite(self.buf_rews).all():
            raise InputError("the env gave a reward that is a NaN or an infinity")
        self.seconds += time.perf_counter() - start
        return self._obs_from_buf(), self.shaping(self.buf_rews), self.buf_dones.copy(), infos
