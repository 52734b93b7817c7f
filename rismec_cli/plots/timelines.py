"""The picture of one episode: a column for each method, with time along each panel."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from baselines.scoring.evaluation import Contest
from baselines.scoring.timelines import Timeline
from rismec_cli.plots.style import COLUMN, PAGE, Look, legend_below, new_figure, printable
from rismec_env.jit import Array

DEVICE_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#332288", "#999933")
LEAST_WIDTH = 2.3  # inches, for a method's column
LEAST_LOSS_SHOWN = 1e-2  # of the most bits served in a frame: a solver's rounding must not fill the panel
LEAST_CHARGE_SHOWN = 1e-3  # in mJ, for the same reason


def _colours(devices: int) -> list[object]:
    if devices <= len(DEVICE_COLOURS):
        return list(DEVICE_COLOURS[:devices])
    return list(colormaps["viridis"](np.linspace(0, 1, devices)))


def _draw_lines(axes: Axes, values: Array) -> None:
    for device, colour in enumerate(_colours(values.shape[1])):
        named = values.shape[1] <= len(DEVICE_COLOURS) or device in (0, values.shape[1] - 1)
        axes.plot(values[:, device], color=colour, linewidth=0.9, label=f"device {device}" if named else None)


def _draw_stacked(axes: Axes, values: Array) -> None:
    edges = np.arange(len(values) + 1) - 0.5
    below = np.zeros(len(values))
    for own, colour in zip(values.T, _colours(values.shape[1]), strict=True):
        axes.stairs(below + own, edges, baseline=below, fill=True, color=colour, linewidth=0)
        below = below + own


@printable
def plot_timelines(lines: Mapping[str, Timeline], contest: Contest, folder: Path, look: Look) -> None:
    objective = contest.goal.definition
    count = len(lines)
    width = COLUMN if count == 1 else max(PAGE, LEAST_WIDTH * count)
    work, lost = ("demand", "missed") if contest.kind.has_demand else ("queue", "dropped")
    labels = ("|g|²|h|² (dB)", f"{work} (kbit)", "served (kbit)", f"{lost} (kbit)", "battery (mJ)")
    figure, panels = new_figure(count, (width, 5.6), rows=len(labels), sharex=True, sharey="row")
    for place, (name, line) in enumerate(lines.items()):
        gains, queues, served, losses, batteries = panels[place::count]
        _draw_lines(gains, line.gains)
        _draw_lines(queues, line.work / 1e3)
        _draw_stacked(served, line.served / 1e3)
        _draw_stacked(losses, line.lost / 1e3)
        _draw_lines(batteries, line.battery * 1e3)
        gains.set_title(f"{look.label(name)}\n{objective.label} = {line.value / objective.unit:.3g}", weight="bold")
        batteries.set_xlabel("frame")
        batteries.locator_params(axis="x", integer=True, min_n_ticks=1)
    first_column = panels[::count]
    for axes, label in zip(first_column, labels, strict=True):
        axes.set_ylabel(label)
    _, queues, served, losses, batteries = first_column
    for axes in (queues, served):
        axes.set_ylim(bottom=0)
    batteries.set_ylim(0, max(batteries.get_ylim()[1], LEAST_CHARGE_SHOWN))
    losses.set_ylim(0, max(losses.get_ylim()[1], LEAST_LOSS_SHOWN * served.get_ylim()[1]))
    legend_below(figure, panels[:1], len(DEVICE_COLOURS))
    look.save(figure, folder, "explanation")
