"""A wirelessly powered edge network with a reconfigurable intelligent surface, as Gymnasium environments."""

import gymnasium

from rismec_env.decision import Decision
from rismec_env.envs.env import RisMecEnv
from rismec_env.envs.vector_env import RisMecVectorEnv
from rismec_env.errors import InputError
from rismec_env.model import Outcome, simulate
from rismec_env.propagation.channels import Channels
from rismec_env.propagation.fading import draw_channels, draw_true_channels
from rismec_env.scenario import Scenario

__all__ = [
    "Channels",
    "Decision",
    "InputError",
    "Outcome",
    "RisMecEnv",
    "RisMecVectorEnv",
    "Scenario",
    "draw_channels",
    "draw_true_channels",
    "simulate",
]

_IDS: dict[str, dict[str, object]] = {
    "RisMec-v0": {},
    "RisMecSteered-v0": {"phases": "steered"},
    "RisMecRaw-v0": {"allocation": "raw"},
    "RisMecBattery-v0": {"battery": True, "objective": "throughput"},
}
for _id, _options in _IDS.items():
    gymnasium.register(_id, "rismec_env:RisMecEnv", vector_entry_point="rismec_env:RisMecVectorEnv", kwargs=_options)
_ANY = "rismec_env.envs.relative.env:RisMecAny"
gymnasium.register("RisMecAny-v0", f"{_ANY}Env", vector_entry_point=f"{_ANY}VectorEnv", kwargs={"phases": "pulls"})
