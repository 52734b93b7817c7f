"""Named arrays from any kind of file that holds them, or from a folder of such files."""

from collections.abc import Callable, Collection, Mapping
from pathlib import Path

import numpy as np

from rismec_env.errors import InputError
from rismec_env.files.arrays import HDF5_SUFFIXES, Budget, Contents, Wanted, listed_shape, npy_contents, npz_contents
from rismec_env.files.hdf5 import hdf5_contents
from rismec_env.files.matlab import mat_contents
from rismec_env.files.naming import naming_file
from rismec_env.files.wide_csv import wide_contents
from rismec_env.jit import Array

READERS: dict[str, Callable[[Path, Wanted], Contents]] = {
    ".npz": npz_contents,
    ".mat": mat_contents,
    ".csv": wide_contents,
    ".npy": npy_contents,
    **dict.fromkeys(HDF5_SUFFIXES, hdf5_contents),
}


def nothing(name: str) -> bool:
    """To list a file without reading its arrays."""
    return False


def contents_of(path: Path, wanted: Wanted) -> Contents:
    return _folder_contents(path, wanted) if path.is_dir() else READERS[path.suffix.lower()](path, wanted)


def vectors_of(path: Path, listing: Mapping[str, str], lengths: Collection[int]) -> dict[str, Array]:
    """Those of the listed variables that are vectors with one of these lengths, and so could number the draws."""

    def is_vector(name: str) -> bool:
        kind = listing.get(name, "")
        long = [size for size in listed_shape(kind) or () if size != 1]
        is_table_column = kind in ("(draws)", "(draws, 1)") and "." not in name  # a folder's file of one column
        return is_table_column or (len(long) == 1 and long[0] in lengths)

    arrays = contents_of(path, is_vector).arrays if any(map(is_vector, listing)) else {}
    return {name: array.ravel() for name, array in arrays.items() if is_vector(name) and array.size in lengths}


def _folder_contents(folder: Path, wanted: Wanted) -> Contents:
    contents = Contents()
    budget = Budget(folder)
    row_numbers = {}
    for file in sorted(folder.iterdir()):
        if file.name.startswith(".") or ".previous-" in file.name:
            continue
        if file.suffix.lower() not in READERS or not file.is_file():
            contents.listing[file.name] = "(not a file of arrays)"
            continue
        with naming_file(file):
            member = _member_contents(file, wanted)
        if repeated := sorted(contents.arrays.keys() & member.arrays.keys()):
            raise InputError(f"two files in {folder} are named {repeated[0]}")
        budget.reserve([sum(array.size for array in member.arrays.values())])
        contents.listing |= member.listing
        contents.arrays |= member.arrays
        if member.row_numbers is not None:
            row_numbers[file.name] = member.row_numbers
    _require_same_rows(row_numbers)
    contents.row_numbers = next(iter(row_numbers.values()), None)
    return contents


def _member_contents(file: Path, wanted: Wanted) -> Contents:
    """A file's only variable takes the file's name, and several are named like a struct's fields."""
    try:
        listing = contents_of(file, nothing).listing
    except InputError:
        if file.suffix.lower() != ".csv" or wanted(file.stem):
            raise
        return Contents(listing={file.name: "(not a table of numbers)"})

    def outer_name(name: str) -> str:
        as_field = f"{file.stem}.{name}"
        is_only = len(listing) == 1 and (wanted(file.stem) or not wanted(as_field))
        return file.stem if is_only or name == file.stem else as_field

    inner = contents_of(file, lambda name: wanted(outer_name(name)))
    arrays = {outer_name(name): array for name, array in inner.arrays.items()}
    kinds = {outer_name(name): kind for name, kind in inner.listing.items()}
    return Contents(arrays, kinds, row_numbers=inner.row_numbers)


def _require_same_rows(row_numbers: dict[str, Array]) -> None:
    """Tables of equal length that number their rows must number the same draws."""
    first_of_length: dict[int, str] = {}
    for name, numbers in row_numbers.items():
        first = first_of_length.setdefault(len(numbers), name)
        others = row_numbers[first]
        same_but_for_base = {numbers[0], others[0]} == {0, 1} and np.array_equal(np.diff(numbers), np.diff(others))
        if not np.array_equal(numbers, others) and not same_but_for_base:
            lone = np.setxor1d(numbers, others)[0]
            raise InputError(f"{first} and {name} number different draws: only one of them has draw {lone}")
