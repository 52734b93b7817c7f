"""Octave's own text and binary files, as the values that scipy gives for a MATLAB file. Structs are dicts."""

import gzip
import math
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from rismec_env.errors import InputError
from rismec_env.files.arrays import COMPLEX_BYTES
from rismec_env.limits import require_fits

_STORED = ("u1", "u2", "u4", "i1", "i2", "i4", "f4", "f8")  # by a binary file's code


def _opened(path: Path) -> Any:
    with open(path, "rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if zipped else open(path, "rb")


def octave_variables(path: Path) -> dict[str, Any] | None:
    """None if this is not such a file. A value of a kind that cannot hold gains is None."""
    with _opened(path) as file:
        start = file.read(11)
        if start.startswith(b"Octave-1-"):
            return dict(_Binary(file, "<" if start[9:10] == b"L" else ">").variables(math.inf))
        if start.startswith((b"# Created", b"# name:")):
            file.seek(0)
            return dict(_Text(file).variables(math.inf))
    return None


class _Reader:
    def __init__(self) -> None:
        self.size = 0

    def reserve(self, shape: tuple[int, ...]) -> int:
        self.size += COMPLEX_BYTES * math.prod(shape)
        require_fits("the file, unpacked,", self.size)
        return math.prod(shape)

    def variables(self, count: float) -> Iterator[tuple[str, Any]]:
        raise NotImplementedError

    def cells(self, shape: tuple[int, ...]) -> Any:
        cells = np.empty(self.reserve(shape), object)
        for at, (_, value) in enumerate(self.variables(len(cells))):
            cells[at] = value
        return cells.reshape(shape, order="F")


class _Text(_Reader):
    def __init__(self, file: BinaryIO) -> None:
        super().__init__()
        self.lines = (text for line in file if (text := line.decode("latin-1").strip()))
        self.line = next(self.lines, "")

    def take(self) -> str:
        line, self.line = self.line, next(self.lines, "")
        return line

    def variables(self, count: float) -> Iterator[tuple[str, Any]]:
        while count > 0 and self.line:
            if (line := self.take()).startswith("# name:"):
                count -= 1
                yield line.partition(":")[2].strip(), self.value(self.take().partition(":")[2].strip())
        if 0 < count < math.inf:
            raise EOFError("it ends early")

    def value(self, kind: str) -> Any:
        if "string" in kind:
            while self.line.startswith(("# elements", "# length")):
                length = self.take()
            return np.array(self.take() if int(length.split()[-1]) else "")
        if not kind.endswith(("matrix", "scalar", "cell", "struct")) or "sparse" in kind or "diagonal" in kind:
            return None
        shape, order = (1, 1), "F"
        if self.line.startswith("# ndims"):
            self.take()
            shape = tuple(map(int, self.take().split()))  # type: ignore[assignment]
        elif self.line.startswith("# rows"):
            shape, order = (int(self.take().split()[-1]), int(self.take().split()[-1])), "C"
        if kind.endswith("struct"):
            return dict(self.variables(int(self.take().split()[-1])))
        if kind == "cell":
            return self.cells(shape)
        values, at = np.empty(self.reserve(shape) * (1 + ("complex" in kind))), 0
        while at < len(values):
            if not self.line or self.line.startswith("#"):
                raise EOFError("it ends inside an array")
            words = self.take().translate(str.maketrans("(),", "   ")).replace("NA", "nan").split()
            values[at : at + len(words)], at = list(map(float, words)), at + len(words)
        return (values.view(complex) if "complex" in kind else values).reshape(shape, order=order)  # type: ignore[call-overload]


class _Binary(_Reader):
    def __init__(self, file: BinaryIO, order: str) -> None:
        super().__init__()
        self.file, self.order = file, order

    def number(self) -> int:
        return int(struct.unpack(f"{self.order}i", self.file.read(4))[0])

    def text(self, length: int) -> str:
        self.reserve((abs(length),))
        return self.file.read(abs(length)).decode("latin-1")

    def variables(self, count: float) -> Iterator[tuple[str, Any]]:
        while count > 0 and (start := self.file.read(4)):
            name, count = self.text(struct.unpack(f"{self.order}i", start)[0]), count - 1
            self.text(self.number()), self.file.read(2)  # its help text, and two flags
            yield name, self.value(name, self.text(self.number()))

    def value(self, name: str, kind: str) -> Any:
        if kind == "scalar struct":
            return dict(self.variables(self.number()))
        numeric = kind.removeprefix("float ").removeprefix("complex ") in ("matrix", "scalar")
        if not numeric and kind not in ("cell", "struct", "string", "sq_string"):
            raise InputError(f"{name} is an Octave {kind}, which -binary files must not hold: save with -v7")
        shape = (1, 1) if kind.endswith("scalar") else tuple(self.number() for _ in range(-self.number()))
        if kind == "struct":
            return dict(self.variables(self.number()))
        if not numeric:
            return self.cells(shape) if kind == "cell" else np.array(self.text(math.prod(shape)))
        stored, count = (
            np.dtype(self.order + _STORED[self.file.read(1)[0]]),
            self.reserve(shape) * (1 + ("complex" in kind)),
        )
        values = np.frombuffer(self.file.read(count * stored.itemsize), stored, count).astype(float)
        return (values.view(complex) if "complex" in kind else values).reshape(shape, order="F")
