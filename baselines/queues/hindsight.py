"""One plan for a whole queue episode, with all of its channels and arrivals known.

At fixed phases the episode is one convex program. The phases are the hard part, since a frame that serves one device
can give it the whole surface. So the plan begins as if every device had its own surface, and moves step by step to the
real one, while each frame's phases answer to the program's multipliers.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from baselines.allocation.scaling import decision_of
from baselines.phases.starts import focus_steerings
from baselines.queues.episode_program import Allocated, EpisodeProgram
from baselines.queues.priced import checked_array, priced, require_concave
from rismec_env import Channels, Decision, InputError, Scenario, simulate
from rismec_env.decision import idle_decision
from rismec_env.devices.radio import nats
from rismec_env.devices.scaled import scale_devices, units_of
from rismec_env.envs.episode_kinds import queue_rules
from rismec_env.envs.episode_kinds.battery import BatteryState
from rismec_env.envs.frame import Frame
from rismec_env.jit import Array
from rismec_env.propagation.antennas import unit_beams
from rismec_env.propagation.channels import require_fit
from rismec_env.propagation.gains import power_gains
from rismec_env.propagation.steering import Steering
from rismec_env.propagation.surface import applied_phases

MAX_DEVICE_FRAMES = 4000  # the time grows about as the square of the frames times the devices
T = dict(steps=16, spread=1.0, polish=0, grad=0, sp=(0.3,1.0,3.0), last=5, w=8, ws=4, wg=1, stride=5)
# A frame's plan is offered in three parts at prices above Ω, and three more amounts below it.
PRICE_STEPS = np.array([2, 1, 1 / 3, -1 / 3, -1, -2])
IDLE = 1e-4  # a frame whose slots take less than this share of it has no use for the surface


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
    if np.any(scenario.per_device("initial_energy") > scenario.per_device("battery_capacity")):
        raise InputError("initial_energy is more than battery_capacity can hold")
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
    search = _Search(scenario, channels, arrivals)
    for _ in range(2): search.program.solve(search.own_gains)
    steering = search.anneal(search.focused[0], np.ones(len(channels), bool), T["steps"], T["spread"])
    plan = search.improve(steering)
    rival = min(rivals, key=lambda other: other.cost, default=plan)
    if rival.cost < plan.cost:
        return min(search.improve(_steering_of(scenario, rival.decision)), rival, key=lambda other: other.cost)
    return plan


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


def _steering_of(scenario: Scenario, decision: Decision) -> Steering:
    beam = unit_beams(scenario, decision.beam, len(decision.phases)) if scenario.has_antennas else None
    return Steering(applied_phases(scenario, decision.phases), beam)


def _where(frames: Array, chosen: Steering, other: Steering) -> Steering:
    phases = np.where(frames[:, None], chosen.phases, other.phases)
    if chosen.beam is None or other.beam is None:
        return Steering(phases)
    return Steering(phases, np.where(frames[:, None], chosen.beam, other.beam))


class _Search:
    def __init__(self, scenario: Scenario, channels: Channels, arrivals: Array) -> None:
        self.scenario = scenario
        self.channels = channels
        self.arrivals = arrivals
        self.focused = focus_steerings(scenario, channels)
        self.own_gains = np.empty((len(channels), 2 * scenario.num_devices))  # each device's, under its own focus
        for k, steering in enumerate(self.focused):
            self.own_gains[:, k :: scenario.num_devices] = self.gains(steering)[:, k :: scenario.num_devices]
        self.own_rates = nats(scale_devices(scenario.records, self.own_gains)["snr"])
        self.program = EpisodeProgram(scenario, arrivals, self.own_gains)

    def gains(self, steering: Steering) -> Array:
        return power_gains(self.scenario, self.channels, *steering)

    def anneal(self, steering, window, steps, spread):
        for step in range(steps):
            real = np.where(window, step / steps, 1.0)[:, None]
            allocated = self.program.solve(self.gains(steering) ** real * self.own_gains ** (1 - real))
            steering = _where(window, self.respond(allocated, spread, steering)[0], steering)
        return steering

    def turned(self, steering, allocated, length):
        from rismec_env.propagation.antennas import combined
        from rismec_env.propagation.gains import cascade_form
        found = combined(self.scenario, self.channels, *steering) if self.scenario.has_antennas else None
        cascades = cascade_form(found.as_channels() if found else self.channels)
        turns = np.empty_like(steering.phases)
        _turns(self.scenario.records[0], allocated.devices, np.zeros(1, pr.TASK), cascades, steering.phases, np.empty((WORK_ROWS + 1, turns.shape[1])), np.zeros(cascades.direct.shape[1], LINK), turns)
        return Steering(applied_phases(self.scenario, steering.phases + length * turns), steering.beam)

    def improve(self, steering: Steering) -> Plan:
        rng = np.random.default_rng(0)
        frames = len(self.channels)
        allocated = self.program.solve(self.gains(steering))
        def descend(steering, allocated, n):
            length = 0.5
            for _ in range(n):
                trial = self.turned(steering, allocated, length)
                tried = self.program.solve(self.gains(trial))
                if tried.cost < allocated.cost:
                    allocated, steering, length = tried, trial, min(1.5 * length, 1)
                else:
                    length /= 2.5
            return steering, allocated
        steering, allocated = descend(steering, allocated, T["grad"])
        for round_ in range(T["polish"]):
            first = (round_ * T["stride"]) % (frames + 2) - 2
            window = (np.arange(frames) >= first) & (np.arange(frames) < first + T["w"])
            trial = self.anneal(steering, window, T["ws"], rng.choice(T["sp"]))
            trial, tried = descend(trial, self.program.solve(self.gains(trial)), T["wg"])
            if tried.cost < allocated.cost:
                allocated, steering = tried, trial
        steering, allocated = descend(steering, allocated, T["grad"])
        for _ in range(T["last"]):
            tried = self.program.solve(self.gains(steering))
            allocated = min(allocated, tried, key=lambda other: other.cost)
        phases = applied_phases(self.scenario, steering.phases) % (2 * np.pi)
        decision = decision_of(self.scenario, phases, allocated.devices, steering.beam)
        return replay(self.scenario, self.channels, self.arrivals, decision)

    def respond(self, allocated: Allocated, spread: float, steering: Steering) -> tuple[Steering, Array]:
        """Each frame's best phases, if the rest of the plan takes or gives bits at prices near Ω."""
        program = self.program
        units = units_of(self.scenario)
        devices = allocated.devices
        within_reach = program.arrived - np.vstack([0 * program.due[0], program.due[:-1]])
        planned = np.minimum(allocated.bits, within_reach)
        amounts = np.stack([planned, within_reach - planned], -1).repeat(3, -1) * (units.data / 3)
        factors = (1 + spread * np.abs(PRICE_STEPS)) ** np.sign(PRICE_STEPS)
        prices = np.minimum(devices["omega"][..., None] * factors, program.drop_prices[:, None])
        frame = Frame(self.channels, BatteryState(allocated.levels * units.energy, 0 * allocated.levels))
        prices = prices * (units.energy / units.data)
        best = priced(self.scenario, frame, amounts, prices, 1.0, devices["nu"], starts=[steering]).decision
        answer = _steering_of(self.scenario, best)

        # An idle frame turns to the device that is nearest to using it.
        idle = (best.backscatter_time + best.active_time).sum(-1) < IDLE * self.scenario.frame_duration
        nearest = (devices["omega"] * self.own_rates * (within_reach > 0)).argmax(-1)
        for k, focus in enumerate(self.focused):
            answer = _where(idle & (nearest == k), focus, answer)
        return answer, idle


from baselines.allocation import problem as pr
from rismec_env.jit import kernel
from rismec_env.propagation.gains import LINK, WORK_ROWS, Cascades, cascade_gains, phase_slopes
@kernel
def _turns(records, devices, tasks, cascades, phases, work, links, turns):
    count = len(records)
    curvature = work[WORK_ROWS]
    for row in range(len(phases)):
        own = Cascades(cascades.direct[row], cascades.reflected[row])
        cascade_gains(records[0], own, phases[row], work, links)
        beacon_time = pr.beacon_time_of(devices[row])
        for k in range(count):
            links[k].worth, links[count + k].worth = pr.gain_slopes(records[k], devices[row, k], tasks[0], beacon_time)
        phase_slopes(records[0], own, phases[row], work, links, turns[row], curvature)
        floor = 1e-40
        for value in curvature:
            floor += 0.1 * value / len(curvature)
        for n in range(len(curvature)):
            turns[row, n] /= curvature[n] + floor
