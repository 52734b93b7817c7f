"""The members of a user's file: its arrays, the fields of its structs, and its cells."""

import math
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rismec_env.arrays import Array
from rismec_env.errors import InputError
from rismec_env.files.csv_table import column_key
from rismec_env.sizes import COMPLEX_BYTES, require_fits

Wanted = Callable[[str], bool]  # whether a member of this name would be used
OBJECT = "(a MATLAB object, such as a string or a table)"
# Names, of columns or of variables, that could hold the imaginary part or the phase of the gains.
PART_NAMES = r"imag|phas|angle|theta|^(im|i|q|ph|phi|arg|ang|deg|rad)(\b|\d)"
_MOST_LISTED = 30
_MOST_SHAPES_LISTED = 6


class Member(NamedTuple):
    """It is read only when it is needed, so that a fault in it does not keep the other members from use."""

    description: str  # its shape, or else what it is, for messages
    read: Callable[[], Array] = lambda: np.array(None)
    shape: tuple[int, ...] | None = None  # if it is an array of numbers
    item_bytes: int = COMPLEX_BYTES
    is_table: bool = False  # it is columns of a text with a row for each draw
    row_numbers: Array | None = None  # that its table gives the rows, which are in this order
    units: Collection[str] = ()  # that stand under its table's header
    is_readable: bool = True
    is_cells: bool = False  # it is a MATLAB cell array


Members = dict[str, Member]  # a struct's fields are named outer.inner


def unreadable(error: Exception) -> Member:
    def read() -> Array:
        raise error

    return Member(f"(cannot be read: {error})", read, is_readable=False)


def add_members(members: Members, more: Members) -> None:
    for name, member in more.items():
        members[name] = unreadable(InputError(f"{name} is there twice")) if name in members else member


def listed(names: Sequence[str], most: int = _MOST_LISTED) -> str:
    """For a message, which a file with many variables must not flood."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def described(members: Members) -> str:
    return listed([f"{name} {member.description}" for name, member in members.items()]) or "nothing"


@contextmanager
def naming_file(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(str(error) if str(Path(path)) in str(error) else f"{Path(path)}: {error}") from None


@contextmanager
def naming_damage(message: str) -> Iterator[None]:
    try:
        yield
    except (InputError, FileNotFoundError, PermissionError, MemoryError, Warning):
        raise
    except Exception as error:  # zipfile, zlib, numpy, scipy and h5py each have their own errors for damage
        raise InputError(f"{message} ({error})") from error


class Budget:
    """Adds up the unpacked sizes of a file's arrays, so that too much is refused before it is read."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.size = 0

    def reserve(self, shape: Iterable[int], item_bytes: int = COMPLEX_BYTES) -> int:
        """Returns the number of entries."""
        count = math.prod(map(int, shape))
        require_fits(f"{self.path}, unpacked,", self.size + count * item_bytes)
        self.size += count * item_bytes
        return count


def load(path: Path, members: Members, names: Iterable[str]) -> dict[str, Array]:
    """The named members as arrays. The axes of a cell array come first, and then those of the arrays in it."""
    chosen = {name: members[name] for name in names}
    budget = Budget(path)
    for member in chosen.values():
        budget.reserve(member.shape or (), max(member.item_bytes, COMPLEX_BYTES))
    return {name: _stacked(name, _read(path, name, member)) for name, member in chosen.items()}


def _read(path: Path, name: str, member: Member) -> Array:
    with naming_damage(f"{path} is damaged: {name} cannot be read"):
        return member.read()


def members_of(name: str, value: object) -> Members:
    """`value` is as scipy gives it, or a dict for a struct, or None for a kind that holds no numbers."""
    if value is None or type(value).__name__.startswith("Matlab"):
        return {name: Member(OBJECT)}
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    if isinstance(value, dict):
        members: Members = {}
        for field, inner in value.items():  # a field of an array of structs is like a cell array
            members |= members_of(f"{name}.{field}", inner.item() if _is_cells(inner) and inner.size == 1 else inner)
        return members
    if not isinstance(value, np.ndarray):
        return {name: Member("(a sparse matrix)")}
    if _is_cells(value):
        return {name: Member(f"{value.shape} cells of {_shapes_in(value) or 'nothing'}", lambda: value, is_cells=True)}
    if value.dtype.kind == "U":
        return {name: Member("(text)", lambda: value)}
    return {name: Member(str(value.shape), lambda: value, value.shape)}


def cell_array(values: Sequence[object], shape: tuple[int, ...]) -> Array:
    """`values` are in MATLAB's order, in which the first axis runs fastest."""
    return np.fromiter(values, object, len(values)).reshape(shape, order="F")


def _is_cells(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object and value.ndim > 0


def _shapes_in(cells: Array) -> str:
    shapes = dict.fromkeys(getattr(cell, "shape", ()) for cell in cells.ravel("F"))
    return listed(list(map(str, shapes)), _MOST_SHAPES_LISTED)


def _stacked(name: str, cells: Array) -> Array:
    """Cells that hold no numbers stay cells."""
    if not _is_cells(cells):
        return cells
    parts = [_stacked(name, cell) for cell in cells.flat]
    if not parts or not all(isinstance(part, np.ndarray) and part.dtype.kind in "iufc" for part in parts):
        return cells
    if len({part.shape for part in parts}) > 1:
        raise InputError(
            f"the cells of {name} have different shapes, {_shapes_in(cell_array(parts, (len(parts),)))}, so they "
            f"make no array. If each holds a link, name them as in --channel-links g_pu={name}{{1}}"
        )
    return np.array(parts).reshape(*(size for size in cells.shape if size != 1), *parts[0].shape)


def open_cells(path: Path, members: Members, spelled: str) -> str:
    """Add the cells that a name such as C{2}, C{1,2} or C{2}.H looks into. Returns that member's name."""
    name, *rest = re.split(r"\{ *(\d+(?: *, *\d+)*) *\}", spelled)
    for index, after in zip(rest[::2], rest[1::2], strict=True):
        if name not in members or not _is_cells(cells := _read(path, name, members[name])):
            return spelled
        for number, cell in enumerate(cells.ravel("F"), 1):
            members |= members_of(f"{name}{{{number}}}", cell)
        place = [int(each) - 1 for each in index.split(",")]
        shape = cells.shape if len(place) > 1 else (cells.size,)
        try:
            name = f"{name}{{{np.ravel_multi_index(place, shape, order='F') + 1}}}{after}"
        except (ValueError, TypeError):
            raise InputError(f"there is no {spelled}: {name} has {cells.shape} cells, counted from 1") from None
    return name


def refuse_separate_part(name: str, spelled: str, unread: Mapping[str, Member]) -> None:
    """`name` was read as real numbers from the member `spelled`, which may be only a part of complex ones."""
    own = spelled.rpartition(".")[2]
    for other, member in unread.items():
        holds_many_numbers = math.prod(member.shape or ()) > 1
        if _is_named_as_part(other, own) or (holds_many_numbers and _is_named_after(other, own)):
            raise InputError(
                f"{name} is real, and {other} looks like its other half: save one complex array, or name a table's "
                f"columns as in {own}_1_re and {own}_1_im, or {own}_1_mag and {own}_1_phase. "
                f"If {name} is whole, remove {other}"
            )


def _is_named_as_part(other: str, own: str) -> bool:
    before, found, after = column_key(other).partition(column_key(own))
    return bool(found and re.search(PART_NAMES, before + after))


def _is_named_after(other: str, own: str) -> bool:
    """As G_j and GPh are after G, and as Gain and g_ris are not."""
    word = re.escape(own) if len(own) == 1 else f"(?i:{re.escape(own)})"
    return re.search(rf"(?<![A-Za-z]){word}(?![a-z])", other.rpartition(".")[2]) is not None
