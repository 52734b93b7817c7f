"""The results of an evaluation: statistics, tables and files."""

import json
import math
import os
from dataclasses import dataclass, field
from functools import cached_property
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np

from baselines.goals import Goal
from baselines.scoring.intervals import mean_interval, rate_interval, ratio_interval
from baselines.scoring.rollout import Results
from baselines.scoring.seeds import comparisons, group_row
from baselines.scoring.tables import summary_table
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

    @cached_property
    def _saved_decisions(self) -> set[Path]:
        return set()

    @cached_property
    def methods(self) -> dict[str, dict[str, Any]]:
        """SI units. Each `_ci` is the half-width of a 95% interval over draws; None means that there is no value."""
        methods = {}
        for name, results in self.results.items():
            if (group := self.group_of.get(name)) is None:
                methods[name] = self._statistics(results)
            elif group not in methods:
                members = {other: self.results[other] for other in self.results if self.group_of.get(other) == group}
                rows = {other: self._statistics(own) for other, own in members.items()}
                methods[group] = group_row(self._statistics(Results.mean(list(members.values()))), rows)
        return methods

    def _statistics(self, results: Results) -> dict[str, Any]:
        values, frames = results.value.mean(1), results.value.shape[1]
        papers = self.results[self.algorithm2].value.mean(1) if self.algorithm2 else 0 * values
        estimates = {
            "energy_efficiency": mean_interval(results.energy_efficiency.mean(1)),
            "value": mean_interval(values),
            "score": ratio_interval(values, self.results[self.reference].value.mean(1), frames),
            "outage_rate": rate_interval(1 - results.feasible.mean(1), frames),
            "ratio_to_algorithm2": ratio_interval(values, papers, frames),
        }
        if self.upper_bound is not None:
            estimates["guaranteed_share"] = ratio_interval(values, self.upper_bound, frames)
        row: dict[str, Any] = {}
        for key, (mean, half_width) in estimates.items():
            row |= {key: mean, f"{key}_ci": half_width}
        seconds = mean_interval(results.seconds.mean(1))[0]
        return row | {"seconds": seconds, "failures": int(np.isnan(values).sum()), "errors": results.errors[:5]}

    @property
    def algorithm2(self) -> str | None:
        """The method behind `ratio_to_algorithm2`."""
        return next((name for name in ("algorithm2", "algorithm2-fast") if name in self.results), None)

    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        count, frames = self.results[self.reference].value.shape
        return {
            "format_version": FORMAT_VERSION,
            "objective": self.goal.objective,
            "alpha": self.goal.alpha,
            "reference": self.reference,
            "algorithm2": self.algorithm2,
            "draws": self.draws | {"count": count, "frames": frames},
            "methods": self.methods,
            "comparisons": comparisons(self.methods),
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
        folder, tchebycheff = Path(folder), self.goal.objective == "tchebycheff"
        last = ("tchebycheff_reward",) if tchebycheff else () if self.upper_bound is None else ("upper_bound",)
        rows = (row[: len(COLUMNS + last)] for name in self.results for row in self._rows(name))
        summary = json.dumps(self.summary(), indent=2, allow_nan=False) + "\n"
        require_writable(folder)
        set_aside(folder, [name for name in RESULT_FILES if (folder / name).resolve() not in self._saved_decisions])
        write_csv(folder / "draws.csv", COLUMNS + last, rows)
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

    def _rows(self, name: str) -> Any:
        results = self.results[name]
        columns = (
            results.feasible,
            results.energy_efficiency,
            results.bits,
            results.energy,
            results.seconds,
            results.value if self.upper_bound is None else self.upper_bound,
        )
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
