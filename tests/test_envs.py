import pickle
import warnings

import gymnasium
import mo_gymnasium
import numpy as np
import pytest
from conftest import line_of_devices
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode
from mo_gymnasium.wrappers import LinearReward, MORecordEpisodeStatistics
from stable_baselines3.common import env_checker
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv

from baselines import TchebycheffReward, TchebycheffVectorReward, solve_allocation, solve_oracle
from rismec_env import InputError, Scenario, draw_channels, simulate

IDS = ["RisMec-v0", "RisMecSteered-v0", "RisMecRaw-v0", "RisMecPhases-v0", "RisMecBattery-v0"]
CASES = [(name, Scenario()) for name in IDS] + [
    ("RisMecDiscretePhases-v0", Scenario(phase_bits=2)),
    ("RisMec-v0", line_of_devices(1, num_elements=0)),
    ("RisMecBattery-v0", Scenario(csi_error=0.1, phase_bits=1, min_amplitude=0.2)),
]


@pytest.mark.parametrize(("name", "scenario"), CASES)
def test_checkers_pass_without_warnings(name, scenario):
    with warnings.catch_warnings(action="error"):
        check_env(gymnasium.make(name, scenario=scenario).unwrapped, skip_render_check=name != "RisMecRaw-v0")
        env_checker.check_env(gymnasium.make(name, scenario=scenario))


@pytest.mark.parametrize(("name", "scenario"), CASES)
def test_a_pickled_env_goes_on_exactly(name, scenario):
    env = gymnasium.make(name, scenario=scenario)
    env.reset(seed=1)
    copy, action = pickle.loads(pickle.dumps(env)), env.action_space.sample()
    assert data_equivalence(env.step(action), copy.step(action), exact=True)
    assert data_equivalence(env.reset(), copy.reset(), exact=True)


def test_subprocess_envs_match_the_single_env():
    single = gymnasium.make("RisMec-v0")
    first, action = single.reset(seed=5)[0], np.full(61, 0.1, np.float32)
    reward = single.step(action)[1]
    vector = gymnasium.make_vec("rismec_env:RisMec-v0", 2, "async", vector_kwargs={"context": "spawn"})
    np.testing.assert_array_equal(vector.reset(seed=5)[0][0], first)
    assert vector.step(np.array([action, action]))[1][0] == reward
    vector.close()
    vector = make_vec_env("rismec_env:RisMec-v0", 1, seed=5, vec_env_cls=SubprocVecEnv)
    np.testing.assert_array_equal(vector.reset()[0], first)
    vector.close()


@pytest.mark.parametrize("name", IDS[:4])
def test_the_vector_env_matches_the_single_env(name, scenario, channels):
    vector, single = gymnasium.make_vec(name, len(channels)), gymnasium.make(name)
    assert vector.metadata["autoreset_mode"] is AutoresetMode.SAME_STEP
    observations, _ = vector.reset(seed=0, options={"channels": channels})
    actions = np.random.default_rng(0).normal(0, 0.3, vector.action_space.shape)
    following, rewards, terminated, truncated, info = vector.step(actions)
    assert terminated.all() and not truncated.any() and not np.array_equal(following, observations)
    np.testing.assert_array_equal(info["final_obs"], observations)
    for row, draw in enumerate(channels):
        np.testing.assert_array_equal(single.reset(options={"channels": draw})[0], observations[row])
        outcome = simulate(scenario, draw, single.unwrapped.decode(actions[row]))
        _, reward, _, _, details = single.step(actions[row])
        assert reward == rewards[row] == (outcome.energy_efficiency / 1e9 if outcome.feasible else -outcome.violation)
        assert details["failed_constraint"] == info["final_info"]["failed_constraint"][row]
        modes = details["backscatter_bits"] + details["active_bits"] + details["local_bits"]
        np.testing.assert_allclose(modes, outcome.bits)


def test_next_step_mode_spends_a_step_on_the_reset():
    env = gymnasium.make_vec("RisMec-v0", 3, autoreset_mode=AutoresetMode.NEXT_STEP)
    assert env.metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP
    first, actions = env.reset(seed=0)[0], np.zeros((3, 61))
    final, _, terminated, _, _ = env.step(actions)
    assert terminated.all() and np.array_equal(final, first)
    fresh, reward, terminated, _, _ = env.step(actions)
    assert not terminated.any() and not reward.any() and not np.array_equal(fresh, first)


def test_gymnasiums_vector_wrappers_work():
    env = gymnasium.wrappers.vector.RecordEpisodeStatistics(
        gymnasium.make_vec("RisMec-v0", 3, autoreset_mode="NextStep")
    )
    env = gymnasium.wrappers.vector.DictInfoToList(env)
    env.reset(seed=0)
    _, rewards, _, _, infos = env.step(np.zeros((3, 61)))
    assert [info["episode"]["r"] for info in infos] == list(rewards)


@pytest.mark.parametrize("name", ["RisMec-v0", "RisMecRaw-v0"])
@pytest.mark.parametrize("objective", ["efficiency", "throughput"])
@pytest.mark.parametrize(
    "scenario", [Scenario(), line_of_devices(2, num_elements=3, max_cpu_frequency=2e7, min_bits=[6e4, 0])]
)
def test_encoding_keeps_the_oracles_decision(name, objective, scenario):
    env, channels = gymnasium.make(name, scenario=scenario), draw_channels(scenario, 5, 200)
    best = solve_oracle(scenario, channels, objective)
    assert best.feasible.sum() > 100
    for row in np.flatnonzero(best.feasible):
        env.reset(options={"channels": channels[row]})
        action = env.unwrapped.encode(best[row].decision)
        info = env.step(action)[4]
        assert action in env.action_space and info["feasible"]
        assert info["energy_efficiency"] >= 0.999 * best[row].outcome.energy_efficiency


def test_bad_actions():
    env = gymnasium.make("RisMec-v0").unwrapped
    with pytest.raises(ResetNeeded):
        env.step(np.zeros(61))
    with pytest.raises(ResetNeeded):
        gymnasium.make_vec("RisMec-v0", 2).step(np.zeros((2, 61)))
    env.reset(seed=0)
    with pytest.raises(InputError, match=r"NaN at \[60\]"):
        env.step(np.append(np.zeros(60), np.nan))
    with pytest.raises(InputError, match=r"shape \(3,\)"):
        env.step(np.zeros(3))
    wild = np.append(np.random.default_rng(0).normal(0, 3, 60), np.inf)
    assert env.step(wild)[1] == env.step(np.clip(wild, -1, 1))[1]


def test_rendering_shows_the_step():
    env = gymnasium.make("RisMec-v0", render_mode="rgb_array")
    env.reset(seed=0)
    before = env.render()
    env.step(np.zeros(61, np.float32))
    assert before.shape == (640, 960, 3) and before.dtype == np.uint8 and (env.render() != before).any()


def test_the_phases_env_applies_the_optimal_allocation(scenario, channels):
    env = gymnasium.make_vec("baselines:RisMecPhases-v0", len(channels))
    env.reset(options={"channels": channels})
    rewards = env.step(np.tile([1.0, 0.0], (len(channels), 20)))[1]
    best = solve_allocation(scenario, channels, np.zeros(20))
    np.testing.assert_allclose(rewards[best.feasible], best.outcome.energy_efficiency[best.feasible] / 1e9)
    outages = rewards[~best.feasible]
    assert len(outages) and np.all((outages < 0) & (outages > -1))


def test_discrete_actions_are_levels():
    env = gymnasium.make("RisMecDiscretePhases-v0", scenario=Scenario(phase_bits=2, num_elements=4)).unwrapped
    env.reset(seed=0)
    np.testing.assert_allclose(env.decode([0, 1, 2, 3]).phases, np.arange(4) * np.pi / 2)
    with pytest.raises(InputError, match="0 to 3"):
        env.step([0, 1, 2, 4])
    with pytest.raises(InputError, match="phase_bits"):
        gymnasium.make("RisMecDiscretePhases-v0", scenario=Scenario())


def test_the_vector_reward_works_with_mo_gymnasium(scenario, channels):
    env = MORecordEpisodeStatistics(mo_gymnasium.make("RisMec-v0", objective="vector"))
    best = solve_oracle(scenario, channels[0])
    env.reset(options={"channels": channels[0]})
    action = env.unwrapped.encode(best.decision)
    _, reward, _, _, info = env.step(action)
    assert reward in env.unwrapped.reward_space
    np.testing.assert_allclose(
        info["episode"]["r"], [best.outcome.bits.sum() / 1e6, -best.outcome.consumed.sum() * 1e3], rtol=1e-4
    )
    linear = LinearReward(mo_gymnasium.make("RisMec-v0", objective="vector"), np.array([0.5, 0.5]))
    linear.reset(options={"channels": channels[0]})
    assert linear.step(action)[1] == pytest.approx(reward.mean())
    outage = linear.step(-np.ones(61))[4]["vector_reward"]
    assert outage in env.unwrapped.reward_space and (outage < reward).all()


def test_the_tchebycheff_reward_is_largest_at_its_own_oracle(scenario, channels):
    env, rewards = TchebycheffReward(gymnasium.make("RisMec-v0"), alpha=0.5), {}
    for alpha in (0.0, 0.4, 0.5, 0.6, 1.0):
        env.reset(options={"channels": channels[0]})
        best = solve_oracle(scenario, channels[0], "tchebycheff", alpha=alpha)
        rewards[alpha] = env.step(env.unwrapped.encode(best.decision))[1], best.outcome
    assert max(rewards, key=lambda alpha: rewards[alpha][0]) == 0.5
    distance = 0.5 * (1 - rewards[0.5][1].bits.sum() / rewards[1.0][1].bits.sum())
    assert rewards[0.5][0] == pytest.approx(1 / (1 + distance), rel=1e-4)
    vector = TchebycheffVectorReward(gymnasium.make_vec("RisMec-v0", 2), alpha=0.5)
    vector.reset(options={"channels": channels[0]})
    assert vector.step(np.zeros((2, 61)))[1][1] == env.step(np.zeros(61))[1]
    with pytest.raises(InputError, match="TchebycheffReward"):
        gymnasium.make("RisMec-v0", objective="tchebycheff")


@pytest.mark.parametrize("name", IDS)
def test_nothing_of_the_true_channel_reaches_the_agent_or_the_decoder(name, channels):
    env, seen, bits = (
        gymnasium.make(name, scenario=Scenario(csi_error=0.1, demand_variation=0)).unwrapped,
        [],
        [],
    )
    action = np.random.default_rng(0).normal(0, 0.2, env.action_space.shape)
    for seed in (1, 2):  # the same estimate, with two different errors
        observation, _ = env.reset(seed=seed, options={"channels": channels[0]})
        decision = env.decode(action)
        seen.append((observation, decision.phases, decision.backscatter_time, decision.reflection))
        final, _, ended, _, info = env.step(action)
        bits.append(info["bits"])
        assert not ended or np.array_equal(final, observation)
    assert data_equivalence(*seen, exact=True) and not np.allclose(*bits)


def test_batteries_conserve_energy():
    scenario = Scenario(csi_error=0.05, num_frames=30)
    env, rng = gymnasium.make_vec("RisMecBattery-v0", 100, scenario=scenario), np.random.default_rng(0)
    env.reset(seed=0)
    level, brownouts, spills = scenario.per_device("initial_energy"), 0, 0
    for frame in range(30):
        observation, reward, terminated, _, info = env.step(rng.normal(0, 0.5, env.action_space.shape))
        np.testing.assert_allclose(
            level + info["harvested"], info["consumed"] + info["battery"] + info["spilled"], rtol=1e-12
        )
        level, empty = info["battery"], info["energy_violation"] > 1e-5
        assert (level >= 0).all() and (level <= 1e-3).all() and terminated.all() == (frame == 29)
        assert not level[empty].any() and (reward[empty.any(1)] < 0).all()
        if frame < 29:
            np.testing.assert_allclose(observation[:, -9:-5], level / 1e-3, atol=1e-6)
        brownouts, spills = brownouts + empty.sum(), spills + np.count_nonzero(info["spilled"])
    assert brownouts and spills


def test_battery_fading_is_correlated_and_demand_varies():
    env = gymnasium.make_vec("RisMecBattery-v0", 5000)
    env.reset(seed=0)
    before = env.channels.h_um[:, 0]
    demand = env.step(np.zeros(env.action_space.shape))[0][:, -5:-1]
    after = env.channels.h_um[:, 0]
    assert np.vdot(before, after).real / np.vdot(before, before).real == pytest.approx(0.7, abs=0.03)
    assert np.linalg.norm(after) == pytest.approx(np.linalg.norm(before), rel=0.03)
    assert (demand.mean(), demand.std()) == pytest.approx((1, 1), abs=0.03)
