"""Everything that training needs to go on, in one file that is replaced atomically."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.save_util import recursive_getattr

from agents.weights import Weights, read_tensors, write_tensors
from rismec_env import InputError


@dataclass
class Progress:
    steps: int = 0
    seconds: float = 0.0
    curve: list[dict[str, Any]] = field(default_factory=list)  # the validation points
    best_weights: Weights = field(default_factory=dict)  # of the best point by a user's reward, if there is one


def _saved_parts(model: BaseAlgorithm) -> tuple[dict[str, Any], Weights]:
    """The model's modules and optimisers, and its loose tensors, by the names that the algorithm gives."""
    names, variables = model._get_torch_save_params()
    return {name: recursive_getattr(model, name) for name in names}, {
        name: recursive_getattr(model, name) for name in variables
    }


def save_checkpoint(path: Path, model: BaseAlgorithm, progress: Progress) -> None:
    parts, variables = _saved_parts(model)
    groups = {"variable": variables, "best": progress.best_weights}
    for name, part in parts.items():
        if isinstance(part, torch.optim.Optimizer):
            groups |= {f"{name}/{index}": moments for index, moments in part.state_dict()["state"].items()}
        else:
            groups[name] = part.state_dict()
    tensors = {
        f"{group}/{name}": torch.as_tensor(value)
        for group, values in groups.items()
        for name, value in values.items()
        if value is not None
    }
    state = {"steps": progress.steps, "seconds": progress.seconds, "curve": progress.curve, "updates": model._n_updates}
    write_tensors(path, tensors, state)


def restore_checkpoint(path: Path, model: BaseAlgorithm) -> Progress:
    """Returns the progress that was saved. The schedules follow from its step count."""
    tensors, state = read_tensors(path)
    parts, variables = _saved_parts(model)

    def under(prefix: str) -> Weights:
        return {key.removeprefix(f"{prefix}/"): value for key, value in tensors.items() if key.startswith(f"{prefix}/")}

    try:
        for name, part in parts.items():
            if isinstance(part, torch.optim.Optimizer):
                moments: dict[int, Weights] = {}
                for key, tensor in under(name).items():
                    index, moment = key.split("/")
                    moments.setdefault(int(index), {})[moment] = tensor.clone()
                part.load_state_dict(part.state_dict() | {"state": moments})
            else:
                part.load_state_dict(under(name))
        for name, tensor in variables.items():
            tensor.data.copy_(under("variable")[name])
        if hasattr(model, "weights") and hasattr(model.policy, "parameters_to_vector"):  # ARS learns a copy of them
            model.weights = torch.as_tensor(model.policy.parameters_to_vector())
        model.num_timesteps = state["steps"]
        model._n_updates = state["updates"]
        return Progress(state["steps"], state["seconds"], state["curve"], under("best"))
    except (RuntimeError, KeyError, ValueError) as error:
        raise InputError(f"{path} does not belong to this run ({str(error).splitlines()[0]})") from None
