"""Reading decisions: those that `save_decisions` wrote, and arrays from other programs."""

import csv
import itertools
import os
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rismec_env.errors import InputError
from rismec_env.files.channel_csv import Numbers
from rismec_env.files.channel_file import checked_suffix, naming_file
from rismec_env.files.containers import READERS, contents_of
from rismec_env.files.decision_file import CSV_COLUMNS, FORMAT_VERSION
from rismec_env.files.text import encoding_of, require_version
from rismec_env.jit import Array
from rismec_env.limits import require_fits

FIELDS = (
    *("phases", "backscatter_time", "active_time", "reflection", "transmit_power", "cpu_frequency"),
    *("execution_time", "beacon_power", "beam", "feasible"),
)
_ABOUT = ("format_version", "method", "draw", "seed", "draw_axis", "g_pu")


class DecisionFile(NamedTuple):
    """`methods` maps each name to its arrays, as stored. Another program's file has one method, named ""."""

    methods: dict[str, dict[str, Array]]
    about: dict[str, Any]  # what the file tells of its draws


def read_decisions(source: str | os.PathLike[str]) -> DecisionFile:
    path, suffix = Path(source), checked_suffix(source, tuple(READERS))
    with naming_file(path):
        if not path.is_file():
            raise InputError("there is no such file")
        if suffix == ".csv" and (found := _read_long_form(path)):
            return found
        listing = contents_of(path, lambda _: False).listing
        keys = {name: name.rpartition(".")[2].lower() for name in listing}
        keys = {name: key for name, key in keys.items() if key in FIELDS + _ABOUT}
        bare = list(listing) == [path.stem] and suffix in (".csv", ".npy")
        keys = {path.stem: "phases"} if bare else keys
        if not set(keys.values()) & set(FIELDS[:-1]):
            raise InputError(f"it has no variable phases, only {', '.join(itertools.islice(listing, 12)) or 'nothing'}")
        for key in (key for key in keys.values() if list(keys.values()).count(key) > 1):
            raise InputError(f"it holds {key} twice")
        arrays = {keys[name]: array for name, array in contents_of(path, keys.__contains__).arrays.items()}
        about: dict[str, Any] = {key: arrays.pop(key) for key in _ABOUT if key in arrays}
        if "draw_axis" in about:
            about["draw_axis"] = _texts(about["draw_axis"])[0]
        if not {"format_version", "method"} <= about.keys():
            return DecisionFile({"": arrays}, about | ({"draw_axis": "first"} if suffix == ".csv" and not bare else {}))
        require_version(path, about["format_version"].ravel().tolist()[0], FORMAT_VERSION)
        names = _texts(about["method"])
        for name in (name for name, array in arrays.items() if array.size and array.shape[:1] != (len(names),)):
            raise InputError(f"the first axis of {name} must count the {len(names)} methods")
        methods = {name: {key: a[at] for key, a in arrays.items() if a.size} for at, name in enumerate(names)}
        return DecisionFile(methods, about | {"draw_axis": "first"})


def _texts(array: Array) -> list[str]:
    return ["".join(map(str, np.ravel(cell))) for cell in array.ravel()] or [""]


def _header(line: str, mark: str) -> list[str]:
    return [cell.strip(" \u00a0\u200b").lower() for cell in next(csv.reader([line], delimiter=mark), [])]


def _read_long_form(path: Path) -> DecisionFile | None:
    """The CSV of `save_decisions`, or None for another kind."""
    require_fits(str(path), path.stat().st_size)
    with open(path, encoding=encoding_of(path), errors="replace", newline="") as file:
        lines = ((number, file.readline(10_000)) for number in range(1, 51))
        readings = ((number, mark, _header(line, mark)) for number, line in lines for mark in ",;\t|")
        if (found := next((one for one in readings if set(CSV_COLUMNS[:-1]) <= set(one[2])), None)) is None:
            return None
        header_line, mark, header = found
        cells: dict[str, Any] = defaultdict(lambda: defaultdict(lambda: defaultdict(dict)))
        numbers = Numbers()
        for number, row in enumerate(csv.reader(file, delimiter=mark, skipinitialspace=True), header_line + 1):
            if not any(cell.strip(" \x1a") for cell in row):
                continue
            try:
                _enter(cells, dict(zip(header, map(str.strip, row), strict=False)), numbers, path)
            except InputError as error:
                raise InputError(f"line {number}: {error}") from None
    draws = list(dict.fromkeys(draw for fields in cells.values() for rows in fields.values() for draw in rows))
    if not draws:
        raise InputError("it holds no decisions")
    methods = {method: _tables(method, fields, sorted(draws)) for method, fields in cells.items()}
    return DecisionFile(methods, {"draw": np.sort(draws), "draw_axis": "first"})


def _enter(cells: dict[str, Any], row: dict[str, str], numbers: Numbers, path: Path) -> None:
    if not row.keys() >= set(CSV_COLUMNS[:-1]):
        raise InputError("it has too few cells")
    require_version(path, numbers.gain(row.get("format_version") or "1").real, FORMAT_VERSION)
    if (name := row["field"].lower()) not in (*FIELDS, "beam_real", "beam_imag"):
        raise InputError(f"{row['field']!r} is not a field of a decision")
    draw, index = (numbers.gain(row[column] or "0").real for column in ("draw", "index"))
    entries = cells[row["method"].removeprefix("'")][name][draw]
    if index in entries:
        raise InputError(f"{name} is there twice for this draw and index")
    entries[index] = np.nan if (name, row["value"].lower()) == ("feasible", "nan") else numbers.gain(row["value"])


def _tables(method: str, fields: dict[str, Any], draws: list[float]) -> dict[str, Array]:
    tables: dict[str, Any] = {}
    for name, rows in fields.items():
        indices = sorted({index for row in rows.values() for index in row})
        if any(len(rows[draw]) != len(indices) for draw in draws):
            raise InputError(f"some rows of {method}'s {name} are missing")
        tables[name] = np.array([[rows[draw][index] for index in indices] for draw in draws])
    if {"beam_real", "beam_imag"} & tables.keys():
        tables["beam"] = tables.pop("beam_real", 0) + 1j * tables.pop("beam_imag", 0)
    return tables
