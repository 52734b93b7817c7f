"""Users' harvesters: following a dictionary that may change at any time, also in other processes, and checking them.

With a wrong slope or closed form, the solvers would miss the optimum unnoticed.
"""

import multiprocessing
import os
import pickle
import re
import threading
import uuid
from typing import Any, NamedTuple

import numpy as np

from rismec_env.arrays import Array
from rismec_env.devices import DeviceRecord
from rismec_env.devices.harvesters.harvester import FORMULAS, Formula, Harvester
from rismec_env.devices.harvesters.linking import LINKED, link
from rismec_env.errors import InputError, require_choice, warn
from rismec_env.fingerprint import fingerprint, snapshot
from rismec_env.jit import Columns, named

PAPERS_HARVESTER = "rational"
_CODE_DIGITS = 13  # of a digest, in hexadecimal: 52 bits, which a record's float holds exactly
_RUN = uuid.uuid4()

# The checks try these powers, from 1 nW to 1 W. The ends are uneven, so that no round number, where a curve may have a
# corner, is among them.
_INCIDENT = np.geomspace(1.03e-9, 0.97, 73)
_STEP = 1e-3  # relative, of the differences that the slopes are held against
_TOLERANCE = 1e-3  # of a slope or a closed form
_ROUNDING = 1e-12  # what a formula may lose to cancellation, as a share of the largest harvest or of its slope
_SHARES = np.linspace(0, 1, 101)


def _this_process() -> tuple[uuid.UUID, int]:
    return _RUN, os.getpid()


class SentCurve(NamedTuple):
    """A user's harvester, as it travels in a pickled scenario."""

    digest: str
    functions: bytes  # a snapshot, pickled by value, so that the receiver needs none of the user's modules
    sender: tuple[uuid.UUID, int]


class Registry:
    """Gives each entry the code by which compiled formulas know it.

    A built-in harvester's code is its place among them. Any other's comes from its digest, so an edit changes it.
    """

    def __init__(self, entries: dict[str, Harvester]) -> None:
        self.entries = entries
        self.built_in = list(entries.values())
        self._places = {name: place for place, name in enumerate(entries)}
        self._received: dict[str, Harvester] = {}  # the entries that came with pickled scenarios
        self._linking = threading.Lock()

    def spelled(self, name: object) -> str:
        """The registered name that `name` spells, in any letter case."""
        if isinstance(name, str):
            if name in self.entries:
                return name
            for known in self.entries:
                if known.lower() == name.strip().lower():
                    return known
        try:
            require_choice("harvester", name, self.entries)
        except InputError as error:
            raise InputError(
                f"{error}{'' if str(error).endswith('?') else '.'} If it is your own, first import the module that "
                "adds it to HARVESTERS: on the command line, with --import MODULE"
            ) from None
        return str(name)

    def is_built_in(self, name: str) -> bool:
        return name in self._places and self.entries.get(name) is self.built_in[self._places[name]]

    def digest(self, name: str) -> str:
        name = self.spelled(name)
        _check_parts(name, self.entries[name])
        return fingerprint(self.entries[name])

    def code(self, name: str) -> int:
        if self.is_built_in(name):
            return self._places[name]
        if name == PAPERS_HARVESTER:
            raise InputError(
                f"HARVESTERS[{name!r}] was changed, but the standard set and the pretrained agents hold results for "
                "the paper's curve under that name: put it back, and give your harvester a name of its own"
            )
        return len(self.built_in) + int(self.digest(name)[:_CODE_DIGITS], 16)

    def with_code(self, code: int) -> Harvester:
        return self.built_in[code] if code < len(self.built_in) else LINKED[code]

    def prepare(self, name: str, devices: Array) -> None:
        """Check a user's harvester at a scenario's K records, which have its code, and let kernels call it."""
        code = int(devices["harvester"][0])
        if code < len(self.built_in):
            return
        with self._linking:
            harvester = LINKED.get(code) or snapshot(self.entries[name])
            _check_curve(name, harvester, devices)
            if any(harvester.conic == ours.conic and harvester.power is not ours.power for ours in self._conic_ones()):
                raise InputError(f"the {name} harvester has the conic form of another curve: give it conic=None")
            if code in LINKED:
                return
            try:
                link(code, harvester, devices.dtype)
            except Exception as error:  # numba's errors have no common base
                reason = re.sub(r"Record\([^()]*\)", "device", str(error))  # numba spells out every field
                raise InputError(
                    f"numba cannot compile the {name} harvester. Its formulas may use arithmetic, the NumPy functions "
                    f"that numba supports, other such formulas, and constant numbers, tuples and arrays.\n{reason}"
                ) from None

    def _conic_ones(self) -> list[Harvester]:
        return [harvester for harvester in self.built_in if harvester.conic]

    def send(self, name: str) -> SentCurve:
        import cloudpickle

        harvester = LINKED.get(self.code(name)) or snapshot(self.entries[name])
        return SentCurve(self.digest(name), cloudpickle.dumps(harvester), _this_process())

    def receive(self, name: str, curve: SentCurve | None) -> bool:
        """Register the curve of an unpickled scenario; None is a built-in one. Returns whether it is now the entry.

        A worker process follows its sender. Elsewhere, an entry that the user or rismec has made is left as it is.
        """
        if curve is None:
            if name in self._places and self._was_received(name):
                self.entries[name] = self.built_in[self._places[name]]
            return self.is_built_in(name)
        if name in self.entries and self.digest(name) == curve.digest:
            return True
        if name in self.entries and not self._was_received(name) and multiprocessing.parent_process() is None:
            return False
        self.entries[name] = self._received[name] = pickle.loads(curve.functions)
        return True

    def _was_received(self, name: str) -> bool:
        return name in self._received and self._received[name] is self.entries.get(name)


def from_elsewhere(curve: SentCurve) -> bool:
    """A copy that is made within a process follows the entry, as its original does."""
    return curve.sender != _this_process()


def _check_parts(name: str, harvester: object) -> None:
    if not isinstance(harvester, Harvester):
        raise InputError(f"HARVESTERS[{name!r}] must be a Harvester, not a {type(harvester).__name__}")
    for formula in FORMULAS:
        if not callable(getattr(harvester, formula)):
            raise InputError(f"the {name} harvester's {formula} must be a function of a device and one more argument")


def _check_curve(name: str, harvester: Harvester, devices: Array) -> None:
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


def _fault(name: str, harvester: Harvester, devices: Columns) -> str | None:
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


def _closed_form_fault(harvester: Harvester, device: DeviceRecord) -> str | None:
    """Closed forms give NaN where they leave the answer to a search, and a NaN passes these comparisons."""

    def at(formula: Formula, argument: object) -> Any:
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
