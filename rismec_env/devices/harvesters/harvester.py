"""What describes an energy harvester's curve F, from incident watts to harvested watts."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from rismec_env.devices import DeviceRecord
from rismec_env.jit import Expression, subroutine

MILLI = 1e-3
Formula = Callable[[Any, Any], Any]  # a user's may read any field of the device, which may also be K devices


@subroutine
def _no_closed_form(device: DeviceRecord, _: object) -> float:
    return math.nan


@subroutine
def _concave(device: DeviceRecord, _: float) -> float:
    return 0.0


class ConicForm(NamedTuple):
    """The harvest of a slot, time·F(incident·kept/time), as unit·own under convex constraints on `own`."""

    constants: Formula  # (device, incident) -> arrays by name, among them "unit" in watts
    constraints: Callable[..., list[Expression]]  # (own, time, kept, constants), all as flat cvxpy expressions


class Harvester(NamedTuple):
    """A rising curve with F(0) = 0. Each formula is a function of a device's record and one more argument.

    numba must be able to compile them, and `power` and `slopes` must also work on NumPy arrays. Where a closed form is
    left out, a search takes its place.
    """

    fields: tuple[str, ...]  # the scenario's fields that it reads
    power: Formula  # F(incident)
    slopes: Formula  # its first and second derivatives
    inverse: Formula = _no_closed_form  # the incident power that gives a harvest, or infinity
    # Of (incident, snr, price): the share a that maximises log(1 + snr·(1 − a)) + price·F(a·incident).
    best_absorption: Formula = _no_closed_form
    convex_below: Formula = _concave  # F is convex up to this incident power, and concave from there on
    conic: ConicForm | None = None

    @property
    def concave(self) -> bool:
        return self.convex_below is _concave


FORMULAS = ("power", "slopes", "inverse", "best_absorption", "convex_below")
