"""What a point of the search is worth: the value of its best allocation, with a slope from the multipliers.

A point is the phases. With antennas it goes on with the beam's real and imaginary parts. Its merit is the logarithm of
EE, of throughput or of 1/energy, so a difference in merit is a relative one. The Tchebycheff distance and the shortfall
are relative already, and their merit is minus their value.
"""

import math
from typing import NamedTuple

import numpy as np

from baselines.allocation import problem as pr
from baselines.allocation.problem import AllocationTask, Devices, Solver
from baselines.allocation.scaling import TOLERANCE
from baselines.allocation.solve import LEAST_KEPT, backed_off
from baselines.allocation.workspace import Workspace, new_workspace
from rismec_env import Channels, Scenario
from rismec_env.arrays import Array
from rismec_env.devices.scaled import TINY, set_gains
from rismec_env.jit import Records, loose_subroutine, record_of, subroutine
from rismec_env.propagation.antennas import Arrays, combine, new_arrays
from rismec_env.propagation.gains import (
    IMAG,
    LINK,
    REAL,
    WORK_ROWS,
    Cascades,
    cascade_form,
    cascade_gains,
    phase_slopes,
)
from rismec_env.propagation.surface import coefficients

# The merit of infeasible phases is this, minus their shortfall: below that of any feasible ones.
OUTAGE = -1e6
SEARCH_BRANCHES = 3  # for a harvester that is not concave: enough to rank phases, and the last solve takes all
SHORTFALL_TOLERANCE = 1e-5
# A demand under this share of B·T nats gets less extra energy in proportion, or that alone could pay for it.
SMALL_DEMAND = 0.01
ABOVE_LEAST_KEPT = 1.0005 * LEAST_KEPT  # tells a link at the back-off's floor from one above it, despite rounding
MEMORY = 6  # steps that L-BFGS remembers

# Rows of `PhaseSearch.work`, after those of the gains. Each has the length of a point.
(
    SLOPE, NEW_SLOPE, CURVATURE, DIRECTION, TRIAL,  # of an ascent
    FEASIBLE,  # the best feasible point of a climb
    START, OTHER_START,  # points to climb from
    BEST,  # the best end of all climbs so far
    STEPS,  # the first of MEMORY rows
) = range(WORK_ROWS, WORK_ROWS + 10)  # fmt: skip
SLOPE_CHANGES = STEPS + MEMORY
ALL_ROWS = SLOPE_CHANGES + MEMORY


class SearchState:
    objective: int
    best: float  # the merit of the row BEST
    bound: float  # a merit that no point passes, or NaN if there is no telling one
    proven_outage: bool
    likely_energy: float  # what the best point spends, or else what a climb that missed did, or 0
    constraint_cost: float  # what the constraints cost there, relative to the objective
    sharing: int  # devices that get spare time there
    surrogate_fits: bool  # whether the best point is of the kind that the surrogate assumes
    known_peak: float  # `best` if ascents are to stop on their way to it, and else −inf
    met_peak: bool  # whether the last ascent did stop so
    stiffening: float  # of the penalty that climbs begin with
    left_feasible: bool  # whether the last climb had to go back to a feasible point that it had passed
    last_solved: int  # the objective of the last solve, or −1 if the next one must start cold
    stalls: int  # solves that reached no verdict
    tried: int  # starts
    missed: int  # starts that ended infeasible before any was feasible
    agreed: int  # starts that ended at the best merit
    contenders: int  # starts that ended elsewhere, but near that merit
    beam_only: bool  # whether the phases are held
    many_devices: bool
    coefficients: Array  # of L-BFGS's first loop


class DeviceNotes:
    next_aim: float  # for a climb's next round
    next_extra_energy: float
    premium: float  # the share by which its bits cost more than they are worth, at the best point


SEARCH_STATE = record_of(SearchState, coefficients=(float, MEMORY))
DEVICE_NOTES = record_of(DeviceNotes)


class PhaseSearch(NamedTuple):
    """The search for one draw's phases: its problem, and the arrays that each evaluation overwrites."""

    solver: Solver
    records: Array
    devices: Devices
    task: AllocationTask
    space: Workspace
    cascades: Cascades
    antennas: Arrays | None
    backoff: Array  # taken off each link's amplitude, as a safety margin
    links: Array
    notes: Records[DeviceNotes]
    work: Array
    state: SearchState


class Buffers(NamedTuple):
    """The arrays that the searches of one thread share."""

    space: Workspace
    backoff: Array
    links: Array
    notes: Records[DeviceNotes]
    work: Array
    state: Records[SearchState]  # (1,)


class Subproblem(NamedTuple):
    """Which allocation problem is solved at each point. With a softness, demands are penalised and not imposed."""

    objective: int
    softness: float
    tolerance: float


def new_buffers(scenario: Scenario, point_size: int, backoff: Array | float = 0.0, offers: int = 0) -> Buffers:
    devices = scenario.num_devices
    return Buffers(
        space=new_workspace(devices, offers),
        backoff=np.full(2 * devices, backoff),
        links=np.zeros(2 * devices, LINK),
        notes=np.zeros(devices, DEVICE_NOTES),
        work=np.zeros((ALL_ROWS, point_size)),
        state=np.zeros(1, SEARCH_STATE),
    )


def links_of(scenario: Scenario, channels: Channels) -> tuple[Cascades, Arrays | None]:
    """A batch's cascades and antennas. With antennas, the cascades are only room for each evaluation to write in."""
    if not scenario.has_antennas:
        return cascade_form(channels), None
    shape = len(channels), 2 * scenario.num_devices
    room = Cascades(np.zeros(shape, complex), np.zeros((*shape, scenario.num_elements), complex))
    return room, new_arrays(scenario, channels)


@subroutine
def copy_point(source: Array, target: Array) -> None:
    for n in range(len(source)):  # slice assignment takes numba seconds to compile
        target[n] = source[n]


@loose_subroutine
def dot(first: Array, second: Array) -> float:
    total = 0.0
    for n in range(len(first)):
        total += first[n] * second[n]
    return total


@subroutine
def element_count(search: PhaseSearch) -> int:
    return int(search.cascades.reflected.shape[1])


@subroutine
def _combine(antennas: Arrays | None, search: PhaseSearch, point: Array) -> float:
    """Make `search.cascades` the single-antenna links at this point. Returns the norm of its beam."""
    if antennas is None:
        return 1.0
    elements = element_count(search)
    beam = antennas.vectors[-1, : antennas.toward.shape[1]]
    norm = math.sqrt(dot(point[elements:], point[elements:])) + 1e-150
    for b in range(len(beam)):
        beam[b] = complex(point[elements + 2 * b], point[elements + 2 * b + 1]) * (1 / norm)
    coefficients(search.records[0], point[:elements], search.work[REAL], search.work[IMAG])
    combine(antennas, search.work[REAL], search.work[IMAG], beam, search.cascades.direct, search.cascades.reflected)
    return norm


@subroutine
def _beam_slopes(antennas: Arrays | None, search: PhaseSearch, norm: float, slope: Array, curvature: Array) -> None:
    if antennas is None:
        return
    elements = element_count(search)
    devices, size = antennas.toward.shape
    for b in range(size):
        rise = 0j
        total = TINY
        for k in range(devices):
            rise += search.links[k].worth * (antennas.toward[k, b] - antennas.vectors[-1, b])
            total += search.links[k].worth
        at = elements + 2 * b
        slope[at] = 2 * rise.real / norm
        slope[at + 1] = 2 * rise.imag / norm
        curvature[at] = curvature[at + 1] = 2 * total / (norm * norm)
    if search.state.beam_only:
        for n in range(elements):
            slope[n] = 0.0


@loose_subroutine
def evaluate(search: PhaseSearch, subproblem: Subproblem, point: Array, slope: Array) -> float:
    """The merit of the best allocation at `point`, or −inf. Fills in its slope and a guess at its curvature."""
    records, devices, task = search.records, search.devices, search.task
    links = search.links
    count = len(devices)
    phases = point[: element_count(search)]
    norm = _combine(search.antennas, search, point)
    cascade_gains(records[0], search.cascades, phases, search.work, links)
    for k in range(count):
        g = backed_off(links[k].gain, search.backoff[k])
        h = backed_off(links[count + k].gain, search.backoff[count + k])
        set_gains(records[k], g, h, devices[k])

    task.objective, task.softness, task.tolerance = subproblem
    task.most_branches = SEARCH_BRANCHES
    task.warm = search.state.last_solved == subproblem.objective
    search.solver(records, devices, task, search.space)
    search.state.last_solved = subproblem.objective if task.status == pr.SOLVED else -1
    if task.status != pr.SOLVED:
        # A penalised solve only guides the climb: no verdict rests on it.
        decisive = subproblem.softness == 0 or subproblem.objective == pr.SHORTFALL
        if decisive and task.status == pr.NOT_CONVERGED:
            search.state.stalls += 1
        return -math.inf

    merit, scale = pr.merit_of(task)
    beacon_time = pr.beacon_time_of(devices)
    for k in range(count):
        links[k].worth, links[count + k].worth = pr.gain_slopes(records[k], devices[k], task, beacon_time)
    for m in range(len(links)):
        kept = math.sqrt(backed_off(links[m].gain, search.backoff[m]) / links[m].gain)
        links[m].worth *= scale / kept if kept > ABOVE_LEAST_KEPT else scale
    phase_slopes(records[0], search.cascades, phases, search.work, links, slope, search.work[CURVATURE])
    _beam_slopes(search.antennas, search, norm, slope, search.work[CURVATURE])
    return merit


@subroutine
def exact_merit(search: PhaseSearch, point: Array) -> float:
    """With the demands imposed. It is −inf where they cannot be met."""
    return evaluate(search, Subproblem(search.state.objective, 0.0, TOLERANCE), point, search.work[SLOPE])


@subroutine
def set_aims(devices: Devices, aim: float, energy_share: float) -> None:
    """For the solves in which demands are penalised."""
    for device in devices:
        device.aim = aim
        device.extra_energy = energy_share * device.backscatter_cost
        if 0 < device.demand < SMALL_DEMAND:
            device.extra_energy *= device.demand / SMALL_DEMAND


@subroutine
def ranked_merit(search: PhaseSearch, point: Array, incumbent: float) -> float:
    """The exact merit. An infeasible point is ranked by its shortfall if the merit to beat is an outage's too."""
    merit = exact_merit(search, point)
    if merit > -math.inf or incumbent > OUTAGE or search.state.objective == pr.PROFIT:  # which has no demands
        return merit
    set_aims(search.devices, pr.FIRST_AIM, pr.EXTRA_ENERGY_SHARE)
    return OUTAGE + evaluate(search, Subproblem(pr.SHORTFALL, 1.0, SHORTFALL_TOLERANCE), point, search.work[SLOPE])
