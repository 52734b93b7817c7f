"""The examples with Stable-Baselines3, and RL Baselines3 Zoo's hyperparameters and runs, without the Zoo itself."""

import re
import runpy
import sys
from collections import OrderedDict
from pathlib import Path

import numpy as np
import pytest
import yaml
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from agents.zoo import hyperparams, load_zoo_run
from baselines import load_summary, score_policy
from rismec_env import InputError, Scenario

pytest_plugins = ["shortcuts"]
EXAMPLES = Path(__file__).parents[1] / "examples"
ENV = "RisMecAny-v0"
RUN = f"logs/ppo/{ENV}_1"
DRAWS = 10


def values(model, scenario):
    return score_policy(model, scenario, baselines=[], draws=DRAWS).results["policy"].value


def zoo_train(env_kwargs=None, **changes):
    """One short update, saved as version 2.9 of the Zoo saves it. Returns the values before and after."""
    config = hyperparams[ENV] | {"n_envs": 2, "n_steps": 32, "batch_size": 32} | changes
    settings = dict(config)
    file_kwargs = settings.pop("env_kwargs")
    options = env_kwargs or file_kwargs
    env = make_vec_env(ENV, settings.pop("n_envs"), seed=3, env_kwargs=options)
    if settings.pop("normalize", False):
        env = VecNormalize(env)
    del settings["n_timesteps"]
    settings["learning_rate"] = float(settings["learning_rate"].removeprefix("lin_"))
    model = PPO(env=env, seed=3, **settings)
    before = values(model, options["scenario"])
    model.learn(64)

    folder = Path(RUN, ENV)
    folder.mkdir(parents=True)
    model.save(Path(RUN, f"{ENV}.zip"))
    if isinstance(env, VecNormalize):
        env.save(folder / "vecnormalize.pkl")
    arguments = OrderedDict(algo="ppo", env=ENV, env_kwargs=env_kwargs, gym_packages=["rismec_env"], trained_agent="")
    (folder / "args.yml").write_text(yaml.dump(arguments))
    (folder / "config.yml").write_text(yaml.dump(OrderedDict(config)))
    return before, values(model, options["scenario"])


@pytest.mark.parametrize("normalize", [False, True])
def test_a_zoo_run_acts_as_it_did_before_and_after_its_training(normalize):
    before, after = zoo_train(normalize=normalize)
    policy = load_zoo_run(RUN)
    assert not np.array_equal(before, after)
    np.testing.assert_array_equal(values(policy, "paper"), after)
    np.testing.assert_array_equal(values(policy.untrained(), "paper"), before)


def test_evaluate_scores_a_trusted_zoo_run_on_its_own_scenario(cli, blank_plots):
    Scenario(num_elements=6, max_beacon_power=2).save("mine.toml")
    before, after = zoo_train({"scenario": "mine.toml"})
    words = ("evaluate", RUN, "--baselines", "--draws", DRAWS, "--out", "out")
    status, _, messages = cli(*words)
    assert status == 2 and "--allow-pickle" in messages
    assert cli(*words, "--allow-pickle")[0] == 0
    row = load_summary("out")["methods"][f"{ENV}_1"]
    assert row["value"] == pytest.approx(after.mean())
    assert row["untrained_score"] / row["score"] == pytest.approx(before.mean() / after.mean())

    Path("mine.toml").rename("moved.toml")
    assert "If it has moved, give --scenario" in cli(*words, "--allow-pickle")[2]
    assert cli(*words, "--allow-pickle", "--scenario", "moved.toml")[0] == 0
    assert load_summary("out")["methods"][f"{ENV}_1"]["value"] == row["value"]

    Scenario(num_elements=7).save("mine.toml")
    with pytest.warns(match="is newer than"), pytest.raises(InputError, match="its scenario has changed"):
        load_zoo_run(RUN)
    for near in ("logs", "logs/ppo", f"{RUN}/{ENV}", f"{RUN}/{ENV}.zip"):
        assert f"{Path(RUN)} is a run of RL Baselines3 Zoo" in cli("evaluate", near)[2]


def test_a_zoo_run_that_cannot_be_rebuilt_is_refused():
    zoo_train(normalize=True)
    Path(RUN, ENV, "vecnormalize.pkl").unlink()
    with pytest.raises(InputError, match="VecNormalize"):
        load_zoo_run(RUN)
    Path(RUN, f"{ENV}.zip").unlink()
    with pytest.raises(InputError, match="has not finished"):
        load_zoo_run(RUN)
    Path(RUN, ENV, "config.yml").write_text("env_wrapper: mine.Flip")
    with pytest.raises(InputError, match="env_wrapper"):
        load_zoo_run(RUN)
    for text, cause in (("algo: ppo", "has no env, env_kwargs"), ("", "is empty")):
        Path(RUN, ENV, "args.yml").write_text(text)
        with pytest.raises(InputError, match=cause):
            load_zoo_run(RUN)
    with pytest.raises(InputError, match="is not a run"):
        load_zoo_run("logs")


def test_the_stable_baselines3_example_improves_on_the_rule(monkeypatch, capsys):
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setenv("STEPS", "6000")
    runpy.run_path(str(EXAMPLES / "with_stable_baselines3.py"))
    del sys.modules["common"]
    before, after = map(float, re.findall(r"score ([\d.]+)%", capsys.readouterr().out))
    assert 85 < before < after
