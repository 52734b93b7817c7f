"""Run folders. Reading one takes JSON and tensors only, so a run from a stranger can run no code."""

import dataclasses
import json
import os
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from agents.settings import Settings
from baselines.envs.making import EnvMaker
from baselines.scoring.run_format import RUN_FORMAT_VERSION
from rismec_env import InputError, Scenario
from rismec_env.envs.episode_kinds.kind import EpisodeKind
from rismec_env.errors import require_choice
from rismec_env.files.arrays import read_npz
from rismec_env.files.atomic import write_text
from rismec_env.files.keeping import is_set_aside
from rismec_env.files.text import require_version
from rismec_env.jit import Array
from rismec_env.limits import MAX_SCENARIO_BYTES, require_fits
from rismec_env.scenario import scenario_fields, scenario_from

FORMAT_VERSION = RUN_FORMAT_VERSION
SEEN_FORMAT_VERSION = 1
RECORD = "run.json"
GROUP_RECORD = "group.json"
WEIGHTS = "policy.safetensors"
UNTRAINED = "untrained.safetensors"
CHECKPOINT = "checkpoint.safetensors"
MODEL = "model.zip"
CURVE = "learning_curve.csv"
SEEN = "seen_draws.npz"
SCENARIO = "scenario.toml"
FILES = (RECORD, WEIGHTS, UNTRAINED, CHECKPOINT, MODEL, CURVE, SEEN, SCENARIO, "learning_curve.png")
RUNS = Path("runs")
PRETRAINED = Path(__file__).parent / "pretrained"
MOST_RECORD_BYTES = 8 * MAX_SCENARIO_BYTES


@dataclass(frozen=True)
class Run:
    folder: Path
    scenario: Scenario
    settings: Settings
    record: dict[str, Any]  # the rest of run.json: versions, the command, the channels, the user's code

    @property
    def name(self) -> str:
        return f"pretrained:{self.folder.name}" if self.folder.parent == PRETRAINED else str(self.folder)

    def content(self) -> dict[str, Any]:
        """Of run.json."""
        head = {"format_version": FORMAT_VERSION, "settings": dataclasses.asdict(self.settings)}
        return head | {"scenario": scenario_fields(self.scenario)} | self.record

    def write(self) -> None:
        if not (self.folder / SCENARIO).exists():
            self.scenario.save(self.folder / SCENARIO)
        write_text(self.folder / RECORD, json.dumps(self.content(), indent=2) + "\n")

    def channels_text(self) -> str | None:
        """How to ask for its channels, if they were not the scenario's fading."""
        if not self.record.get("own_channels"):
            return None
        flag = "channels" if self.record.get("fixed_channels") else "channel_model"
        given = self.record.get("notes", {}).get(flag)
        return f"--{flag.replace('_', '-')} {given}" if given else "channels of its own (channels=)"

    def seen_draws(self) -> Array:
        """Fingerprints of the draws of a channel file that training or validation used."""
        if not (self.record.get("fixed_channels") or (self.folder / SEEN).exists()):
            return np.empty(0, np.uint64)
        return read_npz(self.folder / SEEN)["fingerprints"]


def pretrained_names() -> list[str]:
    return sorted(path.parent.name for path in PRETRAINED.glob(f"*/{RECORD}"))


def pretrained_for(kind: EpisodeKind) -> list[str]:
    """The pretrained agents that can play such episodes, as "pretrained:NAME"."""
    specs = [f"pretrained:{name}" for name in pretrained_names()]
    kinds = {spec: EnvMaker(read_run(spec).settings.env).kind for spec in specs}
    return [spec for spec, own in kinds.items() if own == kind or (kind.has_demand and not own.sequential)]


def newest_run(needs: str = WEIGHTS) -> Path | None:
    """The run under ./runs that was saved last."""
    saved = [path for path in RUNS.rglob(needs) if (path.parent / RECORD).is_file() and not is_set_aside(path.parent)]
    return max(saved, key=lambda path: path.stat().st_mtime_ns).parent if saved else None


def _zoo_hint(path: Path) -> str:
    """For a folder above or inside a run of RL Baselines3 Zoo, or one of its files."""
    nearby = (path.parent.glob("*/args.yml"), path.glob("*/*/args.yml"), path.glob("*/*/*/args.yml"))
    arguments = next(chain(*nearby), None)
    return "" if arguments is None else f". {arguments.parents[1]} is a run of RL Baselines3 Zoo, which evaluate takes"


def read_run(source: str | os.PathLike[str]) -> Run:
    folder = Path(source)
    if str(source).startswith("pretrained:"):
        require_choice("pretrained agent", str(source).partition(":")[2], pretrained_names())
        folder = PRETRAINED / str(source).partition(":")[2]
    path = folder / RECORD
    if not path.is_file() and (folder / GROUP_RECORD).is_file():
        raise InputError(f"{source} is a group of seeds, and not one run: name one of its folders seed-N")
    if folder.is_file() and (folder.parent / RECORD).is_file():
        raise InputError(f"{source} is one file of a run: name its folder, {folder.parent}")
    if not path.is_file():
        cause = f"it has no {RECORD}" if folder.exists() else "it does not exist"
        raise InputError(f"{source} is not a run: {cause}{_zoo_hint(folder)}")
    require_fits(str(path), path.stat().st_size, MOST_RECORD_BYTES)
    try:
        content = json.loads(path.read_bytes())
    except ValueError as error:
        raise InputError(f"{path} is damaged ({type(error).__name__}: {error})") from None
    return run_from(content, path)


def run_from(content: dict[str, Any], path: Path) -> Run:
    """From the content of a run.json, which was read at `path`."""
    try:
        record = dict(content)
        version = record.pop("format_version")
        require_version(path, version, FORMAT_VERSION)
        settings = dict(record.pop("settings"))
        if version == 1 and settings["policy"] == "equivariant":  # it chose the network by a hyperparameter
            settings["policy"] = "relative" if settings["hyperparameters"].get("relative") else "absolute"
        return Run(path.parent, scenario_from(record.pop("scenario")), Settings(**settings), record)
    except InputError as error:
        raise InputError(f"{path}: {error}".replace(f"{path}: {path}", str(path))) from None
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({type(error).__name__}: {error})") from None
