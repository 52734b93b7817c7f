"""The user's own lines of a traceback."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rismec_env.user_code.sources import is_users_file

_HEADING = "In your code:"


def user_lines(error: BaseException | None) -> str:
    """The calls in the user's files that led to `error` or to its cause, or "" if there were none."""
    if error is None:
        return ""
    for note in getattr(error, "__notes__", ()):
        if note.startswith(_HEADING):
            return str(note)
    calls = traceback.extract_tb(error.__traceback__)
    own = [call for call in calls if is_users_file(Path(call.filename).resolve())]
    if not own:
        return user_lines(error.__cause__)
    return f"{_HEADING}\n{''.join(traceback.format_list(own)).rstrip()}"


@contextmanager
def keeping_user_lines() -> Iterator[None]:
    """For a worker process. An error loses its traceback on the way back, but keeps its notes."""
    try:
        yield
    except Exception as error:
        if lines := user_lines(error):
            error.add_note(lines)
        raise
