"""Channels as long-form CSV: one row for each complex gain."""

import os
import re
from array import array
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rismec_env.errors import InputError, warn
from rismec_env.files.csv_cells import column_key, is_number, whole_number
from rismec_env.files.link_sources import Source
from rismec_env.files.long_csv import Header, LongTable, find_header, require_no_gaps
from rismec_env.files.text import write_csv
from rismec_env.files.unread import OTHER_HALF
from rismec_env.jit import Array
from rismec_env.limits import require_fits
from rismec_env.shapes import ANTENNA_AXES, LINK_AXES, Sizes, bytes_per_draw

_SPELLINGS = {
    "link": ("link", "field", "channel", "name"),
    "device": ("device", "k", "user"),
    "element": ("element", "n"),
    "beacon_antenna": ("beaconantenna",),
    "server_antenna": ("serverantenna",),
    "device_antenna": ("deviceantenna",),
    "subcarrier": ("subcarrier",),
}
_AXES = {
    "D": "draw",
    "K": "device",
    "N": "element",
    "L": "beacon_antenna",
    "M": "server_antenna",
    "A": "device_antenna",
}
_NO_PLACE = -1  # on an axis that a link does not have


def write_channel_csv(
    links: dict[str, Array], layout: dict[str, str], batched: bool, path: str | os.PathLike[str], version: int
) -> None:
    letters = "KN" if layout is LINK_AXES else "KNLMA"

    def rows() -> Iterator[tuple[object, ...]]:
        for number in range(len(links["g_pu"])):
            for name, axes in layout.items():
                for index, gain in np.ndenumerate(links[name][number]):
                    place = dict(zip(axes, index, strict=True))
                    yield number, name, *map(place.get, letters), float(gain.real), float(gain.imag), version

    skipped = 0 if batched else 1  # one draw has no draw column
    header = ("draw", "link", *(_AXES[letter] for letter in letters), "real", "imag", "format_version")
    write_csv(path, header[skipped:], (row[skipped:] for row in rows()))


def _is_whole(header: Header) -> bool:
    return "link" in header.columns and header.has_values


def _is_meant_as_long_form(header: Header) -> bool:
    """Also one that lacks a column, so that the message can say which."""
    mostly_known = 2 * len(header.columns) > len(header.names)
    has_places = bool(header.columns.keys() & {"device", "element"})
    return _is_whole(header) or (mostly_known and has_places and ("link" in header.columns or header.has_values))


def is_long_form(path: Path) -> bool:
    if path.suffix.lower() != ".csv" or not path.is_file():
        return False
    return find_header(path, _SPELLINGS, _is_meant_as_long_form) is not None


def read_channel_csv(
    path: Path, newest_version: int, sources: dict[str, Source], sizes: Sizes | None, subcarrier: int | None
) -> dict[str, Array]:
    header = find_header(path, _SPELLINGS, _is_whole)
    if header is None:
        raise InputError("found no header with the columns draw, link, device, element, and value (or real and imag)")
    if subcarrier is not None and "subcarrier" not in header.columns:
        raise InputError(f"the axes pick subcarrier {subcarrier}, but there is no column subcarrier")
    table = LongTable(path, header, newest_version)
    gains = _Gains(table, sources, subcarrier)
    table.read(gains.enter)
    gains.check_subcarriers()
    _check_unread(path, table, gains.values())
    links = gains.assembled(sizes)
    return links if "draw" in header.columns else {name: link[0] for name, link in links.items()}


def _check_unread(path: Path, table: LongTable, gains: Array) -> None:
    for place, column in table.unread_columns().items():
        named_as_half = re.search(OTHER_HALF, column_key(table.header.names[place]))
        could_be_half = is_number(table.unread[place]) and (named_as_half or place > table.header.columns["link"])
        if could_be_half and not gains.imag.any():
            raise InputError(
                f"the gains are all real, and {column} could be their phase or imag part: write each complex gain "
                "in the column value, or in real and imag, or else remove that column"
            )
        warn(f"{path}: {column} is not read: the gains must be whole without it")


class _Gains:
    """The gains of a table's rows, each with its link and its place."""

    def __init__(self, table: LongTable, sources: dict[str, Source], subcarrier: int | None) -> None:
        self.table = table
        self.subcarrier = subcarrier
        self.subcarriers: set[int] = set()
        has_antennas = any(column.endswith("antenna") for column in table.header.columns)
        self.layout = ANTENNA_AXES if has_antennas else LINK_AXES
        self.absent = [name for name, source in sources.items() if source.variable is None]
        self.served: dict[str, list[str]] = {column_key(name): [] for name in self.absent}  # by a row's link cell
        for name in LINK_AXES:
            if name not in self.absent:
                spelled = sources[name].variable if name in sources else name
                self.served.setdefault(column_key(str(spelled)), []).append(name)
        self._entries = array("q")  # for each gain: its link's number, its place on each axis, and its line
        self._parts = array("d")

    def values(self) -> Array:
        return np.array(self._parts).view(complex)

    def enter(self, cells: dict[str, str]) -> None:
        key = column_key(cells["link"])
        if key not in self.served:
            raise InputError(
                f"unknown link {cells['link']!r}; the links are {', '.join(LINK_AXES)}, "
                "and --channel-links names others"
            )
        if cells.get("subcarrier"):
            subcarrier = whole_number("subcarrier", cells["subcarrier"])
            self.subcarriers.add(subcarrier)
            if self.subcarrier not in (None, subcarrier):
                return
        gain = self.table.value(cells)
        for name in self.served[key]:
            place = [self._place(cells, name, axis) for axis in _AXES]
            self._entries.extend((list(LINK_AXES).index(name), *place, self.table.rows.line))
            self._parts.extend((gain.real, gain.imag))

    def _place(self, cells: dict[str, str], link: str, axis: str) -> int:
        if axis not in "D" + self.layout[link]:
            return _NO_PLACE  # whatever filler, such as 0 or NaN, its cell holds
        return whole_number(_AXES[axis], cells.get(_AXES[axis], "" if axis in "KN" else "0"))

    def check_subcarriers(self) -> None:
        found = sorted(self.subcarriers)
        if not found or self.subcarrier in found or (self.subcarrier is None and len(found) == 1):
            return
        raise InputError(
            f"it holds the subcarriers {found[0]} to {found[-1]}, and the model has one: "
            f'pick it with --channel-axes "subcarrier={found[0]}" (axes= in Python)'
        )

    def assembled(self, known: Sizes | None) -> dict[str, Array]:
        """Draws may have any numbers. The other axes count from 0 or from 1."""
        entries = np.array(self._entries).reshape(-1, len(_AXES) + 2)
        places = dict(zip(_AXES, entries[:, 1:-1].T, strict=True))
        labels = {axis: np.unique(column[column != _NO_PLACE]) for axis, column in places.items()}
        for axis in "KNLMA":
            require_no_gaps(_AXES[axis], labels[axis].tolist())
        usual = {"L": 1, "M": 1, "A": 1} | (dict(known) if known and self.absent else {})
        sizes = {axis: len(found) or usual.get(axis, 0) for axis, found in labels.items()}
        require_fits("the table", sizes["D"] * bytes_per_draw(sizes))

        links = {}
        for number, name in enumerate(self.layout):
            rows = np.flatnonzero(entries[:, 0] == number)
            axes = "D" + self.layout[name]
            link = links[name] = np.zeros([sizes[axis] for axis in axes], complex)
            if not len(rows):
                if name not in self.absent and ("N" not in axes or sizes["N"]):
                    raise InputError(f"the link {name} is missing: if it is blocked, give --channel-links {name}=0")
                continue
            indices = [np.searchsorted(labels[axis], places[axis][rows]) for axis in axes]
            flat = np.ravel_multi_index(indices, link.shape)
            _require_each_once(name, flat, entries[rows, -1], {axis: labels[axis] for axis in axes})
            link.flat[flat] = self.values()[rows]
        return links


def _require_each_once(name: str, flat: Array, lines: Array, labels: dict[str, Array]) -> None:
    shape = tuple(map(len, labels.values()))
    wrong = np.flatnonzero(np.bincount(flat, minlength=np.prod(shape)) != 1)
    if not len(wrong):
        return
    index = np.unravel_index(wrong[0], shape)
    where = ", ".join(f"{_AXES[axis]} {labels[axis][at]}" for axis, at in zip(labels, index, strict=True))
    given = " and ".join(map(str, lines[flat == wrong[0]][:2]))
    raise InputError(f"{name} for {where} " + (f"is given twice, on lines {given}" if given else "is missing"))
