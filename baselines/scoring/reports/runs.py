"""Saying which runs were compared, and where a comparison has more than one cause."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

from baselines.scoring.running.provenance import Training
from rismec_env import Scenario
from rismec_env.files.scenario_file import SHIPPED
from rismec_env.scenario import differences, scenario_fields

Description = dict[str, Any]
MOST_FIELDS_NAMED = 3
MOST_PAIRS_NAMED = 3


def scenario_name(scenario: Scenario) -> str:
    """A shipped name, or else how it differs from the default."""
    changed = differences(Scenario(), scenario)
    if not changed:
        return "default"
    for name in SHIPPED:
        if not differences(Scenario.load(name), scenario):
            return name
    named = [_field_text(name, getattr(scenario, name)) for name in changed[:MOST_FIELDS_NAMED]]
    if len(changed) > MOST_FIELDS_NAMED:
        named.append(f"{len(changed) - MOST_FIELDS_NAMED} more")
    return ", ".join(named)


def _field_text(name: str, value: object) -> str:
    if isinstance(value, tuple):
        return f"own {name}"
    return f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}"


def describe(training: Training) -> Description:
    """A run's entry in a summary."""
    if training.family is None:
        fields = scenario_fields(training.scenario)
        scenario = scenario_name(training.scenario)
        changes = {name: fields[name] for name in differences(Scenario(), training.scenario)}
    else:
        scenario = "random networks"
        changes = {"ranges": training.family}
    return {
        "algorithm": training.algorithm,
        "network": training.network,
        "network_options": training.network_options,
        "env": training.env,
        "training_env": training.training_env,
        "scenario": scenario,
        "scenario_changes": changes,
        "channels": training.channels,
        "steps": training.steps,
        "budget": training.budget,
        "objective": training.goal.objective,
        "alpha": training.goal.alpha,
        "reward": training.reward,
        "init": training.init,
    }


def _differences(first: Description, second: Description) -> Iterator[str]:
    def differ(*keys: str) -> bool:
        return any(first[key] != second[key] for key in keys)

    aspects = {
        "algorithm": differ("algorithm"),
        "network": differ("network", "network_options"),
        "env": differ("training_env"),
        "steps": differ("steps") and differ("budget"),  # rounding up to whole updates is no difference
        "scenario": differ("scenario_changes"),
        "channels": differ("channels"),
        "objective": differ("objective", "alpha"),
        "reward": differ("reward"),
        "starting weights": differ("init"),
    }
    return (aspect for aspect, differs in aspects.items() if differs)


def _listed(words: list[str]) -> str:
    return f"{', '.join(words[:-1])} and {words[-1]}"


def comparison_notes(runs: Mapping[str, Description]) -> list[str]:
    """For the pairs of runs that differ in more than one respect."""
    pairs = {pair: list(_differences(*map(runs.__getitem__, pair))) for pair in itertools.combinations(runs, 2)}
    unlike = {pair: aspects for pair, aspects in pairs.items() if len(aspects) > 1}
    if not unlike:
        return []
    if len(unlike) > MOST_PAIRS_NAMED:
        aspects = list(dict.fromkeys(itertools.chain.from_iterable(unlike.values())))
        lines = [f"{len(unlike)} pairs of these runs differ in several of {_listed(aspects)}."]
    else:
        lines = [f"{first} and {second} differ in {_listed(aspects)}." for (first, second), aspects in unlike.items()]
    return [f"Note: {' '.join(lines)} A gap between such runs' scores cannot be put down to one cause."]


def runs_table(runs: Mapping[str, Description]) -> list[list[str]]:
    """With a header. Columns that no run fills are left out."""
    optional = [key for key in ("channels", "reward", "init") if any(run[key] for run in runs.values())]
    if len({run["objective"] for run in runs.values()}) > 1:
        optional.append("objective")
    table = [["run", "algorithm", "network", "env", "scenario", *optional, "steps"]]
    for name, run in runs.items():
        options = (f"{option}={value}" for option, value in (run["network_options"] or {}).items())
        network = " ".join([run["network"], *options])
        env = run["env"] if run["training_env"] == run["env"] else f"{run['env']} via {run['training_env']}"
        further = [run[key] or "" for key in optional]
        table.append([name, run["algorithm"], network, env, run["scenario"], *further, f"{run['steps']:,}"])
    return table
