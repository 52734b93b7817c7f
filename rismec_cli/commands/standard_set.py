"""Regenerate the standard test set, with Algorithm 2's decisions."""

from argparse import ArgumentParser, Namespace

from rismec_cli import options
from rismec_env.files.keeping import require_file_output


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--out", required=True, metavar="FILE", help="the shipped one is baselines/data/standard.npz")
    parser.add_argument("--draws", type=options.count, default=200, metavar="N", help="only the first N draws")
    parser.add_argument("--bounds", action="store_true", help="make its proven bounds, standard-bounds.npz, instead")
    options.add_workers(parser)


def run(arguments: Namespace) -> None:
    from baselines.scoring.running.standard import regenerate, regenerate_bounds
    from baselines.scoring.running.workers import Workers
    from rismec_env.files.arrays import checked_suffix
    from rismec_env.sizes import require_count

    checked_suffix(arguments.out, (".npz",))
    require_file_output(arguments.out)
    with Workers(**options.worker_options(arguments)) as workers:
        make = regenerate_bounds if arguments.bounds else regenerate
        make(arguments.out, workers, require_count("draws", arguments.draws))
    print(f"Saved {arguments.out}")
