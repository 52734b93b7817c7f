"""The system model: the one `simulate` behind every reward and every score."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rismec_env.channels import Channels, as_batch, links, require_fit
from rismec_env.decision import ALLOCATION_FIELDS, Decision
from rismec_env.errors import InputError
from rismec_env.jit import Array
from rismec_env.kernels.physics import frame_outcome, power_gains
from rismec_env.scenario import Scenario

TOLERANCE = 1e-5
CONSTRAINTS = ("bits", "energy", "time", "bounds")
_CONSTRAINT_NAMES = np.array([*CONSTRAINTS, ""], dtype=object)


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a decision achieves, in SI units. A violation is relative, from 0 to 1."""

    bits: Array  # this field and the next seven have one value for each device
    consumed: Array
    harvested: Array
    backscatter_bits: Array
    active_bits: Array
    local_bits: Array
    bits_violation: Array
    energy_violation: Array
    energy_efficiency: Array  # bit/J, feasible or not; 0 where nothing is consumed
    violation: Array  # the largest of all
    time_violation: Array
    bounds_violation: Array

    @property
    def feasible(self) -> Array:
        """Whether every constraint holds to a relative 1e-5."""
        return self.violation <= TOLERANCE

    @property
    def failed_constraint(self) -> Any:
        """The most violated of "bits", "energy", "time" and "bounds", or "" where feasible."""
        worst = (self.bits_violation.max(-1), self.energy_violation.max(-1))
        index = np.argmax((*worst, self.time_violation, self.bounds_violation), axis=0)
        return _CONSTRAINT_NAMES[np.where(self.feasible, -1, index)]

    def __getitem__(self, index: Any) -> Outcome:
        return _outcome([value[index] for value in vars(self).values()])


_OUTCOME_FIELDS = tuple(Outcome.__annotations__)


def _outcome(values: list[Array]) -> Outcome:
    outcome = object.__new__(Outcome)  # a frozen dataclass's own constructor is slow for the env's step
    outcome.__dict__.update(zip(_OUTCOME_FIELDS, values, strict=True))
    return outcome


def simulate(
    scenario: Scenario,
    channels: Channels,
    decision: Decision,
    *,
    initial_energy: ArrayLike | None = None,
    min_bits: ArrayLike | None = None,
) -> Outcome:
    """Apply `decision` to `channels` for one frame. Their leading axes broadcast.

    The channels count as the true ones. Under `phase_bits`, each element applies its nearest level.
    `initial_energy` and `min_bits`, of shape (..., K), replace the scenario's for this frame.
    """
    require_fit(scenario, channels)
    devices = scenario.num_devices
    tau = scenario.frame_duration if decision.execution_time is None else decision.execution_time
    beacon = scenario.max_beacon_power if decision.beacon_power is None else decision.beacon_power[..., None]
    values = (
        decision.backscatter_time,
        decision.active_time,
        decision.reflection,
        decision.transmit_power,
        decision.cpu_frequency,
        tau,
        beacon,
    )
    shape = _batch_shape(scenario, channels, decision, values, (initial_energy, min_bits))
    allocation = np.empty((7, *shape, devices))
    for index, value in enumerate(values):
        allocation[index] = value
    stored, demand = frame_bounds(scenario, shape, initial_energy, min_bits)
    gains = gain_rows(scenario, channels, decision.phases, shape)
    each, whole = frame_outcome(scenario._table, gains, allocation.reshape(7, -1, devices), stored, demand)
    if math.isinf(whole[1].sum()):
        raise InputError("the decision or the channels hold a NaN or an infinity")
    if len(shape) != 1:
        each, whole = each.reshape(8, *shape, devices), whole.reshape(4, *shape)
    return _outcome([each[index] for index in range(8)] + [whole[index] for index in range(4)])


def frame_bounds(
    scenario: Scenario, shape: tuple[int, ...], initial_energy: ArrayLike | None, min_bits: ArrayLike | None
) -> tuple[Array, Array]:
    """Q and γ as rows: the scenario's, unless others are given."""

    def rows(name: str, value: ArrayLike) -> Array:
        array = np.array(np.broadcast_to(value, (*shape, scenario.num_devices)), dtype=float, order="C")
        if not (np.isfinite(array) & (array >= 0)).all():
            raise InputError(f"{name} must be finite and not negative")
        return array.reshape(-1, scenario.num_devices)

    stored, demand = scenario._bounds
    return (
        stored if initial_energy is None else rows("initial_energy", initial_energy),
        demand if min_bits is None else rows("min_bits", min_bits),
    )


def gain_rows(scenario: Scenario, channels: Channels, phases: Array, shape: tuple[int, ...]) -> Array:
    """|g|² and |h|² as (2, rows, K), with one row for each entry of the batch `shape`."""
    if channels.batch_shape != shape and channels.g_pu.size != scenario.num_devices:
        index = np.arange(math.prod(channels.batch_shape)).reshape(channels.batch_shape)
        channels = as_batch(channels)[np.broadcast_to(index, shape).ravel()]
    if phases.shape[:-1] != shape:
        phases = np.broadcast_to(phases, (*shape, scenario.num_elements)).copy()
    rows = np.ascontiguousarray(phases).reshape(math.prod(shape), scenario.num_elements)
    return power_gains(scenario._table, *links(as_batch(channels)), rows)


def cascade_form(channels: Channels) -> tuple[Array, Array]:
    """The 2K effective channels (g, then h) as `direct + cascades @ exp(jθ)`."""
    incoming = channels.g_pi.conj()[..., None, :] * channels.g_iu
    outgoing = channels.h_ui.conj() * channels.h_im[..., None, :]
    return np.concatenate([channels.g_pu, channels.h_um], -1), np.concatenate([incoming, outgoing], -2)


def _batch_shape(
    scenario: Scenario,
    channels: Channels,
    decision: Decision,
    values: tuple[Any, ...],
    bounds: tuple[Any, ...],
) -> tuple[int, ...]:
    if decision.phases.shape[-1:] != (scenario.num_elements,):
        raise InputError(f"phases has shape {decision.phases.shape}, but N is {scenario.num_elements}")
    shapes = {channels.batch_shape, decision.phases.shape[:-1]}
    usual = channels.g_pu.shape
    for name, value in zip(_PER_DEVICE_NAMES, values + bounds, strict=True):
        if value is None or isinstance(value, float) or (shape := np.shape(value)) == usual:
            continue
        if name != "beacon_power" and shape[-1:] not in ((), (scenario.num_devices,)):
            raise InputError(f"{name} has shape {shape}, but K is {scenario.num_devices}")
        shapes.add(shape[:-1])
    try:
        return shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(f"the channels and the decision have different draw axes: {sorted(shapes)}") from None


_PER_DEVICE_NAMES = (*ALLOCATION_FIELDS, "execution_time", "beacon_power", "initial_energy", "min_bits")
