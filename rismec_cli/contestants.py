"""The agents, policies and baselines that `evaluate`, `sweep` and `explain` were asked to score."""

import ast
import inspect
import json
import shlex
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from rismec_cli import options
from rismec_cli.run_names import runs_of_group, shown_names
from rismec_env import InputError, Scenario
from rismec_env.fields import unique
from rismec_env.files.arrays import READ_SUFFIXES
from rismec_env.objective import own_objective, usual_objective
from rismec_env.scenario import differences
from rismec_env.user_code import import_object

if TYPE_CHECKING:
    from agents import Agent
    from baselines import Policy, Report
    from baselines.goals import Goal
    from baselines.scoring.evaluation import Contest
    from baselines.scoring.running.provenance import Training

ANY_METHOD = "baselines, runs, groups of seeds, pretrained:NAME, module:function, or files of decisions"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--env", metavar="ID", help="the env id of a module:function; it also sets the kind of episode")
    parser.add_argument(
        "--takes",
        choices=("observation", "channels"),
        help="a module:function's input (default: by its signature)",
    )
    parser.add_argument(
        "--solved-allocation", action="store_true", help="also score each agent's phases with the optimal allocation"
    )
    parser.add_argument(
        "--refine",
        action="store_true",
        help="also score each agent with one start of the solver refining its decisions",
    )
    parser.add_argument(
        "--allow-pickle", action="store_true", help="open runs of RL Baselines3 Zoo, whose files can run code"
    )
    parser.add_argument(
        "--reference",
        metavar="METHOD",
        help="the method whose value is 100%% (default: the task's, such as oracle)",
    )
    parser.add_argument(
        "--setting",
        action="append",
        default=[],
        metavar="BASELINE.NAME=VALUE",
        help="fix one of a baseline's settings, such as lyapunov.penalty_weight=1e14; its others are still tuned",
    )
    options.add_reward(parser, "also give every method's mean of this")
    options.add_scenario(parser)
    options.add_objective(parser)
    options.add_channels(parser)
    options.add_draws(parser, "200, 20 episodes of queues, or all of a channel file")
    options.add_workers(parser)
    options.add_look(parser)
    parser.add_argument("--out", metavar="DIR", help="default: a new folder in results/")


def _is_file(spec: str) -> bool:
    return (
        Path(spec).suffix.lower() in READ_SUFFIXES
        and not Path(spec).is_dir()
        and (":" not in spec or Path(spec).exists())
    )


def _is_function(spec: str) -> bool:
    return ":" in spec and not spec.startswith("pretrained:") and not Path(spec).is_dir() and not _is_file(spec)


def _is_zoo_run(spec: str) -> bool:
    return any(Path(spec).glob("*/args.yml"))


def _is_our_run(spec: str) -> bool:
    return not (_is_function(spec) or _is_file(spec) or _is_zoo_run(spec))


def is_own_baseline(spec: str) -> bool:
    """Whether `spec` is the "module:name" of a `Baseline`, or of a function of (scenario, frame, goal)."""
    from baselines import Baseline

    found = import_object(spec) if _is_function(spec) else None
    if inspect.isfunction(found):
        return {"frame", "goal"} <= set(inspect.signature(found).parameters)
    return isinstance(found, Baseline)


def agents_and_baselines(methods: Sequence[str]) -> tuple[list[str], list[str]]:
    from baselines.scoring.methods import BASELINES

    def is_agent(name: str) -> bool:
        if name in BASELINES or is_own_baseline(name):
            return False
        return ":" in name or _is_file(name) or Path(name).exists()

    agents = list(filter(is_agent, methods))
    return agents, [name for name in methods if name not in agents]


def setting_value(text: str) -> object:
    """A number, a truth value or a list, as Python or JSON writes it. Anything else stays text."""
    for read in (ast.literal_eval, json.loads):
        with suppress(ValueError, SyntaxError):
            return read(text.strip())
    return text.strip()


def fixed_settings(arguments: Namespace) -> dict[str, object]:
    """Those of --setting, as {"lyapunov.penalty_weight": 1e14}."""
    pairs = []
    for text in arguments.setting:
        name, _, value = text.partition("=")
        if not value.strip():
            raise InputError(f"--setting is written BASELINE.NAME=VALUE, as in lyapunov.charge_price=0.1, not {text!r}")
        pairs.append((name.strip(), setting_value(value)))
    return unique(pairs)


def _load(spec: str, arguments: Namespace) -> "dict[str, Agent]":
    """A run under "", or a group's by their folders' names. Those must have ended, or the row would mix budgets."""
    from agents import load_agent  # loads torch
    from agents.runs import WEIGHTS

    imports = options.named_modules(arguments)
    seeds = {}
    for run in runs_of_group(spec):
        agent = load_agent(run, imports=imports) if (run / WEIGHTS).is_file() else None
        if agent is None or agent.steps < agent.run.settings.steps:
            words = ["rismec", "train", "--resume", "--out", spec, *(f"--import={module}" for module in imports)]
            raise InputError(f"{run} has not finished: {shlex.join(words)}")
        seeds[run.name] = agent
    return seeds or {"": load_agent(spec, imports=imports)}


def _load_zoo_run(spec: str, arguments: Namespace) -> "Policy":
    if not arguments.allow_pickle:
        raise InputError(
            f"{spec} is a run of RL Baselines3 Zoo, whose files can run code: if you trust it, add --allow-pickle"
        )
    from agents.zoo import load_zoo_run  # loads torch

    return load_zoo_run(spec, arguments.scenario)


def _with_reference(specs: Sequence[str], reference: str | None) -> tuple[list[str], str | None]:
    """A run, function or file that is the reference is scored too. It may also go by its name in the table."""
    from baselines.scoring.methods import BASELINES

    files = shown_names(filter(_is_file, specs)).values()
    if reference is None or reference.startswith(tuple(f"{name}{end}" for name in files for end in (": ", " + "))):
        return list(specs), reference
    spec = next((spec for spec in specs if Path(spec).resolve() == Path(reference).resolve()), reference)
    is_table_name = spec not in specs and reference in shown_names(specs).values()
    if is_table_name or not agents_and_baselines([reference])[0]:
        return list(specs), reference
    specs = list(dict.fromkeys([*specs, spec]))
    if _is_function(spec) or _is_file(spec):
        return specs, spec
    return specs, shown_names([one for one in specs if not (_is_function(one) or _is_file(one))], BASELINES)[spec]


class Contestants:
    """The scenario and objective are the flags', or else those that the runs were trained for."""

    def __init__(self, specs: Sequence[str], arguments: Namespace) -> None:
        from baselines.envs.making import EnvMaker
        from baselines.scoring.evaluation import leading_env
        from baselines.scoring.running.policies import as_policy
        from baselines.scoring.running.stored import stored_policies

        specs, self.reference = _with_reference(specs, arguments.reference)
        self.settings = fixed_settings(arguments)
        self.solved_allocation = arguments.solved_allocation
        self.refine = arguments.refine
        self.reward = arguments.reward
        self.agents = {spec: _load(spec, arguments) for spec in filter(_is_our_run, specs)}
        self.zoo_runs = {spec: _load_zoo_run(spec, arguments) for spec in filter(_is_zoo_run, specs)}
        env = asked_env(arguments, by_scenario=not (self.agents or self.zoo_runs))
        self.env_name = env
        self.env = EnvMaker(env)
        self.functions = {spec: as_policy(import_object(spec), env) for spec in specs if _is_function(spec)}
        if arguments.takes:
            self.functions = {spec: replace(one, takes=arguments.takes) for spec, one in self.functions.items()}
        agents = [agent for seeds in self.agents.values() for agent in seeds.values()]
        runs = [*(agent.as_policy() for agent in agents), *self.zoo_runs.values()]
        trainings = [(run.maker.kind, run.trained_on) for run in runs if run.trained_on]
        usual = leading_env([self.env, *(run.maker for run in runs if run.maker.scenario is None)]).usual_scenario
        self.scenario = self._scenario([training for _, training in trainings], usual, arguments)
        files = shown_names(filter(_is_file, specs))
        self.files = {spec: stored_policies(spec, name, self.scenario) for spec, name in files.items()}
        if self.reference in self.files:
            self.reference, *others = self.files[self.reference]
            if others:
                raise InputError(
                    f"{arguments.reference} holds several methods: name it among the methods, and give one of its rows "
                    f"as the reference, such as {self.reference!r}"
                )
        policies = [*runs, *self.functions.values()]
        self.leading_env = leading_env([self.env, *(policy.maker for policy in policies)])
        self.kind = self.leading_env.kind
        self.asked_kind = EnvMaker(asked_env(arguments)).kind
        # The objective is that of the runs that were trained on such episodes, or else the id's.
        own = own_objective(self.scenario)
        goals = {
            training.goal
            for kind, training in trainings
            if kind == self.kind and own_objective(training.scenario) == own
        }
        self.goal = _goal(goals, usual_objective(self.scenario, self.leading_env.objective), arguments)

    def _scenario(self, trainings: "Sequence[Training]", usual: Scenario, arguments: Namespace) -> Scenario:
        # A run that trained on a family has no scenario to insist on.
        trained_on = [training.scenario for training in trainings if training.family is None]
        first, *others = [options.scenario_of(arguments, own) for own in trained_on or [usual]]
        for other in others if getattr(arguments, "suite", None) is None else ():
            if fields := differences(first, other):
                raise InputError(f"the runs were trained with different {', '.join(fields)}: choose one --scenario")
        return first

    def policies(self, scenario: Scenario | None) -> "dict[str, Policy]":
        """By the names that the tables show: a run's folder, or its whole path where that is not enough."""
        from baselines.scoring.methods import BASELINES
        from baselines.scoring.running.policies import as_policy, named_policies
        from rismec_env.envs.specs import DEFAULT_ID

        policies = {}
        for spec, name in shown_names([*self.agents, *self.zoo_runs], BASELINES).items():
            if spec in self.zoo_runs:
                policies[name] = self.zoo_runs[spec]
            for seed, agent in self.agents.get(spec, {}).items():
                policy = as_policy(agent if scenario is None else agent.for_scenario(scenario), self.env_name)
                policies[f"{name}/{seed}" if seed else name] = replace(policy, group=name if seed else None)
        stored = {name: policy for rows in self.files.values() for name, policy in rows.items()}
        return named_policies(policies | self.functions | stored, DEFAULT_ID, self.solved_allocation, self.refine)

    def contest(
        self,
        scenario: Scenario,
        policies: "dict[str, Policy]",
        baselines: Iterable[str],
        swept: Mapping[str, object] | None = None,
    ) -> "Contest":
        """`swept` holds further settings."""
        from baselines.scoring.evaluation import Contest
        from baselines.scoring.methods import named_baselines
        from baselines.scoring.methods.settings import by_baseline

        # A scenario of queues must not be played as single frames just because the runs can play nothing else.
        kind = self.kind if self.kind.sequential else self.asked_kind
        fixed = by_baseline(unique([*self.settings.items(), *(swept or {}).items()]))
        named = named_baselines(baselines)
        return Contest(scenario, self.goal, kind, policies, named, self.reward, fixed, self.reference)


def asked_env(arguments: Namespace, by_scenario: bool = True) -> str:
    """--env, or else that of the baselines that were named, or else that of the fields that were set or are swept."""
    from baselines.scoring.implied_env import implied_env
    from baselines.scoring.methods import BASELINES

    if arguments.env:
        return str(arguments.env)
    named = [name for flag in ("baselines", "methods") for name in getattr(arguments, flag, None) or ()]
    settings = [*fixed_settings(arguments), *options.swept_names(arguments)]
    named += [arguments.reference, *(setting.rpartition(".")[0] for setting in settings)]
    return implied_env(
        options.fields_given(arguments) if by_scenario else (), [BASELINES[name] for name in named if name in BASELINES]
    )


def _goal(trained_for: "set[Goal]", usual: str, arguments: Namespace) -> "Goal":
    from baselines.goals import Goal

    if arguments.objective is None and len(trained_for) > 1:
        raise InputError("the runs were trained for different objectives: choose one --objective")
    trained = next(iter(trained_for), None) or Goal(usual)
    objective = arguments.objective or trained.objective
    keeps_alpha = arguments.alpha is None and objective == trained.objective and len(trained_for) <= 1
    return Goal(objective, alpha=trained.alpha if keeps_alpha else arguments.alpha)


def failure_status(reports: "Sequence[Report]") -> int:
    """1 if a solver failed on any draw, or if a method passed a proven bound. Each has had its warning."""
    failed = any(row["failures"] for report in reports for row in report.methods.values())
    return int(failed or any(report.passed_bounds for report in reports))
