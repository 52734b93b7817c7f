"""Pictures of a frame: the layout, the time slots, and each device against its limits."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from rismec_env.decision import Decision
from rismec_env.envs.frame import Frame
from rismec_env.jit import Array
from rismec_env.model import Outcome
from rismec_env.scenario import Scenario

SIZE = (9.6, 6.4)  # inches
_NUMBERED_DEVICES = 16  # more numbers would overlap
_MARK_HALF_WIDTH = 0.45  # of a limit's line, which is a little wider than its bar
# Their lightness differs too, so that they read in grey.
MODES: dict[str, Any] = {
    "backscatter": {"color": "#0072B2"},
    "active": {"color": "#E69F00"},
    "local": {"color": "#B8E6D2"},
}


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
    for number, position in enumerate(devices[:_NUMBERED_DEVICES]):
        axes.annotate(str(number), tuple(position), xytext=(3, 2), textcoords="offset points", fontsize=8)
    nodes = [
        (label("beacon", "L", scenario.beacon_antennas), scenario.beacon_position, "^", "#D55E00"),
        (label("server", "M", scenario.server_antennas), scenario.server_position, "s", "#0072B2"),
    ]
    if scenario.num_elements:
        nodes.append((f"RIS, N = {scenario.num_elements}", scenario.ris_position, "D", "#009E73"))
    for name, place, marker, colour in nodes:
        axes.scatter(place[0], place[1], marker=marker, color=colour, s=60, label=name)
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.1)
    axes.legend(fontsize=8)


def draw_slots(axes: Axes, scenario: Scenario, decision: Decision) -> None:
    times = np.concatenate([decision.backscatter_time, decision.active_time])
    starts = np.split(np.cumsum(times) - times, 2)
    for mode, start, lengths in zip(("backscatter", "active"), starts, np.split(times, 2), strict=True):
        axes.barh(np.arange(len(lengths)), lengths, left=start, label=mode, **MODES[mode])
    axes.axvline(scenario.frame_duration, color="black", label="end of frame")
    axes.set(xlabel="time (s)", ylabel="device", xlim=(0, 1.03 * scenario.frame_duration))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _mark_limits(axes: Axes, limits: Array, label: str) -> None:
    devices = np.arange(len(limits))
    axes.hlines(limits, devices - _MARK_HALF_WIDTH, devices + _MARK_HALF_WIDTH, color="black", label=label)


def draw_bits(axes: Axes, demand: Array, outcome: Outcome | None) -> None:
    devices = np.arange(len(demand))
    below = np.zeros(len(demand))
    if outcome is not None:
        for mode, style in MODES.items():
            height = getattr(outcome, f"{mode}_bits") / 1e3
            axes.bar(devices, height, bottom=below, label=mode, **style)
            below = below + height
    _mark_limits(axes, demand / 1e3, "demand")
    axes.set(xlabel="device", ylabel="bits (kbit)", ylim=(0, 1.1 * max(below.max(), demand.max() / 1e3, 1e-9)))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def draw_energy(axes: Axes, stored: Array, outcome: Outcome | None) -> None:
    available = stored
    consumed = np.zeros(len(stored))
    if outcome is not None:
        available = stored + outcome.harvested
        consumed = outcome.consumed
        axes.bar(np.arange(len(stored)), consumed * 1e3, color="0.6", label="consumed")
    _mark_limits(axes, available * 1e3, "stored + harvested")
    axes.set_yscale("symlog", linthresh=1e-3)
    axes.set(xlabel="device", ylabel="energy (mJ)", ylim=(0, 2e3 * max(available.max(), consumed.max(), 1e-6)))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _draw(
    figure: Figure, scenario: Scenario, frame: Frame, decision: Decision | None, outcome: Outcome | None, row: int
) -> None:
    scenario = scenario if frame.networks is None else frame.networks.scenario(row)
    (layout, slots), (bits, energy) = figure.subplots(2, 2)
    draw_layout(layout, scenario)
    demand = scenario.per_device("min_bits") if frame.state is None else frame.state.due_bits[row]
    stored = scenario.per_device("initial_energy") if frame.initial_energy is None else frame.initial_energy[row]
    title = "waiting for a decision"
    result = None
    if decision is not None and outcome is not None:
        result = outcome[row]
        draw_slots(slots, scenario, decision[row])
        verdict = "feasible" if result.feasible else f"outage ({result.failed_constraint})"
        title = f"EE {result.energy_efficiency / 1e9:.3g} Gbit/J, {verdict}"
    draw_bits(bits, demand, result)
    draw_energy(energy, stored, result)
    for axes in (bits, energy) if decision is None else (bits, energy, slots):
        axes.legend(fontsize=8, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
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
