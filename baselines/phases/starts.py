"""Starts that need no solving: a focus on one device, and random phases."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rismec_env import Channels, Scenario
from rismec_env.arrays import Array
from rismec_env.propagation.antennas import unit_beams
from rismec_env.propagation.gains import cascade_form
from rismec_env.propagation.steering import Steering, steer, steer_channels

UNFOCUSED_WEIGHT = 0.1
WEIGHT_SPREAD = 2.0  # of the logarithm of a random weight: one or two devices then stand out


class Restarts(NamedTuple):
    """What the search draws its further starts from."""

    points: Array  # (count, size): random, or given
    link_weights: Array  # from `steering_weights`
    steering_work: Array  # (2, N)


@lru_cache(maxsize=8)
def random_phases(count: int, elements: int) -> Array:
    """Rows of phases, the first at θ = 0. They are the same for every draw, so no answer depends on its batch."""
    phases = np.random.default_rng(0).uniform(-np.pi, np.pi, (count, elements))
    phases[0] = 0
    return phases


def focus_weights(devices: int) -> Array:
    """A row for each device, with weight 1 on its two links and 0.1 on the others."""
    return np.tile(np.where(np.eye(devices), 1.0, UNFOCUSED_WEIGHT), 2)


@lru_cache(maxsize=8)
def steering_weights(count: int, devices: int) -> Array:
    """A focus on each device, `count` rows with a random weight for each device, and a focus on each downlink."""
    random = np.random.default_rng(2).lognormal(0, WEIGHT_SPREAD, (count, devices))
    return np.vstack([focus_weights(devices), np.tile(random, 2), np.eye(devices, 2 * devices)])


def focus_steerings(scenario: Scenario, channels: Channels) -> list[Steering]:
    weights = focus_weights(scenario.num_devices)
    if scenario.has_antennas:
        return [steer_channels(scenario, channels, row) for row in weights]
    cascades = cascade_form(channels)
    return [Steering(steer(cascades, row)) for row in weights]


def antenna_starts(scenario: Scenario, channels: Channels, phases: Array, focused: bool) -> Array:
    """Each draw's starts as phases and a beam: a focus on each device if asked, then `phases` with random beams."""
    beams = np.random.default_rng(1).standard_normal((len(phases), 2 * scenario.beacon_antennas)).view(complex)
    beams[0] = 1
    shared = np.hstack([phases, unit_beams(scenario, beams, len(phases)).view(float)])
    steerings = focus_steerings(scenario, channels) if focused else []
    own = [np.hstack([steering.phases, np.asarray(steering.beam).view(float)])[:, None] for steering in steerings]
    starts = np.concatenate([*own, np.broadcast_to(shared, (len(channels), *shared.shape))], axis=1)
    return np.ascontiguousarray(starts)  # another layout would compile the search again, with other rounding
