"""Spreading compiled work over cores."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache, lru_cache

from joblib import cpu_count
from threadpoolctl import ThreadpoolController

from rismec_env.sizes import require_count

MAX_JOBS = 1024
# Python cannot interrupt a kernel, so a piece of work grows only while it takes less than this.
PIECE_SECONDS = 0.1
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


def one_blas_thread() -> AbstractContextManager[object]:
    """Keep BLAS and OpenMP to one thread."""
    return _thread_pools(len(sys.modules)).limit(limits=1)


@lru_cache(1)
def _thread_pools(modules_loaded: int) -> ThreadpoolController:
    """Finding them takes as long as a frame does, so they are sought again only after an import."""
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep BLAS, OpenMP and torch (if it is loaded) to one thread."""
    torch = sys.modules.get("torch")
    previous = torch and torch.get_num_threads()
    try:
        if torch:
            torch.set_num_threads(1)
        with one_blas_thread():
            yield
    finally:
        if torch:
            torch.set_num_threads(previous)


def map_rows(run: Callable[[slice], None], count: int, grain: int, stop: threading.Event | None = None) -> None:
    """Call `run` on pieces of `count` rows. `grain` rows are the least that are worth a call. Kernels release the GIL.

    After Ctrl-C or an error no further piece starts, and `stop` is set, so that a long piece can end early.
    joblib's threads would not do: it polls them every 10 ms, which is longer than many batches take, and after
    Ctrl-C it leaves them running.
    """
    if count <= grain:
        run(slice(None))
        return
    jobs = min(resolve_jobs(None), count // grain)
    stopped = stop or threading.Event()
    lock = threading.Lock()
    taken = 0

    def work() -> None:
        nonlocal taken
        size = grain
        while not stopped.is_set():
            with lock:
                first = taken
                # Pieces shrink toward the end, so that the threads finish together.
                taken = last = min(first + min(size, max((count - first) // jobs, grain)), count)
            if first == last:
                return
            started = time.monotonic()
            run(slice(first, last))
            size = 2 * size if time.monotonic() - started < PIECE_SECONDS else max(size // 2, grain)

    if jobs == 1:
        work()
        return
    with ThreadPoolExecutor(jobs) as pool:
        try:
            workers = [pool.submit(copy_context().run, work) for _ in range(jobs)]  # for `warn`'s records
            wait(workers, return_when=FIRST_EXCEPTION)
        finally:
            stopped.set()
    for worker in workers:
        worker.result()
