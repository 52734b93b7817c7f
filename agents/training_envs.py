"""The batch of envs that a run trains on."""

from collections.abc import Callable
from typing import Any

import numpy as np

from agents.adapter import BatchedVecEnv, Shaping, UnbatchedVecEnv, VariedVecEnv
from agents.families import varied_envs
from agents.parts import Parts
from agents.runs import Run
from baselines.envs.making import Env, EnvMaker, reward_goal
from baselines.envs.phases import Utopias
from baselines.scoring.validation import Validation
from rismec_env import Channels
from rismec_env.envs.relative.env import RisMecAnyEnv
from rismec_env.envs.rewards import MILLIJOULE
from rismec_env.envs.vector_env import batched
from rismec_env.errors import warn
from rismec_env.limits import MAX_CHANNEL_BYTES, require_fits
from rismec_env.propagation.sources import ChannelsLike, ChannelSource, stream
from rismec_env.shapes import bytes_per_draw

TYPICAL_REWARD = 4.0  # what the oracle's mean reward is scaled to, so that the defaults suit any scenario
TYPICAL_COST = 0.25  # the same for a frame's cost, where returns add up tens of frames
# A utopia point costs far more than a step, so training on an objective that needs one returns to a pool of draws.
UTOPIA_POOL_DRAWS = 50_000
UTOPIA_POOL_BYTES = 2**28
MOST_BUFFER_BYTES = 4 * MAX_CHANNEL_BYTES
_PROBE_STEPS = 30  # random actions, enough to meet both outages and feasible frames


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
        keeps_rewards = _keeps_rewards(make())
        if parts.reward is not None and not keeps_rewards:
            warn(
                f"{maker.name} changes the reward {parts.names.reward}, or sets its own. Training follows the env's, "
                "while validation picks the weights by the named one"
            )
        return UnbatchedVecEnv([make] * count, shaping if keeps_rewards else Shaping())
    first = batched(make().unwrapped, count)  # type: ignore[arg-type]
    if family and parts.varies_sizes:
        another = varied_envs(count, family["ranges"], objective=run.settings.objective, reward=parts.reward)
        env: BatchedVecEnv = VariedVecEnv(first, another, outcomes=False)
    else:
        env = BatchedVecEnv(first, outcomes=False)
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
        core: Any = env.unwrapped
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
        return Shaping(penalty_scale=TYPICAL_COST * MILLIJOULE / cost)
    objective = run.settings.goal.definition
    relative_already = isinstance(maker.core, RisMecAnyEnv) and not objective.weighted
    typical = 1.0 if relative_already else validation.reference_mean("value") / objective.unit
    return Shaping(TYPICAL_REWARD / typical if typical > 0 else 1.0, run.settings.hyperparameters["feasible_bonus"])


def _keeps_rewards(env: Env) -> bool:
    """Whether the user's code leaves our rewards as they are. Its own must reach the algorithm unchanged."""
    core: Any = env.unwrapped
    env.action_space.seed(0)
    for seed in range(_PROBE_STEPS):
        env.reset(seed=seed)
        reward = float(env.step(env.action_space.sample())[1])
        if core.played is None or not np.isclose(reward, core.rules.reward(core.played.frame, core.played.outcome)[0]):
            return False
    return True
