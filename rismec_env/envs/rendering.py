"""Pictures of a frame: the layout, the time slots, each device against its limits, and a model's own parts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from rismec_env.arrays import Array
from rismec_env.decision import Decision
from rismec_env.envs.episode_kinds.queue import dropped_bits
from rismec_env.envs.frame import Frame
from rismec_env.objective import own_objective
from rismec_env.outcome import TOLERANCE, ModelOutcome, Outcome
from rismec_env.propagation.path_loss import layout_of
from rismec_env.scenario import Scenario
from rismec_env.units import with_prefix

WIDTH = 9.6  # inches
ROW_HEIGHT = 3.2
_ROW_SPREAD = 0.6  # of a variable's or a constraint's row, over which its entries lie from top to bottom
_SMALL_EFFICIENCY = 1e8  # bit/J: below it, a number in Gbit/J is hard to read
_NUMBERED_DEVICES = 8  # the numbers of more would overlap
_NUMBER_OFFSET = 7  # points from its device
_LAYOUT_MARGIN = 0.07  # of the layout's extent
_MOST_DEVICE_TICKS = 6
_MOST_DEVICES_NAMED = 4
_HEADROOM = 1.15  # over the largest value, so that its marker is whole
_LOG_HEADROOM = 3
_LOG_SCALE_RATIO = 15  # under a demand that is so many times under the top of its panel, no shortfall shows
_MARK_HALF_WIDTH = 0.45  # of a limit's line, which is a little wider than its bar
# Their lightness and hatches differ too, so that they read in grey.
MODES: dict[str, Any] = {
    "backscatter": {"color": "#0072B2"},
    "active": {"color": "#E69F00", "hatch": "//////", "edgecolor": "white", "linewidth": 0},
    "local": {"color": "#B8E6D2"},
}
_FAILING: dict[str, Any] = {
    "marker": "X",
    "linestyle": "",
    "color": "#D7301F",
    "markeredgecolor": "white",
    "markeredgewidth": 0.4,
    "markersize": 7,
}


def device_axis(axis: Axis, count: int) -> None:
    """Its ticks are devices that exist, and few enough to be read."""
    ticks = MaxNLocator(_MOST_DEVICE_TICKS, steps=(1, 2, 5), integer=True).tick_values(0, count)
    axis.set_ticks([int(tick) for tick in ticks if 0 <= tick < count])
    axis.set_label_text("device")
    set_limits = axis.axes.set_xlim if axis is axis.axes.xaxis else axis.axes.set_ylim
    set_limits(-0.6, count - 0.4)


def _who_lacks(devices: tuple[int, ...]) -> str:
    if len(devices) == 1:
        return f"device {devices[0]} lacks"
    if len(devices) > _MOST_DEVICES_NAMED:
        return f"{len(devices)} devices lack"
    return f"devices {', '.join(map(str, devices))} lack"


def outage_cause(outcome: Outcome) -> str:
    """Every constraint that one frame's outcome breaks, in words."""
    out_of_bounds = ["a value is out of its bounds"] if outcome.bounds_violation > TOLERANCE else []
    if isinstance(outcome, ModelOutcome) and outcome.slack:
        failed = [name for name, slack in outcome.slack.items() if (slack < -TOLERANCE).any()]
        causes = [f"it breaks the constraint{'s' * (len(failed) > 1)} {', '.join(failed)}"] if failed else []
        return ", and ".join(causes + out_of_bounds)
    lacking: dict[tuple[int, ...], list[str]] = {}  # by the devices that lack it
    for what, violation in (("bits", outcome.bits_violation), ("energy", outcome.energy_violation)):
        if devices := tuple(np.flatnonzero(violation > TOLERANCE).tolist()):
            lacking.setdefault(devices, []).append(what)
    causes = [f"{_who_lacks(devices)} {' and '.join(what)}" for devices, what in lacking.items()]
    if outcome.time_violation > TOLERANCE:
        causes.append("the slots overrun the frame")
    return ", and ".join(causes + out_of_bounds)


def objective_text(scenario: Scenario, outcome: Outcome) -> str:
    """The model's own objective, or else EE."""
    model = scenario.model
    if own_objective(scenario):
        return f"{model.objective_name} = {vars(outcome)['objective']:.3g} {model.objective_unit}".rstrip()
    efficiency = float(outcome.energy_efficiency)
    scale, unit = with_prefix(efficiency, "bit") if 0 < efficiency < _SMALL_EFFICIENCY else (1e9, "Gbit")
    return f"EE {efficiency / scale:.3g} {unit}/J"


def _plain(text: str) -> str:
    """A user's words, with no maths between dollar signs."""
    return text.replace("$", r"\$")


def draw_layout(axes: Axes, scenario: Scenario) -> None:
    """The nodes, seen from above."""
    devices = np.array([position[:2] for position in scenario.device_positions])

    def label(node: str, symbol: str, antennas: int) -> str:
        return f"{node}, {symbol} = {antennas}" if scenario.has_antennas else node

    axes.scatter(
        devices[:, 0],
        devices[:, 1],
        marker="o",
        color="0.35",
        s=18,
        label=label("devices", "A", scenario.device_antennas),
    )
    nodes = [
        (label("beacon", "L", scenario.beacon_antennas), scenario.beacon_position, "^", "#D55E00"),
        (label("server", "M", scenario.server_antennas), scenario.server_position, "s", "#0072B2"),
    ]
    if scenario.num_elements:
        name = f"RIS, N = {' + '.join(str(one.num_elements) for one in scenario.surfaces)}"
        for number, one in enumerate(scenario.surfaces):
            nodes.append(("" if number else name, tuple(layout_of(one).ris), "D", "#009E73"))
    for name, place, marker, colour in nodes:
        axes.scatter(place[0], place[1], marker=marker, color=colour, s=40, label=name)
    if len(devices) <= _NUMBERED_DEVICES:
        _number_devices(axes, devices)
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", adjustable="datalim")
    # An equal aspect may take margins away, so these are added to the data's limits.
    axes.update_datalim(axes.dataLim.padded(_LAYOUT_MARGIN * max(axes.dataLim.size)).get_points())


def _number_devices(axes: Axes, devices: Array) -> None:
    """Each number stands on the side of its device that faces away from the others, and most from the nearest."""
    points = devices @ np.array([1, 1j])
    for number, point in enumerate(points):
        from_others = point - points[points != point]
        away = np.sum(from_others / np.abs(from_others) ** 2)
        offset = _NUMBER_OFFSET * np.exp(1j * np.angle(away))
        centred: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "va": "center", "fontsize": 7}
        axes.annotate(str(number), (point.real, point.imag), (offset.real, offset.imag), **centred)


def draw_slots(axes: Axes, scenario: Scenario, decision: Decision) -> None:
    """End to end. Where a model has one slot of a kind, all devices share it."""
    scale, unit = with_prefix(scenario.frame_duration, "s")
    end = scenario.frame_duration / scale
    slots = {"backscatter": decision.backscatter_time / scale, "active": decision.active_time / scale}
    by_device = all(len(lengths) in (1, scenario.num_devices) for lengths in slots.values())
    rows = scenario.num_devices if by_device else max(map(len, slots.values()))
    elapsed = 0.0
    for mode, lengths in slots.items():
        starts = elapsed + np.cumsum(lengths) - lengths
        axes.barh(np.arange(rows if by_device else len(lengths)), lengths, left=starts, label=mode, **MODES[mode])
        elapsed += lengths.sum()
    axes.axvline(end, color="black", linestyle=":", linewidth=1, label="end of frame")
    axes.set(xlabel=f"time ({unit})", xlim=(0, 1.05 * max(end, elapsed)))
    device_axis(axes.yaxis, rows)
    axes.set_ylabel("device" if by_device else "slot")


def _entry_heights(row: int, count: int) -> Array:
    return row + _ROW_SPREAD * ((np.arange(count) + 0.5) / count - 0.5)


def _name_rows(axes: Axes, names: Sequence[str]) -> None:
    axes.set_yticks(range(len(names)), list(map(_plain, names)))
    axes.set_ylim(max(len(names), 1) - 0.5, -0.5)
    axes.grid(False)
    for row in range(0, len(names), 2):
        axes.axhspan(row - 0.5, row + 0.5, color="0.94", linewidth=0, zorder=0)


def draw_variables(axes: Axes, scenario: Scenario, outcome: ModelOutcome) -> None:
    """A row for each of a model's variables, with a dot for each entry. Values stand in for a missing bound."""
    names: list[str] = []
    for name, variable in scenario.variables.items():
        if not variable.size:
            continue
        values = getattr(outcome, name)
        if variable.low is None and variable.high is None:
            values = np.angle(np.exp(1j * values))
        extent = np.concatenate([*variable.bounds, values])
        low, high = extent[np.isfinite(extent)].min(), extent[np.isfinite(extent)].max()
        shares = (values - low) / (high - low or 1)
        axes.plot(shares, _entry_heights(len(names), len(values)), "o", color="#0072B2", markersize=2.5)
        remark = "" if np.isfinite(extent).all() else " (unbounded)"
        names.append(f"{name}{remark}, {low:z.3g} to {high:z.3g}")
    _name_rows(axes, names)
    axes.set(xlabel="variables: place in the range", xlim=(-0.04, 1.04))


def draw_slack(axes: Axes, outcome: ModelOutcome) -> None:
    """A row for each of a model's constraints, with a dot for each entry."""
    for row, slack in enumerate(outcome.slack.values()):
        heights = _entry_heights(row, len(slack))
        failing = slack < -TOLERANCE
        axes.plot(slack[~failing], heights[~failing], "o", color="black", markersize=2.5)
        axes.plot(slack[failing], heights[failing], **_FAILING)
    axes.axvline(0, color="black", linestyle=":", linewidth=1)
    _name_rows(axes, list(outcome.slack))
    axes.set(xlabel="constraints: slack (0 binds)", xlim=(-1.08, 1.08))


def _mark_failing(axes: Axes, failing: Array, count: int) -> None:
    """A cross on the panel's upper edge, over each of these devices. A model's constraint may not be by device."""
    if len(failing) == count and len(devices := np.flatnonzero(failing)):
        edge = axes.get_xaxis_transform()
        axes.plot(
            devices,
            np.ones(len(devices)),
            transform=edge,
            clip_on=False,
            zorder=3,
            in_layout=False,
            label="failing device",
            **_FAILING,
        )


def _draw_levels(axes: Axes, bits: Array, label: str, linestyle: str = "-") -> None:
    """A short line across each device's bar."""
    devices = np.arange(len(bits))
    ends = devices - _MARK_HALF_WIDTH, devices + _MARK_HALF_WIDTH
    axes.hlines(bits / 1e3, *ends, color="black", linestyle=linestyle, label=label)


def _draw_queues(axes: Axes, queue: Array, outcome: Outcome | None) -> None:
    """As `draw_bits`, against what is due and what is queued in all."""
    draw_bits(axes, queue[:, 0], outcome, is_queue=True)
    queued = queue.sum(-1)
    _draw_levels(axes, queued, "queued", ":")
    axes.set_ylim(0, max(axes.get_ylim()[1], _HEADROOM * queued.max() / 1e3))


def _queue_summary(scenario: Scenario, frame: Frame, queue: Array, outcome: Outcome) -> str:
    """One frame of queues has no EE of its own."""
    dropped = dropped_bits(scenario, queue, outcome, frame.number).sum()
    return (
        f"frame {frame.number + 1} of {scenario.num_frames}: {outcome.consumed.sum() * 1e3:.3g} mJ, "
        f"{dropped / 1e3:.1f} kbit dropped"
    )


def draw_bits(axes: Axes, demand: Array, outcome: Outcome | None, is_queue: bool = False) -> None:
    devices = np.arange(len(demand))
    below = np.zeros(len(demand))
    if outcome is not None:
        for mode, style in MODES.items():
            height = getattr(outcome, f"{mode}_bits") / 1e3
            axes.bar(devices, height, bottom=below, label=mode, **style)
            below = below + height
        failing = outcome.bits_violation > TOLERANCE
        if is_queue:  # bits that are due and not served are no violation, but they are dropped
            failing |= outcome.bits < (1 - TOLERANCE) * demand
        _mark_failing(axes, failing, len(demand))
    _draw_levels(axes, demand, "due" if is_queue else "demand")
    axes.set(ylabel="bits (kbit)", ylim=(0, _HEADROOM * max(below.max(), demand.max() / 1e3) or 1))
    device_axis(axes.xaxis, len(demand))


def keep_demand_visible(axes: Axes, demand: Array) -> None:
    """For a panel of `draw_bits` whose limits are final. It turns logarithmic if a bar dwarfs the demands."""
    most = demand.max() / 1e3
    if 0 < _LOG_SCALE_RATIO * most < axes.get_ylim()[1]:
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(most)), linscale=0.5)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.set_ylim(0, 1.5 * axes.get_ylim()[1])


def draw_energy(axes: Axes, stored: Array, outcome: Outcome | None) -> None:
    available = stored
    consumed = np.zeros(len(stored))
    if outcome is not None:
        available = stored + outcome.harvested
        consumed = outcome.consumed
        axes.bar(np.arange(len(stored)), consumed * 1e3, color="0.6", label="consumed")
        _mark_failing(axes, outcome.energy_violation > TOLERANCE, len(stored))
    axes.plot(available * 1e3, "D", color="black", markersize=3, clip_on=False, label="stored + harvested")
    axes.set_yscale("symlog", linthresh=1e-3)
    most_mj = 1e3 * max(available.max(), consumed.max(), 1e-6)
    axes.set(ylabel="energy (mJ)", ylim=(0, _LOG_HEADROOM * most_mj))
    device_axis(axes.xaxis, len(stored))


def _rows(scenario: Scenario) -> int:
    """Of panels. Another model's variables and constraints get a row of their own."""
    return 2 if scenario.has_papers_model else 3


def _size(scenario: Scenario) -> tuple[float, float]:
    return WIDTH, ROW_HEIGHT * _rows(scenario)


def _draw(
    figure: Figure, scenario: Scenario, frame: Frame, decision: Decision | None, outcome: Outcome | None, row: int
) -> None:
    scenario = scenario if frame.networks is None else frame.networks.scenario(row)
    grid = figure.add_gridspec(_rows(scenario), 1)
    layout, slots, bits, energy = grid[:2].subgridspec(2, 2).subplots(squeeze=False).flat
    draw_layout(layout, scenario)
    demand = scenario.per_device("min_bits") if frame.state is None else frame.state.due_bits[row]
    stored = scenario.per_device("initial_energy") if frame.initial_energy is None else frame.initial_energy[row]
    queue = None if frame.state is None or frame.state.queue is None else frame.state.queue[row]
    title = "waiting for a decision"
    result = None
    if decision is not None and outcome is not None:
        result = outcome[row]
        draw_slots(slots, scenario, decision[row])
        verdict = "feasible" if result.feasible else f"outage, since {outage_cause(result)}"
        title = f"{objective_text(scenario, result)}, {verdict}"
        if queue is not None and result.feasible:
            title = _queue_summary(scenario, frame, queue, result)
        if isinstance(result, ModelOutcome) and not scenario.has_papers_model:
            variables, constraints = grid[2].subgridspec(1, 2).subplots(squeeze=False).flat
            draw_variables(variables, scenario, result)
            draw_slack(constraints, result)
    if queue is None:
        draw_bits(bits, demand, result)
        keep_demand_visible(bits, demand)
    else:
        _draw_queues(bits, queue, result)
    draw_energy(energy, stored, result)
    slots.set_visible(result is not None)
    for axes in (layout, bits, energy) if result is None else (layout, bits, energy, slots):
        axes.legend(
            fontsize=8,
            ncols=5,
            handlelength=1.2,
            columnspacing=0.8,
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            frameon=False,
        )
    figure.suptitle(_plain(title))


def picture(
    scenario: Scenario, frame: Frame, decision: Decision | None, outcome: Outcome | None, row: int = 0
) -> Array:
    """An RGB image. It needs no display, and leaves pyplot's state alone."""
    figure = Figure(_size(scenario), dpi=100, layout="constrained")
    canvas = FigureCanvasAgg(figure)
    _draw(figure, scenario, frame, decision, outcome, row)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3].copy()


def show(
    window: Figure | None,
    scenario: Scenario,
    frame: Frame,
    decision: Decision | None,
    outcome: Outcome | None,
    pause: float,
) -> Figure:
    """Draw into `window`, or into a new one, and return it."""
    from matplotlib import pyplot

    if window is None or not pyplot.fignum_exists(window.number):
        window = pyplot.figure(figsize=_size(scenario), layout="constrained")
    window.clear()
    _draw(window, scenario, frame, decision, outcome, 0)
    if window.canvas.required_interactive_framework:
        pyplot.pause(pause)
    return window


def close(window: Figure) -> None:
    from matplotlib import pyplot

    pyplot.close(window)
