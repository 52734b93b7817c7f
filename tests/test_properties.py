import dataclasses

import gymnasium
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from baselines import solve_allocation, solve_oracle
from rismec_env import Channels, Decision, Scenario, draw_channels, simulate
from rismec_env.scenario import FIELDS

SEEDS = st.integers(0, 2**32 - 1)
PER_DEVICE = [name for name, field in FIELDS.items() if field.metadata["kind"] == "device"]


@st.composite
def plausible_scenarios(draw):
    devices, rng = draw(st.integers(1, 5)), np.random.default_rng(draw(SEEDS))
    return Scenario(
        num_elements=draw(st.integers(0, 8)),
        device_positions=rng.uniform((6, -4, 0), (16, 4, 2), (devices, 3)),
        ris_position=rng.uniform((0, 6), (40, 30)),
        min_bits=10 ** rng.uniform(3, 4.5, devices),
        initial_energy=1e-3 * rng.random(devices) * (rng.random(devices) < 0.6),
        backscatter_circuit_power=10 ** rng.uniform(-4.5, -3.5, devices),
        max_beacon_power=10 ** rng.uniform(-0.5, 1),
        rician_factor=draw(st.sampled_from([0, 10])),
        phase_bits=draw(st.sampled_from([None, None, 1, 3])),
        min_amplitude=draw(st.sampled_from([1, 1, 0.2])),
    )


@st.composite
def extreme_scenarios(draw):
    """Some fields at the very ends of their valid ranges."""
    coupled = ("harvester_a", "harvester_b", "harvester_c", "initial_energy", "battery_capacity")
    names = [n for n, f in FIELDS.items() if f.metadata["kind"] in ("number", "device") and n not in coupled]
    chosen = draw(st.dictionaries(st.sampled_from(names), st.sampled_from(["low", "high"])))
    return dataclasses.replace(
        draw(plausible_scenarios()), **{name: FIELDS[name].metadata[end] for name, end in chosen.items()}
    )


@pytest.mark.parametrize("name", ["RisMec-v0", "RisMecSteered-v0", "RisMecRaw-v0", "RisMecBattery-v0"])
@given(scenario=extreme_scenarios(), seed=SEEDS)
def test_any_action_gives_a_finite_observation_and_reward(name, scenario, seed):
    objective = "efficiency" if np.any(scenario.min_bits) else "throughput"
    env, rng = (
        gymnasium.make_vec(name, 32, scenario=scenario, objective=objective),
        np.random.default_rng(seed),
    )
    env.reset(seed=seed)
    actions = rng.normal(0, 1, env.action_space.shape) * rng.choice([0, 0.3, 1, 1e30], (32, 1))
    observation, reward, _, _, info = env.step(actions)
    assert observation in env.observation_space and np.isfinite(reward).all() and (reward >= -1).all()
    assert (info["time_violation"] < 1e-12).all() and (info["bounds_violation"] < 1e-12).all()
    np.testing.assert_array_equal(reward >= 0, info["feasible"])


@given(scenario=plausible_scenarios(), seed=SEEDS)
def test_no_decision_beats_the_upper_bound(scenario, seed):
    rng = np.random.default_rng(seed)
    draw = draw_channels(scenario, rng)
    best = solve_oracle(scenario, draw)
    others = solve_allocation(scenario, draw, rng.uniform(0, 7, (50, scenario.num_elements)))
    assert others.outcome.energy_efficiency.max() <= best.upper_bound
    assert not best.feasible or best.outcome.energy_efficiency <= best.upper_bound


@given(scenario=plausible_scenarios(), seed=SEEDS)
def test_relabelling_changes_nothing(scenario, seed):
    rng = np.random.default_rng(seed)
    draw, phases = draw_channels(scenario, rng), rng.uniform(0, 7, scenario.num_elements)
    k, n = rng.permutation(scenario.num_devices), rng.permutation(scenario.num_elements)
    fields = {name: scenario.per_device(name)[k] for name in PER_DEVICE}
    other = dataclasses.replace(scenario, device_positions=np.array(scenario.device_positions)[k], **fields)
    moved = Channels(draw.g_pu[k], draw.g_pi[n], draw.g_iu[k][:, n], draw.h_um[k], draw.h_ui[k][:, n], draw.h_im[n])
    plan = rng.random((5, scenario.num_devices)) * np.array([[0.1], [0.01], [1], [1e-3], [1e7]])
    first, second = (
        simulate(scenario, draw, Decision(phases, *plan)),
        simulate(other, moved, Decision(phases[n], *plan[:, k])),
    )
    np.testing.assert_allclose([first.bits[k], first.harvested[k]], [second.bits, second.harvested], rtol=1e-9)
    first, second = (
        solve_allocation(scenario, draw, phases[None]),
        solve_allocation(other, moved, phases[None, n]),
    )
    np.testing.assert_allclose(first.outcome.energy_efficiency, second.outcome.energy_efficiency, rtol=1e-6)


@given(scenario=plausible_scenarios(), seed=SEEDS, objective=st.sampled_from(["efficiency", "throughput"]))
def test_more_initial_energy_never_lowers_the_optimum(scenario, seed, objective):
    rng = np.random.default_rng(seed)
    channels, phases = draw_channels(scenario, rng, 10), np.zeros(scenario.num_elements)
    richer = dataclasses.replace(
        scenario, initial_energy=scenario.initial_energy + 1e-4 * rng.random(scenario.num_devices)
    )
    outcomes = [solve_allocation(s, channels, phases, objective).outcome for s in (scenario, richer)]
    before, after = (o.energy_efficiency if objective == "efficiency" else o.bits.sum(-1) for o in outcomes)
    assert np.all(after >= before * (1 - 1e-6))


@pytest.mark.parametrize("suffix", ["toml", "yaml", "json"])
@given(scenario=extreme_scenarios())
def test_scenarios_round_trip(suffix, scenario):
    scenario.save(f"scenario.{suffix}")
    assert Scenario.load(f"scenario.{suffix}") == scenario


@pytest.mark.parametrize(("name", "version"), [("c.npz", "5"), ("c.csv", "5"), ("c.mat", "5"), ("c.mat", "7.3")])
@given(devices=st.integers(1, 3), elements=st.integers(0, 3), count=st.sampled_from([None, 1, 2, 3]))
def test_channels_round_trip(name, version, devices, elements, count):
    scenario = Scenario(num_elements=elements, device_positions=[(k + 1, 1) for k in range(devices)])
    channels = draw_channels(scenario, 0, count)
    channels.save(name, mat_version=version)
    assert Channels.load(name) == channels == Channels.load(name, scenario)
