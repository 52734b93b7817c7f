"""The numbers that a file gives its draws, which put them in order."""

import itertools
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rismec_env.arrays import Array
from rismec_env.errors import InputError, warn
from rismec_env.files.csv_table import column_key, is_draw_column, is_number, is_whole_number, whole_number
from rismec_env.files.members import Members, listed, load

_FEWEST_FOR_NUMBERING = 3  # rows: a flag that is 1 and then 0 numbers nothing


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


def require_same_rows(tables: Members) -> None:
    """Tables of equal length that number their rows must number the same draws."""
    numbered = {name: member.row_numbers for name, member in tables.items() if member.row_numbers is not None}
    for (name, numbers), (other_name, others) in itertools.combinations(numbered.items(), 2):
        same_but_for_base = {numbers[0], others[0]} == {0, 1} and np.array_equal(np.diff(numbers), np.diff(others))
        if len(numbers) == len(others) and not np.array_equal(numbers, others) and not same_but_for_base:
            lone = np.setxor1d(numbers, others)[0]
            raise InputError(f"{name} and {other_name} number different draws: only one of them has draw {lone}")


def vectors_in(path: Path, unread: Members, lengths: Collection[int]) -> dict[str, Array]:
    """Those members that are vectors with one of these lengths, and so could number the draws."""
    vectors = {}
    for name, member in unread.items():
        long = [size for size in member.shape or () if size != 1]
        is_beside_a_link = member.is_table and "." in name  # its own table has looked at it
        is_vector = len(long) == 1 and long[0] in lengths and not is_beside_a_link
        is_needed = is_draw_column(name.rpartition(".")[2])
        if is_vector or (is_needed and not member.is_readable):
            with nullcontext() if is_needed else suppress(InputError):
                vectors[name] = load(path, unread, [name])[name].ravel()
    return {name: vector for name, vector in vectors.items() if vector.size in lengths}


def tell_of_unread(path: Path, names: Sequence[str], needed: str) -> None:
    if names:
        verb = "is" if len(names) == 1 else "are"
        how_to_number = "Draws are put in order by a variable or column named draw"
        warn(f"{path}: {listed(names)} {verb} not read: {needed}. {how_to_number}")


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


def could_number_a_row(cell: str) -> bool:
    """As 3 and d3 could, and 0.3 could not."""
    return is_whole_number(cell) or (not is_number(cell) and re.search(r"\d", cell) is not None)


def refuse_shuffled_numbering(unread: Mapping[str, Array]) -> None:
    """Each of `unread` has an entry for each draw, in the order in which the draws would be used."""
    columns = [(name, numbers) for name, entries in unread.items() for numbers in _whole_numbers(entries)]
    for name, numbers in columns:
        if _numbers_alone(name, numbers) and not _ascends(numbers):
            raise _asking(f"{name} seems")
    repeating = [(name, numbers) for name, numbers in columns if _could_number_in_part(name, numbers)]
    for (name, numbers), (other_name, others) in itertools.combinations(repeating, 2):
        is_unique = len(set(zip(numbers, others, strict=True))) == len(numbers)
        if is_unique and not _ascends(numbers, others) and not _ascends(others, numbers):
            raise _asking(f"{name} seems" if name == other_name else f"{name} and {other_name} seem")


def _asking(subject: str) -> InputError:
    return InputError(
        f"{subject} to number the draws, in another order than the file's. To put them in that order, store one "
        "whole number for each draw, from 0 or 1, under the name draw. To keep the file's order, remove that numbering"
    )


def _whole_numbers(entries: Array) -> Iterator[Array]:
    """The entries as whole numbers, if they are. Labels such as run2_d3 give an array for each of their numbers."""
    cells = [str(entry) for entry in np.real_if_close(entries).ravel().tolist()]
    if not all(map(could_number_a_row, cells)):
        return
    if all(map(is_whole_number, cells)):
        yield np.array([whole_number("", cell) for cell in cells])
    elif len({re.sub(r"\d+", "0", cell) for cell in cells}) == 1:
        yield from np.array([re.findall(r"\d+", cell) for cell in cells], float).T


def _is_named_as_numbering(name: str) -> bool:
    own = name.rpartition(".")[2]
    return is_draw_column(own) or column_key(own) == "id"


def _numbers_alone(name: str, numbers: Array) -> bool:
    steps = np.diff(np.sort(numbers))
    if _is_named_as_numbering(name):
        return bool(np.all(steps > 0))
    return len(numbers) >= _FEWEST_FOR_NUMBERING and bool(np.all(steps == 1))


def _could_number_in_part(name: str, numbers: Array) -> bool:
    """As the episode does beside the frame: each of its numbers is there equally often."""
    counts = np.unique(numbers, return_counts=True)[1]
    return 1 < len(counts) < len(numbers) and (_is_named_as_numbering(name) or len(set(counts)) == 1)


def _ascends(*keys: Array) -> bool:
    rows = list(zip(*keys, strict=True))
    return rows == sorted(rows)
