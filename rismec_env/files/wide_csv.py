"""CSV with one row for each draw. Its columns are named as in g_iu_2_7_re, or else they make up one variable."""

import math
import re
from array import array
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rismec_env.errors import InputError, warn
from rismec_env.files.arrays import Contents, Wanted
from rismec_env.files.column_names import Column, parse_columns
from rismec_env.files.complex_parts import joined
from rismec_env.files.csv_cells import (
    Numbers,
    Rows,
    column_key,
    is_draw_column,
    is_row_index,
    is_whole_number,
    whole_number,
)
from rismec_env.files.row_numbers import RowNumbers, counts_from_0_or_1
from rismec_env.files.table_layout import Layout, layout_of
from rismec_env.files.unread import could_number_a_row, refuse_shuffled_numbering
from rismec_env.jit import Array

Variable = dict[int, Column]  # its columns, by their places in the table
_STOCK_NAME = re.compile(r"|var|v|x|col|column", re.IGNORECASE)  # what programs call columns that have no name
_FEWEST_FOR_INDEX = 3  # rows, for a column with no name that counts them to be more than chance


@dataclass
class WideTable:
    contents: Contents  # with the rows in file order
    row_numbers: RowNumbers | None
    methods: list[str] | None  # each row's cell in the column `method`
    is_bare: bool  # no names say that the rows are draws
    own_name: str  # of the variable that has taken the file's name, if that says more than Var does


def wide_contents(path: Path, wanted: Wanted) -> Contents:
    """With the rows in the order of their numbers."""
    table = read_wide_table(path, wanted)
    contents = table.contents
    if table.row_numbers is not None and (order := table.row_numbers.order(path)) is not None:
        contents.arrays = {name: values[order] for name, values in contents.arrays.items()}
        contents.row_numbers = table.row_numbers.numbers[order]
    return contents


def read_wide_table(path: Path, wanted: Wanted, angles: Collection[str] = ()) -> WideTable:
    """The variables named in `angles`, in lower case, may have columns in degrees, and come back in radians."""
    layout = layout_of(path)
    names = layout.names or [""] * len(layout.numeric)
    counters = _counting_columns(layout)
    variables, unnamed = _variables(layout, counters)
    own_name = _name_for_file(variables, unnamed, layout, path.stem, wanted)

    contents = Contents(is_table=True)
    for name, variable in variables.items():
        is_text = not any(layout.numeric[place] for place in variable)
        contents.listing[name] = "(text)" if is_text else _shape_text(variable, layout.remark)
    for place in unnamed:
        contents.listing[names[place] or f"column {place + 1}"] = "(numbers)" if layout.numeric[place] else "(text)"
    used = {name: variable for name, variable in variables.items() if wanted(name)}
    if not used:
        return WideTable(contents, None, None, False, "")

    single = [min(variable) for name, variable in variables.items() if name not in used and len(variable) == 1]
    cells = _Cells(path, layout, used, counters, single + unnamed)
    row_numbers = cells.row_numbers()
    if row_numbers is None and path.stem in used and _starts_with_index(used[path.stem], cells, layout):
        first = min(used[path.stem])
        row_numbers = RowNumbers(cells.column(first).real.astype(int), cells.lines(), False)
        used[path.stem] = _as_one_variable(sorted(used[path.stem])[1:])
        contents.listing[path.stem] = _shape_text(used[path.stem], layout.remark)
    if row_numbers is None or not row_numbers.names_draws:
        _check_unread_labels(cells, row_numbers, names)
    for name, variable in used.items():
        contents.arrays[name] = joined(path, name, _parts(name, variable, cells), is_angle=name.lower() in angles)
    is_bare = _has_stock_names(layout) and not (row_numbers and row_numbers.names_draws)
    return WideTable(contents, row_numbers, cells.methods or None, is_bare, own_name)


def _counting_columns(layout: Layout) -> list[int]:
    """The places of the columns that number the rows. One that is named for draws comes first."""

    def could_count(place: int) -> bool:
        cells = [row[place] for row in layout.sample if place < len(row)]
        return 2 * sum(map(is_whole_number, cells)) > len(cells)

    names = {place: name for place, name in enumerate(layout.names or ()) if could_count(place)}
    draws = [place for place, name in names.items() if is_draw_column(name)]
    if len(draws) > 1:  # trial and sample, say, may number the draws only together
        draws = [place for place in draws if column_key(names[place]).startswith("draw")][:1]
    indices = [place for place, name in names.items() if is_row_index(name) and (name or place == 0)]
    if len(draws + indices) == len(layout.numeric):  # a table of nothing but the draws' numbers is a variable
        draws = []
    return draws + indices[::-1]  # pandas puts each new index in front of the earlier ones


def _as_one_variable(places: list[int]) -> Variable:
    return {place: Column("", (index,)) for index, place in enumerate(places)}


def _variables(layout: Layout, counters: list[int]) -> tuple[dict[str, Variable], list[int]]:
    """The variables by name, and the places of the columns that belong to none."""
    places = [place for place in range(len(layout.numeric)) if place not in counters]
    if layout.names is None:
        numbers = [place for place in places if layout.numeric[place]]
        return {"": _as_one_variable(numbers)}, [at for at in places if layout.filled[at] and not layout.numeric[at]]
    columns = parse_columns(layout.names)
    variables: dict[str, Variable] = defaultdict(dict)
    unnamed = []
    for place in places:
        column = columns[place]
        is_label = column is not None and _STOCK_NAME.fullmatch(column.variable) and not layout.numeric[place]
        if column is not None and not is_label:
            variables[column.variable][place] = column
        elif layout.names[place] or layout.filled[place]:
            unnamed.append(place)
    return dict(variables), unnamed


def _name_for_file(
    variables: dict[str, Variable], unnamed: list[int], layout: Layout, stem: str, wanted: Wanted
) -> str:
    """A table that is one array answers to the file's name. Returns the array's own name, if it says anything."""
    if stem in variables:
        return ""
    if "" in variables:
        variables[stem] = variables.pop("")
        return ""
    numeric = [name for name, variable in variables.items() if any(layout.numeric[place] for place in variable)]
    indexed = [name for name in numeric if len({column.indices for column in variables[name].values()}) > 1]
    if not wanted(stem) or len(indexed) > 1 or any(map(wanted, indexed or numeric)):
        return ""
    if indexed or len(numeric) == 1:
        name = (indexed or numeric)[0]
        variables[stem] = variables.pop(name)
        return "" if _STOCK_NAME.fullmatch(name) else name
    if any(column.part for name in numeric for column in variables[name].values()):
        return ""
    places = [place for name in numeric for place in variables.pop(name)]
    places += [place for place in unnamed if layout.numeric[place]]
    unnamed[:] = [place for place in unnamed if not layout.numeric[place]]
    variables[stem] = _as_one_variable(sorted(places))
    return ", ".join(numeric[:3])


def _has_stock_names(layout: Layout) -> bool:
    columns = parse_columns(layout.names or [])
    return all(_STOCK_NAME.fullmatch(column.variable) for column in columns if column and len(column.indices) == 1)


def _labels(variable: Variable) -> list[list[int]]:
    """For each axis, the indices that occur."""
    return [sorted(set(axis)) for axis in zip(*(column.indices for column in variable.values()), strict=False)]


def _shape_text(variable: Variable, remark: str) -> str:
    shape = ", ".join(["draws", *(str(len(axis)) for axis in _labels(variable))])
    return f"({shape}; {remark})" if remark else f"({shape})"


class _Cells:
    """The numbers in the columns that are used, and the texts that label the rows."""

    def __init__(
        self, path: Path, layout: Layout, used: dict[str, Variable], counters: list[int], unread: list[int]
    ) -> None:
        self.path = path
        self.layout = layout
        self.methods: list[str] = []
        self.labels: dict[int, list[str]] = {  # the unread columns that could number the rows
            place: [] for place in unread if any(map(could_number_a_row, layout.sample[0][place : place + 1]))
        }
        self._keys = [column_key(name) for name in layout.names or ()]
        names = layout.names or [""] * len(layout.filled)
        self._blank = [place for place, name in enumerate(names) if not name and not layout.filled[place]]
        self._counters: dict[int, list[int]] = {place: [] for place in counters}
        numbers = Numbers()
        self._readers = {
            place: numbers.read_flag if name.lower() == "feasible" else numbers.read
            for name, variable in used.items()
            for place in variable
        }
        self._parts = array("d")
        self._lines = array("q")
        self._rows = Rows(path, layout.delimiter, layout.skipped_lines, self._readers, has_labels=not layout.numeric[0])
        self._rows.read(self._take)
        self._rows.check_ending()
        if empty := self._rows.empty_lines:
            warn(f"{path}: rows of empty cells, the first on line {empty[0]}, are left out and count as no draws")
        table = np.frombuffer(self._parts, complex).reshape(-1, len(self._readers))
        self._columns = dict(zip(self._readers, table.T, strict=True))

    def column(self, place: int) -> Array:
        return self._columns[place]

    def lines(self) -> Array:
        return np.array(self._lines)

    def row_numbers(self) -> RowNumbers | None:
        if not self._counters or self.layout.names is None:
            return None
        (place, numbers), *others = self._counters.items()
        for other, index in others:
            if not np.array_equal(np.argsort(index, kind="stable"), np.argsort(numbers, kind="stable")):
                warn(f"{self.path}: the index in column {other + 1} is not read: column {place + 1} orders the rows")
        return RowNumbers(np.array(numbers), self.lines(), is_draw_column(self.layout.names[place]))

    def _take(self, row: list[str]) -> None:
        width = len(self.layout.numeric)
        if row == self.layout.names:  # the header again, where files were joined
            return
        if any(row[width:]) or len(row) <= max(self._readers):
            raise InputError(f"it has {len(row)} cells, and the table has {width} columns")
        row += [""] * (width - len(row))
        for place in self._blank:
            if row[place]:
                raise InputError(f"column {place + 1} has no name and is empty in other rows, but holds {row[place]!r}")
        for place, read in self._readers.items():
            value = read(row[place])
            self._parts.extend((value.real, value.imag))
        for place, numbers in self._counters.items():
            numbers.append(whole_number(f"the row's number in column {place + 1}", row[place]))
        for place, labels in self.labels.items():
            labels.append(row[place])
        if "method" in self._keys:
            self.methods.append(row[self._keys.index("method")])
        self._lines.append(self._rows.line)


def _starts_with_index(variable: Variable, cells: _Cells, layout: Layout) -> bool:
    """Whether the first of some columns with no names counts the rows, while the others hold fractions."""
    first, *others = (cells.column(place) for place in sorted(variable))
    if not _has_stock_names(layout) or len(first) < _FEWEST_FOR_INDEX or first.imag.any():
        return False
    return counts_from_0_or_1(first.real) and any((column != column.real.round()).any() for column in others)


def _check_unread_labels(cells: _Cells, index: RowNumbers | None, names: list[str]) -> None:
    """An index may have been reset after a shuffle, so another column could still hold the draws' numbers."""
    order = slice(None) if index is None or index.has_repeats() else np.argsort(index.numbers)
    refuse_shuffled_numbering(
        {names[place] or f"column {place + 1}": np.array(labels)[order] for place, labels in cells.labels.items()}
    )


def _parts(name: str, variable: Variable, cells: _Cells) -> dict[str, Array]:
    """An array for each part of the variable's numbers."""
    labels = _labels(variable)
    shape = tuple(map(len, labels))
    part_names = {column.part for column in variable.values()}
    is_named = any(column.variable for column in variable.values())  # mere numbers may be a wider table's
    has_gaps = any(axis[-1] - axis[0] >= len(axis) or (is_named and axis[0] > 1) for axis in labels)
    has_mixed_axes = len({len(column.indices) for column in variable.values()}) > 1
    is_filled = len(set(variable.values())) == len(variable) == len(part_names) * math.prod(shape)
    if has_gaps or has_mixed_axes or not is_filled:
        raise InputError(f"the columns of {name} do not fill an array: one is missing or is there twice")
    parts = {part: np.zeros((len(cells.lines()), *shape), complex) for part in part_names}
    for place, column in variable.items():
        index = tuple(number - axis[0] for number, axis in zip(column.indices, labels, strict=True))
        np.moveaxis(parts[column.part], 0, -1)[index] = cells.column(place)
    return parts
