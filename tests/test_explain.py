"""One draw in full."""

import csv
from pathlib import Path

import numpy as np
import pytest

from baselines.goals import Goal
from baselines.scoring.evaluation import Contest
from baselines.scoring.explanation import explain
from baselines.scoring.methods import named_baselines
from baselines.scoring.running.draws import select_draws
from baselines.scoring.running.workers import Workers
from rismec_env import Scenario

pytest_plugins = ["shortcuts"]
FEW = ("--draws", 6, "--seed", 3)


@pytest.mark.usefixtures("blank_plots")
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


def test_the_plan_that_misses_least_is_not_blamed_for_its_solvers_rounding():
    scenario = Scenario()
    contest = Contest(scenario, Goal(), named_baselines=named_baselines("no-ris"))
    accounts = [explain(contest, select_draws(scenario, count=12), place, Workers(1))["no-ris"] for place in range(12)]
    outages = [account.outcome for account in accounts if account.gave_up]
    assert outages and all(outcome.bits_violation.any() and not outcome.energy_violation.any() for outcome in outages)
