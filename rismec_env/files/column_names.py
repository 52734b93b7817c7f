"""What a column's name says: a variable, a place in it, and a part of a complex number, as in g_iu_2_7_re."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

_ANGLE = r"(?:angle|phase|arg|ang)"
_PARTS = {
    "real": r"real|re",
    "imag": r"imaginary|imag|im",
    "magnitude": r"abs|magnitude|mag|amplitude|amp",
    "degrees": rf"(?:{_ANGLE}[_ (\[]*)?deg(?:rees)?",
    "radians": rf"(?:{_ANGLE}[_ (\[]*)?rad(?:ians)?|{_ANGLE}",
}
_PART = "(?P<part>" + "|".join(_PARTS.values()) + ")"
_PART_BEFORE = re.compile(rf"{_PART}[_ (]+(?P<name>.+)", re.IGNORECASE)
_PART_AFTER = re.compile(rf"(?P<name>.+?)[_ .(\[]+{_PART}[)\]]?", re.IGNORECASE)
_PART_WITHIN = re.compile(rf"(?P<name>.+?)[_.]{_PART}(?P<index>[_ (\[]*\d.*)", re.IGNORECASE)
_ANGLE_UNIT = re.compile(r"(?<![a-z])(deg(rees)?|rad(ians)?)(?![a-z])", re.IGNORECASE)  # as in phases_1_deg
_INDEX = re.compile(r"[\d_ ,;()\[\]]*$")
_NAME = re.compile(r"([^\W\d][\w.]*)?")


class Column(NamedTuple):
    variable: str  # empty where the columns have only numbers
    indices: tuple[int, ...]
    part: str = ""  # one of `_PARTS`, or empty for the whole number


def _whole(text: str) -> Column | None:
    tail = _INDEX.search(text)
    assert tail is not None
    name = text[: tail.start()]
    index = tuple(map(int, re.findall(r"\d+", tail[0])))
    return Column(name, index) if _NAME.fullmatch(name) and (name or index) else None


class _Reading(NamedTuple):
    column: Column
    is_sure: bool  # or else it needs another column with the number's other part


def _with_part(text: str) -> _Reading | None:
    for pattern in (_PART_BEFORE, _PART_AFTER, _PART_WITHIN):
        match = pattern.fullmatch(text)
        column = _whole(match["name"] + match.groupdict().get("index", "")) if match else None
        if match and column:
            part = next(name for name, words in _PARTS.items() if re.fullmatch(words, match["part"], re.IGNORECASE))
            is_sure = part in ("real", "imag") and pattern is not _PART_WITHIN and text.lower() != "h_im"
            return _Reading(column._replace(part=part), is_sure)
    return None


def parse_columns(names: Sequence[str]) -> list[Column | None]:
    """None for a text that is no such name.

    A word such as phase may be a part or a variable. It is a part where the header has the other part too.

    >>> parse_columns(["phase_1", "g_1", "angle(g_1)"])[::2]
    [Column(variable='phase', indices=(1,), part=''), Column(variable='g', indices=(1,), part='radians')]
    """
    readings = [_with_part(name) for name in names]
    parts = defaultdict(set)
    for name, reading in zip(names, readings, strict=True):
        for column in filter(None, [reading and reading.column, _whole(name)]):
            parts[column.variable].add(column.part)

    def chosen(name: str, reading: _Reading | None) -> Column | None:
        if reading is None:
            return _whole(name)
        column = reading.column
        others = parts[column.variable] - {column.part}
        is_link = column.variable.lower() == "h" and column.part == "imag" and "real" not in others  # h_im
        if reading.is_sure or (others and not is_link):
            return column
        return column if _ANGLE_UNIT.search(name) else _whole(name)

    return [chosen(name, reading) for name, reading in zip(names, readings, strict=True)]
