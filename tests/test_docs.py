import dataclasses
import pkgutil
import re
from pathlib import Path
from unittest.mock import patch

import pytest

from agents.algorithms import ALGORITHMS
from baselines.scoring.methods import BASELINES
from rismec_env import Scenario

ROOT = Path(__file__).parents[1]
PAGES = {path: path.read_text(encoding="utf-8") for path in [*ROOT.glob("*.md"), *sorted(ROOT.glob("docs/*.md"))]}


def test_every_field_and_baseline_is_documented():
    names = [*(field.name for field in dataclasses.fields(Scenario)), *BASELINES]
    assert not [name for name in names if not any(f"`{name}`" in text for text in PAGES.values())]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_names_exist(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", PAGES[page]):
        path = (page.parent / target).resolve() if target else page
        headings = re.findall(r"^#+ (.*)", PAGES.get(path, ""), re.MULTILINE)
        assert path.exists() and anchor in ["", *(heading.lower().replace(" ", "-") for heading in headings)]
    for name in re.findall(r"`((?:rismec_env|baselines|agents)(?:\.\w+)+)[`(]", PAGES[page]):
        assert pkgutil.resolve_name(name)


@pytest.mark.parametrize(
    "name", ["model.md", "environment.md", "baselines.md", "evaluation.md", "training.md", "any-network.md"]
)
def test_python_snippets_run(name):
    snippets = re.findall(r"```python\n(.*?)```", PAGES[ROOT / "docs" / name], re.DOTALL)
    assert snippets
    exec("\n".join(snippets), {})


@pytest.mark.parametrize("heading", ["## A baseline", "## An algorithm"])
def test_recipes_run(heading):
    with patch.dict(BASELINES), patch.dict(ALGORITHMS):
        exec(re.search(r"```python\n(.*?)```", PAGES[ROOT / "CONTRIBUTING.md"].split(heading)[1], re.DOTALL)[1], {})
