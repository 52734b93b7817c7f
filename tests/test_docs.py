import dataclasses
import pkgutil
import re
import shutil
from pathlib import Path
from unittest.mock import patch

import pytest
from safetensors.numpy import load_file

from agents.algorithms import ALGORITHMS
from baselines import load_summary
from baselines.scoring.methods import BASELINES
from rismec_env import Scenario

pytest_plugins = ["shortcuts"]
ROOT = Path(__file__).parents[1]
PAGES = {path: path.read_text(encoding="utf-8") for path in [*ROOT.glob("*.md"), *sorted(ROOT.glob("docs/*.md"))]}
MANUAL = {path.name: text for path, text in PAGES.items() if path.parent.name == "docs"}


def test_the_readme_lists_the_pages_in_the_order_of_the_site():
    navigation = (ROOT / "mkdocs.yml").read_text(encoding="utf-8").split("\nnav:")[1]
    on_site = [name for name in re.findall(r"[\w-]+\.md", navigation) if name in MANUAL]
    in_readme = re.findall(r"docs/([\w-]+\.md)", PAGES[ROOT / "README.md"].split("## Docs")[1])
    assert sorted(on_site) == sorted(MANUAL)
    assert in_readme == [name for name in on_site if name != "reference.md"]  # only the site fills that one in


def test_pages_that_the_code_names_exist():
    folders = ("rismec_env", "baselines", "agents", "rismec_cli", "benchmarks", "examples")
    sources = [path for folder in folders for path in (ROOT / folder).rglob("*") if path.suffix in (".py", ".toml")]
    named = {name for path in sources for name in re.findall(r"docs/([\w-]+\.md)", path.read_text(encoding="utf-8"))}
    assert named and named <= set(MANUAL)


def test_every_field_and_baseline_is_documented():
    names = [*(field.name for field in dataclasses.fields(Scenario)), *BASELINES]
    assert not [name for name in names if not any(f"`{name}`" in text for text in PAGES.values())]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_names_exist(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", PAGES[page]):
        path = (page.parent / target).resolve() if target else page
        headings = re.findall(r"^#+ (.*)", PAGES.get(path, ""), re.MULTILINE)
        assert path.exists() and anchor in [
            "",
            *(re.sub("[`.]", "", heading.lower()).replace(" ", "-") for heading in headings),
        ]
    for name in re.findall(r"`((?:rismec_env|baselines|agents)(?:\.\w+)+)[`(]", PAGES[page]):
        assert pkgutil.resolve_name(name)


@pytest.mark.parametrize("name", [name for name, text in MANUAL.items() if "```python" in text])
def test_python_snippets_run(name):
    snippets = re.findall(r"```python\n(.*?)```", MANUAL[name], re.DOTALL)
    exec("\n".join(snippets), {})


@pytest.mark.parametrize("heading", ["## A baseline", "## An algorithm"])
def test_recipes_run(heading):
    with patch.dict(BASELINES), patch.dict(ALGORITHMS):
        exec(re.search(r"```python\n(.*?)```", PAGES[ROOT / "CONTRIBUTING.md"].split(heading)[1], re.DOTALL)[1], {})


def test_the_tutorial_runs_and_its_seeds_make_one_row(cli, seeds_in_this_process):
    page = PAGES[ROOT / "docs" / "tutorial.md"].replace("0 1 2 3 4", "0 1").replace("300000", "0").replace("2000", "20")
    Path("mine.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    for command in re.findall(r"^rismec (.*)", page, re.MULTILINE):
        status, _, messages = cli(*command.split())
        assert status == 0, messages
        assert ("too few seeds" in messages) == command.startswith(("evaluate runs", "sweep"))
    summary = load_summary("results/main")
    row, (pair,) = summary["methods"]["sac"], summary["comparisons"]
    assert list(row["seeds"]) == ["sac/seed-0", "sac/seed-1"] and "sac/seed-0" not in summary["methods"]
    assert row["score"] == pytest.approx(sum(row["seeds"].values()) / 2) and pair["first"] == "ppo"
    assert "differ in" not in Path("results/main/table.md").read_text(encoding="utf-8")
    for name in ("learning_curves", "comparison", "distribution", "sweep"):
        content = Path(f"figures/{name}.pdf").read_bytes()
        assert b"/FontFile2" in content and b"/Type3" not in content

    weights = Path("runs/ppo/seed-1/policy.safetensors")
    before = load_file(weights)
    shutil.rmtree(weights.parent)
    assert "has not finished" in cli("evaluate", "runs/ppo")[2]
    assert cli("train", "--resume", "--out", "runs/ppo", "--algo", "sac")[0] == 2
    assert cli("train", "--seeds", 0, "--out", "runs/ppo")[0] == cli("train", "--out", "runs/ppo")[0] == 2
    assert cli("train", "--resume", "--out", "runs/ppo")[0] == 0
    assert all((before[name] == value).all() for name, value in load_file(weights).items())
