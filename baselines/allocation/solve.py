"""The optimal allocation at fixed phases, by any of the three solvers."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from baselines.allocation import problem as pr
from baselines.allocation import scaling
from baselines.allocation.compiled import solve_branching, solve_concave, solve_rows
from baselines.allocation.interior_point import NEGLIGIBLE_BITS
from baselines.allocation.problem import OneProblem, Problems, Solver
from baselines.allocation.scaling import NO_MARGINS, Margins
from baselines.allocation.workspace import new_workspace
from baselines.goals import Goal
from baselines.solution import Solution, for_channels
from baselines.threads import map_rows, using_jobs
from rismec_env import Channels, Decision, InputError, Outcome, Scenario
from rismec_env.arrays import Array, Values
from rismec_env.devices.harvesters import HARVESTERS
from rismec_env.devices.scaled import TINY
from rismec_env.envs.frame import Frame
from rismec_env.errors import SolverError, require_choice, warn
from rismec_env.jit import pointer_to, subroutine
from rismec_env.outcome import TOLERANCE
from rismec_env.propagation.antennas import unit_beams
from rismec_env.propagation.channels import as_batch
from rismec_env.propagation.gains import power_gains
from rismec_env.propagation.surface import applied_phases

SOLVERS = ("compiled", "conic", "closed_form")
NEGLIGIBLE_SHARE = 1e-6  # of the throughput
LEAST_KEPT = 0.05  # a back-off leaves this share of an amplitude, so that a weak link still has a gradient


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
    beam: ArrayLike | None = None,
) -> Solution:
    """The best times, reflection coefficients, powers and CPU frequencies at fixed `phases`.

    - `channels`, `phases`: one draw, or many along a leading axis.
    - `objective`: "efficiency", "throughput", "energy", or "tchebycheff" with the weight `alpha` on throughput.
    - `modes`: "hybrid", "backscatter_local" or "backscatter".
    - `solver`: "compiled", "conic" (cvxpy) or "closed_form" (Theorems 1–3). The last one updates its multipliers
      by `dual_update`: "columns", or the paper's "subgradient".
    - `beam`: the beacon's, if it has several antennas.
    - `jobs`: cores for a batch; all by default.

    Raises `SolverError` if a solver can tell neither the optimum nor that there is none.
    """
    goal = Goal(objective, modes, alpha)
    frame = scaling.checked_frame(scenario, channels, goal, "solve_allocation")
    require_choice("solver", solver, SOLVERS)
    require_choice("dual_update", dual_update, ("columns", "subgradient"))
    require_harvester(solver, scenario)
    if dual_update == "subgradient":
        if solver != "closed_form":
            raise InputError('dual_update belongs to solver="closed_form"')
        solver = "subgradient"
    given = Decision(phases, *np.zeros(5), **{"beam": beam})  # type: ignore[arg-type]
    angles = given.phases
    fitting = (*channels.batch_shape, scenario.num_elements)
    if angles.shape[-1:] != (scenario.num_elements,):
        raise InputError(
            f"phases has shape {angles.shape}, but its last axis must hold the {scenario.num_elements} elements: "
            f"the shape {fitting} fits these channels"
        )
    if angles.ndim == 2 and not channels.batch_shape:
        channels = as_batch(channels)[np.zeros(len(angles), int)]
        frame = Frame(channels)
    if angles.shape not in ((scenario.num_elements,), (*channels.batch_shape, scenario.num_elements)):
        raise InputError(f"phases has shape {angles.shape}, but must have {fitting}")
    angles = np.broadcast_to(angles, (len(frame.channels), scenario.num_elements))
    antennas = scenario.beacon_antennas
    if given.beam is not None and given.beam.shape not in ((antennas,), (len(angles), antennas)):
        raise InputError(f"beam has shape {given.beam.shape}, but beacon_antennas is {antennas}")
    beams = unit_beams(scenario, given.beam, len(angles))

    def solve(rows: slice) -> Solution:
        return allocate(scenario, frame.rows(rows), angles[rows], goal, solver, beam=beams[rows])

    with using_jobs(jobs):
        return for_channels(channels, solve)


def allocate(
    scenario: Scenario,
    frame: Frame,
    phases: Array,
    goal: Goal,
    solver: str = "compiled",
    margins: Margins = NO_MARGINS,
    beam: Array | None = None,
) -> Solution:
    """`solve_allocation` for a checked batch. The utopia point is that of these phases, unless the frame has one."""
    phases = applied_phases(scenario, np.array(np.broadcast_to(phases, (len(frame.channels), scenario.num_elements))))
    beam = unit_beams(scenario, beam, len(phases)) if scenario.has_antennas else None
    if goal.needs_utopia and frame.utopia is None:
        ends = (
            allocate(scenario, frame, phases, Goal(end, goal.modes), solver, margins, beam)
            for end in ("throughput", "energy")
        )
        frame = frame._replace(utopia=utopia_of(*ends))
    gains = power_gains(scenario, frame.channels, phases, beam)
    if margins is not NO_MARGINS:
        gains = backed_off(gains, margins.backoff)
    problems = scaling.build(scenario, frame, gains, goal, margins)
    names = solve_scaled(scenario, problems, solver)
    feasible = problems.tasks["status"] == pr.SOLVED
    decision = scaling.decision_of(scenario, phases, problems.devices, beam)
    outcome = frame.simulate(scenario, decision)
    broken = feasible & ~outcome.feasible
    while broken.any():
        if not _idle_overdrawn(problems, outcome):
            row = broken.argmax()
            raise SolverError(f"the {names[row]} solver's answer breaks a constraint by {outcome.violation[row]:.1e}")
        decision = scaling.decision_of(scenario, phases, problems.devices, beam)
        outcome = frame.simulate(scenario, decision)
        broken = feasible & ~outcome.feasible
    return Solution(feasible, decision, outcome, names, scaling.multipliers_of(scenario, goal, problems))


def _idle_overdrawn(problems: Problems, outcome: Outcome) -> bool:
    """Switch off the devices that need nothing, deliver next to nothing, and overspend. Returns whether any do.

    An interior point leaves every device a trace of activity, for which one without energy cannot pay.
    """
    _, devices, tasks = problems
    share = outcome.bits * devices["weight"] / (outcome.weighted_bits[:, None] + TINY)
    negligible = (share < NEGLIGIBLE_SHARE) | (tasks["bits"][:, None] < NEGLIGIBLE_BITS)
    overdrawn = (devices["demand"] == 0) & negligible & (outcome.energy_violation > TOLERANCE)
    for name in ("tb", "to", "local"):
        devices[name][overdrawn] = 0
    return bool(overdrawn.any())


@subroutine
def backed_off(gain: Values, backoff: Values | float) -> Values:
    """The power gain that a solver plans with, after an amplitude is taken off."""
    return np.maximum(np.sqrt(gain) - backoff, LEAST_KEPT * np.sqrt(gain)) ** 2


def least_shortfall(scenario: Scenario, frame: Frame, phases: Array, beam: Array | None = None) -> Decision:
    """The allocation that comes closest to the demand, for phases at which none meets it."""
    problems = scaling.build(scenario, frame, power_gains(scenario, frame.channels, phases, beam), Goal())
    problems.tasks["objective"] = pr.SHORTFALL
    problems.tasks["softness"] = 1.0
    run_compiled(compiled_solver(scenario), problems)
    _idle(problems, problems.tasks["status"] != pr.SOLVED)  # an outage too, only a deeper one
    beam = unit_beams(scenario, beam, len(phases)) if scenario.has_antennas else None
    return scaling.decision_of(scenario, phases, problems.devices, beam)


def utopia_of(most_bits: Solution, least_energy: Solution) -> Array:
    """(R*, E*) for each draw, NaN where infeasible."""
    utopia = np.stack([most_bits.outcome.weighted_bits, least_energy.outcome.consumed.sum(-1)], -1)
    return np.where((most_bits.feasible & least_energy.feasible)[:, None], utopia, np.nan)


@cache
def kernel_pointer(solver: Solver) -> Solver:
    example = (
        Scenario().records[0],
        np.zeros(1, pr.DEVICE_PROBLEM),
        np.zeros(1, pr.ALLOCATION_TASK)[0],
        new_workspace(1),
    )
    return cast(Solver, pointer_to(solver, *example))


def compiled_solver(scenario: Scenario) -> Solver:
    """The kernel that solves one of the scenario's problems, as an argument of other kernels."""
    return kernel_pointer(solve_concave if HARVESTERS[scenario.harvester].concave else solve_branching)


def takes_harvester(solver: str, scenario: Scenario) -> bool:
    harvester = HARVESTERS[scenario.harvester]
    return solver == "compiled" or (harvester.concave and (solver != "conic" or harvester.conic is not None))


def require_harvester(solver: str, scenario: Scenario, method: str = "") -> None:
    if not takes_harvester(solver, scenario):
        lack = "has no conic form" if HARVESTERS[scenario.harvester].concave else "is not concave"
        raise InputError(
            f"{method or f'the {solver} solver'} cannot take the {scenario.harvester} harvester, which {lack}"
        )


def run_compiled(solver: Solver, problems: Problems) -> None:
    def run(rows: slice) -> None:
        solve_rows(solver, *problems.rows(rows), new_workspace(problems.devices.shape[1]))

    map_rows(run, len(problems.tasks), grain=128)


def _idle(problems: Problems, rows: Array) -> None:
    if rows.any():
        problems.devices[rows] = 0
        for name in ("time_price", "bits_weight", "energy_weight", "bits", "energy"):
            problems.tasks[name][rows] = 0


def solve_scaled(scenario: Scenario, problems: Problems, solver: str) -> Array:
    """Solve in place, with idle points where there is no feasible one. Returns the name of each answer's solver."""
    _, devices, tasks = problems
    names = np.full(len(tasks), solver, dtype=object)
    status = tasks["status"]
    if solver == "compiled":
        run_compiled(compiled_solver(scenario), problems)
    needless = tasks["objective"] == pr.LEAST_ENERGY
    if needless.any():
        needless &= ~devices["demand"].any(1)
        status[needless] = pr.SOLVED
    elif np.all(status == pr.SOLVED):
        return names
    unsolved = np.flatnonzero(status == pr.NOT_CONVERGED)
    solvers = [solver]
    if solver == "compiled" and len(unsolved):
        message = f"the compiled solver did not converge on {len(unsolved)} of {len(tasks)} problems"
        solvers = [name for name in ("conic", "closed_form") if takes_harvester(name, scenario)] or ["envelope"]
        warn(f"{message}: using the {solvers[0]} one", RuntimeWarning)
    for row in unsolved.tolist():
        status[row], names[row] = _solve_in_python(problems.row(row), solvers)
    _idle(problems, needless | (status != pr.SOLVED))
    return names


def _solve_in_python(problem: OneProblem, solvers: list[str]) -> tuple[int, str]:
    """The verdict of the first solver that reaches one, and its name."""
    if pr.cannot_start(problem.devices):
        pr.set_idle(problem.devices, problem.task)
        return pr.INFEASIBLE if problem.devices.demand.any() else pr.SOLVED, solvers[0]
    for name in solvers[:-1]:
        with suppress(SolverError):
            return _python_solver(name)(problem), name
    return _python_solver(solvers[-1])(problem), solvers[-1]


def _python_solver(name: str) -> Callable[[OneProblem], int]:
    # Imported on use, because cvxpy and scipy take a second to load.
    if name == "conic":
        from baselines.allocation.conic import solve_conic

        return solve_conic
    from baselines.allocation.closed_form import solve_by_columns, solve_by_subgradient, solve_on_envelope

    return {"closed_form": solve_by_columns, "subgradient": solve_by_subgradient, "envelope": solve_on_envelope}[name]
