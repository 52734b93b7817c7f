"""The results of an evaluation: statistics, tables and files."""

import json
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np

from baselines.goals import Goal
from baselines.scoring.methods import ALGORITHM2, BASELINES
from baselines.scoring.reports.runs import Description, describe
from baselines.scoring.reports.tables import bound_alarm, summary_table
from baselines.scoring.running.provenance import Training
from baselines.scoring.running.results import Results
from baselines.scoring.statistics.rows import References
from baselines.scoring.statistics.seeds import comparisons
from baselines.solvers.oracle import ORACLE_VERSION
from rismec_env import InputError, Scenario
from rismec_env.decision import join
from rismec_env.files.atomic import require_writable, write_text
from rismec_env.files.decision_file import save_decisions
from rismec_env.files.keeping import set_aside
from rismec_env.files.text import require_version, write_csv
from rismec_env.jit import Array
from rismec_env.scenario import scenario_fields

FORMAT_VERSION = 1
COLUMNS = ("draw", "method", "feasible", "energy_efficiency", "bits", "energy", "seconds")
RESULT_FILES = (
    *("draws.csv", "summary.json", "table.md", "table.tex"),
    *(f"{plot}.{kind}" for plot in ("distribution", "comparison", "learning_curves") for kind in ("png", "pdf", "svg")),
    *("decisions.csv", "decisions.mat", "decisions.npz"),
)
_LIBRARIES = (
    "rismec",
    "numpy",
    "scipy",
    "numba",
    "cvxpy",
    "scs",
    "clarabel",
    "highspy",
    "gymnasium",
    "stable-baselines3",
    "torch",
)


def library_versions() -> dict[str, str | None]:
    def installed(name: str) -> str | None:
        try:
            return version(name)
        except PackageNotFoundError:
            return None

    return {name: installed(name) for name in _LIBRARIES}


@dataclass
class Report:
    """`methods[name]` holds a method's statistics, and `results[name]` its arrays of shape (draws, frames).

    A group of seeds has one entry in `methods`, and one in `results` for each member.
    """

    scenario: Scenario
    goal: Goal
    reference: str
    results: dict[str, Results]
    draw_numbers: Array | None
    draws: dict[str, Any]
    settings: dict[str, Any]
    group_of: dict[str, str] = field(default_factory=dict)
    upper_bound: Array | None = None  # each draw's, if they were certified
    untrained: dict[str, Results] = field(default_factory=dict)  # of the agents, before their training
    trainings: dict[str, Training] = field(default_factory=dict)
    reward: str | None = None  # the name of the user's reward, if one was measured
    passed_bounds: dict[str, int] = field(default_factory=dict)  # draws on which a method passed a proven bound

    @cached_property
    def _saved_decisions(self) -> set[Path]:
        return set()

    @cached_property
    def methods(self) -> dict[str, dict[str, Any]]:
        """SI units. Each `_ci` is the half-width of a 95% interval over draws; None means that there is no value."""
        algorithm2 = self.results[self.algorithm2] if self.algorithm2 else None
        references = References(self.results[self.reference], algorithm2, self.upper_bound, self.reward is not None)
        methods = {}
        for name, results in self.results.items():
            group = self.group_of.get(name)
            if group is None:
                methods[name] = references.row(results, self.untrained.get(name))
            elif group not in methods:
                members = {other: own for other, own in self.results.items() if self.group_of.get(other) == group}
                methods[group] = references.group_row(members, self.untrained)
        return methods

    @cached_property
    def runs(self) -> dict[str, Description]:
        """How each trained method was trained. A group is described by its first seed."""
        runs: dict[str, Description] = {}
        for name, training in self.trainings.items():
            runs.setdefault(self.group_of.get(name, name), describe(training))
        return runs

    @property
    def algorithm2(self) -> str | None:
        """The method behind `ratio_to_algorithm2`."""
        return next((name for name in ALGORITHM2 if name in self.results), None)

    def bound_alarm(self) -> str:
        return bound_alarm(self.passed_bounds)

    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        count, frames = self.results[self.reference].value.shape
        return {
            "format_version": FORMAT_VERSION,
            "objective": self.goal.objective,
            "alpha": self.goal.alpha,
            "reference": self.reference,
            "oracle_version": ORACLE_VERSION if BASELINES[self.reference].identity else None,
            "reward": self.reward,
            "algorithm2": self.algorithm2,
            "draws": self.draws | {"count": count, "frames": frames},
            "methods": self.methods,
            "runs": self.runs,
            "passed_bounds": self.passed_bounds,
            "comparisons": comparisons(self.methods),
            "reward_comparisons": comparisons(self.methods, "seed_rewards"),
            "settings": self.settings,
            **({} if self.upper_bound is None else {"certificate": self._certificate(self.upper_bound)}),
            "scenario": scenario_fields(self.scenario),
            "versions": library_versions(),
        }

    def _certificate(self, bounds: Array) -> dict[str, Any]:
        """How far the bounds lie above the reference's values."""
        values = self.results[self.reference].value[:, 0]
        gaps = bounds[values > 0] / values[values > 0] - 1
        gaps = gaps[np.isfinite(gaps)]
        return {
            "mean_gap": float(gaps.mean()) if len(gaps) else None,
            "largest_gap": float(gaps.max()) if len(gaps) else None,
            "outages": int((values == 0).sum()),
            "proven_outages": int((bounds == 0).sum()),
        }

    def table(self, style: str = "text") -> str:
        """The table as "text", "markdown" or "latex"."""
        return summary_table(self.summary(), style)

    def __str__(self) -> str:
        return self.table()

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write draws.csv, summary.json, table.md and table.tex. Earlier results there move to a subfolder."""
        folder = Path(folder)
        header = [*COLUMNS, *self._further_columns(self.results[self.reference])]
        rows = (row for name in self.results for row in self._rows(name))
        summary = json.dumps(self.summary(), indent=2, allow_nan=False) + "\n"
        require_writable(folder)
        set_aside(folder, [name for name in RESULT_FILES if (folder / name).resolve() not in self._saved_decisions])
        write_csv(folder / "draws.csv", header, rows)
        write_text(folder / "table.md", self.table("markdown") + "\n")
        write_text(folder / "table.tex", self.table("latex") + "\n")
        write_text(folder / "summary.json", summary)

    def save_decisions(self, path: str | os.PathLike[str]) -> None:
        """Write every method's decisions to a `.mat`, `.npz` or `.csv` file. They must have been kept."""
        if not self.results[self.reference].decisions:
            raise InputError("the decisions were not kept: score with keep_decisions=True")
        decisions = {name: join(results.decisions) for name, results in self.results.items()}
        status = np.array([results.feasible.ravel() for results in self.results.values()])
        save_decisions(
            path,
            decisions,
            np.arange(status.shape[1]) if self.draw_numbers is None else self.draw_numbers,
            status,
            self.draws.get("seed", 0),
        )
        self._saved_decisions.add(Path(path).resolve())

    def _further_columns(self, results: Results) -> dict[str, Array]:
        """Those of draws.csv that only some evaluations have."""
        further = {}
        if self.goal.definition.column not in COLUMNS:
            further[self.goal.definition.column] = results.value
        if self.upper_bound is not None:
            further["upper_bound"] = self.upper_bound
        if self.reward is not None:
            further["reward"] = results.reward
        return further

    def _rows(self, name: str) -> Iterator[tuple[object, ...]]:
        results = self.results[name]
        columns = [results.feasible, results.energy_efficiency, results.bits, results.energy, results.seconds]
        columns += self._further_columns(results).values()
        numbers = range(results.value.size) if self.draw_numbers is None else self.draw_numbers.tolist()
        for number, feasible, *values in zip(numbers, *(column.ravel().tolist() for column in columns), strict=True):
            yield number, name, "failed" if math.isnan(feasible) else int(feasible), *values


def load_summary(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a summary.json, or the one in a folder of results."""
    file = Path(path) / "summary.json" if Path(path).is_dir() else Path(path)
    try:
        summary: dict[str, Any] = json.loads(file.read_bytes())
        require_version(file, summary["format_version"], FORMAT_VERSION)
    except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError):
        raise InputError(f"{file} is not a summary of rismec's") from None
    return summary
