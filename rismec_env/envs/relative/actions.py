"""Relative actions, and the maps between them and decisions."""

import math

import numpy as np
from gymnasium.spaces import Box

from rismec_env.arrays import Array
from rismec_env.decision import Decision
from rismec_env.devices import DeviceRecord
from rismec_env.devices.accounting import PLAN, PlanRecord
from rismec_env.devices.scaled import TINY, units_of
from rismec_env.envs.actions import BEAM_SPAN, ActionCoder, beam_size, changed_beam
from rismec_env.envs.decoding import clipped
from rismec_env.envs.frame import Frame
from rismec_env.envs.relative.observations import RelativeObserver, split
from rismec_env.envs.relative.plans import (
    ACTIVE,
    BACKSCATTER,
    DEVICE_PLAN,
    FRAME_PLAN,
    KINDS,
    LOCAL,
    POWER,
    RADIO_SHARE,
    REFLECTION,
    SURPLUS,
    SUSTAINED,
    DevicePlan,
    FramePlan,
    backscatter_time,
)
from rismec_env.envs.relative.rule import (
    PRICE_ITERATIONS,
    RADIO_SHARE_GAIN,
    REPAIR_PASSES,
    apply_action,
    apply_prices,
    factor,
    follow_rule,
    radio_share,
    set_prices,
    share_spare_time,
    value_slots,
)
from rismec_env.jit import kernel, subroutine
from rismec_env.propagation.antennas import align, combined, unit_beams
from rismec_env.propagation.link_weights import weighted_phases
from rismec_env.propagation.steering import Steering
from rismec_env.propagation.surface import applied_phases

ANTENNA_ROUNDS = 3  # of aligning the beam and the combiners, which start near their answer
OFFSET_POWER = 5  # an element turns by π·action^5, so that exploration noise hardly moves it
_SOLVER_NOISE = 1e-9  # of a frame: a shorter slot is a solver's way of saying 0
_BISECTIONS = 40  # far past an action's single precision
_BARELY_WANTED = 1e-9  # any action above 0 gives a slot its turn at the spare time


@subroutine
def _write_plan(record: DeviceRecord, device: DevicePlan, plan: PlanRecord) -> None:
    """From scaled units to SI."""
    units = units_of(record)
    # Giving back all of a slot can leave a rounding error below 0.
    plan.backscatter_time = max(backscatter_time(device), 0.0) * record.frame_duration
    plan.active_time = max(device.needed_to + device.extra_to, 0.0) * record.frame_duration
    plan.reflection = 1 - device.absorbed
    plan.transmit_power = device.power * units.transmit_power
    plan.cpu_frequency = min(device.local * units.frequency, record.max_cpu_frequency)
    plan.execution_time = record.frame_duration
    plan.beacon_power = record.max_beacon_power


@kernel
def _decode(records: Array, gains: Array, actions: Array, devices: Array, frame: Array, plans: Array) -> None:
    """Fill in `plans` from the last 8K columns of `actions`."""
    count = len(devices)
    for row in range(len(plans)):
        network = records[row % len(records)]
        action = actions[row, -KINDS * count :]
        set_prices(network, gains[row], devices, frame[0], PRICE_ITERATIONS)
        for k in range(count):
            for kind in range(KINDS):
                devices[k].action[kind] = clipped(action[kind * count + k])
        follow_rule(network, devices, frame[0], REPAIR_PASSES)
        for k in range(count):
            _write_plan(network[k], devices[k], plans[row, k])


@subroutine
def _action_for(ratio: float) -> float:
    """The inverse of `factor`."""
    low, high = -1.0, 1.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if factor(middle) < ratio:
            low = middle
        else:
            high = middle
    return high


@subroutine
def _share_of_frame(record: DeviceRecord, time: float) -> float:
    """A solver's near-empty slots come with any power and reflection, which rounding would then put to use."""
    share = time / record.frame_duration
    return share if share > _SOLVER_NOISE else 0.0


@subroutine
def _encode_settings(record: DeviceRecord, device: DevicePlan, frame: FramePlan, plan: PlanRecord) -> None:
    """Find all of a device's action but its time shares, and set the times that those must give."""
    units = units_of(record)
    action = device.action
    tb = _share_of_frame(record, plan.backscatter_time)
    to = _share_of_frame(record, plan.active_time)
    apply_prices(device, frame)
    action[REFLECTION] = -math.sqrt(max(1 - plan.reflection, 0.0)) if tb > 0 else 0.0
    action[POWER] = _action_for(plan.transmit_power / units.transmit_power / device.usual_power) if to > 0 else 0.0
    action[LOCAL] = -1.0  # so that SURPLUS alone sets the CPU
    action[SURPLUS] = _action_for(plan.cpu_frequency / units.frequency / device.usual_surplus)
    apply_action(record, device)

    share = to * device.active_rate / max(device.demand - device.local, TINY)
    usual_share = radio_share(device.radio_advantage, 0.0)
    action[RADIO_SHARE] = clipped((share - usual_share) / RADIO_SHARE_GAIN) if to > 0 else -1.0
    apply_action(record, device)

    device.target_time[BACKSCATTER] = tb - device.needed_tb
    device.target_time[ACTIVE] = to - device.needed_to
    device.target_time[SUSTAINED] = 0.0
    action[BACKSCATTER] = action[ACTIVE] = _BARELY_WANTED
    action[SUSTAINED] = -1.0


@kernel
def _encode(records: Array, gains: Array, plans: Array, devices: Array, frame: Array, actions: Array) -> None:
    count = len(devices)
    for row in range(len(plans)):
        network = records[row % len(records)]
        set_prices(network, gains[row], devices, frame[0], PRICE_ITERATIONS)
        spare = 1.0
        for k in range(count):
            _encode_settings(network[k], devices[k], frame[0], plans[row, k])
            spare = spare - devices[k].needed_tb - devices[k].needed_to
        value_slots(devices, frame[0])
        share_spare_time(devices, spare, True)
        for k in range(count):
            for kind in range(KINDS):
                actions[row, kind * count + k] = devices[k].action[kind]


def decode_relative(records: Array, gains: Array, actions: Array) -> Array:
    """`PLAN` records from the last 8K columns of `actions`."""
    plans = np.empty((len(gains), records.shape[1]), PLAN)
    _decode(records, gains, actions, np.zeros(records.shape[1], DEVICE_PLAN), np.zeros(1, FRAME_PLAN), plans)
    return plans


class LinkWeightCoder:
    """The phases' part: a change to each complex link weight, a turn for each element, and any change to the beam."""

    kind = "pulls"  # the env option's name for it

    def __init__(self, observer: RelativeObserver) -> None:
        self.observer = observer
        self.scenario = observer.scenario
        self.weights_size = 4 * self.scenario.num_devices
        self.own_size = self.weights_size + self.scenario.num_elements
        self.size = self.own_size + beam_size(self.scenario)

    def _steer(self, changes: Array, frame: Frame) -> Steering:
        """With antennas, the beam and the combiners follow, by the real weights that the complex ones stand for."""
        scenario = self.scenario
        look = self.observer.look(frame)
        parts = split(look.observation, scenario.num_devices, scenario.num_elements)
        link_weights = parts.link_weights + np.ascontiguousarray(changes).view(complex)
        phases = weighted_phases(parts.cascades, parts.reach, link_weights)
        if look.antennas is None:
            return Steering(phases)
        if scenario.num_elements:
            links = combined(scenario, frame.channels, phases, look.antennas.beam)
            sizes = np.abs(links.reflected)
            amplitudes = links.effective + np.square(sizes).sum(-1) / (links.effective + TINY)
            weights = np.abs(link_weights) * amplitudes / (sizes.sum(-1) + TINY)
        else:
            weights = look.antennas.weights
        return Steering(*align(scenario, frame.channels, weights, phases, look.antennas.beam, ANTENNA_ROUNDS))

    def decode(self, actions: Array, frame: Frame) -> Steering:
        actions = np.clip(actions[:, : self.size], -1, 1)
        phases, beam = self._steer(actions[:, : self.weights_size], frame)
        turns = actions[:, self.weights_size : self.own_size]
        phases = applied_phases(self.scenario, phases + np.pi * turns * np.square(np.square(turns)))
        return Steering(phases, changed_beam(self.scenario, beam, actions[:, self.own_size :] ** 3))

    def encode(self, decision: Decision, frame: Frame) -> Array:
        unchanged = np.zeros((len(decision.phases), self.weights_size))
        phases, beam = self._steer(unchanged, frame)
        turns = np.angle(np.exp(1j * (decision.phases - phases))) / np.pi
        changes = (unit_beams(self.scenario, decision.beam, len(phases)) - (0 if beam is None else beam)) / BEAM_SPAN
        pairs = np.cbrt(changes.view(float))[:, : self.size - self.own_size]
        return np.hstack([unchanged, np.sign(turns) * np.abs(turns) ** (1 / OFFSET_POWER), pairs])


class RelativeCoder(ActionCoder):
    def __init__(self, observer: RelativeObserver, phases: str) -> None:
        super().__init__(observer.scenario, "element" if phases == "pulls" else phases, "demand_first")
        if phases == "pulls":
            self.phases = LinkWeightCoder(observer)
        self.size = self.phases.size + KINDS * self.scenario.num_devices
        self.space = Box(-1.0, 1.0, (self.size,), np.float32)

    def plans_for(self, records: Array, gains: Array, actions: Array) -> Array:
        return decode_relative(records, gains, actions)

    def actions_for(self, records: Array, gains: Array, plans: Array) -> Array:
        actions = np.empty((len(plans), KINDS * plans.shape[1]))
        devices = np.zeros(plans.shape[1], DEVICE_PLAN)
        _encode(records, gains, plans, devices, np.zeros(1, FRAME_PLAN), actions)
        return actions
