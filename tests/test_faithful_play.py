"""A method is scored as it acts in its own env, or the user is told what scoring leaves out."""

import copy
import pickle
import threading
import warnings
from functools import partial

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete
from gymnasium.wrappers import (
    FlattenObservation,
    FrameStackObservation,
    NormalizeObservation,
    TransformAction,
    TransformObservation,
)
from pettingzoo.utils import BaseParallelWrapper
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from agents import load_agent
from baselines import Policy, parallel_env, score_policy
from baselines.goals import Goal
from baselines.scoring.running.draws import select_draws
from baselines.scoring.running.rollout import Chunk
from rismec_env import InputError, Scenario, draw_channels

SMALL = Scenario(num_frames=4, num_elements=3, deadline=2, device_positions=[(12, 2), (10, -2)])
ACTIONS = 17  # on RisMec-v0, RisMecBattery-v0 and RisMecQueue-v0
PRICES = 3  # of an agent


def make(name="RisMecBattery-v0", scenario=SMALL):
    return gymnasium.make(name, scenario=scenario)


def play(method, env, draws=3, scenario=SMALL, **options):
    """The method's own part of `score_policy`, which would also solve for the reference."""
    policy = Policy(method, env, **options)
    chosen = select_draws(scenario, count=draws)
    ((channels, first),) = chosen.chunks()
    chunk = Chunk(chosen.source, channels, first, "test", 0, Goal(), policy.maker.kind)
    player = policy.player_on(chosen, Goal(), chunk.kind)
    policy.warm_up(player, chunk)
    return player.play(chunk)


def zeros(observation):
    return np.zeros(ACTIONS)


@pytest.fixture(autouse=True)
def no_other_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield


class Reporting(gymnasium.Wrapper):
    def __init__(self, env, change):
        super().__init__(env)
        self.change = change

    def step(self, action):
        *step, info = self.env.step(action)
        return *step, self.change(info)


class Draining(gymnasium.Wrapper):
    def step(self, action):
        self.unwrapped.frame.state.initial_energy[:] = 0
        return self.env.step(action)


class Blocking(gymnasium.Wrapper):
    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=seed, options={"channels": draw_channels(SMALL, 0)})


class Dying(gymnasium.Wrapper):
    def step(self, action):
        observation, reward, _, truncated, info = self.env.step(action)
        return observation, reward, True, truncated, info


class Lossy(BaseParallelWrapper):
    def step(self, actions):
        *step, infos = super().step(actions)
        return *step, {agent: info | {"served": 0.9 * info["served"]} for agent, info in infos.items()}


class TwoFrames(gymnasium.Wrapper):
    def step(self, action):
        first = self.env.step(action)[4]
        *step, info = self.env.step(action)
        return *step, info | {"bits": first["bits"] + info["bits"]}


@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (partial(Reporting, change=lambda info: info | {"feasible": not info["feasible"]}), "simulate in feasible\\."),
        (partial(Reporting, change=lambda info: info | {"consumed": 1.01 * info["consumed"]}), "in consumed\\."),
        (lambda env: TwoFrames(Reporting(env, lambda info: info | {"harvested": 0})), "simulate in harvested\\."),
        (Draining, "disagrees with simulate in .*battery"),
        (Blocking, "channels of its own"),
        (Dying, "ends episodes early"),
        (NormalizeObservation, "has seen no observations"),
        (lambda _: gymnasium.make("RisMec-v0", scenario=SMALL, channels=draw_channels(SMALL, 0, 20)), "of its own"),
    ],
)
def test_what_an_env_adds_and_scoring_leaves_out_is_named(wrap, message):
    with pytest.warns(UserWarning, match=message):
        play(zeros, wrap(make()))


def test_a_parallel_envs_infos_are_checked_too():
    with pytest.warns(UserWarning, match="simulate in served\\."):
        play(lambda _: np.zeros(PRICES), Lossy(parallel_env(SMALL)))


@pytest.mark.parametrize("name", ["RisMecBattery-v0", "RisMecQueue-v0"])
@pytest.mark.parametrize(
    "wrap",
    [
        TwoFrames,
        partial(Reporting, change=lambda info: {}),
        partial(Reporting, change=lambda info: info | {"bits": np.float32(info["bits"]), "own": object()}),
    ],
)
def test_an_info_that_agrees_draws_no_warning(name, wrap):
    np.testing.assert_array_equal(play(zeros, wrap(make(name))).bits, play(zeros, name).bits)


def test_wrappers_that_a_method_does_not_pass_are_named():
    with pytest.warns(UserWarning, match="does not pass Dying"):
        play(lambda channels: None, Dying(make()))
    with pytest.warns(UserWarning, match="on its own env, RisMec-v0: for RisMec-v0 in Dying"):
        score_policy(load_agent("pretrained:best"), env=Dying(gymnasium.make("RisMec-v0")), baselines=[], draws=2)


@pytest.mark.parametrize("copy_of", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("name", ["RisMecBattery-v0", "RisMecQueue-v0"])
def test_a_copy_of_the_env_has_its_present_and_draws_its_own_future(copy_of, name):
    same_bits, same_future = [], []

    class Planner(gymnasium.Wrapper):
        def step(self, action):
            expected, step = copy_of(self.env).step(action), self.env.step(action)
            same_bits.append(np.array_equal(expected[4]["bits"], step[4]["bits"]))
            same_future.append(np.array_equal(expected[0], step[0]))
            return step

    np.testing.assert_array_equal(play(zeros, Planner(make(name))).bits, play(zeros, name).bits)
    assert len(same_bits) == 12 and all(same_bits) and not any(same_future)


class Rehearsing(gymnasium.Wrapper):
    def reset(self, **options):
        self.env.reset(**options)
        self.env.step(np.zeros(ACTIONS))
        return self.env.reset(**options)


class Choosy(gymnasium.Wrapper):
    def reset(self, **options):
        while (start := self.env.reset())[0][0] < 100:
            pass
        return start


class Undoing(gymnasium.Wrapper):
    def step(self, action):
        saved = copy.deepcopy(self.unwrapped.episodes)
        self.env.step(action)
        self.unwrapped.episodes = saved
        return self.env.step(action)


@pytest.mark.parametrize("wrap", [Rehearsing, Choosy, Undoing])
def test_an_env_cannot_try_out_the_scored_episode(wrap):
    with pytest.raises(InputError, match=r"copy\.deepcopy"):
        play(zeros, wrap(make()))


def test_a_function_that_reads_the_env_that_was_given_finds_it_at_the_frame():
    env = make()
    read, scored = [], []
    with pytest.warns(UserWarning, match="as it plays"):
        play(lambda observation: read.append(env.unwrapped.channels.g_pu) or np.zeros(ACTIONS), env)
        play(lambda channels: scored.append(channels.g_pu), "RisMecBattery-v0")
    np.testing.assert_array_equal(read, scored)
    assert len(read) == 12


class Masked(gymnasium.Wrapper):
    """Each episode allows one level, which depends on its channels."""

    def allowed(self):
        return int(1e6 * abs(self.unwrapped.channels.g_pu[0])) % 4

    def action_masks(self):
        return np.tile(np.arange(4) == self.allowed(), SMALL.num_elements)

    def step(self, action):
        assert np.all(np.asarray(action) == self.allowed())
        return self.env.step(action)


def test_a_method_gets_its_envs_action_masks():
    scenario = Scenario(num_elements=3, phase_bits=2)

    def masked(scenario=scenario):
        return Masked(make("RisMecDiscretePhases-v0", scenario))

    def only_choice(observation, action_masks):
        return action_masks.reshape(3, 4).argmax(1)

    model = MaskablePPO("MlpPolicy", masked(), seed=0)
    expected = play(only_choice, masked, 8, scenario).value
    for method, env in ((model, masked()), (model.policy, masked)):
        np.testing.assert_array_equal(play(method, env, 8, scenario).value, expected)
    with pytest.warns(UserWarning, match="takes action masks"):
        play(model.policy, "RisMecDiscretePhases-v0", 2, scenario)
    with pytest.raises(InputError, match="action_space"):
        play(model.policy, "RisMecDiscretePhases-v0", 2, Scenario(num_elements=3, phase_bits=3))


def test_masks_are_read_from_a_wrapper_that_changes_only_rewards():
    class Rewarding(gymnasium.RewardWrapper):
        def reward(self, reward):
            return reward

        def action_masks(self):
            return np.zeros(ACTIONS)

    masked = play(lambda observation, action_masks: action_masks, lambda: Rewarding(make()))
    np.testing.assert_array_equal(masked.bits, play(zeros, "RisMecBattery-v0").bits)


def flipped(env):
    return TransformAction(env, np.negative, None)


def in_parts(env):
    size = env.observation_space.shape[0]
    space = Dict(head=Box(-np.inf, np.inf, (8,)), tail=Box(-np.inf, np.inf, (size - 8,)))
    return TransformObservation(env, lambda row: {"head": row[:8], "tail": row[8:]}, space)


def in_decibels(env):
    return TransformObservation(env, lambda row: np.log10(np.abs(row) + 1e-9) - 2, None)


def saved_and_loaded(algorithm, wrap, batch_wrapper, env=None):
    options = {PPO: {"n_steps": 4, "batch_size": 8, "n_epochs": 1}, SAC: {"buffer_size": 20}}[algorithm]
    policy = "MultiInputPolicy" if wrap is in_parts else "MlpPolicy"
    batch = batch_wrapper(DummyVecEnv([lambda: wrap(make())] * 2))
    algorithm(policy, batch, seed=0, policy_kwargs={"net_arch": []}, **options).learn(8).save("model.zip")
    return algorithm.load("model.zip", env)


@pytest.mark.parametrize("wrap", [flipped, in_parts, in_decibels])
def test_a_model_that_lost_its_normaliser_is_noticed_through_wrappers(wrap):
    with pytest.raises(InputError, match="no VecNormalize attached"):
        play(saved_and_loaded(PPO, wrap, VecNormalize), wrap(make()))
    with pytest.warns(UserWarning, match="normalised observations"):
        play(saved_and_loaded(SAC, wrap, VecNormalize), wrap(make()))
    play(saved_and_loaded(PPO, wrap, partial(VecNormalize, norm_obs=False)), wrap(make()))
    play(saved_and_loaded(SAC, wrap, lambda batch: batch), wrap(make()))


def test_a_model_that_was_loaded_into_a_plain_env_is_noticed():
    with pytest.warns(UserWarning, match="normalised observations"):
        play(saved_and_loaded(PPO, lambda env: env, VecNormalize, make()), "RisMecBattery-v0")


def test_frames_that_are_stacked_after_normalising_are_scored_as_the_refusal_says():
    def stacking(env):
        return FlattenObservation(FrameStackObservation(env, 2, padding_type="zero"))

    batch = VecFrameStack(VecNormalize(DummyVecEnv([make])), 2)
    model = PPO("MlpPolicy", batch, n_steps=8, batch_size=8, seed=0).learn(8)
    with pytest.warns(UserWarning, match="VecFrameStack"), pytest.raises(InputError, match="and then VecFrameStack"):
        play(model, stacking(make()))
    advised = stacking(TransformObservation(make(), model.get_vec_normalize_env().normalize_obs, None))
    assert play(model.policy, advised).bits.all()
    batch.venv.training = False
    batch.seed(1)
    np.testing.assert_array_equal(advised.reset(seed=1)[0], batch.reset()[0])
    np.testing.assert_array_equal(advised.step(np.zeros(ACTIONS))[0], batch.step(np.zeros((1, ACTIONS)))[0][0])


def test_dict_observations_reach_recurrent_models_and_modules():
    def parted(scenario=SMALL):
        return in_parts(make(scenario=scenario))

    class Module(torch.nn.Module):
        def forward(self, observation):
            return observation["tail"][:, :ACTIONS]

    model = RecurrentPPO("MultiInputLstmPolicy", parted(), seed=0, policy_kwargs={"lstm_hidden_size": 4}).policy
    model.action_net.weight.data *= 100
    np.testing.assert_allclose(play(model, parted).bits, play(model, parted()).bits, rtol=1e-3)
    expected = play(lambda row: row[8 : 8 + ACTIONS], "RisMecBattery-v0")
    np.testing.assert_array_equal(play(Module(), parted).bits, expected.bits)


def test_a_module_may_choose_among_discrete_actions():
    class Last(torch.nn.Module):
        def forward(self, observation):
            return torch.ones(len(observation), dtype=torch.int64)

    table = np.array([np.ones(ACTIONS), np.zeros(ACTIONS)])
    env = TransformAction(make(), table.__getitem__, Discrete(2))
    np.testing.assert_array_equal(play(Last(), env).bits, play(zeros, "RisMecBattery-v0").bits)


class Counting:
    """Its action rises with its calls, and is always in the same array."""

    def __init__(self, size):
        self.action = np.zeros(size)
        self.calls = 0

    def step(self, observation):
        self.calls += 1
        self.action[:] = self.calls / 5 - 0.6
        return self.action


class Resetting(Counting):
    __call__ = Counting.step

    def reset(self):
        self.calls = 0


class CountingModule(Resetting, torch.nn.Module):
    __call__ = torch.nn.Module.__call__

    def __init__(self, size):
        torch.nn.Module.__init__(self)
        Resetting.__init__(self, size)

    def forward(self, rows):
        return torch.as_tensor(self.step(rows)).expand(len(rows), -1)


class CountingModel(Resetting):
    def predict(self, rows, deterministic):
        return np.tile(self.step(rows), (len(rows), 1)), None


FORMS = [
    Resetting,
    CountingModule,
    CountingModel,
    lambda size: Resetting(size).step,
    lambda size: partial(Resetting(size)),
]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("wrap", [lambda name: name, lambda name: TransformAction(make(name), np.array, None)])
def test_no_memory_passes_between_episodes(form, wrap):
    by_frame = play(lambda row: np.full(ACTIONS, (1 - row[-1]) * 4 / 5 - 0.4, float), "RisMecBattery-v0")
    np.testing.assert_allclose(play(form(ACTIONS), wrap("RisMecBattery-v0")).bits, by_frame.bits, rtol=1e-5)
    first_call = play(lambda _: np.full(ACTIONS, -0.4), "RisMec-v0")
    np.testing.assert_allclose(play(form(ACTIONS), wrap("RisMec-v0")).bits, first_call.bits)


@pytest.mark.parametrize("form", FORMS)
def test_no_memory_passes_between_agents(form):
    env = parallel_env(SMALL)
    expected = play({agent: Resetting(PRICES) for agent in env.possible_agents}, env)
    np.testing.assert_allclose(play(form(PRICES), env).energy, expected.energy)


def test_agents_that_share_a_random_policy_do_not_draw_the_same():
    drawn = []

    class Random:
        def __call__(self, observation):
            drawn.append(self.space.sample())
            return drawn[-1]

    policy = Random()
    policy.space = Box(-1, 1, (PRICES,), seed=0)
    play(policy, parallel_env(SMALL))
    assert len(np.unique(drawn, axis=0)) == len(drawn) == 24


def test_memory_that_scoring_cannot_clear_or_copy_is_named():
    with pytest.warns(UserWarning, match="Counting changes its action, calls as it plays"):
        play(Counting(ACTIONS).step, "RisMecBattery-v0")
    locked = Resetting(PRICES)
    locked.lock = threading.Lock()
    with pytest.raises(InputError, match="cannot be copied"):
        play(locked, parallel_env(SMALL))


@pytest.mark.parametrize("batched", [False, True])
def test_agents_may_answer_in_one_array(batched):
    arrays = {}

    def reusing(observation):
        actions = arrays.setdefault(observation.shape, np.empty((*observation.shape[:-1], PRICES)))
        return np.negative(observation[..., -PRICES:], out=actions)

    expected = play(lambda observation: -observation[-PRICES:], parallel_env(SMALL))
    with pytest.warns(UserWarning, match="as it plays"):
        found = play(reusing, parallel_env(SMALL), batched=batched)
    np.testing.assert_array_equal(found.energy, expected.energy)


def test_a_predict_of_another_library_is_refused():
    class Regressor:
        def predict(self, rows):
            return np.zeros((len(rows), ACTIONS))

    class ActionsOnly:
        def predict(self, rows, deterministic):
            return np.zeros((len(rows), ACTIONS))

    for method, message in ((Regressor(), "a Regressor is neither"), (ActionsOnly(), r"return \(actions, state\)")):
        with pytest.raises(InputError, match=message):
            play(method, "RisMec-v0")


def test_results_say_whether_their_times_are_of_batches():
    def rows(observations):
        return np.zeros((len(observations), ACTIONS))

    def wrapped(scenario=SMALL):
        return flipped(make(scenario=scenario))

    assert play(rows, "RisMecBattery-v0", batched=True).batched and play(rows, wrapped, batched=True).batched
    assert not play(rows, wrapped(), batched=True).batched  # there is only one of an env that was given
    for env in ("RisMec-v0", "RisMecBattery-v0", wrapped):
        assert not play(zeros, env).batched and not play(lambda channels: None, "RisMec-v0").batched
