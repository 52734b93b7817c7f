"""Score methods over the values of one or two scenario fields."""

import itertools
import json
from argparse import ArgumentParser, Namespace
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rismec_cli import contestants, options
from rismec_env import InputError, Scenario
from rismec_env.errors import note, require_choice
from rismec_env.files.atomic import write_text
from rismec_env.files.keeping import set_aside
from rismec_env.files.scenario_file import parse_value
from rismec_env.files.text import write_csv

if TYPE_CHECKING:
    from baselines import Policy, Report

FORMAT_VERSION = 1
FILES = ("sweep.csv", "sweep.json", "scenario.toml", *options.plot_files("sweep"))
_STATISTICS = (
    *("energy_efficiency", "energy_efficiency_ci", "value", "value_ci", "score", "score_ci"),
    *("outage_rate", "outage_rate_ci", "seconds", "failures"),
)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("field", help="a scenario field, such as num_elements, or num_devices")
    parser.add_argument("values", nargs="+", help='one word for each value, such as 10 20 40, "30 dBm" or [21,5]')
    parser.add_argument("--by", nargs="+", metavar=("FIELD", "VALUE"), help="a second field, and its values")
    parser.add_argument("--methods", nargs="+", metavar="NAME", help=contestants.ANY_METHOD)
    parser.add_argument("--train", type=str.lower, metavar="ALGO", help="also train an agent at each point")
    parser.add_argument("--steps", type=options.count, metavar="N", help="of each training")
    parser.add_argument(
        "--own-draws", action="store_true", help="give each num_elements evaluate's draws, and not the largest one's"
    )
    contestants.add_arguments(parser)


def _typed_values(arguments: Namespace) -> dict[str, list[str]]:
    from baselines.scoring.sweep import swept_name

    typed = {swept_name(arguments.field): arguments.values}
    if arguments.by:
        if len(arguments.by) < 2 or swept_name(arguments.by[0]) in typed:
            raise InputError("--by takes another field, and then its values")
        typed[swept_name(arguments.by[0])] = arguments.by[1:]
    if arguments.steps is not None and not arguments.train:
        raise InputError("--steps needs --train")
    return typed


def _trained(
    arguments: Namespace, field: contestants.Contestants, scenario: Scenario, channels: Any, out: Path
) -> "Policy":
    """A run that an earlier sweep left in `out` is resumed if it is the same, and else moved aside."""
    from agents import load_agent, resume, train
    from agents.runs import read_run

    env, same = arguments.env or ("RisMecBattery-v0" if field.battery else "RisMec-v0"), False
    notes = {name: getattr(arguments, name) for name in ("train", "steps", "channels", "channel_model")}
    notes |= {"env": env, "objective": field.goal.objective, "alpha": field.goal.alpha}
    with suppress(InputError):
        same = (run := read_run(out)).scenario == scenario and run.record.get("notes") == notes
    if same:
        trained = resume(out, channels=channels, progress=True)
    else:
        trained = train(
            arguments.train, scenario, env=env, out=out, steps=arguments.steps, objective=field.goal.objective,
            alpha=field.goal.alpha, channels=channels, overwrite=True, progress=True, notes=notes,
        )  # fmt: skip
    if not trained.finished:
        raise KeyboardInterrupt
    return load_agent(out).as_policy()


def run(arguments: Namespace) -> int:
    from baselines.scoring.evaluation import check_methods, default_baselines, evaluate
    from baselines.scoring.provenance import seen_by
    from baselines.scoring.sweep import shared_draws, swept_scenarios
    from baselines.scoring.workers import Workers
    from baselines.scoring.workload import Workload, require_finishable

    typed, look = _typed_values(arguments), options.look_of(arguments)
    agents, baselines = contestants.agents_and_baselines(arguments.methods or [])
    field = contestants.Contestants(agents, arguments)
    channels = options.channels_of(arguments, field.scenario)
    values = {name: [parse_value(text) for text in texts] for name, texts in typed.items()}
    scenarios = swept_scenarios(field.scenario, values, channels)
    sizes = {scenario.num_elements for scenario in scenarios}
    most_elements = 0 if arguments.own_draws or arguments.by or channels is not None else max(sizes)
    if most_elements > min(sizes):
        note(
            f"note: each smaller RIS is a part of the one with {most_elements} elements, for smooth curves. "
            "Its draws therefore differ from those of evaluate and of other sweeps; --own-draws gives those"
        )

    def draws_for(scenario: Scenario, policies: "dict[str, Policy]") -> Any:
        chosen = arguments.draws, arguments.seed, arguments.split, seen_by(policies)
        return shared_draws(scenario, most_elements, channels, *chosen)

    points, workloads, reports = [], [], []
    for scenario in scenarios:
        names = baselines if arguments.methods else default_baselines(scenario, field.goal, field.battery, False)
        if any(other.csi_error for other in scenarios):
            names = list(dict.fromkeys(["oracle-perfect", *names]))
        points.append((scenario, policies := field.policies(scenario), names))
        check_methods(scenario, policies, names, field.goal, field.battery)
        frames = draws_for(scenario, policies).count * (scenario.num_frames if field.battery else 1)
        workloads.append(Workload(scenario, names, frames))
    if arguments.train:
        from agents.algorithms import ALGORITHMS

        require_choice("algorithm", arguments.train, ALGORITHMS)
    with Workers(**options.worker_options(arguments)) as workers:
        require_finishable(workloads, workers)
        folder = options.output_folder(arguments, FILES)
        for number, (scenario, policies, names) in enumerate(points):
            if arguments.train:
                note(f"Training at point {number + 1} of {len(points)}")
                out = folder / "runs" / f"point-{number}"
                policies[f"{arguments.train}, trained here"] = _trained(arguments, field, scenario, channels, out)
            draws = draws_for(scenario, policies)
            reports.append(evaluate(draws, policies, names, field.goal, field.battery, workers, progress=True))
    _save(folder, typed, reports)
    field.scenario.save(folder / "scenario.toml")
    from rismec_cli.plots.sweep import plot_sweep

    plot_sweep(folder, folder, look)
    note(f"Saved sweep.csv and the plot in {folder}")
    return contestants.failure_status(reports)


def _save(folder: Path, typed: dict[str, list[str]], reports: "list[Report]") -> None:
    """sweep.json keeps each value as it was typed, for the plot's axis."""
    rows, texts = [], {name: dict[str, str]() for name in typed}
    for point, report in zip(itertools.product(*typed.values()), reports, strict=True):
        print(", ".join(map("{} = {}".format, typed, point)), report.table(), sep="\n", end="\n\n")
        values = [getattr(report.scenario, name) for name in typed]
        cells = [value if isinstance(value, int | float) else json.dumps(value) for value in values]
        for name, cell, text in zip(typed, cells, point, strict=True):
            texts[name][str(cell)] = text
        count = len(report.results[report.reference].value)
        for method, row in report.methods.items():
            rows.append([*cells, method, report.goal.objective, count, *map(row.get, _STATISTICS), FORMAT_VERSION])
    set_aside(folder, FILES)
    write_csv(folder / "sweep.csv", (*typed, "method", "objective", "draws", *_STATISTICS, "format_version"), rows)
    write_text(folder / "sweep.json", json.dumps({"format_version": FORMAT_VERSION, "typed": texts}, indent=2) + "\n")
