"""The variables of MATLAB files, with MATLAB's order of axes. Sizes are checked first."""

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
from rismec_env.jit import Array
from rismec_env.limits import require_fits

_OBJECT = "(a MATLAB object, such as a string or a table)"
_COMPRESSED, _OPAQUE_CLASS = 15, 17
_MAX_DEPTH = 16


def mat_contents(path: Path, wanted: Wanted) -> Contents:
    import h5py

    contents = Contents()
    with naming_damage(path, "a MATLAB file"):
        (_read_hdf5 if h5py.is_hdf5(path) else _read_v5)(path, wanted, contents)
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
        if order is None:
            raise InputError(f"{path} is not a MATLAB v5 or v7.3 file: save it with -v7 or -v7.3")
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
            if not wanted(name) and kind != "struct":
                contents.listing[name] = "(text)" if kind == "char" else str(shape)
                continue
            require_fits(f"{path}, unpacked,", size := size + COMPLEX_BYTES * math.prod(shape))
            _add(contents, path, wanted, name, loadmat(alone)[name])


def _add(contents: Contents, path: Path, wanted: Wanted, name: str, value: Any) -> None:
    """Enter a variable of a v5 file, or each field of a struct. None stands for an object."""
    if name in contents.listing and wanted(name):
        raise InputError(f"{path} holds {name} twice")
    if type(value).__name__.startswith("Matlab") or value is None:
        contents.listing[name], value = _OBJECT, np.array(None)
    elif not isinstance(value, np.ndarray):
        contents.listing[name], value = "(a sparse matrix)", np.array(None)
    elif value.dtype.names and value.size == 1 and name.count(".") < _MAX_DEPTH:
        for inner in value.dtype.names:
            _add(contents, path, wanted, f"{name}.{inner}", value[inner].item())
        if not wanted(name):
            return
        contents.listing[name] = "(a struct)"
    elif value.dtype.names:
        contents.listing[name] = f"(an array of structs with the fields {', '.join(value.dtype.names)})"
    else:
        contents.listing[name] = {"U": "(text)", "O": f"{value.shape} cells"}.get(value.dtype.kind, str(value.shape))
    if wanted(name):
        contents.arrays[name] = value


def _read_hdf5(path: Path, wanted: Wanted, contents: Contents) -> None:
    import h5py

    def walk(group: Any, prefix: str, above: tuple[Any, ...]) -> Iterator[tuple[str, Any]]:
        for name in group:
            # Links to other files are not followed.
            if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
                continue
            item = group[name]
            if isinstance(item, h5py.Dataset) or wanted(prefix + name):
                yield prefix + name, item
            elif len(above) < _MAX_DEPTH and item not in above:
                yield from walk(item, f"{prefix}{name}.", (*above, item))

    with h5py.File(path, "r") as file:
        size = 0
        for name, item in walk(file, "", ()):
            numeric = isinstance(item, h5py.Dataset) and not (item.dtype.hasobject or item.external or item.is_virtual)
            if "MATLAB_object_decode" in item.attrs:
                contents.listing[name], numeric = _OBJECT, False
            else:
                contents.listing[name] = str(item.shape[::-1]) if numeric else "(not a plain numeric array)"
            if wanted(name) and numeric:
                require_fits(f"{path}, unpacked,", size := size + item.size * max(item.dtype.itemsize, COMPLEX_BYTES))
            if wanted(name):
                contents.arrays[name] = _hdf5_array(item) if numeric else np.array(None)


def _hdf5_array(item: Any) -> Array:
    array = np.asarray(item[()])
    if item.attrs.get("MATLAB_empty", 0):
        return np.zeros(tuple(array.ravel()) if 0 in array else 0)  # the data is the shape
    if array.dtype.names:
        array = array["real"] + 1j * array["imag"]
    elif item.attrs.get("MATLAB_class") in (b"char", "char"):
        array = np.array("".join(map(chr, array.ravel())))
    return array.T  # HDF5 holds MATLAB's axes in reverse
