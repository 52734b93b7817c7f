"""For MkDocs: the site also gets the README, the files that pages link to, and the command line's help."""

import os
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

from rismec_cli.parser import COMMANDS, build_parser

ROOT = Path(__file__).parents[1]
_OUTSIDE = ("CONTRIBUTING.md", "LICENSE", "CITATION.cff", "tests/data/README.md", "examples/*.*")


def _on_site(path: Path) -> Path:
    if path == ROOT / "README.md":
        return Path("index.md")
    return path.relative_to(ROOT / "docs") if ROOT / "docs" in path.parents else "repository" / path.relative_to(ROOT)


def _commands() -> str:
    os.environ["COLUMNS"] = "110"
    parsers: Any = next(action.choices for action in build_parser()._actions if action.dest == "command")
    return "# Commands\n" + "".join(f"\n## {name}\n\n```text\n{parsers[name].format_help()}```\n" for name in COMMANDS)


def on_files(files: Any, config: Any) -> Any:
    for path in (path for pattern in ("README.md", *_OUTSIDE) for path in ROOT.glob(pattern)):
        files.append(File.generated(config, _on_site(path).as_posix(), abs_src_path=str(path)))
    files.append(File.generated(config, "commands.md", content=_commands()))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Links are written for the repository, so they are turned to the files' places on the site."""

    def moved(link: re.Match[str]) -> str:
        target = _on_site((Path(page.file.abs_src_path).parent / link[1]).resolve())
        return "](" + Path(os.path.relpath(target, Path(page.file.src_uri).parent)).as_posix()

    return re.sub(r"\]\((?!https:)([^)#]+)", moved, markdown)
