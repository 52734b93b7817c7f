"""A device in the units that solvers and policies share: frames, mW, mW·T for energy, and B·T nats for data.

    bits     = tb·nats(snr·ρ) + to·nats(uplink·q) + local             q = p/δ
    consumed = backscatter_cost·tb + (q + active_cost)·to + cpu_power(cpu_cost, local)

`incident` stays in watts, for the harvester, and `full_harvest` is what all of it gives.
"""

import math
from typing import NamedTuple

import numpy as np

from rismec_env.devices.cpu import cpu_power
from rismec_env.devices.harvesters import harvested_power
from rismec_env.devices.harvesters.harvester import MILLI
from rismec_env.devices.radio import backscattered, snr_of
from rismec_env.jit import Array, Record, Values, kernel, record_type, subroutine

SCALED_FIELDS = "snr uplink incident full_harvest backscatter_cost active_cost cpu_cost cpu_limit demand stored weight"
SCALED = record_type(SCALED_FIELDS)
TINY = 1e-40  # keeps a divisor above 0, and is far below any real value


class ScaledUnits(NamedTuple):
    """In SI."""

    data: float
    energy: float
    transmit_power: float
    frequency: float


@subroutine
def units_of(device: Record) -> ScaledUnits:
    """Of a device's record, or of a `Scenario`."""
    rate = device.bandwidth / math.log(2)
    return ScaledUnits(
        data=rate * device.frame_duration,
        energy=MILLI * device.frame_duration,
        transmit_power=MILLI * device.amplifier_efficiency,
        frequency=rate * device.cycles_per_bit,
    )


@subroutine
def backscatter_snr(device: Record, g: Values, h: Values) -> Values:
    """At full reflection, for the power gains g and h."""
    return snr_of(device, backscattered(device, device.max_beacon_power * g, h))


@subroutine
def set_gains(device: Record, g: float, h: float, scaled: Record) -> None:
    """Write the fields that depend on the power gains."""
    scaled.snr = max(backscatter_snr(device, g, h), TINY)
    scaled.uplink = max(snr_of(device, units_of(device).transmit_power * h), TINY)
    scaled.incident = max(device.max_beacon_power * g, TINY)
    scaled.full_harvest = harvested_power(device, scaled.incident) / MILLI


@subroutine
def scale_device(device: Record, g: float, h: float, scaled: Record) -> None:
    units = units_of(device)
    set_gains(device, g, h, scaled)
    scaled.backscatter_cost = device.backscatter_circuit_power / MILLI
    scaled.active_cost = device.active_circuit_power / MILLI
    scaled.cpu_cost = cpu_power(device.capacitance, units.frequency) / MILLI
    scaled.cpu_limit = device.max_cpu_frequency / units.frequency
    scaled.weight = device.bit_weights
    scaled.demand = device.min_bits / units.data
    scaled.stored = device.initial_energy / units.energy


@kernel
def scale_rows(records: Array, gains: Array, scaled: Array) -> None:
    count, devices = scaled.shape
    for row in range(count):
        for k in range(devices):
            scale_device(records[row % len(records), k], gains[row, k], gains[row, devices + k], scaled[row, k])


def scale_devices(records: Array, gains: Array, kind: np.dtype[np.void] = SCALED) -> Array:
    """Records (rows, K) from power gains (rows, 2K). `kind` may have further fields, which start at 0."""
    scaled = np.zeros((len(gains), records.shape[1]), kind)
    scale_rows(records, gains, scaled)
    return scaled
