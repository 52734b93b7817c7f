"""The env with queues and deadlines in which the agent sets prices, and each frame is solved at them."""

from types import SimpleNamespace
from typing import Any, cast

import gymnasium
import numpy as np
from gymnasium.spaces import Box

from baselines.queues.priced import require_concave
from baselines.queues.schedulers import solve_at_prices
from baselines.queues.units import (
    focused_bits,
    frame_bits,
    frame_harvest,
    steered_gains,
    typical_units,
    usual_charge_price,
)
from baselines.solution import Multipliers
from rismec_env import Decision, InputError, RisMecVectorEnv, Scenario
from rismec_env.arrays import Array
from rismec_env.envs.actions import ActionCoder, PhasePart
from rismec_env.envs.env import Rules
from rismec_env.envs.episode_kinds.queue import QUEUES, TASKS, deadlines, drop_prices, last_arrivals, queue_state
from rismec_env.envs.frame import Frame
from rismec_env.envs.observations import OBSERVATION_LIMIT, Observer
from rismec_env.envs.queue_env import RisMecQueueEnv
from rismec_env.propagation.movement import devices_move
from rismec_env.propagation.path_loss import layout_of
from rismec_env.scenario import ScenarioLike

PARTS_PER_AGE = 2  # each half of an age's bits has a price, so that a frame can serve some of them
# A bit's price is the usual one times exp(PRICE_SPAN · action). Under overload a waiting bit is worth nearly a dropped
# one, which on the default network is about 90 times the usual price.
PRICE_SPAN = 4.5
CHARGE_SPAN = 4.0  # the same for a stored joule, which is worth next to nothing unless the battery is about to run out
BIT_ENTRIES, CHARGE_ENTRY = slice(-1), -1  # of a device's action
# The observation's parts after `queue`, each with an entry for each device. docs/queues.md says what they are.
CHANGING_PARTS = ("best_rate", "shared_rate", "harvest", "charge", "stored", "frames_left", "arrivals_left")
CONSTANT_PARTS = ("load", "mean_harvest", "drop_price", "burst_share", "roaming")


def entries_per_device(scenario: Scenario) -> int:
    return PARTS_PER_AGE * (int(deadlines(scenario).max()) - 1) + 1


class PriceCoder(ActionCoder):
    """For each device in turn: the prices of its waiting bits, oldest first, and then that of its stored energy."""

    price_span = PRICE_SPAN
    charge_span = CHARGE_SPAN

    def __init__(self, scenario: Scenario) -> None:
        require_concave(scenario, "RisMecSchedule-v0")
        self.scenario = scenario
        self.most_added: Array | float = np.inf  # the joules that a battery can gain at its price in one frame
        self.allocation = "priced"
        self.phases = cast(PhasePart, SimpleNamespace(kind="solved", size=0))  # never decoded
        bit_entries = entries_per_device(scenario) - 1
        self.spans = np.array([self.price_span] * bit_entries + [self.charge_span])  # of each entry of one device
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
        solution = solve_at_prices(
            self.scenario, frame, offers, prices[..., BIT_ENTRIES], prices[..., CHARGE_ENTRY], self.most_added
        )
        self.last_multipliers = solution.multipliers
        decision: Decision = solution.decision
        return decision

    def encode(self, decision: Decision, frame: Frame) -> Array:
        raise InputError("prices cannot express an arbitrary decision: use RisMecQueue-v0 with phases='element'")


class ScheduleObserver(Observer):
    """What an agent that sets prices sees. Nothing has a unit, and no size depends on the surface or the antennas."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.kind = QUEUES
        self.units = typical_units(scenario)
        self._constants = self._constant_parts()
        sizes = {"queue": QUEUES.observation_sizes(scenario)["queue"]}
        self.lay_out(sizes | dict.fromkeys((*CHANGING_PARTS, *self._constants), scenario.num_devices))

    def could_give(self, observations: Array) -> bool:
        return bool(np.all(observations >= 0))

    def observe(self, frame: Frame) -> Array:
        observation = np.empty((len(frame.channels), *self.space.shape), np.float32)
        for name, values in (self._changing_parts(frame) | self._constants).items():
            observation[:, self.parts[name]] = np.clip(values, 0, OBSERVATION_LIMIT)
        return observation

    def _changing_parts(self, frame: Frame) -> dict[str, Array]:
        scenario = self.scenario
        units = self.units
        state = queue_state(frame)
        shared = steered_gains(scenario, frame.channels, np.ones(scenario.num_devices))
        common = QUEUES.observe(scenario, frame)
        deadline = deadlines(scenario)
        return {
            "queue": (state.queue / units.bits[:, None]).reshape(len(state.queue), -1),
            "best_rate": focused_bits(scenario, frame.channels) / units.bits,
            "shared_rate": frame_bits(scenario, shared) / units.bits,
            "harvest": frame_harvest(scenario, shared) / units.energy,
            "charge": common["charge"],
            "stored": state.initial_energy / units.energy,
            "frames_left": common["frames_left"],
            "arrivals_left": np.minimum((last_arrivals(scenario, scenario.num_frames) - frame.number) / deadline, 1),
        }

    def _constant_parts(self) -> dict[str, Array]:
        scenario = self.scenario
        units = self.units
        layout = layout_of(scenario)
        radius = scenario.roaming_radius if devices_move(scenario) else 0.0
        return {
            "load": scenario.per_device("arrival_bits") / units.bits,
            "mean_harvest": units.harvest / units.energy,
            "drop_price": drop_prices(scenario) / units.price,
            "burst_share": scenario.per_device("burst_share"),
            "roaming": radius / np.linalg.norm(layout.devices - layout.beacon, axis=-1),
        }


class RisMecScheduleEnv(RisMecQueueEnv):
    """The agent says what each waiting bit and each stored joule is worth, and `solve_priced` does the rest.

    >>> env = gymnasium.make("baselines:RisMecSchedule-v0")
    >>> env.action_space.shape
    (28,)

    At the action 0 a bit is worth what one usually costs, whatever its age. So a device is served when that is cheaper
    than usual, or when its bits are due. docs/queues.md has the layouts and the usual cost. The reward and the
    other arguments are those of `RisMecQueueEnv`.
    """

    price_coder_class = PriceCoder
    observer_class = ScheduleObserver

    def __init__(self, scenario: ScenarioLike = None, **options: Any) -> None:
        for name in ("phases", "allocation"):
            if name in options:
                raise InputError(f"this env solves for the phases and the allocation, so it takes no {name} option")
        super().__init__(scenario, **options)

    def _build_rules(self, scenario: Scenario) -> Rules:
        reward = self._build_reward(scenario)
        coder, observer = self.price_coder_class(scenario), self.observer_class(scenario)
        return Rules(scenario, coder, observer, reward, self._build_source(scenario))

    def _move_on_to(self, scenario: Scenario) -> None:
        """For an env that chooses a network for each episode."""
        replicas = self.episodes.replicas
        self.adopt(self.rules_for(scenario))
        self.episodes.replicas = replicas


class RisMecScheduleVectorEnv(RisMecVectorEnv):
    env_class = RisMecScheduleEnv


class RisMecScheduleTasksEnv(RisMecScheduleEnv):
    """Trains one agent for the five shipped tasks: each reset moves on to the next, and a seed starts afresh."""

    def __init__(self, scenario: ScenarioLike = None, **options: Any) -> None:
        super().__init__(scenario, **options)
        self.scenarios = tuple(map(Scenario.load, TASKS))
        self._chosen = self.scenarios[0]
        self._rng: np.random.Generator | None = None
        self._turn = 0

    def begin(self, rng: np.random.Generator, count: int, options: dict[str, Any] | None = None) -> Array:
        if self._next_rules.scenario != self._chosen:
            raise InputError("this env chooses its own scenarios: use RisMecSchedule-v0 to play yours")
        self._turn = self._turn + 1 if rng is self._rng else 0
        self._rng = rng
        self._chosen = self.scenarios[self._turn % len(self.scenarios)]
        self._move_on_to(self._chosen)
        return super().begin(rng, count, options)


class RisMecScheduleTasksVectorEnv(RisMecVectorEnv):
    env_class = RisMecScheduleTasksEnv


ID = "RisMecSchedule-v0"
TASKS_ID = "RisMecScheduleTasks-v0"
for _id in (ID, TASKS_ID):
    _stem = f"{__name__}:{_id.removesuffix('-v0')}"
    gymnasium.register(_id, f"{_stem}Env", vector_entry_point=f"{_stem}VectorEnv")
