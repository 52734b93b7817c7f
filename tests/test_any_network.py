"""RisMecAny-v0, its family of networks, and the agents that work on any of them."""

import dataclasses
import warnings
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from conftest import line_of_devices
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from safetensors.numpy import load_file
from stable_baselines3 import PPO

from agents import load_agent, resume, train
from baselines import Policy, score_policy, score_suite, solve_allocation
from baselines.scoring.suite_tasks import tasks_of
from baselines.scoring.validation import Validation
from rismec_env import Decision, InputError, Scenario, draw_channels, simulate
from rismec_env.envs.relative.actions import decode_relative
from rismec_env.family import Family
from rismec_env.propagation.gains import power_gains

SEEDS = st.integers(0, 2**32 - 1)
SMALL = {"n_envs": 16, "width": 8, "rounds": 1}


@pytest.fixture(autouse=True)
def brief_validation(monkeypatch):
    """No test here rests on the accuracy of a run's validation score."""
    monkeypatch.setattr("agents.envs.VALIDATION_FRAMES", 12)


def zero(observation, scenario):
    return np.zeros(12 * scenario.num_devices + scenario.num_elements)


def family_env(seed, **options):
    env = gymnasium.make("RisMecAny-v0", num_devices=1 + seed % 6, num_elements=seed % 11, **options).unwrapped
    return env, env.reset(seed=seed)[0]


@pytest.mark.parametrize("options", [{}, {"scenario": "large"}, {"num_devices": 1, "num_elements": 0}])
def test_gymnasiums_checks(options):
    with warnings.catch_warnings(action="error"):
        check_env(gymnasium.make("RisMecAny-v0", **options).unwrapped, skip_render_check=True)


@given(seed=SEEDS, harvester=st.sampled_from(["rational", "linear", "logistic"]))
def test_a_drawn_network_is_played_by_simulate(seed, harvester):
    env, observation = family_env(seed, ranges={"harvester": harvester, "bit_weights": (0.5, 2)})
    action = np.random.default_rng(seed).uniform(-1, 1, env.action_space.shape)
    scenario, channels, decision = env.scenario, env.channels, env.decode(action)
    _, reward, _, _, info = env.step(action)
    assert info["energy_efficiency"] == pytest.approx(simulate(scenario, channels, decision).energy_efficiency)
    fixed = gymnasium.make("RisMecAny-v0", scenario=scenario)
    np.testing.assert_allclose(fixed.reset(options={"channels": channels})[0], observation, rtol=1e-5, atol=1e-6)
    assert fixed.step(action)[1] == pytest.approx(reward, rel=1e-4) and np.isfinite(reward)


@given(seed=SEEDS)
def test_observations_and_rewards_have_no_units(seed):
    env, observation = family_env(seed)
    old, each = env.scenario, env.scenario.per_device
    longer = {"frame_duration": 4 * old.frame_duration, "min_bits": 4 * each("min_bits")}
    scaled = dataclasses.replace(old, initial_energy=4 * each("initial_energy"), bit_weights=3, **longer)
    other = gymnasium.make("RisMecAny-v0", scenario=scaled)
    np.testing.assert_allclose(other.reset(options={"channels": env.channels})[0], observation, rtol=1e-4, atol=1e-5)
    action = np.zeros(env.action_space.shape)
    assert other.step(action)[1] == pytest.approx(env.step(action)[1], rel=1e-4)


@given(seed=SEEDS, objective=st.sampled_from(["efficiency", "throughput", "energy"]), share=st.floats(0, 1))
def test_feasible_decisions_are_reachable(seed, objective, share):
    env, _ = family_env(seed, ranges={"load": (0.1, 1)})
    phases = np.random.default_rng(seed).uniform(0, 6, env.scenario.num_elements)
    best = solve_allocation(env.scenario, env.channels, phases, objective)
    if best.feasible:
        other = solve_allocation(env.scenario, env.channels, phases, "tchebycheff", alpha=share)
        for solution in (best, other):
            info = env.step(env.encode(solution.decision))[4]
            assert info["feasible"] and info["energy_efficiency"] == pytest.approx(
                solution.outcome.energy_efficiency, rel=2e-3
            )


def test_zero_is_sane_and_rewards_are_comparable():
    family = score_suite(Policy(zero, "RisMecAny-v0"), [f"family-{n:03}" for n in range(1, 13)], baselines=[])
    assert family.groups["family"]["policy"]["mean"][0] > 0.85
    env = gymnasium.make_vec("RisMecAny-v0", 2000)
    env.reset(seed=0)
    rewards = env.step(np.zeros(env.action_space.shape))[1]
    assert np.all((np.percentile(rewards[rewards > 0], (2, 98)) > 0.4) & (np.percentile(rewards, (50, 98)) < 1.5))


def test_no_slot_is_negative_when_demand_is_hard_to_meet():
    scenario, rng = Scenario(min_bits=6e4), np.random.default_rng(0)
    gains = power_gains(scenario, draw_channels(scenario, 0, 40_000), np.zeros((40_000, 20)))
    plans = decode_relative(scenario.records, gains, rng.uniform(-1, 1, (len(gains), 32)))
    assert min(plans[name].min() for name in plans.dtype.names) >= 0


def test_a_family_has_its_ranges_and_its_fading():
    family = Family.of(3, 6, {"max_beacon_power": ("30 dBm", "33 dBm"), "snr_gap": 0.5, "min_bits": (1e3, 1e3)})
    rng = np.random.default_rng(0)
    networks = family.draw(rng, 4000)
    assert np.ptp(networks.records["snr_gap"]) == 0 and networks.scenario(7).snr_gap == 0.5
    np.testing.assert_allclose(np.percentile(networks.records["max_beacon_power"], (0, 100)), (1, 1.995), rtol=0.01)
    np.testing.assert_allclose(np.percentile(networks.records["min_bits"], (0, 100)), (500, 2000), rtol=0.01)
    channels, scales = networks.draw_channels(rng), networks.scales()
    cascade = np.abs(channels.h_ui * channels.h_im[:, None]) / scales.cascade[:, 3:, None]
    assert np.mean(cascade**2) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ranges": {"max_beacon_powr": (1, 2)}}, "max_beacon_power"),
        ({"ranges": {"load": (2, 1)}}, "backwards"),
        ({"ranges": {"phase_bits": (1, 2)}}, "one value"),
        ({"scenario": "large", "num_devices": 2}, "family"),
        ({"battery": True}, "battery"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        gymnasium.make("RisMecAny-v0", **options)


@pytest.mark.parametrize(
    "fields", [{"min_bits": 2e3}, {"phase_bits": 2, "min_amplitude": 0.5}, {"harvester": "logistic"}]
)
def test_a_default_run_speaks_the_released_ids_terms(fields):
    scenario = Scenario(**fields)
    for name, env in (("run", "RisMec-v0"), ("any", "RisMecAny-v0")):
        train(scenario=scenario, env=env, out=name, steps=0, init="pretrained:general")
    model, released = PPO.load("run/model.zip"), gymnasium.make("RisMec-v0", scenario=scenario)
    assert (model.observation_space, model.action_space) == (released.observation_space, released.action_space)
    policies = {"model": lambda row: model.predict(row, deterministic=True)[0], "any": load_agent("any")}
    policies["general"] = load_agent("pretrained:general")
    scores = {
        name: row["score"] for name, row in score_policy(policies, scenario, baselines=[], draws=60).methods.items()
    }
    assert scores["model"] == pytest.approx(scores["any"], abs=0.005) and scores["any"] == scores["general"] > 0.85


@pytest.mark.parametrize(("algo", "policy"), [("group", "equivariant"), ("ppo", "equivariant"), ("sac", "mlp")])
def test_training_on_a_family(algo, policy, monkeypatch):
    monkeypatch.setattr("agents.families.VALIDATION_NETWORKS", 3)
    options = {"env": "RisMecAny-v0", "policy": policy, "ranges": {"load": (0.1, 0.5)}, "hyperparameters": SMALL}
    with warnings.catch_warnings(action="ignore"):
        assert train(algo, out="run", steps=256, **options).score > 0.3 and resume("run", steps=512).steps == 512


def test_init_needs_the_same_network():
    with pytest.raises(InputError, match="init holds"):
        train("sac", init="pretrained:best", steps=0)


def test_an_agent_says_when_it_is_out_of_its_depth():
    def score(name, scenario):
        return score_policy(load_agent(f"pretrained:{name}"), scenario, baselines=[], draws=30).methods["policy"][
            "score"
        ]

    with pytest.warns(UserWarning, match="depth: snr_gap, min_bits are"):
        score("best", Scenario(snr_gap=1e-3, min_bits=2e3, bandwidth=1.1e5))
    with pytest.warns(UserWarning, match="device_positions"):
        assert score("best", line_of_devices(3)) > 0.8
    with pytest.warns(UserWarning, match="depth: max_beacon_power is"):
        score("general", Scenario(max_beacon_power=100))
    with pytest.warns(UserWarning, match="depth: min_bits is"):
        score("general", Scenario(min_bits=1.6e5, num_elements=200))
    with warnings.catch_warnings(action="error"):
        assert (
            score("best", Scenario(max_beacon_power=1.1, num_elements=40))
            > 0.95
            < score("general", Scenario(min_bits=6e4))
        )


def test_phases_with_a_solved_allocation_are_a_row_of_their_own(scenario, channels):
    flat = {"flat": lambda channels: Decision(np.zeros(20), 0.25, 0, 0.5, 0, 1e6)}
    results = score_policy(flat, channels=channels, baselines=[], solved_allocation=True).results
    expected = solve_allocation(scenario, channels, np.zeros(20)).outcome.energy_efficiency
    np.testing.assert_allclose(results["flat + solved allocation"].value[:, 0], expected)
    assert results["flat"].value.mean() < expected.mean()


def test_the_suite_is_fixed_and_scores_each_task_as_evaluate_would(cli):
    tasks = tasks_of("v1")
    assert [sum(task.group == group for task in tasks) for group in ("named", "family", "beyond")] == [8, 200, 12]
    words = "evaluate pretrained:general --suite v1 family-001 family-002 light-load --baselines focus --out out"
    status, table, _ = cli(*words.split())
    task = next(task for task in tasks if task.name == "light-load")
    alone = score_policy(scenario=task.scenario, baselines=["focus"], draws=task.draws, seed=task.seed).methods["focus"]
    assert status == 0 and f"{100 * alone['score']:.1f} ± " in table and "tenth percentile" in table
    assert {"suite.json", "suite.csv", "suite.png"} < {path.name for path in Path("out").iterdir()}
    assert cli("evaluate", "--suite", "famly")[0] == cli("evaluate", "--suite", "--draws", 5)[0] == 2


@pytest.mark.parametrize("name", ["family-164", "family-059", "light-load"])
def test_the_oracle_is_not_beaten_where_slots_are_brief_or_circuits_differ(name):
    (task,) = (task for task in tasks_of("v1") if task.name == name)
    channels, agent = draw_channels(task.scenario, 5, 30), load_agent("pretrained:general")
    with warnings.catch_warnings(action="ignore"):
        assert score_policy(agent, task.scenario, channels=channels, baselines=[]).methods["policy"]["score"] < 1.0005


def test_the_general_agent_is_good_on_unseen_networks():
    rng, agent, scores = np.random.default_rng(4), load_agent("pretrained:general"), []
    while len(scores) < 20:
        scenario = Family.of(int(rng.integers(2, 9)), int(rng.integers(8, 64))).draw(rng, 1).scenario(0)
        channels = draw_channels(scenario, rng, 20)
        methods = score_policy(agent, scenario, channels=channels, baselines=[]).methods
        if methods["oracle"]["outage_rate"] < 0.5:
            scores.append(methods["policy"]["score"])
    assert np.mean(scores) > 0.96


@pytest.mark.parametrize("better", [False, True])
def test_a_new_run_takes_the_initial_steering_that_validates_better(monkeypatch, better):
    measure = Validation.measure

    def rigged(self, policy, env=None):
        even = bool(policy.controller.weighers[0].bias[2] > 0)
        return measure(self, policy, env) | {"value": 1 + (even == better)}

    monkeypatch.setattr(Validation, "measure", rigged)
    weights = load_file(train("ppo", out="run", steps=0).folder / "policy.safetensors")
    assert (weights["controller.weighers.0.bias"][2] > 0) == better
