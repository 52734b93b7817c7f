"""Nothing that a user had is destroyed."""

import json
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from conftest import line_of_devices

from agents import runs, train
from baselines import export_dataset, load_summary, score_policy
from rismec_env import Channels, InputError, Scenario
from rismec_env.files.keeping import new_folder

pytest_plugins = ["shortcuts"]
pytestmark = pytest.mark.usefixtures("blank_plots", "few_validation_draws")
BARE = ("--no-agents", "--baselines", "--draws", 2)
TINY = {"scenario": line_of_devices(1, num_elements=0), "hyperparameters": {"n_envs": 64, "width": 4}}


@pytest.mark.parametrize(
    ("words", "name"),
    [
        (("channels", "--draws", 2), "measured.mat"),
        (("channels", "--draws", 2), "measured.csv"),
        (("scenario",), "mine.toml"),
        (("export", "--draws", 2), "data.npz"),
    ],
)
def test_a_replaced_file_is_moved_aside(cli, words, name):
    Path(name).write_text("mine")
    status, _, message = cli(*words, "--out", name)
    kept = name.replace(".", ".previous-1.")
    assert status == 0 and Path(kept).read_text() == "mine" and kept in message and Path(name).stat().st_size > 100


def test_saving_from_python_keeps_each_different_version(channels):
    for count in (1, 2, 2, 3):
        channels[:count].save("c.npz")
    assert [len(Channels.load(name)) for name in sorted(os.listdir())] == [3, 1, 2]


@pytest.mark.parametrize(
    "words",
    [
        "export --channels c.npz --out c.npz",
        "export --channels c.npz --out link.npz",
        "channels --channels c.npz --split test --out ./c.npz",
        "scenario scenario.toml --set num_elements=3 --out scenario.toml",
        "sweep min_bits 1 --scenario scenario.toml --out .",
        "paper layout --scenario scenario.toml --out .",
        "train --scenario scenario.toml --out . --overwrite",
        "evaluate --no-agents --channels decisions.npz --out .",
    ],
)
def test_an_output_that_is_an_input_is_refused(cli, channels, words):
    channels.save("c.npz")
    channels.save("decisions.npz")
    Scenario().save("scenario.toml")
    os.link("c.npz", "link.npz")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, _, message = cli(*words.split())
    assert status == 2 and "both an input and an output" in message
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
    with pytest.raises(InputError, match="both an input"):
        export_dataset("c.npz", channels="c.npz")


def test_old_and_new_results_never_mix(cli):
    assert cli("evaluate", *BARE, "--out", "out", "--decisions", "csv")[0] == 0
    Path("out/notes.txt").write_text("mine")
    status, _, message = cli("evaluate", *BARE, "--out", "out", "--seed", 1)
    assert status == 0 and "previous-1" in message and Path("out/notes.txt").exists()
    assert not Path("out/decisions.csv").exists() and Path("out/previous-1/decisions.csv").exists()
    assert [load_summary(folder)["draws"]["seed"] for folder in ("out", "out/previous-1")] == [1, 0]
    report = score_policy(baselines=[], draws=2, keep_decisions=True)
    report.save_decisions("out/decisions.npz")
    report.save("out")
    assert Path("out/decisions.npz").exists() and not Path("out/comparison.png").exists()


def test_figures_of_another_scenario_move_aside(cli):
    Path("out").mkdir()
    Path("out/power.csv").write_text("old")
    Scenario(num_elements=3).save("out/scenario.toml")
    assert cli("paper", "layout", "--out", "out")[0] == 0
    assert sorted(os.listdir("out/previous-1")) == ["power.csv", "scenario.toml"]


def test_commands_in_one_second_get_their_own_folders():
    with ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(new_folder, [Path("results/same")] * 20))) == 20


def test_overwriting_a_run_checks_first_and_keeps_the_old_one():
    train(out="runs/a", steps=0, **TINY)
    with pytest.raises(InputError, match="notes"):
        train(out="runs/a", steps=0, overwrite=True, notes={"bad": object()}, **TINY)
    numbers = {"steps": np.int64(512), "seed": np.int32(3), "notes": {"rate": np.float32(0.5)}}
    assert train(out="runs/a", overwrite=True, **numbers, **TINY).steps == 512
    assert [runs.read_run(folder).settings.seed for folder in ("runs/a", "runs/a/previous-1")] == [3, 0]
    os.utime("runs/a/previous-1/policy.safetensors")
    assert runs.newest_run() == Path("runs/a")


def test_numpy_scalars_reach_the_summary():
    options = {"draws": np.int64(2), "seed": np.int64(0), "jobs": np.int8(1), "baselines": []}
    for goal in ({}, {"objective": "tchebycheff", "alpha": np.float32(0.5)}):
        assert json.loads(json.dumps(score_policy(**options, **goal).summary()))["draws"]["count"] == 2
