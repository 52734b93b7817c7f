"""What tables and plots call runs, groups and files."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import TypeVar

Spec = TypeVar("Spec", str, Path)


def shown_names(specs: Iterable[Spec], taken: Iterable[str] = ()) -> dict[Spec, str]:
    """A folder's or a file's own name, or its whole path where that is not enough."""
    names: dict[Spec, str] = {spec: _own_name(spec) for spec in specs}
    others = [*names.values(), *taken]
    return {spec: name if others.count(name) == 1 else f"run:{spec}" for spec, name in names.items()}


def _own_name(spec: str | Path) -> str:
    return str(spec) if str(spec).startswith("pretrained:") else Path(spec).resolve().name


def seed_labels(specs: Iterable[str | Path]) -> dict[str, str]:
    """In a plot, a seed that is given alone also shows its group."""
    labels = {}
    for spec in specs:
        path = Path(spec).resolve()
        if re.fullmatch(r"seed-\d+", path.name):
            labels[path.name] = labels[f"run:{spec}"] = f"{path.parent.name}/{path.name}"
    return labels


def runs_of_group(folder: str | Path) -> list[Path]:
    """Empty if `folder` is no group of seeds."""
    if not (Path(folder) / "group.json").is_file():
        return []
    from agents.seed_groups import seed_folders  # loads torch

    return seed_folders(folder)


def trained_runs(folders: Iterable[Path]) -> dict[str, list[Path]]:
    """The runs with a learning curve in each folder that has any, by its name."""
    from baselines.scoring.methods import BASELINES

    found = {}
    for folder, name in shown_names(folders, BASELINES).items():
        runs = [run for run in runs_of_group(folder) or [folder] if (run / "learning_curve.csv").is_file()]
        if runs:
            found[name] = runs
    return found
