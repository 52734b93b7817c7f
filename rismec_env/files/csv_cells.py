"""What all CSV readers share: splitting lines into cells, finding a header, and reading numbers."""

import cmath
import csv
import re
from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TextIO

from rismec_env.errors import InputError, warn
from rismec_env.files.text import encoding_of
from rismec_env.limits import require_fits
from rismec_env.units import plain_minus

DELIMITERS = "\t;|, "  # a comma or a space may also stand within a cell, so those come last
TITLE_LINES = 50  # that may stand over a table
DRAW_WORDS = ("draw", "realization", "realisation", "sample", "trial")
_LONGEST_LINE = 10**7
_PADDING = " \t\u00a0\u200b\ufeff\x1a\r\n"
_RECENT_ROWS = 200  # that the last number is compared with
_FEWEST_TO_COMPARE = 4
_PLAIN_NUMBER = re.compile(r"-?\d+(\.\d*)?(e[+-]?\d+)?")
_MISSING_VALUE = re.compile(r"[+-]?(nan|inf|infinity)|n/?a|null|#n/?[a-z]|#[a-z/0]+[!?]", re.IGNORECASE)


def opened(path: Path) -> TextIO:
    return open(path, encoding=encoding_of(path), errors="replace", newline="")


def first_lines(path: Path, count: int) -> list[str]:
    with opened(path) as file:
        return [line for _ in range(count) if (line := file.readline(_LONGEST_LINE))]


def split_line(line: str, delimiter: str) -> list[str]:
    line = line.strip(_PADDING) if delimiter == " " else line.rstrip("\r\n")
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:  # a cell past the module's limit, as where this is not the delimiter
        return [line]
    return [cell.strip(_PADDING) for cell in cells]


def is_missing_value(cell: str) -> bool:
    """Whether this is what a program or a spreadsheet writes in the place of a number, such as NaN or #DIV/0!."""
    return _MISSING_VALUE.fullmatch(cell) is not None


def is_comment(row: Sequence[str]) -> bool:
    return bool(row) and row[0].startswith(("#", "%")) and not is_missing_value(row[0])


def uncommented(line: str) -> str:
    """NumPy writes a header as a comment."""
    return re.sub(r"^\s*[#%]+ *", "", line)


class Rows:
    """The rows under a header, less comments and blank rows. `line` is the number of the latest one.

    `has_labels` says that the first column holds any text, which may then start as a comment does.
    """

    def __init__(
        self, path: Path, delimiter: str, skipped_lines: int, number_columns: Collection[int], has_labels: bool
    ) -> None:
        require_fits(str(path), path.stat().st_size)
        self.path = path
        self.delimiter = delimiter
        self.line = skipped_lines
        self.empty_lines: list[int] = []  # rows of empty cells, as pandas writes a row of NaN
        self._number_columns = number_columns
        self._has_labels = has_labels
        self._marked_lines: list[int] = []  # rows of numbers that start as a comment does
        self._last_text = ""
        self._last_cells: deque[str] = deque(maxlen=_RECENT_ROWS)
        self._last_column = -1

    def __iter__(self) -> Iterator[list[str]]:
        with opened(self.path) as file:
            for _ in range(self.line):
                file.readline(_LONGEST_LINE)
            for cells in csv.reader(self._lines(file), delimiter=self.delimiter, skipinitialspace=True):
                row = [cell.strip(_PADDING) for cell in cells]
                if not any(row):
                    if len(row) > 1 or '""' in self._last_text:
                        self.empty_lines.append(self.line)
                    continue
                is_marked_row = is_comment(row) and self._has_numbers(row)
                if is_marked_row:
                    self._marked_lines.append(self.line)
                if not is_comment(row) or (is_marked_row and self._has_labels):
                    self._last_cells.append(row[-1])
                    self._last_column = len(row) - 1
                    yield row

    def _has_numbers(self, row: list[str]) -> bool:
        """Whether a row has numbers where the table has them, its first cell apart."""
        places = [place for place in self._number_columns if place]
        return bool(places) and all(place < len(row) and is_number(row[place]) for place in places)

    def _lines(self, file: TextIO) -> Iterator[str]:
        for text in file:
            self.line += 1
            self._last_text = text
            if text.lstrip().startswith(("# ", "% ")) and not self._has_numbers(split_line(text, self.delimiter)):
                continue  # a quote in a comment must not open a cell
            yield text.strip(_PADDING) if self.delimiter == " " else text

    def read(self, take: Callable[[list[str]], None]) -> None:
        """Pass each row to `take`. A fault is named with its line."""
        try:
            for row in self:
                take(row)
        except (InputError, csv.Error) as error:
            raise InputError(f"line {self.line}: {error}") from None
        if self._marked_lines:
            fate = "are read, with that as their label" if self._has_labels else "are left out as comments"
            warn(f"{self.path}: rows that start with # or %, the first on line {self._marked_lines[0]}, {fate}")

    def check_ending(self) -> None:
        """A file that ends in a number, with no line break after it, may have been cut off."""
        if self._last_column not in self._number_columns:
            return
        *others, last = self._last_cells
        if not last or not self._last_text.endswith(last) or _form(last).closed:
            return
        if _is_shorter(_form(last), [_form(cell) for cell in others]):
            raise InputError(
                f"the file seems cut off inside its last number, {last!r}: if it is whole, add a line break"
            )
        warn(f"{self.path} has no line break after its last number, {last!r}: check that the file was not cut off")


class _Form(NamedTuple):
    digits: int
    closed: bool  # it ends as a complex number does
    exponent_digits: int


def _form(cell: str) -> _Form:
    exponent = re.search(r"[eE][+-]?(\d*)$", cell)
    return _Form(len(re.findall(r"\d", cell)), cell[-1:] in "ijIJ)", len(exponent[1]) if exponent else 0)


def _is_shorter(last: _Form, others: list[_Form]) -> bool:
    if len(others) < _FEWEST_TO_COMPARE:
        return False
    if last.digits < min(form.digits for form in others) - 1 or all(form.closed for form in others):
        return True
    exponents = [form.exponent_digits for form in others if form.exponent_digits]
    needs_exponent = last.exponent_digits > 0 or len(exponents) == len(others)
    return needs_exponent and len(exponents) >= _FEWEST_TO_COMPARE and last.exponent_digits < min(exponents)


def _tidied(text: str) -> str:
    """Without the spaces around signs. One between digits stays, since it could be a thousands mark."""
    return re.sub(r"(?<![\d.,])\s+|\s+(?![\d.,])", "", plain_minus(text).lower()).replace("+-", "-")


def _complex(tidied: str) -> complex:
    return complex(re.sub(r"\*?i(\)?)$", r"j\1", tidied).replace(",", ".").replace("_", "?"))


def is_number(cell: str) -> bool:
    if _PLAIN_NUMBER.fullmatch(cell):  # the usual case, and much the quickest
        return True
    try:
        _complex(_tidied(cell))
    except ValueError:
        return False
    return re.search(r"\d", cell) is not None


class Numbers:
    """Reads a file's numbers. It may use decimal points or decimal commas, but a mixture could hide thousands marks."""

    def __init__(self) -> None:
        self.marks: set[str] = set()

    def read(self, text: str) -> complex:
        self.marks.update(mark for mark in ".," if mark in text)
        if len(self.marks) > 1:
            raise InputError(f"{text!r}: the file mixes decimal points and decimal commas")
        try:
            value = complex(float(text.replace("_", "?")))  # Python alone reads 1_0 as 10
        except ValueError:
            value = self._read_other(text)
        if not cmath.isfinite(value):
            raise InputError(f"{text!r} is not a finite number")
        return value

    def read_real(self, text: str) -> float:
        value = self.read(text)
        if value.imag:
            raise InputError(f"{text!r} is complex, but its column holds one part of a complex number")
        return value.real

    def read_flag(self, text: str) -> complex:
        """A number, NaN, or a truth value. An empty cell is NaN, as pandas writes it."""
        words = {"true": 1.0, "false": 0.0, "nan": cmath.nan, "": cmath.nan}
        return words[text.lower()] if text.lower() in words else self.read(text)

    @staticmethod
    def _read_other(text: str) -> complex:
        tidied = _tidied(text)
        if re.fullmatch(r"\([^ij]*\)", tidied):
            raise InputError(f"{text!r} could be a spreadsheet's negative number: write it without brackets")
        try:
            return _complex(tidied)
        except ValueError:
            raise InputError(f"cannot read {text[:80]!r} as a number" if text else "a cell is empty") from None


def is_whole_number(text: str) -> bool:
    if not re.fullmatch(r"\+?\d{1,15}([.,]\d*)?([eE][+-]?\d{1,3})?", text):
        return False
    number = float(text.replace(",", "."))
    return number.is_integer() and number < 1e15


def whole_number(column: str, text: str) -> int:
    if not is_whole_number(text):
        raise InputError(f"{column} must be a whole number, not {text!r}")
    return int(float(text.replace(",", ".")))


def column_key(text: str) -> str:
    """A column's name, without letter case, spaces, brackets and underscores."""
    return re.sub(r"[\W_]", "", text.lower())


def is_draw_column(name: str) -> bool:
    return re.fullmatch(rf"({'|'.join(DRAW_WORDS)})s?(id|idx|index|no|nr|num|number)?", column_key(name)) is not None


def is_row_index(name: str) -> bool:
    """Whether this is what pandas, R or MATLAB calls the column of its row numbers."""
    return re.fullmatch(r"|unnamed\d+|index|idx|row|level0", column_key(name)) is not None
