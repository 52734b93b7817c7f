import dataclasses
import functools
import gc
import json
import os
import runpy
import signal
from pathlib import Path
from unittest.mock import patch

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from baselines.scoring.methods import BASELINES, queues
from baselines.scoring.running import cache
from rismec_env import Channels, Scenario, draw_channels

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=25,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# A shell's background job ignores Ctrl-C, and so would the commands that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Importing own_parts.py leaves a file behind, which tests look for.
collect_ignore = ["own_parts.py", "data", "startup"]

DATA = Path(__file__).parent / "data"
STARTUP = Path(__file__).parent / "startup"
LONG_TESTS = ("test_training.py", "test_wheel.py")


def python_path(*folders):
    """A value for PYTHONPATH."""
    return os.pathsep.join(str(folder) for folder in (STARTUP, *folders) if folder)


def pytest_configure():
    os.environ["PYTHONPATH"] = python_path(os.getenv("PYTHONPATH"))
    runpy.run_path(str(STARTUP / "sitecustomize.py"))  # for this process, which has started already


def pytest_collection_modifyitems(items):
    """The long tests come first, or one worker would idle while the other finishes the last of them."""
    items.sort(key=lambda item: item.path.name not in LONG_TESTS)


def pytest_collection_finish():
    gc.freeze()  # the libraries are loaded by now, and later collections need not search them


def reference_cases(name):
    """Each case with its scenario and channels built."""
    cases = json.loads((DATA / name).read_text())
    for case in cases:
        case["scenario"] = Scenario(**case["scenario"])
        links = case["channels"].items()
        case["channels"] = Channels(**{name: np.array(v["re"]) + 1j * np.array(v["im"]) for name, v in links})
    return cases


def line_of_devices(count, **fields):
    return Scenario(device_positions=[(9 + k, 1 + k % 2) for k in range(count)], **fields)


@pytest.fixture(autouse=True)
def own_folders(tmp_path, monkeypatch):
    monkeypatch.setenv("RISMEC_CACHE", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True, scope="session")
def source_is_read_once():
    """Every scoring would read all the source again, which no test edits."""
    with patch.object(cache, "_edited_since_import", functools.cache(cache._edited_since_import)):
        yield


@pytest.fixture
def scenario():
    return Scenario()


@pytest.fixture
def channels(scenario):
    return draw_channels(scenario, np.random.default_rng(11), 30)


@pytest.fixture
def cli(capsys):
    """Run a command in this process, and return its status, output and messages."""
    from rismec_cli.main import main

    def run(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def brief_tuning(monkeypatch):
    monkeypatch.setattr(queues, "TRIALS_PER_SETTING", 2)
    for name in ("lyapunov", "price-table", "mpc"):
        monkeypatch.setitem(BASELINES, name, dataclasses.replace(BASELINES[name], training_frames=20))
