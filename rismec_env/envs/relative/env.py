"""The environment for any network."""

from collections.abc import Mapping
from typing import Any

from rismec_env.envs.env import RisMecEnv, Rules
from rismec_env.envs.relative.actions import RelativeCoder
from rismec_env.envs.relative.observations import RelativeObserver
from rismec_env.envs.vector_env import RisMecVectorEnv
from rismec_env.errors import InputError, require_choice
from rismec_env.family import Family
from rismec_env.objective import Reward
from rismec_env.propagation.sources import ChannelSource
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
        for name in ("allocation", "battery"):
            if options.get(name):
                raise InputError(f"RisMecAny-v0 has one frame and an allocation of its own, so it takes no {name}")
        self.family = None
        if scenario is None:
            if options.get("channels") is not None:
                raise InputError("channels belong to one network: give its scenario too")
            sizes = 4 if num_devices is None else num_devices, 20 if num_elements is None else num_elements
            self.family = Family.of(*sizes, ranges)
        elif (num_devices, num_elements, ranges) != (None, None, None):
            raise InputError(
                "num_devices, num_elements and ranges describe a family, so they do not go with a scenario"
            )
        super().__init__(scenario if self.family is None else self.family.template, phases=phases, **options)

    def _build_rules(self, scenario: Scenario) -> Rules:
        options, observer = self.options, RelativeObserver(scenario)
        source = ChannelSource(
            scenario, options["channels"], options["split"], options["channel_axes"], options["channel_links"]
        )
        family = self.family if self.family is not None and scenario is self.family.template else None
        reward = Reward(scenario, options["objective"], False)
        if family is not None and options["objective"] == "vector":
            raise InputError('the "vector" objective has bounds of one network: give a scenario')
        return Rules(scenario, RelativeCoder(observer, options["phases"]), observer, reward, source, family)

    def reward(self, frame: Any, outcome: Any) -> Any:
        observer: Any = self.rules.observer
        if self.options["objective"] == "efficiency":
            return self.rules.reward(outcome, observer.look(frame).usual_efficiency)
        records = frame.records(self.rules.scenario)[:, 0]
        return self.rules.reward(outcome, records["bandwidth"] * records["frame_duration"])


class RisMecAnyVectorEnv(RisMecVectorEnv):
    env_class = RisMecAnyEnv
