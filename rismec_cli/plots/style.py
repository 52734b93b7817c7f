"""One look for every plot: a two-column journal's sizes, its labels and its legends."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend

from baselines.scoring.running.policies import SOLVED
from rismec_cli.plots.methods import label_of
from rismec_env.files.atomic import replacing
from rismec_env.files.keeping import keeping_old

COLUMN = 3.5  # inches
PAGE = 7.16
LEAST_OUTAGE_AXIS = 1.0  # %, for a panel with no outages
LEAST_DROPPED_AXIS = 0.1  # %: a solver's rounding must not fill a panel of dropped bits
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
        """What a method is called. A new label also holds for the method with a solved allocation."""
        self.met.add(name)
        if name.endswith(SOLVED) and name not in self.labels:
            return self.text(name.removesuffix(SOLVED)) + SOLVED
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


def new_figure(
    columns: int = 1, size: tuple[float, float] = (COLUMN, 3), rows: int = 1, **shared: Any
) -> tuple[Figure, list[Axes]]:
    figure = Figure(size, dpi=300, layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for axes in panels:
        axes.grid(alpha=0.3, linewidth=0.5)
        axes.set_axisbelow(True)
    return figure, panels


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
