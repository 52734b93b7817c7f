"""The plots of an evaluation, and of the suite."""

from array import array
from collections import defaultdict
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from baselines import load_summary
from baselines.scoring.metrics import Metrics
from baselines.scoring.reports.folders import Json, column, estimates, read_record, read_rows
from baselines.scoring.reports.report import metrics_of
from baselines.scoring.running.policies import REFINED, SOLVED
from baselines.scoring.statistics import Row
from rismec_cli.plots.methods import UNAWARE, Style, split_name, styles_of
from rismec_cli.plots.style import (
    COLUMN,
    PAGE,
    Look,
    in_fitting_unit,
    legend_below,
    literal,
    new_figure,
    printable,
    spaced_markers,
    staggered,
)
from rismec_env.arrays import Array

MOST_STEPS = 2000  # of a distribution's curve
NAME_LENGTH = 36  # characters in a line of a bar's name
AXIS_LENGTH = 60  # and in a line of a wide axis's label
BAR_OPACITY = 0.6
HATCHES = {"": "", SOLVED: "////", REFINED: "xxxx"}  # by the suffix of a row's name
UNTRAINED: Style = {"linewidth": 0.5, "markersize": 2.5, "markeredgewidth": 0.4, "alpha": 0.7}
ROW_SPREAD = 0.6  # of a task's row, over which the methods are set apart so that equal scores all show


@printable
def plot_evaluation(source: Path, folder: Path, look: Look) -> None:
    summary = load_summary(source)
    _plot_distribution(summary, source, folder, look)
    _plot_comparison(summary, folder, look)


def _shown_metrics(summary: Json) -> Metrics:
    return in_fitting_unit(metrics_of(summary), max(row["value"] or 0 for row in summary["methods"].values()))


def _remark(summary: Json, method: str) -> str:
    return UNAWARE if method in summary.get("unaware", ()) else ""


def _plot_distribution(summary: Json, source: Path, folder: Path, look: Look) -> None:
    metrics = _shown_metrics(summary)
    objective = metrics.objective
    methods = summary["methods"]
    group_of: dict[str, str] = {member: name for name, row in methods.items() for member in row.get("seeds", ())}
    values: dict[str, array[float]] = defaultdict(lambda: array("d"))
    for row in read_rows(source / "draws.csv"):
        if row["feasible"] != "failed":
            value = metrics.stored_value(row)
            values[group_of.get(row["method"]) or row["method"]].append(value / objective.unit)
    figure, (axes,) = new_figure(size=(COLUMN, 2.5))
    styles = styles_of(values)
    for stagger, (name, own) in staggered(values.items()):
        shares = np.linspace(0, 1, min(len(own), MOST_STEPS) + 1)
        quantiles = np.quantile(own, shares, method="inverted_cdf")
        label = look.label(name, _remark(summary, name))
        axes.step(quantiles, shares, where="post", label=label, markevery=spaced_markers(stagger), **styles[name])
    axes.set(
        xlabel=literal(metrics.draw_label.format(objective.label), AXIS_LENGTH),
        ylabel=f"share of {metrics.draw_name}s at or below",
        ylim=(0, 1.01),
    )
    legend_below(figure, [axes])
    look.save(figure, folder, "distribution")


def _plot_comparison(summary: Json, folder: Path, look: Look) -> None:
    metrics = _shown_metrics(summary)
    objective = metrics.objective
    methods = summary["methods"]
    names = sorted(methods, key=lambda name: methods[name]["value"] or 0)
    rows = [methods[name] for name in names]
    styles = styles_of(names)
    further = {metric.key: literal(metric.label, NAME_LENGTH // 2) for metric in metrics.minimised}
    if summary.get("reward"):
        further["reward"] = f"mean {look.label(summary['reward'], length=NAME_LENGTH // 2)}"
    widths = (3, 1, *[1.6] * len(further))
    labels = [look.label(name, _remark(summary, name), NAME_LENGTH) for name in names]
    heights = np.array([(1 + len(label.splitlines())) / 2 for label in labels])  # in rows: a long name takes more
    places = np.cumsum(heights) - heights / 2
    size = (PAGE, 0.6 + 0.22 * heights.sum())
    figure, (means, losses, *others) = new_figure(len(widths), size, sharey=True, width_ratios=widths)
    colours = [styles[name]["markeredgecolor"] for name in names]
    hatches = [HATCHES[split_name(name)[1]] for name in names]
    bar_style: Style = {
        "color": [(colour, 0 if hatch else BAR_OPACITY) for hatch, colour in zip(hatches, colours, strict=True)],
        "edgecolor": colours,
        "linewidth": 0.6,
        "hatch": hatches,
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
    means.set(xlabel=literal(f"mean {objective.label}, its 95% interval, and the score", AXIS_LENGTH))
    for axes, (key, label) in zip(others, further.items(), strict=True):
        texts = ["" if np.isnan(mean) else f"{mean:.3g}" for mean in column(rows, key)]
        draw_bars(axes, key, 1.0, texts, column(rows, f"untrained_{key}"))
        axes.set(xlabel=label)
    loss = metrics.failure_metric
    bars = losses.barh(places, column(rows, loss.key) / loss.unit, **bar_style)
    losses.bar_label(bars, fmt=f"%.{loss.digits}f", padding=3, fontsize=7)
    losses.set(xlabel=loss.label)
    for axes, margin in zip((means, losses, *others), (0.18, 0.35, 0.4, 0.4), strict=False):  # room for the texts
        axes.margins(x=margin)
        axes.set_ylim(-0.1, heights.sum() + 0.1)
        axes.grid(False, axis="y")
    for axes in (means, losses, *others[: len(metrics.minimised)]):
        axes.set_xlim(left=0)
    losses.set_xlim(right=max(losses.get_xlim()[1], loss.least_top))
    if means.get_legend_handles_labels()[0]:
        legend_below(figure, [means])
    look.save(figure, folder, "comparison")


def _score_text(row: Row) -> str:
    text = "" if row["score"] is None else f"{row['score']:.1%}"
    return f"{text} ({row['failures']} failed)" if row["failures"] else text


@printable
def plot_suite(source: Path, folder: Path, look: Look) -> None:
    """Each named task's scores, beside the distribution of the random networks'."""
    summary = read_record(source / "suite.json")
    methods = list(next(iter(summary["groups"].values())))
    family = [task for task in summary["tasks"].values() if task["group"] == "family"]
    listed = {name: task for name, task in summary["tasks"].items() if task["group"] != "family"}
    # Groups on random networks, such as those with antennas, have too many tasks for a row each.
    listed = {name: task for name, task in listed.items() if "family" not in name} or listed
    row_height = max(0.14, 0.03 * len(methods))  # inches
    size = PAGE if listed and family else COLUMN, max(2.6, 0.6 + row_height * len(listed))
    figure, panels = new_figure(bool(listed) + bool(family), size)
    styles = styles_of(methods)
    any_untrained = False
    for stagger, method in staggered(methods):
        series = {"score": styles[method] | {"label": look.label(method)}}
        if any(task["methods"][method].get("untrained_score") is not None for task in summary["tasks"].values()):
            series["untrained_score"] = styles[method] | UNTRAINED
            any_untrained = True
        for key, style in series.items():
            if listed:
                rows = np.arange(len(listed)) + ROW_SPREAD * (stagger - 0.5)
                unjoined: Style = style | {"linestyle": ""}
                panels[0].plot(_scores(list(listed.values()), method, key), rows, **unjoined)
            if family:
                _draw_distribution(panels[-1], _scores(family, method, key), stagger, style)
    if any_untrained:
        key_style: Style = UNTRAINED | {"color": "black", "marker": "o", "linestyle": "-" if family else ""}
        panels[-1].plot([], [], label="small markers: untrained", **key_style)
    if listed:
        panels[0].set_yticks(range(len(listed)), list(listed))
        panels[0].set_yticks(np.arange(len(listed)) + 0.5, minor=True)
        panels[0].tick_params(axis="y", which="minor", length=0)
        panels[0].grid(False, axis="y")
        panels[0].grid(axis="y", which="minor", alpha=0.3, linewidth=0.5)
        panels[0].set(xlabel="score (%)", ylim=(len(listed) - 0.5, -0.5))
    if family:
        label = f"share of the {len(family)} random networks\nat or below (%)"
        panels[-1].set(xlabel="score (%)", ylabel=label, ylim=(0, 101))
    legend_below(figure, panels[-1:])
    look.save(figure, folder, "suite")


def _scores(tasks: list[Row], method: str, key: str) -> Array:
    """In percent. A missing score is NaN, which is not drawn."""
    return 100 * np.array([task["methods"][method].get(key) for task in tasks], float)


def _draw_distribution(axes: Axes, scores: Array, stagger: float, style: Style) -> None:
    scores = scores[~np.isnan(scores)]
    if not len(scores):
        return
    shares = 100 * np.arange(len(scores) + 1) / len(scores)
    steps = np.sort([scores.min(), *scores])
    axes.step(steps, shares, where="post", markevery=spaced_markers(stagger), **style)
