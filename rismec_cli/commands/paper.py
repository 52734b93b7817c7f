"""Make the paper's figures, and check its claims."""

from argparse import ArgumentParser, Namespace

from tabulate import tabulate
from tqdm import tqdm

from rismec_cli import options
from rismec_env.errors import require_choice
from rismec_env.files.atomic import write_text
from rismec_env.limits import require_count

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


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("figures", nargs="*", metavar="FIGURE", help=f"of {', '.join(FIGURES)}, claims (default: all)")
    parser.add_argument("--full", action="store_true", help="use the semidefinite solver everywhere (hours)")
    options.add_scenario(parser)
    options.add_draws(parser, "100 with the semidefinite solver, 40 for convergence, else 500")
    options.add_workers(parser)
    parser.add_argument("--out", metavar="DIR", help="default: a new folder in results/")


def run(arguments: Namespace) -> None:
    from baselines.paper.claims import check_claims
    from baselines.paper.experiments import Experiments
    from baselines.scoring.workers import Workers
    from baselines.threads import using_jobs
    from rismec_cli.plots.paper import make_figure

    names = arguments.figures or [*FIGURES, "claims"]
    for name in names:
        require_choice("figure", name, [*FIGURES, "claims"])
    if arguments.draws is not None:
        require_count("draws", arguments.draws, most=100_000)
    scenario, folder = options.scenario_of(arguments), options.output_folder(arguments)
    with (
        Workers(**options.worker_options(arguments)) as workers,
        using_jobs(arguments.jobs),
        tqdm(unit=" solves") as bar,
    ):
        experiments = Experiments(scenario, workers, arguments.draws, arguments.seed, arguments.full, bar.update)
        for name in names:
            bar.set_description(name)
            if name != "claims":
                make_figure(name, experiments, folder)
                continue
            claims = check_claims(experiments)
            write_text(folder / "claims.md", tabulate(claims, ("claim", "measured", "verdict"), "github") + "\n")
            bar.write("\n".join(f"[{claim.verdict}] {claim.claim}: {claim.measured}" for claim in claims))
    scenario.save(folder / "scenario.toml")
    print(f"Saved in {folder}")
