"""Between SI and the scaled units of `baselines.kernels.problem`."""

import math
from dataclasses import dataclass

import numpy as np

from baselines.goals import MODES, Goal
from baselines.kernels import problem as pr
from baselines.solution import Multipliers
from rismec_env import Channels, InputError, Scenario
from rismec_env.channels import as_batch, require_fit
from rismec_env.frame import Frame
from rismec_env.jit import Array
from rismec_env.kernels.physics import MILLI
from rismec_env.model import frame_bounds
from rismec_env.rewards import require_demand


@dataclass(frozen=True)
class Margins:
    """Safety margins: an amplitude taken off each of the 2K links, and a share added to the demand."""

    backoff: Array | float = 0.0
    demand: float = 0.0


NO_MARGINS = Margins()


def checked_frame(scenario: Scenario, channels: Channels, goal: Goal) -> Frame:
    """A user's channels as a batch, once they and the goal are known to fit the scenario."""
    require_fit(scenario, channels)
    require_demand(scenario, goal.objective)
    if len(channels.batch_shape) > 1:
        raise InputError(f"solvers take one draw or one draw axis, not the axes {channels.batch_shape}")
    return Frame(as_batch(channels))


def units(scenario: Scenario) -> tuple[float, float]:
    """The scaled units of data, in bits, and of energy, in joules."""
    return scenario.bandwidth * scenario.frame_duration / math.log(2), MILLI * scenario.frame_duration


def build(scenario: Scenario, frame: Frame, gains: Array, goal: Goal, margins: Margins = NO_MARGINS) -> Array:
    """Scaled problems from power gains of shape (rows, 2K)."""
    stored, demand = frame_bounds(scenario, (len(gains),), frame.initial_energy, frame.min_bits)
    demand = demand * (1 + margins.demand)
    return pr.build_problems(scenario._table, gains, stored, demand, MODES.index(goal.modes))


def trades(scenario: Scenario, goal: Goal, utopia: Array | None, count: int) -> Array:
    """(α/R*, β/E*) in scaled units. A draw with no utopia is infeasible, whatever its weights."""
    if utopia is None or goal.alpha is None:
        return np.ones((count, 2))
    return np.nan_to_num(np.array([goal.alpha, 1 - goal.alpha]) * units(scenario) / utopia, nan=1.0)


def plan_in_si(scenario: Scenario, points: Array) -> Array:
    """(tb, to, ρ, p, f) as (5, rows, K)."""
    duration, power = scenario.frame_duration, MILLI * scenario.amplifier_efficiency
    frequency = scenario.bandwidth * scenario.cycles_per_bit / math.log(2)
    factors = np.array([duration, duration, 1.0, power, frequency])
    plan = np.ascontiguousarray(np.moveaxis(points[..., : pr.OMEGA] * factors, -1, 0))
    np.minimum(plan[4], scenario.max_cpu_frequency, out=plan[4])
    return plan


def multipliers_in_si(scenario: Scenario, goal: Goal, points: Array, summaries: Array) -> Multipliers:
    data, energy = units(scenario)
    value = {pr.LEAST_ENERGY: energy, pr.TCHEBYCHEFF: 1.0}.get(goal.code, data)
    return Multipliers(
        bits=points[..., pr.OMEGA] * (value / data),
        energy=points[..., pr.NU] * (value / energy),
        time=summaries[:, pr.LAMBDA] * (value / scenario.frame_duration),
        bits_weight=summaries[:, pr.BITS_WEIGHT] * (value / data),
        energy_weight=summaries[:, pr.ENERGY_WEIGHT] * (value / energy),
    )
