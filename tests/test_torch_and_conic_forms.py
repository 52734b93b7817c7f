"""Where a formula has a second form, in torch or in cvxpy, the two agree."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from rismec_env import Scenario, draw_channels
from rismec_env.devices import cpu, radio
from rismec_env.devices.harvesters import HARVESTERS, harvest_tensor
from rismec_env.jit import named
from rismec_env.propagation import gains, steering, surface

SEEDS = st.integers(0, 2**32 - 1)


def largest(goal, constraints=()):
    return cp.Problem(cp.Maximize(cp.sum(goal)), list(constraints)).solve(cp.CLARABEL)


@given(seed=SEEDS)
def test_rates_and_cpu_power(seed):
    time, amount, gain = np.random.default_rng(seed).uniform((0.1, 0.1, 0.1), (1, 1, 50))[:, None]
    expected = time * radio.nats(gain * amount / time)
    assert radio.conic_nats(time, amount, radio.conic_constants(gain)).value == pytest.approx(expected)
    power = cp.Variable(1)
    least = -largest(-power, [cpu.conic_cpu(power, cp.Constant(amount), np.ones(1))])
    assert least == pytest.approx(cpu.cpu_power(1, amount[0]), abs=1e-6)


@pytest.mark.parametrize("name", HARVESTERS)
@given(seed=SEEDS)
def test_harvesters(name, seed):
    harvester, records, rng = HARVESTERS[name], Scenario(harvester=name).records, np.random.default_rng(seed)
    devices, incident, (time, share) = named(records[0]), 10 ** rng.uniform(-4, -2, 4), rng.uniform(0.1, 1, (2, 4))
    tensor = torch.tensor(incident[None], requires_grad=True)
    (harvest := harvest_tensor(records, tensor)).sum().backward()
    np.testing.assert_allclose(harvest.detach()[0], harvester.power(devices, incident))
    np.testing.assert_allclose(tensor.grad[0], harvester.slopes(devices, incident)[0])
    if harvester.conic:
        own, constants = cp.Variable(4), harvester.conic.constants(devices, incident)
        largest(own, harvester.conic.constraints(own, time, share * time, constants))
        np.testing.assert_allclose(
            constants["unit"] * own.value, time * harvester.power(devices, share * incident), 1e-5
        )


@given(seed=SEEDS, bits=st.sampled_from([None, 2]), least=st.sampled_from([1, 0.2]))
def test_gains_their_slopes_and_steering(seed, bits, least):
    scenario, rng = Scenario(num_elements=5, phase_bits=bits, min_amplitude=least), np.random.default_rng(seed)
    channels, weights = draw_channels(scenario, rng, 1), rng.uniform(0.1, 1, (1, 8))
    cascades = gains.cascade_form(channels)
    direct, reflected = (torch.tensor(1e3 * part) for part in cascades)
    phases = steering.steer(cascades, weights)
    phasors = steering.steer_tensor(direct, reflected, gains.squared(reflected).sum(-1), torch.tensor(weights))
    np.testing.assert_allclose(phasors.resolve_conj(), np.exp(1j * phases), atol=1e-6)
    expected = gains.power_gains(scenario, channels, phases)
    effective = steering.effective_tensor(direct, reflected, surface.applied_tensor(scenario, phasors))
    np.testing.assert_allclose(gains.squared(effective) / 1e6, expected, rtol=1e-4)
    if bits is None:
        links, work, (slope, curvature) = (
            named(np.zeros(8, gains.LINK)),
            np.zeros((gains.WORK_ROWS, 5)),
            np.zeros((2, 5)),
        )
        draw = named(scenario.records)[0, 0], gains.Cascades(*(part[0] for part in cascades)), phases[0], work, links
        gains.cascade_gains(*draw)
        links.worth = weights[0]
        gains.phase_slopes(*draw, slope, curvature)
        moved = gains.power_gains(scenario, channels, phases + 1e-7 * np.eye(5))
        np.testing.assert_allclose(links.gain, expected[0], rtol=1e-12)
        np.testing.assert_allclose(slope, np.log(moved / expected) @ weights[0] / 1e-7, rtol=1e-3, atol=1e-5)
