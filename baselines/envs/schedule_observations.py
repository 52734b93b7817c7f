"""What an agent that sets prices sees. Nothing has a unit, and no size depends on the surface or the antennas."""

import numpy as np

from baselines.queues.units import focused_bits, frame_bits, frame_harvest, steered_gains, typical_units
from rismec_env import Scenario
from rismec_env.envs.episode_kinds.queue import QUEUES, queue_state
from rismec_env.envs.episode_kinds.queue_rules import deadlines, drop_prices
from rismec_env.envs.frame import Frame
from rismec_env.envs.observations import OBSERVATION_LIMIT, Observer
from rismec_env.jit import Array
from rismec_env.propagation.movement import devices_move
from rismec_env.propagation.path_loss import layout_of

# The parts after `queue`, each with an entry for each device. docs/queues.md says what they are.
CHANGING_PARTS = ("best_rate", "shared_rate", "harvest", "charge", "stored", "frames_left", "arrivals_left")
CONSTANT_PARTS = ("load", "mean_harvest", "drop_price", "burst_share", "roaming")


class ScheduleObserver(Observer):
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.kind = QUEUES
        self.units = typical_units(scenario)
        self._constants = self._constant_parts()
        sizes = {"queue": QUEUES.observation_sizes(scenario)["queue"]}
        self.lay_out(sizes | dict.fromkeys((*CHANGING_PARTS, *CONSTANT_PARTS), scenario.num_devices))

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
            "arrivals_left": np.minimum((scenario.num_frames - deadline - frame.number) / deadline, 1),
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
