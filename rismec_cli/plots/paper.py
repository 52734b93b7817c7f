"""The paper's figures."""

from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from baselines.paper.experiments import CSV_COLUMNS, ORACLE, Curve, Experiments
from rismec_cli.plots.style import band, legend_below, new_figure, save, series_style
from rismec_env import Scenario
from rismec_env.envs.rendering import draw_layout
from rismec_env.files.text import write_csv
from rismec_env.scenario import in_space

FORMAT_VERSION = 1
_AXES = {
    "energy_efficiency": ("EE, outages as 0 (Gbit/J)", 1e9),
    "bits": ("throughput on feasible draws (Mbit per frame)", 1e6),
    "energy": ("energy on feasible draws (mJ)", 1e-3),
}
_ALPHA = "weight α on throughput"
# For each figure: its data, then a label for x or the quantity on x, then the quantities on y.
_FIGURES = {
    "convergence": ("convergence", "round of Algorithm 2", ["bits"]),
    "power": ("power", "beacon power (dBm)", ["energy_efficiency"]),
    "alpha": ("schemes", _ALPHA, ["energy_efficiency"]),
    "throughput-energy": ("schemes", _ALPHA, ["bits", "energy"]),
    "ee-throughput": ("schemes", "bits", ["energy_efficiency"]),
    "pareto": ("pareto", "energy", ["bits"]),
    "position": ("position", "the RIS's x (m)", ["energy_efficiency"]),
    "elements": ("elements", "number of elements N", ["energy_efficiency"]),
}


def _label(curve: Curve) -> str:
    low, high = (f"{100 * rate:.0f}" for rate in (curve.outage_rate.min(), curve.outage_rate.max()))
    return f"{curve.name} (outage {low if low == high else f'{low}–{high}'}%)"


def _draw(axes: Axes, curves: list[Curve], x: str, y: str, flat_oracle: bool) -> None:
    for number, curve in enumerate(curves):
        style: dict[str, Any] = series_style(number)
        if curve.name.startswith(ORACLE):
            style |= {
                "color": "black",
                "linestyle": "-",
                "marker": "" if flat_oracle and x not in _AXES else "*",
                "markersize": 8,
            }
        positions = curve.estimate(x)[0] / _AXES[x][1] if x in _AXES else curve.x
        band(axes, positions, curve.estimate(y) / _AXES[y][1], _label(curve), style)
    axes.set(xlabel=_AXES[x][0] if x in _AXES else x, ylabel=_AXES[y][0], title=curves[0].group)
    if "energy" in (x, y):
        (axes.set_xscale if x == "energy" else axes.set_yscale)("log")


def _layout(scenario: Scenario) -> tuple[Figure, list[list[Any]]]:
    figure, (axes,) = new_figure()
    draw_layout(axes, scenario)
    nodes = {name: getattr(scenario, f"{name}_position") for name in ("beacon", "server", "ris")}
    nodes |= {f"device {number}": position for number, position in enumerate(scenario.device_positions)}
    return figure, [[name, *in_space(position).tolist()] for name, position in nodes.items()]


def make_figure(name: str, experiments: Experiments, folder: Path) -> None:
    """Write NAME.png, NAME.pdf and NAME.csv."""
    if name == "layout":
        header, (figure, rows) = ["node", "x", "y", "z"], _layout(experiments.scenario)
    else:
        data, x, quantities = _FIGURES[name]
        curves: list[Curve] = getattr(experiments, data)
        header, rows = list(CSV_COLUMNS), [row for curve in curves for row in curve.rows()]
        groups = list(dict.fromkeys(curve.group for curve in curves))
        panels = [(group, y) for group in groups for y in quantities]
        figure, all_axes = new_figure(
            len(panels), (6.4, 5.2) if len(panels) == 1 else (10, 5.2), sharey=name == "elements"
        )
        for axes, (group, y) in zip(all_axes, panels, strict=True):
            _draw(axes, [curve for curve in curves if curve.group == group], x, y, data == "schemes")
            if len(groups) > 1:
                axes.legend(fontsize=8, loc="upper center", bbox_to_anchor=(0.5, -0.14), frameon=False, handlelength=3)
        if len(groups) == 1:
            legend_below(figure, all_axes[0])
    write_csv(folder / f"{name}.csv", [*header, "format_version"], ([*row, FORMAT_VERSION] for row in rows))
    save(figure, folder / f"{name}.png", folder / f"{name}.pdf")
