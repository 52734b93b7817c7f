"""The best allocation over a whole battery episode, knowing all of its channels and demands."""

import cvxpy as cp
import numpy as np

from baselines.allocation import scaling
from baselines.allocation.cones import Allocation, ConicUnits, coefficients, conic_form
from baselines.allocation.conic import run_clarabel
from baselines.goals import Goal
from baselines.solvers.heuristics import charging_in_outages
from baselines.solvers.oracle import best_known
from rismec_env import Decision, Scenario, simulate
from rismec_env.devices.scaled import units_of
from rismec_env.envs.episode_kinds.battery import settle
from rismec_env.envs.frame import Frame
from rismec_env.errors import SolverError
from rismec_env.propagation.gains import power_gains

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
    phases, beam = myopic.decision.phases, myopic.decision.beam
    problems = scaling.build(scenario, episode, power_gains(scenario, episode.channels, phases, beam), goal)
    frames, devices = problems.devices.shape
    energy_unit = units_of(scenario).energy
    data = coefficients(problems, ConicUnits(*np.ones((3, frames, devices))))
    frame = Allocation(data, conic_form(problems.records), devices, active=True)
    served = cp.Parameter(frames * devices, nonneg=True)
    missing = cp.Variable(frames * devices, nonneg=True)
    weights = problems.devices["weight"].ravel()
    level = cp.Variable((frames + 1) * devices)
    constraints = [
        *frame.constraints,
        level[:devices] == scenario.per_device("initial_energy") / energy_unit,
        level[devices:] <= level[:-devices] + frame.harvested - frame.consumed,
        level[devices:] <= problems.records["battery_capacity"].ravel() / energy_unit,
        level[devices:] >= np.minimum(_RESERVE, data["full_harvest"] / 100),
        frame.bits + missing >= cp.multiply(served, data["demand"] + _RESERVE),
    ]
    program = cp.Problem(
        cp.Maximize(cp.multiply(served, weights / weights.max()) @ frame.bits - _SHORTFALL_PRICE * cp.sum(missing)),
        constraints,
    )

    chosen = np.ones(frames, bool)
    while True:
        served.value = np.repeat(chosen, devices).astype(float)
        if not any(run_clarabel(program, {"max_step_fraction": step}).startswith("optimal") for step in (0.95, 0.7)):
            raise SolverError("the conic solver found no plan for the episode")
        shortfall = missing.value.reshape(frames, devices).sum(1) * chosen
        if shortfall.max() < _RESERVE / 2:
            break
        chosen &= shortfall < shortfall.max() / 4
    frame.read(data, problems.devices)
    problems.devices["to"] *= problems.devices["to"] > 1e-9
    # The choice of frames is greedy, so the frame-by-frame plan could still be the better one.
    plans = (
        scaling.decision_of(scenario, phases, problems.devices, beam),
        charging_in_outages(scenario, episode, myopic),
    )
    return max(plans, key=lambda plan: _replay(scenario, episode, plan))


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
        bits += float(outcome.weighted_bits[0] * outcome.feasible[0])
    return bits
