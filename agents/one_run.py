"""Training one run in its folder: from the start, or from its last checkpoint."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import filelock
import numpy as np

from agents import runs
from agents.checkpoints import restore_checkpoint
from agents.parts import Parts
from agents.session import Session, Trained, used_draws
from agents.settings import report_surprises
from agents.weights import acting_weights, read_tensors, write_tensors
from rismec_env import InputError
from rismec_env.errors import note
from rismec_env.files.arrays import write_npz
from rismec_env.files.atomic import require_writable
from rismec_env.files.keeping import set_aside
from rismec_env.propagation.sources import ChannelsLike
from rismec_env.user_code import name_of


def start_run(
    run: runs.Run,
    parts: Parts,
    channels: ChannelsLike,
    tensorboard: bool = False,
    progress: bool = False,
    asked: Iterable[str] = (),
    overwrite: bool = False,
    claim: Callable[[Path], Path] = Path,
) -> Trained:
    """`asked` names the settings that the user chose. `claim` turns the run's folder into one that is free."""
    session = Session(run, parts, channels, tensorboard)
    if init := run.record.get("init"):
        session.start_from(runs.read_run(init))
    announce(run, parts)
    report_surprises(run.settings, parts, asked)
    record = run.record | {"focus_score": session.validation.focus_score}
    if stand_in := parts.env.kind.validation_reference:
        note(f"note: validation scores are shares of {stand_in}, and those of evaluate of {parts.env.kind.reference}")
        record |= {"validation_reference": stand_in, "heuristic": parts.env.kind.heuristic}
    run = session.run = replace(run, folder=claim(run.folder), record=record)
    with _locked(run.folder):
        require_empty(run.folder, overwrite)
        if overwrite:
            set_aside(run.folder, [*runs.FILES, "tensorboard"])
        run.write()
        _write_start(session)
        return session.learn(progress)


def _write_start(session: Session) -> None:
    folder = session.run.folder
    if session.seen is not None:
        write_npz(folder / runs.SEEN, {"format_version": runs.SEEN_FORMAT_VERSION, "fingerprints": session.seen})
    write_tensors(folder / runs.UNTRAINED, acting_weights(session.model.policy), {"steps": 0, "seconds": 0.0})


def resume_run(
    run: runs.Run,
    parts: Parts,
    channels: ChannelsLike,
    tensorboard: bool = False,
    progress: bool = False,
    asked: Iterable[str] = (),
) -> Trained:
    require_resumable(run, channels)
    session = Session(run, parts, channels, tensorboard)
    with _locked(run.folder):
        for draft in run.folder.glob(".*.partial*"):
            draft.unlink()
        if (run.folder / runs.CHECKPOINT).exists():
            session.progress = restore_checkpoint(run.folder / runs.CHECKPOINT, session.model)
        elif (run.folder / runs.UNTRAINED).exists():
            session.take(read_tensors(run.folder / runs.UNTRAINED)[0])
        else:  # it was stopped before its first save
            if init := run.record.get("init"):
                session.start_from(runs.read_run(init))
            _write_start(session)
        report_surprises(run.settings, parts, asked, session.progress.steps)
        run.write()
        return session.learn(progress)


def announce(run: runs.Run, parts: Parts) -> None:
    settings = run.settings
    learner = parts.network.learns_on(parts.env).name
    env = settings.env if learner == settings.env else f"{learner}, translated to {settings.env},"
    reward = f" with the reward {settings.reward}" if settings.reward else ""
    network = f"network {settings.policy}" if ":" in settings.policy else f"{settings.policy} network"
    note(f"note: training the {network} by {settings.algo} on {env}{reward} for {settings.steps:,} steps")


def require_same_source(run: runs.Run, channels: ChannelsLike) -> None:
    """A resumed run must meet the channels that it began with."""
    trained_on = run.channels_text()
    if trained_on is None and channels is not None:
        raise InputError(f"{run.name} was trained without channels of its own: resume it so")
    if trained_on is None:
        return
    same_kind = channels is not None and callable(channels) != bool(run.record.get("fixed_channels"))
    # A module may be named in several ways, so only the function's own name counts. Release 1.0 did not record it.
    recorded = (run.record.get("channel_model") or "").rpartition(":")[2]
    if not same_kind or recorded not in ("", name_of(channels).rpartition(":")[2]):
        raise InputError(f"{run.name} was trained with {trained_on}: give that again to resume it")


def require_resumable(run: runs.Run, channels: ChannelsLike) -> None:
    require_same_source(run, channels)
    if (run.folder / runs.WEIGHTS).exists() and not (run.folder / runs.CHECKPOINT).exists():
        raise InputError(f"{run.name} has weights but no {runs.CHECKPOINT}, so resuming would lose them")
    used = used_draws(channels)
    if used is not None and (run.folder / runs.WEIGHTS).exists():
        stored = run.seen_draws()
        # Those that its `init` had seen follow its own.
        if not np.array_equal(stored[: len(used)] if run.record.get("init") else stored, used):
            raise InputError(f"these channels are not the ones that {run.name} was trained on")


def require_empty(folder: Path, overwrite: bool) -> None:
    if (folder / runs.GROUP_RECORD).exists():
        raise InputError(f"{folder} holds a group of seeds: use --resume, --seeds, or another --out")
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
