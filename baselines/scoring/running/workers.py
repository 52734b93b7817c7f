"""Running solvers on many draws: in threads, in processes or on a Dask cluster."""

import importlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from joblib import Parallel, delayed, parallel_config
from threadpoolctl import threadpool_limits

from baselines.scoring.methods.baseline import Task
from baselines.scoring.running.cache import SOLVER_VERSION, Answers, Cache, key_of
from baselines.scoring.running.progress import Advance, no_progress
from baselines.scoring.running.timing import working_time
from baselines.threads import resolve_jobs, using_jobs
from rismec_env import InputError
from rismec_env.decision import filled_in, idle_decision, join
from rismec_env.envs.frame import Frame
from rismec_env.errors import SolverError
from rismec_env.user_code.tracebacks import keeping_user_lines

DRAWS_PER_TASK = 100  # some tens of milliseconds, which outweigh a job's overhead and a cache entry's
_SOLVER_FAILURES = (SolverError, np.linalg.LinAlgError)
_warm: set[tuple[object, ...]] = set()


def warm_up(task: Task, frame: Frame) -> None:
    """Keep what only a first call costs out of the times. A user's function, which may count its calls, gets none."""
    if task.baseline.semidefinite or task.baseline.solver == "conic":
        importlib.import_module("cvxpy")
    scenario = task.scenario
    key = (task.baseline.identity, task.goal, scenario.harvester, scenario.has_antennas, scenario.phase_bits)
    if task.baseline.identity is None or task.slow or key in _warm:
        return
    with using_jobs(1), suppress(*_SOLVER_FAILURES):
        task.decide(frame.rows(slice(0, 1)))
    _warm.add(key)


def answer(task: Task, frame: Frame) -> Answers:
    """Solve on one core. A failure is traced to its draws, and the others keep their answers."""
    warm_up(task, frame)
    count = len(frame.channels)
    start = working_time()
    try:
        with using_jobs(1), keeping_user_lines():
            decision, bounds = task.decide(frame)
    except _SOLVER_FAILURES as error:
        if count > 1 and not task.slow:
            return joined(task, [answer(task, frame.rows(slice(row, row + 1))) for row in range(count)])
        unknown = np.full(count, np.nan)
        errors = dict.fromkeys(range(count), str(error))
        return Answers(
            idle_decision(task.scenario, count), unknown, errors, unknown if task.baseline.proves_bounds else None
        )
    return Answers(decision, np.full(count, (working_time() - start) / count), {}, bounds)


def joined(task: Task, parts: Sequence[Answers]) -> Answers:
    decisions = [part.decision for part in parts]
    if any(decision.execution_time is not None for decision in decisions):  # a failure's idle decision has none
        decisions = [filled_in(task.scenario, part.decision, len(part.seconds)) for part in parts]
    starts = np.cumsum([0, *(len(part.seconds) for part in parts)]).tolist()
    errors = {
        start + row: text for start, part in zip(starts, parts, strict=False) for row, text in part.errors.items()
    }
    seconds = np.concatenate([part.seconds for part in parts])
    known = [part.bounds for part in parts if part.bounds is not None]
    return Answers(join(decisions), seconds, errors, np.concatenate(known) if known else None)


def _numbered(index: int, function: Callable[..., Any], *arguments: Any) -> tuple[int, Any]:
    return index, function(*arguments)


def _on_cluster(expected_version: str, *call: Any) -> tuple[int, Any]:
    if expected_version != SOLVER_VERSION:
        raise InputError("a Dask worker has another version of rismec or its solvers: install the same everywhere")
    with threadpool_limits(1):
        return _numbered(*call)


class Workers:
    """Answers tasks from the cache where it can. Each new answer is saved at once, so a rerun resumes."""

    def __init__(self, jobs: int | None = None, scheduler: str | None = None, cache: bool = True) -> None:
        self.jobs = resolve_jobs(jobs)
        self.cache = Cache() if cache else None
        self.client = None if scheduler is None else _connect(scheduler)

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        if self.client is not None:
            self.client.close()

    def solve(self, task: Task, frame: Frame, advance: Advance = no_progress, size: int | None = None) -> Answers:
        """Decisions for every row of `frame`, in pieces of `size` rows. `advance` hears of rows that are done."""
        size = size or (1 if task.slow else DRAWS_PER_TASK)
        pieces = [frame.rows(slice(start, start + size)) for start in range(0, len(frame.channels), size)]
        keys = [key_of(task, piece) if self.cache else None for piece in pieces]
        found = {}
        for index, key in enumerate(keys):
            if self.cache and key and (known := self.cache.get(key)):
                found[index] = known
                advance(len(known.seconds))
        missing = {index: (task, piece) for index, piece in enumerate(pieces) if index not in found}
        if missing and self.client is None:
            warm_up(task, pieces[0])  # before the threads start, since one that compiles slows the others
        for index, answers in self.run(answer, missing, task.slow):
            found[index] = answers
            if self.cache and (key := keys[index]):
                self.cache.put(key, answers)
            advance(len(answers.seconds))
        return joined(task, [found[index] for index in range(len(pieces))])

    def run(self, function: Callable[..., Any], arguments: dict[int, Any], slow: bool) -> Iterator[tuple[int, Any]]:
        """Call `function` on each entry of `arguments`, and yield its key and result as soon as it is done."""
        calls = [(index, function, *given) for index, given in arguments.items()]
        if not calls:
            return
        if self.client is not None:
            from distributed import as_completed

            futures = [self.client.submit(_on_cluster, SOLVER_VERSION, *call, pure=False) for call in calls]
            yield from (future.result() for future in as_completed(futures, loop=self.client.loop))
            return
        # Compiled solvers release the GIL and can share this process. cvxpy needs processes.
        backend = {"backend": "loky", "inner_max_num_threads": 1} if slow else {"backend": "threading"}
        with threadpool_limits(1), parallel_config(**backend):
            parallel = Parallel(self.jobs if len(calls) > 1 else 1, return_as="generator_unordered", batch_size=1)
            yield from parallel(delayed(_numbered)(*call) for call in calls)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('a scheduler needs Dask: in the checkout, run pip install ".[dask]"') from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach the Dask scheduler at {address}: {error}") from None
