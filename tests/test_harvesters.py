"""Every harvester, and weighted bits, through every part."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from agents import train
from baselines import score_policy, solve_algorithm2, solve_allocation, solve_oracle
from benchmarks import checks
from benchmarks.outside import CURVES, DrooCase, against_ipopt
from rismec_env import Decision, InputError, Scenario, draw_channels, simulate
from rismec_env.budget import harvest_at
from rismec_env.devices.harvesters import HARVESTERS, share_for
from rismec_env.jit import named

ROOT = Path(__file__).parents[1]
STEEP = list(CURVES.values())[-1]
WEIGHTS = {"bit_weights": [1, 4, 0.5, 2]}


def test_the_curves_as_published():
    watts = np.array([1e-4, 5e-3, 0.014, 0.1])
    on, idle = (1 / (1 + np.exp(-150 * (x - 0.014))) for x in (watts, 0))
    np.testing.assert_allclose(harvest_at(Scenario(harvester="logistic"), watts), 0.024 * (on - idle) / (1 - idle))
    np.testing.assert_allclose(harvest_at(Scenario(harvester="linear"), watts), 0.7 * watts)


@pytest.mark.parametrize("name", HARVESTERS)
@given(exponent=st.floats(-6, -1.5), share=st.floats(0.01, 0.99))
def test_slopes_and_inverse_belong_to_the_curve(name, exponent, share):
    harvester, device, watts = HARVESTERS[name], named(Scenario(harvester=name).records)[0, 0], 10**exponent
    around = watts * np.array([1 - 1e-4, 1 + 1e-4])
    slope, bend = harvester.slopes(device, watts)
    assert np.diff(harvester.power(device, around)) / np.diff(around) == pytest.approx(slope, rel=1e-6)
    assert np.diff(harvester.slopes(device, around)[0]) / np.diff(around) == pytest.approx(bend, rel=1e-5, abs=1e-5)
    assert (bend > 0) == (watts < harvester.convex_below(device, 0))
    assert share_for(device, watts, harvester.power(device, share * watts)) == pytest.approx(share, rel=1e-8)


@pytest.mark.parametrize("fields", [*list(CURVES.values())[1::2], STEEP, WEIGHTS, STEEP | WEIGHTS])
def test_the_solvers_match_a_general_one(fields):
    ours, theirs, oracle, joint = against_ipopt(Scenario(**fields), draws=5, starts=4)
    assert np.all(ours >= 0.999 * theirs) and theirs.any() and oracle.mean() >= 0.995 * joint.mean()


@pytest.mark.parametrize("objective", ["efficiency", "throughput", "energy", "tchebycheff"])
@pytest.mark.parametrize("fields", [{"harvester": "linear", "initial_energy": 0}, WEIGHTS])
def test_the_three_solvers_agree(fields, objective, channels):
    problem = (
        Scenario(**fields),
        channels[:4],
        np.zeros(20),
        objective,
        "hybrid",
        0.5 if objective == "tchebycheff" else None,
    )
    compiled, *others = (solve_allocation(*problem, solver) for solver in ("compiled", "conic", "closed_form"))
    for other in others:
        np.testing.assert_allclose(checks.value_of(other, objective), checks.value_of(compiled, objective), rtol=1e-4)


@pytest.mark.parametrize("fields", [{"harvester": "linear"}, STEEP, WEIGHTS])
def test_everything_respects_the_curve_and_the_weights(fields, monkeypatch):
    monkeypatch.setattr("agents.envs.VALIDATION_FRAMES", 100)  # the oracle is slow on the steep curve
    scenario = Scenario(num_elements=6, ris_position=(14, 8), **fields)
    channels = draw_channels(scenario, 0, 20)
    best = solve_oracle(scenario, channels)
    assert np.all(best.upper_bound >= best.outcome.energy_efficiency) and best.feasible.mean() > 0.5
    assert solve_algorithm2(scenario, channels[np.argmax(best.feasible)], max_rounds=2).outcome.feasible
    env = gymnasium.make_vec("RisMec-v0", 20, scenario=scenario)
    env.reset(options={"channels": channels})
    rewards = env.step(env.single.rules.coder.encode(best.decision, env.single.frame))[1]
    np.testing.assert_allclose(1e9 * rewards[best.feasible], best.outcome.energy_efficiency[best.feasible], rtol=2e-3)
    scores = score_policy(scenario=scenario, channels=channels, baselines=["focus", "algorithm2-fast"]).methods
    assert all(0.6 < row["score"] <= 1.0001 for row in scores.values())
    assert train("td3", scenario, steps=512, hyperparameters={"learning_starts": 128, "width": 8}).score > 0.1


def test_weights_count_in_totals_only(channels):
    decision = Decision(np.zeros(20), 0.25, 0, 0.8, 0, 1e6)
    plain, weighted = (simulate(Scenario(**fields), channels, decision) for fields in ({}, WEIGHTS))
    np.testing.assert_array_equal([weighted.bits, weighted.bits_violation], [plain.bits, plain.bits_violation])
    np.testing.assert_allclose(weighted.energy_efficiency, plain.bits @ WEIGHTS["bit_weights"] / plain.consumed.sum(-1))
    env = gymnasium.make_vec("RisMecBattery-v0", 30, scenario=Scenario(**WEIGHTS))
    env.reset(seed=0)
    _, rewards, _, _, info = env.step(np.zeros((30, 61)))
    np.testing.assert_allclose(1e6 * rewards[info["feasible"]], info["bits"][info["feasible"]] @ WEIGHTS["bit_weights"])


def test_the_oracle_solves_droos_problem():
    """With one device of each kind, the optimum is a search over the harvest time alone."""
    gains, offloads = np.array([2e-6, 5e-6]), np.array([False, True])
    cases = [DrooCase(gains, offloads, time, np.array([0, 1 - time]), np.nan) for time in np.linspace(0.2, 0.8, 121)]
    assert cases[0].solved() == pytest.approx(max(case.simulated() for case in cases), rel=1e-4)


def test_solvers_refuse_a_curve_by_name(channels):
    scenario = Scenario(harvester="logistic")
    for refused in (
        lambda: solve_allocation(scenario, channels, np.zeros(20), solver="conic"),
        lambda: solve_algorithm2(scenario, channels, solver="closed_form"),
        lambda: score_policy(scenario=scenario, env="RisMecBattery-v0", baselines=["hindsight"]),
    ):
        with pytest.raises(InputError, match="logistic harvester"):
            refused()
    with pytest.warns(UserWarning, match="harvester_efficiency has no effect"):
        Scenario(harvester_efficiency=0.5)


def test_the_recipe_for_a_harvester(monkeypatch):
    """Follow CONTRIBUTING.md in a copy of the source."""
    recipe = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8").split("## A harvester")[1]
    module, registration, check = re.findall(r"```python\n(.*?)```", recipe, re.DOTALL)[:3]
    for package in ("rismec_env", "baselines"):
        shutil.copytree(ROOT / package, package, ignore=shutil.ignore_patterns("__pycache__"))
    folder = Path("rismec_env/devices/harvesters")
    (folder / "exponential.py").write_text(module, encoding="utf-8")
    imported, entry = registration.strip().splitlines()[0], registration.strip().splitlines()[-2]
    text = (
        (folder / "__init__.py")
        .read_text(encoding="utf-8")
        .replace("HARVESTERS = {", f"{imported}\nHARVESTERS = {{\n{entry}")
    )
    (folder / "__init__.py").write_text(text, encoding="utf-8")
    monkeypatch.setenv("NUMBA_CACHE_DIR", "compiled")  # which leaves nothing in the user's own cache
    done = subprocess.run([sys.executable, "-c", check], capture_output=True, text=True)
    assert done.returncode == 0 and done.stderr.count("compiling") == 1, done.stderr
