"""Independent checks of the solvers. The tests run them small, and the benchmarks in full."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.optimize import differential_evolution

from baselines import Solution, solve_allocation
from rismec_env import Channels, Decision, Scenario, simulate
from rismec_env.arrays import Array

Problem = tuple[Scenario, Channels, dict[str, object]]


def random_problems(seed: int, scenarios: int, draws: int) -> Iterator[Problem]:
    """Batches with per-device parameters and power gains over eight orders of magnitude, for every goal in turn."""
    rng = np.random.default_rng(seed)
    objectives = ("efficiency", "throughput", "energy", "tchebycheff")
    goals = itertools.cycle(itertools.product(("hybrid", "backscatter_local", "backscatter"), objectives))
    for modes, objective in itertools.islice(goals, scenarios):
        devices = int(rng.integers(1, 7))

        def spread(low: float, high: float, shape: tuple[int, ...] = (devices,)) -> Array:
            return 10 ** rng.uniform(low, high, shape)

        fields = {
            "min_bits": spread(2.5, 4.7),
            "initial_energy": spread(-5, -2) * (rng.random(devices) > 0.3),
            "backscatter_circuit_power": spread(-5, -3),
            "active_circuit_power": spread(-4, -2),
            "capacitance": spread(-28, -25),
            "max_cpu_frequency": spread(7, 9),
            "harvester_a": rng.uniform(2.2, 2.8, devices),
            "bandwidth": spread(4.5, 6.5, ()),
            "frame_duration": spread(-0.5, 0.5, ()),
            "amplifier_efficiency": rng.uniform(0.3, 1),
        }
        scenario = Scenario(num_elements=0, device_positions=[(k + 1, 1) for k in range(devices)], **fields)  # type: ignore[arg-type]
        g = np.sqrt(spread(-8, 0, (draws, devices)))
        h = np.sqrt(spread(-9, -1, (draws, devices)))
        none = np.zeros((draws, 0))
        no_cascade = np.zeros((draws, devices, 0))
        alpha = rng.uniform(0.05, 0.95) if objective == "tchebycheff" else None
        yield (
            scenario,
            Channels(g, none, no_cascade, h, no_cascade, none),
            {"objective": objective, "modes": modes, "alpha": alpha},
        )


def value_of(solution: Solution, objective: object) -> Array:
    outcome = solution.outcome
    values = {"efficiency": outcome.energy_efficiency, "energy": outcome.consumed.sum(-1)}
    return np.asarray(values.get(str(objective), outcome.weighted_bits))


def kkt_residuals(scenario: Scenario, channels: Channels, solution: Solution, modes: object) -> Array:
    """For each feasible draw, the largest residual relative to the objective. It uses `simulate` alone.

    Complementary slackness is checked directly. For stationarity, no move of one variable may raise the Lagrangian.
    """
    prices = solution.multipliers
    decision = solution.decision
    duration = scenario.frame_duration
    assert prices is not None

    def terms(trial: Decision) -> Array:
        outcome = simulate(scenario, channels, trial)
        return np.array(
            [
                prices.bits_weight * outcome.weighted_bits,
                -prices.energy_weight * outcome.consumed.sum(-1),
                (prices.bits * (outcome.bits - scenario.per_device("min_bits"))).sum(-1),
                (prices.energy * (outcome.harvested + scenario.per_device("initial_energy") - outcome.consumed)).sum(
                    -1
                ),
                prices.time * (duration - (trial.backscatter_time + trial.active_time).sum(-1)),
            ]
        )

    optimum = terms(decision)
    worst = np.abs(optimum[2:]).max(0)
    limits = {"backscatter_time": duration, "reflection": 1.0}
    if modes != "backscatter":
        limits["cpu_frequency"] = np.inf
    if modes == "hybrid":
        limits |= {"active_time": duration, "transmit_power": np.inf}
    for (name, limit), k, factor in itertools.product(limits.items(), range(scenario.num_devices), (0, 0.9, 1.1, None)):
        moved = getattr(decision, name).copy()
        most = scenario.per_device("max_cpu_frequency")[k] if name == "cpu_frequency" else limit
        moved[:, k] = (
            min(most, 1e3 if name == "transmit_power" else most)
            if factor is None
            else np.minimum(factor * moved[:, k], most)
        )
        worst = np.maximum(worst, terms(Decision(**vars(decision) | {name: moved})).sum(0) - optimum.sum(0))
    signs = (prices.bits >= 0).all(-1) & (prices.energy >= 0).all(-1) & (prices.time >= 0)
    served = solution.feasible
    return np.where(signs[served], worst[served] / np.abs(optimum[:2]).sum(0)[served], np.inf)


def efficiency_at(scenario: Scenario, channels: Channels, phases: Array) -> Array:
    """The best EE of one draw at each row of `phases`, and 0 where infeasible."""
    return np.asarray(solve_allocation(scenario, channels, phases).outcome.energy_efficiency)


def exhaustive(scenario: Scenario, channels: Channels, levels: int) -> float:
    grid = itertools.product(np.arange(levels) * 2 * np.pi / levels, repeat=scenario.num_elements)
    return float(efficiency_at(scenario, channels, np.array(list(grid))).max())


def evolved(scenario: Scenario, channels: Channels, generations: int) -> float:
    def cost(columns: Array) -> Array:
        return -efficiency_at(scenario, channels, columns.T)

    bounds = [(-np.pi, 3 * np.pi)] * scenario.num_elements
    options = {"popsize": 5, "tol": 0, "polish": False, "vectorized": True, "updating": "deferred", "seed": 0}
    return float(-differential_evolution(cost, bounds, maxiter=generations, mutation=(0.4, 0.8), **options).fun)
