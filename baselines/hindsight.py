"""The best allocation over a whole battery episode, knowing all of its channels and demands."""

import cvxpy as cp
import numpy as np

from baselines.allocation import scaling
from baselines.allocation.conic import Allocation, Units, coefficients, run_clarabel
from baselines.allocation.solve import link_gains
from baselines.goals import Goal
from baselines.heuristics import charging_in_outages
from baselines.kernels import problem as pr
from baselines.oracle import best_known
from rismec_env import Decision, Scenario, simulate
from rismec_env.battery import settle
from rismec_env.decision import from_plan
from rismec_env.errors import SolverError
from rismec_env.frame import Frame

# The conic solver's error is absolute, so the plan keeps this much in hand, in scaled units.
_RESERVE = 1e-6
_SHORTFALL_PRICE = 1e3


def hindsight(scenario: Scenario, episode: Frame, goal: Goal) -> Decision:
    """The most bits over one episode, at the frame-by-frame oracle's phases.

    The rows of `episode` are the frames as that oracle met them. Once it is settled which frames are served,
    this is one convex program. It starts with all of them and elastic demands, and gives up the frames that
    fall short; an outage earns nothing.
    """
    myopic = best_known(scenario, episode, goal)
    phases = myopic.decision.phases
    problems = scaling.build(scenario, episode, link_gains(scenario, episode, phases), goal)
    energy_unit, frames, shape = scaling.units(scenario)[1], len(problems), problems.shape[:2]
    data = coefficients(problems, Units(*np.ones((3, *shape))))
    frame, served = Allocation(data, shape, active=True), cp.Parameter(shape, nonneg=True)
    level, missing = cp.Variable((frames + 1, shape[1])), cp.Variable(shape, nonneg=True)
    constraints = [
        *frame.constraints,
        level[0] == scenario.per_device("initial_energy") / energy_unit,
        level[1:] <= level[:-1] + frame.harvested - frame.consumed,
        level[1:] <= np.broadcast_to(scenario.per_device("battery_capacity") / energy_unit, shape),
        level[1:] >= np.minimum(_RESERVE, data["full_harvest"] / 100),
        frame.bits + missing >= cp.multiply(served, data["demand"] + _RESERVE),
    ]
    earned = cp.sum(cp.multiply(served, frame.bits))
    program = cp.Problem(cp.Maximize(earned - _SHORTFALL_PRICE * cp.sum(missing)), constraints)

    chosen = np.ones(frames, bool)
    while True:
        served.value = np.repeat(chosen[:, None], shape[1], 1).astype(float)
        if not any(run_clarabel(program, {"max_step_fraction": step}).startswith("optimal") for step in (0.95, 0.7)):
            raise SolverError("the conic solver found no plan for the episode")
        shortfall = missing.value.sum(1) * chosen
        if shortfall.max() < _RESERVE / 2:
            break
        chosen &= shortfall < shortfall.max() / 4
    points = np.zeros((*shape, 7))
    frame.read(data, points)
    points[..., pr.TO] *= points[..., pr.TO] > 1e-9
    # The choice of frames is greedy, so the frame-by-frame plan could still be the better one.
    plans = scaling.plan_in_si(scenario, points), charging_in_outages(scenario, episode, myopic)
    return max((from_plan(phases, plan) for plan in plans), key=lambda plan: _replay(scenario, episode, plan))


def _replay(scenario: Scenario, episode: Frame, plan: Decision) -> float:
    """The bits of the frames that `plan` serves."""
    assert episode.min_bits is not None
    level, bits = scenario.per_device("initial_energy")[None], 0.0
    for number in range(len(episode.channels)):
        row = slice(number, number + 1)
        planned = simulate(
            scenario, episode.channels[row], plan[row], initial_energy=level, min_bits=episode.min_bits[row]
        )
        outcome, level, _ = settle(scenario, level, planned)
        bits += float(outcome.bits.sum() * outcome.feasible[0])
    return bits
