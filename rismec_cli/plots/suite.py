"""The plot of the suite."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from rismec_cli.plots.curves import spaced_markers, staggered
from rismec_cli.plots.methods import Style, styles_of
from rismec_cli.plots.stored import Row, read_record
from rismec_cli.plots.style import COLUMN, PAGE, Look, legend_below, new_figure, printable
from rismec_env.jit import Array

UNTRAINED: Style = {"linewidth": 0.5, "markersize": 2.5, "markeredgewidth": 0.4, "alpha": 0.7}
ROW_SPREAD = 0.6  # of a task's row, over which the methods are set apart so that equal scores all show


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
