"""What Gymnasium and Stable-Baselines3 expect of an env."""

import itertools

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import vector

from agents import BatchedVecEnv
from baselines import TchebycheffReward
from baselines.envs.schedule import TASKS_ID
from rismec_env import InputError, Scenario, draw_channels

IDS = [name for name in gymnasium.registry if name.startswith("RisMec")]
OTHER = Scenario(max_beacon_power=2, phase_bits=2)


def first_step(env):
    env.reset(seed=np.int64(3))
    env.action_space.seed(0)
    return np.array([env.step(env.action_space.sample())[1], env.reset()[0].sum(-1)])


@pytest.mark.parametrize("name", IDS)
@pytest.mark.parametrize("make", [gymnasium.make, lambda spec, **options: gymnasium.make_vec(spec, 2, **options)])
def test_ids_need_no_argument_and_specs_survive_json(name, make):
    other = Scenario.load("queues") if name == TASKS_ID else OTHER  # it takes no other
    for options in ({}, {"scenario": other}):
        env = make(name, **options)
        np.testing.assert_array_equal(first_step(make(EnvSpec.from_json(env.spec.to_json()))), first_step(env))
    assert env.spec.kwargs["scenario"] == other and env.spec.kwargs["scenario"].num_devices == 4


@pytest.mark.parametrize("scenario", [OTHER, "queues-heavy"])
def test_an_env_that_chooses_its_scenarios_refuses_another(scenario):
    with pytest.raises(InputError, match="use RisMecSchedule-v0"):
        gymnasium.make(TASKS_ID, scenario=scenario).reset()


def test_wrappers_and_modes_survive_json():
    env = TchebycheffReward(gymnasium.make("RisMec-v0"), np.float32(0.5))
    np.testing.assert_array_equal(first_step(gymnasium.make(EnvSpec.from_json(env.spec.to_json()))), first_step(env))
    spec = gymnasium.make_vec("RisMec-v0", 2, autoreset_mode=AutoresetMode.NEXT_STEP).spec
    assert gymnasium.make_vec(EnvSpec.from_json(spec.to_json())).autoreset_mode is AutoresetMode.NEXT_STEP


@pytest.mark.parametrize("make", [gymnasium.make, lambda name, **options: gymnasium.make_vec(name, 2, **options)])
@pytest.mark.parametrize("name", ["RisMec-v0", "RisMecPhases-v0", "RisMecBattery-v0"])
def test_an_assigned_scenario_takes_effect(make, name):
    env = make(name)
    first_step(env)
    env.unwrapped.scenario = OTHER
    np.testing.assert_array_equal(first_step(env), first_step(make(name, scenario=OTHER)))
    with pytest.raises(InputError, match="num_elements"):
        env.unwrapped.scenario = Scenario(num_elements=3)
    with pytest.warns(UserWarning, match="does not change the env"):
        env.unwrapped.objective = "vector"


def test_the_adapter_passes_on_attributes_options_outcomes_and_pictures():
    env = BatchedVecEnv(gymnasium.make_vec("RisMec-v0", 2, render_mode="rgb_array"))
    channels = draw_channels(OTHER, 0, 2)
    env.set_attr("scenario", OTHER)
    env.set_options([{"channels": draw} for draw in channels])
    plain = gymnasium.make_vec("RisMec-v0", 2, scenario=OTHER)
    np.testing.assert_array_equal(env.reset(), plain.reset(options={"channels": channels})[0])
    (_, rewards, _, infos), (_, expected, _, _, info) = env.step(np.zeros((2, 61))), plain.step(np.zeros((2, 61)))
    np.testing.assert_allclose(rewards, expected, rtol=1e-6)
    assert [one["failed_constraint"] for one in infos] == list(info["failed_constraint"])
    np.testing.assert_array_equal([one["bits"] for one in infos], info["bits"])
    assert env.render().ndim == 3 and len(env.get_images()) == 2
    with pytest.raises(InputError, match="one batch"):
        env.set_attr("scenario", Scenario(), indices=0)


@pytest.mark.parametrize("name", ["RisMecRaw-v0", "RisMecBattery-v0"])
def test_infos_become_tensors(name):
    env = vector.NumpyToTorch(gymnasium.make_vec(name, 30))
    env.reset(seed=0)
    info = env.step(torch.zeros(30, 61))[4]
    assert torch.equal(info["failed_constraint"] == 0, info["feasible"]) and not info["feasible"].all()


def test_lists_of_seeds():
    env = gymnasium.make_vec("RisMec-v0", 3)
    assert not np.array_equal(env.reset(seed=[None] * 3)[0], env.reset(seed=[None] * 3)[0])
    np.testing.assert_array_equal(env.reset(seed=[1, 2, 3])[0], env.reset(seed=np.arange(1, 4))[0])


@pytest.mark.parametrize("name", ["RisMec-v0", "RisMecBattery-v0"])
def test_returned_arrays_share_no_memory(name):
    env = gymnasium.make_vec(name, 2, scenario=Scenario(num_frames=1))
    arrays = [env.reset(seed=0)[0]]
    for _ in range(2):
        *step, info = env.step(np.zeros((2, 61)))
        arrays += [*step, *info.pop("final_info").values(), *info.values()]
    assert not any(np.shares_memory(*pair) for pair in itertools.combinations(arrays, 2))


def test_observation_wrappers_work_as_the_docs_say():
    env = vector.NormalizeObservation(gymnasium.make_vec("RisMec-v0", 64, autoreset_mode="NextStep"))
    assert abs(env.reset(seed=0)[0].mean()) < 0.01


@pytest.mark.parametrize("mode", [None, "sync", "vector_entry_point"])
def test_numeric_infos_become_tensors_in_every_form(mode):
    if mode is None:
        env = gymnasium.wrappers.NumpyToTorch(gymnasium.make("RisMecRaw-v0", numeric_info=True))
    else:
        env = vector.NumpyToTorch(gymnasium.make_vec("RisMecRaw-v0", 3, mode, numeric_info=True))
    env.reset(seed=0)
    info = env.step(torch.ones(env.action_space.shape))[4]
    assert not np.any(np.asarray(info["feasible"])) and np.all(np.asarray(info["failed_constraint"]) > 0)


@pytest.mark.parametrize(
    ("version", "wrapped", "mode", "warns"),
    [
        ("1.3.0", True, "SameStep", True),
        ("1.3.0", False, "SameStep", False),
        ("1.3.0", True, "NextStep", False),
        ("1.4.0", True, "SameStep", False),
    ],
)
def test_wrong_episode_statistics_of_older_gymnasiums_draw_a_warning(
    version, wrapped, mode, warns, monkeypatch, recwarn
):
    monkeypatch.setattr(gymnasium, "__version__", version)
    env = gymnasium.make_vec("RisMec-v0", 2, autoreset_mode=mode)
    (vector.RecordEpisodeStatistics(env) if wrapped else env).reset(seed=0)
    assert any("RecordEpisodeStatistics" in str(caught.message) for caught in recwarn) == warns


@pytest.mark.parametrize("mode", ["SameStep", "NextStep"])
@pytest.mark.parametrize(("name", "limit"), [("RisMecQueue-v0", 3), ("RisMecQueue-v0", 4), ("RisMec-v0", 1)])
def test_a_batch_is_truncated_as_single_envs_are(name, limit, mode):
    options = {"scenario": Scenario(num_frames=4), "max_episode_steps": limit}
    batch = gymnasium.make_vec(name, 1, autoreset_mode=mode, **options)
    loop = gymnasium.make_vec(name, 1, "sync", {"autoreset_mode": mode}, **options)
    batch.reset(seed=0)
    loop.reset(seed=0)
    actions = np.zeros(batch.action_space.shape)
    for _ in range(9):
        for ours, theirs in zip(batch.step(actions)[:4], loop.step(actions)[:4], strict=True):
            np.testing.assert_array_equal(ours, theirs)
