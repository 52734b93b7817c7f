"""Groups of seeds, stored decisions, explanations, figures and sweeps."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
from conftest import DATA
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import loadmat, savemat

from baselines import Policy, load_summary, score_policy, solve_allocation, solve_oracle
from baselines.goals import Goal
from baselines.scoring.evaluation import Contest
from baselines.scoring.explanation import explain
from baselines.scoring.methods import named_baselines
from baselines.scoring.running.draws import select_draws
from baselines.scoring.running.workers import Workers
from baselines.scoring.statistics.seeds import comparisons
from baselines.scoring.sweep import with_devices
from benchmarks.coverage import seed_coverage
from rismec_cli.plots.style import styles_of
from rismec_cli.plots.sweep import _axis
from rismec_env import Channels, Scenario

FEW = ("--draws", 6, "--seed", 3)


def values(folder):
    return {name: row["value"] for name, row in load_summary(folder)["methods"].items()}


@pytest.mark.parametrize("spread", [0.003, 0.05])
def test_a_groups_intervals_cover(spread):
    assert seed_coverage(5, spread, 100, 300).min() > 0.92  # 95%, less the error of 300 samples


def test_the_probability_counts_pairs_of_runs():
    rows = {name: {"iqm": 0, "seeds": dict(enumerate(s))} for name, s in {"a": [1, 3, 5], "b": [2, 3]}.items()}
    assert comparisons(rows)[0]["probability"] == pytest.approx(3.5 / 6)


def test_seeds_widen_the_interval():
    def flat(count):
        return Policy(
            lambda scenario, channels: solve_allocation(scenario, channels, np.zeros(20)), batched=True, group=count
        )

    best = Policy(lambda scenario, channels: solve_oracle(scenario, channels), batched=True, group="mixed")
    with pytest.warns(UserWarning, match="too few seeds"):
        rows = score_policy(
            {"a": flat("same"), "b": flat("same"), "c": flat("mixed"), "d": best, "e": flat(None)}, baselines=[]
        ).methods
    assert rows["same"]["score_ci"] == pytest.approx(rows["e"]["score_ci"])
    assert rows["mixed"]["score_ci"] > 12.7 * (1 - rows["e"]["score"]) / 2  # Student's quantile for two seeds


@pytest.mark.parametrize(
    ("kind", "flags"),
    [
        ("mat", ""),
        ("csv", "--set beacon_antennas=2 --set num_elements=6"),
        ("npz", "--set csi_error=0.05 --set phase_bits=2 --set num_elements=6"),
        ("mat", "--env RisMecBattery-v0 --set num_frames=3"),
        ("mat", "--set num_elements=0"),
    ],
)
def test_written_decisions_score_the_same(cli, kind, flags):
    words = "evaluate", *FEW, *flags.split(), "--baselines"
    assert cli(*words, "focus", "no-ris", "--no-agents", "--decisions", kind, "--out", "a")[0] == 0
    status, _, messages = cli(words[0], f"a/decisions.{kind}", *words[1:], "--out", "b")
    assert status == 0 and "warning" not in messages
    assert {name: values("b")[f"decisions.{kind}: {name}"] for name in values("a")} == pytest.approx(
        values("a"), rel=1e-12
    )


def test_phases_from_another_program(cli):
    assert cli("channels", "--stream", "test", *FEW, "--out", "c.mat")[0] == 0
    phases = solve_oracle(Scenario(), Channels.load("c.mat")).decision.phases
    told = {name: loadmat("c.mat")[name] for name in ("seed", "g_pu")}
    savemat("rows.mat", {"phases": phases} | told)
    savemat("columns.mat", {"result": {"Phases": phases.T}})
    np.savetxt("bare.csv", phases, delimiter=",")
    assert cli("evaluate", "rows.mat", "columns.mat", "bare.csv", *FEW, "--baselines", "--out", "a")[0] == 0
    found = values("a")
    assert "rows.mat + solved allocation" in found and list(found.values()) == pytest.approx([found["oracle"]] * 4)
    for content, message in [
        ({"phases": phases[:5]}, "holds 5 draws"),
        ({"phases": phases[:, :7]}, "needs 20 values"),
        ({"phases": phases, "seed": 4}, "seed 4"),
        ({"phases": phases, "g_pu": 2 * told["g_pu"]}, "--stream test"),
        ({"phases": np.degrees(phases)}, "degrees"),
        ({"phases": np.exp(1j * phases)}, "complex"),
        ({"phases": phases, "reflection": 1}, "no backscatter_time"),
        ({"theta": phases}, "only theta"),
    ]:
        savemat("bad.mat", content)
        status, _, messages = cli("evaluate", "bad.mat", *FEW, "--baselines")
        assert status == 2 and message in messages
    savemat("square.mat", {"phases": np.eye(20)})
    assert "draw_axis" in cli("evaluate", "square.mat", "--draws", 20, "--baselines")[2]
    assert "one set of draws" in cli("evaluate", "rows.mat", "--suite")[2]


def test_an_explanation_agrees_with_the_evaluation(cli):
    flags = "pretrained:ppo", "--set", "csi_error=0.02", "--set", "min_bits=4e4", *FEW
    assert cli("evaluate", *flags, "--baselines", "--out", "a")[0] == 0
    with open("a/draws.csv") as file:
        ours, best = np.reshape([float(row["energy_efficiency"]) for row in csv.DictReader(file)], (2, -1))
    status, text, _ = cli("explain", *flags, "--draw", "worst", "--out", "b")
    worst = np.argmax(best - ours)
    assert status == 0 and f"Draw {worst} " in text and f"{best[worst] / 1e9:.4g}" in text
    assert Path("b/explanation.png").exists() and cli("explain", *flags, "--draw", 6)[0] == 2


def test_losses_are_split_and_outages_name_who_lacks_what():
    accounts = explain(
        Contest(Scenario(), Goal(), named_baselines=named_baselines("focus")),
        select_draws(Scenario(), count=3),
        2,
        Workers(1),
    )
    assert accounts["focus"].solved_value == pytest.approx(accounts["focus"].value)
    overloaded = Scenario(min_bits=(1e4, 1e4, 1e4, 5e6))
    (hopeless,) = explain(Contest(overloaded, Goal()), select_draws(overloaded, count=1), 0, Workers(1)).values()
    assert hopeless.gave_up and "lacks" in next(hopeless.constraints(3))


def test_stored_results_of_the_first_release_are_drawn_and_scored(cli):
    shutil.copytree(DATA / "formats" / "v1", "old")
    assert (
        cli("plot", "old/results", "--format", "svg", "--label", "oracle=Best", "--label", "typo=x")[2].count("typo")
        == 1
    )
    assert cli("plot", "old/run-ppo", "old/run-sac", "--out", "old/results", "--format", "svg")[0] == 0
    assert {path.stem for path in Path("old/results").glob("*.svg")} == {
        "comparison",
        "distribution",
        "sweep",
        "learning_curves",
    }
    assert "Best" in Path("old/results/sweep.svg").read_text()
    summary = load_summary("old/results")
    Scenario(**{k: v for k, v in summary["scenario"].items() if k != "format_version"}).save("s.toml")
    flags = "--scenario", "s.toml", "--channels", "old/channels.npz"
    files = [f"decisions.{kind}" for kind in ("mat", "npz", "csv")]
    assert cli("evaluate", *(f"old/results/{name}" for name in files), *flags, "--baselines", "--out", "a")[0] == 0
    assert [values("a")[f"{name}: oracle"] for name in files] == pytest.approx([values("old/results")["oracle"]] * 3)
    Path("old/results/sweep.csv").write_text("nothing\n")
    assert cli("plot", "old/results")[0] == cli("plot", "old")[0] == 2


@given(st.lists(st.text(max_size=8), max_size=6, unique=True))
def test_a_method_keeps_its_style_and_differs_in_grey(names):
    styles = styles_of(names)
    assert len({(style["marker"], style["fillstyle"]) for style in styles.values()}) == len(names)
    for name in names:
        assert all(styles[name][key] == styles_of([name])[name][key] for key in ("color", "marker"))


def test_a_sweep_in_dbm_has_that_axis():
    places, label = _axis("max_beacon_power", ["0.1", "1.0"], {"0.1": "20 dBm", "1.0": "30dBm"})
    assert places.tolist() == [20, 30] and label.endswith("(dBm)")


def test_sweeps_meet_evaluates_draws(cli):
    assert cli("evaluate", "--no-agents", "--baselines", *FEW, "--out", "a")[0] == 0
    for words in (
        "num_devices 4 5 --by num_elements 20 24",
        "num_elements 20 24 --own-draws",
        "server_antennas 1 2 --train ppo --steps 0",
    ):
        assert cli("sweep", *words.split(), "--methods", "oracle", *FEW, "--out", "b")[0] == 0
        with open("b/sweep.csv") as file:
            rows = list(csv.DictReader(file))
        assert float(next(row for row in rows if row["method"] == "oracle")["value"]) == values("a")["oracle"]
    assert (
        rows[0]["method"] == "ppo, trained here" and Scenario.load("b/runs/point-1/scenario.toml").server_antennas == 2
    )
    assert "--own-draws" in cli("sweep", "num_elements", 2, 4, "--methods", "oracle", *FEW)[2]


@given(st.integers(1, 30))
def test_more_devices_keep_the_first(count):
    base = Scenario(min_bits=(1e3, 2e3, 3e3, 4e3))
    grown = with_devices(base, count)
    assert len(set(grown.device_positions)) == count and grown.device_positions[:4] == base.device_positions[:count]
    assert grown.per_device("min_bits").tolist() == [1e3 * (1 + k % 4) for k in range(count)]
