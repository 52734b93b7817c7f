"""The entry point: it parses the arguments, and turns errors that the user can mend into one line."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any, NoReturn

from rismec_cli.commands import channels, evaluate, export, paper, scenario, standard_set, sweep, train
from rismec_cli.options import INTERRUPTED, note
from rismec_env import InputError

COMMANDS = {
    "train": train,
    "evaluate": evaluate,
    "sweep": sweep,
    "paper": paper,
    "scenario": scenario,
    "channels": channels,
    "export": export,
    "standard-set": standard_set,
}


class _Parser(argparse.ArgumentParser):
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


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    note(f"warning: {message}")


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0, or 1 if a solver or the system failed, 2 for bad input, and 130 after Ctrl-C."""
    words = list(sys.argv[1:] if argv is None else argv)
    arguments = build_parser().parse_args(words)
    arguments.words = words
    from baselines import SolverError

    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return COMMANDS[arguments.command].run(arguments) or 0
    except (InputError, SolverError, OSError, MemoryError) as error:
        plain = error.strerror if isinstance(error, OSError) and error.strerror and not error.filename else str(error)
        note(f"error: {' '.join((plain or type(error).__name__).split())}")
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        note("interrupted")
        return INTERRUPTED
