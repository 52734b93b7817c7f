"""The picture of one draw: a row of panels for each method."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from baselines.goals import Goal
from baselines.scoring.explanation import Account
from rismec_cli.plots.methods import Style
from rismec_cli.plots.style import PAGE, Look, legend_below, literal, new_figure, printable
from rismec_env.envs.rendering import device_axis, draw_bits, draw_energy, draw_slots, keep_demand_visible, outage_cause

TITLE_LENGTH = 105  # characters in a line over a row of panels
COLUMNS = 4
# Each link's label, its shift from the device's tick, its marker and its colour.
_LINKS = (("from the beacon", -0.2, "o", "black"), ("to the server", 0.2, "s", "#D55E00"))


def _draw_gains(axes: Axes, account: Account) -> None:
    count = account.scenario.num_devices
    size = float(np.clip(36 / count, 1.5, 3.5))  # in points: two markers must fit each device's share of the panel
    for (link, shift, marker, colour), (bare, helped) in zip(_LINKS, np.split(account.gains, 2, axis=1), strict=True):
        places = np.arange(count) + shift
        axes.plot([places] * 2, [bare, helped], color="0.6", linewidth=0.5)
        style: Style = {"marker": marker, "linestyle": "", "color": colour, "markersize": size, "markeredgewidth": 0.5}
        axes.plot(places, bare, fillstyle="none", label=f"{link}, no RIS", **style)
        if not np.array_equal(bare, helped):  # the method has a surface
            axes.plot(places, helped, label=link, **style)
    axes.set(ylabel="gain (dB)")
    device_axis(axes.xaxis, count)


def _verdict(account: Account, goal: Goal) -> str:
    objective = goal.definition
    if account.gave_up:
        return f"outage. In the plan that misses least, {outage_cause(account.outcome) or 'nothing lacks'}"
    if not account.outcome.feasible:
        return f"outage, since {outage_cause(account.outcome)}"
    return f"{objective.label} = {account.value / objective.unit:.3g}"


@printable
def plot_explanation(accounts: Mapping[str, Account], goal: Goal, folder: Path, look: Look) -> None:
    count = len(accounts)
    figure, panels = new_figure(COLUMNS, (PAGE, 0.2 + 1.6 * count), rows=count)
    for row, (name, account) in enumerate(accounts.items()):
        gains, slots, bits, energy = panels[COLUMNS * row : COLUMNS * (row + 1)]
        _draw_gains(gains, account)
        draw_slots(slots, account.scenario, account.decision)
        draw_bits(bits, account.scenario.per_device("min_bits"), account.outcome)
        draw_energy(energy, account.scenario.per_device("initial_energy"), account.outcome)
        text = literal(f"{look.text(name)}: {_verdict(account, goal)}", TITLE_LENGTH)
        # A blank title keeps the room for this text, which may be wider than the panel.
        title = gains.set_title("\n".join(" " for _ in text.splitlines()), loc="left")
        gains.annotate(text, (0, 0), xycoords=title, va="bottom", weight="bold", annotation_clip=False, in_layout=False)
    for column in (panels[at::COLUMNS] for at in range(COLUMNS)):
        limits = np.array([axes.get_ylim() for axes in column])
        for axes in column:
            axes.set_ylim(limits[:, 0].min(), limits[:, 1].max())
    for bits, account in zip(panels[2::COLUMNS], accounts.values(), strict=True):
        keep_demand_visible(bits, account.scenario.per_device("min_bits"))
    legend_below(figure, panels)
    look.save(figure, folder, "explanation")
