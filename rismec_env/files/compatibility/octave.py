"""Octave's own text, binary and HDF5 files, as the values that scipy gives for a MATLAB file.

A struct is a dict, and a value of a kind that cannot hold gains is None. Every kind is read to its end, because some
hold variables of their own, which must not pass for the file's.
"""

from __future__ import annotations

import gzip
import math
import os
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING, Literal, cast

import numpy as np

from rismec_env.arrays import Array
from rismec_env.errors import InputError
from rismec_env.files.members import Budget, cell_array
from rismec_env.sizes import MAX_DRAWS

if TYPE_CHECKING:
    from h5py import Dataset, Group

Variables = Iterator[tuple[str, object]]
_STORED_TYPES = ("u1", "u2", "u4", "i1", "i2", "i4", "f4", "f8", "u8", "i8")  # by a binary file's code
_NUMERIC = re.compile(r"(float )?(complex )?(matrix|scalar)|bool( matrix)?|u?int\d+ (matrix|scalar)|null_matrix")
_START_BYTES = 1024  # within which a text file names its first variable


def unzipped(path: Path) -> IO[bytes]:
    """Octave's -zip wraps a file of any format."""
    with open(path, "rb") as file:
        is_zipped = file.read(2) == b"\x1f\x8b"
    return cast(IO[bytes], gzip.open(path)) if is_zipped else open(path, "rb")


def variables_in(file: IO[bytes], budget: Budget) -> Variables | None:
    """None if this is not such a file, which is then left at its start."""
    start = file.read(_START_BYTES)
    file.seek(0)
    if start.startswith((b"Octave-1-L", b"Octave-1-B")):
        is_little_endian = file.read(11)[9:10] == b"L"
        return _Binary(file, "<" if is_little_endian else ">", budget).variables()
    if start.startswith(b"# Created") or re.match(rb"([#%].*\n|\s)*# name:", start):
        return _Text(file, budget).variables()
    return None


def is_hdf5_variable(item: Group | Dataset) -> bool:
    return "OCTAVE_NEW_FORMAT" in item.attrs


def hdf5_value(group: Group, budget: Budget) -> object:
    """Octave wraps each value in a group, beside the name of its type. Axes are in reverse."""
    kind = group["type"][()].decode()
    value = group["value"]
    if "OCTAVE_EMPTY_MATRIX" in group.attrs:
        return np.zeros(value[()]) if 0 in value[()] else None  # what is stored is the shape
    if kind.endswith("struct"):
        return {name: hdf5_value(field, budget) for name, field in value.items()}
    if kind == "cell":
        names = sorted(set(value) - {"dims"}, key=lambda name: int(name.lstrip("_")))
        return cell_array([hdf5_value(value[name], budget) for name in names], tuple(value["dims"][()][::-1]))
    if not _NUMERIC.fullmatch(kind) and not kind.endswith(("string", "range")):
        return None
    if value.external or value.is_virtual:  # its numbers would come from another file
        return None
    budget.reserve(value.shape)
    array = np.asarray(value[()]).T
    if kind.endswith("range"):
        return _range(float(array["base"]), float(array["limit"]), float(array["increment"]), budget)
    if kind.endswith("string"):
        return np.array(array.tobytes().decode("latin-1"))
    return np.asarray(array["real"] + 1j * array["imag"]) if _is_complex(kind) else array


def _is_complex(kind: str) -> bool:
    return "complex" in kind


def _range(base: float, limit: float, increment: float, budget: Budget) -> Array | None:
    """Octave stores base:increment:limit as those three numbers, with the count as the limit if the increment is 0."""
    count = (limit - base) / increment + 1 + 1e-9 if increment else limit
    if not count <= MAX_DRAWS + 1:  # such as a loop's 1:Inf
        return None
    return base + increment * np.arange(budget.reserve([int(max(count, 0))]))[None]


class _Text:
    def __init__(self, file: IO[bytes], budget: Budget) -> None:
        self.file = file
        self.budget = budget
        self.line = ""  # the next one that is not blank, or empty at the end
        self.take()

    def take(self) -> str:
        taken = self.line
        lines = map(bytes.strip, iter(self.file.readline, b""))
        self.line = next(filter(None, lines), b"").decode("latin-1")
        return taken

    def keyword(self) -> str:
        """The value of a line such as "# rows: 3"."""
        return self.take().partition(":")[2].strip()

    def variable(self) -> tuple[str, object]:
        if not self.line.startswith("# name:"):
            raise EOFError("it ends early")
        name = self.keyword()
        return name, self.value(self.keyword().removeprefix("global "))

    def variables(self) -> Variables:
        while self.line:
            if self.line.startswith("# name:"):
                yield self.variable()
            elif not self.take().startswith(("#", "%")):
                raise ValueError("it has lines that belong to no variable")

    def members(self, count: int) -> list[tuple[str, object]]:
        return [self.variable() for _ in range(count)]

    def value(self, kind: str) -> object:
        if kind.endswith("string"):
            return self.text()
        if kind.endswith("range"):
            self.take()
            base, limit, increment = map(float, self.take().split()[:3])
            return _range(base, limit, increment, self.budget)
        if not _NUMERIC.fullmatch(kind) and not kind.endswith(("cell", "struct")):
            self.skip(kind)
            return None
        shape, order = self.shape()
        if kind.endswith("struct"):
            return dict(self.members(int(self.keyword())))
        if kind == "cell":
            return cell_array([value for _, value in self.members(self.budget.reserve(shape))], shape)
        return self.numbers(self.budget.reserve(shape), _is_complex(kind)).reshape(shape, order=order)

    def shape(self) -> tuple[tuple[int, ...], Literal["C", "F"]]:
        """And the order of the entries: a matrix is written row by row."""
        if self.line.startswith("# ndims"):
            self.take()
            return tuple(map(int, self.take().split())), "F"
        if self.line.startswith("# rows"):
            return (int(self.keyword()), int(self.keyword())), "C"
        return (1, 1), "F"

    def numbers(self, count: int, is_complex: bool) -> Array:
        values = np.empty(2 * count if is_complex else count)
        filled = 0
        while filled < len(values):
            if not self.line or self.line.startswith("#"):
                raise EOFError("it ends inside an array")
            words = self.take().translate(str.maketrans("(),", "   ")).replace("NA", "nan").split()
            values[filled : filled + len(words)] = list(map(float, words))
            filled += len(words)
        return values.view(complex) if is_complex else values

    def text(self) -> Array:
        """It is read by its length, since it may hold line breaks."""

        def characters(length: int) -> str:
            read = self.file.read(self.budget.reserve([length])).decode("latin-1")
            self.take()
            return read

        if self.line.startswith("# ndims"):
            self.take()
            return np.array(characters(math.prod(map(int, self.line.split()))))
        rows = int(self.keyword())
        return np.array([characters(int(self.line.partition(":")[2])) for _ in range(rows)] or "")

    def skip(self, kind: str) -> None:
        """An object has fields, and a function handle has the variables that it captured, or a cell of its parents."""
        counts = {}
        while self.line and not self.line.startswith("# name:"):
            if match := re.fullmatch(r"# (length|rows|columns): (\d+)", self.take()):
                counts[match[1]] = int(match[2])
        parents = counts.get("rows", 0) * counts.get("columns", 0) if kind == "function handle" else 0
        self.members(counts.get("length", 0) + parents)


class _Binary:
    def __init__(self, file: IO[bytes], order: Literal["<", ">"], budget: Budget) -> None:
        self.file = file
        self.order = order
        self.budget = budget

    def integer(self) -> int:
        return int(struct.unpack(f"{self.order}i", self.file.read(4))[0])

    def text(self, length: int) -> str:
        return self.file.read(self.budget.reserve([abs(length)])).decode("latin-1")

    def variable(self, name_length: int) -> tuple[str, object]:
        name = self.text(name_length)
        self.text(self.integer())  # its help text
        self.file.read(2)  # two flags
        return name, self.value(name, self.text(self.integer()))

    def variables(self) -> Variables:
        while start := self.file.read(4):
            yield self.variable(*struct.unpack(f"{self.order}i", start))

    def members(self, count: int) -> list[tuple[str, object]]:
        return [self.variable(self.integer()) for _ in range(count)]

    def shape(self) -> tuple[int, ...]:
        return tuple(self.integer() for _ in range(-self.integer()))

    def value(self, name: str, kind: str) -> object:
        if kind.endswith("struct"):
            if kind == "struct":
                self.shape()
            return dict(self.members(self.integer()))
        if kind == "cell":
            shape = self.shape()
            return cell_array([value for _, value in self.members(self.budget.reserve(shape))], shape)
        if kind.endswith("string"):
            return np.array(self.text(math.prod(self.shape())))
        if kind in ("range", "double_range"):
            base, limit, increment = self.numbers("matrix", 3)
            return _range(base, limit, increment, self.budget)
        if _NUMERIC.fullmatch(kind):
            shape = self.shape() if kind.endswith("matrix") else (1, 1)
            return self.numbers(kind, self.budget.reserve(shape)).reshape(shape, order="F")
        if kind.endswith("diagonal matrix"):
            self.numbers(kind, self.budget.reserve([min(self.integer(), self.integer())]))
            return None
        if kind == "class":
            self.text(self.integer())  # its name
            self.members(self.integer())
            return None
        if kind == "permutation matrix":
            rows = self.integer()
            self.file.seek(1 + 8 * rows, os.SEEK_CUR)  # a flag, and an index for each row
            return None
        if kind.startswith("sparse"):
            _, _, columns, count = (self.integer() for _ in range(4))
            self.file.seek(4 * (columns + 1 + count), os.SEEK_CUR)  # the indices
            self.numbers(kind.removeprefix("sparse "), self.budget.reserve([count]))
            return None
        if kind == "function handle" and self.skip_handle():
            return None
        raise InputError(f"{name} is an Octave {kind}, which -binary files must not hold: save with -v7")

    def skip_handle(self) -> bool:
        """Returns whether it is of a kind whose end can be found."""
        label = self.text(self.integer())
        if not label.startswith("@<anonymous>"):
            return "@<simple>" in label or "@<" not in label
        self.text(self.integer())  # its code
        self.members(int(label.removeprefix("@<anonymous>") or 0))
        return True

    def numbers(self, kind: str, count: int) -> Array:
        if kind.startswith(("bool", "int", "uint")):
            stored = np.dtype(kind.split()[0])
        else:
            stored = np.dtype(_STORED_TYPES[self.file.read(1)[0]])
        count *= 2 if _is_complex(kind) else 1
        values = np.frombuffer(self.file.read(count * stored.itemsize), stored.newbyteorder(self.order), count)
        return values.astype(float).view(complex if _is_complex(kind) else float)
