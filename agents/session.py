"""A model with its env and validation draws."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
from stable_baselines3 import TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from tqdm import tqdm

from agents import runs
from agents.adapter import BatchedVecEnv, VariedVecEnv
from agents.algorithms import ALGORITHMS, OWN, BatchNoise, FallingRate, policy_recipe, slow_the_actor, steps_per_update
from agents.families import ANY, validation_networks, varied_envs
from agents.monitor import Monitor
from agents.policies import EquivariantPolicy
from agents.settings import Settings
from baselines import TchebycheffVectorReward
from baselines.scoring.draws import select_draws
from baselines.scoring.tables import QUANTITIES
from baselines.scoring.validation import Validation
from baselines.threads import one_thread
from rismec_env import Channels, InputError
from rismec_env.limits import MAX_CHANNEL_BYTES, require_fits
from rismec_env.propagation.channels import concatenate
from rismec_env.propagation.sources import ChannelsLike, ChannelSource, fingerprints, stream
from rismec_env.shapes import bytes_per_draw

TYPICAL_REWARD = 4.0  # what the oracle's mean reward is scaled to, whatever the scenario


@dataclass(frozen=True)
class Trained:
    folder: Path
    steps: int
    finished: bool
    score: float | None  # on the validation draws
    env_seconds: float


class Session:
    """A model with its env and validation draws. Building it writes nothing, so bad input loses nothing."""

    def __init__(
        self, run: runs.Run, channels: ChannelsLike, tensorboard: bool, validation_frames: int, pool: int
    ) -> None:
        self.run, self.tensorboard, scenario, settings = run, tensorboard, run.scenario, run.settings
        if tensorboard and find_spec("tensorboard") is None:
            raise InputError('TensorBoard is not installed: in the checkout, run pip install ".[tensorboard]"')
        if isinstance(channels, str | os.PathLike):
            channels = Channels.load(channels, scenario)
        self.progress: dict[str, Any] = {"steps": 0, "seconds": 0.0, "curve": []}
        vector, family = _vector_env(run, channels, pool), run.record.get("family")
        self.seen, count = None, max(validation_frames // (scenario.num_frames if settings.battery else 1), 10)
        if isinstance(channels, Channels):
            parts = [ChannelSource(scenario, channels, split).pool for split in ("train", "validation")]
            self.seen = fingerprints(concatenate([part for part in parts if part is not None]))
            count = min(count, len(parts[1] or ()))
        networks = validation_networks(family["ranges"], settings.policy != "mlp") if family else [scenario]
        count = max(count // len(networks), 1)
        draws = [
            select_draws(network, channels, count, split="validation", purpose="validation") for network in networks
        ]
        self.validation = Validation(draws, settings.env, settings.goal, settings.battery)
        typical = self.validation.oracle_value / QUANTITIES[settings.objective][1]
        if settings.training_env == ANY and settings.objective != "tchebycheff":
            typical = 1.0  # its rewards are relative already
        shaping: dict[str, Any] = {"reward_scale": TYPICAL_REWARD / typical if typical > 0 else 1.0, "outcomes": False}
        shaping["feasible_bonus"] = settings.hyperparameters["feasible_bonus"]
        self.env = BatchedVecEnv(vector, **shaping)
        if family and settings.algo == "group" and settings.relative:
            self.env = VariedVecEnv(
                vector, varied_envs(vector.num_envs, settings.objective, family["ranges"]), **shaping
            )
        self.model = self.saved_model = _build_model(settings, self.env)
        if settings.relative and not family:
            self._choose_opening()
        if settings.training_env != settings.env:
            self.saved_model = _build_model(
                settings, BatchedVecEnv(gymnasium.make_vec(settings.env, vector.num_envs, scenario=scenario))
            )

    def _choose_opening(self) -> None:
        """Whether one device should lead is a choice between two optima, which small steps seldom cross."""
        policy: Any = self.model.policy
        values: list[Any] = []
        with one_thread():
            for evenly in (False, True):
                policy.controller.open_evenly(evenly)
                values.append(self.validation.measure(self.model, ANY)["value"])
        policy.controller.open_evenly(values[1] > 1.003 * values[0])

    def start_from(self, start: runs.Run) -> None:
        """Take another run's weights, and with them the draws that it has seen."""
        weights = runs.read_tensors(start.folder / runs.WEIGHTS)[0]
        if not runs.fits(self.model.policy, weights):
            old = start.settings
            raise InputError(f"init holds the {old.policy} network of {old.algo} on {old.env}, which this run's is not")
        self.model.policy.load_state_dict(weights, strict=False)
        if hasattr(self.model, "actor_target"):
            self.model.actor_target.load_state_dict(self.model.actor.state_dict())  # type: ignore[attr-defined]
        if len(earlier := start.seen_draws()):
            self.seen = earlier if self.seen is None else np.concatenate([self.seen, earlier])

    def learn(self, show_progress: bool) -> Trained:
        model, settings, done = self.model, self.run.settings, self.progress["steps"]
        # A resumed run meets new draws, and not those of its first steps again.
        seed = int(stream("train", settings.seed, done).integers(2**31))
        model.set_random_seed(seed)
        formats = [TensorBoardOutputFormat(str(self.run.folder / "tensorboard"))] if self.tensorboard else []
        model.set_logger(Logger(None, list(formats)))
        bar = tqdm(
            total=settings.steps, initial=min(done, settings.steps), unit="step", unit_scale=True,
            disable=not show_progress, mininterval=0.2 if os.isatty(2) else 10,
        )  # fmt: skip
        monitor = Monitor(self.run, self.validation, self.progress, bar, self.saved_model)
        monitor.init_callback(model)
        # The networks are too small to gain from more threads, and a seed's result must not depend on the core count.
        with bar, _stopping_gently(monitor), one_thread():
            if done < settings.steps:
                if isinstance(model, OffPolicyAlgorithm):
                    _refill_replay_buffer(model, monitor, done)
                model.learn(settings.steps - done, monitor, log_interval=None, reset_num_timesteps=False)  # type: ignore[arg-type]
            monitor.finish()
        model.logger.close()
        steps, score = self.progress["steps"], self.progress["curve"][-1]["score"]
        return Trained(self.run.folder, steps, steps >= settings.steps, score, self.env.seconds)


def _refill_replay_buffer(model: Any, monitor: Monitor, done: int) -> None:
    """The buffer is too large to save often, so the restored policy fills it again, in steps that do not count."""
    if not done:
        return
    monitor.set_noise()
    model._last_obs = model.env.reset()
    for _ in range(min(done, model.buffer_size) // model.n_envs):
        action, stored = model._sample_action(model.learning_starts, model.action_noise, model.n_envs)
        model._store_transition(model.replay_buffer, stored, *model.env.step(action))


def _vector_env(run: runs.Run, channels: ChannelsLike, pool: int) -> gymnasium.vector.VectorEnv[Any, Any, Any]:
    scenario, settings, family = run.scenario, run.settings, run.record.get("family")
    size, options = bytes_per_draw(scenario.sizes), settings.hyperparameters
    held = options.get("buffer_size") or options["n_envs"] * options.get("n_steps", 1)
    name = "buffer_size" if "buffer_size" in options else "n_envs times n_steps"
    require_fits(f"the training buffer ({name})", held * size, 4 * MAX_CHANNEL_BYTES)
    tchebycheff, split = settings.objective == "tchebycheff", "train"
    if tchebycheff and not isinstance(channels, Channels):
        # A utopia point costs far more than a step, so training returns to a pool of draws.
        count = max(min(pool, 2**28 // size), 1)
        channels, split = ChannelSource(scenario, channels).draw(stream("train", settings.seed), count), "all"
    objective = "efficiency" if tchebycheff else settings.objective
    network: dict[str, Any] = family or {"scenario": scenario}
    env = gymnasium.make_vec(
        settings.training_env, options["n_envs"], objective=objective, channels=channels, split=split, **network
    )
    return TchebycheffVectorReward(env, settings.alpha) if settings.alpha is not None else env


def _build_model(settings: Settings, env: BatchedVecEnv) -> BaseAlgorithm:
    algorithm, chosen = ALGORITHMS[settings.algo], settings.hyperparameters
    policy, policy_options = policy_recipe(settings.algo, settings.policy, chosen, env.single, settings.favours_bits)
    options = {name: value for name, value in chosen.items() if name not in (*OWN, "actor_rate", "box_penalty")}
    if settings.algo == "group" and "box_penalty" in chosen:
        options["box_penalty"] = chosen["box_penalty"]
    options["learning_rate"] = FallingRate(
        chosen["learning_rate"], steps_per_update(settings.algo, chosen) / max(settings.steps, 1)
    )
    try:
        model = algorithm.model(policy, env, policy_kwargs=policy_options, seed=settings.seed, device="cpu", **options)
    except (AssertionError, ValueError, TypeError) as error:
        raise InputError(f"{settings.algo} refuses these hyperparameters: {error}") from error
    if isinstance(model.policy, EquivariantPolicy):
        model.policy.box_penalty = chosen.get("box_penalty", 0.0)
    model.rismec_env_id = settings.env  # type: ignore[attr-defined]  # saved in model.zip, for scoring
    if algorithm.off_policy:
        slow_the_actor(model, chosen["actor_rate"])
    if isinstance(model, TD3):
        model.action_noise = BatchNoise((env.num_envs, env.single.rules.coder.size), chosen["initial_noise"])
    return model


@contextmanager
def _stopping_gently(monitor: Monitor) -> Iterator[None]:
    """The first Ctrl-C or SIGTERM lets the update finish and saves. A second one stops at once."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def request_stop(*_: object) -> None:
        if monitor.stop_requested:
            raise KeyboardInterrupt
        monitor.stop_requested = True

    previous = {number: signal.signal(number, request_stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
