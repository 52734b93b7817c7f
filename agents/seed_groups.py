"""A group of seeds: group.json beside a run in the folder seed-N for each, and a process to train each in."""

import json
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import fmean
from typing import Any, BinaryIO, NamedTuple

import cloudpickle
from tqdm import tqdm

from agents import runs
from agents.planning import parse_hyperparameters, plan_run
from agents.session import Options, Trained, stopping_gently
from rismec_env import InputError, Scenario
from rismec_env.errors import Message, warn
from rismec_env.files.atomic import write_text
from rismec_env.files.scenario_file import parse_settings
from rismec_env.files.text import require_version
from rismec_env.sizes import require_count, require_fits
from rismec_env.user_code import SourceImporter, Sources, keeping_user_lines

FORMAT_VERSION = 2
MOST_SEEDS = 1000
REDRAW_SECONDS = 0.25
# The program of a seed's process. Its answers get the standard output to themselves, before any library can print.
# The path finds a checkout that is not installed.
_SEED_PROGRAM = f"""
import os, sys
answers = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)
sys.path.insert(0, {str(Path(__file__).parents[1])!r})
from {__name__} import work
work(answers)
"""


@dataclass(frozen=True)
class Group:
    seeds: list[int]
    template: runs.Run  # what every seed's run is, but for the seed. Its folder is the group's

    @property
    def folder(self) -> Path:
        return self.template.folder

    def run_of(self, seed: int) -> runs.Run:
        """As it is planned. One that has started also has a record of its own."""
        return replace(
            self.template, folder=seed_folder(self.folder, seed), settings=replace(self.template.settings, seed=seed)
        )

    def write(self) -> None:
        content = {"format_version": FORMAT_VERSION, "seeds": self.seeds, "run": self.template.content()}
        write_text(self.folder / runs.GROUP_RECORD, json.dumps(content, indent=2) + "\n")


def seed_folder(folder: Path, seed: int) -> Path:
    return folder / f"seed-{seed:d}"


def checked_seeds(seeds: Iterable[int]) -> list[int]:
    if isinstance(seeds, str) or not hasattr(seeds, "__iter__"):
        raise InputError(f"seeds must be a list of seeds, such as [0, 1, 2], not {seeds!r}")
    found = [require_count("seed", seed, least=0, most=2**32 - 1) for seed in seeds]
    if len(set(found)) < len(found) or not 1 <= len(found) <= MOST_SEEDS:
        raise InputError(f"--seeds takes 1 to {MOST_SEEDS:,} seeds, each once")
    return found


def _read(folder: Path) -> dict[str, Any] | None:
    path = folder / runs.GROUP_RECORD
    if not path.is_file():
        return None
    require_fits(str(path), path.stat().st_size, runs.MOST_RECORD_BYTES)
    try:
        content: dict[str, Any] = json.loads(path.read_bytes())
        require_version(path, content["format_version"], FORMAT_VERSION)
        template = "flags" if content["format_version"] == 1 else "run"
        return content | {template: dict(content[template]), "seeds": [int(seed) for seed in content["seeds"]]}
    except InputError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged ({type(error).__name__}: {error})") from None


def seed_folders(folder: str | os.PathLike[str]) -> list[Path]:
    """Those of a group's runs, or none if `folder` is no group."""
    content = _read(Path(folder))
    return [] if content is None else [seed_folder(Path(folder), seed) for seed in content["seeds"]]


def with_its_group(run: Path) -> Path:
    """The folder of the group that a run belongs to, or else the run's."""
    return run.parent if run in seed_folders(run.parent) else run


def read_group(folder: str | os.PathLike[str]) -> Group | None:
    folder = Path(folder)
    content = _read(folder)
    if content is None:
        return None
    if content["format_version"] == 1:
        return Group(content["seeds"], _template_of_version_1(folder, content["flags"]))
    return Group(content["seeds"], runs.run_from(content["run"], folder / runs.GROUP_RECORD))


def _template_of_version_1(folder: Path, flags: dict[str, Any]) -> runs.Run:
    """That version kept the command's flags. A seed that has started has them all filled in, its channel model too."""
    started = [path for path in seed_folders(folder) if (path / runs.RECORD).is_file()]
    if started:
        run = runs.read_run(started[0])
        return replace(run, folder=folder, settings=replace(run.settings, steps=flags.get("steps", run.settings.steps)))
    # Those flags named no code of a user's, so no module is taken from them.
    names = {name: str(flags[name]).rpartition(":")[2] for name in ("algo", "env", "policy") if name in flags}
    scenario = Scenario() if "channels" in flags else None  # channels belong to one network, and not to a family
    if flags.get("scenario"):
        scenario = Scenario.load(folder / runs.SCENARIO)
    run, _ = plan_run(
        scenario=scenario,
        hyperparameters=parse_hyperparameters(flags.get("hp", [])),
        ranges=parse_settings(flags.get("range", [])),
        notes={name: flags.get(name) for name in ("channels", "channel_axes", "channel_links")},
        **names,  # type: ignore[arg-type]
        **{name: flags[name] for name in ("objective", "alpha", "steps", "init", "channels") if name in flags},
    )
    return replace(run, folder=folder)


class Job(NamedTuple):
    run: runs.Run
    train: Callable[[Options], Trained]


@dataclass(frozen=True)
class _StopFile:
    """Asks every seed to save and stop. A signal would not do: on Windows, `terminate` kills a process at once."""

    path: Path

    def set(self) -> None:
        self.path.touch()

    def is_set(self) -> bool:
        return self.path.exists()


class _Seed:
    """One seed in a new process, so that nothing of the user's modules passes from one seed to the next.

    The libraries' pools cannot give that. Those of `concurrent.futures` run the user's script again, unless it has a
    main guard, which no release has asked for. Those of joblib reuse their processes, and kill them at Ctrl-C.
    """

    def __init__(self, job: Job) -> None:
        self.job = job
        self.steps = 0
        self.process: subprocess.Popen[bytes] | None = None
        self.result: Trained | Exception | None = None  # None if it was stopped before it began
        self.warnings: list[str] = []
        self.lines: list[str] = []  # all else that it printed

    def train(self, sources: Sources, options: Options) -> None:
        request = pickle.dumps((sys.path, sources, cloudpickle.dumps((self.job.train, options))))
        command = [sys.executable, "-P", "-c", _SEED_PROGRAM]  # -P keeps a user's agents.py from hiding our package
        with tempfile.TemporaryFile() as log:
            self.process = process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log
            )
            assert process.stdin is not None and process.stdout is not None
            with suppress(EOFError, OSError), process:  # those tell that it has died
                process.stdin.write(request)
                process.stdin.close()
                while self.result is None:
                    match pickle.load(process.stdout):
                        case "steps", steps:
                            self.steps = steps
                        case "result", (result, messages):
                            self.result, self.warnings = result, messages
            log.seek(0)
            self.lines = [line for line in log.read().decode(errors="replace").splitlines() if line.strip()]
        if self.result is None:
            last = (self.lines or ["no message"])[-1]
            self.lines = []
            if not options.stop.is_set():
                name = self.job.run.name
                self.result = OSError(f"the process of {name} ended early, with status {process.returncode}: {last}")


def work(answers: BinaryIO) -> None:
    """The main function of a seed's process. It answers with its steps so far, and at last with its result."""
    sys.path[:], sources, request = pickle.load(sys.stdin.buffer)
    sys.meta_path.insert(0, SourceImporter(sources))  # the files may have been edited since the group began
    said: list[str] = []
    warnings.showwarning = lambda message, category, *_, **__: said.append(Message(str(message), category))

    def answer(name: str, value: object) -> None:
        answers.write(cloudpickle.dumps((name, value)))
        answers.flush()

    def tell_steps(steps: int) -> None:
        try:
            answer("steps", steps)
        except OSError:  # the group's process was killed
            options.stop.set()

    result: Trained | Exception
    try:
        with keeping_user_lines():
            try:
                train, options = pickle.loads(request)
                result = train(replace(options, on_steps=tell_steps))
            except SystemExit as stop:
                raise InputError(f"sys.exit({stop.code!r}) was called before a seed had finished training") from stop
    except Exception as error:
        result = error
    for number in (signal.SIGINT, signal.SIGTERM):  # the work is saved, and only the answer is left to give
        signal.signal(number, signal.SIG_IGN)
    answer("result", (result, said))


def train_seeds(folder: Path, jobs: Sequence[Job], sources: Sources, options: Options, most_at_once: int) -> Trained:
    """After a stop or a failure no further seed starts. Those that run get all the time that they need to save."""
    seeds = [_Seed(job) for job in jobs]
    said: set[str] = set()
    bar = tqdm(
        total=len(jobs),
        bar_format="{percentage:3.0f}%|{bar}| {n:.1f} of {total} seeds [{elapsed}<{remaining}]",
        mininterval=1 if sys.stderr.isatty() else 10,
        disable=not options.show_progress,
    )

    def say_once(lines: Iterable[str]) -> None:
        for line in lines:
            if line not in said:
                said.add(line)
                bar.write(line, file=sys.stderr)

    def train(seed: _Seed) -> None:
        if not stop.is_set() and not any(isinstance(other.result, Exception) for other in seeds):
            seed.train(sources, replace(options, show_progress=False, stop=stop))

    with bar, tempfile.TemporaryDirectory() as private:
        stop = _StopFile(Path(private, "stop"))
        with stopping_gently(stop), ThreadPoolExecutor(most_at_once) as threads:
            running = {threads.submit(train, seed): seed for seed in seeds}
            try:
                while running:
                    for future in wait(running, REDRAW_SECONDS).done:
                        future.result()
                        seed = running.pop(future)
                        say_once(seed.lines)
                    bar.update(sum(seed.steps / max(seed.job.run.settings.steps, 1) for seed in seeds) - bar.n)
                    if stop.is_set():
                        say_once(["note: saving every seed's work. A second Ctrl-C stops at once"])
            except BaseException:
                stop.set()
                for process in filter(None, (seed.process for seed in seeds)):
                    process.kill()
                raise
    for message in dict.fromkeys(message for seed in seeds for message in seed.warnings):
        warn(message)
    for seed in seeds:
        if isinstance(seed.result, Exception):
            raise seed.result
    return _summed_up(folder, [seed.result for seed in seeds if isinstance(seed.result, Trained)], len(jobs))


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
