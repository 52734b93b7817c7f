"""Fixing and sweeping a baseline's settings, and choosing the method whose value is 100%."""

import csv
import dataclasses
from pathlib import Path

import numpy as np
import pytest
from shortcuts import blank_plots  # noqa: F401

from baselines import Baseline, Policy, load_summary, score_policy, solve_allocation
from baselines.queues import schedulers
from baselines.scoring.methods import BASELINES, queues
from rismec_env import InputError, Scenario

pytestmark = pytest.mark.usefixtures("blank_plots", "brief_tuning")
SMALL = Scenario(num_frames=5, num_elements=4, deadline=3, device_positions=[(12, 2), (10, -2)])
TURNED = """
import numpy as np
from baselines import solve_allocation

def turned(scenario, frame, goal, angle, step=0.0):
    return solve_allocation(scenario, frame.channels, angle + step * np.arange(scenario.num_elements))
"""


def turned(scenario, frame, goal, angle, step=0.0):
    return solve_allocation(scenario, frame.channels, angle + step * np.arange(scenario.num_elements))


def test_a_fixed_setting_holds_in_every_trial_and_the_others_are_tuned(monkeypatch):
    tried = []

    def spied(scenario, frame, goal, penalty_weight, charge_price):
        tried.append((penalty_weight, charge_price))
        return schedulers.lyapunov(scenario, frame, goal, penalty_weight, charge_price)

    spy = {"spy": dataclasses.replace(BASELINES["lyapunov"], solve=spied)}
    report = score_policy(None, SMALL, baselines=spy, settings={"spy.penalty_weight": 1e14}, reference="spy", draws=1)
    weights, prices = map(set, zip(*tried, strict=True))
    assert weights == {1e14} and len(prices) == queues.TRIALS_PER_SETTING
    assert report.settings["spy"]["penalty_weight"] == 1e14 and "fixed penalty_weight = 1e+14" in report.table()


def test_a_fixed_setting_reaches_neither_the_shipped_settings_nor_the_cache():
    def settings_on(scenario, **fixed):
        report = score_policy(None, scenario, baselines=[], reference="lyapunov", settings={"lyapunov": fixed}, draws=1)
        return report.settings["lyapunov"]

    both = {"penalty_weight": 2e13, "charge_price": 0}
    assert settings_on("queues", **both) == both != settings_on("queues")
    assert settings_on(SMALL, penalty_weight=2e13)["penalty_weight"] == 2e13 != settings_on(SMALL)["penalty_weight"]


def test_a_users_own_search_cannot_undo_a_fixed_setting():
    def prepare(scenario, trial):
        return max(({"angle": angle, "step": 1.0} for angle in (0.0, 3.0)), key=trial)

    mine = {"mine": Baseline(turned, prepare=prepare)}
    report = score_policy(scenario={"num_elements": 2}, baselines=mine, settings={"mine.step": 0.5}, draws=3)
    assert report.settings["mine"]["step"] == 0.5 and report.settings["mine"]["angle"] in (0, 3)


def test_a_sweep_of_a_setting_agrees_with_evaluate_and_plays_the_others_once(cli, monkeypatch):
    SMALL.save("small.toml")
    calls = []
    counted = dataclasses.replace(
        BASELINES["serve-at-once"], solve=lambda *given: calls.append(1) or schedulers.serve_at_once(*given)
    )
    monkeypatch.setitem(BASELINES, "serve-at-once", counted)
    flags = "--scenario", "small.toml", "--draws", 2, "--setting", "lyapunov.charge_price=.1"
    methods = "--methods", "serve-at-once", "--reference", "serve-at-once"
    assert cli("sweep", "lyapunov.penalty_weight", "1e13", "1e15", *methods, *flags, "--out", "a")[0] == 0
    assert len(calls) == SMALL.num_frames and Path("a/energy_delay.png").exists()
    with open("a/sweep.csv") as file:
        eager, patient = (row for row in csv.DictReader(file) if row["method"] == "lyapunov")
    assert float(eager["mean_delay"]) < 0.2 < float(patient["mean_delay"])

    fixed = "--setting", "lyapunov.penalty_weight=1e15", "--reference", "serve-at-once"
    assert cli("evaluate", "--no-agents", "--baselines", *fixed, *flags, "--out", "b")[0] == 0
    assert load_summary("b")["methods"]["lyapunov"]["score"] == float(patient["score"])


def test_a_users_function_is_swept_by_its_argument(cli):
    Path("swept.py").write_text(TURNED)
    assert cli("sweep", "swept:turned.angle", 0, 3, "--methods", "focus", "--draws", 3, "--out", "a")[0] == 0
    with open("a/sweep.csv") as file:
        values = [float(row["value"]) for row in csv.DictReader(file) if row["method"] == "swept:turned"]
    for angle, value in zip((0, 3), values, strict=True):
        report = score_policy(baselines=[turned], settings={"turned.angle": angle}, draws=3)
        assert report.methods["turned"]["value"] == pytest.approx(value)


def test_scores_are_paired_ratios_to_the_reference():
    usual, chosen = (score_policy(baselines=["focus", "rule"], reference=name, draws=40) for name in (None, "rule"))
    values = {name: row["value"] for name, row in usual.methods.items()}
    assert list(chosen.methods) == ["rule", "focus"] and chosen.summary()["reference"] == "rule"
    assert chosen.methods["focus"]["score"] == pytest.approx(values["focus"] / values["rule"])
    assert (chosen.methods["rule"]["score"], chosen.methods["rule"]["score_ci"]) == (1, 0)
    assert "100% is rule" in chosen.table() and not chosen.warnings


def test_another_reference_lifts_the_limit_of_hindsight(monkeypatch):
    monkeypatch.setattr("baselines.queues.hindsight.MAX_DEVICE_FRAMES", 4)
    with pytest.raises(InputError, match="--reference"):
        score_policy(scenario=SMALL, baselines="serve-at-once", draws=1)
    assert list(score_policy(None, SMALL, baselines=[], reference="serve-at-once", draws=1).methods) == [
        "serve-at-once"
    ]


def test_a_group_of_seeds_is_a_reference_by_its_mean():
    def constant(level, **options):
        return Policy(lambda observation: np.full(10, level), "RisMecSchedule-v0", **options)

    policies = {"g/0": constant(-1.0, group="g"), "g/1": constant(0.1, group="g"), "other": constant(0.0)}
    with pytest.warns(match="too few seeds"):
        report = score_policy(policies, SMALL, baselines=[], reference="g", draws=3)
    group, other = report.methods.values()
    assert (group["score"], group["score_ci"]) == (pytest.approx(1), 0)
    assert other["score"] == pytest.approx(other["value"] / group["value"])
    assert other["score_ci"] > abs(np.diff(list(group["seeds"].values()))).item()  # it covers the seeds' spread
    report.save("out")
    assert load_summary("out")["reference"] == "g"


@pytest.mark.parametrize("command", ["evaluate", "explain"])
def test_an_agent_that_is_the_reference_need_not_be_named_twice(command, cli):
    status, text, _ = cli(command, "pretrained:ppo", "--reference", "pretrained:sac", "--draws", 2, "--out", "a")
    assert status == 0 and "100.0" in next(line for line in text.splitlines() if line.startswith("pretrained:sac"))
    assert not any(line.startswith("oracle") for line in text.splitlines())


def test_a_file_of_decisions_or_one_of_its_rows_is_a_reference(cli):
    flags = "--draws", 2, "--baselines"
    assert cli("evaluate", "--no-agents", *flags, "focus", "--decisions", "npz", "--out", "a")[0] == 0
    status, _, messages = cli("evaluate", "--no-agents", "--reference", "a/decisions.npz", *flags)
    assert status == 2 and "such as 'decisions.npz: oracle'" in messages
    assert cli("evaluate", "a/decisions.npz", "--reference", "decisions.npz: focus", *flags, "--out", "b")[0] == 0
    assert load_summary("b")["methods"]["decisions.npz: oracle"]["score"] > 1
    np.savez("flat.npz", phases=np.zeros((2, 20)))
    assert cli("evaluate", "--no-agents", "--reference", "flat.npz", *flags, "--out", "c")[0] == 0
    assert load_summary("c")["reference"].startswith("flat.npz")
    with pytest.raises(InputError, match="a method's name"):
        score_policy(baselines=[], reference=turned)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--setting lyapunov.V=1", "choose from penalty_weight, charge_price"),
        ("--setting lyapunov.penalty_weight=0", "lyapunov.penalty_weight must be from"),
        ("--setting lyapunov.penalty_weight=high", "lyapunov.penalty_weight"),
        ("--setting lyapunov.penalty_weight", "BASELINE.NAME=VALUE"),
        ("--setting penalty_weight=1", "BASELINE.SETTING"),
        ("--setting mpc.markup=1 --setting mpc.markup=2", "mpc.markup is given twice"),
        ("--setting algorithm2.variant=fast", "algorithm2 has no settings"),
        ("--baselines swept:turned", "--setting swept:turned.angle=VALUE"),
        ("--set lyapunov.penalty_weight=1", "goes with --setting"),
        ("--setting mpc.markup=1,2", "use rismec sweep mpc.markup"),
        ("--reference fokus", "did you mean 'focus'"),
        ("--reference focus --suite", "--reference does not go with --suite"),
    ],
)
def test_what_cannot_be_set_or_be_the_reference_is_named(words, cause, cli):
    Path("swept.py").write_text(TURNED)
    status, _, messages = cli("evaluate", "--no-agents", *words.split())
    assert status == 2 and cause in messages and not Path("results").exists()
