"""The statistics of groups of seeds."""

import numpy as np
import pytest

from baselines import Policy, score_policy, solve_allocation, solve_oracle
from baselines.scoring.statistics import comparisons
from benchmarks.coverage import seed_coverage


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


@pytest.mark.filterwarnings("ignore:.*too few seeds")
def test_groups_are_compared_by_the_users_reward_too():
    solvers = {"best": solve_oracle, "idle": lambda scenario, channels: None}
    policies = {f"{name}{seed}": Policy(solve, group=name) for name, solve in solvers.items() for seed in range(2)}
    report = score_policy(policies, baselines=[], draws=3, reward=lambda scenario, outcome: -outcome.consumed.sum(-1))
    summary = report.summary()
    assert (summary["comparisons"][0]["probability"], summary["reward_comparisons"][0]["probability"]) == (1, 0)
    assert "best beats idle in reward" in report.table()
