"""The action spaces, and the maps between actions and decisions."""

import math
from typing import Any, Protocol

import numpy as np
from gymnasium.spaces import Box, MultiDiscrete, Space
from numpy.typing import ArrayLike

from rismec_env.arrays import Array
from rismec_env.decision import ALLOCATION_FIELDS, Decision, filled_in
from rismec_env.devices.accounting import PLAN
from rismec_env.envs import decoding
from rismec_env.envs.frame import Frame
from rismec_env.errors import InputError, require_choice
from rismec_env.propagation.antennas import unit_beams
from rismec_env.propagation.gains import power_gains
from rismec_env.propagation.steering import Steering, steer_channels
from rismec_env.propagation.surface import applied_phases
from rismec_env.scenario import Scenario
from rismec_env.simulation import simulate

BEAM_SPAN = 2.0  # a beam's entries are this times the action's


def beam_size(scenario: Scenario) -> int:
    """The action's entries for the beam: a (real, imaginary) pair for each antenna, if there are several."""
    return 2 * scenario.beacon_antennas if scenario.beacon_antennas > 1 else 0


def changed_beam(scenario: Scenario, beam: Array | None, pairs: Array) -> Array | None:
    """With no `beam` to change, the pairs are the beam."""
    if scenario.beacon_antennas == 1:
        return None
    change = BEAM_SPAN * np.ascontiguousarray(np.clip(pairs, -1, 1)).view(complex)
    return unit_beams(scenario, change if beam is None else beam + change, len(pairs))


def checked_actions(actions: ArrayLike, shape: tuple[int, ...], name: str = "the action") -> Array:
    """The actions as float64, or an error that says what is wrong with them."""
    try:
        array = np.asarray(actions).astype(float, order="C", casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of real numbers") from None
    if array.shape != shape:
        raise InputError(f"{name} has shape {array.shape}, but must have {shape}")
    if math.isnan(array.max()):
        raise InputError(f"{name} holds a NaN at {np.argwhere(np.isnan(array))[0].tolist()}")
    return array


class PhasePart(Protocol):
    """The first entries of an action, which steer the surface and the beam."""

    kind: str
    size: int

    def decode(self, actions: Array, frame: Frame) -> Steering: ...

    def encode(self, decision: Decision, frame: Frame) -> Array: ...


class PhaseCoder:
    """Phases as "element" pairs, "steered" weights or discrete "levels"."""

    def __init__(self, scenario: Scenario, kind: str) -> None:
        require_choice("phases", kind, ("element", "steered", "levels"))
        if kind == "levels" and scenario.phase_bits is None:
            raise InputError('phases="levels" needs a scenario with phase_bits')
        self.scenario = scenario
        self.kind = kind
        self.levels = 2 ** (scenario.phase_bits or 0)
        elements = scenario.num_elements
        self.beam_size = beam_size(scenario)
        self.own_size = {"element": 2 * elements, "steered": 2 * scenario.num_devices, "levels": elements}[kind]
        if kind == "levels" and self.beam_size:
            raise InputError(
                "the levels cannot hold a beam for beacon_antennas: use RisMecPhases-v0, which rounds phases"
            )
        self.size = self.own_size + self.beam_size

    def decode(self, actions: Array, frame: Frame) -> Steering:
        """The beam's (real, imaginary) pairs follow the phases' entries. After steering weights, they are changes."""
        own = actions[:, : self.own_size]
        beam_pairs = actions[:, self.own_size : self.size]
        if self.kind == "steered":
            weights = np.exp(decoding.STEERING_STEEPNESS * np.clip(own, -1, 1))
            phases, beam = steer_channels(self.scenario, frame.channels, weights)
            return Steering(applied_phases(self.scenario, phases), changed_beam(self.scenario, beam, beam_pairs))
        return Steering(self._phases(own), changed_beam(self.scenario, None, beam_pairs))

    def _phases(self, actions: Array) -> Array:
        if self.kind == "element":
            pairs = np.minimum(np.maximum(actions, -1.0), 1.0)
            return applied_phases(self.scenario, np.arctan2(pairs[:, 1::2], pairs[:, ::2]))
        if np.any((actions != np.rint(actions)) | (actions < 0) | (actions >= self.levels)):
            raise InputError(f"the action must hold whole numbers from 0 to {self.levels - 1}")
        return actions * (2 * np.pi / self.levels)

    def encode(self, decision: Decision, frame: Frame) -> Array:
        if self.kind == "steered":
            raise InputError("steering weights cannot express arbitrary phases: encode needs a per-element id")
        phases = applied_phases(self.scenario, decision.phases)
        if self.kind == "levels":
            return np.rint(phases * self.levels / (2 * np.pi)).astype(np.int64)
        beam = unit_beams(self.scenario, decision.beam, len(phases))[:, : self.beam_size // 2] / BEAM_SPAN
        return np.hstack([np.exp(1j * phases), beam]).view(float).astype(np.float32)


class ActionCoder:
    """Turns rows of actions into decisions and back. It sees the frame's estimate and nothing else."""

    space: Space[Any]

    def __init__(self, scenario: Scenario, phases: str, allocation: str) -> None:
        self.scenario = scenario
        self.allocation = allocation
        coder = PhaseCoder(scenario, phases)
        self.phases: PhasePart = coder  # subclasses put in coders of their own
        self.lay_out(self.phases.size + self.allocation_size())
        if phases == "levels":
            self.space = MultiDiscrete(np.full(self.size, coder.levels))

    def lay_out(self, size: int) -> None:
        self.size = size
        self.space = Box(-1.0, 1.0, (size,), np.float32)

    def allocation_size(self) -> int:
        require_choice("allocation", self.allocation, ("demand_first", "raw"))
        if self.phases.kind == "levels":
            raise InputError('phases="levels" is a phases-only action: use baselines:RisMecPhases-v0')
        return 5 * self.scenario.num_devices + 1

    def checked(self, actions: ArrayLike, batch_shape: tuple[int, ...]) -> Array:
        """The actions as rows of float64."""
        return checked_actions(actions, (*batch_shape, self.size)).reshape(-1, self.size)

    def decode(self, actions: Array, frame: Frame) -> Decision:
        return self.allocate(actions, self.phases.decode(actions, frame), frame)

    def allocate(self, actions: Array, steering: Steering, frame: Frame) -> Decision:
        gains = power_gains(self.scenario, frame.channels, *steering)
        plans = self.plans_for(frame.records(self.scenario), gains, actions)
        return Decision.unchecked(steering.phases, plans, steering.beam)

    def plans_for(self, records: Array, gains: Array, actions: Array) -> Array:
        plans = np.empty((len(gains), records.shape[1]), PLAN)
        decoding.decode_allocation(records, gains, actions, self.allocation == "demand_first", plans)
        return plans

    def actions_for(self, records: Array, gains: Array, plans: Array) -> Array:
        return decoding.encode_allocation(records, gains, plans, self.allocation == "demand_first")

    def encode(self, decision: Decision, frame: Frame) -> Array:
        """The nearest actions to a batch of decisions."""
        scenario = self.scenario
        records = frame.records(scenario)
        simulate(scenario, frame.channels, decision)  # refuses shapes that do not fit
        for name, usual in (("execution_time", "frame_duration"), ("beacon_power", "max_beacon_power")):
            value = getattr(decision, name)
            if value is not None and not np.allclose(np.transpose(value), records[usual][:, 0], rtol=1e-9, atol=0):
                raise InputError(f"actions fix {name} at {usual}, so this decision cannot be encoded")
        decision = filled_in(scenario, decision, len(frame.channels))
        phases = self.phases.encode(decision, frame)
        if self.size == self.phases.size:
            return phases
        gains = power_gains(scenario, frame.channels, decision.phases, decision.beam)
        plans = np.zeros(decision.reflection.shape, PLAN)
        for name in ALLOCATION_FIELDS:
            plans[name] = np.maximum(getattr(decision, name), 0)
        return np.hstack([phases, self.actions_for(records, gains, plans)]).astype(np.float32)
