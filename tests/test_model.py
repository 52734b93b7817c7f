import dataclasses
import subprocess
import sys

import numpy as np
import pytest
from conftest import reference_cases

from rismec_env import Channels, Decision, InputError, Scenario, draw_channels, draw_true_channels, simulate
from rismec_env.jit import named
from rismec_env.propagation.channels import concatenate
from rismec_env.propagation.path_loss import link_amplitudes
from rismec_env.propagation.surface import coefficients


def plain_decision(**changes):
    fields = {"backscatter_time": np.full(4, 0.25), "active_time": 0, "reflection": 0.5, "transmit_power": 0}
    return Decision(**{"phases": np.zeros(20), "cpu_frequency": 1e6} | fields | changes)


@pytest.mark.parametrize("case", reference_cases("model_cases.json"))
def test_agrees_with_the_reference(case):
    outcome = simulate(case["scenario"], case["channels"], Decision(**case["decision"]))
    for name, expected in case["expected"].items():
        np.testing.assert_allclose(getattr(outcome, name), expected, rtol=1e-9, atol=0, err_msg=name)


def test_leading_axes_broadcast(scenario, channels):
    phases = np.random.default_rng(0).uniform(0, 7, (3, 1, 20))
    outcome = simulate(scenario, channels, plain_decision(phases=phases, beacon_power=np.linspace(0.1, 1, 30)))
    assert outcome.bits.shape == (3, 30, 4)
    single = simulate(scenario, channels[29], plain_decision(phases=phases[2, 0]))
    np.testing.assert_array_equal(outcome.bits[2, 29], single.bits)
    assert simulate(scenario, channels[:0], plain_decision()).bits.shape == (0, 4)


@pytest.mark.parametrize(
    ("changes", "constraint"),
    [
        ({}, ""),
        ({"backscatter_time": np.full(4, 0.25 * (1 + 5e-6))}, ""),
        ({"backscatter_time": np.full(4, 0.25 * (1 + 2e-5))}, "time"),
        ({"backscatter_time": 0, "cpu_frequency": 0}, "bits"),
        ({"cpu_frequency": 4e8}, "energy"),
        ({"reflection": 1.1}, "bounds"),
        ({"transmit_power": -1}, "bounds"),
        ({"beacon_power": 2}, "bounds"),
        ({"execution_time": 1.5}, "bounds"),
    ],
)
def test_names_the_failed_constraint(channels, changes, constraint):
    outcome = simulate(Scenario(min_bits=1, initial_energy=1e-3), channels[0], plain_decision(**changes))
    assert (outcome.failed_constraint, outcome.feasible) == (constraint, not constraint)
    assert 0 <= outcome.violation <= 1


def test_refuses_what_does_not_fit(scenario, channels):
    with pytest.raises(InputError, match="phases"):
        simulate(scenario, channels, plain_decision(phases=np.zeros(3)))
    with pytest.raises(InputError, match="reflection"):
        simulate(scenario, channels, plain_decision(reflection=np.ones(3)))
    with pytest.raises(InputError, match="num_elements"):
        simulate(Scenario(num_elements=3), channels, plain_decision())
    with pytest.raises(InputError, match="cpu_frequency holds a NaN"):
        plain_decision(cpu_frequency=np.nan)
    with pytest.raises(InputError, match="h_im has shape"):
        dataclasses.replace(channels, h_im=channels.h_im[:, :3])


@pytest.mark.parametrize("factor", [0, 10])
def test_links_have_their_path_loss_and_line_of_sight(factor):
    scenario = Scenario(rician_factor=factor)
    channels = draw_channels(scenario, np.random.default_rng(0), 20_000)
    assert link_amplitudes(scenario)["g_pu"][0] == pytest.approx(148**-0.75)
    for name, amplitude in link_amplitudes(scenario).items():
        fading = getattr(channels, name) / (amplitude[:, None] if name in ("g_iu", "h_ui") else amplitude)
        np.testing.assert_allclose(np.mean(np.abs(fading) ** 2, axis=0), 1, atol=0.04)
        share = factor / (1 + factor) if name in ("g_pi", "h_im") else 0
        np.testing.assert_allclose(np.abs(fading.mean(0)) ** 2, share, atol=0.02)


def test_draws_do_not_depend_on_their_count(scenario):
    many = draw_channels(scenario, np.random.default_rng(3), 50)
    assert draw_channels(scenario, np.random.default_rng(3)) == many[0]
    assert draw_channels(scenario, np.random.default_rng(3), 2) == many[:2]


def test_the_unknown_share_of_the_fading(scenario):
    noisy, rng = Scenario(csi_error=0.2), np.random.default_rng(0)
    estimate = draw_channels(noisy, rng, 20_000)
    truth, power = draw_true_channels(noisy, estimate, rng), link_amplitudes(noisy)["h_um"] ** 2
    np.testing.assert_allclose(np.mean(np.abs(truth.h_um) ** 2, 0), power, rtol=0.03)
    np.testing.assert_allclose(np.mean(np.abs(truth.h_um - estimate.h_um) ** 2, 0), 0.2 * power, rtol=0.03)
    assert draw_true_channels(scenario, estimate, rng) is estimate


def test_a_real_surface_rounds_and_attenuates(channels):
    real = Scenario(phase_bits=2, min_amplitude=0.2)
    asked = np.random.default_rng(0).uniform(-7, 7, 20)
    applied = np.round(asked / (np.pi / 2)) * np.pi / 2
    size = 0.8 * ((np.sin(applied - 0.43 * np.pi) + 1) / 2) ** 1.6 + 0.2
    weaker = Channels(**vars(channels) | {"g_pi": channels.g_pi * size, "h_im": channels.h_im * size})
    expected = simulate(Scenario(), weaker, plain_decision(phases=applied))
    np.testing.assert_allclose(simulate(real, channels, plain_decision(phases=asked)).bits, expected.bits, rtol=1e-12)


@pytest.mark.parametrize(
    ("package", "heavy"), [("rismec_env", "torch cvxpy matplotlib baselines"), ("baselines", "torch agents")]
)
def test_imports_run_one_way(package, heavy):
    code = f"import sys, {package}; print(sorted(set({heavy.split()}) & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_elements_apply_unit_phasors_at_any_phase(scenario):
    phases = np.linspace(-20, 20, 4001)
    surface, (real, imag) = named(scenario.records)[0, 0], np.empty((2, 4001))
    coefficients(surface, phases, real, imag)
    np.testing.assert_allclose(real + 1j * imag, np.exp(1j * phases), rtol=0, atol=1e-14)
    coefficients(surface, np.logspace(0, 308, 4001), real, imag)
    np.testing.assert_allclose(np.hypot(real, imag), 1)


def test_a_batch_of_draws_is_its_draws_one_after_another(scenario):
    at_once, in_turn = np.random.default_rng(5), np.random.default_rng(5)
    draws = [draw_channels(scenario, in_turn, 1) for _ in range(300)]
    assert draw_channels(scenario, at_once, 300) == concatenate(draws)
    assert at_once.random() == in_turn.random()
