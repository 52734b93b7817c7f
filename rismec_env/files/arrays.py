"""Files of named arrays: NumPy's, MATLAB's, HDF5, and folders of them. Nothing is ever unpickled."""

from __future__ import annotations

import io
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Mapping
from functools import cache, partial
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from rismec_env.arrays import Array
from rismec_env.errors import InputError, require_choice
from rismec_env.files.atomic import replacing
from rismec_env.files.compatibility import octave
from rismec_env.files.csv_table import is_draw_column
from rismec_env.files.members import (
    OBJECT,
    Budget,
    Member,
    Members,
    Wanted,
    add_members,
    cell_array,
    members_of,
    naming_damage,
    naming_file,
    unreadable,
)
from rismec_env.files.wide_csv import wide_members
from rismec_env.sizes import COMPLEX_BYTES, require_fits

if TYPE_CHECKING:
    from h5py import Dataset, Group

HDF5_SUFFIXES = (".h5", ".hdf5")
WRITTEN_SUFFIXES = (".npz", ".mat", ".csv")
READ_SUFFIXES = (*WRITTEN_SUFFIXES, ".npy", *HDF5_SUFFIXES)
_PICKLED = "(pickled objects, which are never loaded)"
_MAT_HEADER_BYTES = 128
_MAT_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}  # the header's last two bytes
_MAT_COMPRESSED = 15  # the type in a variable's tag
_MOST_NESTED_CELLS = 16  # references may lead in a circle
_PART_NAMES = (("real", "imag"), ("re", "im"), ("r", "i"))  # of a complex number's fields, by the writer
_WRITERS_ATTRIBUTES = ("MATLAB_", "OCTAVE_", "H5PATH", "Python.", "DIMENSION_", "_N")  # which are not the user's


def checked_suffix(path: str | os.PathLike[str], allowed: tuple[str, ...] = WRITTEN_SUFFIXES) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in allowed:
        raise InputError(f"{path} must end in one of {', '.join(allowed)}")
    return suffix


def members_in(path: Path, wanted: Wanted) -> Members:
    """A table, or a file in a folder, may answer to the file's name if that is `wanted`."""
    if path.is_dir():
        return _folder_members(path, wanted)
    suffix = checked_suffix(path, READ_SUFFIXES)
    if suffix == ".csv":
        return wide_members(path, wanted)
    with naming_damage(f"{path} is damaged or not a {suffix} file"):
        if suffix == ".mat":
            return _mat_members(path, wanted)
        return {".npz": _npz_members, ".npy": _npy_members}.get(suffix, _hdf5_members)(path)


def _enter(members: Members, name: str, describe: Callable[[], Members]) -> None:
    """Add what `describe` gives. Its fault is raised only if the member is needed."""
    try:
        add_members(members, describe())
    except Exception as error:  # as many kinds as there are libraries
        members[name] = unreadable(error)


# Folders


def _folder_members(folder: Path, wanted: Wanted) -> Members:
    members: Members = {}
    for file in sorted(folder.iterdir()):
        if file.name.startswith(".") or ".previous-" in file.name:
            continue
        if file.suffix.lower() not in READ_SUFFIXES or not file.is_file():
            members[file.name] = Member("(not a file of arrays)")
        elif wanted(file.stem) or is_draw_column(file.stem):
            add_members(members, _members_in_folder(file, wanted))
        else:
            _enter(members, file.name, partial(_members_in_folder, file, wanted))
    return members


def _members_in_folder(file: Path, wanted: Wanted) -> Members:
    """A file's only variable takes the file's name, and several are named like a struct's fields."""

    def as_field(name: str) -> str:
        return name if name == file.stem else f"{file.stem}.{name}"

    with naming_file(file):
        inner = members_in(file, lambda name: wanted(as_field(name)))
    members = {}
    for name, member in inner.items():
        is_whole_file = len(inner) == 1 and (wanted(file.stem) or not wanted(as_field(name)))
        members[file.stem if is_whole_file else as_field(name)] = member._replace(read=naming_file(file)(member.read))
    return members


# NumPy's files


def _npy_member(name: str, file: IO[bytes], read: Callable[[], Array]) -> Members:
    """`np.load` would allocate whatever the header asks for, so the size is taken from the header first."""
    is_old = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if is_old else np.lib.format.read_array_header_2_0)(file)
    return {name: Member(_PICKLED) if dtype.hasobject else Member(str(shape), read, shape, dtype.itemsize)}


def _npy_members(path: Path) -> Members:
    def read() -> Array:
        with open(path, "rb") as file:
            array: Array = np.load(file, allow_pickle=False)
            if file.read(len(np.lib.format.MAGIC_PREFIX)) == np.lib.format.MAGIC_PREFIX:
                raise InputError(f"{path} holds several arrays, one after another: stack them, and save once")
        return array

    with open(path, "rb") as file:
        return _npy_member(path.stem, file, read)


def _npz_members(path: Path) -> Members:
    def read(entry: str) -> Array:
        with zipfile.ZipFile(path) as archive, archive.open(entry) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    def describe(entry: str, name: str) -> Members:
        with archive.open(entry) as file:
            return _npy_member(name, file, partial(read, entry))

    members: Members = {}
    with zipfile.ZipFile(path) as archive:
        for entry in archive.namelist():
            name = entry.removesuffix(".npy")
            _enter(members, name, partial(describe, entry, name))
    return members


def read_npz(path: Path) -> dict[str, Array]:
    """All the arrays of a file that we wrote."""
    with naming_damage(f"{path} is damaged or not an .npz file"), open(path, "rb") as file:
        with zipfile.ZipFile(file) as archive:
            require_fits(f"{path}, unpacked,", sum(entry.file_size for entry in archive.infolist()))
        file.seek(0)
        return dict(np.load(file, allow_pickle=False))


# MATLAB's files up to version 7, and Octave's


def _mat_members(path: Path, wanted: Wanted) -> Members:
    import h5py
    from scipy.io.matlab import loadmat, varmats_from_mat

    if h5py.is_hdf5(path):
        return _hdf5_members(path)
    members: Members = {}
    budget = Budget(path)
    with octave.unzipped(path) as file:
        require_fits(f"{path}, unpacked,", file.seek(0, os.SEEK_END))
        file.seek(0)
        header = file.read(_MAT_HEADER_BYTES)
        file.seek(0)
        if re.fullmatch(rb"[-+.\deE\s]+", header):  # of save -ascii
            return wide_members(path, wanted)
        if (variables := octave.variables_in(file, budget)) is not None:
            for name, value in variables:
                add_members(members, members_of(name, value))
        elif 0 in header[:4]:  # version 4
            for name, value in loadmat(file).items():
                add_members(members, members_of(name, value))
        elif header[-2:] in _MAT_BYTE_ORDERS:
            # One variable at a time, because scipy cannot list a file that holds an object.
            for name, alone in varmats_from_mat(file):
                if name:  # the one with no name holds the objects' own data
                    _enter(members, name, partial(_mat_variable, name, alone, budget))
        else:
            raise InputError(f"{path} is not a MATLAB or Octave file: save it with -v7 or -v7.3")
    return members


def _mat_variable(name: str, alone: io.BytesIO, budget: Budget) -> Members:
    from scipy.io.matlab import MatlabOpaque, loadmat, whosmat

    if name == "None" and isinstance(opaque := loadmat(alone)[name], MatlabOpaque):
        return {opaque.item()[0].decode("latin-1"): Member(OBJECT)}
    ((_, shape, kind),) = whosmat(alone)
    if kind in ("struct", "cell", "char"):
        budget.reserve([_unpacked_size(alone)], item_bytes=1)
        return members_of(name, loadmat(alone)[name])
    if kind in ("sparse", "function", "object"):
        return {name: Member(f"(a MATLAB {kind} array)")}
    return {name: Member(str(shape), lambda: np.asarray(loadmat(alone)[name]), shape)}


def _unpacked_size(alone: io.BytesIO) -> int:
    """Of a file's one variable. scipy tells the size of what is in a struct or a cell only by unpacking it."""
    alone.seek(0)
    order = _MAT_BYTE_ORDERS[alone.read(_MAT_HEADER_BYTES)[-2:]]
    kind, size = np.frombuffer(alone.read(8), f"{order}u4")
    if kind == _MAT_COMPRESSED:
        _, size = np.frombuffer(zlib.decompressobj().decompress(alone.read(4096), 8), f"{order}u4")
    return int(size)


# HDF5, and MATLAB's version 7.3


def _hdf5_members(path: Path) -> Members:
    """A group's members, and attributes, are named like a struct's fields."""
    import h5py

    @cache
    def read(location: str, attribute: str | None = None) -> Array:
        with h5py.File(path, "r") as file:
            if attribute is None:
                return np.asarray(_hdf5_value(file[location], budget))
            value = np.asarray(file[location].attrs[attribute])
            return value.astype(str) if value.dtype.kind in "SO" else value

    def attributes(item: Group | Dataset, prefix: str) -> Members:
        names = [str(name) for name in item.attrs if not str(name).startswith(_WRITERS_ATTRIBUTES)]
        return {prefix + name: Member("(an attribute)", partial(read, item.name, name)) for name in names}

    def describe(location: str, name: str) -> Members:
        if not isinstance(file.get(location, getlink=True), h5py.HardLink):  # it could lead to another file
            return {name: Member("(a link, which is not followed)")}
        item = file[location]
        if octave.is_hdf5_variable(item):
            passed.add(location)
            return members_of(name, octave.hdf5_value(item, budget))
        own = {name: _dataset_member(item, path, partial(read, location))} if isinstance(item, h5py.Dataset) else {}
        return own | attributes(item, f"{name}.")

    budget = Budget(path)
    passed = {"#refs#", "#subsystem#"}  # groups that hold the insides of variables
    locations: list[str] = []
    with h5py.File(path, "r") as file:
        members = attributes(file, "")
        file.visit_links(locations.append)  # `visititems` would give an array that has two names only once
        for location in map(str, locations):
            if location.partition("/")[0] not in passed:
                name = location.replace("/", ".")
                _enter(members, name, partial(describe, location, name))
    return members


def _is_reversed(dataset: Dataset, path: Path) -> bool:
    """HDF5 holds MATLAB's axes in reverse."""
    return path.suffix.lower() == ".mat" or "MATLAB_class" in dataset.attrs


def _dataset_member(dataset: Dataset, path: Path, read: Callable[[], Array]) -> Member:
    if "MATLAB_object_decode" in dataset.attrs:
        return Member(OBJECT)
    if dataset.shape is None or dataset.attrs.get("MATLAB_empty", 0):
        return Member("(empty)", read)
    shape = dataset.shape[::-1] if _is_reversed(dataset, path) else dataset.shape
    if dataset.dtype.hasobject:
        return Member(f"{shape} cells", read, is_cells=True) if shape else Member("(text)", read)
    return Member(str(shape), read, shape)


def _hdf5_value(item: Group | Dataset, budget: Budget, depth: int = 0) -> object:
    """Numbers, text, cells, or a dict for a struct. None for anything else."""
    # hdf5storage and pymatreader follow links to other files, and check no size before they read.
    import h5py

    if depth >= _MOST_NESTED_CELLS or "MATLAB_object_decode" in item.attrs:
        return None
    if isinstance(item, h5py.Group):
        fields = [name for name in item if isinstance(item.get(name, getlink=True), h5py.HardLink)]
        return {name: _hdf5_value(item[name], budget, depth + 1) for name in fields}
    if item.external or item.is_virtual or item.shape is None:
        return None
    budget.reserve(item.shape, max(item.dtype.itemsize, COMPLEX_BYTES))
    if h5py.check_ref_dtype(item.dtype):
        values = [_hdf5_value(item.file[target], budget, depth + 1) for target in np.ravel(item[()])]
        return cell_array(values, item.shape[::-1])
    if h5py.check_string_dtype(item.dtype):
        return np.array(item.asstr(errors="replace")[()], str)
    if item.dtype.hasobject:
        return None
    array = np.asarray(item[()])
    if item.attrs.get("MATLAB_empty", 0):
        return np.zeros(tuple(array.ravel()) if 0 in array else 0)  # what is stored is the shape
    if item.attrs.get("MATLAB_class") in (b"char", "char"):
        return np.array("".join(map(chr, array.T.ravel().tolist())))
    if array.dtype.names:
        parts = {name.lower(): array[name] for name in array.dtype.names}
        pair = next((pair for pair in _PART_NAMES if parts.keys() == set(pair)), None)
        if pair is None:
            return None
        array = np.asarray(parts[pair[0]] + 1j * parts[pair[1]])
    return array.T if _is_reversed(item, budget.path) else array


# Writing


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
