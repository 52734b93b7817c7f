"""From what the user asks for to a run that is ready to start. Nothing is written here."""

import json
import os
import platform
from collections.abc import Iterable, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from agents import runs
from agents.algorithms import BUILT_IN
from agents.networks import USUAL
from agents.parts import Chooser, Parts, choose_parts
from agents.settings import choose_settings
from baselines.envs import schedule
from baselines.envs.making import DEFAULT_ID, DefaultId, EnvLike
from baselines.goals import Goal
from baselines.scoring.implied_env import fields_set_by, implied_env
from baselines.scoring.reports.report import library_versions
from rismec_env import InputError
from rismec_env.devices.harvesters import REGISTRY, harvester_digest, harvester_of
from rismec_env.envs.episode_kinds.queue import QUEUES
from rismec_env.propagation.sources import ChannelsLike
from rismec_env.scenario import ScenarioLike, as_scenario
from rismec_env.user_code import name_of


def plan_run(
    algo: object = "ppo",
    scenario: ScenarioLike = None,
    env: EnvLike = DEFAULT_ID,
    steps: int | None = None,
    seed: int = 0,
    policy: object = USUAL,
    objective: str | None = None,
    alpha: float | None = None,
    hyperparameters: Mapping[str, object] | None = None,
    channels: ChannelsLike = None,
    notes: Mapping[str, object] | None = None,
    init: str | os.PathLike[str] | None = None,
    ranges: Mapping[str, object] | None = None,
    reward: object = None,
) -> tuple[runs.Run, Parts]:
    """The arguments are those of `train`. The run has no folder yet."""
    if isinstance(env, DefaultId):
        env = implied_training_env(fields_set_by(scenario), algo, init)
    chooser = Chooser()
    maker = chooser.env(env)
    family = scenario is None and maker.scenario is None
    if ranges and not family:
        raise InputError("ranges describe a family of networks, which is RisMecAny-v0 with no scenario")
    if family and not maker.is_ours:
        scenario = maker.core.rules.scenario  # it has the family's sizes
    played = as_scenario(maker.scenario if scenario is None else scenario)
    goal = Goal(objective or maker.objective, alpha=alpha)
    if family and goal.definition.weighted:
        raise InputError(f"the {goal.objective} objective needs one network: give a scenario")
    start = None if init is None else runs.read_run(init).settings
    asked = hyperparameters or {}
    parts = choose_parts(
        chooser, maker, algo, policy, reward, played, goal.objective, asked, start.policy if start else None
    )
    settings = choose_settings(parts, played, goal, steps, seed, asked, family, start)
    record = {
        "created": datetime.now().astimezone().isoformat(timespec="seconds"),
        "versions": {"python": platform.python_version()} | library_versions(),
        "own_channels": channels is not None,
        "fixed_channels": channels is not None and not callable(channels),
        "channel_model": name_of(channels) if callable(channels) else None,
        "notes": _as_json(notes or {}),
        "family": {"ranges": _as_json(ranges or {})} if family else None,
        "init": init and os.fspath(init),
        "code": parts.code,
    }
    if "algorithm" not in parts.code:
        record["based_on"] = next(name for name, entry in BUILT_IN.items() if entry.model is parts.algorithm.model)
    if harvester_of(played.records) not in REGISTRY.built_in:
        record["harvester_digest"] = harvester_digest(played.harvester)
    return runs.Run(Path(), played, settings, record), parts


def implied_training_env(fields: Iterable[str], algo: object, init: str | os.PathLike[str] | None) -> str:
    """Where the user names none. Queues are learned by setting prices, which is far easier than setting amounts."""
    env = implied_env(fields, ())
    learns_prices = algo is not None and Chooser().algorithm(algo)[1].learns_prices
    starts_from_scheduler = init is not None and runs.read_run(init).settings.policy == "scheduler"
    return schedule.ID if env == QUEUES.env_id or learns_prices or starts_from_scheduler else str(env)


def _as_json(notes: Mapping[str, object]) -> Any:
    def converted(value: Any) -> object:
        return value.tolist() if isinstance(value, np.generic | np.ndarray) else os.fspath(value)

    try:
        return json.loads(json.dumps(dict(notes), default=converted))
    except (TypeError, ValueError) as error:
        raise InputError(f"notes must be plain data that JSON can hold ({error})") from None
