"""An upper bound on what any phases can achieve."""

import math

import numpy as np

from baselines.allocation import scaling
from baselines.allocation.duality import proven_bounds
from baselines.allocation.scaling import NO_MARGINS, Margins
from baselines.allocation.solve import compiled_solver, run_compiled
from baselines.goals import Goal
from baselines.threads import map_rows
from rismec_env import Scenario
from rismec_env.arrays import Array
from rismec_env.devices.harvesters import harvested_power
from rismec_env.devices.harvesters.harvester import MILLI
from rismec_env.devices.scaled import units_of
from rismec_env.envs.frame import Frame
from rismec_env.jit import kernel
from rismec_env.outcome import TOLERANCE
from rismec_env.propagation.antennas import largest_amplitudes
from rismec_env.propagation.gains import Cascades, squared

BOUNDED = ("efficiency", "throughput")  # the objectives that have a bound
ROUNDED_UP = 1 + 1e-10  # covers the rounding in a sum over the elements
STRETCH = 1 / (1 - TOLERANCE)
ANGLES = 48  # the grid then loosens the bound on a product by under 1%
_COSINES, _SINES = (function(np.arange(ANGLES) * (2 * math.pi / ANGLES)) for function in (np.cos, np.sin))


@kernel
def best_gains(direct: Array, reflected: Array, sums: Array, gains: Array, products: Array) -> None:
    """Each link's largest power gain, and a bound on each device's |g|²·|h|² as a share of those two.

    With g and h divided by their largest magnitudes, |g| + |h| = max over ψ of |g + e^{jψ}·h| is at most the
    largest over ψ of Σ_n |c_g,n + e^{jψ}·c_h,n|, the direct link counting as one more term. That sum is a
    support function, so a grid of M angles misses its maximum by a factor of cos(π/M) at most. Lastly,
    |g|·|h| ≤ ((|g| + |h|)/2)².
    """
    count, links, elements = reflected.shape
    devices = products.shape[1]
    for row in range(count):
        for m in range(links):
            top = math.sqrt(squared(direct[row, m]))
            for n in range(elements):
                top += math.sqrt(squared(reflected[row, m, n]))
            gains[row, m] = top * top
        for k in range(devices):
            up = devices + k
            largest = 0.0
            over_g = 1 / math.sqrt(gains[row, k] + 1e-300)
            over_h = 1 / math.sqrt(gains[row, up] + 1e-300)
            for at in range(ANGLES):
                sums[at] = 0.0
            for n in range(elements + 1):
                g = (reflected[row, k, n] if n < elements else direct[row, k]) * over_g
                h = (reflected[row, up, n] if n < elements else direct[row, up]) * over_h
                power = squared(g) + squared(h)
                cross = 2 * g.conjugate() * h
                for at in range(ANGLES):
                    sums[at] += math.sqrt(max(power + cross.real * _COSINES[at] - cross.imag * _SINES[at], 0.0))
            for at in range(ANGLES):
                largest = max(largest, sums[at])
            products[row, k] = max(min(largest / (2 * math.cos(math.pi / ANGLES)), 1.0), 0.5) ** 4


@kernel
def loosen(records: Array, devices: Array) -> None:
    """Make rows of scaled devices admit whatever `simulate` accepts within its tolerance, at no less EE.

    The frame, the beacon's power and the CPU's speed grow by `STRETCH`. Demands and consumption shrink by it.
    Dividing all times by `STRETCH` brings the frame back to 1. Bits and energy, being linear in the times, are then
    counted in units of the longer frame. So stored energy and demands are divided once more, and EE stays as it is.
    """
    for row in range(len(devices)):
        for k in range(devices.shape[1]):
            device = devices[row, k]
            device.snr *= STRETCH
            device.uplink *= STRETCH
            device.incident *= STRETCH
            device.cpu_limit *= STRETCH
            device.full_harvest = harvested_power(records[row % len(records), k], device.incident) / MILLI
            device.backscatter_cost /= STRETCH
            device.active_cost /= STRETCH
            device.cpu_cost /= STRETCH
            device.stored /= STRETCH
            device.demand /= STRETCH**2  # once for the tolerance, and once for the longer frame that it is counted in


def loosened_unit(scenario: Scenario, goal: Goal) -> float:
    """From a loosened problem's EE or bits to SI."""
    units = units_of(scenario)
    return float(units.data / units.energy if goal.objective == "efficiency" else units.data * STRETCH)


def upper_bound(
    scenario: Scenario, frame: Frame, cascades: Cascades | None, goal: Goal, margins: Margins = NO_MARGINS
) -> Array:
    """An EE (bit/J), or for other objectives a throughput (bits), that no decision which `simulate` accepts passes.

    It holds within the goal's modes, and for the demands as `margins` raises them. It is 0 for a proven outage, and
    infinite where nothing is proven.

    Every device gets the surface to itself: both objectives grow with |g|², |h|² and |g|²·|h|², so a bound on each of
    the three bounds the optimum. The product has a bound of its own, because one θ cannot align both links. The solver
    only proposes the multipliers.
    """
    gains, products = _largest_gains(scenario, frame, cascades)
    efficiency = goal.objective == "efficiency"
    bounded = goal if efficiency else Goal("throughput", goal.modes)
    problems = scaling.build(scenario, frame, gains, bounded, margins)
    problems.tasks["most_branches"] = 0  # a harvester that is not concave counts as its envelope
    problems.devices["snr"] *= products
    loosen(problems.records, problems.devices)
    run_compiled(compiled_solver(scenario), problems)
    bounds = np.empty(len(gains))
    proven_bounds(*problems, bounds)
    return bounds * loosened_unit(scenario, bounded)


def _largest_gains(scenario: Scenario, frame: Frame, cascades: Cascades | None) -> tuple[Array, Array]:
    """`best_gains` for a batch. With antennas there are no `cascades`, and the product gets no bound of its own."""
    count = len(frame.channels)
    products = np.ones((count, scenario.num_devices))
    if cascades is None:
        return ROUNDED_UP * np.add(*largest_amplitudes(frame.channels)) ** 2, products
    gains = np.empty((count, 2 * scenario.num_devices))

    def run(rows: slice) -> None:
        best_gains(cascades.direct[rows], cascades.reflected[rows], np.empty(ANGLES), gains[rows], products[rows])

    map_rows(run, count, grain=64)
    return ROUNDED_UP * gains, products
