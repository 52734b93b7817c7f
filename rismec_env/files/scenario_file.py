"""Scenario files in TOML, YAML and JSON, and `field=value` settings."""

import json
import os
import re
import tomllib
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml

from rismec_env.errors import InputError, warn
from rismec_env.fields import unique
from rismec_env.files.keeping import keeping_old
from rismec_env.files.text import read_text
from rismec_env.sizes import MAX_SCENARIO_BYTES, require_fits
from rismec_env.units import plain_minus

FORMAT_VERSION = 1
SHIPPED = {path.stem: path for path in sorted((Path(__file__).parents[1] / "scenarios").glob("*.toml"))}
_SUFFIXES = (".toml", ".yaml", ".yml", ".json")
_BARE_VALUE = re.compile(r"[+-]?[\d.]+([eE][+-]?\d+)?\s*(?![eE][+-]?\d)([^\W\d_]|[%°])[^\d]*|[A-Za-z]+")
_QUOTES_AND_COMMENTS = re.compile(r""""[^"\n]*"|'[^'\n]*'|#.*""")
_INNERMOST_LIST = re.compile(r"\[([^\[\]]*)\]")
_SPLIT_NUMBER = re.compile(r"[+-]?\d+(\.\d{3})*,\d+([eE][+-]?\d+)?(?P<unit>\s*[^\d\s,.][^\d,.]*)?")
_ZERO_AFTER_COMMA = re.compile(r"(?<![\d.])[\d.]*\d,0\d+")  # as in 0,001 and 20,000: no number of its own starts so
_WORD_PROCESSOR = str.maketrans({"“": '"', "”": '"', "\u00a0": " ", "\u202f": " ", "\u200b": None})


@contextmanager
def reading_fields(source: str | os.PathLike[str]) -> Iterator[dict[str, Any]]:
    """The names and values in a file, or in a shipped scenario. A fault found within the block names the file."""
    path = Path(source)
    if not path.is_file():
        if str(source) not in SHIPPED:
            raise InputError(f"no scenario file {source}; the shipped scenarios are {', '.join(SHIPPED)}")
        path = SHIPPED[str(source)]
    require_fits(f"the scenario file {path}", path.stat().st_size, MAX_SCENARIO_BYTES)
    doubt = ""
    try:
        text = plain_minus(read_text(path)).translate(_WORD_PROCESSOR)
        doubt = _check_decimal_commas(text)
        fields = _parse(text, _suffix(path))
        if not isinstance(fields, dict) or not text.strip():
            raise InputError("it must hold field names with their values")
        yield fields
    except (ValueError, yaml.YAMLError, RecursionError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{path}: {cause}. Also, {doubt}" if doubt else f"{path}: {cause}") from None
    if doubt:
        warn(f"{path}: {doubt}. It is read as two")


def write_scenario(path: str | os.PathLike[str], fields: dict[str, Any], commented: Callable[[str], str]) -> None:
    suffix = _suffix(Path(path))
    text = json.dumps(fields, indent=2) + "\n" if suffix == ".json" else commented(" =" if suffix == ".toml" else ":")
    with keeping_old(path) as draft:
        draft.write_bytes(text.encode())


def parse_value(text: str) -> Any:
    """A value typed on the command line: a number, a quantity, or a list with or without its brackets."""
    text = plain_minus(text).strip().replace("(", "[").replace(")", "]")
    if doubt := _check_decimal_commas(f"[{text}]"):
        warn(f"{doubt}. It is read as two")
    try:
        items = _parse(f"[{text}]", ".yaml")
    except (yaml.YAMLError, RecursionError):
        raise InputError(f"cannot read the value {text!r}") from None
    return items[0] if len(items) == 1 else items


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    changes = {}
    for setting in settings:
        key, equals, value = setting.partition("=")
        if not equals or not value.strip():
            raise InputError(f"a setting is written field=value, not {setting!r}")
        try:
            changes[key] = parse_value(value)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
    return changes


def _suffix(path: Path) -> str:
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"a scenario file must end in one of {', '.join(_SUFFIXES)}, not {path.name!r}")
    return path.suffix.lower()


class _TextLoader(yaml.BaseLoader):
    """Leaves every scalar as text, so that 1e-26 and 010 go through our own reading of numbers."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, object]:
        return unique((str(key.value), self.construct_object(value, deep)) for key, value in node.value)


@contextmanager
def _naming_bare_values(text: str) -> Iterator[None]:
    """TOML and JSON need quotes around a value with a unit, and their parsers' messages do not say so."""
    try:
        yield
    except (tomllib.TOMLDecodeError, json.JSONDecodeError) as error:
        lines = text.split("\n")
        place = re.search(r"line (\d+)", str(error))
        number = int(place[1]) if place else len(text.rstrip().split("\n"))
        line = lines[number - 1]
        unquoted = _QUOTES_AND_COMMENTS.sub("", line)
        if comma := re.search(r"[=:]\s*([+-]?\d+,\d+)", unquoted):
            raise InputError(f"line {number}: write {comma[1]} with a decimal point, and no thousands marks") from None
        values = re.split("[=:]", unquoted, maxsplit=1)[-1]
        for value in map(str.strip, re.split(r"[,\[\]{}]", values)):
            if _BARE_VALUE.fullmatch(value):
                raise InputError(f'line {number}: a text or a unit needs quotes, as in "{value}"') from None
        raise InputError(f"{error}: {line.strip()[:80]}") from None


def _parse(text: str, suffix: str) -> Any:
    if suffix == ".toml":
        with _naming_bare_values(text):
            return tomllib.loads(text)
    if suffix == ".json":
        with _naming_bare_values(text):
            return json.loads(text, object_pairs_hook=unique)
    parsed = yaml.load(text.expandtabs(2), _TextLoader)
    return {} if parsed is None else parsed


def _check_decimal_commas(text: str) -> str:
    """Of the text of a scenario file, or of a value in brackets. [12,2] and [1,2,3] are plain lists.

    Refuses what no list could be, such as [0,001] and [1,5; 2,5]. Returns a doubt, or "", about a list such as
    [1,5, 2,5], whose length then decides.
    """
    bare = _QUOTES_AND_COMMENTS.sub(lambda match: "" if match[0].startswith("#") else "text", text)
    doubts = []
    for match in _INNERMOST_LIST.finditer(bare):
        items = match[1].strip()
        with_zero = _ZERO_AFTER_COMMA.search(items)
        if number := with_zero[0] if with_zero else _split_number(items):
            line = bare.count("\n", 0, match.start()) + 1
            place = f"line {line}: " if "\n" in text else ""
            doubts.append(
                f"{place}{number} could be one number or two. For one, write a decimal point and no thousands "
                "marks. For two, put a space after the comma"
            )
            if with_zero or ";" in items:
                raise InputError(doubts[-1])
    return doubts[0] if doubts else ""


def _split_number(items: str) -> str | None:
    groups = [group.strip() for group in re.split(r",\s+|;", items.rstrip(","))]
    with_commas = [group for group in groups if re.search(r"\d,\d", group)]
    matches = [_SPLIT_NUMBER.fullmatch(group) for group in with_commas]
    if not matches or not all(matches):
        return None
    # Other commas have a space after them, as in [1,5, 2,5], or only the second half has a unit, as in 1,5 mJ.
    has_unit = any(match and match["unit"] for match in matches)
    return with_commas[0] if len(groups) > 1 or has_unit else None
