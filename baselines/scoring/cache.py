"""Solvers' decisions on disk. Outcomes are never stored: they are simulated afresh."""

import hashlib
import json
import os
import warnings
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np
from platformdirs import user_cache_path

import rismec_env
from baselines.scoring.methods import Task
from rismec_env import InputError
from rismec_env.channels import links
from rismec_env.files.arrays import read_npz, write_npz
from rismec_env.files.scenario_file import scenario_fields
from rismec_env.frame import Frame
from rismec_env.jit import Array


class Answers(NamedTuple):
    """A method's decisions for some draws."""

    phases: Array
    plan: Array  # (5, rows, K)
    seconds: Array
    errors: dict[int, str]  # the rows on which the solver failed


def cache_folder() -> Path:
    return Path(os.environ.get("RISMEC_CACHE") or user_cache_path("rismec"))


@cache
def solver_version() -> str:
    """A digest of the solvers' source and libraries, so that no change can leave stale answers behind."""
    roots = Path(__file__).parents[1], Path(rismec_env.__file__).parent
    sources = [path.read_bytes().replace(b"\r\n", b"\n") for root in roots for path in sorted(root.rglob("*.py"))]
    libraries = [version(name).encode() for name in ("clarabel", "cvxpy", "numba", "numpy", "scipy", "scs")]
    return hashlib.sha256(b"\0".join(sources + libraries)).hexdigest()


def key_of(task: Task, frame: Frame) -> str:
    described = [solver_version(), task.name, scenario_fields(task.scenario), vars(task.goal), task.settings]
    digest = hashlib.sha256(json.dumps(described).encode())
    for array in (*links(frame.channels), frame.initial_energy, frame.min_bits):
        digest.update(b"none" if array is None else array.tobytes())
    return digest.hexdigest()


class Cache:
    """One file for each entry, replaced atomically, so that any number of processes can share the folder."""

    def __init__(self) -> None:
        self.folder, self.writable = cache_folder(), True

    def get(self, key: str) -> Answers | None:
        """None for an entry that is missing or damaged. The archive's checksums show damage."""
        try:
            arrays = read_npz(self._path(key))
            if arrays["key"].item() == key:
                return Answers(arrays["phases"], arrays["plan"], arrays["seconds"], {})
        except (InputError, OSError, KeyError):
            pass
        return None

    def put(self, key: str, answers: Answers) -> None:
        if answers.errors or not self.writable:
            return
        arrays = {
            "key": np.array(key),
            "phases": answers.phases,
            "plan": answers.plan,
            "seconds": answers.seconds,
        }
        try:
            write_npz(self._path(key), arrays)
        except OSError as error:
            self.writable = False
            warnings.warn(f"going on without saving to the cache: {error.strerror}", RuntimeWarning, stacklevel=2)

    def _path(self, key: str) -> Path:
        return self.folder / key[:2] / f"{key[2:40]}.npz"
