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
# For each attempt: the least centring, the largest factor by which a price may move, and the iteration limit.
ATTEMPTS = ((0.0, 8.0, 50.0), (0.2, 2.5, 150.0), (0.6, 1.4, 500.0))


@kernel
def _typical_efficiency(problem: Array) -> float:
    """A guess at bits per energy, which sets the scale of the starting multipliers."""
    bits, energy = pr.TINY, pr.TINY
    for device in problem:
        demand = max(device[pr.DEMAND], 1e-3)
        cost = device[pr.BACKSCATTER_COST] / math.log1p(device[pr.SNR])
        cost = min(cost, (device[pr.ACTIVE_COST] + 1 / device[pr.UPLINK]) / 2)
        if device[pr.CPU_LIMIT] > 0:
            cost = min(cost, 3 * device[pr.CPU_COST] * demand**2)
        bits += demand
        energy += demand * cost
    return bits / energy


@kernel
def _step_length(x: Array, z: Array, dx: Array, dz: Array) -> float:
    """The step at which the first pair reaches its boundary."""
    inverse = 1e-3
    for j in range(len(x)):
        if x[j] > 0:
            inverse = max(inverse, -dx[j] / x[j], -dz[j] / z[j])
    return 1 / inverse


@kernel
def _limited(step: float, value: float, change: float, factor: float) -> float:
    """Shorten `step` until `value` moves by at most `factor`: the closed forms are far from linear."""
    allowed = value * (factor - 1 if change > 0 else 1 - 1 / factor)
    return min(step, allowed / abs(change)) if change != 0 else step


@kernel
def _attempt(
    problem: Array, objective: int, active: bool, trade: tuple[float, float], softness: float, tolerance: float,
    caution: tuple[float, float, float], point: Array, summary: Array,
) -> int:  # fmt: skip
    devices, (least_centring, factor, limit) = len(problem), caution
    time, size = 4 * devices, 4 * devices + 3
    pairs = np.zeros((7, size))
    x, z, true_z, dx, dz, target, rhs = pairs[0], pairs[1], pairs[2], pairs[3], pairs[4], pairs[5], pairs[6]
    local, system, work = np.empty((devices, 17)), np.empty((4, 5)), np.empty((4, 5))
    elastic, balanced = objective == pr.SHORTFALL, objective == pr.TCHEBYCHEFF

    # The objective is w0·bits − e0·energy. Moving the trade-off u changes its weights at the rates dw and de.
    typical = _typical_efficiency(problem)
    demand, supply = pr.TINY, 0.0
    for device in problem:
        demand += device[pr.DEMAND]
        supply += device[pr.STORED] + pr.harvest(device[pr.SATURATION], device[pr.INCIDENT])
    w0, e0, dw, de = 1.0, 0.0, 0.0, 0.0
    if objective == pr.EFFICIENCY:
        e0, de = typical, 1.0
    elif objective == pr.LEAST_ENERGY:
        w0, e0 = 0.0, 1.0
    elif elastic:
        w0 = ELASTIC_BITS_WEIGHT / demand
    elif balanced:
        w0, e0, dw, de = trade[0] / 2, trade[1] / 2, -trade[0], trade[1]
        x[time + 1], x[time + 2] = 0.5, 0.5
    scale = 1 / demand if elastic else w0 + e0 / typical
    for k in range(devices):
        x[4 * k], x[4 * k + 1] = scale, scale * min(typical, devices * demand / supply + 0.1 * typical)
        x[4 * k + 2], x[4 * k + 3] = 0.8 / devices, 0.1 / devices if active else 0.0
    x[time] = 0.0
    bits, energy, penalty, bound, violation = linearise(problem, softness, w0, e0, x, true_z, point, local)
    for k in range(devices):
        x[time] = max(x[time], -1.2 * true_z[4 * k + 2], -1.2 * true_z[4 * k + 3])
    x[time] += scale * demand
    count, spread = 0, x[time] / devices
    for j in range(size):
        z[j] = spread / x[j] if x[j] > 0 else 1.0
        count += x[j] > 0

    for _ in range(int(limit)):
        summary[pr.ITERATIONS] += 1
        bits, energy, penalty, bound, violation = linearise(problem, softness, w0, e0, x, true_z, point, local)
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

        closing = (-trade[0], -trade[1]) if balanced else (de, -de * e0)
        if objective == pr.EFFICIENCY:
            imbalance = min(imbalance, 2 * e0 * energy)  # early iterates overstate what is attainable
            if least_centring > 0:
                closing = (0.0, 0.0)  # Dinkelbach's update, which is slower and safer than Newton's
        system[:] = 0.0
        for k in range(devices):
            nw.factorise(x, z, local, k)
            full = local[k, nw.HARVEST]
            nw.add_response(system, 0, nw.respond(local, k, 0.0, 0.0, -1.0, 0.0, 0.0, 0.0), full, closing)
            nw.add_response(system, 1, nw.respond(local, k, 0.0, 0.0, 0.0, -1.0, 0.0, 0.0), full, closing)
            nw.add_response(system, 2, nw.respond(local, k, 0.0, -full, 0.0, 0.0, 0.0, 0.0), full, closing)
            nw.add_response(system, 3, nw.respond(local, k, 0.0, 0.0, 0.0, 0.0, dw, de), full, closing)
        system[0, 2] -= 1
        system[1, 0] += 1
        system[1, 1] -= 1
        system[2, 1] -= z[time] / x[time]
        system[3, 3] += z[time + 1] / x[time + 1] + z[time + 2] / x[time + 2] if balanced else -energy
        centre = 0.0
        for j in range(size):
            target[j] = -x[j] * z[j]
            centre += x[j] * z[j] / count

        step, du = 0.0, 0.0
        for corrector in range(2):  # Mehrotra's predictor, then his corrector
            for j in range(size):
                rhs[j] = z[j] - true_z[j] + target[j] / x[j] if x[j] > 0 else 0.0
            system[0, 4], system[1, 4], system[2, 4], system[3, 4] = 0.0, 0.0, rhs[time], imbalance
            if balanced:
                system[3, 4] += target[time + 1] / x[time + 1] - target[time + 2] / x[time + 2]
            for k in range(devices):
                at = 4 * k
                response = nw.respond(local, k, rhs[at], rhs[at + 1], rhs[at + 2], rhs[at + 3], 0.0, 0.0)
                nw.add_response(system, 4, response, local[k, nw.HARVEST], closing)
            nw.solve_coupling(system, work)
            dnet, dprice, dbeacon, du = -work[0, 4], -work[1, 4], -work[2, 4], -work[3, 4]
            for k in range(devices):
                at = 4 * k
                spare = rhs[at + 1] - local[k, nw.HARVEST] * dbeacon
                tb, to = rhs[at + 2] - dnet, rhs[at + 3] - dprice
                dx[at], dx[at + 1], dx[at + 2], dx[at + 3], _, _ = nw.respond(
                    local, k, rhs[at], spare, tb, to, dw * du, de * du
                )
            dx[time], dx[time + 1], dx[time + 2] = dprice, -du * balanced, du * balanced
            for j in range(size):
                dz[j] = (target[j] - z[j] * dx[j]) / x[j] if x[j] > 0 else 0.0
            step = _step_length(x, z, dx, dz)
            if not corrector:
                step = min(step, 1.0)
                reached = 0.0
                for j in range(size):
                    reached += (x[j] + step * dx[j]) * (z[j] + step * dz[j]) / count
                # The pairs must not close faster than the true gap does.
                floor = min(0.02 * (gap + min(max(violation, 0.0), 1.0) * size_of_value) / count, centre)
                goal = max(centre * max((reached / centre) ** 2, least_centring), floor)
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
def solve(
    problem: Array, objective: int, active: bool, trade: tuple[float, float], softness: float, tolerance: float,
    point: Array, summary: Array,
) -> int:  # fmt: skip
    """Solve one problem into `point` and `summary`, more cautiously at each attempt.

    `trade` is (α/R*, β/E*) for the Tchebycheff objective. A `softness` above 0 makes the demands elastic: missing
    the share s of one costs s²/(2·softness).
    """
    summary[:] = 0.0
    status = pr.NOT_CONVERGED
    for caution in ATTEMPTS:
        if status == pr.NOT_CONVERGED:
            status = _attempt(problem, objective, active, trade, softness, tolerance, caution, point, summary)
    return status


@kernel
def solve_rows(
    problems: Array, trades: Array, objective: int, active: bool, tolerance: float
) -> tuple[Array, Array, Array]:
    count, devices = problems.shape[:2]
    status, points, summaries = np.empty(count, np.int64), np.zeros((count, devices, 7)), np.empty((count, 7))
    softness = 1.0 if objective == pr.SHORTFALL else 0.0
    for row in range(count):
        trade = (trades[row, 0], trades[row, 1])
        status[row] = solve(problems[row], objective, active, trade, softness, tolerance, points[row], summaries[row])
    return status, points, summaries
