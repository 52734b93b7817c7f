"""From what the user asks for to a run that is ready to start, with every default filled in. Nothing is written."""

import json
import math
import os
import platform
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3 import PPO, TD3
from stable_baselines3.common.policies import ActorCriticPolicy

from agents import runs
from agents.algorithms import BUILT_IN, TRAINING_OPTIONS, changed_defaults, means_the_usual
from agents.envs import passes_rewards_on
from agents.gradient import require_gradient
from agents.hyperparameters import Hyperparameters, Parameters, check_layers, checked, parameters_of
from agents.networks import NETWORKS, USUAL
from agents.networks.scheduler import sets_prices
from agents.parts import Chooser, Parts, choose_parts, model_source_digest
from agents.runs import Settings
from baselines.envs import schedule
from baselines.envs.making import EnvLike, core_of, layers_of
from baselines.goals import Goal
from baselines.scoring.implied_env import fields_set_by, implied_env, warn_of_unused_frames
from baselines.scoring.reports.folders import library_versions
from rismec_env import InputError, Scenario
from rismec_env.devices.harvesters import REGISTRY, harvester_digest, harvester_of
from rismec_env.envs import model_env
from rismec_env.envs.episode_kinds.queue import QUEUES, require_deadline
from rismec_env.envs.specs import DEFAULT_ID, DefaultId
from rismec_env.errors import note, require_choice, warn
from rismec_env.objective import usual_objective
from rismec_env.propagation.sources import ChannelsLike
from rismec_env.scenario import ScenarioLike, as_scenario
from rismec_env.user_code import name_of

FINE_TUNING = {"learning_rate": 2e-4, "initial_noise": 0.12}  # gentle, so that a run keeps what its start knows
NOISY_STEPS_FACTOR = 3  # under csi_error the rewards are noisy, so a run gets more steps
# What training itself gives to a policy's constructor.
_GIVEN_TO_POLICIES = ("observation_space", "action_space", "lr_schedule", "use_sde")


def plan_run(
    algo: object = "ppo",
    scenario: ScenarioLike = None,
    env: EnvLike = DEFAULT_ID,
    steps: int | None = None,
    seed: int = 0,
    policy: object = USUAL,
    objective: str | None = None,
    alpha: float | None = None,
    hyperparameters: Mapping[str, object] | None = None,
    channels: ChannelsLike = None,
    notes: Mapping[str, object] | None = None,
    init: str | os.PathLike[str] | None = None,
    ranges: Mapping[str, object] | None = None,
    reward: object = None,
) -> tuple[runs.Run, Parts]:
    """The arguments are those of `train`. The run has no folder yet."""
    env_is_implied = isinstance(env, DefaultId)
    if env_is_implied:
        env = implied_training_env(fields_set_by(scenario), algo, init)
    chooser = Chooser()
    maker = chooser.env(env)
    family = scenario is None and maker.scenario is None
    if ranges and not family:
        raise InputError(
            "ranges describe a family of networks, which is RisMecAny-v0 or RisMecScheduleAny-v0 with no scenario"
        )
    if family and not maker.is_ours:
        scenario = maker.core.rules.scenario  # it has the family's sizes
    played = maker.usual_scenario if scenario is None else as_scenario(scenario)
    if family and ranges and "deadline" in ranges and maker.kind == QUEUES:  # it sets the size of the action
        played = replace(played, deadline=core_of(maker.make(None, ranges=ranges)).rules.scenario.deadline)
    if env_is_implied:
        warn_of_unused_frames(played, maker.kind)
    goal = Goal(objective or usual_objective(played, maker.objective), alpha=alpha)
    if family and goal.definition.weighted:
        raise InputError(f"the {goal.objective} objective needs one network: give a scenario")
    start = None if init is None else runs.read_run(init).settings
    asked = hyperparameters or {}
    parts = choose_parts(
        chooser, maker, algo, policy, reward, played, goal.objective, asked, start.policy if start else None
    )
    settings = choose_settings(parts, played, goal, steps, seed, asked, family, start)
    record: runs.Record = {
        "created": datetime.now().astimezone().isoformat(timespec="seconds"),
        "versions": {"python": platform.python_version()} | library_versions(),
        "own_channels": channels is not None,
        "fixed_channels": channels is not None and not callable(channels),
        "channel_model": name_of(channels) if callable(channels) else None,
        "notes": _as_json(notes or {}),
        "family": {"ranges": _as_json(ranges or {})} if family else None,
        "init": None if init is None else os.fspath(init),
        "code": parts.code,
        "episode": maker.kind.name,
    }
    if "algorithm" not in parts.code:
        record["based_on"] = next(name for name, entry in BUILT_IN.items() if entry.model is parts.algorithm.model)
    if harvester_of(played.records) not in REGISTRY.built_in:
        record["harvester_digest"] = harvester_digest(played.harvester)
    if digest := model_source_digest(played):
        record["model_digest"] = digest
    return runs.Run(Path(), played, settings, record), parts


def implied_training_env(fields: Iterable[str], algo: object, init: str | os.PathLike[str] | None) -> str:
    """Where the user names none. Queues are learned by setting prices, which is far easier than setting amounts."""
    env = implied_env(fields, ())
    algorithm = Chooser().algorithm(algo or "ppo")[1]
    if algorithm.differentiates_the_model and env == DEFAULT_ID:
        return model_env.ID
    learns_prices = algorithm.learns_prices
    starts_from_scheduler = init is not None and runs.read_run(init).settings.policy == "scheduler"
    return schedule.ID if env == QUEUES.env_id or learns_prices or starts_from_scheduler else str(env)


def parse_hyperparameters(settings: list[str]) -> dict[str, str]:
    """From the texts of `--hp`."""
    found = {}
    for setting in settings:
        name, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"a hyperparameter is written name=value, not {setting!r}")
        found[name.strip().replace("-", "_")] = value.strip()
    return found


def _as_json(notes: Mapping[str, object]) -> dict[str, object]:
    def converted(value: np.generic | np.ndarray | os.PathLike[str]) -> object:
        return value.tolist() if isinstance(value, np.generic | np.ndarray) else os.fspath(value)

    try:
        return dict(json.loads(json.dumps(dict(notes), default=converted)))
    except (TypeError, ValueError) as error:
        raise InputError(f"notes must be plain data that JSON can hold ({error})") from None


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
    if steps is None and family:
        steps = getattr(parts.algorithm.model, "family_steps", None)
    if steps is None:
        factor = max(parts.network.steps_factor, NOISY_STEPS_FACTOR if scenario.csi_error else 1)
        steps = parts.algorithm.steps * (1 if parts.algorithm.differentiates_the_model else factor)
    names = parts.names
    return Settings(
        names.algorithm, names.env, names.network, goal.objective, goal.alpha, steps, seed, chosen, names.reward
    )


def _default_hyperparameters(parts: Parts, family: bool, start: Settings | None) -> Hyperparameters:
    """The algorithm's, as changed by the episodes, the network and the start, where the algorithm has them."""
    kind = parts.env.kind
    changes: Hyperparameters = {}
    if kind.discount:
        changes["gamma"] = kind.discount
    if kind.gae_lambda is not None:
        changes["gae_lambda"] = kind.gae_lambda
    follows_rewards = not (parts.algorithm.learns_prices or parts.algorithm.differentiates_the_model)
    if follows_rewards:  # a network's changes are tuned for those
        changes |= parts.network.hyperparameters
        if parts.algorithm.on_policy and sets_prices(parts.env):
            changes |= parts.network.on_prices(parts.algorithm)
    if family and parts.varies_sizes:
        changes |= parts.network.on_family or {}
    changes = {name: value for name, value in changes.items() if means_the_usual(parts.algorithm.model, name)}
    changes |= changed_defaults(parts.algorithm.model)
    if start is not None:
        # These set the network's shape, and what its prices are fitted to.
        inherited = ("width", "rounds", "policy_kwargs", "charge_discount", "mean_over_marginal")
        noise = min(FINE_TUNING["initial_noise"], changes.get("initial_noise", math.inf))
        changes |= FINE_TUNING | {"initial_noise": noise}
        changes |= {name: value for name, value in start.hyperparameters.items() if name in inherited}
        if "standardise" in changes or "standardise" in start.hyperparameters:  # its statistics are among the weights
            changes["standardise"] = start.hyperparameters.get("standardise", False)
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
        if name not in of_algorithm and name not in of_network:
            _refuse_hyperparameter(parts, name, [*of_algorithm, *of_network])
        if name in of_network and (name in TRAINING_OPTIONS or name not in of_algorithm):
            options[name] = checked(of_network[name], value, known_name=False)
        elif name == "policy_kwargs":
            given = checked(of_algorithm[name], value)
            for option, setting in given.items() if isinstance(given, dict) else ():
                if not of_network:
                    raise InputError(f"the {parts.names.network} network takes no policy_kwargs: set width and rounds")
                require_choice(f"argument of the {parts.names.network} network", option, of_network)
                options[option] = checked(of_network[option], setting, known_name=False)
        elif name in TRAINING_OPTIONS and name in parts.algorithm.model_parameters():
            raise InputError(f"{name} is a setting of training itself: rename that argument of {parts.names.algorithm}")
        else:
            chosen[name] = checked(of_algorithm[name], value)
            if name in of_network:
                warn(f"{name} goes to the algorithm: give the network's as policy_kwargs={{'{name}': ...}}")
    for name, parameter in of_network.items():
        if parameter.default is parameter.empty and name not in options:
            raise InputError(f"{parts.names.network} has no default for {name}: give it with --hp {name}=VALUE")
    if parts.names.network == "mlp" and parts.algorithm.plain_policy is not parts.algorithm.policy:
        check_layers(options.get("net_arch"), parts.algorithm.on_policy)
    return chosen | {"policy_kwargs": options} if options else chosen


def _refuse_hyperparameter(parts: Parts, name: str, known: list[str]) -> None:
    """A real setting of another network or algorithm is no misspelling."""
    what = f"{parts.names.algorithm} hyperparameter"
    if name in parameters_of(parts.algorithm.plain_policy, leading=2) and name not in _GIVEN_TO_POLICIES:
        raise InputError(f"unknown {what} {name!r}: it needs --policy mlp, and the network is {parts.names.network}")
    if owners := [algo for algo, algorithm in BUILT_IN.items() if name in algorithm.accepted()]:
        raise InputError(f"unknown {what} {name!r}: it is one of {', '.join(owners)}")
    require_choice(what, name, known)


def _require_compatible(parts: Parts, scenario: Scenario, goal: Goal) -> None:
    algorithm = parts.algorithm
    env = parts.env
    if algorithm.differentiates_the_model:
        _require_differentiable(parts)
        require_gradient(scenario)
    parts.network.check(algorithm, env)
    env.kind.check_goal(scenario, goal.objective)
    if env.core.takes_any_model and goal.definition.weighted and parts.reward is None:
        raise InputError(f"{env.name} does not take the {goal.objective} objective: use --algo ppo on RisMec-v0")
    if not isinstance(env.sample.action_space, Box) and algorithm.needs_continuous_actions:
        raise InputError(
            f"{parts.names.algorithm} needs continuous actions: use RisMecPhases-v0, which rounds them to the levels"
        )
    if algorithm.tries_actions:
        reason = f"{parts.names.algorithm} judges an action by its own frame and the energy that it leaves"
        env.kind.require_demand(reason, "use another algorithm")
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
        require_deadline(scenario, parts.names.algorithm, ": use --algo ppo")
    for layer in layers_of(env.sample):
        if hasattr(layer, "obs_rms"):
            raise InputError(
                f"{env.name} has {type(layer).__name__}, whose running statistics a run does not store, so its agent "
                "could not be scored as it was trained: use a fixed TransformObservation, or normalise in the network"
            )


def _require_differentiable(parts: Parts) -> None:
    start = f"{parts.names.algorithm} follows the gradient of one frame's objective"
    parts.env.kind.require_one_frame(start)
    if not parts.env.core.takes_any_model:
        raise InputError(f"{start} in the actions of {model_env.ID}, and not of {parts.env.name}: leave out --env")
    if not parts.env.is_plain:
        raise InputError(f"{start}, which would pass by the code of {parts.env.name}: use another algorithm")
    if parts.reward is not None:
        raise InputError(f"{start}, and not the reward {parts.names.reward}: make that the objective of a model")


def _require_marginal_costs(parts: Parts) -> None:
    start = f"{parts.names.algorithm} learns from the marginal costs of the frames that RisMecSchedule-v0 solves"
    if not sets_prices(parts.env):
        raise InputError(f"{start}, and {parts.env.name} has none: use --env RisMecSchedule-v0, or another algorithm")
    if not parts.env.is_plain:
        raise InputError(f"{start}, which would pass by the code of {parts.env.name}: use another algorithm")
    if parts.reward is not None:
        raise InputError(f"{start}, and so cannot follow the reward {parts.names.reward}: use another algorithm")


def idle_hyperparameters(settings: Settings, parts: Parts) -> set[str]:
    """Those that are accepted, and have no effect in such a run."""
    algorithm = parts.algorithm
    idle = set(parts.network.unused)
    if settings.policy == "mlp" and "net_arch" in (settings.hyperparameters.get("policy_kwargs") or {}):
        idle.add("width")
    if parts.reward is not None or not parts.env.kind.has_demand or not passes_rewards_on(parts.env):
        idle.add("feasible_bonus")
    chosen = settings.hyperparameters
    if chosen["n_envs"] % chosen.get("replicas", 1) or not parts.env.is_plain or algorithm.learns_prices:
        idle.add("replicas")
    if settings.policy in NETWORKS and (settings.policy != "mlp" or algorithm.plain_policy is not ActorCriticPolicy):
        idle.add("standardise")
    if algorithm.learns_prices:
        idle |= set(parameters_of(PPO, leading=2)) - {*algorithm.hyperparameters, "gae_lambda", "policy_kwargs"}
    if algorithm.differentiates_the_model:
        idle |= set(parameters_of(PPO, leading=2)) - {*algorithm.hyperparameters, "policy_kwargs"}
        idle |= {"initial_noise", "final_noise", "feasible_bonus"}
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


def effective_hyperparameters(settings: Settings, parts: Parts) -> Hyperparameters:
    """Those that bear on a run, with the defaults of the algorithm's class, for comparing it with another."""
    accepted = parts.algorithm.accepted().items()
    defaults = {name: one.default for name, one in accepted if isinstance(one.default, int | float | str)}
    left_out = {"relative", "policy_kwargs", *idle_hyperparameters(settings, parts)}
    return {name: value for name, value in (defaults | settings.hyperparameters).items() if name not in left_out}


def report_surprises(settings: Settings, parts: Parts, asked: Iterable[str], done: int = 0) -> None:
    """Say where a run will not do quite what its settings, of which the user chose `asked`, suggest."""
    chosen = settings.hyperparameters
    for name in idle_hyperparameters(settings, parts).intersection(asked):
        warn(f"{name} has no effect on {settings.algo} with the {settings.policy} network on {settings.env}")
    if chosen["n_envs"] % chosen.get("replicas", 1):
        warn(f"no envs share their draws, because replicas = {chosen['replicas']} does not divide n_envs")
    update = parts.algorithm.steps_per_update(chosen)
    total = done + math.ceil(max(settings.steps - done, 0) / update) * update
    if total != settings.steps and "steps" in asked:
        reason = f"each update takes {update:,}" if total > done else "it has taken those already"
        note(f"note: the run will have {total:,} steps and not {settings.steps:,}, because {reason}")
    if 0 < total <= chosen.get("learning_starts", 0):
        warn(f"nothing will be learned in {total:,} steps, because learning_starts is {chosen['learning_starts']:,}")


def announce(settings: Settings, parts: Parts) -> None:
    learner = parts.network.learns_on(parts.env).name
    env = settings.env if learner == settings.env else f"{learner}, translated to {settings.env},"
    reward = f" with the reward {settings.reward}" if settings.reward else ""
    network = f"network {settings.policy}" if ":" in settings.policy else f"{settings.policy} network"
    note(f"note: training the {network} by {settings.algo} on {env}{reward} for {settings.steps:,} steps")
