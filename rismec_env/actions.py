"""The action spaces, and the maps between actions and decisions."""

import math
from typing import Any

import numpy as np
from gymnasium.spaces import Box, MultiDiscrete, Space

from rismec_env.channels import links
from rismec_env.decision import Decision, from_plan, plan_of
from rismec_env.errors import InputError, require_choice
from rismec_env.frame import Frame
from rismec_env.jit import Array
from rismec_env.kernels import decoding
from rismec_env.kernels.physics import power_gains
from rismec_env.model import cascade_form, frame_bounds, simulate
from rismec_env.scenario import Scenario


class PhaseCoder:
    """The phases' part of an action: "element" pairs, "steered" weights or discrete "levels"."""

    def __init__(self, scenario: Scenario, kind: str) -> None:
        require_choice("phases", kind, ("element", "steered", "levels"))
        if kind == "levels" and scenario.phase_bits is None:
            raise InputError('phases="levels" needs a scenario with phase_bits')
        self.scenario, self.kind = scenario, kind
        self.levels = 2 ** (scenario.phase_bits or 0)
        elements = scenario.num_elements
        self.size = {"element": 2 * elements, "steered": 2 * scenario.num_devices, "levels": elements}[kind]

    def decode(self, actions: Array, frame: Frame) -> Array:
        if self.kind == "element":
            return decoding.pair_phases(self.scenario._table, actions, self.scenario.num_elements)
        if self.kind == "levels":
            if np.any((actions != np.rint(actions)) | (actions < 0) | (actions >= self.levels)):
                raise InputError(f"the action must hold whole numbers from 0 to {self.levels - 1}")
            return actions * (2 * np.pi / self.levels)
        weights = np.exp(decoding.STEERING_STEEPNESS * np.clip(actions[:, : self.size], -1, 1))
        return decoding.steered_phases(self.scenario._table, *cascade_form(frame.channels), weights)

    def encode(self, phases: Array) -> Array:
        if self.kind == "steered":
            raise InputError("steering weights cannot express arbitrary phases: encode needs a per-element id")
        levels = np.rint(phases * self.levels / (2 * np.pi)).astype(np.int64) % self.levels
        if self.kind == "levels":
            return levels
        if self.scenario.phase_bits:
            phases = levels * (2 * np.pi / self.levels)
        return np.stack([np.cos(phases), np.sin(phases)], -1).reshape(len(phases), -1).astype(np.float32)


class ActionCoder:
    """Turns rows of actions into decisions and back. It sees the frame's estimate and nothing else."""

    def __init__(self, scenario: Scenario, phases: str, allocation: str) -> None:
        self.scenario, self.allocation = scenario, allocation
        self.phases = PhaseCoder(scenario, phases)
        self.size = self.phases.size + self.allocation_size()
        self.space: Space[Any] = Box(-1.0, 1.0, (self.size,), np.float32)
        if phases == "levels":
            self.space = MultiDiscrete(np.full(self.size, self.phases.levels))

    def allocation_size(self) -> int:
        require_choice("allocation", self.allocation, ("demand_first", "raw"))
        if self.phases.kind == "levels":
            raise InputError('phases="levels" is a phases-only action: use baselines:RisMecPhases-v0')
        return 5 * self.scenario.num_devices + 1

    def checked(self, actions: Any, batch_shape: tuple[int, ...]) -> Array:
        """The actions as rows of float64, or an error that says what is wrong with them."""
        try:
            array = np.asarray(actions).astype(float, order="C", casting="same_kind")
        except (TypeError, ValueError):
            raise InputError("the action must be an array of real numbers") from None
        if array.shape != (*batch_shape, self.size):
            raise InputError(f"the action has shape {array.shape}, but must have {(*batch_shape, self.size)}")
        if math.isnan(array.max()):
            raise InputError(f"the action holds a NaN at {np.argwhere(np.isnan(array))[0].tolist()}")
        return array.reshape(-1, self.size)

    def decode(self, actions: Array, frame: Frame) -> Decision:
        phases = self.phases.decode(actions, frame)
        return from_plan(phases, self.decode_allocation(actions, phases, frame))

    def decode_allocation(self, actions: Array, phases: Array, frame: Frame) -> Array:
        table = self.scenario._table
        gains = power_gains(table, *links(frame.channels), phases)
        stored, demand = frame_bounds(self.scenario, (len(actions),), frame.initial_energy, frame.min_bits)
        demand_first = self.allocation == "demand_first"
        return decoding.decode_allocation(table, gains, actions, self.phases.size, stored, demand, demand_first)

    def encode(self, decision: Decision, frame: Frame) -> Array:
        """The nearest actions to a batch of decisions."""
        scenario, count = self.scenario, len(frame.channels)
        simulate(scenario, frame.channels, decision)  # refuses shapes that do not fit
        for name, usual in (("execution_time", "frame_duration"), ("beacon_power", "max_beacon_power")):
            value = getattr(decision, name)
            if value is not None and not np.allclose(value, getattr(scenario, usual), rtol=1e-9, atol=0):
                raise InputError(f"actions fix {name} at {usual}, so this decision cannot be encoded")
        phases = np.broadcast_to(decision.phases, (count, scenario.num_elements)).copy()
        if self.size == self.phases.size:
            return self.phases.encode(phases)
        plan = np.array([np.broadcast_to(row, (count, scenario.num_devices)) for row in plan_of(decision)])
        allocation = self._encode_allocation(np.maximum(plan, 0), phases, frame)
        return np.concatenate([self.phases.encode(phases), allocation], axis=1).astype(np.float32)

    def _encode_allocation(self, plan: Array, phases: Array, frame: Frame) -> Array:
        table, duration = self.scenario._table, self.scenario.frame_duration
        tb, to, rho, p, f = plan
        rho = np.where(tb > 1e-7 * duration, np.minimum(rho, 1), 1.0)  # an unused slot's ρ means nothing
        needed = np.zeros_like(tb)
        if self.allocation == "demand_first":
            g, h = power_gains(table, *links(frame.channels), phases)
            demand = np.broadcast_to(frame_bounds(self.scenario, (len(tb),), None, frame.min_bits)[1], tb.shape)
            at: Any
            for at in np.ndindex(tb.shape):
                needed[at] = decoding.needed_time(table[at[1]], g[at], h[at], demand[at], to[at], rho[at], p[at], f[at])
        extra = np.maximum(tb - needed, 0)
        spare = np.maximum(duration - to.sum(1) - needed.sum(1), 1e-300)
        shares = extra / np.maximum(extra.max(1, keepdims=True), 1e-300)

        knee = np.maximum([decoding.cpu_knee(device) for device in table], 1e-300)
        span = np.log(np.maximum(table["max_cpu_frequency"] / knee, 1 + 1e-12))
        above = decoding.CPU_KNEE + (1 - decoding.CPU_KNEE) * np.log(np.maximum(f / knee, 1)) / span
        below = f / knee * decoding.CPU_SPAN
        below = np.where(
            below <= 1,
            np.cbrt(below) - 1,
            decoding.CPU_KNEE * np.log(np.maximum(below, 1)) / math.log(decoding.CPU_SPAN),
        )
        columns = [
            _unsteepen(shares, decoding.SHARE_STEEPNESS),
            decoding.ACTIVE_DEAD_ZONE + (1 - decoding.ACTIVE_DEAD_ZONE) * np.sqrt(to / duration),
            1 - 2 * np.cbrt(1 - rho),
            _unsteepen(p / decoding.MAX_TRANSMIT_POWER, decoding.POWER_STEEPNESS),
            np.where(f <= knee, below, above),
            np.sqrt(np.maximum(1 - extra.sum(1) / spare, 0))[:, None],
        ]
        return np.clip(np.concatenate(columns, axis=1), -1, 1)


def _unsteepen(share: Array, steepness: float) -> Array:
    return 2 * np.log1p(share * math.expm1(steepness)) / steepness - 1
