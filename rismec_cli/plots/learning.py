"""Learning curves."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from baselines.scoring.metrics import OUTAGES, Metrics, metrics_for, stored_kind
from baselines.scoring.reports.folders import RUN_FORMAT_VERSION, Json, column, read_record, read_rows
from baselines.scoring.statistics import mean_interval
from rismec_cli.plots.methods import Style, styles_of
from rismec_cli.plots.style import (
    COLUMN,
    Look,
    draw_curve,
    draw_error_bars,
    legend_below,
    new_figure,
    printable,
    staggered,
    start_at_zero,
)
from rismec_env.arrays import Array
from rismec_env.errors import warn

UNTRAINED_LINE: Style = {"linewidth": 2.5, "alpha": 0.2}  # unlike any method's dashes
LEVEL_MARKERS = np.array([0, 0.25, 0.5, 0.75, 1])  # along a baseline's level, as shares of the steps


class _Panel(NamedTuple):
    column: str
    factor: float
    label: str
    height: float


def _mean_curve(runs: Sequence[Path], key: str) -> tuple[Array, Array]:
    """The steps that all runs have reached, and the mean there with its interval over the runs."""
    curves = [list(read_rows(run / "learning_curve.csv")) for run in runs]
    steps = min((column(rows, "steps") for rows in curves), key=np.max)
    values = np.array([np.interp(steps, column(rows, "steps"), column(rows, key)) for rows in curves])
    return steps, np.array([mean_interval(at) for at in values.T], dtype=float).T


def _metrics_of(record: Json) -> Metrics:
    episode = stored_kind(record, record)
    reference = record.get("validation_reference")
    if "model" in record["scenario"]:  # which is stored only if it is not the paper's
        reference = "multistart-perfect" if record["scenario"]["csi_error"] else "multistart"
    return metrics_for(episode, record["settings"]["objective"], reference)


def _panels(records: Sequence[Json]) -> list[_Panel]:
    """The last two are the score and the outages."""
    outage_labels = {_metrics_of(record).outage_label for record in records}
    panels = [
        _Panel("score", 100, "validation score (%)", 3),
        _Panel(OUTAGES.key, 100, outage_labels.pop() if len(outage_labels) == 1 else OUTAGES.label, 1.2),
    ]
    rewards = {record["settings"].get("reward") for record in records}
    if len(rewards) == 1 and None not in rewards:
        panels.insert(0, _Panel("reward", 1, "validation reward", 2))
    return panels


def _levels(records: Sequence[Json]) -> dict[str, float]:
    """The scores of the reference and of the heuristic, where they are the same for all runs."""
    references = {_metrics_of(record).reference_name for record in records}
    heuristic = records[0].get("heuristic", "focus")
    if len(references) > 1:
        warn(f"these runs' scores are shares of different methods: {' and '.join(sorted(references))}")
        return {}
    levels = {references.pop(): 1.0}
    # `focus_score` is the stored name of any heuristic's score, on queues too.
    scores = [record["focus_score"] for record in records if record.get("focus_score") is not None]
    tasks = [(record["scenario"], record["settings"]["objective"], record.get("family")) for record in records]
    if any(task != tasks[0] for task in tasks) or (scores and np.ptp(scores) > 1e-3):
        warn(f"these runs were validated on different draws or objectives, so {heuristic} gets no line")
    elif scores:
        levels[heuristic] = scores[0]
    return levels


@printable
def plot_learning(groups: Mapping[str, Sequence[Path]], folder: Path, stem: str, look: Look) -> None:
    """Each group's mean score on validation draws, its 95% interval over the seeds, and its untrained score."""
    records = [read_record(run / "run.json", RUN_FORMAT_VERSION) for runs in groups.values() for run in runs]
    shown = _panels(records)
    levels = _levels(records)
    heights = [panel.height for panel in shown]
    size = COLUMN, 0.5 + 0.6 * sum(heights)
    figure, panels = new_figure(1, size, rows=len(shown), sharex=True, height_ratios=heights)
    scores, outages = panels[-2:]
    styles = styles_of([*groups, *levels])
    start = "initial" if any(record.get("init") for record in records) else "untrained"
    last_step = 1.0
    for stagger, (name, runs) in staggered(groups.items()):
        seeds = f"{len(runs)} seeds, " if len(runs) > 1 else ""
        _, (mean_scores, _) = _mean_curve(runs, "score")
        label = look.label(name, f"{seeds}{start} {mean_scores[0]:.1%}")
        for axes, panel in zip(panels, shown, strict=True):
            steps, curve = _mean_curve(runs, panel.column)
            estimate = panel.factor * curve
            draw_curve(axes, steps, estimate[0], label, styles[name], stagger)
            axes.set(ylabel=panel.label)
            if axes is outages:
                draw_error_bars(axes, steps, estimate, styles[name], stagger, OUTAGES.bounds)
            else:
                _draw_band(axes, steps, estimate, styles[name], axes is scores)
                axes.axhline(estimate[0, 0], color=styles[name]["color"], **UNTRAINED_LINE)
            last_step = max(last_step, steps[-1])
    scores.plot([], [], color="black", **UNTRAINED_LINE, label=f"{start} level")
    for name, level in levels.items():
        scores.plot(
            last_step * LEVEL_MARKERS, [100 * level] * len(LEVEL_MARKERS), label=look.label(name), **styles[name]
        )
    outages.set(xlabel="environment steps")
    start_at_zero(outages, OUTAGES.least_top)
    outages.locator_params(axis="x", integer=True)
    outages.xaxis.set_major_formatter(EngFormatter(sep=""))
    figure.align_ylabels()
    legend_below(figure, [scores])
    look.save(figure, folder, stem)


def _draw_band(axes: Axes, steps: Array, estimate: Array, style: Style, is_score: bool) -> None:
    mean, half_width = estimate
    low = np.maximum(mean - half_width, 0) if is_score else mean - half_width
    axes.fill_between(steps, low, mean + half_width, color=style["color"], alpha=0.13, linewidth=0)
