"""Scenario fields on an axis or in a title: their names in words, and their values in a fitting unit."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.cbook import flatten

from rismec_env.arrays import Array
from rismec_env.scenario import FIELDS
from rismec_env.units import with_prefix

FieldValue = list["FieldValue"] | str | float | None  # of a field, as JSON holds it

_LINKS = {
    "g_pu": "beacon–device",
    "g_pi": "beacon–RIS",
    "g_iu": "RIS–device",
    "h_um": "device–server",
    "h_ui": "device–RIS",
    "h_im": "RIS–server",
}
# Any other field is called by its own words.
NAMES = {
    "num_devices": "number of devices K",
    "num_elements": "number of RIS elements N",
    "frame_duration": "frame duration T",
    "bandwidth": "bandwidth B",
    "max_beacon_power": "beacon power",
    "snr_gap": "SNR gap ζ",
    "amplifier_efficiency": "amplifier efficiency δ",
    "capacitance": "CPU capacitance ε",
    "cycles_per_bit": "CPU cycles per bit C",
    "max_cpu_frequency": "maximum CPU frequency",
    "min_bits": "demand per frame γ",
    "initial_energy": "stored energy Q",
    "harvester_a": "harvester constant a",
    "harvester_b": "harvester constant b",
    "harvester_c": "harvester constant c",
    "direct_exponent": "path-loss exponent of the direct links",
    "reflected_exponent": "path-loss exponent of the RIS links",
    "rician_factor": "Rician factor",
    "ris_position": "RIS position",
    "csi_error": "relative CSI error variance",
    "phase_bits": "phase resolution",
    "min_amplitude": "minimum element amplitude",
    "amplitude_offset": "offset φ of the amplitude model",
    "amplitude_steepness": "steepness of the amplitude model",
    "num_frames": "episode length",
    "demand_variation": "demand's coefficient of variation",
    "harvester_efficiency": "harvester efficiency η",
    "bit_weights": "bit weights w",
    "beacon_antennas": "number of beacon antennas L",
    "server_antennas": "number of server antennas M",
    "device_antennas": "number of device antennas A",
    "reference_gain": "path gain at 1 m",
    "ris_rows": "number of RIS rows",
    "arrival_bits": "mean arrivals per frame",
    "drop_energy": "cost of a dropped bit",
    "burst_share": "share of frames with arrivals",
    "burst_frames": "mean burst length",
    **{f"exponent_{link}": f"{ends} path-loss exponent" for link, ends in _LINKS.items()},
    **{f"rician_{link}": f"{ends} Rician factor" for link, ends in _LINKS.items()},
}
_SETTING_NAMES = {"lyapunov.penalty_weight": "penalty weight V"}
# The units of fields that are given as bare numbers.
_UNITS = {
    "capacitance": "W/Hz³",
    "harvester_steepness": "1/W",
    "phase_bits": "bits",
    "num_frames": "frames",
    "deadline": "frames",
    "burst_frames": "frames",
    "lyapunov.penalty_weight": "bit²/J",
}
_SINGULAR = {"frames": "frame", "bits": "bit"}
_TAKE_PREFIXES = ("W", "Hz", "J", "J/bit", "s", "bit")
_USUAL_DECIBELS = {"noise_density": "dBm/Hz", "reference_gain": "dB"}  # no paper gives these in linear units
_DECIBEL_REFERENCES = {"dB": 1.0, "dBm": 1e-3, "dBW": 1.0, "dBm/Hz": 1e-3, "dBW/Hz": 1.0}
_PLAIN_SIZES = (1e-3, 1e5)  # outside these, a unit with no prefix gets a power of ten
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_UNSET = {"phase_bits": "continuous", "deadline": "none"}
_CHOICES = {"blocked_links": _LINKS}
_LONGEST_LIST = 24  # characters: longer lists are numbered, and sweep.csv has their values
LOGARITHMIC_SPAN = 30  # an axis whose ends differ by this factor is logarithmic


@dataclass(frozen=True)
class FieldValues:
    """A field's values as a figure shows them."""

    name: str
    unit: str
    texts: list[str]  # without the unit
    numbers: Array | None = None  # in that unit, or None if they have no place on a scale

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    @property
    def logarithmic(self) -> bool:
        return self.numbers is not None and not self.unit.startswith("dB") and _spans_decades(self.numbers)

    def title(self, index: int) -> str:
        text = self.texts[index]
        if not re.match(r"[−(\d]", text):
            return f"{self.name}: {text}"
        unit = _SINGULAR.get(self.unit, self.unit) if text == "1" else self.unit
        times = "× " if unit.startswith("10") else ""
        return f"{self.name} = {text} {times}{unit}".rstrip()


def field_values(field: str, cells: Sequence[str], typed: Mapping[str, str], si_unit: str = "") -> FieldValues:
    """From the field's `cells` in sweep.csv, which are JSON in SI units, and the text that was `typed` for each.

    A model's parameter needs its `si_unit`.
    """
    values = [json.loads(cell) for cell in cells]
    name = (NAMES | _SETTING_NAMES).get(field, field.replace("_", " ").replace(".", ": "))
    if field.endswith("_position") and (axis := _moving_coordinate(values)) is not None:
        name = f"{name} {'xyz'[axis]}"
        values = [value[axis] for value in values]
    sizes = np.array([value for value in flatten(values) if isinstance(value, int | float)], float)
    decibels = _typed_decibels([typed.get(cell, "") for cell in cells if cell != "null"]) or _USUAL_DECIBELS.get(field)
    scale, unit = (_DECIBEL_REFERENCES[decibels], decibels) if decibels else _linear_unit(field, sizes, si_unit)

    def converted(value: FieldValue) -> Array:
        ratio = np.array(value, float) / scale
        return np.round(10 * np.log10(ratio), 9) if decibels else ratio

    def text(value: FieldValue) -> str:
        if value is None:
            return _UNSET.get(field, "default")
        if isinstance(value, bool):
            return json.dumps(value)
        if isinstance(value, str):
            return _CHOICES.get(field, {}).get(value, value)
        if isinstance(value, list):
            return f"({', '.join(map(text, value))})"
        return re.sub("^-", "−", f"{converted(value):zg}")

    texts = list(map(text, values))
    if all(type(value) in (int, float) for value in values):
        return FieldValues(name, unit, texts, converted(values))
    if any(isinstance(value, list) and len(own) > _LONGEST_LIST for value, own in zip(values, texts, strict=True)):
        return FieldValues(name, "", [f"set {number + 1}" for number in range(len(texts))])
    return FieldValues(name, unit, texts)


def _moving_coordinate(positions: Sequence[FieldValue]) -> int | None:
    """The one in which the positions differ, if there is just one. Each must be one point, and not several."""
    points = [one for one in positions if isinstance(one, list) and all(type(each) in (int, float) for each in one)]
    if len(points) < len(positions) or set(map(len, points)) not in ({2}, {3}):
        return None
    moving = np.flatnonzero(np.ptp(np.array(points, float), axis=0))
    return int(moving[0]) if len(moving) == 1 else None


def _typed_decibels(texts: Sequence[str]) -> str | None:
    """The unit, if all values were typed in the same decibels."""
    for unit in _DECIBEL_REFERENCES:
        if texts and all(text.replace(" ", "").lower().endswith(unit.lower()) for text in texts):
            return unit
    return None


def _spans_decades(numbers: Array) -> bool:
    return bool(len(numbers) and 0 < LOGARITHMIC_SPAN * numbers.min() <= numbers.max())


def _linear_unit(field: str, values: Array, si_unit: str) -> tuple[float, str]:
    """Its value in SI, and its symbol."""
    unit = _UNITS.get(field) or (FIELDS[field].metadata["unit"] if field in FIELDS else si_unit)
    unit = "" if unit == "ratio" else unit
    size = float(values.min() if _spans_decades(values) else np.abs(values).max(initial=0))
    if unit in _TAKE_PREFIXES or (unit == "m" and size >= 1e3):
        return with_prefix(size, unit)
    if size == 0 or _PLAIN_SIZES[0] <= size < _PLAIN_SIZES[1]:
        return 1.0, unit
    power = math.floor(math.log10(size) + 1e-9)
    return 10.0**power, f"10{str(power).translate(_SUPERSCRIPTS)} {unit}".rstrip()
