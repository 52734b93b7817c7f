"""The schedulers, and scoring, explaining and learning on queue episodes."""

import csv
import dataclasses
from functools import partial
from pathlib import Path

import gymnasium
import numpy as np
import pytest

from agents import load_agent
from agents.runs import pretrained_for
from baselines import Policy, SolverError, load_summary, score_policy
from baselines.envs.schedule import PRICE_SPAN, PriceCoder
from baselines.goals import Goal
from baselines.queues import schedulers
from baselines.queues.hindsight import replay
from baselines.scoring.implied_env import fields_set_by, implied_env
from baselines.scoring.methods import BASELINES, queues
from baselines.scoring.metrics import total_estimates
from baselines.scoring.running import solving, standard
from baselines.scoring.running.draws import select_draws
from baselines.scoring.running.workers import Workers
from baselines.scoring.statistics import ratio_of_totals
from rismec_env import Decision, InputError, Scenario, draw_channels
from rismec_env.decision import idle_decision
from rismec_env.envs.episode_kinds import ONE_FRAME
from rismec_env.envs.episode_kinds.kind import Tally
from rismec_env.envs.episode_kinds.queue import QUEUES, TASKS
from rismec_env.propagation.channels import concatenate

SMALL = Scenario(num_frames=5, num_elements=4, deadline=3, device_positions=[(12, 2), (10, -2)])
SCHEDULERS = {
    "serve-at-once": schedulers.serve_at_once,
    "lyapunov": partial(schedulers.lyapunov, penalty_weight=3e14, charge_price=0.1),
    "price-table": partial(schedulers.price_table, **queues.FIRST_TABLE),
    "mpc": partial(schedulers.mpc, **queues.FIRST_MPC),
}


@pytest.mark.parametrize("name", SCHEDULERS)
def test_no_scheduler_sees_the_future(name):
    scenario = dataclasses.replace(SMALL, num_frames=8)
    channels = draw_channels(scenario, 0, 8)
    arrivals = np.random.default_rng(0).exponential(4e4, (8, 2)) * (np.arange(8) < 6)[:, None]
    other_channels = concatenate([channels[:4], draw_channels(scenario, 1, 4)])
    other_arrivals = arrivals * np.where(np.arange(8) < 4, 1, 3)[:, None]
    first = schedulers.play(scenario, channels, arrivals, SCHEDULERS[name])
    second = schedulers.play(scenario, other_channels, other_arrivals, SCHEDULERS[name])
    for field in ("phases", "backscatter_time", "cpu_frequency"):
        np.testing.assert_array_equal(getattr(first, field)[:4], getattr(second, field)[:4])
    assert not np.array_equal(first.backscatter_time[4:], second.backscatter_time[4:])


def test_efficiency_is_a_ratio_of_totals_and_delays_are_those_of_bits():
    arrived = np.array([[100.0, 0], [300, 0]])
    served = np.array([[[90.0, 0, 0], [0, 0, 0]], [[240, 0, 0], [0, 50, 10]]])
    cost, dropped = np.array([[1.0, 0], [3, 6]]), np.array([[0, 10.0], [0, 0]])
    tally = Tally(2 * arrived, cost, arrived, dropped, served.sum(-1), served, backlog=None, battery=None)
    found = {name: mean for name, (mean, _) in total_estimates(tally).items()}
    expected = {"value": 80, "energy_efficiency": 80, "dropped_share": 10 / 400, "mean_delay": 70 / 390, "delay_p95": 1}
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("task", TASKS)
def test_the_standard_episodes_replay_their_stored_plans(task, monkeypatch):
    monkeypatch.setattr(queues, "hindsight", None)  # nothing may be planned afresh
    report = score_policy(scenario=task, baselines=[], draws=200, jobs=1, cache=False)
    np.testing.assert_allclose(report.results["hindsight"].tally.cost.sum(1), standard.stored_plans(task)["cost"], 1e-3)


def test_the_schedulers_reach_their_levels_on_queues():
    agent = load_agent("pretrained:scheduler")
    report = score_policy({"agent": agent}, "queues", baselines=list(SCHEDULERS), jobs=1, cache=False)
    values = {name: row["value"] / 1e9 for name, row in report.methods.items()}
    least = {"serve-at-once": 1.55, "lyapunov": 3.4, "price-table": 3.65, "mpc": values["lyapunov"], "hindsight": 4.5}
    assert all(values[name] >= level for name, level in least.items()), values
    assert values["agent"] >= 0.99 * max(values[name] for name in SCHEDULERS)
    assert values["agent"] > 1.03 * values["lyapunov"]
    assert values["lyapunov"] > report.methods["agent"]["untrained_score"] * values["hindsight"]
    costs = np.array([results.tally.cost.sum(1) for results in report.results.values()])
    assert (report.results["hindsight"].tally.cost.sum(1) <= costs).all()
    assert report.methods["serve-at-once"]["mean_delay"] < 0.1 < report.methods["lyapunov"]["mean_delay"]


@pytest.mark.parametrize(
    ("task", "best_scheduler", "episodes"),  # the best on 500 episodes; a wide lead is clear on fewer
    [
        ("queues", "price-table", 500),
        ("queues-heavy", "price-table", 500),
        ("queues-bursty", "price-table", 200),
        ("queues-mobile", "mpc", 200),
        ("queues-low-power", "price-table", 200),
    ],
)
def test_the_shipped_agent_leads_the_best_tuned_scheduler_by_two_percent(task, best_scheduler, episodes):
    scenario = Scenario.load(task)
    workers = Workers(1, cache=False)
    (chunk,) = solving.chunks_of(select_draws(scenario, count=episodes), Goal(), QUEUES, workers)
    agent = load_agent("pretrained:scheduler", scenario).as_policy().player(scenario, Goal())
    scheduler = solving.named_player(best_scheduler, scenario, Goal(), QUEUES, workers)
    lead, half_width = ratio_of_totals(scheduler.play(chunk).tally.cost, agent.play(chunk).tally.cost)
    assert lead > 1.02 and lead - half_width > 1


def test_every_method_meets_the_same_episodes_however_many_are_scored():
    scenario = dataclasses.replace(SMALL, burst_share=0.5, device_speed=1, bit_weights=(1, 2))
    wrapped = gymnasium.wrappers.RescaleAction(gymnasium.make("RisMecSchedule-v0", scenario=scenario), 1, 3)
    policies = {
        "plain": Policy(lambda observation: np.zeros(10), "RisMecSchedule-v0"),
        "wrapped": Policy(lambda observation: np.full(10, 2.0), wrapped),
        "local": lambda channels, queue: Decision(np.zeros(4), 0, 0, 1, 0, np.minimum(queue[:, 0], 1e3) * 1e3),
    }
    idle = {"idle": lambda scenario, frame, goal: idle_decision(scenario, len(frame.channels))}
    two, three = (score_policy(policies, scenario, baselines=idle, draws=count, jobs=1) for count in (2, 3))
    for name, results in three.results.items():
        np.testing.assert_array_equal(results.tally.arrived, three.results["hindsight"].tally.arrived)
        np.testing.assert_allclose(results.tally.cost[:2], two.results[name].tally.cost, rtol=1e-6)
    assert three.methods["wrapped"]["value"] == pytest.approx(three.methods["plain"]["value"])
    assert three.methods["local"]["mean_delay"] == pytest.approx(2)
    assert three.methods["idle"]["value"] == pytest.approx(1 / scenario.drop_energy)
    assert three.methods["idle"]["dropped_share"] == pytest.approx(1) and three.methods["idle"]["mean_delay"] is None


def test_tuning_uses_training_episodes_and_is_cached(brief_tuning, monkeypatch):
    purposes = []
    select_draws = solving.select_draws

    def recorded(scenario, **options):
        purposes.append(options["purpose"])
        return select_draws(scenario, **options)

    monkeypatch.setattr(solving, "select_draws", recorded)
    first, second = (score_policy(scenario=SMALL, baselines="lyapunov", draws=1, jobs=1) for _ in range(2))
    assert purposes == ["train"] and first.settings == second.settings


def test_a_failed_plan_spoils_only_its_own_episode(monkeypatch):
    plans = iter([lambda *arguments: replay(*arguments[:3], arguments[3][0]), None])

    def fragile(*arguments):
        if plan := next(plans):
            return plan(*arguments)
        raise SolverError("no plan")

    monkeypatch.setattr(queues, "hindsight", fragile)
    with pytest.warns(match="hindsight failed on 1 .*no plan"):
        report = score_policy(scenario=SMALL, baselines="serve-at-once", draws=2, jobs=1, cache=False)
    assert report.methods["hindsight"]["failures"] == 1
    assert report.methods["serve-at-once"]["score"] == pytest.approx(1, rel=1e-4)


def test_the_search_finds_the_best_settings():
    def trial(settings):
        return 10 - np.log(settings["a"] / 6) ** 2 - np.log(settings["b"] / 0.02) ** 2

    assert queues.search({"a": 1, "b": 0.1}, trial) == pytest.approx({"a": 6, "b": 0.02}, rel=0.1)


def test_a_scenario_or_a_baseline_implies_its_episodes():
    Scenario().save("all.toml")
    for scenario in (None, "paper", "all.toml", Scenario(num_frames=40)):
        assert implied_env(fields_set_by(scenario), [BASELINES["hindsight"]]) == "RisMec-v0"
    for scenario in (*TASKS, {"deadline": 4}, Scenario(deadline=2)):
        assert implied_env(fields_set_by(scenario), []) == "RisMecQueue-v0"
    assert implied_env([], [BASELINES["mpc"]]) == "RisMecQueue-v0"
    for_queues = pretrained_for(QUEUES)
    assert for_queues == ["pretrained:general-scheduler", "pretrained:scheduler", "pretrained:scheduler-ppo"]
    assert not set(for_queues) & set(pretrained_for(ONE_FRAME))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"scenario": "queues", "baselines": ["focus"]}, "focus serves each frame's min_bits"),
        ({"env": "RisMecBattery-v0", "baselines": ["lyapunov"]}, "lyapunov plays the queue episodes"),
        ({"scenario": "queues", "objective": "throughput"}, "objective cannot be throughput"),
        ({"scenario": {"deadline": 4, "num_frames": 2000}}, "hindsight plans at most"),
        ({"scenario": "queues", "policy": Policy(np.zeros_like, "RisMec-v0")}, "cannot play queue episodes"),
    ],
)
def test_what_does_not_fit_queues_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        score_policy(**options)


def test_evaluate_explain_and_sweep_agree(cli, brief_tuning):
    SMALL.save("small.toml")
    flags = "--scenario", "small.toml", "--draws", 2, "--jobs", 1
    status, text, _ = cli("evaluate", "--baselines", "lyapunov", *flags, "--decisions", "npz", "--out", "a")
    methods = load_summary("a")["methods"]
    assert status == 0 and "dropped (%)" in text
    assert list(methods) == [*pretrained_for(QUEUES), "hindsight", "lyapunov"]
    with open("a/draws.csv") as file:
        rows = [row for row in csv.DictReader(file) if row["method"] == "lyapunov"]
    arrived, cost = (sum(float(row[column]) for row in rows) for column in ("arrived", "cost"))
    assert methods["lyapunov"]["value"] == pytest.approx(arrived / cost)

    status, text, _ = cli("explain", "lyapunov", "--draw", 1, *flags, "--out", "b")
    assert status == 0 and f"{float(rows[-1]['energy_efficiency']) / 1e9:.4g}" in text

    assert cli("sweep", "deadline", 1, 3, "--methods", "lyapunov", *flags, "--out", "c")[0] == 0
    with open("c/sweep.csv") as file:
        at_once, later = (row for row in csv.DictReader(file) if row["method"] == "lyapunov")
    assert float(at_once["mean_delay"]) == 0 and float(later["value"]) == pytest.approx(arrived / cost)
    assert Path("b/explanation.png").exists() and Path("c/energy_delay.png").exists()


def test_a_battery_episode_is_explained_over_time(cli):
    flags = "--env", "RisMecBattery-v0", "--set", "num_frames=3", "--draws", 2, "--jobs", 1
    status, text, _ = cli("explain", "focus", "--draw", 1, *flags, "--out", "a")
    report = score_policy(scenario={"num_frames": 3}, env="RisMecBattery-v0", baselines="focus", draws=2, jobs=1)
    assert status == 0 and f"{report.results['focus'].value[1].mean() / 1e6:.4g}" in text


def test_a_rich_harvest_does_not_make_the_first_prices_run_slots_only_to_charge():
    rich = dataclasses.replace(SMALL, backscatter_circuit_power=2e-6, initial_energy=0, arrival_bits=5e3)
    first_guess = BASELINES["price-table"].prepare(rich, lambda settings: 1.0)  # no trial beats the first
    table = dataclasses.replace(
        BASELINES["price-table"], solve=partial(schedulers.price_table, **first_guess), prepare=None
    )
    action_0 = Policy(lambda observation: np.zeros(10), "RisMecSchedule-v0")
    methods = score_policy(action_0, rich, baselines={"table": table, "at once": "serve-at-once"}, draws=2).methods
    assert min(methods["table"]["value"], methods["policy"]["value"]) > 0.8 * methods["at once"]["value"]


def test_where_a_cpu_is_cheapest_the_usual_price_is_that_of_computing_the_mean_arrivals():
    scenario = dataclasses.replace(SMALL, capacitance=1e-30, arrival_bits=1e4, demand_variation=0, initial_energy=1e-4)
    env = gymnasium.make("RisMecSchedule-v0", scenario=scenario)
    env.reset(seed=0)
    half_price = np.tile([-np.log(2) / PRICE_SPAN] * 4 + [-1], 2)  # and stored energy is worth next to nothing
    # A bit's cost grows with the square of the rate, so half the price buys 1/√2 of it.
    assert env.step(half_price)[4]["served"] == pytest.approx(1e4 / np.sqrt(2), rel=0.01)


def test_on_the_default_network_an_action_can_price_a_waiting_bit_nearly_as_a_dropped_one():
    scenario = Scenario.load("queues")
    coder = PriceCoder(scenario)
    assert (coder.prices(np.ones((1, coder.size)))[..., :-1] >= 0.9 * scenario.drop_energy).all()


def test_a_one_frame_agent_is_refused_on_a_scenario_of_queues(cli):
    words = ("evaluate", "pretrained:general", "--scenario", "queues", "--draws", 2, "--baselines")
    status, _, messages = cli(*words)
    assert status == 2 and "cannot play queue episodes" in messages
    assert cli(*words, "--env", "RisMec-v0")[0] == 0


def test_a_group_has_the_mean_efficiency_of_its_seeds():
    def constant(level, **options):
        return Policy(lambda observation: np.full(10, level), "RisMecSchedule-v0", **options)

    alone = {"low": constant(-1.0), "high": constant(0.1)}
    seeds = {"group/seed-0": constant(-1.0, group="group"), "group/seed-1": constant(0.1, group="group")}
    with pytest.warns(match="too few seeds"):
        methods = score_policy(alone | seeds, SMALL, baselines=[], draws=2).methods
    for key in ("value", "score"):
        assert methods["low"][key] != pytest.approx(methods["high"][key], rel=0.05)
        assert methods["group"][key] == pytest.approx((methods["low"][key] + methods["high"][key]) / 2)


def test_episodes_with_no_arrivals_are_pointed_out():
    with pytest.warns(UserWarning, match="no bits arrive"):
        score_policy(scenario=dataclasses.replace(SMALL, burst_share=1e-3), baselines=[], draws=2, jobs=1)


def test_the_table_and_draws_csv_tell_served_bits_from_charged_ones():
    def slow(channels, queue):  # it wastes bits while the queue is empty, and drops some when they come
        return Decision(np.zeros(4), 0, 0, 1, 0, 5e6)

    scenario = dataclasses.replace(SMALL, arrival_bits=1e4, burst_share=0.5, initial_energy=1e-3, bit_weights=(1, 3))
    report = score_policy(slow, scenario, baselines=[], reference="policy", draws=4)
    report.save("out")
    rows = np.genfromtxt("out/draws.csv", delimiter=",", names=True).reshape(4, 5)
    row = report.methods["policy"]
    assert rows["bits"].sum() > rows["served"].sum() > 0 and rows["dropped"].sum() > 0
    assert row["served_efficiency"] == pytest.approx(rows["served"].sum() / rows["energy"].sum())
    assert row["served_efficiency"] > 2 * row["value"] and "served (Gbit/J)" in report.table()
    assert row["mean_delay"] == pytest.approx(np.average(rows["delay"], weights=rows["served"]))
    np.testing.assert_allclose(
        rows["backlog"], (rows["arrived"] - rows["served"] - rows["dropped"]).cumsum(1), atol=1e-6
    )
    np.testing.assert_allclose(rows["battery"], 2e-3 - rows["energy"].cumsum(1))  # no slot, so no harvest


def test_the_general_scheduler_plays_other_sizes_and_beats_its_untrained_network():
    scenario = dataclasses.replace(SMALL, num_frames=20, deadline=6, arrival_bits=1e5, burst_share=0.5, num_elements=12)
    agent = load_agent("pretrained:general-scheduler")
    report = score_policy(agent, scenario, baselines=[], reference="serve-at-once", draws=30)
    assert report.methods["policy"]["score"] > 1.2 * max(1, report.methods["policy"]["untrained_score"])
    assert not report.warnings and agent.scenario == Scenario.load("queues")
