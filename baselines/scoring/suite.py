"""Scoring on many networks at once."""

import json
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from baselines.goals import Goal
from baselines.scoring.draws import select_draws
from baselines.scoring.evaluation import check_methods, evaluate, named_policies
from baselines.scoring.policies import Policy
from baselines.scoring.provenance import far_fields
from baselines.scoring.report import Report, library_versions
from baselines.scoring.seeds import over_seeds_too
from baselines.scoring.tables import formatted
from baselines.scoring.tasks import SuiteTask, choose_tasks
from baselines.scoring.workers import Workers
from rismec_env import InputError
from rismec_env.errors import warn
from rismec_env.files.atomic import require_writable, write_text
from rismec_env.files.keeping import set_aside
from rismec_env.files.text import write_csv
from rismec_env.jit import Array

FORMAT_VERSION = 1
FAST_BASELINES = ("focus", "algorithm2-fast", "random-phases")
SUITE_FILES = ("suite.json", "suite.csv", "suite.md", "suite.tex", "suite.png", "suite.pdf", "suite.svg")
STATISTICS: dict[str, Callable[..., Any]] = {
    "mean": np.mean,
    "tenth percentile": lambda scores, axis: np.percentile(scores, 10, axis=axis),
    "worst": np.min,
}
_RESAMPLES = 2000


def _over_tasks(scores: Array, half_widths: Array, sampled: bool, seeds: Array) -> dict[str, list[float]]:
    """Each statistic with its 95% interval: over the tasks' draws, and for `sampled` networks over those too.

    `seeds` holds a group's scores as (tasks, seeds). A lucky seed is lucky on every task, so that error stays whole.
    """
    rng, count = np.random.default_rng(0), len(scores)
    noisy = scores + half_widths / 1.96 * rng.standard_normal((_RESAMPLES, count))
    resampled = scores[rng.integers(count, size=(_RESAMPLES, count))]  # their spread already holds the draws' error
    found = {}
    for name, statistic in STATISTICS.items():
        value, trials = float(statistic(scores, axis=0)), resampled if sampled and name != "worst" else noisy
        low, high = np.percentile(statistic(trials, axis=1), (2.5, 97.5))
        below, above = (over_seeds_too(max(gap, 0.0), statistic(seeds, axis=0)) for gap in (value - low, high - value))
        found[name] = [value, max(value - (below or 0.0), min(value, 0.0)), value + (above or 0.0)]
    return found


@dataclass
class SuiteReport:
    """`reports[task]` is one task's `Report`. `groups[group][method][statistic]` is [value, low, high]."""

    version: str
    tasks: list[SuiteTask]
    reports: dict[str, Report]

    @cached_property
    def groups(self) -> dict[str, dict[str, dict[str, list[float]]]]:
        members = {task.group: [other for other in self.tasks if other.group == task.group] for task in self.tasks}
        found: dict[str, Any] = {}
        for group, tasks in (members | ({"all": self.tasks} if len(members) > 1 else {})).items():
            reports, found[group] = [self.reports[task.name] for task in tasks], {}
            for method in [name for name in reports[0].methods if name != reports[0].reference]:
                rows = [report.methods[method] for report in reports]
                scores, half_widths = (np.array([row[key] or 0.0 for row in rows]) for key in ("score", "score_ci"))
                seeds = np.array([[score or 0.0 for score in row.get("seeds", {}).values()] for row in rows])
                found[group][method] = _over_tasks(scores, half_widths, group == "family" and len(tasks) > 1, seeds)
        return found

    def summary(self) -> dict[str, Any]:
        """The content of suite.json."""
        tasks = {
            task.name: {"group": task.group, "draws": task.draws, "methods": self.reports[task.name].methods}
            for task in self.tasks
        }
        head = {"format_version": FORMAT_VERSION, "suite": self.version}
        return head | {"groups": self.groups, "tasks": tasks, "versions": library_versions()}

    def table(self, style: str = "text") -> str:
        """Each task's scores, but random networks' only if few were chosen, and then each group's statistics."""
        methods = list(next(iter(self.groups.values())))
        listed = [task.name for task in self.tasks if "family" not in task.name or len(self.tasks) <= 20]
        by_task = [
            [
                name,
                *(
                    f"{100 * (row['score'] or 0):.1f} ± {100 * (row['score_ci'] or 0):.1f}"
                    for row in map(self.reports[name].methods.get, methods)
                    if row
                ),
            ]
            for name in listed
        ]
        sizes = {group: sum(group in (task.group, "all") for task in self.tasks) for group in self.groups}
        by_group = [
            [
                f"{group} ({sizes[group]})",
                method,
                *("{:.1f} ({:.1f} to {:.1f})".format(*np.multiply(row[s], 100)) for s in STATISTICS),
            ]
            for group, rows in self.groups.items()
            for method, row in rows.items()
        ]
        tables = [formatted([["score (%)", *methods], *by_task], style)] if by_task else []
        return "\n\n".join([*tables, formatted([["tasks", "method", *STATISTICS], *by_group], style, 2)])

    def __str__(self) -> str:
        return self.table()

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write suite.json, suite.csv with every task's row, suite.md and suite.tex."""
        folder, summary = Path(folder), self.summary()
        require_writable(folder)
        set_aside(folder, SUITE_FILES)
        keys = ("score", "score_ci", "value", "value_ci", "outage_rate", "seconds", "failures")
        rows = (
            [self.version, name, task["group"], task["draws"], method, *(row[key] for key in keys), FORMAT_VERSION]
            for name, task in summary["tasks"].items()
            for method, row in task["methods"].items()
        )
        write_csv(folder / "suite.csv", ("suite", "task", "group", "draws", "method", *keys, "format_version"), rows)
        write_text(folder / "suite.md", self.table("markdown") + "\n")
        write_text(folder / "suite.tex", self.table("latex") + "\n")
        write_text(folder / "suite.json", json.dumps(summary, indent=1, allow_nan=False) + "\n")


def score_suite(
    policy: Any = None,
    tasks: Sequence[str] = (),
    *,
    env: str = "RisMec-v0",
    baselines: Sequence[str] | None = None,
    solved_allocation: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    cache: bool = True,
    progress: bool = False,
) -> SuiteReport:
    """Score a policy's EE on the suite's networks. `tasks` names a version, groups or tasks.

    The policy must take any K and N, which a function can learn from a parameter `scenario`. The other arguments are
    those of `score_policy`.
    """
    version, chosen = choose_tasks([tasks] if isinstance(tasks, str) else tasks)
    policies, goal = named_policies(policy, env, solved_allocation), Goal()
    names = FAST_BASELINES if baselines is None else [baselines] if isinstance(baselines, str) else baselines
    if not policies and not set(names) - {"oracle"}:
        raise InputError("the suite needs a policy or a baseline to score beside the oracle")
    scenarios = {task.name: task.scenario for task in chosen}
    for name, scenario in scenarios.items():
        try:
            check_methods(scenario, policies, names, goal, False)
            for one in policies.values():
                one.controller(scenario, goal)
        except InputError as error:
            raise InputError(f"on the task {name}, {error}") from None
    _warn_of_depth(policies, scenarios)
    reports = {}
    with Workers(jobs, scheduler, cache) as workers:
        for task in tqdm(chosen, unit="task", disable=not progress, leave=False):
            draws = select_draws(scenarios[task.name], count=task.draws, seed=task.seed)
            reports[task.name] = evaluate(draws, policies, names, goal, False, workers, remarks=False)
    return SuiteReport(version, chosen, reports)


def _warn_of_depth(policies: Mapping[str, Policy], scenarios: Mapping[str, Any]) -> None:
    for name, policy in policies.items():
        if policy.trained_on is not None and not policy.solved_allocation:
            far = [far_fields(policy.trained_on, scenario) for scenario in scenarios.values()]
            if fields := sorted({field for fields in far for field in fields}):
                warn(f"{name} may be out of its depth on {sum(map(bool, far))} of the tasks, in {', '.join(fields)}")
