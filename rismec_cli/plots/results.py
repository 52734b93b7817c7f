"""Plots of an evaluation."""

from array import array
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from baselines import load_summary
from baselines.scoring.tables import QUANTITIES
from rismec_cli.plots.stored import column, estimates, read_rows
from rismec_cli.plots.style import COLUMN, PAGE, Look, legend_below, new_figure, printable, styles_of

_COLUMNS = {"efficiency": "energy_efficiency", "throughput": "bits", "tchebycheff": "tchebycheff_reward"}


@printable
def plot_evaluation(source: Path, folder: Path, look: Look) -> None:
    summary = load_summary(source)
    _plot_distribution(summary, source, folder, look)
    _plot_comparison(summary, folder, look)


def _plot_distribution(summary: dict[str, Any], source: Path, folder: Path, look: Look) -> None:
    (label, unit), methods = QUANTITIES[summary["objective"]], summary["methods"]
    group_of: dict[str, str] = {member: name for name, row in methods.items() for member in row.get("seeds", ())}
    values: dict[str, Any] = defaultdict(lambda: array("d"))
    for row in read_rows(source / "draws.csv"):
        if row["feasible"] != "failed":
            value = int(row["feasible"]) * float(row[_COLUMNS[summary["objective"]]])
            values[group_of.get(row["method"]) or row["method"]].append(value / unit)
    figure, (axes,) = new_figure(size=(COLUMN, 2.5))
    styles = styles_of(values)
    for number, (name, own) in enumerate(values.items()):
        shares = np.linspace(0, 1, min(len(own), 2000) + 1)
        quantiles = np.quantile(own, shares, method="inverted_cdf")
        marks = (0.2 * number / len(values), 0.2)
        axes.step(quantiles, shares, where="post", label=look.label(name), markevery=marks, **styles[name])
    axes.set(xlabel=f"{label}; an outage counts as 0", ylabel="share of draws at or below", ylim=(0, 1.01))
    legend_below(figure, [axes])
    look.save(figure, folder, "distribution")


def _plot_comparison(summary: dict[str, Any], folder: Path, look: Look) -> None:
    (label, unit), methods = QUANTITIES[summary["objective"]], summary["methods"]
    names = sorted(methods, key=lambda name: methods[name]["value"] or 0)
    rows, styles, places = [methods[name] for name in names], styles_of(names), range(len(names))
    figure, (means, outages) = new_figure(2, (PAGE, 0.6 + 0.22 * len(names)), sharey=True, width_ratios=(3, 1))
    colours = [(styles[name]["color"], 0.6) for name in names]
    mean, half_width = np.nan_to_num(estimates(rows, "value") / unit)
    bars = means.barh(places, mean, xerr=half_width, color=colours, capsize=2, error_kw={"linewidth": 0.8})
    texts = [
        ("" if row["score"] is None else f"{row['score']:.1%}") + f" ({row['failures']} failed)" * bool(row["failures"])
        for row in rows
    ]
    means.bar_label(bars, texts, padding=4, fontsize=7)
    means.set_yticks(places, [look.label(name) for name in names])
    means.set(xlabel=f"mean {label}, its 95% interval, and the score")
    bars = outages.barh(places, 100 * column(rows, "outage_rate"), color=colours)
    outages.bar_label(bars, fmt="%.1f", padding=3, fontsize=7)
    outages.set(xlabel="outages (%)")
    for axes, margin in ((means, 0.14), (outages, 0.3)):
        axes.margins(x=margin, y=0.02)
        axes.set_xlim(left=0)
        axes.grid(False, axis="y")
    look.save(figure, folder, "comparison")
