"""Show one draw in full, or one episode over time, for some methods beside the reference."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from rismec_cli import contestants, options
from rismec_env import InputError
from rismec_env.errors import note
from rismec_env.files.atomic import write_text
from rismec_env.files.keeping import set_aside, sole_writer
from rismec_env.matplotlib_setup import plot_files

if TYPE_CHECKING:
    from baselines.scoring.evaluation import Contest
    from baselines.scoring.running.draws import Draws
    from baselines.scoring.running.workers import Workers

View = tuple[Callable[[str], str], Callable[..., None]]  # the tables in a style, and the plot into (folder, look)
FILES = ("explanation.md", *plot_files("explanation"))
MOST_METHODS = 12


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("methods", nargs="*", metavar="METHOD", help=contestants.ANY_METHOD)
    parser.add_argument(
        "--draw", default="0", metavar="I",
        help="the number of evaluate's draw or episode (default: 0), or worst: where the first agent loses most",
    )  # fmt: skip
    contestants.add_arguments(parser)


def run(arguments: Namespace) -> None:
    from baselines.scoring.explanation import worst_draw
    from baselines.scoring.reports.tables import escaped, footnotes
    from baselines.scoring.running.draws import STANDARD_DRAWS
    from baselines.scoring.running.policies import draws_seen_by
    from baselines.scoring.running.standard import evaluation_draws
    from baselines.scoring.running.workers import Workers

    if arguments.draw != "worst" and not arguments.draw.isdecimal():
        raise InputError(f"--draw takes a number from 0, or worst, and not {arguments.draw!r}")
    agents, names = contestants.agents_and_baselines(arguments.methods)
    field = contestants.Contestants(agents, arguments)
    scenario = field.scenario
    goal = field.goal
    policies = field.policies(scenario)
    if len(policies) + len(names) > MOST_METHODS:
        raise InputError(f"explain shows at most {MOST_METHODS} methods, and each seed of a group is one")
    contest = field.contest(scenario, policies, names)
    number = None if arguments.draw == "worst" else int(arguments.draw)
    count = arguments.draws
    if count is None and not arguments.channels and number is not None:
        count = max(number + 1, field.kind.standard_draws or STANDARD_DRAWS)
    channels = options.channels_of(arguments, scenario)
    draws = evaluation_draws(
        scenario, goal, field.kind, channels, count, arguments.seed, arguments.split, draws_seen_by(policies)
    )
    numbers = range(draws.count) if draws.rows is None else draws.rows.tolist()
    if number is not None and number not in numbers:
        raise InputError(f"draw {number} is not among the {draws.count:,} draws, {numbers[0]} to {numbers[-1]}")
    look = options.look_of(arguments, agents)
    folder = options.output_folder(arguments, FILES)
    with Workers(**options.worker_options(arguments)) as workers:
        row = worst_draw(contest, draws, workers) if number is None else numbers.index(number)
        tables, plot = _VIEWS[contest.metrics.draw_name](contest, draws, row, workers)
    title = f"{contest.metrics.draw_name.title()} {numbers[row]} of {draws.description['source']}, seed {draws.seed}"

    def text(style: str) -> str:
        return "\n\n".join([escaped(title, style), tables(style), *footnotes([], arguments.warnings, style)])

    print(text("text"), flush=True)
    with sole_writer(folder):
        set_aside(folder, FILES)
        write_text(folder / "explanation.md", f"# {text('markdown')}\n")
        plot(folder, look)
    note(f"\nSaved the tables and the picture in {folder}")


def _frame(contest: "Contest", draws: "Draws", row: int, workers: "Workers") -> View:
    from baselines.scoring.explanation import explain, explanation
    from rismec_cli.plots.explanation import plot_explanation

    accounts = explain(contest, draws, row, workers)
    return partial(explanation, accounts, contest.metrics), partial(plot_explanation, accounts, contest.metrics)


def _episode(contest: "Contest", draws: "Draws", row: int, workers: "Workers") -> View:
    from baselines.scoring.explanation import timeline_tables, timelines
    from rismec_cli.plots.explanation import plot_timelines

    lines = timelines(contest, draws, row, workers)
    return partial(timeline_tables, lines, contest.metrics), partial(plot_timelines, lines, contest.metrics)


_VIEWS = {"draw": _frame, "episode": _episode}  # by `Metrics.draw_name`
