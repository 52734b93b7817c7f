"""The compiled solver's two kernels, each of which solves one problem.

`solve_concave` runs the interior-point method, and Dinkelbach's method where EE needs it.

`solve_branching` is for a harvester that is convex below a threshold. It is branch and bound on each device's absorbed
share. On an interval, the curve's concave envelope gives a concave problem that bounds the optimum. A tangent to the
convex part lies under the curve, and gives a concave problem whose answers are feasible.
"""

import math

from baselines.allocation import offers
from baselines.allocation import problem as pr
from baselines.allocation.interior_point import NEGLIGIBLE_BITS, interior_point
from baselines.allocation.newton import linearise
from baselines.allocation.problem import AllocationTask, DeviceProblem, Devices, Solver
from baselines.allocation.workspace import MAX_OPEN, NU, Workspace
from rismec_env.arrays import Array
from rismec_env.devices import DeviceRecord
from rismec_env.devices.harvesters import convex_below, share_for
from rismec_env.devices.harvesters.harvester import MILLI
from rismec_env.devices.radio import nats
from rismec_env.jit import kernel, subroutine

# A gap that is small beside the bits can hide a far more efficient point that delivers little more than the demand.
# So such a point is looked for where the bits pass this multiple of the demand.
DEMAND_MULTIPLE = 1e3
DINKELBACH_STEPS = 20  # it converges faster than linearly, and takes about five

BRANCHING_GAP = 2e-4  # of the merit
TANGENTS = 4  # solves under the curve for each node, each with the tangents at the last one's answer
BRANCHES_TO_FEASIBLE = 40  # beyond the task's own, while no feasible point is known
LEAST_PART = 0.15  # of an interval that is split, so that both halves shrink


@subroutine
def _may_be_beaten(records: Array, devices: Devices, task: AllocationTask, space: Workspace, rise: float) -> bool:
    """After a solve for EE: whether its multipliers leave room for an EE that is higher by the share `rise`."""
    shared = space.shared[0]
    efficiency = shared.energy_weight
    shared.energy_weight *= 1 + rise
    surplus, _ = linearise(records, devices, task, space)
    shared.energy_weight = efficiency
    linearise(records, devices, task, space)
    return surplus > rise * shared.total_demand


@subroutine
def _dinkelbach(records: Array, devices: Devices, task: AllocationTask, space: Workspace, known: float) -> bool:
    """Dinkelbach's method, from the task's `energy_weight`. Returns whether it found the optimum, above `known`."""
    task.objective = pr.DINKELBACH_STEP
    task.warm = False
    converged = False
    for _ in range(DINKELBACH_STEPS):
        interior_point(records, devices, task, space)
        efficiency = (task.bits - task.penalty) / task.energy
        if task.status != pr.SOLVED or not efficiency > known:
            break
        converged = abs(efficiency - task.energy_weight) < 10 * task.tolerance * efficiency
        if converged:
            break
        task.energy_weight = efficiency
    task.objective = pr.EFFICIENCY
    return converged


@subroutine
def _most_bits(devices: Devices) -> float:
    """A bound on the weighted bits: each device spends all that it can have on each of its three ways at once."""
    total = 0.0
    for device in devices:
        supply = device.stored + device.full_harvest
        backscatter = nats(device.snr) * min(supply / device.backscatter_cost, 1.0)
        local = min((supply / device.cpu_cost) ** (1 / 3), device.cpu_limit)
        total += device.weight * (backscatter + nats(device.uplink * supply) + local)
    return total


@kernel
def solve_concave(records: Array, devices: Devices, task: AllocationTask, space: Workspace) -> None:
    """Solve one problem in place."""
    shared = space.shared[0]
    shared.total_demand = shared.total_supply = 0.0
    if task.objective == pr.PROFIT:
        if offers.set_limits(devices, space) > 0:
            interior_point(records, devices, task, space)
        else:
            pr.set_idle(devices, task)
            task.status = pr.SOLVED
        return
    for device in devices:
        shared.total_demand += device.weight * device.demand
        shared.total_supply += device.stored + device.full_harvest
    demand = shared.total_demand
    if task.softness == 0 and pr.cannot_start(devices):  # there is no interior point
        pr.set_idle(devices, task)
        task.status = pr.INFEASIBLE if demand > 0 else pr.SOLVED
        return
    interior_point(records, devices, task, space)
    if task.status == pr.NOT_CONVERGED and demand == 0 and _most_bits(devices) < NEGLIGIBLE_BITS:
        pr.set_idle(devices, task)
        task.status = pr.SOLVED
    if task.objective != pr.EFFICIENCY or demand == 0:
        return
    rise = max(pr.EFFICIENCY_ACCURACY, 100 * task.tolerance)  # which the solver can tell from no rise
    known = 0.0
    if task.status == pr.SOLVED:
        if task.bits < DEMAND_MULTIPLE * demand or not _may_be_beaten(records, devices, task, space, rise):
            return
        known = task.energy_weight
    elif task.status == pr.INFEASIBLE or not task.energy_weight > 0:
        return
    task.energy_weight *= 1 + rise  # a price that rules out the point with many bits
    if _dinkelbach(records, devices, task, space, known):
        return
    if known > 0:
        interior_point(records, devices, task, space)  # the first answer stands
    elif task.status == pr.SOLVED:
        task.status = pr.NOT_CONVERGED


@kernel
def solve_rows(solver: Solver, records: Array, devices: Array, tasks: Array, space: Workspace) -> None:
    for row in range(len(tasks)):
        solver(records[row % len(records)], devices[row], tasks[row], space)


@subroutine
def _bend(record: DeviceRecord, device: DeviceProblem) -> float:
    return min(convex_below(record, 0.0) / device.incident, 1.0)


@subroutine
def set_envelope(record: DeviceRecord, device: DeviceProblem, least: float, most: float) -> None:
    """A line from the interval's start to where it touches the curve, or to the interval's end."""
    device.least_absorbed = least
    device.most_absorbed = most
    device.line_end = 0.0
    low, high = min(_bend(record, device), most), most
    if low <= least:
        return
    start = pr.own_harvest(record, device, least)[0]
    for step in range(30 if low < high else 0):
        share = (low + high) / 2 if step else high
        value, slope, _ = pr.own_harvest(record, device, share)
        low, high = (share, high) if value - start <= slope * (share - least) else (low, share)
        if low == high:
            break
    device.line_slope = (pr.own_harvest(record, device, high)[0] - start) / (high - least)
    device.line_offset = start - device.line_slope * least
    device.line_end = high if high < most else 2.0


@subroutine
def set_tangent(record: DeviceRecord, device: DeviceProblem) -> None:
    """At the share that really gives the harvest which the last solve counted on."""
    counted = pr.own_harvest(record, device, 1 - device.rho)[0]
    share = share_for(record, device.incident, max(counted, 0.0) * MILLI)
    bend = _bend(record, device)
    device.least_absorbed = bend
    device.most_absorbed = 1.0
    device.line_end = 0.0
    if share < bend * (1 - 1e-6) or bend == 1:
        value, device.line_slope, _ = pr.own_harvest(record, device, share)
        device.least_absorbed = 0.0
        device.most_absorbed = bend
        device.line_end = 2.0
        device.line_offset = value - device.line_slope * share


@subroutine
def _most_overdrawn(records: Array, devices: Devices, space: Workspace) -> int:
    """The device that gains most from harvest which it does not really have, or −1 if all can pay."""
    worst = -1
    largest = 0.0
    for k in range(len(devices)):
        device = devices[k]
        absorbed = 1 - devices[k].rho
        counted = pr.own_harvest(records[k], device, absorbed)[0]
        line_end = device.line_end
        device.line_end = 0.0
        overstated_harvest = device.tb * (counted - pr.own_harvest(records[k], device, absorbed)[0])
        device.line_end = line_end
        overdrawn = overstated_harvest - max(space.pairs[k, NU].slack, 0.0) > 1e-7 * device.backscatter_cost * device.tb
        if overdrawn and device.nu * overstated_harvest > largest:
            worst = k
            largest = device.nu * overstated_harvest
    return worst


@kernel
def solve_branching(records: Array, devices: Devices, task: AllocationTask, space: Workspace) -> None:
    """Solve one problem in place, to within `BRANCHING_GAP` unless the task's branches run out first."""
    nodes = space.open_nodes
    count = len(devices)
    best = -math.inf
    waiting = 1
    solves = 0
    unsure = False
    for k in range(count):
        nodes[0, k].least = 0.0
        nodes[0, k].most = 1.0
        nodes[0, k].bound = math.inf
    while waiting and (
        solves < task.most_branches or (best == -math.inf and solves < BRANCHES_TO_FEASIBLE + task.most_branches)
    ):
        waiting -= 1
        node = nodes[waiting]
        if node[0].bound <= best + BRANCHING_GAP:
            continue
        for k in range(count):
            set_envelope(records[k], devices[k], node[k].least, node[k].most)
        bound = math.inf
        merit = -math.inf
        for step in range(1 + TANGENTS):
            task.warm = False
            solve_concave(records, devices, task, space)
            unsure |= step == 0 and task.status == pr.NOT_CONVERGED
            if task.most_branches == 0:
                return
            if task.status != pr.SOLVED:
                break
            previous = merit
            merit = pr.merit_of(task)[0]
            split = -1 if step else _most_overdrawn(records, devices, space)
            if split < 0 and merit > best:
                best = merit
                if solves == step == 0:
                    return
                for k in range(count):
                    space.best[k] = devices[k]
            if step == 0:
                bound = merit
                merit = -math.inf
                if split < 0 or bound <= best + BRANCHING_GAP:
                    break
                unsure |= waiting + 2 > MAX_OPEN
                if waiting + 2 <= MAX_OPEN:
                    least, most = node[split].least, node[split].most
                    margin = LEAST_PART * (most - least)
                    cut = min(max(1 - devices[split].rho, least + margin), most - margin)
                    for k in range(count):
                        node[k].bound = bound
                        nodes[waiting + 1][k] = node[k]
                    node[split].most = nodes[waiting + 1, split].least = cut
                    waiting += 2
            elif (
                bound <= best + BRANCHING_GAP
                or merit + (TANGENTS - step) * (merit - previous) < best + BRANCHING_GAP / 10
            ):
                break
            for k in range(count):
                set_tangent(records[k], devices[k])
        solves += 1
    if best == -math.inf:
        task.status = pr.NOT_CONVERGED if unsure or waiting else pr.INFEASIBLE
        return
    for k in range(count):
        devices[k] = space.best[k]
    solve_concave(records, devices, task, space)
