"""The PettingZoo env, with an agent for each device, and the scores of its policies."""

import copy
import dataclasses
import pickle

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.error import ResetNeeded
from pettingzoo.test import parallel_api_test, parallel_seed_test
from pettingzoo.utils import BaseParallelWrapper, parallel_to_aec

from baselines import Policy, parallel_env, score_policy
from baselines.envs.parallel import observe_devices
from baselines.goals import Goal
from baselines.scoring.running.draws import NONE_SEEN
from baselines.scoring.running.solving import chunks_of
from baselines.scoring.running.standard import evaluation_draws
from baselines.scoring.running.workers import Workers
from rismec_env import InputError, Scenario, draw_channels, observation_parts
from rismec_env.envs.episode_kinds.queue import QUEUES, QueueState
from rismec_env.propagation.channels import from_links
from rismec_env.sizes import LINK_AXES

SMALL = Scenario(num_frames=5, num_elements=4, deadline=3, device_positions=[(12, 2), (10, -2)])
VARIED = [
    {},
    {"deadline": 1, "num_elements": 0},
    {"device_positions": [(12, 2)]},
    {"deadline": [1, 4], "arrival_bits": [0, 1e5], "burst_share": 0.5, "device_speed": 2, "csi_error": 0.1},
    {"beacon_antennas": 2, "server_antennas": 2, "device_antennas": 2, "phase_bits": 2},
]
EPISODES = 2


def varied(fields):
    usual = {name: getattr(SMALL, name) for name in ("num_frames", "num_elements", "deadline", "device_positions")}
    return Scenario(**usual | fields)


def zeros(env):
    return {agent: np.zeros(env.action_space(agent).shape) for agent in env.possible_agents}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("fields", VARIED)
def test_pettingzoos_tests_pass(fields):
    parallel_api_test(parallel_env(varied(fields)))
    parallel_seed_test(lambda: parallel_env(varied(fields)))


@pytest.mark.parametrize("fields", VARIED)
def test_the_agents_play_the_episode_of_the_single_agent_env(fields):
    env = parallel_env(varied(fields))
    single = gymnasium.make("RisMecSchedule-v0", scenario=varied(fields))
    env.reset(seed=4)
    np.testing.assert_array_equal(single.reset(seed=4)[0], env.state())
    single.action_space.seed(4)
    while agents := env.agents:
        action = single.action_space.sample()
        state, reward, ended, _, info = single.step(action)
        actions = dict(zip(agents, np.split(action, len(agents)), strict=True))
        observations, rewards, terminated, truncated, infos = env.step(dict(reversed(actions.items())))
        np.testing.assert_array_equal(env.state(), state)
        assert env.state() in env.state_space
        for device, agent in enumerate(agents):
            assert observations[agent] in env.observation_space(agent)
            assert (rewards[agent], terminated[agent], truncated[agent]) == (reward, ended, False)
            assert (infos[agent]["cost"], infos[agent]["dropped"]) == (info["cost"], info["dropped"][device])
    assert ended


@pytest.mark.parametrize("fields", [VARIED[0], VARIED[3], VARIED[4]])
@pytest.mark.parametrize("changed", [0, 1])
def test_a_device_sees_its_own_queue_battery_and_channels_and_no_others(fields, changed):
    env = parallel_env(varied(fields))
    env.reset(seed=0)
    frame = env.central.frame
    observer = env.central.rules.observer
    fresh = draw_channels(env.scenario, 1, 1)
    links = {name: getattr(frame.channels, name).copy() for name in LINK_AXES}
    for name in (name for name, axes in LINK_AXES.items() if "K" in axes):
        links[name][:, changed] = getattr(fresh, name)[:, changed]
    state = QueueState(frame.state.initial_energy.copy(), frame.state.queue.copy())
    state.initial_energy[:, changed] += 1e-5
    state.queue[:, changed] += 1e3
    other = frame._replace(channels=from_links(list(links.values())), state=state)
    before, after = (observe_devices(observer, observer.observe(one)[0], one.channels) for one in (frame, other))
    np.testing.assert_array_equal(before[1 - changed], after[1 - changed])
    parts = observation_parts(env.observation_space("device_0"))
    differing = {name for name, part in parts.items() if (before[changed, part] != after[changed, part]).any()}
    assert differing == {"queue", "charge", "stored", "solo_rate", "solo_harvest"}


@pytest.mark.parametrize(
    ("actions", "message"),
    [
        ({"device_0": np.zeros(5)}, "no action for device_1"),
        (dict.fromkeys(["device_0", "device_1", "device_2"], np.zeros(5)), "unknown agent 'device_2'"),
        ({"device_0": np.zeros(4), "device_1": np.zeros(6)}, r"device_0 has shape \(4,\), but must have \(5,\)"),
        ({"device_0": np.zeros(5), "device_1": np.full(5, np.nan)}, "device_1 holds a NaN"),
        ({"device_0": None, "device_1": np.zeros(5)}, "device_0 must be an array of real numbers"),
        (np.zeros((2, 5)), "give a dict"),
    ],
)
def test_bad_actions_are_named_and_leave_the_episode_as_it_was(actions, message):
    env = parallel_env(SMALL)
    env.reset(seed=0)
    twin = pickle.loads(pickle.dumps(env))
    with pytest.raises(InputError, match=message):
        env.step(actions)
    assert env.step(zeros(env))[1] == twin.step(zeros(env))[1]


def test_a_step_needs_a_running_episode():
    env = parallel_env(SMALL)
    with pytest.raises(ResetNeeded):
        env.state()
    env.reset(seed=0)
    for _ in range(SMALL.num_frames):
        env.step(zeros(env))
    with pytest.raises(ResetNeeded):
        env.step(zeros(env))


def test_a_frame_renders():
    env = parallel_env(SMALL, render_mode="rgb_array")
    env.reset(seed=0)
    env.step(zeros(env))
    assert env.render().std() > 0


def network(seed):
    torch.manual_seed(seed)
    return torch.nn.Linear(parallel_env(SMALL).observation_space("device_0").shape[0], 5).double()


def function_of(module):
    return lambda observation: module(torch.as_tensor(observation).double()).detach().numpy()


class Negated(BaseParallelWrapper):
    def step(self, actions):
        return super().step({agent: -action for agent, action in actions.items()})


def efficiency_by_hand(env, functions):
    """Of the episodes that scoring draws, from the env's own rewards and infos."""
    draws = evaluation_draws(SMALL, Goal(), QUEUES, None, EPISODES, 0, "all", NONE_SEEN)
    with Workers(1, None, False) as workers:
        (chunk,) = chunks_of(draws, Goal(), QUEUES, workers, None)
    central = env.unwrapped.central
    bits = 0.0
    joules = 0.0
    for episode in chunk.one_by_one():
        central.adopt(central.rules, episode)
        observations, _ = env.reset()
        while env.agents:
            actions = {agent: functions[agent](observations[agent]) for agent in env.agents}
            observations, rewards, _, _, infos = env.step(actions)
            bits += sum(info["arrived"] for info in infos.values())
            joules -= rewards["device_0"] / 1e3
    return bits / joules


def scored(policy, scenario=None, **options):
    return score_policy(policy, scenario, baselines=[], draws=EPISODES, jobs=1, **options).methods


def test_a_score_is_that_of_playing_the_env_by_hand():
    env = parallel_env(SMALL)
    modules = {"device_0": network(0), "device_1": network(1)}
    functions = {agent: function_of(module) for agent, module in modules.items()}
    policies = {
        "shared function": functions["device_0"],
        "shared module": modules["device_0"],
        "functions": functions,
        "modules": modules,
        "mixed": {"device_1": modules["device_1"], "device_0": functions["device_0"]},
        "in turns": Policy(functions, env=parallel_to_aec(env)),
        "wrapped": Policy(modules, env=Negated(env)),
    }
    methods = scored(policies, env=env)
    shared = efficiency_by_hand(parallel_env(SMALL), dict.fromkeys(functions, functions["device_0"]))
    own = efficiency_by_hand(parallel_env(SMALL), functions)
    negated = efficiency_by_hand(Negated(parallel_env(SMALL)), functions)
    assert len({shared, own, negated}) == 3
    expected = [shared, shared, own, own, own, own, negated]
    assert [methods[name]["energy_efficiency"] for name in policies] == pytest.approx(expected, rel=1e-9)
    assert scored(functions, env=env)["policy"]["score"] == pytest.approx(methods["functions"]["score"], rel=1e-9)


def test_a_shared_policy_is_scored_on_a_network_of_another_size_and_beside_a_central_one():
    scenario = dataclasses.replace(varied({"device_positions": [(12, 2)]}), deadline=2)
    prices = np.array([0.3, -0.2, 0.1])
    policies = {
        "agents": Policy(lambda _: prices, env=parallel_env(SMALL)),
        "central": Policy(lambda _: prices, env="RisMecSchedule-v0"),
    }
    methods = scored(policies, scenario)
    assert methods["agents"]["score"] == pytest.approx(methods["central"]["score"], rel=1e-9)


def test_scoring_leaves_a_running_env_alone_and_resets_each_agents_policy():
    class Counting:
        resets = 0

        def reset(self):
            self.resets += 1

        def __call__(self, observation):
            return np.zeros(5)

    env = Negated(parallel_env(SMALL))
    env.reset(seed=0)
    twin = copy.deepcopy(env)
    team = {agent: Counting() for agent in env.agents}
    scored(team, env=env)
    assert [policy.resets for policy in team.values()] == [EPISODES, EPISODES]
    assert env.step(zeros(env))[1] == twin.step(zeros(env))[1]


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ({"device_0": np.sin}, "no policy for device_1"),
        ({"device_0": np.sin, "device_1": 3}, "must be callable"),
        ({"device_0": np.sin, "device_1": lambda channels: None}, "device_1 must be a function or a model"),
        (Policy(lambda rows: np.zeros(5), batched=True), r"device_0 gave the shape \(5,\)"),
        (Policy({"device_0": np.sin}, env="RisMecSchedule-v0"), "only with env=baselines.parallel_env"),
    ],
)
def test_a_team_that_cannot_play_is_refused(policy, message):
    with pytest.raises(InputError, match=message):
        scored(policy, env=parallel_env(SMALL))


def test_agents_that_share_a_policy_with_a_memory_each_have_their_own():
    class Impatient:
        def reset(self):
            self.frames = 0

        def __call__(self, observation):
            self.frames += 1
            return np.full(5, self.frames / 5 - 0.6)

    env = parallel_env(SMALL)
    policies = {"shared": Impatient(), "own": {agent: Impatient() for agent in env.possible_agents}}
    methods = score_policy(policies, env=env, baselines=[], draws=EPISODES).methods
    assert methods["shared"]["value"] == methods["own"]["value"]


def test_it_has_what_supersuit_and_torchrl_read():
    env = parallel_env(SMALL)
    _, infos = env.reset(seed=0)
    assert env.unwrapped.np_random is env.central.np_random
    after = env.step(zeros(env))[4]
    assert all(infos[agent].keys() == after[agent].keys() for agent in env.agents)
    assert infos["device_0"]["cost"] == 0 and infos["device_0"]["battery"] == SMALL.per_device("initial_energy")[0]
