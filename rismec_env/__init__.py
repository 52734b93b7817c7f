"""A wirelessly powered edge network with a reconfigurable intelligent surface, as Gymnasium environments."""

import gymnasium

from rismec_env.decision import Decision
from rismec_env.envs.env import RisMecEnv
from rismec_env.envs.observations import observation_parts
from rismec_env.envs.vector_env import RisMecVectorEnv
from rismec_env.errors import InputError
from rismec_env.model_checks import check_model
from rismec_env.models import Link, Model, Variable, parameter
from rismec_env.outcome import Outcome
from rismec_env.propagation.channels import Channels
from rismec_env.propagation.fading import draw_channels, draw_true_channels
from rismec_env.scenario import Scenario
from rismec_env.simulation import simulate

__all__ = [
    "Channels",
    "Decision",
    "InputError",
    "Link",
    "Model",
    "Outcome",
    "RisMecEnv",
    "RisMecVectorEnv",
    "Scenario",
    "Variable",
    "check_model",
    "draw_channels",
    "draw_true_channels",
    "observation_parts",
    "parameter",
    "simulate",
]

_ANY = "rismec_env.envs.relative.env:RisMecAny"
# Each id's classes, less their endings Env and VectorEnv, and its options.
IDS: dict[str, tuple[str, dict[str, object]]] = {
    "RisMec-v0": ("rismec_env:RisMec", {}),
    "RisMecSteered-v0": ("rismec_env:RisMec", {"phases": "steered"}),
    "RisMecRaw-v0": ("rismec_env:RisMec", {"allocation": "raw"}),
    "RisMecBattery-v0": ("rismec_env:RisMec", {"battery": True, "objective": "throughput"}),
    "RisMecAny-v0": (_ANY, {"phases": "pulls"}),
    "RisMecQueue-v0": ("rismec_env.envs.queue_env:RisMecQueue", {}),
    "RisMecModel-v0": ("rismec_env.envs.model_env:RisMecModel", {}),
}
for _id, (_stem, _options) in IDS.items():
    gymnasium.register(_id, f"{_stem}Env", vector_entry_point=f"{_stem}VectorEnv", kwargs=_options)
