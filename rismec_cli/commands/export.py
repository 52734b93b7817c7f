"""Export training draws labelled by the oracle, or by multistart under another model."""

from argparse import ArgumentParser, Namespace

from rismec_cli import options
from rismec_env.envs.specs import DEFAULT_ID
from rismec_env.files.keeping import require_file_output


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--out", required=True, metavar="FILE", help="a .npz or .mat file")
    parser.add_argument(
        "--env",
        default=DEFAULT_ID,
        metavar="ID",
        help="whose observations and actions to write (default: RisMec-v0, or RisMecModel-v0 under another model)",
    )
    options.add_scenario(parser)
    options.add_objective(parser)
    options.add_channels(parser, split=False)
    options.add_draws(parser, "10,000, or a channel file's training split")
    options.add_workers(parser)


def run(arguments: Namespace) -> None:
    from baselines import export_dataset

    scenario = options.scenario_of(arguments)
    require_file_output(arguments.out, options.inputs_of(arguments))
    export_dataset(
        arguments.out, scenario, draws=arguments.draws, seed=arguments.seed, env=arguments.env,
        channels=options.channels_of(arguments, scenario), objective=arguments.objective,
        alpha=arguments.alpha, progress=True, **options.worker_options(arguments),
    )  # fmt: skip
    print(f"Saved {arguments.out}")
