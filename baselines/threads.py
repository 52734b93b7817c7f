"""Spreading compiled work over cores."""

import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

from joblib import cpu_count
from threadpoolctl import threadpool_limits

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


def map_rows(run: Callable[[slice], None], count: int, grain: int) -> None:
    """Call `run` on pieces of at least `grain` of `count` rows. Kernels release the GIL."""
    jobs = resolve_jobs(None)
    pieces = min(count // grain, 4 * jobs)
    if jobs == 1 or pieces < 2:
        run(slice(None))
        return
    with ThreadPoolExecutor(jobs) as pool:
        list(pool.map(run, (slice(count * piece // pieces, count * (piece + 1) // pieces) for piece in range(pieces))))
