"""What tables and plots call runs, groups and files."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import TypeVar

Spec = TypeVar("Spec", str, Path)


def shown_names(specs: Iterable[Spec], taken: Iterable[str] = ()) -> dict[Spec, str]:
    """A folder's or a file's own name, or its whole path where that is not enough. A seed is named with its group."""
    names: dict[Spec, str] = {spec: _own_name(spec) for spec in specs}
    members: list[str] = [f"{name}/{seed.name}" for spec, name in names.items() for seed in runs_of_group(spec)]
    others = [*names.values(), *members, *taken]
    return {spec: name if others.count(name) == 1 else f"run:{spec}" for spec, name in names.items()}


def _own_name(spec: str | Path) -> str:
    if str(spec).startswith("pretrained:"):
        return str(spec)
    path = Path(spec).resolve()
    return f"{path.parent.name}/{path.name}" if re.fullmatch(r"seed-\d+", path.name) else path.name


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
