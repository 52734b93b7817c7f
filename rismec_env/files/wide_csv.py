"""CSV with one row for each draw, whose columns are named for a variable and a place in it, as in g_iu_2_7_re."""

import csv
import itertools
import math
import re
from array import array
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

from rismec_env.errors import InputError
from rismec_env.files.arrays import Contents, Wanted
from rismec_env.files.channel_csv import Numbers, check_ending
from rismec_env.files.text import encoding_of
from rismec_env.jit import Array
from rismec_env.limits import require_fits

_PART = r"real|imag|re|im"
_COLUMN = re.compile(
    rf"(?:({_PART})[_ (]+)?([^\W\d][\w.]*?)[_ (\[]*((?:\d+[_ ,;\]\[]*)*)[)\]]*(?:[_ .]+({_PART}))?", re.IGNORECASE
)
_TITLE_LINES = 50


def _column(cell: str) -> tuple[str, tuple[int, ...], bool] | None:
    """Its variable, its indices, and whether it is an imaginary part."""
    text = cell.strip().lstrip("#% ")
    if (match := _COLUMN.fullmatch(text)) is None:
        return None
    name, part = match[2], match[1] or match[4] or ""
    if re.fullmatch("h_?im", text, re.IGNORECASE):  # the link, and not h's imaginary part
        name, part = text, ""
    return name, tuple(map(int, re.findall(r"\d+", match[3]))), part.lower().startswith("im")


def _is_number(cell: str) -> bool:
    return re.match(r"\s*[(+\-−]*[.,]?\d", cell) is not None


def _names_in(row: list[str]) -> tuple[int, int]:
    """How much a row looks like the header: its cells with indices, and those with any text."""
    return sum(bool(column and column[1]) for column in map(_column, row)), sum(map(bool, row))


def wide_contents(path: Path, wanted: Wanted) -> Contents:
    """A table with no header is one variable, named for the file."""
    require_fits(str(path), path.stat().st_size)
    with open(path, encoding=encoding_of(path), errors="replace", newline="") as file:
        lines = [line for _ in range(_TITLE_LINES) if (line := file.readline(10**7))]
        filled = [line for line in lines if line.strip(" \t,;|\r\n\x1a")]
        if not filled:
            raise InputError("the file is empty")
        delimiter = next((mark for mark in "\t;|," if mark in filled[-1]), " ")
        file.seek(0)
        rows = (
            [cell.strip(" \t\u00a0\u200b\x1a") for cell in row]
            for row in csv.reader(file, delimiter=delimiter, skipinitialspace=True)
        )
        numbered = ((line, row) for line, row in enumerate(rows, 1) if any(row))
        head: list[tuple[int, list[str]]] = []
        for first in numbered:
            if sum(map(_is_number, first[1])) * 2 >= sum(map(bool, first[1])):
                break
            head = [first] if not head or _names_in(first[1]) > _names_in(head[0][1]) else [*head, first]
        else:
            raise InputError("found no rows of numbers")
        header = head[0][1] if head else []
        columns = [_column(cell) for cell in header] or [(path.stem, (at,), False) for at in range(len(first[1]))]
        if not any(columns):
            raise InputError(f"line {head[0][0]}: {header[0]!r} is not a column's name such as g_iu_2_7_re")
        used, values, numbers = (
            [at for at, column in enumerate(columns) if column and wanted(column[0])],
            array("d"),
            Numbers(),
        )
        last_cells: list[str] = []
        for number, row in itertools.chain(head, [first], numbered):
            if row == header or re.match(r"#(\s|$)", row[0]):  # a comment, and not a spreadsheet's #N/A
                continue
            try:
                if any(row[len(columns) :]) or (used and len(row) <= used[-1]):
                    raise InputError(f"it has {len(row)} cells, and the first line has {len(columns)}")
                for gain in map(numbers.gain, (row[at] for at in used)):
                    values.extend((gain.real, gain.imag))
            except InputError as error:
                raise InputError(f"line {number}: {error}") from None
            last_cells = [*last_cells[-200:], row[-1]]
    with open(path, encoding=encoding_of(path), errors="replace", newline="") as file:
        ending = deque(file, maxlen=1)[0]
    if len(columns) - 1 in used and last_cells[-1] and ending.endswith(last_cells[-1]):
        check_ending(path, last_cells)
    return _assemble(
        columns, used, np.frombuffer(values, complex).reshape(-1, len(used)) if used else np.zeros((0, 0)), wanted
    )


def _assemble(columns: list[Any], used: list[int], table: Array, wanted: Wanted) -> Contents:
    contents, place = Contents(), {at: number for number, at in enumerate(used)}
    for name in dict.fromkeys(column[0] for column in columns if column):
        own = {at: column for at, column in enumerate(columns) if column and column[0] == name}
        indices = [column[1] for column in own.values()]
        labels = [sorted(set(axis)) for axis in zip(*indices, strict=False)]
        shape = tuple(map(len, labels))
        contents.listing[name] = f"({', '.join(['draws', *map(str, shape)])})"
        if not wanted(name):
            continue
        halves = 1 + any(column[2] for column in own.values())
        gaps = any(axis[-1] - axis[0] >= len(axis) or axis[0] > 1 for axis in labels)
        if gaps or len({*map(len, indices)}) > 1 or not len({*own.values()}) == len(own) == halves * math.prod(shape):
            raise InputError(f"the columns of {name} do not fill an array: one is missing or is there twice")
        contents.arrays[name] = np.zeros((len(table), *shape), complex)
        for at, (_, index, imaginary) in own.items():
            where = (slice(None), *(number - axis[0] for number, axis in zip(index, labels, strict=True)))
            contents.arrays[name][where] += table[:, place[at]] * (1j if imaginary else 1)
    return contents
