"""The results of an evaluation: statistics, tables and files."""

import json
import math
import os
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np
from tabulate import tabulate

from baselines.goals import Goal
from baselines.scoring.intervals import mean_interval, rate_interval, ratio_interval
from baselines.scoring.rollout import Results
from rismec_env import InputError, Scenario
from rismec_env.decision import join
from rismec_env.errors import require_choice
from rismec_env.files.atomic import require_writable, write_text
from rismec_env.files.decision_file import save_decisions
from rismec_env.files.keeping import set_aside
from rismec_env.files.text import require_version, write_csv
from rismec_env.jit import Array
from rismec_env.scenario import scenario_fields

FORMAT_VERSION = 1
COLUMNS = ("draw", "method", "feasible", "energy_efficiency", "bits", "energy", "seconds")
RESULT_FILES = (
    *("draws.csv", "summary.json", "table.md", "table.tex", "distribution.png", "comparison.png"),
    *("decisions.csv", "decisions.mat", "decisions.npz"),
)
# Each objective's label, and the size of the label's unit.
QUANTITIES = {
    "efficiency": ("EE (Gbit/J)", 1e9),
    "throughput": ("throughput (Mbit per frame)", 1e6),
    "tchebycheff": ("Tchebycheff reward", 1.0),
}
_LIBRARIES = (
    "rismec",
    "numpy",
    "scipy",
    "numba",
    "cvxpy",
    "scs",
    "clarabel",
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
    """`methods[name]` holds a method's statistics, and `results[name]` its arrays of shape (draws, frames)."""

    scenario: Scenario
    goal: Goal
    reference: str
    results: dict[str, Results]
    draw_numbers: Array | None
    draws: dict[str, Any]
    settings: dict[str, Any]

    @cached_property
    def _saved_decisions(self) -> set[Path]:
        return set()

    @cached_property
    def methods(self) -> dict[str, dict[str, Any]]:
        """SI units. Each `_ci` is the half-width of a 95% interval over draws; None means that there is no value."""
        values = {name: results.value.mean(1) for name, results in self.results.items()}
        methods = {}
        for name, results in self.results.items():
            failed, frames = np.isnan(values[name]), results.value.shape[1]
            estimates = {
                "energy_efficiency": mean_interval(results.energy_efficiency.mean(1)),
                "value": mean_interval(values[name]),
                "score": ratio_interval(values[name], values[self.reference], frames),
                "outage_rate": rate_interval(1 - results.feasible.mean(1), frames),
                "ratio_to_algorithm2": ratio_interval(
                    values[name], values.get(self.algorithm2 or "", 0 * values[name]), frames
                ),
            }
            row: dict[str, Any] = {}
            for key, (mean, half_width) in estimates.items():
                row |= {key: mean, f"{key}_ci": half_width}
            seconds = mean_interval(results.seconds.mean(1))[0]
            methods[name] = row | {
                "seconds": seconds,
                "failures": int(failed.sum()),
                "errors": results.errors[:5],
            }
        return methods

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
            "settings": self.settings,
            "scenario": scenario_fields(self.scenario),
            "versions": library_versions(),
        }

    def table(self, style: str = "text") -> str:
        """The table as "text", "markdown" or "latex"."""
        return summary_table(self.summary(), style)

    def __str__(self) -> str:
        return self.table()

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write draws.csv, summary.json, table.md and table.tex. Earlier results there move to a subfolder."""
        folder, tchebycheff = Path(folder), self.goal.objective == "tchebycheff"
        rows = (row[: len(COLUMNS) + tchebycheff] for name in self.results for row in self._rows(name))
        summary = json.dumps(self.summary(), indent=2, allow_nan=False) + "\n"
        require_writable(folder)
        set_aside(folder, [name for name in RESULT_FILES if (folder / name).resolve() not in self._saved_decisions])
        write_csv(folder / "draws.csv", COLUMNS + ("tchebycheff_reward",) * tchebycheff, rows)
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
            results.value,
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


def summary_table(summary: dict[str, Any], style: str) -> str:
    formats = {"text": "simple", "markdown": "github", "latex": "latex_raw"}
    require_choice("table style", style, formats)
    label, unit = QUANTITIES[summary["objective"]]
    failures = any(row["failures"] for row in summary["methods"].values())

    def shown(row: dict[str, Any], key: str, scale: float, digits: int, interval: bool = True) -> str:
        if row[key] is None:
            return "n/a"
        # A value far below its unit would otherwise print as 0.
        form = f".{digits}f" if row[key] == 0 or key != "value" or row[key] * scale >= 0.1 else ".3g"
        half_width = row[f"{key}_ci"] if interval else None
        return f"{row[key] * scale:{form}}" + ("" if half_width is None else f" ± {half_width * scale:{form}}")

    table = [
        [
            "method",
            label,
            "score (%)",
            f"vs {summary['algorithm2']}",
            "outage (%)",
            "time per decision",
            "FAILED",
        ]
    ]
    for name, row in summary["methods"].items():
        cells = [
            shown(row, "value", 1 / unit, 3),
            shown(row, "score", 100, 1),
            shown(row, "ratio_to_algorithm2", 1, 3, False),
        ]
        table.append(
            [
                name,
                *cells,
                shown(row, "outage_rate", 100, 1, False),
                shown_duration(row["seconds"]),
                str(row["failures"]),
            ]
        )
    kept = [column for column in range(7) if {3: summary["algorithm2"], 6: failures}.get(column, True)]
    header, *rows = ([_escaped(row[column], style) for column in kept] for row in table)
    return tabulate(
        rows, header, formats[style], disable_numparse=True, colalign=["left"] + ["right"] * (len(kept) - 1)
    )


def shown_duration(seconds: float | None) -> str:
    if seconds is None:
        return "n/a"
    unit, size = ("s", 1.0) if seconds >= 1 else ("ms", 1e-3) if seconds >= 1e-3 else ("µs", 1e-6)
    return f"{seconds / size:.{0 if seconds >= 10 * size else 1}f} {unit}"


_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "±": r"$\pm$",
    "µ": r"$\mu$",
}
_ESCAPES = {
    "text": {},
    "latex": str.maketrans(_LATEX),
    "markdown": str.maketrans({c: f"\\{c}" for c in "\\|*_`<>[]$"}),
}


def _escaped(text: str, style: str) -> str:
    return " ".join(text.split()).translate(_ESCAPES[style])
