"""The relative network: its actions are changes to the rule of thumb of `RisMecAny-v0`."""

from functools import partial

from agents.algorithms import Algorithm
from agents.networks.network import (
    Network,
    PolicyRecipe,
    Request,
    controlled_by,
    require_controller,
    require_our_spaces,
)
from agents.networks.relative_controller import RelativeController
from agents.networks.translated import TranslatedController
from baselines.envs.making import EnvMaker
from rismec_env import InputError

NATIVE_ID = "RisMecAny-v0"
LINK_WEIGHTS = "pulls"  # the released name of that id's usual encoding of the phases


def is_native(env: EnvMaker) -> bool:
    return bool(env.core.rules.coder.phases.kind == LINK_WEIGHTS)


def _check(algorithm: Algorithm, env: EnvMaker) -> None:
    require_controller("the relative network", algorithm)
    require_our_spaces("the relative network", env)
    if is_native(env):
        return
    coder = env.core.rules.coder
    learns = f"the relative network learns on {NATIVE_ID}"
    if not env.is_plain:
        raise InputError(f"{learns}, and so would pass by the code of {env.name}: build that env on {NATIVE_ID}")
    if env.kind.sequential:
        raise InputError(f"{learns}, which has one frame, and so not the {env.kind.name} episodes of {env.name}")
    if coder.phases.kind != "element" or coder.allocation == "solved" or "parameters" in env.core.rules.observer.parts:
        raise InputError(f"{learns}, whose decisions the actions of {env.name} cannot express: use --policy absolute")


def _policy(request: Request) -> PolicyRecipe:
    return controlled_by(RelativeController if is_native(request.env) else TranslatedController, request)


NETWORK = Network(
    _policy,
    _check,
    hyperparameters={"width": 32, "soft_limit": 1.5},
    any_size=True,
    learns_on=lambda env: env if is_native(env) else EnvMaker(NATIVE_ID),
    companions=("rule",),
    # Two rounds decide in a tenth of the oracle's time. Random networks give noisy gradients, so steps are small.
    on_family={
        "width": 40,
        "rounds": 2,
        "learning_rate": 1.5e-3,
        "initial_noise": 0.3,
        "final_noise": 0.05,
        "max_grad_norm": 0.5,
    },
    # Whether one device should dominate is a choice between two optima, which small steps seldom cross.
    starts=tuple(partial(RelativeController.set_initial_steering, even=even) for even in (False, True)),
)
