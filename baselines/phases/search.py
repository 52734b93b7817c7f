"""Searching for the phases of a batch of draws."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from baselines.allocation import problem as pr
from baselines.allocation import scaling
from baselines.allocation.problem import Solver
from baselines.allocation.scaling import NO_MARGINS, Margins
from baselines.allocation.solve import backed_off, compiled_solver, run_compiled
from baselines.goals import Goal
from baselines.phases.bound import loosened_unit, upper_bound
from baselines.phases.difficulty import MOST_RESTARTS, Effort
from baselines.phases.merit import (
    BEST,
    OUTAGE,
    Buffers,
    PhaseSearch,
    copy_point,
    element_count,
    links_of,
    new_buffers,
)
from baselines.phases.multistart import first_feasible, search_continuous, search_discrete
from baselines.phases.starts import Restarts, antenna_starts, random_phases, steering_weights
from baselines.phases.surrogate import MOST_DOMINANT, SEEDS, Surrogate, new_surrogate
from baselines.threads import map_rows
from rismec_env import Scenario
from rismec_env.arrays import Array
from rismec_env.devices.scaled import TINY
from rismec_env.envs.frame import Frame
from rismec_env.errors import SolverError
from rismec_env.jit import Records, kernel, record_of, subroutine
from rismec_env.propagation.antennas import Arrays, draw_of, unit_beams
from rismec_env.propagation.gains import Cascades, cascade_form, power_gains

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
FEW_FEASIBLE_STARTS = 8  # where this many starts miss before one is feasible, the best region may have been missed too
ONE_CLIMB = Effort(usual=1, hard=1, outage=1, heuristic_starts=False)


class FoundPhases(NamedTuple):
    phases: Array
    beam: Array | None
    upper_bound: Array
    shortfall: Array  # relative to the demands, where the search could not meet them, and else 0
    missed: Array  # the starts that ended infeasible before any was feasible


class SearchReport:
    """How the search on one draw ended."""

    shortfall: float
    missed: int
    unsure: bool  # whether it can tell neither feasible phases nor an outage


SEARCH_REPORT = record_of(SearchReport)


def search_phases(
    scenario: Scenario, frame: Frame, goal: Goal, effort: Effort, margins: Margins = NO_MARGINS,
    given: Array | None = None, feasible_only: bool = False,
) -> FoundPhases:  # fmt: skip
    """The best phases found for each draw.

    Rows of `given` phases take the place of the random starts. With `feasible_only`, the first phases that meet the
    demands will do.
    """
    found = _search(scenario, frame, goal, effort, margins, given, feasible_only)
    if not (effort.heuristic_starts and effort.outage) or feasible_only:
        return found
    near_miss = (found.shortfall > 0) & (found.shortfall < NEAR_MISS) & (found.upper_bound > 0)
    barely_found = (found.shortfall == 0) & (found.missed >= FEW_FEASIBLE_STARTS)
    for row in np.flatnonzero(near_miss | barely_found).tolist():
        draw = frame.rows(slice(row, row + 1))
        best = _merit_at(scenario, draw, goal, margins, found, row) if barely_found[row] else -math.inf
        for other in _by_other_objectives(scenario, draw, goal, effort, margins):
            merit = _merit_at(scenario, draw, goal, margins, other, 0)
            if merit > best:
                best = merit
                found.phases[row] = other.phases[0]
                found.shortfall[row] = 0.0
                if found.beam is not None and other.beam is not None:
                    found.beam[row] = other.beam[0]
    return found


def _by_other_objectives(
    scenario: Scenario, draw: Frame, goal: Goal, effort: Effort, margins: Margins
) -> Iterator[FoundPhases]:
    """For a draw at the edge: the feasible phases that the other objectives' searches find, and the climbs from them.

    The feasible phases lie in a few small regions there. Each objective's climbs take other paths, and neither an
    outage nor the choice among those regions should depend on that.
    """
    for objective in ("throughput", "efficiency", "energy"):
        if objective == goal.objective:
            continue
        with suppress(SolverError):
            feasible = _search(scenario, draw, Goal(objective, goal.modes), effort, margins)
            if feasible.shortfall[0] == 0:
                yield feasible
                yield _search(scenario, draw, goal, ONE_CLIMB, margins, feasible.phases)


def _merit_at(scenario: Scenario, draw: Frame, goal: Goal, margins: Margins, found: FoundPhases, row: int) -> float:
    """The merit of one draw's best allocation at a row of `found`, or −inf."""
    beam = None if found.beam is None else found.beam[row : row + 1]
    gains = backed_off(power_gains(scenario, draw.channels, found.phases[row : row + 1], beam), margins.backoff)
    problems = scaling.build(scenario, draw, gains, goal, margins)
    run_compiled(compiled_solver(scenario), problems)
    task = problems.row(0).task
    return pr.merit_of(task)[0] if task.status == pr.SOLVED else -math.inf


def _search(
    scenario: Scenario, frame: Frame, goal: Goal, effort: Effort, margins: Margins, given: Array | None = None,
    feasible_only: bool = False,
) -> FoundPhases:  # fmt: skip
    count = len(frame.channels)
    links = 2 * scenario.num_devices
    elements = scenario.num_elements
    cascades = None if scenario.has_antennas else cascade_form(frame.channels)
    bounds = upper_bound(scenario, frame, cascades, goal, margins)
    points = np.zeros((count, elements + (2 * scenario.beacon_antennas if scenario.has_antennas else 0)))
    idling_is_best = goal.code == pr.LEAST_ENERGY and not frame.records(scenario)["min_bits"].any()
    if idling_is_best or not points.shape[1]:  # there is nothing to choose
        beam = unit_beams(scenario, None, count) if cascades is None else None
        return FoundPhases(points[:, :elements], beam, bounds, np.zeros(count), np.zeros(count, int))

    fitted = _fitted(scenario, goal, effort)
    if given is None:
        most_starts = fitted.usual + (MOST_RESTARTS if effort.heuristic_starts else 0)
        given = random_phases(max(fitted.outage, most_starts), elements)
    bound_merits = _bound_merits(scenario, goal, margins, bounds)
    solver = compiled_solver(scenario)
    problems = scaling.build(scenario, frame, np.ones((count, links)), goal, margins)
    reports = np.zeros(count, SEARCH_REPORT)

    def run(rows: slice) -> None:
        if cascades is None:
            its_cascades, antennas = links_of(scenario, frame.channels[rows])
            starts = antenna_starts(scenario, frame.channels[rows], given, effort.heuristic_starts)
        else:
            its_cascades, antennas = Cascades(cascades.direct[rows], cascades.reflected[rows]), None
            starts = given[None]
        buffers = new_buffers(scenario, points.shape[1], margins.backoff)
        surrogate = new_surrogate(scenario.num_devices, random_phases(SEEDS, elements))
        weights = steering_weights(len(given), scenario.num_devices)
        restarts = Restarts(starts, weights, np.empty((2, elements), complex))
        _search_rows(
            solver, problems.rows(rows), its_cascades, antennas, restarts, bound_merits[rows], buffers, surrogate,
            fitted, feasible_only, points[rows], reports[rows],
        )  # fmt: skip

    map_rows(run, count, grain=4)
    if reports["unsure"].any():
        raise SolverError("the search for phases failed: the allocation solver did not converge")
    beam = unit_beams(scenario, points[:, elements:].copy().view(complex), count) if cascades is None else None
    return FoundPhases(points[:, :elements] % (2 * np.pi), beam, bounds, reports["shortfall"], reports["missed"])


def _fitted(scenario: Scenario, goal: Goal, effort: Effort) -> Effort:
    """With the further starts that antennas or a small surface need. Any further start makes it thorough.

    With antennas the search makes no heuristic starts of its own, since `antenna_starts` hands it some.
    """
    if not effort.heuristic_starts:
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
    return Effort(usual, hard, effort.outage + more, heuristic_starts=not scenario.has_antennas, thorough=usual > 0)


def _bound_merits(scenario: Scenario, goal: Goal, margins: Margins, bounds: Array) -> Array:
    """−inf for a proven outage, and NaN where the gap to the bound does not tell how hard a draw is."""
    telling = goal.objective == "efficiency" and scenario.num_elements <= MANY_ELEMENTS
    if telling and not np.any(margins.backoff):
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(bounds / loosened_unit(scenario, goal)))
    return np.where(bounds == 0, -np.inf, np.nan)


@subroutine
def _reset(search: PhaseSearch, bound: float, heuristic_starts: bool) -> None:
    """Nothing of the last draw may show in this one."""
    state = search.state
    state.objective = search.task.objective
    state.bound = bound
    state.proven_outage = bound == -math.inf
    state.many_devices = heuristic_starts and len(search.devices) > MOST_DOMINANT
    state.best = state.known_peak = -math.inf
    state.likely_energy = state.constraint_cost = 0.0
    state.stiffening = 1.0
    state.last_solved = -1
    state.stalls = state.tried = state.missed = state.agreed = state.contenders = state.sharing = 0
    state.met_peak = state.surrogate_fits = False
    for link in search.links:
        link.worth = 0.0


@kernel
def _search_rows(
    solver: Solver, problems: pr.Problems, cascades: Cascades, antennas: Arrays | None, all_restarts: Restarts,
    bounds: Array, buffers: Buffers, surrogate: Surrogate, effort: Effort, feasible_only: bool, points: Array,
    reports: Records[SearchReport],
) -> None:  # fmt: skip
    """Fill in each draw's best point and its report. `bounds` are merits, and the restarts' points have a row axis."""
    space, backoff, links, notes, work, states = buffers
    state = states[0]
    for row in range(len(points)):
        records = problems.records[row % len(problems.records)]
        devices, task = problems.devices[row], problems.tasks[row]
        draw = Cascades(cascades.direct[row], cascades.reflected[row])
        arrays = None if antennas is None else draw_of(antennas, row)
        search = PhaseSearch(solver, records, devices, task, space, draw, arrays, backoff, links, notes, work, state)
        _reset(search, bounds[row], effort.heuristic_starts)
        starts = all_restarts.points[row % len(all_restarts.points)]
        if state.proven_outage:  # its phases only serve to show the nearest miss
            starts = starts[:1]
        copy_point(starts[0], work[BEST])

        restarts = Restarts(starts, all_restarts.link_weights, all_restarts.steering_work)
        if feasible_only:
            merit = first_feasible(search, starts, points[row])
        elif records[0].phase_bits > 0 and element_count(search) > 0:
            merit = search_discrete(search, surrogate, restarts, effort, points[row])
        else:
            merit = search_continuous(search, surrogate, restarts, effort, points[row])

        # A solve that stalls may hide feasible phases, so an outage without a proof is believed only if few did.
        too_many_stalls = state.stalls > max(state.tried, effort.outage)
        doubtful = merit == -math.inf or (too_many_stalls and not merit > OUTAGE)
        report = reports[row]
        report.unsure = doubtful and not state.proven_outage
        report.shortfall = 0.0 if merit > OUTAGE else max(OUTAGE - merit, TINY)
        report.missed = state.missed
