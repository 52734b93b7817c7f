"""Make the paper's figures, and check its claims."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tabulate import tabulate
from tqdm import tqdm

from rismec_cli import options
from rismec_env import InputError, Scenario
from rismec_env.errors import require_choice
from rismec_env.files.atomic import write_text
from rismec_env.files.keeping import set_aside, sole_writer
from rismec_env.files.text import write_csv
from rismec_env.matplotlib_setup import PLOT_FORMATS
from rismec_env.sizes import require_count

FIGURES = (
    "layout",
    "convergence",
    "power",
    "alpha",
    "throughput-energy",
    "ee-throughput",
    "pareto",
    "position",
    "elements",
)
SCENARIO_FILE = "scenario.toml"
SEARCHED_LAYOUT = "\nA search chose this layout so that many claims hold, so those that do are a fit.\n"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("figures", nargs="*", metavar="FIGURE", help=f"of {', '.join(FIGURES)}, claims (default: all)")
    parser.add_argument("--full", action="store_true", help="use the semidefinite solver everywhere (hours)")
    options.add_scenario(parser)
    options.add_draws(parser, "100 with the semidefinite solver, 40 for convergence, else 500")
    options.add_workers(parser)
    options.add_look(parser, default=("png", "pdf"))
    parser.add_argument("--out", metavar="DIR", help="default: a new folder in results/")


def _files(names: list[str]) -> list[str]:
    suffixes = {name: ("md",) if name == "claims" else ("csv", *PLOT_FORMATS) for name in names}
    return [f"{name}.{suffix}" for name in names for suffix in suffixes[name]]


@contextmanager
def _replacing(files: list[str], folder: Path, scenario: Scenario) -> Iterator[None]:
    """The block saves a figure. Those of one scenario can gather in a folder, but none stays beside another's file."""
    with sole_writer(folder):
        with suppress(InputError):
            if Scenario.load(folder / SCENARIO_FILE) != scenario:
                files = [*_files([*FIGURES, "claims"]), SCENARIO_FILE]
        set_aside(folder, files)
        scenario.save(folder / SCENARIO_FILE)
        yield


def run(arguments: Namespace) -> None:
    from baselines.paper.claims import check_claims, has_layout_of
    from baselines.paper.experiments import Experiments, require_papers_network
    from baselines.scoring.running.workers import Workers
    from baselines.threads import using_jobs
    from rismec_cli.plots.paper import figure_data, plot_figure

    names = arguments.figures or [*FIGURES, "claims"]
    for name in names:
        require_choice("figure", name, [*FIGURES, "claims"])
    if arguments.draws is not None:
        require_count("draws", arguments.draws, most=100_000)
    scenario = options.scenario_of(arguments)
    require_papers_network(scenario)
    all_files = [*_files(names), SCENARIO_FILE]
    folder = options.output_folder(arguments, all_files)
    look = options.look_of(arguments)
    with (
        Workers(**options.worker_options(arguments)) as workers,
        using_jobs(arguments.jobs),
        tqdm(unit=" solves") as bar,
    ):
        experiments = Experiments(scenario, workers, arguments.draws, arguments.seed, arguments.full, bar.update)
        for name in names:
            bar.set_description(name)
            replaced = all_files if name == names[0] else _files([name])  # earlier results stay together
            if name == "claims":
                claims = check_claims(experiments)
                caveat = SEARCHED_LAYOUT if has_layout_of(scenario, "paper-total-noise") else ""
                table = tabulate(claims, ("claim", "measured", "verdict"), "github")
                with _replacing(replaced, folder, scenario):
                    write_text(folder / "claims.md", f"{table}\n{caveat}")
                bar.write("\n".join(f"[{claim.verdict}] {claim.claim}: {claim.measured}" for claim in claims))
            else:
                header, rows = figure_data(name, experiments)
                with _replacing(replaced, folder, scenario):
                    write_csv(folder / f"{name}.csv", header, rows)
                    plot_figure(name, folder, folder, look)
    print(f"Saved in {folder}")
