"""Files of tensors, and which of a policy's weights a run must store in order to act."""

import json
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from safetensors import SafetensorError, safe_open

from rismec_env import InputError
from rismec_env.files.atomic import write_bytes

Weights = dict[str, torch.Tensor]
_ACTING = ("controller.", "actor.", "mlp_extractor.policy_net.", "action_net.")


def write_tensors(path: Path, tensors: Weights, state: dict[str, Any]) -> None:
    write_bytes(path, safetensors.torch.save(copied(tensors), {"state": json.dumps(state)}))


def read_tensors(path: Path) -> tuple[Weights, dict[str, Any]]:
    if not path.is_file():
        raise InputError(f"{path.parent} has no {path.name}")
    try:
        with safe_open(path, "pt") as file:
            return {name: file.get_tensor(name) for name in list(file.keys())}, json.loads(file.metadata()["state"])
    except (SafetensorError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged ({error})") from None


def copied(tensors: Weights) -> Weights:
    return {name: tensor.detach().clone().contiguous() for name, tensor in tensors.items()}


def load_fitting(policy: torch.nn.Module, weights: Weights) -> None:
    """For the same network on other spaces. A library's critic then has other sizes, but it does not act."""
    own = policy.state_dict()
    policy.load_state_dict(
        {name: value for name, value in weights.items() if value.shape == own[name].shape}, strict=False
    )


def _of_the_actor(policy: torch.nn.Module) -> Weights:
    return {name: tensor for name, tensor in policy.state_dict().items() if name.startswith(_ACTING)}


def acting_weights(policy: torch.nn.Module) -> Weights:
    """Those that decide the deterministic action. Of a policy class that we do not know, that may be any."""
    known = type(policy).__module__.partition(".")[0] in ("agents", "stable_baselines3")
    return _of_the_actor(policy) if known else dict(policy.state_dict())


def fits(policy: torch.nn.Module, weights: Weights) -> bool:
    def shapes(tensors: Weights) -> dict[str, torch.Size]:
        return {name: tensor.shape for name, tensor in tensors.items()}

    # Release 1.0 stored only the actor, also of a subclass of our policies.
    stored_by_1_0 = hasattr(policy, "design") and shapes(weights) == shapes(_of_the_actor(policy))
    return stored_by_1_0 or shapes(weights) == shapes(acting_weights(policy))
