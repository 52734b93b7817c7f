"""CSV with a row for each draw. Its columns are named as in g_iu_2_7_re, or else they make up one variable."""

import math
import re
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np

from rismec_env.arrays import Array
from rismec_env.errors import InputError, warn
from rismec_env.files.csv_table import (
    ALL,
    Rows,
    Table,
    column_key,
    is_draw_column,
    is_row_index,
    is_whole_number,
)
from rismec_env.files.draw_numbers import RowNumbers, counts_from_0_or_1, refuse_shuffled_numbering
from rismec_env.files.members import Member, Members, Wanted
from rismec_env.files.wide_header import SAMPLE_ROWS, Column, parse_columns, table_layout

Columns = dict[int, Column]  # of one variable, by their places in the table
_STOCK_NAME = re.compile(r"|var|v|x|col|column", re.IGNORECASE)  # what programs call columns that have no name
_FEWEST_FOR_INDEX = 3  # rows, for a column with no name that counts them to be more than chance
_FULL_TURN = 2 * math.pi + 0.01  # in radians, with room for rounding
_ANGLE_UNITS = {"deg": "degrees", "degree": "degrees", "degrees": "degrees", "°": "degrees"}
_ANGLE_UNITS |= dict.fromkeys(("rad", "radian", "radians"), "radians")


def wide_members(path: Path, wanted: Wanted) -> Members:
    """With the rows in the order of their numbers."""
    table = WideTable(path, wanted)
    if table.row_numbers is None or (order := table.row_numbers.order(path)) is None:
        return table.members()
    numbers = table.row_numbers.numbers[order]
    return {name: member._replace(row_numbers=numbers) for name, member in table.members(order).items()}


class WideTable(Table):
    def __init__(self, path: Path, wanted: Wanted) -> None:
        layout, self._remark = table_layout(path)
        super().__init__(path, layout)
        self.names = layout.names
        self.has_header = any(self.names)
        self.variables: dict[str, Columns] = defaultdict(dict)
        self.unnamed: list[int] = []  # the columns that belong to no variable
        self.row_numbers: RowNumbers | None = None
        self.own_name = ""  # of the variable that has taken the file's name, if that says more than Var does

        columns = parse_columns(self.names)
        counters = self._counting_columns()
        for place, column in enumerate(columns):
            if place not in counters:
                self._enter(place, column)
        self._name_for_file(wanted)
        vectors = {column.variable for column in columns if column and len(column.indices) == 1}
        has_stock_names = all(map(_STOCK_NAME.fullmatch, vectors))
        if any(map(wanted, self.variables)):
            if self.empty_lines:
                line = self.empty_lines[0]
                warn(f"{path}: rows of empty cells, the first on line {line}, are left out and count as no draws")
            if counters:
                self._number_rows(counters)
            elif has_stock_names and wanted(path.stem) and path.stem in self.variables:
                self._number_rows_by_first_column()
            self._check_unread_labels(wanted)
        # Whether no names say that the rows are draws.
        self.is_bare = has_stock_names and not (self.row_numbers and self.row_numbers.names_draws)

    def members(self, rows: Rows = ALL, angles: Wanted = lambda name: False) -> Members:
        """The variables that are `angles` may have columns in degrees, and are read in radians."""
        members = {}
        for name, columns in self.variables.items():
            shape = tuple(map(len, _labels(columns)))
            kind = ", ".join(["draws", *map(str, shape)]) + (f"; {self._remark}" if self._remark else "")
            read = partial(self._array, name, rows, angles(name))
            units = [self.units[place] for place, column in columns.items() if column.part not in _ANGLE_UNITS.values()]
            member = Member(f"({kind})", read, (len(self.lines), *shape), is_table=True, units=units)
            members[name] = member if self._holds_numbers(*columns) else Member("(text)", read)
        for place in self.unnamed:
            numbers = Member("(numbers)", shape=(len(self.lines),), is_table=True)
            members[self._label(place)] = numbers if self._holds_numbers(place) else Member("(text)")
        return members

    def _holds_numbers(self, *places: int) -> bool:
        return any(place in self.layout.number_places for place in places)

    def _label(self, place: int) -> str:
        return self.names[place] or f"column {place + 1}"

    def _counting_columns(self) -> list[int]:
        """The places of the columns that number the rows. One that is named for draws comes first."""

        def counts(place: int) -> bool:
            cells = self.cells[:SAMPLE_ROWS, place]
            return 2 * sum(map(is_whole_number, cells)) > len(cells)

        if not self.has_header:
            return []
        draws = [place for place, name in enumerate(self.names) if is_draw_column(name) and counts(place)]
        if len(draws) > 1:  # trial and sample, say, may number the draws only together
            draws = [place for place in draws if column_key(self.names[place]).startswith("draw")][:1]
        indices = [at for at, name in enumerate(self.names) if is_row_index(name) and (name or at == 0) and counts(at)]
        if len(draws + indices) == len(self.names):  # a table of nothing but the draws' numbers is a variable
            draws = []
        return draws + indices[::-1]  # pandas puts each new index in front of the earlier ones

    def _enter(self, place: int, column: Column | None) -> None:
        if not self.has_header and self._holds_numbers(place):
            column = Column("", (len(self.variables[""]),))
        if column is not None and (self._holds_numbers(place) or not _STOCK_NAME.fullmatch(column.variable)):
            angle_unit = _ANGLE_UNITS.get(self.units[place].lower())
            if angle_unit and column.part in ("", "radians"):
                column = column._replace(part=angle_unit)
            self.variables[column.variable][place] = column
            return
        filled = np.flatnonzero(self.cells[:, place] != "")
        if self.names[place] or (len(filled) and filled[0] <= SAMPLE_ROWS):
            self.unnamed.append(place)
        elif len(filled):  # that row's cells have slipped
            raise InputError(f"line {self.lines[filled[0]]}: column {place + 1} has no name and is empty in other rows")

    def _name_for_file(self, wanted: Wanted) -> None:
        """A table that is one array answers to the file's name."""
        variables, stem = self.variables, self.path.stem
        if stem in variables:
            return
        if "" in variables:
            variables[stem] = variables.pop("")
            return
        numeric = [name for name, columns in variables.items() if self._holds_numbers(*columns)]
        indexed = [name for name in numeric if len({column.indices for column in variables[name].values()}) > 1]
        if not wanted(stem) or len(indexed) > 1 or any(map(wanted, indexed or numeric)):
            return
        if indexed or len(numeric) == 1:
            name = (indexed or numeric)[0]
            variables[stem] = variables.pop(name)
            self.own_name = "" if _STOCK_NAME.fullmatch(name) else name
        elif numeric and not any(column.part for name in numeric for column in variables[name].values()):
            places = [place for name in numeric for place in variables.pop(name)]
            variables[stem] = _side_by_side([*places, *filter(self._holds_numbers, self.unnamed)])
            self.unnamed = [place for place in self.unnamed if not self._holds_numbers(place)]
            self.own_name = ", ".join(numeric[:3])

    def _number_rows(self, counters: list[int]) -> None:
        numbers, *others = (self.whole_numbers(place, f"the row's number in column {place + 1}") for place in counters)
        for place, index in zip(counters[1:], others, strict=True):
            if not np.array_equal(np.argsort(index, kind="stable"), np.argsort(numbers, kind="stable")):
                told = f"the index in column {place + 1} is not read: column {counters[0] + 1} orders the rows"
                warn(f"{self.path}: {told}")
        self.row_numbers = RowNumbers(numbers, self.lines, is_draw_column(self.names[counters[0]]))

    def _number_rows_by_first_column(self) -> None:
        """The first of some columns with no names is an index if it counts the rows while the others hold fractions."""
        first, *others = sorted(self.variables[self.path.stem])
        if len(self.lines) < _FEWEST_FOR_INDEX or not all(map(is_whole_number, self.cells[:, first])):
            return
        index = self.whole_numbers(first, "the index")
        if counts_from_0_or_1(index) and any((each != each.real.round()).any() for each in map(self.numbers, others)):
            self.row_numbers = RowNumbers(index, self.lines, names_draws=False)
            self.variables[self.path.stem] = _side_by_side(others)

    def _check_unread_labels(self, wanted: Wanted) -> None:
        """An index may have been reset after a shuffle, so another column could still hold the draws' numbers."""
        index = self.row_numbers
        if index is not None and index.names_draws:
            return
        order = ALL if index is None or index.has_repeats() else np.argsort(index.numbers)
        single = [min(columns) for name, columns in self.variables.items() if len(columns) == 1 and not wanted(name)]
        refuse_shuffled_numbering({self._label(place): self.cells[order, place] for place in single + self.unnamed})

    def _array(self, name: str, rows: Rows, is_angle: bool) -> Array:
        columns = self.variables[name]
        if (short := self.lengths <= max(columns, default=0)).any():
            line, length = self.lines[short][0], self.lengths[short][0]
            raise InputError(f"line {line}: it has {length} cells, and the table has {len(self.names)} columns")
        labels = _labels(columns)
        shape = tuple(map(len, labels))
        part_names = {column.part for column in columns.values()}
        is_named = any(column.variable for column in columns.values())  # mere numbers may be a wider table's
        has_gaps = any(axis[-1] - axis[0] >= len(axis) or (is_named and axis[0] > 1) for axis in labels)
        has_mixed_axes = len({len(column.indices) for column in columns.values()}) > 1
        is_filled = len(set(columns.values())) == len(columns) == len(part_names) * math.prod(shape)
        if has_gaps or has_mixed_axes or not is_filled:
            raise InputError(f"the columns of {name} do not fill an array: one is missing or is there twice")
        parts = {part: np.zeros((len(self.lines), *shape), complex) for part in part_names}
        for place, column in columns.items():
            index = (number - axis[0] for number, axis in zip(column.indices, labels, strict=True))
            np.moveaxis(parts[column.part], 0, -1)[tuple(index)] = self.numbers(
                place, is_flag=name.lower() == "feasible"
            )
        return _joined(self.path, name, parts, is_angle)[rows]


def _side_by_side(places: list[int]) -> Columns:
    return {place: Column("", (index,)) for index, place in enumerate(sorted(places))}


def _labels(columns: Columns) -> list[list[int]]:
    """For each axis, the indices that occur."""
    return [sorted(set(axis)) for axis in zip(*(column.indices for column in columns.values()), strict=False)]


def _joined(path: Path, name: str, parts: dict[str, Array], is_angle: bool) -> Array:
    """Complex numbers from their parts. The part named "" is the whole number, or its real part, or its magnitude."""
    plain = parts.get("")
    if any(values.imag.any() for part, values in parts.items() if part):
        raise InputError(f"a column for one part of {name} holds complex numbers")
    if plain is not None and (plain.imag.any() or len(parts) == 1):
        used, whole = {""}, plain
    elif "imag" in parts and parts.keys() & {"real", ""}:
        real = "real" if "real" in parts else ""
        used, whole = {real, "imag"}, parts[real] + 1j * parts["imag"]
    elif parts.keys() & {"radians", "degrees"} and parts.keys() & {"magnitude", ""}:
        magnitude = "magnitude" if "magnitude" in parts else ""
        unit = "radians" if "radians" in parts else "degrees"
        used, whole = {magnitude, unit}, _from_polar(name, parts[magnitude].real, parts[unit].real, unit)
    elif is_angle and parts.keys() <= {"radians", "degrees"}:
        unit = "radians" if "radians" in parts else "degrees"
        used, whole = {unit}, _in_radians(parts[unit].real, unit)
    elif parts.keys() == {"real"}:
        used, whole = {"real"}, parts["real"]
    else:
        raise InputError(f"the columns of {name} must give its real and imaginary parts, or its magnitude and angle")
    if left_out := sorted(part or "plain" for part in parts.keys() - used):
        warn(f"{path}: {name} is whole without its columns of {' and '.join(left_out)} values, which are not read")
    return whole


def _from_polar(name: str, magnitude: Array, angle: Array, unit: str) -> Array:
    if (magnitude < 0).any():
        raise InputError(f"{name} has angles, so its other columns must be magnitudes, which are not negative or in dB")
    if unit == "radians" and np.abs(angle).max() > _FULL_TURN:
        raise InputError(
            f"the angles of {name} reach {np.abs(angle).max():.0f}, which looks like degrees: "
            f"store radians within a turn, or name the columns as in {name}_1_deg"
        )
    return magnitude * np.exp(1j * _in_radians(angle, unit))


def _in_radians(angle: Array, unit: str) -> Array:
    return np.radians(angle) if unit == "degrees" else angle
