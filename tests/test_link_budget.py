"""The link budget against drawn channels."""

import numpy as np
import pytest

from rismec_env import Scenario, draw_channels
from rismec_env.budget import link_budget
from rismec_env.propagation.gains import cascade_form


@pytest.mark.parametrize("surfaces", [(21, 35), [(21, 35), (11, 5)]])
def test_aligned_gains_are_those_of_the_mean_amplitudes(surfaces):
    scenario = Scenario(ris_position=surfaces, blocked_links="both")
    amplitudes = np.abs(cascade_form(draw_channels(scenario, 0, 2000)).reflected).sum(-1).mean(0)
    budget = link_budget(scenario)
    aligned = np.concatenate([budget["g aligned"], budget["h aligned"]])
    np.testing.assert_allclose(aligned, 20 * np.log10(amplitudes), atol=0.2)
