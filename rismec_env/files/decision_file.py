"""Files of decisions: those that `save_decisions` writes, and arrays or tables from other programs."""

import os
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rismec_env.arrays import Array
from rismec_env.errors import InputError, require_choice, warn
from rismec_env.files.arrays import READ_SUFFIXES, checked_suffix, members_in, write_arrays
from rismec_env.files.csv_table import ALL, column_key, require_unit
from rismec_env.files.draw_numbers import ascending_order, numbering_among, tell_of_unread, vectors_in
from rismec_env.files.keeping import keeping_old
from rismec_env.files.long_csv import Entries, LongHeader, LongTable, find_header, require_no_gaps
from rismec_env.files.members import Members, described, listed, load, naming_file, refuse_separate_part
from rismec_env.files.text import require_version, write_csv
from rismec_env.files.wide_csv import WideTable
from rismec_env.sizes import Sizes


class StoredField(NamedTuple):
    size: str | int  # for each draw: a number of values, or the letter of an axis in a scenario's `sizes`
    unit: str = ""
    is_complex: bool = False  # it may then be stored as NAME_real and NAME_imag

    def width(self, sizes: Sizes) -> int:
        return sizes[self.size] if isinstance(self.size, str) else self.size


Fields = Mapping[str, StoredField]
FIELDS = {
    "phases": StoredField("N", "rad"),
    "backscatter_time": StoredField("K", "s"),
    "active_time": StoredField("K", "s"),
    "reflection": StoredField("K"),
    "transmit_power": StoredField("K", "W"),
    "cpu_frequency": StoredField("K", "Hz"),
    "execution_time": StoredField("K", "s"),
    "beacon_power": StoredField(1, "W"),
    "beam": StoredField("L", is_complex=True),
    "feasible": StoredField(1),
}
FORMAT_VERSION = 1
_OF_DRAWS = ("seed", "g_pu")  # with which a file tells what draws it is for
_RESERVED = (*_OF_DRAWS, "format_version", "method", "draw", "draw_axis", "feasible")
_CSV_COLUMNS = ("draw", "method", "field", "index", "value", "format_version")
_SPELLINGS = {
    "method": ("method",),
    "field": ("field", "variable"),
    "index": ("index",),
    "phases": ("phases", "phase", "theta"),  # in the place of field and value
}


@dataclass
class DecisionArrays:
    """One method's decisions as a file holds them."""

    fields: dict[str, Array]  # as stored
    known_fields: Fields
    draws_first: bool = False  # the file's form leaves no other order of axes
    draw_numbers: Array | None = None  # in file order
    about: dict[str, Array] = field(default_factory=dict)  # the seed and g_pu of its draws, where the file tells
    unread: dict[str, Array] = field(default_factory=dict)  # vectors that could be the numbers of its draws
    draw_axis: str | None = None  # "first" or "last", as stored for arrays that are square
    is_ours: bool = False  # written by `save_decisions`
    is_bare_table: bool = False  # a CSV with no names, whose rows are draws unless its shape says otherwise

    def __post_init__(self) -> None:
        for name, known in self.known_fields.items():
            parts = (f"{name}_real", f"{name}_imag")
            if known.is_complex and (given := [part for part in parts if part in self.fields]):
                if name in self.fields:
                    raise InputError(f"it holds the {name} twice, as {name} and as {given[0]}")
                real, imag = (self.fields.pop(part, np.zeros(())) for part in parts)
                if len(given) == 2 and real.shape != imag.shape:
                    raise InputError(f"{parts[0]} has shape {real.shape}, but {parts[1]} has {imag.shape}")
                self.fields[name] = real + 1j * imag

    def oriented(self, name: str, count: int, width: int, frames: int) -> Array:
        """A field as (count, width), in file order. The `count` rows are episodes of `frames` frames."""
        array = self.fields[name]
        known = self.known_fields[name]
        if not known.is_complex:
            if array.imag.any():
                remedy = ": store the angles, in radians" if known.unit == "rad" else ""
                raise InputError(f"{name} is complex{remedy}")
            array = array.real.astype(float)
        if not width:
            if array.size:
                warn(f"the stored {name} are not read, since the scenario has no RIS (num_elements = 0)")
            return np.zeros((count, 0))
        if array.size == 1 and name != "phases":
            return np.full((count, width), array.flat[0])

        axes = self._draw_axes(array.shape, width)
        if not axes:
            raise InputError(f"{name} has shape {array.shape}, but the scenario needs {width} values for each draw")
        held = array.size // width
        if held != count:
            episodes, rest = divmod(held, frames)
            remedy = f"store all {frames} frames of each episode" if rest else f"give --draws {episodes}"
            raise InputError(f"{name} holds {held:,} draws, but {count:,} are scored: {remedy}, if none is missing")
        if len(axes) > 1 and count > 1 and width > 1 and not self.is_bare_table:
            raise InputError(
                f"{name} is square: store it in a .mat or .npz file beside draw_axis = 'first' or 'last', "
                "to say which axis counts draws"
            )
        return array.reshape(count, width) if axes[0] == "first" else array.reshape(width, count).T

    def _draw_axes(self, shape: tuple[int, ...], width: int) -> list[str]:
        """The axes that could count draws, if each draw has `width` values."""
        long = [size for size in shape if size != 1]
        if 0 in shape or len(long) > (1 if width == 1 else 2):
            return []
        if width == 1:
            return ["first"]
        if self.draws_first:
            return ["first"] if long[-1:] == [width] and (len(long) == 2 or shape[0] == 1) else []
        fitting = [axis for axis, own in (("first", long[-1:]), ("last", long[:1])) if own == [width]]
        return [self.draw_axis] if self.draw_axis and len(fitting) > 1 else fitting


def require_storable(variables: Iterable[str]) -> None:
    """A model's variables stand beside a file's own, and are read in any letter case."""
    taken = set(_RESERVED)
    for name in variables:
        if name.lower() in taken:
            raise InputError(f"a file of decisions cannot tell the variable {name} from its {name.lower()}: rename it")
        taken.add(name.lower())


def draw_order(numbers: Array, expected: Array | None) -> Array:
    """The order that sorts the draws' numbers, which are 0 to n − 1 or else `expected`, or one higher."""
    numbers = np.ravel(numbers)
    count = len(numbers)
    order = ascending_order(numbers)
    ordered = numbers.real[order].astype(int)
    choices = [np.arange(count)] if expected is None else [np.arange(count), expected]
    if any(np.array_equal(ordered - base, choice) for choice in choices for base in (0, 1)):
        return order
    missing = np.setdiff1d(np.arange(count) + np.clip(ordered[0], 0, 1), ordered)[0]
    raise InputError(
        f"its draws are numbered {ordered[0]} to {ordered[-1]}, and draw {missing} is missing: store every draw, "
        "with zeros for an outage, and count them from 0 or 1"
    )


def save_decisions(
    path: str | os.PathLike[str], decisions: Mapping[str, object], draws: Array, status: Array, seed: int
) -> None:
    """Write each method's `Decision`, whose fields are all filled in and have one draw axis.

    `status` is (methods, draws): 1 feasible, 0 an outage, NaN a solver's failure. In `.mat` and `.npz` files
    each field has the axes (method, draw, device or element).
    """
    suffix = checked_suffix(path)
    by_method = [vars(decision) for decision in decisions.values()]
    require_storable(by_method[0])
    fields = {name: np.array([own[name] for own in by_method]) for name in by_method[0]}
    fields["feasible"] = status
    with keeping_old(path) as draft:
        if suffix == ".csv":
            if fields["beam"].shape[-1] == 1:  # one antenna leaves nothing to decide
                del fields["beam"]
            for name in [name for name, values in fields.items() if name == "beam" or np.iscomplexobj(values)]:
                values = fields.pop(name)
                fields |= {f"{name}_real": values.real, f"{name}_imag": values.imag}
            write_csv(draft, _CSV_COLUMNS, _csv_rows(list(decisions), draws.tolist(), fields))
        else:
            names = np.array(list(decisions), dtype=object if suffix == ".mat" else str)
            about = {"format_version": FORMAT_VERSION, "method": names, "draw": draws, "seed": seed}
            write_arrays(draft, about | fields, suffix)


def _csv_rows(methods: list[str], draws: list[int], fields: dict[str, Array]) -> Iterator[tuple[object, ...]]:
    for method, row in np.ndindex(len(methods), len(draws)):
        for name, values in fields.items():
            for index, value in np.ndenumerate(values[method, row]):
                yield draws[row], methods[method], name, index[0] if index else None, float(value), FORMAT_VERSION


def read_decisions(source: str | os.PathLike[str], fields: Fields = FIELDS) -> dict[str, DecisionArrays]:
    """By method. A file that does not name its method has one, named "". `fields` are those that it may hold.

    Their names must be in lower case.
    """
    path = Path(source)
    suffix = checked_suffix(source, READ_SUFFIXES)
    with naming_file(path):
        if not path.is_file():
            raise InputError("there is no such file")
        if suffix != ".csv":
            return _read_arrays(path, fields)
        header = find_header(path, _SPELLINGS, _is_long_form)
        return _read_long_form(path, header, fields) if header else _read_wide_form(path, fields)


def _key(name: str) -> str:
    return name.rpartition(".")[2].lower()


def _stored_names(fields: Fields) -> dict[str, StoredField]:
    """With the names of the parts of complex fields."""
    complex_fields = {name: each for name, each in fields.items() if each.is_complex}
    return dict(fields) | {f"{name}_{part}": each for name, each in complex_fields.items() for part in ("real", "imag")}


def _names_of(members: Members, keys: Collection[str]) -> dict[str, str]:
    """For each of the keys that is there, its member's name."""
    names: dict[str, str] = {}
    for name in members:
        if _key(name) in names:
            raise InputError(f"it holds {_key(name)} twice, as {names[_key(name)]} and as {name}")
        if _key(name) in keys:
            names[_key(name)] = name
    return names


def _load(
    path: Path, members: Members, fields: Fields, others: Collection[str], may_be_bare: bool
) -> tuple[dict[str, Array], dict[str, Array], Members]:
    """The decision's fields, those of the `others` that are there, and the members that are left.

    In a file that `may_be_bare` and has no phases, an array that has only the file's name stands for them.
    """
    stored = _stored_names(fields)
    names = _names_of(members, [*stored, *others])
    if may_be_bare and path.stem in members and not names.keys() & {"phases", "beam"}:
        names = {key: name for key, name in names.items() if name != path.stem} | {"phases": path.stem}
    arrays = load(path, members, names.values())
    if not names.keys() & stored.keys() - {"feasible"}:
        raise InputError(f"it has no variable phases, only {described(members)}: store the angles under that name")
    unread = {name: member for name, member in members.items() if name not in arrays}
    decided = {key: arrays[name] for key, name in names.items() if key in stored}
    for key, array in decided.items():
        if array.dtype.kind not in "biufc":
            raise InputError(f"{key} must hold numbers, and is {members[names[key]].description}")
        require_unit(path, key, members[names[key]].units, stored[key].unit)
        if key in fields and fields[key].is_complex and not np.iscomplex(array).any():
            refuse_separate_part(key, names[key], unread)
    return decided, {key: arrays[name] for key, name in names.items() if key not in stored}, unread


def _tell_of_unread(path: Path, names: Collection[str], fields: Fields) -> None:
    decided = ", ".join(name for name in fields if name != "feasible")
    tell_of_unread(path, list(names), f"a decision's fields are {decided}")


def _read_arrays(path: Path, fields: Fields) -> dict[str, DecisionArrays]:
    members = members_in(path, lambda name: name == path.stem)
    is_ours = {"format_version", "method"} <= set(map(_key, members))
    others = [*_OF_DRAWS, "format_version", "draw", "draw_axis", *(["method"] if is_ours else [])]
    has_no_names = path.suffix.lower() == ".npy" or any(member.is_table for member in members.values())  # save -ascii
    arrays, told, unread = _load(path, members, fields, others, may_be_bare=has_no_names)
    if "format_version" in told:
        require_version(path, next(iter(told["format_version"].ravel().tolist()), None), FORMAT_VERSION)
    about = {key: told[key] for key in _OF_DRAWS if key in told}
    draws = told.get("draw")
    if is_ours:
        _tell_of_unread(path, unread, fields)
        return {
            method: DecisionArrays(own, fields, draws_first=True, draw_numbers=draws, about=about, is_ours=True)
            for method, own in _by_method(_texts(told["method"]), arrays).items()
        }

    vectors = {}
    if draws is None or draws.size == 1:  # one number is a loop's variable
        vectors = vectors_in(path, unread, {size for array in arrays.values() for size in array.shape})
        if draws is None and (numbering := numbering_among(vectors)):
            draws = vectors.pop(numbering)
            del unread[numbering]
    _tell_of_unread(path, unread, fields)
    draw_axis = _draw_axis(path, told["draw_axis"]) if "draw_axis" in told else None
    return {"": DecisionArrays(arrays, fields, draw_numbers=draws, about=about, unread=vectors, draw_axis=draw_axis)}


def _by_method(methods: list[str], arrays: dict[str, Array]) -> dict[str, dict[str, Array]]:
    if len(set(methods)) < len(methods):
        raise InputError(f"method names one method twice: {', '.join(methods)}")
    arrays = {name: array for name, array in arrays.items() if array.size}
    for name, array in arrays.items():
        if array.shape[:1] != (len(methods),):
            raise InputError(f"the first axis of {name} must count the {len(methods)} methods")
    return {method: _rows_of(arrays, at) for at, method in enumerate(methods)}


def _rows_of(arrays: dict[str, Array], rows: int | Array) -> dict[str, Array]:
    return {name: array[rows] for name, array in arrays.items()}


def _texts(array: Array) -> list[str]:
    cells = array.astype(str) if array.dtype.kind == "S" else array
    return ["".join(map(str, np.ravel(cell))) for cell in cells.ravel()] or [""]


def _draw_axis(path: Path, array: Array) -> str | None:
    text = _texts(array)[0].strip().lower()
    if text in ("first", "last"):
        return text
    warn(f"{path}: draw_axis is not read: it must be the text 'first' or 'last', in MATLAB in single quotes")
    return None


def _read_wide_form(path: Path, fields: Fields) -> dict[str, DecisionArrays]:
    """A row for each draw. Where the rows' numbers repeat, the column `method` tells several methods apart."""
    stored = _stored_names(fields)
    table = WideTable(path, lambda name: _key(name) in stored or _key(name) in _OF_DRAWS or name == path.stem)
    angles = [path.stem.lower(), *(name for name, each in fields.items() if each.unit == "rad")]
    members = table.members(angles=lambda name: name.lower() in angles)
    arrays, about, left = _load(path, members, fields, _OF_DRAWS, may_be_bare=True)
    if table.own_name and path.stem not in left:
        warn(f"{path}: its columns {table.own_name} are read as the phases")
    unread = [(table.own_name or name) if name == path.stem else name for name in left]

    numbers = table.row_numbers
    keys = list(map(column_key, table.names))
    groups = _groups(table.cells[:, keys.index("method")]) if "method" in keys else {}
    if len(groups) > 1 and numbers is not None and numbers.has_repeats():
        unread = [name for name in unread if name.lower() != "method"]
        if len(set(map(len, groups.values()))) > 1:  # as where a name is misspelt
            counts = listed([f"{len(rows)} of {method!r}" for method, rows in groups.items()])
            raise InputError(f"each method must have a row for each draw, but there are {counts}")
    else:
        if len(groups) > 1:
            warn(f"{path}: all its rows count as one method's. To score each method, number the rows in a column draw")
        groups = {"": np.arange(len(table.lines))}
    _tell_of_unread(path, unread, fields)

    decisions = {}
    for method, rows in groups.items():
        draws = None
        if numbers is not None and (order := numbers.of(rows).order(path)) is not None:
            rows = rows[order]
            draws = numbers.numbers[rows]
        decisions[method] = DecisionArrays(
            _rows_of(arrays, rows),
            fields,
            draws_first=not table.is_bare,
            draw_numbers=draws,
            about=_rows_of(about, rows),
            is_bare_table=table.is_bare,
        )
    return decisions


def _groups(cells: Iterable[str]) -> dict[str, Array]:
    """The rows that have each text, in the order in which the texts first occur."""
    groups = defaultdict(list)
    for row, cell in enumerate(cells):
        groups[cell].append(row)
    return {cell: np.array(rows) for cell, rows in groups.items()}


def _is_long_form(header: LongHeader) -> bool:
    if "field" in header.columns:
        return header.has_values
    has_places = "element" in header.columns or {"draw", "index"} <= header.columns.keys()
    mostly_known = 2 * len(header.columns) >= len(header.names)
    return has_places and mostly_known and header.has_values != ("phases" in header.columns)


def _read_long_form(path: Path, header: LongHeader, fields: Fields) -> dict[str, DecisionArrays]:
    """A row for each number."""
    columns = header.columns
    if not header.has_values:
        columns["value"] = columns["phases"]
    columns.pop("phases", None)
    table = LongTable(path, header, FORMAT_VERSION)
    stored = _stored_names(fields)

    @cache
    def field_name(cell: str) -> str:
        require_choice("field of a decision", cell.lower(), stored)
        return cell.lower()

    count = len(table.lines)
    names = table.parsed(columns["field"], field_name) if "field" in columns else np.full(count, "phases")
    methods = _groups(table.cells[:, columns["method"]]) if "method" in columns else {"": np.arange(count)}
    draws = table.indices("draw", ALL)
    indices = _indices(table, names == "phases")
    decisions = {}
    for method, own_rows in methods.items():
        method = method.removeprefix("'")  # which keeps a spreadsheet from running a name
        own_draws = np.unique(draws[own_rows])
        arrays = {}
        for name, among in _groups(names[own_rows].tolist()).items():
            rows = own_rows[among]
            label = f"{method}'s {name}" if method else name
            require_unit(path, name, table.value_units, stored[name].unit)
            labels = {"draw": own_draws, "index": np.unique(indices[rows])}
            require_no_gaps(f"index of {label}", labels["index"])
            values = table.values(rows, is_flag=name == "feasible")
            entries = Entries(values, table.lines[rows], {"draw": draws[rows], "index": indices[rows]})
            arrays[name] = entries.array(label, labels, _missing_number)
        is_ours = "format_version" in columns
        decisions[method] = DecisionArrays(arrays, fields, draws_first=True, draw_numbers=own_draws, is_ours=is_ours)
    for column in table.unread_columns().values():
        warn(f"{path}: {column} is not read")
    return decisions


def _indices(table: LongTable, is_phase: Array) -> Array:
    """Each row's index: a phase's element or another field's device, or else whichever it has, or else 0."""
    indices = np.zeros(len(is_phase), int)
    is_open = np.ones(len(is_phase), bool)
    choices = [("element", is_phase), ("device", ~is_phase), ("index", True), ("element", True), ("device", True)]
    for column, may_use in choices:
        rows = is_open & may_use & table.is_filled(column)
        indices[rows] = table.indices(column, rows)
        is_open &= ~rows
    return indices


def _missing_number(name: str, place: list[str]) -> str:
    return f"{name} is missing for {' and '.join(place)}"
