"""Putting a file's name in the messages about it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rismec_env.errors import InputError


@contextmanager
def naming_file(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(str(error) if str(Path(path)) in str(error) else f"{Path(path)}: {error}") from None
