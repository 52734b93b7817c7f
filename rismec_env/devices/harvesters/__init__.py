"""The harvesters by name, and each formula of theirs for whichever one a device has."""

import math
from collections.abc import Sequence
from typing import Any

from rismec_env.devices.harvesters import linear, logistic, rational
from rismec_env.devices.harvesters.harvester import Formula, Harvester
from rismec_env.jit import named, subroutine

HARVESTERS = {
    "rational": rational.HARVESTER,
    "linear": linear.HARVESTER,
    "logistic": logistic.HARVESTER,
}


def harvester_of(records: Any) -> Harvester:
    """For arrays of a scenario's records."""
    return list(HARVESTERS.values())[int(records["harvester"].flat[0])]


def _chosen(formulas: Sequence[Formula], code: int = 0) -> Formula:
    """Calls the formula at the place `device.harvester`, which counts the entries of `HARVESTERS`."""
    if code == len(formulas) - 1:
        return formulas[code]
    this, later = formulas[code], _chosen(formulas, code + 1)

    def formula(device: Any, argument: Any) -> Any:
        return this(device, argument) if device.harvester == code else later(device, argument)

    return subroutine(formula)


# These take one device. For arrays of them, use `harvester_of`.
harvested_power, harvest_slopes, _inverse, closed_absorption, convex_below = (
    _chosen([getattr(harvester, name) for harvester in HARVESTERS.values()])
    for name in ("power", "slopes", "inverse", "best_absorption", "convex_below")
)


@subroutine
def share_for(device: Any, incident: float, harvest: float) -> float:
    """The share of `incident` that gives `harvest`, or all of it if that is not enough."""
    share = _inverse(device, harvest) / incident
    if not math.isnan(share):
        return min(share, 1.0)
    full = harvested_power(device, incident)
    if not harvest < full:
        return 1.0
    low, high, share = 0.0, 1.0, harvest / full
    for _ in range(60):  # Newton's method in a bracket
        missing = harvest - harvested_power(device, share * incident)
        if abs(missing) <= 1e-12 * harvest:
            break
        low, high = (share, high) if missing > 0 else (low, share)
        share += missing / (incident * harvest_slopes(device, share * incident)[0])
        share = share if low < share < high else (low + high) / 2
    return share


@subroutine
def frame_harvest(own_time: Any, own_power: Any, beacon_time: Any, full_power: Any) -> Any:
    """A device harvests what it absorbs in its own backscatter slot, and all that reaches it in the others'."""
    return own_time * own_power + (beacon_time - own_time) * full_power


def harvest_tensor(records: Any, incident: Any) -> Any:
    """F for a torch tensor (rows, K). Its value and slope are the harvester's own, so there is no second form."""
    harvester, devices, watts = harvester_of(records), named(records), incident.detach().double().numpy()
    harvest = incident.new_tensor(harvester.power(devices, watts))
    if not incident.requires_grad:
        return harvest
    return harvest + incident.new_tensor(harvester.slopes(devices, watts)[0]) * (incident - incident.detach())
