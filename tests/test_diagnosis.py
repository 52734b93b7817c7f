"""The advice for a scenario whose draws are outages works when it is followed."""

import dataclasses

import pytest

from baselines import solve_oracle
from baselines.solvers.diagnosis import SERVED_SHARE, binding_constraint
from rismec_env import Scenario, draw_channels
from rismec_env.files.scenario_file import parse_settings


@pytest.mark.parametrize(
    ("fields", "named", "useless"),
    [
        ({"reference_gain": "-30 dB"}, "initial_energy", "max_cpu_frequency"),
        ({"min_bits": 1e7}, "min_bits", "initial_energy"),
        ({"max_beacon_power": 1e-3, "initial_energy": 0, "beacon_antennas": 2}, "max_beacon_power", "noise_density"),
    ],
)
def test_each_setting_in_the_advice_serves_the_draws(fields, named, useless):
    scenario = Scenario(**fields)
    channels = draw_channels(scenario, 0, 10)
    assert not solve_oracle(scenario, channels).feasible.any()
    settings = parse_settings(binding_constraint(scenario, channels).rpartition(": ")[2].split("; "))
    assert named in settings
    assert useless not in settings
    for field, value in settings.items():
        changed = dataclasses.replace(scenario, **{field: value})
        assert solve_oracle(changed, draw_channels(changed, 0, 10)).feasible.mean() >= SERVED_SHARE, field


def test_it_says_so_where_no_field_helps():
    scenario = Scenario(num_elements=0, blocked_links="both", max_cpu_frequency=0)
    assert "No one field" in binding_constraint(scenario, draw_channels(scenario, 0, 2))
