"""The pictures of `explain`. One draw has a row of panels for each method, and one episode a column."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from baselines.scoring.explanation import Account, ModelAccount, Timeline
from baselines.scoring.metrics import Metrics
from rismec_cli.plots.methods import UNAWARE, Style
from rismec_cli.plots.style import (
    COLUMN,
    PAGE,
    Look,
    add_grid,
    blank_figure,
    in_fitting_unit,
    legend_below,
    literal,
    new_figure,
    printable,
    start_at_zero,
)
from rismec_env.arrays import Array
from rismec_env.envs.rendering import (
    device_axis,
    draw_bits,
    draw_energy,
    draw_slack,
    draw_slots,
    draw_variables,
    keep_demand_visible,
    outage_cause,
)

TITLE_LENGTH = 105  # characters in a line over a row of panels
PANELS_PER_DRAW = 4
DRAW_HEIGHT = 1.6  # inches, of those panels
NAME_HEIGHT = 0.13  # of each variable or constraint of another model
AXIS_HEIGHT = 0.5  # of the ticks and the label under those
# Each link's label, its shift from the device's tick, its marker and its colour.
_LINKS = (("from the beacon", -0.2, "o", "black"), ("to the server", 0.2, "s", "#D55E00"))

# Each device's colour, dashes and hatch. More devices than these could not be told apart, and get heat maps.
DEVICES = (
    ("#0072B2", "-", ""),
    ("#E69F00", "--", "//////"),
    ("#8FDCC0", "-", ""),
    ("#882255", ":", "xxxxxx"),
    ("#56B4E9", "-.", "......"),
    ("#000000", (0, (6, 2)), ""),
)
MOST_COLUMNS = 4  # further methods go below, so that the figure keeps to a page's width
BLOCK_HEIGHT = 5.4  # inches, for a row of methods
TITLE_CHARACTERS = 84  # that fit side by side over a page's panels
LEAST_LOSS_SHOWN = 1e-2  # of the most bits served in a frame: a solver's rounding must not fill the panel
LEAST_CHARGE_SHOWN = 1e-3  # in mJ, for the same reason


def _draw_gains(axes: Axes, account: Account) -> None:
    count = account.scenario.num_devices
    size = float(np.clip(36 / count, 1.5, 3.5))  # in points: two markers must fit each device's share of the panel
    for (link, shift, marker, colour), (bare, helped) in zip(_LINKS, np.split(account.gains, 2, axis=1), strict=True):
        places = np.arange(count) + shift
        axes.plot([places] * 2, [bare, helped], color="0.6", linewidth=0.5)
        style: Style = {"marker": marker, "linestyle": "", "color": colour, "markersize": size, "markeredgewidth": 0.5}
        axes.plot(places, bare, fillstyle="none", label=f"{link}, no RIS", **style)
        if not np.array_equal(bare, helped):  # the method has a surface
            axes.plot(places, helped, label=link, **style)
    axes.set(ylabel="gain (dB)")
    device_axis(axes.xaxis, count)


def _verdict(account: Account, metrics: Metrics) -> str:
    objective = in_fitting_unit(metrics, account.value).objective
    if account.gave_up:
        return f"outage. In the plan that misses least, {outage_cause(account.outcome) or 'nothing lacks'}"
    if not account.outcome.feasible:
        return f"outage, since {outage_cause(account.outcome)}"
    if objective.minimised:
        return f"{objective.minimised} = {1 / account.value:.3g}"
    return f"{objective.label} = {account.value / objective.unit:.3g}"


def _panels_for(accounts: Sequence[Account]) -> tuple[Figure, list[Axes]]:
    """A row for each method. Under another model, each is followed by that of its variables and constraints, drawn."""
    first = accounts[0]
    if not isinstance(first, ModelAccount):
        return new_figure(PANELS_PER_DRAW, (PAGE, 0.2 + DRAW_HEIGHT * len(accounts)), rows=len(accounts))
    names = max(len(first.scenario.variables), len(first.sides))
    heights = [DRAW_HEIGHT, AXIS_HEIGHT + NAME_HEIGHT * names] * len(accounts)
    figure = blank_figure((PAGE, 0.2 + sum(heights)))
    grid = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    panels: list[Axes] = []
    for row, account in enumerate(accounts):
        assert isinstance(account, ModelAccount)
        panels += map(add_grid, grid[2 * row].subgridspec(1, PANELS_PER_DRAW).subplots(squeeze=False).flat)
        variables, constraints = grid[2 * row + 1].subgridspec(1, 2).subplots(squeeze=False).flat
        draw_variables(variables, account.scenario, account.outcome)
        draw_slack(constraints, account.outcome)
    return figure, panels


@printable
def plot_explanation(accounts: Mapping[str, Account], metrics: Metrics, folder: Path, look: Look) -> None:
    figure, panels = _panels_for(list(accounts.values()))
    for row, (name, account) in enumerate(accounts.items()):
        gains, slots, bits, energy = panels[PANELS_PER_DRAW * row : PANELS_PER_DRAW * (row + 1)]
        _draw_gains(gains, account)
        draw_slots(slots, account.scenario, account.decision)
        draw_bits(bits, account.scenario.per_device("min_bits"), account.outcome)
        draw_energy(energy, account.scenario.per_device("initial_energy"), account.outcome)
        remark = f" ({UNAWARE})" if account.unaware else ""
        text = literal(f"{look.text(name)}{remark}: {_verdict(account, metrics)}", TITLE_LENGTH)
        # A blank title keeps the room for this text, which may be wider than the panel.
        title = gains.set_title("\n".join(" " for _ in text.splitlines()), loc="left")
        gains.annotate(text, (0, 0), xycoords=title, va="bottom", weight="bold", annotation_clip=False, in_layout=False)
    for column in (panels[at::PANELS_PER_DRAW] for at in range(PANELS_PER_DRAW)):
        limits = np.array([axes.get_ylim() for axes in column])
        for axes in column:
            axes.set_ylim(limits[:, 0].min(), limits[:, 1].max())
    for bits, account in zip(panels[2::PANELS_PER_DRAW], accounts.values(), strict=True):
        keep_demand_visible(bits, account.scenario.per_device("min_bits"))
    legend_below(figure, panels)
    look.save(figure, folder, "explanation")


class _Quantity(NamedTuple):
    label: str
    values: list[Array]  # each method's, as (frames, K)
    stacked: bool = False
    least_top: float | None = 0.0  # None if the axis does not start at 0


def _quantities(lines: Sequence[Timeline], metrics: Metrics) -> list[_Quantity]:
    served = [line.served / 1e3 for line in lines]
    least_loss = LEAST_LOSS_SHOWN * np.sum(served, axis=-1).max()
    return [
        _Quantity("|g|²|h|² (dB)", [line.gains for line in lines], least_top=None),
        _Quantity(f"{metrics.work_name} (kbit)", [line.work / 1e3 for line in lines]),
        _Quantity("served (kbit)", served, stacked=True),
        _Quantity(
            f"{metrics.lost_name} (kbit)", [line.lost / 1e3 for line in lines], stacked=True, least_top=least_loss
        ),
        _Quantity("battery (mJ)", [line.battery * 1e3 for line in lines], least_top=LEAST_CHARGE_SHOWN),
    ]


def _draw_lines(axes: Axes, values: Array) -> None:
    for device, (own, (colour, dashes, _)) in enumerate(zip(values.T, DEVICES, strict=False)):
        marker = "o" if len(own) == 1 else ""  # one frame makes no line
        axes.plot(own, color=colour, linestyle=dashes, marker=marker, linewidth=0.9, label=f"device {device}")


def _draw_stacked(axes: Axes, values: Array) -> None:
    edges = np.arange(len(values) + 1) - 0.5
    below = np.zeros(len(values))
    for device, (own, (colour, _, hatch)) in enumerate(zip(values.T, DEVICES, strict=False)):
        style: Style = {"facecolor": colour, "hatch": hatch, "edgecolor": "white", "linewidth": 0}
        axes.stairs(below + own, edges, baseline=below, fill=True, label=f"device {device}'s share", **style)
        below = below + own


def _draw_curves(panels: Sequence[Axes], quantity: _Quantity) -> None:
    for axes in panels[1:]:
        axes.sharey(panels[0])
    for axes, values in zip(panels, quantity.values, strict=True):
        (_draw_stacked if quantity.stacked else _draw_lines)(axes, values)
        axes.set_ylabel(quantity.label)
    if quantity.least_top is not None:
        start_at_zero(panels[0], quantity.least_top)


def _draw_heat_maps(figure: Figure, panels: Sequence[Axes], quantity: _Quantity, columns: int) -> None:
    known = np.ma.masked_invalid(quantity.values)  # a blocked link has no gain in dB
    scale = Normalize()
    if quantity.least_top is not None:
        scale = Normalize(0, max(known.max(), quantity.least_top) or 1)
    elif known.count():
        scale = Normalize(known.min(), known.max())
    for place, (axes, values) in enumerate(zip(panels, known, strict=True)):
        image = axes.imshow(values.T, norm=scale, cmap="Blues", aspect="auto", interpolation="none", origin="lower")
        axes.grid(False)
        device_axis(axes.yaxis, values.shape[1])
        if place % columns == columns - 1 or axes is panels[-1]:
            figure.colorbar(image, ax=axes, label=quantity.label, aspect=10)


@printable
def plot_timelines(lines: Mapping[str, Timeline], metrics: Metrics, folder: Path, look: Look) -> None:
    objective = metrics.objective
    quantities = _quantities(list(lines.values()), metrics)
    frames, devices = quantities[0].values[0].shape
    blocks = math.ceil(len(lines) / MOST_COLUMNS)
    columns = math.ceil(len(lines) / blocks)
    size = COLUMN if columns == 1 else PAGE, BLOCK_HEIGHT * blocks
    figure, panels = new_figure(columns, size, rows=blocks * len(quantities), sharex=True)
    # With a row for each quantity, and a column for each method.
    grid = np.hstack(np.split(np.array(panels).reshape(-1, columns), blocks))
    for axes in grid[:, len(lines) :].flat:
        axes.remove()
    grid = grid[:, : len(lines)]
    for own_panels, quantity in zip(grid.tolist(), quantities, strict=True):
        if devices <= len(DEVICES):
            _draw_curves(own_panels, quantity)
        else:
            _draw_heat_maps(figure, own_panels, quantity, columns)
    for place, (name, line) in enumerate(lines.items()):
        top, *_, bottom = grid[:, place]
        top.set_title(f"{look.label(name, length=TITLE_CHARACTERS // max(columns, 2))}\n", weight="bold")
        value = f"{objective.label} = {line.value / objective.unit:.3g}"
        top.annotate(value, (0.5, 1), (0, 4), "axes fraction", "offset points", ha="center", fontsize=7)
        bottom.set(xlabel="frame", xlim=(-0.5, frames - 0.5))
        bottom.tick_params(labelbottom=True)
        bottom.locator_params(axis="x", integer=True, min_n_ticks=1)
        for axes in grid[:, place] if place % columns else ():
            axes.set_ylabel("")
            axes.tick_params(labelleft=False)
    figure.align_ylabels()
    if devices <= len(DEVICES):
        legend_below(figure, grid[:, 0].tolist())
    look.save(figure, folder, "explanation")
