"""Decisions as long-form CSV: one row for each number."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from rismec_env.errors import InputError, require_choice, warn
from rismec_env.files.csv_cells import whole_number
from rismec_env.files.decision_arrays import BEAM_PARTS, FIELDS, DecisionArrays
from rismec_env.files.decision_file import FORMAT_VERSION
from rismec_env.files.long_csv import Header, LongTable, find_header, require_no_gaps
from rismec_env.jit import Array

_SPELLINGS = {
    "method": ("method",),
    "field": ("field", "variable"),
    "index": ("index",),
    "element": ("element", "n"),
    "device": ("device", "k", "user"),
    "phases": ("phases", "phase", "theta"),  # in the place of field and value
}
_PLACES = ("index", "element", "device")
Entries = dict[int, dict[int, complex]]  # of one field: by draw, then by index


def _is_long_form(header: Header) -> bool:
    if "field" in header.columns:
        return header.has_values
    has_places = "element" in header.columns or {"draw", "index"} <= header.columns.keys()
    mostly_known = 2 * len(header.columns) >= len(header.names)
    return has_places and mostly_known and header.has_values != ("phases" in header.columns)


def read_decision_csv(path: Path) -> dict[str, DecisionArrays] | None:
    """By method. None for a CSV of another form."""
    header = find_header(path, _SPELLINGS, _is_long_form)
    if header is None:
        return None
    if not header.has_values:
        header.columns["value"] = header.columns["phases"]
    header.columns.pop("phases", None)
    table = LongTable(path, header, FORMAT_VERSION)
    found: dict[str, dict[str, Entries]] = defaultdict(lambda: defaultdict(lambda: defaultdict(dict)))

    def enter(cells: dict[str, str]) -> None:
        name = cells.get("field", "phases").lower()
        require_choice("field of a decision", name, FIELDS + BEAM_PARTS)
        draw = whole_number("draw", cells.get("draw", "0"))
        own_place = cells.get("element" if name == "phases" else "device")
        index = whole_number("index", own_place or next(filter(None, map(cells.get, _PLACES)), "0"))
        entries = found[cells.get("method", "").removeprefix("'")][name][draw]
        if index in entries:
            raise InputError(f"{name} is there twice for draw {draw} and index {index}")
        is_flag = name == "feasible" and "value" in cells
        entries[index] = table.numbers.read_flag(cells["value"]) if is_flag else table.value(cells)

    table.read(enter)
    for column in table.unread_columns().values():
        warn(f"{path}: {column} is not read")
    is_ours = "format_version" in header.columns
    return {method: _arrays(method, fields, is_ours) for method, fields in found.items()}


def _arrays(method: str, fields: dict[str, Entries], is_ours: bool) -> DecisionArrays:
    draws = sorted({draw for entries in fields.values() for draw in entries})
    tables = {name: _table(f"{method}'s {name}" if method else name, fields[name], draws) for name in fields}
    return DecisionArrays(tables, draws_first=True, draw_numbers=np.array(draws), is_ours=is_ours)


def _table(label: str, entries: Entries, draws: list[int]) -> Array:
    indices = sorted({index for row in entries.values() for index in row})
    require_no_gaps(f"index of {label}", indices)
    for draw in draws:
        if missing := [index for index in indices if index not in entries[draw]]:
            raise InputError(f"{label} is missing for draw {draw} and index {missing[0]}")
    return np.array([[entries[draw][index] for index in indices] for draw in draws])
