"""The natively batched environment behind `gymnasium.make_vec`."""

import traceback
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from gymnasium.wrappers.vector import RecordEpisodeStatistics

from rismec_env.arrays import Array
from rismec_env.envs.env import RisMecEnv, constraint_codes, picture
from rismec_env.envs.specs import FixedOption, PlainSpec
from rismec_env.errors import InputError, warn
from rismec_env.outcome import Outcome
from rismec_env.propagation.channels import Channels
from rismec_env.scenario import Scenario, ScenarioLike
from rismec_env.sizes import bytes_per_draw, plain, require_count, require_fits


class ConstraintNames(np.ndarray):
    """Names that become their codes when they are converted to a tensor."""

    def __dlpack__(self, **options: object) -> object:  # type: ignore[override]
        return constraint_codes(self).__dlpack__(**options)  # type: ignore[arg-type]


class RisMecVectorEnv(VectorEnv[Array, Array, Array]):
    """`num_envs` episodes in one batch, with the arguments of `RisMecEnv`.

    It resets in the same step by default, since next-step mode spends every second step of a one-frame
    episode on the reset. The outcome is then in `info` and in `info["final_info"]`. All episodes share one
    generator, so they depend on the seed and on `num_envs`. `max_episode_steps` truncates them, as `TimeLimit` does.
    """

    env_class = RisMecEnv
    max_episode_steps: int | None = None
    spec: Any = PlainSpec()
    objective, phases, allocation, battery, split, channel_axes = (FixedOption() for _ in range(6))

    def __init__(
        self,
        num_envs: int = 1,
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.SAME_STEP,
        max_episode_steps: int | None = None,
        **options: Any,
    ) -> None:
        modes = {"samestep": AutoresetMode.SAME_STEP, "nextstep": AutoresetMode.NEXT_STEP}
        name = str(getattr(autoreset_mode, "value", autoreset_mode)).lower().replace("_", "").replace("-", "")
        if name not in modes:
            raise InputError(f"autoreset_mode must be SameStep or NextStep, not {autoreset_mode!r}")
        if max_episode_steps not in (None, -1):  # to gymnasium.make, −1 is no limit
            self.max_episode_steps = require_count("max_episode_steps", max_episode_steps)
        self._set_up(require_count("num_envs", num_envs), modes[name], self.env_class(**options))

    def _set_up(self, num_envs: int, autoreset_mode: AutoresetMode, env: RisMecEnv) -> None:
        self.num_envs = num_envs
        self.autoreset_mode = autoreset_mode
        self.single = env  # holds the rules and the batch of episodes
        self.options = env.options
        self.render_mode = env.render_mode
        size = bytes_per_draw(self.scenario.sizes)
        require_fits(f"num_envs = {num_envs:,}", num_envs * size)
        if self.render_mode == "human":
            raise InputError("a vector env renders to rgb_array only")
        self.metadata = env.metadata | {"render_modes": ["rgb_array"], "autoreset_mode": self.autoreset_mode}
        self.single_observation_space = env.observation_space
        self.single_action_space = env.action_space
        self.observation_space = batch_space(env.observation_space, num_envs)
        self.action_space = batch_space(env.action_space, num_envs)
        if hasattr(env, "reward_space"):
            self.reward_space = env.reward_space
            self.reward_dim = env.reward_dim

    @property
    def scenario(self) -> Scenario:
        """The network. Another one with the same spaces can be assigned, and holds from the next episodes on."""
        return self.single.scenario

    @scenario.setter
    def scenario(self, scenario: ScenarioLike) -> None:
        self.single.spec = self.spec
        self.single.scenario = scenario
        self.spec = self.single.spec

    @property
    def channels(self) -> Channels:
        """The current frame's channels, one draw for each env: the estimate under `csi_error`."""
        return self.single.frame.channels

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """Draw new channels, or take `options["channels"]`: one draw for all envs, or one for each.

        A list of seeds, one for each env, seeds the one generator that they share.
        """
        if np.ndim(seed) == 0:
            super().reset(seed=plain(seed))
        elif seeds := [require_count("a seed", one, 0, 2**128) for one in seed if one is not None]:
            self.np_random = np.random.default_rng(seeds)
        if self.autoreset_mode is AutoresetMode.SAME_STEP:
            _warn_of_wrong_episode_statistics()
        self.single.played = None
        return self._start(options), {}

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        env = self.single
        episodes = env.episodes
        count = self.num_envs
        frame = env.frame
        if not episodes.running:
            shape = (count, 2) if hasattr(self, "reward_space") else (count,)
            return self._start(), np.zeros(shape), np.zeros(count, bool), np.zeros(count, bool), {}
        outcome, reward = env.advance(actions, (count,), self.np_random)
        # A one-frame episode ends on the observation that it began with.
        observation = self._first_observation if episodes.frame is frame else env.rules.observer.observe(episodes.frame)
        info = self._info(outcome)
        terminated = not episodes.running
        truncated = frame.number + 1 == self.max_episode_steps
        if truncated:
            episodes.running = False
        if not episodes.running and self.autoreset_mode is AutoresetMode.SAME_STEP:
            final = {"final_obs": observation, "final_info": {key: value.copy() for key, value in info.items()}}
            info |= final | self._masks(final)
            observation = self._start()
        return observation, reward, np.full(count, terminated), np.full(count, truncated), info

    def render(self) -> tuple[Array, ...] | None:
        """One picture for each env, of the frame played last."""
        if self.render_mode is None:
            self.single.render()  # which says what is missing
            return None
        return tuple(picture(self.single.rules.scenario, self.single.shown(), row) for row in range(self.num_envs))

    def _start(self, options: dict[str, Any] | None = None) -> Array:
        self._first_observation = self.single.begin(self.np_random, self.num_envs, options)
        return self._first_observation.copy()

    def _info(self, outcome: Outcome) -> dict[str, Any]:
        info = self.single.episodes.report(outcome, slice(None))
        names = outcome.failed_constraint
        info["failed_constraint"] = (
            constraint_codes(names) if self.options["numeric_info"] else names.view(ConstraintNames)
        )
        return info | self._masks(info)

    def _masks(self, info: dict[str, Any]) -> dict[str, Array]:
        return dict(zip([f"_{key}" for key in info], np.ones((len(info), self.num_envs), bool), strict=True))


def batched(env: RisMecEnv, num_envs: int) -> RisMecVectorEnv:
    """The batched form of a bare env, which it takes over."""
    vector = RisMecVectorEnv.__new__(RisMecVectorEnv)
    vector._set_up(num_envs, AutoresetMode.SAME_STEP, env)
    return vector


def _warn_of_wrong_episode_statistics() -> None:
    """Before 1.4, Gymnasium's wrapper drops each episode's first step. An env sees its wrappers only as its callers."""
    if tuple(map(int, gymnasium.__version__.split(".")[:2])) >= (1, 4):
        return
    callers = (frame.f_locals.get("self") for frame, _ in traceback.walk_stack(None))
    if any(isinstance(caller, RecordEpisodeStatistics) for caller in callers):
        warn(
            f"Gymnasium {gymnasium.__version__}'s vector RecordEpisodeStatistics gives wrong returns and lengths for "
            "envs that reset in the same step: install gymnasium 1.4 or newer, or make the env with "
            'autoreset_mode="NextStep"'
        )
