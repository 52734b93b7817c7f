"""The suite's tasks: fixed networks with a count of test draws. A version of the suite never changes."""

import json
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from rismec_env import Scenario
from rismec_env.errors import require_choice
from rismec_env.files.text import require_version
from rismec_env.scenario import scenario_from

FOLDER = Path(__file__).parents[1] / "data"
FORMAT_VERSION = 1


class SuiteTask(NamedTuple):
    name: str
    group: str
    draws: int
    seed: int
    fields: dict[str, Any]  # those of its scenario that are not the default's

    @property
    def scenario(self) -> Scenario:
        return scenario_from(self.fields)


def versions() -> list[str]:
    return sorted(path.stem.removeprefix("suite-") for path in FOLDER.glob("suite-v*.json"))


@cache
def tasks_of(version: str) -> tuple[SuiteTask, ...]:
    """Each version's file holds the tasks that it adds to the one before."""
    tasks: list[SuiteTask] = []
    for name in versions()[: versions().index(version) + 1]:
        stored = json.loads((FOLDER / f"suite-{name}.json").read_bytes())
        require_version(f"suite {name}", stored["format_version"], FORMAT_VERSION)
        tasks += [SuiteTask(**task) for task in stored["tasks"]]
    return tuple(tasks)


def choose_tasks(names: Sequence[str]) -> tuple[str, list[SuiteTask]]:
    """`names` holds a version (the newest by default), and groups or single tasks (all by default)."""
    version = max((name for name in names if name in versions()), default=versions()[-1])
    tasks = tasks_of(version)
    wanted = [name for name in names if name not in versions()]
    for name in wanted:
        require_choice(
            "suite version, group or task",
            name,
            dict.fromkeys([*versions(), *(task.group for task in tasks), *(task.name for task in tasks)]),
        )
    return version, [task for task in tasks if not wanted or task.name in wanted or task.group in wanted]
