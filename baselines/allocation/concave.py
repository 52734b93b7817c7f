"""The allocation for a concave harvester: the interior-point method, and Dinkelbach's method where EE needs it."""

from baselines.allocation import problem as pr
from baselines.allocation.interior_point import NEGLIGIBLE_BITS, interior_point
from baselines.allocation.linearisation import linearise
from baselines.allocation.problem import Solver
from baselines.allocation.workspace import Workspace
from rismec_env.devices.radio import nats
from rismec_env.jit import Array, Record, kernel, subroutine

# A gap that is small beside the bits can hide a far more efficient point that delivers little more than the demand.
# So such a point is looked for where the bits pass this multiple of the demand.
DEMAND_MULTIPLE = 1e3
DINKELBACH_STEPS = 20  # it converges faster than linearly, and takes about five


@subroutine
def _may_be_beaten(records: Array, devices: Array, task: Record, space: Workspace, demand: float, rise: float) -> bool:
    """After a solve for EE: whether its multipliers leave room for an EE that is higher by the share `rise`."""
    shared = space.shared[0]
    efficiency = shared.e0
    shared.e0 *= 1 + rise
    surplus, _ = linearise(records, devices, task, space)
    shared.e0 = efficiency
    linearise(records, devices, task, space)
    return surplus > rise * demand


@subroutine
def _dinkelbach(
    records: Array, devices: Array, task: Record, space: Workspace, demand: float, supply: float, known: float
) -> bool:
    """Dinkelbach's method, from the task's `energy_weight`. Returns whether it found the optimum, above `known`."""
    task.objective = pr.SURPLUS
    task.warm = False
    converged = False
    for _ in range(DINKELBACH_STEPS):
        interior_point(records, devices, task, space, demand, supply)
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
def _most_bits(devices: Array) -> float:
    """A bound on the weighted bits: each device spends all that it can have on each of its three ways at once."""
    total = 0.0
    for device in devices:
        supply = device.stored + device.full_harvest
        backscatter = nats(device.snr) * min(supply / device.backscatter_cost, 1.0)
        local = min((supply / device.cpu_cost) ** (1 / 3), device.cpu_limit)
        total += device.weight * (backscatter + nats(device.uplink * supply) + local)
    return total


@kernel
def solve_concave(records: Array, devices: Array, task: Record, space: Workspace) -> None:
    """Solve one problem in place."""
    demand = supply = 0.0
    for device in devices:
        demand += device.weight * device.demand
        supply += device.stored + device.full_harvest
    if task.softness == 0 and pr.cannot_start(devices):  # there is no interior point
        pr.set_idle(devices, task)
        task.status = pr.INFEASIBLE if demand > 0 else pr.SOLVED
        return
    interior_point(records, devices, task, space, demand, supply)
    if task.status == pr.NOT_CONVERGED and demand == 0 and _most_bits(devices) < NEGLIGIBLE_BITS:
        pr.set_idle(devices, task)
        task.status = pr.SOLVED
    if task.objective != pr.EFFICIENCY or demand == 0:
        return
    rise = max(pr.EFFICIENCY_ACCURACY, 100 * task.tolerance)  # which the solver can tell from no rise
    known = 0.0
    if task.status == pr.SOLVED:
        if task.bits < DEMAND_MULTIPLE * demand or not _may_be_beaten(records, devices, task, space, demand, rise):
            return
        known = task.energy_weight
    elif task.status == pr.INFEASIBLE or not task.energy_weight > 0:
        return
    task.energy_weight *= 1 + rise  # a price that rules out the point with many bits
    if _dinkelbach(records, devices, task, space, demand, supply, known):
        return
    if known > 0:
        interior_point(records, devices, task, space, demand, supply)  # the first answer stands
    elif task.status == pr.SOLVED:
        task.status = pr.NOT_CONVERGED


@kernel
def solve_rows(solver: Solver, records: Array, devices: Array, tasks: Array, space: Workspace) -> None:
    for row in range(len(tasks)):
        solver(records[row % len(records)], devices[row], tasks[row], space)
