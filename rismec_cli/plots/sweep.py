"""The plot of a sweep."""

import itertools
import re
from pathlib import Path

import numpy as np

from rismec_cli.plots.stored import estimates, read_record, read_rows
from rismec_cli.plots.style import PAGE, Look, band, legend_below, literal, new_figure, printable, styles_of
from rismec_env.jit import Array
from rismec_env.objective import OBJECTIVES
from rismec_env.scenario import FIELDS
from rismec_env.units import plain_minus

_NUMBER = r"[+-]?[\d.]+(?:e[+-]?\d+)?"


def _axis(field: str, cells: list[str], typed: dict[str, str]) -> tuple[Array | None, str]:
    """Each value's place, in decibels if all were given so, or None if they are not numbers. And the label."""
    given = [re.fullmatch(rf"({_NUMBER})\s*(db.*)", plain_minus(typed.get(cell, "")).strip(), re.I) for cell in cells]
    decibels = [match for match in given if match]
    if len(decibels) == len(cells) and len({match[2].lower() for match in decibels}) == 1:
        return np.array([float(match[1]) for match in decibels]), f"{field} (dB{decibels[0][2][2:]})"
    if not all(re.fullmatch(_NUMBER, cell) for cell in cells):
        return None, field
    unit = FIELDS[field].metadata["unit"] if field in FIELDS else ""
    return np.array(cells, float), field + f" ({unit})" * (unit not in ("", "ratio"))


@printable
def plot_sweep(source: Path, folder: Path, look: Look) -> None:
    """With a second field, each of its values gets a row of panels."""
    rows = list(read_rows(source / "sweep.csv"))
    field, second, *_ = rows[0]
    typed = read_record(source / "sweep.json")["typed"] if (source / "sweep.json").exists() else {}
    objective = OBJECTIVES[rows[0]["objective"]]
    styles = styles_of(row["method"] for row in rows)
    # For each panel: its column, the column's unit, and its label.
    shown = [("value", objective.unit, f"mean {objective.label}"), ("outage_rate", 0.01, "outages (%)")]
    if any(row.get("reward") for row in rows):
        shown.append(("reward", 1.0, "mean reward"))
    cells = list(dict.fromkeys(row[field] for row in rows))
    x, label = _axis(field, cells, typed.get(field, {}))
    places = np.arange(len(cells)) if x is None else np.sort(x)
    cells = cells if x is None else [cells[at] for at in np.argsort(x)]
    found = {(row[field], "" if second == "method" else row[second], row["method"]): row for row in rows}
    levels = list(dict.fromkeys(level for _, level, _ in found))
    figure, panels = new_figure(
        len(shown), (PAGE, 0.6 + 1.8 * len(levels)), rows=len(levels), sharex=True, sharey="col"
    )
    for axes, (level, (key, unit, quantity)) in zip(panels, itertools.product(levels, shown), strict=True):
        for name in dict.fromkeys(row["method"] for row in rows):
            own = [found.get((cell, level, name), {}) for cell in cells]
            band(axes, places, estimates(own, key) / unit, look.label(name), styles[name])
        title = literal(f"{second} = {typed.get(second, {}).get(level, level)}") if level else ""
        axes.set(ylabel=quantity, title=title)
    for axes, (key, _, _) in zip(panels[-len(shown) :], shown, strict=True):
        axes.set_xlabel(label)
        axes.set_ylim(bottom=None if key == "reward" else 0)
        if x is None:
            axes.set_xticks(places, [literal(typed.get(field, {}).get(cell, cell)) for cell in cells], rotation=20)
        elif "(dB" not in label and 0 < 30 * places[0] <= places[-1]:
            axes.set_xscale("log")
        elif np.array_equal(places, np.round(places)):
            axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    legend_below(figure, panels[:1], 5)
    look.save(figure, folder, "sweep")
