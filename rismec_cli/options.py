"""Flags that several commands share."""

import importlib
import os
import sys
from argparse import ArgumentParser, Namespace
from datetime import datetime
from functools import reduce
from pathlib import Path
from typing import Any

from rismec_env import Channels, InputError, Scenario
from rismec_env.files.atomic import require_writable
from rismec_env.files.scenario_file import parse_settings, with_fields
from rismec_env.sources import SPLITS, ChannelsLike

INTERRUPTED = 130


def note(message: str) -> None:
    print(message, file=sys.stderr)


def count(text: str) -> int:
    """A whole number, also as 2e6 or 2_000_000."""
    if not float(text).is_integer():
        raise ValueError(text)
    return int(float(text))


def add_scenario(parser: ArgumentParser) -> None:
    parser.add_argument("--scenario", metavar="FILE", help="a TOML, YAML or JSON file, or paper, rician or large")
    parser.add_argument("--set", action="append", default=[], metavar="FIELD=VALUE", help="change one scenario field")


def add_objective(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--objective", choices=("efficiency", "throughput", "tchebycheff"), help="default: the env id's"
    )
    parser.add_argument("--alpha", type=float, help="the Tchebycheff weight on throughput, from 0 to 1")


def add_channels(parser: ArgumentParser, split: bool = True) -> None:
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--channels", metavar="FILE", help="a .npz, .mat or .csv channel file")
    source.add_argument(
        "--channel-model", metavar="MODULE:FUNCTION", help="a function (scenario, rng, count) -> Channels"
    )
    parser.add_argument("--channel-axes", metavar="ORDER", help="g_iu's axes in the file, such as device,element,draw")
    if split:
        parser.add_argument("--split", choices=SPLITS, default="all", help="the part of the channel file to use")


def add_draws(parser: ArgumentParser, default: str) -> None:
    parser.add_argument("--draws", type=count, metavar="N", help=f"how many draws (default: {default})")
    parser.add_argument("--seed", type=int, default=0, help="of the draws (default: 0)")


def add_workers(parser: ArgumentParser) -> None:
    parser.add_argument("--jobs", type=int, metavar="N", help="local cores to use (default: all)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="solve on this Dask cluster")
    parser.add_argument(
        "--no-cache", action="store_true", help="neither read nor write the cache of solvers' decisions"
    )


def worker_options(arguments: Namespace) -> dict[str, Any]:
    return {"jobs": arguments.jobs, "scheduler": arguments.scheduler, "cache": not arguments.no_cache}


def scenario_of(arguments: Namespace, default: Scenario | None = None) -> Scenario:
    base = Scenario.load(arguments.scenario) if arguments.scenario else default or Scenario()
    return with_fields(base, parse_settings(arguments.set)) if arguments.set else base


def channels_of(arguments: Namespace, scenario: Scenario | None) -> ChannelsLike:
    if arguments.channels:
        return Channels.load(arguments.channels, scenario, axes=arguments.channel_axes)
    if arguments.channel_axes or getattr(arguments, "split", "all") != "all":
        raise InputError("--channel-axes and --split need --channels")
    return import_callable(arguments.channel_model) if arguments.channel_model else None


def import_callable(spec: str) -> Any:
    """The object behind "module:name" or "folder/file.py:name". Modules are also sought in the current folder."""
    where, _, name = spec.rpartition(":")
    if not where:
        raise InputError(f"{spec!r} must be written module:function")
    folder, module = (
        (str(Path(where).parent.resolve()), Path(where).stem) if where.endswith(".py") else (os.getcwd(), where)
    )
    if folder not in sys.path:
        sys.path.insert(0, folder)
    try:
        found = reduce(getattr, name.split("."), importlib.import_module(module))
    except (ImportError, AttributeError, TypeError) as error:
        raise InputError(f"cannot load {spec}: {error}") from None
    if not (callable(found) or hasattr(found, "predict")):
        raise InputError(f"{spec} is not a function")
    return found


def output_folder(arguments: Namespace) -> Path:
    folder = Path(arguments.out or f"results/{arguments.command}-{datetime.now():%Y%m%d-%H%M%S}")
    require_writable(folder)
    return folder
