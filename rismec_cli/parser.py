"""The commands, and running one."""

import argparse
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from typing import Any, NoReturn

from rismec_cli.commands import channels, evaluate, explain, export, paper, plot, scenario, standard_set, sweep, train
from rismec_cli.terminal import tolerant_output
from rismec_env import InputError
from rismec_env.errors import SolverError, note, recorded_warnings
from rismec_env.user_code import import_definitions, require_our_package, user_lines

COMMANDS = {
    "train": train,
    "evaluate": evaluate,
    "sweep": sweep,
    "explain": explain,
    "plot": plot,
    "paper": paper,
    "scenario": scenario,
    "channels": channels,
    "export": export,
    "standard-set": standard_set,
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -20dB and -1e-3 are values, and not flags

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    # No abbreviations: a later flag could make one ambiguous and break a script.
    parser = _Parser(prog="rismec", description="Learn to run an RIS-aided edge network.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=version("rismec"))
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in COMMANDS.items():
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        module.add_arguments(command)
        command.add_argument(
            "--import",
            dest="imports",
            action="append",
            default=[],
            metavar="MODULE",
            help="first import a module of yours: one that a run was trained with, or that registers a part",
        )
    return parser


def run_command(words: list[str]) -> int:
    with tolerant_output():
        arguments = build_parser().parse_args(words)
        arguments.words = words
        try:
            with _catching_abrupt_exits():
                return _run(arguments)
        except (Exception, SystemExit) as error:
            lines = user_lines(error)
            expected = isinstance(error, InputError | SolverError | OSError | MemoryError)
            if not (lines or expected or isinstance(error, SystemExit)):
                raise
            if lines:
                note(lines)
            note(f"error: {_message(error, with_type=not expected)}")
            return 2 if isinstance(error, InputError) or not expected else 1


@contextmanager
def _catching_abrupt_exits() -> Iterator[None]:
    """Make `os._exit` raise as `sys.exit` does: a user's code must not end a command as if it had succeeded."""
    usual_exit = os._exit
    command = os.getpid()

    def leave(status: int) -> NoReturn:
        if os.getpid() == command:
            raise SystemExit(status)
        usual_exit(status)  # a forked process ends this way

    os._exit = leave
    try:
        yield
    finally:
        os._exit = usual_exit


def _message(error: BaseException, with_type: bool) -> str:
    if isinstance(error, SystemExit):
        return f"the command did not finish, because code that it ran called exit({error.code!r})"
    text = str(error)
    if isinstance(error, OSError) and error.strerror and not error.filename:
        text = error.strerror
    if with_type or not text:
        text = f"{type(error).__name__}: {text}".removesuffix(": ")
    return " ".join(text.split())


def _run(arguments: argparse.Namespace) -> int:
    require_our_package("baselines")
    show = cache(lambda text: note(f"warning: {text}"))  # each one once
    with warnings.catch_warnings(), recorded_warnings() as arguments.warnings:
        warnings.showwarning = lambda message, *_, **__: show(str(message))
        try:
            for module in arguments.imports:
                import_definitions(module)
            status = COMMANDS[arguments.command].run(arguments) or 0
        except ImportError as error:
            require_our_package(str(error.name).partition(".")[0])
            raise
    if (look := getattr(arguments, "look", None)) and (unmet := look.labels.keys() - look.met):
        show(f"no plot has {', '.join(sorted(unmet))} to label, only {', '.join(sorted(look.met))}")
    return int(status)
