"""One session of training: a model with its envs, validated and saved between updates until it ends or is stopped."""

import copy
import io
import os
import pickle
import random
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
import torch
from gymnasium.spaces import flatten
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.utils import set_random_seed
from torch import nn
from tqdm import tqdm

from agents import runs
from agents.envs import UnbatchedVecEnv, require_buffer_fits, training_env, validation_for
from agents.gradient import ModelGradient, require_device
from agents.loading import UNTRAINED_HEADER, Agent, batch_warnings, choose_start, small_model
from agents.models import build_model, fit_standardisers, model_without_env, set_noise
from agents.parts import Parts
from agents.state import KEEP_PLAIN, ModelState, Progress, TensorHeader, Weights, fits, read_tensors, write_tensors
from baselines.envs.making import Env, added_layers
from baselines.scoring.validation import Measured
from baselines.threads import one_thread
from rismec_env import Channels, InputError
from rismec_env.arrays import Array
from rismec_env.errors import note, warn
from rismec_env.files.atomic import replacing
from rismec_env.files.text import write_csv
from rismec_env.propagation.channels import as_batch
from rismec_env.propagation.sources import ChannelsLike, fingerprints, split_rows, stream

CURVE_POINTS = 40
KEEP_BEST_SPACING = 4  # times as many steps between them, since a run with `keep_best` validates on more frames
SAVE_SECONDS = 20.0
SAVE_SOONER = 4  # times, after a validation, so that the stored curve keeps up
FINAL_SAVE_TRIES = 10  # on Windows, a file cannot be replaced while anyone reads it
RETRY_SECONDS = 0.2
WORSE = 0.01  # a run has got worse if it loses this share of its first validation's merit. Less is noise
# Observations are standardised by their statistics over an episode of every env, or over several where networks vary.
STANDARDISED_NETWORKS = 10
STANDARDISED_FRAMES = 200  # of a long episode
_CHECKED_STEPS = 8
_CANNOT_SAVE = (TypeError, RuntimeError, pickle.PicklingError)
_NOT_IN_MODEL_ZIP = ["_last_obs", "_last_original_obs", "action_noise"]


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
    kept_steps: int | None = None  # at which it had the weights that it keeps, if those are not the last ones


class Stop(Protocol):
    """A request to save and stop, as a `threading.Event` holds it."""

    def set(self) -> None: ...

    def is_set(self) -> bool: ...


@dataclass(frozen=True)
class Options:
    """What a session needs besides the run and its parts. A run does not store these."""

    channels: ChannelsLike
    tensorboard: bool
    show_progress: bool
    asked: Sequence[str]  # the settings that the user chose
    device: str = "cpu"  # on which `gradient` trains
    stop: Stop = field(default_factory=threading.Event)
    on_steps: Callable[[int], None] = lambda steps: None


class _Stopped(Exception):
    """Ends the training of an algorithm that does not heed its callback."""


@contextmanager
def stopping_gently(stop: Stop) -> Iterator[None]:
    """Ctrl-C or SIGTERM sets `stop`, so that the work can be saved. Only a second Ctrl-C stops at once."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    interrupts = 0

    def request_stop(number: int, _: object) -> None:
        nonlocal interrupts
        interrupts += number == signal.SIGINT
        if interrupts > 1:
            raise KeyboardInterrupt
        stop.set()

    previous = {number: signal.signal(number, request_stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def used_draws(channels: ChannelsLike) -> Array | None:
    """Fingerprints of the draws of a fixed set that training and validation use."""
    if not isinstance(channels, Channels):
        return None
    rows = np.concatenate([split_rows(channels, split) for split in ("train", "validation")])
    return fingerprints(as_batch(channels)[rows])


def _network_flags(settings: runs.Settings) -> str:
    flags = f"--algo {settings.algo} --env {settings.env} --policy {settings.policy}"
    return f"{flags} --hp width={settings.hyperparameters.get('width')}"


class _Callback(BaseCallback):
    def __init__(self, between_updates: Callable[[], None], stop: Stop) -> None:
        super().__init__()
        self.between_updates = between_updates
        self.stop = stop

    def _on_rollout_start(self) -> None:
        self.between_updates()

    def _on_step(self) -> bool:
        return not self.stop.is_set()


class Session:
    """Building one writes nothing, so bad input loses nothing."""

    def __init__(self, run: runs.Run, parts: Parts, options: Options) -> None:
        if options.tensorboard and find_spec("tensorboard") is None:
            raise InputError('TensorBoard is not installed: in the checkout, run pip install ".[tensorboard]"')
        require_buffer_fits(run)
        require_device(options.device, run.settings.algo, parts.algorithm.differentiates_the_model)
        self.run = run
        self.parts = parts
        self.options = options
        self.progress = Progress()
        self.validation = validation_for(run, parts, options.channels)
        asked = parts.asks_to_keep_best(run.settings.hyperparameters)
        self.keeps_best = asked or parts.reward is not None
        self.steps_per_point = run.settings.steps / CURVE_POINTS * (KEEP_BEST_SPACING if asked else 1)
        self.seen = used_draws(options.channels)
        training_maker = parts.network.learns_on(parts.env)
        self.learns_on_another_env = training_maker is not parts.env
        self.env = training_env(run, parts, training_maker, options.channels, self.validation)
        family = run.record.get("family")
        self.scenario = run.scenario if training_maker.is_ours or not family else training_maker.core.rules.scenario
        envs = self.env.envs if isinstance(self.env, UnbatchedVecEnv) else []
        with one_thread():
            self.model = build_model(run.settings, parts, training_maker, self.scenario, self.env)
            if isinstance(self.model, ModelGradient):
                self.model.training_device = options.device
            core = parts.env.core
            networks = STANDARDISED_NETWORKS if family or core.scenarios else 1
            seed = int(stream("train", run.settings.seed, 0, 1).integers(2**31))
            fit_standardisers(self.model, seed, networks * min(core.kind.length(self.scenario), STANDARDISED_FRAMES))
            self.live = ModelState(self.model, bool(parts.code), [layer for env in envs for layer in added_layers(env)])
            # The model that is exported may be in another env's terms, or from an earlier step, than the live one.
            self.exported = self.live
            if self.learns_on_another_env or self.keeps_best:
                self.exported = model_without_env(run.settings, parts, self.scenario)
            if parts.network.starts and not family:
                choose_start(self.model.policy, parts, self.validation, training_maker)
                self.live.start_from(self.live.acting())
            elif parts.code:  # a mistake in the user's code shows now, before anything is written
                self._measured()
            if parts.code:
                self._require_storable()

    def start_from(self, start: runs.Run) -> None:
        """Take another run's weights, and with them the draws that it has seen."""
        weights = start.weights_for(self.model.policy)[0]
        if not fits(self.model.policy, weights):
            raise InputError(
                f"init holds the network of {_network_flags(start.settings)}, "
                f"whose weights do not fit that of {_network_flags(self.run.settings)}"
            )
        self.live.start_from(weights)
        if len(earlier := start.seen_draws()):
            self.seen = earlier if self.seen is None else np.concatenate([self.seen, earlier])

    def write_start(self) -> None:
        if self.seen is not None:
            self.run.write_seen_draws(self.seen)
        write_tensors(self.run.folder / runs.UNTRAINED, self.live.acting(), UNTRAINED_HEADER)

    def restore(self) -> None:
        """From the furthest point that the run's folder holds."""
        folder = self.run.folder
        if (folder / runs.CHECKPOINT).exists():
            self.progress = self.live.restore_checkpoint(folder / runs.CHECKPOINT, folder / runs.MODEL)
        elif (folder / runs.UNTRAINED).exists():
            self.live.start_from(read_tensors(folder / runs.UNTRAINED)[0])
        else:
            if init := self.run.record.get("init"):
                self.start_from(runs.read_run(init))
            self.write_start()

    # Training

    def learn(self) -> Trained:
        model = self.model
        progress = self.progress
        stop = self.options.stop
        total = self.run.settings.steps
        # A resumed run meets new draws, and not those of its first steps again.
        model.set_random_seed(int(stream("train", self.run.settings.seed, progress.steps).integers(2**31)))
        formats = [TensorBoardOutputFormat(str(self.run.folder / "tensorboard"))] if self.options.tensorboard else []
        model.set_logger(Logger(None, list(formats)))
        self._bar = tqdm(
            total=total,
            initial=min(progress.steps, total),
            unit="step",
            unit_scale=True,
            disable=not self.options.show_progress,
            mininterval=0.2 if os.isatty(2) else 10,
        )
        self._last_save = time.monotonic()
        self._started = self._last_save - progress.seconds
        # The networks are too small to gain from more threads, and a seed's result must not depend on the core count.
        with self._bar, stopping_gently(stop), one_thread(), _naming_divergence(self.run, model.policy):
            if progress.steps < total:
                if isinstance(model, OffPolicyAlgorithm) and progress.steps:
                    self._refill_replay_buffer(model)
                with suppress(_Stopped):
                    callback = _Callback(self._between_updates, stop)
                    model.learn(total - progress.steps, callback, log_interval=None, reset_num_timesteps=False)  # type: ignore[arg-type]
                    if not stop.is_set():
                        progress.steps = model.num_timesteps
            self._finish()
        model.logger.close()
        kept = self._kept_point()
        return Trained(
            self.run.folder,
            progress.steps,
            finished=progress.steps >= total,
            score=kept["score"],
            env_seconds=self.env.seconds,
            reward=kept.get("reward"),
            kept_steps=None if kept is progress.curve[-1] else int(kept["steps"] or 0),
        )

    def _refill_replay_buffer(self, model: OffPolicyAlgorithm) -> None:
        """The buffer is too large to save often, so the restored policy fills it again, in steps that do not count."""
        env = model.get_env()
        assert env is not None and model.replay_buffer is not None
        self._set_noise()
        model._last_obs = env.reset()  # type: ignore[assignment]
        if normaliser := model.get_vec_normalize_env():
            model._last_original_obs = normaliser.get_original_obs()
        for _ in range(min(self.progress.steps, model.buffer_size) // model.n_envs):
            if self.options.stop.is_set():
                return
            action, stored = model._sample_action(model.learning_starts, model.action_noise, model.n_envs)
            model._store_transition(model.replay_buffer, stored, *env.step(action))  # type: ignore[arg-type]

    def _set_noise(self) -> None:
        settings = self.run.settings
        first = settings.hyperparameters["initial_noise"]
        last = settings.hyperparameters["final_noise"]
        set_noise(self.model, first * (last / first) ** (self.model.num_timesteps / settings.steps))

    def _between_updates(self) -> None:
        """Saving happens here only, so that a checkpoint's step count matches its weights."""
        steps = self.progress.steps = self.model.num_timesteps
        if self.options.stop.is_set():
            raise _Stopped
        self._set_noise()
        self._show_steps()
        curve = self.progress.curve
        due = not curve or steps - (curve[-1]["steps"] or 0) >= self.steps_per_point
        if due:
            self._validate()
        if steps == 0 or time.monotonic() - self._last_save > SAVE_SECONDS / (SAVE_SOONER if due else 1):
            self._save(warnings=[], final=False)

    def _show_steps(self) -> None:
        steps = min(self.progress.steps, self.run.settings.steps)
        self._bar.update(steps - self._bar.n)
        self.options.on_steps(steps)

    def _finish(self) -> None:
        progress = self.progress
        self.model.num_timesteps = progress.steps
        self._show_steps()
        if self.options.stop.is_set():  # validation may take a while, and whoever asked for the stop may not wait
            with suppress(PermissionError):
                self.live.save_checkpoint(self.run.folder / runs.CHECKPOINT, progress)
        if not progress.curve or progress.curve[-1]["steps"] != progress.steps:
            self._validate()
        found = batch_warnings(self.run, self.live)
        try:  # the checks run the user's code, and a mistake there must not lose the work
            found += filter(None, [self._ended_worse(), self._env_remembers()])
            unfaithful = self._stored_differs()
            found += filter(None, [unfaithful])
        finally:
            self._save(found, final=True)
        if unfaithful:
            raise InputError(f"{self.run.name} is saved, but {unfaithful}")
        for message in found:
            warn(f"{self.run.name}: {message}")
        if self.parts.code:
            self._tell_what_is_not_stored()

    # Validating and saving

    def _sync_exported(self, weights: Weights | None = None) -> ModelState:
        """Give the exported model these weights, or else the live ones."""
        if self.exported is not self.live:
            self.exported.load(weights or self.live.whole())
            self.exported.model.num_timesteps = self.model.num_timesteps
        return self.exported

    def _acting_now(self) -> ModelState:
        """The live weights, in a model that acts on the run's own env."""
        return self._sync_exported() if self.learns_on_another_env else self.live

    def _agent(self, state: ModelState) -> Agent:
        return Agent(
            self.run, self.scenario, state.model.policy, UNTRAINED_HEADER, self.parts, state=state, in_training=True
        )

    def _measured(self) -> Measured:
        state = self._acting_now()
        training = self.model.policy.training
        measured = self.validation.measure(self._agent(state) if state.needs_algorithm_to_act else state.model.policy)
        self.model.policy.set_training_mode(training)
        return measured

    def _validate(self) -> None:
        measured = self._measured()
        point = {"steps": self.progress.steps, "seconds": round(time.monotonic() - self._started, 1)} | measured
        self.progress.curve.append(point)
        if self.keeps_best and self._kept_point() is point:
            self.progress.best_weights = self.live.whole()
        shown = [] if measured["score"] is None else [f"validation score {measured['score']:.1%}"]
        shown += [f"reward {measured['reward']:.4g}"] if self.validation.has_reward else []
        self._bar.set_postfix_str(", ".join(shown), refresh=False)
        for name, value in measured.items():
            self.model.logger.record(f"validation/{name}", value)
        self.model.logger.dump(self.progress.steps)

    def _kept_point(self) -> Measured:
        """The curve's point for the weights that the run keeps."""
        curve = self.progress.curve
        return max(curve, key=self.validation.merit) if self.keeps_best else curve[-1]

    def _save(self, warnings: list[str], final: bool) -> None:
        """The checkpoint comes first, because resuming rebuilds the other files from it."""
        progress = self.progress
        progress.seconds = round(time.monotonic() - self._started, 1)
        header = TensorHeader(steps=progress.steps, seconds=progress.seconds, warnings=warnings)
        if progress.best_weights:
            header["kept_steps"] = int(self._kept_point()["steps"] or 0)
        kept = self._sync_exported(progress.best_weights)
        columns = list(progress.curve[0])
        rows = [[point[name] for name in columns] for point in progress.curve]

        def write_model(path: Path) -> None:
            try:
                with replacing(path) as draft:
                    kept.model.save(draft, exclude=_NOT_IN_MODEL_ZIP)
            except _CANNOT_SAVE as error:  # as for a dict with tuples for keys
                path.unlink(missing_ok=True)  # it has earlier weights
                warn(f"{self.run.name} is whole, but has no {path.name}: Stable-Baselines3 cannot save it ({error})")

        writers: dict[str, Callable[[Path], None]] = {
            runs.CHECKPOINT: lambda path: self.live.save_checkpoint(path, progress),
            runs.WEIGHTS: lambda path: write_tensors(path, kept.acting(), header),
            runs.CURVE: lambda path: write_csv(path, columns, rows),
            runs.MODEL: write_model,
        }
        tries = FINAL_SAVE_TRIES if final else 1
        refused = [name for name, write in writers.items() if not _written(write, self.run.folder / name, tries)]
        if refused:
            message = (
                f"cannot replace {' and '.join(refused)} in {self.run.folder}, which another program may have open"
            )
            if final and refused != [runs.CURVE]:
                raise PermissionError(f"{message}: close it, and give --resume")
            warn(f"{message}: the next save, or --resume, writes it")
        self._last_save = time.monotonic()

    # Checking that the stored run is the trained one

    def _require_storable(self) -> None:
        algorithm = self.parts.names.algorithm
        normaliser = self.model.get_vec_normalize_env()
        if self.learns_on_another_env and normaliser and normaliser.norm_obs:
            raise InputError(
                f"{algorithm} normalises observations, but the relative network learns on another env than "
                f"{self.parts.env.name}: use --policy mlp, or a network of your own"
            )
        _warn_of_unregistered_layers(self.model.policy)
        try:
            self.exported.model.save(io.BytesIO(), exclude=_NOT_IN_MODEL_ZIP)
        except _CANNOT_SAVE as error:
            raise InputError(f"{algorithm} cannot be saved ({error}): name that in _excluded_save_params") from error
        if unfaithful := self._stored_differs():
            raise InputError(f"this run is refused, because {unfaithful}")

    def _stored_differs(self) -> str | None:
        """Says how, if a newly built model with the stored state does not act as the live one does."""
        state = self._acting_now()
        weights = state.acting()  # taken first, because acting may change a memory or a generator
        steps = _play_briefly(self._agent(state), self.parts.env.make(self.scenario))
        try:
            stored = small_model(self.run, self.parts, self.scenario)
            lost = stored.load(weights)
            stored.model.num_timesteps = state.model.num_timesteps
            agent = self._agent(stored)
            reloaded = [step.action_of(agent) for step, _ in steps]
        except Exception as error:
            if not self.parts.code:
                raise
            return (
                f"it could not be opened again ({type(error).__name__}: {error}). To open a run, "
                f"{self.parts.names.algorithm} is built on an env that has nothing but its spaces"
            )
        if np.allclose([action for _, action in steps], reloaded, atol=1e-6, equal_nan=True):
            return None
        without = f", which cannot hold {', '.join(lost)}" if lost else ""
        return (
            f"it acts differently when it is built again from what a run stores{without}. Make every layer in "
            "__init__, and keep every random tensor in a torch.nn.Parameter or pass it to register_buffer"
        )

    def _tell_what_is_not_stored(self) -> None:
        """These do not bear on how the stored agent acts, so its scores carry no warning of them."""
        if lost := small_model(self.run, self.parts, self.scenario).load(self.live.whole()):
            warn(f"{self.run.name} cannot store {', '.join(lost)}, so --resume would go on without it: {KEEP_PLAIN}")
        if missing := self.live.missing_from_model_zip():
            note(f"note: {runs.MODEL} lacks {', '.join(missing)}, which load_agent and evaluate restore")

    def _ended_worse(self) -> str | None:
        first, last = self.progress.curve[0], self.progress.curve[-1]
        if self.keeps_best:
            learned = last is first or self._kept_point() is not first
            return None if learned else "it keeps the weights that it began with, since no later ones validated better"
        before = self.validation.merit(first)
        if self.validation.merit(last) >= before - WORSE * abs(before):
            return None
        if first["score"] is None or last["score"] is None:
            return "it ended worse than it began, on the validation draws"
        return (
            f"it ended worse than it began: its validation score fell from {first['score']:.1%} to {last['score']:.1%}"
        )

    def _env_remembers(self) -> str | None:
        """Scoring makes the env anew, so what its wrappers have learned, such as running statistics, is not there."""
        if not (isinstance(self.env, UnbatchedVecEnv) and self.parts.env.acting_layers):
            return None
        trained, new, other = (_first_step(env) for env in (self.env.envs[0], self.env.make(), self.env.make()))
        if np.array_equal(trained, new) or not np.array_equal(new, other):  # or it is random, whatever the seed
            return None
        return (
            f"{self.parts.env.name} behaves differently after training than when it is new, as it is in validation and "
            "scoring: keep running statistics in the network, and not in a wrapper"
        )


@contextmanager
def _naming_divergence(run: runs.Run, policy: nn.Module) -> Iterator[None]:
    """NaNs show first as a ValueError: torch's, about a distribution's parameters, or an env's, about its action."""
    try:
        yield
    except ValueError as error:
        has_nans = not all(weight.isfinite().all() for weight in policy.parameters())
        if not has_nans and "to satisfy the constraint" not in str(error):
            raise
        rate = run.settings.hyperparameters.get("learning_rate")
        raise InputError(
            f"{run.name} has diverged: its network gives values that are not finite. Lower learning_rate, which is "
            f"{rate}, or check the other hyperparameters, and start again with --overwrite"
        ) from error


class _Step(NamedTuple):
    """All that an agent is given for one action."""

    begins_episode: bool
    observation: Array
    masks: Array | None

    def action_of(self, agent: Agent) -> Array:
        if self.begins_episode:
            agent.reset()
        with _same_random_numbers():  # a network may act at random
            return np.array(agent(copy.deepcopy(self.observation), self.masks))


def _play_briefly(agent: Agent, env: Env) -> list[tuple[_Step, Array]]:
    """A few steps, with the agent's actions. They are kept, since a second play may meet a wrapper's other noise."""
    played = []
    ended = True
    for number in range(_CHECKED_STEPS):
        if ended:
            observation, _ = env.reset(seed=number)
        masks = np.array(env.get_wrapper_attr("action_masks")()) if env.has_wrapper_attr("action_masks") else None
        step = _Step(ended, copy.deepcopy(observation), masks)
        action = step.action_of(agent)
        played.append((step, action))
        observation, _, terminated, truncated, _ = env.step(action.copy()[()])  # a discrete action as a scalar
        ended = terminated or truncated
    return played


@contextmanager
def _same_random_numbers() -> Iterator[None]:
    """Seed the global generators, and put them back afterwards."""
    of_python, of_numpy = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        with torch.random.fork_rng(devices=[]):
            set_random_seed(0)
            yield
    finally:
        random.setstate(of_python)
        np.random.set_state(of_numpy)  # noqa: NPY002


def _first_step(env: Env) -> Array:
    """The observations before and after it, from a fixed seed."""
    env.action_space.seed(0)
    before = np.array(flatten(env.observation_space, env.reset(seed=0)[0]))
    return np.append(before, np.array(flatten(env.observation_space, env.step(env.action_space.sample())[0])))


def _written(write: Callable[[Path], None], path: Path, tries: int) -> bool:
    for number in range(tries):
        time.sleep(RETRY_SECONDS if number else 0)
        with suppress(PermissionError):
            write(path)
            return True
    return False


def _warn_of_unregistered_layers(policy: nn.Module) -> None:
    registered = set(policy.parameters())
    for module in policy.modules():
        for name, value in vars(module).items():
            items = list(value.values()) if isinstance(value, dict) else value
            layers = [item for item in items if isinstance(item, nn.Module)] if isinstance(items, list | tuple) else []
            if any(weight not in registered for layer in layers for weight in layer.parameters()):
                warn(f"{type(module).__name__}.{name} holds layers that will not be trained: use a torch.nn.ModuleList")
