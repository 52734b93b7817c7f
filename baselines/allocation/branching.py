"""The allocation for a harvester that is convex below a threshold: branch and bound on each device's absorbed share.

On an interval, the curve's concave envelope gives a concave problem that bounds the optimum. A tangent to the convex
part lies under the curve, and gives a concave problem whose answers are feasible.
"""

import math

from baselines.allocation import problem as pr
from baselines.allocation.concave import solve_concave
from baselines.allocation.workspace import MAX_OPEN, NU, Workspace
from rismec_env.devices.harvesters import convex_below, share_for
from rismec_env.devices.harvesters.harvester import MILLI
from rismec_env.jit import Array, Record, kernel, subroutine

GAP = 2e-4  # of the merit
TANGENTS = 4  # solves under the curve for each node, each with the tangents at the last one's answer
BRANCHES_TO_FEASIBLE = 40  # beyond the task's own, while no feasible point is known
LEAST_PART = 0.15  # of an interval that is split, so that both halves shrink


@subroutine
def _bend(record: Record, device: Record) -> float:
    return min(convex_below(record, 0.0) / device.incident, 1.0)


@subroutine
def set_envelope(record: Record, device: Record, least: float, most: float) -> None:
    """A line from the interval's start to where it touches the curve, or to the interval's end."""
    device.least = least
    device.most = most
    device.knee = 0.0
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
    device.tilt = (pr.own_harvest(record, device, high)[0] - start) / (high - least)
    device.offset = start - device.tilt * least
    device.knee = high if high < most else 2.0


@subroutine
def set_tangent(record: Record, device: Record) -> None:
    """At the share that really gives the harvest which the last solve counted on."""
    counted = pr.own_harvest(record, device, 1 - device.rho)[0]
    share = share_for(record, device.incident, max(counted, 0.0) * MILLI)
    bend = _bend(record, device)
    device.least = bend
    device.most = 1.0
    device.knee = 0.0
    if share < bend * (1 - 1e-6) or bend == 1:
        value, device.tilt, _ = pr.own_harvest(record, device, share)
        device.least = 0.0
        device.most = bend
        device.knee = 2.0
        device.offset = value - device.tilt * share


@subroutine
def _most_overdrawn(records: Array, devices: Array, space: Workspace) -> int:
    """The device that gains most from harvest which it does not really have, or −1 if all can pay."""
    worst = -1
    largest = 0.0
    for k in range(len(devices)):
        device = devices[k]
        absorbed = 1 - devices[k].rho
        counted = pr.own_harvest(records[k], device, absorbed)[0]
        knee = device.knee
        device.knee = 0.0
        overstated_harvest = device.tb * (counted - pr.own_harvest(records[k], device, absorbed)[0])
        device.knee = knee
        overdrawn = (
            overstated_harvest - max(space.pairs[k, NU].true_z, 0.0) > 1e-7 * device.backscatter_cost * device.tb
        )
        if overdrawn and device.nu * overstated_harvest > largest:
            worst = k
            largest = device.nu * overstated_harvest
    return worst


@kernel
def solve_branching(records: Array, devices: Array, task: Record, space: Workspace) -> None:
    """Solve one problem in place, to within `GAP` unless the task's branches run out first."""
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
    while waiting and (solves < task.branches or (best == -math.inf and solves < BRANCHES_TO_FEASIBLE + task.branches)):
        waiting -= 1
        node = nodes[waiting]
        if node[0].bound <= best + GAP:
            continue
        for k in range(count):
            set_envelope(records[k], devices[k], node[k].least, node[k].most)
        bound = math.inf
        merit = -math.inf
        for step in range(1 + TANGENTS):
            task.warm = False
            solve_concave(records, devices, task, space)
            unsure |= step == 0 and task.status == pr.NOT_CONVERGED
            if task.branches == 0:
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
                if split < 0 or bound <= best + GAP:
                    break
                unsure |= waiting + 2 > MAX_OPEN
                if waiting + 2 <= MAX_OPEN:
                    least, most = node[split].least, node[split].most
                    margin = LEAST_PART * (most - least)
                    cut = min(max(1 - devices[split].rho, least + margin), most - margin)
                    for k in range(count):
                        node[k].bound = bound
                        nodes[waiting + 1, k] = node[k]
                    node[split].most = nodes[waiting + 1, split].least = cut
                    waiting += 2
            elif bound <= best + GAP or merit + (TANGENTS - step) * (merit - previous) < best + GAP / 10:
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
