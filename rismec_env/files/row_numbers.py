"""The numbers that a table gives its rows, which put them in order."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from rismec_env.errors import InputError, warn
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


def counts_from_0_or_1(numbers: Array) -> bool:
    """Whether these are 0 to n − 1, or 1 to n, in any order."""
    ordered = np.sort(numbers)
    return len(ordered) > 0 and ordered[0] in (0, 1) and bool(np.all(np.diff(ordered) == 1))
