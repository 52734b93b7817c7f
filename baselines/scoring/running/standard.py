"""The standard test set: 200 draws of the default scenario, with Algorithm 2's decisions."""

import os
from functools import cache
from pathlib import Path

import numpy as np
from tqdm import tqdm

from baselines.goals import Goal
from baselines.scoring.methods import algorithm2
from baselines.scoring.methods.baseline import Task
from baselines.scoring.running.cache import Answers
from baselines.scoring.running.draws import NONE_SEEN, STANDARD_DRAWS, Draws, select_draws
from baselines.scoring.running.workers import Workers
from rismec_env import Channels, Decision, Scenario, draw_channels
from rismec_env.decision import ALLOCATION_FIELDS
from rismec_env.envs.episode_kinds.kind import EpisodeKind
from rismec_env.envs.frame import Frame
from rismec_env.errors import SolverError
from rismec_env.files.arrays import read_npz, write_npz
from rismec_env.files.keeping import keeping_old
from rismec_env.files.text import require_version
from rismec_env.jit import Array
from rismec_env.limits import require_count
from rismec_env.propagation.sources import ChannelsLike, fingerprints, stream
from rismec_env.scenario import differences
from rismec_env.shapes import LINK_AXES

PATH = Path(__file__).parents[2] / "data" / "standard.npz"
FORMAT_VERSION = 1
STANDARD_NAME = "the standard test set"


@cache
def _stored() -> tuple[Channels, Answers, dict[int, int]]:
    arrays = read_npz(PATH)
    require_version(PATH, arrays["format_version"].item(), FORMAT_VERSION)
    channels = Channels(**{name: arrays[name] for name in LINK_AXES})
    rows = {key: row for row, key in enumerate(fingerprints(channels).tolist())}
    return channels, Answers(Decision(arrays["phases"], *arrays["plan"]), arrays["seconds"], {}), rows


def standard_channels() -> Channels:
    """The first 200 test draws of seed 0."""
    return _stored()[0]


def is_standard(scenario: Scenario, goal: Goal) -> bool:
    return not differences(scenario, Scenario()) and goal == Goal()


def evaluation_draws(
    scenario: Scenario,
    goal: Goal,
    kind: EpisodeKind,
    channels: ChannelsLike,
    count: int | None,
    seed: int,
    split: str = "all",
    seen: Array = NONE_SEEN,
) -> Draws:
    """The shipped draws where they apply, so that the standard scores do not depend on numpy's generator."""
    standard = is_standard(scenario, goal) and not kind.sequential and channels is None and seed == 0
    if standard and (count is None or require_count("draws", count) <= STANDARD_DRAWS):
        draws = select_draws(scenario, standard_channels(), count, seen=seen)
        del draws.description["split"]
        draws.description["source"] = STANDARD_NAME
        return draws
    return select_draws(scenario, channels, kind.standard_draws if count is None else count, seed, split, seen=seen)


def shipped_answers(task: Task, frame: Frame) -> tuple[Array, Answers] | None:
    """The rows of `frame` that are standard draws, with their shipped decisions, if `task` is that of the set."""
    if task.baseline is not algorithm2.BASELINE or frame.state is not None or not is_standard(task.scenario, task.goal):
        return None
    _, answers, known = _stored()
    places = np.array([known.get(key, -1) for key in fingerprints(frame.channels).tolist()])
    rows = np.flatnonzero(places >= 0)
    return rows, answers.rows(places[rows])


def regenerate(path: str | os.PathLike[str], workers: Workers, count: int = STANDARD_DRAWS) -> None:
    """Draw the set again and solve it. The file is a channel file too."""
    scenario = Scenario()
    channels = draw_channels(scenario, stream("test", 0), count)
    with tqdm(total=count, desc="algorithm2", unit="draw") as bar:
        answers = workers.solve(Task("algorithm2", algorithm2.BASELINE, scenario, Goal()), Frame(channels), bar.update)
    for row, error in answers.errors.items():
        raise SolverError(f"draw {row}: {error}")
    plan = np.array([getattr(answers.decision, name) for name in ALLOCATION_FIELDS])
    decisions = {"phases": answers.decision.phases, "plan": plan, "seconds": answers.seconds}
    with keeping_old(path) as draft:
        write_npz(draft, {"format_version": FORMAT_VERSION} | vars(channels) | decisions)
