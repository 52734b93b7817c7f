"""Curves with their markers and error bars, and the scales that they are drawn on."""

import math
from collections.abc import Collection, Iterator
from typing import TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from rismec_cli.plots.methods import Style
from rismec_env.jit import Array

Item = TypeVar("Item")
Bounds = tuple[float, float]  # the values that a quantity can take
UNBOUNDED = (-np.inf, np.inf)
NOT_NEGATIVE = (0.0, np.inf)
PERCENT = (0.0, 100.0)
MOST_MARKERS = 13  # on a curve, each with its error bar: more would run together
_TOP_CURVE = 3  # Matplotlib's z-order, in which plain lines have 2
_MARGIN = 0.04  # of an axis, for half a marker
_MARKER_SPACING = 0.2  # along a dense curve, as a share of the panel's diagonal
# The ticks in each decade, for an axis that spans less than this factor.
_LOG_TICKS = {10: (1, 1.5, 2, 3, 4, 5, 7), 300: (1, 2, 5)}
_MOST_PLAIN_SPAN = 1e5  # of an axis whose ticks are written out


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
