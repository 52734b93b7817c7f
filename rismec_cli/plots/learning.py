"""Learning curves."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import EngFormatter

from baselines.scoring.statistics.intervals import mean_interval
from rismec_cli.plots.stored import column, read_record, read_rows
from rismec_cli.plots.style import COLUMN, Look, band, legend_below, new_figure, printable, styles_of
from rismec_env.errors import warn
from rismec_env.jit import Array


def _mean_curve(runs: Sequence[Path], key: str) -> tuple[Array, Array]:
    """The steps that all runs have reached, and the mean there with its interval over the runs."""
    curves = [list(read_rows(run / "learning_curve.csv")) for run in runs]
    steps = min((column(rows, "steps") for rows in curves), key=np.max)
    values = np.array([np.interp(steps, column(rows, "steps"), column(rows, key)) for rows in curves])
    return steps, np.array([mean_interval(at) for at in values.T], dtype=float).T


RUN_FORMAT_VERSION = 2  # the newest that is known here
MARKERS_PER_CURVE = 8
UNTRAINED_LINE: dict[str, Any] = {"linewidth": 2.5, "alpha": 0.2}  # unlike any method's dashes


@printable
def plot_learning(groups: Mapping[str, Sequence[Path]], folder: Path, stem: str, look: Look) -> None:
    """Each group's mean score on validation draws, with a 95% band over its seeds, and the level where it starts."""
    records = [read_record(run / "run.json", RUN_FORMAT_VERSION) for runs in groups.values() for run in runs]
    rewards = {record["settings"].get("reward") for record in records}
    # For each panel: its column, the factor on it, its label and its height.
    shown = [("score", 100, "validation score (%)", 3), ("outage_rate", 100, "outages (%)", 1)]
    if len(rewards) == 1 and None not in rewards:
        shown.insert(0, ("reward", 1, "validation reward", 2))
    heights = [height for *_, height in shown]
    figure, panels = new_figure(
        1, (COLUMN, 0.5 + 0.6 * sum(heights)), rows=len(shown), sharex=True, height_ratios=heights
    )
    scores, outages = panels[-2:]
    reference = records[0].get("validation_reference", "oracle")
    heuristic = records[0].get("heuristic", "focus")
    styles = styles_of([*groups, reference, heuristic])
    for number, (name, runs) in enumerate(groups.items()):
        seeds = f"{len(runs)} seeds, " if len(runs) > 1 else ""
        untrained = _mean_curve(runs, "score")[1][0, 0]
        label = f"{look.label(name)} ({seeds}untrained {untrained:.1%})"
        for axes, (key, factor, quantity, _) in zip(panels, shown, strict=True):
            steps, curve = _mean_curve(runs, key)
            every = max(len(steps) // MARKERS_PER_CURVE, 1)
            band(axes, steps, factor * curve, label, styles[name] | {"markevery": (number % every, every)})
            axes.set(ylabel=quantity)
            if axes is not outages:
                axes.axhline(factor * curve[0, 0], color=styles[name]["color"], **UNTRAINED_LINE)
    scores.plot([], [], color="black", **UNTRAINED_LINE, label="untrained level")
    focus = [record["focus_score"] for record in records if record.get("focus_score") is not None]
    tasks = [(record["scenario"], record["settings"]["objective"], record.get("family")) for record in records]
    if any(task != tasks[0] for task in tasks) or (focus and np.ptp(focus) > 1e-3):
        warn(f"these runs were validated on different draws or objectives, so {heuristic} gets no line")
        focus = []
    for name, level in {reference: 1.0, **({heuristic: focus[0]} if focus else {})}.items():
        scores.axhline(100 * level, label=look.label(name), **styles[name], clip_on=False)
    outages.set(xlabel="env steps")
    outages.set_ylim(bottom=0)
    outages.xaxis.set_major_formatter(EngFormatter(sep=""))
    legend_below(figure, [scores])
    look.save(figure, folder, stem)
