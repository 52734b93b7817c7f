"""Types for the NumPy records that compiled code works on, so that mypy checks their fields.

A class lists a record's fields. It is never instantiated: `record_of` makes a dtype of it.
"""

from collections.abc import Iterator
from inspect import get_annotations
from typing import Any, Protocol, TypeVar, overload

import numpy as np
from numpy.typing import DTypeLike

Entry = TypeVar("Entry")


class Records(Protocol[Entry]):
    """An array of records with one axis."""

    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[Entry]: ...
    def __setitem__(self, index: int, entry: Entry, /) -> None: ...
    @overload
    def __getitem__(self, index: int, /) -> Entry: ...
    @overload
    def __getitem__(self, index: slice, /) -> "Records[Entry]": ...


class RecordTable(Protocol[Entry]):
    """An array of records with two axes."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def flat(self) -> Iterator[Entry]: ...
    def __len__(self) -> int: ...
    @overload
    def __getitem__(self, index: tuple[int, int], /) -> Entry: ...
    @overload
    def __getitem__(self, index: int, /) -> Records[Entry]: ...


def record_of(fields: type, **arrays: DTypeLike) -> np.dtype[Any]:
    """The dtype with the fields of this class. `arrays` gives the type and shape of those that are arrays."""
    return np.dtype(list((get_annotations(fields) | arrays).items()), align=True)
