"""Telling the user: the error for anything that they can mend, warnings and notes."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

# The lists that take each warning, and whether Python shows it too.
_listeners: ContextVar[tuple[tuple[list[str], ...], bool]] = ContextVar("listeners", default=((), True))


class InputError(ValueError):
    """A scenario, file, action or option cannot be used. The message names the cause."""


class SolverError(RuntimeError):
    """A solver reached no verdict. That is not the same as an infeasible draw.

    From a batch, `draws` lists the draws that failed, and `solutions` holds the answer for each draw, or None.
    """

    draws: Sequence[int] = ()
    solutions: Sequence[Any] = ()


class Message(str):
    """A warning's text. It keeps the category, so that one that was held back is given again as it was."""

    category: type[Warning]

    def __new__(cls, text: str, category: type[Warning] = UserWarning) -> "Message":
        message = super().__new__(cls, text)
        message.category = category
        return message


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """For whatever bears on a number, such as input that may not mean what the user thinks. Reports keep it."""
    message = message if isinstance(message, Message) else Message(message, category)
    lists, shown = _listeners.get()
    for messages in lists:
        if message not in messages:
            messages.append(message)
    if shown:
        warnings.warn(str(message), message.category, stacklevel=1)


@contextmanager
def recorded_warnings(held_back: bool = False) -> Iterator[list[str]]:
    """Yield a list that gains each different message that this thread gives to `warn`.

    `warnings.catch_warnings` would miss those that a filter hides, and is not safe in threads. Messages that are
    `held_back` reach this list alone, so that a worker can hand them to its caller.
    """
    messages: list[str] = []
    outer, shown = ((), False) if held_back else _listeners.get()
    token = _listeners.set(((*outer, messages), shown))
    try:
        yield messages
    finally:
        _listeners.reset(token)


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
