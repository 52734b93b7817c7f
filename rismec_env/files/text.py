"""Reading users' text files, and writing CSV that spreadsheets open safely."""

import csv
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from rismec_env.errors import InputError
from rismec_env.files.atomic import replacing

# What editors and spreadsheets write. Among all code pages, the µ of a short file would pass for some other letter.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_SAMPLE_BYTES = 2**16
_END_OF_FILE = "\x1a"  # which Windows's copy command appends


def encoding_of(path: Path) -> str:
    import chardet

    with open(path, "rb") as file:
        sample = b"".join(file.readlines(_SAMPLE_BYTES))  # whole lines, so that no character is cut in two
    encoding = chardet.detect(sample.rstrip(_END_OF_FILE.encode()), include_encodings=_ENCODINGS)["encoding"]
    if encoding is None:
        raise InputError(f"{path} is not a text file")
    return encoding


def read_text(path: Path) -> str:
    return path.read_text(encoding_of(path), errors="replace").rstrip(_END_OF_FILE)


def require_version(path: object, version: object, newest: int) -> None:
    if isinstance(version, bool) or version not in range(1, newest + 1):
        raise InputError(f"{path} has format_version {version!r}, and this rismec reads up to {newest}: upgrade it")


def write_csv(path: str | os.PathLike[str], header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Texts that a spreadsheet would run as formulas get a leading apostrophe."""

    def cell(value: object) -> object:
        return f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r")) else value

    with replacing(path) as draft, open(draft, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(map(cell, row) for row in rows)
