"""Searching for the phases of a batch of draws."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from baselines.allocation import problem as pr
from baselines.allocation import scaling
from baselines.allocation.problem import Solver
from baselines.allocation.scaling import NO_MARGINS, Margins
from baselines.allocation.solve import compiled_solver, rows_of
from baselines.allocation.workspace import Workspace, new_workspace
from baselines.goals import Goal
from baselines.phases.bound import loosened_unit, upper_bound
from baselines.phases.difficulty import MOST_RESTARTS, Effort
from baselines.phases.merit import ALL_ROWS, BEST, NOTES, OUTAGE, STATE, Draw, copy_point
from baselines.phases.multistart import first_feasible, search_continuous, search_discrete
from baselines.phases.starts import Restarts, antenna_starts, random_phases, steering_weights
from baselines.phases.surrogate import MOST_DOMINANT, SEEDS, Surrogate, new_surrogate
from baselines.threads import map_rows
from rismec_env import Scenario
from rismec_env.devices.scaled import TINY
from rismec_env.envs.frame import Frame
from rismec_env.errors import SolverError
from rismec_env.jit import Array, kernel, subroutine
from rismec_env.propagation.antennas import Arrays, draw_of, new_arrays, unit_beams
from rismec_env.propagation.gains import LINK, Cascades, cascade_form

ANTENNA_STARTS = 16  # the surrogate needs fixed links, so with antennas these take its place
# With so few elements the surrogate's optima all end alike, and can miss the best one.
FEW_ELEMENTS = 6
FEW_ELEMENTS_STARTS = 10
# On a larger surface, as for throughput, the bound is loose and the surrogate unfit on easy draws too. So the gap is
# ignored there, and a hard draw gets fewer starts.
MANY_ELEMENTS = 128
MANY_ELEMENTS_HARD_STARTS = 1
THROUGHPUT_HARD_STARTS = 2
NEAR_MISS = 0.01  # a shortfall. It is measured from 0.3% beyond the demands, so the nearest misses have about that
ONE_CLIMB = Effort(usual=1, hard=1, outage=1, own_starts=False)


class Found(NamedTuple):
    phases: Array
    beam: Array | None
    upper_bound: Array
    shortfall: Array  # relative to the demands, where the search could not meet them, and else 0


class Scratch(NamedTuple):
    """The arrays that the searches of one thread share."""

    space: Workspace
    backoff: Array
    links: Array
    notes: Array
    work: Array
    state: Array
    surrogate: Surrogate
    link_weights: Array
    steering_work: Array


def search_phases(
    scenario: Scenario, frame: Frame, goal: Goal, effort: Effort, margins: Margins = NO_MARGINS,
    given: Array | None = None, feasible_only: bool = False,
) -> Found:  # fmt: skip
    """The best phases found for each draw.

    Rows of `given` phases take the place of the random starts. With `feasible_only`, the first phases that meet the
    demands will do.
    """
    found = _search(scenario, frame, goal, effort, margins, given, feasible_only)
    if not (effort.own_starts and effort.outage) or feasible_only:
        return found
    for row in np.flatnonzero((found.shortfall > 0) & (found.shortfall < NEAR_MISS) & (found.upper_bound > 0)):
        other = _by_other_objectives(scenario, frame.rows(slice(row, row + 1)), goal, effort, margins)
        if other is not None:
            found.phases[row] = other.phases[0]
            found.shortfall[row] = 0.0
            if found.beam is not None and other.beam is not None:
                found.beam[row] = other.beam[0]
    return found


def _by_other_objectives(scenario: Scenario, one: Frame, goal: Goal, effort: Effort, margins: Margins) -> Found | None:
    """For a draw that was nearly feasible: climb from the first feasible phases that another objective's search finds.

    Each objective's climbs take other paths, and whether a draw is an outage should not depend on that.
    """
    for objective in ("throughput", "efficiency", "energy"):
        if objective == goal.objective:
            continue
        with suppress(SolverError):
            feasible = _search(scenario, one, Goal(objective, goal.modes), effort, margins)
            if feasible.shortfall[0] == 0:
                climbed = _search(scenario, one, goal, ONE_CLIMB, margins, feasible.phases)
                return climbed if climbed.shortfall[0] == 0 else feasible
    return None


def _search(
    scenario: Scenario, frame: Frame, goal: Goal, effort: Effort, margins: Margins, given: Array | None = None,
    feasible_only: bool = False,
) -> Found:  # fmt: skip
    count = len(frame.channels)
    links = 2 * scenario.num_devices
    elements = scenario.num_elements
    cascades = None if scenario.has_antennas else cascade_form(frame.channels)
    bounds = upper_bound(scenario, frame, cascades, goal, margins)
    points = np.zeros((count, elements + (2 * scenario.beacon_antennas if scenario.has_antennas else 0)))
    idling_is_best = goal.code == pr.LEAST_ENERGY and not frame.records(scenario)["min_bits"].any()
    if idling_is_best or not points.shape[1]:  # there is nothing to choose
        beam = unit_beams(scenario, None, count) if cascades is None else None
        return Found(points[:, :elements], beam, bounds, np.zeros(count))

    own_starts = effort.own_starts  # as asked: with antennas, `antenna_starts` makes them in place of the stages
    effort = _fitted(scenario, goal, effort)
    if given is None:
        given = random_phases(max(effort.outage, effort.usual + (MOST_RESTARTS if own_starts else 0)), elements)
    bound_merits = _bound_merits(scenario, goal, margins, bounds)
    solver = compiled_solver(scenario)
    records, devices, tasks = scaling.build(scenario, frame, np.ones((count, links)), goal, margins)

    def run(rows: slice) -> None:
        if cascades is None:
            channels = frame.channels[rows]
            antennas = new_arrays(scenario, channels)
            starts = antenna_starts(scenario, channels, given, own_starts)
            own = Cascades(np.zeros((len(starts), links), complex), np.zeros((len(starts), links, elements), complex))
        else:
            antennas = None
            starts = given[None]
            own = Cascades(cascades.direct[rows], cascades.reflected[rows])
        problems = pr.Problems(rows_of(records, rows), devices[rows], tasks[rows])
        scratch = _new_scratch(scenario, points.shape[1], len(given), margins.backoff)
        bound = bound_merits[rows]
        _search_rows(solver, problems, own, antennas, starts, bound, scratch, effort, feasible_only, points[rows])

    map_rows(run, count, grain=4)
    if np.any(tasks["status"] == pr.NOT_CONVERGED):
        raise SolverError("the search for phases failed: the allocation solver did not converge")
    beam = unit_beams(scenario, points[:, elements:].copy().view(complex), count) if cascades is None else None
    return Found(points[:, :elements] % (2 * np.pi), beam, bounds, tasks["penalty"])


def _fitted(scenario: Scenario, goal: Goal, effort: Effort) -> Effort:
    """With the further starts that antennas or a small surface need. Any further start makes it thorough."""
    if not effort.own_starts:
        return effort
    more = FEW_ELEMENTS_STARTS if scenario.num_elements <= FEW_ELEMENTS and not scenario.phase_bits else 0
    if scenario.has_antennas:
        more += scenario.num_devices + ANTENNA_STARTS
    hard = effort.hard
    if goal.objective == "throughput" and not scenario.phase_bits:
        hard = min(hard, THROUGHPUT_HARD_STARTS)
    if scenario.num_elements > MANY_ELEMENTS and not scenario.phase_bits:
        hard = min(hard, MANY_ELEMENTS_HARD_STARTS)
    usual = effort.usual + more
    return Effort(usual, hard, effort.outage + more, own_starts=not scenario.has_antennas, thorough=usual > 0)


def _bound_merits(scenario: Scenario, goal: Goal, margins: Margins, bounds: Array) -> Array:
    """−inf for a proven outage, and NaN where the gap to the bound does not tell how hard a draw is."""
    telling = goal.objective == "efficiency" and scenario.num_elements <= MANY_ELEMENTS
    if telling and not np.any(margins.backoff):
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(bounds / loosened_unit(scenario, goal)))
    return np.where(bounds == 0, -np.inf, np.nan)


def _new_scratch(scenario: Scenario, point_size: int, restarts: int, backoff: Array | float) -> Scratch:
    devices = scenario.num_devices
    return Scratch(
        space=new_workspace(devices),
        backoff=np.full(2 * devices, backoff),
        links=np.zeros(2 * devices, LINK),
        notes=np.zeros(devices, NOTES),
        work=np.zeros((ALL_ROWS, point_size)),
        state=np.zeros(1, STATE),
        surrogate=new_surrogate(devices, random_phases(SEEDS, scenario.num_elements)),
        link_weights=steering_weights(restarts, devices),
        steering_work=np.empty((2, scenario.num_elements), complex),
    )


@subroutine
def _reset(draw: Draw, bound: float, own_starts: bool) -> None:
    """Nothing of the last draw may show in this one."""
    state = draw.state
    state.objective = draw.task.objective
    state.bound = bound
    state.proven_outage = bound == -math.inf
    state.many_devices = own_starts and len(draw.devices) > MOST_DOMINANT
    state.best = state.known_peak = -math.inf
    state.best_energy = state.constraint_cost = 0.0
    state.last_solved = -1
    state.stalls = state.tried = state.agreed = state.contenders = state.sharing = 0
    state.met_peak = state.surrogate_fits = False
    for link in draw.links:
        link.worth = 0.0


@kernel
def _search_rows(
    solver: Solver, problems: pr.Problems, cascades: Cascades, antennas: Arrays | None, all_starts: Array,
    bounds: Array, scratch: Scratch, effort: Effort, feasible_only: bool, points: Array,
) -> None:  # fmt: skip
    """Fill in each draw's best point, and its task's status and `penalty` (the shortfall). `bounds` are merits."""
    space, backoff, links, notes, work, states, surrogate, link_weights, steering_work = scratch
    state = states[0]
    for row in range(len(points)):
        task = problems.tasks[row]
        records = problems.records[row % len(problems.records)]
        devices = problems.devices[row]
        own = Cascades(cascades.direct[row], cascades.reflected[row])
        arrays = None if antennas is None else draw_of(antennas, row)
        draw = Draw(solver, records, devices, task, space, own, arrays, backoff, links, notes, work, state)
        _reset(draw, bounds[row], effort.own_starts)
        starts = all_starts[row % len(all_starts)]
        if state.proven_outage:  # its phases only serve to show the nearest miss
            starts = starts[:1]
        copy_point(starts[0], work[BEST])

        restarts = Restarts(starts, link_weights, steering_work)
        if feasible_only:
            merit = first_feasible(draw, starts, points[row])
        elif records[0].phase_bits > 0 and own.reflected.shape[1] > 0:
            merit = search_discrete(draw, surrogate, restarts, effort, points[row])
        else:
            merit = search_continuous(draw, surrogate, restarts, effort, points[row])

        # An outage is believed only if it is proven, or if the solves that stalled are no more than the starts that
        # ran, or than those that an outage may take.
        unsure = not state.proven_outage and (merit == -math.inf or state.stalls > max(state.tried, effort.outage))
        task.penalty = 0.0 if merit > OUTAGE else max(OUTAGE - merit, TINY)
        if merit > OUTAGE:
            task.status = pr.SOLVED
        else:
            task.status = pr.NOT_CONVERGED if unsure else pr.INFEASIBLE
