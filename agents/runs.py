"""Run folders. Our own loading reads JSON and tensors only, so a run from a stranger can run no code."""

import dataclasses
import json
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from safetensors import SafetensorError, safe_open

from agents.algorithms import FallingRate, policy_recipe
from agents.settings import Settings
from baselines import Policy
from baselines.envs import make_env
from baselines.scoring.policies import Training
from rismec_env import InputError, Scenario
from rismec_env.errors import require_choice
from rismec_env.files.arrays import read_npz
from rismec_env.files.atomic import write_bytes, write_text
from rismec_env.files.keeping import is_set_aside
from rismec_env.files.text import require_version
from rismec_env.jit import Array
from rismec_env.limits import MAX_SCENARIO_BYTES, require_fits
from rismec_env.scenario import ScenarioLike, as_scenario, differences, scenario_fields, scenario_from

FORMAT_VERSION = 1
RECORD, WEIGHTS, CHECKPOINT, MODEL = "run.json", "policy.safetensors", "checkpoint.safetensors", "model.zip"
CURVE, SEEN, SCENARIO = "learning_curve.csv", "seen_draws.npz", "scenario.toml"
FILES = (RECORD, WEIGHTS, CHECKPOINT, MODEL, CURVE, SEEN, SCENARIO, "learning_curve.png")
RUNS = Path("runs")
PRETRAINED = Path(__file__).parent / "pretrained"
_ACTING = ("controller.", "actor.", "mlp_extractor.policy_net.", "action_net.")


@dataclass(frozen=True)
class Run:
    folder: Path
    scenario: Scenario
    settings: Settings
    record: dict[str, Any]  # the rest of run.json: versions, the command, the channel file

    def write(self) -> None:
        head = {"format_version": FORMAT_VERSION, "settings": dataclasses.asdict(self.settings)}
        content = head | {"scenario": scenario_fields(self.scenario)} | self.record
        if not (self.folder / SCENARIO).exists():
            self.scenario.save(self.folder / SCENARIO)
        write_text(self.folder / RECORD, json.dumps(content, indent=2) + "\n")

    def training(self) -> Training:
        notes, channels, family = self.record.get("notes", {}), None, self.record.get("family")
        if self.record.get("own_channels"):
            flag = "channels" if self.record.get("fixed_channels") else "channel_model"
            channels = (
                f"--{flag.replace('_', '-')} {notes[flag]}" if notes.get(flag) else "channels of its own (channels=)"
            )
        return Training(
            self.settings.env,
            self.scenario,
            self.settings.goal,
            self.seen_draws(),
            channels,
            family and family["ranges"],
        )

    def seen_draws(self) -> Array:
        """Fingerprints of the draws of a channel file that training or validation used."""
        if not (self.record.get("fixed_channels") or (self.folder / SEEN).exists()):
            return np.empty(0, np.uint64)
        return read_npz(self.folder / SEEN)["fingerprints"]


def pretrained_names() -> list[str]:
    return sorted(path.parent.name for path in PRETRAINED.glob(f"*/{RECORD}"))


def newest_run(needs: str = WEIGHTS) -> Path | None:
    """The run under ./runs that was saved last."""
    saved = [path for path in RUNS.rglob(needs) if (path.parent / RECORD).is_file() and not is_set_aside(path.parent)]
    return max(saved, key=lambda path: path.stat().st_mtime_ns).parent if saved else None


def read_run(source: str | os.PathLike[str]) -> Run:
    folder = Path(source)
    if str(source).startswith("pretrained:"):
        require_choice("pretrained agent", str(source).partition(":")[2], pretrained_names())
        folder = PRETRAINED / str(source).partition(":")[2]
    path = folder / RECORD
    if not path.is_file():
        raise InputError(f"{source} is not a run: it has no {RECORD}")
    require_fits(str(path), path.stat().st_size, 8 * MAX_SCENARIO_BYTES)
    try:
        record = json.loads(path.read_bytes())
        require_version(path, record.pop("format_version"), FORMAT_VERSION)
        return Run(folder, scenario_from(record.pop("scenario")), Settings(**record.pop("settings")), record)
    except InputError as error:
        raise InputError(f"{path}: {error}".replace(f"{path}: {path}", str(path))) from None
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({type(error).__name__}: {error})") from None


def write_tensors(path: Path, tensors: dict[str, torch.Tensor], state: dict[str, Any]) -> None:
    copies = {name: tensor.detach().clone().contiguous() for name, tensor in tensors.items()}
    write_bytes(path, safetensors.torch.save(copies, {"state": json.dumps(state)}))


def read_tensors(path: Path) -> tuple[dict[str, torch.Tensor], dict[str, Any]]:
    if not path.is_file():
        raise InputError(f"{path.parent} has no {path.name}")
    try:
        with safe_open(path, "pt") as file:
            return {name: file.get_tensor(name) for name in list(file.keys())}, json.loads(file.metadata()["state"])
    except (SafetensorError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged ({error})") from None


def acting_weights(policy: torch.nn.Module) -> dict[str, torch.Tensor]:
    """The weights that decide the deterministic action."""
    return {name: tensor for name, tensor in policy.state_dict().items() if name.startswith(_ACTING)}


def fits(policy: torch.nn.Module, weights: dict[str, torch.Tensor]) -> bool:
    return {name: t.shape for name, t in weights.items()} == {
        name: t.shape for name, t in acting_weights(policy).items()
    }


class Agent:
    """A trained policy. Call it on one observation, or on a batch, for its deterministic action."""

    def __init__(self, run: Run, scenario: Scenario, policy: Any, progress: dict[str, Any]) -> None:
        self.run, self.scenario, self._policy = run, scenario, policy
        self.env_id: str = run.settings.env
        self.steps: int = progress["steps"]
        self.training_seconds: float = progress["seconds"]

    def __call__(self, observation: Array) -> Array:
        with torch.inference_mode():
            return np.asarray(self._policy.predict(observation, deterministic=True)[0])

    @cached_property
    def trained_on(self) -> Training:
        return self.run.training()

    def for_scenario(self, scenario: Scenario) -> "Agent":
        """The same weights, reading the observations of another network."""
        if scenario == self.scenario:
            return self
        progress = {"steps": self.steps, "seconds": self.training_seconds}
        return _build_agent(self.run, scenario, acting_weights(self._policy), progress)

    def as_policy(self) -> Policy:
        """For `baselines.score_policy`, on any scenario that the weights fit."""
        return Policy(self, self.env_id, "observation", batched=True)


def load_agent(source: str | os.PathLike[str], scenario: ScenarioLike = None) -> Agent:
    """Load a run folder, or "pretrained:NAME", for its own scenario or for another.

    An equivariant policy runs at any K and N. A plain MLP needs those that it was trained on.
    """
    run = read_run(source)
    return _build_agent(
        run, run.scenario if scenario is None else as_scenario(scenario), *read_tensors(run.folder / WEIGHTS)
    )


def _build_agent(run: Run, network: Scenario, weights: dict[str, torch.Tensor], progress: dict[str, Any]) -> Agent:
    settings = run.settings
    _require_fit(f"pretrained:{run.folder.name}" if run.folder.parent == PRETRAINED else str(run.folder), run, network)
    env = make_env(settings.env, network, objective="throughput")
    policy_class, options = policy_recipe(
        settings.algo, settings.policy, settings.hyperparameters, env, settings.favours_bits
    )
    with torch.random.fork_rng():
        policy = policy_class(env.observation_space, env.action_space, FallingRate(0.0), **options)
    if not fits(policy, weights):
        raise InputError(f"{run.folder / WEIGHTS} does not hold the network that {RECORD} describes")
    policy.load_state_dict(weights, strict=False)
    return Agent(run, network, policy, progress)


def _require_fit(name: str, run: Run, scenario: Scenario) -> None:
    trained = run.scenario
    if run.settings.policy == "mlp" and scenario.num_devices != trained.num_devices:
        raise InputError(
            f"{name} is a plain MLP trained with {trained.num_devices} devices (device_positions), "
            f"but the scenario has {scenario.num_devices}"
        )
    for field in differences(trained, scenario) if run.settings.policy == "mlp" else []:
        if (
            field == "num_elements"
            or field.endswith("_antennas")
            or (field == "phase_bits" and "Discrete" in run.settings.env)
        ):
            raise InputError(
                f"{name} is a plain MLP trained with {field} = {getattr(trained, field)}, "
                f"but the scenario has {getattr(scenario, field)}"
            )
