"""The plot of the suite."""

from pathlib import Path
from typing import Any

import numpy as np

from rismec_cli.plots.stored import read_record
from rismec_cli.plots.style import COLUMN, PAGE, Look, legend_below, new_figure, printable, styles_of


@printable
def plot_suite(source: Path, folder: Path, look: Look) -> None:
    """Each named task's scores, beside the distribution of the random networks'."""
    summary = read_record(source / "suite.json")
    methods = list(next(iter(summary["groups"].values())))
    family = [task for task in summary["tasks"].values() if task["group"] == "family"]
    listed = {name: task for name, task in summary["tasks"].items() if task["group"] != "family"}
    listed = {name: task for name, task in listed.items() if "family" not in name} or listed
    size = PAGE if listed and family else COLUMN, max(2.6, 0.6 + 0.12 * len(listed))
    figure, panels = new_figure(bool(listed) + bool(family), size)
    styles = styles_of(methods)
    series: list[tuple[str, str, dict[str, Any]]] = [
        (method, "score", styles[method] | {"label": look.label(method)}) for method in methods
    ]
    for method in methods:
        if any(task["methods"][method].get("untrained_score") is not None for task in summary["tasks"].values()):
            faint = {"label": f"{look.label(method)}, untrained", "fillstyle": "none", "linestyle": ":", "alpha": 0.6}
            series.append((method, "untrained_score", styles[method] | faint))
    for method, key, style in series:
        if listed:
            scores = [100 * (task["methods"][method][key] or 0) for task in listed.values()]
            unjoined: dict[str, Any] = style | {"linestyle": ""}
            panels[0].plot(scores, range(len(listed)), **unjoined)
        if family:
            scores = sorted(100 * (task["methods"][method][key] or 0) for task in family)
            shares = 100 * np.arange(1, len(scores) + 1) / len(scores)
            panels[-1].step(scores, shares, where="post", markevery=0.15, **style)
    if listed:
        panels[0].set_yticks(range(len(listed)), list(listed))
        panels[0].set(xlabel="score (%)", ylim=(len(listed) - 0.5, -0.5))
    if family:
        label = f"share of the family's {len(family)} networks at or below (%)"
        panels[-1].set(xlabel="score (%)", ylabel=label, ylim=(0, 101))
    legend_below(figure, panels[-1:])
    look.save(figure, folder, "suite")
