"""Score agents and baselines on the same draws."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from rismec_cli import contestants, options
from rismec_cli.contestants import Contestants
from rismec_cli.run_names import trained_runs
from rismec_env import InputError
from rismec_env.envs.episode_kinds import ONE_FRAME
from rismec_env.errors import note
from rismec_env.files.keeping import sole_writer
from rismec_env.user_code import users_sources

if TYPE_CHECKING:
    from baselines import Policy, Report
    from baselines.scoring.running.draws import Draws
    from baselines.scoring.suite import SuiteReport

_FIXED_BY_THE_SUITE = (
    "scenario",
    "set",
    "model",
    "objective",
    "alpha",
    "channels",
    "channel_model",
    "draws",
    "seed",
    "decisions",
)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "agents", nargs="*", metavar="AGENT",
        help="a run, a group of seeds, pretrained:NAME, module:function, or a file of decisions "
        "(default: the newest run, or the pretrained agents)",
    )  # fmt: skip
    parser.add_argument(
        "--baselines",
        nargs="*",
        metavar="NAME",
        help="of docs/baselines.md, or MODULE:FUNCTION; the reference is always there",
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


def _newest() -> list[str]:
    """The newest run under runs/, or its group."""
    from agents.runs import newest_run
    from agents.seed_groups import with_its_group

    newest = newest_run()
    return [str(with_its_group(newest))] if newest else []


def _usual_agents(arguments: Namespace) -> Contestants:
    """Nobody asked for these, so they step aside if they do not fit."""
    from agents.runs import pretrained_for
    from baselines.envs.making import EnvMaker

    kind = EnvMaker(contestants.asked_env(arguments)).kind
    # The pretrained agents know only the paper's model.
    specs = _newest() or ([] if "model" in options.fields_given(arguments) else pretrained_for(kind))
    try:
        usual = Contestants(specs, arguments)
        if not kind.admits(ONE_FRAME) and any(one.maker.kind != kind for one in usual.policies(None).values()):
            specs = pretrained_for(kind)  # the newest run is for other episodes
            usual = Contestants(specs, arguments)
        usual.policies(usual.scenario)
    except InputError as error:
        if not (arguments.scenario or arguments.set or arguments.model or arguments.setting or arguments.reference):
            raise
        alone = Contestants([], arguments)  # a fault in the flags themselves is an error all the same
        note(f"note: scoring the baselines alone, because {error}")
        return alone
    if specs:
        note(f"Scoring {', '.join(specs)}")
    return usual


def _run_suite(arguments: Namespace, own_baselines: list[str]) -> int:
    from baselines.scoring.methods import SUITE_BASELINES
    from baselines.scoring.suite import SUITE_FILES, score_suite
    from baselines.scoring.suite_tasks import choose_tasks

    for flag in _FIXED_BY_THE_SUITE:
        if getattr(arguments, flag):
            raise InputError(f"--{flag.replace('_', '-')} does not go with --suite, whose tasks are fixed")
    if arguments.certify:
        raise InputError("--certify does not go with --suite, whose draws are too many to prove")
    if arguments.reference:
        raise InputError("--reference does not go with --suite, whose scores are all shares of the oracle")
    choose_tasks(arguments.suite)
    look = options.look_of(arguments, arguments.agents)
    specs = arguments.agents or ([] if arguments.no_agents else _newest() or ["pretrained:general"])
    policies = Contestants(specs, arguments).policies(None)
    baselines = _baselines(arguments, policies, SUITE_BASELINES) + own_baselines
    folder = options.output_folder(arguments, SUITE_FILES)
    report = score_suite(
        policies,
        arguments.suite,
        baselines=baselines,
        reward=arguments.reward,
        settings=contestants.fixed_settings(arguments),
        progress=True,
        **options.worker_options(arguments),
    )
    with _saving(report, folder, arguments):
        from rismec_cli.plots.results import plot_suite

        plot_suite(folder, folder, look)
    note(f"\nSaved every task's score and the plot in {folder}")
    return contestants.failure_status(list(report.reports.values()))


def _baselines(arguments: Namespace, policies: "dict[str, Policy]", usual: Sequence[str]) -> list[str]:
    from baselines.scoring.evaluation import with_companions

    return with_companions(usual, policies) if arguments.baselines is None else list(arguments.baselines)


def _affords_semidefinite(arguments: Namespace, field: Contestants, draws: "Draws") -> bool:
    """That program takes seconds a draw, so it runs where its answers are shipped or the draws were asked for."""
    from baselines.scoring.running.standard import STANDARD_NAME
    from baselines.solvers.algorithm2 import MAX_SEMIDEFINITE_ELEMENTS

    if draws.description["source"] == STANDARD_NAME:
        return True
    asked = arguments.draws or arguments.seed or arguments.channels or arguments.channel_model
    small = field.scenario.num_elements <= MAX_SEMIDEFINITE_ELEMENTS and not field.scenario.has_antennas
    return bool(asked) and small and field.kind == ONE_FRAME


def run(arguments: Namespace) -> int:
    from baselines.scoring.evaluation import evaluate
    from baselines.scoring.methods import default_baselines
    from baselines.scoring.reports.report import RESULT_FILES
    from baselines.scoring.running.policies import draws_seen_by
    from baselines.scoring.running.solving import certificate_task
    from baselines.scoring.running.standard import evaluation_draws
    from baselines.scoring.running.workers import Workers

    if arguments.no_agents and arguments.agents:
        raise InputError("--no-agents was given together with agents")
    effort = {"gap": arguments.certify_gap, "seconds": arguments.certify_seconds}
    effort = {name: value for name, value in effort.items() if value is not None}
    if effort and not arguments.certify:
        raise InputError(f"--certify-{next(iter(effort))} belongs to --certify")
    own_baselines = list(filter(contestants.is_own_baseline, arguments.agents))
    if own_baselines:
        arguments.agents = [spec for spec in arguments.agents if spec not in own_baselines]
        arguments.no_agents = not arguments.agents
    if arguments.suite is not None:
        return _run_suite(arguments, own_baselines)
    named = arguments.agents or arguments.no_agents
    field = Contestants(arguments.agents, arguments) if named else _usual_agents(arguments)
    scenario = field.scenario
    certificate = certificate_task(scenario, field.goal, field.kind, **effort) if arguments.certify else None
    policies = field.policies(scenario)
    channels = options.channels_of(arguments, scenario)
    draws = evaluation_draws(
        scenario,
        field.goal,
        field.kind,
        channels,
        arguments.draws,
        arguments.seed,
        arguments.split,
        draws_seen_by(policies),
    )
    if arguments.channels:
        draws.description["source"] = Path(arguments.channels).name
    semidefinite = _affords_semidefinite(arguments, field, draws)
    baselines = _baselines(arguments, policies, default_baselines(scenario, field.kind, semidefinite))
    contest = field.contest(scenario, policies, baselines + own_baselines)
    if arguments.baselines is None and "algorithm2-fast" in baselines:
        note("note: algorithm2-fast stands in for algorithm2; --baselines chooses others")
    look = options.look_of(arguments, arguments.agents)
    folder = options.output_folder(arguments, RESULT_FILES)
    with Workers(**options.worker_options(arguments)) as workers:
        keep = bool(arguments.decisions)
        report = evaluate(contest, draws, workers, progress=True, keep_decisions=keep, certificate=certificate)
    with _saving(report, folder, arguments):
        if arguments.decisions:
            report.save_decisions(folder / f"decisions.{arguments.decisions}")
        from rismec_cli.plots.learning import plot_learning
        from rismec_cli.plots.results import plot_evaluation

        plot_evaluation(folder, folder, look)
        if groups := trained_runs(Path(spec) for spec, seeds in field.agents.items() if "" not in seeds):
            plot_learning(groups, folder, "learning_curves", look)
    if remark := report.certificate_remark():
        (print if arguments.format == "text" else note)(f"\n{remark}")
    note(f"\nSaved the tables and plots in {folder}")
    return contestants.failure_status([report])


@contextmanager
def _saving(report: "Report | SuiteReport", folder: Path, arguments: Namespace) -> Iterator[None]:
    """Save and print the report. The block adds its files before any other command can save there."""
    report.command = options.command_line(arguments)
    report.warnings = list(arguments.warnings)  # these include those about the scenario's and the runs' files
    report.sources = users_sources()
    with sole_writer(folder):
        try:
            report.save(folder)
        finally:  # on a full disk, this is all that is left of the work
            if arguments.format == "text":
                print(report.heading(), end="\n\n")
            print(report.table(arguments.format), flush=True)
        yield
