"""The plot of the suite."""

from pathlib import Path
from typing import Any

import numpy as np

from rismec_cli.plots.style import legend_below, literal, new_figure, save, series_style


def plot_suite(summary: dict[str, Any], folder: Path) -> None:
    """Each named task's scores, beside the distribution of the family's."""
    methods = list(next(iter(summary["groups"].values())))
    family = [task for task in summary["tasks"].values() if task["group"] == "family"]
    listed = {name: task for name, task in summary["tasks"].items() if task["group"] != "family"}
    figure, panels = new_figure(bool(listed) + bool(family), (8.4, max(3.6, 1.3 + 0.19 * len(listed))))
    for number, method in enumerate(methods):
        style: Any = series_style(number) | {"label": literal(method)}
        if listed:
            scores = [100 * (task["methods"][method]["score"] or 0) for task in listed.values()]
            panels[0].plot(scores, range(len(listed)), **style | {"linestyle": ""})
        if family:
            scores = sorted(100 * (task["methods"][method]["score"] or 0) for task in family)
            shares = 100 * np.arange(1, len(scores) + 1) / len(scores)
            panels[-1].step(scores, shares, where="post", markevery=0.15, **style)
    if listed:
        panels[0].set_yticks(range(len(listed)), list(listed))
        panels[0].set(xlabel="score (%)", ylim=(len(listed) - 0.5, -0.5))
    if family:
        panels[-1].set(
            xlabel="score (%)", ylabel=f"share of the family's {len(family)} networks at or below (%)", ylim=(0, 101)
        )
    legend_below(figure, panels[-1], 4)
    save(figure, folder / "suite.png")
