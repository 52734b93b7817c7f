"""What a method remembers is cleared, copied or stored, and else the user is told."""

import copy
import dataclasses
import random
import warnings
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.wrappers import TransformAction
from shortcuts import few_validation_draws  # noqa: F401
from stable_baselines3 import PPO
from test_faithful_play import ACTIONS, PRICES, SMALL, make, play, zeros

from agents import load_agent, resume, train
from agents.attributes import Attributes
from agents.planning import plan_run
from baselines import Policy, parallel_env, score_policy
from baselines.scoring.methods import BASELINES, as_baseline
from baselines.scoring.methods.baseline import Task
from baselines.scoring.running import players, policies
from rismec_env import InputError, Scenario
from rismec_env.envs.episode_kinds import ONE_FRAME, QUEUES
from rismec_env.errors import warn

pytestmark = [pytest.mark.filterwarnings("error::UserWarning"), pytest.mark.usefixtures("few_validation_draws")]
BATTERY = "RisMecBattery-v0"


def counting(memory, observation):
    memory["calls"] += 1
    return np.full(memory["size"], np.sin(memory["calls"]))


def closure(memory):
    return lambda observation: counting(memory, observation)


class Predicting:
    def __init__(self, memory):
        self.memory = memory

    def predict(self, rows, deterministic):
        return np.tile(counting(self.memory, rows), (len(rows), 1)), None


def as_argument(memory):
    return partial(counting, memory)


def as_keyword(memory):
    return partial(lambda observation, memory: counting(memory, observation), memory=memory)


@pytest.mark.parametrize("form", [Predicting, closure, as_argument, as_keyword])
def test_a_memory_that_passes_between_episodes_is_named(form):
    with pytest.warns(UserWarning, match="changes its memory as it plays"):
        play(form({"calls": 0, "size": ACTIONS}), BATTERY)


@pytest.mark.parametrize("form", [Predicting, as_argument, as_keyword])
def test_each_agent_gets_its_own_copy_of_a_memory(form):
    env = parallel_env(SMALL)
    with warnings.catch_warnings(action="ignore"):
        expected = play({agent: form({"calls": 0, "size": PRICES}) for agent in env.possible_agents}, env)
        np.testing.assert_array_equal(play(form({"calls": 0, "size": PRICES}), env).energy, expected.energy)


def test_models_modules_and_generators_that_a_function_uses_are_no_memory():
    env = make()
    models = [PPO("MlpPolicy", env, seed=0)]
    layer = torch.nn.Linear(ACTIONS, ACTIONS)
    noise = SimpleNamespace(rng=np.random.default_rng(0))

    def act(observation):
        action = torch.as_tensor(models[0].predict(observation)[0])
        return layer.eval()(action).detach().numpy() + noise.rng.normal() * env.unwrapped.scenario.num_devices

    assert play(act, env).bits.shape == (3, SMALL.num_frames)


def tiny(algo, policy="mlp", hyperparameters=None, **options):
    settings = {"n_envs": 4, "n_steps": 8, "batch_size": 32} | (hyperparameters or {})
    return train(
        algo, SMALL, policy=policy, steps=32, out="run", hyperparameters=settings, **({"env": BATTERY} | options)
    )


class Smoothing(PPO):
    """Its own `predict` keeps to the masks, and remembers its calls."""

    calls = 0

    def predict(self, observation, state=None, episode_start=None, deterministic=False, action_masks=None):
        self.calls += 1
        actions = super().predict(observation, deterministic=deterministic)[0] + self.calls / 100
        return actions * (1 if action_masks is None else action_masks), None

    def train(self):
        """It learns nothing, and so cannot end worse than it began."""


class Resetting(Smoothing):
    def reset(self):
        self.calls = 0


def test_an_agent_gives_masks_and_resets_to_its_algorithm():
    tiny(Resetting)
    agent = load_agent("run")
    observation = make().reset(seed=0)[0]
    agent.reset()
    first, second = agent(observation), agent(observation.tolist())
    agent.reset()
    np.testing.assert_array_equal(agent(observation), first)
    assert (second > first).all() and not agent(observation, action_masks=np.zeros(ACTIONS)).any()


def test_an_algorithm_that_remembers_and_has_no_reset_is_named():
    with pytest.warns(UserWarning):
        tiny(Smoothing)
    with pytest.warns(UserWarning, match="Smoothing changes its calls"):
        play(load_agent("run"), BATTERY, scenario=dataclasses.replace(SMALL, num_frames=2), batched=True)


def test_every_kind_of_generator_goes_on_from_where_it_was():
    def made():
        item = SimpleNamespace(old=np.random.RandomState(), plain=random.Random(), of_torch=torch.Generator())
        item.of_everyone = torch.default_generator
        return item, Attributes({"item": item})

    def drawn(item):
        return item.old.normal(), item.plain.gauss(), torch.rand(1, generator=item.of_torch).item()

    (first, of_first), (second, of_second) = made(), made()
    drawn(first)
    saved = of_first.saved()
    torch.rand(1)
    global_state = torch.get_rng_state()
    assert of_second.restore(saved) == []
    assert [drawn(first), drawn(first)] == [drawn(second), drawn(second)]
    assert torch.equal(torch.get_rng_state(), global_state)


class Slotted:
    __slots__ = ("count",)


class Forgetful(Resetting):
    def _setup_model(self):
        super()._setup_model()
        self.updates = Slotted()
        self.unchanged = Slotted()

    def train(self):
        self.updates.count = 1


def test_what_a_run_could_not_store_is_named_from_the_end_of_its_training_on():
    with pytest.warns(UserWarning, match="cannot store algorithm.updates, so --resume"):
        tiny(Forgetful)
    with pytest.warns(UserWarning, match="opened without algorithm.updates, which"):
        assert "algorithm.updates" in load_agent("run").trained_on.warnings[-1]
    with warnings.catch_warnings(action="ignore"):
        resume("run", steps=64)
        assert "resumed at 32 steps, algorithm.updates cannot" in load_agent("run").trained_on.warnings[0]


class ByPair(Resetting):
    def train(self):
        self.multipliers = {(0, 1): 2.0}


def test_a_model_that_stable_baselines3_cannot_save_does_not_fail_its_run():
    with pytest.warns(UserWarning, match="is whole, but has no model.zip"):
        assert tiny(ByPair).finished
    assert load_agent("run").model.multipliers == {(0, 1): 2.0} and not Path("run/model.zip").exists()


class Annealed(torch.nn.Linear):
    def __init__(self, observation_space, action_space):
        super().__init__(*observation_space.shape, *action_space.shape)
        self.temperature = 1.0


class Annealing(PPO):
    def train(self):
        self.policy.controller.module.temperature /= 2


def test_state_that_model_zip_lacks_is_named(capsys):
    tiny(Annealing, Annealed)
    assert "model.zip lacks policy.controller.module.temperature, which" in capsys.readouterr().err


def test_training_that_diverges_says_so():
    with pytest.raises(InputError, match=r"has diverged.*learning_rate"):
        tiny("ppo", hyperparameters={"log_std_init": 100})


@pytest.mark.parametrize(
    ("algo", "policy", "asked", "cause"),
    [
        ("ppo", "mlp", {"net_arch": {"pi": [8], "qf": [8]}}, "keys pi and vf for this algorithm, not pi and qf"),
        ("sac", "mlp", {"net_arch": {"pi": [8]}}, "keys pi and qf"),
        ("ppo", "mlp", {"policy_kwargs": {"net_arch": [64, 0]}}, "at least 1 unit"),
        ("ppo", "absolute", {"net_arch": [8]}, "needs --policy mlp"),
        ("ppo", "absolute", {"group_size": 4}, "one of group"),
        ("sac", "mlp", {"tau": 5}, "above 0 and at most 1"),
    ],
)
def test_a_setting_that_cannot_work_is_refused_with_its_cause(algo, policy, asked, cause):
    with pytest.raises(InputError, match=cause):
        plan_run(algo, policy=policy, hyperparameters=asked)


def test_a_planner_may_copy_an_env_that_was_never_reset():
    env = make()

    def plan(observation):
        copy.deepcopy(env).step(np.zeros(ACTIONS))
        return np.zeros(ACTIONS)

    np.testing.assert_array_equal(play(plan, env).bits, play(zeros, BATTERY).bits)


def test_a_models_predict_is_refused_in_favour_of_the_model():
    with pytest.raises(InputError, match="give the model itself"):
        play(PPO("MlpPolicy", make()).predict, BATTERY)


def test_a_reference_with_no_feasible_draw_says_why_however_few_they_are():
    with pytest.warns(UserWarning, match="has an outage on 100%"):
        score_policy(scenario={"max_beacon_power": 1e-6}, baselines=[], draws=2)


class Masked(gymnasium.Wrapper):
    def action_masks(self):
        return np.ones(ACTIONS)


class LateWhenMasked(Resetting):
    """What it cannot store shows only under masks, and only after an episode's first frame."""

    late = SimpleNamespace(offset=0.0)

    def train(self):
        self.late = SimpleNamespace(offset=0.1)

    def predict(self, observation, state=None, episode_start=None, deterministic=False, action_masks=None):
        actions, _ = super().predict(observation, deterministic=deterministic)
        return actions + (self.late.offset if action_masks is not None and not episode_start.any() else 0), None


def test_the_stored_agent_is_checked_through_an_episode_and_under_masks():
    with pytest.raises(InputError, match=r"acts differently .* algorithm\.late"):
        tiny(LateWhenMasked, env=lambda **options: Masked(gymnasium.make(BATTERY, **options)))


class Shifted(PPO):
    """It adds a layer of its own to our policy."""

    def _setup_model(self):
        super()._setup_model()
        shift = self.policy.shift = torch.nn.Linear(1, 1)
        self.policy.controller.register_forward_hook(lambda _, __, out: (out[0] + shift.bias / 1000, out[1]))

    def train(self):
        self.policy.shift.bias.data += 1
        Shifted.live = self

    def _excluded_save_params(self):
        return [*super()._excluded_save_params(), "live"]


def test_a_layer_that_an_algorithm_adds_to_our_policy_is_stored():
    with warnings.catch_warnings(action="ignore"):
        tiny(Shifted, "absolute")
    observation = make().reset(seed=0)[0]
    expected = Shifted.live.predict(observation, deterministic=True)[0]
    np.testing.assert_array_equal(load_agent("run")(observation), expected)


def test_a_solved_allocation_is_timed_through_wrappers_too(monkeypatch):
    solves = []
    monkeypatch.setattr(players, "working_time", lambda: len(solves))
    for module in (players, policies):
        monkeypatch.setattr(module, "allocate_for", lambda *given: solves.append(None) or given[-1])
    for env in ("RisMec-v0", TransformAction(make("RisMec-v0"), np.array, None)):
        assert play(zeros, env, solved_allocation=True).seconds.sum() == pytest.approx(1)


def test_a_function_that_gets_no_masks_is_told_so():
    with pytest.warns(UserWarning, match="takes action masks"):
        play(lambda observation, action_masks: np.zeros(ACTIONS), "RisMec-v0")
    with pytest.warns(UserWarning, match="takes action masks"):
        play(lambda observation, action_masks: np.zeros(PRICES), parallel_env(SMALL))


def test_takes_is_heeded_and_only_the_type_channels_implies_it():
    class Both(Predicting):
        def __call__(self, gains):
            return None

    def image(observation: "ChannelsLast"):  # noqa: F821
        return np.zeros(ACTIONS)

    def typed(gains: "rismec_env.Channels"):  # noqa: F821
        return None

    assert not play(Both(None), "RisMec-v0", takes="channels").feasible.any()
    assert [Policy(method).takes_channels() for method in (Both(None), image, typed)] == [False, False, True]


def test_a_scenario_of_episodes_is_not_played_as_single_frames_in_silence():
    queues = dataclasses.replace(Scenario.load("queues"), num_elements=24)
    with pytest.warns(UserWarning, match='num_frames = 40, but single frames .* env="RisMecQueue-v0"'):
        score_policy(scenario=queues, baselines=[], draws=1)
    with pytest.warns(UserWarning, match="single frames"):
        plan_run(scenario=queues)
    score_policy(scenario=queues, env="RisMec-v0", baselines=[], draws=1)


def test_a_copy_of_a_baseline_plays_its_own_solver_on_every_task():
    def mine(scenario, frame, goal):
        raise AssertionError

    planner = as_baseline(dataclasses.replace(BASELINES["hindsight"], solve=mine)).for_task(SMALL, QUEUES)
    assert planner.solve is mine and planner.episode == "queue"
    other_model = SimpleNamespace(has_papers_model=False)
    for name in ("no-ris", "random-phases"):
        copied = as_baseline(dataclasses.replace(BASELINES[name], solve=mine))
        assert copied.for_task(other_model, ONE_FRAME).solve is mine
        assert as_baseline(name) is BASELINES[name]


def test_a_solvers_warning_keeps_its_category_also_in_the_cache(monkeypatch):
    decide = Task.decide
    with monkeypatch.context() as patch:
        patch.setattr(Task, "decide", lambda task, frame: warn("unsure", RuntimeWarning) or decide(task, frame))
        with pytest.warns(RuntimeWarning, match="unsure"):
            score_policy(baselines=[], draws=2)
    with pytest.warns(RuntimeWarning, match="unsure"):
        score_policy(baselines=[], draws=2)
