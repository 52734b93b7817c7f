"""Files as each released format version wrote them. They are never regenerated: a new version adds a folder."""

import csv
import shutil

import gymnasium
import numpy as np
import pytest
from conftest import DATA
from scipy.io import loadmat

from agents import load_agent, resume
from baselines import load_summary
from rismec_env import Channels, Decision, Scenario, simulate

V1 = DATA / "formats" / "v1"
SCENARIO = Scenario(
    num_elements=3, device_positions=[(9, 1), (10, 2, 1.5)], min_bits=[1e4, 2e4], phase_bits=3, rician_factor=2
)


@pytest.fixture
def stored():
    """The channels, read without our reader."""
    with np.load(V1 / "channels.npz") as arrays:
        return Channels(**{name: arrays[name] for name in Channels.__annotations__})


@pytest.mark.parametrize("suffix", ["toml", "yaml", "json"])
def test_scenarios(suffix):
    assert Scenario.load(V1 / f"scenario.{suffix}") == SCENARIO


@pytest.mark.parametrize("name", ["channels.npz", "channels.csv", "channels-5.mat", "channels-7.3.mat"])
def test_channels(name, stored):
    assert Channels.load(V1 / name) == stored


def test_a_dataset(stored):
    assert Channels.load(V1 / "dataset.npz") == stored[:3]
    env = gymnasium.make_vec("RisMec-v0", 3, scenario=SCENARIO)
    with np.load(V1 / "dataset.npz") as data:
        np.testing.assert_allclose(env.reset(options={"channels": stored[:3]})[0], data["observations"], atol=1e-6)
        np.testing.assert_allclose(env.step(data["actions"])[1] * 1e9, data["energy_efficiency"], rtol=1e-3)


@pytest.mark.parametrize("name", ["ppo", "sac", "mlp"])
def test_runs_act_as_they_did_and_resume(name, stored):
    shutil.copytree(V1 / f"run-{name}", "run")
    agent = load_agent("run")
    observations, _ = gymnasium.make_vec("RisMec-v0", 5, scenario=SCENARIO).reset(options={"channels": stored})
    with np.load(V1 / "actions.npz") as actions:
        np.testing.assert_allclose(agent(observations), actions[name], atol=1e-4)
    assert (agent.scenario, agent.steps, len(agent.run.seen_draws())) == (SCENARIO, 128, 4)
    assert resume("run", steps=256, channels=stored).steps == 256


@pytest.mark.parametrize(("name", "read"), [("decisions.npz", lambda p: dict(np.load(p))), ("decisions.mat", loadmat)])
def test_results(name, read, stored):
    summary, saved = load_summary(V1 / "results"), read(V1 / "results" / name)
    with open(V1 / "results" / "draws.csv", newline="") as file:
        listed = [float(row["energy_efficiency"]) for row in csv.DictReader(file) if row["method"] == "oracle"]
    decision = Decision(**{field: saved[field][0] for field in Decision.__annotations__ if field != "beam"})
    np.testing.assert_allclose(simulate(SCENARIO, stored, decision).energy_efficiency, listed)
    assert summary["methods"]["oracle"]["energy_efficiency"] == pytest.approx(np.mean(listed))
    assert list(summary["methods"]) == ["oracle", "no-ris"]
