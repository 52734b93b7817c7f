"""Users' machines: code pages, notebooks' settings and clashing names."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import python_path

from rismec_env import Scenario

ROOT = Path(__file__).parents[1]
MAIN = "import sys; from rismec_cli.main import main; sys.exit(main(sys.argv[1:]))"


def python(*words, **variables):
    variables = os.environ | {"PYTHONPATH": python_path(ROOT)} | variables
    return subprocess.run([sys.executable, *words], env=variables, capture_output=True)


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_output_in_a_code_page(encoding):
    Path("mine.toml").write_bytes(python("-c", MAIN, "scenario", PYTHONIOENCODING=encoding).stdout)
    assert "zeta" in Path("mine.toml").read_text("utf-8") and Scenario.load("mine.toml") == Scenario()


@pytest.mark.parametrize("backend", ["module://matplotlib_inline.backend_inline", "module://absent", "inline"])
def test_a_backend_that_is_not_installed(backend):
    code = "import gymnasium; gymnasium.make('rismec_env:RisMec-v0', render_mode='human').reset()"
    assert python("-c", code, MPLBACKEND=backend).returncode == 0


def test_training_and_plots_import_under_such_a_backend():
    for module in ("agents", "rismec_cli.plots.style"):
        assert python("-c", f"import {module}", MPLBACKEND="inline").returncode == 0


@pytest.mark.parametrize("name", ["agents", "baselines"])
def test_a_users_module_with_the_name_of_ours(name):
    Path(f"{name}.py").write_text("def train(*arguments, **options): pass")
    done = python("-c", MAIN, "train")
    assert done.returncode == 2 and f"{name}.py hides".encode() in done.stderr


@pytest.mark.parametrize(
    "words",
    [
        "sweep min_bits 1 2 3 --draws 4e6",
        "sweep min_bits 1 2 --draws 1e6 --methods algorithm2 --jobs 2",
        "sweep min_bits 1 2 --draws 3e5 --env RisMecBattery-v0",
        "evaluate --no-agents --draws 1e7 --jobs 2",
    ],
)
def test_work_that_cannot_finish_is_refused(cli, words):
    status, _, message = cli(*words.split())
    assert status == 2 and "the limit is" in message


def test_negative_values_are_not_flags(cli):
    assert cli("sweep", "snr_gap", "-20dB", "-1e1dB", "--methods", "oracle", "--draws", 2, "--out", "out")[0] == 0
    assert [line[:4] for line in Path("out/sweep.csv").read_text().splitlines()[1:]] == ["0.01", "0.1,"]
