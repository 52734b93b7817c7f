"""Training an agent into a run folder, and resuming it."""

import json
import os
import platform
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from agents import runs
from agents.checkpoints import restore_checkpoint
from agents.families import ANY
from agents.session import Session, Trained
from agents.settings import choose_settings, report_surprises
from baselines.envs import bare_id
from baselines.scoring.report import library_versions
from rismec_env import InputError
from rismec_env.files.arrays import write_npz
from rismec_env.files.atomic import require_writable
from rismec_env.files.keeping import new_folder, require_apart, set_aside
from rismec_env.propagation.sources import ChannelsLike
from rismec_env.scenario import ScenarioLike, as_scenario

VALIDATION_FRAMES = 1000
TCHEBYCHEFF_DRAWS = 50_000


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
    init: str | os.PathLike[str] | None = None,
    ranges: Mapping[str, Any] | None = None,
) -> Trained:
    """Train an agent. The arguments are the flags of `rismec train`, and `notes` is kept in run.json."""
    network = as_scenario(scenario)
    family, start = scenario is None and bare_id(env) == ANY, None if init is None else runs.read_run(init)
    if ranges and not family:
        raise InputError(f"ranges describe a family of networks, which is {ANY} with no scenario")
    settings = choose_settings(
        network,
        algo,
        env,
        policy,
        objective,
        alpha,
        steps,
        seed,
        hyperparameters,
        family,
        start.settings if start else None,
    )
    now = datetime.now().astimezone()
    folder = runs.RUNS / f"{algo}-{now:%Y%m%d-%H%M%S}" if out is None else Path(out)
    if out is not None:
        _require_empty(folder, overwrite)
        require_apart(
            [folder / name for name in runs.FILES], [scenario, channels, start and start.folder / runs.WEIGHTS]
        )
    record = {
        "created": now.isoformat(timespec="seconds"),
        "versions": {"python": platform.python_version()} | library_versions(),
        "own_channels": channels is not None,
        "fixed_channels": channels is not None and not callable(channels),
        "notes": _as_json(notes or {}),
        "family": {"ranges": _as_json(ranges or {})} if family else None,
        "init": init and os.fspath(init),
    }
    session = Session(
        runs.Run(folder, network, settings, record), channels, tensorboard, VALIDATION_FRAMES, TCHEBYCHEFF_DRAWS
    )
    record["focus_score"] = session.validation.focus_score
    if start is not None:
        session.start_from(start)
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
    session = Session(run, channels, tensorboard, VALIDATION_FRAMES, TCHEBYCHEFF_DRAWS)
    own, stored = np.empty(0) if session.seen is None else session.seen, run.seen_draws()
    if not np.array_equal(stored[: len(own)] if run.record.get("init") else stored, own):
        raise InputError(f"these channels are not the ones that {folder} was trained on")
    with _locked(run.folder):
        for draft in run.folder.glob(".*.partial*"):
            draft.unlink()
        if (run.folder / runs.CHECKPOINT).exists():
            session.progress = restore_checkpoint(run.folder / runs.CHECKPOINT, session.model)
        report_surprises(run.settings, ["steps"] * (steps is not None), session.progress["steps"])
        run.write()
        return session.learn(progress)


def _as_json(notes: Mapping[str, Any]) -> Any:
    def converted(value: Any) -> Any:
        return value.tolist() if isinstance(value, np.generic | np.ndarray) else os.fspath(value)

    try:
        return json.loads(json.dumps(dict(notes), default=converted))
    except (TypeError, ValueError) as error:
        raise InputError(f"notes must be plain data that JSON can hold ({error})") from None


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
