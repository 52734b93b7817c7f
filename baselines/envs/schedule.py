"""The env with queues and deadlines in which the agent sets prices, and each frame is solved at them."""

from types import SimpleNamespace
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box

from baselines.envs.schedule_observations import ScheduleObserver
from baselines.queues.priced import require_concave
from baselines.queues.schedulers import solve_at_prices
from baselines.queues.units import typical_units, usual_charge_price
from baselines.solution import Multipliers
from rismec_env import Decision, InputError, RisMecVectorEnv, Scenario
from rismec_env.envs.actions import ActionCoder
from rismec_env.envs.env import Rules
from rismec_env.envs.episode_kinds.queue import queue_state
from rismec_env.envs.episode_kinds.queue_rules import deadlines
from rismec_env.envs.frame import Frame
from rismec_env.envs.queue_env import RisMecQueueEnv
from rismec_env.jit import Array
from rismec_env.scenario import ScenarioLike

PARTS_PER_AGE = 2  # each half of an age's bits has a price, so that a frame can serve some of them
# A bit's price is the usual one times exp(PRICE_SPAN · action). Under overload a waiting bit is worth nearly a dropped
# one, which on the default network is about 90 times the usual price.
PRICE_SPAN = 4.5
CHARGE_SPAN = 4.0  # the same for a stored joule, which is worth next to nothing unless the battery is about to run out
BIT_ENTRIES, CHARGE_ENTRY = slice(-1), -1  # of a device's action


class PriceCoder(ActionCoder):
    """For each device in turn: the prices of its waiting bits, oldest first, and then that of its stored energy."""

    def __init__(self, scenario: Scenario) -> None:
        require_concave(scenario, "RisMecSchedule-v0")
        self.scenario = scenario
        self.allocation = "priced"
        self.phases = SimpleNamespace(kind="solved", size=0)
        bit_entries = PARTS_PER_AGE * (int(deadlines(scenario).max()) - 1)
        self.spans = np.array([PRICE_SPAN] * bit_entries + [CHARGE_SPAN])  # of each entry of one device
        self.usual_prices = np.full((scenario.num_devices, len(self.spans)), usual_charge_price(scenario))
        self.usual_prices[:, BIT_ENTRIES] = typical_units(scenario).price[:, None]
        self.size = self.usual_prices.size
        self.space = Box(-1.0, 1.0, (self.size,), np.float32)
        self.last_multipliers: Multipliers | None = None  # of the frame that was decoded last

    def prices(self, actions: Array) -> Array:
        """In J for a bit or for a stored joule: (rows, K, entries)."""
        by_device = np.clip(actions, -1, 1).reshape(len(actions), *self.usual_prices.shape)
        return np.asarray(self.usual_prices * np.exp(self.spans * by_device))

    def waiting_offers(self, frame: Frame) -> Array:
        """The bits that each entry but a device's last one prices."""
        return np.repeat(queue_state(frame).queue[..., 1:] / PARTS_PER_AGE, PARTS_PER_AGE, axis=-1)

    def decode(self, actions: Array, frame: Frame) -> Decision:
        prices = self.prices(actions)
        offers = self.waiting_offers(frame)
        solution = solve_at_prices(self.scenario, frame, offers, prices[..., BIT_ENTRIES], prices[..., CHARGE_ENTRY])
        self.last_multipliers = solution.multipliers
        decision: Decision = solution.decision
        return decision

    def encode(self, decision: Decision, frame: Frame) -> Array:
        raise InputError("prices cannot express an arbitrary decision: use RisMecQueue-v0 with phases='element'")


class RisMecScheduleEnv(RisMecQueueEnv):
    """The agent says what each waiting bit and each stored joule is worth, and `solve_priced` does the rest.

    >>> env = gymnasium.make("baselines:RisMecSchedule-v0")
    >>> env.action_space.shape
    (28,)

    At the action 0 a bit is worth what one usually costs, whatever its age. So a device is served when that is cheaper
    than usual, or when its bits are due. docs/queues.md has the layouts and the usual cost. The reward and the
    other arguments are those of `RisMecQueueEnv`.
    """

    def __init__(self, scenario: ScenarioLike = None, **options: Any) -> None:
        for name in ("phases", "allocation"):
            if name in options:
                raise InputError(f"this env solves for the phases and the allocation, so it takes no {name} option")
        super().__init__(scenario, **options)

    def _build_rules(self, scenario: Scenario) -> Rules:
        reward = self._build_reward(scenario)
        return Rules(scenario, PriceCoder(scenario), ScheduleObserver(scenario), reward, self._build_source(scenario))


class RisMecScheduleVectorEnv(RisMecVectorEnv):
    env_class = RisMecScheduleEnv


ID = "RisMecSchedule-v0"
gymnasium.register(ID, f"{__name__}:RisMecScheduleEnv", vector_entry_point=f"{__name__}:RisMecScheduleVectorEnv")
