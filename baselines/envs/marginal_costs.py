"""What a bit that waited, or a joule that was kept, turned out to be worth in the next frames of `RisMecSchedule-v0`.

The right price of a waiting bit is its expected marginal cost from the next frame on. So an agent's own episodes give
targets for the prices that it should have set. Arrays are (rows, K), or (rows, K, entries) like a device's action.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from baselines.envs.schedule import BIT_ENTRIES, PriceCoder
from baselines.queues.schedulers import with_due_bits
from rismec_env.arrays import Array
from rismec_env.envs.env import Played
from rismec_env.envs.episode_kinds.queue import drop_prices

# Fewer bits than these are left by the solver's rounding, and not by its choice.
NEGLIGIBLE_OFFER_SHARE = 0.02
NEGLIGIBLE_ARRIVALS_SHARE = 2.5e-4
# A price holds for a whole offer, whose bits cost less on average than the last one to be added. On training episodes
# of the five tasks, this gains about 1% of EE over 1.0.
MEAN_OVER_MARGINAL = 0.96


class MarginalCosts(NamedTuple):
    """What one more bit or joule would have changed in a played frame."""

    oldest_deferred_entry: Array  # marks the entry that priced the oldest bits which a device deferred, if any
    oldest_is_deferred: Array  # whether the oldest bits of a device's queue wait for a later frame
    # Of one more such bit, in J. Served: its multiplier. Dropped: the drop price. Deferred: the agent's own price.
    oldest_cost: Array
    energy_multiplier: Array  # the worth of one more joule in the battery, in J
    usual_prices: Array  # at the action 0: (K, entries)
    first_frame: bool  # of its episode, so that the energy kept in the frame before was worth nothing


def marginal_costs_of(coder: PriceCoder, played: Played, mean_actions: Array) -> MarginalCosts:
    """`played` is the frame that `coder` decoded last. `mean_actions` are its actions without their noise."""
    scenario = coder.scenario
    multipliers = coder.last_multipliers
    assert multipliers is not None
    own_prices = coder.prices(mean_actions)[..., BIT_ENTRIES]
    offers, prices = with_due_bits(scenario, played.frame, coder.waiting_offers(played.frame), own_prices)

    negligible_bits = NEGLIGIBLE_ARRIVALS_SHARE * scenario.per_device("arrival_bits")[:, None]
    left_over = np.clip(offers.cumsum(-1) - played.outcome.bits[..., None], 0, offers)  # the oldest are served first
    unserved = left_over > NEGLIGIBLE_OFFER_SHARE * offers + negligible_bits
    deferred = unserved[..., 1:]  # due bits cannot wait

    oldest = (offers > negligible_bits).argmax(-1, keepdims=True)
    oldest_is_due = oldest[..., 0] == 0
    oldest_is_unserved = np.take_along_axis(unserved, oldest, -1)[..., 0]
    oldest_price = np.take_along_axis(prices, oldest, -1)[..., 0]
    serving_cost = np.minimum(multipliers.bits, drop_prices(scenario))
    return MarginalCosts(
        oldest_deferred_entry=deferred & (deferred.cumsum(-1) == 1),
        oldest_is_deferred=oldest_is_unserved & ~oldest_is_due,
        oldest_cost=np.where(oldest_is_unserved, oldest_price, serving_cost),
        energy_multiplier=multipliers.energy,
        usual_prices=coder.usual_prices,
        first_frame=played.frame.number == 0,
    )


def price_targets(
    frames: Sequence[MarginalCosts], trace_decay: float, mean_over_marginal: float = MEAN_OVER_MARGINAL
) -> tuple[Array, Array]:
    """For all `frames` but the last: targets for the prices over the usual ones, and which entries have one.

    Only the oldest bits that a device deferred give a target. Theirs is the price that matters when all older ones are
    served, and they are the oldest of the next frame. If they wait again, the target is a λ-return with `trace_decay`.
    """
    targets = []
    has_target = []
    later_cost = frames[-1].oldest_cost
    for frame, following in reversed(list(pairwise(frames))):
        decay = trace_decay * following.oldest_is_deferred  # 0 once the bits are served or dropped
        cost = (1 - decay) * following.oldest_cost + decay * later_cost
        of_bits = np.broadcast_to(mean_over_marginal * cost[..., None], frame.oldest_deferred_entry.shape)
        of_energy = np.zeros_like(cost) if following.first_frame else following.energy_multiplier
        targets.append(np.concatenate([of_bits, of_energy[..., None]], -1) / frame.usual_prices)
        has_target.append(np.concatenate([frame.oldest_deferred_entry, np.ones((*cost.shape, 1), bool)], -1))
        later_cost = cost
    return np.array(targets[::-1]), np.array(has_target[::-1])
