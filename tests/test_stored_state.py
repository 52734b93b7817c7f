"""A stored run is the run that was trained, and a setting reaches only what it was meant for."""

import errno
import json
import os
import shutil
import sys
from collections import Counter, deque
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
import torch
from conftest import line_of_devices
from gymnasium.spaces import Box, Dict
from sb3_contrib import TQC, MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, PPO, SAC
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize
from torch import nn

from agents import envs, load_agent, resume, session, train, training
from agents.attributes import ATTRIBUTES, Attributes
from agents.planning import plan_run
from agents.state import read_tensors, write_tensors
from rismec_env import InputError
from rismec_env.user_code import copy_modules, digest_of, import_module, users_sources

SMALL = line_of_devices(2, num_elements=3, num_frames=3, phase_bits=1)
BRIEF = {"n_envs": 4, "n_steps": 8, "batch_size": 32}


@pytest.fixture(autouse=True)
def brief_validation(monkeypatch):
    monkeypatch.setattr(envs, "VALIDATION_FRAMES", 12)
    monkeypatch.setattr(session, "CURVE_POINTS", 1)
    monkeypatch.setattr(sys, "path", list(sys.path))


def tiny(algo="ppo", policy="mlp", steps=64, out="run", hyperparameters=None, **options):
    return train(
        algo, SMALL, policy=policy, steps=steps, out=out, hyperparameters=BRIEF | (hyperparameters or {}), **options
    )


def observations(env="RisMec-v0"):
    return gymnasium.make_vec(env, 5, scenario=SMALL).reset(seed=0)[0]


class Remembered(PPO):
    """Keeps the model that trained, to compare with."""

    def learn(self, *args, **kwargs):
        Remembered.live = self
        return super().learn(*args, **kwargs)


class Encoder(BaseFeaturesExtractor):
    def __init__(self, observation_space):
        super().__init__(observation_space, 6)
        self.layer = nn.Linear(*observation_space.shape, 6)

    def forward(self, observation):
        return self.layer(observation)


class Encoded(Remembered):
    def __init__(self, policy, env, policy_kwargs=None, **options):
        super().__init__(policy, env, policy_kwargs=policy_kwargs | {"features_extractor_class": Encoder}, **options)


class Shielded(Remembered):
    """Its actions pass a layer and a limit that it learns beside the policy."""

    def _setup_model(self):
        super()._setup_model()
        self.shield = nn.Linear(1, 1)
        self.limit = np.ones(1)

    def train(self):
        super().train()
        self.shield.bias.data += 0.1
        self.limit *= 0.9

    def predict(self, *args, **kwargs):
        actions, state = super().predict(*args, **kwargs)
        return self.limit * (actions + self.shield.bias.item()), state


class Normalised(Remembered):
    def __init__(self, policy, env, **options):
        super().__init__(policy, VecNormalize(env), **options)


class Annealed(nn.Linear):
    def __init__(self, observation_space, action_space):
        super().__init__(*observation_space.shape, *action_space.shape)
        self.temperature = 1.0

    def forward(self, observation):
        self.temperature *= 0.99 if torch.is_grad_enabled() else 1
        return super().forward(observation) * self.temperature


@pytest.mark.parametrize(
    ("algo", "policy"), [(Encoded, "mlp"), (Shielded, "mlp"), (Normalised, "mlp"), (Remembered, Annealed)]
)
def test_a_stored_agent_acts_and_validates_as_the_model_that_trained(algo, policy):
    trained = tiny(algo, policy)
    live = Remembered.live
    rows = observations()
    seen = live.get_vec_normalize_env().normalize_obs(rows) if algo is Normalised else rows
    agent = load_agent("run")
    np.testing.assert_array_equal(agent(rows), live.predict(seen, deterministic=True)[0])
    assert not np.allclose(agent(rows), agent.untrained()(rows))
    validation = envs.validation_for(agent.run, agent._parts, None)
    assert validation.measure(agent)["score"] == pytest.approx(trained.score)
    resume("run")
    np.testing.assert_array_equal(load_agent("run")(rows), agent(rows))


def test_an_extractor_that_an_earlier_release_left_out_comes_from_the_checkpoint():
    tiny(Encoded)
    expected = load_agent("run")(observations())
    weights, header = read_tensors(Path("run/policy.safetensors"))
    released = {name: value for name, value in weights.items() if name.startswith(("mlp_extractor", "action_net"))}
    write_tensors(Path("run/policy.safetensors"), released, header)
    np.testing.assert_array_equal(load_agent("run")(observations()), expected)
    Path("run/checkpoint.safetensors").unlink()
    with pytest.raises(InputError, match="does not hold the network"):
        load_agent("run")


class NeedsItsEnv(PPO):
    def __init__(self, policy, env, **options):
        self.devices = env.get_attr("scenario")[0].num_devices
        super().__init__(policy, env, **options)


class Stacked(PPO):
    def __init__(self, policy, env, **options):
        super().__init__(policy, VecFrameStack(env, 2), **options)


class Unpicklable(PPO):
    def _setup_model(self):
        super()._setup_model()
        self.numbers = (number for number in range(3))


@pytest.mark.parametrize(
    ("algo", "policy", "cause"),
    [
        (NeedsItsEnv, "mlp", "could not be opened again"),
        (Stacked, "mlp", "changes the spaces"),
        (Unpicklable, "mlp", "_excluded_save_params"),
        (Normalised, "relative", "normalises observations"),
    ],
)
def test_a_run_that_could_not_be_opened_is_refused_before_it_trains(algo, policy, cause):
    with pytest.raises(InputError, match=cause):
        tiny(algo, policy)
    assert not Path("run").exists()


class Late(Shielded):
    def train(self):
        self.late = SimpleNamespace(offset=0.5)

    def predict(self, *args, **kwargs):
        actions, state = super().predict(*args, **kwargs)
        return actions + (self.late.offset if hasattr(self, "late") else 0), state


def test_state_that_cannot_be_stored_is_named_after_training_and_wherever_the_run_is_used():
    with pytest.raises(InputError, match=r"is saved, but it acts differently .* algorithm\.late"):
        tiny(Late)
    assert "algorithm.late" in load_agent("run").trained_on.warnings[-1]
    with pytest.warns(UserWarning, match="algorithm.late cannot be restored"):
        resume("run")


class Constrained(Remembered):
    def _setup_model(self):
        super()._setup_model()
        self.multiplier = 0.0
        self.queues = np.zeros(2)

    def train(self):
        self.multiplier += 1
        self.queues += [1, 2]
        self.ent_coef += 0.5


class Counting(gymnasium.RewardWrapper):
    frames = 0

    def reward(self, reward):
        self.frames += 1
        return reward


@pytest.mark.parametrize("reward", [None, lambda scenario, outcome: outcome.bits.sum(-1)])
def test_a_resumed_run_goes_on_from_the_state_of_its_algorithm_and_its_wrappers(reward):
    tiny(Constrained, env=lambda **options: Counting(gymnasium.make("RisMec-v0", **options)), reward=reward)
    resume("run", steps=96)
    live = Remembered.live
    assert (live.multiplier, live.queues.tolist(), live.ent_coef) == (3, [3, 6], 1.5)
    assert live.env.get_attr("frames") == [96 / 4] * 4


def test_a_checkpoint_of_an_earlier_release_takes_the_numbers_from_its_model():
    tiny(Constrained)
    tensors, header = read_tensors(Path("run/checkpoint.safetensors"))
    del tensors[ATTRIBUTES]
    write_tensors(Path("run/checkpoint.safetensors"), tensors, header)
    with pytest.warns(UserWarning, match="any other state starts afresh"):
        resume("run", steps=96)
    assert Remembered.live.multiplier == 3


def test_attributes_of_every_kind_come_back():
    def made():
        dual = torch.zeros(2, requires_grad=True)
        optimiser = torch.optim.Adam([dual], lr=0.1)
        item = SimpleNamespace(dual=dual, optimiser=optimiser, rng=np.random.default_rng(), best=None, size=3)
        item.schedule = torch.optim.lr_scheduler.ExponentialLR(optimiser, 0.5)
        item.inner = SimpleNamespace(recent=deque(maxlen=2), visits=Counter(), layers=[nn.Linear(1, 1)])
        return item, Attributes({"item": item})

    def update(item):
        (item.dual.sum() * item.rng.normal() + item.inner.layers[0].bias.item() * item.dual[0]).backward()
        item.optimiser.step()
        item.optimiser.zero_grad()
        item.schedule.step()
        item.inner.recent.append(np.float32(item.dual[0].item()))
        item.inner.visits[1, "a"] += 1
        item.best = (float("inf"), {2})

    (first, of_first), (second, of_second) = made(), made()
    second.size = 4  # as on another scenario
    of_second = Attributes({"item": second})
    update(first)
    assert of_second.restore(of_first.saved()) == []
    for item in (first, second, first, second):
        update(item)
    assert torch.equal(first.dual, second.dual) and first.inner.recent == second.inner.recent
    assert (second.inner.visits[1, "a"], second.inner.visits[0], second.size) == (3, 0, 4)


class Centred(gymnasium.ObservationWrapper):
    mean = 0.0

    def observation(self, observation):
        self.mean = 0.9 * self.mean + 0.1 * observation
        return observation - self.mean


def test_a_wrapper_whose_statistics_are_lost_is_named():
    with pytest.warns(UserWarning, match="differently after training"):
        tiny(env=lambda **options: Centred(gymnasium.make("RisMec-v0", **options)))
    assert any("running statistics" in message for message in load_agent("run").trained_on.warnings)


class Stuck(gymnasium.Wrapper):
    def action_masks(self):
        return np.array([False, True] * 3)


def test_an_agent_keeps_to_the_action_masks():
    def stuck(**options):
        return Stuck(gymnasium.make("RisMecDiscretePhases-v0", **options))

    tiny(MaskablePPO, env=stuck)
    agent = load_agent("run")
    rows = observations("RisMecDiscretePhases-v0")
    for level in (0, 1):
        assert (agent(rows, action_masks=np.tile(np.arange(2) == level, (5, 3))) == level).all()


def in_two_parts(**options):
    env = gymnasium.make("RisMecBattery-v0", **options)
    space = Dict(a=Box(-np.inf, np.inf, (4,)), b=Box(-np.inf, np.inf, (env.observation_space.shape[0] - 4,)))
    return gymnasium.wrappers.TransformObservation(env, lambda row: {"a": row[:4], "b": row[4:]}, space)


def test_a_recurrent_agent_of_dict_observations_remembers_until_it_is_reset():
    tiny(RecurrentPPO, env=in_two_parts, steps=32, hyperparameters={"lstm_hidden_size": 4})
    agent = load_agent("run")
    observation = in_two_parts(scenario=SMALL).reset(seed=0)[0]
    first, second = agent(observation), agent(observation)
    agent.reset()
    assert not np.array_equal(first, second) and np.array_equal(first, agent(observation))


class Bonus(gymnasium.Wrapper):
    """Pays 1 in its `late`th step, which no trial reaches."""

    given = ()

    def __init__(self, late, **options):
        super().__init__(gymnasium.make("RisMec-v0", **options))
        self.late = late

    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        self.given += (reward + (len(self.given) == self.late),)
        return observation, self.given[-1], *rest


@pytest.mark.parametrize("late", [0, 40])
def test_rewards_that_may_be_a_users_are_all_scaled_alike(late):
    run, parts = plan_run(scenario=SMALL, env=partial(Bonus, late), policy="mlp", hyperparameters={"n_envs": 2})
    batch = envs.training_env(run, parts, parts.env, None, envs.validation_for(run, parts, None))
    batch.seed(0)
    batch.reset()
    actions = np.random.default_rng(0).uniform(-1, 1, (50, 2, *batch.action_space.shape))
    learned = np.array([batch.step(rows)[1][0] for rows in actions])
    given = np.array(batch.get_attr("given")[0])
    assert given.min() < 0 < given.max()
    np.testing.assert_allclose(learned / given, learned[0] / given[0], rtol=1e-5)


class OwnNames(A2C):
    def __init__(self, policy, env, n_epochs=7, soft_limit=9.0, rounds=2, layer=nn.ReLU, **options):
        super().__init__(policy, env, **options)


def test_defaults_reach_only_the_arguments_that_they_were_meant_for():
    for algo in ("sac", "td3", TQC):
        assert "n_steps" not in plan_run(algo, "queues")[0].settings.hyperparameters
    assert plan_run("ppo", "queues")[0].settings.hyperparameters["n_steps"] == 40
    assert plan_run(SAC, "queues", hyperparameters={"n_steps": 3})[0].settings.hyperparameters["n_steps"] == 3
    for policy in ("mlp", "relative"):
        assert not {"n_epochs", "soft_limit"} & plan_run(OwnNames, policy=policy)[0].settings.hyperparameters.keys()


@pytest.mark.parametrize(
    ("algo", "name", "value", "cause"),
    [
        ("ppo", "features_extractor_class", "mine:Encoder", "features_extractor_class takes code.*--policy"),
        ("ppo", "policy_kwargs", {"optimizer_class": "torch.optim:SGD"}, "optimizer_class takes code"),
        ("ppo", "features_extractor_class", Encoder, "features_extractor_class is stored.*--policy"),
        (OwnNames, "layer", nn.Tanh, "layer takes code"),
        (OwnNames, "rounds", 5, "rename that argument"),
        ("ppo", "learning_rate", "lin_1e-3", "must be a number"),
        ("ppo", "learning_rate", "nan", "finite"),
        ("ppo", "gamma", "true", "must be a number"),
        ("ppo", "n_epochs", "2.5", "whole number"),
        ("ppo", "net_arch", "[0.5]", "whole number"),
    ],
)
def test_a_hyperparameter_of_the_wrong_kind_is_named(algo, name, value, cause):
    with pytest.raises(InputError, match=cause):
        plan_run(algo, policy="mlp", hyperparameters={name: value})


def test_hyperparameters_are_read_as_their_annotations_ask():
    asked = {"buffer_size": "1e3", "ent_coef": "auto", "tau": "1", "net_arch": "64", "target_entropy": -2.0}
    chosen = plan_run("sac", policy="mlp", hyperparameters=asked)[0].settings.hyperparameters
    found = [chosen[name] for name in ("buffer_size", "ent_coef", "tau", "policy_kwargs", "target_entropy")]
    assert json.dumps(found) == '[1000, "auto", 1.0, {"net_arch": [64]}, -2.0]'


class Ruinous(PPO):
    def train(self):
        self.policy.controller.allocator.bias.data -= 5


def test_a_run_that_ends_worse_than_it_began_says_so():
    with pytest.warns(UserWarning, match="ended worse than it began"):
        tiny(Ruinous, "relative")
    training = load_agent("run").trained_on
    assert "validation score fell" in training.warnings[0] and training.planned_steps == 64
    assert training.hyperparameters["clip_range"] == 0.2 and "soft_limit" not in training.hyperparameters


EXITS = """
import sys
from stable_baselines3 import PPO
from own_status import STATUS

class Exiting(PPO):
    def train(self):
        if STATUS is not None:
            sys.exit(STATUS)
"""


def test_a_seed_trains_the_code_that_was_imported_and_cannot_exit_in_silence(cli):
    Path("own_exit.py").write_text(EXITS)
    Path("own_status.py").write_text("STATUS = 0")
    import_module("own_exit")
    Path("own_status.py").write_text("STATUS = None")
    flags = "--algo own_exit:Exiting --policy mlp --set num_elements=1 --hp n_envs=2 --hp batch_size=16"
    status, _, messages = cli(*f"train {flags} --steps 16 --seeds 2 --out group".split())
    assert status == 2 and "sys.exit(0)" in messages and "sys.exit(STATUS)" in messages
    run = Path("group/seed-2")
    assert (run / "user_code/own_status.py").read_text() == "STATUS = 0"
    assert (run / "user_code/own_exit.py").read_text() == EXITS
    first = json.loads((run / "run.json").read_text())
    assert "--seeds 2" in first["notes"]["command"]

    del sys.modules["own_exit"], sys.modules["own_status"]
    with pytest.warns(UserWarning, match="the source of own_exit has changed"):
        assert resume(run, imports="own_exit").finished
    agent = load_agent(run, imports="own_exit")
    assert agent.run.record["code"] != first["code"] and "edited after 0 steps" in agent.trained_on.warnings[0]
    assert (run / "user_code-from-step-0/own_status.py").read_text() == "STATUS = None"


def test_a_digest_depends_on_imports_alone_and_a_copy_can_be_imported():
    Path("own_package").mkdir()
    for name, text in {"__init__": "", "net": "import own_package, sb3_contrib", "other": "X = 1"}.items():
        Path(f"own_package/{name}.py").write_text(text)
    module = import_module("own_package.net")
    before = digest_of(module)
    sources = users_sources()
    for name in ("sb3_contrib", "own_package.other"):
        import_module(name)
    assert digest_of(module) == before
    copy_modules(Path("copy"), sources)
    assert sorted(path.name for path in Path("copy/own_package").iterdir()) == ["__init__.py", "net.py"]
    Path("own_package/net.py").write_text("EDITED = True")
    with pytest.warns(UserWarning, match="since it was imported"):
        assert digest_of(module) == before


@pytest.mark.skipif(os.name != "posix", reason="it takes flock away")
@pytest.mark.parametrize("reason", [errno.ENOSYS, errno.ENOLCK])
def test_without_flock_a_live_run_is_locked_and_one_that_died_on_another_node_resumes(reason, monkeypatch):
    def missing(*_):
        raise OSError(reason, os.strerror(reason))

    tiny(steps=0)
    monkeypatch.setattr("fcntl.flock", missing)
    monkeypatch.setattr(training, "LEASE_SECONDS", 0.6)
    with monkeypatch.context() as patch:
        patch.setattr("socket.gethostname", lambda: "another-node")
        with training._locked(Path("run")):
            shutil.copy("run/.lease", "left-behind")
            with pytest.raises(InputError, match="another process"):
                resume("run")
    shutil.copy("left-behind", "run/.lease")
    assert resume("run", steps=32).finished


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="it reads which files are mapped from /proc")
def test_files_are_replaced_as_windows_allows(monkeypatch):
    held_open = {"learning_curve.csv"}
    replace = os.replace

    def as_on_windows(source, target):
        if Path(target).name in held_open or str(target) in Path("/proc/self/maps").read_text():
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    tiny(reward=lambda scenario, outcome: -outcome.violation)
    monkeypatch.setattr(os, "replace", as_on_windows)
    monkeypatch.setattr(session, "RETRY_SECONDS", 0)
    with pytest.warns(UserWarning, match="cannot replace learning_curve.csv"):
        assert resume("run", steps=96).finished
    held_open.clear()
    resume("run")
    assert Path("run/learning_curve.csv").read_text().splitlines()[-1].startswith("96,")
    held_open.add("policy.safetensors")
    with pytest.raises(PermissionError, match="--resume"):
        resume("run", steps=128)
