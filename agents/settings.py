"""What a run was asked to do, and the defaults that fill in the rest."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from gymnasium.spaces import Box
from stable_baselines3 import PPO, TD3

from agents.algorithms import TRAINING_OPTIONS, changed_defaults
from agents.hyperparameters import COUNTS, Hyperparameters, Parameters, checked, parameters_of
from agents.networks.scheduler import sets_prices
from agents.parts import Parts
from baselines.envs.utopia_reward import require_objective_fits
from baselines.envs.wrappers import layers_of
from baselines.goals import Goal
from rismec_env import InputError, Scenario
from rismec_env.errors import note, require_choice, warn
from rismec_env.limits import require_count
from rismec_env.objective import scored_objectives

MOST_STEPS = 10**12
FINE_TUNING = {"learning_rate": 2e-4, "initial_noise": 0.12}  # gentle, so that a run keeps what its start knows
NOISY_STEPS_FACTOR = 3  # under csi_error the rewards are noisy, so a run gets more steps
# What training itself gives to a policy's constructor.
_GIVEN_TO_POLICIES = ("observation_space", "action_space", "lr_schedule", "use_sde")


@dataclass(frozen=True)
class Settings:
    """Complete, with every default filled in, so that a stored run does not depend on later defaults."""

    algo: str
    env: str
    policy: str  # the network
    objective: str
    alpha: float | None
    steps: int
    seed: int
    hyperparameters: Hyperparameters
    reward: str | None = None

    def __post_init__(self) -> None:
        require_choice("objective", self.goal.objective, scored_objectives())
        # Stored as plain numbers, which JSON can hold.
        object.__setattr__(self, "steps", require_count("steps", self.steps, least=0, most=MOST_STEPS))
        object.__setattr__(self, "seed", require_count("seed", self.seed, least=0, most=2**32 - 1))
        object.__setattr__(self, "alpha", self.goal.alpha)
        for name in ("width", "rounds"):
            require_count(name, self.hyperparameters[name], *COUNTS[name])

    @property
    def goal(self) -> Goal:
        return Goal(self.objective, alpha=self.alpha)

    @property
    def relative(self) -> bool:
        return self.policy == "relative"


def choose_settings(
    parts: Parts,
    scenario: Scenario,
    goal: Goal,
    steps: int | None,
    seed: int,
    hyperparameters: Mapping[str, object],
    family: bool,
    start: Settings | None = None,
) -> Settings:
    """Fill in the defaults, and refuse combinations that cannot work. `start` is the run whose weights it takes."""
    _require_compatible(parts, scenario, goal)
    chosen = with_hyperparameters(parts, _default_hyperparameters(parts, family, start), hyperparameters)
    chosen["relative"] = parts.names.network == "relative"
    for name, parameter in parts.algorithm.accepted().items():
        if parameter.default is parameter.empty and name not in chosen:
            raise InputError(f"{parts.names.algorithm} has no default for {name}: give it with --hp {name}=VALUE")
    if steps is None and family and parts.algorithm.tries_actions:
        steps = getattr(parts.algorithm.model, "family_steps", None)
    if steps is None:
        steps = parts.algorithm.steps * max(parts.network.steps_factor, NOISY_STEPS_FACTOR if scenario.csi_error else 1)
    names = parts.names
    return Settings(
        names.algorithm, names.env, names.network, goal.objective, goal.alpha, steps, seed, chosen, names.reward
    )


def _default_hyperparameters(parts: Parts, family: bool, start: Settings | None) -> Hyperparameters:
    """The algorithm's, as changed by the episodes, the network and the start, where the algorithm has them."""
    kind = parts.env.kind
    changes: Hyperparameters = {}
    if kind.sequential:
        changes["gamma"] = kind.discount
    if kind.gae_lambda is not None:
        changes["gae_lambda"] = kind.gae_lambda
    if not parts.algorithm.learns_prices:  # a network's changes are for algorithms that follow rewards
        changes |= parts.network.hyperparameters
    if family and parts.varies_sizes:
        changes |= parts.network.on_family or {}
    changes |= changed_defaults(parts.algorithm.model)
    if start is not None:
        shape = ("width", "rounds", "policy_kwargs")
        changes |= FINE_TUNING | {name: value for name, value in start.hyperparameters.items() if name in shape}
    accepted = parts.algorithm.accepted()
    return (
        TRAINING_OPTIONS
        | parts.algorithm.hyperparameters
        | {name: value for name, value in changes.items() if name in accepted}
    )


def _network_parameters(parts: Parts) -> Parameters:
    """The further arguments of the user's module, or of the policy's class."""
    cls = parts.network.takes_options(parts.algorithm)
    parameters = {} if cls is None else parameters_of(cls, leading=2)
    return {name: parameter for name, parameter in parameters.items() if name not in _GIVEN_TO_POLICIES}


def with_hyperparameters(parts: Parts, base: Hyperparameters, asked: Mapping[str, object]) -> Hyperparameters:
    """`base` with the user's changes. Those that the network takes are gathered in `policy_kwargs`."""
    of_algorithm = parts.algorithm.accepted()
    of_network = _network_parameters(parts)
    chosen = dict(base)
    options = dict(base.get("policy_kwargs") or {})
    for name, value in asked.items():
        require_choice(f"{parts.names.algorithm} hyperparameter", name, [*of_algorithm, *of_network])
        if name in of_network and (name in TRAINING_OPTIONS or name not in of_algorithm):
            options[name] = checked(of_network[name], value, known_name=False)
        elif name == "policy_kwargs":
            given = checked(of_algorithm[name], value)
            for option, setting in given.items() if isinstance(given, dict) else ():
                if not of_network:
                    raise InputError(f"the {parts.names.network} network takes no policy_kwargs: set width and rounds")
                require_choice(f"argument of the {parts.names.network} network", option, of_network)
                options[option] = checked(of_network[option], setting, known_name=False)
        else:
            chosen[name] = checked(of_algorithm[name], value)
            if name in of_network:
                warn(f"{name} goes to the algorithm: give the network's as policy_kwargs={{'{name}': ...}}")
    for name, parameter in of_network.items():
        if parameter.default is parameter.empty and name not in options:
            raise InputError(f"{parts.names.network} has no default for {name}: give it with --hp {name}=VALUE")
    return chosen | {"policy_kwargs": options} if options else chosen


def _require_compatible(parts: Parts, scenario: Scenario, goal: Goal) -> None:
    algorithm = parts.algorithm
    env = parts.env
    parts.network.check(algorithm, env)
    require_objective_fits(scenario, goal, env.kind)
    if not isinstance(env.sample.action_space, Box) and algorithm.needs_continuous_actions:
        raise InputError(
            f"{parts.names.algorithm} needs continuous actions: use RisMecPhases-v0, which rounds them to the levels"
        )
    if algorithm.tries_actions and not env.kind.has_demand:
        raise InputError(
            f"{parts.names.algorithm} judges an action by its own frame and the energy that it leaves, and so cannot "
            f"learn {env.kind.name} episodes: use another algorithm"
        )
    if isinstance(env.sample.action_space, Box) and not env.sample.action_space.is_bounded():
        raise InputError(
            f"{' or '.join(env.acting_layers)} gives {env.name} unbounded actions, which Stable-Baselines3 refuses. "
            "Our envs clip their actions themselves, so they need no ClipAction"
        )
    if algorithm.tries_actions and not env.is_plain:
        raise InputError(
            f"{parts.names.algorithm} tries several actions on each draw without a step, which would pass by the code "
            f"of {env.name}: use another algorithm"
        )
    if algorithm.learns_prices:
        _require_marginal_costs(parts)
    for layer in layers_of(env.sample):
        if hasattr(layer, "obs_rms"):
            raise InputError(
                f"{env.name} has {type(layer).__name__}, whose running statistics a run does not store, so its agent "
                "could not be scored as it was trained: use a fixed TransformObservation, or normalise in the network"
            )


def _require_marginal_costs(parts: Parts) -> None:
    start = f"{parts.names.algorithm} learns from the marginal costs of the frames that RisMecSchedule-v0 solves"
    if not sets_prices(parts.env):
        raise InputError(f"{start}, and {parts.env.name} has none: use --env RisMecSchedule-v0, or another algorithm")
    if not parts.env.is_plain:
        raise InputError(f"{start}, which would pass by the code of {parts.env.name}: use another algorithm")
    if parts.reward is not None:
        raise InputError(f"{start}, and so cannot follow the reward {parts.names.reward}: use another algorithm")


def idle_hyperparameters(parts: Parts) -> set[str]:
    """Those that are accepted, and have no effect in such a run."""
    algorithm = parts.algorithm
    idle = set(parts.network.unused)
    if parts.reward is not None or algorithm.learns_prices:
        idle.add("feasible_bonus")
    if algorithm.learns_prices:
        idle |= set(parameters_of(PPO, leading=2)) - {*algorithm.hyperparameters, "gae_lambda", "policy_kwargs"}
    if algorithm.tries_actions:
        used = {
            *TRAINING_OPTIONS,
            "learning_rate",
            "group_size",
            "max_grad_norm",
            "box_penalty",
            "soft_limit",
            "policy_kwargs",
        }
        if parts.env.kind.sequential and parts.network.values_stored_energy:
            used |= {"gamma", "vf_coef"}
        idle |= set(parameters_of(PPO, leading=2)) - used
    elif algorithm.on_policy and parts.network.own_noise:
        idle |= {"final_noise", "box_penalty"}
    elif not algorithm.on_policy and not issubclass(algorithm.model, TD3):  # such as SAC, which learns its noise
        idle |= {"initial_noise", "final_noise"}
    return idle - set(_network_parameters(parts))


def report_surprises(settings: Settings, parts: Parts, asked: Iterable[str], done: int = 0) -> None:
    """Say where a run will not do quite what its settings, of which the user chose `asked`, suggest."""
    chosen = settings.hyperparameters
    for name in idle_hyperparameters(parts).intersection(asked):
        warn(f"{name} has no effect on {settings.algo} with the {settings.policy} network on {settings.env}")
    update = parts.algorithm.steps_per_update(chosen)
    total = done + math.ceil(max(settings.steps - done, 0) / update) * update
    if total != settings.steps and "steps" in asked:
        reason = f"each update takes {update:,}" if total > done else "it has taken those already"
        note(f"note: the run will have {total:,} steps and not {settings.steps:,}, because {reason}")
    if 0 < total <= chosen.get("learning_starts", 0):
        warn(f"nothing will be learned in {total:,} steps, because learning_starts is {chosen['learning_starts']:,}")
