"""Simple ways to choose the phases. Each gets the optimal allocation."""

import numpy as np

from baselines.allocation.solve import allocate
from baselines.goals import Goal
from baselines.phases.starts import focus_steerings
from baselines.solution import Solution, choose
from baselines.solvers.oracle import with_utopia
from rismec_env import Decision, Scenario
from rismec_env.arrays import Array
from rismec_env.budget import harvest_at
from rismec_env.envs.frame import Frame
from rismec_env.propagation.gains import power_gains
from rismec_env.propagation.sources import fingerprints
from rismec_env.propagation.steering import Steering


def _best_of(scenario: Scenario, frame: Frame, goal: Goal, candidates: list[Steering]) -> Solution:
    frame = with_utopia(scenario, frame, goal)
    options = [allocate(scenario, frame, phases, goal, beam=beam) for phases, beam in candidates]
    if len(options) == 1:
        return options[0]
    ranking = goal
    if goal.alpha is not None and not goal.needs_utopia:  # an end of the front
        ranking = Goal("energy" if goal.alpha == 0 else "throughput")
    return choose(options, np.argmax([ranking.value(option.outcome, frame.utopia) for option in options], axis=0))


def focus(scenario: Scenario, frame: Frame, goal: Goal) -> Solution:
    """The best of K steerings, each with weight 1 on one device and 0.1 on the others."""
    return _best_of(scenario, frame, goal, focus_steerings(scenario, frame.channels))


def uniform_phases(scenario: Scenario, frame: Frame) -> Array:
    """Random phases, seeded by each draw itself so that they do not depend on the batch."""
    seeds = fingerprints(frame.channels)
    return np.array([np.random.default_rng(seed).uniform(0, 2 * np.pi, scenario.num_elements) for seed in seeds])


def random_phases(scenario: Scenario, frame: Frame, goal: Goal) -> Solution:
    return _best_of(scenario, frame, goal, [Steering(uniform_phases(scenario, frame))])


def zero_phases(scenario: Scenario, frame: Frame, goal: Goal) -> Solution:
    """For channels whose RIS has been taken away."""
    if scenario.beacon_antennas > 1:  # the beam is still there to focus
        return focus(scenario, frame, goal)
    return allocate(scenario, frame, np.zeros(scenario.num_elements), goal)


def allocate_for(scenario: Scenario, frame: Frame, goal: Goal, decision: Decision) -> Decision:
    """The phases of `decision`, with the optimal allocation in the place of its own."""
    return charging_in_outages(scenario, frame, allocate(scenario, frame, decision.phases, goal, beam=decision.beam))


def charging_in_outages(scenario: Scenario, frame: Frame, solution: Solution) -> Decision:
    """The solution's decision, with its outage frames spent on charging the batteries.

    The beacon is on only during backscatter slots, so the richest device holds the frame and reflects nothing.
    """
    decision: Decision = solution.decision
    if frame.initial_energy is not None:
        gains = power_gains(scenario, frame.channels, decision.phases, decision.beam)
        incident = scenario.max_beacon_power * gains[:, : scenario.num_devices]
        richest = np.argmax(frame.initial_energy + scenario.frame_duration * harvest_at(scenario, incident), axis=1)
        outages = np.flatnonzero(~solution.feasible)
        decision.backscatter_time[outages, richest[outages]] = scenario.frame_duration
    return decision
