"""What a point of the search is worth: the value of its best allocation, with a slope from the multipliers.

A point is the phases. With antennas it goes on with the beam's real and imaginary parts. Its merit is the logarithm of
EE, of throughput or of 1/energy, so a difference in merit is a relative one. The Tchebycheff distance and the shortfall
are relative already, and their merit is minus their value.
"""

import math
from typing import NamedTuple

from baselines.allocation import problem as pr
from baselines.allocation.problem import Solver
from baselines.allocation.scaling import TOLERANCE
from baselines.allocation.solve import LEAST_KEPT, backed_off
from baselines.allocation.workspace import Workspace
from rismec_env.devices.scaled import TINY, set_gains
from rismec_env.jit import Array, Record, loose_subroutine, record_type, subroutine
from rismec_env.propagation.antennas import Arrays, combine
from rismec_env.propagation.gains import IMAG, REAL, WORK_ROWS, Cascades, cascade_gains, phase_slopes
from rismec_env.propagation.surface import coefficients

# The merit of infeasible phases is this, minus their shortfall: below that of any feasible ones.
OUTAGE = -1e6
SEARCH_BRANCHES = 3  # for a harvester that is not concave: enough to rank phases, and the last solve takes all
SHORTFALL_TOLERANCE = 1e-5
# A demand under this share of B·T nats gets less extra energy in proportion, or that alone could pay for it.
SMALL_DEMAND = 0.01
ABOVE_LEAST_KEPT = 1.0005 * LEAST_KEPT  # tells a link at the back-off's floor from one above it, despite rounding
MEMORY = 6  # steps that L-BFGS remembers

# Rows of `Draw.work`, after those of the gains. Each has the length of a point.
(
    SLOPE, NEW_SLOPE, CURVATURE, DIRECTION, TRIAL,  # of an ascent
    FEASIBLE,  # the best feasible point of a climb
    START, OTHER_START,  # points to climb from
    BEST,  # the best end of all climbs so far
    STEPS,  # the first of MEMORY rows
) = range(WORK_ROWS, WORK_ROWS + 10)  # fmt: skip
SLOPE_CHANGES = STEPS + MEMORY
ALL_ROWS = SLOPE_CHANGES + MEMORY

STATE = record_type(
    "best "  # the merit of the row BEST
    "bound "  # a merit that no point passes, or NaN if there is no telling one
    "best_energy "  # the energy that the best point spends, or 0
    "constraint_cost "  # what the constraints cost there, relative to the objective
    "known_peak",  # the merit of the row BEST if ascents are to stop on their way to it, and else −inf
    objective=int,  # the search's own
    last_solved=int,  # the objective of the last solve, or −1 if the next one must start cold
    stalls=int,  # solves that reached no verdict
    tried=int,  # starts
    agreed=int,  # starts that ended at the best merit
    contenders=int,  # starts that ended elsewhere, but near that merit
    sharing=int,  # devices that get spare time at the best point
    proven_outage=bool,
    met_peak=bool,  # whether the last ascent stopped on its way to the known peak
    surrogate_fits=bool,  # whether the best point is of the kind that the surrogate assumes
    beam_only=bool,  # whether the phases are held
    many_devices=bool,
    coefficients=(float, MEMORY),  # of L-BFGS's first loop
)
# For each device: the penalty's values for a climb's next round, and by what share its bits cost more than they are
# worth at the best point.
NOTES = record_type("next_aim next_extra_energy premium")


class Draw(NamedTuple):
    """One draw's search problem, and the arrays that each evaluation overwrites."""

    solver: Solver
    records: Array
    devices: Array
    task: Record
    space: Workspace
    cascades: Cascades
    antennas: Arrays | None
    backoff: Array  # taken off each link's amplitude, as a safety margin
    links: Array
    notes: Array
    work: Array
    state: Record


class Subproblem(NamedTuple):
    """Which allocation problem is solved at each point. With a softness, demands are penalised and not imposed."""

    objective: int
    softness: float
    tolerance: float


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
def element_count(draw: Draw) -> int:
    return int(draw.cascades.reflected.shape[1])


@subroutine
def _combine(antennas: Arrays | None, draw: Draw, point: Array) -> float:
    """Make `draw.cascades` the single-antenna links at this point. Returns the norm of its beam."""
    if antennas is None:
        return 1.0
    elements = element_count(draw)
    beam = antennas.vectors[-1, : antennas.toward.shape[1]]
    norm = math.sqrt(dot(point[elements:], point[elements:])) + 1e-150
    for b in range(len(beam)):
        beam[b] = complex(point[elements + 2 * b], point[elements + 2 * b + 1]) * (1 / norm)
    coefficients(draw.records[0], point[:elements], draw.work[REAL], draw.work[IMAG])
    combine(antennas, draw.work[REAL], draw.work[IMAG], beam, draw.cascades.direct, draw.cascades.reflected)
    return norm


@subroutine
def _beam_slopes(antennas: Arrays | None, draw: Draw, norm: float, slope: Array, curvature: Array) -> None:
    if antennas is None:
        return
    elements = element_count(draw)
    devices, size = antennas.toward.shape
    for b in range(size):
        rise = 0j
        total = TINY
        for k in range(devices):
            rise += draw.links[k].worth * (antennas.toward[k, b] - antennas.vectors[-1, b])
            total += draw.links[k].worth
        at = elements + 2 * b
        slope[at] = 2 * rise.real / norm
        slope[at + 1] = 2 * rise.imag / norm
        curvature[at] = curvature[at + 1] = 2 * total / (norm * norm)
    if draw.state.beam_only:
        for n in range(elements):
            slope[n] = 0.0


@loose_subroutine
def evaluate(draw: Draw, subproblem: Subproblem, point: Array, slope: Array) -> float:
    """The merit of the best allocation at `point`, or −inf. Fills in its slope and a guess at its curvature."""
    records, devices, task = draw.records, draw.devices, draw.task
    links = draw.links
    count = len(devices)
    phases = point[: element_count(draw)]
    norm = _combine(draw.antennas, draw, point)
    cascade_gains(records[0], draw.cascades, phases, draw.work, links)
    for k in range(count):
        g = backed_off(links[k].gain, draw.backoff[k])
        h = backed_off(links[count + k].gain, draw.backoff[count + k])
        set_gains(records[k], g, h, devices[k])

    task.objective, task.softness, task.tolerance = subproblem
    task.branches = SEARCH_BRANCHES
    task.warm = draw.state.last_solved == subproblem.objective
    draw.solver(records, devices, task, draw.space)
    draw.state.last_solved = subproblem.objective if task.status == pr.SOLVED else -1
    if task.status != pr.SOLVED:
        # A penalised solve only guides the climb: no verdict rests on it.
        decisive = subproblem.softness == 0 or subproblem.objective == pr.SHORTFALL
        if decisive and task.status == pr.NOT_CONVERGED:
            draw.state.stalls += 1
        return -math.inf

    merit, scale = pr.merit_of(task)
    beacon_time = pr.beacon_time_of(devices)
    for k in range(count):
        links[k].worth, links[count + k].worth = pr.gain_slopes(records[k], devices[k], task, beacon_time)
    for m in range(len(links)):
        kept = math.sqrt(backed_off(links[m].gain, draw.backoff[m]) / links[m].gain)
        links[m].worth *= scale / kept if kept > ABOVE_LEAST_KEPT else scale
    phase_slopes(records[0], draw.cascades, phases, draw.work, links, slope, draw.work[CURVATURE])
    _beam_slopes(draw.antennas, draw, norm, slope, draw.work[CURVATURE])
    return merit


@subroutine
def exact_merit(draw: Draw, point: Array) -> float:
    """With the demands imposed. It is −inf where they cannot be met."""
    return evaluate(draw, Subproblem(draw.state.objective, 0.0, TOLERANCE), point, draw.work[SLOPE])


@subroutine
def set_aims(devices: Array, aim: float, energy_share: float) -> None:
    """For the solves in which demands are penalised."""
    for device in devices:
        device.aim = aim
        device.extra_energy = energy_share * device.backscatter_cost
        if 0 < device.demand < SMALL_DEMAND:
            device.extra_energy *= device.demand / SMALL_DEMAND


@subroutine
def ranked_merit(draw: Draw, point: Array, incumbent: float) -> float:
    """The exact merit. An infeasible point is ranked by its shortfall if the merit to beat is an outage's too."""
    merit = exact_merit(draw, point)
    if merit > -math.inf or incumbent > OUTAGE:
        return merit
    set_aims(draw.devices, pr.FIRST_AIM, pr.EXTRA_ENERGY_SHARE)
    return OUTAGE + evaluate(draw, Subproblem(pr.SHORTFALL, 1.0, SHORTFALL_TOLERANCE), point, draw.work[SLOPE])
