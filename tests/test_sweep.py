"""Sweeps over a scenario's fields."""

import csv

import pytest
from hypothesis import given
from hypothesis import strategies as st

from baselines import load_summary
from baselines.scoring.sweep import with_devices
from rismec_env import Scenario

pytest_plugins = ["shortcuts"]
pytestmark = pytest.mark.usefixtures("blank_plots", "few_validation_draws")
FEW = ("--draws", 6, "--seed", 3)


def values(folder):
    return {name: row["value"] for name, row in load_summary(folder)["methods"].items()}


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
