"""Training an agent or a group of seeds into a folder, and resuming it."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path

import filelock
import numpy as np

from agents import runs
from agents.networks import USUAL
from agents.parts import Allowed, Imports, Parts, remember_objects, stored_parts
from agents.planning import announce, plan_run, report_surprises
from agents.seed_groups import Group, Job, checked_seeds, read_group, train_seeds
from agents.session import Options, Session, Trained, used_draws
from baselines.envs.making import EnvLike
from baselines.threads import resolve_jobs
from rismec_env import Channels, InputError, Scenario
from rismec_env.envs.rewards import RewardFunction
from rismec_env.envs.specs import DEFAULT_ID
from rismec_env.errors import note, recorded_warnings
from rismec_env.files.atomic import require_writable
from rismec_env.files.keeping import new_folder, require_apart, set_aside
from rismec_env.propagation.sources import ChannelsLike
from rismec_env.scenario import ScenarioLike
from rismec_env.user_code import COPIES, Sources, copy_modules, name_of, require_not_importing, users_sources

LEASE_SECONDS = 10.0  # for which a lock that is no longer renewed still holds. It allows for a slow file server


def train(
    algo: str | type = "ppo",
    scenario: ScenarioLike = None,
    *,
    env: EnvLike = DEFAULT_ID,
    out: str | os.PathLike[str] | None = None,
    steps: int | None = None,
    seed: int = 0,
    policy: str | type = USUAL,
    objective: str | None = None,
    alpha: float | None = None,
    hyperparameters: Mapping[str, object] | None = None,
    channels: ChannelsLike = None,
    overwrite: bool = False,
    tensorboard: bool = False,
    progress: bool = False,
    notes: Mapping[str, object] | None = None,
    init: str | os.PathLike[str] | None = None,
    ranges: Mapping[str, object] | None = None,
    reward: RewardFunction | str | None = None,
    seeds: Iterable[int] | None = None,
    jobs: int | None = None,
    device: str = "cpu",
) -> Trained:
    """Train an agent, or one for each of `seeds`. The arguments are the flags of `rismec train`.

    `algo`, `policy`, `reward` and `env` take a name, a "module:name", or the object itself: an algorithm's class, a
    torch module's or a policy's class, a function, and a function that makes an env. `notes` is kept in run.json.
    """
    require_not_importing("train again")
    if seeds is not None and seed != 0:
        raise InputError("seed trains one run, so it does not go with a group of seeds")
    run, parts = plan_run(
        algo=algo,
        scenario=scenario,
        env=env,
        steps=steps,
        seed=seed,
        policy=policy,
        objective=objective,
        alpha=alpha,
        hyperparameters=hyperparameters,
        channels=channels,
        notes=notes,
        init=init,
        ranges=ranges,
        reward=reward,
    )
    label = re.sub(r"\W+", "-", run.settings.algo.rpartition(":")[2])
    run = replace(run, folder=runs.RUNS / f"{label}-{datetime.now():%Y%m%d-%H%M%S}" if out is None else Path(out))
    inputs = [scenario, channels, init and runs.read_run(init).folder / runs.WEIGHTS]
    require_apart([run.folder / name for name in runs.FILES], inputs)
    asked = [*(hyperparameters or ()), *(() if steps is None else ["steps"])]
    options = Options(_loaded(channels, run.scenario), tensorboard, progress, asked, device)
    modules = _users_modules(run, parts, channels)
    auto_named = out is None
    if seeds is not None:
        group = Group(checked_seeds(seeds), run)
        return _start_group(group, parts, modules, options, resolve_jobs(jobs), overwrite, auto_named)
    if not auto_named:
        _require_empty(run.folder, overwrite)  # to refuse at once. The check that counts is made under the lock
    return _start_run(run, parts, modules, options, overwrite, auto_named)


def resume(
    folder: str | os.PathLike[str],
    *,
    steps: int | None = None,
    channels: ChannelsLike = None,
    tensorboard: bool = False,
    progress: bool = False,
    imports: Imports = None,
    seeds: Iterable[int] | None = None,
    jobs: int | None = None,
    device: str = "cpu",
) -> Trained:
    """Go on from a run's last checkpoint, to its own total or to `steps`. A group also takes further `seeds`.

    `imports` names the modules of the run's own parts, as for `load_agent`.
    """
    if str(folder).startswith("pretrained:"):
        raise InputError("pretrained agents ship without a checkpoint, so they cannot be resumed")
    allowed = Allowed(imports)
    group = read_group(folder)
    run = runs.read_run(folder) if group is None else group.template
    if group is None and seeds is not None:
        raise InputError(f"{folder} holds a single run: give the group another --out")
    parts = stored_parts(run, allowed, training=True)
    _require_same_channels(run, channels)  # before a file is read. Each of a group's seeds is checked again
    options = Options(
        _loaded(channels, run.scenario), tensorboard, progress, [] if steps is None else ["steps"], device
    )
    modules = _users_modules(run, parts, channels)
    if steps is not None:
        run = replace(run, settings=replace(run.settings, steps=steps))
    if group is None:
        return _resume_run(run, parts, modules, options)
    further = [] if seeds is None else checked_seeds(seeds)
    group = Group(list(dict.fromkeys(group.seeds + further)), run)
    return _train_group(group, parts, modules, options, resolve_jobs(jobs))


def _loaded(channels: ChannelsLike, scenario: Scenario) -> ChannelsLike:
    return Channels.load(channels, scenario) if isinstance(channels, str | os.PathLike) else channels


def _users_modules(run: runs.Run, parts: Parts, channels: ChannelsLike) -> Sources:
    return users_sources(
        *parts.objects.values(), parts.algorithm.model, parts.env.users_source(), channels, run.scenario.model
    )


# One run


def _start_run(
    run: runs.Run,
    parts: Parts,
    modules: Sources,
    options: Options,
    overwrite: bool = False,
    auto_named: bool = False,
) -> Trained:
    """An `auto_named` folder gets a suffix if it is taken. It is made only once the input has proved good."""
    session = Session(run, parts, options)
    if init := run.record.get("init"):
        session.start_from(runs.read_run(init))
    announce(run.settings, parts)
    report_surprises(run.settings, parts, options.asked)
    record = run.record | {"focus_score": session.validation.focus_score, "heuristic": session.validation.heuristic}
    kind = parts.env.kind
    if stand_in := kind.validation_reference:
        if (usual := kind.reference_for(run.scenario)) != stand_in:
            note(f"note: validation scores are shares of {stand_in}, while evaluate gives shares of {usual}")
        record |= {"validation_reference": stand_in}
    run = session.run = replace(run, folder=new_folder(run.folder) if auto_named else run.folder, record=record)
    with _locked(run.folder):
        _require_empty(run.folder, overwrite)
        if overwrite:
            later_copies = [path.name for path in run.folder.glob(f"{COPIES}-from-step-*")]
            set_aside(run.folder, [*runs.FILES, "tensorboard", *later_copies])
        run.write()
        remember_objects(run.folder, parts)
        copy_modules(run.folder / COPIES, modules)
        session.write_start()
        return session.learn()


def _resume_run(run: runs.Run, parts: Parts, modules: Sources, options: Options) -> Trained:
    _require_resumable(run, options.channels)
    session = Session(run, parts, options)
    with _locked(run.folder):
        for draft in run.folder.glob(".*.partial*"):
            draft.unlink()
        with recorded_warnings() as lost:
            session.restore()
        done = session.progress.steps
        report_surprises(run.settings, parts, options.asked, done)
        if done < run.settings.steps:
            resumes = [*run.record.get("resumes", []), {"from": done, "to": run.settings.steps}]
            run = replace(run, record=run.record | {"resumes": resumes})
            for message in lost:
                run = _with_warning(run, f"when it was resumed at {done:,} steps, {message}")
            if run.record.get("code", {}) != parts.code:
                copy_modules(run.folder / f"{COPIES}-from-step-{done}", modules)
                run = _with_changed_code(run, parts, f"its code was edited after {done:,} steps")
        session.run = run
        run.write()
        return session.learn()


def _with_changed_code(run: runs.Run, parts: Parts, warning: str) -> runs.Run:
    """One digest must never stand for two methods, so the run takes the new digests, and says so from now on."""
    return _with_warning(replace(run, record=run.record | {"code": parts.code}), warning)


def _with_warning(run: runs.Run, warning: str) -> runs.Run:
    """It is given wherever the run is scored."""
    return replace(run, record=run.record | {"warnings": [*run.record.get("warnings", []), warning]})


def _require_same_channels(run: runs.Run, channels: ChannelsLike) -> None:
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


def _require_resumable(run: runs.Run, channels: ChannelsLike) -> None:
    _require_same_channels(run, channels)
    if (run.folder / runs.WEIGHTS).exists() and not (run.folder / runs.CHECKPOINT).exists():
        raise InputError(f"{run.name} has weights but no {runs.CHECKPOINT}, so resuming would lose them")
    used = used_draws(channels)
    if used is not None and (run.folder / runs.WEIGHTS).exists():
        stored = run.seen_draws()
        # Those that its `init` had seen follow its own.
        if not np.array_equal(stored[: len(used)] if run.record.get("init") else stored, used):
            raise InputError(f"these channels are not the ones that {run.name} was trained on")


def _require_empty(folder: Path, overwrite: bool) -> None:
    if (folder / runs.GROUP_RECORD).exists():
        raise InputError(f"{folder} holds a group of seeds: use --resume, --seeds, or another --out")
    if not overwrite and any((folder / name).exists() for name in runs.FILES):
        raise InputError(f"{folder} already holds a run or its files: use --resume, --overwrite, or another --out")


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """`kill -9` must leave nothing to clean up. The system frees a lock when its process dies.

    Some clusters' file systems have no locks. There the holder keeps renewing a lease, which runs out if it dies.
    """
    require_writable(folder)
    with ExitStack() as held:
        try:
            try:
                held.enter_context(filelock.FileLock(folder / ".lock", blocking=False, fallback_to_soft=False))
            except filelock.Timeout:  # which is an OSError too
                raise
            except OSError:
                patience = 1.5 * LEASE_SECONDS
                held.enter_context(
                    filelock.SoftFileLease(folder / ".lease", lease_duration=LEASE_SECONDS, timeout=patience)
                )
        except filelock.Timeout:
            raise InputError(f"another process is training in {folder}") from None
        yield


# A group of seeds


def _start_group(
    group: Group,
    parts: Parts,
    modules: Sources,
    options: Options,
    most_at_once: int,
    overwrite: bool,
    auto_named: bool,
) -> Trained:
    folder = new_folder(group.folder) if auto_named else group.folder
    group = replace(group, template=replace(group.template, folder=folder))
    require_writable(folder)
    if (folder / runs.RECORD).exists():
        raise InputError(f"{folder} holds a single run: give the group another --out")
    plots = [f"learning_curve.{kind}" for kind in ("png", "pdf", "svg")]
    ours = [runs.GROUP_RECORD, runs.SCENARIO, *plots, *(path.name for path in folder.glob("seed-*"))]
    if not overwrite and any((folder / name).exists() for name in ours):
        raise InputError(f"{folder} already holds a group or its files: use --resume, --overwrite, or another --out")
    set_aside(folder, ours)
    group.template.scenario.save(folder / runs.SCENARIO)
    try:
        return _train_group(group, parts, modules, options, most_at_once)
    except Exception:
        if not any(folder.glob(f"seed-*/{runs.RECORD}")):  # nothing was trained, so a mended command can start afresh
            for name in (runs.GROUP_RECORD, runs.SCENARIO):
                (folder / name).unlink(missing_ok=True)
        raise


def _train_group(group: Group, parts: Parts, modules: Sources, options: Options, most_at_once: int) -> Trained:
    """Every seed is checked before any starts."""
    calls = []
    for seed in group.seeds:
        run = group.run_of(seed)
        if (run.folder / runs.RECORD).exists():
            stored = runs.read_run(run.folder)
            run = replace(stored, settings=replace(stored.settings, steps=run.settings.steps))
            _require_resumable(run, options.channels)
            calls.append(Job(run, partial(_resume_run, run, parts, modules)))
            continue
        if run.record.get("code", {}) != parts.code:
            run = _with_changed_code(run, parts, "its code was edited after its group had started")
        calls.append(Job(run, partial(_start_run, run, parts, modules)))
    group.write()
    for folder in (group.folder, *(job.run.folder for job in calls)):
        remember_objects(folder, parts)
    return train_seeds(group.folder, calls, modules, options, most_at_once)
