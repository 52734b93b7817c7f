"""How many bits reach each device in a frame."""

import numpy as np

from rismec_env.errors import InputError
from rismec_env.jit import Array
from rismec_env.scenario import Scenario

_LEAST_VARIANCE = 1e-18  # below this, the gamma distribution's shape overflows, and the bits are their mean
_ROUNDING = 1e-9


def gamma_bits(scenario: Scenario, mean: Array, rng: np.random.Generator, count: int) -> Array:
    """Independent draws (count, K) around each device's `mean`, with the spread `demand_variation`."""
    variance = scenario.demand_variation**2
    if variance < _LEAST_VARIANCE:
        return np.tile(mean, (count, 1))
    return mean * rng.gamma(1 / variance, variance, (count, scenario.num_devices))


def burst_transitions(scenario: Scenario) -> tuple[float, float]:
    """The probabilities that a burst starts after a quiet frame, and that it goes on after one of its own."""
    if scenario.burst_share == 1:
        return 1.0, 1.0
    ends = 1 / scenario.burst_frames
    return ends * scenario.burst_share / (1 - scenario.burst_share), 1 - ends


def require_possible_bursts(scenario: Scenario) -> None:
    """A gap between two bursts lasts at least one frame."""
    starts, _ = burst_transitions(scenario)
    if starts > 1 + _ROUNDING:
        raise InputError(
            f"bursts of burst_frames = {scenario.burst_frames:g} cannot fill burst_share = {scenario.burst_share:g} "
            f"of the frames: make burst_frames at least {starts * scenario.burst_frames:.6g}, or burst_share 1"
        )


def draw_bursts(scenario: Scenario, rng: np.random.Generator, count: int, last: Array | None) -> Array:
    """Whether each device is in a burst: (count, K). With no `last` frame, the chain is in its steady state."""
    starts, goes_on = burst_transitions(scenario)
    probability = scenario.burst_share if last is None else np.where(last, goes_on, starts)
    return np.asarray(rng.random((count, scenario.num_devices)) < probability)
