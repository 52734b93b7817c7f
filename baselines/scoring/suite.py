"""Scoring on many networks at once, and the report of that."""

import os
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from tqdm import tqdm

from baselines.envs.making import EnvLike
from baselines.goals import Goal
from baselines.scoring.evaluation import Contest, evaluate, with_companions
from baselines.scoring.methods import SUITE_BASELINES, Baselines, named_baselines
from baselines.scoring.methods.settings import SettingsLike, by_baseline
from baselines.scoring.reports.folders import Json, library_versions, new_results
from baselines.scoring.reports.report import Report
from baselines.scoring.reports.tables import (
    Cells,
    comparison_notes,
    footnotes,
    formatted,
    listed,
    reward_note,
    run_tables,
)
from baselines.scoring.running.draws import select_draws
from baselines.scoring.running.policies import named_policies, trainings_of
from baselines.scoring.running.provenance import Training, far_fields, warn_of_trainings
from baselines.scoring.running.workers import Workers
from baselines.scoring.statistics import OVER_TASKS, UNTRAINED_MEAN, Interval, Row, over_tasks
from baselines.scoring.suite_tasks import SuiteTask, choose_tasks
from rismec_env import InputError, Scenario
from rismec_env.envs.episode_kinds import ONE_FRAME
from rismec_env.envs.rewards import RewardFunction
from rismec_env.envs.specs import DEFAULT_ID
from rismec_env.errors import recorded_warnings, warn
from rismec_env.files.atomic import write_text
from rismec_env.files.text import write_csv
from rismec_env.matplotlib_setup import plot_files
from rismec_env.scenario import commented
from rismec_env.user_code import Sources, copy_modules, users_sources

FORMAT_VERSION = 1
RECORD = "suite.json"
CODE_FOLDER = "suite-code"
SCENARIO_FOLDER = "suite-scenarios"
SUITE_FILES = (RECORD, "suite.csv", "suite.md", "suite.tex", CODE_FOLDER, SCENARIO_FOLDER, *plot_files("suite"))
MOST_TASKS_LISTED = 20  # of the random networks, which are otherwise shown as a group only
_COLUMNS = ("score", "score_ci", "value", "value_ci", "outage_rate", "seconds", "failures")
# These follow format_version, so that the other columns keep their places.
_LATER_COLUMNS = ("untrained_score", "untrained_score_ci", "reward")


@dataclass
class SuiteReport:
    """`reports[task]` is one task's `Report`. `groups[group][method][statistic]` is [value, low, high]."""

    version: str
    tasks: list[SuiteTask]
    reports: dict[str, Report]
    warnings: list[str] = field(default_factory=list)
    command: str | None = None  # the command line, if there was one
    sources: Sources = field(default_factory=dict, repr=False)  # the user's modules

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

    def _notes(self) -> list[str]:
        first = self._first
        notes = comparison_notes(first.runs)
        if first.reward:
            notes.append(reward_note(first.reward, first.metrics))
        *_, whole = self.groups.values()
        trained = {name: row for name, row in whole.items() if UNTRAINED_MEAN in row}
        if worse := [name for name, row in trained.items() if row["mean"][0] < row[UNTRAINED_MEAN][0]]:
            notes.append(f"the mean score of {listed(worse)} is lower than before training.")
        return notes

    def summary(self) -> Json:
        """The content of suite.json."""
        tasks = {
            task.name: {
                "group": task.group,
                "draws": task.draws,
                "methods": self.reports[task.name].methods,
                "passed_reference": self.reports[task.name].passed_reference,
                "warnings": self.reports[task.name].warnings,
            }
            for task in self.tasks
        }
        return {
            "format_version": FORMAT_VERSION,
            "command": self.command,
            "warnings": self.warnings,
            "notes": self._notes(),
            "suite": self.version,
            "oracle_version": self._first.oracle_version,
            "groups": self.groups,
            "tasks": tasks,
            "runs": self._first.runs,
            "versions": library_versions(),
        }

    def heading(self) -> str:
        metrics = self._first.metrics
        return (
            f"Suite {self.version}: mean {metrics.objective.label} as a share of {metrics.reference.title}'s. "
            f"{metrics.legend}; intervals are 95%."
        )

    def table(self, style: str = "text") -> str:
        """Each task's scores, each group's statistics, the runs that were compared, and the notes and warnings."""
        parts = [formatted(self._by_task(), style)] if self._listed() else []
        parts.append(formatted(self._by_group(), style, 2))
        if self._first.reward:
            parts.append(formatted(self._rewards(), style) if self._listed() else "suite.csv has each task's reward.")
        parts += run_tables(self._first.runs, style)
        return "\n\n".join(parts + footnotes(self._notes(), self.warnings, style))

    def __str__(self) -> str:
        return self.table()

    def _listed(self) -> list[str]:
        return [task.name for task in self.tasks if "family" not in task.name or len(self.tasks) <= MOST_TASKS_LISTED]

    def _by_task(self) -> Cells:
        columns = {}
        for method, statistics in next(iter(self.groups.values())).items():
            columns[method] = (method, "score")
            if UNTRAINED_MEAN in statistics:
                columns[f"{method}, untrained"] = (method, "untrained_score")
        table = [["score (%)", *columns]]
        for name in self._listed():
            rows = self.reports[name].methods
            table.append([name, *(_percent(rows[method], key) for method, key in columns.values())])
        return table

    def _by_group(self) -> Cells:
        any_untrained = any(UNTRAINED_MEAN in row for rows in self.groups.values() for row in rows.values())
        columns = [*OVER_TASKS, UNTRAINED_MEAN] if any_untrained else list(OVER_TASKS)
        table = [["tasks", "method", *columns]]
        for group, rows in self.groups.items():
            size = sum(group in (task.group, "all") for task in self.tasks)
            for method, row in rows.items():
                table.append([f"{group} ({size})", method, *(_with_ends(row.get(column)) for column in columns)])
        return table

    def _rewards(self) -> Cells:
        """The user's reward has a scale of its own on each network, so it gets no statistics over the tasks."""
        table = [["reward", *self._first.methods]]
        for name in self._listed():
            rows = self.reports[name].methods.values()
            table.append([name, *("n/a" if row["reward"] is None else f"{row['reward']:.4g}" for row in rows)])
        return table

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write suite.json, suite.csv, suite.md, suite.tex, the tasks' scenarios and the user's modules."""
        folder = Path(folder)
        header = ("suite", "task", "group", "draws", "method", *_COLUMNS, "format_version", *_LATER_COLUMNS)
        rows = []
        for task in self.tasks:
            for method, row in self.reports[task.name].methods.items():
                statistics = [*map(row.get, _COLUMNS), FORMAT_VERSION, *map(row.get, _LATER_COLUMNS)]
                rows.append([self.version, task.name, task.group, task.draws, method, *statistics])
        with new_results(folder, SUITE_FILES, RECORD, self.summary()):
            write_csv(folder / "suite.csv", header, rows)
            write_text(folder / "suite.md", self.table("markdown") + "\n")
            write_text(folder / "suite.tex", self.table("latex") + "\n")
            for name, report in self.reports.items():
                write_text(folder / SCENARIO_FOLDER / name / "scenario.toml", commented(report.scenario))
            copy_modules(folder / CODE_FOLDER, self.sources)


def _percent(row: Row, key: str) -> str:
    return f"{100 * (row[key] or 0):.1f} ± {100 * (row[f'{key}_ci'] or 0):.1f}"


def _with_ends(interval: Interval | None) -> str:
    return "" if interval is None else "{:.1f} ({:.1f} to {:.1f})".format(*(100 * share for share in interval))


def score_suite(
    policy: object = None,
    tasks: Sequence[str] = (),
    *,
    env: EnvLike = DEFAULT_ID,
    baselines: Baselines | None = None,
    solved_allocation: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    cache: bool = True,
    progress: bool = False,
    reward: RewardFunction | str | None = None,
    refine: bool = False,
    settings: SettingsLike | None = None,
) -> SuiteReport:
    """Score a policy's EE on the suite's networks. `tasks` names a version, groups or tasks.

    The policy must take any K and N, which a function can learn from a parameter `scenario`. The other arguments are
    those of `score_policy`.
    """
    version, chosen = choose_tasks([tasks] if isinstance(tasks, str) else tasks)
    with recorded_warnings() as warnings:
        policies = named_policies(policy, env, solved_allocation, refine)
        others = named_baselines(with_companions(SUITE_BASELINES, policies) if baselines is None else baselines)
        if not policies and not others.keys() - {ONE_FRAME.reference}:
            raise InputError("the suite needs a policy or a baseline to score beside the oracle")
        contests = {}
        for task in chosen:
            try:
                contest = Contest(task.scenario, Goal(), ONE_FRAME, policies, others, reward, by_baseline(settings))
                contests[task.name] = contest
                for one in policies.values():
                    one.player(contest.scenario, contest.goal)  # refuses a policy that does not fit
            except InputError as error:
                raise InputError(f"on the task {task.name}, {error}") from error
        warn_of_trainings(trainings_of(policies))
        _warn_of_depth(trainings_of(policies), [contest.scenario for contest in contests.values()])
        reports = {}
        with Workers(jobs, scheduler, cache) as workers, recorded_warnings(held_back=True):
            for task in tqdm(chosen, unit="task", disable=not progress, leave=False):
                draws = select_draws(contests[task.name].scenario, count=task.draws, seed=task.seed)
                reports[task.name] = evaluate(contests[task.name], draws, workers, remarks=False)
        _warn_by_task(reports, already_given=warnings)
        _warn_if_passed(list(reports.values()))
    return SuiteReport(version, chosen, reports, warnings, sources=users_sources(*contest.parts()))


def _warn_of_depth(trainings: Mapping[str, Training], scenarios: Sequence[Scenario]) -> None:
    for name, training in trainings.items():
        far = [far_fields(training, scenario) for scenario in scenarios]
        if fields := sorted({field for fields in far for field in fields}):
            warn(f"{name} may be out of its depth on {sum(map(bool, far))} of the tasks, in {', '.join(fields)}")


def _warn_by_task(reports: Mapping[str, Report], already_given: Sequence[str]) -> None:
    """Give the warnings that were held back, each once and with the tasks that it is about."""
    tasks = defaultdict(list)
    for name, report in reports.items():
        for message in report.warnings:
            tasks[message].append(name)
    for message, (first, *others) in tasks.items():
        if message not in already_given:
            warn(f"on the task {first}{f' and {len(others)} more' if others else ''}, {message}")


def _warn_if_passed(reports: Sequence[Report]) -> None:
    title = reports[0].metrics.reference.title
    tasks = Counter(name for report in reports for name in report.passed_reference)
    for name, count in tasks.items():
        draws = sum(report.passed_reference.get(name, 0) for report in reports)
        warn(f"{name} passes the reference, {title}, on {draws} draws in {count} of the tasks")
