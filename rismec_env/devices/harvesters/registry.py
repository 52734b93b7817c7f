"""Following a dictionary of harvesters that users may add to or change at any time, also in other processes."""

import multiprocessing
import os
import pickle
import re
import threading
import uuid
from typing import NamedTuple

from rismec_env.devices.harvesters.checks import check_curve, check_parts
from rismec_env.devices.harvesters.harvester import Harvester
from rismec_env.devices.harvesters.linking import LINKED, link
from rismec_env.devices.harvesters.snapshot import snapshot
from rismec_env.errors import InputError, require_choice
from rismec_env.fingerprint import fingerprint
from rismec_env.jit import Array

PAPERS_HARVESTER = "rational"
_CODE_DIGITS = 13  # of a digest, in hexadecimal: 52 bits, which a record's float holds exactly
_RUN = uuid.uuid4()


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
        check_parts(name, self.entries[name])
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
            check_curve(name, harvester, devices)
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
