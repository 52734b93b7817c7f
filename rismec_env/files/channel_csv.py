"""Channels as long-form CSV: one row for each complex gain."""

import csv
import os
import re
from array import array
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import numpy as np

from rismec_env.errors import InputError, warn
from rismec_env.files.link_sources import Source
from rismec_env.files.text import encoding_of, require_version, write_csv
from rismec_env.jit import Array
from rismec_env.limits import require_fits
from rismec_env.shapes import ANTENNA_AXES, LINK_AXES, Sizes, bytes_per_draw
from rismec_env.units import plain_minus

_COLUMNS = {
    "draw": ("draw", "realization", "realisation", "sample", "trial"),
    "link": ("link", "field", "channel", "name"),
    "device": ("device", "k", "user"),
    "element": ("element", "n"),
    "beacon_antenna": ("beaconantenna",),
    "server_antenna": ("serverantenna",),
    "device_antenna": ("deviceantenna",),
    "value": ("value", "gain"),
    "real": ("real", "re"),
    "imag": ("imag", "im", "imaginary"),
    "format_version": ("formatversion",),
}
_COLUMN_NAMES = {spelling: name for name, spellings in _COLUMNS.items() for spelling in spellings}
_AXES = {
    "D": "draw",
    "K": "device",
    "N": "element",
    "L": "beacon_antenna",
    "M": "server_antenna",
    "A": "device_antenna",
}
_TITLE_LINES = 50
# Names, of columns or of variables, that could hold a part of the gains.
OTHER_HALF = r"imag|phas|angle|theta|^(im|i|q|ph|phi|arg|deg|rad)\b"
SCALE_FACTOR = r"loss|scal|gain|magn|ampl|factor|^(db|pl|abs|mag|units?|exponent|sign|conj\w*)\b"


class _Header(NamedTuple):
    line: int
    delimiter: str
    columns: dict[str, int]  # the known ones' places
    names: list[str]


def write_channel_csv(
    links: dict[str, Array], layout: dict[str, str], batched: bool, path: str | os.PathLike[str], version: int
) -> None:
    letters = "KN" if layout is LINK_AXES else "KNLMA"

    def rows() -> Iterator[tuple[Any, ...]]:
        for number in range(len(links["g_pu"])):
            for name, axes in layout.items():
                for index, gain in np.ndenumerate(links[name][number]):
                    place = dict(zip(axes, index, strict=True))
                    yield number, name, *map(place.get, letters), float(gain.real), float(gain.imag), version

    skipped = 0 if batched else 1  # one draw has no draw column
    header = ("draw", "link", *(_AXES[letter] for letter in letters), "real", "imag", "format_version")
    write_csv(path, header[skipped:], (row[skipped:] for row in rows()))


def is_long_form(path: Path) -> bool:
    """Whether a CSV file has a column that names each row's link."""
    if path.suffix.lower() != ".csv" or not path.is_file():
        return False
    with open(path, encoding=encoding_of(path), errors="replace") as file:
        cells = (cell for _ in range(_TITLE_LINES) for cell in re.split(r"[,;\t|]", file.readline(100_000)))
        return any(_key(cell).strip("\"'#%") in (*_COLUMNS["link"][:3], "value", "real", "element") for cell in cells)


def _key(text: str) -> str:
    return re.sub(r"[\s_\u200b\ufeff]", "", text.lower())


def _find_header(file: TextIO) -> _Header:
    """Skip any title."""
    for number in range(1, _TITLE_LINES + 1):
        line = file.readline(100_000)
        for delimiter in ",;\t|":
            cells = next(csv.reader([line.lstrip("#% ")], delimiter=delimiter, skipinitialspace=True), [])
            names = [_COLUMN_NAMES.get(_key(cell)) for cell in cells]
            columns = {name: index for index, name in enumerate(names) if name}
            if "link" in columns and ("value" in columns or "real" in columns):
                if len(columns) < sum(map(bool, names)) or ("value" in columns and {"real", "imag"} & set(columns)):
                    raise InputError(f"line {number}: the header gives a column twice")
                return _Header(number, delimiter, columns, [cell.strip() for cell in cells])
    raise InputError("found no header with the columns draw, link, device, element, and value (or real and imag)")


def _check_unread(path: Path, header: _Header, unread: dict[int, str], gains: Array) -> None:
    """`unread` holds a cell of each unknown column that is not empty. One before the links' names is a label."""
    for index, cell in unread.items():
        name = header.names[index]
        if not name and index < header.columns["link"]:
            continue
        column = f"the column {name!r}" if name else f"column {index + 1}, which has no name,"
        numeric = re.match(r"[(+\-−]*[.,]?\d", cell) is not None
        half = numeric and (re.search(OTHER_HALF, _key(name)) or index > header.columns["link"])
        if half and not gains.imag.any():
            raise InputError(
                f"the gains are all real, and {column} could be their phase or imag part: write each complex gain "
                "in the column value, or in real and imag, or else remove that column"
            )
        warn(f"{path}: {column} is not read: the gains must be whole without it")


def check_ending(path: Path, recent: list[str]) -> None:
    """The file ends in a number with no line break after it. `recent` holds that column's last cells."""
    *others, last = recent

    def form(cell: str) -> tuple[int, ...]:
        exponent = re.search(r"[eE][+-]?(\d*)$", cell)
        return len(re.findall(r"\d", cell)), cell[-1:] in "ijIJ)", len(exponent[1]) if exponent else 0

    if last[-1:] in "ijIJ)":
        return
    forms, (digits, closed, exponent) = np.array([form(cell) for cell in others]).reshape(-1, 3), form(last)
    exponents = forms[forms[:, 2] > 0, 2]
    shorter = len(forms) >= 4 and (digits < forms[:, 0].min() - 1 or closed < forms[:, 1].min())
    if shorter or (len(exponents) >= 4 and (exponent or len(exponents) == len(forms)) and exponent < exponents.min()):
        raise InputError(f"the file seems cut off inside its last number, {last!r}: if it is whole, add a line break")
    warn(f"{path} has no line break after its last number, {last!r}: check that the file was not cut off")


class Numbers:
    """Reads gains. A file may use decimal points or decimal commas, but a mixture could hide thousands marks."""

    def __init__(self) -> None:
        self.marks: set[str] = set()

    def gain(self, text: str) -> complex:
        cleaned = re.sub(r"(?<![\d.,])\s+|\s+(?![\d.,])", "", plain_minus(text).lower()).replace("+-", "-")
        self.marks |= set(cleaned) & {".", ","}
        if len(self.marks) > 1:
            raise InputError(f"{text!r}: the file mixes decimal points and decimal commas")
        if re.fullmatch(r"\([^ij]*\)", cleaned):
            raise InputError(f"{text!r} could be a spreadsheet's negative number: write it without brackets")
        try:
            value = complex(re.sub(r"\*?i(\)?)$", r"j\1", cleaned).replace(",", ".").replace("_", "?"))
        except ValueError:
            raise InputError(f"cannot read {text!r} as a number") from None
        if not np.isfinite(value):
            raise InputError(f"{text!r} is not a finite number")
        return value


def _index(column: str, text: str) -> int:
    if re.fullmatch(r"\+?\d{1,15}([.,]\d*)?([eE][+-]?\d{1,3})?", text):
        number = float(text.replace(",", "."))
        if number.is_integer() and number < 1e15:
            return int(number)
    raise InputError(f"{column} must be a whole number, not {text!r}")


def read_channel_csv(
    path: Path, newest_version: int, sources: dict[str, Source], sizes: Sizes | None
) -> dict[str, Array]:
    spelled = {name: _key(str(sources[name].variable if name in sources else name)) for name in LINK_AXES}
    absent = [name for name, source in sources.items() if source.variable is None]
    require_fits(str(path), path.stat().st_size)
    places, gains, numbers = array("q"), array("d"), Numbers()
    with open(path, encoding=encoding_of(path), errors="replace", newline="") as file:
        try:
            header = _find_header(file)
        except csv.Error as error:
            raise InputError(f"this is not a CSV file ({error})") from None
        start, columns, width = header.line, header.columns, len(header.names)
        layout = ANTENNA_AXES if any(name.endswith("antenna") for name in columns) else LINK_AXES
        unknown = [index for index in range(width) if index not in columns.values()]
        unread: dict[int, str] = {}
        recent: deque[list[str]] = deque(maxlen=200)
        last_line: deque[str] = deque(maxlen=1)
        lines = (last_line.append(line) or line for line in file)  # type: ignore[func-returns-value]
        reader = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True)
        try:
            for row in reader:
                row = [cell.strip(" \t\u00a0\u200b\x1a\r\n") for cell in row]
                if not any(row) or row[0].startswith("#"):
                    continue
                if any(row[width:]):
                    raise InputError("more cells than the header has; decimal commas need semicolons or quotes")
                cells = {name: row[index] if index < len(row) else "" for name, index in columns.items()}
                if _COLUMN_NAMES.get(_key(cells["link"])) == "link":
                    continue  # the header again, where files were joined
                if cells.get("format_version"):
                    require_version("the file", _index("format_version", cells["format_version"]), newest_version)
                gain = numbers.gain(cells["value" if "value" in cells else "real"])
                gain += 1j * numbers.gain(cells["imag"]) if "imag" in cells else 0
                for place in _places(cells, layout, spelled, absent):
                    places.extend((*place, start + reader.line_num))
                    gains.extend((gain.real, gain.imag))
                unread |= {index: row[index] for index in unknown if index < len(row) and row[index]}
                recent.append(row)
        except (InputError, csv.Error) as error:
            raise InputError(f"line {start + reader.line_num}: {error}") from None
    if not places:
        raise InputError("there are no rows under the header")
    _check_unread(path, header, unread, np.array(gains).view(complex))
    end = len(recent[-1]) - 1
    if end in map(columns.get, ("value", "real", "imag")) and last_line[0].endswith(recent[-1][end]):
        check_ending(path, [row[end] for row in recent])
    links = _assemble(
        np.array(places).reshape(-1, 2 + len(_AXES)), np.array(gains).view(complex), layout, absent, sizes
    )
    return links if "draw" in columns else {name: link[0] for name, link in links.items()}


def _places(
    cells: dict[str, str], layout: dict[str, str], spelled: dict[str, str], absent: list[str]
) -> Iterator[tuple[int, ...]]:
    """For each link that a row serves: its number, and the row's place on each axis, or −1 if it has none."""
    key = _key(cells["link"])
    if key not in spelled.values() and key not in map(_key, absent):
        raise InputError(
            f"unknown link {cells['link']!r}; the links are {', '.join(LINK_AXES)}, and --channel-links names others"
        )
    for number, (name, axes) in enumerate(layout.items()):
        if spelled[name] == key:
            # A filler, such as 0 or NaN, in a column that does not apply is ignored.
            given = {
                axis: cells.get(column, "" if axis in "KN" else "0")
                for axis, column in _AXES.items()
                if axis in "D" + axes
            }
            yield number, *(_index(column, given[axis]) if axis in given else -1 for axis, column in _AXES.items())


def _assemble(
    places: Array, gains: Array, layout: dict[str, str], absent: list[str], known: Sizes | None
) -> dict[str, Array]:
    """Draws may have any numbers. The other axes count from 0 or from 1."""
    letters, words = "".join(_AXES), list(_AXES.values())
    labels = [np.unique(column[column >= 0]) for column in places[:, 1:-1].T]
    for name, found in zip(words[1:], labels[1:], strict=True):
        if len(found) and (found[0] > 1 or found[-1] - found[0] >= len(found)):
            gap = np.setdiff1d(np.arange(len(found) + 1) + min(found[0], 1), found)[0]
            raise InputError(f"{name} {gap} has no rows: number the {name}s from 0 or 1, with no gaps")
    usual = {"N": 0, "L": 1, "M": 1, "A": 1} | (dict(known) if known and absent else {})
    sizes = {axis: len(found) or usual.get(axis, 0) for axis, found in zip(letters, labels, strict=True)}
    require_fits("the table", sizes["D"] * bytes_per_draw(sizes))
    links = {}
    for number, (name, kinds) in enumerate(layout.items()):
        rows, axes = np.flatnonzero(places[:, 0] == number), [letters.index(axis) for axis in "D" + kinds]
        shape = tuple(sizes[axis] for axis in "D" + kinds)
        links[name] = np.zeros(shape, complex)
        if not len(rows):
            if name not in absent and ("N" not in kinds or sizes["N"]):
                raise InputError(f"the link {name} is missing")
            continue
        flat = np.ravel_multi_index([np.searchsorted(labels[axis], places[rows, 1 + axis]) for axis in axes], shape)
        counts = np.bincount(flat, minlength=links[name].size)
        for wrong in np.flatnonzero(counts != 1)[:1]:
            index = np.unravel_index(wrong, shape)
            where = ", ".join(f"{words[axis]} {labels[axis][at]}" for axis, at in zip(axes, index, strict=True))
            lines = " and ".join(map(str, places[rows[flat == wrong][:2], -1]))
            raise InputError(f"{name} for {where} " + (f"is given twice, on lines {lines}" if lines else "is missing"))
        links[name].flat[flat] = gains[rows]
    return links
