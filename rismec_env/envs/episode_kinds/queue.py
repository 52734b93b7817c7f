"""Episodes in which bits arrive, wait in a queue for a good channel, and are dropped at their deadline.

A `queue` holds bits and has the shape (rows, K, D), where D is the longest deadline. The entry [..., j] may wait j more
frames. So column 0 is due now, and a device's arrivals enter at its `deadline` − 1.

With no deadline, D is 3. Column 0 stays empty, column 1 holds all earlier frames' bits, and arrivals enter column 2.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rismec_env.arrays import Array, ratio
from rismec_env.envs.episode_kinds.battery import gamma_bits, require_batteries_hold, settle
from rismec_env.envs.episode_kinds.kind import EpisodeKind, Settled, Tally
from rismec_env.envs.frame import Draw, Frame, State
from rismec_env.errors import InputError
from rismec_env.outcome import TOLERANCE, Outcome
from rismec_env.propagation import movement
from rismec_env.propagation.path_loss import layout_of
from rismec_env.propagation.sources import ChannelSource
from rismec_env.scenario import Scenario

TASKS = ("queues", "queues-heavy", "queues-bursty", "queues-mobile", "queues-low-power")  # shipped scenarios
_ROUNDING = 1e-9
_COLUMNS_WITH_NO_DEADLINE = 3


@dataclass(frozen=True, eq=False)
class QueueState:
    initial_energy: Array  # the batteries' levels Q, in J: (rows, K)
    queue: Array  # the bits by the further frames that they may wait, so that column 0 is due now: (rows, K, D)

    @property
    def min_bits(self) -> Array:
        """A frame has no demand that could make it infeasible: what is due and unserved is dropped."""
        return np.zeros_like(self.initial_energy)

    @property
    def due_bits(self) -> Array:
        return self.queue[..., 0]


def queue_state(frame: Frame) -> QueueState:
    assert isinstance(frame.state, QueueState)
    return frame.state


class QueueStep(NamedTuple):
    """How a frame ends."""

    outcome: Outcome  # what really happened; its bits may be more than were queued
    queue: Array  # the bits that still wait, one frame older: (rows, K, D)
    battery: Array  # the new levels, in J: (rows, K)
    spilled: Array  # the energy that full batteries could not take, in J: (rows, K)
    served: Array  # the bits that were served from each entry of the old queue: (rows, K, D)
    dropped: Array  # the bits that were neither served nor kept: (rows, K)
    cost: Array  # the consumed energy, plus `drop_energy` for each weighted bit that was dropped, in J: (rows,)


def deadlines(scenario: Scenario) -> Array:
    """Each device's deadline in whole frames, which is also the number of columns that its queue uses."""
    if scenario.deadline is None:
        return np.full(scenario.num_devices, _COLUMNS_WITH_NO_DEADLINE)
    return scenario.per_device("deadline").astype(int)


def require_deadline(scenario: Scenario, method: str, advice: str = "") -> None:
    if scenario.deadline is None:
        raise InputError(f"{method} needs a deadline, and the scenario has none{advice}")


def require_time_to_serve(scenario: Scenario, frames: int) -> None:
    longest = deadlines(scenario).max()
    if scenario.deadline is not None and longest > frames:
        raise InputError(f"a deadline of {longest} frames is longer than the episode, whose num_frames is {frames}")


def last_arrivals(scenario: Scenario, frames: int) -> Array:
    """For each device, the number of the last frame with arrivals, so that all are due within `frames`."""
    return np.full(scenario.num_devices, frames - 1) if scenario.deadline is None else frames - deadlines(scenario)


def takes_arrivals(scenario: Scenario, number: int, frames: int) -> Array:
    """For each device, whether bits arrive in the frame `number`."""
    return number <= last_arrivals(scenario, frames)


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


def serve(scenario: Scenario, queue: Array, stored: Array, planned: Outcome, number: int = 0) -> QueueStep:
    """Serve the oldest bits first, drop what cannot wait, and settle the batteries.

    `planned` is what `simulate` makes of the frame's decision, with the batteries' levels `stored` and no demand.
    The frame's `number` matters only with no deadline.
    """
    outcome, level, spilled = settle(scenario, stored, _void_if_impossible(planned))
    older = np.zeros_like(queue)
    older[..., 1:] = np.cumsum(queue[..., :-1], axis=-1)
    served = np.clip(outcome.bits[..., None] - older, 0, queue)
    unserved = queue - served
    waiting = np.zeros_like(queue)
    if scenario.deadline is not None:
        waiting[..., :-1] = unserved[..., 1:]
    elif not _is_last(scenario, number):
        waiting[..., 1] = unserved.sum(-1)
    dropped = dropped_bits(scenario, queue, outcome, number)
    return QueueStep(outcome, waiting, level, spilled, served, dropped, frame_cost(scenario, outcome, dropped))


def _is_last(scenario: Scenario, number: int) -> bool:
    return number == scenario.num_frames - 1


def dropped_bits(scenario: Scenario, queue: Array, outcome: Outcome, number: int) -> Array:
    """Those that are due and not served. With no deadline, they are all that the episode's last frame leaves."""
    ends_now = queue.sum(-1) if scenario.deadline is None and _is_last(scenario, number) else queue[..., 0]
    return np.maximum(ends_now - outcome.bits, 0)


def frame_cost(scenario: Scenario, outcome: Outcome, dropped: Array) -> Array:
    """The consumed energy, and the price of the `dropped` bits, in J."""
    return np.asarray(outcome.consumed.sum(-1) + (dropped * drop_prices(scenario)).sum(-1))


def by_delay(scenario: Scenario, bits: Array) -> Array:
    """From bits laid out as a queue to all devices' bits by the frames that they have waited: (rows, D)."""
    if scenario.deadline is None:  # no ages are kept
        return np.zeros((len(bits), 0))
    totals = np.zeros((len(bits), bits.shape[-1]))
    for device, deadline in enumerate(deadlines(scenario)):
        totals[:, :deadline] += bits[:, device, deadline - 1 :: -1]
    return totals


def waiting_time(tally: Tally) -> Array:
    """In bits times frames: how long a frame's served bits have waited, or with no deadline its backlog."""
    ages = tally.served_by_delay.shape[-1]
    return np.asarray(tally.served_by_delay @ np.arange(ages) if ages else tally.backlog.sum(-1))


def frame_delay(tally: Tally, mean_arrivals: float) -> Array:
    """The served bits' mean delay in frames. With no deadline it is the backlog's, by Little's law."""
    bits = tally.served if tally.served_by_delay.shape[-1] else np.full_like(tally.served, mean_arrivals)
    return ratio(waiting_time(tally), bits)


def _void_if_impossible(planned: Outcome) -> Outcome:
    """A decision that breaks the frame's length or a bound costs its energy, but serves and harvests nothing."""
    possible = np.maximum(planned.time_violation, planned.bounds_violation) <= TOLERANCE
    gains = ("bits", "backscatter_bits", "active_bits", "local_bits", "harvested")
    return replace(planned, **{name: getattr(planned, name) * possible[..., None] for name in gains})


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


def draw_arrivals(
    scenario: Scenario, rng: np.random.Generator, count: int, was_in_burst: Array | None, number: int
) -> tuple[Array, Array]:
    """The bits that arrive in the frame `number`, and whether each device is in a burst. Both are (count, K)."""
    in_burst = draw_bursts(scenario, rng, count, was_in_burst)
    bits = gamma_bits(scenario, scenario.per_device("arrival_bits") / scenario.burst_share, rng, count)
    return bits * in_burst * takes_arrivals(scenario, number, scenario.num_frames), in_burst


@dataclass(frozen=True)
class Queues(EpisodeKind):
    name: str = "queue"
    sequential: bool = True
    has_demand: bool = False
    env_id: str = "RisMecQueue-v0"
    own_fields: tuple[str, ...] = (
        *("arrival_bits", "deadline", "drop_energy"),
        *("burst_share", "burst_frames", "device_speed", "roaming_radius"),
    )
    reference: str = "hindsight"
    usual_baselines: tuple[str, ...] = ("serve-at-once", "lyapunov", "price-table")
    heuristic: str = "serve-at-once"
    validation_reference: str | None = "lyapunov"  # `hindsight` takes too long
    standard_draws: int | None = 20
    independent_episodes: bool = True
    discount: float = 0.98  # any discount makes it look cheaper to put work off, so it is small
    gae_lambda: float | None = 0.7  # a decision shows in the costs of about one deadline

    def reference_for(self, scenario: Scenario) -> str:
        return "lyapunov" if scenario.deadline is None else self.reference

    def baselines_for(self, scenario: Scenario) -> tuple[str, ...]:
        return ("serve-at-once", "lyapunov") if scenario.deadline is None else self.usual_baselines

    def check_objective(self, objective: str) -> None:
        if objective != "efficiency":
            raise InputError(f"{self.name} episodes are scored by their EE, so the objective cannot be {objective}")

    def check(self, scenario: Scenario) -> None:
        scenario.require_papers_model("a queue episode")
        require_batteries_hold(scenario)
        require_time_to_serve(scenario, scenario.num_frames)
        require_possible_bursts(scenario)
        if not scenario.per_device("arrival_bits").any():
            raise InputError("arrival_bits is 0 for every device, so the queues would have nothing to serve")
        if movement.devices_move(scenario):
            movement.require_room_to_move(scenario)

    def most_stored(self, scenario: Scenario) -> Array:
        return scenario.per_device("battery_capacity")

    def follow_channels(self, source: ChannelSource, last: Draw, rng: np.random.Generator) -> Draw:
        """Devices start at their positions. The fading moves on there, and is then taken to where they are."""
        scenario = source.scenario
        if not movement.devices_move(scenario):
            return super().follow_channels(source, last, rng)
        count = len(last.channels)
        home = np.tile(layout_of(scenario).devices, (count, 1, 1))
        start = home if last.positions is None else last.positions
        waypoints = movement.draw_waypoints(scenario, rng, count) if last.waypoints is None else last.waypoints
        end, waypoints = movement.walk(scenario, start, waypoints, rng)
        at_home = super().follow_channels(source, _relocated(scenario, last, start, home), rng)
        return _relocated(scenario, at_home, home, end)._replace(positions=end, waypoints=waypoints)

    def with_arrivals(self, scenario: Scenario, draw: Draw, rng: np.random.Generator, number: int) -> Draw:
        arrivals, in_burst = draw_arrivals(scenario, rng, len(draw.channels), draw.in_burst, number)
        return draw._replace(arrivals=arrivals, in_burst=in_burst)

    def begin_frame(self, scenario: Scenario, left: State | None, arrivals: Array | None) -> QueueState:
        assert arrivals is not None
        if not isinstance(left, QueueState):
            stored = np.tile(scenario.per_device("initial_energy"), (len(arrivals), 1))
            left = QueueState(stored, empty_queue(scenario, len(arrivals)))
        return QueueState(left.initial_energy, admit(scenario, left.queue, arrivals))

    def settle(self, scenario: Scenario, frame: Frame, planned: Outcome) -> Settled:
        state = queue_state(frame)
        step = serve(scenario, state.queue, state.initial_energy, planned, frame.number)
        arrived = newest(scenario, state.queue)
        tally = Tally(
            weighted_bits=arrived @ scenario.per_device("bit_weights"),
            cost=step.cost,
            arrived=arrived.sum(-1),
            dropped=step.dropped.sum(-1),
            served=step.served.sum((-2, -1)),
            served_by_delay=by_delay(scenario, step.served),
            backlog=step.queue.sum(-1),
            battery=step.battery.sum(-1),
        )
        info = {
            "arrived": arrived,
            "served": step.served.sum(-1),
            "dropped": step.dropped,
            "queued": step.queue.sum(-1),
            "delay": frame_delay(tally, scenario.per_device("arrival_bits").sum()),
            "energy": step.outcome.consumed.sum(-1),
            "battery": step.battery.copy(),
            "spilled": step.spilled,
        }
        return Settled(step.outcome, QueueState(step.battery, step.queue), info, tally)

    def observation_sizes(self, scenario: Scenario) -> dict[str, int]:
        entries = empty_queue(scenario, 1).size
        return {"queue": entries, "charge": scenario.num_devices, "frames_left": 1}

    def observe(self, scenario: Scenario, frame: Frame) -> dict[str, Array]:
        state = queue_state(frame)
        mean = scenario.per_device("arrival_bits")
        return {
            "queue": (state.queue / np.where(mean > 0, mean, 1.0)[:, None]).reshape(len(state.queue), -1),
            "charge": state.initial_energy / scenario.per_device("battery_capacity"),
            "frames_left": np.full((len(state.queue), 1), 1 - frame.number / scenario.num_frames),
        }


QUEUES = Queues()


def _relocated(scenario: Scenario, draw: Draw, start: Array, end: Array) -> Draw:
    error = None if draw.error is None else movement.relocated(scenario, draw.error, start, end, with_sight=False)
    return draw._replace(channels=movement.relocated(scenario, draw.channels, start, end), error=error)
