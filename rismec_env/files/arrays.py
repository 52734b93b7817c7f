"""Named numeric arrays in `.npz` and `.npy` files, and writing them. Nothing is unpickled; sizes are checked first."""

import math
import os
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

import numpy as np

from rismec_env.errors import InputError, require_choice
from rismec_env.files.atomic import replacing
from rismec_env.jit import Array
from rismec_env.limits import COMPLEX_BYTES, require_fits

Wanted = Callable[[str], bool]
HDF5_SUFFIXES = (".h5", ".hdf5")
_MOST_LISTED = 30


@dataclass
class Contents:
    """What a file holds, by name. The fields of a struct are named `outer.inner`."""

    arrays: dict[str, Array] = field(default_factory=dict)  # those that were wanted
    listing: dict[str, str] = field(default_factory=dict)  # the shape, or else the kind, of every one
    is_table: bool = False  # of text, with a row for each draw
    row_numbers: Array | None = None  # that a table gives its rows, which are in this order

    def described(self) -> str:
        return listed([f"{name} {kind}" for name, kind in self.listing.items()]) or "nothing"


def listed(names: Sequence[str]) -> str:
    """For a message, which a file with many variables must not flood."""
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more


def listed_shape(kind: str) -> tuple[int, ...] | None:
    """The shape in an entry of `Contents.listing`, if it gives one."""
    return tuple(map(int, re.findall(r"\d+", kind))) if re.fullmatch(r"\([\d, ]*\)", kind) else None


class Budget:
    """Adds up the unpacked sizes of a file's arrays, so that one too large is refused before it is read."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.size = 0

    def reserve(self, shape: Sequence[int], item_bytes: int = COMPLEX_BYTES) -> int:
        """Returns the number of entries."""
        count = math.prod(map(int, shape))
        self.size += count * item_bytes
        require_fits(f"{self.path}, unpacked,", self.size)
        return count


@contextmanager
def naming_damage(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, FileNotFoundError, PermissionError, MemoryError):
        raise
    except Exception as error:  # zipfile, zlib, numpy, scipy and h5py each have their own errors for damage
        raise InputError(f"{path} is damaged or not {kind} ({error})") from error


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[np.generic]]:
    old = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)
    return shape, dtype


def npy_contents(path: Path, wanted: Wanted) -> Contents:
    """One variable, named for the file."""
    with naming_damage(path, "an .npy file"), open(path, "rb") as file:
        shape, dtype = _npy_header(file)
        contents = Contents(listing={path.stem: "(pickled objects)" if dtype.hasobject else str(shape)})
        if wanted(path.stem):
            if dtype.hasobject:
                raise InputError(f"{path} holds pickled objects, which are never loaded: save numbers")
            Budget(path).reserve(shape, max(dtype.itemsize, COMPLEX_BYTES))
            file.seek(0)
            contents.arrays[path.stem] = np.lib.format.read_array(file, allow_pickle=False)
            if file.read(len(np.lib.format.MAGIC_PREFIX)) == np.lib.format.MAGIC_PREFIX:
                raise InputError(f"{path} holds several arrays, one after another: stack them, and save once")
    return contents


def npz_contents(path: Path, wanted: Wanted) -> Contents:
    contents = Contents()
    budget = Budget(path)
    members = {}
    with naming_damage(path, "an .npz file"), zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            if name == member.filename and not wanted(name):
                contents.listing[name] = "(not an array)"
                continue
            with archive.open(member) as file:
                shape, dtype = _npy_header(file)
            contents.listing[name] = "(pickled objects)" if dtype.hasobject else str(shape)
            if not wanted(name):
                continue
            if dtype.hasobject:
                raise InputError(f"{path}: {name} holds pickled objects, which are never loaded: save numbers")
            if name in members:
                raise InputError(f"{path} holds {name} twice")
            members[name] = member
            budget.reserve([1], max(math.prod(shape) * max(dtype.itemsize, COMPLEX_BYTES), member.file_size))
        for name, member in members.items():
            with archive.open(member) as file:
                contents.arrays[name] = np.lib.format.read_array(file, allow_pickle=False)
    return contents


def read_npz(path: Path) -> dict[str, Array]:
    return npz_contents(path, bool).arrays


def write_npz(path: str | os.PathLike[str], arrays: Mapping[str, object]) -> None:
    with replacing(path) as draft, open(draft, "wb") as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


def write_arrays(path: Path, arrays: Mapping[str, object], suffix: str, mat_version: str = "5") -> None:
    """Write an ".npz", ".mat" or HDF5 file."""
    if suffix == ".npz":
        write_npz(path, arrays)
        return
    if suffix in HDF5_SUFFIXES:
        import h5py

        with replacing(path) as draft, h5py.File(draft, "w") as file:
            file.update(arrays)
        return
    require_choice("mat_version", str(mat_version), ("5", "7.3"))
    with replacing(path) as draft:
        if str(mat_version) == "5":
            from scipy.io import savemat

            savemat(draft, dict(arrays), appendmat=False, long_field_names=True)
        else:
            import hdf5storage

            hdf5storage.savemat(str(draft), dict(arrays), appendmat=False, store_python_metadata=False)
