"""Telling the title, the header and the numbers of a CSV table apart."""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from rismec_env.errors import InputError, warn
from rismec_env.files.column_names import parse_columns
from rismec_env.files.csv_cells import (
    DELIMITERS,
    TITLE_LINES,
    first_lines,
    is_comment,
    is_missing_value,
    is_number,
    is_whole_number,
    split_line,
    uncommented,
    whole_number,
)

_FEWEST_FOR_CHANCE = 8  # different whole numbers: more than there are phases in whole radians
_SAMPLE_ROWS = 9  # that show what the table's rows look like


class Layout(NamedTuple):
    delimiter: str
    skipped_lines: int  # over the first row of numbers
    names: list[str] | None  # of the columns, if there is a header
    numeric: list[bool]  # for each column, whether it holds numbers
    filled: list[bool]  # and whether it holds anything
    sample: list[list[str]]  # some of the first rows
    remark: str = ""  # on a line that could have been meant as the header


def layout_of(path: Path) -> Layout:
    lines = first_lines(path, TITLE_LINES + _SAMPLE_ROWS)
    if not any(line.strip(DELIMITERS + "\r\n\x1a") for line in lines):
        raise InputError("the file is empty")
    last_lines = [line for line in lines if re.search(r"\d", line) and not is_comment(line.split(",")[:1])]
    last_lines = last_lines[-_SAMPLE_ROWS:]
    delimiter = _delimiter(last_lines)
    usual = max((_count_numbers(split_line(line, delimiter)) for line in last_lines), default=0)
    rows = [split_line(line, delimiter) for line in lines]
    body = [at for at, row in enumerate(rows) if usual and _is_body(row, usual)]
    if not body:
        raise InputError("found no rows of numbers")

    sample = [_trimmed(rows[at]) for at in body[1 : _SAMPLE_ROWS + 1] or body]
    width = Counter(map(len, sample)).most_common(1)[0][0]
    start = body[0]
    header_at, names = _best_header(lines[:start], delimiter, width)
    first = _aligned(rows[start], sample, width)
    if not (names and _count_indexed(names)) and len(body) > 1 and _numbers_the_columns(path, first, sample):
        header_at = start
        names = [str(whole_number("", cell)) if is_whole_number(cell) else cell for cell in _trimmed(first)]
        start += 1
    remark = _check_titles(path, rows[:start], header_at, width)
    if names:
        names = _aligned(names, sample, width)
        width = max(width, len(names))
        names += [""] * (width - len(names))
    columns = [[row[place] for row in sample if place < len(row)] for place in range(width)]
    numeric = [any(map(_is_numeric, cells)) for cells in columns]
    return Layout(delimiter, start, names, numeric, [any(cells) for cells in columns], sample, remark)


def _aligned(names: list[str], rows: list[list[str]], width: int) -> list[str]:
    """Where spaces part the cells, and in R's write.table, the header has no cell over the rows' numbers."""
    lacks_first = len(names) == width - 1 and all(_is_integer(row[0]) and not _is_integer(row[-1]) for row in rows)
    return ["", *names] if lacks_first else names


def _is_numeric(cell: str) -> bool:
    return is_number(cell) or is_missing_value(cell)


def _count_numbers(row: list[str]) -> int:
    return sum(map(_is_numeric, row))


def _trimmed(row: list[str]) -> list[str]:
    return row[: max((place + 1 for place, cell in enumerate(row) if cell), default=0)]


def _delimiter(lines: list[str]) -> str:
    def share_of_numbers(delimiter: str) -> float:
        rows = [row for line in lines if len(row := split_line(line, delimiter)) > 1]
        filled = sum(bool(cell) for row in rows for cell in row)
        return sum(map(_count_numbers, rows)) / max(filled, 1)

    def splits_most(delimiter: str) -> bool:
        rows = [split_line(line, delimiter) for line in lines if delimiter in line]
        return 2 * sum(len(row) > 1 and _count_numbers(row) > 0 for row in rows) >= len(lines)

    for delimiter in "\t;|":
        if splits_most(delimiter):
            return delimiter
    return max(filter(splits_most, ", "), key=share_of_numbers, default=",")


def _is_body(row: list[str], usual_numbers: int) -> bool:
    """A short or spoiled row belongs to the table, so that it is refused and not taken for a title."""
    numbers = _count_numbers(row)
    has_fractions = any(is_number(cell) and not _is_integer(cell) for cell in row)
    is_spoiled = has_fractions and 2 * numbers == usual_numbers <= len(row)
    return not is_comment(row) and (2 * numbers > usual_numbers or is_spoiled or 0 < numbers == sum(map(bool, row)))


def _count_indexed(names: list[str]) -> int:
    return sum(bool(column and column.indices) for column in parse_columns(names))


def _best_header(lines: list[str], delimiter: str, width: int) -> tuple[int | None, list[str] | None]:
    """Of the lines over the numbers, the one that names most columns. NumPy's header may have its own delimiter."""
    candidates = []
    for at, line in enumerate(lines):
        for mark in dict.fromkeys(delimiter + DELIMITERS):
            names = _trimmed(split_line(uncommented(line), mark))
            columns = parse_columns(names)
            indexed = _count_indexed(names)
            if mark == delimiter and 2 * indexed > width:  # a header, even if the rows do not fit it
                candidates.append((indexed, at, names))
            elif len(names) == width and (mark == delimiter or (indexed > 1 and mark != " ") or indexed == width):
                named = sum(column is not None or not name for column, name in zip(columns, names, strict=True))
                if named == width or (mark != " " and (indexed > 1 or 2 * named > width)):
                    candidates.append((indexed, at, names))
    if not candidates:
        return None, None
    _, at, names = max(candidates)
    return at, names


def _is_integer(cell: str) -> bool:
    return re.fullmatch(r"[+-]?\d+", cell) is not None


def _numbers_the_columns(path: Path, first: list[str], others: list[list[str]]) -> bool:
    """Whether the first row is a header such as 0,1,2, as pandas writes it."""
    places = [place for place, cell in enumerate(first) if _is_numeric(cell)]
    if not all(is_whole_number(first[place]) for place in places):
        return False
    numbers = sorted(whole_number("", first[place]) for place in places)
    counts = numbers in (list(range(len(places))), list(range(1, len(places) + 1)))
    if counts and any(not _is_numeric(name) and is_number(cell) for name, cell in zip(first, others[0], strict=False)):
        return True  # a name, or an empty cell, stands over numbers
    is_selection = len(set(numbers)) == len(numbers) >= _FEWEST_FOR_CHANCE  # of the columns of a wider table
    if not (counts or is_selection) or not all(_is_integer(first[place]) for place in places):
        return False
    if len(places) == 1:
        if numbers == [0]:
            warn(f"{path}: its first line, 0, is read as a value. If it is pandas's header, save with header=False")
        return False
    if not all(_is_integer(row[place]) for row in others for place in places if place < len(row)):
        return True
    is_header = counts and numbers[0] == 0
    if is_header:
        warn(f"{path}: its first row, which counts from 0, is read as a header. If it holds values, put one over it")
    return is_header


def _check_titles(path: Path, rows: list[list[str]], header_at: int | None, width: int) -> str:
    """Warn of a line that is as wide as the table, and so may be more than a title."""
    remark = ""
    for at, row in enumerate(rows):
        if at == header_at or is_comment(row) or width == 1 or sum(map(bool, row)) < width:
            continue
        warn(f"{path}: line {at + 1} is taken for a title, and is not read")
        unnamed = [name for name, column in zip(row, parse_columns(row), strict=True) if column is None]
        if header_at is None and unnamed:
            remark = f"line {at + 1}: {unnamed[0]!r} is not a column's name such as g_iu_2_7_re"
    return remark
