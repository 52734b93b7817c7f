"""CSV with a row for each number. Its header is the first line that has the names of its columns."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rismec_env.arrays import Array
from rismec_env.errors import InputError
from rismec_env.files.csv_table import (
    DELIMITERS,
    TITLE_LINES,
    Rows,
    Table,
    TableLayout,
    column_key,
    first_lines,
    is_draw_column,
    is_missing_value,
    is_row_index,
    split_line,
    uncommented,
)
from rismec_env.files.text import require_version
from rismec_env.sizes import COMPLEX_BYTES, require_fits

Spellings = Mapping[str, tuple[str, ...]]  # for each column, the keys of the names that it may have
_VALUE_WORDS = ("value", "gain")


def _part_spellings(*parts: str) -> tuple[str, ...]:
    joined = (spelling for word in _VALUE_WORDS for part in parts for spelling in (word + part, part + word))
    return (*parts, *joined, *(part + "part" for part in parts))


_SHARED_COLUMNS = {
    "device": ("device", "k", "user"),
    "element": ("element", "n"),
    "value": _VALUE_WORDS,
    "real": _part_spellings("real", "re"),
    "imag": _part_spellings("imag", "im", "imaginary"),
    "format_version": ("formatversion",),
}


class LongHeader(NamedTuple):
    line: int
    delimiter: str
    names: list[str]  # as written
    columns: dict[str, int]  # the places of the known ones
    repeated: list[str]  # the known ones that are there twice

    @property
    def has_values(self) -> bool:
        return "value" in self.columns or "real" in self.columns


def find_header(path: Path, spellings: Spellings, accepts: Callable[[LongHeader], bool]) -> LongHeader | None:
    """The first line that `accepts` takes for the header. What stands over it is a title."""
    known = {key: column for column, keys in (_SHARED_COLUMNS | dict(spellings)).items() for key in keys}
    for number, line in enumerate(first_lines(path, TITLE_LINES), 1):
        if not any(word in line.lower() for word in ("re", "value", "gain", "phas", "theta", "link")):
            continue  # a row of numbers can be long, and slow to split
        for delimiter in DELIMITERS:
            names = split_line(uncommented(line), delimiter)
            found = ["draw" if is_draw_column(name) else known.get(column_key(name)) for name in names]
            columns = {column: place for place, column in enumerate(found) if column}
            repeated = [column for column in columns if found.count(column) > 1]
            if "value" in columns and "imag" in columns and "real" not in columns:
                columns["real"] = columns.pop("value")
            header = LongHeader(number, delimiter, names, columns, repeated)
            is_sentence = delimiter == " " and len(columns) < len(names)
            if not is_sentence and accepts(header):
                return header
    return None


class LongTable(Table):
    def __init__(self, path: Path, header: LongHeader, newest_version: int) -> None:
        self.columns = columns = header.columns
        if header.repeated:
            raise InputError(f"line {header.line}: the header gives the column {header.repeated[0]} twice")
        if {"value", "real"} <= columns.keys():
            value, real = (header.names[columns[column]] for column in ("value", "real"))
            raise InputError(f"line {header.line}: the columns {value} and {real} both give the values: keep one")
        value_places = [columns[name] for name in ("value", "real", "imag") if name in columns]
        has_labels = all(place > 0 for column, place in columns.items() if column != "method")
        super().__init__(path, TableLayout(header.delimiter, header.line, header.names, value_places, has_labels))
        self.value_units = [self.units[place] for place in value_places]
        for version in np.unique(self.indices("format_version", self.is_filled("format_version"))).tolist():
            require_version("the file", version, newest_version)

    def is_filled(self, column: str) -> Array:
        """For each row. R writes NA where others leave a cell empty."""
        if column not in self.columns:
            return np.zeros(len(self.lines), bool)
        return self.parsed(self.columns[column], cache(lambda cell: bool(cell) and not is_missing_value(cell)))

    def indices(self, column: str, rows: Rows) -> Array:
        """0 if there is no such column."""
        if column not in self.columns:
            return np.zeros_like(self.lines[rows])
        return self.whole_numbers(self.columns[column], column, rows)

    def values(self, rows: Rows, is_flag: bool = False) -> Array:
        parts = [self.numbers(place, rows, is_flag) for place in self.layout.number_places]
        if len(parts) == 1:
            return parts[0]
        real, imag = parts
        if len(lines := self.lines[rows][np.iscomplex(real) | np.iscomplex(imag)]):
            raise InputError(f"line {lines[0]}: a column for one part of a complex number holds a complex number")
        return real.real + 1j * imag.real

    def unread_columns(self) -> dict[int, str]:
        """How to name each in a message. Row numbers in front of the known columns hold nothing to lose."""
        described = {}
        for place, name in enumerate(self.layout.names):
            is_index = is_row_index(name) and place < min(self.columns.values())
            if place not in self.columns.values() and not is_index and (self.cells[:, place] != "").any():
                described[place] = f"the column {name!r}" if name else f"column {place + 1} (with no name)"
        return described


def require_no_gaps(axis: str, numbers: Array) -> None:
    """`numbers` are those that occur, in ascending order."""
    for expected, number in enumerate(numbers.tolist(), numbers.min(initial=1)):
        if number != expected:
            raise InputError(f"{axis} {expected} has no rows: count each {axis} from 0 or 1, with no gaps")


class Entries(NamedTuple):
    """The rows of one array."""

    values: Array
    lines: Array
    indices: dict[str, Array]  # by axis

    def array(self, name: str, labels: Mapping[str, Array], missing: Callable[[str, list[str]], str]) -> Array:
        """`labels` are each axis's indices. `missing` words the fault of a place that has no row."""
        shape = [len(labels[axis]) for axis in self.indices]
        require_fits("the table", math.prod(shape) * COMPLEX_BYTES)
        flat = np.ravel_multi_index([np.searchsorted(labels[axis], each) for axis, each in self.indices.items()], shape)
        wrong = np.flatnonzero(np.bincount(flat, minlength=math.prod(shape)) != 1)
        if len(wrong):
            at = zip(self.indices, np.unravel_index(wrong[0], shape), strict=True)
            place = [f"{axis} {labels[axis][index]}" for axis, index in at]
            if len(lines := self.lines[flat == wrong[0]]):
                raise InputError(f"{name} for {', '.join(place)} is given twice, on lines {lines[0]} and {lines[1]}")
            raise InputError(missing(name, place))
        return self.values[np.argsort(flat)].reshape(shape)


def labels_of(arrays: Iterable[Entries], axes: Iterable[str]) -> dict[str, Array]:
    """For each axis, the indices that any of the arrays has."""
    labels = dict.fromkeys(axes, np.zeros(0, int))
    for entries in arrays:
        labels |= {axis: np.union1d(labels[axis], indices) for axis, indices in entries.indices.items()}
    return labels
