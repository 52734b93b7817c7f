"""A program written against a release keeps working, and gets the same numbers."""

import dataclasses
import json
import pkgutil
import sys

import gymnasium
import numpy as np
import pytest
import released
from conftest import DATA
from stable_baselines3 import PPO, SAC, TD3

FOLDER = DATA / "releases" / "1.0.0"
PROMISES = json.loads((FOLDER / "promises.json").read_text())
ARRAYS = dict(np.load(FOLDER / "episodes.npz"))


def test_public_names_keep_their_arguments():
    for path, old in PROMISES["names"].items():
        owner, _, member = path.rpartition(".")
        owner = pkgutil.resolve_name(owner)
        fields = [field.name for field in dataclasses.fields(owner)] if dataclasses.is_dataclass(owner) else []
        assert hasattr(owner, member) or member in fields, path
        if old is None:
            continue
        new = released.parameters(getattr(owner, member))
        positional = [parameter for parameter in old if parameter[1] == "POSITIONAL_OR_KEYWORD"]
        assert new[: len(positional)] == positional and all(parameter in new for parameter in old), path
        assert all(default or kind.startswith("VAR") or [name, kind, None] in old for name, kind, default in new), path


def test_flags_keep_their_defaults_and_choices():
    flags = json.loads(json.dumps(released.flags()))
    for name, old in PROMISES["flags"].items():
        new = flags[name]
        assert (new["default"], new["nargs"]) == (old["default"], old["nargs"]), name
        assert not new["choices"] or set(old["choices"] or [None]) <= set(new["choices"]), name
    assert all(PROMISES["flags"][name]["required"] for name in flags if flags[name]["required"] and "--" in name)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("scenario", released.SCENARIOS)
@pytest.mark.parametrize("env_id", PROMISES["ids"])
def test_seeded_episodes(env_id, scenario, batched):
    key = env_id, scenario, batched
    observations, rewards = released.episode(*key)
    assert gymnasium.spec(env_id).kwargs == PROMISES["ids"][env_id]
    np.testing.assert_allclose(observations, ARRAYS[f"{key} observations"], rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(rewards, ARRAYS[f"{key} rewards"], rtol=1e-6)


def test_scores_on_the_standard_set():
    scores = released.scores()
    for name, old in PROMISES["scores"].items():
        assert scores[name] == pytest.approx(old, rel=1e-4), name


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="model.zip holds pickles of Python 3.11")
@pytest.mark.parametrize("algo", released.ALGORITHMS)
def test_saved_models_load_in_stable_baselines3(algo):
    model = {"sac": SAC, "td3": TD3}.get(algo, PPO).load(FOLDER / f"{algo}.zip")
    actions, _ = model.predict(released.model_observations(), deterministic=True)
    np.testing.assert_allclose(actions, ARRAYS[f"{algo} actions"], atol=1e-5)


@pytest.mark.parametrize(
    "path",
    [
        *(
            f"rismec_env.kernels.physics:{name}"
            for name in ("power_gains", "bit_rate", "harvested_power", "frame_outcome")
        ),
        *(
            f"baselines.allocation.closed_form:{name}"
            for name in ("closed_forms", "solve_by_columns", "solve_by_subgradient")
        ),
        "baselines.allocation.conic:Allocation",
        "baselines.goals:tchebycheff_value",
        "baselines.phases.semidefinite:Algorithm1",
        "baselines.envs:RisMecPhasesEnv",
    ],
)
def test_the_paths_in_the_releases_docs_resolve(path):
    assert callable(pkgutil.resolve_name(path))
