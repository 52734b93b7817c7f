"""The example of a user's own method, from a built wheel and outside the checkout."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from baselines import load_summary

ROOT = Path(__file__).parents[1]


def share_compiled_code(site):
    """This saves a minute. numba takes its cache to be fresh if the source has the same time and size."""
    for source in site.rglob("*.py"):
        original = ROOT / source.relative_to(site)
        shutil.copystat(original, source)
        cache = source.with_name("__pycache__")
        cache.mkdir(exist_ok=True)
        for compiled in original.parent.glob(f"__pycache__/{source.stem}.*.nb[ic]"):
            shutil.copy(compiled, cache)


def test_the_example_runs_from_a_wheel():
    for name in ("rismec_env", "baselines", "agents", "rismec_cli"):
        shutil.copytree(ROOT / name, Path("source", name), ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, "source")
    pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
    subprocess.run([*pip, "wheel", "--no-deps", "--no-build-isolation", "--no-index", "./source"], check=True)
    subprocess.run([*pip, "install", "--no-deps", "--no-index", "--target", "site", *Path().glob("*.whl")], check=True)
    shutil.rmtree("source")
    share_compiled_code(Path("site"))

    Path("work").mkdir()
    example = shutil.copy(ROOT / "examples" / "own_method.py", "work/mine.py")
    assert len(Path(example).read_text().splitlines()) <= 40
    outside = {"cwd": "work", "env": os.environ | {"PYTHONPATH": str(Path("site").resolve())}, "check": True}
    place = subprocess.check_output(
        [sys.executable, "-c", "import rismec_env; print(rismec_env.__file__)"],
        cwd="work",
        env=outside["env"],
        text=True,
    )
    assert Path("site").resolve() in Path(place.strip()).parents
    page = (ROOT / "docs" / "own-method.md").read_text(encoding="utf-8")
    commands = re.findall(r"^rismec (.*)", page.replace("200000 --seeds 0 1 2 3 4", "4096 --seeds 0"), re.MULTILINE)
    assert len(commands) == 3
    for command in commands:
        subprocess.run([sys.executable, Path("site/bin/rismec").resolve(), *command.split()], **outside)
    methods = load_summary("work/results/mine")["methods"]
    assert all(methods[name]["reward"] != methods[name]["untrained_reward"] for name in ("mine", "mlp"))
    assert Path("work/results/mine/comparison.png").exists()
