"""The harvesters by name, and each formula of theirs for whichever one a device has."""

import math
from typing import Any

import numpy as np

from rismec_env.arrays import Array, Tensor, Values
from rismec_env.devices import DeviceRecord
from rismec_env.devices.harvesters import linear, logistic, rational
from rismec_env.devices.harvesters.harvester import Formula, Harvester
from rismec_env.devices.harvesters.linking import ANY_LINKED
from rismec_env.devices.harvesters.registry import Registry
from rismec_env.jit import named, subroutine

# These are compiled into the kernels. Users may add to them at any time, as docs/model.md shows.
HARVESTERS = {
    "rational": rational.HARVESTER,
    "linear": linear.HARVESTER,
    "logistic": logistic.HARVESTER,
}
REGISTRY = Registry(HARVESTERS)

_NEWTON_STEPS = 60  # enough for bisection alone to reach double precision
_NEWTON_TOLERANCE = 1e-12


def harvester_digest(name: str) -> str:
    """Changes whenever the curve's code does, or a constant or a function that it reads."""
    return REGISTRY.digest(name)


def harvester_of(records: Array) -> Harvester:
    """For arrays of a scenario's records."""
    return REGISTRY.with_code(int(records["harvester"].flat[0]))


def _by_device(name: str, code: int = 0) -> Formula:
    """The formula `name` of the harvester whose code is `device.harvester`, among those from `code` on."""
    if code == len(REGISTRY.built_in):
        return getattr(ANY_LINKED, name)
    this = getattr(REGISTRY.built_in[code], name)
    later = _by_device(name, code + 1)

    def formula(device: DeviceRecord, argument: Any) -> Any:
        return this(device, argument) if device.harvester == code else later(device, argument)

    formula.__qualname__ = f"{name}_from_{code}"  # its symbol in compiled code
    return subroutine(formula)


# These take one device. For arrays of them, use `harvester_of`.
harvested_power = _by_device("power")
harvest_slopes = _by_device("slopes")
closed_absorption = _by_device("best_absorption")
convex_below = _by_device("convex_below")
_inverse = _by_device("inverse")


@subroutine
def share_for(device: DeviceRecord, incident: float, harvest: float) -> float:
    """The share of `incident` that gives `harvest`, or all of it if that is not enough."""
    share = _inverse(device, harvest) / incident
    if not math.isnan(share):
        return min(share, 1.0)
    full = harvested_power(device, incident)
    if not harvest < full:
        return 1.0
    low, high = 0.0, 1.0
    share = harvest / full
    for _ in range(_NEWTON_STEPS):  # Newton's method in a bracket
        missing = harvest - harvested_power(device, share * incident)
        if abs(missing) <= _NEWTON_TOLERANCE * harvest:
            break
        if missing > 0:
            low = share
        else:
            high = share
        share += missing / (incident * harvest_slopes(device, share * incident)[0])
        if not low < share < high:
            share = (low + high) / 2
    return share


@subroutine
def frame_harvest(own_time: Values, own_power: Values, beacon_time: Values, full_power: Values) -> Values:
    """A device harvests what it absorbs in its own backscatter slot, and all that reaches it in the others'."""
    return own_time * own_power + (beacon_time - own_time) * full_power


def harvest_tensor(records: Array, incident: Tensor) -> Tensor:
    """F for a torch tensor (rows, K). Its value and slope are the harvester's own, so there is no second form."""
    harvester = harvester_of(records)
    devices = named(records)
    watts = incident.detach().double().cpu().numpy()
    harvest = incident.new_tensor(harvester.power(devices, watts))
    if not incident.requires_grad:
        return harvest
    slope = incident.new_tensor(np.asarray(harvester.slopes(devices, watts)[0]))
    return harvest + slope * (incident - incident.detach())
