"""What a run was asked to do."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from agents.algorithms import (
    ALGORITHMS,
    BATTERY,
    FAMILY,
    FAMILY_STEPS,
    FINE_TUNING,
    LONGER,
    MLP,
    RELATIVE,
    idle_hyperparameters,
    steps_per_update,
)
from agents.families import ANY
from baselines.envs import bare_id, env_defaults, require_one_known_frame
from baselines.goals import Goal
from rismec_env import InputError, Scenario
from rismec_env.errors import note, require_choice, warn
from rismec_env.limits import require_count
from rismec_env.objective import require_demand

POLICIES = ("equivariant", "mlp")
_COUNTS = {
    "n_envs": (2, 65_536),
    "width": (1, 2048),
    "rounds": (1, 32),
    "n_steps": (1, 65_536),
    "batch_size": (2, 2**20),
    "n_epochs": (1, 1000),
    "buffer_size": (1, 10**8),
    "learning_starts": (0, 10**12),
    "train_freq": (1, 10**6),
    "gradient_steps": (-1, 10**6),
    "policy_delay": (1, 1000),
    "target_update_interval": (1, 10**6),
    "group_size": (2, 1024),
}
_POSITIVE = ("learning_rate", "initial_noise", "final_noise", "clip_range", "max_grad_norm", "tau")
_SHARES = ("gamma", "gae_lambda", "tau")


@dataclass(frozen=True)
class Settings:
    """Complete, with every default filled in, so that a stored run does not depend on later defaults."""

    algo: str
    env: str
    policy: str
    objective: str
    alpha: float | None
    steps: int
    seed: int
    hyperparameters: dict[str, Any]

    def __post_init__(self) -> None:
        require_choice("algorithm", self.algo, ALGORITHMS)
        require_choice("policy", self.policy, POLICIES)
        require_choice("objective", self.goal.objective, ("efficiency", "throughput", "tchebycheff"))
        # Stored as plain numbers, which JSON can hold.
        object.__setattr__(self, "steps", require_count("steps", self.steps, least=0, most=10**12))
        object.__setattr__(self, "seed", require_count("seed", self.seed, least=0, most=2**32 - 1))
        object.__setattr__(self, "alpha", self.goal.alpha)
        for name in ("width", "rounds"):
            require_count(name, self.hyperparameters[name], *_COUNTS[name])

    @property
    def goal(self) -> Goal:
        return Goal(self.objective, alpha=self.alpha)

    @property
    def battery(self) -> bool:
        return bool(env_defaults(self.env)["battery"])

    @property
    def relative(self) -> bool:
        return bool(self.hyperparameters.get("relative"))

    @property
    def training_env(self) -> str:
        """The relative network learns in its own terms, and is translated to those of `env`."""
        return ANY if self.relative else self.env

    @property
    def favours_bits(self) -> bool:
        return self.objective == "throughput"


def choose_settings(
    scenario: Scenario,
    algo: str = "ppo",
    env: str = "RisMec-v0",
    policy: str = "equivariant",
    objective: str | None = None,
    alpha: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    hyperparameters: Mapping[str, Any] | None = None,
    family: bool = False,
    start: Settings | None = None,
) -> Settings:
    """Fill in the defaults, and refuse combinations that cannot work. `start` is the run whose weights it takes."""
    require_choice("algorithm", algo, ALGORITHMS)
    algorithm, options = ALGORITHMS[algo], env_defaults(env)
    changes, accepted = (BATTERY if options["battery"] else {}) | (MLP if policy == "mlp" else {}), algorithm.accepted()
    objective, name, asked = objective or options["objective"], bare_id(env), dict(hyperparameters or {})
    # Where it is not asked for, the relative network serves only the runs that it is known to improve.
    usual = (algo, name, objective) == ("ppo", "RisMec-v0", "efficiency") and not scenario.csi_error
    relative = policy == "equivariant" and (usual or name == ANY) if start is None else start.relative
    if _checked("relative", asked.get("relative", relative), False):
        changes |= RELATIVE | (FAMILY if family and algo == "group" else {})
    if start is not None:
        changes |= FINE_TUNING | {key: start.hyperparameters[key] for key in ("width", "rounds")}
    chosen = algorithm.hyperparameters | {key: value for key, value in changes.items() if key in accepted}
    for key, value in asked.items():
        require_choice(f"{algo} hyperparameter", key, accepted)
        chosen[key] = _checked(key, value, accepted[key])
    if steps is None and family and algo == "group":
        steps = FAMILY_STEPS
    if steps is None:
        steps = algorithm.steps * (LONGER if scenario.csi_error or policy == "mlp" else 1)
    settings = Settings(algo, name, policy, objective, alpha, steps, seed, chosen)

    if settings.relative and (algorithm.off_policy or policy == "mlp" or name not in ("RisMec-v0", ANY)):
        raise InputError(
            f"the relative network takes ppo, a2c or group, on RisMec-v0 or {ANY}; others need --policy mlp there"
        )
    if name == ANY and policy == "equivariant" and not settings.relative:
        raise InputError(f"on {ANY}, the equivariant policy is the relative network: it needs relative=true")
    if family and objective == "tchebycheff":
        raise InputError("the tchebycheff objective needs one network: give a scenario")
    require_demand(scenario, objective)
    if objective == "tchebycheff":
        require_one_known_frame(scenario, settings.battery)
    if options.get("phases") == "levels" and algo not in ("ppo", "a2c"):
        raise InputError(f"{algo} needs continuous actions: use RisMecPhases-v0, which rounds them to the levels")
    if algo == "group" and (objective == "tchebycheff" or chosen["group_size"] % 2):
        raise InputError("group needs the efficiency or throughput objective, and an even group_size")
    return settings


def report_surprises(settings: Settings, asked: Iterable[str], done: int = 0) -> None:
    """Say where a run will not do quite what its settings, of which the user chose `asked`, suggest."""
    chosen, idle = settings.hyperparameters, idle_hyperparameters(settings.algo, settings.policy, settings.battery)
    for name in idle.intersection(asked):
        warn(f"{name} has no effect on {settings.algo} with the {settings.policy} policy on {settings.env}")
    update = steps_per_update(settings.algo, chosen)
    total = done + math.ceil(max(settings.steps - done, 0) / update) * update
    if total != settings.steps and "steps" in asked:
        reason = f"each update takes {update:,}" if total > done else "it has taken those already"
        note(f"note: the run will have {total:,} steps and not {settings.steps:,}, because {reason}")
    if 0 < total <= chosen.get("learning_starts", 0):
        warn(f"nothing will be learned in {total:,} steps, because learning_starts is {chosen['learning_starts']:,}")


def _checked(name: str, value: Any, default: Any) -> Any:
    if isinstance(default, bool):
        require_choice(f"value of {name}", str(value).lower(), ("true", "false"))
        return str(value).lower() == "true"
    if name in ("ent_coef", "target_entropy") and str(value).startswith("auto"):
        return value
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{name} must be a number, not {value!r}")
    if name in _COUNTS:
        return require_count(name, int(number) if number.is_integer() else number, *_COUNTS[name])
    if (
        (number < 0 and name != "target_entropy")
        or (number == 0 and name in _POSITIVE)
        or (number > 1 and name in _SHARES)
    ):
        raise InputError(f"{name} cannot be {value}")
    return number
