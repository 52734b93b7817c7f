"""Compiled code: its cache on disk, and running without a compiler."""

import ast
import json
import os
import re
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
from conftest import python_path

from rismec_env.jit import NEVER_COMPILED, source_files

ROOT = Path(__file__).parents[1]
# It compiles one small kernel of ours, which reads a constant of another file.
KERNEL = """
import numpy as np
from rismec_env import Scenario
from rismec_env.devices.scaled import scale_devices
print(scale_devices(Scenario().records, np.ones((1, 8)))["backscatter_cost"][0, 0])
"""
USERS_KERNEL = """
import constants
from rismec_env.jit import kernel, pointer_to, subroutine

@kernel
def total(value):
    return later(value)

@subroutine
def later(value):
    return value + constants.OFFSET

@kernel
def apply(function, value):
    return function(value)

print(apply(pointer_to(total, 5), 5))
"""
PLAY = """
import json, gymnasium, numpy as np, baselines
from baselines.envs.schedule import TASKS_ID
from rismec_env import Scenario, draw_channels
from rismec_env.devices.harvesters import HARVESTERS, Harvester

HARVESTERS["own"] = Harvester((), lambda device, x: 0.3 * x, lambda device, x: (0.3, 0.0))
values = []
for fields in ({}, {"harvester": "own", "phase_bits": 2, "min_amplitude": 0.5, "max_cpu_frequency": (0, 1e8, 1e8, 0)}):
    scenario = Scenario(num_elements=4, min_bits=5e3, **fields)
    for env_id in [name for name in gymnasium.registry if name.startswith("RisMec")]:
        if "Discrete" in env_id and not scenario.phase_bits:
            continue
        env = gymnasium.make(env_id, scenario=None if env_id == TASKS_ID else scenario)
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
    variables = os.environ | {"PYTHONPATH": python_path(ROOT), "PYTHONDONTWRITEBYTECODE": "1"} | variables
    done = subprocess.run([sys.executable, *words], env=variables, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done


def replace_in(path, old, new):
    text = Path(path).read_text("utf-8")
    assert old in text
    Path(path).write_text(text.replace(old, new), "utf-8")


def run_kernel(**variables):
    """Its result, and whether it had to be compiled."""
    done = python("-c", KERNEL, **{"NUMBA_CACHE_DIR": "compiled"} | variables)
    return float(done.stdout), b"compiling" in done.stderr


def test_edits_and_damage_compile_again():
    shutil.copytree(ROOT / "rismec_env", "rismec_env", ignore=shutil.ignore_patterns("__pycache__"))
    assert run_kernel() == (0.1, True)
    replace_in("rismec_env/files/scenario_file.py", "cannot read the value", "cannot parse the value")
    assert run_kernel() == (0.1, False)
    for suffix in ("nbi", "nbc"):
        (path,) = Path("compiled").rglob(f"*.{suffix}")
        path.write_bytes(b"")
        assert run_kernel() == (0.1, True) and path.stat().st_size
    replace_in("rismec_env/devices/harvesters/harvester.py", "MILLI = 1e-3", "MILLI = 2e-3")
    assert run_kernel() == (0.05, True)


def test_a_users_kernel_follows_the_constants_of_other_files():
    Path("mine.py").write_text(USERS_KERNEL)
    for offset in (0, 100):
        Path("constants.py").write_text(f"OFFSET = {offset}")
        assert int(python("mine.py").stdout) == 5 + offset


def test_no_folder_for_the_compile_cache():
    Path("compiled").write_text("a file, so that not even root can write into it")
    done = python("-c", KERNEL, NUMBA_CACHE_DIR="compiled")
    assert float(done.stdout) == 0.1 and b"NUMBA_CACHE_DIR" in done.stderr


def file_of(dotted):
    stem = ROOT / dotted.replace(".", "/")
    return next((path for path in (stem.with_suffix(".py"), stem / "__init__.py") if path.exists()), None)


def assigned(code):
    return {node.id for node in ast.walk(code) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}


@cache
def definitions(path):
    """A file's global names, each with its statement, or with the dotted name that it imports."""
    found = {}
    for statement in ast.parse(path.read_text("utf-8")).body:
        if isinstance(statement, ast.ImportFrom):
            found |= {alias.asname or alias.name: f"{statement.module}.{alias.name}" for alias in statement.names}
        elif isinstance(statement, ast.FunctionDef):
            found[statement.name] = statement
        elif isinstance(statement, ast.ClassDef):  # compiled code calls no methods
            statement.body = [part for part in statement.body if not isinstance(part, ast.FunctionDef)]
            found[statement.name] = statement
        elif isinstance(statement, ast.Assign | ast.AnnAssign):
            found |= dict.fromkeys(assigned(statement), statement)
    return found


def follow(path, name, seen):
    """Add to `seen` a file's global name, and all that it reads in turn."""
    definition = definitions(path).get(name) if path else None
    # A Scenario shows only in the annotations of formulas that Python calls too.
    if definition is None or (path, name) in seen or path.name == "jit.py" or name == "Scenario":
        return
    seen.add((path, name))
    if isinstance(definition, str):
        module, _, name = definition.rpartition(".")
        return follow(file_of(module), name, seen)
    its_own = assigned(definition)
    for node in ast.walk(definition):
        if isinstance(node, ast.Name) and node.id not in its_own:
            follow(path, node.id, seen)
        elif isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            imported = definitions(path).get(node.value.id)
            follow(file_of(imported) if isinstance(imported, str) else None, node.attr, seen)


def test_no_kernel_reads_a_file_that_its_cache_leaves_out():
    digested = {path for package, names in NEVER_COMPILED.items() for path in source_files(ROOT / package, names)}
    read = set()
    for package in ("rismec_env", "baselines", "agents"):
        for path in (ROOT / package).rglob("*.py"):
            seen = set()
            for name in re.findall(r"^@\w*(?:kernel|subroutine|inlined)\ndef (\w+)", path.read_text("utf-8"), re.M):
                follow(path, name, seen)
            read |= {file for file, _ in seen if not (package == "agents" and file == path)}
    assert ROOT / "rismec_env" / "outcome.py" in read  # which has no compiled code, but a constant that kernels read
    assert read - digested == set()


def test_without_a_compiler_the_rewards_are_the_same():
    compiled = json.loads(python("-c", PLAY).stdout)
    interpreted = json.loads(python("-W", "error::RuntimeWarning", "-c", PLAY, NUMBA_DISABLE_JIT="1").stdout)
    np.testing.assert_allclose(interpreted, compiled, rtol=1e-6)
    assert len(compiled) > 40 and max(compiled) > 1
