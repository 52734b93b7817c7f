"""A group of seeds on disk: group.json, beside a run in the folder seed-N for each."""

import json
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from agents import runs
from agents.planning import plan_run
from rismec_env import InputError, Scenario
from rismec_env.files.atomic import write_text
from rismec_env.files.scenario_file import parse_settings
from rismec_env.files.text import require_version
from rismec_env.limits import require_count, require_fits

FORMAT_VERSION = 2
MOST_SEEDS = 1000


@dataclass(frozen=True)
class Group:
    seeds: list[int]
    template: runs.Run  # what every seed's run is, but for the seed. Its folder is the group's

    @property
    def folder(self) -> Path:
        return self.template.folder

    def run_of(self, seed: int) -> runs.Run:
        """As it is planned. One that has started also has a record of its own."""
        return replace(
            self.template, folder=seed_folder(self.folder, seed), settings=replace(self.template.settings, seed=seed)
        )

    def write(self) -> None:
        content = {"format_version": FORMAT_VERSION, "seeds": self.seeds, "run": self.template.content()}
        write_text(self.folder / runs.GROUP_RECORD, json.dumps(content, indent=2) + "\n")


def seed_folder(folder: Path, seed: int) -> Path:
    return folder / f"seed-{seed:d}"


def checked_seeds(seeds: Any) -> list[int]:
    if isinstance(seeds, str) or not hasattr(seeds, "__iter__"):
        raise InputError(f"seeds must be a list of seeds, such as [0, 1, 2], not {seeds!r}")
    found = [require_count("seed", seed, least=0, most=2**32 - 1) for seed in seeds]
    if len(set(found)) < len(found) or not 1 <= len(found) <= MOST_SEEDS:
        raise InputError(f"--seeds takes 1 to {MOST_SEEDS:,} seeds, each once")
    return found


def _read(folder: Path) -> dict[str, Any] | None:
    path = folder / runs.GROUP_RECORD
    if not path.is_file():
        return None
    require_fits(str(path), path.stat().st_size, runs.MOST_RECORD_BYTES)
    try:
        content: dict[str, Any] = json.loads(path.read_bytes())
        require_version(path, content["format_version"], FORMAT_VERSION)
        dict(content["flags" if content["format_version"] == 1 else "run"])
        return content | {"seeds": [int(seed) for seed in content["seeds"]]}
    except InputError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged ({type(error).__name__}: {error})") from None


def seed_folders(folder: str | os.PathLike[str]) -> list[Path]:
    """Those of a group's runs, or none if `folder` is no group."""
    content = _read(Path(folder))
    return [] if content is None else [seed_folder(Path(folder), seed) for seed in content["seeds"]]


def with_its_group(run: Path) -> Path:
    """The folder of the group that a run belongs to, or else the run's."""
    return run.parent if run in seed_folders(run.parent) else run


def read_group(folder: str | os.PathLike[str]) -> Group | None:
    folder = Path(folder)
    content = _read(folder)
    if content is None:
        return None
    if content["format_version"] == 1:
        return Group(content["seeds"], _template_of_version_1(folder, content["flags"]))
    return Group(content["seeds"], runs.run_from(content["run"], folder / runs.GROUP_RECORD))


def _template_of_version_1(folder: Path, flags: dict[str, Any]) -> runs.Run:
    """That version kept the command's flags. A seed that has started has them all filled in, its channel model too."""
    started = [path for path in seed_folders(folder) if (path / runs.RECORD).is_file()]
    if started:
        run = runs.read_run(started[0])
        return replace(run, folder=folder, settings=replace(run.settings, steps=flags.get("steps", run.settings.steps)))
    # Those flags named no code of a user's, so no module is taken from them.
    names = {name: str(flags[name]).rpartition(":")[2] for name in ("algo", "env", "policy") if name in flags}
    scenario = Scenario() if "channels" in flags else None  # channels belong to one network, and not to a family
    if flags.get("scenario"):
        scenario = Scenario.load(folder / runs.SCENARIO)
    run, _ = plan_run(
        scenario=scenario,
        hyperparameters=parse_hyperparameters(flags.get("hp", [])),
        ranges=parse_settings(flags.get("range", [])),
        notes={name: flags.get(name) for name in ("channels", "channel_axes", "channel_links")},
        **names,  # type: ignore[arg-type]
        **{name: flags[name] for name in ("objective", "alpha", "steps", "init", "channels") if name in flags},
    )
    return replace(run, folder=folder)


def parse_hyperparameters(settings: list[str]) -> dict[str, str]:
    """From the texts of `--hp`."""
    found = {}
    for setting in settings:
        name, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"a hyperparameter is written name=value, not {setting!r}")
        found[name.strip().replace("-", "_")] = value.strip()
    return found
