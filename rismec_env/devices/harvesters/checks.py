"""Checks of a user's harvester. With a wrong slope or closed form, the solvers would miss the optimum unnoticed."""

import numpy as np

from rismec_env.devices.harvesters.harvester import FORMULAS, Formula, Harvester
from rismec_env.errors import InputError, warn
from rismec_env.jit import Array, Record, Values, named

# From 1 nW to 1 W. The ends are uneven, so that no round number, where a curve may have a corner, is among them.
_INCIDENT = np.geomspace(1.03e-9, 0.97, 73)
_STEP = 1e-3  # relative, of the differences that the slopes are held against
_TOLERANCE = 1e-3  # of a slope or a closed form
_ROUNDING = 1e-12  # what a formula may lose to cancellation, as a share of the largest harvest or of its slope
_SHARES = np.linspace(0, 1, 101)


def check_parts(name: str, harvester: object) -> None:
    if not isinstance(harvester, Harvester):
        raise InputError(f"HARVESTERS[{name!r}] must be a Harvester, not a {type(harvester).__name__}")
    for formula in FORMULAS:
        if not callable(getattr(harvester, formula)):
            raise InputError(f"the {name} harvester's {formula} must be a function of a device and one more argument")


def check_curve(name: str, harvester: Harvester, devices: Array) -> None:
    """For a scenario's K records."""
    try:
        with np.errstate(all="ignore"):
            fault = _fault(name, harvester, named(devices))
    except Exception as error:
        raise InputError(
            f"the {name} harvester raised {type(error).__name__}: {error}. Its formulas take a device, whose "
            "attributes are the scenario's numeric fields, and its power and slopes must work on NumPy arrays of watts"
        ) from error
    if fault:
        raise InputError(f"the {name} harvester {fault}")


def _fault(name: str, harvester: Harvester, devices: Record) -> str | None:
    incident = np.repeat(_INCIDENT[:, None], len(devices), axis=1)

    def power(watts: Array) -> Array:
        return np.asarray(harvester.power(devices, watts), float)

    def slope(watts: Array) -> Array:
        first, _ = harvester.slopes(devices, watts)
        return np.broadcast_to(np.asarray(first, float), watts.shape)

    def first_place(wrong: Array) -> str:
        return f"{_INCIDENT[wrong.any(axis=1)][0]:.2g} W"

    harvest = power(incident)
    if harvest.shape != incident.shape:
        return f"must give a harvest for each incident power, but gives the shape {harvest.shape} for {incident.shape}"
    if (wrong := ~np.isfinite(harvest + slope(incident))).any():
        return f"has a NaN or an infinity in its power or its slope at {first_place(wrong)}"
    noise = _ROUNDING * np.abs(harvest).max()
    if not np.all(np.abs(power(0 * incident)) <= noise):
        return "must harvest 0 W of 0 W"

    # A secant lies between the slopes at its ends, also across a corner.
    below, above = incident * (1 - _STEP), incident * (1 + _STEP)
    secant = (power(above) - power(below)) / (above - below)
    slopes = np.array([slope(below), slope(incident), slope(above)])
    slack = _TOLERANCE * np.abs(secant) + noise / (above - below)
    if (wrong := (secant < slopes.min(axis=0) - slack) | (secant > slopes.max(axis=0) + slack)).any():
        return f"has slopes whose first is not the derivative of its power, at {first_place(wrong)}"

    inflection = np.array([harvester.convex_below(device, 0.0) for device in devices])
    rise = np.diff(slopes[1], axis=0, append=slopes[1, -1:])
    allowed = _TOLERANCE * np.abs(slopes[1]) + _ROUNDING * np.abs(slopes).max()
    if (wrong := (rise > allowed) & (incident >= inflection)).any():
        return f"is not concave at {first_place(wrong)}: give convex_below, the incident power up to which it is convex"
    if (wrong := (rise < -allowed) & (np.roll(incident, -1, axis=0) <= inflection)).any():
        return f"is not convex at {first_place(wrong)}, which is below its convex_below"
    if (wrong := secant < -slack).any():
        warn(f"the {name} harvester falls from {first_place(wrong)} on. The solvers need it to rise where it is used")
    return _closed_form_fault(harvester, devices[0])


def _closed_form_fault(harvester: Harvester, device: Record) -> str | None:
    """Closed forms give NaN where they leave the answer to a search, and a NaN passes these comparisons."""

    def at(formula: Formula, argument: Values) -> Values:
        return np.asarray(formula(device, argument))[()]

    for incident in _INCIDENT[::8]:
        harvest = at(harvester.power, incident)
        if harvest <= 0:
            continue
        needed = at(harvester.inverse, harvest)
        if np.isfinite(needed) and abs(at(harvester.power, needed) - harvest) > _TOLERANCE * harvest:
            return f"has an inverse that does not belong to its power, at {incident:.2g} W"
        snr, price = 10.0, 2 / harvest  # at which bits and harvest are worth about the same
        shares = np.append(_SHARES, np.minimum(at(harvester.best_absorption, (incident, snr, price)), 1))
        if np.isfinite(shares[-1]):
            values = np.log1p(snr * (1 - shares)) + price * at(harvester.power, shares * incident)
            if values[-1] < values.max() - _TOLERANCE:
                return f"has a best_absorption that does not belong to its power, at {incident:.2g} W"
    return None
