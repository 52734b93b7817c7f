"""Spreading compiled work over cores."""

import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import numpy as np
from joblib import cpu_count
from threadpoolctl import threadpool_limits

from rismec_env.jit import Array
from rismec_env.limits import require_count

MAX_JOBS = 1024
_jobs: ContextVar[int | None] = ContextVar("jobs", default=None)
_cores = cache(cpu_count)


def resolve_jobs(jobs: int | None) -> int:
    """None stands for the enclosing `using_jobs`, or for every core."""
    return int(_jobs.get() or _cores()) if jobs is None else require_count("jobs", jobs, most=MAX_JOBS)


@contextmanager
def using_jobs(jobs: int | None) -> Iterator[None]:
    token = _jobs.set(resolve_jobs(jobs))
    try:
        yield
    finally:
        _jobs.reset(token)


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep BLAS, OpenMP and torch (if it is loaded) to one thread."""
    torch = sys.modules.get("torch")
    previous = torch and torch.get_num_threads()
    try:
        if torch:
            torch.set_num_threads(1)
        with threadpool_limits(1):
            yield
    finally:
        if torch:
            torch.set_num_threads(previous)


def map_rows(kernel: Callable[..., Any], rows: Sequence[Array], *shared: Any, grain: int) -> tuple[Array, ...]:
    """Run `kernel(*rows, *shared)` in pieces of at least `grain` rows. Kernels release the GIL."""
    count, jobs = len(rows[0]), resolve_jobs(None)
    pieces = min(count // grain, 4 * jobs)
    if jobs == 1 or pieces < 2:
        return tuple(kernel(*rows, *shared))
    parts = zip(*(np.array_split(array, pieces) for array in rows), strict=True)
    with ThreadPoolExecutor(jobs) as pool:
        results = list(pool.map(lambda part: kernel(*part, *shared), parts))
    return tuple(np.concatenate(column) for column in zip(*results, strict=True))
