"""What a bit that waited, or a joule that was kept, turned out to be worth in the next frames of `RisMecSchedule-v0`.

The right price of a waiting bit is its expected marginal cost from the next frame on. So an agent's own episodes give
samples of the prices that it should have set. Arrays are (rows, K), or (rows, K, entries) like a device's action.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from baselines.envs.schedule import PriceCoder
from rismec_env.envs.env import Played
from rismec_env.envs.episode_kinds.queue import queue_state
from rismec_env.envs.episode_kinds.queue_rules import drop_prices
from rismec_env.jit import Array

LEAST_SHARE = 0.02  # of an offer: less than this is left by the solver's rounding, and not by its choice
LEAST_OFFER = 2.5e-4  # of a frame's mean arrivals, for the same reason
# A price holds for a whole offer, whose bits cost less on average than the last one to be added. It is tuned.
MEAN_OVER_MARGINAL = 0.96


class Margins(NamedTuple):
    """A played frame's slopes: what one more bit or joule would have changed in it."""

    first_to_wait: Array  # marks the entry that priced the oldest bits which a device put off, if it put any off
    oldest_waits: Array  # whether the oldest bits of a device's queue were put off
    oldest_cost: Array  # of one more such bit, in J: that of serving it or of dropping it, or else its price
    energy_worth: Array  # of one more joule in the battery, in J
    usual_prices: Array  # at the action 0: (K, entries)
    first_frame: bool  # of its episode, so that the energy kept in the frame before was worth nothing


def margins_of(coder: PriceCoder, played: Played, mean_actions: Array) -> Margins:
    """`played` is the frame that `coder` decoded last. `mean_actions` are its actions without their noise."""
    scenario = coder.scenario
    multipliers = coder.multipliers
    assert multipliers is not None
    due = queue_state(played.frame).due_bits[..., None]
    offers = np.concatenate([due, coder.waiting_offers(played.frame)], -1)
    least = LEAST_OFFER * scenario.per_device("arrival_bits")[:, None]
    unserved = np.clip(offers.cumsum(-1) - played.outcome.bits[..., None], 0, offers) > LEAST_SHARE * offers + least

    dropping = drop_prices(scenario)
    prices = np.minimum(coder.prices(mean_actions)[..., :-1], dropping[:, None])
    prices = np.concatenate([np.broadcast_to(dropping[:, None], due.shape), prices], -1)
    oldest = (offers > least).argmax(-1)[..., None]
    oldest_unserved = np.take_along_axis(unserved, oldest, -1)[..., 0]
    oldest_price = np.take_along_axis(prices, oldest, -1)[..., 0]

    waits = unserved[..., 1:]
    return Margins(
        first_to_wait=waits & (waits.cumsum(-1) == 1),
        oldest_waits=oldest_unserved & (oldest[..., 0] > 0),
        oldest_cost=np.where(oldest_unserved, oldest_price, np.minimum(multipliers.bits, dropping)),
        energy_worth=multipliers.energy,
        usual_prices=coder.usual_prices,
        first_frame=played.frame.number == 0,
    )


def price_samples(frames: Sequence[Margins], trace_decay: float) -> tuple[Array, Array]:
    """For all `frames` but the last: samples of the right prices over the usual ones, and which entries have one.

    Only the oldest bits that a device put off give a sample. Theirs is the price that matters when all older ones are
    served, and they are the oldest of the next frame. If they wait again, the sample is a λ-return with `trace_decay`.
    """
    samples = []
    sampled = []
    later_cost = frames[-1].oldest_cost
    for frame, following in reversed(list(pairwise(frames))):
        cost = following.oldest_cost + trace_decay * following.oldest_waits * (later_cost - following.oldest_cost)
        of_bits = np.broadcast_to(MEAN_OVER_MARGINAL * cost[..., None], frame.first_to_wait.shape)
        of_energy = np.zeros_like(cost) if following.first_frame else following.energy_worth
        samples.append(np.concatenate([of_bits, of_energy[..., None]], -1) / frame.usual_prices)
        sampled.append(np.concatenate([frame.first_to_wait, np.ones((*cost.shape, 1), bool)], -1))
        later_cost = cost
    return np.array(samples[::-1]), np.array(sampled[::-1])
