import csv
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from conftest import line_of_devices
from stable_baselines3 import A2C, DDPG, PPO, SAC, TD3

from agents import envs, load_agent, resume, runs, session, train
from agents.state import read_tensors
from baselines import score_policy
from rismec_env import InputError, Scenario, draw_channels
from rismec_env.propagation.sources import stream

pytest_plugins = ["shortcuts"]
SMALL = line_of_devices(2, num_elements=3, num_frames=3)
MODELS = {"ppo": PPO, "a2c": A2C, "sac": SAC, "td3": TD3, "ddpg": DDPG, "group": PPO}
IDS = ["RisMec-v0", "RisMecSteered-v0", "RisMecRaw-v0", "RisMecPhases-v0", "RisMecBattery-v0"]


@pytest.fixture(autouse=True)
def few_envs(monkeypatch):
    monkeypatch.setattr(envs, "VALIDATION_FRAMES", 30)
    monkeypatch.setattr(session, "CURVE_POINTS", 1)
    monkeypatch.setattr(envs, "UTOPIA_POOL_DRAWS", 30)


def tiny(algo="ppo", scenario=SMALL, out="run", steps=256, **options):
    off_policy = {"learning_starts": 16, "batch_size": 16, "buffer_size": 200}
    extra = {"ppo": {"batch_size": 32}, "a2c": {}, "group": {"group_size": 2}}.get(algo, off_policy)
    return train(
        algo,
        scenario,
        out=out,
        steps=steps,
        hyperparameters={"n_envs": 16, "width": 8, "rounds": 1} | extra,
        **options,
    )


def observations(agent):
    return gymnasium.make_vec(agent.env_id, 5, scenario=agent.scenario).reset(seed=0)[0]


@pytest.mark.parametrize(("algo", "env"), [(algo, env) for algo in MODELS for env in IDS])
def test_every_algorithm_trains_saves_and_resumes_on_every_id(algo, env):
    assert tiny(algo, env=env).finished
    agent = load_agent("run")
    rows = observations(agent)
    np.testing.assert_array_equal(MODELS[algo].load("run/model.zip").predict(rows, deterministic=True)[0], agent(rows))
    assert not np.array_equal(agent.untrained()(rows), agent(rows))
    assert resume("run", steps=384).steps == 384


@pytest.mark.parametrize(
    ("algo", "scenario", "options"),
    [
        ("ppo", line_of_devices(2, num_elements=3, phase_bits=2), {"env": "RisMecDiscretePhases-v0"}),
        ("sac", line_of_devices(1, num_elements=0), {}),
        ("ppo", line_of_devices(1, num_elements=0), {}),
        ("td3", line_of_devices(2, num_elements=3, csi_error=0.1, phase_bits=1, min_amplitude=0.2), {}),
        ("ppo", SMALL, {"objective": "tchebycheff", "alpha": 0.5}),
        ("ppo", SMALL, {"policy": "mlp", "tensorboard": True}),
        ("sac", SMALL, {"policy": "mlp", "objective": "throughput"}),
    ],
)
def test_the_validation_score_is_the_saved_agents(algo, scenario, options):
    trained = tiny(algo, scenario, **options)
    agent, goal = load_agent("run"), {key: options.get(key) for key in ("objective", "alpha")}
    if not scenario.csi_error:
        channels = draw_channels(scenario, stream("validation", 0), 30)
        report = score_policy(agent.as_policy(), scenario, channels=channels, baselines=[], **goal)
        assert report.methods["policy"]["score"] == pytest.approx(trained.score)
    assert 0 <= trained.score <= 1.001 and Path("run/tensorboard").exists() == ("tensorboard" in options)


@pytest.mark.parametrize(("algo", "steps"), [("ppo", 100_000), ("group", 400_000), ("sac", 60_000)])
def test_agents_learn(algo, steps):
    scenario = Scenario(num_elements=6, ris_position=(14, 8))  # small, for speed, but near enough to matter
    agent = load_agent(train(algo, scenario, steps=steps, hyperparameters={"relative": False}).folder)
    row = score_policy(agent, scenario, baselines=[], draws=300, seed=9).methods["policy"]
    assert row["score"] > max(0.85, row["untrained_score"] + 0.1)


def test_a_seed_gives_one_result():
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        tiny(out=name, seed=seed)
    a, b, c = (load_agent(name)(observations(load_agent("a"))) for name in "abc")
    assert np.array_equal(a, b) and not np.array_equal(a, c)


def test_a_run_is_never_overwritten_unasked():
    tiny()
    weights = Path("run/policy.safetensors").read_bytes()
    Path("run/notes.txt").write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        tiny(seed=1)
    with pytest.raises(InputError, match="min_bits"):
        tiny(scenario=Scenario(min_bits=0), overwrite=True)
    assert Path("run/policy.safetensors").read_bytes() == weights
    tiny(seed=1, overwrite=True)
    assert Path("run/policy.safetensors").read_bytes() != weights and Path("run/notes.txt").exists()


def test_resuming_keeps_the_optimiser_and_the_schedule():
    tiny(steps=256)
    before, _ = read_tensors(Path("run/checkpoint.safetensors"))
    resume("run")
    same, _ = read_tensors(Path("run/checkpoint.safetensors"))
    assert before.keys() == same.keys() and all(torch.equal(before[name], same[name]) for name in before)
    resume("run", steps=512)
    after, _ = read_tensors(Path("run/checkpoint.safetensors"))
    counter = next(name for name in before if name.endswith("/step"))
    assert after[counter] == 2 * before[counter] > 0
    assert after["policy/log_noise"].exp().item() == pytest.approx(0.35 * (0.08 / 0.35) ** (384 / 512))


STOPPED_RUN = ["--out", "run", "--steps", "1e9", "--set", "num_elements=2", "--hp", "n_envs=64"]
CHECKPOINT = Path("run/checkpoint.safetensors")


def assert_resumes(cli):
    steps = read_tensors(CHECKPOINT)[1]["steps"]
    assert cli("train", "--resume", "--out", "run", "--steps", steps + 512)[0] == 0
    with open("run/learning_curve.csv") as file:
        curve = [int(row["steps"]) for row in csv.DictReader(file)]
    assert steps > 0 == curve[0] and curve[-1] == load_agent("run").steps == steps + 512


def test_a_killed_run_resumes(cli, blank_plots):
    script = Path(__file__).parents[1] / "train.py"
    code = "import runpy, agents.session as m; m.SAVE_SECONDS = 0\n"
    code += f"runpy.run_path({str(script)!r}, run_name='__main__')"
    with subprocess.Popen([sys.executable, "-c", code, *STOPPED_RUN], stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not (CHECKPOINT.exists() and read_tensors(CHECKPOINT)[1]["steps"]):
            time.sleep(0.05)
        process.send_signal(signal.SIGSTOP)  # it keeps its lock, and uses no processor
        busy = cli("train", "--resume", "--out", "run")
        process.kill()
    assert busy[0] == 2 and "another process" in busy[2] and process.returncode == -9
    assert_resumes(cli)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_run_says_so_and_resumes(stop, cli, blank_plots, monkeypatch):
    update = PPO.train
    with monkeypatch.context() as patch:
        patch.setattr(PPO, "train", lambda model: update(model) or signal.raise_signal(stop))
        assert cli("train", *STOPPED_RUN)[0] == 130
    training = load_agent("run").trained_on
    assert (training.steps, training.planned_steps) == (512, 10**9)
    assert_resumes(cli)


def test_loading_reads_no_pickle(monkeypatch):
    tiny()
    Path("run/model.zip").unlink()
    monkeypatch.delattr(torch, "load")
    assert load_agent("run").steps == 256


def test_misfits_are_named():
    tiny()
    tiny(out="mlp", policy="mlp")
    larger = line_of_devices(2, num_elements=9)
    assert load_agent("run", larger)(observations(load_agent("run", larger))).shape == (5, 29)
    with pytest.raises(InputError, match="num_elements = 3"):
        load_agent("mlp", larger)
    with pytest.raises(InputError, match="2 devices"):
        load_agent("mlp", Scenario())
    assert load_agent("run", Scenario())(observations(load_agent("run", Scenario()))).shape == (5, 61)
    record = json.loads(Path("run/run.json").read_text())
    Path("run/run.json").write_text(json.dumps(record | {"format_version": 99}))
    with pytest.raises(InputError, match="upgrade"):
        load_agent("run")
    Path("mlp/policy.safetensors").write_bytes(b"broken")
    with pytest.raises(InputError, match="damaged"):
        load_agent("mlp")


@pytest.mark.parametrize(
    ("fields", "constraint"),
    [
        ({"min_bits": 1e7}, "min_bits constraint"),
        ({"initial_energy": 0, "harvester_a": 1.98}, "energy constraint"),
    ],
)
def test_a_hopeless_scenario_gets_a_warning(fields, constraint):
    with pytest.warns(UserWarning, match=constraint):
        tiny(scenario=Scenario(**fields), steps=0)


def test_the_policy_treats_elements_alike():
    agent, order = load_agent("pretrained:ppo"), np.random.default_rng(0).permutation(20)
    rows = observations(agent)
    shuffled = np.hstack([rows[:, :16], rows[:, 16:].reshape(5, 8, 20, 2)[:, :, order].reshape(5, -1)])
    first, second = agent(rows), agent(shuffled)
    np.testing.assert_allclose(first[:, :40].reshape(5, 20, 2)[:, order], second[:, :40].reshape(5, 20, 2), atol=1e-3)
    np.testing.assert_allclose(first[:, 40:], second[:, 40:], atol=1e-3)


def test_pretrained_agents_are_small_and_good():
    assert sum(path.stat().st_size for path in runs.PRETRAINED.rglob("*")) < 2e6
    policies = {name: load_agent(f"pretrained:{name}").as_policy() for name in ("ppo", "sac", "best")}
    scores = {
        name: row["score"]
        for name, row in score_policy(policies, baselines=["focus"], draws=1000, seed=9).methods.items()
    }
    assert scores["ppo"] >= max(0.96, scores["focus"]) and scores["sac"] >= 0.9 and scores["best"] >= 0.98


@pytest.mark.parametrize("algo", ["ppo", "a2c", "group"])
def test_every_update_has_a_learning_rate(algo, capsys):
    tiny(algo, out="before", steps=0)
    assert tiny(algo, steps=10).steps > 10 and "and not 10," in capsys.readouterr().err  # one update, which is the last
    rows = observations(load_agent("run"))
    assert not np.array_equal(load_agent("before")(rows), load_agent("run")(rows))
    np.testing.assert_array_equal(load_agent("before")(rows), load_agent("run").untrained()(rows))


def test_the_noise_of_a_plain_group_policy_falls():
    tiny("group", policy="mlp", steps=320)
    noise = read_tensors(Path("run/checkpoint.safetensors"))[0]["policy/log_std"].exp()
    np.testing.assert_allclose(noise, 0.35 * (0.03 / 0.35) ** 0.9, rtol=1e-5)


def test_settings_with_no_effect_are_named():
    with pytest.warns(UserWarning, match="clip_range has no effect"):
        train("group", SMALL, steps=0, hyperparameters={"clip_range": 0.1})
    with pytest.warns(UserWarning, match="learning_starts"):
        train("sac", SMALL, steps=128)


@pytest.mark.parametrize("algo", ["sac", "td3"])
def test_a_resumed_run_learns_from_a_full_buffer(algo, monkeypatch):
    tiny(algo)
    full, learn = [], MODELS[algo].train
    monkeypatch.setattr(
        MODELS[algo], "train", lambda self, **k: full.append(self.replay_buffer.full) or learn(self, **k)
    )
    assert resume("run", steps=288).steps == 288 and full == [True, True]


def test_default_ppo_learns_on_another_network():
    scenario = Scenario(snr_gap=1e-3)
    agent = load_agent(train(scenario=scenario, steps=80_000).folder)
    row = score_policy(agent, scenario, baselines=[], draws=500, seed=9).methods["policy"]
    assert row["score"] > row["untrained_score"] + 0.03
