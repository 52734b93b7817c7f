"""One or two scenario fields over lists of values."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from baselines.scoring.running.draws import NONE_SEEN, Draws, select_draws
from rismec_env import Channels, InputError, Scenario
from rismec_env.jit import Array
from rismec_env.limits import MAX_DEVICES, require_count
from rismec_env.propagation.sources import ChannelsLike, ChannelSource
from rismec_env.scenario import FIELDS, default_initial_energy, field_name, in_space, with_fields

MAX_VALUES = 1000
MAX_SECOND_VALUES = 12
DEVICES = "num_devices"
# Multiples of irrational steps fill a box evenly. These are 1/p and 1/p² for the plastic number p, and √2 − 1.
_KRONECKER_STEPS = (0.7548777, 0.5698403, 0.4142136)
# These fields shape the channels, so they do nothing to channels that come from a file.
_CHANNEL_FIELDS = (
    "position",
    "exponent",
    "rician",
    "num_elements",
    "antennas",
    "reference_gain",
    "ris_rows",
    "blocked",
    DEVICES,
)


def swept_name(text: str) -> str:
    return DEVICES if text.lower().replace("-", "_") == DEVICES else field_name(text)


def with_devices(scenario: Scenario, count: Any) -> Scenario:
    """The first `count` devices. Further ones spread over the box around them, and repeat their values in turn."""
    count = require_count(DEVICES, int(count) if str(count).isdecimal() else count, most=MAX_DEVICES)
    places = list(scenario.device_positions)
    corners = np.array([in_space(place) for place in places])
    shares = (0.5 + np.arange(1, count + 1)[:, None] * np.array(_KRONECKER_STEPS)) % 1
    further = (corners.min(0) + shares * np.ptp(corners, axis=0))[:, : max(map(len, places))]
    own = (name for name, field in FIELDS.items() if field.metadata["kind"] == "device")
    changes = {name: np.resize(value, count).tolist() for name in own if np.ndim(value := getattr(scenario, name))}
    if scenario.initial_energy == default_initial_energy(scenario.num_devices):
        del changes["initial_energy"]
    return with_fields(scenario, changes | {"device_positions": [*places, *further.tolist()][:count]})


def swept_scenarios(scenario: Scenario, values: Mapping[str, Sequence[Any]], channels: ChannelsLike) -> list[Scenario]:
    """Every combination. All are built first, so that a bad value is refused before any work is done."""
    require_count("the number of values", math.prod(map(len, values.values())), most=MAX_VALUES)
    for name in list(values)[1:]:
        require_count(f"the number of values of {name}", len(values[name]), most=MAX_SECOND_VALUES)
    for name in values:
        if isinstance(channels, Channels) and any(part in name for part in _CHANNEL_FIELDS):
            raise InputError(f"{name} shapes the channels, so it cannot be swept over a channel file")
    if values.keys() == {DEVICES, "device_positions"}:
        raise InputError(f"device_positions sets {DEVICES}, so the two cannot be swept together")
    points = (dict(zip(values, point, strict=True)) for point in itertools.product(*values.values()))
    return [
        with_fields(with_devices(scenario, point.pop(DEVICES)) if DEVICES in point else scenario, point)
        for point in points
    ]


def shared_draws(
    scenario: Scenario,
    most_elements: int,
    channels: ChannelsLike,
    count: int | None,
    seed: int,
    split: str = "all",
    seen: Array = NONE_SEEN,
) -> Draws:
    """Draws with the same fading at every value of a sweep. A smaller RIS is the first part of the largest."""
    draws = select_draws(scenario, channels, count, seed, split, seen=seen)
    if channels is None and scenario.num_elements < most_elements:
        draws.larger = ChannelSource(with_fields(scenario, {"num_elements": most_elements}))
    return draws
