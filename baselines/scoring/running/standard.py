"""The standard test sets, and the answers that are shipped with them because they take long to compute.

For 200 draws of the default scenario these are Algorithm 2's decisions and the certificate's bounds. For each of the
five queue tasks they are the plans with hindsight of 200 episodes, and the schedulers' tuned settings.
"""

import json
import os
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from baselines.goals import Goal
from baselines.scoring.methods import PAPERS_METHOD, PROVER, queues
from baselines.scoring.methods.baseline import Settings, Task
from baselines.scoring.running.cache import Answers
from baselines.scoring.running.draws import NONE_SEEN, STANDARD_DRAWS, Draws, select_draws
from baselines.scoring.running.workers import Workers
from rismec_env import Channels, Decision, Scenario, draw_channels
from rismec_env.arrays import Array
from rismec_env.decision import ALLOCATION_FIELDS, idle_decision
from rismec_env.envs.episode_kinds.kind import EpisodeKind
from rismec_env.envs.episode_kinds.queue import TASKS
from rismec_env.envs.frame import Frame
from rismec_env.errors import SolverError
from rismec_env.files.arrays import read_npz, write_npz
from rismec_env.files.keeping import keeping_old
from rismec_env.files.text import require_version
from rismec_env.propagation.sources import ChannelsLike, fingerprints, stream
from rismec_env.scenario import differences
from rismec_env.sizes import LINK_AXES, require_count

FOLDER = Path(__file__).parents[2] / "data"
QUEUE_FOLDER = FOLDER / "queues-v1"
SETTINGS_FILE = QUEUE_FOLDER / "settings.json"
FORMAT_VERSION = 1
STANDARD_NAME = "the standard test set"
BOUNDS_EFFORT = {"gap": 0.001, "seconds": 60.0}  # the certificate's settings for the shipped bounds
PLAN_FIELDS = ("phases", *ALLOCATION_FIELDS)
_SAME_ARRIVALS = 1e-6  # relative: they are stored in single precision


class Shipped(NamedTuple):
    """A baseline's answers, with a row for each frame."""

    fingerprints: Array  # of each frame's channels
    answers: Answers
    arrivals: Array | None = None  # in queue episodes, which are laid end to end


@cache
def _read(path: Path) -> dict[str, Array]:
    arrays = read_npz(path)
    require_version(path, arrays["format_version"].item(), FORMAT_VERSION)
    return arrays


@cache
def standard_channels() -> Channels:
    """The first 200 test draws of seed 0."""
    arrays = _read(FOLDER / "standard.npz")
    return Channels(**{name: arrays[name] for name in LINK_AXES})


def _is_standard(scenario: Scenario, goal: Goal) -> bool:
    return not differences(scenario, Scenario()) and goal == Goal()


@cache
def _queue_task(scenario: Scenario) -> str | None:
    return next((name for name in TASKS if not differences(scenario, Scenario.load(name))), None)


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
    standard = _is_standard(scenario, goal) and not kind.sequential and channels is None and seed == 0
    if standard and (count is None or require_count("draws", count) <= STANDARD_DRAWS):
        draws = select_draws(scenario, standard_channels(), count, seen=seen)
        del draws.description["split"]
        draws.description["source"] = STANDARD_NAME
        return draws
    return select_draws(scenario, channels, kind.standard_draws if count is None else count, seed, split, seen=seen)


def algorithm2_answers() -> Shipped:
    arrays = _read(FOLDER / "standard.npz")
    decision = Decision(arrays["phases"], *arrays["plan"])
    return Shipped(fingerprints(standard_channels()), Answers(decision, arrays["seconds"], {}))


def _bounds(asked: Settings) -> Shipped | None:
    """None if more effort is asked for than they were given."""
    arrays = _read(FOLDER / "standard-bounds.npz")
    if asked["gap"] < arrays["gap"] or asked["seconds"] > arrays["seconds"]:
        return None
    bounds = arrays["upper_bound"]
    untimed = np.full(len(bounds), np.nan)
    return Shipped(arrays["fingerprints"], Answers(idle_decision(Scenario(), len(bounds)), untimed, {}, bounds))


def stored_plans(name: str) -> dict[str, Array]:
    """A queue task's file. It has a row for each frame, but `cost` has one for each episode, in J."""
    return _read(QUEUE_FOLDER / f"{name}.npz")


def _plans(name: str) -> Shipped:
    arrays = stored_plans(name)
    decision = Decision(**{field: arrays[field] for field in PLAN_FIELDS})
    untimed = np.full(len(arrays["fingerprints"]), np.nan)
    return Shipped(arrays["fingerprints"], Answers(decision, untimed, {}), arrays["arrivals"])


def _shipped_for(task: Task, frame: Frame) -> Shipped | None:
    """Only the very baseline that gave the answers gets them, whatever it is called. A changed copy does not."""
    if task.baseline is queues.HINDSIGHT and (name := _queue_task(task.scenario)):
        return _plans(name)
    if task.baseline is PAPERS_METHOD and frame.state is None and _is_standard(task.scenario, task.goal):
        return algorithm2_answers()
    if task.baseline is PROVER and _is_standard(task.scenario, task.goal):
        return _bounds(task.settings)
    return None


def shipped_answers(task: Task, frame: Frame) -> tuple[Array, Answers] | None:
    """The rows of `frame` that have a shipped answer, and those answers."""
    shipped = _shipped_for(task, frame)
    if shipped is None:
        return None
    place_of = {fingerprint: place for place, fingerprint in enumerate(shipped.fingerprints.tolist())}
    places = np.array([place_of.get(fingerprint, -1) for fingerprint in fingerprints(frame.channels).tolist()])
    known = places >= 0
    if shipped.arrivals is not None:  # a plan holds only for a whole episode, with the same arrivals
        arrivals = queues.arrivals_of(task.scenario, frame)
        known &= np.isclose(arrivals, shipped.arrivals[places], rtol=_SAME_ARRIVALS, atol=0).all(1)
        length = task.scenario.num_frames
        known = known.reshape(-1, length).all(1).repeat(length)
    rows = np.flatnonzero(known)
    return rows, shipped.answers.rows(places[rows])


def shipped_settings(task: Task) -> Settings | None:
    """What tuning gives, if `task` is one of our own schedulers on one of the five queue tasks."""
    scheduler = next((name for name, baseline in queues.TUNED.items() if baseline is task.baseline), None)
    if scheduler is None or (name := _queue_task(task.scenario)) is None:
        return None
    stored = json.loads(SETTINGS_FILE.read_bytes())
    require_version(SETTINGS_FILE, stored["format_version"], FORMAT_VERSION)
    return dict(stored[name][scheduler])


def regenerate(path: str | os.PathLike[str], workers: Workers, count: int = STANDARD_DRAWS) -> None:
    """Draw the standard set again, and run Algorithm 2 on it. The file is a channel file too."""
    channels = draw_channels(Scenario(), stream("test", 0), count)
    answers = _solved(Task("algorithm2", PAPERS_METHOD, Scenario(), Goal()), channels, workers)
    plan = np.array([getattr(answers.decision, name) for name in ALLOCATION_FIELDS])
    _save(path, vars(channels) | {"phases": answers.decision.phases, "plan": plan, "seconds": answers.seconds})


def regenerate_bounds(path: str | os.PathLike[str], workers: Workers, count: int) -> None:
    """Certify the first `count` shipped draws."""
    channels = standard_channels()[:count]
    answers = _solved(Task("certificate", PROVER, Scenario(), Goal(), BOUNDS_EFFORT), channels, workers)
    _save(path, {"fingerprints": fingerprints(channels), "upper_bound": answers.bounds, **BOUNDS_EFFORT})


def _solved(task: Task, channels: Channels, workers: Workers) -> Answers:
    with tqdm(total=len(channels), desc=task.name, unit="draw") as bar:
        answers = workers.solve(task, Frame(channels), bar.update)
    for row, error in answers.errors.items():
        raise SolverError(f"draw {row}: {error}")
    return answers


def _save(path: str | os.PathLike[str], arrays: dict[str, object]) -> None:
    with keeping_old(path) as draft:
        write_npz(draft, {"format_version": FORMAT_VERSION} | arrays)
