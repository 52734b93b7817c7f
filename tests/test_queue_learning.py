"""Learning on queue episodes: replicas, and the marginal costs that `dhp` learns from."""

import dataclasses
import json
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO

from agents import load_agent, resume, train
from agents.dhp import LEAST_ERROR, DualHeuristic, _surrogate_losses
from agents.families import BUSY_LOADS, varied_queue_network
from agents.models import ReplicaBuffer
from agents.planning import plan_run
from agents.session import KEEP_BEST_SPACING
from agents.state import read_tensors
from baselines.envs.marginal_costs import MEAN_OVER_MARGINAL, MarginalCosts, marginal_costs_of, price_targets
from baselines.envs.schedule_any import with_other_sizes
from baselines.queues.priced import priced_value
from baselines.queues.units import typical_units
from rismec_env import InputError, Scenario, observation_parts
from rismec_env.envs.episode_kinds.queue import QUEUES
from rismec_env.envs.episodes import Episodes
from rismec_env.family import QueueFamily

SMALL = Scenario(num_frames=5, num_elements=4, deadline=3, device_positions=[(12, 2), (10, -2)])


@pytest.fixture(autouse=True)
def brief_validation(brief_tuning, monkeypatch):
    monkeypatch.setattr("agents.envs.VALIDATION_FRAMES", 10)
    monkeypatch.setattr("agents.session.CURVE_POINTS", 1)


def test_replicas_share_their_draws_and_their_luck_cancels():
    env = gymnasium.make_vec("RisMecQueue-v0", 4, scenario=SMALL).unwrapped
    episodes: Episodes = env.single.episodes
    episodes.replicas = 2
    env.reset(seed=0)
    observation = env.step(np.zeros(env.action_space.shape))[0]
    assert (observation[0] == observation[1]).all() and (observation[1] != observation[2]).any()

    buffer = ReplicaBuffer(1, env.single_observation_space, env.single_action_space, n_envs=4)
    buffer.replicas = 2
    buffer.rewards[0] = [100, 101, -7, -10]
    buffer.compute_returns_and_advantage(torch.zeros(4), np.ones(4))
    np.testing.assert_allclose(buffer.advantages[0], [-1, 1, 3, -3])
    np.testing.assert_allclose(buffer.returns[0], [-0.5, 0.5, 1.5, -1.5])  # the critic is not asked to explain luck


def test_the_scheduler_network_learns_nothing_from_the_price_of_no_bits():
    agent = load_agent(train("ppo", SMALL, env="RisMecSchedule-v0", steps=0, out="run").folder)
    observation, _ = gymnasium.make("RisMecSchedule-v0", scenario=SMALL).reset(seed=0)
    older_bits, newest_bits, _ = np.split(agent(observation).reshape(2, 5), [2, 4], axis=1)
    assert not older_bits.any() and newest_bits.all()  # in the first frame, only the newest age holds bits


@pytest.mark.parametrize(
    ("algo", "env", "policy", "settings"),
    [
        ("ppo", "RisMecSchedule-v0", "scheduler", {"n_steps": 5}),
        ("sac", "RisMecSchedule-v0", "scheduler", {"learning_starts": 16}),
        ("ppo", "RisMecQueue-v0", "mlp", {"n_steps": 5}),
        ("ppo", "RisMecScheduleAny-v0", "scheduler", {"n_steps": 5}),
        ("dhp", "RisMecSchedule-v0", "scheduler", {"n_steps": 1, "gradient_steps": 1}),
        ("dhp", "RisMecSchedule-v0", "mlp", {"n_steps": 2, "gradient_steps": 1}),
    ],
)
def test_training_changes_the_agent_and_resumes(algo, env, policy, settings):
    settings = settings | {"n_envs": 8, "batch_size": 20}
    asked = {"policy": "mlp"} if (algo, policy) == ("dhp", "mlp") else {}  # the others get their usual one
    agent = load_agent(train(algo, SMALL, env=env, steps=80, out="run", hyperparameters=settings, **asked).folder)
    observation, _ = gymnasium.make(env, scenario=SMALL).reset(seed=0)
    assert agent.run.settings.policy == policy and np.abs(agent.untrained()(observation)).max() < 0.3
    assert not np.array_equal(agent(observation), agent.untrained()(observation))
    assert resume("run", steps=160).steps == 160


def test_dhp_learns_to_schedule():
    scenario = dataclasses.replace(SMALL, num_frames=10, arrival_bits=8e4)
    settings = {"n_steps": 10, "batch_size": 128}
    untrained = train("dhp", scenario, steps=0, out="untrained", hyperparameters=settings)
    assert train("dhp", scenario, steps=3840, out="trained", hyperparameters=settings).score > 1.1 * untrained.score


def test_a_served_bits_marginal_cost_is_the_slope_of_the_frames_value():
    env = gymnasium.make_vec("RisMecSchedule-v0", 32, scenario=dataclasses.replace(SMALL, num_elements=0)).unwrapped
    env.reset(seed=0)
    actions = np.full(env.action_space.shape, -0.5)
    for _ in range(3):  # until bits are due
        env.step(actions)
    coder = env.single.rules.coder
    frame = env.single.played.frame
    costs = marginal_costs_of(coder, env.single.played, actions)

    def cost_with(more_due_bits):
        queue = frame.state.queue.copy()
        queue[:, 0, 0] += more_due_bits
        changed = frame._replace(state=dataclasses.replace(frame.state, queue=queue))
        outcome = changed.simulate(coder.scenario, coder.decode(actions, changed))
        prices = coder.prices(actions)
        amounts = np.concatenate([queue[..., :1], coder.waiting_offers(changed)], -1)
        of_bits = np.concatenate([np.full((32, 2, 1), SMALL.drop_energy), prices[..., :-1]], -1)
        earned = priced_value(coder.scenario, outcome, amounts, of_bits, 1, prices[..., -1], frame.initial_energy)
        return (amounts * of_bits).sum((1, 2)) - earned

    has_due_bits = frame.state.due_bits[:, 0] > 1000
    slopes = (cost_with(50) - cost_with(-50 * has_due_bits)) / 100
    assert has_due_bits.sum() > 20
    assert np.median(np.abs(costs.oldest_cost[:, 0] / slopes - 1)[has_due_bits]) < 0.01


def test_a_bit_that_waits_again_is_credited_with_its_later_cost_within_its_episode():
    def frame(cost, waits, first_frame=False):
        one = np.ones((1, 1))
        return MarginalCosts(
            oldest_deferred_entry=np.array([[[waits]]]),
            oldest_is_deferred=waits * one,
            oldest_cost=cost * one,
            energy_multiplier=3 * one,
            usual_prices=np.array([[2.0, 1.0]]),
            first_frame=first_frame,
        )

    frames = [frame(0, True), frame(4, True), frame(12, False), frame(100, True, first_frame=True)]
    targets, has_target = price_targets(frames, trace_decay=0.25)
    returns = np.array([0.75 * 4 + 0.25 * 12, 12])
    np.testing.assert_allclose(targets[:2, 0, 0, 0], MEAN_OVER_MARGINAL * returns / 2)  # the usual price is 2
    assert targets[:, 0, 0, 1].tolist() == [3, 3, 0]
    assert has_target[:, 0, 0].tolist() == [[True, True], [True, True], [False, True]]


def flipped_prices(**options):
    return gymnasium.wrappers.TransformAction(gymnasium.make("RisMecSchedule-v0", **options), np.negative, None)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"env": "RisMec-v0"}, "RisMec-v0 has none"),
        ({"env": flipped_prices}, "would pass by the code"),
        ({"env": "RisMecQueue-v0"}, "RisMecQueue-v0 has none"),
        ({"scenario": "queues", "reward": "own_parts:fairness"}, "cannot follow the reward"),
    ],
)
def test_dhp_refuses_what_has_no_marginal_costs(options, cause):
    with pytest.raises(InputError, match=cause):
        plan_run("dhp", **options)


def test_a_scenario_of_queues_is_trained_on_as_it_is_scored(cli):
    assert plan_run(scenario="queues")[0].settings.env == "RisMecSchedule-v0"
    assert (
        plan_run("dhp")[0].settings.env == plan_run(init="pretrained:scheduler")[0].settings.env == "RisMecSchedule-v0"
    )
    assert plan_run(scenario="queues", env="RisMec-v0")[0].settings.env == "RisMec-v0"
    assert cli("train", "--set", "deadline=2", "--set", "num_frames=3", "--steps", 0, "--out", "run")[0] == 0
    assert load_agent("run").env_id == "RisMecSchedule-v0"


def test_an_agent_of_many_scenarios_names_the_env_that_plays_the_one_asked_for():
    agent = load_agent("pretrained:scheduler", "queues-heavy")
    env = gymnasium.make(agent.env_id, scenario=agent.scenario)
    env.reset(seed=0)
    assert env.unwrapped.scenario == Scenario.load("queues-heavy")


BRIEF = {"n_envs": 8, "n_steps": 5, "batch_size": 20}


def test_the_mlp_stores_the_statistics_that_standardise_its_observations():
    agent = load_agent(train("ppo", SMALL, policy="mlp", steps=40, out="run", hyperparameters=BRIEF).folder)
    env = gymnasium.make(agent.env_id, scenario=SMALL)
    observation, _ = env.reset(seed=0)
    model = PPO.load("run/model.zip")
    np.testing.assert_array_equal(model.predict(observation, deterministic=True)[0], agent(observation))
    features = model.policy.extract_features(torch.as_tensor(observation)[None])[0]
    constant = observation_parts(env.observation_space)["drop_price"]
    assert observation[constant].min() > 10 and features[constant].abs().max() < 1e-3
    assert resume("run", steps=80).steps == 80
    assert torch.equal(PPO.load("run/model.zip").policy.features_extractor.mean, model.policy.features_extractor.mean)


def test_a_users_network_gets_the_documented_observations_and_its_critic_standardised_ones():
    class Watching(torch.nn.Linear):
        def __init__(self, observation_space, action_space):
            super().__init__(observation_space.shape[0], action_space.shape[0])

        def forward(self, observation):
            assert (observation >= 0).all()
            return super().forward(observation)

    agent = load_agent(train("ppo", SMALL, policy=Watching, steps=40, out="run", hyperparameters=BRIEF).folder)
    assert agent.run.settings.hyperparameters["standardise"]
    assert read_tensors(agent.run.folder / "checkpoint.safetensors")[0]["policy/critic.0.mean"].max() > 10


def test_a_run_that_does_not_standardise_can_still_start_another():
    """As those of earlier releases, which lack the hyperparameter."""
    train("ppo", SMALL, policy="mlp", steps=0, out="old", hyperparameters=BRIEF | {"standardise": False})
    record = json.loads(Path("old/run.json").read_text())
    del record["settings"]["hyperparameters"]["standardise"], record["settings"]["hyperparameters"]["replicas"]
    Path("old/run.json").write_text(json.dumps(record))
    assert train("ppo", SMALL, policy="mlp", steps=40, out="new", init="old", hyperparameters=BRIEF).steps == 40
    assert resume("old", steps=40).steps == 40 and "replicas" not in load_agent("old").run.settings.hyperparameters


@pytest.mark.parametrize(("scores", "kept"), [((0.5, 0.9, 0.7, 0.8), 1), ((0.9, 0.5, 0.7, 0.8), 0)])
def test_the_mlp_keeps_the_weights_that_validate_best(monkeypatch, recwarn, scores, kept):
    seen = []

    def measure(self, model, env=None):
        seen.append(model.action_net.weight.detach().clone())
        return {"score": scores[len(seen) - 1], "value": 1e9 * scores[len(seen) - 1], "outage_rate": 0.0}

    monkeypatch.setattr("baselines.scoring.validation.Validation.measure", measure)
    monkeypatch.setattr("agents.session.CURVE_POINTS", 2 * KEEP_BEST_SPACING)
    trained = train("ppo", SMALL, policy="mlp", steps=80, out="run", hyperparameters=BRIEF)
    assert trained.score == scores[kept] and not torch.equal(seen[kept], seen[-1])
    for policy in (load_agent("run").model, PPO.load("run/model.zip").policy):
        assert torch.equal(policy.action_net.weight, seen[kept])
    assert any("weights that it began with" in str(one.message) for one in recwarn) == (kept == 0)
    resumed = resume("run", steps=120)
    assert trained.kept_steps == resumed.kept_steps == 40 * kept and resumed.steps == 120
    assert torch.equal(load_agent("run").model.action_net.weight, seen[kept])


def test_fine_tuning_never_explores_more_than_a_new_run():
    def noise(**options):
        return plan_run(scenario=SMALL, policy="mlp", **options)[0].settings.hyperparameters["initial_noise"]

    train("ppo", SMALL, policy="mlp", steps=0, out="start", hyperparameters=BRIEF)
    assert noise(init="start") == noise()


def test_fine_tuning_the_general_scheduler_needs_its_env_and_keeps_the_meaning_of_its_prices():
    options = {"init": "pretrained:general-scheduler", "steps": 0, "out": "run"}
    with pytest.raises(InputError, match=r"--env RisMecScheduleAny-v0 .* do not fit .* --env RisMecSchedule-v0"):
        train("dhp", SMALL, **options)
    train("dhp", SMALL, env="RisMecScheduleAny-v0", **options)
    old, new = (load_agent(name).run.settings.hyperparameters for name in (options["init"], "run"))
    assert new["mean_over_marginal"] == old["mean_over_marginal"] != MEAN_OVER_MARGINAL


def test_a_run_that_diverges_in_its_last_update_says_so():
    settings = {"n_envs": 2, "n_steps": 5, "learning_rate": 1e20}
    with pytest.raises(InputError, match="has diverged"):
        train("dhp", SMALL, steps=10, out="run", hyperparameters=settings)


@pytest.mark.parametrize("name", ["muon_step", "mean_over_marginal", "charge_discount"])
def test_a_setting_of_dhp_changes_what_it_learns_and_is_not_negative(name):
    settings = {"n_envs": 2, "n_steps": 5, "gradient_steps": 2}

    def weights(value):
        train("dhp", SMALL, steps=30, out=f"run-{value}", hyperparameters=settings | {name: value})
        return read_tensors(Path(f"run-{value}/policy.safetensors"))[0]

    low, high = weights(0.5), weights(1.0)
    assert any(not torch.equal(low[key], high[key]) for key in low)
    with pytest.raises(InputError, match=name):
        weights(-1.0)


def test_only_the_envs_of_prices_have_these_defaults():
    for options in ({}, {"scenario": "queues", "env": "RisMecQueue-v0"}, {"scenario": "queues", "algo": "sac"}):
        assert (
            not {"replicas", "standardise", "keep_best"}
            & plan_run(policy="mlp", **options)[0].settings.hyperparameters.keys()
        )


def test_the_family_of_queue_networks_is_playable_and_varied():
    rng = np.random.default_rng(0)
    networks = [with_other_sizes({}, rng).network(rng) for _ in range(60)]
    for network in networks:
        QUEUES.check(network)
        assert not QueueFamily.of(4, 20).far_fields(network)
    assert {one.num_devices for one in networks} == {one.deadline for one in networks} == set(range(2, 9))
    assert len({(one.burst_share < 1, one.device_speed > 0) for one in networks}) == 4
    assert QueueFamily.of(4, 20).far_fields(dataclasses.replace(networks[0], deadline="none")) == ["deadline"]


def test_dhp_trains_one_network_on_many_sizes(monkeypatch):
    monkeypatch.setattr("agents.families.QUEUE_NETWORKS", 1)
    sizes = set()
    loss = DualHeuristic._loss
    monkeypatch.setattr(
        DualHeuristic, "_loss", lambda self, own, rows: sizes.add(own.targets.shape[1:]) or loss(self, own, rows)
    )
    settings = {"n_envs": 2, "n_steps": 12, "gradient_steps": 3, "batch_size": 8}
    ranges = {"num_frames": 3, "deadline": 2}
    train("dhp", env="RisMecScheduleAny-v0", ranges=ranges, steps=24, out="run", hyperparameters=settings)
    assert len(sizes) > 1 and resume("run", steps=48).steps == 48
    agent = load_agent("run", SMALL)
    observation, _ = gymnasium.make(agent.env_id, scenario=SMALL).reset(seed=0)
    assert not np.array_equal(agent(observation), agent.untrained()(observation))


def test_a_price_whose_targets_scatter_counts_less_and_is_still_fitted_to_their_mean():
    def gradients(targets, error):
        action, log_error = torch.zeros(1, requires_grad=True), torch.tensor([error]).log().requires_grad_()
        _surrogate_losses(action, torch.tensor(targets), torch.ones(1), log_error).mean().backward()
        return float(action.grad), float(log_error.grad)

    assert gradients([0.5, 0.5, 2.0], 2 / 3 + LEAST_ERROR) == pytest.approx((0, 0), abs=1e-6)
    assert gradients([1.1], 0.1)[0] == pytest.approx(10 * gradients([1.1], 1.0)[0])
    assert gradients([1.1], 0.1)[0] < 0


def test_the_observed_prices_rise_with_the_load_and_tell_a_cheap_radio_from_a_dear_one():
    def prices(**changes):
        env = gymnasium.make("RisMecScheduleAny-v0", scenario=dataclasses.replace(SMALL, arrival_bits=6e4, **changes))
        observation, parts = env.reset(seed=0)[0], observation_parts(env.observation_space)
        np.testing.assert_array_equal(env.reset(seed=1)[0][parts["mean_price"]], observation[parts["mean_price"]])
        return np.array([observation[parts[f"{name}_price"]] for name in ("mean", "double_load", "fourfold_load")])

    usual = prices()
    assert (np.diff(usual, axis=0) > 0).all()
    assert (prices(active_circuit_power=1e-5)[1] < usual[1]).all()


def test_training_meets_more_busy_networks_unless_the_user_gives_ranges():
    def busy_share(ranges):
        rng = np.random.default_rng(0)
        networks = [varied_queue_network(ranges, rng) for _ in range(150)]
        loads = np.array([(one.per_device("arrival_bits") / typical_units(one).bits).sum() for one in networks])
        return np.mean((loads >= BUSY_LOADS[0]) & (loads <= BUSY_LOADS[1]))

    assert busy_share({}) > busy_share({"num_frames": 40}) + 0.1


def test_a_high_price_of_stored_energy_fills_a_battery_little_by_little():
    light = dataclasses.replace(SMALL, arrival_bits=100, initial_energy=0, backscatter_circuit_power=2e-6)
    stored = {}
    for name in ("RisMecSchedule-v0", "RisMecScheduleAny-v0"):
        env = gymnasium.make(name, scenario=light)
        env.reset(seed=0)
        stored[name] = [env.step(np.ones(10))[4]["battery"].sum() for _ in range(3)]
    first, _, third = stored["RisMecScheduleAny-v0"]
    assert 0 < first < stored["RisMecSchedule-v0"][0] / 100 and third > 2 * first
