"""The paper's Algorithm 2: throughput, then minimum energy, then the Tchebycheff points."""

import dataclasses

import numpy as np

from baselines.allocation.scaling import checked_frame
from baselines.allocation.solve import SOLVERS, allocate, require_harvester, utopia_of
from baselines.goals import Goal
from baselines.phases.difficulty import Effort
from baselines.phases.search import FoundPhases, search_phases
from baselines.solution import Solution, choose, for_channels
from baselines.threads import using_jobs
from rismec_env import Channels, InputError, Scenario
from rismec_env.arrays import Array
from rismec_env.envs.frame import Frame
from rismec_env.errors import require_choice
from rismec_env.propagation.steering import Steering
from rismec_env.sizes import ANTENNAS, require_count

ALPHAS = tuple(step / 10 for step in range(11))
VARIANTS = ("mended", "printed", "fast")
MAX_SEMIDEFINITE_ELEMENTS = 100  # beyond this a draw takes many minutes
MAX_ROUNDS = 20
CONVERGED = 1e-3  # a round that gains less than this share is the last
# One start, at θ = 0. Others are tried only if reducing its shortfall finds no feasible ground.
_FROM_ZERO = Effort(usual=1, hard=1, heuristic_starts=False)


def solve_algorithm2(
    scenario: Scenario,
    channels: Channels,
    modes: str = "hybrid",
    solver: str = "compiled",
    *,
    variant: str = "mended",
    max_rounds: int = MAX_ROUNDS,
    jobs: int | None = None,
) -> Solution:
    """The point of Algorithm 2's front with the best EE, for one draw or for many along a leading axis.

    `pareto` holds the points for α = 0, 0.1, …, 1, and `history` the throughput at the feasible start and after
    each round. `solver` solves the allocations. `variant` chooses how the phases are found:

    - "mended": Algorithm 1, with a curvature found by backtracking and a penalty that starts small;
    - "printed": Algorithm 1 with Table I's curvature and penalty;
    - "fast": ascent on throughput, with no semidefinite program. It serves large N, and counts as one round.
    """
    goal = Goal("efficiency", modes)
    frame = checked_frame(scenario, channels, goal, "Algorithm 2")
    require_choice("solver", solver, SOLVERS)
    require_harvester(solver, scenario)
    require_choice("variant", variant, VARIANTS)
    rounds = require_count("max_rounds", max_rounds, least=0)
    with using_jobs(jobs):
        return for_channels(
            channels, lambda rows: algorithm2(scenario, frame.rows(rows), goal, variant, solver, rounds)
        )


def require_semidefinite_size(scenario: Scenario) -> None:
    if scenario.has_antennas:
        names = ", ".join(name for name in ANTENNAS.values() if getattr(scenario, name) > 1)
        raise InputError(f'the semidefinite solver takes no {names}: use algorithm2-fast (variant="fast")')
    if scenario.num_elements > MAX_SEMIDEFINITE_ELEMENTS:
        raise InputError(
            f"num_elements = {scenario.num_elements} is too large for the semidefinite solver, which takes up to "
            f'{MAX_SEMIDEFINITE_ELEMENTS}: use algorithm2-fast (variant="fast")'
        )


def algorithm2(
    scenario: Scenario, frame: Frame, goal: Goal, variant: str, solver: str = "compiled", rounds: int = MAX_ROUNDS
) -> Solution:
    """`solve_algorithm2` for a checked batch. The answer is the point that serves `goal`."""
    (phases, beam), history = _throughput_phases(scenario, frame, goal.modes, variant, solver, rounds)
    return dataclasses.replace(front_at(scenario, frame, phases, goal, solver, beam), history=history)


def _throughput_phases(
    scenario: Scenario, frame: Frame, modes: str, variant: str, solver: str, rounds: int
) -> tuple[Steering, tuple[tuple[float, ...], ...]]:
    """Step 1: each draw's phases, and its throughput along the way."""
    goal = Goal("throughput", modes)
    if variant != "fast":
        require_semidefinite_size(scenario)
    # Both kinds of ascent work on continuous phases, which a discrete surface rounds at the end.
    smooth = dataclasses.replace(scenario, phase_bits=None) if scenario.phase_bits else scenario
    phases, beam = search_phases(smooth, frame, goal, _FROM_ZERO, feasible_only=True)[:2]

    def take(rows: Array, found: FoundPhases, chosen: Array | slice) -> None:
        phases[rows] = found.phases[chosen]
        if beam is not None and found.beam is not None:
            beam[rows] = found.beam[chosen]

    if variant == "fast" or not scenario.num_elements:
        climbed = search_phases(smooth, frame, goal, _FROM_ZERO)
        ends = (phases, beam), climbed[:2]
        before, after = (goal.value(allocate(smooth, frame, end, goal, beam=its).outcome) for end, its in ends)
        take(after > before, climbed, after > before)
        history: list[tuple[float, ...]] = list(zip(before.tolist(), np.maximum(before, after).tolist(), strict=True))
    else:
        history = []
        for row in range(len(phases)):
            phases[row], bits = _alternate(
                smooth, frame.rows(slice(row, row + 1)), phases[row], goal, variant, solver, rounds
            )
            history.append(bits)
    if scenario.phase_bits:
        # Rounding can lose feasibility. Such draws are searched again, on the levels.
        lost = np.flatnonzero(~allocate(scenario, frame, phases, goal, beam=beam).feasible)
        take(lost, search_phases(scenario, frame.rows(lost), goal, _FROM_ZERO), slice(None))
    return Steering(phases, beam), tuple(history)


def front_at(
    scenario: Scenario, frame: Frame, phases: Array, goal: Goal, solver: str = "compiled", beam: Array | None = None
) -> Solution:
    """Steps 2 and 3."""

    def point(alpha: float, utopia: Array | None = None) -> Solution:
        return allocate(
            scenario, frame._replace(utopia=utopia), phases, Goal("tchebycheff", goal.modes, alpha), solver, beam=beam
        )

    most_bits = point(1.0)
    if goal.objective == "throughput":
        return most_bits
    least_energy = point(0.0)
    utopia = utopia_of(most_bits, least_energy)
    if goal.alpha is not None:
        return point(goal.alpha, utopia if frame.utopia is None else frame.utopia)
    front = [least_energy, *(point(alpha, utopia) for alpha in ALPHAS[1:-1]), most_bits]
    best = np.argmax([goal.value(solution.outcome) for solution in front], axis=0)
    return dataclasses.replace(choose(front, best), pareto=tuple(front))


def _alternate(
    scenario: Scenario, frame: Frame, phases: Array, goal: Goal, variant: str, solver: str, rounds: int
) -> tuple[Array, tuple[float, ...]]:
    """Alternate between the allocation and Algorithm 1, on one draw. A round that gains nothing is not taken."""
    from baselines.phases.semidefinite import Algorithm1  # loads cvxpy

    current = allocate(scenario, frame, phases, goal, solver)[0]
    if not current.feasible:
        return phases, ()
    history = [float(current.outcome.weighted_bits)]
    records = frame.records(scenario)[0]
    ideal = dataclasses.replace(scenario, min_amplitude=1.0)  # the relaxation knows no other elements
    algorithm1 = Algorithm1(ideal, frame.channels[0], variant == "printed")
    for _ in range(rounds):
        history.append(history[-1])
        for candidate in reversed(algorithm1.improve(current.decision, records["initial_energy"], records["min_bits"])):
            trial = allocate(scenario, frame, candidate, goal, solver)[0]
            if trial.feasible and trial.outcome.weighted_bits > history[-1]:
                current = trial
                history[-1] = float(trial.outcome.weighted_bits)
                break
        if history[-1] < history[-2] * (1 + CONVERGED):
            break
    return current.decision.phases % (2 * np.pi), tuple(history)
