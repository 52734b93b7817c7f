"""Flags that several commands share."""

import shlex
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Sequence
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict

from rismec_env import Channels, InputError, Scenario
from rismec_env.fields import plain_name
from rismec_env.files.atomic import require_writable
from rismec_env.files.keeping import new_folder, require_apart
from rismec_env.files.scenario_file import parse_settings
from rismec_env.matplotlib_setup import PLOT_FORMATS
from rismec_env.models import MODELS, combined, model_class_of
from rismec_env.objective import scored_objectives
from rismec_env.propagation.sources import SPLITS, ChannelsLike, require_channel_model
from rismec_env.scenario import FIELDS, with_fields
from rismec_env.user_code import OUR_PACKAGES, import_object

if TYPE_CHECKING:
    from rismec_cli.plots.style import Look

ANY_ALGORITHM = (
    "ppo (default), a2c, sac, td3, ddpg, group, dhp, gradient, or MODULE:CLASS for any Stable-Baselines3 algorithm"
)
CHANNEL_FLAGS = ("channels", "channel_model", "channel_axes", "channel_links")  # a run keeps them, to be resumed


class WorkerOptions(TypedDict):
    jobs: int | None
    scheduler: str | None
    cache: bool


def count(text: str) -> int:
    """A whole number, also as 2e6 or 2_000_000."""
    if not float(text).is_integer():
        raise ValueError(text)
    return int(float(text))


def add_scenario(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--scenario", metavar="FILE", help="a TOML, YAML or JSON file, or a shipped name, such as paper or queues"
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="FIELD=VALUE",
        help="change one scenario field, or a model's parameter",
    )
    shipped = ", ".join(MODELS)
    parser.add_argument(
        "--model", metavar="NAME", help=f"the system model: {shipped}, several joined by +, or MODULE:CLASS"
    )


def add_objective(parser: ArgumentParser) -> None:
    parser.add_argument("--objective", choices=scored_objectives(), help="default: the model's own, or the env id's")
    parser.add_argument("--alpha", type=float, help="a weighted objective's weight on throughput, from 0 to 1")


def add_network(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--policy",
        metavar="NETWORK",
        help="mlp, absolute, relative, scheduler, unrolled, or MODULE:CLASS for a torch module or a Stable-Baselines3 "
        "policy (default: equivariant, which chooses ours for the env)",
    )
    parser.add_argument("--hp", action="append", default=[], metavar="NAME=VALUE", help="change one hyperparameter")


def add_reward(parser: ArgumentParser, purpose: str) -> None:
    parser.add_argument("--reward", metavar="MODULE:FUNCTION", help=f"a function of (scenario, outcome): {purpose}")


def named_modules(arguments: Namespace) -> list[str]:
    """The user's modules that this command names, by --import or in a part. Stored runs may use them."""
    parts = [getattr(arguments, flag, None) for flag in ("algo", "train", "policy", "env", "reward")]
    parts += (getattr(arguments, "model", None) or "").split("+")
    modules = [*arguments.imports, *(part.rpartition(":")[0] for part in parts if part)]
    return [module for module in dict.fromkeys(modules) if module and module not in OUR_PACKAGES]


def add_channels(parser: ArgumentParser, split: bool = True) -> None:
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "--channels", metavar="FILE", help="a .npz, .mat, .h5, .csv or .npy channel file, or a folder of them"
    )
    source.add_argument(
        "--channel-model", metavar="MODULE:FUNCTION", help="a function (scenario, rng, count) -> Channels"
    )
    parser.add_argument(
        "--channel-axes", metavar="ORDER",
        help="g_iu's axes in the file, such as device,element,draw or draw,device,element,subcarrier=0,complex",
    )  # fmt: skip
    parser.add_argument(
        "--channel-links", action="append", metavar="LINK=NAME,...",
        help="where the links are in the file, as in h_im=G,g_iu=conj(result.Hr),h_um=0",
    )  # fmt: skip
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


def add_look(parser: ArgumentParser, flag: str = "--plot-format", default: Sequence[str] = ("png",)) -> None:
    parser.add_argument(
        flag, dest="plot_formats", nargs="+", type=str.lower, choices=PLOT_FORMATS, default=default,
        help=f"of the plots (default: {' '.join(default)})",
    )  # fmt: skip
    parser.add_argument(
        "--label", action="append", default=[], metavar="METHOD=TEXT", help="what the plots call a method"
    )


def look_of(arguments: Namespace, runs: Iterable[str | Path] = ()) -> "Look":
    from rismec_cli.plots.style import Look
    from rismec_cli.run_names import seed_labels

    for label in arguments.label:
        if not all(label.partition("=")):
            raise InputError(f"a label is written method=text, not {label!r}")
    labels = dict(label.split("=", 1) for label in arguments.label)
    arguments.look = Look(arguments.plot_formats, labels, usual_labels=seed_labels(runs))
    return arguments.look


def command_line(arguments: Namespace) -> str:
    return shlex.join(["rismec", *arguments.words])


def worker_options(arguments: Namespace) -> WorkerOptions:
    return WorkerOptions(jobs=arguments.jobs, scheduler=arguments.scheduler, cache=not arguments.no_cache)


def scenario_of(arguments: Namespace, default: Scenario | None = None) -> Scenario:
    changes = _changes(arguments)  # first, as a model that is named here may be the one in the file
    base = Scenario.load(arguments.scenario) if arguments.scenario else default or Scenario()
    return with_fields(base, changes) if changes else base


def _changes(arguments: Namespace) -> dict[str, object]:
    """What --set and --model ask for."""
    changes = parse_settings(arguments.set)
    if arguments.model:
        parts = [import_object(name) if ":" in name else name for name in arguments.model.split("+")]
        changes["model"] = parts[0] if len(parts) == 1 else combined(*map(model_class_of, parts))
    return changes


def swept_names(arguments: Namespace) -> list[str]:
    names = [getattr(arguments, "field", None), *(getattr(arguments, "by", None) or ())[:1]]
    return [name for name in names if name]


def fields_given(arguments: Namespace) -> set[str]:
    """The scenario's fields that --scenario, --set, --model or a sweep names. The model's parameters are left out."""
    from baselines.scoring.implied_env import fields_set_by

    names = {plain_name(name) for name in [*_changes(arguments), *swept_names(arguments)]}
    return fields_set_by(arguments.scenario) | (names & FIELDS.keys())


def channels_of(arguments: Namespace, scenario: Scenario | None) -> ChannelsLike:
    if arguments.channels:
        return Channels.load(
            arguments.channels, scenario, axes=arguments.channel_axes, links=",".join(arguments.channel_links or ())
        )
    if arguments.channel_axes or arguments.channel_links or getattr(arguments, "split", "all") != "all":
        raise InputError("--channel-axes, --channel-links and --split need --channels")
    return require_channel_model(import_object(arguments.channel_model)) if arguments.channel_model else None


def inputs_of(arguments: Namespace) -> list[str]:
    """The files that a command reads, and so must not write."""
    named = [getattr(arguments, name, None) for name in ("scenario", "model", "channels", "channel_model")]
    named += [*(getattr(arguments, "agents", None) or ()), *(getattr(arguments, "methods", None) or ())]
    if getattr(arguments, "channels", None) and Path(arguments.channels).is_dir():
        named += map(str, Path(arguments.channels).iterdir())
    return [part for name in named if name for part in (name, name.rpartition(":")[0])]


def output_folder(arguments: Namespace, names: Iterable[str]) -> Path:
    """A folder that can take the files `names`. Nothing in it is touched yet."""
    if not arguments.out:
        return new_folder(Path(f"results/{arguments.command}-{datetime.now():%Y%m%d-%H%M%S}"))
    folder = Path(arguments.out)
    require_apart([folder / name for name in names], inputs_of(arguments))
    require_writable(folder)
    return folder
