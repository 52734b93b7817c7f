"""Schedulers that put a price on each waiting bit, and solve the frame at those prices. None sees the future."""

from collections.abc import Callable

import numpy as np

from baselines.goals import Goal
from baselines.queues.priced import priced
from baselines.queues.units import typical_units
from baselines.solution import Solution
from rismec_env import Channels, Decision, Scenario
from rismec_env.decision import join
from rismec_env.envs.episode_kinds.queue import QUEUES, queue_state
from rismec_env.envs.episode_kinds.queue_rules import drop_prices
from rismec_env.envs.frame import Frame
from rismec_env.jit import Array


def with_due_bits(scenario: Scenario, frame: Frame, amounts: Array, prices: Array) -> tuple[Array, Array]:
    """Put the due bits before the offers of those that may wait. They are worth their drop price, and no bit more."""
    due_bits = queue_state(frame).due_bits[..., None]
    drop_price = np.broadcast_to(drop_prices(scenario)[:, None], due_bits.shape)
    return np.concatenate([due_bits, amounts], -1), np.concatenate([drop_price, np.minimum(prices, drop_price)], -1)


def solve_at_prices(scenario: Scenario, frame: Frame, amounts: Array, prices: Array, of_charge: Array) -> Solution:
    """`amounts` and `prices`, of shape (rows, K, J), offer the bits that may wait. `of_charge` prices stored energy."""
    return priced(scenario, frame, *with_due_bits(scenario, frame, amounts, prices), charge_prices=of_charge)


def decide_at_prices(scenario: Scenario, frame: Frame, amounts: Array, prices: Array, of_charge: Array) -> Decision:
    decision: Decision = solve_at_prices(scenario, frame, amounts, prices, of_charge).decision
    return decision


def charge_prices(scenario: Scenario, frame: Frame, when_empty: float) -> Array:
    """Stored energy is worth less as the battery fills, as with Lyapunov's perturbed energy queue."""
    charge = queue_state(frame).initial_energy / scenario.per_device("battery_capacity")
    return np.asarray(when_empty * np.maximum(1 - charge, 0))


def serve_at_once(scenario: Scenario, frame: Frame, goal: Goal) -> Decision:
    """All work counts as due now, as in the paper. What a frame cannot serve stays queued."""
    waiting = queue_state(frame).queue[..., 1:].sum(-1, keepdims=True)
    return decide_at_prices(scenario, frame, waiting, np.full_like(waiting, np.inf), charge_prices(scenario, frame, 0))


def lyapunov(scenario: Scenario, frame: Frame, goal: Goal, penalty_weight: float, charge_price: float) -> Decision:
    """Drift-plus-penalty: a bit is worth its queue's length over `penalty_weight`, which is V in bit²/J."""
    queue = queue_state(frame).queue
    waiting = queue[..., 1:].sum(-1, keepdims=True)
    prices = queue.sum(-1, keepdims=True) / penalty_weight
    return decide_at_prices(scenario, frame, waiting, prices, charge_prices(scenario, frame, charge_price))


def price_table(
    scenario: Scenario,
    frame: Frame,
    goal: Goal,
    base_price: float,
    base_decay: float,
    own_backlog_price: float,
    total_backlog_price: float,
    backlog_decay: float,
    charge_price: float,
) -> Decision:
    """A price for each age, which falls with the frames that a bit may still wait, and grows with the backlog.

    The backlog is the work that must be done by the bit's deadline, in frames of backscatter.
    """
    units = typical_units(scenario)
    waiting = queue_state(frame).queue[..., 1:]
    slack = np.arange(1.0, waiting.shape[-1] + 1)
    backlog = waiting.cumsum(-1) / units.bits[:, None]
    pressure = own_backlog_price * backlog + total_backlog_price * backlog.sum(-2, keepdims=True)
    prices = units.price[:, None] * (base_price / slack**base_decay + pressure / slack**backlog_decay)
    return decide_at_prices(scenario, frame, waiting, prices, charge_prices(scenario, frame, charge_price))


def play(scenario: Scenario, channels: Channels, arrivals: Array, scheduler: Callable[..., Decision]) -> Decision:
    """A scheduler's decisions in one episode, whose `channels` and `arrivals` have a row for each frame."""
    left = None
    decisions = []
    for number in range(len(channels)):
        row = slice(number, number + 1)
        frame = Frame(channels[row], QUEUES.begin_frame(scenario, left, arrivals[row]), number)
        decisions.append(scheduler(scenario, frame, Goal()))
        left = QUEUES.settle(scenario, frame, frame.simulate(scenario, decisions[-1])).state
    return join(decisions)
