"""The batch of envs that a run trains on, as Stable-Baselines3's `VecEnv`, and the draws that it is validated on."""

import copy
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import gymnasium
import numpy as np
from gymnasium.vector import VectorEnv
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvObs, VecEnvStepReturn

from agents.families import validation_networks, varied_envs, varied_queue_network
from agents.parts import Parts
from agents.runs import Run
from baselines.envs.making import Env, EnvMaker, added_layers, core_of, reward_goal
from baselines.envs.phases import Utopias
from baselines.envs.schedule_any import RisMecScheduleAnyEnv
from baselines.scoring.running.actors import MODEL_PACKAGES
from baselines.scoring.running.draws import select_draws
from baselines.scoring.validation import Validation
from rismec_env import Channels, InputError, RisMecVectorEnv
from rismec_env.arrays import Array
from rismec_env.envs.model_env import typical_value
from rismec_env.envs.relative.env import RisMecAnyEnv
from rismec_env.envs.rewards import MILLIJOULE
from rismec_env.envs.vector_env import batched
from rismec_env.errors import note, warn
from rismec_env.propagation.channels import concatenate, require_fit
from rismec_env.propagation.sources import ChannelsLike, ChannelSource, split_rows, stream
from rismec_env.sizes import MAX_CHANNEL_BYTES, bytes_per_draw, require_fits
from rismec_env.user_code import package_of

TYPICAL_REWARD = 4.0  # what the oracle's mean reward is scaled to, so that the defaults suit any scenario
TYPICAL_COST = 0.25  # the same for a frame's cost, where returns add up tens of frames
# A utopia point costs far more than a step, so training on an objective that needs one returns to a pool of draws.
UTOPIA_POOL_DRAWS = 50_000
UTOPIA_POOL_BYTES = 2**28
MOST_BUFFER_BYTES = 4 * MAX_CHANNEL_BYTES
_TRIAL_STEPS = 30  # of random actions, enough to meet both outages and feasible frames
VALIDATION_FRAMES = 1000  # a score to about ±0.5 points, in a fraction of a second
# `keep_best` takes so many times as many frames: drops in one episode of a hundred can undo all that a scheduler gains.
KEEP_BEST_FACTOR = 10
LEAST_EPISODES = 10
MODEL_VALIDATION_DRAWS = 40  # under another model, whose reference takes up to a second or two for each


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
        observation, reward, terminated, truncated, info = self.env.step(self._actions)
        ended = terminated | truncated
        shown = [key for key in info if not key.startswith(("_", "final_")) and (self.outcomes or key == "cost")]
        columns = {key: info[key].tolist() if info[key].ndim == 1 else info[key] for key in shown if np.ndim(info[key])}
        columns["TimeLimit.truncated"] = (truncated & ~terminated).tolist()
        if ended[0]:
            columns["terminal_observation"] = info["final_obs"]
        infos = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        reward = self._shaped(reward)
        self.seconds += time.perf_counter() - start
        return observation, reward, ended, infos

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

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        if attr_name == "render_mode":
            raise InputError("render_mode is an argument of gymnasium.make_vec, and cannot be set later")
        self._require_all(indices, "set_attr")
        setattr(self.env.unwrapped, attr_name, value)

    def get_images(self) -> Sequence[Array | None]:
        return cast(Sequence[Array | None], list(self.env.render() or [None] * self.num_envs))

    def _require_all(self, indices: VecEnvIndices, method: str) -> None:
        if set(self._get_indices(indices)) != set(range(self.num_envs)):
            raise InputError(f"the envs are one batch, so {method} cannot apply to some of them: leave out indices")

    def env_method(self, method_name: str, *args: object, indices: VecEnvIndices = None, **kwargs: object) -> list[Any]:
        if method_name == "render":
            images = self.get_images()
            return [images[index] for index in self._get_indices(indices)]
        self._require_all(indices, "env_method")
        result = getattr(self.env.unwrapped, method_name)(*args, **kwargs)
        return [result for _ in self._get_indices(indices)]

    def env_is_wrapped(
        self, wrapper_class: type[gymnasium.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class VariedVecEnv(BatchedVecEnv):
    """Each step's batch comes from a family with other sizes, for an algorithm that keeps no buffer of observations."""

    def __init__(
        self, first: VectorEnv[Any, Any, Any], another: Callable[[np.random.Generator], VectorEnv[Any, Any, Any]]
    ) -> None:
        super().__init__(first, outcomes=False)
        self._another = another
        self._rng = np.random.default_rng()

    def reset(self) -> VecEnvObs:
        if self._seeds[0] is not None:
            self._rng = np.random.default_rng(self._seeds[0])
        self._reset_seeds()
        self.env = self._another(self._rng)
        self.single = cast(RisMecVectorEnv, self.env.unwrapped).single
        return self.single.begin(self._rng, self.num_envs)

    def step_wait(self) -> VecEnvStepReturn:
        """The episodes end with no reward: it is `try_actions` that plays them."""
        return self.reset(), np.zeros(self.num_envs), np.ones(self.num_envs, bool), []


class UnbatchedVecEnv(DummyVecEnv):
    """Single envs side by side, for a user's env, whose code must see every step."""

    def __init__(self, makers: Sequence[Callable[[], Env]], shaping: Shaping) -> None:
        super().__init__(list(makers))
        self.make = makers[0]
        self.shaping = shaping
        self.seconds = 0.0

    def step_wait(self) -> VecEnvStepReturn:
        """As the parent's, which spends most of its time copying every `info`."""
        start = time.perf_counter()
        infos = []
        for row, env in enumerate(self.envs):
            observation, self.buf_rews[row], terminated, truncated, outcome = env.step(self.actions[row].copy())
            self.buf_dones[row] = terminated or truncated
            info = outcome | {"TimeLimit.truncated": truncated and not terminated}
            if self.buf_dones[row]:
                info["terminal_observation"] = copy.deepcopy(observation)  # a wrapper may reuse its array
                observation, _ = env.reset()
            self._save_obs(row, observation)
            infos.append(info)
        if not np.isfinite(self.buf_rews).all():
            raise InputError("the env gave a reward that is a NaN or an infinity")
        self.seconds += time.perf_counter() - start
        return self._obs_from_buf(), self.shaping(self.buf_rews), self.buf_dones.copy(), infos


def require_buffer_fits(run: Run) -> None:
    chosen = run.settings.hyperparameters
    held = chosen.get("buffer_size") or chosen["n_envs"] * chosen.get("n_steps", 1)
    name = "buffer_size" if "buffer_size" in chosen else "n_envs times n_steps"
    require_fits(f"the training buffer ({name})", held * bytes_per_draw(run.scenario.sizes), MOST_BUFFER_BYTES)


def training_env(
    run: Run, parts: Parts, maker: EnvMaker, channels: ChannelsLike, validation: Validation
) -> BatchedVecEnv | UnbatchedVecEnv:
    count = run.settings.hyperparameters["n_envs"]
    family = run.record.get("family")
    make = _env_factory(run, parts, maker, channels)
    shaping = _shaping(run, parts, maker, validation)
    if not maker.is_plain:
        return UnbatchedVecEnv(
            [make] * count, shaping if passes_rewards_on(maker) else _one_factor(shaping, make, parts)
        )
    outcomes = package_of(parts.algorithm.model) not in MODEL_PACKAGES  # a user's algorithm may read any of them
    first = batched(core_of(make()), count)
    env = BatchedVecEnv(first, outcomes=outcomes)
    if family and parts.varies_sizes:
        if isinstance(first.single, RisMecScheduleAnyEnv):
            first.single.draw_network = partial(varied_queue_network, family["ranges"])
        elif parts.algorithm.tries_actions:
            another = varied_envs(count, family["ranges"], objective=run.settings.objective, reward=parts.reward)
            env = VariedVecEnv(first, another)
    env.reward_scale, env.feasible_bonus, env.penalty_scale = shaping
    return env


def _env_factory(run: Run, parts: Parts, maker: EnvMaker, channels: ChannelsLike) -> Callable[[], Env]:
    settings = run.settings
    family = run.record.get("family")
    scenario = None if family else run.scenario
    options = {"ranges": family["ranges"]} if family and family["ranges"] else {}
    if isinstance(channels, Channels):
        channels = ChannelSource(run.scenario, channels, "train").pool
    elif settings.goal.definition.weighted:
        count = max(min(UTOPIA_POOL_DRAWS, UTOPIA_POOL_BYTES // bytes_per_draw(run.scenario.sizes)), 1)
        channels = ChannelSource(run.scenario, channels).draw(stream("train", settings.seed), count)
    utopias = Utopias()

    def make() -> Env:
        env = maker.make(scenario, **options)
        core = core_of(env)
        reward_goal(core, scenario, settings.goal, utopias, channels=channels, split="all", reward=parts.reward)
        return env

    return make


def _shaping(run: Run, parts: Parts, maker: EnvMaker, validation: Validation) -> Shaping:
    if parts.reward is not None:
        # A user's reward is only scaled as a whole, which leaves its optimum where it is.
        typical = validation.reference_mean("reward")
        scale = TYPICAL_REWARD / typical if typical > 0 else 1.0
        return Shaping(scale, penalty_scale=scale)
    if cost := validation.reference_cost():
        scale = TYPICAL_COST * MILLIJOULE / cost
        return Shaping(scale, penalty_scale=scale)
    objective = run.settings.goal.definition
    relative_already = isinstance(maker.core, RisMecAnyEnv) and run.scenario.has_papers_model and not objective.weighted
    unit = typical_value(run.scenario, run.settings.objective) if maker.core.takes_any_model else objective.unit
    typical = 1.0 if relative_already else validation.reference_mean("value") / unit
    return Shaping(TYPICAL_REWARD / typical if typical > 0 else 1.0, run.settings.hyperparameters["feasible_bonus"])


def passes_rewards_on(maker: EnvMaker) -> bool:
    """Whether every reward is sure to be ours, because no code of the user's has it in hand."""
    untouched = (gymnasium.Wrapper.step, gymnasium.ObservationWrapper.step, gymnasium.ActionWrapper.step)
    return all(getattr(type(layer), "step", None) in untouched for layer in added_layers(maker.sample))


def _one_factor(shaping: Shaping, make: Callable[[], Env], parts: Parts) -> Shaping:
    """Rewards that may be a user's are all scaled alike, which leaves their optimum where it is.

    A trial only picks the factor: the one that suits our rewards, unless the env is seen to give its own.
    """
    if _gives_our_rewards(make()):
        return Shaping(shaping.reward_scale, penalty_scale=shaping.reward_scale)
    if parts.reward is not None:
        warn(
            f"{parts.env.name} changes the reward {parts.names.reward}, or sets its own. Training follows the env's, "
            "while validation picks the weights by the named one"
        )
    return Shaping()


def _gives_our_rewards(env: Env) -> bool:
    core = core_of(env)
    env.action_space.seed(0)
    ended = True
    for step in range(max(_TRIAL_STEPS, core.kind.length(core.rules.scenario))):
        if ended:
            env.reset(seed=step)
        _, reward, terminated, truncated, _ = env.step(env.action_space.sample())
        ended = terminated or truncated
        played = core.played
        if played is None or not np.isclose(float(reward), core.rules.reward(played.frame, played.outcome)[0]):
            return False
    return True


def validation_for(run: Run, parts: Parts, channels: ChannelsLike) -> Validation:
    kind = parts.env.kind
    frames = VALIDATION_FRAMES * (KEEP_BEST_FACTOR if parts.asks_to_keep_best(run.settings.hyperparameters) else 1)
    count = max(frames // kind.length(run.scenario), LEAST_EPISODES)
    if not run.scenario.has_papers_model:
        count = MODEL_VALIDATION_DRAWS
        note("note: solving the validation draws by multistart, unless the cache has them")
    if isinstance(channels, Channels):
        count = min(count, len(split_rows(channels, "validation")))
    networks = [run.scenario]
    if family := run.record.get("family"):
        networks = validation_networks(parts.env, family["ranges"], parts.network.any_size)
    count = max(count // len(networks), LEAST_EPISODES if family and kind.sequential else 1)
    draws = [select_draws(network, channels, count, split="validation", purpose="validation") for network in networks]
    return Validation(draws, parts.env, run.settings.goal, kind, parts.reward)
