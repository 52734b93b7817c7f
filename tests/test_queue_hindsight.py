"""The plan with hindsight for a queue episode."""

import itertools

import numpy as np
import pytest

from baselines import solve_hindsight
from baselines.queues import schedulers
from baselines.queues.episode_program import EpisodeProgram
from baselines.queues.hindsight import hindsight, replay
from benchmarks.priced import random_episode
from rismec_env import InputError, Scenario

CASES = {
    "default": {},
    "overloaded": {"arrival_bits": 3e5},
    "empty batteries": {"max_beacon_power": 0.1, "initial_energy": 0, "battery_capacity": 5e-5},
    "own deadlines and weights": {"deadline": (1, 2, 3, 4), "bit_weights": (1, 2, 1, 3)},
    "antennas": {"beacon_antennas": 2},
    "two bits": {"phase_bits": 2},
    "no surface": {"num_elements": 0},
}


@pytest.mark.parametrize("fields", CASES.values(), ids=list(CASES))
def test_conserves_bits_and_beats_serving_at_once(fields):
    scenario = Scenario(num_frames=8, **fields)
    channels, arrivals = random_episode(scenario, 0)
    plan = solve_hindsight(scenario, channels, arrivals)
    assert (plan.served + plan.dropped).sum(0) == pytest.approx(arrivals.sum(0))
    assert np.all((plan.battery >= 0) & (plan.battery <= scenario.per_device("battery_capacity")))
    dropping = scenario.drop_energy * plan.dropped.sum(0) @ scenario.per_device("bit_weights")
    assert plan.cost == pytest.approx(plan.consumed.sum() + dropping)
    at_once = schedulers.play(scenario, channels, arrivals, schedulers.serve_at_once)
    assert plan.cost < replay(scenario, channels, arrivals, at_once).cost


def test_plans_an_episode_whose_program_is_degenerate():
    scenario = Scenario(num_frames=40, arrival_bits=2e4, **CASES["empty batteries"])
    channels, arrivals = random_episode(scenario, 0)
    at_once = schedulers.play(scenario, channels, arrivals, schedulers.serve_at_once)
    assert solve_hindsight(scenario, channels, arrivals).cost < replay(scenario, channels, arrivals, at_once).cost


@pytest.mark.filterwarnings("error")
def test_the_size_of_a_plentiful_battery_changes_nothing():
    fields = {"num_frames": 6, "frame_duration": 1e-3, "arrival_bits": 40}
    small, huge = (Scenario(battery_capacity=2 * level, initial_energy=level, **fields) for level in (5e-3, 5e5))
    episode = random_episode(small, 0)
    assert solve_hindsight(huge, *episode).cost == pytest.approx(solve_hindsight(small, *episode).cost, rel=1e-3)


def test_a_failed_solve_does_not_lose_the_plan(monkeypatch):
    scenario = Scenario(num_frames=6)
    episode = random_episode(scenario, 0)
    usual = solve_hindsight(scenario, *episode)
    calls = itertools.count()
    run = EpisodeProgram._run
    monkeypatch.setattr(EpisodeProgram, "_run", lambda *arguments: next(calls) % 9 < 7 and run(*arguments))
    assert solve_hindsight(scenario, *episode).cost == pytest.approx(usual.cost, rel=0.05)


def test_with_only_a_cpu_it_spreads_work_evenly():
    blocked = {"num_elements": 0, "snr_gap": 1e-12, "active_circuit_power": 1e3}
    scenario = Scenario(num_frames=4, initial_energy=1e-3, **blocked)
    arrivals = np.zeros((4, 4))
    arrivals[0] = 2e4
    plan = solve_hindsight(scenario, random_episode(scenario, 0)[0], arrivals)
    assert plan.cost == pytest.approx(16 * 1e-26 * (1000 * 2e4 / 4) ** 3, rel=1e-3)


def test_is_never_worse_than_a_plan_that_it_is_given():
    scenario = Scenario(num_frames=6, arrival_bits=1e5)
    episode = random_episode(scenario, 1)
    first = hindsight(scenario, *episode)
    assert hindsight(scenario, *episode, [first.decision]).cost <= first.cost


def test_an_episode_with_no_arrivals_costs_nothing():
    scenario = Scenario(num_frames=5)
    assert solve_hindsight(scenario, random_episode(scenario, 0)[0], np.zeros((5, 4))).cost == 0


def test_bad_input_is_named():
    scenario = Scenario(num_frames=5)
    channels, arrivals = random_episode(scenario, 0)
    with pytest.raises(InputError, match="one axis of frames"):
        solve_hindsight(scenario, channels[0], arrivals)
    with pytest.raises(InputError, match=r"arrivals has shape \(4, 5\)"):
        solve_hindsight(scenario, channels, arrivals.T)
    with pytest.raises(InputError, match="cannot be negative"):
        solve_hindsight(scenario, channels, -arrivals)
    with pytest.raises(InputError, match=r"arrivals\[2, 0\] would be due after"):
        solve_hindsight(scenario, channels, arrivals + 1)
    with pytest.raises(InputError, match="longer than the episode"):
        solve_hindsight(scenario, channels[:3], arrivals[:3])
    with pytest.raises(InputError, match="logistic harvester"):
        solve_hindsight(Scenario(harvester="logistic"), channels, arrivals)
    with pytest.raises(InputError, match="at most 1,000 frames"):
        solve_hindsight(scenario, channels[np.zeros(1001, int)], np.zeros((1001, 4)))
