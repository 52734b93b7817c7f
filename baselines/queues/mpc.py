"""Model predictive control: each frame is solved at what its bits would cost if they waited, in sampled futures.

A future is played frame by frame at prices, so it never uses more foresight than a real scheduler has. Its multipliers
Ω say what one more bit costs in each of its frames. A waiting bit is served in the first frame where that is less than
its price, and the mean of those costs over the futures is its new price.
"""

import zlib
from typing import NamedTuple, cast

import numpy as np

from baselines.queues.priced import priced
from baselines.queues.units import typical_units
from rismec_env import Channels, Decision, Scenario
from rismec_env.envs.episode_kinds import queue_rules
from rismec_env.envs.episode_kinds.arrivals import draw_bursts, gamma_bits
from rismec_env.envs.episode_kinds.queue import QueueState, queue_state
from rismec_env.envs.frame import Frame
from rismec_env.jit import Array
from rismec_env.propagation.channels import concatenate, links
from rismec_env.propagation.fading import fading_of

FUTURES = 8
# The prices that futures are played at fall as these powers of the frames that a bit may still wait.
BASE_DECAY = 0.3
BACKLOG_DECAY = 1.5
# A few futures give a noisy mean. So it has this weight beside the first price, and none counts for more than this
# multiple of that price.
SAMPLED_WEIGHT = 0.5
MOST_SAMPLED = 5.0
PROBE = 0.01  # of the mean arrivals: offered at every age in a future, so that Ω is known for an empty queue too
SERVED = 0.999  # a bit is served if Ω is under this share of its price, and else Ω only echoes the price


class MpcSettings(NamedTuple):
    """Prices of bits are in `Units.price`."""

    futures: int = FUTURES  # with none, the frame is solved at the first prices
    base_price: float = 1.5  # of a bit that may wait one more frame
    backlog_price: float = 3.0  # more for each frame of backscatter that must be done by then
    charge_price: float = 0.1  # of a joule in an empty battery


class Futures(NamedTuple):
    """The frames after this one. The rows are the futures of the first episode, then those of the second, and so on."""

    channels: list[Channels]
    arrivals: Array  # (frames, rows, K)
    left_shares: Array  # of each device's waiting bits, those that this frame is taken to leave: (rows, K)


def mpc(scenario: Scenario, frame: Frame, settings: MpcSettings | None = None) -> Decision:
    """The decisions for a batch of frames of queue episodes. Each depends on its own row alone."""
    settings = settings or MpcSettings()
    state = queue_state(frame)
    prices, charge_prices = _first_prices(scenario, state, settings)
    solution = priced(scenario, frame, state.queue, prices, charge_prices=charge_prices)
    horizon = min(state.queue.shape[-1] - 1, scenario.num_frames - 1 - frame.number)
    if horizon < 1 or not settings.futures:
        return cast(Decision, solution.decision)

    # The futures leave all shares of the queue waiting, so their mean is the average cost of its bits.
    sampled = _sample(scenario, frame, settings.futures, horizon)
    waiting = np.zeros_like(state.queue)
    waiting[..., :-1] = state.queue[..., 1:]
    battery = queue_rules.serve(scenario, state.queue, state.initial_energy, solution.outcome).battery
    left = QueueState(
        battery.repeat(settings.futures, axis=0),
        waiting.repeat(settings.futures, axis=0) * sampled.left_shares[..., None],
    )
    costs, energy_worth = _costs_of_waiting(scenario, left, sampled, settings)
    costs = np.minimum(costs.reshape(len(prices), -1, *prices.shape[1:]), MOST_SAMPLED * prices[:, None]).mean(1)
    prices[..., 1:] += SAMPLED_WEIGHT * (costs - prices)[..., 1:]
    prices = np.maximum.accumulate(prices[..., ::-1], axis=-1)[..., ::-1]  # older bits are served first
    charge_prices = np.maximum(charge_prices, energy_worth.reshape(len(prices), -1, scenario.num_devices).mean(1))
    return cast(Decision, priced(scenario, frame, state.queue, prices, charge_prices=charge_prices).decision)


def _first_prices(scenario: Scenario, state: QueueState, settings: MpcSettings) -> tuple[Array, Array]:
    """Of the bits by age (rows, K, D), and of stored energy (rows, K), from this frame's state alone."""
    units = typical_units(scenario)
    backlog = state.queue.cumsum(-1) / units.bits[:, None]
    pressure = settings.backlog_price * (backlog + backlog.sum(-2, keepdims=True))
    frames_left = np.maximum(np.arange(state.queue.shape[-1]), 1)
    prices = settings.base_price / frames_left**BASE_DECAY + pressure / frames_left**BACKLOG_DECAY
    prices[..., 0] = np.inf
    room = np.maximum(1 - state.initial_energy / scenario.per_device("battery_capacity"), 0)
    dropping = queue_rules.drop_prices(scenario)[:, None]
    return np.minimum(units.price[:, None] * prices, dropping), settings.charge_price * room


def _costs_of_waiting(
    scenario: Scenario, state: QueueState, sampled: Futures, settings: MpcSettings
) -> tuple[Array, Array]:
    """In each future: what a bit of each age costs if it is left now, and what a stored joule saves."""
    probe = PROBE * scenario.per_device("arrival_bits")[:, None]
    played = []
    for channels, arrivals in zip(sampled.channels, sampled.arrivals, strict=True):
        state = QueueState(state.initial_energy, queue_rules.admit(scenario, state.queue, arrivals))
        prices, charge_prices = _first_prices(scenario, state, settings)
        solution = priced(scenario, Frame(channels, state), state.queue + probe, prices, charge_prices=charge_prices)
        assert solution.multipliers is not None
        played.append((prices, solution.multipliers))
        step = queue_rules.serve(scenario, state.queue, state.initial_energy, solution.outcome)
        state = QueueState(step.battery, step.queue)

    costs = played[-1][0]
    for prices, multipliers in reversed(played):
        omega = multipliers.bits[..., None]
        in_this_frame = np.where(omega < SERVED * prices, omega, costs)
        costs = np.concatenate([prices[..., :1], in_this_frame[..., :-1]], axis=-1)  # as seen one frame earlier
    return costs, played[0][1].energy


def _sample(scenario: Scenario, frame: Frame, futures: int, horizon: int) -> Futures:
    """Each episode's futures are seeded by its own frame, so that they do not depend on the batch."""
    state = queue_state(frame)
    fading = fading_of(scenario)[0]
    mean_bits = scenario.per_device("arrival_bits") / scenario.burst_share
    channels: list[list[Channels]] = [[] for _ in range(horizon)]
    arrivals = np.empty((horizon, len(state.queue), futures, scenario.num_devices))
    left_shares = np.empty(arrivals.shape[1:])
    for row in range(len(state.queue)):
        last = frame.channels[np.full(futures, row)]
        rng = np.random.default_rng([frame.number, *(zlib.crc32(link[0].tobytes()) for link in links(last))])
        in_burst = queue_rules.newest(scenario, state.queue[row : row + 1]) > 0
        for ahead in range(horizon):
            last = fading.follow(last, scenario.fading_correlation, rng)
            channels[ahead].append(last)
            in_burst = draw_bursts(scenario, rng, futures, in_burst)
            in_time = queue_rules.takes_arrivals(scenario, frame.number + 1 + ahead, scenario.num_frames)
            arrivals[ahead, row] = gamma_bits(scenario, mean_bits, rng, futures) * in_burst * in_time
        even = np.tile((np.arange(futures) + 0.5) / futures, (scenario.num_devices, 1))
        left_shares[row] = rng.permuted(even, axis=1).T
    return Futures(
        [concatenate(parts) for parts in channels],
        arrivals.reshape(horizon, -1, scenario.num_devices),
        left_shares.reshape(-1, scenario.num_devices),
    )
