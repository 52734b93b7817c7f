"""What a run stores of a model: the state that it acts by, and the checkpoint that its training goes on from.

All of it is tensors and JSON, so that opening a stranger's run can run no code.
"""

import json
import zipfile
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NotRequired, TypedDict

import safetensors.torch
import torch
from safetensors import SafetensorError, safe_open
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.save_util import recursive_getattr
from torch import Tensor, nn
from torch.optim import Optimizer

from agents.attributes import ATTRIBUTES, OF_ONE_SESSION, Attributes
from baselines.scoring.running.actors import MODEL_PACKAGES
from baselines.scoring.validation import Measured
from rismec_env import InputError
from rismec_env.errors import warn
from rismec_env.files.atomic import write_bytes
from rismec_env.user_code import package_of

Weights = dict[str, Tensor]

# The parts that a deterministic action never reads, in our policies and in Stable-Baselines3's own. A run leaves them
# out of its weights, because their sizes would tie it to one scenario and one algorithm.
_ONLY_FOR_LEARNING = (
    *("critic.", "critic_target.", "actor_target.", "energy_critic.", "value_net.", "mlp_extractor.value_net."),
    *("log_std", "log_noise"),
)
KEEP_PLAIN = "make it in __init__, and keep in it only plain data or objects that are made there"
_STORED_BY_1_0 = ("controller.", "actor.")  # all that release 1.0 stored of our policies, and of their subclasses


class TensorHeader(TypedDict):
    """What a file says of its tensors."""

    steps: int
    seconds: float
    kept_steps: NotRequired[int]  # those of its weights, if they are not the last ones
    warnings: NotRequired[list[str]]  # for whoever scores them
    curve: NotRequired[list[Measured]]  # this and the next are a checkpoint's
    updates: NotRequired[int]


def write_tensors(path: Path, tensors: Weights, header: TensorHeader) -> None:
    write_bytes(path, safetensors.torch.save(copied(tensors), {"state": json.dumps(header)}))


def read_tensors(path: Path) -> tuple[Weights, TensorHeader]:
    """The tensors are copies: the file's own map it, and Windows cannot replace a file that is mapped."""
    if not path.is_file():
        raise InputError(f"{path.parent} has no {path.name}")
    try:
        with safe_open(path, "pt") as file:
            names = file.keys()
            return {name: file.get_tensor(name).clone() for name in names}, json.loads(file.metadata()["state"])
    except (SafetensorError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged ({error})") from None


def copied(tensors: Weights) -> Weights:
    return {name: tensor.detach().clone().contiguous() for name, tensor in tensors.items()}


def _under(group: str, tensors: Weights) -> Weights:
    return {name.removeprefix(f"{group}/"): tensor for name, tensor in tensors.items() if name.startswith(f"{group}/")}


def load_fitting(policy: nn.Module, weights: Weights) -> None:
    """For the same network on other spaces. A library's critic then has other sizes, but it does not act."""
    own = policy.state_dict()
    fitting = {name: tensor for name, tensor in weights.items() if name in own and tensor.shape == own[name].shape}
    policy.load_state_dict(fitting, strict=False)


def acting_weights(policy: nn.Module) -> Weights:
    """Those that may decide a deterministic action: all of them, unless we know the policy's class."""
    left_out = _ONLY_FOR_LEARNING if package_of(type(policy)) in ("agents", "stable_baselines3") else ()
    return {name: tensor for name, tensor in policy.state_dict().items() if not name.startswith(left_out)}


def fits(policy: nn.Module, weights: Weights, whole: bool = False) -> bool:
    """Whether `weights` are this policy's, and hold all that it acts by, or with `whole` all that it has."""
    own = policy.state_dict()
    needed = own if whole else acting_weights(policy)
    if hasattr(policy, "design") and all(name.startswith(_STORED_BY_1_0) for name in weights):
        needed = {name: tensor for name, tensor in own.items() if name.startswith(_STORED_BY_1_0)}
    has_all = all(name in weights and weights[name].shape == tensor.shape for name, tensor in needed.items())
    return has_all and weights.keys() <= {*own, ATTRIBUTES}


@dataclass
class Progress:
    steps: int = 0
    seconds: float = 0.0
    curve: list[Measured] = field(default_factory=list)  # the validation points
    best_weights: Weights = field(default_factory=dict)  # of the best validation, if the run keeps those


class ModelState:
    """Takes the state out of a newly built model, and puts it back.

    Our own classes keep theirs in tensors. With `users_code`, every attribute is followed too, and also those of
    `env_layers`, the user's wrappers.
    """

    def __init__(self, model: BaseAlgorithm, users_code: bool, env_layers: Iterable[object] = ()) -> None:
        self.model = model
        self.has_own_predict = package_of(model.predict) not in MODEL_PACKAGES
        self.needs_algorithm_to_act = self.has_own_predict or model.get_vec_normalize_env() is not None
        self._attributes = None
        if users_code:
            roots = {"policy": model.policy, "algorithm": model, "batch": model.env, "env": [*map(vars, env_layers)]}
            stored = [*model.policy.state_dict(keep_vars=True).values(), *self._declared()[0].values()]
            self._attributes = Attributes(roots, stored)

    def acting(self) -> Weights:
        """What an agent needs."""
        if self.needs_algorithm_to_act:
            return self.whole()
        return copied(acting_weights(self.model.policy)) | self._saved("policy")

    def whole(self) -> Weights:
        return copied(self.model.policy.state_dict()) | self._saved("policy", "algorithm", "batch")

    def _saved(self, *roots: str) -> Weights:
        return {} if self._attributes is None else self._attributes.saved(*roots)

    def missing_from_model_zip(self) -> list[str]:
        """Of a policy, Stable-Baselines3 saves only the `state_dict`."""
        return [] if self._attributes is None else self._attributes.changed_names("policy")

    def load(self, weights: Weights) -> list[str]:
        """Returns the names of the attributes that it could not restore."""
        load_fitting(self.model.policy, weights)
        return [] if self._attributes is None else self._attributes.restore(weights)

    def start_from(self, weights: Weights) -> None:
        """Load them, and give them to the copies that some algorithms learn with."""
        self.load(weights)
        policy = self.model.policy
        if hasattr(policy, "actor_target"):
            policy.get_submodule("actor_target").load_state_dict(policy.get_submodule("actor").state_dict())
        self._copy_to_ars()

    def _copy_to_ars(self) -> None:
        """sb3-contrib's ARS learns a vector of its own."""
        if any(cls.__name__ == "ARS" and package_of(cls) == "sb3_contrib" for cls in type(self.model).__mro__):
            vars(self.model)["weights"] = torch.as_tensor(self.model.policy.parameters_to_vector())

    def _declared(self) -> tuple[dict[str, nn.Module | Optimizer], Weights]:
        """The modules and optimisers, and the loose tensors, that the algorithm tells Stable-Baselines3 to save."""
        names, variables = self.model._get_torch_save_params()
        parts = {name: recursive_getattr(self.model, name) for name in names}
        return parts, {name: recursive_getattr(self.model, name) for name in variables}

    def save_checkpoint(self, path: Path, progress: Progress) -> None:
        parts, variables = self._declared()
        groups = {"variable": variables, "best": progress.best_weights}
        for name, part in parts.items():
            if isinstance(part, Optimizer):
                groups |= {f"{name}/{index}": moments for index, moments in part.state_dict()["state"].items()}
            else:
                groups[name] = part.state_dict()
        tensors = {
            f"{group}/{name}": torch.as_tensor(value)
            for group, values in groups.items()
            for name, value in values.items()
            if value is not None
        }
        header = TensorHeader(steps=progress.steps, seconds=progress.seconds)
        header |= {"curve": progress.curve, "updates": self.model._n_updates}
        write_tensors(path, tensors | self._saved(), header)

    def restore_checkpoint(self, path: Path, model_zip: Path) -> Progress:
        """Returns the progress that was saved. The schedules follow from its step count."""
        tensors, header = read_tensors(path)
        parts, variables = self._declared()
        try:
            for name, part in parts.items():
                if isinstance(part, Optimizer):
                    moments: dict[int, Weights] = {}
                    for key, tensor in _under(name, tensors).items():
                        index, moment = key.split("/")
                        moments.setdefault(int(index), {})[moment] = tensor
                    part.load_state_dict(part.state_dict() | {"state": moments})
                else:
                    part.load_state_dict(_under(name, tensors))
            for name, tensor in variables.items():
                tensor.data.copy_(_under("variable", tensors)[name])
            self.model.num_timesteps = header["steps"]
            self.model._n_updates = header["updates"]
            progress = Progress(header["steps"], header["seconds"], header["curve"], _under("best", tensors))
        except (RuntimeError, KeyError, ValueError) as error:
            raise InputError(f"{path} does not belong to this run ({str(error).splitlines()[0]})") from None
        self._copy_to_ars()
        if ATTRIBUTES not in tensors and package_of(type(self.model)) not in MODEL_PACKAGES and progress.steps:
            self._take_numbers_from(model_zip)
        elif self._attributes and (lost := self._attributes.restore(tensors)):
            warn(f"{', '.join(lost)} cannot be restored, so training goes on without what it held: {KEEP_PLAIN}")
        return progress

    def _take_numbers_from(self, model_zip: Path) -> None:
        """An earlier release's checkpoint has no attributes, but its model.zip has the algorithm's numbers as JSON."""
        with suppress(OSError, KeyError, ValueError, zipfile.BadZipFile), zipfile.ZipFile(model_zip) as archive:
            for name, value in json.loads(archive.read("data")).items():
                if isinstance(value, int | float) and name not in OF_ONE_SESSION:
                    vars(self.model)[name] = value
        name = type(self.model).__name__
        warn(
            f"an earlier release stored only the weights and the plain numbers of {name}: any other state starts afresh"
        )


def kept_weights(checkpoint: Path) -> Weights:
    """All of the policy that its run keeps."""
    tensors = read_tensors(checkpoint)[0]
    return _under("best", tensors) or _under("policy", tensors)
