"""A device in the units that solvers and policies share: frames, mW, mW·T for energy, and B·T nats for data.

bits     = tb·nats(snr·ρ) + to·nats(uplink·q) + local             q = p/δ
consumed = backscatter_cost·tb + (q + active_cost)·to + cpu_power(cpu_cost, local)
"""

import math
from typing import NamedTuple

import numpy as np

from rismec_env.arrays import Array, Values
from rismec_env.devices import DeviceOrScenario, DeviceRecord
from rismec_env.devices.cpu import cpu_power
from rismec_env.devices.harvesters import harvested_power
from rismec_env.devices.harvesters.harvester import MILLI
from rismec_env.devices.radio import backscattered, snr_of
from rismec_env.jit import kernel, record_of, subroutine

TINY = 1e-40  # keeps a divisor above 0, and is far below any real value


class ScaledDevice:
    """A device at the power gains |g|² and |h|²."""

    snr: float  # ζ·P0·|g|²·|h|²/σ², of backscatter at full reflection
    uplink: float  # δ·|h|²/σ², the active radio's SNR for each mW that it draws
    incident: float  # P0·|g|², which stays in watts for the harvester
    full_harvest: float  # F(incident)
    backscatter_cost: float  # Pc
    active_cost: float  # pc
    cpu_cost: float
    cpu_limit: float  # the bits that f_max computes in a frame
    demand: float  # γ
    stored: float  # Q
    weight: float  # of its bits


SCALED = record_of(ScaledDevice)


class ScaledUnits(NamedTuple):
    """In SI."""

    data: float
    energy: float
    transmit_power: float
    frequency: float


@subroutine
def units_of(device: DeviceOrScenario) -> ScaledUnits:
    rate = device.bandwidth / math.log(2)
    return ScaledUnits(
        data=rate * device.frame_duration,
        energy=MILLI * device.frame_duration,
        transmit_power=MILLI * device.amplifier_efficiency,
        frequency=rate * device.cycles_per_bit,
    )


@subroutine
def backscatter_snr(device: DeviceOrScenario, g: Values, h: Values) -> Values:
    """At full reflection, for the power gains g and h."""
    return snr_of(device, backscattered(device, device.max_beacon_power * g, h))


@subroutine
def set_gains(device: DeviceRecord, g: float, h: float, scaled: ScaledDevice) -> None:
    """Write the fields that depend on the power gains."""
    scaled.snr = max(backscatter_snr(device, g, h), TINY)
    scaled.uplink = max(snr_of(device, units_of(device).transmit_power * h), TINY)
    scaled.incident = max(device.max_beacon_power * g, TINY)
    scaled.full_harvest = harvested_power(device, scaled.incident) / MILLI


@subroutine
def scale_device(device: DeviceRecord, g: float, h: float, scaled: ScaledDevice) -> None:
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
