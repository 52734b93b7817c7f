"""Reading stored results. Every plot is drawn from files, so that it can be drawn again."""

import csv
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rismec_env.files.text import encoding_of, require_version
from rismec_env.jit import Array

Row = dict[str, Any]


def read_rows(path: Path) -> Iterator[Row]:
    with open(path, encoding=encoding_of(path), newline="") as file:
        for row in csv.DictReader(file, restval=""):
            require_version(path, int(row.get("format_version", 1)), 1)
            # Undo the apostrophe that keeps a spreadsheet from running a name.
            yield {key: cell[1:] if cell[:2] in ("'=", "'+", "'-", "'@") else cell for key, cell in row.items()}


def read_record(path: Path, newest_version: int = 1) -> Row:
    record: Row = json.loads(path.read_bytes())
    require_version(path, record["format_version"], newest_version)
    return record


def column(rows: Sequence[Row], key: str) -> Array:
    """NaN where there is no value."""
    return np.array([np.nan if row.get(key) in (None, "") else float(row[key]) for row in rows])


def estimates(rows: Sequence[Row], key: str) -> Array:
    """The means and the half-widths."""
    return np.array([column(rows, key), column(rows, f"{key}_ci")])
