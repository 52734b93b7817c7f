"""Score methods over a list of values of one scenario field."""

import json
from argparse import ArgumentParser, Namespace
from pathlib import Path

from rismec_cli import contestants, options
from rismec_env.errors import note
from rismec_env.files.keeping import set_aside
from rismec_env.files.scenario_file import parse_value
from rismec_env.files.text import write_csv
from rismec_env.scenario import field_name

FORMAT_VERSION = 1
FILES = ("sweep.csv", "sweep.png", "scenario.toml")
_STATISTICS = (
    *("energy_efficiency", "energy_efficiency_ci", "value", "value_ci", "score", "score_ci"),
    *("outage_rate", "outage_rate_ci", "seconds", "failures"),
)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("field", help="a scenario field, such as num_elements")
    parser.add_argument("values", nargs="+", help='one word for each value, such as 10 20 40, "30 dBm" or [21,5]')
    parser.add_argument(
        "--methods", nargs="+", metavar="NAME", help="baselines, runs, pretrained:NAME or module:function"
    )
    contestants.add_arguments(parser)


def run(arguments: Namespace) -> int:
    from baselines.scoring.evaluation import check_methods, default_baselines, evaluate
    from baselines.scoring.methods import BASELINES
    from baselines.scoring.provenance import seen_by
    from baselines.scoring.sweep import shared_draws, swept_scenarios
    from baselines.scoring.workers import Workers
    from baselines.scoring.workload import Workload, require_finishable

    name, methods = field_name(arguments.field), arguments.methods or []
    agents = [method for method in methods if method not in BASELINES and (":" in method or Path(method).exists())]
    field = contestants.Contestants(agents, arguments)
    channels = options.channels_of(arguments, field.scenario)
    scenarios = swept_scenarios(field.scenario, name, [parse_value(value) for value in arguments.values], channels)
    most_elements, points, workloads = max(scenario.num_elements for scenario in scenarios), [], []
    for scenario in scenarios:
        names = (
            [m for m in methods if m not in agents]
            if methods
            else default_baselines(scenario, field.goal, field.battery, False)
        )
        if any(other.csi_error for other in scenarios):
            names = list(dict.fromkeys(["oracle-perfect", *names]))
        policies = field.policies(scenario)
        check_methods(scenario, policies, names, field.goal, field.battery)
        chosen = arguments.draws, arguments.seed, arguments.split, seen_by(policies)
        points.append((shared_draws(scenario, most_elements, channels, *chosen), policies, names))
        frames = points[-1][0].count * (scenario.num_frames if field.battery else 1)
        workloads.append(Workload(scenario, names, frames))
    with Workers(**options.worker_options(arguments)) as workers:
        require_finishable(workloads, workers)
        folder = options.output_folder(arguments, FILES)
        reports = [evaluate(*point, field.goal, field.battery, workers, progress=True) for point in points]

    values, rows = [getattr(scenario, name) for scenario in scenarios], []
    for typed, value, point, report in zip(arguments.values, values, points, reports, strict=True):
        print(f"{name} = {typed}\n{report.table()}\n")
        cell = value if isinstance(value, int | float) else json.dumps(value)
        for method, row in report.methods.items():
            rows.append(
                [
                    cell,
                    method,
                    field.goal.objective,
                    point[0].count,
                    *(row[key] for key in _STATISTICS),
                    FORMAT_VERSION,
                ]
            )
    set_aside(folder, FILES)
    write_csv(folder / "sweep.csv", (name, "method", "objective", "draws", *_STATISTICS, "format_version"), rows)
    field.scenario.save(folder / "scenario.toml")
    from rismec_cli.plots.results import plot_sweep

    plot_sweep(name, values, arguments.values, reports, folder / "sweep.png")
    note(f"Saved sweep.csv and sweep.png in {folder}")
    return contestants.failure_status(reports)
