"""The network's parameters: frozen, validated, in SI units."""

from __future__ import annotations

import dataclasses
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rismec_env.errors import InputError
from rismec_env.jit import Array
from rismec_env.limits import MAX_DEVICES, MAX_ELEMENTS, MAX_LINK_ELEMENTS, plain
from rismec_env.units import to_si

PerDevice = float | tuple[float, ...]
Position = tuple[float, ...]
MIN_DISTANCE = 1e-3
MAX_COORDINATE = 1e8


def _field(default: Any, kind: str, unit: str, low: float, high: float, doc: str) -> Any:
    """The ranges are far wider than real use. They keep every result finite."""
    metadata = {"kind": kind, "unit": unit, "low": low, "high": high, "doc": doc}
    return dataclasses.field(default=default, metadata=metadata)


def _position(default: Any, doc: str, kind: str = "position") -> Any:
    return _field(default, kind, "m", -MAX_COORDINATE, MAX_COORDINATE, doc)


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A power beacon, K devices, a surface of N elements and an edge server.

    The defaults are the paper's Table I; docs/model.md lists every field. A value is a number in SI units or
    a text with its unit. A per-device field takes one value for all devices or one for each.

    >>> Scenario(num_elements=64, max_beacon_power="20 dBm").max_beacon_power
    0.1
    """

    num_elements: int = _field(20, "count", "", 0, MAX_ELEMENTS, "N, elements of the RIS; 0 means no RIS")
    frame_duration: float = _field(1.0, "number", "s", 1e-9, 1e6, "T, length of a frame")
    bandwidth: float = _field(1e5, "number", "Hz", 1, 1e13, "B, bandwidth")
    max_beacon_power: float = _field(1.0, "number", "W", 1e-12, 1e9, "P_max, the beacon's power limit")
    noise_density: float = _field(1e-15, "number", "W/Hz", 1e-30, 1, "noise power per hertz")
    snr_gap: float = _field(0.0316, "number", "ratio", 1e-12, 1, "ζ, SNR gap of backscatter")
    backscatter_circuit_power: PerDevice = _field(1e-4, "device", "W", 1e-15, 1e3, "Pc, backscatter circuit")
    active_circuit_power: PerDevice = _field(5e-3, "device", "W", 0, 1e3, "pc, active radio's circuit")
    amplifier_efficiency: float = _field(1.0, "number", "ratio", 1e-6, 1, "δ, power amplifier's efficiency")
    capacitance: PerDevice = _field(1e-26, "device", "", 1e-40, 1e-10, "ε, the CPU draws ε·f³ watts")
    cycles_per_bit: float = _field(1000.0, "number", "", 1e-3, 1e12, "C, CPU cycles for one bit")
    max_cpu_frequency: PerDevice = _field(5e8, "device", "Hz", 0, 1e13, "f_max, the CPU's limit")
    min_bits: PerDevice = _field(2e4, "device", "bit", 0, 1e15, "γ, demand in one frame")
    initial_energy: PerDevice = _field(
        None, "device", "J", 0, 1e9, "Q, stored energy; by default 1 mJ in the first half of the devices"
    )
    harvester_a: PerDevice = _field(2.463, "device", "", 1e-12, 1e9, "a, harvester constant for milliwatts")
    harvester_b: PerDevice = _field(1.635, "device", "", 0, 1e18, "b, harvester constant for milliwatts")
    harvester_c: PerDevice = _field(0.826, "device", "", 1e-12, 1e9, "c, harvester constant for milliwatts")
    direct_exponent: float = _field(3.0, "number", "", 0, 8, "path-loss exponent of the direct links")
    reflected_exponent: float = _field(2.2, "number", "", 0, 8, "path-loss exponent to and from the RIS")
    rician_factor: float = _field(0.0, "number", "ratio", 0, 1e12, "of the beacon-RIS and RIS-server links")
    beacon_position: Position = _position((0.0, 0.0), "the power beacon, in 2D or 3D")
    server_position: Position = _position((42.0, 0.0), "the edge server")
    ris_position: Position = _position((21.0, 35.0), "the RIS")
    device_positions: tuple[Position, ...] = _position(
        ((12.0, 2.0), (10.0, -2.0), (14.0, -3.0), (13.0, 1.0)), "the K devices", "positions"
    )
    csi_error: float = _field(0.0, "number", "ratio", 0, 1, "share of the fading power that is unknown")
    phase_bits: int | None = _field(None, "count", "", 1, 8, "bits of an element's phase; none is continuous")
    min_amplitude: float = _field(1.0, "number", "", 0, 1, "β_min, an element's least amplitude; 1 is ideal")
    amplitude_offset: float = _field(0.43 * math.pi, "number", "rad", -7, 7, "φ of the amplitude model")
    amplitude_steepness: float = _field(1.6, "number", "", 0, 100, "exponent of the amplitude model")
    num_frames: int = _field(20, "count", "", 1, 10_000, "frames in a battery episode")
    battery_capacity: PerDevice = _field(1e-3, "device", "J", 1e-15, 1e9, "most energy carried over")
    fading_correlation: float = _field(0.7, "number", "", 0, 1, "of the fading from one frame to the next")
    demand_variation: float = _field(1.0, "number", "", 0, 10, "demand's standard deviation over its mean")

    def __post_init__(self) -> None:
        if self.initial_energy is None:
            count = len(_items("device_positions", self.device_positions))
            object.__setattr__(self, "initial_energy", default_initial_energy(count))
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if not (value is None and field.name == "phase_bits"):
                object.__setattr__(self, field.name, _clean(field.name, value, field.metadata))
        self._check_devices()
        self._check_positions()

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Scenario:
        """Read a TOML, YAML or JSON file, or a shipped scenario: "paper", "rician" or "large"."""
        from rismec_env.files.scenario_file import load_scenario

        return load_scenario(path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write every field to a TOML, YAML or JSON file."""
        from rismec_env.files.scenario_file import save_scenario

        save_scenario(self, path)

    @property
    def num_devices(self) -> int:
        """K."""
        return len(self.device_positions)

    @property
    def noise_power(self) -> float:
        """σ² in watts."""
        return self.noise_density * self.bandwidth

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def per_device(self, name: str) -> Array:
        """The field `name` as an array of K values."""
        return np.full(self.num_devices, getattr(self, name), dtype=float)

    @cached_property
    def _table(self) -> Array:
        """One record of the numeric fields for each device, which is how compiled code reads a scenario."""
        names = [f.name for f in dataclasses.fields(self) if "position" not in f.metadata["kind"]]
        table = np.zeros(self.num_devices, np.dtype([(name, float) for name in names], align=True))
        for name in names:
            table[name] = getattr(self, name) or 0
        return table

    @cached_property
    def _bounds(self) -> tuple[Array, Array]:
        """Q and γ as single rows, kept because every step needs them."""
        return self.per_device("initial_energy")[None], self.per_device("min_bits")[None]

    def _check_devices(self) -> None:
        count = self.num_devices
        if count * self.num_elements > MAX_LINK_ELEMENTS:
            raise InputError(f"num_elements times the number of devices must be at most {MAX_LINK_ELEMENTS:,}")
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.metadata["kind"] == "device" and isinstance(value, tuple) and len(value) != count:
                raise InputError(
                    f"{field.name} has {len(value)} values but device_positions has {count} devices: "
                    "give one value, or one for each device"
                )
        a, b, c = (self.per_device(f"harvester_{letter}") for letter in "abc")
        if np.any(a * c <= b):
            raise InputError("harvester_a × harvester_c must exceed harvester_b, or nothing is harvested")

    def _check_positions(self) -> None:
        names = ["beacon_position", "server_position", "ris_position"]
        points = np.array([in_space(p) for p in (*(getattr(self, n) for n in names), *self.device_positions)])
        names += [f"device_positions[{k}]" for k in range(self.num_devices)]
        close = np.linalg.norm(points[:, None] - points, axis=-1) < MIN_DISTANCE
        for first, second in np.argwhere(np.triu(close, 1)):
            raise InputError(f"{names[first]} and {names[second]} are in the same place (under 1 mm apart)")


ScenarioLike = Scenario | Mapping[str, Any] | str | os.PathLike[str] | None


def default_initial_energy(devices: int) -> tuple[float, ...]:
    """Table I's [1, 1, 0, 0] mJ, carried over to any K."""
    return tuple(1e-3 * (2 * k < devices) for k in range(devices))


def as_scenario(scenario: ScenarioLike) -> Scenario:
    """Accept a scenario, a path, a shipped name, a mapping of fields, or None for the default."""
    if scenario is None:
        return Scenario()
    if isinstance(scenario, Scenario):
        return scenario
    if isinstance(scenario, Mapping):
        from rismec_env.files.scenario_file import scenario_from

        return scenario_from(scenario)
    if isinstance(scenario, str | os.PathLike):
        return Scenario.load(scenario)
    raise InputError(f"scenario must be a Scenario or a path, not a {type(scenario).__name__}")


def differences(first: Scenario, second: Scenario) -> list[str]:
    """Names of the fields in which two scenarios differ."""

    def differs(field: dataclasses.Field[Any]) -> bool:
        if field.metadata["kind"] == "device" and first.num_devices == second.num_devices:
            return not np.array_equal(first.per_device(field.name), second.per_device(field.name))
        return bool(getattr(first, field.name) != getattr(second, field.name))

    return [field.name for field in dataclasses.fields(Scenario) if differs(field)]


def in_space(position: Position) -> Array:
    """A position in 3D. One given in 2D is at height 0."""
    return np.array((*position, 0.0)[:3])


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _items(name: str, value: Any) -> list[Any]:
    if not _is_list(value) or not 1 <= len(value) <= MAX_DEVICES:
        raise InputError(f"{name} must be a list of 1 to {MAX_DEVICES} entries")
    return list(value)


def _clean(name: str, value: Any, rule: Mapping[str, Any]) -> Any:
    kind = rule["kind"]
    if kind == "positions":
        inner = {**rule, "kind": "position"}
        return tuple(_clean(f"{name}[{k}]", item, inner) for k, item in enumerate(_items(name, value)))
    if kind == "position" and not (_is_list(value) and len(value) in (2, 3)):
        raise InputError(f"{name} must be a list of 2 or 3 coordinates")
    if kind in ("position", "device") and _is_list(value):
        return tuple(_number(f"{name}[{k}]", item, rule) for k, item in enumerate(_items(name, value)))
    number = _number(name, value, rule)
    if kind == "count" and not number.is_integer():
        raise InputError(f"{name} must be a whole number, not {value!r}")
    return int(number) if kind == "count" else number


def _number(name: str, value: object, rule: Mapping[str, Any]) -> float:
    number = to_si(name, plain(value), rule["unit"])
    if not rule["low"] <= number <= rule["high"]:
        unit = "" if rule["unit"] in ("", "ratio") else f" {rule['unit']}"
        raise InputError(f"{name} must be from {rule['low']:g} to {rule['high']:g}{unit}, not {number:g}")
    return number
