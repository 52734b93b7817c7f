"""The variables of an HDF5 file: a plain one, MATLAB's version 7.3, or Octave's. Sizes are checked first."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rismec_env.files.arrays import Budget, Contents, Wanted, naming_damage
from rismec_env.files.matlab_values import MAX_DEPTH, OBJECT, add_variable, cell_array, range_values
from rismec_env.jit import Array
from rismec_env.limits import COMPLEX_BYTES

if TYPE_CHECKING:
    from h5py import Dataset, File, Group

_PART_NAMES = (("real", "imag"), ("re", "im"), ("r", "i"))  # of a complex number's fields, by the writer
_WRITERS_ATTRIBUTES = ("MATLAB_", "OCTAVE_", "H5PATH", "Python.", "DIMENSION_", "_N")  # which are not the user's


def hdf5_contents(path: Path, wanted: Wanted) -> Contents:
    """A group's members, and attributes, are named like a struct's fields."""
    import h5py

    with naming_damage(path, "an HDF5 file"), h5py.File(path, "r") as file:
        reader = _Reader(path, file, wanted)
        reader.enter_group(file, "", ())
    return reader.contents


def _octave_type(item: Group | Dataset) -> str:
    """Octave wraps each value in a group, beside the name of its type."""
    return item["type"][()].decode() if "OCTAVE_NEW_FORMAT" in item.attrs else ""


def _is_dataset(item: Group | Dataset) -> bool:
    return hasattr(item, "dtype") and hasattr(item, "shape")


class _Reader:
    def __init__(self, path: Path, file: File, wanted: Wanted) -> None:
        self.path = path
        self.file = file
        self.wanted = wanted
        self.contents = Contents()
        self.budget = Budget(path)

    def enter_group(self, group: Group, prefix: str, above: tuple[Group, ...]) -> None:
        self._enter_attributes(group, prefix)
        for name, item in self._members(group, prefix):
            kind = _octave_type(item)
            inner = item["value"] if kind else item
            has_fields = not _is_dataset(inner) and (not kind or kind.endswith("struct"))
            if self.wanted(name):
                add_variable(self.contents, self.path, self.wanted, name, None if has_fields else self._value(item))
            elif not has_fields:
                self.contents.listing[name] = self._described(item)
            if not has_fields:
                self._enter_attributes(item, f"{name}.")
            elif len(above) < MAX_DEPTH and inner not in above:
                self.enter_group(inner, f"{name}.", (*above, inner))

    def _members(self, group: Group, prefix: str) -> Iterator[tuple[str, Group | Dataset]]:
        import h5py

        for name in group:
            if name.startswith("#"):  # MATLAB's store of cells and objects
                continue
            if isinstance(group.get(name, getlink=True), h5py.HardLink):
                yield prefix + name, group[name]
            else:  # it could lead to another file
                self.contents.listing[prefix + name] = "(a link, which is not followed)"

    def _enter_attributes(self, item: Group | Dataset, prefix: str) -> None:
        for name in item.attrs:
            if name.startswith(_WRITERS_ATTRIBUTES):
                continue
            self.contents.listing[prefix + name] = "(an attribute)"
            if self.wanted(prefix + name):
                value = np.asarray(item.attrs[name])
                self.contents.arrays[prefix + name] = value.astype(str) if value.dtype.kind in "SO" else value

    def _is_reversed(self, item: Group | Dataset) -> bool:
        """HDF5 holds MATLAB's axes in reverse."""
        return self.path.suffix.lower() == ".mat" or "MATLAB_class" in item.attrs or bool(_octave_type(item))

    def _described(self, item: Group | Dataset) -> str:
        kind = _octave_type(item)
        inner = item["value"] if kind else item
        if "MATLAB_object_decode" in item.attrs:
            return OBJECT
        if not _is_dataset(inner) or inner.shape is None:
            return f"({kind or 'empty'})"
        if "OCTAVE_EMPTY_MATRIX" in item.attrs or item.attrs.get("MATLAB_empty", 0):
            return "(empty)"
        shape = inner.shape[::-1] if self._is_reversed(item) else inner.shape
        return f"{shape} cells" if inner.dtype.hasobject and shape else str(shape)

    def _value(self, item: Group | Dataset, depth: int = 0) -> Array | None:
        """Numbers, text or cells. None for anything else."""
        import h5py

        kind = _octave_type(item)
        inner = item["value"] if kind else item
        if depth >= MAX_DEPTH or "MATLAB_object_decode" in item.attrs:
            return None
        if kind == "cell":
            return self._octave_cells(inner, depth)
        if not _is_dataset(inner) or inner.external or inner.is_virtual or inner.shape is None:
            return None
        self.budget.reserve(inner.shape, max(inner.dtype.itemsize, COMPLEX_BYTES))
        if h5py.check_ref_dtype(inner.dtype):
            members: list[object] = [self._value(self.file[target], depth + 1) for target in np.ravel(inner[()])]
            return cell_array(members, inner.shape[::-1])
        if h5py.check_string_dtype(inner.dtype):
            return np.array(inner.asstr()[()], str)
        if inner.dtype.hasobject:
            return None
        array = np.asarray(inner[()])
        if "OCTAVE_EMPTY_MATRIX" in item.attrs or item.attrs.get("MATLAB_empty", 0):
            return np.zeros(tuple(array.ravel()) if 0 in array else 0)  # what is stored is the shape
        if kind.endswith("range"):
            return range_values(float(array["base"]), float(array["limit"]), float(array["increment"]), self.budget)
        if kind.endswith("string") or item.attrs.get("MATLAB_class") in (b"char", "char"):
            return np.array("".join(chr(code % 2**16) for code in array.T.ravel().tolist()))
        numbers = _joined_parts(array)
        return numbers.T if numbers is not None and self._is_reversed(item) else numbers

    def _octave_cells(self, group: Group, depth: int) -> Array | None:
        if _is_dataset(group):  # an empty cell array
            return None
        names = sorted((name for name in group if name != "dims"), key=lambda name: int(name.lstrip("_")))
        members: list[object] = [self._value(group[name], depth + 1) for name in names]
        return cell_array(members, tuple(group["dims"][()][::-1]))


def _joined_parts(array: Array) -> Array | None:
    """Complex numbers from records of two parts. None for other records."""
    if not array.dtype.names:
        return array
    fields = {name.lower(): array[name] for name in array.dtype.names}
    for real, imag in _PART_NAMES:
        if fields.keys() == {real, imag}:
            return np.asarray(fields[real] + 1j * fields[imag])
    return None
