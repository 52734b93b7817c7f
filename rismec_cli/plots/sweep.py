"""The plots of a sweep."""

import itertools
import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.ticker import NullFormatter

from baselines.scoring.metrics import REWARD, SERVED_EFFICIENCY, Metric, Metrics, metrics_for, stored_kind
from baselines.scoring.reports.folders import column, estimates, read_record, read_rows
from baselines.scoring.statistics import Row
from rismec_cli.plots.fields import FieldValues, field_values
from rismec_cli.plots.methods import UNAWARE, Style, styles_of
from rismec_cli.plots.style import (
    COLUMN,
    PAGE,
    Look,
    draw_curve,
    draw_error_bars,
    in_fitting_unit,
    legend_below,
    literal,
    log_scale,
    new_figure,
    printable,
    staggered,
    start_at_zero,
)
from rismec_env.arrays import Array

NANOJOULE = 1e-9
MOST_TICKS = 8
TICK_CHARACTERS = 90  # that fit side by side under a row of panels
Y_CHARACTERS = 34  # that fit beside a panel
NEAR_ZERO = 0.2  # of an axis, about the distance between its ticks
MIN_LABEL_DISTANCE = 0.06  # of a panel: closer points share a text
_ENERGY_LABELS = {SERVED_EFFICIENCY.key: "energy per served bit (nJ)", "value": "energy per bit, drops charged (nJ)"}


@dataclass(frozen=True)
class _Sweep:
    x: FieldValues
    titles: list[str]  # for each value of the second field
    curves: list[dict[str, list[Row]]]  # for each of those, each method's rows along x
    metrics: Metrics
    has_reward: bool
    unaware: set[str]  # the methods that do not know the model at some point


def _read(source: Path) -> _Sweep:
    rows = list(read_rows(source / "sweep.csv"))
    field, next_column, *_ = rows[0]  # the swept fields come first
    second_field = None if next_column == "method" else next_column
    record = read_record(source / "sweep.json") if (source / "sweep.json").exists() else {}
    typed = record.get("typed", {})
    units = record.get("units", {})
    x_values = list(dict.fromkeys(row[field] for row in rows))
    x = field_values(field, x_values, typed.get(field, {}), units.get(field, ""))
    if x.numbers is not None:
        order = np.argsort(x.numbers)
        x_values = [x_values[at] for at in order]
        x = replace(x, texts=[x.texts[at] for at in order], numbers=x.numbers[order])
    found = {(row[field], row[second_field] if second_field else "", row["method"]): row for row in rows}
    second_values = list(dict.fromkeys(second for _, second, _ in found))
    titles = [""]
    if second_field:
        shown = field_values(second_field, second_values, typed.get(second_field, {}), units.get(second_field, ""))
        titles = [shown.title(number) for number in range(len(second_values))]
    methods = dict.fromkeys(row["method"] for row in rows)
    curves = [
        {name: [found.get((x_value, second, name), {}) for x_value in x_values] for name in methods}
        for second in second_values
    ]
    metrics = metrics_for(stored_kind(record, rows[0]), rows[0]["objective"])
    metrics = in_fitting_unit(metrics, np.nan_to_num(column(rows, "value")).max())
    unaware = {name for point in record.get("points", ()) for name in point.get("unaware", ())}
    return _Sweep(x, titles, curves, metrics, any(row.get("reward") for row in rows), unaware)


@printable
def plot_sweep(source: Path, folder: Path, look: Look) -> None:
    """With a second field, each of its values gets a row of panels."""
    sweep = _read(source)
    places = np.arange(len(sweep.x.texts)) if sweep.x.numbers is None else sweep.x.numbers
    styles = styles_of(sweep.curves[0])
    metrics = sweep.metrics
    quantities = [metrics.value, *metrics.minimised, *metrics.plotted, *([REWARD] if sweep.has_reward else [])]
    columns = len(quantities)
    rows = len(sweep.curves)
    figure, panels = new_figure(columns, (PAGE, 0.7 + 1.8 * rows), rows=rows, sharex=True, sharey="col")
    for place, quantity in enumerate(quantities):
        own_panels = panels[place::columns]
        for axes, curves, title in zip(own_panels, sweep.curves, sweep.titles, strict=True):
            for stagger, (name, points) in staggered(curves.items()):
                estimate = estimates(points, quantity.key) / quantity.unit
                label = look.label(name, UNAWARE if name in sweep.unaware else "")
                draw_curve(axes, places, estimate[0], label, styles[name], stagger)
                draw_error_bars(axes, places, estimate, styles[name], stagger, quantity.bounds)
            axes.set(ylabel=literal(quantity.label, Y_CHARACTERS), title=literal(title, TICK_CHARACTERS // columns))
        _label_x(own_panels[-1], sweep.x, TICK_CHARACTERS // columns)
        if quantity.bounds[0] == 0:
            start_at_zero(own_panels[-1], quantity.least_top)
    legend_below(figure, panels[:1])
    look.save(figure, folder, "sweep")
    if sweep.metrics.trade_off:
        _plot_energy_delay(sweep, sweep.metrics.trade_off, folder, look)


def _label_x(axes: Axes, x: FieldValues, characters: int) -> None:
    """Ticks stand at the swept values if their texts have room, in a panel that is so many `characters` wide."""
    axes.set_xlabel(literal(x.label, characters))
    longest = max(map(len, x.texts))
    if x.numbers is None:
        step = math.ceil(len(x.texts) / MOST_TICKS)
        texts = [literal(text) for text in x.texts[::step]]
        slanted: Style = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"}
        axes.set_xticks(range(0, len(x.texts), step), texts, **(slanted if longest * len(texts) > characters else {}))
        axes.set_xlim(-0.3, len(x.texts) - 0.7)
        return
    if x.logarithmic:
        log_scale(axes, "x")
    along = np.log(x.numbers) if x.logarithmic else x.numbers
    if np.all(np.diff(along) >= np.ptp(along) * (longest + 1) / characters):
        axes.set_xticks(x.numbers, x.texts)
        axes.xaxis.set_minor_formatter(NullFormatter())
    elif not x.logarithmic:
        axes.locator_params(axis="x", integer=np.array_equal(x.numbers, np.round(x.numbers)), min_n_ticks=1)
        if 0 < x.numbers.min() < NEAR_ZERO * x.numbers.max():
            axes.set_xlim(left=0)  # or the first points would lie before the first tick


def _per_bit(points: list[Row], key: str, half_widths: int = 0) -> Array:
    """In nJ per bit, at so many half-widths from the mean of `key`, in bit/J. NaN where that is not positive."""
    mean, half_width = estimates(points, key)
    efficiency = mean + half_widths * half_width if half_widths else mean
    return 1 / (np.where(efficiency > 0, efficiency, np.nan) * NANOJOULE)


def _plot_energy_delay(sweep: _Sweep, delay: Metric, folder: Path, look: Look) -> None:
    """A curve for each method, without and with the charge for drops. Each value of a second field has a row."""
    styles = styles_of(sweep.curves[0])
    all_points = [point for curves in sweep.curves for points in curves.values() for point in points]
    keys = [key for key in _ENERGY_LABELS if any(key in point for point in all_points)]  # old results have only one
    rows = len(sweep.curves)
    size = (PAGE if len(keys) > 1 else COLUMN, 0.6 + 2.2 * rows)
    figure, panels = new_figure(len(keys), size, rows=rows, sharex=True, sharey=True)
    drawn = list(zip(panels, itertools.product(zip(sweep.curves, sweep.titles, strict=True), keys), strict=True))
    for axes, ((curves, title), key) in drawn:
        for stagger, (name, points) in staggered(curves.items()):
            draw_curve(axes, column(points, delay.key), _per_bit(points, key), look.label(name), styles[name], stagger)
        axes.set(ylabel=_ENERGY_LABELS[key], title=literal(title))
        axes.margins(0.16, 0.12)
    for axes in panels:
        log_scale(axes, "y")
    # An interval of EE that reaches 0 has no upper end here, so the means set the limits.
    bottom, top = panels[0].get_ylim()
    panels[0].set_ylim(bottom, top)  # freezes them
    for axes, ((curves, _), key) in drawn:
        ends = []
        for name, points in curves.items():
            delays = column(points, delay.key)
            highest = np.nan_to_num(_per_bit(points, key, -1), nan=top)
            axes.vlines(delays, _per_bit(points, key, +1), highest, color=styles[name]["color"], linewidth=0.5)
            places = np.column_stack([delays, _per_bit(points, key)])
            if not np.array_equal(places[0], places[-1]):  # a method that the sweep leaves alone is just a point
                ends.append(places[[0, -1]])
        firsts, lasts = np.reshape(ends, (-1, 2, 2)).swapaxes(0, 1)
        _name_points(axes, lasts, sweep.x.texts[-1], side=+1)
        _name_points(axes, firsts, sweep.x.texts[0], side=-1)
    for axes in panels[-len(keys) :]:
        axes.set_xlabel(delay.label)
    legend_below(figure, panels[:1])
    explanation = literal(f"numbers at the curves’ ends: {sweep.x.label}", len(keys) * TICK_CHARACTERS // 2)
    figure.suptitle(explanation, fontsize=7)
    look.save(figure, folder, "energy_delay")


def _name_points(axes: Axes, points: Array, text: str, side: int) -> None:
    """Write `text` to the left (−1) or right (+1) of each point. Points that are close together share one."""
    to_panel = axes.transScale + axes.transLimits
    named: list[Array] = []
    for point in points[np.isfinite(points).all(axis=1)]:
        place = to_panel.transform(point)
        if all(np.abs(place - other).max() > MIN_LABEL_DISTANCE for other in named):
            beside: Style = {
                "textcoords": "offset points",
                "ha": "left" if side > 0 else "right",
                "va": "center",
            }
            halo = [withStroke(linewidth=2, foreground="white")]  # curves and intervals may pass behind it
            axes.annotate(literal(text), tuple(point), (5 * side, 0), fontsize=7, path_effects=halo, **beside)
            named.append(place)
