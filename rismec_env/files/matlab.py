"""The variables of MATLAB and Octave files, with MATLAB's order of axes. Sizes are checked first."""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from rismec_env.errors import InputError
from rismec_env.files.arrays import COMPLEX_BYTES, Contents, Wanted, naming_damage
from rismec_env.files.octave import octave_variables
from rismec_env.jit import Array
from rismec_env.limits import require_fits

_OBJECT = "(a MATLAB object, such as a string or a table)"
_COMPRESSED, _OPAQUE_CLASS = 15, 17
_MAX_DEPTH = 16


def mat_contents(path: Path, wanted: Wanted) -> Contents:
    import h5py

    contents = Contents()
    with naming_damage(path, "a MATLAB file"):
        if h5py.is_hdf5(path):
            _read_hdf5(path, wanted, contents)
        elif (variables := octave_variables(path)) is not None:
            for name, value in variables.items():
                _add(contents, path, wanted, name, value)
        else:
            _read_v5(path, wanted, contents)
    return contents


class _Variable(NamedTuple):
    start: int
    stored: int  # bytes in the file
    unpacked: int
    head: bytes  # the first bytes after the tag, inflated


def _variables(file: BinaryIO, order: str) -> Iterator[_Variable]:
    start = file.tell()
    while len(tag := file.read(8)) == 8:
        kind, stored = struct.unpack(f"{order}II", tag)
        head, unpacked = file.read(min(stored, 4096)), stored
        if kind == _COMPRESSED:
            inflated = zlib.decompressobj().decompress(head, 256)
            head, unpacked = inflated[8:], struct.unpack(f"{order}II", inflated[:8])[1]
        yield _Variable(start, 8 + stored, unpacked, head)
        start = file.seek(start + 8 + stored)


def _object_name(head: bytes, order: str) -> str:
    """An object has no dimensions, so its name follows the flags. A short name is packed into its tag."""
    kind, length = struct.unpack(f"{order}II", head[16:24])
    return (head[20 : 20 + (kind >> 16)] if kind >> 16 else head[24 : 24 + length]).decode("latin-1")


def _read_v5(path: Path, wanted: Wanted, contents: Contents) -> None:
    """One variable at a time, because scipy cannot list a file that holds an object."""
    from scipy.io import loadmat, whosmat

    with open(path, "rb") as file:
        header = file.read(128)
        order = {b"IM": "<", b"MI": ">"}.get(header[126:])
        if 0 in header[:4]:  # version 4, which is never compressed
            require_fits(f"{path}, unpacked,", COMPLEX_BYTES * sum(math.prod(shape) for _, shape, _ in whosmat(path)))
            for name, value in loadmat(path).items():
                _add(contents, path, wanted, name, value)
            return
        if order is None:
            raise InputError(f"{path} is not a MATLAB or Octave file: save it with -v7 or -v7.3")
        variables, size = [], 0
        for variable in _variables(file, order):
            variables.append(variable)
            require_fits(f"{path}, unpacked,", size := size + variable.unpacked)
        size = 0
        for variable in variables:
            if struct.unpack(f"{order}I", variable.head[8:12])[0] & 0xFF == _OPAQUE_CLASS:
                _add(contents, path, wanted, _object_name(variable.head, order), None)
                continue
            file.seek(variable.start)
            alone = io.BytesIO(header + file.read(variable.stored))
            ((name, shape, kind),) = whosmat(alone)
            if name.startswith("__"):  # the objects' own data
                continue
            if not wanted(name) and kind not in ("struct", "cell"):
                contents.listing[name] = "(text)" if kind == "char" else str(shape)
                continue
            require_fits(f"{path}, unpacked,", size := size + COMPLEX_BYTES * math.prod(shape))
            _add(contents, path, wanted, name, loadmat(alone)[name])


def _stacked(name: str, cells: Array) -> Array:
    """The cells' axes come first, and then those of the arrays in them. Cells that hold no numbers stay cells."""
    parts = [_stacked(name, cell) if getattr(cell, "dtype", None) == np.dtype(object) else cell for cell in cells.flat]
    if not parts or not all(isinstance(part, np.ndarray) and part.dtype.kind in "iufc" for part in parts):
        return cells
    if len(shapes := {part.shape for part in parts}) > 1:
        raise InputError(
            f"the cells of {name} have different shapes, such as {' and '.join(map(str, sorted(shapes)[:2]))}"
        )
    return np.array(parts).reshape(*(size for size in cells.shape if size != 1), *parts[0].shape)


def _add(contents: Contents, path: Path, wanted: Wanted, name: str, value: Any) -> None:
    """Enter a variable, or each field of a struct. A field of an array of structs is like a cell array."""
    if name in contents.listing and wanted(name):
        raise InputError(f"{path} holds {name} twice")
    if type(value).__name__.startswith("Matlab") or value is None:
        contents.listing[name], value = _OBJECT, np.array(None)
    elif isinstance(value, dict) or (isinstance(value, np.ndarray) and value.dtype.names):
        for inner in (
            (value if isinstance(value, dict) else value.dtype.names or ()) if name.count(".") < _MAX_DEPTH else ()
        ):
            field = value[inner]
            single = isinstance(field, np.ndarray) and field.dtype == object and field.size == 1
            _add(contents, path, wanted, f"{name}.{inner}", field.item() if single else field)
        if not wanted(name):
            return
        contents.listing[name], value = "(a struct)", np.array(None)
    elif not isinstance(value, np.ndarray):
        contents.listing[name], value = "(a sparse matrix)", np.array(None)
    elif value.dtype == object:
        inner = f" of {np.shape(value.flat[0])}" if value.size else ""
        contents.listing[name], value = f"{value.shape} cells{inner}", _stacked(name, value) if wanted(name) else value
    else:
        contents.listing[name] = "(text)" if value.dtype.kind == "U" else str(value.shape)
    if wanted(name):
        contents.arrays[name] = value


def _read_hdf5(path: Path, wanted: Wanted, contents: Contents) -> None:
    import h5py

    size = 0

    def walk(group: Any, prefix: str, above: tuple[Any, ...]) -> Iterator[tuple[str, Any]]:
        for name in group:
            # Links to other files are not followed.
            if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
                continue
            item = group[name]
            kind = item["type"][()] if "OCTAVE_NEW_FORMAT" in item.attrs else b""
            item = item["value"] if kind else item
            if isinstance(item, h5py.Dataset) or kind == b"cell" or wanted(prefix + name):
                yield prefix + name, item
            elif len(above) < _MAX_DEPTH and item not in above:
                yield from walk(item, f"{prefix}{name}.", (*above, item))

    def read(item: Any, depth: int = 0) -> Any:
        """A numeric array, or cells, or None."""
        nonlocal size
        if isinstance(item, h5py.Group) and "dims" in item and depth < _MAX_DEPTH:  # Octave's cells
            members, shape = [item[name]["value"] for name in sorted(item) if name != "dims"], item["dims"][()][::-1]
        elif (
            not isinstance(item, h5py.Dataset)
            or item.external
            or item.is_virtual
            or "MATLAB_object_decode" in item.attrs
        ):
            return None
        else:
            require_fits(f"{path}, unpacked,", size := size + item.size * max(item.dtype.itemsize, COMPLEX_BYTES))
            if not h5py.check_ref_dtype(item.dtype) or depth >= _MAX_DEPTH:
                return None if item.dtype.hasobject else _hdf5_array(item)
            members, shape = [file[reference] for reference in item[()].flat], item.shape[::-1]
        cells = np.empty(len(members), object)
        for at, member in enumerate(members):
            cells[at] = read(member, depth + 1)
        return cells.reshape(shape, order="F")

    with h5py.File(path, "r") as file:
        for name, item in walk(file, "", ()):
            if wanted(name):
                _add(contents, path, wanted, name, read(item))
            elif "MATLAB_object_decode" in item.attrs:
                contents.listing[name] = _OBJECT
            else:
                shape = f"{item.shape[::-1]} " if isinstance(item, h5py.Dataset) else ""
                contents.listing[name] = (shape + "cells" * (not shape or item.dtype.hasobject)).strip()


def _hdf5_array(item: Any) -> Array:
    array = np.asarray(item[()])
    if item.attrs.get("MATLAB_empty", 0):
        return np.zeros(tuple(array.ravel()) if 0 in array else 0)  # the data is the shape
    if array.dtype.names:
        array = array["real"] + 1j * array["imag"]
    elif item.attrs.get("MATLAB_class") in (b"char", "char"):
        array = np.array("".join(map(chr, array.ravel())))
    return array.T  # HDF5 holds MATLAB's axes in reverse
