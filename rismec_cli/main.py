"""The entry point: it parses the arguments, and turns errors that the user can mend into one line."""

import argparse
import re
import sys
import warnings
from collections.abc import Sequence
from functools import cache
from importlib.metadata import version
from typing import Any, NoReturn

from rismec_cli.commands import channels, evaluate, explain, export, paper, plot, scenario, standard_set, sweep, train
from rismec_cli.options import INTERRUPTED
from rismec_cli.terminal import tolerate_any_encoding
from rismec_cli.user_code import require_our_package
from rismec_env import InputError
from rismec_env.errors import SolverError, note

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
        module.add_arguments(
            commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        )
    return parser


def _run(arguments: argparse.Namespace) -> int:
    require_our_package("baselines")
    show = cache(lambda text: note(f"warning: {text}"))  # each one once
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: show(str(message))
        try:
            status = COMMANDS[arguments.command].run(arguments) or 0
        except ImportError as error:
            require_our_package(str(error.name).partition(".")[0])
            raise
    if (look := getattr(arguments, "look", None)) and (unmet := look.labels.keys() - look.met):
        show(f"no plot has {', '.join(sorted(unmet))} to label, only {', '.join(sorted(look.met))}")
    return status


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0, or 1 if a solver or the system failed, 2 for bad input, and 130 after Ctrl-C."""
    tolerate_any_encoding()
    words = list(sys.argv[1:] if argv is None else argv)
    arguments = build_parser().parse_args(words)
    arguments.words = words
    try:
        return _run(arguments)
    except (InputError, SolverError, OSError, MemoryError) as error:
        plain = error.strerror if isinstance(error, OSError) and error.strerror and not error.filename else str(error)
        note(f"error: {' '.join((plain or type(error).__name__).split())}")
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        note("interrupted")
        return INTERRUPTED
