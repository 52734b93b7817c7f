"""What figures show: their labels, units, looks and ticks. No test looks at pixels."""

import itertools
import json
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pytest
from conftest import DATA
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from agents.runs import pretrained_for, pretrained_names
from baselines.goals import Goal
from baselines.scoring.evaluation import Contest
from baselines.scoring.explanation import Timeline, explain
from baselines.scoring.methods import BASELINES, named_baselines
from baselines.scoring.metrics import metrics_for
from baselines.scoring.running.draws import select_draws
from baselines.scoring.running.policies import SOLVED
from baselines.scoring.running.workers import Workers
from rismec_cli.plots.explanation import plot_explanation, plot_timelines
from rismec_cli.plots.fields import NAMES, field_values
from rismec_cli.plots.learning import plot_learning
from rismec_cli.plots.methods import label_of, styles_of
from rismec_cli.plots.paper import plot_figure
from rismec_cli.plots.style import PAGE, Look, legend_below, literal, new_figure, printable
from rismec_cli.plots.sweep import plot_sweep
from rismec_cli.run_names import seed_labels, shown_names, trained_runs
from rismec_env import Scenario
from rismec_env.envs.episode_kinds.queue import QUEUES
from rismec_env.envs.rendering import device_axis
from rismec_env.files.text import write_csv
from rismec_env.scenario import FIELDS, value_of

RELEASED = DATA / "releases" / "8ee24e5" / "files"
PRETRAINED = [f"pretrained:{name}" for name in pretrained_names()]
USUAL_RUNS = ["ppo", "sac", "td3", "a2c", "ddpg", "group", "mlp", "absolute", "relative", "scheduler", "mine"]
OF_QUEUES = ["hindsight", "serve-at-once", "lyapunov", "price-table", "mpc", *pretrained_for(QUEUES)]
OF_ONE_FRAME = [name for name in [*BASELINES, *PRETRAINED] if name not in OF_QUEUES]


@dataclass(frozen=True)
class Kept(Look):
    """Keeps the figures, and draws none."""

    figures: dict = field(default_factory=dict)

    def save(self, figure, folder, stem):
        self.figures[stem] = figure


def in_grey(style):
    return style["marker"], style["fillstyle"], style["linestyle"]


def legend_of(figure):
    (legend,) = figure.legends
    return dict(zip((text.get_text() for text in legend.texts), legend.legend_handles, strict=True))


def lab(colour):
    """CIE L*a*b*, in which a distance of about 2 can just be seen."""
    rgb = np.array(to_rgb(colour))
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    xyz = np.array([[0.4339, 0.3762, 0.1899], [0.2126, 0.7152, 0.0722], [0.0177, 0.1095, 0.8728]]) @ linear
    x, y, z = np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116)
    return np.array([116 * y - 16, 500 * (x - y), 200 * (y - z)])


def test_known_methods_have_their_own_label_and_look_whoever_else_is_there():
    names = [*BASELINES, *PRETRAINED, *USUAL_RUNS]
    names += [name + SOLVED for name in [*PRETRAINED, *USUAL_RUNS]]
    styles = styles_of(names)
    assert len(set(map(in_grey, styles.values()))) == len(set(map(Look().text, names))) == len(names)
    assert all(styles[name] == styles_of([name])[name] for name in names)


@pytest.mark.parametrize("methods", [OF_ONE_FRAME, OF_QUEUES], ids=["one frame", "queues"])
def test_methods_that_can_meet_differ_in_colour(methods):
    colours = {name: lab(style["color"]) for name, style in styles_of([*methods, *USUAL_RUNS]).items()}
    pairs = itertools.combinations(colours, 2)
    assert not [(first, second) for first, second in pairs if np.linalg.norm(colours[first] - colours[second]) < 18]


@given(st.lists(st.text(max_size=8), max_size=12, unique=True))
def test_any_names_differ_in_grey_and_keep_their_marker_and_any_colour_of_their_own(names):
    styles = styles_of([*names, *BASELINES])
    assert len(set(map(in_grey, styles.values()))) == len(styles)
    users = sorted(set(names) - {*BASELINES, *USUAL_RUNS})
    for place, name in enumerate(users):
        alone = styles_of([name])[name]
        earlier = [*users[:place], *set(names).intersection(USUAL_RUNS)]
        yields_colour = alone["color"] in {styles_of([other])[other]["color"] for other in earlier}
        changing = {"linestyle", "color", "markeredgecolor"} if yields_colour else {"linestyle"}
        assert {key for key in alone if styles[name][key] != alone[key]} <= changing
        assert [style["color"] for style in styles.values()].count(styles[name]["color"]) == 1


def test_two_names_with_one_look_are_set_apart():
    names = [f"run-{number}" for number in range(300)]
    alone = {name: in_grey(styles_of([name])[name]) for name in names}
    twins = next(pair for pair in itertools.combinations(names, 2) if alone[pair[0]] == alone[pair[1]])
    assert len(set(map(in_grey, styles_of(twins).values()))) == 2


@pytest.mark.parametrize("pattern", ["run-{}", "sac/seed-{}", "lr{}e-4"])
def test_a_series_of_runs_differs_in_colour_and_marker(pattern):
    styles = styles_of(map(pattern.format, range(9))).values()
    assert len({style["color"] for style in styles}) == len({style["marker"] for style in styles}) == 9


def test_a_solved_allocation_follows_its_method():
    own, solved = styles_of(["my-run", "my-run" + SOLVED]).values()
    assert (solved["marker"], solved["markeredgecolor"]) == (own["marker"], own["color"])
    assert solved["fillstyle"] == "none" != own["fillstyle"]
    assert Look(labels={"my-run": "Ours"}).text("my-run" + SOLVED) == "Ours" + SOLVED


def test_a_long_name_is_wrapped_and_loses_nothing():
    for name in ("ppo_lr3e-4_batch4096_" * 4, "x" * 100):
        lines = literal(name, 30).splitlines()
        assert "".join(lines) == name and max(map(len, lines)) <= 30


@printable
def test_the_legend_of_many_methods_is_far_lower_than_the_plot():
    names = [name + end for name in PRETRAINED for end in ("", SOLVED)] + list(BASELINES)[:6]
    figure, (axes,) = new_figure(size=(3.5, 2.5))
    for name, style in styles_of(names).items():
        axes.plot([0, 1], label=Look().label(name), **style)
    legend_below(figure, [axes])
    box = figure.legends[0].get_window_extent()
    assert box.height / figure.dpi < 1 and box.width <= figure.bbox.width and len(legend_of(figure)) == len(names)


def test_a_seed_is_labelled_with_its_group_and_a_run_never_as_a_baseline():
    seed = RELEASED / "group" / "seed-0"
    assert shown_names([seed]) == {seed: "seed-0"}  # the key in summary.json
    assert Look(usual_labels=seed_labels([seed])).text("seed-0") == "group/seed-0"
    Path("mpc").mkdir()
    Path("mpc/learning_curve.csv").touch()
    assert list(trained_runs([Path("mpc")])) == ["run:mpc"]


@pytest.mark.parametrize(
    ("name", "values", "label", "texts"),
    [
        ("bandwidth", [2e5, 1e6], "bandwidth B (MHz)", ["0.2", "1"]),
        ("bandwidth", [1e4, 1e7], "bandwidth B (kHz)", ["10", "10000"]),
        ("backscatter_circuit_power", [1e-5, 1e-4], "backscatter circuit power (μW)", ["10", "100"]),
        ("min_bits", [0.0, 2e4], "demand per frame γ (kbit)", ["0", "20"]),
        ("drop_energy", [1e-8, 2e-8], "cost of a dropped bit (nJ/bit)", ["10", "20"]),
        ("noise_density", [1e-20, 1e-15], "noise density (dBm/Hz)", ["−170", "−120"]),
        ("capacitance", [1e-27, 5e-27], "CPU capacitance ε (10⁻²⁷ W/Hz³)", ["1", "5"]),
        ("deadline", [1, 4], "deadline (frames)", ["1", "4"]),
        ("ris_position", [[5, 9], [21, -3]], "RIS position (m)", ["(5, 9)", "(21, −3)"]),
        ("ris_position", [[5, 9], [5, 20]], "RIS position y (m)", ["9", "20"]),
        ("initial_energy", [0.0, [1e-3, 0]], "stored energy Q (mJ)", ["0", "(1, 0)"]),
        ("device_positions", [[[9, 1]] * 4, [[9, 2]] * 4], "device positions", ["set 1", "set 2"]),
        ("device_positions", [[[9, 1], [8, 2, 1]]], "device positions (m)", ["((9, 1), (8, 2, 1))"]),
        ("phase_bits", [1, None], "phase resolution (bits)", ["1", "continuous"]),
        ("blocked_links", ["none", "h_um"], "blocked links", ["none", "device–server"]),
    ],
)
def test_a_field_is_shown_in_words_and_a_fitting_unit(name, values, label, texts):
    shown = field_values(name, list(map(json.dumps, values)), {})
    assert (shown.label, shown.texts) == (label, texts)


def test_a_sweep_in_dbm_has_that_axis():
    shown = field_values("max_beacon_power", ["0.1", "1.0"], {"0.1": "20 dBm", "1.0": "30dBm"})
    assert shown.numbers.tolist() == [20, 30] and shown.title(0) == "beacon power = 20 dBm"


def test_every_field_has_a_name_of_its_own_and_its_unit():
    assert NAMES.keys() <= {*FIELDS, "num_devices"}
    shown = {name: field_values(name, [json.dumps(value_of(Scenario(), name))], {}) for name in FIELDS}
    assert len({own.name for own in shown.values()}) == len(FIELDS)
    for name, own in shown.items():
        assert "_" not in own.title(0) and not any("e+" in text or "e-" in text for text in own.texts)
        unit = FIELDS[name].metadata["unit"]
        assert unit == "ratio" or own.unit.endswith(unit) or name in ("noise_density", "device_positions")


def test_a_sweep_has_its_units_and_error_bars_that_stay_in_range():
    header = "bandwidth", "min_bits", "method", "objective", "value", "value_ci", "outage_rate", "outage_rate_ci"
    points = itertools.product((1e6, 2e5), (1e4, 4e4), ("oracle", "no-ris"))
    write_csv(Path("sweep.csv"), header, ([*point, "efficiency", 1e9, 1e8, 0.02, 0.05] for point in points))
    look = Kept()
    plot_sweep(Path(), Path(), look)
    outages = look.figures["sweep"].axes[-1]
    assert (outages.get_xlabel(), outages.get_title()) == ("bandwidth B (MHz)", "demand per frame γ = 40 kbit")
    assert outages.get_xticks().tolist() == [0.2, 1]
    assert not any(isinstance(drawn, PolyCollection) for drawn in outages.collections)
    np.testing.assert_allclose(outages.collections[0].get_segments()[0][:, 1], [0, 7])


def test_the_papers_figures_show_methods_as_the_others_do():
    series = ["Algorithm 2", "no RIS, backscatter only", "algorithm2-fast, α = 0.3", "algorithm2-fast, α = 0.8"]
    header = "series", "group", "x", "outage_rate", "energy_efficiency", "energy_efficiency_ci"
    write_csv(Path("power.csv"), header, ([name, "", 30, 0.1, 1e9, 1e8] for name in series))
    look = Kept(labels={"algorithm2": "Theirs"})
    plot_figure("power", Path(), Path(), look)
    legend = legend_of(look.figures["power"])
    fast = label_of("algorithm2-fast")
    names = ["Theirs", label_of("no-ris-backscatter"), f"{fast}, α = 0.3", f"{fast}, α = 0.8"]
    assert list(legend) == [f"{name} (outage 10%)" for name in names]
    *firsts, second = legend.values()
    styles = styles_of(["algorithm2", "no-ris-backscatter", "algorithm2-fast"]).values()
    assert [(line.get_color(), line.get_marker()) for line in firsts] == [(s["color"], s["marker"]) for s in styles]
    assert second.get_marker() == firsts[-1].get_marker() and second.get_fillstyle() != firsts[-1].get_fillstyle()


def test_a_queue_runs_curve_names_its_own_baselines():
    Path("run.json").write_bytes((Path(__file__).parents[1] / "agents/pretrained/scheduler/run.json").read_bytes())
    write_csv(Path("learning_curve.csv"), ("steps", "score", "outage_rate"), [(0, 0.9, 0), (100, 1.1, 0)])
    look = Kept()
    plot_learning({"mine": [Path()]}, Path(), "curve", look)
    labels = list(legend_of(look.figures["curve"]))
    assert labels == ["mine (untrained 90.0%)", "untrained level", "Lyapunov", "serve at once"]


@pytest.mark.parametrize("count", [1, 2, 4, 7, 16, 20, 100])
def test_device_ticks_are_few_and_exist(count):
    axes = Figure().subplots()
    device_axis(axes.xaxis, count)
    assert 1 <= len(axes.get_xticks()) <= 7 and set(axes.get_xticks()) <= set(range(count))


def test_an_explanation_marks_the_failing_device_and_gives_each_entry_its_own_key():
    scenario = Scenario(min_bits=(1e4, 1e4, 1e4, 4e4), frame_duration=0.5)
    contest = Contest(scenario, Goal(), named_baselines=named_baselines([]))
    (account,) = explain(contest, select_draws(scenario, count=1), 0, Workers(1)).values()
    short = np.array([0, 0, 0.5, 0])
    outcome = replace(account.outcome, bits_violation=short, energy_violation=0 * short, violation=short.max())
    look = Kept()
    plot_explanation({"no-ris": replace(account, outcome=outcome, gave_up=False)}, contest.metrics, Path(), look)
    figure = look.figures["explanation"]
    gains, slots, bits, energy = figure.axes
    assert gains.texts[0].get_text() == "no RIS: outage, since device 2 lacks bits"
    assert slots.get_xlabel() == "time (ms)"
    marks = [
        [line.get_xdata().tolist() for line in axes.lines if "failing" in line.get_label()] for axes in (bits, energy)
    ]
    assert marks == [[[2]], []]

    def key(handle):
        if hasattr(handle, "get_marker"):
            return handle.get_marker(), handle.get_fillstyle(), handle.get_linestyle()
        return round(lab(handle.get_facecolor())[0] / 10), handle.get_hatch()

    legend = legend_of(figure)
    assert {"demand", "stored + harvested", "end of frame", "failing device"} <= legend.keys()
    assert len(set(map(key, legend.values()))) == len(legend)


@pytest.mark.parametrize(("devices", "methods"), [(4, 5), (16, 1)])
def test_timelines_fit_a_page_and_show_every_device(devices, methods):
    values = np.random.default_rng(0).random((6, 10, devices))
    lines = {f"method {number}": Timeline(1e9, *values) for number in range(methods)}
    look = Kept()
    plot_timelines(lines, metrics_for("queue", "efficiency"), Path(), look)
    figure = look.figures["explanation"]
    gains = figure.axes[0]
    assert figure.get_figwidth() <= PAGE and gains.get_xlim() == (-0.5, 9.5)
    if gains.images:
        np.testing.assert_array_equal(gains.images[0].get_array(), values[-1].T)
    else:
        assert len({(line.get_linestyle(), line.get_color()) for line in gains.lines}) == devices
    assert bool(gains.images) == (devices == 16)


@pytest.mark.parametrize(
    "names", [["X", "Y", "RisMecAny-v0_1", "sac-a", "ppo", "sac", "focus"], [f"run{number}" for number in range(25)]]
)
def test_no_two_of_a_users_runs_share_a_colour(names):
    colours = [lab(style["color"]) for style in styles_of(names).values()]
    assert min(np.linalg.norm(first - second) for first, second in itertools.combinations(colours, 2)) > 10
