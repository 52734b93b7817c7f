"""MATLAB's structs and cells, as named arrays."""

import math
from pathlib import Path

import numpy as np

from rismec_env.errors import InputError
from rismec_env.files.arrays import Budget, Contents, Wanted
from rismec_env.jit import Array

OBJECT = "(a MATLAB object, such as a string or a table)"
MAX_DEPTH = 16  # of structs and cells within one another


def add_variable(contents: Contents, path: Path, wanted: Wanted, name: str, value: object) -> None:
    """Enter a variable, or each field of a struct. A field of an array of structs is like a cell array.

    `value` is as scipy gives it, or a dict for a struct, or None for a kind that holds no numbers.
    """
    if name in contents.listing and wanted(name):
        raise InputError(f"{path} holds {name} twice")
    array = np.array(None)
    if value is None or type(value).__name__.startswith("Matlab"):
        contents.listing[name] = OBJECT
    elif (fields := _fields(value)) is not None:
        if name.count(".") < MAX_DEPTH:
            for inner, field in fields.items():
                is_single = isinstance(field, np.ndarray) and field.dtype == object and field.size == 1
                add_variable(contents, path, wanted, f"{name}.{inner}", np.ravel(field)[0] if is_single else field)
        if wanted(name):
            contents.listing[name] = "(a struct)"
    elif not isinstance(value, np.ndarray):
        contents.listing[name] = "(a sparse matrix)"
    elif value.dtype == object:
        inner_shape = f" of {np.shape(value.flat[0])}" if value.size else ""
        contents.listing[name] = f"{value.shape} cells{inner_shape}"
        array = _stacked(name, value) if wanted(name) else value
    else:
        contents.listing[name] = "(text)" if value.dtype.kind == "U" else str(value.shape)
        array = value
    if wanted(name):
        contents.arrays[name] = array


def _fields(value: object) -> dict[str, Array] | None:
    if isinstance(value, np.ndarray) and value.dtype.names:
        return {name: value[name] for name in value.dtype.names}
    return value if isinstance(value, dict) else None


def cell_array(members: list[object], shape: tuple[int, ...]) -> Array:
    """`members` are in MATLAB's order, in which the first axis runs fastest."""
    cells = np.empty(len(members), object)
    for at, member in enumerate(members):
        cells[at] = member
    return cells.reshape(shape, order="F")


def range_values(base: float, limit: float, increment: float, budget: Budget) -> Array:
    """Octave stores base:increment:limit as those three numbers, with the count as the limit if the increment is 0."""
    count = math.floor((limit - base) / increment + 1e-9) + 1 if increment else int(limit)
    return base + increment * np.arange(budget.reserve([max(count, 0)]))[None]


def _stacked(name: str, cells: Array) -> Array:
    """The cells' axes come first, and then those of the arrays in them. Cells that hold no numbers stay cells."""
    parts = [_stacked(name, cell) if getattr(cell, "dtype", None) == np.dtype(object) else cell for cell in cells.flat]
    if not parts or not all(isinstance(part, np.ndarray) and part.dtype.kind in "iufc" for part in parts):
        return cells
    shapes = sorted({part.shape for part in parts})
    if len(shapes) > 1:
        raise InputError(f"the cells of {name} have different shapes, such as {shapes[0]} and {shapes[1]}")
    return np.array(parts).reshape(*(size for size in cells.shape if size != 1), *shapes[0])
