"""Scenario files in TOML, YAML and JSON, and `field=value` settings."""

import dataclasses
import json
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml

from rismec_env.errors import InputError, require_choice
from rismec_env.files.keeping import keeping_old
from rismec_env.files.text import read_text, require_version
from rismec_env.limits import MAX_SCENARIO_BYTES, require_fits
from rismec_env.scenario import Scenario, default_initial_energy
from rismec_env.units import plain_minus

FORMAT_VERSION = 1
SHIPPED = {path.stem: path for path in sorted((Path(__file__).parents[1] / "scenarios").glob("*.toml"))}
FIELDS = {field.name: field for field in dataclasses.fields(Scenario)}
_SUFFIXES = (".toml", ".yaml", ".yml", ".json")
_WORD_PROCESSOR = str.maketrans({"“": '"', "”": '"', "\u00a0": " ", "\u202f": " ", "\u200b": None})
# Names that users reach for, whose nearest spelling among the fields means something else.
_DERIVED = {
    **dict.fromkeys(
        ("num_devices", "n_devices", "devices", "num_users", "users", "k"),
        "the number of devices is the length of device_positions, so list a position for each device",
    ),
    **dict.fromkeys(
        ("noise_power", "noise", "sigma2"), "set noise_density, which is the noise power over the bandwidth"
    ),
    **dict.fromkeys(("n", "elements", "ris_elements"), "the size of the RIS is num_elements"),
    **dict.fromkeys(("beacon_power", "p_max", "pmax"), "the beacon's power is max_beacon_power"),
    "transmit_power": "a device's power is part of the decision, and the beacon's is max_beacon_power",
}


def field_name(key: object) -> str:
    """The field that `key` spells, in any letter case."""
    name = re.sub(r"[\s-]+", "_", str(key).strip().lower())
    if name in _DERIVED:
        raise InputError(f"{key} is not a scenario field: {_DERIVED[name]}")
    require_choice("scenario field", name, [*FIELDS, "format_version"])
    return name


def scenario_from(fields: Mapping[str, Any]) -> Scenario:
    named = _unique((field_name(key), value) for key, value in fields.items())
    version = named.pop("format_version", FORMAT_VERSION)
    require_version("the scenario", int(version) if str(version).isdecimal() else version, FORMAT_VERSION)
    if str(named.get("phase_bits")).strip().lower() in ("none", "null", "~", ""):
        named["phase_bits"] = None
    return Scenario(**named)


def scenario_fields(scenario: Scenario) -> dict[str, Any]:
    """Every field as plain data, which `scenario_from` reads back."""
    return {"format_version": FORMAT_VERSION} | json.loads(json.dumps(dataclasses.asdict(scenario)))


def load_scenario(source: str | os.PathLike[str]) -> Scenario:
    path = Path(source)
    if not path.is_file():
        if str(source) not in SHIPPED:
            raise InputError(f"no scenario file {source}; the shipped scenarios are {', '.join(SHIPPED)}")
        path = SHIPPED[str(source)]
    require_fits(f"the scenario file {path}", path.stat().st_size, MAX_SCENARIO_BYTES)
    try:
        text = read_text(path)
        fields = _parse(plain_minus(text).translate(_WORD_PROCESSOR), _suffix(path))
        if not isinstance(fields, dict) or not text.strip():
            raise InputError("it must hold field names with their values")
        return scenario_from(fields)
    except (ValueError, yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{path}: {' '.join(str(error).split())}") from None


def save_scenario(scenario: Scenario, path: str | os.PathLike[str]) -> None:
    suffix = _suffix(Path(path))
    if suffix == ".json":
        text = json.dumps(scenario_fields(scenario), indent=2) + "\n"
    else:
        text = commented(scenario, " =" if suffix == ".toml" else ":")
    with keeping_old(path) as draft:
        draft.write_bytes(text.encode())


def commented(scenario: Scenario, assign: str = " =") -> str:
    """The scenario as TOML (or, with ":", as YAML), with each field's meaning and unit."""
    lines = []
    for name, value in scenario_fields(scenario).items():
        if name in FIELDS:
            rule = FIELDS[name].metadata
            unit = "" if rule["unit"] in ("", "ratio") else f" [{rule['unit']}]"
            each = "; one value, or one for each device" if rule["kind"] == "device" else ""
            lines += ["", f"# {rule['doc']}{unit}{each}"]
        lines.append(f"{name}{assign} {json.dumps('none' if value is None else value)}")
    return "\n".join(lines) + "\n"


def parse_value(text: str) -> Any:
    """A value typed on the command line: a number, a quantity, or a list with or without its brackets."""
    text = plain_minus(text).strip().replace("(", "[").replace(")", "]")
    try:
        items = _parse(f"[{text}]", ".yaml")
    except (yaml.YAMLError, RecursionError):
        raise InputError(f"cannot read the value {text!r}") from None
    return items[0] if len(items) == 1 else items


def with_fields(scenario: Scenario, changes: Mapping[str, Any]) -> Scenario:
    """`scenario` with some fields changed. A default `initial_energy` follows a new number of devices."""
    fields = scenario_fields(scenario)
    if scenario.initial_energy == default_initial_energy(scenario.num_devices):
        del fields["initial_energy"]
    return scenario_from(fields | {field_name(key): value for key, value in changes.items()})


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    changes = {}
    for setting in settings:
        key, equals, value = setting.partition("=")
        if not equals or not value.strip():
            raise InputError(f"a setting is written field=value, not {setting!r}")
        changes[field_name(key)] = parse_value(value)
    return changes


def _suffix(path: Path) -> str:
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"a scenario file must end in one of {', '.join(_SUFFIXES)}, not {path.name!r}")
    return path.suffix.lower()


def _unique(pairs: Iterable[tuple[Any, Any]]) -> dict[Any, Any]:
    found: dict[Any, Any] = {}
    for key, value in pairs:
        if key in found:
            raise InputError(f"{key} is given twice")
        found[key] = value
    return found


class _TextLoader(yaml.BaseLoader):
    """Leaves every scalar as text, so that 1e-26 and 010 go through our own reading of numbers."""

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        return _unique((str(key.value), self.construct_object(value, deep)) for key, value in node.value)


@contextmanager
def _naming_bare_values(text: str) -> Iterator[None]:
    """TOML and JSON need quotes around a value with a unit, and their parsers' messages do not say so."""
    try:
        yield
    except (tomllib.TOMLDecodeError, json.JSONDecodeError) as error:
        place, lines = re.search(r"line (\d+)", str(error)), text.split("\n")
        number = int(place[1]) if place else len(text.rstrip().split("\n"))
        unquoted = re.sub(r""""[^"]*"|'[^']*'|#.*""", "", lines[number - 1])
        for value in re.split(r"[,\[\]{}]", re.split("[=:]", unquoted, maxsplit=1)[-1]):
            if re.fullmatch(
                r"[+-]?[\d.]+([eE][+-]?\d+)?\s*(?![eE][+-]?\d)([^\W\d_]|[%°])[^\d]*|[A-Za-z]+", value.strip()
            ):
                raise InputError(f'line {number}: a text or a unit needs quotes, as in "{value.strip()}"') from None
        raise InputError(f"{error}: {lines[number - 1].strip()[:80]}") from None


def _parse(text: str, suffix: str) -> Any:
    if suffix == ".toml":
        with _naming_bare_values(text):
            return tomllib.loads(text)
    if suffix == ".json":
        with _naming_bare_values(text):
            return json.loads(text, object_pairs_hook=_unique)
    parsed = yaml.load(text.expandtabs(2), _TextLoader)
    return {} if parsed is None else parsed
