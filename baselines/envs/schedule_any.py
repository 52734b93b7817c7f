"""`RisMecSchedule-v0` for any network: a family of queue networks to train on, and what tells them apart."""

from collections.abc import Callable, Mapping
from typing import Any

import gymnasium
import numpy as np

from baselines.envs.schedule import PriceCoder, RisMecScheduleEnv, ScheduleObserver
from baselines.queues.priced import solve_priced
from baselines.queues.units import (
    USUAL_CHARGE_PRICE,
    cpu_frequency,
    local_price,
    radio_price,
    typical_units,
    usual_charge_price,
)
from rismec_env import RisMecVectorEnv, Scenario
from rismec_env.arrays import Array
from rismec_env.devices.scaled import TINY
from rismec_env.envs.env import Rules
from rismec_env.envs.episode_kinds.queue import drop_prices
from rismec_env.envs.episodes import Episodes
from rismec_env.family import QueueFamily
from rismec_env.propagation.fading import fading_of
from rismec_env.propagation.sources import stream
from rismec_env.scenario import ScenarioLike

ID = "RisMecScheduleAny-v0"
FURTHER_PARTS = (
    *("backscatter_price", "local_price", "radio_price", "cpu_load", "capacity", "usual_charge_price"),
    *("mean_price", "double_load_price", "fourfold_load_price", "price_spread", "energy_price"),
)
ADDED_FRAMES = 2  # a frame's gain in stored energy has a price up to the usual energy of so many frames of arrivals
# The last five parts come from solving frames of the network, at these multiples of its mean arrivals.
SOLVED_LOADS = (1, 2, 4)
SOLVED_DRAWS = 32  # for each load. They take about a tenth of the time of the episodes that training plays on a network
# A multiplier can be 0 or huge, and would then rule a geometric mean.
LEAST_BIT_PRICE = 1e-3  # over the usual one
ENERGY_PRICE_RANGE = (1e-3, 1e3)
DEVICE_RANGE = DEADLINE_RANGE = (2, 8)
ELEMENT_CHOICES = (8, 11, 15, 20, 28, 40, 64)  # larger surfaces take longer to solve, and look much the same


class WidePriceCoder(PriceCoder):
    """Where bits are cheap, a dropped one costs thousands of times the usual price."""

    price_span = 8.0
    charge_span = 7.0

    def __init__(self, scenario: Scenario) -> None:
        """A price on a whole battery would pay for slots that store far more than a lightly loaded device can use."""
        super().__init__(scenario)
        self.most_added = ADDED_FRAMES * typical_units(scenario).price * scenario.per_device("arrival_bits")


class AnyScheduleObserver(ScheduleObserver):
    """It also tells what each way of serving a bit costs, since another is the cheapest in another network."""

    def _constant_parts(self) -> dict[str, Array]:
        scenario = self.scenario
        units = self.units
        further = (
            units.energy / units.bits / units.price,
            local_price(scenario) / units.price,
            radio_price(scenario) / units.price,
            cpu_frequency(scenario) / np.maximum(scenario.per_device("max_cpu_frequency"), 1),
            scenario.per_device("battery_capacity") / units.energy,
            np.full(scenario.num_devices, usual_charge_price(scenario) / USUAL_CHARGE_PRICE),
            *self._solved_prices(),
        )
        return super()._constant_parts() | dict(zip(FURTHER_PARTS, further, strict=True))

    def _solved_prices(self) -> list[Array]:
        """What a device's last bit and last joule are worth when all devices share a frame, with empty batteries."""
        scenario = self.scenario
        rng = stream("train", 0, 0, 2)  # fixed, so that a network looks the same under every seed
        draws = fading_of(scenario)[0].draw(rng, SOLVED_DRAWS)
        channels = draws[np.tile(np.arange(SOLVED_DRAWS), len(SOLVED_LOADS))]
        amounts = np.outer(np.repeat(SOLVED_LOADS, SOLVED_DRAWS), scenario.per_device("arrival_bits"))
        dropping = drop_prices(scenario)
        solution = solve_priced(scenario, channels, amounts[..., None], dropping[:, None], initial_energy=0, jobs=1)
        assert solution.multipliers is not None
        of_bits = np.minimum(solution.multipliers.bits, dropping) / np.maximum(self.units.price, TINY)
        log_prices = np.log(np.maximum(of_bits, LEAST_BIT_PRICE)).reshape(len(SOLVED_LOADS), SOLVED_DRAWS, -1)
        log_energy_prices = np.log(np.clip(solution.multipliers.energy[:SOLVED_DRAWS], *ENERGY_PRICE_RANGE))
        return [*np.exp(log_prices.mean(1)), log_prices[0].std(0), np.exp(log_energy_prices.mean(0))]


def with_other_sizes(ranges: Mapping[str, Any], rng: np.random.Generator) -> QueueFamily:
    """The family under `ranges`, with each size drawn that they do not fix."""
    devices, deadline = (int(rng.integers(*ends, endpoint=True)) for ends in (DEVICE_RANGE, DEADLINE_RANGE))
    return QueueFamily.of(devices, int(rng.choice(ELEMENT_CHOICES)), {"deadline": deadline, **ranges})


class RisMecScheduleAnyEnv(RisMecScheduleEnv):
    """`RisMecSchedule-v0` with a wider range of prices, and further constants in the observation.

    >>> env = gymnasium.make("baselines:RisMecScheduleAny-v0", num_devices=3, ranges={"deadline": 2})
    >>> env.action_space.shape
    (9,)

    With a `scenario` it plays that network. Without, each episode is a new network with `num_devices` devices (4) and
    `num_elements` elements (20), from `rismec_env.family.QUEUE_RANGES` as changed by `ranges`. The envs of a batch
    share their network.
    """

    price_coder_class = WidePriceCoder
    observer_class = AnyScheduleObserver
    # Training sets it, to draw from other sizes than the family's, for a learner that takes observations of any size.
    draw_network: Callable[[np.random.Generator], Scenario] | None = None

    def __init__(
        self,
        scenario: ScenarioLike = None,
        *,
        num_devices: int | None = None,
        num_elements: int | None = None,
        ranges: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        self.family = QueueFamily.of_env(scenario, num_devices, num_elements, ranges)
        self._drawn = self.family and self.family.template  # the family's network that is being played
        super().__init__(self._drawn or scenario, **options)

    def _build_rules(self, scenario: Scenario) -> Rules:
        return super()._build_rules(scenario)._replace(family=self.family if scenario is self._drawn else None)

    def _episodes_for(self, rules: Rules) -> Episodes:
        """The solver takes one network at a time, so `begin` draws it."""
        return super()._episodes_for(rules._replace(family=None))

    def begin(self, rng: np.random.Generator, count: int, options: dict[str, Any] | None = None) -> Array:
        if family := self._next_rules.family:
            self._drawn = (self.draw_network or family.network)(rng)
            self._move_on_to(self._drawn)
        return super().begin(rng, count, options)


class RisMecScheduleAnyVectorEnv(RisMecVectorEnv):
    env_class = RisMecScheduleAnyEnv


gymnasium.register(ID, f"{__name__}:RisMecScheduleAnyEnv", vector_entry_point=f"{__name__}:RisMecScheduleAnyVectorEnv")
