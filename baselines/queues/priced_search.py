"""The search for the phases of a frame at given prices.

Every start ascends on a relaxation with no limit on energy, which is cheap and overstates what phases are worth. The
ends are then solved exactly, the best first, for as long as one of them may still win.

In the relaxation each device's energy has a fixed price ν in place of its constraint, and backscatter reflects
everything. Only the frame's time then couples the devices, so a search over its price λ solves the problem.
"""

import math
from typing import NamedTuple

import numpy as np

from baselines.allocation import offers
from baselines.allocation import problem as pr
from baselines.allocation.compiled import solve_concave
from baselines.allocation.problem import AllocationTask, DeviceProblem, Devices, Problems, Solver
from baselines.allocation.solve import kernel_pointer
from baselines.allocation.workspace import CHARGE, Offer, Workspace, new_workspace
from baselines.phases.climb import ascend
from baselines.phases.merit import (
    SLOPE,
    Buffers,
    PhaseSearch,
    Subproblem,
    copy_point,
    element_count,
    evaluate,
    links_of,
    new_buffers,
)
from baselines.phases.moves import move_elements
from rismec_env import Channels, Scenario
from rismec_env.arrays import Array
from rismec_env.devices.cpu import cpu_power
from rismec_env.devices.radio import cheapest_rate, nats
from rismec_env.devices.scaled import TINY
from rismec_env.jit import Records, RecordTable, kernel, loose_subroutine, subroutine
from rismec_env.propagation.antennas import Arrays, draw_of
from rismec_env.propagation.gains import Cascades
from rismec_env.propagation.surface import nearest_level

MAX_CUTS = 20
TOP_POWER = 1e3  # mW: the most that a radio sends with here, even if its energy is free

# These are shares of a problem's turnover, which is mostly the cost of its energy. The profit would be a poor measure:
# bits that are due have so high a price that it hides all else.
RELAXED_TOLERANCE = 1e-3
TOLERANCE = 1e-6
RELAXED_PRECISION = 2e-3  # an ascent stops where its next step predicts less
PRECISION = 1e-2
MAX_RELAXATION_GAP = 0.15  # where it overstates by more, energy is scarce, and the starts ascend on the exact problem
LEAST_PRECISION = 1e-4  # this one is a share of the profit


@subroutine
def _price_energy(devices: Devices, offers: RecordTable[Offer]) -> None:
    """Energy is worth its charge price, unless the battery is about to be full."""
    for k in range(len(devices)):
        room = offers[k, CHARGE].amount - devices[k].battery
        devices[k].nu = offers[k, CHARGE].price if room > devices[k].backscatter_cost else 0.0


@loose_subroutine
def _best_response(device: DeviceProblem, offers: Records[Offer], time_price: float) -> tuple[float, float]:
    """Write the device's best use of a channel whose time has a price. Returns its profit and its time."""
    energy_price = device.energy_price + device.nu + TINY
    rate = device.backscatter_rate
    cost = (device.slot_cost + time_price) / rate
    active = False
    if device.power_limit > 0:
        fixed = energy_price * device.active_cost + time_price
        if fixed < min(cost, offers[0].price) * device.top_active_rate:
            active_rate = min(cheapest_rate(fixed * device.uplink / energy_price), device.top_active_rate)
            power = math.expm1(active_rate) / device.uplink
            if energy_price * power + fixed < cost * active_rate:
                active = True
                rate = active_rate
                cost = (energy_price * power + fixed) / rate
                device.power = power

    offered = served = local = earned = 0.0
    for offer in offers[:CHARGE]:
        if offer.amount > 0 and served == offered:
            offered += offer.amount
            local = max(local, min(offered, pr.best_local(device, max(min(offer.price, cost), TINY), energy_price)))
            reached = offered if offer.price > cost else max(served, local)
            earned += offer.price * (reached - served)
            served = reached
    time = (served - local) / rate
    device.tb = 0.0 if active else time
    device.to = time if active else 0.0
    device.omega = cost
    spent = cost * (served - local) + energy_price * cpu_power(device.cpu_cost, local)
    return earned - spent, time


@loose_subroutine
def _dual(devices: Devices, offers: RecordTable[Offer], time_price: float) -> tuple[float, float]:
    """The most profit at this price of time, and its slope in that price."""
    value = time_price
    spare = 1.0
    for k in range(len(devices)):
        profit, time = _best_response(devices[k], offers[k], time_price)
        value += profit
        spare -= time
    return value, spare


@loose_subroutine
def _solve_relaxed(devices: Devices, task: AllocationTask, offers: RecordTable[Offer]) -> None:
    """Write the profit and the turnover, and enough of the point for the profit's slopes in the gains."""
    _price_energy(devices, offers)
    harvest_worth = kept = 0.0
    for device in devices:
        harvest_worth += device.nu * device.full_harvest
    low = high = 0.0
    charger = 0
    for k in range(len(devices)):
        device = devices[k]
        device.rho = 1.0
        device.top_active_rate = nats(device.uplink * min(device.power_limit, TOP_POWER))
        device.backscatter_rate = nats(device.snr)
        device.slot_cost = (device.energy_price + device.nu) * device.backscatter_cost
        device.slot_cost -= harvest_worth - device.nu * device.full_harvest
        if -device.slot_cost > low:  # a slot pays for itself by what the others harvest
            low = -device.slot_cost
            charger = k
        high = max(high, offers[k, 0].price * max(device.backscatter_rate, device.top_active_rate))
        kept += offers[k, CHARGE].price * (device.battery if device.nu > 0 else offers[k, CHARGE].amount)

    time_price = low
    value, spare = _dual(devices, offers, low)
    if spare < 0:
        high += low
        low_value, low_spare = value, spare
        high_value, high_spare = _dual(devices, offers, high)
        _remember(devices)
        for _ in range(MAX_CUTS):  # where the tangents at both ends meet
            time_price = (low_value - high_value + high_spare * high - low_spare * low) / (high_spare - low_spare)
            least = high_value + high_spare * (time_price - high)
            value, spare = _dual(devices, offers, time_price)
            if spare < 0:
                low, low_value, low_spare = time_price, value, spare
            else:
                high, high_value, high_spare = time_price, value, spare
                _remember(devices)
            if value - least <= task.tolerance * time_price:
                break
        if spare >= 0:
            _dual(devices, offers, low)
        share = high_spare / (high_spare - low_spare)
        for device in devices:  # a mixture of both ends fills the frame
            device.tb += (1 - share) * (device.tb_at_high_price - device.tb)
            device.to += (1 - share) * (device.to_at_high_price - device.to)
    elif low > 0:
        devices[charger].tb += spare

    task.profit = value + kept
    task.turnover = TINY + time_price
    for device in devices:
        task.turnover += device.energy_price * (device.backscatter_cost * device.tb + device.active_cost * device.to)
    task.bits_weight = 0.0
    task.status = pr.SOLVED


@kernel
def solve_relaxed(records: Array, devices: Devices, task: AllocationTask, space: Workspace) -> None:
    _solve_relaxed(devices, task, space.offers)


@subroutine
def _remember(devices: Devices) -> None:
    """Keep the times at a price that leaves part of the frame unused."""
    for device in devices:
        device.tb_at_high_price = device.tb
        device.to_at_high_price = device.to


class Offers(NamedTuple):
    """Scaled, and of shape (rows, K, J + 1): each device's bits by falling price, then the energy to keep."""

    amounts: Array
    prices: Array

    def rows(self, rows: slice) -> "Offers":
        return Offers(self.amounts[rows], self.prices[rows])


class Ends(NamedTuple):
    """Where one frame's ascents ended."""

    points: Array  # (starts, size of a point)
    profits: Array  # (starts,): the relaxation's
    turnovers: Array
    best: Devices  # the exact allocation at the best point
    time_price: Array  # (1,), there


@subroutine
def _profit_at(search: PhaseSearch, subproblem: Subproblem, point: Array) -> float:
    """It is 0 where the solver fails."""
    return math.exp(evaluate(search, subproblem, point, search.work[SLOPE]))


@subroutine
def _ascend(search: PhaseSearch, subproblem: Subproblem, point: Array, precision: float) -> float:
    """Ascend in place, and end on the surface's levels if it has any. Returns the profit."""
    merit = ascend(search, subproblem, point, precision, -math.inf)
    if search.records[0].phase_bits == 0 or element_count(search) == 0:
        return math.exp(merit)
    for n in range(element_count(search)):
        point[n] = nearest_level(search.records[0], point[n])
    move_elements(search, point)
    return _profit_at(search, subproblem, point)


@subroutine
def _ascend_relaxed(search: PhaseSearch, starts: Array, ends: Ends, point: Array) -> None:
    """Fill in the ends, and leave the best one in `point`."""
    relaxed = Subproblem(pr.PROFIT, 0.0, RELAXED_TOLERANCE)
    best = 0.0
    for start in range(len(starts)):
        end = ends.points[start]
        copy_point(starts[start], end)
        profit = _profit_at(search, relaxed, end)
        ends.profits[start] = _ascend(search, relaxed, end, RELAXED_PRECISION * search.task.turnover / profit)
        ends.turnovers[start] = search.task.turnover
        if ends.profits[start] > best:
            best = ends.profits[start]
            copy_point(end, point)


@subroutine
def _try_exactly(search: PhaseSearch, end: Array, precision: float, best: float, point: Array, ends: Ends) -> float:
    """Ascend from `end`, and keep it with its allocation if it passes the profit `best`. Returns the best profit.

    At an infinite `precision`, `end` is only solved.
    """
    exact = Subproblem(pr.PROFIT, 0.0, TOLERANCE)
    search.state.last_solved = -1
    profit = _ascend(search, exact, end, precision) if precision < math.inf else _profit_at(search, exact, end)
    if not profit > best:
        return best
    copy_point(end, point)
    for k in range(len(ends.best)):
        ends.best[k] = search.devices[k]
    ends.time_price[0] = search.task.time_price
    return profit


@subroutine
def _choose_exactly(search: PhaseSearch, starts: Array, ends: Ends, point: Array) -> None:
    best = 0.0
    last_tried = math.inf
    energy_is_scarce = False
    for _ in range(len(starts)):
        chosen = 0
        for start in range(len(starts)):
            if ends.profits[start] > ends.profits[chosen]:
                chosen = start
        profit = ends.profits[chosen]
        margin = PRECISION * ends.turnovers[chosen]
        ends.profits[chosen] = 0.0
        if energy_is_scarce or (best > 0 and profit < best + margin):
            break
        if profit < last_tried - margin:  # else it is the peak that was just tried
            # An end that is on the levels already would only lose by being rounded again.
            precision = math.inf if search.records[0].phase_bits > 0 else margin / profit + LEAST_PRECISION
            best = _try_exactly(search, ends.points[chosen], precision, best, point, ends)
            energy_is_scarce = best == 0 or best < profit - MAX_RELAXATION_GAP * search.task.turnover
            last_tried = profit
    if energy_is_scarce:
        precision = min(PRECISION * search.task.turnover / (best + TINY), PRECISION)
        for start in range(len(starts)):
            copy_point(starts[start], ends.points[start])
            best = _try_exactly(search, ends.points[start], precision, best, point, ends)
    if best == 0:
        search.task.status = pr.NOT_CONVERGED
        return
    search.task.status = pr.SOLVED
    search.task.time_price = ends.time_price[0]
    for k in range(len(ends.best)):
        search.devices[k] = ends.best[k]


@kernel
def _search_rows(
    relaxed: Solver, exact: Solver, problems: Problems, offered: Offers, cascades: Cascades, antennas: Arrays | None,
    starts: Array, buffers: Buffers, ends: Ends, points: Array,
) -> None:  # fmt: skip
    space, backoff, links, notes, work, states = buffers
    state = states[0]
    state.objective = pr.PROFIT
    state.known_peak = -math.inf
    for row in range(len(points)):
        records = problems.records[row % len(problems.records)]
        devices, task = problems.devices[row], problems.tasks[row]
        own = Cascades(cascades.direct[row], cascades.reflected[row])
        arrays = None if antennas is None else draw_of(antennas, row)
        offers.load(devices, task, offered.amounts[row], offered.prices[row], space)
        state.last_solved = -1
        search = PhaseSearch(relaxed, records, devices, task, space, own, arrays, backoff, links, notes, work, state)
        _ascend_relaxed(search, starts[row], ends, points[row])
        search = PhaseSearch(exact, records, devices, task, space, own, arrays, backoff, links, notes, work, state)
        _choose_exactly(search, starts[row], ends, points[row])


def search_priced(scenario: Scenario, channels: Channels, problems: Problems, offered: Offers, starts: Array) -> Array:
    """The best point for each draw, from `starts` (rows, count, size). Its allocation is left in `problems`."""
    _, count, size = starts.shape
    buffers = new_buffers(scenario, size, offers=offered.prices.shape[-1])
    best = np.zeros(scenario.num_devices, pr.DEVICE_PROBLEM)
    ends = Ends(np.empty((count, size)), np.empty(count), np.empty(count), best, np.zeros(1))
    points = starts[:, 0].copy()
    solvers = kernel_pointer(solve_relaxed), kernel_pointer(solve_concave)
    _search_rows(*solvers, problems, offered, *links_of(scenario, channels), starts, buffers, ends, points)
    return points


@kernel
def _allocate_rows(solver: Solver, problems: Problems, offered: Offers, space: Workspace) -> None:
    for row in range(len(problems.tasks)):
        devices, task = problems.devices[row], problems.tasks[row]
        offers.load(devices, task, offered.amounts[row], offered.prices[row], space)
        solver(problems.records[row % len(problems.records)], devices, task, space)


def allocate_priced(problems: Problems, offered: Offers) -> None:
    """Solve in place, at the gains that the problems hold."""
    problems.tasks["objective"] = pr.PROFIT
    problems.tasks["tolerance"] = TOLERANCE
    _allocate_rows(kernel_pointer(solve_concave), problems, offered, new_workspace(*offered.prices.shape[1:]))
