"""The agents and policies that `evaluate` and `sweep` were asked to score."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from rismec_cli import options
from rismec_cli.seed_groups import read_group, shown_names
from rismec_cli.user_code import import_callable
from rismec_env import InputError, Scenario
from rismec_env.errors import note
from rismec_env.files.containers import READERS
from rismec_env.scenario import differences

if TYPE_CHECKING:
    from baselines import Policy, Report

ANY_METHOD = "baselines, runs, groups of seeds, pretrained:NAME, module:function, or files of decisions"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--env", metavar="ID", help="the env id of a module:function; RisMecBattery-v0 scores episodes")
    parser.add_argument(
        "--takes",
        choices=("observation", "channels"),
        help="a module:function's input (default: by its signature)",
    )
    parser.add_argument(
        "--solved-allocation", action="store_true", help="also score each agent's phases with the optimal allocation"
    )
    options.add_scenario(parser)
    options.add_objective(parser)
    options.add_channels(parser)
    options.add_draws(parser, "200, or all of a channel file")
    options.add_workers(parser)
    options.add_look(parser)
    parser.add_argument("--out", metavar="DIR", help="default: a new folder in results/")


def _is_file(spec: str) -> bool:
    return Path(spec).suffix.lower() in READERS and not Path(spec).is_dir() and (":" not in spec or Path(spec).exists())


def _is_function(spec: str) -> bool:
    return ":" in spec and not spec.startswith("pretrained:") and not Path(spec).is_dir() and not _is_file(spec)


def agents_and_baselines(methods: list[str]) -> tuple[list[str], list[str]]:
    from baselines.scoring.methods import BASELINES

    agents = [
        name for name in methods if name not in BASELINES and (":" in name or _is_file(name) or Path(name).exists())
    ]
    return agents, [name for name in methods if name not in agents]


def _members(spec: str) -> list[str]:
    """A group's runs. Their training must have ended, or the row would mix budgets."""
    from agents.runs import WEIGHTS, read_run, read_tensors

    runs = group.runs(Path(spec)) if (group := read_group(spec)) else []
    for run in runs:
        if not (run / WEIGHTS).is_file() or read_tensors(run / WEIGHTS)[1]["steps"] < read_run(run).settings.steps:
            raise InputError(f"{run} has not finished: rismec train --resume --out {spec}")
    return list(map(str, runs))


class Contestants:
    """The scenario and objective are the flags', or else those that the runs were trained for."""

    def __init__(self, specs: list[str], arguments: Namespace) -> None:
        from baselines.envs import env_defaults
        from baselines.goals import Goal
        from baselines.scoring.policies import as_policy
        from baselines.scoring.stored import stored_policies

        self.solved_allocation = arguments.solved_allocation
        env = arguments.env or "RisMec-v0"
        self.functions = {s: as_policy(import_callable(s), env) for s in specs if _is_function(s)}
        if arguments.takes:
            self.functions = {s: replace(policy, takes=arguments.takes) for s, policy in self.functions.items()}
        self.files = {spec: stored_policies(spec, name) for spec, name in shown_names(filter(_is_file, specs)).items()}
        self.members = {spec: _members(spec) for spec in specs if not _is_function(spec) and not _is_file(spec)}
        runs = []
        for source in (run for spec, members in self.members.items() for run in members or [spec]):
            from agents.runs import read_run  # loads torch

            runs.append(read_run(source))
        # A run that trained on a family has no scenario to insist on.
        scenarios = [options.scenario_of(arguments, run.scenario) for run in runs if not run.record.get("family")]
        scenarios = scenarios or [options.scenario_of(arguments)]
        self.scenario = scenarios[0]
        for other in scenarios[1:] if getattr(arguments, "suite", None) is None else ():
            if fields := differences(self.scenario, other):
                raise InputError(f"the runs were trained with different {', '.join(fields)}: choose one --scenario")
        self.battery = bool(env_defaults(env)["battery"]) or any(run.settings.battery for run in runs)
        # In battery episodes, the objective is that of the runs that were trained on them, or else the id's.
        goals = {run.settings.goal for run in runs if run.settings.battery == self.battery}
        goals = goals or {Goal(env_defaults(env)["objective"])}
        if arguments.objective is None and len(goals) > 1:
            raise InputError("the runs were trained for different objectives: choose one --objective")
        trained = goals.pop()
        objective = arguments.objective or trained.objective
        keeps_alpha = arguments.alpha is None and objective == trained.objective and not goals
        self.goal = Goal(objective, alpha=trained.alpha if keeps_alpha else arguments.alpha)

    def policies(self, scenario: Scenario | None) -> "dict[str, Policy]":
        """By the names that the tables show: a run's folder, or its whole path where that is not enough."""
        from baselines.scoring.evaluation import named_policies
        from baselines.scoring.methods import BASELINES

        policies = {}
        for spec, name in shown_names(self.members, BASELINES).items():
            from agents.runs import load_agent

            if not self.members[spec]:
                policies[name] = load_agent(spec, scenario).as_policy()
            for run in self.members[spec]:
                policies[f"{name}/{Path(run).name}"] = replace(load_agent(run, scenario).as_policy(), group=name)
        stored = {name: policy for rows in self.files.values() for name, policy in rows.items()}
        return named_policies(policies | self.functions | stored, "RisMec-v0", self.solved_allocation)


def failure_status(reports: "list[Report]") -> int:
    """Name every solver failure. The exit status is 1 if there was any."""
    failed = [(name, row) for report in reports for name, row in report.methods.items() if row["failures"]]
    for name, row in failed:
        note(f"error: {name} failed on {row['failures']} draws, which its means leave out: {row['errors'][0]}")
    return 1 if failed else 0
