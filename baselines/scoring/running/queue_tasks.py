"""What is shipped for the five queue tasks: the schedulers' tuned settings, and the plans with hindsight."""

import json
import os
from functools import cache
from pathlib import Path

import numpy as np

from baselines.scoring.methods import BASELINES, queues
from baselines.scoring.methods.baseline import Settings, Task
from baselines.scoring.running.cache import Answers
from baselines.scoring.running.results import Results
from rismec_env import Decision, Scenario
from rismec_env.decision import ALLOCATION_FIELDS, join
from rismec_env.envs.episode_kinds.queue import TASKS, queue_state
from rismec_env.envs.episode_kinds.queue_rules import newest
from rismec_env.envs.frame import Frame
from rismec_env.files.arrays import read_npz, write_npz
from rismec_env.files.text import require_version
from rismec_env.jit import Array
from rismec_env.propagation.sources import fingerprints
from rismec_env.scenario import differences

FOLDER = Path(__file__).parents[2] / "data" / "queues-v1"
SETTINGS = "settings.json"
FORMAT_VERSION = 1
_FIELDS = ("phases", *ALLOCATION_FIELDS)
_SAME_ARRIVALS = 1e-6  # relative: they are stored in single precision


@cache
def task_name(scenario: Scenario) -> str | None:
    return next((name for name in TASKS if not differences(scenario, Scenario.load(name))), None)


def shipped_settings(task: Task) -> Settings | None:
    """What tuning gives, if `task` is one of our schedulers on one of the five tasks."""
    name = task_name(task.scenario)
    if name is None or task.baseline is not BASELINES.get(task.name) or task.baseline.identity is None:
        return None
    stored = json.loads((FOLDER / SETTINGS).read_bytes())
    require_version(FOLDER / SETTINGS, stored["format_version"], FORMAT_VERSION)
    settings: Settings | None = stored.get(name, {}).get(task.name)
    return settings


@cache
def stored_plans(name: str) -> dict[str, Array]:
    """A row for each frame of each standard episode. `cost` has one for each episode, in J."""
    path = FOLDER / f"{name}.npz"
    arrays = read_npz(path)
    require_version(path, arrays["format_version"].item(), FORMAT_VERSION)
    return arrays


def shipped_plans(task: Task, episodes: Frame) -> tuple[Array, Answers] | None:
    """The rows of `episodes`, which are laid end to end, that belong to standard episodes, with their plans."""
    name = task_name(task.scenario) if task.baseline is queues.HINDSIGHT else None
    if name is None:
        return None
    stored = stored_plans(name)
    known = {key: row for row, key in enumerate(stored["fingerprints"].tolist())}
    places = np.array([known.get(key, -1) for key in fingerprints(episodes.channels).tolist()])
    arrivals = newest(task.scenario, queue_state(episodes).queue)
    same = (places >= 0) & np.isclose(arrivals, stored["arrivals"][places], rtol=_SAME_ARRIVALS, atol=0).all(1)
    length = task.scenario.num_frames
    rows = np.flatnonzero(same.reshape(-1, length).all(1).repeat(length))
    untimed = np.full(len(stored["fingerprints"]), np.nan)
    answers = Answers(Decision(**{field: stored[field] for field in _FIELDS}), untimed, {})
    return rows, answers.rows(places[rows])


def save_plans(path: str | os.PathLike[str], scenario: Scenario, episodes: Frame, results: Results) -> None:
    """`results` are those of `hindsight` on `episodes`, with its decisions kept."""
    assert results.tally is not None
    decision = join(results.decisions)
    arrays = {field: getattr(decision, field) for field in _FIELDS}
    arrays["arrivals"] = newest(scenario, queue_state(episodes).queue)
    compact = {name: values.astype(np.float32) for name, values in arrays.items()}
    identity = {"format_version": FORMAT_VERSION, "fingerprints": fingerprints(episodes.channels)}
    write_npz(path, identity | compact | {"cost": results.tally.cost.sum(1)})
