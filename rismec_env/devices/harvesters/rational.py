"""The paper's harvester: F(x) = (a·x + b)/(x + c) − b/c in milliwatts, here in a form with no cancellation."""

import math

import numpy as np

from rismec_env.arrays import Values
from rismec_env.devices import DeviceRecord
from rismec_env.devices.harvesters.harvester import MILLI, ConicForm, Harvester
from rismec_env.jit import Expression, subroutine


@subroutine
def _shape(device: DeviceRecord) -> tuple[float, float]:
    """In watts: the most that it delivers, and the incident power that gives half of that."""
    saturation = MILLI * (device.harvester_a - device.harvester_b / device.harvester_c)
    return saturation, MILLI * device.harvester_c


@subroutine
def power(device: DeviceRecord, incident: Values) -> Values:
    saturation, knee = _shape(device)
    return saturation * incident / (incident + knee)


@subroutine
def slopes(device: DeviceRecord, incident: Values) -> tuple[Values, Values]:
    saturation, knee = _shape(device)
    reciprocal = 1 / (incident + knee)
    slope = saturation * knee * reciprocal * reciprocal
    return slope, -2 * slope * reciprocal


@subroutine
def inverse(device: DeviceRecord, harvest: float) -> float:
    saturation, knee = _shape(device)
    return knee * harvest / (saturation - harvest) if harvest < saturation else math.inf


@subroutine
def best_absorption(device: DeviceRecord, arguments: tuple[float, float, float]) -> float:
    """The root of the quadratic in Theorems 1–3, arranged so that nothing cancels."""
    incident, snr, price = arguments
    saturation, knee = _shape(device)
    incident /= knee
    price *= saturation
    excess = price * incident * (1 + 1 / snr) - 1
    linear = 2 + price
    return 2 * excess / (incident * (linear + math.sqrt(linear * linear + 4 * excess))) if excess > 0 else 0.0


def _conic_constants(device: DeviceRecord, incident: Values) -> dict[str, Values]:
    saturation, knee = _shape(device)
    return {"unit": saturation * incident / knee, "x": incident / knee, "root": np.sqrt(incident / knee)}


def _conic_constraints(
    own: Expression, time: Expression, kept: Expression, constants: dict[str, Expression]
) -> list[Expression]:
    """own ≤ time·kept/(time + x·kept), as the cone (time − x·own)(kept − own) ≥ x·own²."""
    import cvxpy as cp

    first = time - cp.multiply(constants["x"], own)
    second = kept - own
    return [cp.SOC(first + second, cp.vstack([2 * cp.multiply(constants["root"], own), first - second]))]


HARVESTER = Harvester(
    ("harvester_a", "harvester_b", "harvester_c"),
    power,
    slopes,
    inverse,
    best_absorption,
    conic=ConicForm(_conic_constants, _conic_constraints),
)
