"""One look for every plot: a two-column journal's sizes, its labels, its legends, and curves with their error bars."""

import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from matplotlib import rc_context
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.ticker import LogLocator, NullFormatter

from baselines.scoring.metrics import Metrics
from rismec_cli.plots.methods import Style, label_of, split_name
from rismec_env.arrays import Array
from rismec_env.files.atomic import replacing
from rismec_env.files.keeping import keeping_old
from rismec_env.units import with_prefix

COLUMN = 3.5  # inches
PAGE = 7.16
_SETTINGS: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "legend.handlelength": 3.6,  # enough for a dash's pattern beside the marker
    "legend.columnspacing": 1.2,
    "legend.labelspacing": 0.35,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "axes.linewidth": 0.6,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": True,
    "hatch.linewidth": 0.4,
    "pdf.fonttype": 42,  # journals refuse the Type 3 fonts that are matplotlib's default
    "svg.fonttype": "path",
    "svg.hashsalt": "rismec",
}
printable = rc_context(_SETTINGS)  # a decorator
_UNDATED = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}
LINE_LENGTH = 44  # characters of a label: more would not fit a column's legend
_MOST_LEGEND_COLUMNS = 6
_TALLEST_LEGEND = 0.3  # of the figure's height

Item = TypeVar("Item")
Bounds = tuple[float, float]  # the values that a quantity can take
NOT_NEGATIVE = (0.0, np.inf)
MOST_MARKERS = 13  # on a curve, each with its error bar: more would run together
_TOP_CURVE = 3  # Matplotlib's z-order, in which plain lines have 2
_MARGIN = 0.04  # of an axis, for half a marker
_MARKER_SPACING = 0.2  # along a dense curve, as a share of the panel's diagonal
# The ticks in each decade, for an axis that spans less than this factor.
_LOG_TICKS = {10: (1, 1.5, 2, 3, 4, 5, 7), 300: (1, 2, 5)}
_SMALL_IN_UNIT = 0.1  # an axis that ends below this has ticks that are mostly zeros
_MOST_PLAIN_SPAN = 1e5  # of an axis whose ticks are written out


def literal(name: str, length: int = LINE_LENGTH) -> str:
    """A user's name as plain text in lines of `length`: no maths between dollar signs, nor hidden by a leading _."""
    # textwrap would not break a run's name at an underscore, nor at a hyphen beside a digit.
    lines = re.findall(rf".{{1,{length}}}(?:$|(?= )|(?<=[-_/]))|.{{{length}}}", " ".join(name.split()))
    text = "\n".join(map(str.strip, lines)).replace("$", r"\$")
    return f"\u200b{text}" if text.startswith("_") else text


@dataclass(frozen=True)
class Look:
    """What a user chooses. Unless plots are `replaced`, an earlier file that differs is kept."""

    formats: Sequence[str] = ("png",)
    labels: dict[str, str] = field(default_factory=dict)
    replaced: bool = False
    usual_labels: dict[str, str] = field(default_factory=dict)  # for the names that `labels` leaves out
    met: set[str] = field(default_factory=set)  # the names that were labelled so far

    def text(self, name: str) -> str:
        """What a method is called. A new label also holds for its rows with a solver's help."""
        self.met.add(name)
        method, suffix = split_name(name)
        if suffix and name not in self.labels:
            return self.text(method) + suffix
        return (self.usual_labels | self.labels).get(name, label_of(name))

    def label(self, name: str, remark: str = "", length: int = LINE_LENGTH) -> str:
        """`text`, ready to be drawn. A `remark` follows it in brackets, and is not broken."""
        label = literal(self.text(name), length)
        if not remark:
            return label
        fits = len(label.rpartition("\n")[2]) + len(remark) < length
        return f"{label} ({remark})" if fits else f"{label}\n({remark})"

    def save(self, figure: Figure, folder: Path, stem: str) -> None:
        for kind in self.formats:
            with (replacing if self.replaced else keeping_old)(folder / f"{stem}.{kind}") as draft:
                figure.savefig(draft, format=kind, metadata=_UNDATED.get(kind))


def in_fitting_unit(metrics: Metrics, largest: float) -> Metrics:
    """With a smaller multiple of the bit, if even the `largest` value is tiny in the objective's usual unit."""
    objective = metrics.objective
    if objective.unit == 1 or not 0 < largest < _SMALL_IN_UNIT * objective.unit:
        return metrics
    unit, symbol = with_prefix(largest, "bit")
    label = objective.label.replace(with_prefix(objective.unit, "bit")[1], symbol)
    return replace(metrics, objective=replace(objective, label=label, unit=unit))


def blank_figure(size: tuple[float, float]) -> Figure:
    return Figure(size, dpi=300, layout="constrained")


def add_grid(axes: Axes) -> Axes:
    axes.grid(alpha=0.3, linewidth=0.5)
    axes.set_axisbelow(True)
    return axes


def new_figure(
    columns: int = 1, size: tuple[float, float] = (COLUMN, 3), rows: int = 1, **shared: Any
) -> tuple[Figure, list[Axes]]:
    figure = blank_figure(size)
    return figure, list(map(add_grid, figure.subplots(rows, columns, squeeze=False, **shared).flat))


def legend_below(figure: Figure, panels: Sequence[Axes]) -> None:
    """In as few rows as fit. The figure grows by the legend's height, and to a page's width if that is too much."""
    entries: list[tuple[Artist, str]] = []
    for axes in panels:
        earlier = {label for _, label in entries}  # within a panel, two methods may have been given one label
        entries += [entry for entry in zip(*axes.get_legend_handles_labels(), strict=True) if entry[1] not in earlier]
    legend = _widest_legend(figure, entries)
    if figure.get_figwidth() < PAGE and legend.get_window_extent().height > _TALLEST_LEGEND * figure.bbox.height:
        legend.remove()
        figure.set_figwidth(PAGE)
        legend = _widest_legend(figure, entries)
    figure.set_figheight(figure.get_figheight() + legend.get_window_extent().height / figure.dpi)


def _widest_legend(figure: Figure, entries: Sequence[tuple[Artist, str]]) -> Legend:
    handles, labels = zip(*entries, strict=True)
    most = min(len(entries), _MOST_LEGEND_COLUMNS)
    # Of the numbers of columns that need equally many rows, the least fills them most evenly.
    choices = {math.ceil(len(entries) / columns): columns for columns in range(most, 0, -1)}
    for columns in choices.values():
        legend = figure.legend(handles, labels, loc="outside lower center", ncols=columns)
        if columns == 1 or legend.get_window_extent().width <= figure.bbox.width:
            break
        legend.remove()
    return legend


def staggered(curves: Collection[Item]) -> Iterator[tuple[float, Item]]:
    """Each of a panel's curves with its own offset, from 0 to 1, so that overlapping curves' markers stay apart."""
    return (((number + 0.5) / len(curves), curve) for number, curve in enumerate(curves))


def spaced_markers(stagger: float) -> tuple[float, float]:
    """`markevery` for a dense curve."""
    return stagger * _MARKER_SPACING, _MARKER_SPACING


def _marked_points(count: int, stagger: float) -> slice:
    step = math.ceil(count / MOST_MARKERS) or 1
    return slice(int(stagger * step), None, step)


def draw_curve(axes: Axes, x: Array, mean: Array, label: str, style: Style, stagger: float) -> None:
    """The earlier of a panel's curves lie on top, so that no baseline hides a user's method."""
    axes.plot(x, mean, label=label, markevery=_marked_points(len(x), stagger), zorder=_TOP_CURVE - stagger, **style)


def draw_error_bars(axes: Axes, x: Array, estimate: Array, style: Style, stagger: float, bounds: Bounds) -> None:
    """At a curve's markers. `estimate` holds the means and the half-widths. No bar passes the `bounds`."""
    marked = _marked_points(len(x), stagger)
    mean, half_width = estimate[:, marked]
    low, high = np.clip([mean - half_width, mean + half_width], *bounds)
    thin: Style = {"elinewidth": 0.5, "capsize": 1.5, "capthick": 0.5, "zorder": 1.5}
    axes.errorbar(x[marked], mean, np.abs([mean - low, high - mean]), fmt="none", ecolor=style["color"], **thin)


def start_at_zero(axes: Axes, least_top: float = 0.0) -> None:
    """With room at both ends, so that the markers there are whole."""
    top = max(axes.get_ylim()[1], (1 + _MARGIN) * axes.dataLim.y1, least_top)
    axes.set_ylim(-_MARGIN * top, top)


def log_scale(axes: Axes, name: str) -> None:
    """For the axis "x" or "y", once its data are drawn. Its ticks are plain numbers, and a short span has enough."""
    axes.set(**{f"{name}scale": "log"})
    axes.autoscale_view()
    axis = axes.xaxis if name == "x" else axes.yaxis
    low, high = axis.get_view_interval()
    subs = next((subs for span, subs in _LOG_TICKS.items() if high / low < span), (1,))
    axis.set_major_locator(LogLocator(subs=subs))
    if high / low < _MOST_PLAIN_SPAN:
        axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())
