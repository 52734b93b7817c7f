"""Describe or convert a channel file, or draw a new one."""

from argparse import ArgumentParser, Namespace
from contextlib import suppress
from pathlib import Path

import numpy as np

from rismec_cli import options
from rismec_env import Channels, InputError, Scenario
from rismec_env.envs.episode_kinds import ONE_FRAME
from rismec_env.files.arrays import checked_suffix
from rismec_env.files.channel_file import CHANNEL_SUFFIXES, listing_of, write_links
from rismec_env.files.keeping import require_file_output
from rismec_env.propagation.channels import as_batch, concatenate
from rismec_env.propagation.sources import ChannelsLike, ChannelSource, split_rows, stream
from rismec_env.sizes import ANTENNAS, bytes_per_draw, require_count, require_fits

_DEFAULT_DRAWS = 200


def add_arguments(parser: ArgumentParser) -> None:
    options.add_scenario(parser)
    options.add_channels(parser)
    options.add_draws(parser, str(_DEFAULT_DRAWS))
    parser.add_argument(
        "--stream", choices=("file", "test"), default="file",
        help="test gives the very draws that evaluate uses with these flags (default: file, which no command meets)",
    )  # fmt: skip
    parser.add_argument("--out", metavar="FILE", help="save to a .npz, .mat, .h5 or .csv file")
    parser.add_argument("--mat-version", choices=("5", "7.3"), default="5")


def run(arguments: Namespace) -> None:
    if arguments.out:
        checked_suffix(arguments.out, CHANNEL_SUFFIXES)
        require_file_output(arguments.out, options.inputs_of(arguments))
    scenario = options.scenario_of(arguments)
    if arguments.channels and Path(arguments.channels).exists():
        _print_listing(arguments.channels)
    is_given = arguments.scenario or arguments.set or arguments.model
    source = options.channels_of(arguments, scenario if is_given else None)
    channels = _split_of(source, arguments) if isinstance(source, Channels) else _drawn(scenario, source, arguments)
    _print_summary(channels)
    if arguments.out and arguments.stream == "test":
        write_links(vars(channels), True, arguments.out, arguments.mat_version, seed=arguments.seed)
    elif arguments.out:
        channels.save(arguments.out, mat_version=arguments.mat_version)


def _print_listing(path: str) -> None:
    with suppress(InputError):  # reading it names the fault
        for name, kind in listing_of(path).items():
            print(f"holds {name} {kind}", flush=True)


def _split_of(channels: Channels, arguments: Namespace) -> Channels:
    if arguments.draws is not None or arguments.stream != "file":
        raise InputError("--draws and --stream make new draws, so they do not go with --channels")
    return channels if arguments.split == "all" else as_batch(channels)[split_rows(channels, arguments.split)]


def _drawn(scenario: Scenario, model: ChannelsLike, arguments: Namespace) -> Channels:
    count = require_count("draws", _DEFAULT_DRAWS if arguments.draws is None else arguments.draws)
    require_fits(f"{count:,} draws", count * bytes_per_draw(scenario.sizes))
    if arguments.stream == "file":
        return ChannelSource(scenario, model).draw(stream("file", arguments.seed), count)
    from baselines.goals import Goal
    from baselines.scoring.running.standard import evaluation_draws

    draws = evaluation_draws(scenario, Goal(), ONE_FRAME, model, count, arguments.seed)
    return concatenate([chunk for chunk, _ in draws.chunks()])


def _print_summary(channels: Channels) -> None:
    sizes = channels.sizes
    antennas = "".join(f", {name} = {sizes[axis]}" for axis, name in ANTENNAS.items() if sizes[axis] > 1)
    print(f"{len(as_batch(channels)):,} draws, {sizes['K']} devices, {sizes['N']} elements{antennas}")
    for name, link in vars(channels).items():
        if link.size and not link.any():
            print(f"{name}: blocked, as all its gains are 0")
        elif link.size:
            power = 10 * np.log10(max(np.mean(np.abs(link) ** 2), 1e-300))
            print(f"{name}: mean power {power:.3f} dB, first gain {link.flat[0]:.6g}, last gain {link.flat[-1]:.6g}")
