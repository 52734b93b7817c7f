"""The error raised for anything that the user can mend."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A scenario, file, action or option cannot be used. The message names the cause."""


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Raise unless `value` is one of `choices`, naming the nearest one."""
    valid = list(choices)
    if isinstance(value, str) and value in valid:
        return
    nearest = difflib.get_close_matches(str(value).lower(), valid, n=1, cutoff=0.5)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(valid)}"
    raise InputError(f"unknown {name} {value!r}: {hint}")
