"""A primal-dual interior-point method for the allocation at fixed phases.

ρ, p and f follow from the multipliers in closed form, so the unknowns are the times and the multipliers. A
point counts as solved only when it is feasible and its duality gap is closed, and as infeasible only when the
dual bound proves it.
"""

import math

import numpy as np

from baselines.kernels import kernel
from baselines.kernels import newton as nw
from baselines.kernels import problem as pr
from baselines.kernels.linearisation import linearise
from rismec_env.jit import Array

# The shortfall objective gives bits this much weight, which keeps its multipliers from all going to 0.
ELASTIC_BITS_WEIGHT = 1e-7
# Rows of the workspace's pairs: the iterate, the slacks that it really has, a step, and a saved iterate.
X, Z, TRUE_Z, DX, DZ, TARGET, RHS, OVER_X, OVER_Z, WARM_X, WARM_Z = range(11)
Workspace = tuple[Array, Array, Array, Array]
# A warm start is the last iterate with at least this gap. A later one is too near the boundary to move.
WARM_GAP = 2e-3
# For each attempt: the least centring, the largest factor by which a price may move, and the iteration limit.
# The first one is the warm start's.
ATTEMPTS = ((0.0, 8.0, 12.0), (0.0, 8.0, 50.0), (0.2, 2.5, 150.0), (0.6, 1.4, 500.0))


@kernel
def _typical_efficiency(problem: Array) -> float:
    """A guess at bits per energy, which sets the scale of the starting multipliers."""
    bits, energy = pr.TINY, pr.TINY
    for k in range(len(problem)):
        device = problem[k]
        demand = max(device[pr.DEMAND], 1e-3)
        cost = device[pr.BACKSCATTER_COST] / math.log1p(device[pr.SNR])
        cost = min(cost, (device[pr.ACTIVE_COST] + 1 / device[pr.UPLINK]) / 2)
        if device[pr.CPU_LIMIT] > 0:
            cost = min(cost, 3 * device[pr.CPU_COST] * demand**2)
        bits += demand
        energy += demand * cost
    return bits / energy


@kernel
def _demand_and_supply(problem: Array) -> tuple[float, float]:
    demand, supply = pr.TINY, 0.0
    for k in range(len(problem)):
        demand += problem[k, pr.DEMAND]
        supply += problem[k, pr.STORED] + pr.harvest(problem[k, pr.SATURATION], problem[k, pr.INCIDENT])
    return demand, supply


@kernel
def _limited(step: float, value: float, change: float, factor: float) -> float:
    """Shorten `step` until `value` moves by at most `factor`: the closed forms are far from linear."""
    allowed = value * (factor - 1 if change > 0 else 1 - 1 / factor)
    return allowed / abs(change) if step * abs(change) > allowed else step


@kernel
def _start_cold(problem: Array, objective: int, active: bool, trade: tuple[float, float], space: Workspace) -> None:
    """Even times, and multipliers of the problem's own scale."""
    devices, time, (pairs, local, _, _) = len(problem), 4 * len(problem), space
    x, z, true_z = pairs[X], pairs[Z], pairs[TRUE_Z]
    typical, (demand, supply) = _typical_efficiency(problem), _demand_and_supply(problem)
    w0, e0, x[time], x[time + 1], x[time + 2] = 1.0, 0.0, 0.0, 0.0, 0.0
    if objective == pr.EFFICIENCY:
        e0 = typical
    elif objective == pr.LEAST_ENERGY:
        w0, e0 = 0.0, 1.0
    elif objective == pr.SHORTFALL:
        w0 = ELASTIC_BITS_WEIGHT / demand
    elif objective == pr.TCHEBYCHEFF:
        w0, e0, x[time + 1], x[time + 2] = trade[0] / 2, trade[1] / 2, 0.5, 0.5
    scale = 1 / demand if objective == pr.SHORTFALL else w0 + e0 / typical
    for k in range(devices):
        x[4 * k], x[4 * k + 1] = scale, scale * min(typical, devices * demand / supply + 0.1 * typical)
        x[4 * k + 2], x[4 * k + 3] = 0.8 / devices, 0.1 / devices if active else 0.0
    linearise(problem, 0.0, w0, e0, x, true_z, local)
    for k in range(devices):
        x[time] = max(x[time], -1.2 * true_z[4 * k + 2], -1.2 * true_z[4 * k + 3])
    x[time] += scale * demand
    for j in range(time + 3):
        z[j] = x[time] / devices / x[j] if x[j] > 0 else 1.0
    x[-1], z[-1] = w0, e0


@kernel
def _iterate(
    problem: Array, objective: int, trade: tuple[float, float], softness: float, tolerance: float,
    caution: tuple[float, float, float], space: Workspace, summary: Array,
) -> int:  # fmt: skip
    """Mehrotra's predictor and corrector, from the iterate in `space`."""
    devices, (least_centring, factor, limit), (pairs, local, system, work) = len(problem), caution, space
    time, size = 4 * devices, 4 * devices + 3
    x, z, true_z, dx, dz = pairs[X], pairs[Z], pairs[TRUE_Z], pairs[DX], pairs[DZ]
    target, rhs, over_x, over_z = pairs[TARGET], pairs[RHS], pairs[OVER_X], pairs[OVER_Z]
    elastic, balanced = objective == pr.SHORTFALL, objective == pr.TCHEBYCHEFF
    demand, supply = _demand_and_supply(problem)
    # The objective is w0·bits − e0·energy. Moving the trade-off u changes its weights at the rates dw and de.
    w0, e0 = x[-1], z[-1]
    dw, de = (-trade[0], trade[1]) if balanced else (0.0, 1.0 if objective == pr.EFFICIENCY else 0.0)
    count = 3 * devices + 1 + devices * (x[3] > 0) + 2 * balanced

    for _ in range(int(limit)):
        summary[pr.ITERATIONS] += 1
        bits, energy, penalty, bound, violation = linearise(problem, softness, w0, e0, x, true_z, local)
        size_of_value = 1e-2 + abs(bound) if elastic else w0 * bits + e0 * energy
        gap, imbalance = abs(bound - w0 * bits + e0 * energy + penalty), 0.0
        if objective == pr.EFFICIENCY:
            imbalance = bits - penalty - e0 * energy
        elif balanced:
            imbalance = 1 - trade[0] * bits - trade[1] * energy + z[time + 1] - z[time + 2]
            gap += x[time + 1] * z[time + 1] + x[time + 2] * z[time + 2]
        if not math.isfinite(gap):
            break
        if violation <= tolerance and gap + abs(imbalance) <= tolerance * size_of_value:
            summary[pr.LAMBDA], summary[pr.BITS_WEIGHT], summary[pr.ENERGY_WEIGHT] = x[time], w0, e0
            summary[pr.BITS], summary[pr.ENERGY], summary[pr.PENALTY] = bits, energy, penalty
            return pr.SOLVED
        # Any feasible point delivers the demand and spends at most the supply, so it would beat this bound.
        if not elastic and bound + 1e-9 * (x[time] + size_of_value) < w0 * demand - e0 * supply:
            return pr.INFEASIBLE

        centre = 0.0
        for j in range(size):
            target[j], over_x[j], over_z[j] = -x[j] * z[j], 1 / x[j] if x[j] > 0 else 0.0, 1 / z[j]
            centre += x[j] * z[j]
        if centre > WARM_GAP * size_of_value:
            x[-1], z[-1] = w0, e0
            for j in range(size + 1):
                pairs[WARM_X, j], pairs[WARM_Z, j] = x[j], z[j]

        closing = (-trade[0], -trade[1]) if balanced else (de, -de * e0)
        if objective == pr.EFFICIENCY:
            imbalance = min(imbalance, 2 * e0 * energy)  # early iterates overstate what is attainable
            if least_centring > 0:
                closing = (0.0, 0.0)  # Dinkelbach's update, which is slower and safer than Newton's
        nw.assemble(x, z, over_x, over_z, local, dw, de, closing, system)
        system[3, 3] += z[time + 1] * over_x[time + 1] + z[time + 2] * over_x[time + 2] if balanced else -energy

        step, du = 0.0, 0.0
        for corrector in range(2):
            for j in range(size):
                rhs[j] = z[j] - true_z[j] + target[j] * over_x[j] if x[j] > 0 else 0.0
            unbalanced = imbalance + target[time + 1] * over_x[time + 1] - target[time + 2] * over_x[time + 2]
            du = nw.direction(local, rhs, unbalanced, dw, de, closing, system, work, dx)
            dx[time + 1], dx[time + 2], fastest = -du * balanced, du * balanced, 1e-3
            for j in range(size):
                dz[j] = (target[j] - z[j] * dx[j]) * over_x[j]
                fastest = max(fastest, -dx[j] * over_x[j], -dz[j] * over_z[j])
            step = 1 / fastest  # where the first pair reaches its boundary
            if not corrector:
                step, reached = min(step, 1.0), 0.0
                for j in range(size):
                    reached += (x[j] + step * dx[j]) * (z[j] + step * dz[j])
                # The pairs must not close faster than the true gap does.
                floor = min(0.02 * (gap + min(max(violation, 0.0), 1.0) * size_of_value), centre)
                goal = max(centre * max((reached / centre) ** 2, least_centring), floor) / count
                second_order = step * step if least_centring == 0 else 0.0
                for j in range(size):
                    target[j] += goal - second_order * dx[j] * dz[j]

        step = min(1.0, step * (0.99 if least_centring == 0 else 0.9))
        if objective == pr.EFFICIENCY:
            step = _limited(step, e0, du, factor)
        for k in range(devices):
            step = _limited(step, w0 + x[4 * k], dw * du + dx[4 * k], factor)
            step = _limited(step, e0 + x[4 * k + 1], de * du + dx[4 * k + 1], factor)
        for j in range(size):
            x[j] += step * dx[j]
            z[j] += step * dz[j]
        w0, e0 = (trade[0] * x[time + 1], trade[1] * x[time + 2]) if balanced else (w0, e0 + step * de * du)
    return pr.NOT_CONVERGED


@kernel
def new_workspace(devices: int) -> Workspace:
    """The last column of the pairs holds the objective's two weights."""
    return (
        np.zeros((WARM_Z + 1, 4 * devices + 4)),
        np.empty((devices, nw.COLUMNS)),
        np.empty((4, 5)),
        np.empty((4, 5)),
    )


@kernel
def solve(
    problem: Array, objective: int, active: bool, trade: tuple[float, float], softness: float, tolerance: float,
    warm: bool, space: Workspace, point: Array, summary: Array,
) -> int:  # fmt: skip
    """Solve one problem into `point` and `summary`, more cautiously at each attempt.

    `trade` is (α/R*, β/E*) for the Tchebycheff objective. A `softness` above 0 makes the demands elastic: missing
    the share s of one costs s²/(2·softness). With `warm`, `space` has just solved a nearby problem of the same kind.
    """
    summary[pr.ITERATIONS], pairs, local = 0, space[0], space[1]
    for attempt in range(0 if warm else 1, len(ATTEMPTS)):
        if attempt:
            _start_cold(problem, objective, active, trade, space)
        for j in range(pairs.shape[1]):
            if attempt:
                pairs[WARM_X, j], pairs[WARM_Z, j] = pairs[X, j], pairs[Z, j]
            pairs[X, j], pairs[Z, j] = pairs[WARM_X, j], pairs[WARM_Z, j]
        status = _iterate(problem, objective, trade, softness, tolerance, ATTEMPTS[attempt], space, summary)
        if status != pr.NOT_CONVERGED:
            break
    for k in range(len(problem)):
        point[k, pr.OMEGA], point[k, pr.NU] = pairs[X, 4 * k], pairs[X, 4 * k + 1]
        point[k, pr.TB], point[k, pr.TO] = pairs[X, 4 * k + 2], pairs[X, 4 * k + 3]
        point[k, pr.RHO], point[k, pr.POWER], point[k, pr.LOCAL] = (
            local[k, nw.RHO],
            local[k, nw.POWER],
            local[k, nw.LOCAL],
        )
    return status


@kernel
def solve_rows(
    problems: Array, trades: Array, objective: int, active: bool, tolerance: float
) -> tuple[Array, Array, Array]:
    count, devices = problems.shape[:2]
    status, points, summaries = np.empty(count, np.int64), np.zeros((count, devices, 7)), np.zeros((count, 7))
    softness, space = 1.0 if objective == pr.SHORTFALL else 0.0, new_workspace(devices)
    warm = count < 0  # False, but not a literal, for which numba would compile the solver a second time
    for row in range(count):
        trade = (trades[row, 0], trades[row, 1])
        status[row] = solve(
            problems[row],
            objective,
            active,
            trade,
            softness,
            tolerance,
            warm,
            space,
            points[row],
            summaries[row],
        )
    return status, points, summaries
