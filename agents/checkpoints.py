"""Everything that training needs to go on, in one file that is replaced atomically."""

from pathlib import Path
from typing import Any

import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.save_util import recursive_getattr

from agents.runs import read_tensors, write_tensors
from rismec_env import InputError


def _parts(model: BaseAlgorithm) -> tuple[dict[str, Any], dict[str, Any]]:
    """The model's optimisers, and its loose tensors, by name."""
    names, variables = model._get_torch_save_params()
    optimisers = {name: recursive_getattr(model, name) for name in names if name != "policy"}
    return optimisers, {name: recursive_getattr(model, name) for name in variables}


def save_checkpoint(path: Path, model: BaseAlgorithm, progress: dict[str, Any]) -> None:
    optimisers, variables = _parts(model)
    tensors = {f"policy/{name}": tensor for name, tensor in model.policy.state_dict().items()}
    tensors |= {f"variable/{name}": tensor for name, tensor in variables.items()}
    for name, optimiser in optimisers.items():
        for index, moments in optimiser.state_dict()["state"].items():
            tensors |= {f"{name}/{index}/{key}": tensor for key, tensor in moments.items()}
    write_tensors(path, tensors, progress | {"updates": model._n_updates})


def restore_checkpoint(path: Path, model: BaseAlgorithm) -> dict[str, Any]:
    """Returns the progress that was saved. The schedules follow from its step count."""
    tensors, progress = read_tensors(path)
    optimisers, variables = _parts(model)

    def under(prefix: str) -> dict[str, torch.Tensor]:
        return {key.removeprefix(f"{prefix}/"): value for key, value in tensors.items() if key.startswith(f"{prefix}/")}

    try:
        model.policy.load_state_dict(under("policy"))
        for name, tensor in variables.items():
            tensor.data.copy_(under("variable")[name])
        for name, optimiser in optimisers.items():
            state: dict[int, dict[str, torch.Tensor]] = {}
            for key, tensor in under(name).items():
                index, moment = key.split("/")
                state.setdefault(int(index), {})[moment] = tensor.clone()
            optimiser.load_state_dict(optimiser.state_dict() | {"state": state})
        model.num_timesteps, model._n_updates = progress["steps"], progress.pop("updates")
    except (RuntimeError, KeyError, ValueError) as error:
        raise InputError(f"{path} does not belong to this run ({str(error).splitlines()[0]})") from None
    return progress
