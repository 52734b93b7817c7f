"""A user's network, algorithm, reward, env and baseline, through training and scoring."""

import csv
import json
import shutil
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from conftest import line_of_devices
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3 import PPO

from agents import envs, load_agent, resume, train
from agents.algorithms import ALGORITHMS, Algorithm
from agents.controller import clip_with_inward_gradient
from agents.loading import controller_of
from agents.networks.relative import steered_sums
from baselines import Baseline, Policy, load_summary, score_policy, score_suite, solve_allocation
from baselines.scoring.methods import BASELINES
from rismec_env import InputError, Scenario, observation_parts
from rismec_env.user_code import digest_of, import_module

pytest_plugins = ["shortcuts"]
SMALL = line_of_devices(2, num_elements=3, num_frames=3)
OFF_POLICY = {"learning_starts": 16, "batch_size": 16, "buffer_size": 200}
FLAGS = "--scenario small.toml --steps 64 --hp n_envs=8 --hp batch_size=32"
FEW = {"baselines": [], "draws": 6}
pytestmark = pytest.mark.filterwarnings("ignore:.*(mini-batch|too few seeds)")


@pytest.fixture(autouse=True)
def own_module(monkeypatch, blank_plots):
    monkeypatch.setattr("agents.session.CURVE_POINTS", 1)
    monkeypatch.setattr(envs, "VALIDATION_FRAMES", 12)
    monkeypatch.setattr(sys, "path", list(sys.path))
    shutil.copy(Path(__file__).with_name("own_parts.py"), "mine.py")
    SMALL.save("small.toml")
    ids = set(gymnasium.registry)
    yield
    forget(ids)


def forget(ids=None):
    """As in a new process."""
    sys.modules.pop("mine", None)
    Path("imported").unlink(missing_ok=True)
    for name in set(gymnasium.registry) - (ids or set(gymnasium.registry)):
        del gymnasium.registry[name]


@pytest.fixture
def mine():
    return import_module("mine")


def tiny(algo="ppo", out="run", steps=64, scenario=SMALL, **options):
    off_policy = any(name in str(algo).lower() for name in ("sac", "td3", "ddpg", "tqc", "crossq"))
    chosen = {"n_envs": 8} | (OFF_POLICY if off_policy else {}) | options.pop("hyperparameters", {})
    return train(algo, scenario, out=out, steps=steps, hyperparameters=chosen, **options)


def rows(agent):
    env = gymnasium.make(agent.env_id, scenario=agent.scenario)
    return np.array([env.reset(seed=seed)[0] for seed in range(4)])


ONE_FRAME_ALGORITHMS = [name for name, algorithm in ALGORITHMS.items() if not algorithm.learns_prices]


@pytest.mark.parametrize("algo", [*ONE_FRAME_ALGORITHMS, "sb3_contrib:TRPO", "sb3_contrib:TQC", "sb3_contrib:CrossQ"])
@pytest.mark.parametrize("policy", ["mine:Network", "relative"])
def test_every_algorithm_trains_a_module_and_the_relative_network(algo, policy):
    if policy == "relative" and ALGORITHMS.get(algo, ALGORITHMS["ppo"]).differentiates_the_model:
        with pytest.raises(InputError, match="actions of RisMecModel-v0 cannot express"):
            tiny(algo, policy=policy)
        return
    twice = 2 * tiny(algo, policy=policy).steps
    agent = load_agent("run", imports=["mine", "sb3_contrib"])
    assert not np.array_equal(agent(rows(agent)), agent.untrained()(rows(agent)))
    if policy == "mine:Network":
        module = controller_of(agent._policy).module
        expected = module(torch.tensor(rows(agent))).clamp(-1, 1).detach()
        np.testing.assert_allclose(agent(rows(agent)), expected, atol=1e-6)
    else:
        assert score_policy(agent, SMALL, **FEW).methods["policy"]["untrained_score"] > 0.8
    assert resume("run", steps=twice, imports=["mine", "sb3_contrib"]).steps == twice


@pytest.mark.parametrize("env", ["RisMecSteered-v0", "RisMecAny-v0", "RisMecBattery-v0", "RisMecDiscretePhases-v0"])
def test_a_module_trains_on_every_kind_of_id(env, mine):
    tiny(policy=mine.Network, env=env, scenario=replace(SMALL, phase_bits=2), hyperparameters={"hidden": 3})
    agent = load_agent("run")  # this process gave the class itself, so nothing is imported
    assert agent._policy.controller.module.layers[0].out_features == 3
    assert score_policy(agent, agent.scenario, **FEW).methods["policy"]["score"] > 0


@pytest.mark.parametrize("algo", ["sb3_contrib:RecurrentPPO", "sb3_contrib:ARS"])
def test_an_algorithm_with_its_own_kind_of_policy_gets_that(algo):
    trained = tiny(algo, env="RisMecBattery-v0")
    agent = load_agent("run", imports="sb3_contrib")
    assert agent.run.settings.policy == "mlp" and trained.finished
    assert score_policy(agent, SMALL, **FEW).methods["policy"]["untrained_score"] is not None
    with pytest.raises(InputError, match="its own kind of policy"):
        tiny(algo, out="other", policy="mine:Network")


def test_a_policy_class_is_stored_whole(mine):
    tiny(policy="mine:OwnPolicy", hyperparameters={"net_arch": "[4, 3]", "activation_fn": "ReLU"})
    agent = load_agent("run", imports="mine")
    np.testing.assert_array_equal(
        PPO.load("run/model.zip").predict(rows(agent), deterministic=True)[0], agent(rows(agent))
    )
    assert [type(layer).__name__ for layer in agent._policy.mlp_extractor.policy_net][:2] == ["Linear", "ReLU"]
    with pytest.raises(InputError, match="needs a subclass of SACPolicy"):
        tiny("sac", out="other", policy="mine:OwnPolicy")


def test_hyperparameters_follow_the_algorithms_signature(cli, mine):
    assert cli(*f"train --algo mine:Layered {FLAGS} --hp sizes=[3,2] --hp mode=fast --out run".split())[0] == 0
    model = mine.Layered.load("run/model.zip")
    assert (list(model.sizes), model.mode, model.n_epochs, model.gamma) == ([3, 2], "fast", 3, 0)
    assert load_agent("run", imports="mine").run.settings.policy == "relative"  # as for its parent
    for setting, message in (("size=3", "sizes"), ("sizes=big", "a list"), ("ent_coef=auto", "a number")):
        status, _, messages = cli(*f"train --algo mine:Layered --hp {setting}".split())
        assert status == 2 and message in messages
    assert "n_epochs" in cli("train", "--algo", "sb3_contrib:TRPO", "--hp", "n_epochs=2")[2]


@pytest.mark.parametrize("policy", ["mlp", "equivariant"])
def test_a_registered_algorithm_opens_without_its_entry(policy, mine, monkeypatch, cli):
    with monkeypatch.context() as patch:
        defaults = ALGORITHMS["ppo"].hyperparameters
        patch.setitem(ALGORITHMS, "careful", replace(ALGORITHMS["ppo"], hyperparameters=defaults | {"clip_range": 0.1}))
        patch.setitem(ALGORITHMS, "own", Algorithm(PPO, mine.OwnPolicy, 64, defaults))
        tiny("careful", policy=policy)
        tiny("own", out="own", policy=policy)
    shutil.copytree("own", "copy")
    assert cli("evaluate", "run", "--baselines", "--draws", 2)[0] == 0
    assert "--import mine" in cli("evaluate", "copy")[2]
    assert type(load_agent("copy", imports="mine")._policy) is mine.OwnPolicy


@pytest.mark.parametrize(
    "flags", ["--policy mine:Network", "--algo mine:Layered", "--reward mine:fairness", "--env mine:Mirror-v0"]
)
def test_a_stored_run_imports_nothing_by_itself(flags, cli):
    assert cli(*f"train {FLAGS} {flags} --out run".split())[0] == 0
    forget()
    for command in ("evaluate run", "explain run", "sweep min_bits 1e4 --methods run", "train --resume --out run"):
        status, _, messages = cli(*command.split())
        assert status == 2 and "--import mine" in messages
    record = json.loads(Path("run/run.json").read_text())
    Path("bare").mkdir()
    Path("bare/run.json").write_text(json.dumps({key: value for key, value in record.items() if key != "code"}))
    with pytest.raises(InputError, match="imports="):
        load_agent("bare")
    assert not Path("imported").exists()
    words = ["evaluate", "run", "--import", "mine", "--baselines", "--draws", "2"]
    status, _, messages = cli(*words)
    assert status == 0 and "has changed" not in messages
    Path("mine.py").write_text(Path("mine.py").read_text() + "EDITED = True\n")
    assert "the source of mine has changed" in cli(*words)[2]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--policy mine:Mistaken", "return observation.no_such_method()"),
        ("--policy mine:Mistaken --seeds 0", "return observation.no_such_method()"),
        ("--policy mine:Misshapen", "mine:Misshapen gave the shape"),
        ("--policy mine:Unsaved", "register_buffer"),
        ("--policy mine:fairness", "mine:fairness is neither"),
        ("--policy mine:module", "an instance"),
        ("--reward mine:per_device", "mine:per_device gave the shape"),
        ("--reward mine:undefined", "mine:undefined gave NaN"),
        ("--reward mine:flat", "a function of (scenario, outcome)"),
        ("--algo mine:Network", "algorithm class"),
        ("--channel-model mine:fairness", "a function of (scenario, rng, count)"),
        ("--channel-model mine:Network", "is a class"),
        ("--env nothere:RisMec-v0", "nothere"),
        ("--env CartPole-v1", "not built on a rismec env"),
        ("--env mine:Fixed-v0", "fixed to a network"),
        ("--env mine:Normal-v0", "running statistics"),
        ("--env mine:Flip-v0 --policy absolute", "mine:Flip-v0 changes"),
        ("--env mine:Mirror-v0 --policy relative", "build that env on RisMecAny-v0"),
        ("--env mine:Mirror-v0 --algo group", "would pass by the code"),
    ],
)
def test_a_mistake_is_named_and_leaves_no_run(flags, message, cli):
    status, _, messages = cli(*f"train {FLAGS} {flags} --out run".split())
    assert status == 2 and message in messages and "Traceback" not in messages
    assert not list(Path().glob("run/**/*.json"))


def test_a_reward_is_the_envs_and_is_measured_for_every_method(mine, cli):
    for name in ("RisMec-v0", "RisMecAny-v0", "RisMecPhases-v0", "RisMecBattery-v0"):
        for env in (gymnasium.make(name, reward=mine.idleness), gymnasium.make_vec(name, 3, reward="mine:idleness")):
            env.reset(seed=0)
            _, reward, _, _, info = env.step(np.zeros(env.action_space.shape))
            np.testing.assert_allclose(reward, -1e3 * info["consumed"].sum(-1))
    command = "evaluate pretrained:ppo --reward mine:idleness --baselines focus --draws 5 --out out"
    status, table, _ = cli(*command.split())
    with open("out/draws.csv") as file:
        draws = list(csv.DictReader(file))
    for name, row in load_summary("out")["methods"].items():
        assert row["reward"] == pytest.approx(
            -1e3 * np.mean([float(d["energy"]) for d in draws if d["method"] == name])
        )
    assert status == 0 and "Neither the oracle nor our other baselines optimise it" in table


def test_a_run_keeps_the_weights_that_validate_best_by_its_reward(mine, monkeypatch):
    monkeypatch.setattr("agents.session.CURVE_POINTS", 40)
    tiny(policy="mlp", reward=mine.fairness, steps=640, hyperparameters={"learning_rate": 0.1})
    resume("run", steps=768)
    with open("run/learning_curve.csv") as file:
        curve = [float(row["reward"]) for row in csv.DictReader(file)]
    (draws,) = envs.validation_for(load_agent("run").run, load_agent("run")._parts, None).networks[0].chunks
    policies = {"agent": load_agent("run"), "model": PPO.load("run/model.zip")}
    report = score_policy(policies, SMALL, channels=draws.channels, baselines=[], reward=mine.fairness)
    assert max(curve) > curve[-1]
    assert [report.methods[name]["reward"] for name in policies] == pytest.approx([max(curve)] * 2)


def test_training_follows_the_users_reward(mine):
    tiny(policy="mlp", reward=mine.idleness, steps=6000, hyperparameters={"n_envs": 32, "batch_size": 64})
    row = score_policy(load_agent("run"), SMALL, baselines=[], draws=50, reward=mine.idleness).methods["policy"]
    assert row["reward"] > 0.7 * row["untrained_reward"]


@pytest.mark.parametrize(("env", "base"), [("Flip-v0", "RisMec-v0"), ("FlipBattery-v0", "RisMecBattery-v0")])
@pytest.mark.parametrize("batched", [False, True])
def test_scoring_goes_through_the_wrappers(env, base, batched, mine):
    def act(observation):
        return np.tanh(observation[..., -17:] + 0.3)

    scenario = replace(SMALL, csi_error=0.01)
    policies = {"wrapped": Policy(act, f"mine:{env}", batched=batched), "by hand": Policy(lambda row: -act(-row), base)}
    results = score_policy(policies, scenario, baselines=[], draws=70).results
    np.testing.assert_array_equal(results["wrapped"].bits, results["by hand"].bits)


@pytest.mark.parametrize(("algo", "env"), [("ppo", "Flip-v0"), ("sac", "Mirror-v0"), ("a2c", "FlipBattery-v0")])
def test_training_and_validation_go_through_the_wrappers(algo, env, mine):
    trained = tiny(algo, env=f"mine:{env}", policy="mlp")
    agent = load_agent("run", imports=mine)
    sign = 1 if env == "Mirror-v0" else -1
    by_hand = Policy(lambda row: -agent(sign * row), "RisMecBattery-v0" if "Battery" in env else "RisMec-v0")
    results = score_policy({"agent": agent, "by hand": by_hand}, SMALL, **FEW).results
    np.testing.assert_allclose(results["agent"].bits, results["by hand"].bits, rtol=1e-4)
    if "Battery" not in env:
        (draws,) = envs.validation_for(agent.run, agent._parts, None).networks[0].chunks
        report = score_policy(by_hand, SMALL, channels=draws.channels, baselines=[])
        assert report.methods["policy"]["score"] == pytest.approx(trained.score, rel=1e-4)


def test_seeds_take_objects_that_no_module_holds(mine):
    class Local(mine.Network):
        pass

    options = {"policy": Local, "env": "Mirror-v0", "reward": lambda scenario, outcome: outcome.bits.sum(-1)}
    group = tiny(seeds=[2], **options)
    tiny(out="alone", seed=2, **options)
    first, second = load_agent(group.runs[0].folder), load_agent("alone")
    assert group.finished and first.steps == 64
    np.testing.assert_array_equal(first.untrained()(rows(first)), second.untrained()(rows(first)))


def test_own_parts_are_swept_explained_and_drawn(cli):
    own = "--policy mine:Network --reward mine:fairness --env mine:Mirror-v0"
    assert (
        cli(*f"sweep min_bits 1e4 2e4 --train ppo {FLAGS} {own} --methods mine:flat --draws 3 --out a".split())[0] == 0
    )
    with open("a/sweep.csv") as file:
        points = list(csv.DictReader(file))
    assert all(point["reward"] for point in points) and {point["method"] for point in points} > {"mine:flat"}
    assert all(point["untrained_score"] for point in points if "trained here" in point["method"])
    status, text, _ = cli(*["explain", "a/runs/point-0", "mine:flat", "--reward", "mine:fairness", "--draw", "1"])
    assert status == 0 and "reward" in text and "mine:flat" in text


def test_a_baseline_is_scored_on_workers_and_never_from_the_cache(mine, monkeypatch, channels):
    expected = solve_allocation(Scenario(), channels, np.zeros(20)).outcome.energy_efficiency.mean()
    in_processes = Baseline(mine.flat, semidefinite=True)
    methods = score_policy(channels=channels, baselines={"a": mine.flat, "b": in_processes}, jobs=2).methods
    assert [methods[name]["value"] for name in "ab"] == pytest.approx([expected] * 2)
    assert score_suite(tasks="default", baselines=[mine.flat]).groups["named"]["flat"]["mean"][0] > 0.3
    for name in ("focus", "algorithm2"):  # the first is cached, and the second is shipped
        before = score_policy(baselines=[name], draws=5).methods[name]["value"]
        monkeypatch.setitem(BASELINES, name, Baseline(mine.flat))
        after = score_policy(baselines=[name, mine.flat], draws=5).methods
        assert after[name]["value"] == after["flat"]["value"] != before
    with pytest.raises(InputError, match="the baseline wrong must return"):
        score_policy(baselines={"wrong": lambda scenario, frame, goal: 3}, draws=2)


def test_a_torch_module_is_scored_as_it_is(mine, cli):
    assert cli(*["evaluate", "mine:module", "--baselines", "--draws", "6", "--out", "out"])[0] == 0
    by_hand = score_policy(lambda row: mine.module[0](torch.tensor(row)).detach().numpy(), **FEW)
    assert load_summary("out")["methods"]["mine:module"]["value"] == pytest.approx(
        by_hand.methods["policy"]["value"], rel=1e-4
    )
    assert mine.module.training
    for name, message in (("Network", "is a class"), ("halved", "must be a function")):
        status, _, messages = cli("evaluate", f"mine:{name}", "--baselines", "--draws", 2)
        assert status == 2 and message in messages


@pytest.mark.parametrize("name", ["RisMec-v0", "RisMecAny-v0", "RisMecBattery-v0"])
@pytest.mark.parametrize("scenario", [SMALL, replace(SMALL, beacon_antennas=2)])
def test_the_named_parts_tile_the_observation(name, scenario):
    space = gymnasium.make_vec(name, 2, scenario=scenario).single_observation_space
    covered = np.concatenate([np.arange(space.shape[0])[part] for part in observation_parts(space).values()])
    np.testing.assert_array_equal(covered, np.arange(space.shape[0]))


@given(st.floats(-3, 3), st.sampled_from([-1.0, 1.0]))
def test_a_clipped_mean_can_only_come_back(value, slope):
    mean = torch.tensor(value, requires_grad=True)
    clipped = clip_with_inward_gradient(mean, 1.0)
    (slope * clipped).backward()
    outward = abs(mean.item()) > 1 and slope * value < 0
    assert clipped.item() == np.clip(mean.item(), -1, 1) and mean.grad.item() == (0 if outward else slope)


def test_the_steerings_two_gradients_agree():
    rng = np.random.default_rng(0)
    cascades = rng.standard_normal((3, 4, 2, 5)).astype(np.float32)
    weights = torch.tensor(rng.standard_normal((3, 4, 2)), dtype=torch.float32, requires_grad=True)
    compiled, in_torch = (
        torch.autograd.grad(steered_sums(weights, cascades).square().sum(), weights, create_graph=again)[0]
        for again in (False, True)
    )
    np.testing.assert_allclose(in_torch.detach(), compiled, rtol=1e-3, atol=1e-4)


def test_what_a_run_could_not_rebuild_is_refused_or_asked_for(mine):
    for env in (gymnasium.make("RisMec-v0", allocation="raw"), mine.flipped()):
        with pytest.raises(InputError, match="stores its env by name"):
            tiny(env=env, scenario=None)
    squared = partial(lambda scenario, outcome, power: outcome.violation**power, power=2)
    tiny(policy="mlp", reward=squared, env=gymnasium.make("RisMec-v0", scenario=SMALL), scenario=None)
    shutil.copytree("run", "copy")
    assert load_agent("copy").scenario == SMALL
    with pytest.raises(InputError, match="imports="):
        resume("copy")
    assert resume("copy", imports=[squared]).finished


@pytest.mark.parametrize("env", ["stable_baselines3.common.utils:get_system_info", "mine:gymnasium.pprint_registry"])
def test_an_edited_run_reaches_no_other_function(env, capsys):
    tiny(policy="mlp", steps=0)
    record = json.loads(Path("run/run.json").read_text())
    record["settings"]["env"] = env
    Path("run/run.json").write_text(json.dumps(record))
    with pytest.raises(InputError):
        load_agent("run", imports="mine")
    assert not capsys.readouterr().out


def test_the_digest_covers_imported_constants():
    Path("own_constants.py").write_text("POWER = 2")
    Path("own_reward.py").write_text("from own_constants import POWER")
    before = digest_of(import_module("own_reward"))
    Path("own_constants.py").write_text("POWER = 3")
    for name in ("own_reward", "own_constants"):
        del sys.modules[name]
    assert digest_of(import_module("own_reward")) != before


def test_an_envs_own_reward_is_not_passed_over(mine):
    assert tiny(env="mine:Fair-v0", policy="mlp").reward > 0
    with pytest.warns(UserWarning, match="changes the reward mine:fairness"):
        tiny(env="mine:Loud-v0", policy="mlp", reward=mine.fairness, out="other")


def test_importing_a_script_does_not_train_again(cli):
    Path("own_script.py").write_text("from agents import train\ntrain(steps=0)")
    status, _, messages = cli("evaluate", "--import", "own_script")
    assert status == 2 and "__main__" in messages and not Path("runs").exists()
