"""One frame of queues with deadlines, as pure functions of a batch.

A `queue` holds bits and has the shape (rows, K, D), where D is the longest deadline. The entry [..., j] may wait j more
frames. So column 0 is due now, and a device's arrivals enter at its `deadline` − 1.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from rismec_env.envs.episode_kinds import battery
from rismec_env.errors import InputError
from rismec_env.jit import Array
from rismec_env.model import TOLERANCE, Outcome
from rismec_env.scenario import Scenario


class QueueStep(NamedTuple):
    """How a frame ends."""

    outcome: Outcome  # what really happened; its bits may be more than were queued
    queue: Array  # the bits that still wait, one frame older: (rows, K, D)
    battery: Array  # the new levels, in J: (rows, K)
    spilled: Array  # the energy that full batteries could not take, in J: (rows, K)
    served: Array  # the bits that were served from each entry of the old queue: (rows, K, D)
    dropped: Array  # the bits that were due and not served: (rows, K)
    cost: Array  # the consumed energy, plus `drop_energy` for each weighted bit that was dropped, in J: (rows,)


def deadlines(scenario: Scenario) -> Array:
    """Each device's deadline, in whole frames."""
    return scenario.per_device("deadline").astype(int)


def require_time_to_serve(scenario: Scenario, frames: int) -> None:
    longest = deadlines(scenario).max()
    if longest > frames:
        raise InputError(f"a deadline of {longest} frames is longer than the episode, whose num_frames is {frames}")


def takes_arrivals(scenario: Scenario, number: int, frames: int) -> Array:
    """For each device, whether bits that arrive in the frame `number` are due before an episode of `frames` ends."""
    return number + deadlines(scenario) <= frames


def drop_prices(scenario: Scenario) -> Array:
    """What a dropped bit of each device costs, in J."""
    return scenario.drop_energy * scenario.per_device("bit_weights")


def empty_queue(scenario: Scenario, rows: int) -> Array:
    return np.zeros((rows, scenario.num_devices, deadlines(scenario).max()))


def admit(scenario: Scenario, queue: Array, arrivals: Array) -> Array:
    """The queue with a frame's arrivals, of shape (rows, K), at its back."""
    queue = queue.copy()
    queue[:, np.arange(scenario.num_devices), deadlines(scenario) - 1] += arrivals
    return queue


def newest(scenario: Scenario, queue: Array) -> Array:
    """The arrivals that `admit` has just added."""
    return queue[:, np.arange(scenario.num_devices), deadlines(scenario) - 1]


def serve(scenario: Scenario, queue: Array, stored: Array, planned: Outcome) -> QueueStep:
    """Serve the oldest bits first, drop what is due, and settle the batteries.

    `planned` is what `simulate` makes of the frame's decision, with the batteries' levels `stored` and no demand.
    """
    outcome, level, spilled = battery.settle(scenario, stored, _void_if_impossible(planned))
    older = np.zeros_like(queue)
    older[..., 1:] = np.cumsum(queue[..., :-1], axis=-1)
    served = np.clip(outcome.bits[..., None] - older, 0, queue)
    unserved = queue - served
    dropped = unserved[..., 0]
    waiting = np.zeros_like(queue)
    waiting[..., :-1] = unserved[..., 1:]
    return QueueStep(outcome, waiting, level, spilled, served, dropped, frame_cost(scenario, queue, outcome))


def dropped_bits(queue: Array, outcome: Outcome) -> Array:
    return np.maximum(queue[..., 0] - outcome.bits, 0)


def frame_cost(scenario: Scenario, queue: Array, outcome: Outcome) -> Array:
    """The consumed energy, and the price of the due bits that `outcome` leaves unserved, in J."""
    return np.asarray(outcome.consumed.sum(-1) + (dropped_bits(queue, outcome) * drop_prices(scenario)).sum(-1))


def by_delay(scenario: Scenario, bits: Array) -> Array:
    """From bits laid out as a queue to all devices' bits by the frames that they have waited: (rows, D)."""
    totals = np.zeros((len(bits), bits.shape[-1]))
    for device, deadline in enumerate(deadlines(scenario)):
        totals[:, :deadline] += bits[:, device, deadline - 1 :: -1]
    return totals


def _void_if_impossible(planned: Outcome) -> Outcome:
    """A decision that breaks the frame's length or a bound costs its energy, but serves and harvests nothing."""
    possible = np.maximum(planned.time_violation, planned.bounds_violation) <= TOLERANCE
    gains = ("bits", "backscatter_bits", "active_bits", "local_bits", "harvested")
    return dataclasses.replace(planned, **{name: getattr(planned, name) * possible[..., None] for name in gains})
