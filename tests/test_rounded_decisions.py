"""Decisions that were saved with few digits."""

import re
import warnings

import numpy as np
import pytest

from baselines import score_policy, solve_oracle
from baselines.scoring.running.standard import standard_channels
from baselines.scoring.running.stored import rounding_of, stored_policies
from rismec_env import Scenario
from rismec_env.decision import ALLOCATION_FIELDS

COUNT = 40


@pytest.fixture(scope="module")
def best():
    decision = solve_oracle(Scenario(), standard_channels()[:COUNT]).decision
    return {name: getattr(decision, name) for name in ("phases", *ALLOCATION_FIELDS)}


def scored(fields, digits):
    """The row of a CSV file in the format `digits`, and the warnings."""
    header = ",".join(f"{name}_{at + 1}" for name, values in fields.items() for at in range(values.shape[1]))
    np.savetxt("d.csv", np.hstack(list(fields.values())), digits, ",", header=header)
    with warnings.catch_warnings(record=True, action="always") as told:
        report = score_policy(stored_policies("d.csv", "mine"), baselines=[], draws=COUNT, jobs=1)
    return report.methods["mine"], " ".join(str(warning.message) for warning in told)


@pytest.mark.parametrize(("digits", "named"), [("%.5g", "5 digits"), ("%.3e", "4 digits"), ("%.4f", "4 decimals")])
def test_outages_within_the_rounding_are_counted(best, digits, named):
    row, told = scored(best, digits)
    exact, silence = scored(best, re.search(r"fmt='(.*?)'", told)[1])
    assert exact["score"] == pytest.approx(1, abs=1e-4) and not silence
    outages = round(COUNT * row["outage_rate"])
    rounded = outages - round(COUNT * exact["outage_rate"])
    assert rounded and f"{rounded} of its {outages} outages are within the rounding of the file's {named}" in told
    assert f"would be 100.0%, and not {row['score']:.1%}" in told


def test_each_field_has_its_own_precision(best):
    row, told = scored(best | {"phases": best["phases"].round(2)}, "%.8g")
    outages = round(COUNT * row["outage_rate"])
    rounded = outages - round(COUNT * scored(best, "%.17g")[0]["outage_rate"])
    assert rounded and f"{rounded} of its {outages} outages are within" in told and "3 digits in phases" in told


def test_a_short_value_that_was_chosen_is_not_taken_for_rounded(best):
    fields = {"phases": best["phases"].round(2), "reflection": np.full((COUNT, 4), 0.5)}
    rounding = rounding_of(fields | {"backscatter_time": best["backscatter_time"]})
    assert list(rounding.fields) == ["phases"]
    assert rounding.fields["phases"].error(np.array([0.12, 6.12])) == pytest.approx([0.005, 0.005])


def test_real_outages_are_not_put_down_to_rounding(best):
    longer = best | {"backscatter_time": 1.002 * best["backscatter_time"], "cpu_frequency": best["cpu_frequency"] / 2}
    row, told = scored(longer, "%.5g")
    assert row["outage_rate"] == 1 and not told
