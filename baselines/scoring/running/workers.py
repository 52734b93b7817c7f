"""Running solvers on many draws: in threads, in processes or on a Dask cluster."""

import importlib
import queue
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed, parallel_config

from baselines.scoring.methods.baseline import Baseline, Task
from baselines.scoring.running.cache import Answers, Cache, Entry, key_with
from baselines.scoring.running.results import Advance, no_progress, working_time
from baselines.scoring.running.sending import call_packed, packed
from baselines.threads import one_blas_thread, resolve_jobs, using_jobs
from rismec_env import InputError, Scenario
from rismec_env.decision import filled_in, idle_decision, join
from rismec_env.envs.frame import Frame
from rismec_env.errors import SolverError, note, recorded_warnings, warn
from rismec_env.sizes import MAX_DRAWS
from rismec_env.user_code import keeping_user_lines

DRAWS_PER_TASK = 100  # some tens of milliseconds, which outweigh a job's overhead and a cache entry's
CONNECT_SECONDS = 10
POLL_SECONDS = 1  # between looks at whether a cluster that gives no result has a worker
WAIT_FOR_WORKERS = "60s"  # long enough for a job's workers to start. Dask's own no-workers-timeout overrides it
MAX_DAYS = 7
# For one frame of the default network. They are about half of those measured, so that nothing feasible is refused.
ORACLE_SECONDS = 4e-4
SEMIDEFINITE_SECONDS = 0.7
PROOF_SECONDS = 0.1
MODEL_SECONDS = 0.01  # of the quickest solver for any model
_SOLVER_FAILURES = (SolverError, np.linalg.LinAlgError)
_warm: set[tuple[object, ...]] = set()


def warm_up(task: Task, frame: Frame) -> None:
    """Keep what only a first call costs out of the times. A user's function, which may count its calls, gets none."""
    if task.baseline.semidefinite or task.baseline.solver == "conic":
        importlib.import_module("cvxpy")
    scenario = task.scenario
    key = (task.baseline.identity, task.goal, scenario.harvester, scenario.has_antennas, scenario.phase_bits)
    if not task.baseline.has_our_solver or task.slow or key in _warm:
        return
    with using_jobs(1), suppress(*_SOLVER_FAILURES), recorded_warnings(held_back=True):
        task.decide(frame.rows(slice(0, 1)))
    _warm.add(key)


def answer(task: Task, frame: Frame) -> Answers:
    """Solve here and now. A failure is traced to its draws, and the others keep their answers."""
    warm_up(task, frame)
    count = len(frame.channels)
    start = working_time()
    try:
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


class _Done(NamedTuple):
    number: int
    result: Any
    warnings: list[str]


def _job(number: int, function: Callable[..., Any], *arguments: Any) -> _Done:
    """One call, on one core. Its warnings are held back for the caller's thread, whose report keeps them."""
    with using_jobs(1), keeping_user_lines(), recorded_warnings(held_back=True) as messages:
        return _Done(number, function(*arguments), messages)


class Workers:
    """Answers tasks from the cache where it can. Each new answer is saved at once, so a rerun resumes."""

    def __init__(self, jobs: int | None = None, scheduler: str | None = None, cache: bool = True) -> None:
        self.jobs = resolve_jobs(jobs)
        self.cache = Cache(cache)
        self.cluster = None if scheduler is None else Cluster(scheduler)

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        if self.cluster is not None:
            self.cluster.client.close()

    def count(self) -> int:
        """How many jobs can run at once."""
        return self.jobs if self.cluster is None else max(sum(self.cluster.client.nthreads().values()), 1)

    def solve(self, task: Task, frame: Frame, advance: Advance = no_progress, size: int | None = None) -> Answers:
        """Decisions for every row of `frame`, which is solved and cached in pieces of `size` rows."""
        size = size or (1 if task.slow else DRAWS_PER_TASK)
        pieces = [frame.rows(slice(start, start + size)) for start in range(0, len(frame.channels), size)]
        of_task = self.cache.key(task, f"frame {frame.number}")
        keys = [of_task and key_with(of_task, piece.arrays()) for piece in pieces]
        found: dict[int, Answers] = {}

        def accept(number: int, answers: Answers, messages: list[str]) -> None:
            found[number] = answers
            advance(len(answers.seconds))
            for message in messages:
                warn(message)

        for number, key in enumerate(keys):
            if entry := self.cache.get(key):
                accept(number, Answers.from_arrays(entry.arrays), entry.warnings)
        missing = {number: (task, piece) for number, piece in enumerate(pieces) if number not in found}
        if missing and self.cluster is None:
            warm_up(task, pieces[0])  # before the threads start, since one that compiles slows the others
        for number, answers, messages in self._run(answer, missing, task.slow):
            if not answers.errors:
                self.cache.put(keys[number], Entry(answers.as_arrays(), messages))
            accept(number, answers, messages)
        return joined(task, [found[number] for number in range(len(pieces))])

    def run(self, function: Callable[..., Any], arguments: Mapping[int, Any], slow: bool) -> Iterator[tuple[int, Any]]:
        """Call `function` on each entry of `arguments`, and yield its key and result as soon as it is done."""
        for number, result, messages in self._run(function, arguments, slow):
            for message in messages:
                warn(message)
            yield number, result

    def _run(self, function: Callable[..., Any], arguments: Mapping[int, Any], slow: bool) -> Iterator[_Done]:
        """Compiled solvers release the GIL, and run in threads. The `slow` ones run Python, and need processes."""
        calls = [partial(_job, number, function, *given) for number, given in arguments.items()]
        if not calls:
            return
        jobs = self.jobs if len(calls) > 1 else 1
        in_parallel = partial(Parallel, jobs, return_as="generator_unordered", batch_size=1)
        if self.cluster is not None:
            yield from _with_warnings_shown(self.cluster.run(packed(calls)))
        elif slow and jobs > 1:
            with parallel_config("loky", inner_max_num_threads=1):
                yield from _with_warnings_shown(in_parallel()(delayed(call_packed)(*call) for call in packed(calls)))
        else:
            with one_blas_thread(), parallel_config("threading"):
                yield from in_parallel()(delayed(call)() for call in calls)


def _with_warnings_shown(replies: Iterator[tuple[_Done, list[Warning]]]) -> Iterator[_Done]:
    for done, raised in replies:
        for warning in raised:
            warnings.warn(warning, stacklevel=1)
        yield done


class Cluster:
    """A Dask cluster.

    joblib's own Dask backend counts the workers once, at the start. It would keep few of those that join later busy,
    and with one worker it would run everything in this process.
    """

    def __init__(self, address: str) -> None:
        try:
            import dask.config
            from dask.utils import parse_timedelta
            from distributed import Client
        except ImportError:
            raise InputError("a scheduler needs Dask: run pip install dask distributed") from None
        self.address = address
        self.patience = parse_timedelta(dask.config.get("distributed.scheduler.no-workers-timeout") or WAIT_FOR_WORKERS)
        try:
            self.client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach the Dask scheduler at {address}: {error}") from None

    def run(self, calls: Sequence[tuple[object, ...]]) -> Iterator[tuple[_Done, list[Warning]]]:
        """The work is submitted even if there is no worker yet, as an adaptive cluster starts workers only then."""
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        futures = [self.client.submit(call_packed, *call, pure=False) for call in calls]
        for future in futures:
            future.add_done_callback(finished.put)
        for _ in futures:
            yield self._next_of(finished).result()

    def _next_of(self, finished: "queue.SimpleQueue[Any]") -> Any:
        deadline = None
        while True:
            with suppress(queue.Empty):
                return finished.get(timeout=POLL_SECONDS)
            if self.client.nthreads():
                deadline = None
            elif deadline is None:
                note(f"the Dask scheduler at {self.address} has no worker: waiting up to {self.patience:g} s for one")
                deadline = time.monotonic() + self.patience
            elif time.monotonic() > deadline:
                raise InputError(
                    f"no worker joined the Dask scheduler at {self.address} in {self.patience:g} s: start one with "
                    f"`dask worker {self.address}`, or wait longer with "
                    "DASK_DISTRIBUTED__SCHEDULER__NO_WORKERS_TIMEOUT=1h"
                )


class Workload(NamedTuple):
    """What an evaluation asks of the workers."""

    scenario: Scenario
    baselines: Sequence[Baseline]
    frames: int
    certified: bool = False

    def least_seconds(self) -> float:
        """On one core."""
        default = Scenario()
        devices = self.scenario.num_devices / default.num_devices
        elements = self.scenario.num_elements / default.num_elements
        seconds = ORACLE_SECONDS * devices * max(elements / 10, 1)  # N hardly counts up to ten times the default
        seconds += SEMIDEFINITE_SECONDS * elements**2 * sum(baseline.semidefinite for baseline in self.baselines)
        seconds += MODEL_SECONDS * devices * sum(baseline.uses_scenario_model for baseline in self.baselines)
        if self.certified and not self.scenario.has_antennas:
            seconds += PROOF_SECONDS
        return self.frames * seconds


def require_finishable(workloads: Sequence[Workload], workers: Workers) -> None:
    """Refuse work that cannot finish, before any of it is done."""
    frames = sum(workload.frames for workload in workloads)
    if frames > MAX_DRAWS:
        raise InputError(f"this is {frames:,} draws (or frames) in all, and the limit is {MAX_DRAWS:,}: ask for fewer")
    days = sum(workload.least_seconds() for workload in workloads) / workers.jobs / 86_400
    if days > MAX_DAYS and workers.cluster is None:
        raise InputError(
            f"this would take over {days:,.0f} days on {workers.jobs} cores, and the limit is {MAX_DAYS}: ask for "
            "fewer draws, use algorithm2-fast in place of algorithm2, or give a Dask scheduler"
        )
