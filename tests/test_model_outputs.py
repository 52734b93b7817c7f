"""What users see under another model, or with several surfaces: explanations, files, plots and pictures."""

import csv
import dataclasses
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from conftest import line_of_devices
from scipy.io import savemat

from baselines import Baseline, export_dataset, parallel_env, score_policy
from baselines.goals import Goal
from baselines.scoring.evaluation import Contest
from baselines.scoring.explanation import explain, explanation
from baselines.scoring.methods import BASELINES, named_baselines
from baselines.scoring.running.draws import select_draws
from baselines.scoring.running.stored import stored_policies
from baselines.scoring.running.workers import Workers
from rismec_cli.plots.fields import field_values
from rismec_cli.plots.learning import _levels
from rismec_cli.plots.style import Look
from rismec_env import InputError, Model, Variable
from rismec_env.envs import rendering
from rismec_env.model_checks import random_vectors
from rismec_env.models import MODELS, EdgeServer, StarRis
from rismec_env.scenario import scenario_fields, with_fields
from rismec_env.steps import variables_of
from rismec_env.user_code import import_object

SMALL = line_of_devices(2, num_elements=4, ris_position=(12, 8))
FLAGS = ("--scenario", "small.toml", "--draws", 2, "--jobs", 1)
TWO_SURFACES = ("--set", "ris_position=[[12,8],[21,35]]")
EVERY_MODEL = [*MODELS, "mine:Latency", "mine:Eavesdropper"]
pytestmark = pytest.mark.filterwarnings("ignore:the variable transmit_phases")  # no device is behind the surface


@pytest.fixture(autouse=True)
def mine(own_folders):
    shutil.copy(Path(__file__).parents[1] / "examples" / "own_model.py", "mine.py")
    SMALL.save("small.toml")
    yield
    sys.modules.pop("mine", None)


@pytest.fixture
def figures(monkeypatch):
    """By their names. They are not drawn."""
    saved = {}
    monkeypatch.setattr(Look, "save", lambda _, figure, folder, stem: saved.update({stem: figure}))
    return saved


def guess(scenario, frame, goal):
    """Each variable has a value of its own, so that any mix-up changes the outcome."""
    variables = variables_of(scenario)
    return variables.decision(random_vectors(variables, np.random.default_rng(0), len(frame.channels)))


@pytest.fixture
def no_search(monkeypatch):
    """For tests that are not about the reference's decisions."""
    monkeypatch.setitem(BASELINES, "multistart", Baseline(guess))


def under(model, **fields):
    return with_fields(SMALL, {"model": import_object(model) if ":" in str(model) else model, **fields})


def legend_of(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


@dataclass(frozen=True)
class Faded(EdgeServer):
    def gains(self, scenario, channels, decision):
        g, h = super().gains(scenario, channels, decision)
        return g, h / 10


def test_an_explanation_has_the_models_gains_and_constraints():
    scenario = under(Faded(server_frequency=3e7))
    contest = Contest(scenario, Goal(), named_baselines=named_baselines(["no-ris", "oracle"]))
    draws = select_draws(scenario, count=2)
    accounts = explain(contest, draws, 1, Workers(1))
    best, bare, unaware = accounts.values()
    channels = next(draws.chunks())[0][1]
    direct = 10 * np.log10(np.abs([*channels.g_pu, *channels.h_um]) ** 2) - [0, 0, 10, 10]
    np.testing.assert_allclose([best.gains[0], *bare.gains], [direct] * 3)
    assert bare.scenario.num_elements == 0 and best.binding("server").tolist() == [0]
    assert best.sides["server"][0] == pytest.approx(3e7, rel=1e-3)
    scored = score_policy(None, scenario, baselines=["no-ris", "oracle"], draws=2, jobs=1).results
    assert [one.value for one in accounts.values()] == pytest.approx([one.value[1, 0] for one in scored.values()])
    assert unaware.failing("server").tolist() == [0] and "server" in rendering.outage_cause(unaware.outcome)
    text = explanation(accounts, contest.metrics)
    assert "oracle (unaware): Failed: " in text and "lost by" not in text


@pytest.mark.usefixtures("no_search")
@pytest.mark.parametrize(
    ("model", "shown"),
    [("noma+star-ris", "split_angle"), ("slot-phases", "phases"), ("mine:Latency", "execution_time")],
)
def test_explain_shows_every_value_of_a_models_variables(model, shown, cli, figures):
    status, text, messages = cli("explain", "--model", model, *FLAGS)
    assert status == 0, messages
    (line,) = (line for line in text.splitlines() if line.startswith(f"{shown} "))
    assert len(line.split(",")) == under(model).variables[shown].size
    rows = [label.get_text() for axes in figures["explanation"].axes for label in axes.get_yticklabels()]
    assert any(row.startswith(shown) for row in rows) and "energy" in rows


@pytest.mark.usefixtures("no_search")
@pytest.mark.parametrize(
    ("model", "fields"),
    [*((model, {}) for model in EVERY_MODEL), ("noma", {"beacon_antennas": 2}), ("star-ris", {"num_elements": 0})],
)
def test_saved_decisions_score_the_same(model, fields):
    scenario = under(model, **fields)
    common = {"draws": 2, "jobs": 1, "cache": False}
    report = score_policy(None, scenario, baselines={"guess": guess}, keep_decisions=True, **common)
    for suffix in ("mat", "npz", "csv"):
        report.save_decisions(f"d.{suffix}")
        stored = stored_policies(f"d.{suffix}", "d", scenario)
        again = score_policy(stored, scenario, baselines=[], keep_decisions=True, **common).results["d: guess"]
        first = report.results["guess"]
        np.testing.assert_array_equal([again.value, again.bits, again.energy], [first.value, first.bits, first.energy])
        np.testing.assert_equal(vars(again.decisions[0]), vars(first.decisions[0]))


def test_saved_optima_score_the_same_with_and_without_the_surface(cli, figures):
    flags = "--model", "slot-phases+total-energy", *FLAGS
    assert cli("evaluate", *flags, "--baselines", "no-ris", "--decisions", "mat", "--out", "a")[0] == 0
    assert "EE (Mbit/J)" in figures["comparison"].axes[0].get_xlabel()
    assert legend_of(figures["distribution"]) == ["multistart, best found", "no RIS"]
    assert cli("evaluate", "a/decisions.mat", *flags, "--baselines", "no-ris", "--out", "b")[0] == 0
    with open("b/draws.csv") as file:
        stored, solved = np.reshape([float(row["energy_efficiency"]) for row in csv.DictReader(file)], (2, -1))
    assert stored.all() and stored.tolist() == solved.tolist()


@dataclass(frozen=True)
class Boosted(Model):
    def variables(self, scenario):
        return super().variables(scenario) | {"Boost": Variable(3, 1, 2)}

    def local_bits(self, scenario, channels, decision, gains):
        return decision.Boost[..., 1:] * super().local_bits(scenario, channels, decision, gains)


@pytest.mark.usefixtures("no_search")
def test_files_from_elsewhere_carry_a_models_variables():
    scenario = under(Boosted(), min_bits=1e3)
    values = dict.fromkeys(("backscatter_time", "active_time", "reflection", "transmit_power"), np.zeros((1, 2)))
    values |= {"phases": np.zeros((1, 4)), "cpu_frequency": np.full((1, 2), 1e7), "Boost": np.array([[1, 1.5, 2]])}

    def bits_of(path):
        return score_policy(stored_policies(path, "d", scenario), scenario, baselines=[], draws=1).results["d"].bits

    savemat("d.mat", {name: value.T for name, value in values.items()})
    header = ",".join(f"{name}_{entry + 1}" for name, value in values.items() for entry in range(value.size))
    np.savetxt("d.csv", np.hstack(list(values.values())), delimiter=",", header=header, comments="")
    assert bits_of("d.mat") == bits_of("d.csv") == 1e4 * (1.5 + 2)
    np.savez("short.npz", **values | {"Boost": np.ones((1, 2))})
    with pytest.raises(InputError, match="needs 3 values"):
        bits_of("short.npz")
    del values["Boost"]
    np.savez("lacking.npz", **values)
    with pytest.raises(InputError, match=r"it has no Boost, which the model .*Boosted needs"):
        bits_of("lacking.npz")


def test_rounding_is_told_under_another_model():
    scenario = under("edge-server", server_frequency=3e7)
    report = score_policy(None, scenario, baselines=[], draws=2, jobs=1, keep_decisions=True)
    fields = vars(report.results["multistart"].decisions[0])
    rounded = np.vectorize(lambda value: float(f"{value:.3g}"))
    np.savez("d.npz", **{name: rounded(fields[name]) for name in scenario.variables}, draw_axis="first")
    with pytest.warns(UserWarning, match="within the rounding of the file's 3 digits"):
        score_policy(stored_policies("d.npz", "d", scenario), scenario, baselines=[], draws=2, jobs=1)


def test_a_sweep_draws_the_minimised_quantity_and_the_parameters_unit(cli, figures):
    flags = "--model", "mine:Latency+edge-server", *FLAGS, "--methods", "multistart"
    assert cli("sweep", "server_frequency", "100 MHz", "200 MHz", *flags, "--out", "s")[0] == 0
    del sys.modules["mine"]
    figures.clear()
    assert cli("plot", "s")[0] == 0 and "mine" not in sys.modules
    scored, latency, _ = figures["sweep"].axes
    assert scored.get_ylabel() == "mean 1/latency (1/s)" and latency.get_ylabel() == "mean latency (s) where feasible"
    assert latency.get_xlabel() == "server frequency (MHz)" and latency.lines[0].get_xdata().tolist() == [100, 200]
    # The mean of two latencies is at least their harmonic mean.
    assert np.all(np.abs(latency.lines[0].get_ydata() * scored.lines[0].get_ydata() - 1.5) <= 0.5)


@dataclass(frozen=True)
class Switched(Model):
    is_on: bool = False


@pytest.mark.usefixtures("no_search")
@pytest.mark.parametrize(
    ("field", "values", "flags", "ticks"),
    [
        ("is_on", ("false", "true"), ("--model", f"{__name__}:Switched"), ["false", "true"]),
        ("model", ("paper", "noma"), (), ["paper", "noma"]),
        ("ris_position", ("[12,8]", "[[12,8],[5,5]]"), (), ["(12, 8)", "((12, 8), (5, 5))"]),
        ("num_elements", (2, 5), TWO_SURFACES, ["2", "5"]),
    ],
)
def test_sweeps_of_other_kinds_of_value(field, values, flags, ticks, cli, figures):
    status, _, messages = cli("sweep", field, *values, *flags, *FLAGS, "--methods", "multistart")
    assert status == 0, messages
    assert [label.get_text() for label in figures["sweep"].axes[0].get_xticklabels()] == ticks


def test_a_parameter_may_be_named_like_a_position():
    assert field_values("drone_position", ["1000.0", "2000.0"], {}, "m").label == "drone position (km)"


def test_learning_curves_name_the_models_reference():
    record = {
        "episode": "one-frame",
        "settings": {"objective": "efficiency"},
        "scenario": scenario_fields(under("noma")),
    }
    assert _levels([record]) == {"multistart": 1.0}


@pytest.mark.parametrize("model", EVERY_MODEL[1:])
def test_the_picture_of_a_step_shows_the_model(model):
    scenario = under(model)
    env = gymnasium.make("rismec_env:RisMecModel-v0", scenario=scenario).unwrapped
    env.reset(seed=0)
    info = env.step(-np.ones(env.action_space.shape))[4]
    figure = rendering.Figure()
    rendering._draw(figure, scenario, *env.shown(), 0)
    variables, constraints = ([label.get_text() for label in axes.get_yticklabels()] for axes in figure.axes[-2:])
    assert [row.split()[0].rstrip(",") for row in variables] == list(scenario.variables)
    assert info["failed_constraint"] in constraints and info["failed_constraint"] in figure.get_suptitle()
    assert figure.get_suptitle().startswith("latency = " if model == "mine:Latency" else "EE ")


def test_the_env_renders_a_model_with_two_surfaces():
    model = StarRis(behind_surface=(True, False))
    scenario = dataclasses.replace(SMALL, ris_position=((12, 8), (5, 5)), model=model)
    env = gymnasium.make("rismec_env:RisMecModel-v0", scenario=scenario, render_mode="rgb_array")
    env.reset(seed=0)
    env.step(np.zeros(env.action_space.shape, np.float32))
    assert env.render().shape == (960, 960, 3)


def test_an_exported_action_earns_its_value():
    scenario = under("mine:Latency")
    export_dataset("d.npz", scenario, draws=2, jobs=1)
    data = np.load("d.npz")
    assert data["env"] == "RisMecModel-v0" and data["feasible"].all()
    np.testing.assert_allclose(data["value"], 1 / data["execution_time"][:, 0])
    coder = gymnasium.make("rismec_env:RisMecModel-v0", scenario=scenario).unwrapped.rules.coder
    np.testing.assert_allclose(coder.decode(data["actions"], None).execution_time, data["execution_time"], rtol=1e-4)


def test_test_channels_keep_a_further_link(cli):
    flags = "--model", "mine:Eavesdropper", "--scenario", "small.toml", "--draws", 2, "--stream", "test"
    assert cli("channels", *flags, "--out", "c.npz")[0] == 0
    drawn, _ = next(select_draws(under("mine:Eavesdropper"), count=2).chunks())
    np.testing.assert_array_equal(np.load("c.npz")["h_ue"], drawn.h_ue)
    status, _, messages = cli("channels", *flags, "--out", "c.csv")
    assert status == 2 and "would lose h_ue" in messages


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("paper", "--model", "noma"), "not with noma"),
        (("paper", *TWO_SURFACES), "one point in ris_position"),
        (("evaluate", "--suite", "--model", "noma"), "--model does not go with --suite"),
        (("export", "--out", "d.npz", "--env", "RisMec-v0", "--model", "edge-server"), "not with edge-server"),
    ],
)
def test_what_needs_the_paper_says_so(words, cause, cli):
    status, _, messages = cli(*words)
    assert status == 2 and cause in messages and not Path("results").exists()


def test_the_parallel_env_refuses_another_model():
    pytest.importorskip("pettingzoo")
    with pytest.raises(InputError, match="not with edge-server"):
        parallel_env({"model": "edge-server"})


def test_the_link_budget_says_whose_equations_it_follows(cli):
    status, text, _ = cli("scenario", "--model", "edge-server", *TWO_SURFACES)
    assert status == 0 and "server_frequency = " in text and "and not by those of edge-server" in text
