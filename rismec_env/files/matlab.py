"""The variables of a `.mat` file of any version, with MATLAB's order of axes. Sizes are checked first."""

import gzip
import io
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple, cast

from rismec_env.errors import InputError
from rismec_env.files.arrays import Budget, Contents, Wanted, naming_damage
from rismec_env.files.hdf5 import hdf5_contents
from rismec_env.files.matlab_values import add_variable
from rismec_env.files.octave import octave_variables
from rismec_env.files.wide_csv import wide_contents

# From the specification of version 5.
_HEADER_BYTES = 128
_TAG_BYTES = 8
_COMPRESSED = 15
_OPAQUE_CLASS = 17
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}


def mat_contents(path: Path, wanted: Wanted) -> Contents:
    import h5py

    contents = Contents()
    with naming_damage(path, "a MATLAB file"), _unzipped(path) as file:
        if h5py.is_hdf5(path):
            return hdf5_contents(path, wanted)
        header = file.read(_HEADER_BYTES)
        file.seek(0)
        if re.fullmatch(rb"[-+.\deE\s]+", header):  # of save -ascii
            return wide_contents(path, wanted)
        if (variables := octave_variables(file, Budget(path))) is not None:
            for name, value in variables:
                add_variable(contents, path, wanted, name, value)
        elif 0 in header[:4]:
            _read_v4(file, path, wanted, contents)
        elif header[-2:] in _BYTE_ORDERS:
            _read_v5(file, path, wanted, contents)
        else:
            raise InputError(f"{path} is not a MATLAB or Octave file: save it with -v7 or -v7.3")
    return contents


def _unzipped(path: Path) -> IO[bytes]:
    """Octave's -zip wraps a file of any format."""
    with open(path, "rb") as file:
        is_zipped = file.read(2) == b"\x1f\x8b"
    return cast(IO[bytes], gzip.open(path)) if is_zipped else open(path, "rb")


def _read_v4(file: IO[bytes], path: Path, wanted: Wanted, contents: Contents) -> None:
    from scipy.io import loadmat, whosmat

    budget = Budget(path)
    for _, shape, _ in whosmat(file):
        budget.reserve(shape)
    for name, value in loadmat(file).items():
        add_variable(contents, path, wanted, name, value)


class _Variable(NamedTuple):
    start: int
    stored: int  # bytes in the file
    unpacked: int
    head: bytes  # the first bytes after the tag, inflated


def _variables(file: IO[bytes], order: str, budget: Budget) -> Iterator[_Variable]:
    start = file.tell()
    while len(tag := file.read(_TAG_BYTES)) == _TAG_BYTES:
        kind, stored = struct.unpack(f"{order}II", tag)
        head = file.read(min(stored, 4096))
        unpacked = stored
        if kind == _COMPRESSED:
            inflated = zlib.decompressobj().decompress(head, 256)
            head = inflated[_TAG_BYTES:]
            _, unpacked = struct.unpack(f"{order}II", inflated[:_TAG_BYTES])
        budget.reserve([unpacked], item_bytes=1)
        yield _Variable(start, _TAG_BYTES + stored, unpacked, head)
        start = file.seek(start + _TAG_BYTES + stored)


def _is_object(head: bytes, order: str) -> bool:
    (flags,) = struct.unpack(f"{order}I", head[8:12])
    return bool(flags & 0xFF == _OPAQUE_CLASS)


def _object_name(head: bytes, order: str) -> str:
    """An object has no dimensions, so its name follows the flags. A short name is packed into its tag."""
    kind, length = struct.unpack(f"{order}II", head[16:24])
    packed_length = kind >> 16
    return (head[20 : 20 + packed_length] if packed_length else head[24 : 24 + length]).decode("latin-1")


def _read_v5(file: IO[bytes], path: Path, wanted: Wanted, contents: Contents) -> None:
    """One variable at a time, because scipy cannot list a file that holds an object."""
    from scipy.io import loadmat, whosmat

    header = file.read(_HEADER_BYTES)
    order = _BYTE_ORDERS[header[-2:]]
    budget = Budget(path)
    for variable in list(_variables(file, order, Budget(path))):
        if _is_object(variable.head, order):
            add_variable(contents, path, wanted, _object_name(variable.head, order), None)
            continue
        file.seek(variable.start)
        alone = io.BytesIO(header + file.read(variable.stored))
        ((name, shape, kind),) = whosmat(alone)
        if name.startswith("__"):  # the objects' own data
            continue
        if not wanted(name) and kind not in ("struct", "cell"):
            contents.listing[name] = "(text)" if kind == "char" else str(shape)
            continue
        budget.reserve(shape)
        add_variable(contents, path, wanted, name, loadmat(alone)[name])
