"""Named numeric arrays in `.npz` and `.mat` files. Nothing is unpickled, and sizes are checked first."""

import math
import os
import struct
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rismec_env.errors import InputError, require_choice
from rismec_env.files.atomic import replacing
from rismec_env.jit import Array
from rismec_env.limits import MAX_CHANNEL_BYTES, require_fits

Wanted = Callable[[str], bool]
_COMPLEX_BYTES = 16


def read_npz(path: Path, wanted: Wanted = bool) -> dict[str, Array]:
    try:
        with zipfile.ZipFile(path) as archive:
            members = {m.filename.removesuffix(".npy"): m for m in archive.infolist()}
            members = {name: member for name, member in members.items() if wanted(name)}
            require_fits(f"{path}, unpacked,", sum(member.file_size for member in members.values()))
            size = 0
            for name, member in members.items():
                with archive.open(member) as file:
                    old = np.lib.format.read_magic(file) == (1, 0)
                    shape, _, dtype = (
                        np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
                    )(file)
                if dtype.hasobject:
                    raise InputError(f"{path}: {name} holds pickled objects, which are never loaded: save numbers")
                size += math.prod(shape) * max(dtype.itemsize, _COMPLEX_BYTES)
            require_fits(f"{path}, unpacked,", size)
            arrays = {}
            for name, member in members.items():
                with archive.open(member) as file:
                    arrays[name] = np.lib.format.read_array(file, allow_pickle=False)
            return arrays
    except (InputError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:  # zipfile, zlib and numpy each have their own errors for damage
        raise InputError(f"{path} is damaged or not an .npz file ({error})") from error


def write_npz(path: str | os.PathLike[str], arrays: Mapping[str, Any]) -> None:
    with replacing(path) as draft, open(draft, "wb") as file:
        np.savez(file, **arrays)


def read_mat(path: Path, wanted: Wanted) -> dict[str, Array]:
    """The wanted variables, or fields of structs, with MATLAB's order of axes."""
    import h5py

    try:
        return _read_hdf5(path, wanted) if h5py.is_hdf5(path) else _read_v5(path, wanted)
    except (InputError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        raise InputError(f"{path} is damaged or not a MATLAB file ({error})") from error


def write_mat(path: str | os.PathLike[str], arrays: Mapping[str, Any], version: str = "5") -> None:
    require_choice("mat_version", version, ("5", "7.3"))
    with replacing(path) as draft:
        if version == "5":
            from scipy.io import savemat

            savemat(draft, dict(arrays), appendmat=False, long_field_names=True)
        else:
            import hdf5storage

            hdf5storage.savemat(str(draft), dict(arrays), appendmat=False, store_python_metadata=False)


def _keep(arrays: dict[str, Array], path: Path, name: str, array: Array) -> None:
    if name in arrays:
        raise InputError(f"{path} holds {name} twice")
    arrays[name] = array


def _read_v5(path: Path, wanted: Wanted) -> dict[str, Array]:
    from scipy.io import loadmat, whosmat

    require_fits(f"{path}, unpacked,", _unpacked_size(path))
    listed = [(name, shape) for name, shape, kind in whosmat(path) if wanted(name) or kind == "struct"]
    require_fits(f"{path}, unpacked,", _COMPLEX_BYTES * sum(math.prod(shape) for _, shape in listed))
    arrays: dict[str, Array] = {}
    for name, value in loadmat(path, variable_names=[name for name, _ in listed]).items():
        fields = getattr(getattr(value, "dtype", None), "names", None) or ()
        if wanted(name):
            _keep(arrays, path, name, np.asarray(value))
        for field in filter(wanted, fields):
            if value.size != 1:
                raise InputError(f"{path}: {name} is an array of structs: save one array for each link")
            _keep(arrays, path, field, np.asarray(value[field].item()))
    return arrays


def _unpacked_size(path: Path) -> int:
    """The sum of the variables' declared sizes. Only the first bytes of a compressed one are inflated."""
    total, compressed = 0, 15
    with open(path, "rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:])
        if order is None:
            raise InputError(f"{path} is not a MATLAB v5 or v7.3 file: save it with -v7 or -v7.3")
        while total <= MAX_CHANNEL_BYTES and len(tag := file.read(8)) == 8:
            kind, stored = struct.unpack(f"{order}II", tag)
            start, size = file.tell(), stored
            if kind == compressed:
                size = struct.unpack(f"{order}II", zlib.decompressobj().decompress(file.read(4096), 8))[1]
            total += size
            file.seek(start + stored)
    return total


def _read_hdf5(path: Path, wanted: Wanted) -> dict[str, Array]:
    import h5py

    def children(group: Any) -> list[tuple[str, Any]]:
        # Links to other files are not followed.
        names = (name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink))
        return [(name, group[name]) for name in names if not name.startswith("#")]

    arrays: dict[str, Array] = {}
    with h5py.File(path, "r") as file:
        found = children(file)
        found += [child for _, item in found if isinstance(item, h5py.Group) for child in children(item)]
        found = [(name, item) for name, item in found if wanted(name)]
        for name, item in found:
            if not isinstance(item, h5py.Dataset) or item.dtype.hasobject or item.external or item.is_virtual:
                raise InputError(f"{path}: {name} is not a plain numeric array")
        size = sum(item.size * max(item.dtype.itemsize, _COMPLEX_BYTES) for _, item in found)
        require_fits(f"{path}, unpacked,", size)
        for name, item in found:
            array = np.asarray(item[()])
            if item.attrs.get("MATLAB_empty", 0):
                array = np.zeros(tuple(array.ravel()) if 0 in array else 0).T  # the data is the shape
            elif array.dtype.names:
                array = array["real"] + 1j * array["imag"]
            elif item.attrs.get("MATLAB_class") in (b"char", "char"):
                array = np.array("".join(map(chr, array.ravel())))
            _keep(arrays, path, name, array.T)  # HDF5 holds MATLAB's axes in reverse
    return arrays
