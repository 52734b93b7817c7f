"""Tables as text, Markdown and LaTeX."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from tabulate import tabulate

from rismec_env.errors import require_choice

# Each objective's label, and the size of the label's unit.
QUANTITIES = {
    "efficiency": ("EE (Gbit/J)", 1e9),
    "throughput": ("throughput (Mbit per frame)", 1e6),
    "tchebycheff": ("Tchebycheff reward", 1.0),
}


def formatted(table: Sequence[Sequence[str]], style: str, names: int = 1) -> str:
    """The first row is the header, and the first `names` columns are aligned left."""
    formats = {"text": "simple", "markdown": "github", "latex": "latex_raw"}
    require_choice("table style", style, formats)
    header, *rows = ([_escaped(cell, style) for cell in row] for row in table)
    alignment = ["left"] * names + ["right"] * (len(header) - names)
    return tabulate(rows, header, formats[style], disable_numparse=True, colalign=alignment)


def summary_table(summary: dict[str, Any], style: str) -> str:
    label, unit = QUANTITIES[summary["objective"]]
    failures = any(row["failures"] for row in summary["methods"].values())

    def shown(row: dict[str, Any], key: str, scale: float, digits: int, interval: bool = True) -> str:
        if row[key] is None:
            return "n/a"
        # A value far below its unit would otherwise print as 0.
        form = f".{digits}f" if row[key] == 0 or key != "value" or row[key] * scale >= 0.1 else ".3g"
        half_width = row[f"{key}_ci"] if interval else None
        return f"{row[key] * scale:{form}}" + ("" if half_width is None else f" ± {half_width * scale:{form}}")

    columns: dict[str, Callable[[dict[str, Any]], str]] = {
        label: lambda row: shown(row, "value", 1 / unit, 3),
        "score (%)": lambda row: shown(row, "score", 100, 1),
    }
    if "certificate" in summary:
        columns["guaranteed (%)"] = lambda row: _rounded_down(row["guaranteed_share"])
    if summary["algorithm2"]:
        columns[f"vs {summary['algorithm2']}"] = lambda row: shown(row, "ratio_to_algorithm2", 1, 3, False)
    columns["outage (%)"] = lambda row: shown(row, "outage_rate", 100, 1, False)
    columns["time per decision"] = lambda row: shown_duration(row["seconds"])
    if failures:
        columns["FAILED"] = lambda row: str(row["failures"])
    rows = ([name, *(cell(row) for cell in columns.values())] for name, row in summary["methods"].items())
    tables = [[["method", *columns], *rows]]
    groups = {name: row for name, row in summary["methods"].items() if row.get("iqm") is not None}
    if groups:
        tables.append([["group", "seeds", "interquartile mean (%)", "lowest (%)", "highest (%)"]])
    for name, row in groups.items():
        ends = (f"{100 * end(row['seeds'].values()):.1f}" for end in (min, max))
        tables[-1].append([name, str(len(row["seeds"])), shown(row, "iqm", 100, 1), *ends])
    if pairs := summary.get("comparisons"):
        cells = ([f"{p['first']} beats {p['second']}", f"{p['probability']:.2f}", f"{p['p_value']:.2g}"] for p in pairs)
        tables.append([["a run of", "probability", "p-value"], *cells])
    return "\n\n".join(formatted(table, style) for table in tables)


def _rounded_down(share: float | None) -> str:
    """A guarantee must not gain from rounding."""
    return "n/a" if share is None else f"{math.floor(1000 * share) / 10:.1f}"


def certificate_remark(summary: dict[str, Any]) -> str:
    found, proof = summary["certificate"], summary["settings"]["certificate"]["proof"]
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


def _escaped(text: str, style: str) -> str:
    return " ".join(text.split()).translate(_ESCAPES[style])
