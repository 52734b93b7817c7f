"""The cells of a CSV file under its header, and the numbers in them."""

import cmath
import csv
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np

from rismec_env.arrays import Array
from rismec_env.errors import InputError, warn
from rismec_env.files.text import encoding_of
from rismec_env.sizes import require_fits
from rismec_env.units import plain_minus

Rows = Array | slice
ALL = slice(None)
DELIMITERS = "\t;|, "  # a comma or a space may also stand within a cell, so those come last
TITLE_LINES = 50  # that may stand over a table
REMEMBERED_CELLS = 2**13  # the search for a header looks at the same cells several times
_LONGEST_LINE = 10**7
_PADDING = " \t\u00a0\u200b\ufeff\x1a\r\n"
_RECENT_ROWS = 200  # that the last number is compared with
_FEWEST_TO_COMPARE = 4
_MISSING_VALUE = re.compile(r"[+-]?(nan|inf|infinity)|n/?a|null|#n/?[a-z]|#[a-z/0]+[!?]", re.IGNORECASE)
_NO_UNIT = re.compile(r"[-–—]*|1|none|si|lin(ear)?|complex|a\.u\.|v/v|(unit|dimension)less", re.IGNORECASE)
_SCALED_UNIT = re.compile(r"(?i:db|deg).*|[°%]|.*(10|\de).*|[pnuµμmkKMG](s|sec|W|Hz|V|rad)(/.*)?")
_FLAGS = {"true": 1.0, "false": 0.0, "nan": cmath.nan, "na": cmath.nan, "": cmath.nan}  # pandas leaves NaN empty


class TableLayout(NamedTuple):
    delimiter: str
    skipped_lines: int  # the title and the header
    names: list[str]  # of the columns, or "" for one with no name
    number_places: Collection[int]  # the columns that hold numbers
    has_labels: bool  # the first column holds any text, which may then start as a comment does


class Table:
    """The rows under a header, less comments, blank rows and a row of units. A fault is named with its line."""

    # The csv module splits the cells. pandas tells no row's line, and fills short rows in silence.

    def __init__(self, path: Path, layout: TableLayout) -> None:
        require_fits(str(path), path.stat().st_size)
        self.path = path
        self.layout = layout
        self.units = [""] * len(layout.names)
        self.empty_lines: list[int] = []  # rows of empty cells, as pandas writes a row of NaN
        self._line = 0
        self._text = ""  # of that line
        self._marked_lines: list[int] = []  # rows of numbers that start as a comment does
        self._decimal_marks: set[str] = set()
        self._open_end: int | None = None  # the column in which the file ends with no line break
        with _opened(path) as file:
            most_rows = sum(1 for text in file if text.strip())
            file.seek(0)
            self.cells = np.empty((most_rows, len(self.units)), np.dtypes.StringDType())
            self.lines, self.lengths = np.empty((2, most_rows), int)
            try:
                count = self._fill(file)
            except (InputError, csv.Error) as error:
                raise InputError(f"line {self._line}: {error}") from None
        if not count:
            raise InputError("there are no rows under the header")
        self.cells, self.lines, self.lengths = self.cells[:count], self.lines[:count], self.lengths[:count]
        if self._marked_lines:
            fate = "are read, with that as their label" if layout.has_labels else "are left out as comments"
            warn(f"{path}: rows that start with # or %, the first on line {self._marked_lines[0]}, {fate}")

    def _texts(self, file: TextIO) -> Iterator[str]:
        """The lines under the header. The csv module hands back only cells, so the current line is kept here."""
        for line, text in enumerate(file, 1):
            self._line = line
            self._text = text
            if self._line > self.layout.skipped_lines:
                text = self._text.strip(_PADDING) if self.layout.delimiter == " " else self._text
                # A quote in a comment must not open a cell.
                yield text.replace('"', "") if text.lstrip().startswith(("# ", "% ")) else text

    def _fill(self, file: TextIO) -> int:
        """Returns the number of rows."""
        width = len(self.units)
        count = 0
        for cells in csv.reader(self._texts(file), delimiter=self.layout.delimiter, skipinitialspace=True):
            row = [cell.strip(_PADDING) for cell in cells]
            if not any(row):
                if len(row) > 1 or '""' in self._text:
                    self.empty_lines.append(self._line)
                continue
            padded = row[:width] + [""] * (width - len(row))
            if padded == self.layout.names:  # the header again, where files were joined
                continue
            if not count and not any(row[width:]) and self._holds_units(padded):
                self.units = [unit_in(cell) or earlier for cell, earlier in zip(padded, self.units, strict=True)]
                continue
            if is_comment(row[0]):
                if not self._has_numbers_after_label(padded):
                    continue
                self._marked_lines.append(self._line)
                if not self.layout.has_labels:
                    continue
            if any(row[width:]):
                raise InputError(f"more cells than the {width} columns; decimal commas need semicolons or quotes")
            self.cells[count] = padded
            self.lines[count] = self._line
            self.lengths[count] = len(row)
            self._open_end = len(row) - 1 if row[-1] and self._text.endswith(row[-1]) else None
            count += 1
        return count

    def _holds_units(self, row: list[str]) -> bool:
        values = [row[place] for place in self.layout.number_places]
        if any(map(is_number, row)) or any(map(is_missing_value, values)):
            return False
        if is_comment(row[0]):  # NumPy writes each line of a header as a comment
            return all(map(is_unit, values))
        return any(values) or not self.layout.has_labels

    def _has_numbers_after_label(self, row: list[str]) -> bool:
        values = [row[place] for place in self.layout.number_places if place]
        return bool(values) and all(map(is_numeric, values))

    def parsed(self, place: int, parse: Callable[[str], object], rows: Rows = ALL) -> Array:
        values = []
        try:
            for cell in self.cells[rows, place].tolist():
                values.append(parse(cell))
        except InputError as error:
            raise InputError(f"line {self.lines[rows][len(values)]}: {error}") from None
        return np.array(values)

    def whole_numbers(self, place: int, name: str, rows: Rows = ALL) -> Array:
        return self.parsed(place, cache(partial(whole_number, name)), rows).astype(int)

    def numbers(self, place: int, rows: Rows = ALL, is_flag: bool = False) -> Array:
        """As complex numbers. A flag may also be NaN or a truth value."""
        self._require_one_decimal_mark(place, rows)
        values = self.parsed(place, _flag if is_flag else _number, rows).astype(complex)
        self._check_open_end(place)
        return values

    def _require_one_decimal_mark(self, place: int, rows: Rows) -> None:
        """In these cells and in all that were read before."""
        cells = self.cells[rows, place].tolist()
        for mark in ".,":
            if mark not in self._decimal_marks and mark in "".join(cells):
                if self._decimal_marks:  # one of the two could be a thousands mark
                    line = self.lines[rows][[mark in cell for cell in cells].index(True)]
                    raise InputError(f"line {line}: the file mixes decimal points and decimal commas")
                self._decimal_marks.add(mark)

    def _check_open_end(self, place: int) -> None:
        """A file that ends within this column may have been cut short. That is looked into once."""
        if place == self._open_end:
            self._open_end = None
            _check_ending(self.path, self.cells[-_RECENT_ROWS:, place].tolist())


def _opened(path: Path) -> TextIO:
    return open(path, encoding=encoding_of(path), errors="replace", newline="")


def first_lines(path: Path, count: int) -> list[str]:
    with _opened(path) as file:
        return [line for _ in range(count) if (line := file.readline(_LONGEST_LINE))]


def split_line(line: str, delimiter: str) -> list[str]:
    line = line.strip(_PADDING) if delimiter == " " else line.rstrip("\r\n")
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:  # a cell past the module's limit, as where this is not the delimiter
        return [line]
    return [cell.strip(_PADDING) for cell in cells]


def is_comment(first_cell: str) -> bool:
    return first_cell.startswith(("#", "%")) and not is_missing_value(first_cell)


def uncommented(line: str) -> str:
    """NumPy writes a header as a comment."""
    return re.sub(r"^\s*[#%]+ *(?=.)", "", line)


def column_key(text: str) -> str:
    """A column's name, without letter case, spaces, brackets, dots and underscores."""
    return re.sub(r"[\W_]", "", text.lower())


def is_draw_column(name: str) -> bool:
    return bool(re.fullmatch(r"(draw|reali[sz]ation|sample|trial)s?(id|idx|index|no|nr|num|number)?", column_key(name)))


def is_row_index(name: str) -> bool:
    """Whether this is what pandas, R or MATLAB calls the column of its row numbers."""
    return bool(re.fullmatch(r"|unnamed\d+|index|idx|row|level0", column_key(name)))


def unit_in(cell: str) -> str:
    """Without its brackets, or "" if it says that there is no unit."""
    unit = uncommented(cell).strip("[]() ")
    return "" if _NO_UNIT.fullmatch(unit) else unit


def is_unit(cell: str) -> bool:
    return unit_in(cell) in ("", "s", "W", "Hz", "V", "rad") or bool(_SCALED_UNIT.fullmatch(unit_in(cell)))


def require_unit(path: Path, name: str, units: Collection[str], expected: str, remedy: str = "") -> None:
    """A row of units must not say that the numbers of `name` mean something else than they are read as."""
    for unit in sorted(set(units) - {"", expected}):
        told = f"the row of units gives {name} in {unit}, but it is read in {expected or 'linear units'}"
        if _SCALED_UNIT.fullmatch(unit):
            raise InputError(f"{told}: convert the numbers{remedy}")
        warn(f"{path}: {told}")


def _complex(text: str) -> complex:
    text = text.replace("_", "?")  # Python alone reads 1_0 as 10
    try:
        return complex(text)
    except ValueError:
        # Spaces around signs go. One between digits stays, since it could be a thousands mark.
        tidied = re.sub(r"(?<![\d.,])\s+|\s+(?![\d.,])", "", plain_minus(text).lower()).replace("+-", "-")
        return complex(re.sub(r"\*?i(\)?)$", r"j\1", tidied).replace(",", "."))


def _number(text: str) -> complex:
    if text.startswith("(") and re.fullmatch(r"\([^ijIJ]*\)", text):
        raise InputError(f"{text!r} could be a spreadsheet's negative number: write it without brackets")
    try:
        value = _complex(text)
    except ValueError:
        raise InputError(f"cannot read {text[:80]!r} as a number" if text else "a cell is empty") from None
    if not cmath.isfinite(value):
        raise InputError(f"{text!r} is not a finite number")
    return value


def _flag(text: str) -> complex:
    return _FLAGS[text.lower()] if text.lower() in _FLAGS else _number(text)


@lru_cache(maxsize=REMEMBERED_CELLS)
def is_number(cell: str) -> bool:
    try:
        _complex(cell)
    except ValueError:
        return False
    return re.search(r"\d", cell) is not None


def is_missing_value(cell: str) -> bool:
    """Whether this is what a program or a spreadsheet writes in the place of a number, such as NaN or #DIV/0!."""
    return _MISSING_VALUE.fullmatch(cell) is not None


def is_numeric(cell: str) -> bool:
    return is_number(cell) or is_missing_value(cell)


def is_whole_number(text: str) -> bool:
    if not re.fullmatch(r"\+?\d{1,15}([.,]\d*)?([eE][+-]?\d{1,3})?", text):
        return False
    number = float(text.replace(",", "."))
    return number.is_integer() and number < 1e15


def whole_number(name: str, text: str) -> int:
    if not is_whole_number(text):
        raise InputError(f"{name} must be a whole number, not {text!r}")
    return int(float(text.replace(",", ".")))


def _check_ending(path: Path, cells: Sequence[str]) -> None:
    """A file that ends in a number, with no line break after it, may have been cut off."""
    *others, last = cells
    if _is_closed(last):
        return
    if len(others) >= _FEWEST_TO_COMPARE and _is_shorter(last, others):
        raise InputError(f"the file seems cut off inside its last number, {last!r}: if it is whole, add a line break")
    warn(f"{path} has no line break after its last number, {last!r}: check that the file was not cut off")


def _is_closed(cell: str) -> bool:
    """Whether it ends as a complex number does."""
    return cell.endswith(tuple("ijIJ)"))


def _is_shorter(last: str, others: list[str]) -> bool:
    def digits(cell: str) -> int:
        return sum(map(str.isdigit, cell))

    def exponent_digits(cell: str) -> int:
        return digits(cell.lower().partition("e")[2])

    if digits(last) < min(map(digits, others)) - 1 or all(map(_is_closed, others)):
        return True
    exponents = [exponent_digits(cell) for cell in others if exponent_digits(cell) and not _is_closed(cell)]
    needs_exponent = exponent_digits(last) > 0 or len(exponents) == len(others)
    return needs_exponent and len(exponents) >= _FEWEST_TO_COMPARE and exponent_digits(last) < min(exponents)
