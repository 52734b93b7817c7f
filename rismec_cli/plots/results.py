"""Plots of training, evaluation and sweeps."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import EngFormatter

from baselines import Report
from baselines.scoring.tables import QUANTITIES
from rismec_cli.plots.style import band, legend_below, literal, new_figure, save, series_style
from rismec_env.jit import Array
from rismec_env.scenario import FIELDS


def _estimates(rows: Sequence[dict[str, Any]], key: str) -> Array:
    return np.array([[row.get(key), row.get(f"{key}_ci")] for row in rows], dtype=float).T


def plot_learning_curve(folder: Path) -> None:
    with open(folder / "learning_curve.csv", newline="") as file:
        rows = [
            [float(row[name] or "nan") for name in ("steps", "score", "outage_rate")] for row in csv.DictReader(file)
        ]
    steps, score, outages = np.array(rows).T
    figure, (axes,) = new_figure()
    axes.plot(steps, 100 * score, label="score (share of the oracle's mean)", **series_style(0))
    axes.plot(steps, 100 * outages, label="outage rate", **series_style(1))
    axes.set(xlabel="env steps", ylabel="on validation draws (%)", title=literal(folder.resolve().name))
    axes.set_ylim(bottom=0)
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.legend()
    save(figure, folder / "learning_curve.png")


def plot_report(report: Report, folder: Path) -> None:
    label, unit = QUANTITIES[report.goal.objective]
    figure, (axes,) = new_figure()
    for number, (name, results) in enumerate(report.results.items()):
        values = results.value[~np.isnan(results.value)] / unit
        if len(values):
            shares = np.linspace(0, 1, min(len(values), 2000) + 1)
            quantiles = np.quantile(values, shares, method="inverted_cdf")
            axes.step(
                quantiles,
                shares,
                where="post",
                label=literal(name),
                markevery=(0.02 * number, 0.2),
                **series_style(number),
            )
    axes.set(xlabel=f"{label}; an outage counts as 0", ylabel="share of draws at or below", ylim=(0, 1.01))
    legend_below(figure, axes, 3)
    save(figure, folder / "distribution.png")

    names = sorted(report.methods, key=lambda name: report.methods[name]["value"] or 0)
    rows = [report.methods[name] for name in names]
    figure, (means, outages) = new_figure(2, (8.4, 1.1 + 0.4 * len(names)), sharey=True, width_ratios=(3, 1))
    mean, half_width = np.nan_to_num(_estimates(rows, "value") / unit)
    bars = means.barh(range(len(names)), mean, xerr=half_width, color="#56B4E9", capsize=2)
    texts = [
        ("" if row["score"] is None else f"{row['score']:.1%}")
        + (f" ({row['failures']} failed)" if row["failures"] else "")
        for row in rows
    ]
    means.bar_label(bars, texts, padding=4, fontsize=9)
    means.set_yticks(range(len(names)), [literal(name) for name in names])
    means.set(xlabel=f"mean {label}, its 95% interval, and the score")
    rates = 100 * _estimates(rows, "outage_rate")[0]
    outages.bar_label(outages.barh(range(len(names)), rates, color="0.6"), fmt="%.1f", padding=3, fontsize=9)
    outages.set(xlabel="outages (%)")
    for axes, margin in ((means, 0.14), (outages, 0.3)):
        axes.margins(x=margin)
        axes.grid(False, axis="y")
    save(figure, folder / "comparison.png")


def plot_sweep(field: str, values: Sequence[Any], typed: Sequence[str], reports: Sequence[Report], path: Path) -> None:
    label, unit = QUANTITIES[reports[0].goal.objective]
    numeric = all(isinstance(value, int | float) for value in values)
    order = np.argsort(values) if numeric else np.arange(len(values))
    x = np.array(values)[order] if numeric else order
    figure, (means, outages) = new_figure(2, (9.6, 4.4))
    for number, name in enumerate(dict.fromkeys(name for report in reports for name in report.methods)):
        rows = [reports[index].methods.get(name, {}) for index in order]
        band(means, x, _estimates(rows, "value") / unit, name, series_style(number))
        band(outages, x, 100 * _estimates(rows, "outage_rate"), name, series_style(number))
    si_unit = FIELDS[field].metadata["unit"]
    for axes, quantity in ((means, f"mean {label}"), (outages, "outages (%)")):
        axes.set(
            xlabel=field + (f" ({si_unit})" if numeric and si_unit not in ("", "ratio") else ""),
            ylabel=quantity,
        )
        axes.set_ylim(bottom=0)
        if not numeric:
            axes.set_xticks(x, [literal(text) for text in typed], rotation=20)
        elif x[0] > 0 and x[-1] >= 30 * x[0]:
            axes.set_xscale("log")
    legend_below(figure, means, 4)
    save(figure, path)
