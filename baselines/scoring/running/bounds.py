"""Proven bounds for an evaluation's draws: the standard set's are shipped, and the others are computed."""

import os
from functools import cache

import numpy as np
from tqdm import tqdm

from baselines.certificate.certify import GAP, SECONDS, certified, require_certifiable
from baselines.goals import Goal
from baselines.scoring.methods.baseline import Baseline, Task
from baselines.scoring.running import standard
from baselines.scoring.running.progress import Advance, no_progress
from baselines.scoring.running.workers import Workers
from rismec_env import InputError, Scenario
from rismec_env.envs.episode_kinds import ONE_FRAME
from rismec_env.envs.episode_kinds.kind import EpisodeKind
from rismec_env.envs.frame import Frame
from rismec_env.errors import SolverError
from rismec_env.files.arrays import read_npz, write_npz
from rismec_env.files.keeping import keeping_old
from rismec_env.files.text import require_version
from rismec_env.jit import Array
from rismec_env.propagation.sources import fingerprints

PATH = standard.PATH.with_name("standard-bounds.npz")
FORMAT_VERSION = 1
STANDARD_GAP = 0.001  # the effort behind the shipped bounds
STANDARD_SECONDS = 60.0
CERTIFICATE = "certificate"


def certificate_task(
    scenario: Scenario, goal: Goal, kind: EpisodeKind, gap: float = GAP, seconds: float = SECONDS
) -> Task:
    if kind.sequential:
        raise InputError(f"--certify bounds single frames, and does not go with {kind.name} episodes")
    require_certifiable(goal.objective, gap, seconds)
    prover = Baseline(certified, sees_truth=True, proves_bounds=True)
    return Task(CERTIFICATE, prover, scenario, goal, {"gap": float(gap), "seconds": float(seconds)})


@cache
def _shipped() -> tuple[dict[int, float], float, float]:
    arrays = read_npz(PATH)
    require_version(PATH, arrays["format_version"].item(), FORMAT_VERSION)
    bounds = dict(zip(arrays["fingerprints"].tolist(), arrays["upper_bound"].tolist(), strict=True))
    return bounds, arrays["gap"].item(), arrays["seconds"].item()


def bounds_for(task: Task, frame: Frame, workers: Workers, advance: Advance = no_progress) -> Array:
    """Shipped bounds serve unless more is asked for than they were given."""
    bounds = np.full(len(frame.channels), np.nan)
    if standard.is_standard(task.scenario, task.goal):
        known, gap, seconds = _shipped()
        if task.settings["gap"] >= gap and task.settings["seconds"] <= seconds:
            bounds[:] = [known.get(key, np.nan) for key in fingerprints(frame.channels).tolist()]
    rest = np.flatnonzero(np.isnan(bounds))
    advance(len(bounds) - len(rest))
    if len(rest):
        answers = workers.solve(task, frame.rows(rest), advance)
        if answers.errors:
            raise SolverError(f"the certificate failed on a draw: {next(iter(answers.errors.values()))}")
        bounds[rest] = answers.bounds
    return bounds


def regenerate_bounds(path: str | os.PathLike[str], workers: Workers, count: int) -> None:
    """Certify the first `count` shipped draws."""
    channels = standard.standard_channels()[:count]
    task = certificate_task(Scenario(), Goal(), ONE_FRAME, STANDARD_GAP, STANDARD_SECONDS)
    with tqdm(total=len(channels), desc=CERTIFICATE, unit="draw") as bar:
        answers = workers.solve(task, Frame(channels), bar.update)
    for row, error in answers.errors.items():
        raise SolverError(f"draw {row}: {error}")
    arrays = {"format_version": FORMAT_VERSION, "fingerprints": fingerprints(channels), "upper_bound": answers.bounds}
    with keeping_old(path) as draft:
        write_npz(draft, arrays | task.settings)
