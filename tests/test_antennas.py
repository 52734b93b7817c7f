"""Antennas, and propagation as papers state it."""

import dataclasses

import gymnasium
import numpy as np
import pytest
from conftest import line_of_devices
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st

from agents import load_agent, train
from baselines import export_dataset, score_policy, solve_algorithm2, solve_allocation, solve_oracle
from rismec_env import Channels, Decision, InputError, Scenario, draw_channels, simulate
from rismec_env.propagation.gains import power_gains

ANTENNAS = {"beacon_antennas": 4, "server_antennas": 3, "device_antennas": 2}
ARRAYS = Scenario(**ANTENNAS)
COUNTS = st.integers(1, 5)


@given(beacon=st.integers(2, 5), server=COUNTS, own=COUNTS, elements=st.integers(0, 6), seed=st.integers(0, 999))
def test_gains_follow_the_equations(beacon, server, own, elements, seed):
    scenario = Scenario(
        beacon_antennas=beacon, server_antennas=server, device_antennas=own, num_elements=elements, ris_position=(12, 5)
    )
    rng = np.random.default_rng(seed)
    c, phases, beam = (
        draw_channels(scenario, rng),
        rng.uniform(0, 7, elements),
        rng.normal(size=2 * beacon).view(complex),
    )
    down = c.g_pu + np.einsum("n,kna,nl->kal", np.exp(1j * phases), c.g_iu, c.g_pi.conj())
    up = c.h_um + np.einsum("n,nm,kna->kma", np.exp(1j * phases), c.h_im, c.h_ui.conj())
    g, h = np.linalg.norm(down @ beam, axis=1) / np.linalg.norm(beam), np.linalg.norm(up, 2, axis=(1, 2))
    decision = Decision(phases, 0.2, 0.01, 0.7, 1e-3, 1e6, beam=beam)
    plain = Channels(g, np.zeros(0), np.zeros((4, 0)), h, np.zeros((4, 0)), np.zeros(0))
    expected = simulate(Scenario(num_elements=0), plain, dataclasses.replace(decision, phases=[], beam=None))
    outcome = simulate(scenario, c, decision)
    np.testing.assert_allclose([outcome.bits, outcome.harvested], [expected.bits, expected.harvested], rtol=1e-9)


def test_closed_forms():
    for count in (1, 2, 8):
        scenario = Scenario(num_elements=0, server_antennas=count, direct_exponent=0)
        uplink = power_gains(scenario, draw_channels(scenario, 0, 5000), np.zeros((5000, 0)))[:, 4:]
        assert uplink.mean() == pytest.approx(count, rel=0.02)
    scenario = line_of_devices(1, num_elements=0, **ANTENNAS)
    channels = draw_channels(scenario, 0, 5)
    leading = np.linalg.svd(channels.g_pu[:, 0])[2][:, 0]
    np.testing.assert_allclose(np.abs((leading * solve_oracle(scenario, channels).decision.beam).sum(-1)), 1, atol=1e-4)


def test_the_oracle_matches_many_starts_and_stays_under_its_bound():
    channels = draw_channels(ARRAYS, 3, 20)
    usual, thorough = (solve_oracle(ARRAYS, channels, extra_starts=extra) for extra in (0, 50))
    ours, best = usual.outcome.energy_efficiency, thorough.outcome.energy_efficiency
    assert ours.mean() >= 0.998 * best.mean() and np.all(ours >= 0.98 * best) and np.all(usual.upper_bound >= best)
    again = solve_allocation(ARRAYS, channels, usual.decision.phases, beam=usual.decision.beam)
    np.testing.assert_allclose(again.outcome.energy_efficiency, ours, rtol=1e-6)
    np.testing.assert_array_equal(solve_oracle(ARRAYS, channels[7]).decision.beam, usual.decision.beam[7])


@pytest.mark.parametrize(
    "name", ["RisMec-v0", "RisMecSteered-v0", "RisMecPhases-v0", "RisMecBattery-v0", "RisMecAny-v0"]
)
@pytest.mark.parametrize("scenario", [ARRAYS, Scenario.load("blocked"), Scenario(blocked_links="both", phase_bits=2)])
def test_the_envs_take_them(name, scenario):
    env = gymnasium.make(name, scenario=scenario, render_mode="rgb_array").unwrapped
    check_env(env, skip_render_check=True)
    if name in ("RisMec-v0", "RisMecAny-v0") and scenario.has_antennas:
        env.reset(seed=0)
        best = solve_oracle(scenario, env.channels)
        assert env.step(env.encode(best.decision))[4]["energy_efficiency"] == pytest.approx(
            best.outcome.energy_efficiency, rel=1e-3
        )
        assert env.render().shape[-1] == 3


@pytest.mark.parametrize(
    ("fields", "options"),
    [
        (ANTENNAS, {}),
        (ANTENNAS | {"phase_bits": 2, "num_elements": 6}, {}),
        (ANTENNAS | {"num_frames": 2, "num_elements": 3}, {"env": "RisMecBattery-v0", "baselines": ["hindsight"]}),
        ({"blocked_links": "h_um", "ris_position": (16, 5)}, {}),
        ({"reference_gain": "-10 dB", "ris_position": (12, 5), "max_beacon_power": 20}, {}),
    ],
)
def test_the_baselines_and_the_general_agent_take_them(fields, options):
    options = {"baselines": ["focus"], "draws": 20, "jobs": 1} | options
    methods = score_policy(load_agent("pretrained:general"), Scenario(**fields), **options).methods
    if "env" not in options:  # Algorithm 2 maximises bits, so that is what it is held to
        options |= {"baselines": ["algorithm2-fast"], "objective": "throughput"}
        methods |= score_policy({}, Scenario(**fields), **options).methods
    assert all(row["score"] > (0.4 if "env" in options else 0.7) and not row["failures"] for row in methods.values())


@pytest.mark.parametrize(("algo", "fields"), [("ppo", {}), ("sac", {}), ("ppo", {"csi_error": 0.01})])
def test_training_takes_them(algo, fields, monkeypatch):
    monkeypatch.setattr("agents.envs.VALIDATION_FRAMES", 30)
    small = {"n_envs": 64, "width": 8} | ({"learning_starts": 64} if algo == "sac" else {})
    assert train(algo, Scenario(**ANTENNAS, **fields), steps=512, hyperparameters=small).score > (
        0.85 if (algo, fields) == ("ppo", {}) else 0.1
    )


@pytest.mark.parametrize("name", ["c.npz", "c.mat", "c.csv"])
@pytest.mark.parametrize("count", [None, 1, 4])
@pytest.mark.parametrize("fields", [ANTENNAS, {"server_antennas": 4}, {"beacon_antennas": 2, "num_elements": 0}])
def test_channel_files_hold_them(name, count, fields):
    scenario = Scenario(**{"num_elements": 4} | fields)
    (channels := draw_channels(scenario, 0, count)).save(name)
    assert Channels.load(name) == Channels.load(name, scenario) == channels


def test_the_commands_take_them(cli):
    assert cli("evaluate", "pretrained:general", "--scenario", "blocked", "--draws", 3, "--decisions", "csv")[0] == 0
    assert cli("sweep", "beacon_antennas", 1, 2, "--methods", "focus", "--draws", 3)[0] == 0
    export_dataset("data.npz", ARRAYS, draws=3)
    assert np.load("data.npz")["beam"].shape == (3, 4) and Channels.load("data.npz").sizes == ARRAYS.sizes


def test_refusals(channels):
    with pytest.raises(InputError, match="beacon_antennas"):
        solve_algorithm2(ARRAYS, draw_channels(ARRAYS, 0))
    with pytest.raises(InputError, match="beacon_antennas = 1, but"):
        solve_oracle(ARRAYS, channels)
    with pytest.raises(InputError, match="server_antennas must be from 1 to 256"):
        Scenario(server_antennas=10**6)
    with pytest.raises(InputError, match="beam has shape"):
        simulate(ARRAYS, draw_channels(ARRAYS, 0), Decision(np.zeros(20), 0, 0, 0, 0, 0, beam=[1, 1]))


def test_each_link_has_its_own_path_loss_and_line_of_sight():
    fields = {"reference_gain": "-30 dB", "exponent_g_iu": 2.8, "rician_g_iu": 4, "blocked_links": "g_pu"}
    scenario = Scenario(ris_rows=4, ris_position=(3, 4, 12), rician_factor=1e12, **fields)
    channels, distance = draw_channels(scenario, 0, 2000), np.linalg.norm((12 - 3, 2 - 4, -12))
    assert np.mean(np.abs(channels.g_iu[:, 0]) ** 2) == pytest.approx(1e-3 * distance**-2.8, rel=0.02)
    assert np.mean(np.abs(channels.h_ui[:, 0]) ** 2) == pytest.approx(1e-3 * distance**-2.2, rel=0.02)
    assert np.mean(np.abs(channels.g_iu[:, 0].mean(0)) ** 2) == pytest.approx(0.8e-3 * distance**-2.8, rel=0.02)
    rows, columns = np.divmod(np.arange(20), 5)
    expected = np.exp(-1j * np.pi * (3 * columns + 12 * rows) / 13) * np.sqrt(1e-3 * 13**-2.2)
    np.testing.assert_allclose(channels.g_pi[0], expected, rtol=1e-4)
    assert not channels.g_pu.any() and channels.h_um.all()
    sighted = draw_channels(Scenario(rician_factor=1e12, rician_h_um=1e12, **ANTENNAS), 0)
    assert all(np.linalg.matrix_rank(link, rtol=1e-4) == 1 for link in (sighted.g_pi, sighted.h_im, sighted.h_um[0]))
