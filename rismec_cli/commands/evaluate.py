"""Score agents and baselines on the same draws."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from rismec_cli import contestants, options
from rismec_cli.contestants import Contestants
from rismec_cli.seed_groups import trained_runs, with_its_group
from rismec_env import InputError
from rismec_env.errors import note


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "agents", nargs="*", metavar="AGENT",
        help="a run, a group of seeds, pretrained:NAME, module:function, or a file of decisions "
        "(default: the newest run, or the pretrained agents)",
    )  # fmt: skip
    parser.add_argument(
        "--baselines", nargs="*", metavar="NAME", help="the oracle is always there; see docs/baselines.md"
    )
    parser.add_argument("--no-agents", action="store_true", help="score the baselines alone")
    parser.add_argument(
        "--suite", nargs="*", metavar="NAME",
        help="score on the suite's networks: all, or a version, groups (named, family, beyond, antennas) or tasks",
    )  # fmt: skip
    contestants.add_arguments(parser)
    parser.add_argument("--certify", action="store_true", help="add each method's proven share of the true optimum")
    parser.add_argument("--certify-gap", type=float, metavar="SHARE", help="where a draw's proof stops (default: 0.01)")
    parser.add_argument("--certify-seconds", type=float, metavar="S", help="the most for each draw (default: 10)")
    parser.add_argument("--format", choices=("text", "markdown", "latex"), default="text", help="of the printed table")
    parser.add_argument("--decisions", choices=("mat", "csv", "npz"), help="also save every decision, in this format")


def _usual_agents(arguments: Namespace) -> list[str]:
    """Nobody asked for these, so they step aside if they do not fit."""
    from agents.runs import newest_run, pretrained_names

    newest = newest_run()
    specs = [str(with_its_group(newest))] if newest else [f"pretrained:{name}" for name in pretrained_names()]
    try:
        usual = Contestants(specs, arguments)
        usual.policies(usual.scenario)
    except InputError as error:
        if not (arguments.scenario or arguments.set):
            raise
        Contestants([], arguments)  # a fault in the flags themselves is an error all the same
        note(f"note: scoring the baselines alone, because {error}")
        return []
    note(f"Scoring {', '.join(specs)}")
    return specs


def _run_suite(arguments: Namespace) -> int:
    from baselines.scoring.suite import SUITE_FILES, score_suite
    from baselines.scoring.tasks import choose_tasks

    fixed = ("scenario", "set", "objective", "alpha", "channels", "channel_model", "draws", "seed", "decisions")
    for flag in (flag for flag in fixed if getattr(arguments, flag)):
        raise InputError(f"--{flag.replace('_', '-')} does not go with --suite, whose tasks are fixed")
    if arguments.certify:
        raise InputError("--certify does not go with --suite, whose draws are too many to prove")
    choose_tasks(arguments.suite)
    specs, look = arguments.agents, options.look_of(arguments)
    if not specs and not arguments.no_agents:
        from agents.runs import newest_run

        specs = [str(with_its_group(newest)) if (newest := newest_run()) else "pretrained:general"]
    policies, folder = Contestants(specs, arguments).policies(None), options.output_folder(arguments, SUITE_FILES)
    report = score_suite(
        policies, arguments.suite, baselines=arguments.baselines, progress=True, **options.worker_options(arguments)
    )
    if arguments.format == "text":
        print(f"Suite {report.version}: shares of the oracle's mean EE, with outages as 0 and 95% intervals.\n")
    print(report.table(arguments.format), flush=True)
    report.save(folder)
    from rismec_cli.plots.suite import plot_suite

    plot_suite(folder, folder, look)
    note(f"\nSaved every task's score and the plot in {folder}")
    return contestants.failure_status(list(report.reports.values()))


def run(arguments: Namespace) -> int:
    from baselines.scoring.bounds import certificate_task
    from baselines.scoring.evaluation import STANDARD_NAME, default_baselines, evaluate, evaluation_draws
    from baselines.scoring.provenance import seen_by
    from baselines.scoring.report import RESULT_FILES
    from baselines.scoring.tables import certificate_remark
    from baselines.scoring.workers import Workers
    from baselines.solvers.algorithm2 import MAX_SEMIDEFINITE_ELEMENTS

    if arguments.no_agents and arguments.agents:
        raise InputError("--no-agents was given together with agents")
    effort = {"gap": arguments.certify_gap, "seconds": arguments.certify_seconds}
    effort = {name: value for name, value in effort.items() if value is not None}
    if effort and not arguments.certify:
        raise InputError(f"--certify-{next(iter(effort))} belongs to --certify")
    if arguments.suite is not None:
        return _run_suite(arguments)
    field = Contestants(arguments.agents or ([] if arguments.no_agents else _usual_agents(arguments)), arguments)
    scenario, goal, battery = field.scenario, field.goal, field.battery
    proof = certificate_task(scenario, goal, battery, **effort) if arguments.certify else None
    policies, channels = field.policies(scenario), options.channels_of(arguments, scenario)
    draws = evaluation_draws(
        scenario, goal, battery, channels, arguments.draws, arguments.seed, arguments.split, seen_by(policies)
    )
    if arguments.channels:
        draws.description["source"] = Path(arguments.channels).name

    baselines = arguments.baselines
    if baselines is None:
        # The semidefinite program takes seconds a draw, so it runs where it is shipped or the draws were asked for.
        asked = bool(arguments.draws or arguments.seed or channels) and not battery and not scenario.has_antennas
        semidefinite = draws.description["source"] == STANDARD_NAME or (
            asked and scenario.num_elements <= MAX_SEMIDEFINITE_ELEMENTS
        )
        baselines = default_baselines(scenario, goal, battery, semidefinite)
        if not semidefinite:
            note("note: algorithm2-fast stands in for algorithm2; --baselines chooses others")
    look, folder = options.look_of(arguments), options.output_folder(arguments, RESULT_FILES)
    with Workers(**options.worker_options(arguments)) as workers:
        keep = bool(arguments.decisions)
        report = evaluate(draws, policies, baselines, goal, battery, workers, True, keep, certificate=proof)

    if arguments.format == "text":
        unit = f"episodes of {scenario.num_frames} frames" if battery else "draws"
        print(f"{draws.count:,} {unit} from {draws.description['source']}. Outages count as 0; ± is a 95% interval.\n")
    print(report.table(arguments.format), flush=True)
    if proof:
        (print if arguments.format == "text" else note)(f"\n{certificate_remark(report.summary())}")
    report.save(folder)
    if arguments.decisions:
        report.save_decisions(folder / f"decisions.{arguments.decisions}")
    from rismec_cli.plots.learning import plot_learning
    from rismec_cli.plots.results import plot_evaluation

    plot_evaluation(folder, folder, look)
    if groups := trained_runs(Path(spec) for spec, members in field.members.items() if members):
        plot_learning(groups, folder, "learning_curves", look)
    note(f"\nSaved the tables and plots in {folder}")
    return contestants.failure_status([report])
