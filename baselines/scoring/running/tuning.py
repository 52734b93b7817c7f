"""Tuning a baseline on training episodes. The settings are cached, and not each trial's decisions."""

import hashlib
import json
from contextlib import suppress

import numpy as np
from tqdm import tqdm

from baselines.scoring.methods.baseline import Settings, Task
from baselines.scoring.running.cache import SOLVER_VERSION, Answers, cache_folder, edited_since_import
from baselines.scoring.running.draws import select_draws
from baselines.scoring.running.results import Results
from baselines.scoring.running.rollout import Chunk
from baselines.scoring.running.workers import Workers
from baselines.threads import using_jobs
from rismec_env.devices.harvesters import harvester_digest
from rismec_env.envs.episode_kinds.kind import EpisodeKind
from rismec_env.envs.episodes import Episodes
from rismec_env.files.atomic import write_text
from rismec_env.scenario import scenario_fields

LEAST_EPISODES = 2


def tune(task: Task, kind: EpisodeKind, jobs: int, progress: bool) -> Settings:
    """Every trial plays the same episodes."""
    baseline = task.baseline
    assert baseline.prepare is not None and baseline.training_frames is not None
    count = max(baseline.training_frames // kind.length(task.scenario), LEAST_EPISODES)
    draws = select_draws(task.scenario, count=count, purpose="train")
    chunks = [Chunk(draws.source, *part, draws.purpose, draws.seed, task.goal, kind) for part in draws.chunks()]

    def trial(settings: Settings) -> float:
        tried = Task(task.name, baseline, task.scenario, task.goal, settings)

        def step(episodes: Episodes) -> Answers:
            return Answers(tried.decide(episodes.frame)[0], np.zeros(len(episodes.frame.channels)), {})

        value = Results.join([chunk.play(step) for chunk in chunks]).overall_value()
        bar.update()
        return value

    with tqdm(desc=f"tuning {task.name}", unit="trial", disable=not progress, leave=False) as bar, using_jobs(jobs):
        return baseline.prepare(task.scenario, trial)


def tuned_settings(task: Task, kind: EpisodeKind, workers: Workers, progress: bool) -> Settings:
    """From the cache if it has them. A user's baseline is tuned each time."""
    if workers.cache is None or task.baseline.identity is None:
        return tune(task, kind, workers.jobs, progress)
    code = [SOLVER_VERSION, task.baseline.identity, harvester_digest(task.scenario.harvester)]
    described = [*code, task.baseline.training_frames, kind.name, scenario_fields(task.scenario), vars(task.goal)]
    key = hashlib.sha256(json.dumps(described).encode()).hexdigest()
    path = cache_folder() / key[:2] / f"{key[2:40]}.json"
    with suppress(OSError, ValueError, KeyError, TypeError):  # missing or damaged
        entry = json.loads(path.read_bytes())
        if entry["checksum"] == _checksum(key, entry["settings"]):
            return dict(entry["settings"])
    settings = tune(task, kind, workers.jobs, progress)
    if not edited_since_import():
        with suppress(OSError):  # the cache of decisions warns of a folder that cannot be written
            write_text(path, json.dumps({"checksum": _checksum(key, settings), "settings": settings}))
    return settings


def _checksum(key: str, settings: object) -> str:
    return hashlib.sha256(json.dumps([key, settings]).encode()).hexdigest()
