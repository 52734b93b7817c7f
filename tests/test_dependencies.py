"""pyproject.toml declares what the source imports, and constraints.txt pins it."""

import ast
import re
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
EXTRAS = PROJECT["optional-dependencies"]
PACKAGES = ("rismec_env", "baselines", "agents", "rismec_cli")
FEATURES = ("dask", "pettingzoo", "tensorboard")  # the extras that the packages themselves use


def requirements(*extras):
    """Those of an install with these extras, by name."""
    found = {}
    for text in [*PROJECT["dependencies"], *(text for extra in extras for text in EXTRAS[extra])]:
        one = Requirement(text)
        found |= requirements(*one.extras) if one.name == PROJECT["name"] else {canonicalize_name(one.name): one}
    return found


def imported_by(folder):
    """Other people's top-level modules, wherever in a file they are imported."""
    modules = set()
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                modules |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                modules.add(node.module.partition(".")[0])
    neighbours = {path.stem for path in (ROOT / folder).glob("*.py")} if folder == "tests" else set()
    return modules - {*sys.stdlib_module_names, *PACKAGES, "benchmarks", *neighbours}


@pytest.fixture(scope="module")
def providers():
    return {module: set(map(canonicalize_name, names)) for module, names in packages_distributions().items()}


@pytest.mark.parametrize(
    ("folder", "extras"),
    [
        *((package, FEATURES) for package in PACKAGES),
        ("benchmarks", ["benchmark"]),
        ("docs", ["docs"]),
        ("tests", ["dev"]),
    ],
)
def test_every_import_is_declared(folder, extras, providers):
    declared = set(requirements(*extras))
    assert not {module for module in imported_by(folder) if not declared & providers.get(module, {module})}


def test_baselines_loads_without_the_extras_and_names_the_one_that_is_missing(providers):
    optional = set(requirements(*FEATURES)) - set(requirements())
    hidden = [module for module, names in providers.items() if names & optional]
    assert "pettingzoo" in hidden
    code = f"import sys; sys.modules.update(dict.fromkeys({hidden}))\n"
    code += "import baselines; baselines.parallel_env()"
    messages = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True).stderr
    assert messages.splitlines()[-1].endswith("InputError: parallel_env needs PettingZoo: run pip install pettingzoo")


def test_every_requirement_is_pinned_within_its_range():
    lines = [line for line in (ROOT / "constraints.txt").read_text().splitlines() if not line.startswith("#")]
    assert all(re.fullmatch(r"[\w.-]+==[\w.]+", line) for line in lines)  # no index, path or local build
    pins = {canonicalize_name(name): version for name, version in (line.split("==") for line in lines)}
    declared = requirements(*EXTRAS)
    assert not [name for name, one in declared.items() if name not in pins or pins[name] not in one.specifier]
