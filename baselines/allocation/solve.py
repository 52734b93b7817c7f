"""The optimal allocation at fixed phases, by any of the three solvers."""

import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from baselines.allocation import scaling
from baselines.allocation.scaling import NO_MARGINS, Margins
from baselines.goals import Goal
from baselines.kernels import problem as pr
from baselines.kernels.ascent import LEAST_KEPT
from baselines.kernels.interior_point import solve_rows
from baselines.solution import Solution, for_channels
from baselines.threads import map_rows, using_jobs
from rismec_env import Channels, Decision, InputError, Scenario, simulate
from rismec_env.channels import as_batch
from rismec_env.decision import from_plan
from rismec_env.errors import SolverError, require_choice
from rismec_env.frame import Frame
from rismec_env.jit import Array
from rismec_env.model import gain_rows

SOLVERS = ("compiled", "conic", "closed_form")
TOLERANCE = 1e-8


def solve_allocation(
    scenario: Scenario,
    channels: Channels,
    phases: ArrayLike,
    objective: str = "efficiency",
    modes: str = "hybrid",
    alpha: float | None = None,
    solver: str = "compiled",
    *,
    dual_update: str = "columns",
    jobs: int | None = None,
) -> Solution:
    """The best times, reflection coefficients, powers and CPU frequencies at fixed `phases`.

    - `channels`, `phases`: one draw, or many along a leading axis.
    - `objective`: "efficiency", "throughput", "energy", or "tchebycheff" with the weight `alpha` on throughput.
    - `modes`: "hybrid", "backscatter_local" or "backscatter".
    - `solver`: "compiled", "conic" (cvxpy) or "closed_form" (Theorems 1–3). The last one updates its multipliers
      by `dual_update`: "columns", or the paper's "subgradient".
    - `jobs`: cores for a batch; all by default.

    Raises `SolverError` if a solver can tell neither the optimum nor that there is none.
    """
    goal = Goal(objective, modes, alpha)
    frame = scaling.checked_frame(scenario, channels, goal)
    require_choice("solver", solver, SOLVERS)
    require_choice("dual_update", dual_update, ("columns", "subgradient"))
    if dual_update == "subgradient":
        if solver != "closed_form":
            raise InputError('dual_update belongs to solver="closed_form"')
        solver = "subgradient"
    angles = Decision(phases, *np.zeros(5)).phases  # type: ignore[arg-type]
    if angles.shape[-1:] != (scenario.num_elements,):
        raise InputError(
            f"phases has shape {angles.shape}, but its last axis must hold the {scenario.num_elements} elements: "
            f"the shape {channels.g_pi.shape} fits these channels"
        )
    if angles.ndim == 2 and not channels.batch_shape:
        channels = as_batch(channels)[np.zeros(len(angles), int)]
        frame = Frame(channels)
    if angles.shape not in ((scenario.num_elements,), (*channels.batch_shape, scenario.num_elements)):
        raise InputError(f"phases has shape {angles.shape}, but must have {channels.g_pi.shape}")
    angles = np.broadcast_to(angles, (len(frame.channels), scenario.num_elements))
    with using_jobs(jobs):
        return for_channels(channels, lambda rows: allocate(scenario, frame.rows(rows), angles[rows], goal, solver))


def allocate(
    scenario: Scenario,
    frame: Frame,
    phases: Array,
    goal: Goal,
    solver: str = "compiled",
    margins: Margins = NO_MARGINS,
) -> Solution:
    """`solve_allocation` for a checked batch. The utopia point is that of these phases, unless the frame has one."""
    count = len(frame.channels)
    phases = applied_phases(scenario, phases, count)
    utopia = frame.utopia
    if goal.needs_utopia and utopia is None:
        ends = (Goal("throughput", goal.modes), Goal("energy", goal.modes))
        utopia = utopia_of(*(allocate(scenario, frame, phases, end, solver, margins) for end in ends))
    problems = scaling.build(scenario, frame, link_gains(scenario, frame, phases, margins), goal, margins)
    trades = scaling.trades(scenario, goal, utopia, count)
    status, points, summaries, names = solve_scaled(problems, trades, goal, solver)
    feasible = status == pr.SOLVED
    points[~feasible], summaries[~feasible] = 0, 0
    decision = from_plan(phases, scaling.plan_in_si(scenario, points))
    outcome = simulate(scenario, frame.channels, decision, initial_energy=frame.initial_energy, min_bits=frame.min_bits)
    for row in np.flatnonzero(feasible & ~outcome.feasible):
        raise SolverError(f"the {names[row]} solver's answer breaks a constraint by {outcome.violation[row]:.1e}")
    return Solution(feasible, decision, outcome, names, scaling.multipliers_in_si(scenario, goal, points, summaries))


def least_shortfall(scenario: Scenario, frame: Frame, phases: Array) -> Array:
    """The plan that comes closest to the demand, for phases at which none meets it."""
    problems = scaling.build(scenario, frame, link_gains(scenario, frame, phases), Goal())
    status, points, _ = solve_rows(problems, np.ones((len(problems), 2)), pr.SHORTFALL, True, TOLERANCE)
    points[status != pr.SOLVED] = 0  # idling is an outage too, only a deeper one
    return scaling.plan_in_si(scenario, points)


def applied_phases(scenario: Scenario, phases: Array, count: int) -> Array:
    """One row for each draw, on the surface's levels if it has any."""
    rows = np.array(np.broadcast_to(phases, (count, scenario.num_elements)), order="C")
    if scenario.phase_bits is None:
        return rows
    levels = 2**scenario.phase_bits
    return np.asarray(np.rint(rows / (2 * np.pi / levels)) % levels * (2 * np.pi / levels))


def link_gains(scenario: Scenario, frame: Frame, phases: Array, margins: Margins = NO_MARGINS) -> Array:
    """The 2K power gains that a solver plans with."""
    gains = np.concatenate(gain_rows(scenario, frame.channels, phases, (len(phases),)), axis=1)
    if margins is NO_MARGINS:
        return gains
    return np.asarray(np.maximum(np.sqrt(gains) - margins.backoff, LEAST_KEPT * np.sqrt(gains)) ** 2)


def utopia_of(most_bits: Solution, least_energy: Solution) -> Array:
    """(R*, E*) for each draw, NaN where infeasible."""
    utopia = np.stack([most_bits.outcome.bits.sum(-1), least_energy.outcome.consumed.sum(-1)], -1)
    return np.where((most_bits.feasible & least_energy.feasible)[:, None], utopia, np.nan)


def solve_scaled(problems: Array, trades: Array, goal: Goal, solver: str) -> tuple[Array, Array, Array, Array]:
    """Each problem's status, point and summary, and the name of the solver that gave them."""
    count, active = len(problems), goal.modes == "hybrid"
    names = np.full(count, solver, dtype=object)
    if solver == "compiled":
        status, points, summaries = map_rows(solve_rows, (problems, trades), goal.code, active, TOLERANCE, grain=128)
    else:
        status = np.full(count, pr.NOT_CONVERGED)
        points, summaries = np.zeros((*problems.shape[:2], 7)), np.zeros((count, 7))
    if goal.code == pr.LEAST_ENERGY:
        idle = ~problems[..., pr.DEMAND].any(1)
        status[idle], points[idle], summaries[idle] = pr.SOLVED, 0, 0
    unsolved = np.flatnonzero(status == pr.NOT_CONVERGED)
    if solver == "compiled" and len(unsolved):
        message = f"the compiled solver did not converge on {len(unsolved)} of {count} problems: using the conic one"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        solver = names[unsolved] = "conic"
    for row in unsolved:
        status[row] = _python_solver(solver)(problems[row], goal.code, active, trades[row], points[row], summaries[row])
    return status, points, summaries, names


def _python_solver(name: str) -> Callable[[Array, int, bool, Array, Array, Array], int]:
    # Imported on use, because cvxpy and scipy take a second to load.
    if name == "conic":
        from baselines.allocation.conic import solve_conic

        return solve_conic
    from baselines.allocation.closed_form import solve_by_columns, solve_by_subgradient

    return solve_by_subgradient if name == "subgradient" else solve_by_columns
