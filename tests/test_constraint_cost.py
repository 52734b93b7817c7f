"""`info["cost"]`, the signal of constrained RL."""

import dataclasses

import gymnasium
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agents.envs import BatchedVecEnv, Shaping, UnbatchedVecEnv
from baselines import score_policy
from baselines.envs.making import OUR_IDS
from baselines.envs.schedule import TASKS_ID
from rismec_env import Scenario
from rismec_env.decision import idle_decision
from rismec_env.outcome import TOLERANCE

FRAMES = 5
SMALL = Scenario(num_frames=FRAMES, num_elements=4, deadline=2, phase_bits=2, max_beacon_power=0.3)


def options_of(name, scenario=SMALL):
    """Some ids bring networks of their own."""
    return {} if name in ("RisMecAny-v0", TASKS_ID) else {"scenario": scenario}


@pytest.mark.parametrize("name", OUR_IDS)
@settings(max_examples=5)
@given(seed=st.integers(0, 2**32 - 1), bits=st.floats(1e3, 1e6))
def test_the_cost_is_the_violation_and_the_dropped_share_and_else_exactly_zero(name, seed, bits):
    scenario = dataclasses.replace(SMALL, min_bits=bits, arrival_bits=[0, bits, bits, 2 * bits])
    env = gymnasium.make_vec(name, 4, **options_of(name, scenario))
    env.reset(seed=seed)
    env.action_space.seed(seed)
    for _ in range(FRAMES):
        info = env.step(env.action_space.sample())[4]
        dropped = info.get("dropped", np.zeros((4, 1))).sum(1) / env.unwrapped.scenario.per_device("arrival_bits").sum()
        assert info["cost"].dtype == float and np.isfinite(info["cost"]).all() and (info["cost"] >= 0).all()
        np.testing.assert_array_equal(info["cost"] == 0, info["feasible"] & (dropped <= TOLERANCE))
        np.testing.assert_allclose(info["cost"], info["violation"] + dropped, atol=2 * TOLERANCE)


@pytest.mark.parametrize("name", OUR_IDS)
def test_every_form_of_an_env_gives_the_same_cost(name):
    single = gymnasium.make(name, **options_of(name))
    batch = gymnasium.make_vec(name, 1, **options_of(name))
    adapters = [BatchedVecEnv(gymnasium.make_vec(name, 1, **options_of(name)), outcomes=full) for full in (True, False)]
    adapters.append(UnbatchedVecEnv([lambda: gymnasium.make(name, **options_of(name))], Shaping()))
    single.reset(seed=3)
    single.action_space.seed(3)
    batch.reset(seed=3)
    for adapter in adapters:
        adapter.seed(3)
        adapter.reset()
    ended = False
    while not ended:
        action = single.action_space.sample()
        _, _, ended, _, alone = single.step(action)
        info = batch.step(action[None])[4]
        costs = [alone["cost"], *(adapter.step(action[None])[3][0]["cost"] for adapter in adapters)]
        assert all(isinstance(cost, float) and cost == info["cost"][0] for cost in costs) and info["_cost"].all()
    assert info["final_info"]["cost"] == info["cost"] and info["final_info"]["_cost"].all()


def test_dropping_all_of_a_frames_mean_arrivals_costs_one():
    env = gymnasium.make("RisMecQueue-v0", scenario=Scenario(deadline=1, demand_variation=0))
    env.reset(seed=0)
    info = env.step(-np.ones(env.action_space.shape))[4]
    assert info["feasible"] and info["cost"] == pytest.approx(1)


def test_a_frame_that_is_too_long_has_a_cost_even_if_no_bit_is_due():
    env = gymnasium.make("RisMecQueue-v0").unwrapped
    env.reset(seed=0)
    decision = dataclasses.replace(idle_decision(env.scenario, 1), backscatter_time=np.full((1, 4), 0.5))
    info = env.episodes.report(env.episodes.apply(decision, env.np_random), 0)
    assert not info["dropped"].any() and info["cost"] == pytest.approx(0.5)


@pytest.mark.parametrize("name", OUR_IDS)
def test_a_users_reward_sees_every_entry_of_the_info(name):
    seen = []

    def reward(scenario, outcome):
        seen.append(outcome)
        return -outcome.cost

    env = gymnasium.make(name, reward=reward, **options_of(name))
    env.reset(seed=0)
    _, value, _, _, info = env.step(env.action_space.sample())
    assert value == -info["cost"]
    for entry, expected in info.items():
        np.testing.assert_array_equal(getattr(seen[0], entry)[0], expected)


def test_a_reward_of_dropped_bits_is_measured_in_scoring():
    def reward(scenario, outcome):
        return -outcome.dropped.sum(-1)

    report = score_policy(lambda _: -np.ones(33), SMALL, env="RisMecQueue-v0", baselines=[], draws=1, reward=reward)
    results = report.results["policy"]
    np.testing.assert_array_equal(results.reward, -results.tally.dropped)
    assert results.reward.any()
