"""An upper bound on what any phases can achieve."""

import math

import numpy as np

from baselines.allocation import problem as pr
from baselines.allocation import scaling
from baselines.allocation.scaling import NO_MARGINS, Margins
from baselines.allocation.solve import compiled_solver, run_compiled
from baselines.goals import Goal
from baselines.threads import map_rows
from rismec_env import Scenario
from rismec_env.devices.harvesters import harvester_of
from rismec_env.devices.harvesters.harvester import MILLI
from rismec_env.devices.scaled import units_of
from rismec_env.envs.frame import Frame
from rismec_env.jit import Array, kernel, named
from rismec_env.model import TOLERANCE
from rismec_env.propagation.antennas import largest_amplitudes
from rismec_env.propagation.gains import Cascades, squared

_SOLVER_SLACK = 1 + 1e-6
STRETCH = 1 / (1 - TOLERANCE)
ANGLES = 48
_COSINES, _SINES = (function(np.arange(ANGLES) * (2 * math.pi / ANGLES)) for function in (np.cos, np.sin))


@kernel
def best_gains(direct: Array, reflected: Array, sums: Array, gains: Array, products: Array) -> None:
    """Each link's largest power gain, and a bound on each device's |g|²·|h|² as a share of those two.

    With g and h divided by their largest magnitudes, |g| + |h| = max over ψ of |g + e^{jψ}·h| is at most the
    largest over ψ of Σ_n |c_g,n + e^{jψ}·c_h,n|, the direct link counting as one more term. That sum is a
    support function, so a grid of M angles misses its maximum by a factor of cos(π/M) at most. Lastly,
    |g|·|h| ≤ ((|g| + |h|)/2)².
    """
    (count, links, elements), devices = reflected.shape, products.shape[1]
    for row in range(count):
        for m in range(links):
            top = math.sqrt(squared(direct[row, m]))
            for n in range(elements):
                top += math.sqrt(squared(reflected[row, m, n]))
            gains[row, m] = top * top
        for k in range(devices):
            up, largest = devices + k, 0.0
            over_g, over_h = 1 / math.sqrt(gains[row, k] + 1e-300), 1 / math.sqrt(gains[row, up] + 1e-300)
            for at in range(ANGLES):
                sums[at] = 0.0
            for n in range(elements + 1):
                g = (reflected[row, k, n] if n < elements else direct[row, k]) * over_g
                h = (reflected[row, up, n] if n < elements else direct[row, up]) * over_h
                power, cross = squared(g) + squared(h), 2 * g.conjugate() * h
                for at in range(ANGLES):
                    sums[at] += math.sqrt(max(power + cross.real * _COSINES[at] - cross.imag * _SINES[at], 0.0))
            for at in range(ANGLES):
                largest = max(largest, sums[at])
            products[row, k] = max(min(largest / (2 * math.cos(math.pi / ANGLES)), 1.0), 0.5) ** 4


def loosen(problems: pr.Problems) -> None:
    """Make scaled problems admit whatever `simulate` accepts within its tolerance, at no less EE.

    Their frame is `STRETCH` times as long as the real one, and so a bound on their bits must be multiplied by it.
    """
    records, devices, _ = problems
    for name in ("snr", "uplink", "incident", "cpu_limit"):
        devices[name] *= STRETCH
    devices["full_harvest"] = harvester_of(records).power(named(records), devices["incident"]) / MILLI
    for name in ("backscatter_cost", "active_cost", "cpu_cost", "stored", "demand", "demand"):
        devices[name] /= STRETCH


def bounding_problems(
    scenario: Scenario, frame: Frame, gains: Array, goal: Goal, margins: Margins = NO_MARGINS
) -> pr.Problems:
    """A harvester that is not concave counts as its envelope."""
    bounded = goal if goal.objective == "efficiency" else Goal("throughput", goal.modes)
    problems = scaling.build(scenario, frame, gains, bounded, margins)
    problems.tasks["branches"] = 0
    return problems


def bound_unit(scenario: Scenario, goal: Goal) -> float:
    """From a bounding problem's scaled value to SI, with room for the solver's inexactness."""
    units = units_of(scenario)
    return float(_SOLVER_SLACK * units.data / (units.energy if goal.objective == "efficiency" else 1))


def upper_bound(
    scenario: Scenario, frame: Frame, cascades: Cascades | None, goal: Goal, margins: Margins = NO_MARGINS,
    tolerant: bool = False,
) -> Array:  # fmt: skip
    """The optimal EE (bit/J), or else throughput (bits), if every device had the surface to itself.

    It is 0 where that proves an outage. Both objectives grow with |g|², |h|² and |g|²·|h|², so a bound on each of
    the three bounds the optimum. The product has a bound of its own, because one θ cannot align both links.
    A `tolerant` bound also covers decisions that pass a constraint by as much as `simulate` allows.
    """
    count = len(frame.channels)
    gains, products = np.empty((count, 2 * scenario.num_devices)), np.ones((count, scenario.num_devices))
    if cascades is None:  # antennas
        gains[:] = np.add(*largest_amplitudes(frame.channels)) ** 2
    else:
        direct, reflected = cascades
        map_rows(
            lambda rows: best_gains(direct[rows], reflected[rows], np.empty(ANGLES), gains[rows], products[rows]),
            count,
            64,
        )
    problems = bounding_problems(scenario, frame, gains, goal, margins)
    problems.devices["snr"] *= products
    if tolerant:
        loosen(problems)
    run_compiled(compiled_solver(scenario), problems)
    tasks, unit = problems.tasks, bound_unit(scenario, goal) * STRETCH**tolerant
    with np.errstate(all="ignore"):
        bound = unit * tasks["bits"] / (tasks["energy"] if goal.objective == "efficiency" else 1)
    return np.where(tasks["status"] == pr.SOLVED, bound, np.where(tasks["status"] == pr.INFEASIBLE, 0.0, np.inf))
