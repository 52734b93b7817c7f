"""What is scored is what the user meant, or the user is told."""

import sys
from pathlib import Path
from types import SimpleNamespace

import gymnasium
import numba
import numpy as np
import pytest
import torch
from gymnasium.wrappers import TransformAction, vector
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from agents import BatchedVecEnv, load_agent, train
from baselines import Policy, load_summary, score_policy, solve_allocation, solve_oracle
from baselines.scoring.running import cache, rollout
from benchmarks.coverage import coverage
from rismec_env import InputError, Scenario, draw_channels
from rismec_env.propagation.channels import first_elements
from rismec_env.propagation.sources import stream

pytest_plugins = ["shortcuts"]
SMALL = {"steps": 0, "hyperparameters": {"n_envs": 64, "width": 4}}
BATTERY = {"scenario": Scenario(num_frames=3, csi_error=0.001), "env": "RisMecBattery-v0", "draws": 4, "baselines": []}


@pytest.fixture(autouse=True)
def brief_validation(monkeypatch):
    """No test here rests on the accuracy of a run's validation score."""
    monkeypatch.setattr("agents.envs.VALIDATION_FRAMES", 12)


def value(policy, **options):
    return score_policy(policy, **{"baselines": [], "draws": 20} | options).results["policy"].value


def test_an_agent_is_rebuilt_for_the_scenario_that_it_is_scored_on():
    scenario = Scenario(max_beacon_power=0.5, num_elements=8)
    train(out="run", env="RisMecRaw-v0", **SMALL)
    for name, others in (("pretrained:best", []), ("run", [PPO.load("run/model.zip")])):
        expected = value(load_agent(name, scenario).as_policy(), scenario=scenario)
        for policy in (load_agent(name).as_policy(), load_agent(name), *others):
            np.testing.assert_array_equal(value(policy, scenario=scenario), expected)


def test_files_and_their_helpers_of_one_name_stay_apart(cli, monkeypatch, blank_plots):
    monkeypatch.setattr(sys, "path", list(sys.path))
    for folder, level in (("a", 0.0), ("b", 0.4)):
        Path(folder).mkdir()
        Path(folder, "own_helper.py").write_text(f"LEVEL = {level}")
        Path(folder, "random.py").write_text("from own_helper import LEVEL\nact = lambda observation: [LEVEL] * 61")
    assert cli("evaluate", "a/random.py:act", "b/random.py:act", "--baselines", "--draws", 20, "--out", "out")[0] == 0
    methods = load_summary("out")["methods"]
    for folder, level in (("a", 0.0), ("b", 0.4)):
        assert methods[f"{folder}/random.py:act"]["value"] == value(lambda _, level=level: [level] * 61).mean()


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_a_model_is_scored_through_its_normaliser(algorithm):
    env = VecNormalize(make_vec_env("RisMec-v0", 2, seed=0))
    model = algorithm("MlpPolicy", env, **{PPO: {"n_steps": 32}, SAC: {"buffer_size": 99}}[algorithm]).learn(64)
    by_hand = Policy(lambda rows: model.predict(env.normalize_obs(rows), deterministic=True)[0], batched=True)
    np.testing.assert_array_equal(value(model), value(by_hand))
    model.save("model.zip")
    with pytest.raises(InputError, match="VecNormalize"):
        value(algorithm.load("model.zip"))
    with pytest.raises(InputError, match="action_space"):
        value(model, env="RisMecSteered-v0")


def test_a_recurrent_model_keeps_a_state_for_each_episode():
    model = RecurrentPPO("MlpLstmPolicy", gymnasium.make("RisMecBattery-v0"), seed=0)
    model.policy.action_net.weight.data *= 1000

    class ByHand:
        def reset(self):
            self.state = None

        def __call__(self, observation):
            action, self.state = model.predict(observation, self.state, deterministic=True)
            return action

    policies = {"model": model, "by hand": ByHand(), "forgetful": lambda row: model.predict(row, deterministic=True)[0]}
    bits = {name: results.bits for name, results in score_policy(policies, **BATTERY).results.items()}
    np.testing.assert_allclose(bits["model"], bits["by hand"], rtol=1e-3, atol=1)  # the network works in float32
    assert not np.allclose(bits["model"], bits["forgetful"], rtol=1e-3, atol=1)


def test_a_function_meets_battery_episodes_one_after_another(monkeypatch):
    monkeypatch.setattr(rollout, "_REPLAY_BYTES", 30_000)
    left = []
    alone = value(lambda observation: left.append(observation[-1]) or np.zeros(61), **BATTERY)
    np.testing.assert_allclose(left, [1, 2 / 3, 1 / 3] * 4)
    together = Policy(lambda rows: np.zeros((len(rows), 61)), "RisMecBattery-v0", batched=True)
    np.testing.assert_array_equal(alone, value(together, **BATTERY))


def test_draws_that_an_agent_saw_are_left_out_before_the_count(scenario, cli, blank_plots):
    channels = draw_channels(scenario, stream("test", 5), 50)
    channels.save("c.npz")
    train(out="run", channels=channels, **SMALL)
    agent = load_agent("run").as_policy()
    assert score_policy(agent, channels="c.npz", baselines=[], draws=4).draw_numbers.tolist() == [45, 46, 47, 48]
    with pytest.raises(InputError, match="only 5 that no agent"):
        value(agent, channels=channels, draws=6)
    with pytest.raises(InputError, match="another seed"):
        value(agent, seed=5)


def test_a_runs_own_channel_model_is_named(cli, blank_plots):
    model = f"{Path(__file__).parents[1]}/examples/own_channel_model.py:blocked"
    assert cli("train", "--channel-model", model, "--out", "run", "--steps", 0)[0] == 0
    for words in (("evaluate", "run", "--baselines"), ("sweep", "min_bits", 1e4, "--methods", "run")):
        assert f"--channel-model {model}" in cli(*words, "--draws", 2)[2]
        assert "--channel-model" not in cli(*words, "--draws", 2, "--channel-model", model)[2]


def test_a_one_frame_agent_plays_battery_episodes(cli):
    words = "evaluate pretrained:best --env RisMecBattery-v0 --set num_frames=3 --draws 5 --baselines --out out"
    status, _, message = cli(*words.split())
    summary = load_summary("out")
    assert status == 0 and "another objective" in message and summary["objective"] == "throughput"
    assert summary["methods"]["pretrained:best"]["score"] > 0.5


def test_policies_are_timed_on_one_thread():
    threads, before = [], torch.get_num_threads()
    torch.set_num_threads(2)
    value(lambda observation: threads.append(torch.get_num_threads()) or np.zeros(61), jobs=1)
    assert set(threads) == {1} and torch.get_num_threads() == 2
    torch.set_num_threads(before)


def test_the_scores_interval_covers():
    policies = {name: load_agent(f"pretrained:{name}") for name in ("ppo", "sac", "best")}
    results = score_policy(policies, baselines=["focus"], draws=4000, seed=3).results
    for name in (*policies, "focus"):
        share, half_width = coverage(results[name].value[:, 0], results["oracle"].value[:, 0], 200, 1000)
        assert share >= 0.93 and half_width < 0.02


def test_every_method_measures_from_the_oracles_utopia_point(scenario, channels):
    goal = {"objective": "tchebycheff", "alpha": 0.5}
    phases_only = Policy(lambda observation: [1, 0] * 20, "RisMecPhases-v0")
    results = score_policy(phases_only, channels=channels, baselines=["no-ris", "algorithm2-fast"], **goal).results
    most, least = (solve_oracle(scenario, channels, end).outcome for end in ("throughput", "energy"))
    for name in ("policy", "no-ris", "algorithm2-fast"):
        found, served = results[name], results[name].feasible[:, 0] == 1
        distances = 1 - found.bits[:, 0] / most.bits.sum(-1), found.energy[:, 0] / least.consumed.sum(-1) - 1
        # No feasible point is nearer: the distances balance, unless even the least energy is the farther one.
        assert np.all(distances[0][served] <= distances[1][served] + 1e-5) or name != "algorithm2-fast"
        assert np.isclose(*distances, atol=1e-5)[served].mean() > 0.3
    bare = Scenario(num_elements=0), first_elements(channels, Scenario(num_elements=0)), []
    own = solve_allocation(*bare, **goal).outcome
    distance = np.maximum(1 - own.bits.sum(-1) / most.bits.sum(-1), own.consumed.sum(-1) / least.consumed.sum(-1) - 1)
    of_own_utopia = own.feasible / (1 + distance / 2)
    assert np.all(results["no-ris"].value[:, 0] >= of_own_utopia - 1e-6)
    assert results["no-ris"].value.mean() > 1.1 * of_own_utopia.mean()


def test_nothing_is_cached_once_the_source_has_changed(monkeypatch):
    monkeypatch.setattr(cache, "source_digest", lambda package: "edited")
    monkeypatch.setattr(cache, "_edited_since_import", cache._edited_since_import.__wrapped__)  # see conftest.py
    with pytest.warns(RuntimeWarning, match="changed since"):
        score_policy(baselines=[], draws=2)
    assert not list(Path().rglob("*.npz"))


def flipped(env):
    return TransformAction(env, np.negative, None)


@pytest.mark.parametrize("name", ["RisMecRaw-v0", "RisMecPhases-v0", "RisMecBattery-v0"])
@pytest.mark.parametrize("batch", [gymnasium.make, lambda name: BatchedVecEnv(gymnasium.make_vec(name, 2))])
def test_a_model_is_scored_on_the_id_that_it_holds(name, batch):
    model = PPO("MlpPolicy", batch(name), seed=0)
    by_hand = Policy(lambda rows: model.predict(rows, deterministic=True)[0], name, batched=True)
    np.testing.assert_array_equal(value(model, draws=3), value(by_hand, draws=3))
    if name == "RisMecRaw-v0":
        with pytest.warns(UserWarning, match="trained on RisMecRaw-v0, but is scored on RisMec-v0"):
            value(model, env="RisMec-v0")


def test_a_model_is_scored_through_the_wrappers_that_it_holds():
    model = PPO("MlpPolicy", flipped(gymnasium.make("RisMec-v0")), n_steps=8, batch_size=8, seed=0).learn(8)
    model.policy.action_net.bias.data += 0.3
    truth = value(lambda row: -model.predict(row, deterministic=True)[0])
    np.testing.assert_array_equal(value(model), truth)
    np.testing.assert_array_equal(value(model.policy, env=flipped(gymnasium.make("RisMec-v0"))), truth)
    with pytest.warns(UserWarning, match="trained under TransformAction"):
        assert not np.array_equal(value(model, env="RisMec-v0"), truth)
    model.learn(8, reset_num_timesteps=False)  # its env was left as it was found
    batched = PPO("MlpPolicy", BatchedVecEnv(vector.TransformAction(gymnasium.make_vec("RisMec-v0", 2), np.negative)))
    with pytest.warns(UserWarning, match="trained under TransformAction"):
        value(batched)


def test_an_env_brings_its_options_and_its_scenario():
    scenario = Scenario(num_elements=3)
    env = gymnasium.make("RisMec-v0", scenario=scenario, allocation="raw")
    expected = value(lambda _: np.zeros(27), env="RisMecRaw-v0", scenario=scenario)
    np.testing.assert_array_equal(value(lambda _: np.zeros(27), env=env), expected)
    with pytest.raises(InputError, match="not a batch"):
        value(lambda _: np.zeros(61), env=gymnasium.make_vec("RisMec-v0", 2))


def test_a_translated_model_says_that_it_cannot_be_trained_further():
    train(out="run", **SMALL)
    with pytest.warns(UserWarning, match="--init"):
        PPO.load("run/model.zip", gymnasium.make("RisMec-v0"), custom_objects={"batch_size": 8}).learn(8)


def test_our_policies_stay_on_the_cpu():
    assert load_agent("pretrained:general")._policy.to("meta").device.type == "cpu"


def test_a_files_links_and_axes_can_be_named(channels):
    arrays = {name: link.T for name, link in vars(channels).items()}
    arrays["G"] = arrays.pop("h_im")
    np.savez("c.npz", **arrays)
    named = {"channel_links": "h_im=G", "channel_axes": "element,device,draw"}
    np.testing.assert_array_equal(
        *(value(lambda _: np.zeros(61), **o) for o in ({"channels": "c.npz"} | named, {"channels": channels}))
    )
    with pytest.raises(InputError, match="describe a file"):
        value(lambda _: np.zeros(61), channels=channels, **named)


def test_times_leave_out_compiling(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr("baselines.scoring.running.results.time", SimpleNamespace(perf_counter=lambda: clock.now))

    class SlowToCompile(numba.core.event.Listener):
        def on_start(self, event):
            clock.now += 100

        def on_end(self, event):
            pass

    def compiling(scenario, frame, goal):
        working_seconds = numba.njit(lambda: 1)()
        clock.now += working_seconds
        return solve_allocation(scenario, frame.channels, np.zeros(20))

    with numba.core.event.install_listener("numba:compile", SlowToCompile()):
        report = score_policy(baselines=[compiling], draws=4, jobs=1)
    assert clock.now > 100 and report.methods["compiling"]["seconds"] == pytest.approx(1 / 4)


def test_a_model_is_told_of_its_training_draws_and_of_an_ignored_id(channels):
    model = PPO("MlpPolicy", gymnasium.make("RisMec-v0", channels=channels))
    with pytest.warns(UserWarning, match="draws that it was trained on"):
        value(model, channels=channels)
    with pytest.warns(UserWarning, match="scored on its own env, RisMec-v0"):
        value(Policy(lambda _: np.zeros(61)), env="RisMecRaw-v0")
