"""The system model: the one `simulate` behind every reward and every score."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from rismec_env.arrays import Array
from rismec_env.decision import ALLOCATION_FIELDS, Decision
from rismec_env.devices.accounting import DEVICE_RESULT, FRAME_RESULT, PLAN, frame_outcome
from rismec_env.errors import InputError
from rismec_env.model_checks import first_tensor, simulate_checked
from rismec_env.outcome import Outcome
from rismec_env.propagation.channels import Channels, as_batch, require_fit
from rismec_env.propagation.gains import power_gains
from rismec_env.scenario import Scenario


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

    With a torch tensor in the decision or the channels, the outcome holds tensors of its precision and on its device,
    and gradients flow through them. The paper's model on arrays runs compiled, and all else by the `Model`'s steps.
    """
    require_fit(scenario, channels)
    if not scenario.has_papers_model or type(decision) is not Decision or first_tensor(channels, decision) is not None:
        if initial_energy is not None or min_bits is not None:
            scenario.require_papers_model("giving initial_energy or min_bits for one frame")
            raise InputError("with tensors or further variables, initial_energy and min_bits are the scenario's")
        return simulate_checked(scenario, channels, decision)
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
    count = math.prod(shape)
    plans = np.empty((*shape, devices), PLAN)
    for name, value in zip(_PER_DEVICE_NAMES, values, strict=False):
        plans[name] = value
    if channels.batch_shape != shape and math.prod(channels.batch_shape) != 1:
        index = np.arange(math.prod(channels.batch_shape)).reshape(channels.batch_shape)
        channels = as_batch(channels)[np.broadcast_to(index, shape).ravel()]
    phases = decision.phases
    if phases.shape[:-1] != shape:
        phases = np.broadcast_to(phases, (*shape, scenario.num_elements)).copy()
    beam = decision.beam
    if beam is not None:
        beam = np.broadcast_to(beam, (*shape, scenario.beacon_antennas)).reshape(count, scenario.beacon_antennas)
    gains = power_gains(scenario, as_batch(channels), phases.reshape(count, scenario.num_elements), beam)
    return outcome_at(frame_records(scenario, shape, initial_energy, min_bits), gains, plans)


def simulate_networks(template: Scenario, records: Array, channels: Channels, decision: Decision) -> Outcome:
    """`simulate` for a batch in which each draw has its own row of `records`. The beacon and the CPUs run in full."""
    plans = np.empty(records.shape, PLAN)
    for name in ALLOCATION_FIELDS:
        plans[name] = getattr(decision, name)
    plans["execution_time"] = records["frame_duration"]
    plans["beacon_power"] = records["max_beacon_power"]
    return outcome_at(records, power_gains(template, channels, decision.phases, decision.beam), plans)


def outcome_at(records: Array, gains: Array, plans: Array) -> Outcome:
    """The second half of `simulate`: from rows of power gains, and `PLAN` records (..., K)."""
    each = np.empty(plans.shape, DEVICE_RESULT)
    whole = np.empty(plans.shape[:-1], FRAME_RESULT)
    rows = len(gains), plans.shape[-1]
    frame_outcome(records, gains, plans.reshape(rows), each.reshape(rows), whole.reshape(-1))
    frames = whole if whole.ndim else whole[()]
    if np.count_nonzero(frames["violation"] == math.inf):
        finite_input = np.isfinite(gains).all() and all(np.isfinite(plans[name]).all() for name in PLAN.names or ())
        if finite_input and np.isnan(each["harvested"]).any():
            raise InputError("the scenario's harvester gives a NaN, or raises, at one of these incident powers")
        raise InputError("the decision or the channels hold a NaN or an infinity")
    by_device = [each[name] for name in DEVICE_RESULT.names or ()]
    by_frame = [frames[name] for name in FRAME_RESULT.names or ()]
    return Outcome(*by_device, *by_frame)


def frame_records(
    scenario: Scenario, shape: tuple[int, ...], initial_energy: ArrayLike | None, min_bits: ArrayLike | None
) -> Array:
    """The scenario's one row of records, or a row for each entry of the batch `shape` if Q or γ are given."""
    if initial_energy is None and min_bits is None:
        return scenario.records
    records = scenario.records.repeat(math.prod(shape), axis=0)
    for name, value in (("initial_energy", initial_energy), ("min_bits", min_bits)):
        if value is not None:
            records.reshape(*shape, scenario.num_devices)[name] = value
            if not (np.isfinite(records[name]) & (records[name] >= 0)).all():
                raise InputError(f"{name} must be finite and not negative")
    return records


def _batch_shape(
    scenario: Scenario,
    channels: Channels,
    decision: Decision,
    values: tuple[ArrayLike | None, ...],
    bounds: tuple[ArrayLike | None, ...],
) -> tuple[int, ...]:
    if decision.phases.shape[-1:] != (scenario.num_elements,):
        raise InputError(f"phases has shape {decision.phases.shape}, but N is {scenario.num_elements}")
    shapes = {channels.batch_shape, decision.phases.shape[:-1]}
    if decision.beam is not None:
        if decision.beam.shape[-1] != scenario.beacon_antennas:
            raise InputError(f"beam has shape {decision.beam.shape}, but beacon_antennas is {scenario.beacon_antennas}")
        shapes.add(decision.beam.shape[:-1])
    usual = (*channels.batch_shape, scenario.num_devices)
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
