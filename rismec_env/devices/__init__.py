"""From the 2K power gains to bits and joules. Nothing here knows about phases.

The formulas run in compiled code, and on NumPy arrays of records.
"""

from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from rismec_env.scenario import Scenario


class DeviceRecord:
    """One device in SI units, from `Scenario.records`. It has all numeric fields, and these are the ones we read."""

    frame_duration: float
    bandwidth: float
    max_beacon_power: float
    noise_density: float
    snr_gap: float
    backscatter_circuit_power: float
    active_circuit_power: float
    amplifier_efficiency: float
    capacitance: float
    cycles_per_bit: float
    max_cpu_frequency: float
    min_bits: float
    initial_energy: float
    bit_weights: float
    mean_bits: float  # the scenario's `min_bits`, where a frame has a demand of its own
    harvester: float  # its code in the registry
    harvester_a: float
    harvester_b: float
    harvester_c: float
    harvester_efficiency: float
    harvester_saturation: float
    harvester_steepness: float
    harvester_threshold: float


DeviceOrScenario: TypeAlias = "DeviceRecord | Scenario"  # for a formula that reads only what all devices share
