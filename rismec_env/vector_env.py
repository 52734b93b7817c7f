"""The natively batched environment behind `gymnasium.make_vec`."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from rismec_env.channels import Channels, bytes_per_draw
from rismec_env.env import RisMecEnv
from rismec_env.errors import InputError
from rismec_env.jit import Array
from rismec_env.limits import require_count, require_fits
from rismec_env.model import Outcome


class RisMecVectorEnv(VectorEnv[Array, Array, Array]):
    """`num_envs` episodes in one batch, with the arguments of `RisMecEnv`.

    It resets in the same step by default, since next-step mode spends every second step of a one-frame
    episode on the reset. The outcome is then in `info` and in `info["final_info"]`. All episodes share one
    generator, so they depend on the seed and on `num_envs`.
    """

    env_class = RisMecEnv

    def __init__(
        self,
        num_envs: int = 1,
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.SAME_STEP,
        **options: Any,
    ) -> None:
        modes = {"samestep": AutoresetMode.SAME_STEP, "nextstep": AutoresetMode.NEXT_STEP}
        name = str(getattr(autoreset_mode, "value", autoreset_mode)).lower().replace("_", "").replace("-", "")
        if name not in modes:
            raise InputError(f"autoreset_mode must be SameStep or NextStep, not {autoreset_mode!r}")
        self.num_envs, self.autoreset_mode = require_count("num_envs", num_envs), modes[name]
        self._env = env = self.env_class(**options)
        self.scenario, self.render_mode = env.scenario, env.render_mode
        size = bytes_per_draw(self.scenario.num_devices, self.scenario.num_elements)
        require_fits(f"num_envs = {num_envs:,}", num_envs * size)
        if self.render_mode == "human":
            raise InputError("a vector env renders to rgb_array only")
        self.metadata = env.metadata | {"render_modes": ["rgb_array"], "autoreset_mode": self.autoreset_mode}
        self.single_observation_space, self.single_action_space = env.observation_space, env.action_space
        self.observation_space = batch_space(env.observation_space, num_envs)
        self.action_space = batch_space(env.action_space, num_envs)
        if hasattr(env, "reward_space"):
            self.reward_space, self.reward_dim = env.reward_space, env.reward_dim

    @property
    def channels(self) -> Channels:
        """The current frame's channels, one draw for each env: the estimate under `csi_error`."""
        return self._env._frame().channels

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """Draw new channels, or take `options["channels"]`: one draw for all envs, or one for each."""
        if isinstance(seed, list | tuple):
            self.np_random = np.random.default_rng(seed)
        else:
            super().reset(seed=seed)
        self._env._played = None
        return self._start(self._env._given_channels(options, self.num_envs)), {}

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        env, episodes, count = self._env, self._env._episodes, self.num_envs
        frame = env._frame()
        if not episodes.running:
            shape = (count, 2) if hasattr(self, "reward_space") else (count,)
            return self._start(), np.zeros(shape), np.zeros(count, bool), np.zeros(count, bool), {}
        decision = env._coder.decode(env._coder.checked(actions, (count,)), frame)
        outcome = episodes.apply(decision, self.np_random)
        env._played = frame, decision, outcome
        if episodes.battery:
            self._observation = env._observer.observe(episodes.frame)
        info, ended = self._info(outcome), not episodes.running
        if ended and self.autoreset_mode is AutoresetMode.SAME_STEP:
            everyone = np.ones(count, bool)
            final = {"final_obs": self._observation, "_final_obs": everyone, "_final_info": everyone}
            info = info | final | {"final_info": info}
            observation = self._start()
        else:
            observation = self._observation.copy()
        return observation, env._reward(outcome), np.full(count, ended), np.zeros(count, bool), info

    def render(self) -> Any:
        """One picture for each env, of the frame played last."""
        if self.render_mode is None:
            return self._env.render()
        from rismec_env.rendering import picture

        frame, decision, outcome = self._env._played or (self._env._frame(), None, None)
        return tuple(picture(self.scenario, frame, decision, outcome, row) for row in range(self.num_envs))

    def _start(self, channels: Channels | None = None) -> Array:
        self._env._episodes.start(self.np_random, self.num_envs, channels)
        self._observation = self._env._observer.observe(self._env._episodes.frame)
        return self._observation

    def _info(self, outcome: Outcome) -> dict[str, Any]:
        info = self._env._episodes.report(outcome, slice(None))
        info["failed_constraint"] = outcome.failed_constraint
        return info | dict.fromkeys([f"_{key}" for key in info], np.ones(self.num_envs, bool))
