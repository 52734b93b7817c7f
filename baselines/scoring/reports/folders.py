"""Folders of results: writing them in place of earlier ones, and reading them back.

Every plot is drawn from these files, so that it can be drawn again.
"""

import csv
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np

from baselines.scoring.statistics import Row
from rismec_env import InputError, Scenario
from rismec_env.arrays import Array
from rismec_env.files.atomic import write_text
from rismec_env.files.keeping import keeping_old, set_aside, sole_writer
from rismec_env.files.text import encoding_of, require_version
from rismec_env.scenario import commented

Json = dict[str, Any]  # the content of a JSON file

SCENARIO_FILE = "scenario.toml"
RUN_FORMAT_VERSION = 2  # of run.json. `agents` writes that file, and plots read it without loading torch
_LIBRARIES = (
    *("rismec", "numpy", "scipy", "numba"),
    *("cvxpy", "scs", "clarabel", "highspy"),
    *("gymnasium", "stable-baselines3", "torch"),
)


@cache
def library_versions() -> dict[str, str | None]:
    def installed(name: str) -> str | None:
        try:
            return version(name)
        except PackageNotFoundError:
            return None

    return {name: installed(name) for name in _LIBRARIES}


def read_record(path: Path, newest_version: int = 1) -> Json:
    try:
        record: Json = json.loads(path.read_bytes())
        require_version(path, record["format_version"], newest_version)
    except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError):
        raise InputError(f"{path} is not a {path.stem} of rismec's, or is damaged") from None
    return record


@contextmanager
def new_results(folder: Path, names: Iterable[str], record_name: str, record: Mapping[str, object]) -> Iterator[None]:
    """The block writes some of `names`, whose earlier versions first move to a subfolder.

    The JSON record is written last, so a folder that has one is whole.
    """
    text = json.dumps(record, indent=2, allow_nan=False) + "\n"
    with sole_writer(folder):
        earlier_scenarios = (path.name for path in _scenario_paths(folder, record_name) if _is_of(path, record_name))
        set_aside(folder, [record_name, *names, *earlier_scenarios])
        yield
        write_text(folder / record_name, text)


def keep_scenario(folder: Path, record_name: str, scenario: Scenario) -> None:
    """As scenario.toml, unless that is taken: the folder may be a run, or hold the user's own file of that name."""
    usual, other = _scenario_paths(folder, record_name)
    with keeping_old(other if usual.exists() else usual) as draft:
        draft.write_bytes((_heading(record_name) + commented(scenario)).encode())


def _scenario_paths(folder: Path, record_name: str) -> tuple[Path, Path]:
    return folder / SCENARIO_FILE, folder / f"{Path(record_name).stem}-{SCENARIO_FILE}"


def _heading(record_name: str) -> str:
    return f"# The scenario of {record_name}\n"


def _is_of(scenario_path: Path, record_name: str) -> bool:
    return scenario_path.is_file() and scenario_path.read_bytes().startswith(_heading(record_name).encode())


def read_rows(path: Path) -> Iterator[Row]:
    with open(path, encoding=encoding_of(path), newline="") as file:
        for row in csv.DictReader(file, restval=""):
            require_version(path, int(row.get("format_version", 1)), 1)
            # Undo the apostrophe that keeps a spreadsheet from running a name.
            yield {key: cell[1:] if cell[:2] in ("'=", "'+", "'-", "'@") else cell for key, cell in row.items()}


def column(rows: Sequence[Row], key: str) -> Array:
    """NaN where there is no value."""
    return np.array([np.nan if row.get(key) in (None, "") else float(row[key]) for row in rows])


def estimates(rows: Sequence[Row], key: str) -> Array:
    """The means and the half-widths."""
    return np.array([column(rows, key), column(rows, f"{key}_ci")])
