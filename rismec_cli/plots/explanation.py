"""The picture of one draw: a row of panels for each method."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from baselines.goals import Goal
from baselines.scoring.explanation import Account
from rismec_cli.plots.style import PAGE, Look, legend_below, new_figure, printable
from rismec_env.envs.rendering import draw_bits, draw_energy, draw_slots


def _draw_gains(axes: Axes, account: Account) -> None:
    devices = np.arange(account.scenario.num_devices)
    links = zip(
        ("from the beacon", "to the server"), np.split(account.gains, 2, axis=1), (-0.15, 0.15), "os", strict=True
    )
    for link, (bare, helped), shift, marker in links:
        axes.plot([devices + shift] * 2, [bare, helped], color="0.6", linewidth=0.7)
        axes.plot(devices + shift, bare, marker, color="black", fillstyle="none", markersize=3, label=f"{link}, no RIS")
        axes.plot(devices + shift, helped, marker, color="black", markersize=3, label=link)
    axes.set(xlabel="device", ylabel="gain (dB)")
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)


@printable
def plot_explanation(accounts: Mapping[str, Account], goal: Goal, folder: Path, look: Look) -> None:
    objective = goal.definition
    count = len(accounts)
    figure, panels = new_figure(4, (PAGE, 0.55 + 1.55 * count), rows=count)
    for row, (name, account) in enumerate(accounts.items()):
        gains, slots, bits, energy = panels[4 * row : 4 * row + 4]
        _draw_gains(gains, account)
        draw_slots(slots, account.scenario, account.decision)
        draw_bits(bits, account.scenario.per_device("min_bits"), account.outcome)
        draw_energy(energy, account.scenario.per_device("initial_energy"), account.outcome)
        verdict = f"{objective.label} = {account.value / objective.unit:.3g}" if account.value else "outage"
        title = gains.set_title(" ", loc="left")  # it keeps the room for a text that may be wider than the panel
        text = f"{look.label(name)}: {verdict}" + ", and the plan that misses least" * account.gave_up
        gains.annotate(text, (0, 0), xycoords=title, va="bottom", weight="bold", annotation_clip=False, in_layout=False)
    for column in (panels[at::4] for at in range(4)):
        limits = np.array([axes.get_ylim() for axes in column])
        for axes in column:
            axes.set_ylim(limits[:, 0].min(), limits[:, 1].max())
    legend_below(figure, [panels[0], *panels[2:4]], 5)
    look.save(figure, folder, "explanation")
