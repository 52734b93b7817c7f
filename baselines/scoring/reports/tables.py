"""Tables as text, Markdown and LaTeX."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from tabulate import tabulate

from baselines.scoring.reports.runs import Description, comparison_notes, runs_table
from baselines.scoring.statistics.seeds import Row
from rismec_env.errors import require_choice
from rismec_env.objective import OBJECTIVES

Table = list[list[str]]  # the first row is the header


def formatted(table: Sequence[Sequence[str]], style: str, names: int = 1) -> str:
    """The first row is the header, and the first `names` columns are aligned left."""
    formats = {"text": "simple", "markdown": "github", "latex": "latex_raw"}
    require_choice("table style", style, formats)
    header, *rows = ([escaped(cell, style) for cell in row] for row in table)
    alignment = ["left"] * names + ["right"] * (len(header) - names)
    return tabulate(rows, header, formats[style], disable_numparse=True, colalign=alignment)


def summary_table(summary: dict[str, Any], style: str) -> str:
    """The methods, then the groups of seeds and the runs, and then the notes on them."""
    tables = [_methods_table(summary), _groups_table(summary["methods"]), _pairs_table(summary)]
    parts = [formatted(table, style) for table in tables if len(table) > 1]
    parts += runs_section(summary["runs"], style)
    notes = []
    if summary["reward"]:
        notes.append(reward_note(summary["reward"], summary["objective"]))
    if summary["passed_bounds"]:
        notes.append(bound_alarm(summary["passed_bounds"]))
    return "\n\n".join([*parts, *(escaped(note, style) for note in notes)])


def runs_section(runs: Mapping[str, Description], style: str) -> list[str]:
    """The table of runs, and the note on their differences if they need one."""
    if not runs:
        return []
    table = runs_table(runs)
    return [formatted(table, style, len(table[0]) - 1), *(escaped(note, style) for note in comparison_notes(runs))]


def reward_note(reward: str, objective: str) -> str:
    return (
        f"Note: reward is the mean of {reward}. The oracle does not optimise it, and nor do our other baselines: "
        f"they aim at the {objective} objective, which the scores measure."
    )


def bound_alarm(passed: Mapping[str, int]) -> str:
    methods = ", ".join(f"{name} on {count} draws" for name, count in passed.items())
    return (
        f"ERROR: a feasible decision passes the oracle's upper bound, or serves a proven outage ({methods}). "
        "The bound must be wrong: do not publish it, and please report this with the scenario and the draws."
    )


def _shown(row: Row, key: str, scale: float, digits: int, interval: bool = True) -> str:
    if row[key] is None:
        return "n/a"
    value = row[key] * scale
    # A quantity far below its unit would otherwise print as 0.
    form = ".3g" if key.endswith(("value", "reward")) and 0 < abs(value) < 0.1 else f".{digits}f"
    half_width = row[f"{key}_ci"] if interval else None
    return f"{value:{form}}" if half_width is None else f"{value:{form}} ± {half_width * scale:{form}}"


def _before_training(row: Row, key: str, scale: float, digits: int) -> str:
    """Empty for a method that does not learn."""
    return "" if row[f"untrained_{key}"] is None else _shown(row, f"untrained_{key}", scale, digits, interval=False)


def _methods_table(summary: dict[str, Any]) -> Table:
    objective = OBJECTIVES[summary["objective"]]
    rows = summary["methods"]
    any_untrained = any(row["untrained_score"] is not None for row in rows.values())
    columns: dict[str, Callable[[Row], str]] = {
        objective.label: lambda row: _shown(row, "value", 1 / objective.unit, 3),
        "score (%)": lambda row: _shown(row, "score", 100, 1),
    }
    if any_untrained:
        columns["untrained (%)"] = lambda row: _before_training(row, "score", 100, 1)
    if summary["reward"]:
        columns["reward"] = lambda row: _shown(row, "reward", 1, 3)
    if summary["reward"] and any_untrained:
        columns["untrained reward"] = lambda row: _before_training(row, "reward", 1, 3)
    if "certificate" in summary:
        columns["guaranteed (%)"] = lambda row: _rounded_down(row["guaranteed_share"])
    if summary["algorithm2"]:
        columns[f"vs {summary['algorithm2']}"] = lambda row: _shown(row, "ratio_to_algorithm2", 1, 3, interval=False)
    columns["outage (%)"] = lambda row: _shown(row, "outage_rate", 100, 1, interval=False)
    columns["time per decision"] = lambda row: shown_duration(row["seconds"])
    if any(row["failures"] for row in rows.values()):
        columns["FAILED"] = lambda row: str(row["failures"])
    return [["method", *columns], *([name, *(cell(row) for cell in columns.values())] for name, row in rows.items())]


def _groups_table(rows: Mapping[str, Row]) -> Table:
    table = [["group", "seeds", "interquartile mean (%)", "lowest (%)", "highest (%)"]]
    for name, row in rows.items():
        if row.get("iqm") is not None:
            ends = (f"{100 * end(row['seeds'].values()):.1f}" for end in (min, max))
            table.append([name, str(len(row["seeds"])), _shown(row, "iqm", 100, 1), *ends])
    return table


def _pairs_table(summary: dict[str, Any]) -> Table:
    table = [["a run of", "probability", "p-value"]]
    measures = {"comparisons": " in score" if summary["reward"] else "", "reward_comparisons": " in reward"}
    for key, measure in measures.items():
        for pair in summary[key]:
            claim = f"{pair['first']} beats {pair['second']}{measure}"
            table.append([claim, f"{pair['probability']:.2f}", f"{pair['p_value']:.2g}"])
    return table


def _rounded_down(share: float | None) -> str:
    """A guarantee must not gain from rounding."""
    return "n/a" if share is None else f"{math.floor(1000 * share) / 10:.1f}"


def certificate_remark(summary: dict[str, Any]) -> str:
    found = summary["certificate"]
    proof = summary["settings"]["certificate"]["proof"]
    text = f"Guaranteed: the least share of the true optimum on these draws ({proof})."
    if found["mean_gap"] is not None:
        mean, largest = found["mean_gap"], found["largest_gap"]
        text += f"\nThe bound is {mean:.2%} above the oracle on average, and {largest:.2%} at most."
    return text + (f" Outages proven: {found['proven_outages']} of {found['outages']}." if found["outages"] else "")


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


def escaped(text: str, style: str) -> str:
    return " ".join(text.split()).translate(_ESCAPES[style])
