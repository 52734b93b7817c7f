"""A program written against a release keeps working, and gets the same numbers."""

import dataclasses
import itertools
import json
import pkgutil
import shutil
import sys
from pathlib import Path
from unittest.mock import patch

import gymnasium
import numpy as np
import pytest
import released
from conftest import DATA
from stable_baselines3 import PPO, SAC, TD3

import agents
from baselines import load_summary
from rismec_env.files.arrays import read_npz

pytest_plugins = ["shortcuts"]
RELEASES = {name: DATA / "releases" / name for name in ("1.0.0", "8ee24e5", "de74075")}
PROMISES = {name: json.loads((folder / "promises.json").read_text()) for name, folder in RELEASES.items()}
ARRAYS = {name: dict(np.load(folder / "episodes.npz")) for name, folder in RELEASES.items()}
EPISODES = [
    (release, env_id, scenario, batched)
    for release in RELEASES
    for env_id in PROMISES[release]["ids"]
    for scenario in released.SCENARIOS
    for batched in (False, True)
    if f"{(env_id, scenario, batched)} rewards" in ARRAYS[release]
]
FILES = {name: folder / "files" for name, folder in RELEASES.items() if (folder / "files").exists()}
STORED_RUNS = [(release, run.name.removeprefix("run-")) for release in FILES for run in FILES[release].glob("run-*")]
each_release = pytest.mark.parametrize("release", RELEASES)
each_release_with_files = pytest.mark.parametrize("release", FILES)


@pytest.fixture(autouse=True)
def shared_cache(own_folders, tmp_path_factory, monkeypatch):
    """Many runs validate on the same draws, against a scheduler that takes seconds to tune."""
    monkeypatch.setenv("RISMEC_CACHE", str(tmp_path_factory.getbasetemp() / "cache-of-releases"))


@pytest.fixture
def users_module(tmp_path, monkeypatch):
    """The module as it was when the release trained with it."""
    shutil.copy(FILES["de74075"] / "mine.py", "mine.py")
    monkeypatch.syspath_prepend(tmp_path)
    with patch.dict(gymnasium.registry):
        yield
    sys.modules.pop("mine", None)


@each_release
def test_public_names_keep_their_arguments(release):
    for path, old in PROMISES[release]["names"].items():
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


@each_release
def test_flags_keep_their_defaults_and_choices(release):
    flags = json.loads(json.dumps(released.flags()))
    for name, old in PROMISES[release]["flags"].items():
        new = flags[name]
        assert (new["default"], new["nargs"]) == (old["default"], old["nargs"]), name
        assert not new["choices"] or set(old["choices"] or [None]) <= set(new["choices"]), name
    assert all(
        PROMISES[release]["flags"][name]["required"] for name in flags if flags[name]["required"] and "--" in name
    )


@pytest.mark.parametrize(("release", "env_id", "scenario", "batched"), EPISODES)
def test_seeded_episodes(release, env_id, scenario, batched):
    key = env_id, scenario, batched
    observations, rewards = released.episode(*key)
    assert gymnasium.spec(env_id).kwargs == PROMISES[release]["ids"][env_id]
    np.testing.assert_allclose(observations, ARRAYS[release][f"{key} observations"], rtol=1e-6, atol=1e-7)
    residual = 1e-12 if "Schedule" in env_id else 0  # mJ: all that the solver spends in a frame with nothing to do
    np.testing.assert_allclose(rewards, ARRAYS[release][f"{key} rewards"], rtol=1e-6, atol=residual)


def test_scores_on_the_standard_set():
    scores = released.scores()
    for release in RELEASES:
        for name, old in PROMISES[release]["scores"].items():
            assert scores[name] == pytest.approx(old, rel=1e-4), (release, name)


def test_scores_on_the_standard_queue_episodes():
    scores = released.queue_scores()
    for name, old in PROMISES["de74075"]["queues"].items():
        assert scores[name] == pytest.approx(old, rel=1e-4), name


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="model.zip holds pickles of Python 3.11")
@pytest.mark.parametrize("algo", released.ALGORITHMS)
@each_release
def test_saved_models_load_in_stable_baselines3(release, algo):
    model = {"sac": SAC, "td3": TD3}.get(algo, PPO).load(RELEASES[release] / f"{algo}.zip")
    actions, _ = model.predict(released.model_observations(), deterministic=True)
    np.testing.assert_allclose(actions, ARRAYS[release][f"{algo} actions"], atol=1e-5)


@pytest.mark.parametrize(("release", "name"), sorted(STORED_RUNS))
def test_stored_runs_act_as_they_did_and_resume(release, name, users_module, few_validation_draws):
    shutil.copytree(FILES[release] / f"run-{name}", "run")
    actions = released.actions_of(agents.load_agent("run", imports=released.IMPORTS))
    np.testing.assert_allclose(actions, ARRAYS[release][f"{name} trained"], atol=1e-4)
    steps = 320 if name == "dhp" else 256  # whole updates
    assert agents.resume("run", steps=steps, imports=released.IMPORTS).steps == steps


@pytest.mark.parametrize("name", released.ALL_RUNS)
def test_a_seeded_run_trains_as_it_did(name, users_module, blank_plots):
    released.command(f"train {released.ALL_RUNS[name]} --out run")
    actions = released.actions_of(agents.load_agent("run", imports=released.IMPORTS))
    for release in (release for release in FILES if (release, name) in STORED_RUNS):
        before, after = (ARRAYS[release][f"{name} {stage}"] for stage in ("untrained", "trained"))
        # Training amplifies rounding, so the error is measured against the change that training made.
        assert np.abs(actions - after).mean() < 0.05 * np.abs(before - after).mean()


@each_release_with_files
def test_a_stored_group_scores_as_it_did_and_takes_more_seeds(release, seeds_in_this_process, blank_plots):
    shutil.copytree(FILES[release] / "group", "group")
    released.command("evaluate group --baselines --draws 4 --out results")
    old, new = (load_summary(folder)["methods"]["group"] for folder in (FILES[release] / "results", "results"))
    assert new["value"] == pytest.approx(old["value"], rel=1e-4) and list(new["seeds"]) == list(old["seeds"])
    released.command("train --resume --out group --seeds 4 --jobs 1")
    actions = released.actions_of(agents.load_agent("group/seed-4"))
    np.testing.assert_allclose(actions, ARRAYS[release]["absolute trained"], atol=1e-3)


def test_stored_queue_decisions_score_as_they_did(blank_plots):
    stored = FILES["de74075"] / "queue-results"
    released.command(f"evaluate {stored / 'decisions.npz'} {released.QUEUES} --baselines --draws 2 --out results")
    old, new = (load_summary(folder)["methods"] for folder in (stored, "results"))
    assert len(old) == 3
    for name, row in old.items():
        assert new[f"decisions.npz: {name}"]["value"] == pytest.approx(row["value"], rel=1e-6)


PLOTS = {"results": "comparison", "suite": "suite", "sweep": "sweep", "group": "learning_curve"}
QUEUE_PLOTS = {"queue-results": "comparison", "queue-sweep": "sweep", "run-scheduler": "learning_curve"}


@pytest.mark.parametrize(
    ("release", "folder"), [*itertools.product(FILES, PLOTS), *itertools.product(["de74075"], QUEUE_PLOTS)]
)
def test_stored_results_are_drawn(release, folder):
    released.command(f"plot {FILES[release] / folder} --out plots")
    assert Path(f"plots/{(PLOTS | QUEUE_PLOTS)[folder]}.png").stat().st_size > 10_000


def test_stored_bounds_lie_above_todays_oracle(blank_plots):
    released.command("evaluate --no-agents --baselines --draws 2 --out results")
    for files in FILES.values():
        bounds = read_npz(files / "bounds.npz")["upper_bound"]
        assert 1 <= bounds.mean() / load_summary("results")["methods"]["oracle"]["value"] < 1.002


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
        "baselines.envs:TchebycheffReward",
        "agents.algorithms:Algorithm",
        "agents.algorithms:ALGORITHMS.get",
        "agents.group:GroupGradient",
        "agents.policies:EquivariantPolicy",
        "baselines.allocation.cones:Allocation",
        "baselines.allocation.duality:closed_forms",
        "baselines.allocation.solve:allocate",
        "baselines.scoring.methods:Baseline",
        "baselines.scoring.methods:BASELINES.get",
        "rismec_env.devices.accounting:frame_outcome",
        "rismec_env.devices.harvesters:HARVESTERS.get",
        "rismec_env.devices.harvesters.harvester:Harvester",
        "rismec_env.devices.harvesters.rational:power",
        "rismec_env.devices.radio:bit_rate",
        "rismec_env.envs.relative.env:RisMecAnyEnv",
        *(f"rismec_env.jit:{name}" for name in ("kernel", "subroutine", "record_type")),
        *(f"rismec_env.propagation.gains:{name}" for name in ("cascade_form", "power_gains")),
        "rismec_env.propagation.steering:steer",
        "agents.networks:NETWORKS.get",
        "agents.zoo:hyperparams.get",
        "rismec_env.devices.harvesters:Harvester",
        "rismec_env.envs.episode_kinds:EPISODE_KINDS.get",
        "rismec_env.objective:OBJECTIVES.get",
    ],
)
def test_the_paths_in_the_releases_docs_resolve(path):
    assert callable(pkgutil.resolve_name(path))
