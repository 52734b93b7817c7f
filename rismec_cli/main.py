"""The entry point: it runs a command, and turns errors that the user can mend into a short message.

It imports next to nothing by itself, so that Ctrl-C is handled from the very start.
"""

import signal
import sys
import threading
from argparse import ArgumentParser
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from rismec_cli import INTERRUPTED

_RETRY_SECONDS = 0.05


def build_parser() -> ArgumentParser:
    from rismec_cli import parser

    return parser.build_parser()


@contextmanager
def _noticing_interrupts() -> Iterator[threading.Event]:
    """The event tells of Ctrl-C even where a library's import or its compiled code turned it into another error."""
    interrupted = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield interrupted
        return

    def interrupt(*_: object) -> None:
        interrupted.set()
        raise KeyboardInterrupt

    def unraisable(report: "sys.UnraisableHookArgs") -> None:
        """Ctrl-C within a callback or a destructor is dropped by Python, so it is sent again."""
        if report.exc_type is KeyboardInterrupt:
            timer = threading.Timer(_RETRY_SECONDS, signal.raise_signal, [signal.SIGINT])
            timer.daemon = True
            timer.start()
        else:
            usual_hook(report)

    usual_hook = sys.unraisablehook
    usual_handler = signal.getsignal(signal.SIGINT)
    sys.unraisablehook = unraisable
    if usual_handler is signal.default_int_handler:  # a job that ignores Ctrl-C goes on ignoring it
        signal.signal(signal.SIGINT, interrupt)
    try:
        yield interrupted
    finally:
        sys.unraisablehook = usual_hook
        signal.signal(signal.SIGINT, usual_handler)


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0, or 1 if a solver or the system failed, 2 for bad input, and 130 after Ctrl-C."""
    with _noticing_interrupts() as interrupted:
        try:
            from rismec_cli.parser import run_command

            return run_command(list(sys.argv[1:] if argv is None else argv))
        except BaseException as error:
            if not (interrupted.is_set() or isinstance(error, KeyboardInterrupt)):
                raise
            print("interrupted", file=sys.stderr, flush=True)
            return INTERRUPTED
