import csv
import dataclasses
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from scipy import stats

from baselines import (
    Policy,
    SolverError,
    export_dataset,
    load_summary,
    score_policy,
    solve_allocation,
    solve_oracle,
)
from baselines.scoring import methods
from rismec_env import Channels, Decision, InputError, Scenario, draw_channels, simulate
from rismec_env.propagation.channels import first_elements
from rismec_env.propagation.sources import fingerprints, stream


def values(report):
    return {name: results.value.tolist() for name, results in report.results.items()}


def test_the_report_holds_the_true_statistics(scenario, channels):
    report = score_policy(channels=channels, baselines=["no-ris", "algorithm2-fast"])
    oracle = solve_oracle(scenario, channels).outcome.energy_efficiency
    bare = solve_allocation(Scenario(num_elements=0), first_elements(channels, Scenario(num_elements=0)), [])
    row, efficiency = report.methods["no-ris"], bare.outcome.energy_efficiency
    assert row["score"] == pytest.approx(efficiency.mean() / oracle.mean())
    assert row["outage_rate"] == pytest.approx(1 - bare.feasible.mean()) and row["outage_rate"] > 0
    assert row["energy_efficiency_ci"] == pytest.approx(stats.t.ppf(0.975, 29) * stats.sem(efficiency))
    assert row["ratio_to_algorithm2"] == pytest.approx(efficiency.mean() / report.methods["algorithm2-fast"]["value"])
    report.save("out")
    assert Path("out/draws.csv").read_text().startswith("draw,method,feasible,energy_efficiency,bits,energy,seconds\n")
    assert load_summary("out") == report.summary()


def test_the_papers_benchmarks_keep_to_their_modes():
    names = [name for name in methods.BASELINES if "backscatter" in name]
    report = score_policy(scenario=Scenario(num_elements=2), baselines=names, draws=3, jobs=1, keep_decisions=True)
    assert len(names) == 4
    for name in names:
        (decision,) = report.results[name].decisions
        assert not decision.active_time.any() and decision.cpu_frequency.any() == name.endswith("local")


@pytest.mark.parametrize("objective", ["efficiency", "throughput", "tchebycheff"])
def test_any_callable_can_be_scored(objective):
    goal = {"objective": objective, "alpha": 0.4 if objective == "tchebycheff" else None}
    policies = {
        "solver": lambda scenario, channels: solve_oracle(scenario, channels, **goal),
        "cheat": lambda channels: Decision(np.zeros(20), 1, 0, 1, 0, 0),
        "single": lambda observation: np.zeros(61),
        "batched": Policy(lambda rows: np.zeros((len(rows), 61)), batched=True),
    }
    report = score_policy(policies, baselines=["focus"], draws=10, **goal)
    assert report.methods["solver"]["score"] == pytest.approx(1) and report.methods["cheat"]["score"] == 0
    assert values(report)["single"] == values(report)["batched"] and 0.8 < report.methods["focus"]["score"] < 1
    with pytest.raises(InputError, match="shape"):
        score_policy(lambda observation: np.zeros(3), baselines=[], draws=2)


def test_a_failure_is_neither_an_outage_nor_a_zero(channels, monkeypatch, cli):
    def fragile(scenario, frame, goal):
        if fingerprints(channels[3]) in fingerprints(frame.channels):
            raise SolverError("it broke")
        return methods.best_known(scenario, frame, goal)

    monkeypatch.setitem(methods.BASELINES, "focus", methods.Baseline(fragile))
    channels.save("c.npz")
    status, table, messages = cli(
        "evaluate", "--no-agents", "--channels", "c.npz", "--baselines", "focus", "--out", "out"
    )
    row = load_summary("out")["methods"]["focus"]
    assert status == 1 and "FAILED" in table and "it broke" in messages and (row["failures"], row["score"]) == (1, 1)
    assert "3,focus,failed,nan" in Path("out/draws.csv").read_text()


def test_streams_never_overlap(scenario):
    generators = [
        np.random.default_rng(0),
        *(stream(purpose, 0) for purpose in ("train", "validation", "test")),
    ]
    assert len(np.unique([fingerprints(draw_channels(scenario, rng, 200)) for rng in generators])) == 800


def test_names_stay_text():
    report = score_policy({"=a_b|$x$ & 5%": lambda observation: np.zeros(61)}, baselines=[], draws=2)
    report.save("out")
    with open("out/draws.csv") as file:
        assert next(csv.DictReader(file))["method"] == "'=a_b|$x$ & 5%"
    assert r"=a\_b\textbar{}\$x\$ \& 5\%" in report.table("latex") and r"a\_b\|" in report.table("markdown")


def test_exported_actions_earn_their_labels(scenario):
    export_dataset("data.npz", draws=20)
    data, channels = np.load("data.npz"), Channels.load("data.npz")
    env = gymnasium.make_vec("RisMec-v0", 20)
    np.testing.assert_array_equal(env.reset(options={"channels": channels})[0], data["observations"])
    rewards, served = env.step(data["actions"])[1], data["feasible"]
    np.testing.assert_allclose(rewards[served] * 1e9, data["energy_efficiency"][served], rtol=1e-3)
    decision = Decision(**{field.name: data[field.name] for field in dataclasses.fields(Decision)})
    np.testing.assert_allclose(simulate(scenario, channels, decision).energy_efficiency, data["energy_efficiency"])
    assert channels == draw_channels(scenario, stream("train", 0), 20)


def test_margins_pay_when_channels_are_estimates(monkeypatch):
    monkeypatch.setattr("baselines.scoring.running.solving.VALIDATION_FRAMES", 100)  # tune briefly
    report = score_policy(
        scenario=Scenario(csi_error=0.02, num_elements=4), baselines=["oracle", "robust-oracle"], draws=200
    )
    scores = {name: row["score"] for name, row in report.methods.items()}
    assert 2 * scores["oracle"] < scores["robust-oracle"] < scores["oracle-perfect"] == 1
    assert report.settings["robust-oracle"]["sigmas"] > 0


def test_planning_ahead_matters_with_batteries():
    report = score_policy(env="RisMecBattery-v0", baselines=["hindsight", "algorithm2-fast"], draws=10, jobs=1)
    hindsight = report.methods["hindsight"]
    assert hindsight["score"] - hindsight["score_ci"] > 1.03 and report.results["oracle"].value.shape == (
        10,
        20,
    )


def test_the_three_settings_combine():
    scenario = Scenario(csi_error=0.01, phase_bits=1, min_amplitude=0.5, num_elements=3, num_frames=4)
    report = score_policy(
        scenario=scenario, env="RisMecBattery-v0", baselines=["oracle", "hindsight"], draws=10, jobs=1
    )
    assert report.methods["oracle"]["score"] < 1 <= report.methods["hindsight"]["score"]


def test_a_battery_policy_is_scored_on_its_ids_objective():
    policy = Policy(lambda observation: np.zeros(61), env="RisMecBattery-v0")
    report = score_policy(policy, Scenario(num_frames=2), baselines=[], draws=3)
    assert report.goal.objective == "throughput" and report.results["policy"].value.shape == (3, 2)
