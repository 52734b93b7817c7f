"""Reading decisions: those that `save_decisions` wrote, and arrays from other programs."""

import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from rismec_env.errors import InputError, warn
from rismec_env.files.arrays import Contents, listed
from rismec_env.files.channel_file import checked_suffix
from rismec_env.files.containers import READERS, contents_of, vectors_of
from rismec_env.files.decision_arrays import BEAM_PARTS, FIELDS, DecisionArrays
from rismec_env.files.decision_csv import read_decision_csv
from rismec_env.files.decision_file import FORMAT_VERSION
from rismec_env.files.naming import naming_file
from rismec_env.files.row_numbers import RowNumbers, numbering_among
from rismec_env.files.text import require_version
from rismec_env.files.unread import HOW_TO_NUMBER, refuse_other_half
from rismec_env.files.wide_csv import read_wide_table
from rismec_env.jit import Array

_DECIDED = (*FIELDS, *BEAM_PARTS)
_OF_DRAWS = ("seed", "g_pu")
_IN_TABLES = (*_DECIDED, *_OF_DRAWS)
_IN_ARRAY_FILES = (*_IN_TABLES, "format_version", "method", "draw", "draw_axis")


def read_decisions(source: str | os.PathLike[str]) -> dict[str, DecisionArrays]:
    """By method. A file that does not name its method has one, named ""."""
    path = Path(source)
    suffix = checked_suffix(source, tuple(READERS))
    with naming_file(path):
        if not path.is_file():
            raise InputError("there is no such file")
        return (read_decision_csv(path) or _read_table(path)) if suffix == ".csv" else _read_arrays(path)


def _key(name: str) -> str:
    return name.rpartition(".")[2].lower()


def _by_key(path: Path, contents: Contents, known: Iterable[str], may_be_bare: bool) -> dict[str, Array]:
    """The known arrays. Without phases, an array that has only the file's name stands for them."""
    names: dict[str, str] = {}
    for name in contents.arrays:
        if _key(name) in names:
            raise InputError(f"it holds {_key(name)} twice, as {names[_key(name)]} and as {name}")
        if _key(name) in known:
            names[_key(name)] = name
    if may_be_bare and path.stem in contents.arrays and not names.keys() & {"phases", "beam"}:
        names = {key: name for key, name in names.items() if name != path.stem} | {"phases": path.stem}
    has_decisions = any(key in _DECIDED and key != "feasible" for key in names)
    if not has_decisions:
        held = listed(list(contents.listing)) or "nothing"
        raise InputError(f"it has no variable phases, only {held}: store the angles under that name")
    contents.listing = {name: kind for name, kind in contents.listing.items() if name not in names.values()}
    arrays = {key: contents.arrays[name] for key, name in names.items()}
    if "beam" in arrays and not np.any(np.iscomplex(arrays["beam"])):
        refuse_other_half("beam", names["beam"], contents.listing)
    return arrays


def _tell_of_unread(path: Path, names: list[str]) -> None:
    if names:
        verb = "is" if len(names) == 1 else "are"
        fields = ", ".join(FIELDS[:-1])
        warn(f"{path}: {listed(names)} {verb} not read. A decision's fields are {fields}. {HOW_TO_NUMBER}")


def _split(arrays: dict[str, Array]) -> tuple[dict[str, Array], dict[str, Array]]:
    """The decisions' fields, and what the file tells of its draws."""
    fields = {key: array for key, array in arrays.items() if key in _DECIDED}
    return fields, {key: array for key, array in arrays.items() if key in _OF_DRAWS}


def _read_arrays(path: Path) -> dict[str, DecisionArrays]:
    contents = contents_of(path, lambda name: _key(name) in _IN_ARRAY_FILES or name == path.stem)
    has_no_names = path.suffix.lower() == ".npy" or contents.is_table  # such as the .mat of MATLAB's save -ascii
    arrays = _by_key(path, contents, _IN_ARRAY_FILES, may_be_bare=has_no_names)
    fields, about = _split(arrays)
    if "format_version" in arrays:
        require_version(path, next(iter(arrays["format_version"].ravel().tolist()), None), FORMAT_VERSION)
    draws = arrays.get("draw")
    is_ours = {"format_version", "method"} <= arrays.keys()
    vectors = {}
    if not is_ours and (draws is None or draws.size == 1):  # one number is a loop's variable
        vectors = vectors_of(path, contents.listing, {size for array in fields.values() for size in array.shape})
        if draws is None and (numbering := numbering_among(vectors)):
            draws = vectors.pop(numbering)
            del contents.listing[numbering]
    _tell_of_unread(path, [*contents.listing, *(["method"] if "method" in arrays and not is_ours else [])])
    if not is_ours:
        draw_axis = _draw_axis(path, arrays["draw_axis"]) if "draw_axis" in arrays else None
        return {"": DecisionArrays(fields, draw_numbers=draws, about=about, unread=vectors, draw_axis=draw_axis)}

    methods = _texts(arrays["method"])
    if len(set(methods)) < len(methods):
        raise InputError(f"method names one method twice: {', '.join(methods)}")
    fields = {name: array for name, array in fields.items() if array.size}
    for name, array in fields.items():
        if array.shape[:1] != (len(methods),):
            raise InputError(f"the first axis of {name} must count the {len(methods)} methods")
    return {
        method: DecisionArrays(_rows(fields, at), draws_first=True, draw_numbers=draws, about=about, is_ours=True)
        for at, method in enumerate(methods)
    }


def _rows(arrays: dict[str, Array], rows: int | Array) -> dict[str, Array]:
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


def _read_table(path: Path) -> dict[str, DecisionArrays]:
    """A row for each draw. Where the rows' numbers repeat, the column `method` tells several methods apart."""
    angles = ("phases", path.stem.lower())
    table = read_wide_table(path, lambda name: _key(name) in _IN_TABLES or name == path.stem, angles)
    arrays = _by_key(path, table.contents, _IN_TABLES, may_be_bare=True)
    if table.own_name and path.stem not in table.contents.listing:
        warn(f"{path}: its columns {table.own_name} are read as the phases")
    unread = [(table.own_name or name) if name == path.stem else name for name in table.contents.listing]
    numbers = table.row_numbers
    methods = np.array(table.methods or [])
    if len(set(methods)) > 1 and numbers is not None and numbers.has_repeats():
        groups = {str(method): np.flatnonzero(methods == method) for method in dict.fromkeys(methods)}
        unread = [name for name in unread if name.lower() != "method"]
    else:
        groups = {"": np.arange(len(next(iter(arrays.values()))))}
        if len(set(methods)) > 1:
            warn(f"{path}: all its rows count as one method's. To score each method, number the rows in a column draw")
    _tell_of_unread(path, unread)
    return {
        method: _in_order(path, _rows(arrays, rows), None if numbers is None else numbers.of(rows), table.is_bare)
        for method, rows in groups.items()
    }


def _in_order(path: Path, arrays: dict[str, Array], numbers: RowNumbers | None, is_bare: bool) -> DecisionArrays:
    order = None if numbers is None else numbers.order(path)
    fields, about = _split(arrays if order is None else _rows(arrays, order))
    draws = None if numbers is None or order is None else numbers.numbers[order]
    return DecisionArrays(fields, draws_first=not is_bare, draw_numbers=draws, about=about, is_bare_table=is_bare)
