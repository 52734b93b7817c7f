"""The allocation for a harvester that is convex below a threshold: branch and bound on each device's absorbed share.

On an interval, the curve's concave envelope gives a concave problem that bounds the optimum. A tangent to the convex
part lies under the curve, and gives a concave problem whose answers are feasible.
"""

import math
from typing import Any

from baselines.allocation import problem as pr
from baselines.allocation.interior_point import solve_concave
from baselines.allocation.workspace import MAX_OPEN, NU, Workspace
from rismec_env.devices.harvesters import convex_below, share_for
from rismec_env.devices.harvesters.harvester import MILLI
from rismec_env.jit import Array, kernel, subroutine

GAP = 2e-4  # of the merit
TANGENTS = 4


@subroutine
def _bend(record: Any, device: Any) -> float:
    return min(convex_below(record, 0.0) / device.incident, 1.0)


@subroutine
def set_envelope(record: Any, device: Any, least: float, most: float) -> None:
    """A line from the interval's start to where it touches the curve, or to the interval's end."""
    device.least, device.most, device.knee = least, most, 0.0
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
    device.offset, device.knee = start - device.tilt * least, high if high < most else 2.0


@subroutine
def _set_tangent(record: Any, device: Any) -> None:
    """At the share that really gives the harvest which the last solve counted on."""
    counted = pr.own_harvest(record, device, 1 - device.rho)[0]
    share, bend = share_for(record, device.incident, max(counted, 0.0) * MILLI), _bend(record, device)
    device.least, device.most, device.knee = bend, 1.0, 0.0
    if share < bend * (1 - 1e-6) or bend == 1:
        value, device.tilt, _ = pr.own_harvest(record, device, share)
        device.least, device.most, device.knee, device.offset = 0.0, bend, 2.0, value - device.tilt * share


@subroutine
def _most_overdrawn(records: Array, devices: Array, space: Workspace) -> int:
    """The device that gains most from harvest which it does not really have, or −1 if all can pay."""
    worst, largest = -1, 0.0
    for k in range(len(devices)):
        device, absorbed = devices[k], 1 - devices[k].rho
        counted, knee, device.knee = pr.own_harvest(records[k], device, absorbed)[0], device.knee, 0.0
        phantom = device.tb * (counted - pr.own_harvest(records[k], device, absorbed)[0])
        device.knee = knee
        overdrawn = phantom - max(space.pairs[k, NU].true_z, 0.0) > 1e-7 * device.backscatter_cost * device.tb
        if overdrawn and device.nu * phantom > largest:
            worst, largest = k, device.nu * phantom
    return worst


@kernel
def solve_branching(records: Array, devices: Array, task: Any, space: Workspace) -> None:
    """Solve one problem in place, to within `GAP` unless the task's branches run out first."""
    nodes, count, best, waiting, solves, unsure = space.open_nodes, len(devices), -math.inf, 1, 0, False
    for k in range(count):
        nodes[0, k].least, nodes[0, k].most, nodes[0, k].bound = 0.0, 1.0, math.inf
    while waiting and (solves < task.branches or (best == -math.inf and solves < 40 + task.branches)):
        waiting -= 1
        node = nodes[waiting]
        if node[0].bound <= best + GAP:
            continue
        for k in range(count):
            set_envelope(records[k], devices[k], node[k].least, node[k].most)
        bound, merit = math.inf, -math.inf
        for step in range(1 + TANGENTS):
            task.warm = False
            solve_concave(records, devices, task, space)
            unsure |= step == 0 and task.status == pr.NOT_CONVERGED
            if task.branches == 0:
                return
            if task.status != pr.SOLVED:
                break
            previous, merit = merit, pr.merit_of(task)[0]
            split = -1 if step else _most_overdrawn(records, devices, space)
            if split < 0 and merit > best:
                best = merit
                if solves == step == 0:
                    return
                for k in range(count):
                    space.best[k] = devices[k]
            if step == 0:
                bound, merit = merit, -math.inf
                if split < 0 or bound <= best + GAP:
                    break
                unsure |= waiting + 2 > MAX_OPEN
                if waiting + 2 <= MAX_OPEN:
                    least, most = node[split].least, node[split].most
                    cut = min(max(1 - devices[split].rho, 0.85 * least + 0.15 * most), 0.15 * least + 0.85 * most)
                    for k in range(count):
                        node[k].bound = bound
                        nodes[waiting + 1, k] = node[k]
                    node[split].most = nodes[waiting + 1, split].least = cut
                    waiting += 2
            elif bound <= best + GAP or merit + (TANGENTS - step) * (merit - previous) < best + GAP / 10:
                break
            for k in range(count):
                _set_tangent(records[k], devices[k])
        solves += 1
    if best == -math.inf:
        task.status = pr.NOT_CONVERGED if unsure or waiting else pr.INFEASIBLE
        return
    for k in range(count):
        devices[k] = space.best[k]
    solve_concave(records, devices, task, space)
