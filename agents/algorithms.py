"""The algorithms, their tuned defaults, and how a model is built from a run's settings."""

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np
from stable_baselines3 import A2C, DDPG, PPO, SAC, TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.noise import VectorizedActionNoise
from stable_baselines3.common.policies import BasePolicy

from agents.features import Design
from agents.group import GroupGradient
from agents.policies import EquivariantPolicy, EquivariantSACPolicy, EquivariantTD3Policy, GroupPolicy
from rismec_env import RisMecEnv
from rismec_env.jit import Array


@dataclass(frozen=True)
class Algorithm:
    model: type[BaseAlgorithm]
    policy: type[BasePolicy]
    steps: int
    hyperparameters: dict[str, Any]

    @property
    def off_policy(self) -> bool:
        return not issubclass(self.policy, EquivariantPolicy)

    def accepted(self) -> dict[str, Any]:
        """Every hyperparameter that can be set, with its default."""
        classes = [self.model, PPO] if self.model is GroupGradient else [self.model]
        parameters = [p for cls in classes for p in inspect.signature(cls.__init__).parameters.values()]
        plain = {p.name: p.default for p in parameters if isinstance(p.default, bool | int | float | str | None)}
        return {name: value for name, value in plain.items() if name not in _NOT_SETTABLE} | self.hyperparameters


# These are ours. The rest go to Stable-Baselines3.
OWN = {
    "n_envs": 512,
    "width": 48,
    "rounds": 3,
    "initial_noise": 0.35,
    "final_noise": 0.08,
    "feasible_bonus": 0.0,
    "relative": False,
}
ACTOR_WARM_UP = 0.15  # of the run
_NOT_SETTABLE = {
    *(
        "seed",
        "device",
        "verbose",
        "tensorboard_log",
        "policy_kwargs",
        "_init_setup_model",
        "stats_window_size",
    ),
    *("use_sde", "sde_sample_freq", "use_sde_at_warmup", "action_noise", "optimize_memory_usage"),
    *(f"{kind}_buffer_{part}" for kind in ("rollout", "replay") for part in ("class", "kwargs")),
}
_OFF_POLICY = OWN | {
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
ALGORITHMS = {
    "ppo": Algorithm(
        PPO,
        EquivariantPolicy,
        700_000,
        OWN
        | {
            "learning_rate": 1.5e-3,
            "gamma": 0.0,
            "n_steps": 8,
            "batch_size": 512,
            "n_epochs": 2,
            "max_grad_norm": 1.0,
        },
    ),
    "a2c": Algorithm(
        A2C,
        EquivariantPolicy,
        800_000,
        OWN
        | {
            "learning_rate": 1e-3,
            "box_penalty": 0.05,
            "gamma": 0.0,
            "n_steps": 1,
            "use_rms_prop": False,
            "normalize_advantage": True,
        },
    ),
    "sac": Algorithm(SAC, EquivariantSACPolicy, 300_000, _OFF_POLICY | {"ent_coef": 0.003}),
    "td3": Algorithm(TD3, EquivariantTD3Policy, 400_000, _OFF_POLICY | {"final_noise": 0.15}),
    "ddpg": Algorithm(DDPG, EquivariantTD3Policy, 300_000, _OFF_POLICY | {"final_noise": 0.15}),
    "group": Algorithm(
        GroupGradient,
        GroupPolicy,
        10_000_000,
        OWN
        | {
            "n_envs": 256,
            "n_steps": 1,
            "learning_rate": 2e-3,
            "group_size": 16,
            "final_noise": 0.03,
            "max_grad_norm": 2.0,
        },
    ),
}
# What changes when frames depend on one another, and for a plain MLP.
BATTERY = {"gamma": 0.85, "gae_lambda": 0.2}
MLP = {"width": 128, "learning_rate": 1e-3, "n_epochs": 4}
# For the relative network, and for it on a whole family of networks.
RELATIVE = {"relative": True, "width": 32, "soft_limit": 1.5}
FAMILY = {
    "width": 40,
    "rounds": 2,
    "learning_rate": 1.5e-3,
    "initial_noise": 0.3,
    "final_noise": 0.05,
    "max_grad_norm": 0.5,
}
FAMILY_STEPS = 80_000_000
FINE_TUNING = {"learning_rate": 2e-4, "initial_noise": 0.12}
# Times the usual steps: under csi_error rewards are noisy, and a plain MLP learns slowly from cheap steps.
LONGER = 3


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


class BatchNoise(VectorizedActionNoise):
    """Gaussian exploration for TD3 and DDPG, drawn for all envs at once."""

    def __init__(self, shape: tuple[int, ...], deviation: float) -> None:
        self.shape, self.deviation = shape, deviation

    def __call__(self) -> Array:
        return self.deviation * np.random.standard_normal(self.shape)  # noqa: NPY002 - the generator that SB3 seeds

    def reset(self, indices: Any = None) -> None:
        """The noise has no state."""


def steps_per_update(algo: str, hyperparameters: dict[str, Any]) -> int:
    per_env = "group_size" if algo == "group" else "train_freq" if ALGORITHMS[algo].off_policy else "n_steps"
    return int(hyperparameters["n_envs"] * hyperparameters[per_env])


def idle_hyperparameters(algo: str, policy: str, battery: bool) -> set[str]:
    """Those that are accepted, and have no effect in such a run."""
    idle = {"rounds"} if policy == "mlp" else set()
    if algo == "sac":
        idle |= {"initial_noise", "final_noise"}
    elif algo == "group":
        used = {*OWN, "learning_rate", "group_size", "max_grad_norm", "box_penalty"}
        used |= {"soft_limit"} if policy != "mlp" else set()
        used |= {"gamma", "vf_coef"} if battery and policy != "mlp" else set()
        idle |= set(ALGORITHMS[algo].accepted()) - used
    elif not ALGORITHMS[algo].off_policy:
        idle |= {"final_noise", "box_penalty"} if policy == "mlp" else set()
    return idle


def slow_the_actor(model: Any, share: float) -> None:
    """Give the actor `share` of the critic's learning rate, after a warm-up.

    An actor that follows an untrained critic runs into the corners of the action box, where tanh holds it.
    """

    def set_rate(optimiser: Any, *_: Any) -> None:
        remaining = model._current_progress_remaining
        for group in optimiser.param_groups:
            group["lr"] = model.lr_schedule(remaining) * share * min((1 - remaining) / ACTOR_WARM_UP, 1.0) ** 2

    model.actor.optimizer.register_step_pre_hook(set_rate)


def policy_recipe(
    algo: str, policy: str, hyperparameters: dict[str, Any], env: RisMecEnv, throughput: bool
) -> tuple[Any, dict[str, Any]]:
    """The policy's class and arguments."""
    algorithm, width = ALGORITHMS[algo], hyperparameters["width"]
    if policy == "mlp":
        noise = {} if algorithm.off_policy else {"log_std_init": float(np.log(hyperparameters["initial_noise"]))}
        return algorithm.model.policy_aliases["MlpPolicy"], {"net_arch": [width, width]} | noise
    coder = env.rules.coder
    allocates = coder.size > coder.phases.size
    design = Design(
        env.rules.scenario,
        coder.phases.kind,
        allocates,
        env.episodes.battery,
        throughput,
        width,
        hyperparameters["rounds"],
        bool(hyperparameters.get("relative")),
    )
    return algorithm.policy, {"design": design}
