"""Training a group's seeds, each in a process of its own."""

import csv
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from statistics import fmean

import cloudpickle
from tqdm import tqdm

from agents import runs
from agents.session import Trained
from agents.stopping import stopping_gently
from rismec_env.errors import note
from rismec_env.user_code import keeping_user_lines

Job = tuple[runs.Run, Callable[[], Trained]]  # a seed's run, and the call that trains it
POLL_SECONDS = 0.25


class _Process:
    """One seed at work. The call goes in, and its result comes back, as pickles in a private folder."""

    def __init__(self, call: Callable[[], Trained], folder: Path) -> None:
        folder.mkdir()
        self.folder = folder
        (folder / "call").write_bytes(pickle.dumps((sys.path, cloudpickle.dumps(call))))
        # -P keeps a user's folder named `agents` from hiding ours, and the path finds a checkout that is not installed.
        code = f"import sys; sys.path.insert(0, {str(Path(__file__).parents[1])!r}); import {__name__} as m; m.work()"
        with open(folder / "log", "wb") as log:
            self.process = subprocess.Popen([sys.executable, "-P", "-c", code, str(folder)], stdout=log, stderr=log)

    def messages(self) -> list[str]:
        lines = (self.folder / "log").read_text(errors="replace").splitlines()
        return [line for line in lines if line.strip()]

    def result(self) -> Trained | Exception | None:
        """None if it was stopped before it began."""
        path = self.folder / "result"
        return pickle.loads(path.read_bytes()) if path.exists() else None


def work() -> None:
    """The main function of a seed's process."""
    folder = Path(sys.argv[1])
    sys.path[:], call = pickle.loads((folder / "call").read_bytes())
    warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
    result: Trained | Exception
    try:
        with keeping_user_lines():
            result = pickle.loads(call)()
    except Exception as error:
        result = error
    for number in (signal.SIGINT, signal.SIGTERM):  # the work is saved, and only the answer is left to give
        signal.signal(number, signal.SIG_IGN)
    (folder / "result").write_bytes(cloudpickle.dumps(result))


def _share_done(run: runs.Run) -> float:
    with suppress(OSError, ValueError, LookupError), open(run.folder / runs.CURVE, newline="") as file:
        return min(float(list(csv.DictReader(file))[-1]["steps"]) / max(run.settings.steps, 1), 1.0)
    return 0.0


def train_seeds(folder: Path, jobs: Sequence[Job], most_at_once: int, progress: bool) -> Trained:
    """After a stop or a failure no further seed starts. Those that run get all the time that they need to save."""
    waiting = list(jobs)
    running: list[_Process] = []
    results: list[Trained | Exception] = []
    said: set[str] = set()
    stop = threading.Event()
    told_to_stop = False
    bar = tqdm(
        total=len(jobs),
        bar_format="{percentage:3.0f}%|{bar}| of {total} seeds [{elapsed}<{remaining}]",
        mininterval=1 if sys.stderr.isatty() else 10,
        disable=not progress,
    )
    with bar, tempfile.TemporaryDirectory() as private, stopping_gently(stop):
        try:
            while running or waiting:
                if stop.is_set() or any(isinstance(result, Exception) for result in results):
                    waiting.clear()
                while waiting and len(running) < most_at_once:
                    run, call = waiting.pop(0)
                    running.append(_Process(call, Path(private) / run.folder.name))
                time.sleep(POLL_SECONDS)
                bar.update(sum(_share_done(run) for run, _ in jobs) - bar.n)
                if stop.is_set() and not told_to_stop:
                    told_to_stop = True
                    bar.write("note: saving every seed's work. A second Ctrl-C stops at once", file=sys.stderr)
                    for seed in running:
                        seed.process.terminate()
                for seed in [seed for seed in running if seed.process.poll() is not None]:
                    running.remove(seed)
                    results += _collect(seed, stop.is_set(), said, bar.write)
        finally:
            for seed in running:
                seed.process.kill()
                seed.process.wait()
    for result in results:
        if isinstance(result, Exception):
            raise result
    return _summed_up(folder, [result for result in results if isinstance(result, Trained)], len(jobs))


def _collect(seed: _Process, stopped: bool, said: set[str], write: Callable[..., None]) -> list[Trained | Exception]:
    """Pass on an ended process's messages, each once, and return its result if it has one."""
    result = seed.result()
    if result is None:
        last = (seed.messages() or ["no message"])[-1]
        return [] if stopped else [OSError(f"a seed's process ended with status {seed.process.returncode}: {last}")]
    for line in seed.messages():
        if line not in said:
            said.add(line)
            write(line, file=sys.stderr)
    return [result]


def _summed_up(folder: Path, trained: list[Trained], wanted: int) -> Trained:
    def mean(values: list[float | None]) -> float | None:
        known = [value for value in values if value is not None]
        return fmean(known) if known else None

    return Trained(
        folder,
        min((run.steps for run in trained), default=0),
        len(trained) == wanted and all(run.finished for run in trained),
        mean([run.score for run in trained]),
        sum(run.env_seconds for run in trained),
        mean([run.reward for run in trained]),
        tuple(sorted(trained, key=lambda run: int(run.folder.name.removeprefix("seed-")))),
    )
