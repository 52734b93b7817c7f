"""A family of random networks, over the ranges that papers in this field use."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from rismec_env.arrays import Array
from rismec_env.errors import InputError, require_choice
from rismec_env.fields import clean
from rismec_env.propagation.channels import Channels
from rismec_env.propagation.fading import draw_layouts
from rismec_env.propagation.path_loss import Layout, LinkScales, layout_of, link_amplitudes, scales_from
from rismec_env.scenario import FIELDS, Scenario
from rismec_env.sizes import MAX_DEVICES, require_count

# Each is drawn log-uniformly, unless it is in _UNIFORM. _OWN_UNITS explains the names that are not scenario fields.
RANGES = {
    "frame_duration": (0.1, 2.0),
    "bandwidth": (5e4, 1e6),
    "max_beacon_power": (0.25, 8.0),
    "noise_density": (1e-17, 1e-14),
    "snr_gap": (1e-3, 1.0),
    "amplifier_efficiency": (0.3, 1.0),
    "backscatter_circuit_power": (1e-5, 5e-4),
    "active_circuit_power": (1e-4, 1e-2),
    "capacitance": (1e-28, 1e-26),
    "cycles_per_bit": (200.0, 2000.0),
    "max_cpu_frequency": (5e7, 1e9),
    "rician_factor": (1.0, 10.0),
    "load": (0.1, 3.0),
    "stored_power": (1e-4, 5e-3),
    "device_spread": (0.5, 2.0),
    "server_distance": (20.0, 60.0),
    "ris_distance": (5.0, 35.0),
    "device_distance": (5.0, 16.0),
}
_OWN_UNITS = {
    "load": "",  # all devices' min_bits together, over bandwidth × frame_duration
    "stored_power": "W",  # initial_energy over frame_duration, in the half of the devices that have any
    "device_spread": "",  # each device's factor on its network's value of a per-device field
    "server_distance": "m",  # from the beacon, along x
    "ris_distance": "m",  # from the line between them
    "device_distance": "m",  # from the beacon, on the server's side
}
_UNIFORM = ("amplifier_efficiency", "server_distance", "ris_distance", "device_distance")
_SIZE_FIELDS = (
    "num_elements",
    "phase_bits",
    "num_frames",
    "csi_error",
    "min_amplitude",
    "amplitude_offset",
    "amplitude_steepness",
    "reference_gain",
    "direct_exponent",
    "reflected_exponent",
)
DEVICES, ELEMENTS = 4, 20  # the default sizes of a family, which are the default network's
MOST_DEVICES, MOST_ELEMENTS = 8, 128  # of the family's usual sizes
# How far past the family a scenario must be to count as far from it, as factors.
_FAR_VALUE, _FAR_DISTANCE, _FAR_DEVICES, _FAR_ELEMENTS = 2, 1.5, 2, 8
_FAR_DEADLINE = 16  # frames
_NEVER_FAR = {
    *("device_spread", "frame_duration", "rician_factor"),
    *("burst_share", "burst_frames", "device_speed", "roaming_radius"),  # many queue networks have none of these
}
_RICIAN_SHARE = 0.5  # of the networks have a line of sight
_CHARGED_SHARE = 0.5  # of the devices start with energy, as in the paper

# Of a network with queues. Its `load` sets arrival_bits, and can be higher because bits may wait.
QUEUE_RANGES = RANGES | {
    "load": (0.2, 12.0),
    "battery_capacity": (1e-5, 1e-2),
    "drop_energy": (1e-8, 5e-8),
    "burst_share": (0.2, 0.65),
    "burst_frames": (2.0, 8.0),
    "device_speed": (0.3, 3.0),
    "roaming_radius": (2.0, 6.0),
}
QUEUE_FRAMES = 40
_BURSTY_SHARE, _MOVING_SHARE = 0.4, 0.3  # of the queue networks
_ROAMING_ROOM = 0.8  # of the way from a device to the nearest other node, as gains grow without limit there


class Networks(NamedTuple):
    """A batch of networks that share the sizes, and every field that is not drawn, with `template`."""

    template: Scenario
    records: Array  # (rows, K)
    layout: Layout
    amplitudes: dict[str, Array]  # of `link_amplitudes`

    def scenario(self, row: int) -> Scenario:
        fields: dict[str, Any] = {}
        for name, field in FIELDS.items():
            if field.metadata["kind"] in ("number", "device") and getattr(self.template, name) is not None:
                values = self.records[name][row]
                varies = field.metadata["kind"] == "device" and np.ptp(values) > 0
                fields[name] = values if varies else values[0]
        _, server, ris, devices = (place[row, ..., :2] for place in self.layout)
        fields |= {"server_position": server[0], "ris_position": ris[0], "device_positions": devices}
        return dataclasses.replace(self.template, **fields)

    def scales(self) -> LinkScales:
        return scales_from(self.amplitudes)

    def draw_channels(self, rng: np.random.Generator) -> Channels:
        return draw_layouts(self.template, self.layout, self.amplitudes, self.records["rician_factor"][:, 0], rng)


@dataclass(frozen=True)
class Family:
    """`ranges` maps a name in `RANGES`, or another scenario field, to (low, high) or to one fixed value."""

    template: Scenario
    ranges: dict[str, tuple[float, float]]

    usual_ranges: ClassVar = RANGES
    load_field: ClassVar = "min_bits"

    @classmethod
    def of(cls, num_devices: int, num_elements: int, ranges: Mapping[str, Any] | None = None) -> Self:
        count = require_count("num_devices", num_devices, most=MAX_DEVICES)
        drawn = dict(cls.usual_ranges)
        fixed = {}
        for name, value in (ranges or {}).items():
            require_choice(
                "range", name, [*RANGES, *(name for name in FIELDS if "position" not in name and name != "model")]
            )
            if name in ("num_elements", "csi_error"):
                raise InputError(f"{name} is not among the ranges: give it as an argument, or in a scenario")
            pair = np.ndim(value) > 0
            if not pair and name in FIELDS:
                fixed[name] = value
                drawn.pop(name, None)
            elif name in FIELDS and (name in _SIZE_FIELDS or FIELDS[name].metadata["kind"] not in ("number", "device")):
                raise InputError(f"{name} is the same in every network of a family: give one value")
            else:
                drawn[name] = _checked_range(name, value if pair else (value, value))
        for derived, source in ((cls.load_field, "load"), ("initial_energy", "stored_power")):
            if derived in (ranges or {}):
                del drawn[source]
        places = tuple((5.0 + k, 1.0) for k in range(count))
        return cls(Scenario(num_elements=num_elements, device_positions=places, **fixed), drawn)

    @classmethod
    def of_env(
        cls, scenario: object, num_devices: int | None, num_elements: int | None, ranges: Mapping[str, Any] | None
    ) -> Self | None:
        """From the arguments of an env that plays a family unless it is given a scenario."""
        if scenario is None:
            devices = DEVICES if num_devices is None else num_devices
            return cls.of(devices, ELEMENTS if num_elements is None else num_elements, ranges)
        if (num_devices, num_elements, ranges) != (None, None, None):
            raise InputError(
                "num_devices, num_elements and ranges describe a family, so they do not go with a scenario"
            )
        return None

    def far_fields(self, scenario: Scenario) -> list[str]:
        """The fields in which `scenario` is well outside the family: by over twice, or 1.5 times for a distance."""
        layout = layout_of(scenario)
        duration = scenario.frame_duration
        stored = scenario.per_device("initial_energy")
        along = (layout.server - layout.beacon) / np.linalg.norm(layout.server - layout.beacon)
        derived = {
            "load": (self.load_field, scenario.per_device(self.load_field).sum() / (scenario.bandwidth * duration)),
            "stored_power": ("initial_energy", stored[stored > 0] / duration),
            "server_distance": ("server_position", np.linalg.norm(layout.server - layout.beacon)),
            "ris_distance": ("ris_position", np.linalg.norm(np.cross(layout.ris - layout.beacon, along))),
            "device_distance": ("device_positions", np.linalg.norm(layout.devices - layout.beacon, axis=1)),
        }
        far = []
        for name in self.ranges.keys() - _NEVER_FAR:
            field, values = derived.get(name) or (name, scenario.per_device(name))
            margin = _FAR_DISTANCE if name.endswith("distance") else _FAR_VALUE
            # The load is a sum over the devices, which evens out their spread.
            if FIELDS[field].metadata["kind"] == "device" and name != "load":
                margin *= self.ranges["device_spread"][1]
            if np.any((values < self.ranges[name][0] / margin) | (values > self.ranges[name][1] * margin)):
                far.append(field)
        unlike = ("csi_error", "phase_bits", "min_amplitude")
        far += [name for name in unlike if getattr(scenario, name) != getattr(self.template, name)]
        if len(scenario.surfaces) > 1:
            far.append("ris_position")
        if scenario.num_devices > _FAR_DEVICES * MOST_DEVICES:
            far.append("device_positions")
        if scenario.num_elements > _FAR_ELEMENTS * MOST_ELEMENTS:
            far.append("num_elements")
        return sorted(set(far))

    def network(self, rng: np.random.Generator) -> Scenario:
        return self.draw(rng, 1).scenario(0)

    def draw(self, rng: np.random.Generator, count: int) -> Networks:
        devices = self.template.num_devices
        records = self.template.records.repeat(count, axis=0)

        def sample(name: str, columns: int = 1) -> Array:
            low, high = self.ranges[name]
            share = rng.random((count, columns))
            if name in _UNIFORM or low == 0:
                return low + (high - low) * share
            return low * np.exp(np.log(high / low) * share)

        for name in [name for name in self.ranges if name in FIELDS]:
            rule = FIELDS[name].metadata
            spread = sample("device_spread", devices) if rule["kind"] == "device" else 1
            records[name] = np.clip(sample(name) * spread, rule["low"], rule["high"])
        if self.ranges.get("rician_factor") == RANGES["rician_factor"]:
            has_line_of_sight = rng.random((count, 1)) < _RICIAN_SHARE
            records["rician_factor"] = np.where(has_line_of_sight, records["rician_factor"], 0.0)
        duration = records["frame_duration"]
        if "load" in self.ranges:
            load = sample("load") * sample("device_spread", devices)
            records[self.load_field] = load * records["bandwidth"] * duration / devices
        if "stored_power" in self.ranges:
            stored = sample("stored_power", devices) * duration
            charged = rng.random((count, devices)) < _CHARGED_SHARE
            records["initial_energy"] = np.where(charged, stored, 0.0)
        records["mean_bits"] = records["min_bits"]
        layout = Layout(*(np.zeros((count, nodes, 3)) for nodes in (1, 1, 1, devices)))
        layout.server[..., 0] = sample("server_distance")
        layout.ris[..., 0] = layout.server[..., 0] * rng.random((count, 1))
        layout.ris[..., 1] = sample("ris_distance")
        distance = sample("device_distance", devices)
        angle = rng.uniform(-np.pi / 2, np.pi / 2, (count, devices))
        layout.devices[..., 0], layout.devices[..., 1] = distance * np.cos(angle), distance * np.sin(angle)
        return Networks(self.template, records, layout, link_amplitudes(self.template, layout))


class QueueFamily(Family):
    """Networks with queues. Some have bursts, and in some the devices move."""

    usual_ranges = QUEUE_RANGES
    load_field = "arrival_bits"

    @classmethod
    def of(cls, num_devices: int, num_elements: int, ranges: Mapping[str, Any] | None = None) -> Self:
        if np.ndim((ranges or {}).get("deadline", 0)):
            raise InputError("deadline sets the size of the action, so it takes one value and no range")
        return super().of(num_devices, num_elements, {"num_frames": QUEUE_FRAMES, **(ranges or {})})

    def far_fields(self, scenario: Scenario) -> list[str]:
        far = set(super().far_fields(scenario)) - {"initial_energy"}  # a battery soon forgets its first level
        if not np.all(scenario.per_device("deadline") <= _FAR_DEADLINE):
            far.add("deadline")
        return sorted(far)

    def network(self, rng: np.random.Generator) -> Scenario:
        drawn = super().network(rng)
        layout = layout_of(drawn)
        nodes = np.concatenate([layout.beacon, layout.server, layout.ris], axis=None).reshape(-1, 1, 3)
        room = _ROAMING_ROOM * np.linalg.norm(layout.devices - nodes, axis=-1).min()
        stored = np.minimum(drawn.per_device("initial_energy"), drawn.per_device("battery_capacity"))
        changes: dict[str, Any] = {"initial_energy": stored, "roaming_radius": min(drawn.roaming_radius, room)}
        for name, share in (("burst_share", _BURSTY_SHARE), ("device_speed", _MOVING_SHARE)):
            if rng.random() >= share and self.ranges.get(name) == QUEUE_RANGES[name]:  # a user's range always holds
                changes[name] = FIELDS[name].default
        return dataclasses.replace(drawn, **changes)


def _checked_range(name: str, pair: Sequence[object]) -> tuple[float, float]:
    if len(pair) != 2:
        raise InputError(f"the range of {name} must be (low, high) or one value")
    rule = FIELDS[name].metadata if name in FIELDS else {"unit": _OWN_UNITS[name], "low": 1e-9, "high": 1e6}
    low, high = (clean(name, end, {**rule, "kind": "number"}) for end in pair)
    if low > high:
        raise InputError(f"the range of {name} runs backwards: {low:g} is more than {high:g}")
    return low, high
