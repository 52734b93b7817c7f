"""Show one draw in full, for some methods beside the oracle."""

from argparse import ArgumentParser, Namespace

from rismec_cli import contestants, options
from rismec_env import InputError
from rismec_env.errors import note
from rismec_env.files.atomic import write_text
from rismec_env.files.keeping import set_aside

FILES = ("explanation.md", *options.plot_files("explanation"))
MOST_METHODS = 12


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("methods", nargs="*", metavar="METHOD", help=contestants.ANY_METHOD)
    parser.add_argument(
        "--draw", default="0", metavar="I",
        help="its number in evaluate's draws.csv (default: 0), or worst: where the first agent loses most",
    )  # fmt: skip
    contestants.add_arguments(parser)


def run(arguments: Namespace) -> None:
    from baselines.scoring.explanation import explain, explanation, worst_draw
    from baselines.scoring.running.draws import STANDARD_DRAWS
    from baselines.scoring.running.policies import seen_by
    from baselines.scoring.running.standard import evaluation_draws
    from baselines.scoring.running.workers import Workers

    if arguments.draw != "worst" and not arguments.draw.isdecimal():
        raise InputError(f"--draw takes a number from 0, or worst, and not {arguments.draw!r}")
    agents, names = contestants.agents_and_baselines(arguments.methods)
    field = contestants.Contestants(agents, arguments)
    scenario = field.scenario
    goal = field.goal
    policies = field.policies(scenario)
    if field.kind.sequential:
        raise InputError(f"explain shows a frame that stands alone, so it takes no {field.kind.name} episodes")
    if len(policies) + len(names) > MOST_METHODS:
        raise InputError(f"explain shows at most {MOST_METHODS} methods, and each seed of a group is one")
    contest = field.contest(scenario, policies, names)
    number = None if arguments.draw == "worst" else int(arguments.draw)
    count = arguments.draws
    if count is None and not arguments.channels and number is not None:
        count = max(number + 1, STANDARD_DRAWS)
    channels = options.channels_of(arguments, scenario)
    draws = evaluation_draws(
        scenario, goal, field.kind, channels, count, arguments.seed, arguments.split, seen_by(policies)
    )
    numbers = range(draws.count) if draws.rows is None else draws.rows.tolist()
    if number is not None and number not in numbers:
        raise InputError(f"draw {number} is not among the {draws.count:,} draws, {numbers[0]} to {numbers[-1]}")
    look = options.look_of(arguments)
    folder = options.output_folder(arguments, FILES)
    with Workers(**options.worker_options(arguments)) as workers:
        row = worst_draw(contest, draws, workers) if number is None else numbers.index(number)
        accounts = explain(contest, draws, row, workers)
    title = f"Draw {numbers[row]} of {draws.description['source']}, seed {draws.seed}\n"
    print(title, explanation(accounts, goal), sep="\n", flush=True)
    set_aside(folder, FILES)
    write_text(folder / "explanation.md", f"# {title}\n{explanation(accounts, goal, 'markdown')}\n")
    from rismec_cli.plots.explanation import plot_explanation

    plot_explanation(accounts, goal, folder, look)
    note(f"\nSaved the tables and the picture in {folder}")
