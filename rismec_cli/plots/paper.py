"""The paper's figures."""

from collections import Counter
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from baselines.paper.experiments import CSV_COLUMNS, PRINTED, SCHEMES, Experiments
from baselines.scoring.reports.folders import column, estimates, read_rows
from baselines.scoring.statistics import Row
from rismec_cli.plots.fields import NAMES
from rismec_cli.plots.methods import setting_style
from rismec_cli.plots.style import (
    COLUMN,
    NOT_NEGATIVE,
    PAGE,
    Look,
    draw_curve,
    draw_error_bars,
    legend_below,
    literal,
    log_scale,
    new_figure,
    printable,
    staggered,
)
from rismec_env import Scenario
from rismec_env.envs.rendering import draw_layout
from rismec_env.scenario import in_space

FORMAT_VERSION = 1
MOST_TICKS = 8  # so many points of a curve each get a tick
_AXES = {
    "energy_efficiency": ("EE, outages as 0 (Gbit/J)", 1e9),
    "bits": ("throughput if feasible (Mbit)", 1e6),
    "energy": ("energy if feasible (mJ)", 1e-3),
}
_ALPHA = "weight α on throughput"
# For each figure: its data, then a label for x or the quantity on x, then the quantities on y.
_FIGURES = {
    "convergence": ("convergence", "round of Algorithm 2", ["bits"]),
    "power": ("power", f"{NAMES['max_beacon_power']} (dBm)", ["energy_efficiency"]),
    "alpha": ("schemes", _ALPHA, ["energy_efficiency"]),
    "throughput-energy": ("schemes", _ALPHA, ["bits", "energy"]),
    "ee-throughput": ("schemes", "bits", ["energy_efficiency"]),
    "pareto": ("pareto", "energy", ["bits"]),
    "position": ("position", f"{NAMES['ris_position']} x (m)", ["energy_efficiency"]),
    "elements": ("elements", NAMES["num_elements"], ["energy_efficiency"]),
}


def _method_and_setting(series: str) -> tuple[str, str]:
    """A series in a figure's file is a method's name or label, and then any setting, such as ", α = 0.3"."""
    if series[0].isdigit():  # those of the convergence figure are powers
        return "algorithm2-printed" if series.endswith(PRINTED) else "algorithm2", f", {series.removesuffix(PRINTED)}"
    methods = {label: method for method, label in SCHEMES.items()}
    if series in methods:
        return methods[series], ""
    name, comma, setting = series.partition(", ")
    return methods.get(name, name), comma + setting


def _draw(axes: Axes, rows: list[Row], x: str, y: str, look: Look) -> None:
    drawn: Counter[str] = Counter()  # curves of each method
    for stagger, series in staggered(dict.fromkeys(row["series"] for row in rows)):
        own = [row for row in rows if row["series"] == series]
        method, setting = _method_and_setting(series)
        style = setting_style(method, drawn[method])
        drawn[method] += 1
        low, high = (f"{100 * end(column(own, 'outage_rate')):.0f}" for end in (min, max))
        name = look.text(series) if series in look.labels else look.text(method) + setting
        label = f"{literal(name)} (outage {low if low == high else f'{low}–{high}'}%)"
        positions = column(own, x) / _AXES[x][1] if x in _AXES else column(own, "x")
        estimate = estimates(own, y) / _AXES[y][1]
        draw_curve(axes, positions, estimate[0], label, style, stagger)
        draw_error_bars(axes, positions, estimate, style, stagger, NOT_NEGATIVE)
    axes.set(xlabel=_AXES[x][0] if x in _AXES else x, ylabel=_AXES[y][0], title=rows[0]["group"])
    if "energy" in (x, y):
        log_scale(axes, "x" if x == "energy" else "y")
    if x not in _AXES and len(places := np.unique(column(rows, "x"))) <= MOST_TICKS:
        axes.set_xticks(places, [f"{place:.3g}" for place in places])


def figure_data(name: str, experiments: Experiments) -> tuple[list[str], list[list[object]]]:
    """The header and the rows of NAME.csv."""
    if name == "layout":
        scenario = experiments.scenario
        nodes = {name: getattr(scenario, f"{name}_position") for name in ("beacon", "server", "ris")}
        nodes |= {f"device {number}": position for number, position in enumerate(scenario.device_positions)}
        header = ["node", "x", "y", "z"]
        rows = [[node, *in_space(place).tolist()] for node, place in nodes.items()]
    else:
        curves = getattr(experiments, _FIGURES[name][0])
        header = list(CSV_COLUMNS)
        rows = [row for curve in curves for row in curve.rows()]
    return [*header, "format_version"], [[*row, FORMAT_VERSION] for row in rows]


@printable
def plot_figure(name: str, source: Path, folder: Path, look: Look) -> None:
    if name == "layout":
        figure, (axes,) = new_figure()
        draw_layout(axes, Scenario.load(source / "scenario.toml"))
        legend_below(figure, [axes])
        look.save(figure, folder, name)
        return
    _, x, quantities = _FIGURES[name]
    rows = list(read_rows(source / f"{name}.csv"))
    groups = list(dict.fromkeys(row["group"] for row in rows))
    panels = [(group, y) for group in groups for y in quantities]
    size = COLUMN if len(panels) == 1 else PAGE, 2.6 if len(groups) == 1 else 3.6
    figure, all_axes = new_figure(len(panels), size, sharey=name == "elements")
    for axes, (group, y) in zip(all_axes, panels, strict=True):
        _draw(axes, [row for row in rows if row["group"] == group], x, y, look)
        if len(groups) > 1:
            axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18))
    if len(groups) == 1:
        legend_below(figure, all_axes[:1])
    look.save(figure, folder, name)
