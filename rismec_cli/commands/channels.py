"""Describe or convert a channel file, or draw a new one."""

from argparse import ArgumentParser, Namespace
from contextlib import suppress
from pathlib import Path

import numpy as np

from rismec_cli import options
from rismec_env import Channels, InputError
from rismec_env.files.channel_file import checked_suffix, listing_of, write_links
from rismec_env.files.keeping import require_file_output
from rismec_env.limits import require_count, require_fits
from rismec_env.propagation.channels import as_batch, concatenate
from rismec_env.propagation.sources import ChannelSource, split_rows, stream
from rismec_env.shapes import ANTENNAS, bytes_per_draw


def add_arguments(parser: ArgumentParser) -> None:
    options.add_scenario(parser)
    options.add_channels(parser)
    options.add_draws(parser, "200")
    parser.add_argument(
        "--stream", choices=("file", "test"), default="file",
        help="test gives the very draws that evaluate uses with these flags (default: file, which no command meets)",
    )  # fmt: skip
    parser.add_argument("--out", metavar="FILE", help="save to a .npz, .mat or .csv file")
    parser.add_argument("--mat-version", choices=("5", "7.3"), default="5")


def run(arguments: Namespace) -> None:
    if arguments.out:
        checked_suffix(arguments.out)
        require_file_output(arguments.out, options.inputs_of(arguments))
    scenario = options.scenario_of(arguments)
    if arguments.channels and Path(arguments.channels).exists():
        with suppress(InputError, KeyError):  # reading it names the fault
            for name, kind in listing_of(arguments.channels).items():
                print(f"holds {name} {kind}", flush=True)
    source = options.channels_of(arguments, scenario if arguments.scenario or arguments.set else None)
    if isinstance(source, Channels):
        if arguments.draws is not None or arguments.stream != "file":
            raise InputError("--draws and --stream make new draws, so they do not go with --channels")
        channels = source if arguments.split == "all" else as_batch(source)[split_rows(source, arguments.split)]
    else:
        count = require_count("draws", 200 if arguments.draws is None else arguments.draws)
        require_fits(f"{count:,} draws", count * bytes_per_draw(scenario.sizes))
        if arguments.stream == "test":
            from baselines.goals import Goal
            from baselines.scoring.evaluation import evaluation_draws

            draws = evaluation_draws(scenario, Goal(), False, source, count, arguments.seed)
            channels = concatenate([chunk for chunk, _ in draws.chunks()])
        else:
            channels = ChannelSource(scenario, source).draw(stream("file", arguments.seed), count)
    antennas = "".join(
        f", {name} = {channels.sizes[axis]}" for axis, name in ANTENNAS.items() if channels.sizes[axis] > 1
    )
    print(
        f"{len(as_batch(channels)):,} draws, {channels.num_devices} devices, {channels.num_elements} elements{antennas}"
    )
    for name, link in vars(channels).items():
        if link.size:
            power = 10 * np.log10(max(np.mean(np.abs(link) ** 2), 1e-300))
            print(f"{name}: mean power {power:.3f} dB, first gain {link.flat[0]:.6g}, last gain {link.flat[-1]:.6g}")
    if arguments.out and arguments.stream == "test":
        write_links(vars(channels), True, arguments.out, arguments.mat_version, seed=arguments.seed)
    elif arguments.out:
        channels.save(arguments.out, mat_version=arguments.mat_version)
