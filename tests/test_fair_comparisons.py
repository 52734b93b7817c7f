"""Every learned score stands beside its untrained one, and results say what was compared."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import released
from conftest import DATA, line_of_devices

from agents import load_agent, train
from baselines import Policy, load_summary, score_policy, score_suite
from baselines.scoring import metrics
from rismec_env import InputError, Scenario, draw_channels

pytest_plugins = ["shortcuts"]
pytestmark = pytest.mark.usefixtures("blank_plots", "few_validation_draws")
SMALL = line_of_devices(2, num_elements=3)
RELEASE = DATA / "releases" / "8ee24e5"
FEW = {"baselines": [], "draws": 20}


def tiny(out, algo="ppo", steps=512, scenario=SMALL, **options):
    return train(algo, scenario, out=out, steps=steps, hyperparameters={"n_envs": 64}, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"policy": "mlp"},
        {"policy": "absolute"},
        {"policy": "relative"},
        {"init": "pretrained:best"},
        {"channels": draw_channels(SMALL, 0, 50)},
    ],
)
def test_the_untrained_score_is_that_of_no_steps(options):
    tiny("trained", seed=3, **options)
    tiny("start", seed=3, steps=0, **options)
    shutil.copytree("trained", "as-of-1.0", ignore=shutil.ignore_patterns("untrained.*"))
    agents = {name: load_agent(name) for name in ("trained", "start", "as-of-1.0")}
    rows = score_policy(agents, SMALL, solved_allocation=True, **FEW).methods
    for row in ("", " + solved allocation"):
        assert {rows[name + row]["untrained_score"] for name in agents} == {rows["start" + row]["score"]}
    assert rows["trained"]["score"] != rows["start"]["score"] and rows["oracle"]["untrained_score"] is None


@pytest.mark.parametrize("name", released.RUNS)
def test_a_released_runs_start_is_rebuilt_from_its_seed(name):
    untrained = load_agent(RELEASE / "files" / f"run-{name}").untrained()
    with np.load(RELEASE / "episodes.npz") as arrays:
        np.testing.assert_allclose(released.actions_of(untrained), arrays[f"{name} untrained"], atol=1e-4)


def test_a_lost_start_gives_no_number():
    tiny("first", steps=0)
    tiny("second", init="first")
    Path("second/untrained.safetensors").unlink()
    shutil.rmtree("first")
    with pytest.warns(UserWarning, match="no untrained score"):
        assert score_policy(load_agent("second"), SMALL, **FEW).methods["policy"]["untrained_score"] is None


def test_tables_and_the_suite_show_it(cli):
    assert cli("evaluate", "pretrained:general", "--out", "out")[0] == 0
    methods = load_summary("out")["methods"]
    shown = f"{100 * methods['pretrained:general']['untrained_score']:.1f}"
    for name in ("table.md", "table.tex"):
        assert "untrained" in (text := Path("out", name).read_text(encoding="utf-8")) and shown in text
    suite = score_suite(load_agent("pretrained:general"), "default")
    untrained = suite.reports["default"].methods["policy"]["untrained_score"]
    assert suite.groups["named"]["policy"]["untrained mean"][0] == untrained and f"{100 * untrained:.1f}" in str(suite)
    assert "rule" in methods and "rule" in suite.groups["named"]


@pytest.mark.parametrize("scenario", [Scenario(), Scenario(num_elements=5, beacon_antennas=2, phase_bits=2)])
def test_rule_is_the_action_zero(scenario):
    size = 12 * scenario.num_devices + scenario.num_elements + 4 * scenario.has_antennas
    results = score_policy(
        Policy(lambda _: np.zeros(size), "RisMecAny-v0"), scenario, baselines="rule", draws=20
    ).results
    np.testing.assert_array_equal(results["rule"].value, results["policy"].value)


@pytest.mark.filterwarnings("ignore:nothing will be learned")
def test_a_note_names_several_differences_and_not_one(capsys):
    tiny("default")
    assert "training the relative network" in capsys.readouterr().err
    tiny("ppo", policy="absolute", steps=300)
    tiny("sac", "sac", steps=300)  # each rounds that up to its own updates
    tiny("elsewhere", "sac", steps=64, scenario=line_of_devices(2, num_elements=4))

    def table(*names):
        return score_policy({name: load_agent(name) for name in names}, SMALL, **FEW).table()

    assert "differ in" not in table("ppo", "sac") and "absolute" in table("ppo", "sac")
    assert "default and sac differ in algorithm, network, env and steps" in table("default", "sac")
    assert "sac and elsewhere differ in steps and scenario" in table("sac", "elsewhere")
    train(
        "ppo", SMALL, out="slower", steps=300, policy="absolute", hyperparameters={"n_envs": 64, "learning_rate": 1e-5}
    )
    assert "learning_rate 0.0015 1e-05" in " ".join(table("ppo", "slower").split())
    with pytest.raises(InputError, match="does not go with the absolute network"):
        train(policy="absolute", hyperparameters={"relative": True})


def test_a_passed_bound_is_an_error_in_every_table(monkeypatch, cli):
    bounds = metrics.upper_bounds
    monkeypatch.setattr(metrics, "upper_bounds", lambda *given: bounds(*given) * (np.arange(5) > 0))
    status, table, messages = cli("evaluate", "--no-agents", "--baselines", "focus", "--draws", 5, "--out", "out")
    assert status == 1 and "ERROR" in table and "focus on 1 draws" in messages
    assert load_summary("out")["passed_bounds"] == {"oracle": 1, "focus": 1}


def test_a_scenario_of_outages_gets_a_remedy(cli):
    messages = cli("evaluate", "--no-agents", "--baselines", "--set", "reference_gain=-30 dB", "--draws", 10)[2]
    assert "initial_energy=" in messages
