"""The paper's harvester: F(x) = (a·x + b)/(x + c) − b/c in milliwatts, here in a form with no cancellation."""

import math
from typing import Any

import numpy as np

from rismec_env.devices.harvesters.harvester import MILLI, ConicForm, Harvester
from rismec_env.jit import subroutine


@subroutine
def _shape(device: Any) -> tuple[Any, Any]:
    """In watts: the most that it delivers, and the incident power that gives half of that."""
    return MILLI * (device.harvester_a - device.harvester_b / device.harvester_c), MILLI * device.harvester_c


@subroutine
def power(device: Any, incident: Any) -> Any:
    saturation, knee = _shape(device)
    return saturation * incident / (incident + knee)


@subroutine
def slopes(device: Any, incident: Any) -> tuple[Any, Any]:
    saturation, knee = _shape(device)
    squash = 1 / (incident + knee)
    slope = saturation * knee * squash * squash
    return slope, -2 * slope * squash


@subroutine
def inverse(device: Any, harvest: float) -> float:
    saturation, knee = _shape(device)
    return knee * harvest / (saturation - harvest) if harvest < saturation else math.inf


@subroutine
def best_absorption(device: Any, arguments: tuple[float, float, float]) -> float:
    """The root of the quadratic in Theorems 1–3, arranged so that nothing cancels."""
    (incident, snr, price), (saturation, knee) = arguments, _shape(device)
    incident, price = incident / knee, price * saturation
    excess, linear = price * incident * (1 + 1 / snr) - 1, 2 + price
    return 2 * excess / (incident * (linear + math.sqrt(linear * linear + 4 * excess))) if excess > 0 else 0.0


def _conic_constants(device: Any, incident: Any) -> dict[str, Any]:
    saturation, knee = _shape(device)
    return {"unit": saturation * incident / knee, "x": incident / knee, "root": np.sqrt(incident / knee)}


def _conic_constraints(own: Any, time: Any, kept: Any, constants: dict[str, Any]) -> list[Any]:
    """own ≤ time·kept/(time + x·kept), as the cone (time − x·own)(kept − own) ≥ x·own²."""
    import cvxpy as cp

    first, second = time - cp.multiply(constants["x"], own), kept - own
    return [cp.SOC(first + second, cp.vstack([2 * cp.multiply(constants["root"], own), first - second]))]


HARVESTER = Harvester(
    ("harvester_a", "harvester_b", "harvester_c"),
    power,
    slopes,
    inverse,
    best_absorption,
    conic=ConicForm(_conic_constants, _conic_constraints),
)
