"""The solvers for queues: against a conic solver, a search from many starts, the oracle's time and LyDROO's optima."""

import os
import time
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy.io import loadmat

from baselines import SolverError, solve_hindsight, solve_oracle, solve_priced
from baselines.allocation import scaling
from baselines.allocation.cones import Allocation, ConicUnits, coefficients, conic_form
from baselines.allocation.conic import run_clarabel
from baselines.allocation.problem import Problems, cannot_start
from baselines.goals import Goal
from baselines.queues.priced import priced, priced_value
from baselines.solution import Solution
from benchmarks.speed import Row, race
from rismec_env import Channels, Scenario, draw_channels
from rismec_env.arrays import Array
from rismec_env.devices.scaled import units_of
from rismec_env.envs.episode_kinds.battery import BatteryState, gamma_bits
from rismec_env.envs.episode_kinds.queue import takes_arrivals
from rismec_env.envs.frame import Frame
from rismec_env.jit import named
from rismec_env.propagation.channels import concatenate
from rismec_env.propagation.fading import fading_of
from rismec_env.propagation.gains import power_gains
from rismec_env.propagation.steering import Steering, steer_channels

NETWORKS: dict[str, dict[str, Any]] = {
    "the default network": {},
    "twice the load": {"arrival_bits": 8e4},
    "a weak beacon and small batteries": {"max_beacon_power": 0.1, "battery_capacity": 2e-5, "initial_energy": 0},
}


class PricedFrames(NamedTuple):
    scenario: Scenario
    frame: Frame
    amounts: Array
    prices: Array
    energy_prices: Array
    charge_prices: Array

    def solve(self, starts: list[Steering] | None = None, fixed: Steering | None = None) -> Solution:
        return priced(*self, starts=starts, fixed=fixed)

    def value(self, solution: Solution) -> Array:
        offers = self.amounts, self.prices, self.energy_prices, self.charge_prices
        return priced_value(self.scenario, solution.outcome, *offers, self.frame.initial_energy)


def random_frames(scenario: Scenario, count: int, seed: int = 0) -> PricedFrames:
    """Frames like those that a scheduler meets: some bits are due, and some batteries are empty."""
    rng = np.random.default_rng(seed)
    shape = count, scenario.num_devices
    stored = scenario.per_device("battery_capacity") * rng.random(shape) * (rng.random(shape) < 0.8)
    frame = Frame(draw_channels(scenario, rng, count), BatteryState(stored, 0 * stored))
    amounts = rng.exponential(scenario.per_device("arrival_bits")[:, None], (*shape, 4))
    amounts *= rng.random(amounts.shape) < [0.2, 0.4, 0.7, 1]
    prices = rng.lognormal(np.log(4e-10), 0.8, amounts.shape)
    prices[..., 0] = scenario.drop_energy
    charge_prices = rng.uniform(0, 0.5, shape) * (rng.random((count, 1)) < 0.5)
    return PricedFrames(scenario, frame, amounts, prices, rng.uniform(0.5, 1.5, shape), charge_prices)


def conic_values(frames: PricedFrames, steering: Steering) -> Array:
    """The optima at fixed phases, from Clarabel."""
    scenario, frame = frames.scenario, frames.frame
    units = units_of(scenario)
    gains = power_gains(scenario, frame.channels, *steering)
    problems = Problems(*map(named, scaling.build(scenario, frame, gains, Goal())))
    # Where idling is the only point, Clarabel has no interior to work in. Such a frame gets energy, and counts as 0.
    stuck = np.array([cannot_start(devices) for devices in problems.devices])
    problems.devices["stored"][stuck] = 1
    data = coefficients(problems, ConicUnits(*np.ones((3, *problems.devices.shape))))
    allocation = Allocation(data, conic_form(problems.records), scenario.num_devices, active=True)
    amounts = frames.amounts.reshape(problems.devices.size, -1) / units.data
    served = cp.Variable(amounts.shape, nonneg=True)
    kept = cp.Variable(len(amounts), nonneg=True)
    constraints = [
        *allocation.constraints,
        served <= amounts,
        cp.sum(served, axis=1) <= allocation.bits,
        kept <= problems.records["battery_capacity"].ravel() / units.energy,
        kept <= data["stored"] + allocation.harvested - allocation.consumed,
    ]
    earned = cp.sum(cp.multiply(frames.prices.reshape(amounts.shape) * units.data / units.energy, served), axis=1)
    spent = cp.multiply(frames.energy_prices.ravel(), allocation.consumed)
    values = earned - spent + cp.multiply(frames.charge_prices.ravel(), kept)
    program = cp.Problem(cp.Maximize(cp.sum(values)), constraints)
    if not any(run_clarabel(program, {"max_step_fraction": step}).startswith("optimal") for step in (0.9, 0.7, 0.5)):
        raise SolverError("Clarabel found no optimum")
    return np.asarray(values.value.reshape(problems.devices.shape).sum(-1) * units.energy * ~stuck)


def many_start_values(frames: PricedFrames, starts: int) -> Array:
    """The best of exact solves at steerings with random weights, and of searches that also start from those."""
    rng = np.random.default_rng(1)
    weights = np.tile(rng.lognormal(0, 2, (starts, *frames.energy_prices.shape)), 2)
    steerings = [steer_channels(frames.scenario, frames.frame.channels, own) for own in weights]
    solutions = [frames.solve(fixed=steering) for steering in steerings]
    solutions += [frames.solve(starts=steerings[first : first + 4]) for first in range(0, starts, 4)]
    return np.max([frames.value(solution) for solution in solutions], axis=0)


def _conic_error(frames: PricedFrames) -> float:
    best = frames.solve()
    conic = conic_values(frames, Steering(best.decision.phases))
    return float(np.abs(frames.value(best)[conic > 0] / conic[conic > 0] - 1).max())


def priced_frames() -> Iterator[Row]:
    for name, fields in NETWORKS.items():
        scenario = Scenario(**fields)
        error = max(_conic_error(random_frames(scenario, 10, seed)) for seed in range(4))
        frames = random_frames(scenario, 256)
        share = frames.value(frames.solve()).sum() / many_start_values(frames, 40).sum()
        ours, oracle = race(frames.solve, partial(solve_oracle, scenario, frames.frame.channels), rounds=5)
        yield (
            f"solve_priced, {name}",
            f"within {error:.0e} of Clarabel; {share:.2%} of 40 more starts; "
            f"{ours / 256 * 1e6:.0f} µs for a frame, {ours / oracle:.2f} of the oracle's time",
        )


def random_episode(scenario: Scenario, seed: int) -> tuple[Channels, Array]:
    """Channels and arrivals, with no bursts and no movement."""
    rng = np.random.default_rng(seed)
    frames = scenario.num_frames
    channels = [draw_channels(scenario, rng, 1)]
    while len(channels) < frames:
        channels.append(fading_of(scenario)[0].follow(channels[-1], scenario.fading_correlation, rng))
    in_time = [takes_arrivals(scenario, number, frames) for number in range(frames)]
    return concatenate(channels), gamma_bits(scenario, scenario.per_device("arrival_bits"), rng, frames) * in_time


def hindsight_plans() -> Iterator[Row]:
    for frames, count in ((40, 8), (200, 1)):
        scenario = Scenario(num_frames=frames)
        episodes = [random_episode(scenario, seed) for seed in range(count)]
        solve_hindsight(scenario, episodes[0][0][-4:], episodes[0][1][-4:])  # compiles
        start = time.process_time()
        cost = sum(solve_hindsight(scenario, *episode).cost for episode in episodes)
        seconds = (time.process_time() - start) / count
        efficiency = sum(arrivals.sum() for _, arrivals in episodes) / cost
        yield f"solve_hindsight, {count} × {frames} frames", f"{efficiency / 1e9:.2f} Gbit/J; {seconds:.1f} s for each"


def lydroo_value(gains: Array, queue_mbit: Array, energy_queue: Array, offloads: Array) -> float:
    """Our optimum for one frame of LyDROO (Bi, Huang, Wang and Zhang, 2021), with its choice of who offloads."""
    count = len(gains)
    bandwidth = 2e6 / 1.1
    fields: dict[str, Any] = {
        "device_positions": [(k + 1, 1) for k in range(count)],
        "max_cpu_frequency": np.where(offloads, 0, 3e8),
    }
    scenario = Scenario(
        num_elements=0, bandwidth=bandwidth, noise_density=2e6 * 10**-20.4 / bandwidth, cycles_per_bit=100,
        active_circuit_power=0, initial_energy=1, battery_capacity=1, **fields,
    )  # fmt: skip
    none = np.zeros(0)
    no_cascade = np.zeros((count, 0))
    channels = Channels(np.zeros(count), none, no_cascade, np.sqrt(gains) * offloads, no_cascade, none)
    weights = 1.5 - np.arange(count) % 2 / 2
    offers = 1e6 * queue_mbit[:, None], 1e-6 * (queue_mbit + 20 * weights)[:, None], 10 * energy_queue
    solution = solve_priced(scenario, channels, *offers, max_transmit_power=0.1)
    return float(priced_value(scenario, solution.outcome, *offers))


def lydroo() -> Iterator[Row]:
    path = os.environ.get("LYDROO_DATA")
    if not path:
        advice = "not run: set LYDROO_DATA to your copy of result_10.mat from github.com/revenol/LyDROO"
        yield "LyDROO's stored optima", advice
        return
    data = loadmat(path)
    optima = data["objective"].ravel()
    rows = np.flatnonzero(optima > 0)[:1000]  # in the first frame all queues are empty
    columns = data["input_h"], data["data_queue"], data["energy_queue"], data["off_mode"] > 0
    error = max(abs(lydroo_value(*(column[row] for column in columns)) / optima[row] - 1) for row in rows)
    yield f"LyDROO's stored optima against solve_priced, {len(rows):,} frames", f"differ by at most {error:.0e}"


BENCHMARKS = {job.__name__: job for job in (priced_frames, hindsight_plans, lydroo)}
