"""What the files of `indoor` and `paper-total-noise` say of their networks."""

import numpy as np
import pytest

from baselines import score_policy
from baselines.paper.claims import has_layout_of
from rismec_env import Scenario
from rismec_env.propagation.path_loss import link_amplitudes
from rismec_env.scenario import differences


def methods_on(name):
    return score_policy(scenario=name, baselines=["no-ris"], draws=100, jobs=1, cache=False).methods


def test_indoor_is_served_and_needs_its_surface():
    assert Scenario.load("indoor").reference_gain == pytest.approx(1e-3)
    methods = methods_on("indoor")
    assert methods["oracle"]["outage_rate"] + methods["oracle"]["outage_rate_ci"] < 0.1
    assert methods["no-ris"]["score"] + methods["no-ris"]["score_ci"] < 0.8


def test_indoor_devices_get_tens_of_microwatts():
    indoor = Scenario.load("indoor")
    incident = indoor.max_beacon_power * link_amplitudes(indoor)["g_pu"] ** 2
    assert np.all((incident > 35e-6) & (incident < 130e-6))


def test_total_noise_is_the_papers_over_the_whole_band():
    scenario = Scenario.load("paper-total-noise")
    assert 10 * np.log10(scenario.noise_power / 1e-3) == pytest.approx(-120)
    assert set(differences(scenario, Scenario())) == {"noise_density", "ris_position", "device_positions"}


def test_total_noise_gives_six_to_ten_times_the_papers_efficiency():
    assert 6 < methods_on("paper-total-noise")["oracle"]["value"] / 3e9 < 10


def test_a_fitted_layout_is_known_whatever_the_other_fields():
    assert has_layout_of(Scenario(max_beacon_power=2), "paper")
    assert not has_layout_of(Scenario.load("paper-total-noise"), "paper")
