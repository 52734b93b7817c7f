"""Learning curves."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.ticker import EngFormatter

from baselines.scoring.intervals import mean_interval
from rismec_cli.plots.stored import column, read_record, read_rows
from rismec_cli.plots.style import COLUMN, Look, band, legend_below, new_figure, printable, styles_of
from rismec_env.errors import warn
from rismec_env.jit import Array


def _mean_curve(runs: Sequence[Path], key: str) -> tuple[Array, Array]:
    """The steps that all runs have reached, and the mean there with its interval over the runs."""
    curves = [list(read_rows(run / "learning_curve.csv")) for run in runs]
    steps = min((column(rows, "steps") for rows in curves), key=np.max)
    values = np.array([np.interp(steps, column(rows, "steps"), column(rows, key)) for rows in curves])
    return steps, 100 * np.array([mean_interval(at) for at in values.T], dtype=float).T


@printable
def plot_learning(groups: Mapping[str, Sequence[Path]], folder: Path, stem: str, look: Look) -> None:
    """Each group's mean score on validation draws, with a 95% band over its seeds."""
    figure, (scores, outages) = new_figure(1, (COLUMN, 2.9), rows=2, sharex=True, height_ratios=(3, 1))
    styles = styles_of([*groups, "oracle", "focus"])
    for number, (name, runs) in enumerate(groups.items()):
        label = look.label(name) + f" ({len(runs)} seeds)" * (len(runs) > 1)
        for axes, key in ((scores, "score"), (outages, "outage_rate")):
            steps, curve = _mean_curve(runs, key)
            every = max(len(steps) // 8, 1)
            band(axes, steps, curve, label, styles[name] | {"markevery": (number % every, every)})
    records = [read_record(run / "run.json") for runs in groups.values() for run in runs]
    focus = [record["focus_score"] for record in records if record.get("focus_score") is not None]
    tasks = [(record["scenario"], record["settings"]["objective"], record.get("family")) for record in records]
    if any(task != tasks[0] for task in tasks) or (focus and np.ptp(focus) > 1e-3):
        warn("these runs were validated on different draws or objectives, so focus gets no line")
        focus = []
    for name, level in {"oracle": 1.0, **({"focus": focus[0]} if focus else {})}.items():
        scores.axhline(100 * level, label=look.label(name), **styles[name], clip_on=False)
    scores.set(ylabel="validation score (%)")
    outages.set(xlabel="env steps", ylabel="outages (%)")
    outages.set_ylim(bottom=0)
    outages.xaxis.set_major_formatter(EngFormatter(sep=""))
    legend_below(figure, [scores])
    look.save(figure, folder, stem)
