"""Model-predictive control: plan the frames up to the deadline on sampled futures, and carry out only the first.

The plan is a coarse model, in which each device backscatters under its own steering, and a frame's time grows dearer as
it fills. The first frame's choice is the same in every future. What the plan gives is the cost of putting each waiting
bit off, and the real frame is solved exactly at those prices.
"""

import numpy as np

from baselines.goals import Goal
from baselines.queues.schedulers import charge_prices, decide_at_prices
from baselines.queues.units import LEAST_BITS, focused_bits, typical_units
from rismec_env import Decision, Scenario
from rismec_env.envs.episode_kinds import queue_rules
from rismec_env.envs.episode_kinds.queue import draw_arrivals, queue_state
from rismec_env.envs.frame import Frame
from rismec_env.jit import Array
from rismec_env.propagation.channels import from_links, links
from rismec_env.propagation.fading import add, fading_of

FUTURES = 12  # with ITERATIONS, chosen on training episodes: more futures gain more than more iterations
LONGEST_HORIZON = 8  # frames: the fading is forgotten long before
ITERATIONS = 8  # of Frank and Wolfe's method
MOST_FRAMES_ASKED = 2  # by one device of one frame, or a deep fade would swamp the average over the iterations


def mpc(
    scenario: Scenario, frame: Frame, goal: Goal, markup: float, congestion: float, charge_price: float
) -> Decision:
    """A frame's time costs 1 + `congestion`·(the share of it in use)² times its energy.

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
    in_burst = queue_rules.newest(scenario, queue_state(frame).queue)[:, None] > 0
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
    deadline = queue_rules.deadlines(scenario)[:, None]
    may_wait = np.arange(queue.shape[-1])
    last_planned = np.minimum(may_wait, frames[-1])
    # Of work that may be done past the horizon, only the share of its frames within the horizon is planned.
    queued = (queue * (last_planned + 1) / (may_wait + 1))[:, None]
    window = (frames >= frames[:, None]) & (frames < frames[:, None] + deadline[..., None])  # (K, arrival, frame)
    planned_arrivals = arrivals * window.sum(-1) / deadline
    queued_window = (frames > 0) & (frames <= last_planned[:, None])  # (entry, frame)
    energy = typical_units(scenario).energy[:, None]
    dropping = queue_rules.drop_prices(scenario)[:, None]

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
