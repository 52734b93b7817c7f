"""One look for every plot: series differ in marker and dash as well as in colour, so that they read in grey."""

from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rismec_env.files.atomic import replacing
from rismec_env.jit import Array

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#666666", "#882255", "#332288")
_MARKERS = "os^vDPX<>"
_DASHES = ("-", "--", "-.", ":")


def series_style(number: int) -> dict[str, Any]:
    colour, marker = _COLOURS[number % len(_COLOURS)], _MARKERS[number % len(_MARKERS)]
    return {
        "color": colour,
        "marker": marker,
        "linestyle": _DASHES[number % len(_DASHES)],
        "markersize": 4.5,
        "linewidth": 1.4,
    }


def literal(name: str) -> str:
    """A user's name as plain text: no maths between dollar signs, and not hidden by a leading underscore."""
    return ("\u200b" if name.startswith("_") else "") + " ".join(name.split()).replace("$", r"\$")


def new_figure(columns: int = 1, size: tuple[float, float] = (6.4, 4.6), **shared: Any) -> tuple[Figure, list[Axes]]:
    figure = Figure(size, dpi=150, layout="constrained")
    panels = list(figure.subplots(1, columns, squeeze=False, **shared)[0])
    for axes in panels:
        axes.grid(alpha=0.3)
        axes.set_axisbelow(True)
    return figure, panels


def band(axes: Axes, x: Any, estimate: Array, label: str, style: dict[str, Any]) -> None:
    """A line with its confidence band. `estimate` holds the means and the half-widths."""
    mean, half_width = estimate
    axes.plot(x, mean, label=literal(label), **style)
    axes.fill_between(x, mean - half_width, mean + half_width, color=style["color"], alpha=0.13, linewidth=0)


def legend_below(figure: Figure, axes: Axes, columns: int = 2) -> None:
    figure.legend(
        *axes.get_legend_handles_labels(),
        loc="outside lower center",
        ncols=columns,
        fontsize=8,
        frameon=False,
        handlelength=3,
    )


def save(figure: Figure, *paths: Path) -> None:
    for path in paths:
        # Journals refuse the Type 3 fonts that are matplotlib's default.
        with replacing(path) as draft, rc_context({"pdf.fonttype": 42}):
            figure.savefig(draft)
