"""Simple ways to choose the phases. Each gets the optimal allocation."""

import numpy as np

from baselines.allocation.solve import allocate, link_gains
from baselines.goals import Goal
from baselines.kernels.starts import focus_rows
from baselines.oracle import with_utopia
from baselines.solution import Solution, choose
from rismec_env import Scenario
from rismec_env.decision import plan_of
from rismec_env.frame import Frame
from rismec_env.jit import Array
from rismec_env.kernels.physics import harvested_power
from rismec_env.model import cascade_form
from rismec_env.sources import fingerprints


def _best_of(scenario: Scenario, frame: Frame, goal: Goal, candidates: Array) -> Solution:
    frame = with_utopia(scenario, frame, goal)
    options = [allocate(scenario, frame, phases, goal) for phases in candidates]
    if len(options) == 1:
        return options[0]
    ranking = Goal("energy" if goal.alpha == 0 else "throughput") if goal.alpha in (0, 1) else goal
    return choose(options, np.argmax([ranking.value(option.outcome, frame.utopia) for option in options], axis=0))


def focus(scenario: Scenario, frame: Frame, goal: Goal) -> Solution:
    """The best of K steerings, each with weight 1 on one device and 0.1 on the others."""
    return _best_of(scenario, frame, goal, focus_rows(*cascade_form(frame.channels)))


def uniform_phases(scenario: Scenario, frame: Frame) -> Array:
    """Random phases, seeded by each draw itself so that they do not depend on the batch."""
    seeds = fingerprints(frame.channels)
    return np.array([np.random.default_rng(seed).uniform(0, 2 * np.pi, scenario.num_elements) for seed in seeds])


def random_phases(scenario: Scenario, frame: Frame, goal: Goal) -> Solution:
    return _best_of(scenario, frame, goal, uniform_phases(scenario, frame)[None])


def zero_phases(scenario: Scenario, frame: Frame, goal: Goal) -> Solution:
    """For channels whose RIS has been taken away."""
    return allocate(scenario, frame, np.zeros(scenario.num_elements), goal)


def charging_in_outages(scenario: Scenario, frame: Frame, solution: Solution) -> Array:
    """The solution's plan, with its outage frames spent on charging the batteries.

    The beacon is on only during backscatter slots, so the richest device holds the frame and reflects nothing.
    """
    plan = plan_of(solution.decision)
    if frame.initial_energy is not None:
        incident = scenario.max_beacon_power * link_gains(scenario, frame, solution.decision.phases)
        for row in np.flatnonzero(~solution.feasible):
            harvest = np.array([harvested_power(device, incident[row, k]) for k, device in enumerate(scenario._table)])
            richest = np.argmax(frame.initial_energy[row] + scenario.frame_duration * harvest)
            plan[0, row, richest] = scenario.frame_duration
    return plan
