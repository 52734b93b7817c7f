"""A model with its env and validation draws."""

import os
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat
from tqdm import tqdm

from agents import runs
from agents.checkpoints import Progress
from agents.models import build_model, model_without_env
from agents.monitor import Monitor
from agents.parts import Parts
from agents.reloading import require_reloadable
from agents.starts import choose_start
from agents.stopping import stopping_gently
from agents.training_envs import require_buffer_fits, training_env
from agents.validation_draws import validation_for
from agents.weights import Weights, fits, read_tensors
from baselines.threads import one_thread
from rismec_env import Channels, InputError, Scenario
from rismec_env.jit import Array
from rismec_env.propagation.channels import as_batch
from rismec_env.propagation.sources import ChannelsLike, fingerprints, split_rows, stream


@dataclass(frozen=True)
class Trained:
    """For a group of seeds, `runs` holds each seed's own, and the other fields sum them up."""

    folder: Path
    steps: int
    finished: bool
    score: float | None  # on the validation draws
    env_seconds: float
    reward: float | None = None  # the user's, on the validation draws
    runs: tuple["Trained", ...] = ()


def used_draws(channels: ChannelsLike) -> Array | None:
    """Fingerprints of the draws of a fixed set that training and validation use."""
    if not isinstance(channels, Channels):
        return None
    rows = np.concatenate([split_rows(channels, split) for split in ("train", "validation")])
    return fingerprints(as_batch(channels)[rows])


def loaded(channels: ChannelsLike, scenario: Scenario) -> ChannelsLike:
    return Channels.load(channels, scenario) if isinstance(channels, str | os.PathLike) else channels


class Session:
    """Building one writes nothing, so bad input loses nothing."""

    def __init__(self, run: runs.Run, parts: Parts, channels: ChannelsLike, tensorboard: bool) -> None:
        if tensorboard and find_spec("tensorboard") is None:
            raise InputError('TensorBoard is not installed: in the checkout, run pip install ".[tensorboard]"')
        require_buffer_fits(run)
        self.run = run
        self.parts = parts
        self.tensorboard = tensorboard
        self.progress = Progress()
        self.validation = validation_for(run, parts, channels)
        self.seen = used_draws(channels)
        learner = parts.network.learns_on(parts.env)
        self.env = training_env(run, parts, learner, channels, self.validation)
        scenario = run.scenario if learner.is_ours or not run.record.get("family") else learner.core.rules.scenario
        with one_thread():
            self.model = build_model(run.settings, parts, learner, scenario, self.env)
            if parts.network.starts and not run.record.get("family"):
                choose_start(self.model.policy, parts, self.validation, learner)
                self._update_targets()
            elif parts.code:  # a mistake in the user's code shows now, before anything is written
                self.validation.measure(self.model.policy)
            if parts.code.keys() & {"network", "policy"} and learner is parts.env:
                require_reloadable(self.model.policy, model_without_env(run.settings, parts, scenario).policy, self.env)
        # What is saved may be in another env's terms, or from an earlier step, than what learns.
        self.saved_model = self.model
        if learner is not parts.env or parts.reward is not None:
            self.saved_model = model_without_env(run.settings, parts, scenario)

    def start_from(self, start: runs.Run) -> None:
        """Take another run's weights, and with them the draws that it has seen."""
        weights = read_tensors(start.folder / runs.WEIGHTS)[0]
        if not fits(self.model.policy, weights):
            old = start.settings
            raise InputError(f"init holds the {old.policy} network of {old.algo} on {old.env}, which this run's is not")
        self.take(weights)
        if len(earlier := start.seen_draws()):
            self.seen = earlier if self.seen is None else np.concatenate([self.seen, earlier])

    def take(self, weights: Weights) -> None:
        self.model.policy.load_state_dict(weights, strict=False)
        self._update_targets()

    def _update_targets(self) -> None:
        model: Any = self.model
        if hasattr(model, "actor_target"):
            model.actor_target.load_state_dict(model.actor.state_dict())

    def learn(self, show_progress: bool) -> Trained:
        model = self.model
        total = self.run.settings.steps
        done = self.progress.steps
        # A resumed run meets new draws, and not those of its first steps again.
        model.set_random_seed(int(stream("train", self.run.settings.seed, done).integers(2**31)))
        formats = [TensorBoardOutputFormat(str(self.run.folder / "tensorboard"))] if self.tensorboard else []
        model.set_logger(Logger(None, list(formats)))
        bar = tqdm(
            total=total,
            initial=min(done, total),
            unit="step",
            unit_scale=True,
            disable=not show_progress,
            mininterval=0.2 if os.isatty(2) else 10,
        )
        monitor = Monitor(self.run, self.validation, self.progress, bar, self.saved_model)
        monitor.init_callback(model)
        # The networks are too small to gain from more threads, and a seed's result must not depend on the core count.
        with bar, stopping_gently(monitor.stop), one_thread():
            if done < total:
                if self.parts.algorithm.off_policy and done:
                    _refill_replay_buffer(model, monitor, done)
                monitor.train(total - done)
            monitor.finish()
        model.logger.close()
        kept = monitor.kept_point()
        steps = self.progress.steps
        return Trained(self.run.folder, steps, steps >= total, kept["score"], self.env.seconds, kept.get("reward"))


def _refill_replay_buffer(model: Any, monitor: Monitor, done: int) -> None:
    """The buffer is too large to save often, so the restored policy fills it again, in steps that do not count."""
    monitor.set_noise()
    model._last_obs = model.env.reset()
    for _ in range(min(done, model.buffer_size) // model.n_envs):
        if monitor.stop.is_set():
            return
        action, stored = model._sample_action(model.learning_starts, model.action_noise, model.n_envs)
        model._store_transition(model.replay_buffer, stored, *model.env.step(action))
