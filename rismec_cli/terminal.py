"""Printing to an output that lacks Greek symbols, as a Windows code page does, or whose reader has gone."""

import codecs
import errno
import os
import sys
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import TextIO, cast

_CLOSED_PIPE = (errno.EPIPE, errno.EINVAL) if os.name == "nt" else (errno.EPIPE,)
_SPELLINGS = {"µ": "u", "±": "+/-", "×": "x", "·": "*", "−": "-", "–": "-", "²": "^2", "³": "^3", "≥": ">=", "≤": "<="}


def _spell(character: str) -> str:
    name = unicodedata.name(character, "")
    greek = name.split()[-1].lower() if name.startswith("GREEK") else None
    return _SPELLINGS.get(character) or greek or character.encode("ascii", "backslashreplace").decode()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_spell, error.object[error.start : error.end])), error.end


codecs.register_error("spell_out", _spell_out)


class _Output:
    """A stream that discards its text once its reader has gone, as after `| head`, so that the work is still saved."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="spell_out")

    def __getattr__(self, name: str) -> object:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        self._attempt(lambda: self._stream.write(text))
        return len(text)

    def flush(self) -> None:
        self._attempt(self._stream.flush)

    def _attempt(self, action: Callable[[], object]) -> None:
        try:
            action()
        except OSError as error:
            if error.errno not in _CLOSED_PIPE:
                raise
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())


@contextmanager
def tolerant_output() -> Iterator[None]:
    output, messages = (stream and cast(TextIO, _Output(stream)) for stream in (sys.stdout, sys.stderr))
    with redirect_stdout(output), redirect_stderr(messages):
        try:
            yield
        finally:
            with suppress(OSError):  # any other failure shows again, and sets the status, as Python exits
                print(end="", flush=True)  # or Python would meet the closed pipe there


def print_file(text: str) -> None:
    """Print what may be redirected to a file that must be UTF-8. Under another encoding, only ASCII is that."""
    if codecs.lookup(sys.stdout.encoding or "utf-8").name != "utf-8":
        text = text.encode("ascii", "spell_out").decode()
    print(text, end="")
