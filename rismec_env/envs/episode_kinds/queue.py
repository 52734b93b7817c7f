"""Episodes in which bits arrive, wait in a queue for a good channel, and are dropped at their deadline."""

from dataclasses import dataclass

import numpy as np

from rismec_env.envs.episode_kinds import queue_rules
from rismec_env.envs.episode_kinds.arrivals import draw_bursts, gamma_bits, require_possible_bursts
from rismec_env.envs.episode_kinds.battery import Batteries
from rismec_env.envs.episode_kinds.kind import EpisodeKind, Settled, Tally
from rismec_env.envs.frame import Draw, Frame, State
from rismec_env.errors import InputError
from rismec_env.jit import Array
from rismec_env.model import Outcome
from rismec_env.propagation import movement
from rismec_env.propagation.path_loss import layout_of
from rismec_env.propagation.sources import ChannelSource
from rismec_env.scenario import Scenario

TASKS = ("queues", "queues-heavy", "queues-bursty", "queues-mobile", "queues-low-power")  # shipped scenarios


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


def draw_arrivals(
    scenario: Scenario, rng: np.random.Generator, count: int, was_in_burst: Array | None, number: int
) -> tuple[Array, Array]:
    """The bits that arrive in the frame `number`, and whether each device is in a burst. Both are (count, K)."""
    in_burst = draw_bursts(scenario, rng, count, was_in_burst)
    bits = gamma_bits(scenario, scenario.per_device("arrival_bits") / scenario.burst_share, rng, count)
    return bits * in_burst * queue_rules.takes_arrivals(scenario, number, scenario.num_frames), in_burst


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
    standard_draws: int | None = 20  # as many as have a stored plan with hindsight
    independent_episodes: bool = True
    discount: float = 0.98  # any discount makes it look cheaper to put work off, so it is small
    gae_lambda: float | None = 0.7  # a decision shows in the costs of about one deadline

    @property
    def metrics(self) -> str:
        return "queue"

    def check_objective(self, objective: str) -> None:
        if objective != "efficiency":
            raise InputError(f"{self.name} episodes are scored by their EE, so the objective cannot be {objective}")

    def check(self, scenario: Scenario) -> None:
        scenario.require_papers_model("a queue episode")
        Batteries().check(scenario)
        queue_rules.require_time_to_serve(scenario, scenario.num_frames)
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
            left = QueueState(stored, queue_rules.empty_queue(scenario, len(arrivals)))
        return QueueState(left.initial_energy, queue_rules.admit(scenario, left.queue, arrivals))

    def settle(self, scenario: Scenario, frame: Frame, planned: Outcome) -> Settled:
        state = queue_state(frame)
        step = queue_rules.serve(scenario, state.queue, state.initial_energy, planned)
        arrived = queue_rules.newest(scenario, state.queue)
        by_delay = queue_rules.by_delay(scenario, step.served)
        served = by_delay.sum(-1)
        frames_waited = by_delay @ np.arange(by_delay.shape[-1])
        info = {
            "arrived": arrived,
            "served": step.served.sum(-1),
            "dropped": step.dropped,
            "queued": step.queue.sum(-1),
            "delay": np.divide(frames_waited, served, out=np.zeros_like(served), where=served > 0),
            "energy": step.outcome.consumed.sum(-1),
            "battery": step.battery.copy(),
            "spilled": step.spilled,
        }
        weighted = arrived @ scenario.per_device("bit_weights")
        tally = Tally(weighted, step.cost, arrived.sum(-1), step.dropped.sum(-1), by_delay)
        return Settled(step.outcome, QueueState(step.battery, step.queue), info, tally)

    def observation_sizes(self, scenario: Scenario) -> dict[str, int]:
        entries = queue_rules.empty_queue(scenario, 1).size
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
