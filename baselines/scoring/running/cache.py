"""Solvers' decisions on disk. Outcomes are never stored: they are simulated afresh."""

import hashlib
import json
import math
import os
import time
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np
from platformdirs import user_cache_path

import rismec_env
from baselines.scoring.methods.baseline import Task
from rismec_env import Decision, InputError
from rismec_env.devices.harvesters import harvester_digest
from rismec_env.envs.frame import Frame
from rismec_env.files.arrays import read_npz, write_npz
from rismec_env.jit import SOURCE_DIGEST, Array, source_digest
from rismec_env.scenario import scenario_fields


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


def cache_folder() -> Path:
    return Path(os.environ.get("RISMEC_CACHE") or user_cache_path("rismec"))


def _version(env_digest: str) -> str:
    libraries = [version(name) for name in ("clarabel", "cvxpy", "highspy", "numba", "numpy", "scipy", "scs")]
    described = [env_digest, source_digest(Path(__file__).parents[2]), *libraries]
    return hashlib.sha256(json.dumps(described).encode()).hexdigest()


# A digest of the solvers' source and libraries as they were imported, so that no change leaves stale answers behind.
SOLVER_VERSION = _version(SOURCE_DIGEST)


def edited_since_import() -> bool:
    """Some solvers load on first use, and workers import afresh. After an edit, answers could be of either code."""
    return _version(source_digest(Path(rismec_env.__file__).parent)) != SOLVER_VERSION


def key_of(task: Task, frame: Frame) -> str | None:
    """None for a user's baseline: no digest could cover all that it may read, such as its own files."""
    if task.baseline.identity is None:
        return None
    code = [SOLVER_VERSION, task.baseline.identity, harvester_digest(task.scenario.harvester)]
    described = [*code, scenario_fields(task.scenario), vars(task.goal), task.settings, frame.number]
    digest = hashlib.sha256(json.dumps(described).encode())
    for array in frame.arrays():
        digest.update(str(array.shape).encode() + array.tobytes())
    return digest.hexdigest()


class Cache:
    """One file for each entry, replaced atomically, so that any number of processes can share the folder."""

    def __init__(self) -> None:
        self.folder = cache_folder()
        self.writable = True
        self._checked = -math.inf

    def get(self, key: str) -> Answers | None:
        """None for an entry that is missing or damaged. The archive's checksums show damage."""
        try:
            arrays = read_npz(self._path(key))
            if arrays.pop("key").item() == key:
                seconds = arrays.pop("seconds")
                bounds = arrays.pop("bounds", None)
                return Answers(Decision(**arrays), seconds, {}, bounds)
        except (InputError, OSError, KeyError):
            pass
        return None

    def put(self, key: str, answers: Answers) -> None:
        if answers.errors or not self.writable:
            return
        if time.monotonic() > self._checked + 1:
            self._checked = time.monotonic()
            if edited_since_import():
                self._give_up("rismec or its solvers have changed since they were imported")
                return
        parts = vars(answers.decision) | {"key": np.array(key), "seconds": answers.seconds, "bounds": answers.bounds}
        arrays = {name: value for name, value in parts.items() if value is not None}
        try:
            write_npz(self._path(key), arrays)
        except OSError as error:
            self._give_up(str(error.strerror))

    def _give_up(self, reason: str) -> None:
        self.writable = False
        warnings.warn(f"going on without saving to the cache: {reason}", RuntimeWarning, stacklevel=2)

    def _path(self, key: str) -> Path:
        return self.folder / key[:2] / f"{key[2:40]}.npz"
