"""Compiled code: its cache on disk, other versions of numba, and running without a compiler."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
KERNEL = "from rismec_env.jit import kernel\n@kernel\ndef twice(x):\n    return 2 * x\nprint(twice(21))\n"
CONSTANTS = """
from typing import NamedTuple
import numpy as np
FIRST, SECOND = range(2)
OFFSET = 0
TABLE = np.zeros(2)
UNRELATED = 1
class Pair(NamedTuple):
    left: int
    right: int
"""
# Its kernel reads a constant by name, by attribute, in an array and through a function that is defined later.
MODULE = """
import constants
from constants import FIRST, TABLE
from rismec_env.jit import kernel, subroutine

@kernel
def total(pair):
    return later(pair.left) + 10 * FIRST

@subroutine
def later(value):
    return value + 100 * constants.OFFSET + 1000 * int(TABLE[1])
"""
POINTER = """
from rismec_env.jit import kernel, pointer_to
from rismec_env import Decision, Scenario, draw_channels, simulate
import mine, constants

@kernel
def apply(function, value):
    return function(value)

pair = constants.Pair(5, 7)
scenario = Scenario()
outcome = simulate(scenario, draw_channels(scenario, 0), Decision([0] * 20, 0.25, 0, 0.8, 0, 1e6))
print(apply(pointer_to(mine.total, pair), pair), outcome.bits.sum())
"""
# Hides private parts of numba while rismec looks for them. numba itself needs them afterwards.
HIDE = """
import numba, numba.core.caching, numba.core.codegen, numba.core.cpu
places = [(numba.core.caching, "FunctionCache"), (numba.core.codegen, "JITCodeLibrary"),
          (numba.core.cpu, "CPUTargetOptions"), (numba.types, "CompileResultWAP")]
hidden = [vars(module).pop(name) for module, name in places]
import rismec_env.jit
for (module, name), part in zip(places, hidden):
    setattr(module, name, part)
assert not {"_nrt", "pipeline_class"} & set(rismec_env.jit._SUBROUTINE_OPTIONS)
"""
PLAY = """
import json, gymnasium, numpy as np, baselines
from baselines.envs import schedule_training
from rismec_env import Scenario, draw_channels
from rismec_env.devices.harvesters import HARVESTERS, Harvester

HARVESTERS["own"] = Harvester((), lambda device, x: 0.3 * x, lambda device, x: (0.3, 0.0))
values = []
for fields in ({}, {"harvester": "own", "phase_bits": 2, "min_amplitude": 0.5, "max_cpu_frequency": (0, 1e8, 1e8, 0)}):
    scenario = Scenario(num_elements=4, min_bits=5e3, **fields)
    for env_id in [name for name in gymnasium.registry if name.startswith("RisMec")]:
        if "Discrete" in env_id and not scenario.phase_bits:
            continue
        env = gymnasium.make(env_id, scenario=None if env_id == schedule_training.ID else scenario)
        env.action_space.seed(0)
        for seed in range(3):
            env.reset(seed=seed)
            action = env.action_space.sample()
            values.append(env.step([0 * action, action, np.sign(action)][seed])[1])
    best = baselines.solve_oracle(scenario, draw_channels(scenario, 0, 1))
    assert best.feasible.all()
    values.append(best.outcome.energy_efficiency[0] / 1e9)
print(json.dumps([float(value) for value in values]))
"""


def python(*words, **variables):
    variables = os.environ | {"PYTHONPATH": str(ROOT), "PYTHONDONTWRITEBYTECODE": "1"} | variables
    done = subprocess.run([sys.executable, *words], env=variables, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done


def replace_in(path, old, new):
    text = Path(path).read_text("utf-8")
    assert old in text
    Path(path).write_text(text.replace(old, new), "utf-8")


@pytest.fixture
def users_module():
    Path("constants.py").write_text(CONSTANTS)
    Path("mine.py").write_text(MODULE)


def test_only_what_a_kernel_reads_compiles_it_again(users_module):
    def run():
        done = python("-c", "import mine, constants; print(mine.total(constants.Pair(5, 7)))")
        return int(done.stdout), b"compiling" in done.stderr

    assert run() == (5, True)
    for old, new, expected in [
        ("UNRELATED = 1", "UNRELATED = 2", (5, False)),
        ("FIRST, SECOND", "SECOND, FIRST", (15, True)),
        ("OFFSET = 0", "OFFSET = 1", (115, True)),
        ("np.zeros", "np.ones", (1115, True)),
        ("left: int\n    right", "right: int\n    left", (1117, True)),
    ]:
        replace_in("constants.py", old, new)
        assert run() == expected, new


def test_edits_to_the_package():
    shutil.copytree(ROOT / "rismec_env", "rismec_env", ignore=shutil.ignore_patterns("__pycache__"))
    code = (
        "from rismec_env import *; s = Scenario(); "
        "print(simulate(s, draw_channels(s, 0), Decision([0] * 20, 0.25, 0, 0.8, 0, 1e6)).harvested.sum())"
    )
    first = python("-c", code)
    replace_in("rismec_env/limits.py", "MAX_DEVICES = 1024", "MAX_DEVICES = 1000")
    assert b"compiling" not in python("-c", code).stderr
    replace_in("rismec_env/devices/harvesters/harvester.py", "MILLI = 1e-3", "MILLI = 2e-3")
    assert float(python("-c", code).stdout) > float(first.stdout)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_compile_cache_mends_itself(suffix):
    Path("script.py").write_text(KERNEL)
    python("script.py", NUMBA_CACHE_DIR="compiled")
    (path,) = Path("compiled").rglob(f"*.{suffix}")
    path.write_bytes(b"")
    assert python("script.py", NUMBA_CACHE_DIR="compiled").stdout.strip() == b"42" and path.stat().st_size


def test_no_folder_for_the_compile_cache():
    Path("script.py").write_text(KERNEL)
    Path("__pycache__").write_text("a file, so that not even root can write into it")
    blocked = str(Path("__pycache__").resolve())
    done = python("script.py", NUMBA_CACHE_DIR="", HOME=blocked, XDG_CACHE_HOME=blocked)
    assert done.stdout.strip() == b"42" and b"NUMBA_CACHE_DIR" in done.stderr


def test_a_numba_without_its_private_parts(users_module):
    usual = python("-c", POINTER).stdout
    assert usual.startswith(b"5 ")
    assert python("-c", HIDE + POINTER, NUMBA_CACHE_DIR="compiled").stdout == usual
    assert list(Path("compiled").rglob("*frame_outcome*.nbc"))
    replace_in("constants.py", "OFFSET = 0", "OFFSET = 1")
    assert python("-c", HIDE + POINTER, NUMBA_CACHE_DIR="compiled").stdout == b"10" + usual


def test_without_a_compiler_the_rewards_are_the_same():
    compiled = json.loads(python("-c", PLAY).stdout)
    interpreted = json.loads(python("-W", "error::RuntimeWarning", "-c", PLAY, NUMBA_DISABLE_JIT="1").stdout)
    np.testing.assert_allclose(interpreted, compiled, rtol=1e-6)
    assert len(compiled) > 40 and max(compiled) > 1
