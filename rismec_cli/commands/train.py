"""Train an agent."""

import shlex
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rismec_cli import options, seed_groups, seed_training
from rismec_env import InputError
from rismec_env.errors import note
from rismec_env.files.keeping import require_apart
from rismec_env.files.scenario_file import parse_settings
from rismec_env.scenario import differences

if TYPE_CHECKING:
    from agents.training import Trained

_SETTINGS = ("algo", "env", "policy", "objective", "alpha", "seed")
_CHANNEL_FLAGS = ("channels", "channel_model", "channel_axes", "channel_links")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--algo", type=str.lower, help="ppo (the default), a2c, sac, td3, ddpg or group")
    parser.add_argument("--env", metavar="ID", help="default: RisMec-v0")
    parser.add_argument("--policy", choices=("equivariant", "mlp"), help="default: equivariant")
    parser.add_argument(
        "--steps", type=options.count, metavar="N", help="env steps in all; 0 saves the untrained policy"
    )
    parser.add_argument("--seed", type=int, help="default: 0")
    parser.add_argument("--seeds", type=int, nargs="+", metavar="SEED", help="train a group of runs, one for each")
    parser.add_argument("--jobs", type=int, metavar="N", help="seeds that train at once (default: one for each core)")
    parser.add_argument("--hp", action="append", default=[], metavar="NAME=VALUE", help="change one hyperparameter")
    parser.add_argument("--init", metavar="AGENT", help="start from the weights of a run, or of pretrained:NAME")
    options.add_scenario(parser)
    parser.add_argument(
        "--range", action="append", default=[], metavar="NAME=LOW,HIGH",
        help="change the family of networks that --env RisMecAny-v0 trains on when it has no scenario",
    )  # fmt: skip
    options.add_objective(parser)
    options.add_channels(parser, split=False)
    parser.add_argument("--out", metavar="DIR", help="default: a new folder in runs/")
    existing = parser.add_mutually_exclusive_group()
    existing.add_argument("--resume", action="store_true", help="go on with the run in --out, or with the newest run")
    existing.add_argument(
        "--overwrite", action="store_true", help="start afresh, and move the run in --out to a subfolder"
    )
    parser.add_argument("--tensorboard", action="store_true", help="write TensorBoard logs into the run")


def _plot(folder: Path) -> None:
    from rismec_cli.plots.learning import plot_learning
    from rismec_cli.plots.style import Look

    if runs := seed_groups.trained_runs([folder]):
        plot_learning(runs, folder, "learning_curve", Look(replaced=True))


def run(arguments: Namespace) -> int:
    if arguments.resume and arguments.out is None:
        from agents.runs import RECORD, newest_run

        if (newest := newest_run(RECORD)) is None:
            raise InputError("there is no run under runs/ to resume: name one with --out")
        arguments.out = str(seed_groups.with_its_group(newest))
    in_group = arguments.out and seed_groups.read_group(arguments.out)
    if arguments.seeds or (in_group and arguments.resume):
        folder, group = seed_training.prepare(arguments)
        status = seed_training.train_group(arguments, folder, group)
        _plot(folder)
        return status
    if in_group:
        raise InputError(f"{arguments.out} holds a group of seeds: use --resume, --seeds, or another --out")
    hyperparameters = {}
    for setting in arguments.hp:
        name, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"a hyperparameter is written name=value, not {setting!r}")
        hyperparameters[name.strip().replace("-", "_")] = value.strip()
    given = {name: getattr(arguments, name) for name in _SETTINGS if getattr(arguments, name) is not None}
    # A run that was killed before its first write has nothing to resume, and starts afresh.
    if arguments.resume and (Path(arguments.out) / "run.json").exists():
        trained = _resume(arguments, given, hyperparameters)
    else:
        trained = _start(arguments, given, hyperparameters)
    _plot(trained.folder)
    score = "" if trained.score is None else f", validation score {trained.score:.1%}"
    print(f"Saved {trained.folder}: {trained.steps:,} steps{score}")
    if not trained.finished:
        print(f"Stopped early. To go on: rismec train --resume --out {shlex.quote(str(trained.folder))}")
    return 0 if trained.finished else options.INTERRUPTED


def _start(arguments: Namespace, given: dict[str, Any], hyperparameters: dict[str, str]) -> "Trained":
    network = options.scenario_of(arguments)
    scenario = network if arguments.scenario or arguments.set or arguments.channels or arguments.channel_model else None
    channels = options.channels_of(arguments, network)
    if arguments.resume:
        note(f"note: {arguments.out} holds no run yet, so training starts afresh")
    from agents.runs import FILES
    from agents.training import train

    if arguments.out:
        require_apart([Path(arguments.out) / name for name in FILES], options.inputs_of(arguments))

    notes = {"command": shlex.join(["rismec", *arguments.words])} | {
        name: getattr(arguments, name) for name in _CHANNEL_FLAGS
    }
    return train(
        scenario=scenario, out=arguments.out, steps=arguments.steps, hyperparameters=hyperparameters, channels=channels,
        overwrite=arguments.overwrite, tensorboard=arguments.tensorboard, progress=True, notes=notes,
        init=arguments.init, ranges=parse_settings(arguments.range), **given,
    )  # fmt: skip


def _resume(arguments: Namespace, given: dict[str, Any], hyperparameters: dict[str, str]) -> "Trained":
    import agents.runs as runs
    from agents.settings import choose_settings
    from agents.training import resume
    from baselines.envs import bare_id

    folder = arguments.out
    stored = runs.read_run(folder)
    old = vars(stored.settings)
    if "env" in given:
        given["env"] = bare_id(given["env"])
    request: dict[str, Any] = old | {
        "hyperparameters": old["hyperparameters"] | {"relative": stored.settings.relative} | hyperparameters
    }
    asked = choose_settings(stored.scenario, **request).hyperparameters
    changed = [name for name, value in given.items() if value != old[name]]
    changed += [name for name in hyperparameters if asked[name] != old["hyperparameters"].get(name, False)]
    if arguments.range and {"ranges": parse_settings(arguments.range)} != stored.record.get("family"):
        changed.append("range")
    changed += differences(stored.scenario, options.scenario_of(arguments, stored.scenario))
    if changed:
        raise InputError(f"{folder} was trained with another {', '.join(changed)}: a resumed run keeps its settings")
    if not arguments.channels and not arguments.channel_model:
        # A channel model is never imported on a run's own say, because that would run code.
        notes = stored.record.get("notes", {})
        vars(arguments).update({name: notes.get(name) for name in _CHANNEL_FLAGS if name != "channel_model"})
    channels = options.channels_of(arguments, stored.scenario)
    return resume(folder, steps=arguments.steps, channels=channels, tensorboard=arguments.tensorboard, progress=True)
