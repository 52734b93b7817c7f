"""Training an agent or a group of seeds into a folder, and resuming it."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path

from agents import runs
from agents.networks import USUAL
from agents.one_run import require_empty, require_resumable, require_same_source, resume_run, start_run
from agents.parts import Parts
from agents.planning import plan_run
from agents.seed_groups import Group, checked_seeds, read_group
from agents.seed_processes import Job, train_seeds
from agents.session import Trained, loaded
from agents.stored_parts import Allowed, Imports, remember_objects, stored_parts
from baselines.envs.making import DEFAULT_ID, EnvLike
from baselines.threads import resolve_jobs
from rismec_env import InputError
from rismec_env.envs.rewards import RewardFunction
from rismec_env.files.atomic import require_writable
from rismec_env.files.keeping import new_folder, require_apart, set_aside
from rismec_env.propagation.sources import ChannelsLike
from rismec_env.scenario import ScenarioLike
from rismec_env.user_code import require_not_importing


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
    asked = [*(hyperparameters or ()), *(() if steps is None else ["steps"])]
    label = re.sub(r"\W+", "-", run.settings.algo.rpartition(":")[2])
    run = replace(run, folder=runs.RUNS / f"{label}-{datetime.now():%Y%m%d-%H%M%S}" if out is None else Path(out))
    inputs = [scenario, channels, init and runs.read_run(init).folder / runs.WEIGHTS]
    require_apart([run.folder / name for name in runs.FILES], inputs)
    if seeds is not None:
        group = Group(checked_seeds(seeds), run)
        return _start_group(
            group, parts, loaded(channels, run.scenario), out is None, overwrite, jobs, tensorboard, progress, asked
        )
    if out is not None:
        require_empty(run.folder, overwrite)
    claim = new_folder if out is None else Path
    trained = start_run(run, parts, loaded(channels, run.scenario), tensorboard, progress, asked, overwrite, claim)
    remember_objects(trained.folder, parts)
    return trained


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
    require_same_source(run, channels)
    channels = loaded(channels, run.scenario)
    asked = [] if steps is None else ["steps"]
    if steps is not None:
        run = replace(run, settings=replace(run.settings, steps=steps))
    if group is None:
        return resume_run(run, parts, channels, tensorboard, progress, asked)
    further = [] if seeds is None else checked_seeds(seeds)
    group = Group(list(dict.fromkeys(group.seeds + further)), run)
    return _train_group(group, parts, channels, jobs, tensorboard, progress, asked)


def _start_group(
    group: Group,
    parts: Parts,
    channels: ChannelsLike,
    new: bool,
    overwrite: bool,
    jobs: int | None,
    tensorboard: bool,
    progress: bool,
    asked: list[str],
) -> Trained:
    """With `new`, the group's folder is only the name that a free one is made from."""
    resolve_jobs(jobs)
    folder = new_folder(group.folder) if new else group.folder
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
        return _train_group(group, parts, channels, jobs, tensorboard, progress, asked)
    except Exception:
        if not any(folder.glob(f"seed-*/{runs.RECORD}")):  # nothing was trained, so a mended command can start afresh
            for name in (runs.GROUP_RECORD, runs.SCENARIO):
                (folder / name).unlink(missing_ok=True)
        raise


def _train_group(
    group: Group,
    parts: Parts,
    channels: ChannelsLike,
    jobs: int | None,
    tensorboard: bool,
    progress: bool,
    asked: list[str],
) -> Trained:
    """Every seed is checked before any starts."""
    calls: list[Job] = []
    for seed in group.seeds:
        run = group.run_of(seed)
        proceed = start_run
        if (run.folder / runs.RECORD).exists():
            stored = runs.read_run(run.folder)
            run = replace(stored, settings=replace(stored.settings, steps=run.settings.steps))
            require_resumable(run, channels)
            proceed = resume_run  # type: ignore[assignment]
        calls.append((run, partial(proceed, run, parts, channels, tensorboard, asked=asked)))
    most_at_once = resolve_jobs(jobs)
    group.write()
    for folder in (group.folder, *(run.folder for run, _ in calls)):
        remember_objects(folder, parts)
    return train_seeds(group.folder, calls, most_at_once, progress)
