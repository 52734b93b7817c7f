"""The algorithms: each is a Stable-Baselines3 class with its tuned defaults, and takes any network."""

import inspect
from dataclasses import dataclass, replace

from stable_baselines3 import A2C, DDPG, PPO, SAC, TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.policies import BasePolicy

from agents.dhp import BUFFER_SIZE, GRADIENT_STEPS, DualHeuristic
from agents.gradient import ModelGradient
from agents.group import GroupGradient
from agents.hyperparameters import Hyperparameters, Parameters, parameter_like, parameters_of
from agents.policies import (
    Designed,
    EquivariantPolicy,
    EquivariantSACPolicy,
    EquivariantTD3Policy,
    GroupPolicy,
    around_controller,
)
from baselines.scoring.running.actors import MODEL_PACKAGES
from rismec_env import InputError
from rismec_env.user_code import name_of, package_of

# Training itself reads these. The others go to the algorithm's class.
TRAINING_OPTIONS = {
    "n_envs": 512,
    "width": 48,
    "rounds": 3,
    "initial_noise": 0.35,
    "final_noise": 0.08,
    "feasible_bonus": 0.0,
    "relative": False,
}
# The same for on-policy algorithms. A run has them only where its network or its user sets them.
ON_POLICY_OPTIONS = {"replicas": 1, "standardise": False, "keep_best": False}
_APPLIED_TO_THE_MODEL = ("actor_rate", "box_penalty")  # by `build_model`, where an algorithm's defaults have them
_OF_ROLLOUTS = ("n_steps", "n_epochs", "clip_range", "gae_lambda")  # off-policy, n_steps means n-step returns
_BASE_CLASSES = (BaseAlgorithm, OnPolicyAlgorithm, OffPolicyAlgorithm)
_NOT_SETTABLE = {
    *("policy", "env", "seed", "device", "verbose", "tensorboard_log", "_init_setup_model", "stats_window_size"),
    *("use_sde", "sde_sample_freq", "use_sde_at_warmup", "action_noise", "optimize_memory_usage"),
    *(f"{kind}_buffer_{part}" for kind in ("rollout", "replay") for part in ("class", "kwargs")),
}


@dataclass(frozen=True)
class FallingRate:
    """A learning rate that falls linearly towards 0. Saved models refer to this class by name.

    Stable-Baselines3 asks for the rate after it has counted an update's steps, which would leave nothing for the
    last update. `lead` is one update's share of the run, so that the rate is that of the update's start.
    """

    initial: float
    lead: float = 0.0

    def __call__(self, progress_remaining: float) -> float:
        return self.initial * min(max(progress_remaining + self.lead, 0.0), 1.0)


@dataclass(frozen=True)
class Algorithm:
    """`policy` is one of `agents.policies`, which take any network, or a class that is a network itself."""

    model: type[BaseAlgorithm]
    policy: type[BasePolicy] | None
    steps: int
    hyperparameters: Hyperparameters
    prefers_relative: bool = False  # whether the relative network is its usual one on RisMec-v0

    @property
    def on_policy(self) -> bool:
        return issubclass(self.model, OnPolicyAlgorithm)

    @property
    def off_policy(self) -> bool:
        return issubclass(self.model, OffPolicyAlgorithm)

    @property
    def tries_actions(self) -> bool:
        """Whether it tries several actions on each draw, and keeps no buffer of observations."""
        return getattr(self.model, "tries_actions", False)

    @property
    def learns_prices(self) -> bool:
        """Whether it learns from the marginal costs of frames that are solved at its prices."""
        return getattr(self.model, "learns_prices", False)

    @property
    def differentiates_the_model(self) -> bool:
        """Whether it follows the gradient of `simulate`, and takes no step of an env."""
        return getattr(self.model, "differentiates_the_model", False)

    @property
    def needs_continuous_actions(self) -> bool:
        return self.tries_actions or issubclass(self.model, SAC | TD3)

    @property
    def plain_policy(self) -> type[BasePolicy]:
        """The policy that has a network of its own."""
        if self.policy is not None and not issubclass(self.policy, Designed):
            return self.policy
        aliases = self.model.policy_aliases
        if not aliases:
            raise InputError(f"{name_of(self.model)} has no policy_aliases: give it one for MlpPolicy")
        return aliases.get("MlpPolicy") or next(iter(aliases.values()))

    @property
    def controlled_policy(self) -> type[BasePolicy] | None:
        """The policy that takes any of our networks or a user's module, or None if there is none."""
        if self.policy is None:
            return around_controller(self.plain_policy)
        return self.policy if issubclass(self.policy, Designed) else None

    def model_parameters(self) -> Parameters:
        return parameters_of(self.model, leading=2)

    def accepted(self) -> Parameters:
        """Every hyperparameter that can be set."""
        defaults = TRAINING_OPTIONS | (ON_POLICY_OPTIONS if self.on_policy else {}) | self.hyperparameters
        own = {name: parameter_like(name, default) for name, default in defaults.items()}
        return own | {name: value for name, value in self.model_parameters().items() if name not in _NOT_SETTABLE}

    def steps_per_update(self, hyperparameters: Hyperparameters) -> int:
        name = "group_size" if self.tries_actions else "train_freq" if self.off_policy else "n_steps"
        per_env = hyperparameters.get(name, 1)
        return int(hyperparameters["n_envs"] * (per_env if isinstance(per_env, int) else 1))


# All defaults were tuned on validation draws of the default scenario. One frame needs no discount, so gamma is 0.
_ON_POLICY = TRAINING_OPTIONS | {"learning_rate": 1.5e-3, "gamma": 0.0, "n_steps": 8, "batch_size": 512}
_OFF_POLICY = TRAINING_OPTIONS | {
    "n_envs": 128,
    "learning_rate": 1.5e-3,
    "gamma": 0.0,
    "buffer_size": 100_000,
    "learning_starts": 5000,
    "batch_size": 256,
    "train_freq": 1,
    "gradient_steps": 1,
    "tau": 0.02,
    "actor_rate": 0.3,
}
_A2C = {"learning_rate": 1e-3, "box_penalty": 0.05, "gamma": 0.0, "n_steps": 1, "use_rms_prop": False}
_GROUP = {"n_envs": 256, "n_steps": 1, "learning_rate": 2e-3, "group_size": 16, "final_noise": 0.03}
_DHP = {  # tuned on validation episodes of the five queue tasks
    "width": 32,
    "initial_noise": 0.13,
    "final_noise": 0.05,
    "n_envs": 64,
    "n_steps": 40,
    "learning_rate": 3e-3,
    "batch_size": 512,
    "buffer_size": BUFFER_SIZE,
    "gradient_steps": GRADIENT_STEPS,
    "max_grad_norm": 10.0,
}
# Many small updates beat fewer large ones in the same minutes. Below 128 draws, an update is hardly quicker.
_GRADIENT = {"n_envs": 128, "n_steps": 25, "learning_rate": 4e-3, "max_grad_norm": 1.0}
ALGORITHMS = {
    "ppo": Algorithm(
        PPO, EquivariantPolicy, 700_000, _ON_POLICY | {"n_epochs": 2, "max_grad_norm": 1.0}, prefers_relative=True
    ),
    "a2c": Algorithm(A2C, EquivariantPolicy, 800_000, TRAINING_OPTIONS | _A2C | {"normalize_advantage": True}),
    "sac": Algorithm(SAC, EquivariantSACPolicy, 300_000, _OFF_POLICY | {"ent_coef": 0.003}),
    "td3": Algorithm(TD3, EquivariantTD3Policy, 400_000, _OFF_POLICY | {"final_noise": 0.15}),
    "ddpg": Algorithm(DDPG, EquivariantTD3Policy, 300_000, _OFF_POLICY | {"final_noise": 0.15}),
    "group": Algorithm(GroupGradient, GroupPolicy, 10_000_000, TRAINING_OPTIONS | _GROUP | {"max_grad_norm": 2.0}),
    "dhp": Algorithm(DualHeuristic, EquivariantPolicy, 300_000, TRAINING_OPTIONS | _DHP),
    "gradient": Algorithm(ModelGradient, EquivariantPolicy, 512_000, TRAINING_OPTIONS | _GRADIENT),
}
BUILT_IN = dict(ALGORITHMS)  # as shipped, whatever a user registers or replaces


def algorithm_for(model: object) -> Algorithm:
    """For any Stable-Baselines3 class. A subclass of one of ours gets its parent's defaults, for a fair comparison."""
    if not (inspect.isclass(model) and issubclass(model, BaseAlgorithm)):
        raise InputError(f"an algorithm is a Stable-Baselines3 algorithm class, and {name_of(model)} is not")
    built_in = {entry.model: entry for entry in BUILT_IN.values()}
    parent = next((built_in[cls] for cls in model.__mro__ if cls in built_in), None)
    if parent is None:
        like = BUILT_IN["sac" if issubclass(model, OffPolicyAlgorithm) else "ppo"]
        usual = TRAINING_OPTIONS
        if issubclass(model, OffPolicyAlgorithm):
            usual = like.hyperparameters
        elif issubclass(model, OnPolicyAlgorithm):
            usual = _ON_POLICY
        parent = Algorithm(model, None, like.steps, usual)
    elif model.policy_aliases.get("MlpPolicy") is not parent.model.policy_aliases["MlpPolicy"]:
        parent = replace(parent, policy=None)
    taken = {*parameters_of(model, leading=2), *TRAINING_OPTIONS, *_APPLIED_TO_THE_MODEL}
    defaults = {name: value for name, value in parent.hyperparameters.items() if name in taken}
    for name in parameters_of(model, leading=2).keys() & defaults.keys():
        if not means_the_usual(model, name):
            del defaults[name]
    return replace(parent, model=model, hyperparameters=defaults | changed_defaults(model))


def _library_parent(model: type[BaseAlgorithm]) -> type[BaseAlgorithm]:
    return next(cls for cls in model.__mro__ if issubclass(cls, BaseAlgorithm) and package_of(cls) in MODEL_PACKAGES)


def means_the_usual(model: type[BaseAlgorithm], name: str) -> bool:
    """Whether a default of ours with this name is meant for the argument of that name that `model` may have."""
    if name in TRAINING_OPTIONS:
        return True
    if name in ON_POLICY_OPTIONS:
        return name not in parameters_of(model, leading=2)
    if name in _OF_ROLLOUTS and not issubclass(model, OnPolicyAlgorithm):
        return False
    parent = _library_parent(model)
    # What a subclass adds to a whole algorithm is its own. One that is written from a base class uses the usual names.
    return parent in _BASE_CLASSES or name in parameters_of(parent, leading=2)


def changed_defaults(model: type[BaseAlgorithm]) -> Hyperparameters:
    """The defaults that a subclass changes from those of the library's class that it extends. They win over ours."""
    inherited = parameters_of(_library_parent(model), leading=2)
    return {
        name: parameter.default
        for name, parameter in parameters_of(model, leading=2).items()
        if name in inherited
        and name not in _NOT_SETTABLE
        and inherited[name].default not in (parameter.default, parameter.empty)
        and isinstance(parameter.default, int | float | str)
    }
