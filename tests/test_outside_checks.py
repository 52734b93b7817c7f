"""Small runs of the checks against other people's work."""

import numpy as np
import pytest

from baselines import solve_oracle
from benchmarks.outside import DrooCase, aligned_gain
from benchmarks.peer import JointProblem


@pytest.mark.parametrize("bits", [None, 1, 2])
def test_the_mean_gain_of_an_aligned_surface(bits):
    simulated, published = aligned_gain(20, bits, 20_000)
    assert simulated == pytest.approx(published, rel=0.01)


def test_droos_model_is_a_special_case():
    case = DrooCase(np.array([2e-6, 5e-6]), np.array([False, True]), 0.6, np.array([0, 0.4]), np.nan)
    harvested = 0.7 * 3 * case.gains * 0.6
    local, offloaded = (
        np.cbrt(harvested[0] / 1e-26) / 100,
        2e6 / 1.1 * 0.4 * np.log2(1 + harvested[1] / 0.4 * 5e-6 / 1e-10),
    )
    assert case.simulated() == pytest.approx(local + 1.5 * offloaded, rel=1e-6)


def test_ipopt_comes_close_to_the_oracle(scenario, channels):
    peer, ours = JointProblem(scenario), solve_oracle(scenario, channels[:4]).outcome.energy_efficiency
    assert 0.97 < np.mean([peer.best_efficiency(draw, 5) for draw in channels[:4]]) / ours.mean() < 1.001
