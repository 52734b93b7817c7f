import csv
import os
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

from baselines import load_summary
from rismec_cli.commands.paper import FIGURES
from rismec_env import Channels, Decision, Scenario, simulate

pytest_plugins = ["shortcuts"]
pytestmark = pytest.mark.usefixtures("few_validation_draws")
without_drawing = pytest.mark.usefixtures("blank_plots")
QUICK = ("--steps", 128, "--hp", "n_envs=16", "--hp", "batch_size=64")


def rows_of(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_evaluate_takes_the_pretrained_agents_and_then_the_newest_run(cli, request):
    assert cli("evaluate", "--out", "first")[0] == 0
    assert {"pretrained:ppo", "pretrained:sac", "pretrained:best", "algorithm2"} < set(load_summary("first")["methods"])
    assert {"draws.csv", "summary.json", "distribution.png", "comparison.png"} <= set(os.listdir("first"))
    request.getfixturevalue("blank_plots")
    for name in ("older", "_new$er$"):
        assert cli("train", "--algo", "ppo", "--out", f"runs/{name}", *QUICK)[0] == 0
    assert {"model.zip", "scenario.toml", "run.json", "learning_curve.png"} <= set(os.listdir("runs/older"))
    status, table, _ = cli("evaluate")
    assert status == 0 and "_new$er$" in table and "older" not in table and "pretrained" not in table


@without_drawing
def test_a_run_is_not_tested_on_the_draws_that_it_saw(cli):
    assert cli("channels", "--draws", 50, "--out", "c.mat")[0] == 0
    assert cli("train", "--channels", "c.mat", "--out", "run", *QUICK)[0] == 0
    assert cli("train", "--resume", "--out", "run", "--steps", 256)[0] == 0
    Channels.load("c.mat")[::-1].save("reversed.csv")
    assert cli("evaluate", "run", "--channels", "reversed.csv", "--baselines", "--out", "out")[0] == 0
    assert {row["draw"] for row in rows_of("out/draws.csv")} == set("01234")
    status, _, message = cli("train", "--resume", "--out", "run", "--set", "min_bits=1", "--seed", 3)
    assert status == 2 and "seed, min_bits" in message


@without_drawing
def test_functions_are_scored_and_decisions_exported(cli, channels):
    Path("my_policy.py").write_text("def act(observation):\n    return [0.0] * 61\n")
    channels.save("c.npz")
    flags = ("evaluate", "my_policy:act", "--channels", "c.npz", "--baselines", "--out", "out")
    status, table, _ = cli(*flags, "--decisions", "mat", "--format", "latex")
    assert status == 0 and table.startswith(r"\begin{tabular}") and r"my\_policy:act" in table
    saved = loadmat("out/decisions.mat")
    decision = Decision(**{name: saved[name][1] for name in Decision.__annotations__ if name != "beam"})
    listed = [float(row["energy_efficiency"]) for row in rows_of("out/draws.csv") if row["method"] == "oracle"]
    np.testing.assert_allclose(simulate(Scenario(), channels, decision).energy_efficiency, listed)
    assert cli(*flags, "--decisions", "csv")[0] == 0
    phases = [
        float(r["value"]) for r in rows_of("out/decisions.csv") if (r["method"], r["field"]) == ("oracle", "phases")
    ]
    np.testing.assert_array_equal(phases, decision.phases.ravel())


@without_drawing
def test_a_channel_model_plugs_in(cli):
    model = f"{Path(__file__).parents[1]}/examples/own_channel_model.py:blocked"
    for name, flags in (("own", ("--channel-model", model)), ("usual", ())):
        assert cli("evaluate", "--no-agents", "--baselines", "--draws", 100, "--out", name, *flags)[0] == 0
    assert load_summary("own")["methods"]["oracle"]["value"] < load_summary("usual")["methods"]["oracle"]["value"]
    assert cli("train", "--channel-model", model, "--out", "run", *QUICK)[0] == 0


def test_a_sweep_shares_its_draws(cli):
    assert (
        cli(
            "sweep",
            "num_elements",
            0,
            10,
            30,
            "--methods",
            "no-ris",
            "pretrained:ppo",
            "--draws",
            30,
            "--out",
            "out",
        )[0]
        == 0
    )
    rows = rows_of("out/sweep.csv")
    bare, oracle = ([float(row["value"]) for row in rows if row["method"] == name] for name in ("no-ris", "oracle"))
    assert bare == [oracle[0]] * 3 and oracle == sorted(oracle) and Path("out/sweep.png").exists()


@pytest.mark.parametrize(
    "words",
    [
        ("ris_position", "[5,9]", "21,35"),
        ("csi_error", 0, 0.1),
        ("phase_bits", 1, "none"),
        ("battery_capacity", "1 mJ", "2 mJ", "--env", "RisMecBattery-v0", "--set", "num_frames=3"),
    ],
)
def test_any_field_can_be_swept(cli, words):
    assert cli("sweep", *words, "--methods", "oracle", "--draws", 4, "--out", "out")[0] == 0
    assert len({row[words[0]] for row in rows_of("out/sweep.csv")}) == 2


def test_the_paper_command_makes_every_figure(cli):
    assert (
        cli("paper", "--draws", 3, "--set", "num_elements=3", "--jobs", 1, "--plot-format", "pdf", "--out", "all")[0]
        == 0
    )
    assert {f"{name}.{suffix}" for name in FIGURES for suffix in ("pdf", "csv")} < set(os.listdir("all"))
    assert "it uses 0.199 s" in Path("all/claims.md").read_text(encoding="utf-8")
    assert all("algorithm2-fast" in row["series"] or row["series"] == "oracle" for row in rows_of("all/power.csv"))
    assert cli("paper", "layout", "--out", "one")[0] == 0
    assert sorted(os.listdir("one")) == ["layout.csv", "layout.pdf", "layout.png", "scenario.toml"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("train --set min_bits=0", "min_bits"),
        ("train --hp learning_rat=1", "learning_rate"),
        ("train --hp learning_rate=-1", "learning_rate"),
        ("train --env RisMec-v9", "RisMec-v0"),
        ("train --objective tchebycheff", "alpha"),
        ("train --steps -1", "steps"),
        ("train --resume", "no run"),
        ("train --algo dqn", "dqn"),
        ("evaluate nowhere", "not a run"),
        ("evaluate pretrained:pop", "ppo"),
        ("evaluate no_module:act", "no_module"),
        ("evaluate --no-agents --baselines orcale", "oracle"),
        ("evaluate --no-agents --draws 1e12", "draws"),
        ("evaluate --no-agents --draws 0", "draws"),
        ("evaluate --no-agents --jobs 0", "jobs"),
        ("evaluate --no-agents --channels none.npz", "none.npz"),
        ("evaluate --no-agents --scenario large --baselines algorithm2", "algorithm2-fast"),
        ("sweep max_beacon_power 1 -1", "max_beacon_power"),
        ("paper powr", "power"),
    ],
)
def test_bad_input_gets_one_line(cli, words, message):
    status, _, error = cli(*words.split())
    assert status == 2 and error.count("\n") == 1 and message in error
    assert not [path for path in Path().rglob("*") if path.is_file()]


def test_an_unwritable_folder_is_refused_before_the_work(cli):
    Path("file").write_text("kept")
    status, table, error = cli("evaluate", "--no-agents", "--out", "file/out")
    assert (status, table, Path("file").read_text()) == (1, "", "kept") and "cannot write" in error
