"""Solvers' decisions and tuned settings on disk. Outcomes are never stored: they are simulated afresh."""

import builtins
import hashlib
import json
import math
import os
import time
import warnings
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np
from platformdirs import user_cache_path

import rismec_env
from baselines.scoring.methods.baseline import Task
from rismec_env import Decision, InputError
from rismec_env.arrays import Array
from rismec_env.devices.harvesters import harvester_digest
from rismec_env.errors import Message
from rismec_env.files.arrays import read_npz, write_npz
from rismec_env.jit import SOURCE_DIGEST, source_digest
from rismec_env.model_checks import model_digest
from rismec_env.scenario import scenario_fields

_SECONDS, _BOUNDS, _HEADER = "its seconds", "its bounds", "its header"  # no variable of a model has such a name
_SECONDS_BETWEEN_CHECKS = 1.0  # of the source, which takes longer to read than an entry takes to write


class Answers(NamedTuple):
    """A method's decisions for some draws."""

    decision: Decision
    seconds: Array
    errors: dict[int, str]  # the rows on which the solver failed
    bounds: Array | None = None  # a certificate's

    def rows(self, rows: Array) -> "Answers":
        errors = {at: self.errors[row] for at, row in enumerate(rows.tolist()) if row in self.errors}
        bounds = None if self.bounds is None else self.bounds[rows]
        return Answers(self.decision[rows], self.seconds[rows], errors, bounds)

    def as_arrays(self) -> dict[str, Array]:
        """Of answers with no errors."""
        parts = vars(self.decision) | {_SECONDS: self.seconds, _BOUNDS: self.bounds}
        return {name: value for name, value in parts.items() if value is not None}

    @staticmethod
    def from_arrays(arrays: Mapping[str, Array]) -> "Answers":
        fields = {name: value for name, value in arrays.items() if name not in (_SECONDS, _BOUNDS)}
        return Answers(Decision(**fields), arrays[_SECONDS], {}, arrays.get(_BOUNDS))


class Entry(NamedTuple):
    arrays: dict[str, Array]
    warnings: list[str]  # those of the work that made it, which are given again whenever it is used


def category_of(message: str) -> type[Warning]:
    return message.category if isinstance(message, Message) else UserWarning


def _version(env_digest: str) -> str:
    libraries = [version(name) for name in ("clarabel", "cvxpy", "highspy", "numba", "numpy", "scipy", "scs")]
    described = [env_digest, source_digest(Path(__file__).parents[2]), *libraries]
    return hashlib.sha256(json.dumps(described).encode()).hexdigest()


# A digest of the solvers' source and libraries as they were imported. It is part of every key, so no entry that other
# code wrote is ever read.
SOLVER_VERSION = _version(SOURCE_DIGEST)


def _edited_since_import() -> bool:
    """Some solvers load on first use, and workers import afresh. After an edit, answers could be of either code."""
    return _version(source_digest(Path(rismec_env.__file__).parent)) != SOLVER_VERSION


def key_with(key: str, arrays: Iterable[Array]) -> str:
    """The key of a task's answers for these arrays."""
    digest = hashlib.sha256(key.encode())
    for array in arrays:
        digest.update(str(array.shape).encode() + array.tobytes())
    return digest.hexdigest()


class Cache:
    """One file for each entry, replaced atomically, so that any number of processes can share the folder.

    `joblib.Memory` stores pickles. They have no checksum to show damage, and a shared folder of them could run code.
    """

    def __init__(self, enabled: bool = True) -> None:
        self.folder = Path(os.environ.get("RISMEC_CACHE") or user_cache_path("rismec"))
        self.enabled = enabled
        self._writable = True
        self._checked = -math.inf

    def key(self, task: Task, about: str) -> str | None:
        """None for what is not cached, such as a user's baseline: no digest could cover all that it may read."""
        if not self.enabled or task.baseline.identity is None:
            return None
        code = [SOLVER_VERSION, task.baseline.identity, harvester_digest(task.scenario.harvester)]
        if not task.scenario.has_papers_model:
            code.append(model_digest(task.scenario))
        described = [*code, scenario_fields(task.scenario), vars(task.goal), task.settings, about]
        return hashlib.sha256(json.dumps(described).encode()).hexdigest()

    def get(self, key: str | None) -> Entry | None:
        """None for an entry that is missing or damaged. The archive's checksums show damage."""
        if key is None:
            return None
        try:
            arrays = read_npz(self._path(key))
            stored_key, *stored = json.loads(arrays.pop(_HEADER).item())
        except (InputError, OSError, KeyError):
            return None
        if stored_key != key:
            return None
        return Entry(arrays, [Message(text, getattr(builtins, category, UserWarning)) for text, category in stored])

    def put(self, key: str | None, entry: Entry) -> None:
        if key is None or not self._writable:
            return
        if time.monotonic() > self._checked + _SECONDS_BETWEEN_CHECKS:
            self._checked = time.monotonic()
            if _edited_since_import():
                self._give_up("rismec or its solvers have changed since they were imported")
                return
        messages = [(message, category_of(message).__name__) for message in entry.warnings]
        try:
            write_npz(self._path(key), entry.arrays | {_HEADER: np.array(json.dumps([key, *messages]))})
        except OSError as error:
            self._give_up(str(error.strerror))

    def _give_up(self, reason: str) -> None:
        self._writable = False
        warnings.warn(f"going on without saving to the cache: {reason}", RuntimeWarning, stacklevel=2)

    def _path(self, key: str) -> Path:
        return self.folder / key[:2] / f"{key[2:40]}.npz"
