"""RL Baselines3 Zoo: our hyperparameters for its PPO, and loading its runs for scoring.

The Zoo finds the hyperparameters in an installed rismec by this module's name:

    python -m rl_zoo3.train --env RisMecAny-v0 --gym-packages rismec_env --conf-file agents.zoo --eval-freq -1

`--env-kwargs 'scenario:"mine.toml"'` trains on another network. The Zoo's own evaluation is off, because five draws
cannot rank two models, and because it does not get the `env_kwargs` of this file.
"""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium
import stable_baselines3
import yaml
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecNormalize

from baselines import Policy
from baselines.envs.making import EnvMaker, spec_of
from rismec_env import InputError, Scenario
from rismec_env.errors import note, warn
from rismec_env.scenario import ScenarioLike, as_scenario
from rismec_env.user_code import OUR_PACKAGES, import_definitions, import_object

hyperparams = {
    "RisMecAny-v0": {
        "env_kwargs": {"scenario": "paper"},  # without one, each episode is another network
        "policy": "MlpPolicy",
        "policy_kwargs": {"log_std_init": -2.5},  # the usual 0 spreads the actions over all of [-1, 1]
        "n_timesteps": 200_000,
        "n_envs": 64,
        "n_steps": 32,
        "batch_size": 256,
        "n_epochs": 4,
        "gamma": 0.0,  # an episode is one frame
        "learning_rate": "lin_2e-4",
    },
}
_CONTRIB_ALGORITHMS = {"ars": "ARS", "crossq": "CrossQ", "ppo_lstm": "RecurrentPPO", "tqc": "TQC", "trpo": "TRPO"}
_ARGUMENTS = ("algo", "env", "env_kwargs", "gym_packages", "trained_agent")  # those of args.yml that matter here
_WRAPPER_SETTINGS = ("env_wrapper", "vec_env_wrapper", "frame_stack")
# Only training reads these. The Zoo's schedules need it installed, and a replay buffer takes gigabytes.
_TRAINING_ONLY = {"learning_rate": 0.0, "lr_schedule": None, "clip_range": 0.0, "clip_range_vf": None, "buffer_size": 1}


@dataclass(frozen=True)
class ZooPolicy(Policy):
    """A trained model, and the one that its training started from."""

    untrained_model: BaseAlgorithm | None = None

    def untrained(self) -> Policy | None:
        return (
            None if self.untrained_model is None else replace(self, function=self.untrained_model, untrained_model=None)
        )


def load_zoo_run(folder: str | os.PathLike[str], scenario: ScenarioLike = None) -> Policy:
    """The final model in a folder such as logs/ppo/RisMecAny-v0_1. It holds pickles, so open only your own.

    The Zoo stores only the name of a scenario file. `scenario` stands in for one that is not found.
    """
    found = list(Path(folder).glob("*/args.yml"))
    if len(found) != 1:
        raise InputError(f"{folder} is not a run of RL Baselines3 Zoo, such as logs/ppo/RisMecAny-v0_1")
    settings_folder = found[0].parent
    arguments = _read_settings(settings_folder / "args.yml", _ARGUMENTS)
    config = _read_settings(settings_folder / "config.yml", ())
    if wrappers := [name for name in _WRAPPER_SETTINGS if config.get(name)]:
        raise InputError(
            f"{folder} was trained with {' and '.join(wrappers)}: load its model yourself, and give it to "
            "score_policy with an env= that has the same wrappers"
        )
    weights = Path(folder, f"{settings_folder.name}.zip")
    if not weights.is_file():
        raise InputError(f"{folder} has not finished: it has no {weights.name}")
    # In the Zoo, --env-kwargs replaces the file's as a whole.
    options = dict(arguments["env_kwargs"] or config.get("env_kwargs") or {})
    if isinstance(options.get("scenario"), str):
        options["scenario"] = _trained_scenario(options["scenario"], settings_folder / "args.yml", scenario)

    def load() -> BaseAlgorithm:
        env = _training_env(settings_folder, arguments, options, bool(config.get("normalize")))
        algorithm = _algorithm(arguments["algo"])
        try:
            return algorithm.load(weights, env, device="cpu", custom_objects=_TRAINING_ONLY, force_reset=False)
        except ValueError as error:
            raise InputError(f"{weights} is damaged, or its scenario has changed since: {error}") from None

    # A run that went on from another model does not hold the weights that it started from.
    return ZooPolicy(load(), untrained_model=None if arguments["trained_agent"] else _forget_training(load()))


def _read_settings(path: Path, needed: Iterable[str]) -> dict[str, Any]:
    """The Zoo writes Python objects into its YAML files."""
    try:
        settings = dict(yaml.unsafe_load(path.read_bytes()) or {})
    except (OSError, TypeError, ValueError, yaml.YAMLError) as error:
        raise InputError(f"{path} cannot be read: {error}") from None
    if not settings:
        raise InputError(f"{path} is empty")
    if missing := [name for name in needed if name not in settings]:
        raise InputError(f"{path} is damaged: it has no {', '.join(missing)}")
    return settings


def _trained_scenario(name: str, record: Path, stand_in: ScenarioLike) -> Scenario:
    """`record` is the file that names it, which the Zoo wrote when training began."""
    if Path(name).is_file() and Path(name).stat().st_mtime > record.stat().st_mtime:
        warn(f"{name} is newer than {record}, so it may no longer be the scenario that the run was trained on")
    try:
        return Scenario.load(name)
    except InputError as error:
        if stand_in is None:
            raise InputError(f"{record} names the scenario {name}. If it has moved, give --scenario: {error}") from None
    note(f"note: {record} names the scenario {name}, which does not load, so the one given stands in for it")
    return as_scenario(stand_in)


def _algorithm(name: str) -> type[BaseAlgorithm]:
    if name in _CONTRIB_ALGORITHMS:
        return import_object(f"sb3_contrib:{_CONTRIB_ALGORITHMS[name]}")  # type: ignore[return-value]
    return getattr(stable_baselines3, name.upper())


def _training_env(settings: Path, arguments: dict[str, Any], options: dict[str, Any], normalised: bool) -> VecEnv:
    for package in arguments["gym_packages"]:
        if package not in OUR_PACKAGES:
            import_definitions(package)
    env = DummyVecEnv([partial(gymnasium.make, spec_of(arguments["env"]), **options)])
    EnvMaker(env.envs[0])  # refuses an env that is not built on ours
    if not normalised:
        return env
    statistics = settings / "vecnormalize.pkl"
    try:
        return VecNormalize.load(str(statistics), env)
    except (OSError, AssertionError) as error:
        raise InputError(f"the run was trained under VecNormalize, but {statistics} does not load: {error}") from None


def _forget_training(model: BaseAlgorithm) -> BaseAlgorithm:
    """Draw the first weights again from the model's seed, and reset the statistics of its observations."""
    model._setup_model()
    normaliser = model.get_vec_normalize_env()
    if normaliser is not None and normaliser.norm_obs:
        normaliser.obs_rms = RunningMeanStd(shape=normaliser.observation_space.shape or ())  # type: ignore[assignment]
    return model
