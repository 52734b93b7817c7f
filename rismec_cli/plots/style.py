"""One look for every plot: a two-column journal's sizes, and series that can be told apart in grey."""

import itertools
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rismec_env.files.atomic import replacing
from rismec_env.files.keeping import keeping_old
from rismec_env.jit import Array

COLUMN, PAGE = 3.5, 7.16  # inches
LEAST_DROPPED_AXIS = 0.1  # %: a solver's rounding must not fill a panel of dropped bits
_SETTINGS: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "axes.linewidth": 0.6,
    "pdf.fonttype": 42,  # journals refuse the Type 3 fonts that are matplotlib's default
    "svg.fonttype": "path",
    "svg.hashsalt": "rismec",
}
printable = rc_context(_SETTINGS)  # a decorator
_UNDATED = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}
_OURS = {
    "oracle": ("black", "*", "-"),
    "oracle-perfect": ("black", "+", "--"),
    "algorithm2": ("#D55E00", "s", "--"),
    "algorithm2-fast": ("#E69F00", "D", "--"),
    "focus": ("#009E73", "^", "-."),
    "random-phases": ("#999999", "x", ":"),
    "no-ris": ("#666666", "v", ":"),
    "hindsight": ("black", "1", ":"),
    "serve-at-once": ("#999999", "2", ":"),
    "lyapunov": ("#D55E00", "H", "--"),
    "price-table": ("#009E73", "3", "-."),
    "mpc": ("#E69F00", "4", "--"),
    "pretrained:scheduler": ("#0072B2", "h", "-"),
    "pretrained:general": ("#0072B2", "o", "-"),
    "pretrained:best": ("#882255", "P", "-"),
    "pretrained:ppo": ("#56B4E9", "<", "-."),
    "pretrained:sac": ("#CC79A7", ">", "--"),
}
_COLOURS = ("#0072B2", "#CC79A7", "#332288", "#882255", "#44AA99", "#999933", "#56B4E9", "#AA4499", "#CC6677")
_MARKERS = "oPX<>pd"
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_FILLS = ("full", "none", "left", "top", "right", "bottom")


def styles_of(names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """A name alone decides its colour and marker. Names that share a marker differ in its fill, and in their dash."""
    styles: dict[str, dict[str, Any]] = {}
    for name in sorted(set(names), key=lambda name: (name not in _OURS, name)):
        code = zlib.crc32(name.encode(errors="replace"))
        colour, marker, dash = _OURS.get(name) or (_COLOURS[code % 9], _MARKERS[code % 7], _DASHES[code % 5])
        alike = sum(style["marker"] == marker for style in styles.values())
        styles[name] = {
            "color": colour,
            "marker": marker,
            "fillstyle": _FILLS[alike % len(_FILLS)],
            "linestyle": _DASHES[(_DASHES.index(dash) + alike) % len(_DASHES)],
            "markersize": 6 if marker == "*" else 4,
            "markeredgewidth": 0.7,
            "linewidth": 1,
        }
    return styles


def literal(name: str) -> str:
    """A user's name as plain text: no maths between dollar signs, and not hidden by a leading underscore."""
    return ("\u200b" if name.startswith("_") else "") + " ".join(name.split()).replace("$", r"\$")


@dataclass(frozen=True)
class Look:
    """What a user chooses. Unless plots are `replaced`, an earlier file that differs is kept."""

    formats: Sequence[str] = ("png",)
    labels: dict[str, str] = field(default_factory=dict)
    replaced: bool = False
    met: set[str] = field(default_factory=set)  # the names that were labelled so far

    def label(self, name: str) -> str:
        self.met.add(name)
        return literal(self.labels.get(name, name))

    def save(self, figure: Figure, folder: Path, stem: str) -> None:
        for kind in self.formats:
            with (replacing if self.replaced else keeping_old)(folder / f"{stem}.{kind}") as draft:
                figure.savefig(draft, format=kind, metadata=_UNDATED.get(kind))


def new_figure(
    columns: int = 1, size: tuple[float, float] = (COLUMN, 3), rows: int = 1, **shared: Any
) -> tuple[Figure, list[Axes]]:
    figure = Figure(size, dpi=300, layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for axes in panels:
        axes.grid(alpha=0.3, linewidth=0.5)
        axes.set_axisbelow(True)
    return figure, panels


def band(axes: Axes, x: Any, estimate: Array, label: str, style: dict[str, Any]) -> None:
    """A line with its confidence band. `estimate` holds the means and the half-widths."""
    mean, half_width = estimate
    axes.plot(x, mean, label=label, **style)
    axes.fill_between(x, mean - half_width, mean + half_width, color=style["color"], alpha=0.13, linewidth=0)


def legend_below(figure: Figure, panels: Sequence[Axes], most_columns: int = 4) -> None:
    """In as many columns as fit. The figure grows by the legend's height."""
    pairs = itertools.chain.from_iterable(zip(*axes.get_legend_handles_labels(), strict=True) for axes in panels)
    entries = {label: handle for handle, label in pairs}
    for columns in range(most_columns, 0, -1):
        legend = figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False, handlelength=2.6
        )
        if (box := legend.get_window_extent()).width <= figure.bbox.width or columns == 1:
            break
        legend.remove()
    figure.set_figheight(figure.get_figheight() + box.height / figure.dpi)
