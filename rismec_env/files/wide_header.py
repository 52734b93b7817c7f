"""The header of a CSV with a row for each draw: which line it is, and what its names say."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from rismec_env.errors import InputError, warn
from rismec_env.files.csv_table import (
    DELIMITERS,
    REMEMBERED_CELLS,
    TITLE_LINES,
    TableLayout,
    first_lines,
    is_comment,
    is_draw_column,
    is_number,
    is_numeric,
    is_row_index,
    is_unit,
    is_whole_number,
    split_line,
    uncommented,
    whole_number,
)

_FEWEST_FOR_CHANCE = 8  # different whole numbers: more than there are phases in whole radians
SAMPLE_ROWS = 9  # that show what the table's rows look like
_MARKED_LABEL = re.compile(r'^("?)#(?=\w)(?!N/A|\S*[!?])')  # #1, and not a spreadsheet's #N/A or #DIV/0!
# R writes a dot for each space or bracket, and before an index: g_pu.1 and Re.g_pu.1.
_ANGLE = r"(?:angle|phase|arg|ang)"
_PARTS = {
    "real": r"real|re",
    "imag": r"imaginary|imag|im",
    "magnitude": r"abs|magnitude|mag|amplitude|amp|mod",
    "degrees": rf"(?:{_ANGLE}[_ .(\[]*)?deg(?:rees)?",
    "radians": rf"(?:{_ANGLE}[_ .(\[]*)?rad(?:ians)?|{_ANGLE}",
}
_PART = "(?P<part>" + "|".join(_PARTS.values()) + ")"
_PART_BEFORE = re.compile(rf"{_PART}[_ .(]+(?P<name>.+)", re.IGNORECASE)
_PART_AFTER = re.compile(rf"(?P<name>.+?)[_ .(\[]+{_PART}[.)\]]?", re.IGNORECASE)
_PART_WITHIN = re.compile(rf"(?P<name>.+?)[_.]{_PART}(?P<index>[_ .(\[]*\d.*)", re.IGNORECASE)
_ANGLE_UNIT = re.compile(r"(?<![a-z])(deg(rees)?|rad(ians)?)(?![a-z])", re.IGNORECASE)  # as in phases_1_deg
_IN_INDICES = "0123456789_ .,;()[]"
_NAME = re.compile(r"[^\W\d][\w.]*")


class Column(NamedTuple):
    """What a name such as g_iu_2_7_re says."""

    variable: str  # empty where the columns have only numbers
    indices: tuple[int, ...]
    part: str = ""  # one of `_PARTS`, or empty for the whole number


def _whole(text: str) -> Column | None:
    name = text.rstrip(_IN_INDICES)
    indices = tuple(map(int, re.findall(r"\d+", text[len(name) :])))
    is_only_numbers = not name and indices and "." not in text
    return Column(name, indices) if _NAME.fullmatch(name) or is_only_numbers else None


class _Reading(NamedTuple):
    column: Column
    is_sure: bool  # or else it needs another column with the number's other part


@lru_cache(maxsize=REMEMBERED_CELLS)
def _with_part(text: str) -> _Reading | None:
    for pattern in (_PART_BEFORE, _PART_AFTER, _PART_WITHIN):
        match = pattern.fullmatch(text)
        column = _whole(match["name"] + match.groupdict().get("index", "")) if match else None
        if match and column:
            part = next(name for name, words in _PARTS.items() if re.fullmatch(words, match["part"], re.IGNORECASE))
            is_sure = part in ("real", "imag") and pattern is not _PART_WITHIN and text.lower() != "h_im"
            return _Reading(column._replace(part=part), is_sure)
    return None


def parse_columns(names: Sequence[str]) -> list[Column | None]:
    """None for a text that is no such name.

    A word such as phase may be a part or a variable. It is a part where the header has the other part too.

    >>> parse_columns(["phase_1", "g_1", "angle(g_1)"])[::2]
    [Column(variable='phase', indices=(1,), part=''), Column(variable='g', indices=(1,), part='radians')]
    """
    readings = [_with_part(name) for name in names]
    parts = defaultdict(set)
    for name, reading in zip(names, readings, strict=True):
        for column in filter(None, [reading and reading.column, _whole(name)]):
            parts[column.variable].add(column.part)

    def chosen(name: str, reading: _Reading | None) -> Column | None:
        if reading is None:
            return _whole(name)
        column = reading.column
        others = parts[column.variable] - {column.part}
        is_link = column.variable.lower() == "h" and column.part == "imag" and "real" not in others  # h_im
        if reading.is_sure or (others and not is_link):
            return column
        return column if _ANGLE_UNIT.search(name) else _whole(name)

    return [chosen(name, reading) for name, reading in zip(names, readings, strict=True)]


def table_layout(path: Path) -> tuple[TableLayout, str]:
    """And a remark on a line that could have been meant as the header."""
    lines = _with_plain_labels(first_lines(path, TITLE_LINES + SAMPLE_ROWS))
    last_lines = [line for line in lines if re.search(r"\d", line) and not is_comment(line.split(",")[0])]
    last_lines = last_lines[-SAMPLE_ROWS:]
    delimiter = _delimiter(last_lines)
    usual = max((_count_numbers(split_line(line, delimiter)) for line in last_lines), default=0)
    rows = [split_line(line, delimiter) or [""] for line in lines]
    body = list(islice((at for at, row in enumerate(rows) if usual and _is_body(row, usual)), SAMPLE_ROWS + 1))
    if not body:
        raise InputError("found no rows of numbers" if any(map(any, rows)) else "the file is empty")

    sample = [_trimmed(rows[at]) for at in body[1:] or body]
    width = Counter(map(len, sample)).most_common(1)[0][0]
    start, names = _best_header(lines[: body[0]], delimiter, width)
    first = _aligned(rows[body[0]], sample, width)
    if not _count_indexed(names) and len(body) > 1 and _numbers_the_columns(path, first, sample):
        start = body[0] + 1
        names = [str(whole_number("", cell)) if is_whole_number(cell) else cell for cell in _trimmed(first)]
    titles = [at for at in range(start - 1 if names else body[0]) if any(rows[at]) and not is_comment(rows[at][0])]
    remark = _check_titles(path, {at + 1: rows[at] for at in titles}, width)
    if not names:  # an empty row or a comment under the titles may be a draw, and `Table` tells of those
        start = max(titles, default=-1) + 1
    names = _aligned(names, sample, width) if names else []
    number_places = {place for row in sample for place, cell in enumerate(row) if is_numeric(cell)}
    padded = names + [""] * (width - len(names))
    layout = TableLayout(delimiter, start, padded, number_places & set(range(len(padded))), 0 not in number_places)
    return layout, "" if names else remark


def _with_plain_labels(lines: list[str]) -> list[str]:
    """Where every row has a label such as #1, those are no comments. A header may be the one line with no such mark."""
    filled = [line for line in lines if line.strip()]
    unmarked = [line for line in filled if not is_comment(line.lstrip('"'))]
    if not filled or not _MARKED_LABEL.match(filled[-1]):
        return lines
    with_numbers = sum(_count_numbers(re.split(f"[{DELIMITERS}]", line.strip())) > 0 for line in unmarked)
    return lines if with_numbers > 1 else [_MARKED_LABEL.sub(r"\1label", line) for line in lines]


def _aligned(names: list[str], rows: list[list[str]], width: int) -> list[str]:
    """In space-separated files, and in R's write.table, the header has no cell over the rows' numbers."""
    lacks_first = len(names) == width - 1 and all(_is_integer(row[0]) and not _is_integer(row[-1]) for row in rows)
    return ["", *names] if lacks_first else names


def _count_numbers(row: list[str]) -> int:
    return sum(map(is_numeric, row))


def _trimmed(row: list[str]) -> list[str]:
    return row[: max((place + 1 for place, cell in enumerate(row) if cell), default=0)]


def _delimiter(lines: list[str]) -> str:
    # The sniffers of csv and pandas fail under a title, and CleverCSV's splits 0,5 0,3 at its decimal commas.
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
    if is_comment(row[0]):
        return False
    numbers = _count_numbers(row)
    # The examples are for a table with four numbers in a row.
    has_most_numbers = 2 * numbers > usual_numbers  # x,0.2,0.3,0.4
    has_only_numbers = 0 < numbers == sum(map(bool, row))  # 0.1,0.2
    has_half_the_numbers = 2 * numbers == usual_numbers and len(row) >= usual_numbers
    has_fractions = any(is_number(cell) and not _is_integer(cell) for cell in row)
    is_half_spoiled = has_half_the_numbers and has_fractions  # x,y,0.3,0.4, and not the title Run,3,seed,7
    return has_most_numbers or has_only_numbers or is_half_spoiled


def _count_indexed(names: list[str]) -> int:
    return sum(bool(column and column.indices) for column in parse_columns(names))


def _best_header(lines: list[str], delimiter: str, width: int) -> tuple[int, list[str]]:
    """Of the lines over the numbers, the one that names most columns: its number and its names, if there is one."""
    candidates: list[tuple[int, bool, int, list[str]]] = [(0, False, 0, [])]
    for number, line in enumerate(lines, 1):
        for mark in dict.fromkeys(delimiter + DELIMITERS):  # NumPy's header may have its own
            names = _trimmed(split_line(uncommented(line), mark))
            if _could_be_header(names, mark, delimiter, width) and not _is_remark(line, names):
                candidates.append((_count_indexed(names), not all(map(is_unit, names)), number, names))
    return max(candidates)[-2:]


def _could_be_header(names: list[str], mark: str, delimiter: str, width: int) -> bool:
    """`names` are a line, split at `mark`. The examples are for a table of four columns with commas."""
    indexed = _count_indexed(names)
    if mark == delimiter and 2 * indexed > width:  # g_1,g_2,g_3: a header, even if the rows do not fit it
        return True
    if len(names) != width:
        return False
    named = sum(column is not None or not name for column, name in zip(parse_columns(names), names, strict=True))
    if mark == " ":  # any sentence splits at spaces, so each word must be a name: g_1 g_2 g_3 g_4
        return named == width and (mark == delimiter or indexed == width)
    has_array = indexed > 1  # draw;g_1;g_2;time [s]
    is_mostly_names = 2 * named > width  # draw,a,b,time [s]
    return has_array or (mark == delimiter and is_mostly_names)


def _is_remark(line: str, names: list[str]) -> bool:
    """Whether a line is a sentence that only happens to have a word for each column."""
    labels = [name for name in names if not is_draw_column(name) and not is_row_index(name)]
    numbers = [name for name in labels if _is_integer(name)]
    if len(numbers) == 1 and len(labels) > 1:  # gains, run 3
        return True
    if not is_comment(line.lstrip()) or " " not in uncommented(line).strip():
        return False
    variables = [column.variable for column in parse_columns(names) if column and column.variable]
    has_array = len(set(variables)) < len(variables)  # g_1 g_2 snr
    counts_columns = {"0", "1"} <= set(numbers) or {"1", "2"} <= set(numbers)  # snr 0 1
    has_row_numbers = len(labels) < len(names)  # draw a b
    has_only_symbols = all("_" in name and " " not in name for name in names)  # g_pu h_um, and not: gains of g_pu
    return not (has_array or counts_columns or has_row_numbers or has_only_symbols)


def _is_integer(cell: str) -> bool:
    return re.fullmatch(r"[+-]?\d+", cell) is not None


def _numbers_the_columns(path: Path, first: list[str], others: list[list[str]]) -> bool:
    """Whether the first row is a header such as 0,1,2, as pandas writes it."""
    places = [place for place, cell in enumerate(first) if is_numeric(cell)]
    if not all(is_whole_number(first[place]) for place in places):
        return False
    numbers = sorted(whole_number("", first[place]) for place in places)
    counts_columns = numbers in (list(range(len(places))), list(range(1, len(places) + 1)))  # 0,1,2 or 1,2,3
    cells = zip(first, others[0], strict=False)
    has_name_over_number = any(not is_numeric(name) and is_number(cell) for name, cell in cells)
    if counts_columns and has_name_over_number:  # draw,0,1,2, or ,0,1,2 over an index
        return True

    selects_columns = len(set(numbers)) == len(numbers) >= _FEWEST_FOR_CHANCE  # 20,21,...,39 of a wider table
    is_written_as_integers = all(_is_integer(first[place]) for place in places)  # 0.0,1.0,2.0 are values
    if not (counts_columns or selects_columns) or not is_written_as_integers:
        return False
    if len(places) == 1:
        if numbers == [0]:
            warn(f"{path}: its first line, 0, is read as a value. If it is pandas's header, save with header=False")
        return False
    stands_over_integers = all(_is_integer(row[place]) for row in others for place in places if place < len(row))
    if not stands_over_integers:  # 0,1,2 over 0.3,5.1,2.2
        return True
    is_pandas_header = counts_columns and numbers[0] == 0  # 0,1,2 over 3,0,3 could also be values
    if is_pandas_header:
        warn(f"{path}: its first row, which counts from 0, is read as a header. If it holds values, put one over it")
    return is_pandas_header


def _check_titles(path: Path, titles: dict[int, list[str]], width: int) -> str:
    """Warn of a line that is as wide as the table, and so may be more than a title. Returns why it is no header."""
    remark = ""
    for line, row in titles.items():
        if sum(map(bool, row)) >= width > 1:
            warn(f"{path}: line {line} is taken for a title, and is not read")
            if unnamed := [name for name, column in zip(row, parse_columns(row), strict=True) if column is None]:
                remark = f"line {line}: {unnamed[0]!r} is not a column's name such as g_iu_2_7_re"
    return remark
