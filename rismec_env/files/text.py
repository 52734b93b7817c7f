"""Reading users' text files, and writing CSV that spreadsheets open safely."""

import codecs
import csv
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from rismec_env.errors import InputError
from rismec_env.files.atomic import replacing


def encoding_of(path: Path) -> str:
    """The encoding that a byte-order mark, or UTF-16's zero bytes, show. Otherwise UTF-8."""
    with open(path, "rb") as file:
        start = file.read(4)
    if start in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        return "utf-32"
    if start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return "utf-16"
    if b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def read_text(path: Path) -> str:
    """A small file's text. What is not Unicode is read as Windows-1252, whose µ and ° most code pages share."""
    try:
        text = path.read_text(encoding_of(path))
    except UnicodeDecodeError:
        text = path.read_text("cp1252", errors="replace")
    return text.rstrip("\x1a")


def require_version(path: object, version: object, newest: int) -> None:
    if isinstance(version, bool) or version not in range(1, newest + 1):
        raise InputError(f"{path} has format_version {version!r}, and this rismec reads up to {newest}: upgrade it")


def write_csv(path: str | os.PathLike[str], header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Texts that a spreadsheet would run as formulas get a leading apostrophe."""

    def cell(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r")) else value

    with replacing(path) as draft, open(draft, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(map(cell, row) for row in rows)
