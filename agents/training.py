"""Training an agent into a run folder, and resuming it."""

import json
import os
import platform
import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import filelock
import gymnasium
import numpy as np
from stable_baselines3 import TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from tqdm import tqdm

from agents import runs
from agents.adapter import BatchedVecEnv
from agents.algorithms import ALGORITHMS, OWN, BatchNoise, FallingRate, policy_recipe, slow_the_actor, steps_per_update
from agents.checkpoints import restore_checkpoint
from agents.monitor import Monitor
from agents.policies import EquivariantPolicy
from agents.settings import Settings, choose_settings, report_surprises
from baselines import TchebycheffVectorReward
from baselines.scoring.draws import select_draws
from baselines.scoring.report import QUANTITIES, library_versions
from baselines.scoring.validation import Validation
from baselines.threads import one_thread
from rismec_env import Channels, InputError, Scenario
from rismec_env.files.arrays import write_npz
from rismec_env.files.atomic import require_writable
from rismec_env.files.keeping import new_folder, require_apart, set_aside
from rismec_env.limits import MAX_CHANNEL_BYTES, require_fits
from rismec_env.propagation.channels import concatenate
from rismec_env.propagation.sources import ChannelsLike, ChannelSource, fingerprints, stream
from rismec_env.scenario import ScenarioLike, as_scenario
from rismec_env.shapes import bytes_per_draw

VALIDATION_FRAMES = 1000
TCHEBYCHEFF_DRAWS = 50_000
TYPICAL_REWARD = 4.0  # what the oracle's mean reward is scaled to, whatever the scenario


@dataclass(frozen=True)
class Trained:
    folder: Path
    steps: int
    finished: bool
    score: float | None  # on the validation draws
    env_seconds: float


def train(
    algo: str = "ppo",
    scenario: ScenarioLike = None,
    *,
    env: str = "RisMec-v0",
    out: str | os.PathLike[str] | None = None,
    steps: int | None = None,
    seed: int = 0,
    policy: str = "equivariant",
    objective: str | None = None,
    alpha: float | None = None,
    hyperparameters: Mapping[str, Any] | None = None,
    channels: ChannelsLike = None,
    overwrite: bool = False,
    tensorboard: bool = False,
    progress: bool = False,
    notes: Mapping[str, Any] | None = None,
) -> Trained:
    """Train an agent. The arguments are the flags of `rismec train`, and `notes` is kept in run.json."""
    network = as_scenario(scenario)
    settings = choose_settings(network, algo, env, policy, objective, alpha, steps, seed, hyperparameters)
    now = datetime.now().astimezone()
    folder = runs.RUNS / f"{algo}-{now:%Y%m%d-%H%M%S}" if out is None else Path(out)
    if out is not None:
        _require_empty(folder, overwrite)
        require_apart([folder / name for name in runs.FILES], [scenario, channels])
    record = {
        "created": now.isoformat(timespec="seconds"),
        "versions": {"python": platform.python_version()} | library_versions(),
        "own_channels": channels is not None,
        "fixed_channels": channels is not None and not callable(channels),
        "notes": _as_json(notes or {}),
    }
    session = _Session(runs.Run(folder, network, settings, record), channels, tensorboard)
    report_surprises(settings, [*(hyperparameters or ()), *["steps"] * (steps is not None)])
    if out is None:
        folder = new_folder(folder)
        session.run = replace(session.run, folder=folder)
    with _locked(folder):
        _require_empty(folder, overwrite)
        if overwrite:
            set_aside(folder, [*runs.FILES, "tensorboard"])
        if session.seen is not None:
            write_npz(folder / runs.SEEN, {"format_version": runs.FORMAT_VERSION, "fingerprints": session.seen})
        session.run.write()
        return session.learn(progress)


def resume(
    folder: str | os.PathLike[str],
    *,
    steps: int | None = None,
    channels: ChannelsLike = None,
    tensorboard: bool = False,
    progress: bool = False,
) -> Trained:
    """Go on from a run's last checkpoint, to its own total or to `steps`."""
    if str(folder).startswith("pretrained:"):
        raise InputError("pretrained agents ship without a checkpoint, so they cannot be resumed")
    run = runs.read_run(folder)
    if run.record.get("own_channels", False) != (channels is not None):
        raise InputError(
            f"{folder} was trained {'without' if channels is not None else 'with'} channels of its own: resume it so"
        )
    if (run.folder / runs.WEIGHTS).exists() and not (run.folder / runs.CHECKPOINT).exists():
        raise InputError(f"{folder} has weights but no {runs.CHECKPOINT}, so resuming would lose them")
    if steps is not None:
        run = runs.Run(run.folder, run.scenario, replace(run.settings, steps=steps), run.record)
    session = _Session(run, channels, tensorboard)
    if not np.array_equal(run.seen_draws(), [] if session.seen is None else session.seen):
        raise InputError(f"these channels are not the ones that {folder} was trained on")
    with _locked(run.folder):
        for draft in run.folder.glob(".*.partial*"):
            draft.unlink()
        if (run.folder / runs.CHECKPOINT).exists():
            session.progress = restore_checkpoint(run.folder / runs.CHECKPOINT, session.model)
        report_surprises(run.settings, ["steps"] * (steps is not None), session.progress["steps"])
        run.write()
        return session.learn(progress)


class _Session:
    """A model with its env and validation draws. Building it writes nothing, so bad input loses nothing."""

    def __init__(self, run: runs.Run, channels: ChannelsLike, tensorboard: bool) -> None:
        self.run, self.tensorboard, scenario, settings = run, tensorboard, run.scenario, run.settings
        if tensorboard and find_spec("tensorboard") is None:
            raise InputError('TensorBoard is not installed: in the checkout, run pip install ".[tensorboard]"')
        if isinstance(channels, str | os.PathLike):
            channels = Channels.load(channels, scenario)
        self.progress: dict[str, Any] = {"steps": 0, "seconds": 0.0, "curve": []}
        vector = _vector_env(scenario, settings, channels)
        self.seen, count = (
            None,
            max(VALIDATION_FRAMES // (scenario.num_frames if settings.battery else 1), 10),
        )
        if isinstance(channels, Channels):
            parts = [ChannelSource(scenario, channels, split).pool for split in ("train", "validation")]
            self.seen = fingerprints(concatenate([part for part in parts if part is not None]))
            count = min(count, len(parts[1] or ()))
        draws = select_draws(scenario, channels, count, split="validation", purpose="validation")
        self.validation = Validation(draws, settings.env, settings.goal, settings.battery)
        typical = self.validation.oracle_value / QUANTITIES[settings.objective][1]
        scale = TYPICAL_REWARD / typical if typical > 0 else 1.0
        self.env = BatchedVecEnv(vector, scale, settings.hyperparameters["feasible_bonus"], outcomes=False)
        self.model = _build_model(settings, self.env)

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
        monitor = Monitor(self.run, self.validation, self.progress, bar)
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


def _as_json(notes: Mapping[str, Any]) -> Any:
    def converted(value: Any) -> Any:
        return value.tolist() if isinstance(value, np.generic | np.ndarray) else os.fspath(value)

    try:
        return json.loads(json.dumps(dict(notes), default=converted))
    except (TypeError, ValueError) as error:
        raise InputError(f"notes must be plain data that JSON can hold ({error})") from None


def _refill_replay_buffer(model: Any, monitor: Monitor, done: int) -> None:
    """The buffer is too large to save often, so the restored policy fills it again, in steps that do not count."""
    if not done:
        return
    monitor.set_noise()
    model._last_obs = model.env.reset()
    for _ in range(min(done, model.buffer_size) // model.n_envs):
        action, stored = model._sample_action(model.learning_starts, model.action_noise, model.n_envs)
        model._store_transition(model.replay_buffer, stored, *model.env.step(action))


def _vector_env(
    scenario: Scenario, settings: Settings, channels: ChannelsLike
) -> gymnasium.vector.VectorEnv[Any, Any, Any]:
    size, options = bytes_per_draw(scenario.sizes), settings.hyperparameters
    held = options.get("buffer_size") or options["n_envs"] * options.get("n_steps", 1)
    name = "buffer_size" if "buffer_size" in options else "n_envs times n_steps"
    require_fits(f"the training buffer ({name})", held * size, 4 * MAX_CHANNEL_BYTES)
    tchebycheff, split = settings.objective == "tchebycheff", "train"
    if tchebycheff and not isinstance(channels, Channels):
        # A utopia point costs far more than a step, so training returns to a pool of draws.
        count = max(min(TCHEBYCHEFF_DRAWS, 2**28 // size), 1)
        channels, split = ChannelSource(scenario, channels).draw(stream("train", settings.seed), count), "all"
    objective = "efficiency" if tchebycheff else settings.objective
    env = gymnasium.make_vec(
        settings.env,
        options["n_envs"],
        scenario=scenario,
        objective=objective,
        channels=channels,
        split=split,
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


def _require_empty(folder: Path, overwrite: bool) -> None:
    if not overwrite and any((folder / name).exists() for name in runs.FILES):
        raise InputError(f"{folder} already holds a run or its files: use --resume, --overwrite, or another --out")


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The system frees the lock when a process dies, so `kill -9` leaves nothing to clean up."""
    require_writable(folder)
    try:
        lock = filelock.FileLock(folder / ".lock").acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(f"another process is training in {folder}") from None
    with lock:
        yield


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
