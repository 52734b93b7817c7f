"""Schedulers that put a price on each waiting bit, and solve the frame at those prices. None sees the future."""

from collections.abc import Callable

import numpy as np

from baselines.goals import Goal
from baselines.queues.priced import priced
from baselines.queues.units import LEAST_BITS, focused_bits, typical_units
from baselines.solution import Solution
from rismec_env import Channels, Decision, Scenario
from rismec_env.arrays import Array
from rismec_env.decision import join
from rismec_env.envs.episode_kinds.queue import QUEUES, deadlines, draw_arrivals, drop_prices, newest, queue_state
from rismec_env.envs.frame import Frame
from rismec_env.propagation.channels import from_links, links
from rismec_env.propagation.fading import add, fading_of

# For `mpc`.
FUTURES = 12  # with ITERATIONS, chosen on training episodes: more futures gain more than more iterations
LONGEST_HORIZON = 8  # frames: the fading is forgotten long before
ITERATIONS = 8  # of Frank and Wolfe's method
MOST_FRAMES_ASKED = 2  # by one device of one frame, or a deep fade would swamp the average over the iterations


def with_due_bits(scenario: Scenario, frame: Frame, amounts: Array, prices: Array) -> tuple[Array, Array]:
    """Put the due bits before the offers of those that may wait. They are worth their drop price, and no bit more.

    With no deadline, prices have no such limit: the longest queue must come first, however long all have grown.
    """
    due_bits = queue_state(frame).due_bits[..., None]
    drop_price = np.broadcast_to(drop_prices(scenario)[:, None], due_bits.shape)
    if scenario.deadline is not None:
        prices = np.minimum(prices, drop_price)
    return np.concatenate([due_bits, amounts], -1), np.concatenate([drop_price, prices], -1)


def solve_at_prices(
    scenario: Scenario,
    frame: Frame,
    amounts: Array,
    prices: Array,
    of_charge: Array,
    most_added: Array | float = np.inf,
) -> Solution:
    """`amounts` and `prices`, of shape (rows, K, J), offer the bits that may wait. `of_charge` prices stored energy."""
    offers = with_due_bits(scenario, frame, amounts, prices)
    return priced(scenario, frame, *offers, charge_prices=of_charge, most_added=most_added)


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
    prices = np.broadcast_to(drop_prices(scenario)[:, None], waiting.shape)
    return decide_at_prices(scenario, frame, waiting, prices, charge_prices(scenario, frame, 0))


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


def mpc(
    scenario: Scenario, frame: Frame, goal: Goal, markup: float, congestion: float, charge_price: float
) -> Decision:
    """Model-predictive control: plan the frames up to the deadline on sampled futures, and carry out only the first.

    The plan is a coarse model, in which each device backscatters under its own steering. The first frame's choice is
    the same in every future. The plan gives the cost of putting each waiting bit off, and the real frame is solved
    exactly at those prices.

    A frame's time costs 1 + `congestion`·(the share of it in use)² times its energy.
    `markup` multiplies the prices, because within each future the plan knows what the controller will not.
    """
    queue = queue_state(frame).queue
    waiting = queue[..., 1:]
    horizon = min(waiting.shape[-1], LONGEST_HORIZON)
    prices = np.zeros_like(waiting)
    if horizon:
        rates, arrivals = _sample_futures(scenario, frame, horizon)
        prices = markup * _costs_of_waiting(scenario, queue, rates, arrivals, congestion)[..., 1:]
    return decide_at_prices(scenario, frame, waiting, prices, charge_prices(scenario, frame, charge_price))


def _sample_futures(scenario: Scenario, frame: Frame, horizon: int) -> tuple[Array, Array]:
    """The bits that a whole frame would carry, and those that arrive, as (rows, futures, K, 1 + horizon).

    They follow the scenario's own fading and bursts. All rows get the same noise, so no decision depends on its batch.
    They know nothing of movement: a moving device's gains drift back to those at its starting position.
    """
    rng = np.random.default_rng(frame.number)
    rows = len(frame.channels)
    shape = (rows, FUTURES, scenario.num_devices)
    correlation = scenario.fading_correlation
    silence = from_links([np.zeros((FUTURES, *link.shape[1:]), complex) for link in links(frame.channels)])
    channels = frame.channels[np.repeat(np.arange(rows), FUTURES)]
    in_burst = newest(scenario, queue_state(frame).queue)[:, None] > 0
    rates = [np.broadcast_to(focused_bits(scenario, frame.channels)[:, None], shape)]
    arrivals = [np.zeros(shape)]
    for number in range(frame.number + 1, frame.number + horizon + 1):
        innovation = fading_of(scenario)[0].follow(silence, correlation, rng)
        channels = add(innovation[np.tile(np.arange(FUTURES), rows)], channels, correlation)
        rates.append(focused_bits(scenario, channels).reshape(shape))
        bits, in_burst = draw_arrivals(scenario, rng, FUTURES, in_burst, number)
        arrivals.append(np.broadcast_to(bits, shape))
    return np.maximum(np.stack(rates, -1), LEAST_BITS), np.stack(arrivals, -1)


def _costs_of_waiting(scenario: Scenario, queue: Array, rates: Array, arrivals: Array, congestion: float) -> Array:
    """For each entry of the queue, the mean over the futures of a bit's cost in the cheapest later frame."""
    frames = np.arange(rates.shape[-1])
    deadline = deadlines(scenario)[:, None]
    may_wait = np.arange(queue.shape[-1])
    last_planned = np.minimum(may_wait, frames[-1])
    # Of work that may be done past the horizon, only the share of its frames within the horizon is planned.
    queued = (queue * (last_planned + 1) / (may_wait + 1))[:, None]
    window = (frames >= frames[:, None]) & (frames < frames[:, None] + deadline[..., None])  # (K, arrival, frame)
    planned_arrivals = arrivals * window.sum(-1) / deadline
    queued_window = (frames > 0) & (frames <= last_planned[:, None])  # (entry, frame)
    energy = typical_units(scenario).energy[:, None]
    dropping = drop_prices(scenario)[:, None]

    def cheapest(costs: Array, allowed: Array) -> tuple[Array, Array]:
        """Each piece of work's least cost, and its frame as one True among False."""
        offered = np.where(allowed, costs[..., None, :], np.inf)
        return offered.min(-1), frames == offered.argmin(-1)[..., None]

    utilisation = np.zeros((*rates.shape[:2], 1, len(frames)))
    # Each iteration sends all work to its cheapest frame, and averages the frames' utilisation with the earlier ones'.
    for iteration in range(ITERATIONS + 1):
        costs = np.minimum(energy * (1 + congestion * utilisation**2) / rates, dropping)
        later, later_frame = cheapest(costs, queued_window)
        waiting_costs = later.mean(1, keepdims=True)
        serve_now = costs[..., :1] <= waiting_costs
        queued_frame = np.where(serve_now[..., None], frames == 0, later_frame)
        bits = (queued[..., None] * queued_frame).sum(-2) + (
            planned_arrivals[..., None] * cheapest(costs, window)[1]
        ).sum(-2)
        wanted = np.minimum(bits / rates, MOST_FRAMES_ASKED).sum(-2, keepdims=True)
        utilisation += (wanted - utilisation) / (iteration + 1)
    return np.asarray(waiting_costs[:, 0])
