"""The rules of queue episodes, and the two envs that play them."""

import dataclasses

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from matplotlib.figure import Figure

import baselines  # noqa: F401  (registers RisMecSchedule-v0)
from rismec_env import Decision, InputError, Scenario, draw_channels, observation_parts, simulate
from rismec_env.decision import idle_decision
from rismec_env.envs import rendering
from rismec_env.envs.episode_kinds.queue import QUEUES, TASKS, admit, by_delay, empty_queue, serve
from rismec_env.envs.episodes import Episodes
from rismec_env.propagation.fading import fading_of
from rismec_env.propagation.movement import relocated
from rismec_env.propagation.path_loss import layout_of
from rismec_env.propagation.sources import ChannelSource

IDS = ["RisMecQueue-v0", "RisMecSchedule-v0"]
SMALL = {"num_frames": 7, "num_elements": 4}
VARIED = [
    {},
    {"deadline": 1},
    {"deadline": [1, 2, 7, 3], "arrival_bits": [0, 1e4, 3e5, 4e4], "bit_weights": [1, 2, 0.5, 3], "min_bits": 0},
    {"burst_share": 0.3, "device_speed": 2, "rician_g_iu": 5, "csi_error": 0.1},
    {"initial_energy": 0, "battery_capacity": 1e-5, "max_beacon_power": 0.1, "harvester": "linear"},
    {"beacon_antennas": 2, "server_antennas": 2, "device_speed": 1, "rician_h_um": 3, "phase_bits": 2},
    {"num_elements": 0},
]


def draws_of(scenario, count):
    episodes = Episodes(ChannelSource(scenario), QUEUES)
    rng = np.random.default_rng(0)
    episodes.start(rng, count)
    draws = []
    while episodes.running:
        draws.append(episodes.draw)
        episodes.apply(idle_decision(scenario, count), rng)
    return draws


@pytest.mark.parametrize("name", IDS)
@pytest.mark.parametrize("fields", VARIED)
def test_bits_are_conserved_and_batteries_stay_in_range(name, fields):
    scenario = Scenario(**SMALL | fields)
    env = gymnasium.make_vec(name, 6, scenario=scenario)
    env.reset(seed=1)
    env.action_space.seed(1)
    unaccounted = 0
    for number in range(scenario.num_frames):
        observation, reward, ended, _, info = env.step(env.action_space.sample())
        unaccounted = unaccounted + info["arrived"] - info["served"] - info["dropped"]
        np.testing.assert_allclose(unaccounted, info["queued"], atol=1e-6)
        assert ((info["battery"] >= 0) & (info["battery"] <= scenario.per_device("battery_capacity"))).all()
        cost = info["energy"] + scenario.drop_energy * info["dropped"] @ scenario.per_device("bit_weights")
        np.testing.assert_allclose(reward, -1e3 * cost)
        assert observation in env.observation_space and ended.all() == (number == scenario.num_frames - 1)
    assert not info["queued"].any()


@pytest.mark.parametrize("name", IDS)
def test_single_and_batched_envs_agree(name):
    scenario = Scenario(**SMALL | VARIED[3])
    single = gymnasium.make(name, scenario=scenario)
    batch = gymnasium.make_vec(name, 1, scenario=scenario, autoreset_mode="NextStep")
    np.testing.assert_array_equal(single.reset(seed=2)[0], batch.reset(seed=2)[0][0])
    single.action_space.seed(2)
    for _ in range(scenario.num_frames):
        action = single.action_space.sample()
        for one, many in zip(single.step(action)[:3], batch.step(action[None])[:3], strict=True):
            np.testing.assert_array_equal(one, many[0])


@pytest.mark.filterwarnings("ignore:.*(different from the unwrapped|Box observation space)")
@pytest.mark.parametrize("name", [*IDS, "RisMecScheduleTasks-v0"])
def test_gymnasiums_checks_pass(name):
    check_env(gymnasium.make(name).unwrapped, skip_render_check=True)


def test_a_frame_renders():
    env = gymnasium.make("RisMecSchedule-v0", scenario=Scenario(**SMALL, deadline=1), render_mode="rgb_array")
    env.reset(seed=0)
    env.step(np.zeros(env.action_space.shape))
    assert env.render().std() > 0


def test_a_rendered_frame_shows_the_queues_and_what_is_dropped():
    env = gymnasium.make("RisMecQueue-v0", scenario=Scenario(**SMALL, deadline=2, demand_variation=0)).unwrapped
    env.reset(seed=0)
    for _ in range(2):
        info = env.step(-np.ones(env.action_space.shape))[4]
    figure = Figure()
    rendering._draw(figure, env.scenario, env.played.frame, env.played.decision, env.played.outcome, 0)
    assert figure.get_suptitle().startswith("frame 2 of 7: ") and info["dropped"].sum() > 0
    assert figure.get_suptitle().endswith(f"{info['dropped'].sum() / 1e3:.1f} kbit dropped")
    levels = {lines.get_label(): lines.get_segments()[0][0, 1] for lines in figure.axes[2].collections}
    assert levels == pytest.approx({"due": 40, "queued": 80})


def served_by(scenario, queue, **changes):
    """A frame in which each device computes 3 kbit locally."""
    decision = dataclasses.replace(idle_decision(scenario, 1), cpu_frequency=np.full((1, 4), 3e6), **changes)
    stored = np.full((1, 4), 1e-3)
    planned = simulate(scenario, draw_channels(scenario, 0, 1), decision, initial_energy=stored, min_bits=0.0)
    return serve(scenario, queue, stored, planned)


def test_the_oldest_bits_are_served_first_and_what_is_due_is_dropped():
    scenario = Scenario(deadline=3, bit_weights=[1, 2, 1, 1])
    queue = 1e3 * np.array([[[1, 1, 4], [5, 1, 0], [0, 0, 1], [0, 0, 0]]], float)
    step = served_by(scenario, queue)
    np.testing.assert_allclose(step.queue[0] / 1e3, [[0, 3, 0], [1, 0, 0], [0, 0, 0], [0, 0, 0]])
    np.testing.assert_allclose(step.dropped[0], [0, 2e3, 0, 0])
    np.testing.assert_allclose(by_delay(scenario, step.served)[0], [2e3, 1e3, 4e3])
    assert step.cost[0] == pytest.approx(4 * 1e-26 * 3e6**3 + 2e-8 * 2 * 2e3)


@pytest.mark.parametrize("changes", [{"backscatter_time": np.full((1, 4), 0.3)}, {"beacon_power": np.array([2.0])}])
def test_an_impossible_decision_serves_and_harvests_nothing(changes):
    step = served_by(Scenario(), np.ones((1, 4, 4)), **changes)
    assert not step.served.any() and (step.battery < 1e-3).all() and (step.dropped == 1).all()


def test_a_longer_deadline_never_makes_the_same_plan_cost_more():
    rng = np.random.default_rng(3)
    frames, rows = 12, 50
    channels = [draw_channels(Scenario(), rng, rows) for _ in range(frames)]
    arrivals = rng.exponential(4e4, (frames, rows, 4)) * (np.arange(frames) <= 6)[:, None, None]
    plan = [Decision(np.zeros(20), rng.random((rows, 4)) / 4, 0, 1, 0, 1e6) for _ in range(frames)]
    costs = []
    for deadline in range(1, 7):
        scenario = Scenario(deadline=deadline)
        queue = empty_queue(scenario, rows)
        stored = np.zeros((rows, 4))
        costs.append(0)
        for draw, bits, decision in zip(channels, arrivals, plan, strict=True):
            planned = simulate(scenario, draw, decision, initial_energy=stored, min_bits=0.0)
            step = serve(scenario, admit(scenario, queue, bits), stored, planned)
            queue, stored = step.queue, step.battery
            costs[-1] += step.cost
    assert (np.diff(costs, axis=0) <= 1e-15).all() and costs[-1].sum() < 0.9 * costs[0].sum()


def test_bursts_have_their_share_and_length_and_keep_the_mean_load():
    scenario = Scenario(num_elements=0, num_frames=30, deadline=1, burst_share=0.25, burst_frames=5)
    arrivals = np.array([draw.arrivals for draw in draws_of(scenario, 1000)])
    busy = arrivals > 0
    assert busy[0].mean() == pytest.approx(0.25, abs=0.02) and busy.mean() == pytest.approx(0.25, abs=0.01)
    assert 1 - busy[1:][busy[:-1]].mean() == pytest.approx(1 / 5, abs=0.01)
    assert arrivals.mean() == pytest.approx(4e4, rel=0.04)


def test_devices_roam_at_their_speed_and_their_path_loss_follows():
    scenario = Scenario(num_elements=2, num_frames=12, device_speed=2, roaming_radius=6)
    draws = draws_of(scenario, 500)[1:]
    positions = np.array([draw.positions for draw in draws])
    strides = np.linalg.norm(np.diff(positions, axis=0), axis=-1)
    assert strides.max() == pytest.approx(2) and np.median(strides) == pytest.approx(2)
    assert 5.5 < np.linalg.norm(positions - layout_of(scenario).devices, axis=-1).max() <= 6
    distance = np.linalg.norm(positions, axis=-1)
    fading = np.array([draw.channels.g_pu for draw in draws]) * distance**1.5
    for some in (distance < 9, distance > 15):
        assert np.mean(np.abs(fading[some]) ** 2) == pytest.approx(1, abs=0.08)
    assert np.mean(fading[1:] * fading[:-1].conj()).real == pytest.approx(0.7, abs=0.03)


def test_moved_channels_are_those_of_a_scenario_with_the_devices_there():
    home = Scenario(num_elements=3, server_antennas=2, device_antennas=2, rician_g_iu=4, rician_h_ui=2, rician_h_um=1)
    away = dataclasses.replace(home, device_positions=np.array(home.device_positions) + np.array([2, -3]))
    here, there = (fading_of(one)[0].draw(np.random.default_rng(0), 1) for one in (home, away))
    moved = relocated(home, here, layout_of(home).devices[None], layout_of(away).devices[None])
    for name, link in vars(there).items():
        np.testing.assert_allclose(getattr(moved, name), link, rtol=1e-9)


def test_the_action_zero_serves_what_is_due_and_a_third_of_the_rest():
    scenario = Scenario(arrival_bits=2e4, demand_variation=0, initial_energy=1e-3)
    env = gymnasium.make("RisMecQueue-v0", scenario=scenario)
    observation, _ = env.reset(seed=0)
    np.testing.assert_array_equal(observation[observation_parts(env.observation_space)["queue"]], [0, 0, 0, 1] * 4)
    np.testing.assert_allclose(env.step(np.zeros(env.action_space.shape))[4]["served"], 2e4 / 3)


def test_a_decision_can_be_encoded():
    env = gymnasium.make("RisMecQueue-v0", phases="element").unwrapped
    env.reset(seed=0)
    decision = Decision(np.linspace(0, 3, 20), [0.1, 0.2, 0, 0], 0, 1, 0, 2e6)
    np.testing.assert_allclose(env.decode(env.encode(decision)).backscatter_time, [0.1, 0.2, 0, 0], atol=1e-5)


def test_the_queue_fields_change_nothing_on_other_ids():
    changed = Scenario(arrival_bits=1, deadline=30, burst_share=0.2, device_speed=5, drop_energy="1 uJ/bit")
    steps = []
    for scenario in (Scenario(), changed):
        env = gymnasium.make("RisMecBattery-v0", scenario=scenario)
        env.reset(seed=0)
        steps.append([np.hstack(env.step(np.zeros(env.action_space.shape))[:2]) for _ in range(3)])
    np.testing.assert_array_equal(*steps)


def test_the_training_env_plays_the_five_tasks_in_turn():
    env = gymnasium.make("RisMecScheduleTasks-v0").unwrapped
    for turn, task in enumerate([*TASKS, TASKS[0]]):
        env.reset(seed=None if turn else 0)
        assert env.scenario == Scenario.load(task)
    assert Scenario.load("queues") == Scenario(num_frames=40)


@pytest.mark.parametrize(
    ("fields", "options", "cause"),
    [
        ({"deadline": 2.5}, {}, "deadline must be a whole number"),
        ({"deadline": [1, 2, 0, 1]}, {}, r"deadline\[2\] must be from 1"),
        ({"deadline": 21}, {}, "longer than the episode"),
        ({"arrival_bits": 0}, {}, "arrival_bits is 0"),
        ({"drop_energy": "20 nJ"}, {}, "nJ/bit"),
        ({"burst_share": 0.9}, {}, "burst_frames at least 9"),
        ({"device_speed": 1, "roaming_radius": 11}, {}, r"device_positions\[1\] reach beacon_position"),
        ({"battery_capacity": 1e-4}, {}, "battery_capacity"),
        ({"harvester": "logistic"}, {}, "logistic"),
        ({}, {"objective": "throughput"}, "objective cannot be throughput"),
        ({}, {"channels": draw_channels(Scenario(), 0, 20)}, "does not go with queue episodes"),
    ],
)
def test_bad_input_is_refused_by_name(fields, options, cause):
    with pytest.raises(InputError, match=cause):
        gymnasium.make("RisMecSchedule-v0", scenario=fields, **options)
