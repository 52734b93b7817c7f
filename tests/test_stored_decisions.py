"""Scoring decisions from a file."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from conftest import DATA
from scipy.io import loadmat, savemat

from baselines import load_summary, solve_oracle
from rismec_env import Channels, Scenario

pytest_plugins = ["shortcuts"]
FEW = ("--draws", 6, "--seed", 3)


def values(folder):
    return {name: row["value"] for name, row in load_summary(folder)["methods"].items()}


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
def test_written_decisions_score_the_same(cli, kind, flags, monkeypatch):
    words = "evaluate", *FEW, *flags.split(), "--baselines"
    assert cli(*words, "focus", "no-ris", "--no-agents", "--decisions", kind, "--out", "a")[0] == 0
    monkeypatch.setattr("rismec_cli.plots.results.plot_evaluation", lambda *_: None)  # they would be the same again
    status, _, messages = cli(words[0], f"a/decisions.{kind}", *words[1:], "--out", "b")
    assert status == 0 and "warning" not in messages
    assert {name: values("b")[f"decisions.{kind}: {name}"] for name in values("a")} == pytest.approx(
        values("a"), rel=1e-12
    )


def test_phases_from_another_program(cli, blank_plots):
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
