"""One scenario field over a list of values."""

from collections.abc import Sequence
from typing import Any

from baselines.scoring.draws import NONE_SEEN, Draws, select_draws
from rismec_env import Channels, InputError, Scenario
from rismec_env.jit import Array
from rismec_env.limits import require_count
from rismec_env.propagation.sources import ChannelsLike, ChannelSource
from rismec_env.scenario import field_name, with_fields

# These fields shape the channels, so they do nothing to channels that come from a file.
MAX_VALUES = 1000
_CHANNEL_FIELDS = (
    "position",
    "exponent",
    "rician",
    "num_elements",
    "antennas",
    "reference_gain",
    "ris_rows",
    "blocked",
)


def swept_scenarios(scenario: Scenario, field: str, values: Sequence[Any], channels: ChannelsLike) -> list[Scenario]:
    """All are built first, so that a bad value is refused before any work is done."""
    name = field_name(field)
    require_count("the number of values", len(values), most=MAX_VALUES)
    if isinstance(channels, Channels) and any(part in name for part in _CHANNEL_FIELDS):
        raise InputError(f"{name} shapes the channels, so it cannot be swept over a channel file")
    return [with_fields(scenario, {name: value}) for value in values]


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
