"""Named arrays from any kind of file that holds them, or from a folder of such files."""

from pathlib import Path

import numpy as np

from rismec_env.errors import InputError
from rismec_env.files.arrays import COMPLEX_BYTES, Contents, Wanted, naming_damage, npy_header, npz_contents
from rismec_env.files.matlab import mat_contents
from rismec_env.files.wide_csv import wide_contents
from rismec_env.limits import require_fits


def _npy_contents(path: Path, wanted: Wanted) -> Contents:
    """One variable, named for the file."""
    with naming_damage(path, "an .npy file"), open(path, "rb") as file:
        shape, dtype = npy_header(file)
        contents = Contents(listing={path.stem: str(shape)})
        if dtype.hasobject:
            raise InputError(f"{path} holds pickled objects, which are never loaded: save numbers")
        if wanted(path.stem):
            require_fits(f"{path}, unpacked,", np.prod(shape, dtype=float) * max(dtype.itemsize, COMPLEX_BYTES))
            contents.arrays[path.stem] = np.load(path, allow_pickle=False)
    return contents


READERS = {".npz": npz_contents, ".mat": mat_contents, ".csv": wide_contents, ".npy": _npy_contents}


def contents_of(path: Path, wanted: Wanted) -> Contents:
    """In a folder, a file's only variable takes the file's name, and several are named like a struct's fields."""
    if not path.is_dir():
        return READERS[path.suffix.lower()](path, wanted)
    contents, size = Contents(), 0
    for file in sorted(file for file in path.iterdir() if file.suffix.lower() in READERS and file.is_file()):
        if file.name.startswith(".") or ".previous-" in file.name:
            continue
        listing = contents_of(file, lambda _: False).listing
        names = {name: file.stem if len(listing) == 1 else f"{file.stem}.{name}" for name in listing}
        for name in filter(wanted, contents.listing.keys() & names.values()):
            raise InputError(f"two files in {path} are named {name}")
        contents.listing |= {names[name]: kind for name, kind in listing.items()}
        if chosen := {name for name in listing if wanted(names[name])}:
            arrays = contents_of(file, chosen.__contains__).arrays
            require_fits(
                f"{path}, unpacked,", size := size + COMPLEX_BYTES * sum(array.size for array in arrays.values())
            )
            contents.arrays |= {names[name]: array for name, array in arrays.items()}
    return contents
