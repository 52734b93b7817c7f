"""Tables as text, Markdown and LaTeX, and what they say of the runs that they compare."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import TypedDict

from tabulate import tabulate

from baselines.scoring.metrics import Metrics
from baselines.scoring.running.provenance import Training
from rismec_env import Scenario
from rismec_env.errors import require_choice
from rismec_env.files.scenario_file import SHIPPED
from rismec_env.models import parameters_of
from rismec_env.scenario import differences, scenario_fields, value_of

Cells = list[list[str]]  # the first row is the header

MOST_FIELDS_NAMED = 3
MOST_PAIRS_NAMED = 3
MOST_WARNINGS_SHOWN = 20
_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "±": r"$\pm$",
    "µ": r"$\mu$",
}
_ESCAPES = {
    "text": {},
    "latex": str.maketrans(_LATEX),
    "markdown": str.maketrans({c: f"\\{c}" for c in "\\|*_`<>[]$"}),
}


def escaped(text: str, style: str) -> str:
    return " ".join(text.split()).translate(_ESCAPES[style])


def formatted(table: Sequence[Sequence[str]], style: str, names: int = 1) -> str:
    """The first row is the header, and the first `names` columns are aligned left."""
    formats = {"text": "simple", "markdown": "github", "latex": "latex_raw"}
    require_choice("table style", style, formats)
    header, *rows = ([escaped(cell, style) for cell in row] for row in table)
    alignment = ["left"] * names + ["right"] * (len(header) - names)
    return tabulate(rows, header, formats[style], disable_numparse=True, colalign=alignment)


def footnotes(notes: Sequence[str], warnings: Sequence[str], style: str) -> list[str]:
    """The paragraphs under a table. Of too many warnings the last are shown, since those are about the scores."""
    lines = [f"Note: {text}" for text in notes]
    if len(warnings) > MOST_WARNINGS_SHOWN:
        lines.append(f"Warning: {len(warnings) - MOST_WARNINGS_SHOWN} earlier warnings are only in the JSON file.")
    lines += [f"Warning: {text}" for text in warnings[-MOST_WARNINGS_SHOWN:]]
    return [escaped(line, style) for line in lines]


def listed(words: Iterable[str]) -> str:
    *first, last = words
    return f"{', '.join(first)} and {last}" if first else last


def shown_duration(seconds: float | None) -> str:
    if seconds is None:
        return "n/a"
    unit, size = ("s", 1.0) if seconds >= 1 else ("ms", 1e-3) if seconds >= 1e-3 else ("µs", 1e-6)
    return f"{seconds / size:.{0 if seconds >= 10 * size else 1}f} {unit}"


def reward_note(reward: str, metrics: Metrics) -> str:
    return (
        f"reward is the mean of {reward}. Neither {metrics.reference.title} nor our other baselines optimise it: "
        f"they aim at {metrics.objective.label}, which the scores measure."
    )


class RunEntry(TypedDict):
    """How a method was trained, as a summary keeps it."""

    algorithm: str
    network: str
    network_options: Mapping[str, object] | None
    hyperparameters: Mapping[str, object]
    env: str
    training_env: str
    scenario: str
    scenario_changes: Mapping[str, object]
    channels: str | None
    steps: int
    budget: int
    objective: str
    alpha: float | None
    reward: str | None
    init: str | None


def run_entry(training: Training) -> RunEntry:
    if training.family is None:
        scenario = _scenario_name(training.scenario)
        changes = _changes(training.scenario)
    else:
        scenario = "random networks"
        changes = {"ranges": training.family}
    return RunEntry(
        algorithm=training.algorithm,
        network=training.network,
        network_options=training.network_options,
        hyperparameters=dict(training.hyperparameters or {}),
        env=training.env,
        training_env=training.training_env,
        scenario=scenario,
        scenario_changes=changes,
        channels=training.channels,
        steps=training.steps,
        budget=training.budget,
        objective=training.goal.objective,
        alpha=training.goal.alpha,
        reward=training.reward,
        init=training.init,
    )


def _changes(scenario: Scenario) -> dict[str, object]:
    """The fields that differ from their defaults, and the model's parameters."""
    fields = scenario_fields(scenario)
    return {name: fields[name] for name in [*differences(Scenario(), scenario), *parameters_of(scenario.model)]}


def _scenario_name(scenario: Scenario) -> str:
    """A shipped name, or else how it differs from the default."""
    changed = list(_changes(scenario))
    if not changed:
        return "default"
    for name in SHIPPED:
        if not differences(Scenario.load(name), scenario):
            return name
    named = [_field_text(name, value_of(scenario, name)) for name in changed[:MOST_FIELDS_NAMED]]
    if len(changed) > MOST_FIELDS_NAMED:
        named.append(f"{len(changed) - MOST_FIELDS_NAMED} more")
    return ", ".join(named)


def _field_text(name: str, value: object) -> str:
    return f"own {name}" if isinstance(value, tuple) else f"{name}={value_text(value)}"


def value_text(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def run_tables(runs: Mapping[str, RunEntry], style: str) -> list[str]:
    """How each run was trained, and then the hyperparameters that are not the same for all."""
    if not runs:
        return []
    optional = [key for key in ("channels", "reward", "init") if any(run.get(key) for run in runs.values())]
    if len({run["objective"] for run in runs.values()}) > 1:
        optional.append("objective")
    table = [["run", "algorithm", "network", "env", "scenario", *optional, "steps"]]
    for name, run in runs.items():
        options = (f"{option}={value}" for option, value in (run["network_options"] or {}).items())
        network = " ".join([run["network"], *options])
        env = run["env"] if run["training_env"] == run["env"] else f"{run['env']} via {run['training_env']}"
        further = [str(run.get(key) or "") for key in optional]
        table.append([name, run["algorithm"], network, env, run["scenario"], *further, f"{run['steps']:,}"])
    tables = [formatted(table, style, len(table[0]) - 1)]

    pairs = itertools.combinations(runs.values(), 2)
    if names := dict.fromkeys(name for pair in pairs for name in _unequal_hyperparameters(*pair)):
        rows = ([name, *(value_text(run["hyperparameters"].get(name, "")) for run in runs.values())] for name in names)
        tables.append(formatted([["hyperparameters that differ", *runs], *rows], style))
    return tables


def _unequal_hyperparameters(first: RunEntry, second: RunEntry) -> list[str]:
    """Within one algorithm, these include any that one run sets and the other leaves at its default."""
    own, other = first["hyperparameters"], second["hyperparameters"]
    comparable = first["algorithm"] == second["algorithm"] and own and other
    names = [name for name in {**own, **other} if comparable or (name in own and name in other)]
    return [name for name in names if own.get(name) != other.get(name)]


def _differences(first: RunEntry, second: RunEntry) -> list[str]:
    def differ(*keys: str) -> bool:
        return any(first.get(key) != second.get(key) for key in keys)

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
    hyperparameters = _unequal_hyperparameters(first, second)
    if aspects["algorithm"]:  # each has settings of its own, but the discount sets what is optimised
        hyperparameters = [name for name in hyperparameters if name == "gamma"]
    return [aspect for aspect, differs in aspects.items() if differs] + hyperparameters


def comparison_notes(runs: Mapping[str, RunEntry]) -> list[str]:
    """For the pairs of runs that differ in more than one respect."""
    pairs = {
        (first, second): _differences(runs[first], runs[second]) for first, second in itertools.combinations(runs, 2)
    }
    unlike = {pair: aspects for pair, aspects in pairs.items() if len(aspects) > 1}
    if not unlike:
        return []
    if len(unlike) > MOST_PAIRS_NAMED:
        tabled = {name for run in runs.values() for name in run["hyperparameters"]}
        named = itertools.chain.from_iterable(unlike.values())
        aspects = dict.fromkeys("hyperparameters" if name in tabled else name for name in named)
        lines = [f"{len(unlike)} pairs of these runs differ in several of {listed(aspects)}."]
    else:
        lines = [f"{first} and {second} differ in {listed(aspects)}." for (first, second), aspects in unlike.items()]
    return [f"{' '.join(lines)} A gap between such runs' scores cannot be put down to one cause."]
