"""Reading stored results. Every plot is drawn from files, so that it can be drawn again."""

import csv
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from baselines.scoring.statistics import Row
from rismec_env.files.text import encoding_of, require_version
from rismec_env.jit import Array


def read_rows(path: Path) -> Iterator[Row]:
    with open(path, encoding=encoding_of(path), newline="") as file:
        for row in csv.DictReader(file, restval=""):
            require_version(path, int(row.get("format_version", 1)), 1)
            # Undo the apostrophe that keeps a spreadsheet from running a name.
            yield {key: cell[1:] if cell[:2] in ("'=", "'+", "'-", "'@") else cell for key, cell in row.items()}


def column(rows: Sequence[Row], key: str) -> Array:
    """NaN where there is no value."""
    return np.array([np.nan if row.get(key) in (None, "") else float(row[key]) for row in rows])


def estimates(rows: Sequence[Row], key: str) -> Array:
    """The means and the half-widths."""
    return np.array([column(rows, key), column(rows, f"{key}_ci")])
