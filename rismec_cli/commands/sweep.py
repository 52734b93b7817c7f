"""Score methods over the values of one or two scenario fields, or of a baseline's setting."""

from argparse import ArgumentParser, Namespace
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rismec_cli import contestants, options
from rismec_env import InputError, Model, Scenario
from rismec_env.errors import note, warn
from rismec_env.files.keeping import sole_writer
from rismec_env.files.scenario_file import parse_value
from rismec_env.propagation.sources import ChannelsLike

if TYPE_CHECKING:
    from baselines import Policy, Report
    from baselines.scoring.evaluation import Contest
    from baselines.scoring.running.draws import Draws
    from baselines.scoring.sweep import Point


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "field",
        help="a scenario field, such as num_elements; a model's parameter; num_devices; or a baseline's setting, "
        "such as lyapunov.penalty_weight",
    )
    parser.add_argument("values", nargs="+", help='one word for each value, such as 10 20 40, "30 dBm" or [21,5]')
    parser.add_argument("--by", nargs="+", metavar=("FIELD", "VALUE"), help="a second field, and its values")
    parser.add_argument("--methods", nargs="+", metavar="NAME", help=contestants.ANY_METHOD)
    parser.add_argument("--train", metavar="ALGO", help=f"also train an agent at each point: {options.ANY_ALGORITHM}")
    options.add_network(parser)
    parser.add_argument("--steps", type=options.count, metavar="N", help="of each training")
    parser.add_argument(
        "--own-draws", action="store_true", help="give each num_elements evaluate's draws, and not the largest one's"
    )
    contestants.add_arguments(parser)


def _typed_values(arguments: Namespace, model: Model) -> dict[str, list[str]]:
    from baselines.scoring.sweep import swept_name

    typed = {swept_name(arguments.field, model): arguments.values}
    if arguments.by:
        if len(arguments.by) < 2 or swept_name(arguments.by[0], model) in typed:
            raise InputError("--by takes another field, and then its values")
        typed[swept_name(arguments.by[0], model)] = arguments.by[1:]
    for flag in ("steps", "policy", "hp"):
        if getattr(arguments, flag) not in (None, []) and not arguments.train:
            raise InputError(f"--{flag} needs --train")
    return typed


def _training_options(arguments: Namespace, field: contestants.Contestants) -> dict[str, Any]:
    """The arguments of `train` that are the same at every point."""
    from agents.planning import parse_hyperparameters

    return {
        "algo": arguments.train,
        "env": arguments.env or field.leading_env.name,
        "policy": arguments.policy or "equivariant",
        "reward": arguments.reward,
        "steps": arguments.steps,
        "objective": field.goal.objective,
        "alpha": field.goal.alpha,
        "hyperparameters": parse_hyperparameters(arguments.hp),
    }


def _trained(
    arguments: Namespace, training: dict[str, Any], scenario: Scenario, channels: ChannelsLike, out: Path
) -> "Policy":
    """A run that an earlier sweep left in `out` is resumed if it is the same, and else moved aside."""
    from agents import load_agent, resume, train
    from agents.planning import plan_run
    from agents.runs import read_run

    notes = {name: getattr(arguments, name) for name in options.CHANNEL_FLAGS}
    planned, _ = plan_run(scenario=scenario, **training)
    same = False
    with suppress(InputError):
        stored = read_run(out)
        same = (stored.scenario, stored.settings) == (scenario, planned.settings)
        same &= stored.record.get("code", {}) == planned.record["code"]
        same &= notes.items() <= stored.record.get("notes", {}).items()
    imports = options.named_modules(arguments)
    if same:
        trained = resume(out, channels=channels, progress=True, imports=imports)
    else:
        notes["command"] = options.command_line(arguments)
        trained = train(
            scenario=scenario, out=out, channels=channels, overwrite=True, progress=True, notes=notes, **training
        )
    if not trained.finished:
        raise KeyboardInterrupt
    return load_agent(out, imports=imports).as_policy()


def run(arguments: Namespace) -> int:
    from baselines.scoring.evaluation import evaluate, with_companions
    from baselines.scoring.methods import default_baselines, reference_name
    from baselines.scoring.running.policies import draws_seen_by
    from baselines.scoring.running.workers import Workers, require_finishable
    from baselines.scoring.sweep import SWEEP_FILES, SweepReport, is_setting, shared_draws, swept_points

    look = options.look_of(arguments, arguments.methods or ())
    agents, baselines = contestants.agents_and_baselines(arguments.methods or [])
    field = contestants.Contestants(agents, arguments)
    typed = _typed_values(arguments, field.scenario.model)
    channels = options.channels_of(arguments, field.scenario)
    readers = {name: contestants.setting_value if is_setting(name) else parse_value for name in typed}
    points = swept_points(field.scenario, {name: list(map(readers[name], typed[name])) for name in typed}, channels)
    scenarios = [point.scenario for point in points]
    sizes = {scenario.num_elements for scenario in scenarios}
    nested = len(field.scenario.surfaces) == 1  # several surfaces share the elements anew at each size
    most_elements = max(sizes) if nested and not (arguments.own_draws or arguments.by) and channels is None else 0
    if most_elements > min(sizes):
        note(
            f"note: each smaller RIS is a part of the one with {most_elements} elements, for smooth curves. "
            "Its draws therefore differ from those of evaluate and of other sweeps; --own-draws gives those"
        )
    # If any point has estimated channels, its reference is a line through all of them.
    estimated = [scenario for scenario in scenarios if scenario.csi_error and not arguments.reference]
    references = [reference_name(scenario, field.kind) for scenario in estimated[:1]]

    count = field.kind.standard_draws if arguments.draws is None else arguments.draws

    def contest_at(point: "Point", trained_here: "dict[str, Policy]") -> "tuple[Contest, Draws]":
        scenario = point.scenario
        policies = field.policies(scenario) | trained_here
        usual = with_companions(default_baselines(scenario, field.kind, semidefinite=False), policies)
        names = [*references, *(baselines if arguments.methods else usual)]
        contest = field.contest(scenario, policies, names, point.settings)
        chosen = count, arguments.seed, arguments.split, draws_seen_by(policies)
        return contest, shared_draws(scenario, most_elements, channels, *chosen)

    # Every point is checked before any work is done.
    workloads = [contest.workload(draws) for contest, draws in (contest_at(point, {}) for point in points)]
    reference = contest_at(points[0], {})[0].reference
    if any(name.rpartition(".")[0] == reference for name in typed):
        warn(f"the 100% is {reference}, which changes along the sweep: to compare scores, give another --reference")
    training = _training_options(arguments, field) if arguments.train else None
    for scenario in scenarios if training else ():
        from agents.planning import plan_run

        plan_run(scenario=scenario, **(training or {}))
    reports: list[Report] = []
    about_all_points = list(arguments.warnings)
    with Workers(**options.worker_options(arguments)) as workers:
        require_finishable(workloads, workers)
        folder = options.output_folder(arguments, SWEEP_FILES)
        trained: dict[int, dict[str, Policy]] = {}
        for number, point in enumerate(points):
            # Points that differ only in a baseline's setting share all that the other methods did.
            first = scenarios.index(point.scenario)
            if training and first == number:
                note(f"Training at point {number + 1} of {len(points)}")
                out = folder / "runs" / f"point-{number}"
                label = arguments.train if ":" in arguments.train else arguments.train.lower()
                trained[first] = {
                    f"{label}, trained here": _trained(arguments, training, point.scenario, channels, out)
                }
            earlier = reports[first] if first < number else None
            report = evaluate(*contest_at(point, trained.get(first, {})), workers, progress=True, earlier=earlier)
            report.warnings = list(dict.fromkeys([*about_all_points, *report.warnings]))
            reports.append(report)
    sweep = SweepReport(field.scenario, typed, reports, list(arguments.warnings), options.command_line(arguments))
    with sole_writer(folder):
        try:
            sweep.save(folder)
        finally:  # on a full disk, this is all that is left of the work
            print(sweep.table(), end="\n\n", flush=True)
        from rismec_cli.plots.sweep import plot_sweep

        plot_sweep(folder, folder, look)
    note(f"Saved sweep.csv and the plot in {folder}")
    return contestants.failure_status(reports)
