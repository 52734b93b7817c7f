"""The best decision found, with a proof of how much better any other can be."""

import dataclasses
import math
import numbers
import threading
import time
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from baselines.allocation.scaling import checked_frame
from baselines.allocation.solve import allocate, solve_allocation
from baselines.certificate.relaxation import relaxation_of, warm_up
from baselines.certificate.tree import Deadline, Tree
from baselines.goals import Goal
from baselines.phases.bound import BOUNDED, upper_bound
from baselines.phases.difficulty import Effort
from baselines.phases.search import search_phases
from baselines.solution import Solution, for_channels
from baselines.solvers.oracle import best_known
from baselines.threads import map_rows, using_jobs
from rismec_env import Channels, InputError, Scenario
from rismec_env.arrays import Array
from rismec_env.devices.scaled import TINY
from rismec_env.envs.frame import Frame
from rismec_env.errors import SolverError, note
from rismec_env.propagation.gains import cascade_form
from rismec_env.sizes import plain

GAP = 0.01
SECONDS = 10.0
MOST_DEVICES = 64  # the linear programs are dense, and grow with its square
RELAXED_SHARE = 0.25  # of the gap: how near an ideal surface's optimum a bound that rests on it is taken
_INSIDE = 0.999  # keeps a closed draw's gap under the one asked for, after rounding


def certify(
    scenario: Scenario,
    channels: Channels,
    gap: float = GAP,
    seconds: float = SECONDS,
    *,
    objective: str = "efficiency",
    modes: str = "hybrid",
    start: ArrayLike | None = None,
    jobs: int | None = None,
) -> Solution:
    """The best decision found, and an `upper_bound` that no feasible decision passes, for one draw or many.

    Each draw stops once its `gap`, which is upper_bound/value − 1, is down to the one asked for, or after `seconds`.
    The bound is valid either way. `outage_proven` tells whether a draw with no decision has none for sure, and `proof`
    how the bound was found.

    - `objective`: "efficiency" or "throughput".
    - `start`: phases to begin from, in place of the oracle's. The bound does not depend on their being good.
    - `modes` and `jobs` are those of `solve_allocation`.
    """
    require_certifiable(objective, gap, seconds)
    goal = Goal(objective, modes)
    frame = checked_frame(scenario, channels, goal, "the certificate")
    if start is not None and np.ndim(start) > 1 + len(channels.batch_shape):
        raise InputError(f"start has shape {np.shape(start)}, but must hold one set of phases for each draw")
    if proof_for(scenario).startswith("simple"):
        note(f"note: certify returns the {proof_for(scenario)}")
    with using_jobs(jobs):
        given = None if start is None else solve_allocation(scenario, frame.channels, start, objective, modes)

        def solve(rows: slice) -> Solution:
            phases = None if given is None else given.decision.phases[rows]
            return certified(scenario, frame.rows(rows), goal, float(gap), float(seconds), phases)

        return for_channels(channels, solve)


def require_certifiable(objective: str, gap: object, seconds: object) -> None:
    if objective not in BOUNDED:
        raise InputError(f"a certificate covers the efficiency and throughput objectives, not {objective!r}")
    for name, given in (("gap", plain(gap)), ("seconds", plain(seconds))):
        if isinstance(given, bool) or not isinstance(given, numbers.Real) or not 0 <= float(given) < math.inf:
            raise InputError(f"a certificate's {name} must be a finite number of 0 or more, not {given!r}")


def proof_for(scenario: Scenario) -> str:
    if scenario.has_antennas:
        return "simple bound: there is nothing tighter for antennas"
    if scenario.num_devices > MOST_DEVICES:
        return f"simple bound: there is nothing tighter for over {MOST_DEVICES} devices"
    return "branch and cut" + ("" if _ideal(scenario) is scenario else ", relaxed to an ideal surface")


def _ideal(scenario: Scenario) -> Scenario:
    if scenario.num_elements and (scenario.phase_bits or scenario.min_amplitude < 1):
        return dataclasses.replace(scenario, phase_bits=None, min_amplitude=1.0)
    return scenario


@dataclasses.dataclass
class _Incumbent:
    """The best phases so far for one draw."""

    scenario: Scenario
    frame: Frame
    goal: Goal
    phases: Array
    value: float

    def climb_from(self, starts: Array) -> None:
        count = len(starts)
        with suppress(SolverError):  # which only costs a chance to improve
            found = search_phases(
                self.scenario, self.frame, self.goal, Effort(count, count, count, heuristic_starts=False), given=starts
            )
            value = self.goal.value(allocate(self.scenario, self.frame, found.phases, self.goal).outcome)[0]
            if value > self.value:
                self.phases = found.phases[0]
                self.value = value


def certified(
    scenario: Scenario, frame: Frame, goal: Goal, gap: float = GAP, seconds: float = SECONDS, start: Array | None = None
) -> Solution:
    """`certify` for a checked batch."""
    best = best_known(scenario, frame, goal) if start is None else allocate(scenario, frame, start, goal)
    cascades = None if scenario.has_antennas else cascade_form(frame.channels)
    bounds = upper_bound(scenario, frame, cascades, goal)
    proof = proof_for(scenario)
    values = goal.value(best.outcome)
    phases = best.decision.phases.copy()
    interrupted = threading.Event()

    def run(rows: slice) -> None:
        for row in range(len(bounds))[rows]:
            if bounds[row] > (1 + gap) * values[row] and not interrupted.is_set():
                own = _Incumbent(scenario, frame.rows(slice(row, row + 1)), goal, phases[row], values[row])
                bounds[row] = _tightened(own, bounds[row], gap, Deadline(time.monotonic() + seconds, interrupted))
                phases[row] = own.phases

    if seconds > 0 and not proof.startswith("simple"):
        warm_up()
        map_rows(run, len(bounds), grain=1, stop=interrupted)
        best = allocate(scenario, frame, phases, goal)
        values = goal.value(best.outcome)
    if np.any(values > bounds):
        raise SolverError("a feasible decision passes the certificate's bound")
    with np.errstate(all="ignore"):
        gaps = np.where(bounds > 0, bounds / values - 1, 0.0)
    return dataclasses.replace(best, upper_bound=bounds, gap=gaps, proof=proof)


def _tightened(own: _Incumbent, bound: float, gap: float, deadline: Deadline) -> float:
    """In SI. The tree looks at an ideal surface, so it cannot go below the best that such a surface is known to do."""
    relaxation = relaxation_of(own.scenario, own.frame, own.goal)
    ideal = _ideal(own.scenario)
    least = relaxation.least_value()
    rivals = [] if ideal is own.scenario else [dataclasses.replace(own, scenario=ideal, value=0.0)]

    def improve(starts: Array) -> float:
        for incumbent in (own, *rivals):
            incumbent.climb_from(starts)
        targets = [own.value * (1 + _INSIDE * gap), *(rival.value * (1 + RELAXED_SHARE * gap) for rival in rivals)]
        return max(max(targets) / relaxation.unit, least)

    proven = Tree(relaxation, improve(own.phases[None]), deadline).search(bound / relaxation.unit, improve)
    return 0.0 if proven <= least and least > 0 and own.value == 0 else min(bound, max(proven * relaxation.unit, TINY))
