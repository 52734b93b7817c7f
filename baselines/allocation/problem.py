"""The allocation problem at fixed gains, in the units of `rismec_env.devices.scaled`, and its closed forms.

The closed forms are Theorems 1–3, mended. They maximise w·bits − e·consumed + ν·harvested.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from rismec_env.devices import cpu
from rismec_env.devices.harvesters import closed_absorption, frame_harvest, harvest_slopes, harvested_power
from rismec_env.devices.harvesters.harvester import MILLI
from rismec_env.devices.radio import nats_slope
from rismec_env.devices.scaled import SCALED_FIELDS, TINY
from rismec_env.jit import Array, Record, record_type, subroutine
from rismec_env.objective.objective import Problem

Solver: TypeAlias = Callable[..., None]  # a kernel that solves one problem: (records, devices, task, workspace)

# Objectives. MINIMAX is the Tchebycheff one: the least of the larger of two weighted distances.
EFFICIENCY = Problem.EFFICIENCY.value
THROUGHPUT = Problem.THROUGHPUT.value
LEAST_ENERGY = Problem.LEAST_ENERGY.value
MINIMAX = Problem.NEAREST_TO_UTOPIA.value
# Two more serve only inside the solvers. SHORTFALL minimises ½·Σ(missing share of the demand)².
# SURPLUS is a step of Dinkelbach's method: the most bits − η·energy, for the η in the task's `energy_weight`.
SHORTFALL = max(Problem) + 1
SURPLUS = SHORTFALL + 1
NOT_CONVERGED, SOLVED, INFEASIBLE = range(3)
EFFICIENCY_ACCURACY = 1e-5  # the share by which a solved problem's EE may lie under its optimum

# A solver writes a device's point: its scaled decision, and the multipliers Ω and ν of its demand and its energy.
POINT_FIELDS = ("tb", "to", "rho", "power", "local", "omega", "nu")
# A concave stand-in for the harvest in a device's own slot: the absorbed share lies from `least` to `most`, and below
# `knee` the harvest is the line offset + tilt·share. A concave harvester needs none, and has (0, 1, 0).
_ENVELOPE_FIELDS = "least most knee offset tilt"
# Where demands are penalised and not imposed, a device aims at `aim` times its demand, and has `extra_energy`.
_PENALTY_FIELDS = "aim extra_energy"
# A search starts with this aim, so that it ends inside the feasible region.
FIRST_AIM = 1.003
# And with this share of a frame's backscatter energy: a network that can pay for nothing has no interior point.
EXTRA_ENERGY_SHARE = 1e-6
# A frame at given prices has a price for each device's energy, and may limit its power. Otherwise they are 1 and inf.
_PRICED_FIELDS = "energy_price power_limit"
DEVICE_PROBLEM = record_type(
    f"{SCALED_FIELDS} {' '.join(POINT_FIELDS)} bits consumed {_ENVELOPE_FIELDS} {_PENALTY_FIELDS} {_PRICED_FIELDS}"
)
TASK = record_type(
    # Asked: the Tchebycheff weights α/R* and β/E*, and a softness, above 0 for penalised demands. Missing the share
    # s of one then costs s²/(2·softness).
    "bits_trade energy_trade softness tolerance "
    # Answered: λ, the Lagrangian's weights of the totals, the totals, and the penalty.
    "time_price bits_weight energy_weight bits energy penalty",
    objective=np.int64,
    status=np.int64,
    branches=np.int64,  # how many relaxations a harvester that is not concave may take; 0 returns the first
    active=bool,  # whether the radio may be used
    warm=bool,  # whether the workspace has just solved a nearby problem of the same kind
)


class Problems(NamedTuple):
    """A batch of problems, or without the leading axis one problem, in `named` records."""

    records: Record  # (rows or 1, K), the devices in SI
    devices: Record  # (rows, K) of DEVICE_PROBLEM
    tasks: Record  # (rows,) of TASK


@subroutine
def own_harvest(record: Record, device: Record, absorbed: float) -> tuple[float, float, float]:
    """What a device harvests of the share `absorbed`, with its two derivatives in that share."""
    if absorbed < device.knee:
        return device.offset + device.tilt * absorbed, device.tilt, 0.0
    slope, bend = harvest_slopes(record, absorbed * device.incident)
    factor = device.incident / MILLI
    return harvested_power(record, absorbed * device.incident) / MILLI, slope * factor, bend * factor * device.incident


@subroutine
def best_absorption(record: Record, device: Record, w: float, nu: float) -> float:
    """1 − ρ."""
    absorbed = closed_absorption(record, (device.incident, device.snr, nu / (w * MILLI)))
    if not math.isnan(absorbed):
        return min(absorbed, 1.0)
    # Newton's method in a bracket, on ν·F′(a)·(1/snr + 1 − a) = w, whose left side falls.
    low, high = device.least, device.most
    absorbed = low
    for step in range(60):
        _, slope, bend = own_harvest(record, device, absorbed)
        room = 1 / device.snr + (1 - absorbed)
        excess = nu * slope * room - w
        low, high = (absorbed, high) if excess > 0 else (low, absorbed)
        change = excess / (nu * (slope - bend * room))
        if low == high or abs(change) <= 1e-13 * absorbed:
            break
        inside = low < absorbed + change < high and step < 25
        absorbed = absorbed + change if inside else high if step == 0 else (low + high) / 2
    return absorbed


@subroutine
def best_local(device: Record, w: float, e: float) -> float:
    return min(cpu.best_speed(device.cpu_cost, e / w), device.cpu_limit)


@subroutine
def cannot_start(devices: Array) -> bool:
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
def set_idle(devices: Array, task: Record) -> None:
    for device in devices:
        device.tb = device.to = device.rho = device.power = device.local = 0.0
        device.omega = device.nu = device.bits = device.consumed = 0.0
    task.time_price = task.bits_weight = task.energy_weight = 0.0
    task.bits = task.energy = task.penalty = 0.0


@subroutine
def merit_of(task: Record) -> tuple[float, float]:
    """A solved task's value on a logarithmic or relative scale, and that scale's slope in the Lagrangian."""
    if task.objective == SHORTFALL:
        shortfall = math.sqrt(2 * task.penalty + TINY)
        return -shortfall, 1 / shortfall
    if task.objective == MINIMAX:
        return -max(1 - task.bits_trade * task.bits, task.energy_trade * task.energy) - task.penalty, 1.0
    if task.objective == LEAST_ENERGY:
        energy = task.energy + task.penalty + TINY
        return -math.log(energy), 1 / energy
    bits = max(task.bits - task.penalty, TINY)
    return math.log(bits / task.energy if task.objective == EFFICIENCY else bits), 1 / bits


@subroutine
def beacon_time_of(devices: Array) -> float:
    total = 0.0
    for k in range(len(devices)):
        total += devices[k].tb
    return total


@subroutine
def gain_slopes(record: Record, device: Record, task: Record, beacon_time: float) -> tuple[float, float]:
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
