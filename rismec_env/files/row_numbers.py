"""The numbers that a file gives its rows, or its draws, which put them in order."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rismec_env.errors import InputError, warn
from rismec_env.files.csv_cells import is_draw_column
from rismec_env.jit import Array


class RowNumbers(NamedTuple):
    numbers: Array
    lines: Array  # of the file
    names_draws: bool  # or else they are an index, such as that of pandas

    def of(self, rows: Array) -> "RowNumbers":
        return self._replace(numbers=self.numbers[rows], lines=self.lines[rows])

    def has_repeats(self) -> bool:
        return len(np.unique(self.numbers)) < len(self.numbers)

    def order(self, path: Path) -> Array | None:
        """The rows by ascending number, or None if the numbers say nothing of the order."""
        order = np.argsort(self.numbers, kind="stable")
        if not self.has_repeats():
            return order
        if not self.names_draws and self._starts_again():
            warn(f"{path}: its index starts again, as where tables were joined, so the rows are read in file order")
            return None
        repeat = np.flatnonzero(np.diff(self.numbers[order]) == 0)[0]
        first, second = order[repeat : repeat + 2]
        raise InputError(
            f"{'draw' if self.names_draws else 'the index'} {self.numbers[first]} is there twice, on lines "
            f"{self.lines[first]} and {self.lines[second]}: keep one row for each draw, each with its own number"
        )

    def _starts_again(self) -> bool:
        """Whether the numbers count up in runs of equal length."""
        period = len(np.unique(self.numbers))
        runs = self.numbers[0] + np.arange(len(self.numbers)) % period
        return len(self.numbers) % period == 0 and np.array_equal(self.numbers, runs)


def numbering_among(vectors: Mapping[str, Array]) -> str | None:
    """The variable that numbers the draws: draw, or else the only one with a name such as sample, if it counts."""
    named = [name for name in vectors if is_draw_column(name.rpartition(".")[2])]
    exact = [name for name in named if name.rpartition(".")[2].lower() == "draw"]
    if len(exact) == 1:
        return exact[0]
    if len(named) == 1 and vectors[named[0]].dtype.kind in "iufc" and counts_from_0_or_1(vectors[named[0]].real):
        return named[0]
    return None


def ascending_order(numbers: Array) -> Array:
    """The order that sorts the numbers of a variable such as draw."""
    if numbers.dtype.kind not in "iufc" or np.any(numbers != numbers.real.round()):
        raise InputError("draw must hold whole numbers")
    order = np.argsort(numbers.real, kind="stable")
    ordered = numbers.real[order].astype(int)
    if len(repeated := ordered[1:][np.diff(ordered) == 0]):
        raise InputError(f"draw {repeated[0]} is there twice: give each draw, or each frame, its own number")
    return order


def counts_from_0_or_1(numbers: Array) -> bool:
    """Whether these are 0 to n − 1, or 1 to n, in any order."""
    ordered = np.sort(numbers)
    return len(ordered) > 0 and ordered[0] in (0, 1) and bool(np.all(np.diff(ordered) == 1))
