"""Variables and columns that are left out, and refusing those that could change the numbers."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from rismec_env.errors import InputError
from rismec_env.files.arrays import listed_shape
from rismec_env.files.csv_cells import column_key, is_draw_column, is_number, is_whole_number, whole_number
from rismec_env.jit import Array

# Names, of columns or of variables, that could hold a part of the gains.
OTHER_HALF = r"imag|phas|angle|theta|^(im|i|q|ph|phi|arg|ang|deg|rad)(\b|\d)"
HOW_TO_NUMBER = "Draws are put in order by a variable or column named draw"
_FEWEST_FOR_NUMBERING = 3  # rows: a flag that is 1 and then 0 numbers nothing


def refuse_other_half(name: str, spelled: str, unread: Mapping[str, str]) -> None:
    """`name` was read as real numbers from the variable `spelled`. `unread` is a part of the file's listing."""
    own = spelled.rpartition(".")[2]
    for other, kind in unread.items():
        if _is_named_as_half(other, own) or (_holds_many_numbers(kind) and _is_named_after(other, own)):
            raise InputError(
                f"{name} is real, and {other} looks like its other half: save one complex array, or name a table's "
                f"columns as in {own}_1_re and {own}_1_im, or {own}_1_mag and {own}_1_phase. "
                f"If {name} is whole, remove {other}"
            )


def _is_named_as_half(other: str, own: str) -> bool:
    before, found, after = column_key(other).partition(column_key(own))
    return bool(found and re.search(OTHER_HALF, before + after))


def _is_named_after(other: str, own: str) -> bool:
    """As G_j and GPh are after G, and as Gain and g_ris are not."""
    word = re.escape(own) if len(own) == 1 else f"(?i:{re.escape(own)})"
    return re.search(rf"(?<![A-Za-z]){word}(?![a-z])", other.rpartition(".")[2]) is not None


def _holds_many_numbers(kind: str) -> bool:
    shape = listed_shape(kind)
    return kind.startswith(("(draws", "(numbers")) if shape is None else math.prod(shape) > 1


def could_number_a_row(cell: str) -> bool:
    """As 3 and d3 could, and 0.3 could not."""
    return is_whole_number(cell) or (not is_number(cell) and re.search(r"\d", cell) is not None)


def refuse_shuffled_numbering(unread: Mapping[str, Sequence[str] | Array]) -> None:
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


def _whole_numbers(entries: Sequence[str] | Array) -> Iterator[Array]:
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
