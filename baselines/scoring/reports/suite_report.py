"""The results on the suite: statistics, tables and files."""

import json
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from baselines.scoring.reports.report import Report, library_versions
from baselines.scoring.reports.tables import escaped, formatted, reward_note, runs_section
from baselines.scoring.statistics.seeds import Row
from baselines.scoring.statistics.tasks import STATISTICS, UNTRAINED, Interval, over_tasks
from baselines.scoring.suite_tasks import SuiteTask
from baselines.solvers.oracle import ORACLE_VERSION
from rismec_env.files.atomic import require_writable, write_text
from rismec_env.files.keeping import set_aside
from rismec_env.files.text import write_csv

FORMAT_VERSION = 1
SUITE_FILES = ("suite.json", "suite.csv", "suite.md", "suite.tex", "suite.png", "suite.pdf", "suite.svg")
MOST_TASKS_LISTED = 20  # of the random networks, which are otherwise shown as a group only
_COLUMNS = ("score", "score_ci", "value", "value_ci", "outage_rate", "seconds", "failures")
_LATER_COLUMNS = (
    "untrained_score",
    "untrained_score_ci",
    "reward",
)  # after format_version, so that the others keep their places


@dataclass
class SuiteReport:
    """`reports[task]` is one task's `Report`. `groups[group][method][statistic]` is [value, low, high]."""

    version: str
    tasks: list[SuiteTask]
    reports: dict[str, Report]

    @cached_property
    def groups(self) -> dict[str, dict[str, dict[str, Interval]]]:
        members = {task.group: [other for other in self.tasks if other.group == task.group] for task in self.tasks}
        if len(members) > 1:
            members["all"] = self.tasks
        found = {}
        for group, tasks in members.items():
            reports = [self.reports[task.name] for task in tasks]
            sampled = group == "family" and len(tasks) > 1
            methods = [name for name in reports[0].methods if name != reports[0].reference]
            found[group] = {name: over_tasks([report.methods[name] for report in reports], sampled) for name in methods}
        return found

    @property
    def _first(self) -> Report:
        return next(iter(self.reports.values()))

    def summary(self) -> dict[str, Any]:
        """The content of suite.json."""
        tasks = {
            task.name: {"group": task.group, "draws": task.draws, "methods": self.reports[task.name].methods}
            for task in self.tasks
        }
        return {
            "format_version": FORMAT_VERSION,
            "suite": self.version,
            "oracle_version": ORACLE_VERSION,
            "groups": self.groups,
            "tasks": tasks,
            "runs": self._first.runs,
            "versions": library_versions(),
        }

    def table(self, style: str = "text") -> str:
        """Each task's scores, then each group's statistics, and then the runs that were compared."""
        parts = [formatted(self._by_group(), style, 2), *runs_section(self._first.runs, style)]
        if self._first.reward:
            parts.insert(
                1, formatted(self._rewards(), style) if self._listed() else "suite.csv has each task's reward."
            )
            parts.append(escaped(reward_note(self._first.reward, self._first.goal.objective), style))
        if len(by_task := self._by_task()) > 1:
            parts.insert(0, formatted(by_task, style))
        return "\n\n".join(parts)

    def _by_task(self) -> list[list[str]]:
        columns = {}
        for method, statistics in next(iter(self.groups.values())).items():
            columns[method] = (method, "score")
            if UNTRAINED in statistics:
                columns[f"{method}, untrained"] = (method, "untrained_score")
        table = [["score (%)", *columns]]
        for name in self._listed():
            rows = self.reports[name].methods
            table.append([name, *(_percent(rows[method], key) for method, key in columns.values())])
        return table

    def _rewards(self) -> list[list[str]]:
        """The user's reward has a scale of its own on each network, so it gets no statistics over the tasks."""
        table = [["reward", *self._first.methods]]
        for name in self._listed():
            rows = self.reports[name].methods.values()
            table.append([name, *("n/a" if row["reward"] is None else f"{row['reward']:.4g}" for row in rows)])
        return table

    def _listed(self) -> list[str]:
        return [task.name for task in self.tasks if "family" not in task.name or len(self.tasks) <= MOST_TASKS_LISTED]

    def _by_group(self) -> list[list[str]]:
        any_untrained = any(UNTRAINED in row for rows in self.groups.values() for row in rows.values())
        columns = [*STATISTICS, UNTRAINED] if any_untrained else list(STATISTICS)
        table = [["tasks", "method", *columns]]
        for group, rows in self.groups.items():
            size = sum(group in (task.group, "all") for task in self.tasks)
            for method, row in rows.items():
                table.append([f"{group} ({size})", method, *(_with_ends(row.get(column)) for column in columns)])
        return table

    def __str__(self) -> str:
        return self.table()

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write suite.json, suite.csv with every task's row, suite.md and suite.tex."""
        folder = Path(folder)
        summary = self.summary()
        require_writable(folder)
        set_aside(folder, SUITE_FILES)
        rows = (
            [
                *(self.version, name, task["group"], task["draws"], method),
                *map(row.get, _COLUMNS),
                FORMAT_VERSION,
                *map(row.get, _LATER_COLUMNS),
            ]
            for name, task in summary["tasks"].items()
            for method, row in task["methods"].items()
        )
        header = ("suite", "task", "group", "draws", "method", *_COLUMNS, "format_version", *_LATER_COLUMNS)
        write_csv(folder / "suite.csv", header, rows)
        write_text(folder / "suite.md", self.table("markdown") + "\n")
        write_text(folder / "suite.tex", self.table("latex") + "\n")
        write_text(folder / "suite.json", json.dumps(summary, indent=1, allow_nan=False) + "\n")


def _percent(row: Row, key: str) -> str:
    return f"{100 * (row[key] or 0):.1f} ± {100 * (row[f'{key}_ci'] or 0):.1f}"


def _with_ends(interval: Interval | None) -> str:
    return "" if interval is None else "{:.1f} ({:.1f} to {:.1f})".format(*(100 * share for share in interval))
