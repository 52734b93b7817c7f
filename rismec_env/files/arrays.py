"""Named numeric arrays in `.npz` files, and writing them. Nothing is unpickled, and sizes are checked first."""

import math
import os
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rismec_env.errors import InputError, require_choice
from rismec_env.files.atomic import replacing
from rismec_env.jit import Array
from rismec_env.limits import require_fits

Wanted = Callable[[str], bool]
COMPLEX_BYTES = 16


@dataclass
class Contents:
    """What a file holds, by name. The fields of a struct are named `outer.inner`."""

    arrays: dict[str, Array] = field(default_factory=dict)  # those that were wanted
    listing: dict[str, str] = field(default_factory=dict)  # the shape, or else the kind, of every one

    def described(self, most: int = 30) -> str:
        entries = [f"{name} {kind}" for name, kind in self.listing.items()]
        more = f" and {len(entries) - most} more" if len(entries) > most else ""
        return (", ".join(entries[:most]) or "nothing") + more


@contextmanager
def naming_damage(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, FileNotFoundError, PermissionError, MemoryError):
        raise
    except Exception as error:  # zipfile, zlib, numpy, scipy and h5py each have their own errors for damage
        raise InputError(f"{path} is damaged or not {kind} ({error})") from error


def npy_header(file: Any) -> tuple[tuple[int, ...], Any]:
    old = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)
    return shape, dtype


def npz_contents(path: Path, wanted: Wanted) -> Contents:
    contents, members, size = Contents(), {}, 0
    with naming_damage(path, "an .npz file"), zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            if name == member.filename and not wanted(name):
                continue
            with archive.open(member) as file:
                shape, dtype = npy_header(file)
            contents.listing[name] = "(pickled objects)" if dtype.hasobject else str(shape)
            if not wanted(name):
                continue
            if dtype.hasobject:
                raise InputError(f"{path}: {name} holds pickled objects, which are never loaded: save numbers")
            if name in members:
                raise InputError(f"{path} holds {name} twice")
            members[name] = member
            size += max(math.prod(shape) * max(dtype.itemsize, COMPLEX_BYTES), member.file_size)
        require_fits(f"{path}, unpacked,", size)
        for name, member in members.items():
            with archive.open(member) as file:
                contents.arrays[name] = np.lib.format.read_array(file, allow_pickle=False)
    return contents


def read_npz(path: Path) -> dict[str, Array]:
    return npz_contents(path, bool).arrays


def write_npz(path: str | os.PathLike[str], arrays: Mapping[str, Any]) -> None:
    with replacing(path) as draft, open(draft, "wb") as file:
        np.savez(file, **arrays)


def write_arrays(path: Path, arrays: Mapping[str, Any], suffix: str, mat_version: str = "5") -> None:
    """Write an ".npz" or a ".mat" file."""
    if suffix == ".npz":
        write_npz(path, arrays)
        return
    require_choice("mat_version", str(mat_version), ("5", "7.3"))
    with replacing(path) as draft:
        if str(mat_version) == "5":
            from scipy.io import savemat

            savemat(draft, dict(arrays), appendmat=False, long_field_names=True)
        else:
            import hdf5storage

            hdf5storage.savemat(str(draft), dict(arrays), appendmat=False, store_python_metadata=False)
