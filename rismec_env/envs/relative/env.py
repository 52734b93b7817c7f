"""The environment for any network."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from rismec_env.arrays import Array
from rismec_env.envs.env import RisMecEnv, Rules
from rismec_env.envs.frame import Frame
from rismec_env.envs.relative.actions import RelativeCoder
from rismec_env.envs.relative.observations import RelativeObserver
from rismec_env.envs.rewards import VECTOR
from rismec_env.envs.vector_env import RisMecVectorEnv
from rismec_env.errors import InputError, require_choice
from rismec_env.family import Family
from rismec_env.scenario import Scenario, ScenarioLike


class RisMecAnyEnv(RisMecEnv):
    """One interface for every network: observations have no units, and the action 0 is a sane decision.

    >>> import gymnasium
    >>> env = gymnasium.make("rismec_env:RisMecAny-v0", num_devices=3, ranges={"max_beacon_power": ("1 W", "2 W")})
    >>> _ = env.reset(seed=0)
    >>> 1 <= env.unwrapped.scenario.max_beacon_power <= 2
    True

    With a `scenario` it plays that network. Without, each episode is a new network with `num_devices` devices (4) and
    `num_elements` elements (20), from `rismec_env.family.RANGES` as changed by `ranges`.

    The reward is the EE as a share of what a rule of thumb expects of the draw, or else minus the violation.
    `phases` is "pulls", "element" or "steered". docs/any-network.md has the layouts, and `RisMecEnv` the other
    arguments.
    """

    def __init__(
        self,
        scenario: ScenarioLike = None,
        *,
        num_devices: int | None = None,
        num_elements: int | None = None,
        ranges: Mapping[str, Any] | None = None,
        phases: str = "pulls",
        **options: Any,
    ) -> None:
        require_choice("phases", phases, ("pulls", "element", "steered"))
        for name in ("allocation", "battery", "episode"):
            if options.get(name):
                raise InputError(f"RisMecAny-v0 has one frame and an allocation of its own, so it takes no {name}")
        if scenario is None and options.get("channels") is not None:
            raise InputError("channels belong to one network: give its scenario too")
        self.family = Family.of_env(scenario, num_devices, num_elements, ranges)
        super().__init__(scenario if self.family is None else self.family.template, phases=phases, **options)

    def _build_rules(self, scenario: Scenario) -> Rules:
        family = self.family if self.family is not None and scenario is self.family.template else None
        if family is not None and self.options["objective"] == VECTOR:
            raise InputError('the "vector" objective has bounds of one network: give a scenario')
        observer = RelativeObserver(scenario)
        reward = self._build_reward(scenario, partial(_reward_unit, observer, self.options["objective"]))
        coder = RelativeCoder(observer, self.options["phases"])
        return Rules(scenario, coder, observer, reward, self._build_source(scenario), family)


def _reward_unit(observer: RelativeObserver, objective: str, frame: Frame) -> Array:
    """For each row: the EE that the rule expects, or for throughput the bits of a frame at 1 bit/s/Hz."""
    if objective == "efficiency":
        return observer.look(frame).usual_efficiency
    network = frame.records(observer.scenario)[:, 0]
    return np.asarray(network["bandwidth"] * network["frame_duration"])


class RisMecAnyVectorEnv(RisMecVectorEnv):
    env_class = RisMecAnyEnv
