"""The plot of a sweep."""

import itertools
import re
from pathlib import Path

import numpy as np
from matplotlib.ticker import LogLocator

from rismec_cli.plots.stored import Row, column, estimates, read_record, read_rows
from rismec_cli.plots.style import (
    COLUMN,
    LEAST_DROPPED_AXIS,
    PAGE,
    Look,
    band,
    legend_below,
    literal,
    new_figure,
    printable,
    styles_of,
)
from rismec_env.jit import Array
from rismec_env.objective import OBJECTIVES
from rismec_env.scenario import FIELDS
from rismec_env.units import plain_minus

NANOJOULE = 1e-9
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
    if "mean_delay" in rows[0]:
        shown[1:] = [("dropped_share", 0.01, "dropped bits (%)"), ("mean_delay", 1.0, "mean delay (frames)")]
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
        if key == "dropped_share":
            axes.set_ylim(top=max(axes.get_ylim()[1], LEAST_DROPPED_AXIS))
        if x is None:
            axes.set_xticks(places, [literal(typed.get(field, {}).get(cell, cell)) for cell in cells], rotation=20)
        elif "(dB" not in label and 0 < 30 * places[0] <= places[-1]:
            axes.set_xscale("log")
        elif np.array_equal(places, np.round(places)):
            axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    legend_below(figure, panels[:1], 5)
    look.save(figure, folder, "sweep")
    if "mean_delay" in rows[0]:
        curves = {
            (level, name): [found.get((cell, level, name), {}) for cell in cells] for level in levels for name in styles
        }
        texts = [typed.get(field, {}).get(cell, cell) for cell in cells]
        titles = {level: f"{second} = {typed.get(second, {}).get(level, level)}" if level else "" for level in levels}
        _plot_energy_delay(curves, titles, field, texts, folder, look)


def _plot_energy_delay(
    curves: dict[tuple[str, str], list[Row]],
    titles: dict[str, str],
    field: str,
    texts: list[str],
    folder: Path,
    look: Look,
) -> None:
    """A curve for each method, and a panel for each value of a second field. `texts` are the first field's values."""
    styles = styles_of(name for _, name in curves)
    figure, panels = new_figure(1, (COLUMN, 0.4 + 2.2 * len(titles)), rows=len(titles), sharex=True, sharey=True)
    by_level = dict(zip(titles, panels, strict=True))
    for (level, name), own in curves.items():
        axes = by_level[level]
        efficiency, half_width = estimates(own, "value")
        energy = 1 / (np.where(efficiency > 0, efficiency, np.nan) * NANOJOULE)
        delay = column(own, "mean_delay")
        errors = {"yerr": energy * half_width / efficiency, "elinewidth": 0.4}
        axes.errorbar(delay, energy, label=look.label(name), **errors, **styles[name])
        for end in {0, len(texts) - 1}:
            place = delay[end], energy[end]
            axes.annotate(literal(texts[end]), place, xytext=(3, 3), textcoords="offset points", fontsize=6)
        axes.set(ylabel="energy for each bit (nJ)", yscale="log", title=literal(titles[level]))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_minor_formatter("")
    panels[-1].set_xlabel(f"mean delay (frames), as {field} changes")
    legend_below(figure, panels[:1])
    look.save(figure, folder, "energy_delay")
