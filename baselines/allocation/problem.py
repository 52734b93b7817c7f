"""The allocation problem at fixed gains, in the units of `rismec_env.devices.scaled`, and its closed forms.

The closed forms are Theorems 1–3, with the corrections that docs/paper.md lists. They maximise
w·bits − e·consumed + ν·harvested, where w is the worth of a device's bit and e the cost of its energy. docs/oracle.md
defines the terms.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from rismec_env.arrays import Array
from rismec_env.devices import DeviceRecord, cpu
from rismec_env.devices.harvesters import closed_absorption, frame_harvest, harvest_slopes, harvested_power
from rismec_env.devices.harvesters.harvester import MILLI
from rismec_env.devices.radio import nats_slope
from rismec_env.devices.scaled import TINY, ScaledDevice
from rismec_env.jit import Columns, Records, named, record_of, subroutine
from rismec_env.objective import Problem

Solver: TypeAlias = Callable[..., None]  # a kernel that solves one problem: (records, devices, task, workspace)

# The objectives that users choose from.
EFFICIENCY = Problem.EFFICIENCY.value
THROUGHPUT = Problem.THROUGHPUT.value
LEAST_ENERGY = Problem.LEAST_ENERGY.value
TCHEBYCHEFF = Problem.NEAREST_TO_UTOPIA.value  # the least of the larger of two weighted distances
# Those that serve only inside the solvers.
SHORTFALL = max(Problem) + 1  # the least ½·Σ(missing share of the demand)²
DINKELBACH_STEP = SHORTFALL + 1  # the most bits − η·energy, with η in `energy_weight`
PROFIT = DINKELBACH_STEP + 1  # a frame at given prices: what `solve_priced` maximises

NOT_CONVERGED, SOLVED, INFEASIBLE = range(3)
EFFICIENCY_ACCURACY = 1e-5  # the share by which a solved problem's EE may lie under its optimum
# A search for phases starts with this aim, so that it ends inside the feasible region.
FIRST_AIM = 1.003
# And with this share of a frame's backscatter energy: a network that can pay for nothing has no interior point.
EXTRA_ENERGY_SHARE = 1e-6
# In the search for ρ, Newton's method may cycle. After the first number of steps, bisection takes the rest.
_NEWTON_STEPS, _ABSORPTION_STEPS = 25, 60


class DeviceProblem(ScaledDevice):
    """One device's data, and its part of the answer."""

    # The answer.
    tb: float  # backscatter time
    to: float  # active time
    rho: float  # reflection coefficient
    power: float
    local: float  # bits that the CPU computes
    omega: float  # Ω, the multiplier of its demand
    nu: float  # ν, the multiplier of its energy constraint
    bits: float
    consumed: float
    # The range of the absorbed share 1 − ρ. Below `line_end`, a line stands in for a curve that is not concave.
    least_absorbed: float
    most_absorbed: float
    line_end: float
    line_offset: float
    line_slope: float
    # Where demands are penalised and not imposed.
    aim: float  # a multiple of its demand
    extra_energy: float
    # For PROFIT. Other objectives have the price 1, and no limit.
    energy_price: float
    power_limit: float
    battery: float  # Q. `stored` is then the part of it that an iterate does not keep
    # For the relaxation of PROFIT.
    backscatter_rate: float
    top_active_rate: float
    slot_cost: float  # of a whole frame of backscatter, less the worth of what the others harvest in it
    tb_at_high_price: float
    to_at_high_price: float


class AllocationTask:
    """What is asked of a whole problem, and the totals of its answer."""

    objective: int
    radio_allowed: bool
    bits_scale: float  # α/R*, for TCHEBYCHEFF
    energy_scale: float  # β/E*
    softness: float  # above 0, demands are penalised: missing the share s of one costs s²/(2·softness)
    tolerance: float
    most_branches: int  # for a harvester that is not concave. 0 returns the answer for its concave envelope
    warm: bool  # whether the workspace has just solved a nearby problem with this objective
    ignored_profit: float  # a part of the profit that no decision changes, which the merit leaves out
    # The answer.
    status: int
    time_price: float  # λ
    bits_weight: float  # of the two totals in the Lagrangian
    energy_weight: float
    bits: float
    energy: float
    penalty: float
    profit: float
    turnover: float  # the sum of the terms that PROFIT trades against each other, by which its errors are judged


Devices: TypeAlias = Records[DeviceProblem]
DEVICE_PROBLEM = record_of(DeviceProblem)
ALLOCATION_TASK = record_of(AllocationTask)
DECISION_FIELDS = ("tb", "to", "rho", "power", "local")


class OneProblem(NamedTuple):
    """Views of a row of `Problems`, in which the solvers in Python write their answer."""

    records: Columns  # (K,)
    devices: Columns  # (K,)
    task: AllocationTask


class Problems(NamedTuple):
    """A batch of problems."""

    records: Array  # (rows or 1, K), the devices in SI
    devices: Array  # (rows, K) of DEVICE_PROBLEM
    tasks: Array  # (rows,) of ALLOCATION_TASK

    def rows(self, rows: slice) -> "Problems":
        records = self.records if len(self.records) == 1 else self.records[rows]
        return Problems(records, self.devices[rows], self.tasks[rows])

    def row(self, row: int) -> OneProblem:
        records = self.records[row % len(self.records)]
        return OneProblem(named(records), named(self.devices[row]), named(self.tasks)[row])


@subroutine
def own_harvest(record: DeviceRecord, device: DeviceProblem, absorbed: float) -> tuple[float, float, float]:
    """What a device harvests of the share `absorbed`, with its two derivatives in that share."""
    if absorbed < device.line_end:
        return device.line_offset + device.line_slope * absorbed, device.line_slope, 0.0
    slope, bend = harvest_slopes(record, absorbed * device.incident)
    factor = device.incident / MILLI
    return harvested_power(record, absorbed * device.incident) / MILLI, slope * factor, bend * factor * device.incident


@subroutine
def best_absorption(record: DeviceRecord, device: DeviceProblem, w: float, nu: float) -> float:
    """1 − ρ."""
    absorbed = closed_absorption(record, (device.incident, device.snr, nu / (w * MILLI)))
    if not math.isnan(absorbed):
        return min(absorbed, 1.0)
    # Newton's method in a bracket, on ν·F′(a)·(1/snr + 1 − a) = w, whose left side falls.
    low, high = device.least_absorbed, device.most_absorbed
    absorbed = low
    for step in range(_ABSORPTION_STEPS):
        _, slope, bend = own_harvest(record, device, absorbed)
        room = 1 / device.snr + (1 - absorbed)
        excess = nu * slope * room - w
        low, high = (absorbed, high) if excess > 0 else (low, absorbed)
        change = excess / (nu * (slope - bend * room))
        if low == high or abs(change) <= 1e-13 * absorbed:
            break
        if low < absorbed + change < high and step < _NEWTON_STEPS:
            absorbed += change
        elif step == 0:  # the answer may be the upper bound itself, which bisection would never reach
            absorbed = high
        else:
            absorbed = (low + high) / 2
    return absorbed


@subroutine
def best_local(device: DeviceProblem, w: float, e: float) -> float:
    return min(cpu.best_speed(device.cpu_cost, e / w), device.cpu_limit)


@subroutine
def most_spent(device: DeviceProblem, w: float, e: float) -> float:
    """In one frame of any optimum at which a bit is worth at most `w`, and energy costs at least `e`."""
    w, e = w + TINY, e + TINY
    radio = device.active_cost + min(w / e, device.power_limit)  # water-filling stays under w/e
    return device.backscatter_cost + radio + cpu.cpu_power(device.cpu_cost, best_local(device, w, e))


@subroutine
def cannot_start(devices: Devices) -> bool:
    """Whether idling is the only point: nothing is stored, and no sharing of the frame pays for its circuits.

    Device k can pay for at most the share harvest_k/cost_k of the time for which the beacon is on.
    """
    affordable = 0.0
    for device in devices:
        if device.stored > 0:
            return False
        affordable += device.full_harvest / device.backscatter_cost
    return affordable < 1 - 1e-12  # less than rounding could make of 1


@subroutine
def set_idle(devices: Devices, task: AllocationTask) -> None:
    for device in devices:
        device.tb = device.to = device.rho = device.power = device.local = 0.0
        device.omega = device.nu = device.bits = device.consumed = 0.0
    task.time_price = task.bits_weight = task.energy_weight = 0.0
    task.bits = task.energy = task.penalty = task.profit = task.turnover = 0.0


@subroutine
def merit_of(task: AllocationTask) -> tuple[float, float]:
    """A solved task's value on a logarithmic or relative scale, and that scale's slope in the Lagrangian."""
    if task.objective == SHORTFALL:
        shortfall = math.sqrt(2 * task.penalty + TINY)
        return -shortfall, 1 / shortfall
    if task.objective == TCHEBYCHEFF:
        return -max(1 - task.bits_scale * task.bits, task.energy_scale * task.energy) - task.penalty, 1.0
    if task.objective == PROFIT:
        profit = max(task.profit - task.ignored_profit, TINY)
        return math.log(profit), 1 / profit
    if task.objective == LEAST_ENERGY:
        energy = task.energy + task.penalty + TINY
        return -math.log(energy), 1 / energy
    bits = max(task.bits - task.penalty, TINY)
    return math.log(bits / task.energy if task.objective == EFFICIENCY else bits), 1 / bits


@subroutine
def beacon_time_of(devices: Devices) -> float:
    total = 0.0
    for k in range(len(devices)):
        total += devices[k].tb
    return total


@subroutine
def gain_slopes(
    record: DeviceRecord, device: DeviceProblem, task: AllocationTask, beacon_time: float
) -> tuple[float, float]:
    """The Lagrangian's derivatives in log |g|² and log |h|². At an optimum they are the optimal value's too."""
    snr = device.snr * device.rho
    radio = device.uplink * device.power
    w = task.bits_weight * device.weight + device.omega
    absorbed = device.incident * (1 - device.rho)
    own = absorbed * harvest_slopes(record, absorbed)[0]
    full = device.incident * harvest_slopes(record, device.incident)[0]
    backscatter = w * device.tb * snr * nats_slope(snr)
    harvested = frame_harvest(device.tb, own, beacon_time, full) / MILLI
    return backscatter + device.nu * harvested, backscatter + w * device.to * radio * nats_slope(radio)
