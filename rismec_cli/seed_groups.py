"""A group of seeds on disk: group.json, beside a run in the folder seed-N for each."""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from rismec_env import InputError
from rismec_env.files.atomic import write_text
from rismec_env.files.text import require_version

FORMAT_VERSION = 1
RECORD = "group.json"


@dataclass(frozen=True)
class Group:
    seeds: list[int]
    flags: dict[str, Any]  # of `rismec train`, for seeds that have not started

    def runs(self, folder: Path) -> list[Path]:
        return [folder / f"seed-{seed:d}" for seed in self.seeds]

    def write(self, folder: Path) -> None:
        write_text(folder / RECORD, json.dumps({"format_version": FORMAT_VERSION} | asdict(self), indent=2) + "\n")


def read_group(folder: str | Path) -> Group | None:
    if not (path := Path(folder) / RECORD).is_file():
        return None
    try:
        record = json.loads(path.read_bytes())
        require_version(path, record["format_version"], FORMAT_VERSION)
        return Group([int(seed) for seed in record["seeds"]], dict(record["flags"]))
    except InputError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged ({type(error).__name__}: {error})") from None


def with_its_group(run: Path) -> Path:
    """The folder of the group that a run belongs to, or else the run's."""
    group = read_group(run.parent)
    return run.parent if group and run in group.runs(run.parent) else run


def shown_names(specs: Iterable[Any], taken: Iterable[str] = ()) -> dict[Any, str]:
    """A folder's or a file's own name, or its whole path where that is not enough."""
    names = {spec: spec if str(spec).startswith("pretrained:") else Path(spec).resolve().name for spec in specs}
    others = [*names.values(), *taken]
    return {spec: name if others.count(name) == 1 else f"run:{spec}" for spec, name in names.items()}


def trained_runs(folders: Iterable[Path]) -> dict[str, list[Path]]:
    """The runs with a learning curve in each folder that has any, by its name."""
    found = {}
    for folder, name in shown_names(folders, ("oracle", "focus")).items():
        runs = group.runs(folder) if (group := read_group(folder)) else [folder]
        if runs := [run for run in runs if (run / "learning_curve.csv").is_file()]:
            found[name] = runs
    return found
