"""The paper's figures."""

from pathlib import Path

from matplotlib.axes import Axes

from baselines.paper.experiments import CSV_COLUMNS, ORACLE, SCHEMES, Experiments
from rismec_cli.plots.stored import Row, column, estimates, read_rows
from rismec_cli.plots.style import COLUMN, PAGE, Look, band, legend_below, new_figure, printable, styles_of
from rismec_env import Scenario
from rismec_env.envs.rendering import draw_layout
from rismec_env.files.text import write_csv
from rismec_env.scenario import in_space

FORMAT_VERSION = 1
_AXES = {
    "energy_efficiency": ("EE, outages as 0 (Gbit/J)", 1e9),
    "bits": ("throughput if feasible (Mbit per frame)", 1e6),
    "energy": ("energy if feasible (mJ)", 1e-3),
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


def _draw(axes: Axes, rows: list[Row], x: str, y: str, flat_oracle: bool, look: Look) -> None:
    names = list(dict.fromkeys(row["series"] for row in rows))
    methods = {label: method for method, label in SCHEMES.items()}  # so that a method looks as it does elsewhere
    styles = styles_of([*(methods.get(name, name) for name in names), "oracle"])
    for name in names:
        own = [row for row in rows if row["series"] == name]
        style = styles[methods.get(name, name)]
        if name.startswith(ORACLE):
            style = styles["oracle"] | ({"marker": ""} if flat_oracle and x not in _AXES else {})
        low, high = (f"{100 * end(column(own, 'outage_rate')):.0f}" for end in (min, max))
        label = f"{look.label(name)} (outage {low if low == high else f'{low}–{high}'}%)"
        positions = column(own, x) / _AXES[x][1] if x in _AXES else column(own, "x")
        band(axes, positions, estimates(own, y) / _AXES[y][1], label, style)
    axes.set(xlabel=_AXES[x][0] if x in _AXES else x, ylabel=_AXES[y][0], title=rows[0]["group"])
    if "energy" in (x, y):
        (axes.set_xscale if x == "energy" else axes.set_yscale)("log")


def write_figure_data(name: str, experiments: Experiments, folder: Path) -> None:
    """Write NAME.csv."""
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
    write_csv(folder / f"{name}.csv", [*header, "format_version"], ([*row, FORMAT_VERSION] for row in rows))


@printable
def plot_figure(name: str, source: Path, folder: Path, look: Look) -> None:
    if name == "layout":
        figure, (axes,) = new_figure()
        draw_layout(axes, Scenario.load(source / "scenario.toml"))
        look.save(figure, folder, name)
        return
    (data, x, quantities) = _FIGURES[name]
    rows = list(read_rows(source / f"{name}.csv"))
    groups = list(dict.fromkeys(row["group"] for row in rows))
    panels = [(group, y) for group in groups for y in quantities]
    size = COLUMN if len(panels) == 1 else PAGE, 2.6 if len(groups) == 1 else 3.6
    figure, all_axes = new_figure(len(panels), size, sharey=name == "elements")
    for axes, (group, y) in zip(all_axes, panels, strict=True):
        _draw(axes, [row for row in rows if row["group"] == group], x, y, data == "schemes", look)
        if len(groups) > 1:
            axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), frameon=False, handlelength=2.6)
    if len(groups) == 1:
        legend_below(figure, all_axes[:1], 2)
    look.save(figure, folder, name)
