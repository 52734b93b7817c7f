"""The network's parameters: frozen, validated, in SI units."""

from __future__ import annotations

import dataclasses
import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any, cast

import numpy as np

from rismec_env.arrays import Array
from rismec_env.devices.harvesters import HARVESTERS, REGISTRY
from rismec_env.devices.harvesters.registry import from_elsewhere
from rismec_env.errors import InputError, warn
from rismec_env.fields import choice_rule, clean, entries, field_rule, spelled_name, unique
from rismec_env.files.scenario_file import FORMAT_VERSION, reading_fields, write_scenario
from rismec_env.files.text import require_version
from rismec_env.jit import record_type
from rismec_env.models import (
    Link,
    Model,
    Variable,
    as_model,
    model_class_of,
    model_name,
    parameters_of,
    with_parameters,
)
from rismec_env.sizes import (
    ANTENNAS,
    DIRECT_LINKS,
    LINK_AXES,
    MAX_ANTENNAS,
    MAX_DEADLINE,
    MAX_DEVICE_ANTENNAS,
    MAX_ELEMENTS,
    MAX_FRAMES,
    MAX_LINK_ELEMENTS,
    Sizes,
    axes_for,
    link_shapes,
)

PerDevice = float | tuple[float, ...]
Position = tuple[float, ...]
MIN_DISTANCE = 1e-3  # m: path gains grow without limit as two nodes meet
MAX_COORDINATE = 1e8  # m: past any satellite, and far from overflow


def _position(default: Any, doc: str, kind: str = "position") -> Any:
    return field_rule(default, kind, "m", -MAX_COORDINATE, MAX_COORDINATE, doc)


def _exponent(link: str) -> Any:
    usual = "direct" if link in DIRECT_LINKS else "reflected"
    return field_rule(None, "link", "", 0, 8, f"path-loss exponent of {link}; none is {usual}_exponent")


def _rician(link: str) -> Any:
    usual = "rician_factor" if link in ("g_pi", "h_im") else "0"
    return field_rule(None, "link", "ratio", 0, 1e12, f"Rician factor of {link}; none is {usual}")


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A power beacon, K devices, a surface of N elements and an edge server.

    The defaults are the paper's Table I; docs/model.md lists every field. A value is a number in SI units or
    a text with its unit. A per-device field takes one value for all devices or one for each.

    >>> Scenario(num_elements=64, max_beacon_power="20 dBm").max_beacon_power
    0.1
    """

    num_elements: int = field_rule(20, "count", "", 0, MAX_ELEMENTS, "N, elements of the RIS; 0 means no RIS")
    frame_duration: float = field_rule(1.0, "number", "s", 1e-9, 1e6, "T, length of a frame")
    bandwidth: float = field_rule(1e5, "number", "Hz", 1, 1e13, "B, bandwidth")
    max_beacon_power: float = field_rule(1.0, "number", "W", 1e-12, 1e9, "P_max, the beacon's power limit")
    noise_density: float = field_rule(1e-15, "number", "W/Hz", 1e-30, 1, "noise power per hertz")
    snr_gap: float = field_rule(0.0316, "number", "ratio", 1e-12, 1, "ζ, SNR gap of backscatter")
    backscatter_circuit_power: PerDevice = field_rule(1e-4, "device", "W", 1e-15, 1e3, "Pc, backscatter circuit")
    active_circuit_power: PerDevice = field_rule(5e-3, "device", "W", 0, 1e3, "pc, active radio's circuit")
    amplifier_efficiency: float = field_rule(1.0, "number", "ratio", 1e-6, 1, "δ, power amplifier's efficiency")
    capacitance: PerDevice = field_rule(1e-26, "device", "", 1e-40, 1e-10, "ε, the CPU draws ε·f³ watts")
    cycles_per_bit: float = field_rule(1000.0, "number", "", 1e-3, 1e12, "C, CPU cycles for one bit")
    max_cpu_frequency: PerDevice = field_rule(5e8, "device", "Hz", 0, 1e13, "f_max, the CPU's limit")
    min_bits: PerDevice = field_rule(2e4, "device", "bit", 0, 1e15, "γ, demand in one frame")
    initial_energy: PerDevice = field_rule(
        None, "device", "J", 0, 1e9, "Q, stored energy; by default 1 mJ in the first half of the devices"
    )
    harvester_a: PerDevice = field_rule(2.463, "device", "", 1e-12, 1e9, "a, harvester constant for milliwatts")
    harvester_b: PerDevice = field_rule(1.635, "device", "", 0, 1e18, "b, harvester constant for milliwatts")
    harvester_c: PerDevice = field_rule(0.826, "device", "", 1e-12, 1e9, "c, harvester constant for milliwatts")
    direct_exponent: float = field_rule(3.0, "number", "", 0, 8, "path-loss exponent of the direct links")
    reflected_exponent: float = field_rule(2.2, "number", "", 0, 8, "path-loss exponent to and from the RIS")
    rician_factor: float = field_rule(0.0, "number", "ratio", 0, 1e12, "of the beacon-RIS and RIS-server links")
    beacon_position: Position = _position((0.0, 0.0), "the power beacon, in 2D or 3D")
    server_position: Position = _position((42.0, 0.0), "the edge server")
    ris_position: Position | tuple[Position, ...] = _position(
        (21.0, 35.0), "the RIS, or a list of several that share the N elements", "surfaces"
    )
    device_positions: tuple[Position, ...] = _position(
        ((12.0, 2.0), (10.0, -2.0), (14.0, -3.0), (13.0, 1.0)), "the K devices", "positions"
    )
    csi_error: float = field_rule(0.0, "number", "ratio", 0, 1, "share of the fading power that is unknown")
    phase_bits: int | None = field_rule(None, "count", "", 1, 8, "bits of an element's phase; none is continuous")
    min_amplitude: float = field_rule(1.0, "number", "", 0, 1, "β_min, an element's least amplitude; 1 is ideal")
    amplitude_offset: float = field_rule(0.43 * math.pi, "number", "rad", -7, 7, "φ of the amplitude model")
    amplitude_steepness: float = field_rule(1.6, "number", "", 0, 100, "exponent of the amplitude model")
    num_frames: int = field_rule(20, "count", "", 1, MAX_FRAMES, "number of frames in a battery or queue episode")
    battery_capacity: PerDevice = field_rule(1e-3, "device", "J", 1e-15, 1e9, "most energy carried over")
    fading_correlation: float = field_rule(0.7, "number", "", 0, 1, "of the fading from one frame to the next")
    demand_variation: float = field_rule(1.0, "number", "", 0, 10, "demand's standard deviation over its mean")
    harvester: str = choice_rule("rational", HARVESTERS, f"the harvester's curve: {', '.join(HARVESTERS)}")
    harvester_efficiency: PerDevice = field_rule(0.7, "device", "ratio", 1e-6, 1, "η of the linear harvester")
    harvester_saturation: PerDevice = field_rule(0.024, "device", "W", 1e-15, 1e6, "F_max of the logistic harvester")
    harvester_steepness: PerDevice = field_rule(150.0, "device", "", 1e-3, 1e12, "s of the logistic harvester, in 1/W")
    harvester_threshold: PerDevice = field_rule(0.014, "device", "W", 0, 1e6, "x₀ of the logistic harvester")
    bit_weights: PerDevice = field_rule(1.0, "device", "", 1e-6, 1e6, "w, the worth of a device's bits")
    beacon_antennas: int = field_rule(1, "count", "", 1, MAX_ANTENNAS, "L, antennas of the beacon")
    server_antennas: int = field_rule(1, "count", "", 1, MAX_ANTENNAS, "M, antennas of the server")
    device_antennas: int = field_rule(1, "count", "", 1, MAX_DEVICE_ANTENNAS, "A, antennas of each device")
    reference_gain: float = field_rule(1.0, "number", "ratio", 1e-15, 1e3, "C0, a link's power gain at 1 m")
    ris_rows: int = field_rule(1, "count", "", 1, MAX_ELEMENTS, "rows of a planar RIS, for its lines of sight")
    blocked_links: str = choice_rule(
        "none", ("none", *DIRECT_LINKS, "both"), "direct links that are 0: g_pu, h_um or both"
    )
    exponent_g_pu: float | None = _exponent("g_pu")
    exponent_g_pi: float | None = _exponent("g_pi")
    exponent_g_iu: float | None = _exponent("g_iu")
    exponent_h_um: float | None = _exponent("h_um")
    exponent_h_ui: float | None = _exponent("h_ui")
    exponent_h_im: float | None = _exponent("h_im")
    rician_g_pu: float | None = _rician("g_pu")
    rician_g_pi: float | None = _rician("g_pi")
    rician_g_iu: float | None = _rician("g_iu")
    rician_h_um: float | None = _rician("h_um")
    rician_h_ui: float | None = _rician("h_ui")
    rician_h_im: float | None = _rician("h_im")
    arrival_bits: PerDevice = field_rule(4e4, "device", "bit", 0, 1e15, "mean bits that join a queue in a frame")
    deadline: PerDevice | str | None = field_rule(
        4,
        "device",
        "",
        1,
        MAX_DEADLINE,
        "number of frames in which a bit may be served, its first too; or none for all",
        whole=True,
    )
    drop_energy: float = field_rule(2e-8, "number", "J/bit", 1e-20, 1, "cost of a bit that misses its deadline")
    burst_share: float = field_rule(1.0, "number", "ratio", 1e-3, 1, "share of the frames in which bits join a queue")
    burst_frames: float = field_rule(4.0, "number", "", 1, 1e6, "mean length of a burst of arrivals, in frames")
    device_speed: float = field_rule(0.0, "number", "m/s", 0, 1e3, "speed of the devices in a queue episode")
    roaming_radius: float = field_rule(3.0, "number", "m", 0, 1e6, "how far a device moves from its position")
    model: Model = dataclasses.field(default=Model(), metadata={"kind": "model", "unit": "", "doc": "the system model"})

    def __post_init__(self) -> None:
        if added := [field.name for field in dataclasses.fields(self) if field.name not in FIELDS]:
            raise InputError(
                f"{type(self).__name__} adds {', '.join(added)} to Scenario, but the solvers and stored files would "
                "ignore that: make it a parameter of a Model, as docs/own-model.md shows"
            )
        if self.initial_energy is None:
            count = len(entries("device_positions", self.device_positions))
            object.__setattr__(self, "initial_energy", default_initial_energy(count))
        for name, field in FIELDS.items():
            value = getattr(self, name)
            if name == "harvester":
                object.__setattr__(self, name, REGISTRY.spelled(value))
            elif name == "model":
                object.__setattr__(self, name, as_model(Model() if value is None else value))
            elif _is_none(name, value):
                object.__setattr__(self, name, None)
            else:
                object.__setattr__(self, name, clean(name, value, field.metadata))
        self._check_devices()
        self._check_positions()
        self._check_harvester()
        self._check_model()

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Scenario:
        """Read a TOML, YAML or JSON file, or a shipped scenario, such as "paper", "large" or "queues"."""
        with reading_fields(path) as fields:
            return scenario_from(fields)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write every field to a TOML, YAML or JSON file."""
        write_scenario(path, scenario_fields(self), lambda assign: commented(self, assign))

    @property
    def num_devices(self) -> int:
        """K."""
        return len(self.device_positions)

    @property
    def noise_power(self) -> float:
        """σ² in watts."""
        return self.noise_density * self.bandwidth

    @property
    def has_papers_model(self) -> bool:
        """Whether the compiled code, which knows only the paper's equations, can be used."""
        return type(self.model) is Model

    def require_papers_model(self, what: str, advice: str = "") -> None:
        if not self.has_papers_model:
            raise InputError(f"{what} works only with the paper's model, and not with {model_name(self.model)}{advice}")

    def require_papers_variables(self, what: str, advice: str = "") -> None:
        """Refuse a model that has a variable which the paper's solvers and agents do not set."""
        sizes = {name: variable.size for name, variable in self.with_papers_model.variables.items()}
        sizes |= {"beacon_power": 1, "execution_time": self.num_devices}
        if unset := [name for name, variable in self.variables.items() if variable.size != sizes.get(name)]:
            raise InputError(
                f"{what} is for the paper's model, and does not set {' or '.join(unset)} as {model_name(self.model)} "
                f"needs{advice}"
            )

    @cached_property
    def with_papers_model(self) -> Scenario:
        """The same network under the paper's equations."""
        return self if self.has_papers_model else dataclasses.replace(self, model=Model())

    @cached_property
    def variables(self) -> dict[str, Variable]:
        """What a controller chooses under the model."""
        return self.model.variables(self)

    @cached_property
    def further_links(self) -> dict[str, Link]:
        """The random links that the model adds to the paper's six."""
        links = self.model.links(self)
        for name, link in links.items():
            if name in LINK_AXES or not isinstance(link, Link):
                raise InputError(f"links of {model_name(self.model)} must give new names, each with a Link: see {name}")
        return links

    @cached_property
    def link_shapes(self) -> dict[str, tuple[int, ...]]:
        """Of every link in one draw."""
        return link_shapes(self.sizes) | {name: link.axes for name, link in self.further_links.items()}

    @cached_property
    def surfaces(self) -> tuple[Scenario, ...]:
        """The network with each surface alone. They share the N elements in order, as evenly as possible."""
        points = self._surface_positions()
        if len(points) == 1:
            return (self,)
        shares = np.array_split(np.arange(self.num_elements), len(points))
        return tuple(
            dataclasses.replace(self.with_papers_model, ris_position=point, num_elements=len(share))
            for point, share in zip(points, shares, strict=True)
        )

    @cached_property
    def behind_surface(self) -> Array:
        """For each device, whether it is behind the RIS as that faces the beacon."""
        if len(self.surfaces) > 1:
            raise InputError("with several surfaces, give behind_surface: a truth value for each device")
        (ris,) = map(in_space, self._surface_positions())
        devices = np.array([in_space(position) for position in self.device_positions])
        return np.asarray((devices - ris) @ (in_space(self.beacon_position) - ris) < 0)

    def _surface_positions(self) -> tuple[Position, ...]:
        several = isinstance(self.ris_position[0], tuple)
        return cast(tuple[Position, ...], self.ris_position if several else (self.ris_position,))

    def __getstate__(self) -> dict[str, Any]:
        """A user's harvester goes along, since a worker process may never have imported it."""
        state = {name: getattr(self, name) for name in FIELDS}
        if "_sent_curve" in vars(self):
            state["_sent_curve"] = vars(self)["_sent_curve"]
        elif not REGISTRY.is_built_in(self.harvester):
            state["_sent_curve"] = REGISTRY.send(self.harvester)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        curve = state.get("_sent_curve")
        if curve is None or from_elsewhere(curve):
            REGISTRY.receive(self.harvester, curve)
        else:
            del vars(self)["_sent_curve"]

    def per_device(self, name: str) -> Array:
        """The field `name` as an array of K values. They are NaN if it is none."""
        return np.full(self.num_devices, getattr(self, name), dtype=float)

    @cached_property
    def sizes(self) -> Sizes:
        """The length of each of the links' axes, by its letter."""
        return {"K": self.num_devices, "N": self.num_elements} | {
            axis: getattr(self, name) for axis, name in ANTENNAS.items()
        }

    @cached_property
    def has_antennas(self) -> bool:
        """Whether any node has more than one."""
        return axes_for(self.sizes) is not LINK_AXES

    def is_blocked(self, link: str) -> bool:
        return link in DIRECT_LINKS and self.blocked_links in (link, "both")

    @property
    def records(self) -> Array:
        """The numeric fields as one row of K records, which is how compiled code reads a scenario.

        They follow the harvester's entry in `HARVESTERS`, as it is now.
        """
        kept = vars(self)
        if "_sent_curve" in kept and not REGISTRY.receive(self.harvester, kept["_sent_curve"]):
            raise InputError(
                f"this scenario was pickled with another {self.harvester} harvester than the one in HARVESTERS: "
                "dataclasses.replace(scenario) gives it the present one"
            )
        code = REGISTRY.code(self.harvester)
        kept_code, records = kept.get("_records", (None, None))
        if kept_code != code:
            records = self._new_records(code)
            kept["_records"] = code, records
        return records

    @cached_property
    def devices(self) -> SimpleNamespace:
        """The numeric fields as attributes, each with K values, which is how a harvester's formulas read them."""
        return SimpleNamespace(**{name: self.records[name][0] for name in DEVICE.names or ()})

    def _new_records(self, harvester_code: int) -> Array:
        records = np.zeros((1, self.num_devices), DEVICE)
        for name in _NUMERIC_FIELDS:
            records[name] = getattr(self, name) or 0
        records["harvester"] = harvester_code
        records["mean_bits"] = self.min_bits  # a battery frame replaces min_bits by its own demand
        REGISTRY.prepare(self.harvester, records[0])
        return records

    def _check_devices(self) -> None:
        count = self.num_devices
        antennas = self.device_antennas * max(self.beacon_antennas, self.server_antennas)
        if count * self.num_elements * antennas > MAX_LINK_ELEMENTS:
            also = ", device_antennas and the larger of beacon_antennas and server_antennas" if antennas > 1 else ""
            raise InputError(f"num_elements times the number of devices{also} must be at most {MAX_LINK_ELEMENTS:,}")
        for share in np.array_split(np.arange(self.num_elements), len(self._surface_positions())):
            if len(share) % self.ris_rows:
                what = "num_elements =" if len(share) == self.num_elements else "a surface's share of num_elements,"
                raise InputError(f"{what} {len(share)} does not fill ris_rows = {self.ris_rows} evenly")
        for field in FIELDS.values():
            value = getattr(self, field.name)
            if field.metadata["kind"] == "device" and isinstance(value, tuple) and len(value) != count:
                raise InputError(
                    f"{field.name} has {len(value)} values but device_positions has {count} devices: "
                    "give one value, or one for each device"
                )

    def _check_harvester(self) -> None:
        if not REGISTRY.is_built_in(self.harvester):
            _ = self.records  # which checks and compiles a user's curve
        parameters = {name for harvester in REGISTRY.built_in for name in harvester.fields}
        for name in sorted(parameters.difference(HARVESTERS[self.harvester].fields)):
            if np.any(self.per_device(name) != FIELDS[name].default):
                warn(f"{name} has no effect on the {self.harvester} harvester: set harvester too")
        a, b, c = (self.per_device(f"harvester_{letter}") for letter in "abc")
        if np.any(a * c <= b):
            raise InputError("harvester_a × harvester_c must exceed harvester_b, or nothing is harvested")

    def _check_model(self) -> None:
        """Flags and files name a model's parameters beside the fields."""
        for name, value in parameters_of(self.model).items():
            if name in FIELDS or name == "format_version":
                raise InputError(f"the parameter {name} of {model_name(self.model)} has the name of a scenario field")
            try:
                json.dumps(value)
            except TypeError:
                raise InputError(
                    f"the parameter {name} of {model_name(self.model)} is a {type(value).__name__}, which no file can "
                    "store: make it a number, a text, a truth value or a tuple of those"
                ) from None

    def _check_positions(self) -> None:
        surfaces = self._surface_positions()
        positions = self.beacon_position, self.server_position, *surfaces, *self.device_positions
        points = np.array([in_space(position) for position in positions])
        names = ["beacon_position", "server_position"]
        names += [f"ris_position[{s}]" for s in range(len(surfaces))] if len(surfaces) > 1 else ["ris_position"]
        names += [f"device_positions[{k}]" for k in range(self.num_devices)]
        close = np.linalg.norm(points[:, None] - points, axis=-1) < MIN_DISTANCE
        pairs = np.argwhere(np.triu(close, 1))
        if len(pairs):
            first, second = pairs[0]
            raise InputError(f"{names[first]} and {names[second]} are in the same place (under 1 mm apart)")


FIELDS = {field.name: field for field in dataclasses.fields(Scenario)}
_NUMERIC_FIELDS = [name for name, field in FIELDS.items() if field.metadata["kind"] in ("number", "device", "count")]
DEVICE = record_type(" ".join([*_NUMERIC_FIELDS, "harvester", "mean_bits"]))
ScenarioLike = Scenario | Mapping[str, Any] | str | os.PathLike[str] | None


def _is_none(name: str, value: object) -> bool:
    """An empty value leaves a field unset. It does not lift the deadline, which would be another problem."""
    text = str(value).strip().lower()
    if name == "deadline":
        return text in ("none", "null", "~")
    return FIELDS[name].default is None and name != "initial_energy" and text in ("none", "null", "~", "")


def default_initial_energy(devices: int) -> tuple[float, ...]:
    """Table I's [1, 1, 0, 0] mJ, carried over to any K."""
    return tuple(1e-3 if 2 * k < devices else 0.0 for k in range(devices))


def as_scenario(scenario: ScenarioLike) -> Scenario:
    """Accept a scenario, a path, a shipped name, a mapping of fields, or None for the default."""
    if scenario is None:
        return Scenario()
    if isinstance(scenario, Scenario):
        return scenario
    if isinstance(scenario, Mapping):
        return scenario_from(scenario)
    if isinstance(scenario, str | os.PathLike):
        return Scenario.load(scenario)
    raise InputError(f"scenario must be a Scenario or a path, not a {type(scenario).__name__}")


def differences(first: Scenario, second: Scenario) -> list[str]:
    """Names of the fields in which two scenarios differ, and of the parameters if they have one kind of model."""

    def differs(field: dataclasses.Field[Any]) -> bool:
        if field.metadata["kind"] == "device" and first.num_devices == second.num_devices:
            return not np.array_equal(first.per_device(field.name), second.per_device(field.name), equal_nan=True)
        return bool(getattr(first, field.name) != getattr(second, field.name))

    names = [name for name, field in FIELDS.items() if differs(field)]
    if "model" in names and model_name(first.model) == model_name(second.model):
        names.remove("model")
        others = parameters_of(second.model)
        names += [name for name, value in parameters_of(first.model).items() if value != others.get(name)]
    return names


def value_of(scenario: Scenario, name: str) -> Any:
    """Of a field, or of a parameter of the model. The model itself goes by its name."""
    if name == "model":
        return model_name(scenario.model)
    return getattr(scenario if name in FIELDS else scenario.model, name)


def rules_of(scenario: Scenario) -> dict[str, Mapping[str, Any]]:
    """The kind, unit and meaning of each field and of each parameter of the model."""
    undeclared = {"kind": "parameter", "unit": "", "doc": "a parameter of the model"}
    fields = [*FIELDS.values(), *dataclasses.fields(scenario.model)]
    return {field.name: field.metadata if "unit" in field.metadata else undeclared for field in fields}


def in_space(position: Position) -> Array:
    """A position in 3D. One given in 2D is at height 0."""
    return np.array((*position, 0.0)[:3])


def field_name(key: object, model: Model | type[Model] = Model) -> str:
    """The field, or the parameter of `model`, that `key` spells."""
    return spelled_name(key, [*FIELDS, *(field.name for field in dataclasses.fields(model))])


def model_in(fields: Mapping[str, Any], usual: Model | type[Model] = Model) -> Model | type[Model]:
    """The model that `fields` names. Its parameters may stand among them."""
    given = next((value for key, value in fields.items() if str(key).strip().lower() == "model"), usual)
    return given if isinstance(given, Model) else model_class_of(usual if given is None else given)


def scenario_from(fields: Mapping[str, Any]) -> Scenario:
    model = model_in(fields)
    named = unique((field_name(key, model), value) for key, value in fields.items())
    version = named.pop("format_version", FORMAT_VERSION)
    require_version("the scenario", int(version) if str(version).isdecimal() else version, FORMAT_VERSION)
    parameters = {name: named.pop(name) for name in list(named) if name not in FIELDS}
    named["model"] = with_parameters(model, parameters)
    return Scenario(**named)


def scenario_fields(scenario: Scenario) -> dict[str, Any]:
    """Every field as plain data, which `scenario_from` reads back. The paper's model goes without saying."""
    values = {name: getattr(scenario, name) for name in FIELDS if name != "model"}
    fields = {"format_version": FORMAT_VERSION} | json.loads(json.dumps(values))
    if scenario.has_papers_model:
        return fields
    return fields | {"model": model_name(scenario.model)} | json.loads(json.dumps(parameters_of(scenario.model)))


def with_fields(scenario: Scenario, changes: Mapping[str, Any]) -> Scenario:
    """`scenario` with some fields changed. A default `initial_energy` follows a new number of devices.

    Another model keeps the values of the parameters that it shares with the present one.
    """
    model = model_in(changes, scenario.model)
    fields = {name: getattr(scenario, name) for name in FIELDS}
    if scenario.initial_energy == default_initial_energy(scenario.num_devices):
        del fields["initial_energy"]
    if isinstance(model, type):
        shared = {field.name for field in dataclasses.fields(model)}
        fields |= {name: value for name, value in parameters_of(scenario.model).items() if name in shared}
    return scenario_from(fields | {field_name(key, model): value for key, value in changes.items()} | {"model": model})


def commented(scenario: Scenario, assign: str = " =") -> str:
    """The scenario as TOML (or, with ":", as YAML), with each field's meaning and unit."""
    lines = []
    rules = rules_of(scenario)
    for name, value in scenario_fields(scenario).items():
        if rule := rules.get(name):
            unit = "" if rule["unit"] in ("", "ratio") else f" [{rule['unit']}]"
            each = "; one value, or one for each device" if rule["kind"] == "device" else ""
            lines += ["", f"# {rule['doc']}{unit}{each}"]
        lines.append(f"{name}{assign} {json.dumps('none' if value is None else value)}")
    return "\n".join(lines) + "\n"
