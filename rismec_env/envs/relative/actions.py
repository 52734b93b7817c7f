"""Relative actions, and the maps between them and decisions."""

import math

import numpy as np
from gymnasium.spaces import Box

from rismec_env.decision import Decision
from rismec_env.devices.accounting import PLAN
from rismec_env.devices.scaled import TINY, units_of
from rismec_env.envs.actions import BEAM_SPAN, ActionCoder, changed_beam
from rismec_env.envs.decoding import clipped
from rismec_env.envs.frame import Frame
from rismec_env.envs.relative.observations import RelativeObserver, split
from rismec_env.envs.relative.plans import (
    ACTIVE,
    BRIGHT,
    DEVICE_PLAN,
    FRAME_PLAN,
    KINDS,
    LOCAL,
    POWER,
    RADIO_SHARE,
    REFLECTION,
    SURPLUS,
    SUSTAINED,
    backscatter_time,
)
from rismec_env.envs.relative.rule import (
    REHEARSALS,
    REPAIRS,
    apply_prices,
    factor,
    follow_rule,
    radio_share,
    set_prices,
    wish,
)
from rismec_env.envs.relative.slots import appraise_slots, share_spare_time
from rismec_env.jit import Array, kernel, subroutine
from rismec_env.propagation.antennas import align, combined, unit_beams
from rismec_env.propagation.pulls import pulled_phases
from rismec_env.propagation.steering import Steering
from rismec_env.propagation.surface import applied_phases

ANTENNA_ROUNDS = 3
CRUMB = 1e-9  # of a frame
OFFSET_POWER = 5  # an element turns by π·action^5, so that exploration noise hardly moves it


@kernel
def _decode(records: Array, gains: Array, actions: Array, devices: Array, frame: Array, plans: Array) -> None:
    """Fill in `plans` from the last 8K columns of `actions`."""
    count = len(devices)
    for row in range(len(plans)):
        network, action = records[row % len(records)], actions[row, -KINDS * count :]
        set_prices(network, gains[row], devices, frame[0], REHEARSALS)
        for k in range(count):
            for kind in range(KINDS):
                devices[k].action[kind] = clipped(action[kind * count + k])
        follow_rule(network, devices, frame[0], REPAIRS)
        for k in range(count):
            record, device, plan, units = network[k], devices[k], plans[row, k], units_of(network[k])
            # Giving back all of a slot can leave a rounding error below 0.
            plan.backscatter_time = max(backscatter_time(device), 0.0) * record.frame_duration
            plan.active_time = max(device.needed_to + device.extra_to, 0.0) * record.frame_duration
            plan.reflection, plan.transmit_power = 1 - device.absorbed, device.power * units.transmit_power
            plan.cpu_frequency = min(device.local * units.frequency, record.max_cpu_frequency)
            plan.execution_time, plan.beacon_power = record.frame_duration, record.max_beacon_power


@subroutine
def _action_for(ratio: float) -> float:
    """The inverse of `factor`."""
    low, high = -1.0, 1.0
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (middle, high) if factor(middle) < ratio else (low, middle)
    return high


@kernel
def _encode(records: Array, gains: Array, plans: Array, devices: Array, frame: Array, actions: Array) -> None:
    count = len(devices)
    for row in range(len(plans)):
        network, spare = records[row % len(records)], 1.0
        set_prices(network, gains[row], devices, frame[0], REHEARSALS)
        for k in range(count):
            device, plan, units, duration = devices[k], plans[row, k], units_of(network[k]), network[k].frame_duration
            action, tb, to = device.action, plan.backscatter_time / duration, plan.active_time / duration
            # A solver's crumbs of time come with any power and reflection, which rounding would then put to use.
            tb, to = tb * (tb > CRUMB), to * (to > CRUMB)
            apply_prices(device, frame[0])
            action[REFLECTION] = -math.sqrt(max(1 - plan.reflection, 0.0)) if tb > 0 else 0.0
            action[POWER] = (
                _action_for(plan.transmit_power / units.transmit_power / device.usual_power) if to > 0 else 0.0
            )
            action[LOCAL], action[SURPLUS] = (
                -1.0,
                _action_for(plan.cpu_frequency / units.frequency / device.usual_surplus),
            )
            wish(network[k], device)
            share = to * device.active_rate / max(device.demand - device.local, TINY)
            action[RADIO_SHARE] = clipped((share - radio_share(device.lean, 0.0)) / 4) if to > 0 else -1.0
            wish(network[k], device)
            device.target[BRIGHT], device.target[ACTIVE] = tb - device.needed_tb, to - device.needed_to
            device.target[SUSTAINED], spare = 0.0, spare - device.needed_tb - device.needed_to
            action[BRIGHT], action[ACTIVE], action[SUSTAINED] = 1e-9, 1e-9, -1.0
        appraise_slots(devices, frame[0])
        share_spare_time(devices, frame[0], spare, True)
        for k in range(count):
            for kind in range(KINDS):
                actions[row, kind * count + k] = devices[k].action[kind]


def decode_relative(records: Array, gains: Array, actions: Array) -> Array:
    """`PLAN` records from the last 8K columns of `actions`."""
    plans = np.empty((len(gains), records.shape[1]), PLAN)
    _decode(records, gains, actions, np.zeros(records.shape[1], DEVICE_PLAN), np.zeros(1, FRAME_PLAN), plans)
    return plans


class PullCoder:
    """The phases' part: a change to each link's complex pull, a turn for each element, and any change to the beam."""

    kind = "pulls"

    def __init__(self, observer: RelativeObserver) -> None:
        self.observer, self.scenario = observer, observer.scenario
        self.pairs = 4 * self.scenario.num_devices
        self.own_size, antennas = self.pairs + self.scenario.num_elements, self.scenario.beacon_antennas
        self.size = self.own_size + 2 * antennas * (antennas > 1)

    def _pulled(self, changes: Array, frame: Frame) -> Steering:
        """With antennas, the beam and the combiners then follow, by the weights that the pulls stand for."""
        scenario, look = self.scenario, self.observer.look(frame)
        parts = split(look.observation, scenario.num_devices, scenario.num_elements)
        pulls = parts.pulls + np.ascontiguousarray(changes).view(complex)
        phases = pulled_phases(parts.cascades, parts.reach, pulls)
        if look.antennas is None:
            return Steering(phases)
        found = combined(scenario, frame.channels, phases, look.antennas.beam)
        sizes = np.abs(found.reflected)
        weights = (
            np.abs(pulls)
            * (found.effective + np.square(sizes).sum(-1) / (found.effective + TINY))
            / (sizes.sum(-1) + TINY)
        )
        weights = weights if scenario.num_elements else look.antennas.weights
        return Steering(*align(scenario, frame.channels, weights, phases, look.antennas.beam, ANTENNA_ROUNDS))

    def decode(self, actions: Array, frame: Frame) -> Steering:
        actions = np.clip(actions[:, : self.size], -1, 1)
        (phases, beam), turns = self._pulled(actions[:, : self.pairs], frame), actions[:, self.pairs : self.own_size]
        phases = applied_phases(self.scenario, phases + np.pi * turns * np.square(np.square(turns)))
        return Steering(phases, changed_beam(self.scenario, beam, actions[:, self.own_size :] ** 3))

    def encode(self, decision: Decision, frame: Frame) -> Array:
        unchanged = np.zeros((len(decision.phases), self.pairs))
        phases, beam = self._pulled(unchanged, frame)
        turns = np.angle(np.exp(1j * (decision.phases - phases))) / np.pi
        changes = (unit_beams(self.scenario, decision.beam, len(phases)) - (0 if beam is None else beam)) / BEAM_SPAN
        pairs = np.cbrt(changes.view(float))[:, : self.size - self.own_size]
        return np.hstack([unchanged, np.sign(turns) * np.abs(turns) ** (1 / OFFSET_POWER), pairs])


class RelativeCoder(ActionCoder):
    def __init__(self, observer: RelativeObserver, phases: str) -> None:
        super().__init__(observer.scenario, "element" if phases == "pulls" else phases, "demand_first")
        if phases == "pulls":
            self.phases = PullCoder(observer)
        self.size = self.phases.size + KINDS * self.scenario.num_devices
        self.space = Box(-1.0, 1.0, (self.size,), np.float32)

    def plans_for(self, records: Array, gains: Array, actions: Array) -> Array:
        return decode_relative(records, gains, actions)

    def actions_for(self, records: Array, gains: Array, plans: Array) -> Array:
        actions, devices = np.empty((len(plans), KINDS * plans.shape[1])), np.zeros(plans.shape[1], DEVICE_PLAN)
        _encode(records, gains, plans, devices, np.zeros(1, FRAME_PLAN), actions)
        return actions
