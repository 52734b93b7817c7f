"""Training a group of seeds, with a process for each core."""

import shlex
import signal
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from contextlib import ExitStack, suppress
from datetime import datetime
from pathlib import Path
from typing import IO, Any

from tqdm import tqdm

from rismec_cli import options
from rismec_cli.seed_groups import RECORD, Group, read_group
from rismec_env import InputError, Scenario
from rismec_env.errors import note
from rismec_env.files.atomic import require_writable
from rismec_env.files.keeping import new_folder, require_apart, set_aside
from rismec_env.limits import require_count
from rismec_env.scenario import differences

# A channel model is not among them: it is never imported on a file's own say.
_KEPT = (
    *("algo", "env", "policy", "objective", "alpha", "steps", "init", "hp", "range"),
    *("channels", "channel_axes", "channel_links"),
)
_SCENARIO = "scenario.toml"
MOST_SEEDS = 1000


def prepare(arguments: Namespace) -> tuple[Path, Group]:
    """Write the group's record, or bring that of a resumed one up to date."""
    if arguments.seed is not None:
        raise InputError("--seed trains one run, so it does not go with a group of --seeds")
    seeds = [require_count("seed", seed, least=0, most=2**32 - 1) for seed in arguments.seeds or ()]
    if len(set(seeds)) < len(seeds) or len(seeds) > MOST_SEEDS:
        raise InputError(f"--seeds takes up to {MOST_SEEDS:,} seeds, each once")
    flags = {name: value for name in _KEPT if (value := getattr(arguments, name)) not in (None, [])}
    if arguments.resume and arguments.out and (old := read_group(arguments.out)):
        folder = Path(arguments.out)
        stored = Scenario.load(folder / _SCENARIO) if old.flags.get("scenario") else Scenario()
        changed = [name for name in flags if name != "steps" and old.flags.get(name, flags[name]) != flags[name]]
        if changed := changed + differences(stored, options.scenario_of(arguments, stored)):
            raise InputError(f"{folder} was trained with another {', '.join(changed)}: a group keeps its settings")
        return folder, Group(list(dict.fromkeys(old.seeds + seeds)), old.flags | flags)
    scenario = options.scenario_of(arguments)
    options.channels_of(arguments, scenario)  # a fault in them is named before anything is written
    name = Path(f"runs/{arguments.algo or 'ppo'}-{datetime.now():%Y%m%d-%H%M%S}")
    folder = Path(arguments.out) if arguments.out else new_folder(name)
    require_apart([folder / _SCENARIO], options.inputs_of(arguments))
    require_writable(folder)
    if (folder / "run.json").exists():
        raise InputError(f"{folder} holds a single run: give the group another --out")
    ours = [RECORD, _SCENARIO, *options.plot_files("learning_curve"), *(path.name for path in folder.glob("seed-*"))]
    if not arguments.overwrite and any((folder / name).exists() for name in ours):
        raise InputError(f"{folder} already holds a group or its files: use --resume, --overwrite, or another --out")
    set_aside(folder, ours)
    if arguments.scenario or arguments.set:
        scenario.save(folder / _SCENARIO)
    (group := Group(seeds, flags | {"scenario": bool(arguments.scenario or arguments.set)})).write(folder)
    return folder, group


def _command(arguments: Namespace, folder: Path, group: Group, seed: int, run: Path) -> list[str]:
    flags: dict[str, Any] = {name: group.flags[name] for name in _KEPT if name in group.flags}
    flags |= {"seed": seed, "out": run, "channel_model": arguments.channel_model}
    flags["scenario"] = folder / _SCENARIO if group.flags.get("scenario") else None
    pairs = ((name, one) for name, value in flags.items() for one in (value if isinstance(value, list) else [value]))
    words = [f"--{name.replace('_', '-')}={value}" for name, value in pairs if value is not None]
    words += ["--resume"] * (run / "run.json").exists() + ["--tensorboard"] * arguments.tensorboard
    # -P keeps a user's folder named `agents` from hiding ours, and the path finds a checkout that is not installed.
    start = f"import sys; sys.path.insert(0, {str(Path(__file__).parents[1])!r}); import rismec_cli.main as m"
    return [sys.executable, "-P", "-c", f"{start}; sys.exit(m.main())", "train", *words]


def _share_done(run: Path) -> float:
    from rismec_cli.plots.stored import read_record, read_rows

    with suppress(OSError, ValueError, LookupError):
        steps = float(list(read_rows(run / "learning_curve.csv"))[-1]["steps"])
        return min(steps / max(int(read_record(run / "run.json")["settings"]["steps"]), 1), 1.0)
    return 0.0


def train_group(arguments: Namespace, folder: Path, group: Group) -> int:
    """The exit status. After a stop or a failure, no further seed starts."""
    from baselines.threads import resolve_jobs

    runs, jobs, status, said = group.runs(folder), resolve_jobs(arguments.jobs), 0, set[str]()
    waiting, running = list(zip(group.seeds, runs, strict=True)), dict[subprocess.Popen[bytes], IO[bytes]]()
    stopped: list[float] = []
    with ExitStack() as stack:
        for number in (signal.SIGINT, signal.SIGTERM):
            stack.callback(signal.signal, number, signal.signal(number, lambda *_: stopped.append(time.monotonic())))
        form = "{percentage:3.0f}%|{bar}| of {total} seeds [{elapsed}<{remaining}]"
        bar = stack.enter_context(tqdm(total=len(runs), bar_format=form, mininterval=1 if sys.stderr.isatty() else 10))
        while running or (waiting and not status and not stopped):
            while waiting and len(running) < jobs and not status and not stopped:
                log, command = (
                    stack.enter_context(tempfile.TemporaryFile()),
                    _command(arguments, folder, group, *waiting.pop(0)),
                )
                running[subprocess.Popen(command, stdout=log, stderr=log)] = log
            time.sleep(0.25)
            bar.update(sum(map(_share_done, runs)) - bar.n)
            # A terminal's Ctrl-C reaches the runs by itself, and a second signal would cut their saving short.
            if stopped and time.monotonic() > stopped[0] + 3:
                stopped[0] = float("inf")
                for process in running:
                    process.terminate()
            for process in [process for process in running if process.poll() is not None]:
                status = status or abs(process.returncode)
                _pass_on(running.pop(process), bool(process.returncode and not stopped), said, bar)
    if any((run / "run.json").exists() for run in runs) and status != 2:
        group.write(folder)
    elif not any(run.exists() for run in runs):  # nothing was trained, so a corrected command can start afresh
        for name in (RECORD, _SCENARIO):
            (folder / name).unlink(missing_ok=True)
    if (stopped or status) and (folder / RECORD).exists():
        note(f"To go on: rismec train --resume --out {shlex.quote(str(folder))}")
    return options.INTERRUPTED if stopped else status if status <= 2 else 1


def _pass_on(log: IO[bytes], failed: bool, said: set[str], bar: "tqdm[Any]") -> None:
    """A run's messages, each once, without its progress bar."""
    log.seek(0)
    lines = [line.strip() for line in log.read().decode(errors="replace").replace("\r", "\n").splitlines()]
    chosen = [line for line in lines if line.startswith(("Saved", "note:", "warning:", "error:"))]
    if failed and not any(line.startswith("error:") for line in chosen):
        chosen.append(f"error: a run ended with: {next((line for line in reversed(lines) if line), 'no message')}")
    for line in (line for line in chosen if line not in said):
        said.add(line)
        bar.write(line, file=sys.stdout if line.startswith("Saved") else sys.stderr)
