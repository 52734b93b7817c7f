"""Pictures of a frame: the layout, the time slots, and each device against its limits."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from rismec_env.decision import Decision
from rismec_env.envs.episode_kinds.queue_rules import dropped_bits
from rismec_env.envs.frame import Frame
from rismec_env.jit import Array
from rismec_env.model import TOLERANCE, Outcome
from rismec_env.propagation.path_loss import layout_of
from rismec_env.scenario import Scenario
from rismec_env.units import with_prefix

SIZE = (9.6, 6.4)  # inches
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
    lacking: dict[tuple[int, ...], list[str]] = {}  # by the devices that lack it
    for what, violation in (("bits", outcome.bits_violation), ("energy", outcome.energy_violation)):
        if devices := tuple(np.flatnonzero(violation > TOLERANCE).tolist()):
            lacking.setdefault(devices, []).append(what)
    causes = [f"{_who_lacks(devices)} {' and '.join(what)}" for devices, what in lacking.items()]
    if outcome.time_violation > TOLERANCE:
        causes.append("the slots overrun the frame")
    if outcome.bounds_violation > TOLERANCE:
        causes.append("a value is out of its bounds")
    return ", and ".join(causes)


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
        nodes += [
            (f"RIS, N = {one.num_elements}", tuple(layout_of(one).ris), "D", "#009E73") for one in scenario.surfaces
        ]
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
    scale, unit = with_prefix(scenario.frame_duration, "s")
    end = scenario.frame_duration / scale
    times = np.concatenate([decision.backscatter_time, decision.active_time]) / scale
    starts = np.split(np.cumsum(times) - times, 2)
    for mode, start, lengths in zip(("backscatter", "active"), starts, np.split(times, 2), strict=True):
        axes.barh(np.arange(len(lengths)), lengths, left=start, label=mode, **MODES[mode])
    axes.axvline(end, color="black", linestyle=":", linewidth=1, label="end of frame")
    axes.set(xlabel=f"time ({unit})", xlim=(0, 1.05 * max(end, times.sum())))
    device_axis(axes.yaxis, scenario.num_devices)


def _mark_failing(axes: Axes, failing: Array) -> None:
    """A cross on the panel's upper edge, over each of these devices."""
    if len(devices := np.flatnonzero(failing)):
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
    draw_bits(axes, queue[:, 0], outcome, "due")
    queued = queue.sum(-1)
    _draw_levels(axes, queued, "queued", ":")
    axes.set_ylim(0, max(axes.get_ylim()[1], _HEADROOM * queued.max() / 1e3))


def _queue_summary(scenario: Scenario, frame: Frame, queue: Array, outcome: Outcome) -> str:
    """One frame of queues has no EE of its own."""
    dropped = dropped_bits(queue, outcome).sum()
    return (
        f"frame {frame.number + 1} of {scenario.num_frames}: {outcome.consumed.sum() * 1e3:.3g} mJ, "
        f"{dropped / 1e3:.1f} kbit dropped"
    )


def draw_bits(axes: Axes, demand: Array, outcome: Outcome | None, demand_label: str = "demand") -> None:
    devices = np.arange(len(demand))
    below = np.zeros(len(demand))
    if outcome is not None:
        for mode, style in MODES.items():
            height = getattr(outcome, f"{mode}_bits") / 1e3
            axes.bar(devices, height, bottom=below, label=mode, **style)
            below = below + height
        # With queues, bits that are due and not served are no violation, but they are dropped.
        _mark_failing(axes, (outcome.bits_violation > TOLERANCE) | (outcome.bits < (1 - TOLERANCE) * demand))
    _draw_levels(axes, demand, demand_label)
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
        _mark_failing(axes, outcome.energy_violation > TOLERANCE)
    axes.plot(available * 1e3, "D", color="black", markersize=3, clip_on=False, label="stored + harvested")
    axes.set_yscale("symlog", linthresh=1e-3)
    most_mj = 1e3 * max(available.max(), consumed.max(), 1e-6)
    axes.set(ylabel="energy (mJ)", ylim=(0, _LOG_HEADROOM * most_mj))
    device_axis(axes.xaxis, len(stored))


def _draw(
    figure: Figure, scenario: Scenario, frame: Frame, decision: Decision | None, outcome: Outcome | None, row: int
) -> None:
    scenario = scenario if frame.networks is None else frame.networks.scenario(row)
    (layout, slots), (bits, energy) = figure.subplots(2, 2)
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
        title = f"EE {result.energy_efficiency / 1e9:.3g} Gbit/J, {verdict}"
        if queue is not None and result.feasible:
            title = _queue_summary(scenario, frame, queue, result)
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
    figure.suptitle(title)


def picture(
    scenario: Scenario, frame: Frame, decision: Decision | None, outcome: Outcome | None, row: int = 0
) -> Array:
    """An RGB image. It needs no display, and leaves pyplot's state alone."""
    figure = Figure(SIZE, dpi=100, layout="constrained")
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
        window = pyplot.figure(figsize=SIZE, layout="constrained")
    window.clear()
    _draw(window, scenario, frame, decision, outcome, 0)
    if window.canvas.required_interactive_framework:
        pyplot.pause(pause)
    return window


def close(window: Figure) -> None:
    from matplotlib import pyplot

    pyplot.close(window)
