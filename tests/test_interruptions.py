"""An interruption loses nothing, and its advice works."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from agents import load_agent
from agents.seed_groups import read_group
from agents.state import read_tensors
from rismec_cli import parser

pytest_plugins = ["shortcuts"]
ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.skipif(os.name != "posix", reason="it signals a process group, as a terminal does")


def interrupted(command, ready):
    """Run a command until `ready()`, and send Ctrl-C as a terminal does."""
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, process_group=0) as job:
        while job.poll() is None and not ready():
            time.sleep(0.02)
        os.killpg(job.pid, signal.SIGINT)
        output, messages = job.communicate()
    return job.returncode, output, messages


def test_a_stopped_group_resumes_by_the_printed_command(cli, monkeypatch, blank_plots):
    monkeypatch.setattr(sys, "path", list(sys.path))
    # The model counts training's batches, and is slow enough that saving takes longer than a moment.
    Path("fading.py").write_text(
        "import time\nfrom rismec_env import draw_channels\n"
        "def slow(scenario, rng, count):\n"
        "    if count == 8:\n        open('batches', 'a').write('.')\n        time.sleep(0.02)\n"
        "    return draw_channels(scenario, rng, count)\n"
    )
    flags = "--seeds 0 1 --jobs 1 --channel-model fading:slow --algo a2c --set num_elements=2 --hp n_envs=8 --out group"
    batches = Path("batches")
    command = [sys.executable, ROOT / "train.py", *flags.split(), "--steps", "1e6"]
    status, output, messages = interrupted(command, lambda: batches.exists() and batches.stat().st_size > 10)
    assert status == 130 and "Traceback" not in messages
    saved = read_tensors(Path("group/seed-0/checkpoint.safetensors"))[1]["steps"]
    assert saved >= 8 * (batches.stat().st_size - 2) and not Path("group/seed-1").exists()

    status, _, refusal = cli("train", "--resume", "--out", "group", "--jobs", 1)
    assert status == 2 and not Path("group/seed-1").exists()
    advice = re.search("rismec (train .*)", output)[1]
    assert advice in refusal and cli(*shlex.split(advice), "--steps", 16)[0] == 0
    assert load_agent("group/seed-1").trained_on.channels == "--channel-model fading:slow"


def test_a_released_group_with_a_channel_model_starts_no_seed_without_it(cli):
    shutil.copytree(ROOT / "tests/data/releases/8ee24e5/files/group", "group")
    shutil.rmtree("group/seed-1")
    record = Path("group/seed-0/run.json")
    text = record.read_text().replace('"own_channels": false', '"own_channels": true')
    record.write_text(text.replace('"channel_model": null', '"channel_model": "m:f"'))
    status, _, messages = cli("train", "--resume", "--out", "group")
    assert status == 2 and "--channel-model m:f" in messages and not Path("group/seed-1").exists()


def test_a_released_group_with_no_seed_started_keeps_its_settings():
    shutil.copytree(ROOT / "tests/data/releases/8ee24e5/files/group", "group", ignore=shutil.ignore_patterns("seed-*"))
    assert (
        read_group("group").run_of(1).settings
        == load_agent(ROOT / "tests/data/releases/8ee24e5/files/group/seed-1").run.settings
    )


def test_ctrl_c_while_libraries_load_prints_no_traceback():
    code = "import sys, pathlib, time\nfrom rismec_cli.main import main\n"
    code += "class Slow:\n    def find_spec(self, name, *_):\n        if name == 'numpy':\n"
    code += "            pathlib.Path('loading').touch(); time.sleep(60)\n"
    code += "sys.meta_path.insert(0, Slow()); sys.exit(main(['evaluate']))"
    command = [sys.executable, "-c", f"import sys; sys.path.insert(0, {str(ROOT)!r})\n{code}"]
    assert interrupted(command, Path("loading").exists) == (130, "", "interrupted\n")


def test_ctrl_c_that_a_library_turns_into_another_error_is_still_ctrl_c(cli, monkeypatch):
    def command(words):
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            raise ImportError("initialisation failed") from None

    monkeypatch.setattr(parser, "run_command", command)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert cli("evaluate") == (130, "", "interrupted\n")
    finally:
        signal.signal(signal.SIGINT, previous)


def test_resuming_nothing_is_hard_to_miss(cli, blank_plots):
    flags = ["--steps", "0", "--policy", "mlp", "--set", "num_elements=1"]
    assert cli("train", "--out", "runs/long", *flags)[0] == 0
    lines = cli("train", "--resume", "--out", "runs/lnog", *flags)[2].strip().splitlines()
    assert lines[0] == lines[-1] and lines[0].startswith("warning: NOTHING TO RESUME") and "runs/long" in lines[0]
