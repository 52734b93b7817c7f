"""The example of a user's own method, from a built wheel and outside the checkout."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from conftest import python_path
from numba.core.caching import UserProvidedCacheLocator

from baselines import load_summary
from rismec_env.jit import cache_folder

ROOT = Path(__file__).parents[1]


def share_compiled_code(site, compiled):
    """This saves a minute. The wheel has the checkout's source, but numba names a subfolder for each source folder."""
    subfolder = UserProvidedCacheLocator.get_suitable_cache_subpath
    for source in site.rglob("*.py"):  # older versions of numba tell a fresh cache by the source's time and size
        shutil.copystat(ROOT / source.relative_to(site), source)
    for package in ("rismec_env", "baselines"):
        ours = cache_folder(package)
        for source in site.rglob("__init__.py"):
            if (made := ours / subfolder(ROOT / source.relative_to(site))).exists():
                shutil.copytree(made, compiled / ours.name / subfolder(source))


def test_the_example_runs_from_a_wheel():
    for name in ("rismec_env", "baselines", "agents", "rismec_cli"):
        shutil.copytree(ROOT / name, Path("source", name), ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, "source")
    pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
    subprocess.run([*pip, "wheel", "--no-deps", "--no-build-isolation", "--no-index", "./source"], check=True)
    subprocess.run([*pip, "install", "--no-deps", "--no-index", "--target", "site", *Path().glob("*.whl")], check=True)
    shutil.rmtree("source")
    site, compiled = Path("site").resolve(), Path("compiled").resolve()
    share_compiled_code(site, compiled)

    Path("work").mkdir()
    example = shutil.copy(ROOT / "examples" / "own_method.py", "work/mine.py")
    assert len(Path(example).read_text().splitlines()) <= 40
    outside = {"cwd": "work", "env": os.environ | {"PYTHONPATH": python_path(site), "NUMBA_CACHE_DIR": str(compiled)}}
    find = [sys.executable, "-c", "import rismec_env; print(rismec_env.__file__)"]
    assert site in Path(subprocess.check_output(find, text=True, **outside).strip()).parents
    page = (ROOT / "docs" / "own-method.md").read_text(encoding="utf-8")
    commands = re.findall(r"^rismec (.*)", page.replace("200000 --seeds 0 1 2 3 4", "4096 --seeds 0"), re.MULTILINE)
    assert len(commands) == 3
    for command in commands:
        subprocess.run([sys.executable, site / "bin" / "rismec", *command.split()], check=True, **outside)
    methods = load_summary("work/results/mine")["methods"]
    assert all(methods[name]["reward"] != methods[name]["untrained_reward"] for name in ("mine", "mlp"))
    assert Path("work/results/mine/comparison.png").exists()
