"""A primal-dual interior-point method for the allocation at fixed gains.

ρ, p and f follow from the multipliers in closed form, so the unknowns are the times and the multipliers. A
point counts as solved only when it is feasible and its duality gap is closed, and as infeasible only when the
dual bound proves it.
"""

import math
from typing import Any

from baselines.allocation import newton
from baselines.allocation import problem as pr
from baselines.allocation.linearisation import linearise
from baselines.allocation.workspace import BITS_SIDE, ENERGY_SIDE, LAMBDA, NU, OMEGA, TB, TO, Workspace
from rismec_env.devices.cpu import cpu_power
from rismec_env.devices.radio import nats
from rismec_env.devices.scaled import TINY
from rismec_env.jit import Array, kernel, loose_subroutine, subroutine

# The shortfall objective gives bits this much weight, which keeps its multipliers from all going to 0.
ELASTIC_BITS_WEIGHT = 1e-7
# A warm start is the last iterate with at least this gap. A later one is too near the boundary to move.
WARM_GAP = 2e-3
# For each attempt: the least centring, the largest factor by which a price may move, and the iteration limit.
# The first one is the warm start's.
ATTEMPTS = ((0.0, 8.0, 12), (0.0, 8.0, 50), (0.2, 2.5, 150), (0.6, 1.4, 500))


@subroutine
def _limited(step: float, value: float, change: float, factor: float) -> float:
    """Shorten `step` until `value` moves by at most `factor`: the closed forms are far from linear."""
    allowed = value * (factor - 1 if change > 0 else 1 - 1 / factor)
    return allowed / abs(change) if step * abs(change) > allowed else step


@subroutine
def _start_cold(devices: Array, task: Any, space: Workspace, demand: float, supply: float) -> float:
    """Even times, and multipliers of the problem's own scale, which a guess at bits per energy sets."""
    count, pairs, shared, last = len(devices), space.pairs, space.shared[0], space.pairs[-1]
    bits, energy = TINY, TINY
    for k in range(count):
        device = devices[k]
        wanted = max(device.demand, 1e-3)
        cost = min(device.backscatter_cost / nats(device.snr), (device.active_cost + 1 / device.uplink) / 2)
        bits += device.weight * wanted
        energy += min(wanted * cost, 3 * cpu_power(device.cpu_cost, wanted) if device.cpu_limit > 0 else math.inf)
    typical, shared.w0, shared.e0 = bits / energy, 1.0, 0.0
    last[BITS_SIDE].x = last[ENERGY_SIDE].x = 0.5 if task.objective == pr.TCHEBYCHEFF else 0.0
    if task.objective == pr.EFFICIENCY:
        shared.e0 = typical
    elif task.objective == pr.LEAST_ENERGY:
        shared.w0, shared.e0 = 0.0, 1.0
    elif task.objective == pr.SHORTFALL:
        shared.w0 = ELASTIC_BITS_WEIGHT / demand
    elif task.objective == pr.TCHEBYCHEFF:
        shared.w0, shared.e0 = task.bits_trade / 2, task.energy_trade / 2
    scale = 1 / demand if task.objective == pr.SHORTFALL else shared.w0 + shared.e0 / typical
    for k in range(count):
        pairs[k, OMEGA].x, pairs[k, NU].x = (
            scale * devices[k].weight,
            scale * min(typical, count * demand / supply + 0.1 * typical),
        )
        pairs[k, TB].x, pairs[k, TO].x = 0.8 / count, 0.1 / count if task.active else 0.0
    last[LAMBDA].x = 0.0
    return scale * demand


@subroutine
def _centre(space: Workspace, margin: float) -> None:
    """After a linearisation at the cold start: a price of time above every slot's worth, and even products."""
    pairs, last, count, price = space.pairs, space.pairs[-1], len(space.linear), 0.0
    for k in range(count):
        price = max(price, -1.2 * min(pairs[k, TB].true_z, pairs[k, TO].true_z))
    last[LAMBDA].x = price + margin
    for pair in pairs.flat:
        pair.z = last[LAMBDA].x / count / pair.x if pair.x > 0 else 1.0
    _keep_for_warm_start(space)


@subroutine
def _keep_for_warm_start(space: Workspace) -> None:
    shared = space.shared[0]
    shared.warm_w0, shared.warm_e0 = shared.w0, shared.e0
    for pair in space.pairs.flat:
        pair.warm_x, pair.warm_z = pair.x, pair.z


@loose_subroutine
def _step(
    task: Any, space: Workspace, imbalance: float, size: float, least_goal: float, centring: float, factor: float
) -> None:
    """Mehrotra's predictor and corrector. The pairs' products do not close below `least_goal` in all.

    `size` is that of the objective.
    """
    pairs, shared, count = space.pairs, space.shared[0], len(space.linear)
    bits_side, energy_side, balanced = pairs[-1, BITS_SIDE], pairs[-1, ENERGY_SIDE], task.objective == pr.TCHEBYCHEFF
    centre, used = 0.0, 0
    for pair in pairs.flat:
        pair.target, pair.over_x, pair.over_z = -pair.x * pair.z, 1 / pair.x if pair.x > 0 else 0.0, 1 / pair.z
        centre -= pair.target
        used += pair.x > 0
    if centre > WARM_GAP * size:
        _keep_for_warm_start(space)
    pivot = bits_side.z * bits_side.over_x + energy_side.z * energy_side.over_x if balanced else -task.energy
    newton.assemble(space, pivot)

    step, du = 0.0, 0.0
    for corrector in range(2):
        for pair in pairs.flat:
            pair.rhs = pair.z - pair.true_z + pair.target * pair.over_x if pair.x > 0 else 0.0
        du = newton.direction(
            space, imbalance + bits_side.target * bits_side.over_x - energy_side.target * energy_side.over_x
        )
        bits_side.dx, energy_side.dx, fastest = -du * balanced, du * balanced, 1e-3
        for pair in pairs.flat:
            pair.dz = (pair.target - pair.z * pair.dx) * pair.over_x
            fastest = max(fastest, max(-pair.dx * pair.over_x, -pair.dz * pair.over_z))
        step = 1 / fastest  # where the first pair reaches its boundary
        if not corrector:
            step, reached = min(step, 1.0), 0.0
            for pair in pairs.flat:
                reached += (pair.x + step * pair.dx) * (pair.z + step * pair.dz)
            goal = max(centre * max((reached / centre) ** 2, centring), min(least_goal, centre)) / used
            second_order = step * step if centring == 0 else 0.0
            for pair in pairs.flat:
                pair.target += goal - second_order * pair.dx * pair.dz

    step = min(1.0, step * (0.99 if centring == 0 else 0.9))
    if task.objective == pr.EFFICIENCY:
        step = _limited(step, shared.e0, du, factor)
    for k in range(count):
        weight, omega = space.linear[k].weight, pairs[k, OMEGA]
        step = _limited(step, weight * shared.w0 + omega.x, weight * shared.dw * du + omega.dx, factor)
        step = _limited(step, shared.e0 + pairs[k, NU].x, shared.de * du + pairs[k, NU].dx, factor)
    for pair in pairs.flat:
        pair.x += step * pair.dx
        pair.z += step * pair.dz
    if balanced:
        shared.w0, shared.e0 = task.bits_trade * bits_side.x, task.energy_trade * energy_side.x
    else:
        shared.e0 += step * shared.de * du


@kernel
def solve_concave(records: Array, devices: Array, task: Any, space: Workspace) -> None:
    """Solve one problem in place, more cautiously at each attempt."""
    shared, bits_side, energy_side = space.shared[0], space.pairs[-1, BITS_SIDE], space.pairs[-1, ENERGY_SIDE]
    elastic, balanced = task.objective == pr.SHORTFALL, task.objective == pr.TCHEBYCHEFF
    demand, supply = TINY, 0.0
    for k in range(len(devices)):
        demand += devices[k].weight * devices[k].demand
        supply += devices[k].stored + devices[k].full_harvest
    shared.dw, shared.de = (
        (-task.bits_trade, task.energy_trade) if balanced else (0.0, 1.0 * (task.objective == pr.EFFICIENCY))
    )
    for attempt in range(0 if task.warm else 1, len(ATTEMPTS)):
        centring, factor, limit = ATTEMPTS[attempt]
        if task.warm and attempt == 1 < shared.last_attempt:  # it has just failed on a nearby problem
            continue
        if attempt:
            shared.last_attempt = attempt
            margin = _start_cold(devices, task, space, demand, supply)
            linearise(records, devices, task, space)
            _centre(space, margin)
        shared.w0, shared.e0 = shared.warm_w0, shared.warm_e0
        for pair in space.pairs.flat:
            pair.x, pair.z = pair.warm_x, pair.warm_z
        for _ in range(limit):
            bound, violation = linearise(records, devices, task, space)
            gained, spent = shared.w0 * task.bits, shared.e0 * task.energy
            size = 1e-2 + abs(bound) if elastic else gained + spent
            gap, imbalance = abs(bound - gained + spent + task.penalty), 0.0
            shared.closing_bits, shared.closing_energy = 0.0, 0.0
            if task.objective == pr.EFFICIENCY:
                imbalance = min(
                    task.bits - task.penalty - spent, 2 * spent
                )  # early iterates overstate what is attainable
                if centring == 0:  # else Dinkelbach's update, which is slower and safer than Newton's
                    shared.closing_bits, shared.closing_energy = 1.0, -shared.e0
            elif balanced:
                shared.closing_bits, shared.closing_energy = -task.bits_trade, -task.energy_trade
                imbalance = (
                    1 - task.bits_trade * task.bits - task.energy_trade * task.energy + bits_side.z - energy_side.z
                )
                gap += bits_side.x * bits_side.z + energy_side.x * energy_side.z
            if not math.isfinite(gap):
                break
            if violation <= task.tolerance and gap + abs(imbalance) <= task.tolerance * size:
                task.status = pr.SOLVED
                return
            # Any feasible point delivers the demand and spends at most the supply, so it would beat this bound.
            if not elastic and bound + 1e-9 * (task.time_price + size) < shared.w0 * demand - shared.e0 * supply:
                task.status = pr.INFEASIBLE
                return
            # The pairs must not close faster than the true gap does.
            _step(task, space, imbalance, size, 0.02 * (gap + min(max(violation, 0.0), 1.0) * size), centring, factor)
    task.status = pr.NOT_CONVERGED


@kernel
def solve_rows(solver: Any, records: Array, devices: Array, tasks: Array, space: Workspace) -> None:
    for row in range(len(tasks)):
        solver(records[row % len(records)], devices[row], tasks[row], space)
