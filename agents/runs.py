"""Run folders. Reading one takes JSON and tensors only, so a run from a stranger can run no code."""

import dataclasses
import json
import os
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any, TypedDict, cast

import numpy as np
from torch import nn

from agents.hyperparameters import COUNTS, Hyperparameters
from agents.state import TensorHeader, Weights, acting_weights, kept_weights, read_tensors
from baselines.envs.making import EnvMaker
from baselines.goals import Goal
from baselines.scoring.reports.folders import RUN_FORMAT_VERSION, SCENARIO_FILE
from rismec_env import InputError, Scenario
from rismec_env.arrays import Array
from rismec_env.envs.episode_kinds.kind import EpisodeKind
from rismec_env.errors import require_choice
from rismec_env.files.arrays import read_npz, write_npz
from rismec_env.files.atomic import write_text
from rismec_env.files.keeping import is_set_aside
from rismec_env.files.text import require_version
from rismec_env.objective import require_scored
from rismec_env.scenario import scenario_fields, scenario_from
from rismec_env.sizes import MAX_SCENARIO_BYTES, require_count, require_fits
from rismec_env.user_code import COPIES

SEEN_FORMAT_VERSION = 1
RECORD = "run.json"
GROUP_RECORD = "group.json"
WEIGHTS = "policy.safetensors"
UNTRAINED = "untrained.safetensors"
CHECKPOINT = "checkpoint.safetensors"
MODEL = "model.zip"
CURVE = "learning_curve.csv"
SEEN = "seen_draws.npz"
SCENARIO = SCENARIO_FILE
FILES = (RECORD, WEIGHTS, UNTRAINED, CHECKPOINT, MODEL, CURVE, SEEN, SCENARIO, COPIES, "learning_curve.png")
RUNS = Path("runs")
PRETRAINED = Path(__file__).parent / "pretrained"
MOST_RECORD_BYTES = 8 * MAX_SCENARIO_BYTES
MOST_STEPS = 10**12


@dataclass(frozen=True)
class Settings:
    """Complete, with every default filled in, so that a stored run does not depend on later defaults."""

    algo: str
    env: str
    policy: str  # the network
    objective: str
    alpha: float | None
    steps: int
    seed: int
    hyperparameters: Hyperparameters
    reward: str | None = None

    def __post_init__(self) -> None:
        require_scored(self.objective)
        # Stored as plain numbers, which JSON can hold.
        object.__setattr__(self, "steps", require_count("steps", self.steps, least=0, most=MOST_STEPS))
        object.__setattr__(self, "seed", require_count("seed", self.seed, least=0, most=2**32 - 1))
        object.__setattr__(self, "alpha", self.goal.alpha)
        for name in ("width", "rounds"):
            require_count(name, self.hyperparameters[name], *COUNTS[name])

    @property
    def goal(self) -> Goal:
        return Goal(self.objective, alpha=self.alpha)

    @property
    def relative(self) -> bool:
        return self.policy == "relative"


class PartRecord(TypedDict):
    name: str
    digest: str | None


class FamilyRecord(TypedDict):
    ranges: dict[str, object]


Code = dict[str, PartRecord]  # for each role that a user's code fills


class Record(TypedDict, total=False):
    """What run.json holds besides the settings and the scenario. Runs of earlier releases lack some of it."""

    created: str
    versions: dict[str, str | None]
    episode: str
    own_channels: bool
    fixed_channels: bool
    channel_model: str | None
    notes: dict[str, object]  # from the command line: the command, and its flags for channels
    family: FamilyRecord | None
    init: str | None
    code: Code
    based_on: str  # the built-in algorithm, if no class of a user's takes its place
    harvester_digest: str | None
    model_digest: str | None  # of the source of a user's model
    focus_score: float | None  # the validation score of `heuristic`
    heuristic: str
    validation_reference: str
    resumes: list[dict[str, int]]  # the steps "from" and "to" which each went
    warnings: list[str]  # for whoever scores it


@dataclass(frozen=True)
class Run:
    folder: Path
    scenario: Scenario
    settings: Settings
    record: Record

    @property
    def name(self) -> str:
        return f"pretrained:{self.folder.name}" if self.folder.parent == PRETRAINED else str(self.folder)

    def content(self) -> dict[str, object]:
        """Of run.json."""
        head = {"format_version": RUN_FORMAT_VERSION, "settings": dataclasses.asdict(self.settings)}
        return {**head, "scenario": scenario_fields(self.scenario), **self.record}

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

    def write_seen_draws(self, fingerprints: Array) -> None:
        write_npz(self.folder / SEEN, {"format_version": SEEN_FORMAT_VERSION, "fingerprints": fingerprints})

    def weights_for(self, policy: nn.Module, whole: bool = False) -> tuple[Weights, TensorHeader]:
        weights, header = read_tensors(self.folder / WEIGHTS)
        needed = policy.state_dict() if whole else acting_weights(policy)
        if needed.keys() - weights.keys() and (self.folder / CHECKPOINT).is_file():
            # Earlier releases left a features extractor and the critics out, but their checkpoints have them.
            kept = kept_weights(self.folder / CHECKPOINT)
            weights = {name: tensor for name, tensor in kept.items() if name in needed} | weights
        return weights, header


def pretrained_names() -> list[str]:
    return sorted(path.parent.name for path in PRETRAINED.glob(f"*/{RECORD}"))


def pretrained_for(kind: EpisodeKind) -> list[str]:
    """The pretrained agents that can play such episodes, as "pretrained:NAME"."""
    specs = [f"pretrained:{name}" for name in pretrained_names()]
    kinds = {spec: EnvMaker(read_run(spec).settings.env).kind for spec in specs}
    return [spec for spec, own in kinds.items() if kind.admits(own)]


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
        require_version(path, version, RUN_FORMAT_VERSION)
        settings = dict(record.pop("settings"))
        if version == 1 and settings["policy"] == "equivariant":  # it chose the network by a hyperparameter
            settings["policy"] = "relative" if settings["hyperparameters"].get("relative") else "absolute"
        return Run(path.parent, scenario_from(record.pop("scenario")), Settings(**settings), cast(Record, record))
    except InputError as error:
        raise InputError(f"{path}: {error}".replace(f"{path}: {path}", str(path))) from None
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({type(error).__name__}: {error})") from None
