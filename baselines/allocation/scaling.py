"""From a frame and a goal to scaled problems, and from their answers back to SI."""

from dataclasses import dataclass

import numpy as np

from baselines.allocation import problem as pr
from baselines.allocation.problem import Problems
from baselines.goals import Goal
from baselines.solution import Multipliers
from rismec_env import Channels, Decision, InputError, Scenario
from rismec_env.arrays import Array, is_tensor
from rismec_env.devices.scaled import scale_devices, units_of
from rismec_env.envs.frame import Frame
from rismec_env.objective import require_demand
from rismec_env.propagation.channels import as_batch, require_fit

TOLERANCE = 1e-8  # of the relative duality gap, and of the constraints
BRANCHES = 2000  # for a harvester that is not concave, after which the best point found stands


@dataclass(frozen=True)
class Margins:
    """Safety margins: an amplitude taken off each of the 2K links, and a share added to the demand."""

    backoff: Array | float = 0.0
    demand: float = 0.0


NO_MARGINS = Margins()


def checked_frame(scenario: Scenario, channels: Channels, goal: Goal, solver: str | None) -> Frame:
    """A user's channels as a batch, once they and the goal are known to fit the scenario.

    `solver` names one that knows only the paper's model.
    """
    require_fit(scenario, channels)
    if is_tensor(channels.g_pu):
        raise InputError("solvers take NumPy arrays: draw the channels from a seed, and use channels.to() for torch")
    if solver is not None:
        scenario.require_papers_model(solver, ": use solve_multistart")
    require_demand(scenario, goal.objective)
    if len(channels.batch_shape) > 1:
        raise InputError(f"solvers take one draw or one draw axis, not the axes {channels.batch_shape}")
    return Frame(as_batch(channels))


def device_problems(records: Array, gains: Array) -> Array:
    """(rows, K) of DEVICE_PROBLEM, from power gains of shape (rows, 2K)."""
    devices = scale_devices(records, gains, pr.DEVICE_PROBLEM)
    devices["most_absorbed"] = 1
    devices["energy_price"] = 1
    devices["power_limit"] = np.inf
    return devices


def build(scenario: Scenario, frame: Frame, gains: Array, goal: Goal, margins: Margins = NO_MARGINS) -> Problems:
    """From power gains of shape (rows, 2K)."""
    records = frame.records(scenario)
    devices = device_problems(records, gains)
    devices["aim"] = pr.FIRST_AIM
    devices["extra_energy"] = pr.EXTRA_ENERGY_SHARE * devices["backscatter_cost"]
    if margins.demand:
        devices["demand"] *= 1 + margins.demand
    if goal.modes == "backscatter":
        devices["cpu_limit"] = 0
    tasks = np.zeros(len(gains), pr.ALLOCATION_TASK)
    tasks["objective"] = goal.code
    tasks["radio_allowed"] = goal.modes == "hybrid"
    tasks["tolerance"] = TOLERANCE
    tasks["most_branches"] = BRANCHES
    if frame.utopia is not None and goal.alpha is not None:
        # A draw with no utopia is infeasible, whatever its weights.
        weights = np.array([goal.alpha, 1 - goal.alpha]) * units_of(scenario)[:2]
        tasks["bits_scale"], tasks["energy_scale"] = np.nan_to_num(weights / frame.utopia, nan=1.0).T
    return Problems(records, devices, tasks)


def decision_of(scenario: Scenario, phases: Array, devices: Array, beam: Array | None) -> Decision:
    units = units_of(scenario)
    allocation = {
        "backscatter_time": devices["tb"] * scenario.frame_duration,
        "active_time": devices["to"] * scenario.frame_duration,
        "reflection": devices["rho"].copy(),
        "transmit_power": devices["power"] * units.transmit_power,
        "cpu_frequency": np.minimum(devices["local"] * units.frequency, scenario.max_cpu_frequency),
    }
    return Decision.unchecked(phases, allocation, beam)


def multipliers_of(scenario: Scenario, goal: Goal, problems: Problems) -> Multipliers:
    _, devices, tasks = problems
    data, energy, _, _ = units_of(scenario)
    value = {pr.LEAST_ENERGY: energy, pr.TCHEBYCHEFF: 1.0}.get(goal.code, data)
    return Multipliers(
        bits=devices["omega"] * (value / data),
        energy=devices["nu"] * (value / energy),
        time=tasks["time_price"] * (value / scenario.frame_duration),
        bits_weight=tasks["bits_weight"] * (value / data),
        energy_weight=tasks["energy_weight"] * (value / energy),
    )
