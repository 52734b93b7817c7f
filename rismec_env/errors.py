"""Telling the user: the error for anything that they can mend, warnings and notes."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Sequence
from typing import Any


class InputError(ValueError):
    """A scenario, file, action or option cannot be used. The message names the cause."""


class SolverError(RuntimeError):
    """A solver reached no verdict. That is not the same as an infeasible draw.

    From a batch, `draws` lists the draws that failed, and `solutions` holds the answer for each draw, or None.
    """

    draws: Sequence[int] = ()
    solutions: Sequence[Any] = ()


def warn(message: str) -> None:
    """For input that can be used, but may not mean what the user thinks. Python shows each message once."""
    warnings.warn(message, stacklevel=1)


def note(message: str) -> None:
    """For news that is no fault, and so must not raise where warnings are errors."""
    if sys.stderr is not None:
        print(message, file=sys.stderr, flush=True)


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Raise unless `value` is one of `choices`, naming the nearest one."""
    valid = list(choices)
    if isinstance(value, str) and value in valid:
        return
    nearest = difflib.get_close_matches(str(value).lower(), valid, n=1, cutoff=0.5)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(valid)}"
    raise InputError(f"unknown {name} {value!r}: {hint}")
