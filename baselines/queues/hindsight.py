"""One plan for a whole queue episode, with all of its channels and arrivals known.

At fixed phases the episode is one convex program. The phases are the hard part, since a frame that serves one device
can give it the whole surface. So the search is a homotopy: it begins as if every device had a surface of its own, and
moves step by step to the real gains, while each frame's phases answer to the program's multipliers.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from baselines.allocation import problem as pr
from baselines.allocation.problem import DeviceProblem
from baselines.allocation.scaling import decision_of
from baselines.phases.climb import CURVATURE_FLOOR
from baselines.phases.starts import focus_steerings
from baselines.queues.episode_program import Allocated, EpisodeProgram
from baselines.queues.priced import checked_array, priced, require_concave
from rismec_env import Channels, Decision, InputError, Scenario, simulate
from rismec_env.arrays import Array
from rismec_env.decision import idle_decision
from rismec_env.devices.radio import nats
from rismec_env.devices.scaled import TINY, scale_devices, units_of
from rismec_env.envs.episode_kinds.battery import Batteries, BatteryState
from rismec_env.envs.episode_kinds.queue import (
    admit,
    empty_queue,
    require_deadline,
    require_time_to_serve,
    serve,
    takes_arrivals,
)
from rismec_env.envs.frame import Frame
from rismec_env.jit import RecordTable, kernel
from rismec_env.propagation.antennas import combined, unit_beams
from rismec_env.propagation.channels import require_fit
from rismec_env.propagation.gains import (
    LINK,
    WORK_ROWS,
    Cascades,
    cascade_form,
    cascade_gains,
    phase_slopes,
    power_gains,
)
from rismec_env.propagation.steering import Steering
from rismec_env.propagation.surface import applied_phases

MAX_DEVICE_FRAMES = 4000  # beyond this, one plan would take many minutes

# Each step solves the program once. More of any kind gained under 1% on the shipped tasks.
HOMOTOPY_STEPS = 16
DESCENT_STEPS = 8
LAST_SOLVES = 5  # in which only the program's settings improve
# The homotopy is run again on overlapping windows of frames, and kept where it saves energy.
WINDOW = 8
WINDOW_STEPS = 4
WINDOW_SHIFT = 5
WINDOW_PERIOD = 40  # a longer episode has several windows in each round
WINDOW_ROUNDS = 16
# A frame's planned bits are offered in three parts at prices above Ω, and all others that it could serve in three parts
# below. A larger spread of these prices holds the frame closer to the plan.
PRICE_STEPS = np.array([2, 1, 1 / 3, -1 / 3, -1, -2])
SPREADS = (1.0, 0.3, 3.0)
IDLE = 1e-4  # a frame whose slots take less than this share of it has no use for the surface
# A step of descent grows after a success, and shrinks after a failure.
FIRST_LENGTH = 0.5
GROWTH = 1.5
SHRINK = 0.4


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
    scenario.require_papers_model("solve_hindsight")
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
    require_time_to_serve(scenario, frames)
    in_time = np.array([takes_arrivals(scenario, number, frames) for number in range(frames)])
    if len(late := np.argwhere((bits > 0) & ~in_time)):
        raise InputError(
            f"arrivals[{late[0, 0]}, {late[0, 1]}] would be due after the episode's end: no bits may arrive in a "
            "device's last deadline − 1 frames"
        )
    Batteries().check(scenario)
    return hindsight(scenario, channels, bits)


def require_plannable(scenario: Scenario, frames: int) -> None:
    require_concave(scenario, "hindsight")
    require_deadline(scenario, "hindsight")
    if frames * scenario.num_devices > MAX_DEVICE_FRAMES:
        most = MAX_DEVICE_FRAMES // scenario.num_devices
        raise InputError(
            f"hindsight plans at most {most:,} frames for {scenario.num_devices} devices, not {frames:,}: to score "
            "longer episodes, give another reference, as in --reference lyapunov"
        )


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
    queue = empty_queue(scenario, 1)
    battery = scenario.per_device("initial_energy")[None]
    steps = []
    for number in range(len(channels)):
        row = slice(number, number + 1)
        planned = simulate(scenario, channels[row], decision[row], initial_energy=battery, min_bits=0.0)
        step = serve(scenario, admit(scenario, queue, arrivals[row]), battery, planned)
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


class SteeredPlan(NamedTuple):
    steering: Steering
    allocated: Allocated


def steering_of(scenario: Scenario, decision: Decision) -> Steering:
    beam = unit_beams(scenario, decision.beam, len(decision.phases)) if scenario.has_antennas else None
    return Steering(applied_phases(scenario, decision.phases), beam)


def _where(frames: Array, chosen: Steering, other: Steering) -> Steering:
    phases = np.where(frames[:, None], chosen.phases, other.phases)
    if chosen.beam is None or other.beam is None:
        return Steering(phases)
    return Steering(phases, np.where(frames[:, None], chosen.beam, other.beam))


@kernel
def _scaled_phase_gradients(
    records: Array, devices: RecordTable[DeviceProblem], tasks: Array, cascades: Cascades, phases: Array,
    work: Array, links: Array, gradients: Array,
) -> None:  # fmt: skip
    """For each frame, the slope of the saved energy in each phase, over a guess at its curvature."""
    count = len(records)
    curvature = work[WORK_ROWS]
    for row in range(len(phases)):
        own = Cascades(cascades.direct[row], cascades.reflected[row])
        cascade_gains(records[0], own, phases[row], work, links)
        beacon_time = pr.beacon_time_of(devices[row])
        for k in range(count):
            links[k].worth, links[count + k].worth = pr.gain_slopes(records[k], devices[row, k], tasks[0], beacon_time)
        phase_slopes(records[0], own, phases[row], work, links, gradients[row], curvature)
        floor = TINY
        for value in curvature:
            floor += CURVATURE_FLOOR * value / len(curvature)
        for n in range(len(curvature)):
            gradients[row, n] /= curvature[n] + floor


class EpisodeSearch:
    """For one episode's channels, and its arrivals (frames, K) in bits."""

    def __init__(self, scenario: Scenario, channels: Channels, arrivals: Array) -> None:
        self.scenario = scenario
        self.channels = channels
        self.focused = focus_steerings(scenario, channels)
        self.own_gains = np.empty((len(channels), 2 * scenario.num_devices))  # each device's, under its own focus
        for k, steering in enumerate(self.focused):
            self.own_gains[:, k :: scenario.num_devices] = self._gains(steering)[:, k :: scenario.num_devices]
        self.own_rates = nats(scale_devices(scenario.records, self.own_gains)["snr"])
        self.program = EpisodeProgram(scenario, arrivals, self.own_gains)

    def first_steering(self) -> Steering:
        for _ in range(2):  # the program's first settings are only guesses
            self.program.solve(self.own_gains)
        return self._homotopy(self.focused[0], np.ones(len(self.channels), bool), HOMOTOPY_STEPS, SPREADS[0])

    def improve(self, steering: Steering) -> Decision:
        """The best plan that local changes of `steering` lead to."""
        best = self._descend(steering, DESCENT_STEPS)
        numbers = np.arange(len(self.channels))
        period = min(len(numbers), WINDOW_PERIOD)
        for round_ in range(WINDOW_ROUNDS):
            window = (numbers - round_ * WINDOW_SHIFT) % period < WINDOW
            steering = self._homotopy(best.steering, window, WINDOW_STEPS, SPREADS[round_ % len(SPREADS)])
            best = min(best, self._descend(steering, 1), key=attrgetter("allocated.cost"))
        best = min(best, self._descend(best.steering, DESCENT_STEPS), key=attrgetter("allocated.cost"))
        for _ in range(LAST_SOLVES):
            best = min(best, self._solve(best.steering), key=attrgetter("allocated.cost"))
        phases = applied_phases(self.scenario, best.steering.phases) % (2 * np.pi)
        return decision_of(self.scenario, phases, best.allocated.devices, best.steering.beam)

    def _gains(self, steering: Steering) -> Array:
        return power_gains(self.scenario, self.channels, *steering)

    def _solve(self, steering: Steering) -> SteeredPlan:
        return SteeredPlan(steering, self.program.solve(self._gains(steering)))

    def _homotopy(self, steering: Steering, frames: Array, steps: int, spread: float) -> Steering:
        """New phases for the chosen `frames`."""
        for step in range(steps):
            real_share = np.where(frames, step / steps, 1.0)[:, None]
            allocated = self.program.solve(self._gains(steering) ** real_share * self.own_gains ** (1 - real_share))
            steering = _where(frames, self._steering_at_multipliers(SteeredPlan(steering, allocated), spread), steering)
        return steering

    def _descend(self, steering: Steering, steps: int) -> SteeredPlan:
        """Gradient descent on the phases of all frames at once."""
        best = self._solve(steering)
        length = FIRST_LENGTH
        for _ in range(steps):
            phases = applied_phases(self.scenario, best.steering.phases + length * self._direction(best))
            tried = self._solve(Steering(phases, steering.beam))
            if tried.allocated.cost < best.allocated.cost:
                best = tried
                length = min(GROWTH * length, 1.0)
            else:
                length *= SHRINK
        return best

    def _direction(self, at: SteeredPlan) -> Array:
        channels = self.channels
        if self.scenario.has_antennas:
            channels = combined(self.scenario, channels, *at.steering).as_channels()
        gradients = np.empty_like(at.steering.phases)
        work = np.empty((WORK_ROWS + 1, gradients.shape[1]))
        links = np.zeros(2 * self.scenario.num_devices, LINK)
        tasks = np.zeros(1, pr.ALLOCATION_TASK)
        records = self.scenario.records[0]
        _scaled_phase_gradients(
            records, at.allocated.devices, tasks, cascade_form(channels), at.steering.phases, work, links, gradients
        )
        return gradients

    def _steering_at_multipliers(self, to: SteeredPlan, spread: float) -> Steering:
        """Each frame's best phases, if the rest of the plan takes or gives bits at prices near Ω.

        Ω and ν are the program's multipliers: what a device's bit, and its stored joule, are worth in that frame.
        """
        program = self.program
        units = units_of(self.scenario)
        _, devices, bits, levels = to.allocated
        within_reach = program.arrived - np.vstack([0 * program.due[0], program.due[:-1]])
        planned = np.minimum(bits, within_reach)
        parts = len(PRICE_STEPS) // 2
        amounts = np.stack([planned, within_reach - planned], -1).repeat(parts, -1) * (units.data / parts)
        factors = (1 + spread * np.abs(PRICE_STEPS)) ** np.sign(PRICE_STEPS)
        prices = np.minimum(devices["omega"][..., None] * factors, program.drop_prices[:, None])
        prices *= units.energy / units.data
        frame = Frame(self.channels, BatteryState(levels * units.energy, 0 * levels))
        best = priced(self.scenario, frame, amounts, prices, 1.0, devices["nu"], starts=[to.steering]).decision
        answer = steering_of(self.scenario, best)

        # An idle frame turns to the device that is nearest to using it.
        idle = (best.backscatter_time + best.active_time).sum(-1) < IDLE * self.scenario.frame_duration
        nearest = (devices["omega"] * self.own_rates * (within_reach > 0)).argmax(-1)
        for k, focus in enumerate(self.focused):
            answer = _where(idle & (nearest == k), focus, answer)
        return answer
