"""Plots of an evaluation."""

from array import array
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from baselines import load_summary
from baselines.scoring.reports.tables import scored_by_totals
from baselines.scoring.running.policies import SOLVED
from rismec_cli.plots.curves import spaced_markers, staggered
from rismec_cli.plots.methods import styles_of
from rismec_cli.plots.stored import column, estimates, read_rows
from rismec_cli.plots.style import (
    COLUMN,
    LEAST_DROPPED_AXIS,
    LEAST_OUTAGE_AXIS,
    PAGE,
    Look,
    legend_below,
    new_figure,
    printable,
)
from rismec_env.jit import Array
from rismec_env.objective import OBJECTIVES

MOST_STEPS = 2000  # of a distribution's curve
NAME_LENGTH = 36  # characters in a line of a bar's name
BAR_OPACITY = 0.6


@printable
def plot_evaluation(source: Path, folder: Path, look: Look) -> None:
    summary = load_summary(source)
    _plot_distribution(summary, source, folder, look)
    _plot_comparison(summary, folder, look)


def _plot_distribution(summary: dict[str, Any], source: Path, folder: Path, look: Look) -> None:
    objective = OBJECTIVES[summary["objective"]]
    methods = summary["methods"]
    group_of: dict[str, str] = {member: name for name, row in methods.items() for member in row.get("seeds", ())}
    values: dict[str, Any] = defaultdict(lambda: array("d"))
    by_totals = scored_by_totals(summary)
    for row in read_rows(source / "draws.csv"):
        if row["feasible"] != "failed":
            value = float(row[objective.column]) if by_totals or int(row["feasible"]) else 0.0
            values[group_of.get(row["method"]) or row["method"]].append(value / objective.unit)
    figure, (axes,) = new_figure(size=(COLUMN, 2.5))
    styles = styles_of(values)
    for stagger, (name, own) in staggered(values.items()):
        shares = np.linspace(0, 1, min(len(own), MOST_STEPS) + 1)
        quantiles = np.quantile(own, shares, method="inverted_cdf")
        axes.step(
            quantiles, shares, where="post", label=look.label(name), markevery=spaced_markers(stagger), **styles[name]
        )
    quantity = f"{objective.label} of an episode" if by_totals else f"{objective.label}; an outage counts as 0"
    axes.set(xlabel=quantity, ylabel="share of draws at or below", ylim=(0, 1.01))
    legend_below(figure, [axes])
    look.save(figure, folder, "distribution")


def _plot_comparison(summary: dict[str, Any], folder: Path, look: Look) -> None:
    objective = OBJECTIVES[summary["objective"]]
    methods = summary["methods"]
    names = sorted(methods, key=lambda name: methods[name]["value"] or 0)
    rows = [methods[name] for name in names]
    styles = styles_of(names)
    widths = (3, 1, 1.6) if summary.get("reward") else (3, 1)
    labels = [look.label(name, length=NAME_LENGTH) for name in names]
    heights = np.array([(1 + len(label.splitlines())) / 2 for label in labels])  # in rows: a long name takes more
    places = np.cumsum(heights) - heights / 2
    size = (PAGE, 0.6 + 0.22 * heights.sum())
    figure, (means, outages, *rewards) = new_figure(len(widths), size, sharey=True, width_ratios=widths)
    colours = [styles[name]["markeredgecolor"] for name in names]
    bar_style: dict[str, Any] = {
        "color": [
            (colour, 0 if name.endswith(SOLVED) else BAR_OPACITY) for name, colour in zip(names, colours, strict=True)
        ],
        "edgecolor": colours,
        "linewidth": 0.6,
        "hatch": ["////" if name.endswith(SOLVED) else "" for name in names],
    }

    def draw_bars(axes: Axes, key: str, unit: float, texts: list[str], untrained: Array) -> None:
        mean, half_width = np.nan_to_num(estimates(rows, key) / unit)
        axes.barh(places, mean, xerr=half_width, capsize=2, error_kw={"linewidth": 0.8}, **bar_style)
        for place, end, text in zip(places, np.fmax(mean + half_width, untrained).clip(min=0), texts, strict=True):
            axes.annotate(text, (end, place), xytext=(5, 0), textcoords="offset points", va="center", fontsize=7)
        if not np.isnan(untrained).all():
            axes.plot(untrained, places, "D", color="black", markerfacecolor="white", markersize=3.5, label="untrained")

    reference_value = (methods[summary["reference"]]["value"] or 0) / objective.unit
    untrained_values = reference_value * column(rows, "untrained_score")
    draw_bars(means, "value", objective.unit, list(map(_score_text, rows)), untrained_values)
    means.set_yticks(places, labels)
    means.set(xlabel=f"mean {objective.label}, its 95% interval, and the score")
    for axes in rewards:
        texts = [f"{reward:.3g}" for reward in column(rows, "reward")]
        draw_bars(axes, "reward", 1.0, texts, column(rows, "untrained_reward"))
        axes.set(xlabel=f"mean {look.label(summary['reward'], length=NAME_LENGTH // 2)}")
    by_totals = scored_by_totals(summary)
    bars = outages.barh(places, 100 * column(rows, "dropped_share" if by_totals else "outage_rate"), **bar_style)
    outages.bar_label(bars, fmt="%.2f" if by_totals else "%.1f", padding=3, fontsize=7)
    outages.set(xlabel="dropped bits (%)" if by_totals else "outages (%)")
    for axes, margin in zip((means, outages, *rewards), (0.18, 0.35, 0.3), strict=False):  # room for the texts
        axes.margins(x=margin)
        axes.set_ylim(-0.1, heights.sum() + 0.1)
        axes.grid(False, axis="y")
    for axes in (means, outages):
        axes.set_xlim(left=0)
    outages.set_xlim(right=max(outages.get_xlim()[1], LEAST_DROPPED_AXIS if by_totals else LEAST_OUTAGE_AXIS))
    if means.get_legend_handles_labels()[0]:
        legend_below(figure, [means])
    look.save(figure, folder, "comparison")


def _score_text(row: dict[str, Any]) -> str:
    text = "" if row["score"] is None else f"{row['score']:.1%}"
    return f"{text} ({row['failures']} failed)" if row["failures"] else text
