"""F(x) = F_max·(S(x) − S(0))/(1 − S(0)) with S(x) = 1/(1 + e^{−s(x − x₀)}), of Boshkovska et al. (2015)."""

import numpy as np

from rismec_env.arrays import Values
from rismec_env.devices import DeviceRecord
from rismec_env.devices.harvesters.harvester import Harvester
from rismec_env.jit import subroutine

_LARGEST_EXPONENT = 600.0  # e^709 would overflow


@subroutine
def _parts(device: DeviceRecord, incident: Values) -> tuple[Values, Values, Values]:
    """S(x), 1 − S(x), and 1 − e^{−s·x}. In these terms nothing cancels or overflows."""
    odds = np.exp(np.minimum(device.harvester_steepness * (device.harvester_threshold - incident), _LARGEST_EXPONENT))
    return 1 / (1 + odds), odds / (1 + odds), -np.expm1(-device.harvester_steepness * incident)


@subroutine
def power(device: DeviceRecord, incident: Values) -> Values:
    on, _, rise = _parts(device, incident)
    return device.harvester_saturation * rise * on


@subroutine
def slopes(device: DeviceRecord, incident: Values) -> tuple[Values, Values]:
    on, off, rise = _parts(device, incident)
    decay = np.exp(-device.harvester_steepness * incident)
    slope = device.harvester_saturation * device.harvester_steepness * on * (decay + rise * off)
    return slope, slope * device.harvester_steepness * (off - on)


@subroutine
def convex_below(device: DeviceRecord, _: float) -> float:
    return device.harvester_threshold


_FIELDS = ("harvester_saturation", "harvester_steepness", "harvester_threshold")
HARVESTER = Harvester(_FIELDS, power, slopes, convex_below=convex_below)
