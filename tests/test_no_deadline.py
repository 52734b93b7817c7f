"""Queues with no deadline, and long episodes."""

import dataclasses
import tracemalloc
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from agents.planning import plan_run
from baselines import Policy, score_policy, solve_hindsight
from baselines.scoring.running import solving
from rismec_env import Decision, InputError, Scenario, draw_channels
from rismec_env.scenario import differences

ENDLESS = Scenario(num_frames=6, num_elements=0, deadline="none", device_positions=[(12, 2), (10, -2)])


def lyapunov(scenario, weight, draws=4):
    fixed = {"lyapunov": {"penalty_weight": weight, "charge_price": 0.1}}
    return score_policy(scenario=scenario, baselines=[], settings=fixed, draws=draws, cache=False)


@pytest.mark.parametrize("suffix", ["toml", "yaml", "json"])
def test_no_deadline_is_stored_and_read_back(suffix):
    ENDLESS.save(f"a.{suffix}")
    assert Scenario.load(f"a.{suffix}") == ENDLESS == dataclasses.replace(ENDLESS, deadline=" None")
    with pytest.raises(InputError, match="deadline"):
        Scenario(deadline="")
    assert not differences(ENDLESS, ENDLESS) and "deadline" in differences(ENDLESS, Scenario())


@pytest.mark.parametrize("name", ["RisMecQueue-v0", "RisMecSchedule-v0", "RisMecScheduleAny-v0"])
@given(seed=st.integers(0, 1000), frames=st.integers(1, 5))
def test_bits_arrive_in_every_frame_and_only_the_last_drops_any(name, seed, frames):
    env = gymnasium.make(name, scenario=dataclasses.replace(ENDLESS, num_frames=frames))
    env.reset(seed=seed)
    env.action_space.seed(seed)
    backlog = 0
    for number in range(frames):
        assert not env.unwrapped.frame.state.due_bits.any()
        _, reward, ended, _, info = env.step(env.action_space.sample())
        backlog = backlog + info["arrived"] - info["served"]
        assert ended == (number == frames - 1) and (info["arrived"] > 0).all()
        np.testing.assert_allclose(info["dropped" if ended else "queued"], backlog, atol=1e-6)
        assert not info["queued" if ended else "dropped"].any()
        assert reward == pytest.approx(-1e3 * (info["energy"] + ENDLESS.drop_energy * info["dropped"].sum()))


def test_a_family_can_have_no_deadline():
    env = gymnasium.make("RisMecScheduleAny-v0", num_devices=2, ranges={"deadline": "none"})
    env.reset(seed=0)
    assert env.unwrapped.scenario.deadline is None


def test_the_delay_by_littles_law_is_that_of_the_bits():
    def every_third_frame(channels, queue):  # so bits wait 2, 1 and 0 frames in turn
        return Decision(np.zeros(0), 0, 0, 1, 0, 1e3 * queue.sum(-1) * (queue.sum(-1) > 2500))

    steady = dataclasses.replace(ENDLESS, arrival_bits=1e3, demand_variation=0, initial_energy=1e-3)
    row = score_policy(every_third_frame, steady, baselines=[], reference="policy", draws=2).methods["policy"]
    assert row["mean_delay"] == pytest.approx(1) and row["dropped_share"] < 1e-9 and row["delay_p95"] is None


def test_as_v_grows_energy_falls_towards_a_floor_and_delay_grows_in_proportion():
    """Where the CPUs are cheapest, the floor is known: that of computing the mean arrivals at a steady pace."""
    scenario = dataclasses.replace(ENDLESS, num_frames=400, arrival_bits=1e4, capacitance=1e-30, initial_energy=1e-3)
    floor = 1e-30 * 1000**3 * 1e4**2
    weights = np.array([1, 4, 16]) * 1e4 / (3 * floor)  # at the first, one frame's arrivals buy the mean rate
    rows = [lyapunov(scenario, weight, draws=8).methods["lyapunov"] for weight in weights]
    excess = np.array([1 / row["served_efficiency"] / floor - 1 for row in rows])
    assert (excess[1:] < excess[:-1] / 2).all() and abs(excess[-1]) < 0.1
    delays = np.array([row["mean_delay"] for row in rows])
    assert np.diff(delays) == pytest.approx([3, 12], rel=0.2)


def test_a_queue_that_grows_is_named_and_one_that_settles_is_not():
    with pytest.warns(match=r"under lyapunov, a queue is still growing .*\(device 1\)"):
        lyapunov(dataclasses.replace(ENDLESS, num_frames=80, arrival_bits=(1e3, 1e6), initial_energy=1e-3), 1e12)
    assert not lyapunov(dataclasses.replace(ENDLESS, num_frames=80, arrival_bits=1e4), 1e13).warnings


def test_the_reference_is_lyapunov_and_long_runs_tune_on_short_episodes(brief_tuning, monkeypatch):
    monkeypatch.setattr(solving, "SHORTENED_FRAMES", 3)
    monkeypatch.setattr(solving, "MOST_CACHED_FRAMES", 5)
    lengths = []
    select_draws = solving.select_draws
    monkeypatch.setattr(
        solving, "select_draws", lambda one, **given: lengths.append(one.num_frames) or select_draws(one, **given)
    )
    report = score_policy(scenario=ENDLESS, draws=2)
    assert list(report.methods) == ["lyapunov", "serve-at-once"] and "100% is lyapunov" in report.table()
    assert lengths == [3] and len(list(Path("cache").rglob("*.npz"))) == 1  # the settings, and no frame


@pytest.mark.parametrize("batched", [False, True])
def test_a_longer_episode_takes_no_more_memory_than_its_results(batched):
    def peak(frames):
        scenario = dataclasses.replace(ENDLESS, num_frames=frames, num_elements=50, arrival_bits=1)
        local = Policy(lambda channels: Decision(np.zeros(50), 0, 0, 1, 0, 1e6), batched=batched)
        tracemalloc.start()
        score_policy(local, scenario, baselines=[], reference="policy", draws=1)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(2)  # which loads what a first call needs
    assert (peak(250) - peak(50)) / 200 < 500  # bytes for each frame, whose channels alone are 5,000


def test_what_needs_a_deadline_says_so():
    for name in ("hindsight", "mpc"):
        with pytest.raises(InputError, match=f"{name} needs a deadline"):
            score_policy(scenario=ENDLESS, baselines=[name])
    with pytest.raises(InputError, match="hindsight needs a deadline"):
        solve_hindsight(ENDLESS, draw_channels(ENDLESS, 0, 6), np.ones((6, 2)))
    with pytest.raises(InputError, match="dhp needs a deadline"):
        plan_run("dhp", ENDLESS)
