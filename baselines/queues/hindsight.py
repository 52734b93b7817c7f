"""One plan for a whole queue episode, with all of its channels and arrivals known."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter

import numpy as np
from numpy.typing import ArrayLike

from baselines.queues.episode_search import EpisodeSearch, steering_of
from baselines.queues.priced import checked_array, require_concave
from rismec_env import Channels, Decision, InputError, Scenario, simulate
from rismec_env.decision import idle_decision
from rismec_env.envs.episode_kinds import queue_rules
from rismec_env.envs.episode_kinds.battery import Batteries
from rismec_env.jit import Array
from rismec_env.propagation.channels import require_fit

MAX_DEVICE_FRAMES = 4000  # beyond this, one plan would take many minutes


@dataclass(frozen=True, eq=False)
class Plan:
    """Decisions for one episode, and what they achieve under the env's own rules. Arrays are (frames, K)."""

    decision: Decision  # with a leading axis of frames
    cost: float  # the consumed energy, plus `drop_energy` for each weighted bit that is dropped, in J
    consumed: Array  # in J
    served: Array  # in bits
    dropped: Array  # in bits
    battery: Array  # at the end of each frame, in J


def solve_hindsight(scenario: Scenario, channels: Channels, arrivals: ArrayLike) -> Plan:
    """The cheapest plan known for one episode of queues with deadlines. It is feasible, and not a bound.

    - `channels`: the true ones, with a leading axis of frames.
    - `arrivals`: the bits that reach each device in each frame, (frames, K). None may arrive in a device's last
      `deadline` − 1 frames.

    The batteries begin at `initial_energy`. The frames times the devices may be at most 4,000.
    """
    require_fit(scenario, channels)
    if len(channels.batch_shape) != 1:
        raise InputError(
            f"solve_hindsight takes one episode, so the channels need one axis of frames, not {channels.batch_shape}"
        )
    frames = len(channels)
    bits = checked_array("arrivals", arrivals)
    if bits.shape != (frames, scenario.num_devices):
        raise InputError(
            f"arrivals has shape {bits.shape}, but must have {(frames, scenario.num_devices)}: (frames, K)"
        )
    queue_rules.require_time_to_serve(scenario, frames)
    in_time = np.array([queue_rules.takes_arrivals(scenario, number, frames) for number in range(frames)])
    if len(late := np.argwhere((bits > 0) & ~in_time)):
        raise InputError(
            f"arrivals[{late[0, 0]}, {late[0, 1]}] would be due after the episode's end: no bits may arrive in a "
            "device's last deadline − 1 frames"
        )
    Batteries().check(scenario)
    return hindsight(scenario, channels, bits)


def require_plannable(scenario: Scenario, frames: int) -> None:
    require_concave(scenario, "hindsight")
    if frames * scenario.num_devices > MAX_DEVICE_FRAMES:
        most = MAX_DEVICE_FRAMES // scenario.num_devices
        raise InputError(f"hindsight plans at most {most:,} frames for {scenario.num_devices} devices, not {frames:,}")


def hindsight(scenario: Scenario, channels: Channels, arrivals: Array, others: Sequence[Decision] = ()) -> Plan:
    """`solve_hindsight` for a checked episode. It costs no more than any of the `others`, which are plans for it too.

    If one of those is cheaper than its own first plan, the search goes on from that one's phases.
    """
    require_plannable(scenario, len(channels))
    if not arrivals.any():
        return replay(scenario, channels, arrivals, idle_decision(scenario, len(channels)))
    rivals = [replay(scenario, channels, arrivals, other) for other in others]
    search = EpisodeSearch(scenario, channels, arrivals)
    plans = [replay(scenario, channels, arrivals, search.improve(search.first_steering()))]
    rival = min(rivals, key=attrgetter("cost"), default=plans[0])
    if rival.cost < plans[0].cost:
        plans.append(replay(scenario, channels, arrivals, search.improve(steering_of(scenario, rival.decision))))
    return min([*plans, rival], key=attrgetter("cost"))


def replay(scenario: Scenario, channels: Channels, arrivals: Array, decision: Decision) -> Plan:
    """Play decisions, one for each frame, through the rules of the queue envs."""
    queue = queue_rules.empty_queue(scenario, 1)
    battery = scenario.per_device("initial_energy")[None]
    steps = []
    for number in range(len(channels)):
        row = slice(number, number + 1)
        planned = simulate(scenario, channels[row], decision[row], initial_energy=battery, min_bits=0.0)
        step = queue_rules.serve(scenario, queue_rules.admit(scenario, queue, arrivals[row]), battery, planned)
        steps.append(step)
        queue = step.queue
        battery = step.battery
    return Plan(
        decision,
        cost=float(sum(step.cost[0] for step in steps)),
        consumed=np.vstack([step.outcome.consumed for step in steps]),
        served=np.vstack([step.served.sum(-1) for step in steps]),
        dropped=np.vstack([step.dropped for step in steps]),
        battery=np.vstack([step.battery for step in steps]),
    )
