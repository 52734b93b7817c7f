"""The header and the values of a long-form CSV, which has one row for each number."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

from rismec_env.errors import InputError
from rismec_env.files.csv_cells import (
    DELIMITERS,
    TITLE_LINES,
    Numbers,
    Rows,
    column_key,
    first_lines,
    is_draw_column,
    is_row_index,
    split_line,
    uncommented,
    whole_number,
)
from rismec_env.files.text import require_version

Spellings = Mapping[str, tuple[str, ...]]  # for each column, the keys of the names that it may have
_VALUE_WORDS = ("value", "gain")


def _part_spellings(*parts: str) -> tuple[str, ...]:
    joined = (spelling for word in _VALUE_WORDS for part in parts for spelling in (word + part, part + word))
    return (*parts, *joined, *(part + "part" for part in parts))


_SHARED_COLUMNS = {
    "value": _VALUE_WORDS,
    "real": _part_spellings("real", "re"),
    "imag": _part_spellings("imag", "im", "imaginary"),
    "format_version": ("formatversion",),
}


class Header(NamedTuple):
    line: int
    delimiter: str
    names: list[str]  # as written
    columns: dict[str, int]  # the places of the known ones
    repeated: list[str]  # the known ones that are there twice

    @property
    def has_values(self) -> bool:
        return "value" in self.columns or "real" in self.columns


def find_header(path: Path, spellings: Spellings, accepts: Callable[[Header], bool]) -> Header | None:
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
            header = Header(number, delimiter, names, columns, repeated)
            is_sentence = delimiter == " " and len(columns) < len(names)
            if not is_sentence and accepts(header):
                return header
    return None


class LongTable:
    """Reads the rows under a header, and keeps account of the columns that it does not know."""

    def __init__(self, path: Path, header: Header, newest_version: int) -> None:
        if header.repeated:
            raise InputError(f"line {header.line}: the header gives the column {header.repeated[0]} twice")
        if {"value", "real"} <= header.columns.keys():
            value, real = (header.names[header.columns[column]] for column in ("value", "real"))
            raise InputError(f"line {header.line}: the columns {value} and {real} both give the values: keep one")
        self.header = header
        self.newest_version = newest_version
        values = [header.columns[name] for name in ("value", "real", "imag") if name in header.columns]
        has_labels = all(place > 0 for column, place in header.columns.items() if column != "method")
        self.rows = Rows(path, header.delimiter, header.line, values, has_labels)
        self.numbers = Numbers()
        self.unread: dict[int, str] = {}  # a cell of each unknown column that is not empty
        self._unknown = [place for place in range(len(header.names)) if place not in header.columns.values()]
        self._is_empty = True

    def read(self, take: Callable[[dict[str, str]], None]) -> None:
        """Pass the known cells of each row to `take`."""
        self.rows.read(lambda row: self._take_row(row, take))
        if self._is_empty:
            raise InputError("there are no rows under the header")
        self.rows.check_ending()

    def value(self, cells: dict[str, str]) -> complex:
        if "imag" in cells:
            return complex(self.numbers.read_real(cells["real"]), self.numbers.read_real(cells["imag"]))
        return self.numbers.read(cells["value" if "value" in cells else "real"])

    def unread_columns(self) -> dict[int, str]:
        """How to name each in a message. Row numbers in front of the known columns hold nothing to lose."""
        described = {}
        for place in self.unread:
            name = self.header.names[place]
            if not (is_row_index(name) and place < min(self.header.columns.values())):
                described[place] = f"the column {name!r}" if name else f"column {place + 1} (with no name)"
        return described

    def _take_row(self, row: list[str], take: Callable[[dict[str, str]], None]) -> None:
        names = self.header.names
        if any(row[len(names) :]):
            raise InputError("more cells than the header has; decimal commas need semicolons or quotes")
        row += [""] * (len(names) - len(row))
        if row[: len(names)] == names:  # the header again, where files were joined
            return
        cells = {column: row[place] for column, place in self.header.columns.items()}
        if cells.get("format_version"):
            require_version("the file", whole_number("format_version", cells["format_version"]), self.newest_version)
        take(cells)
        self._is_empty = False
        self.unread.update((place, row[place]) for place in self._unknown if row[place])


def require_no_gaps(axis: str, numbers: list[int]) -> None:
    """`numbers` are those that occur, in ascending order."""
    first = min(numbers[0], 1) if numbers else 0
    for expected, number in enumerate(numbers, first):
        if number != expected:
            raise InputError(f"{axis} {expected} has no rows: count each {axis} from 0 or 1, with no gaps")
