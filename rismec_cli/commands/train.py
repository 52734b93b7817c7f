"""Train an agent."""

import difflib
import shlex
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rismec_cli import INTERRUPTED, options
from rismec_cli.run_names import trained_runs
from rismec_env import InputError
from rismec_env.errors import note
from rismec_env.files.keeping import require_apart
from rismec_env.files.scenario_file import parse_settings
from rismec_env.scenario import differences

if TYPE_CHECKING:
    from agents.runs import Run
    from agents.session import Trained

_SETTINGS = ("algo", "env", "policy", "reward", "objective", "alpha", "seed")
_ENV_HELP = "an id of ours, or MODULE:ID for your own (default: RisMec-v0, or as --model or queues need)"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--algo", help=options.ANY_ALGORITHM)
    parser.add_argument("--env", metavar="ID", help=_ENV_HELP)
    options.add_network(parser)
    options.add_reward(parser, "train on this, and keep the weights that validate best by it")
    parser.add_argument(
        "--steps", type=options.count, metavar="N", help="env steps in all; 0 saves the untrained policy"
    )
    parser.add_argument("--seed", type=int, help="default: 0")
    parser.add_argument("--seeds", type=int, nargs="+", metavar="SEED", help="train a group of runs, one for each")
    parser.add_argument("--jobs", type=int, metavar="N", help="seeds that train at once (default: one for each core)")
    parser.add_argument("--init", metavar="AGENT", help="start from the weights of a run, or of pretrained:NAME")
    options.add_scenario(parser)
    parser.add_argument(
        "--range",
        action="append",
        default=[],
        metavar="NAME=LOW,HIGH",
        help="change the family of networks that --env RisMecAny-v0 trains on when it has no scenario",
    )
    options.add_objective(parser)
    options.add_channels(parser, split=False)
    parser.add_argument("--out", metavar="DIR", help="default: a new folder in runs/")
    existing = parser.add_mutually_exclusive_group()
    existing.add_argument("--resume", action="store_true", help="go on with the run in --out, or with the newest run")
    existing.add_argument(
        "--overwrite", action="store_true", help="start afresh, and move the run in --out to a subfolder"
    )
    parser.add_argument("--device", default="cpu", help="for --algo gradient: cpu (default), cuda, or cuda:NUMBER")
    parser.add_argument("--tensorboard", action="store_true", help="write TensorBoard logs into the run")


def run(arguments: Namespace) -> int:
    from agents import runs
    from agents.seed_groups import with_its_group

    if arguments.seeds and arguments.seed is not None:
        raise InputError("--seed trains one run, so it does not go with a group of --seeds")
    if arguments.resume and arguments.out is None:
        if (newest := runs.newest_run(runs.RECORD)) is None:
            raise InputError("there is no run under runs/ to resume: name one with --out")
        arguments.out = str(with_its_group(newest))
    stored = arguments.out and any((Path(arguments.out) / name).exists() for name in (runs.RECORD, runs.GROUP_RECORD))
    # A job that is queued again gives --resume on its first start too, so that is no error.
    afresh = _nothing_to_resume(Path(arguments.out)) if arguments.resume and not stored else None
    if afresh:
        note(afresh)
    trained = _resume(arguments) if arguments.resume and stored else _start(arguments)
    _plot(trained.folder)
    for one in trained.runs or [trained]:
        _report(one)
    if afresh:
        note(afresh)
    if not trained.finished:
        print(f"Stopped early. To go on: {_resume_command(arguments, trained.folder)}")
    return 0 if trained.finished else INTERRUPTED


def _nothing_to_resume(folder: Path) -> str:
    neighbours = [path.parent.name for name in ("run.json", "group.json") for path in folder.parent.glob(f"*/{name}")]
    nearest = difflib.get_close_matches(folder.name, neighbours, n=1)
    hint = f" Did you mean --out {shlex.quote(str(folder.parent / nearest[0]))}?" if nearest else ""
    return f"warning: NOTHING TO RESUME: {folder} held no run, so this is a NEW run from step 0.{hint}"


def _report(trained: "Trained") -> None:
    words = [f"Saved {trained.folder}: {trained.steps:,} steps"]
    if trained.score is not None:
        words.append(f"validation score {trained.score:.1%}")
    if trained.reward is not None:
        words.append(f"best validation reward {trained.reward:.4g}")
    if trained.kept_steps is not None:
        words.append(f"with the weights of step {trained.kept_steps:,}")
    print(", ".join(words))


def _plot(folder: Path) -> None:
    from rismec_cli.plots.learning import plot_learning
    from rismec_cli.plots.style import Look

    if runs := trained_runs([folder]):
        plot_learning(runs, folder, "learning_curve", Look(replaced=True))


def _resume_command(arguments: Namespace, folder: Path) -> str:
    """With all that a stored run may not supply by itself."""
    words = ["rismec", "train", "--resume", "--out", str(folder)]
    for module in options.named_modules(arguments):
        words += ["--import", module]
    if arguments.channel_model:
        words += ["--channel-model", arguments.channel_model]
    if arguments.jobs:
        words += ["--jobs", str(arguments.jobs)]
    if arguments.device != "cpu":
        words += ["--device", arguments.device]
    if arguments.tensorboard:
        words.append("--tensorboard")
    return shlex.join(words)


def _given(arguments: Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in _SETTINGS if getattr(arguments, name) is not None}


def _start(arguments: Namespace) -> "Trained":
    from agents import runs, train
    from agents.planning import implied_training_env, parse_hyperparameters
    from baselines.envs.making import EnvMaker

    if arguments.env is None:
        arguments.env = implied_training_env(options.fields_given(arguments), arguments.algo, arguments.init)
    scenario = None
    if arguments.scenario or arguments.set or arguments.model or arguments.channels or arguments.channel_model:
        scenario = options.scenario_of(arguments, EnvMaker(arguments.env).scenario)
    channels = options.channels_of(arguments, scenario)
    if arguments.out:
        require_apart([Path(arguments.out) / name for name in runs.FILES], options.inputs_of(arguments))
    notes = {name: getattr(arguments, name) for name in options.CHANNEL_FLAGS}
    return train(
        scenario=scenario,
        out=arguments.out,
        steps=arguments.steps,
        hyperparameters=parse_hyperparameters(arguments.hp),
        channels=channels,
        overwrite=arguments.overwrite,
        tensorboard=arguments.tensorboard,
        device=arguments.device,
        progress=True,
        notes={"command": options.command_line(arguments)} | notes,
        init=arguments.init,
        ranges=parse_settings(arguments.range),
        seeds=arguments.seeds,
        jobs=arguments.jobs,
        **_given(arguments),
    )


def _resume(arguments: Namespace) -> "Trained":
    from agents import resume
    from agents.runs import read_run
    from agents.seed_groups import read_group

    group = read_group(arguments.out)
    if group and arguments.seed is not None:
        raise InputError("--seed trains one run, so it does not go with a group: add seeds with --seeds")
    stored = group.template if group else read_run(arguments.out)
    if changed := _changed_settings(arguments, stored):
        raise InputError(
            f"{arguments.out} was trained with another {', '.join(changed)}: a resumed run keeps its settings"
        )
    if not arguments.channels and not arguments.channel_model:
        # A channel model is never imported on a run's own say, because that would run code.
        notes = stored.record.get("notes", {})
        if notes.get("channel_model"):
            arguments.channel_model = notes["channel_model"]
            command = _resume_command(arguments, Path(arguments.out))
            raise InputError(f"{arguments.out} was trained with a channel model. If you trust its code, run: {command}")
        vars(arguments).update({name: notes.get(name) for name in options.CHANNEL_FLAGS})
    return resume(
        arguments.out,
        steps=arguments.steps,
        channels=options.channels_of(arguments, stored.scenario),
        tensorboard=arguments.tensorboard,
        device=arguments.device,
        progress=True,
        imports=options.named_modules(arguments),
        seeds=arguments.seeds,
        jobs=arguments.jobs,
    )


def _changed_settings(arguments: Namespace, stored: "Run") -> list[str]:
    """The flags that ask for something else than the run has."""
    from agents.networks import USUAL
    from agents.parts import Allowed, stored_parts
    from agents.planning import parse_hyperparameters, with_hyperparameters
    from baselines.envs.making import env_name

    old = stored.settings
    given = _given(arguments)
    if "env" in given:
        given["env"] = env_name(given["env"])
    if given.get("algo", "").lower() == old.algo:
        del given["algo"]
    if given.get("policy") == USUAL and old.policy in ("absolute", "relative", "unrolled"):
        del given["policy"]
    changed = [name for name, value in given.items() if value != getattr(old, name)]
    if asked := parse_hyperparameters(arguments.hp):
        parts = stored_parts(stored, Allowed(options.named_modules(arguments)))
        before = {"relative": old.relative} | old.hyperparameters
        changed += [
            name for name, value in asked.items() if with_hyperparameters(parts, before, {name: value}) != before
        ]
    if arguments.range and {"ranges": parse_settings(arguments.range)} != stored.record.get("family"):
        changed.append("range")
    if arguments.init and arguments.init != stored.record.get("init"):
        changed.append("init")
    return changed + differences(stored.scenario, options.scenario_of(arguments, stored.scenario))
