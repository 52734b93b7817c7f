"""The oracle, which is the best decision that we know how to find, and its form for estimated channels."""

import dataclasses

import numpy as np

from baselines.allocation.scaling import NO_MARGINS, Margins, checked_frame
from baselines.allocation.solve import allocate, utopia_of
from baselines.goals import Goal
from baselines.phases.bound import BOUNDED, upper_bound
from baselines.phases.difficulty import Effort
from baselines.phases.search import search_phases
from baselines.solution import Solution, for_channels
from baselines.threads import using_jobs
from rismec_env import Channels, Scenario
from rismec_env.arrays import Array
from rismec_env.decision import idle_decision, set_rows
from rismec_env.envs.frame import Frame
from rismec_env.propagation.fading import rician_factor_of
from rismec_env.propagation.gains import cascade_form
from rismec_env.propagation.path_loss import link_scales, open_direct_links
from rismec_env.sizes import LINK_AXES, require_count

# Results record this, since a score is a share of the oracle's. It rises whenever the shipped references change.
ORACLE_VERSION = 2
USUAL_EFFORT = Effort()

# Where the full margins leave no feasible decision, these shares of them are tried in turn.
_RETREAT = (0.7, 0.4, 0.15, 0.0)


def solve_oracle(
    scenario: Scenario,
    channels: Channels,
    objective: str = "efficiency",
    modes: str = "hybrid",
    alpha: float | None = None,
    *,
    extra_starts: int = 0,
    jobs: int | None = None,
) -> Solution:
    """The best known phases and allocation for one draw, or for many along a leading axis.

    It climbs on θ from a few well-chosen starts, so the result is a local optimum: `certify` proves how near the
    global one it is. `extra_starts` adds random starts. For the efficiency and throughput objectives,
    `upper_bound` is a value that no decision in these `modes` exceeds, and is infinite where nothing can be proven.
    The other arguments are those of `solve_allocation`.
    """
    goal = Goal(objective, modes, alpha)
    frame = checked_frame(scenario, channels, goal, "the oracle")
    extra = require_count("extra_starts", extra_starts, least=0, most=10_000)
    effort = Effort(usual=extra)

    def solve(rows: slice) -> Solution:
        return best_known(scenario, frame if rows == slice(None) else frame.rows(rows), goal, effort)

    with using_jobs(jobs):
        return for_channels(channels, solve)


def best_known(
    scenario: Scenario, frame: Frame, goal: Goal, effort: Effort = USUAL_EFFORT, margins: Margins = NO_MARGINS
) -> Solution:
    """`solve_oracle` for a checked batch. With margins there is no bound, since it would be another problem's."""
    frame = with_utopia(scenario, frame, goal)
    found = search_phases(scenario, frame, goal, effort, margins)
    bound = found.upper_bound if goal.objective in BOUNDED and margins is NO_MARGINS else None
    return dataclasses.replace(
        allocate(scenario, frame, found.phases, goal, "compiled", margins, found.beam), upper_bound=bound
    )


def upper_bounds(scenario: Scenario, frame: Frame, goal: Goal) -> Array:
    """For each draw, a `Goal.value` that no decision passes: 0 for a proven outage, and inf where nothing is proven."""
    cascades = None if scenario.has_antennas else cascade_form(frame.channels)
    bounds = upper_bound(scenario, frame, cascades, goal)
    return bounds if goal.objective in BOUNDED else np.where(bounds == 0, 0.0, np.inf)


def with_utopia(scenario: Scenario, frame: Frame, goal: Goal) -> Frame:
    """Whatever is compared on a draw shares one utopia point: the frame's, or else the oracle's."""
    if not goal.needs_utopia or frame.utopia is not None:
        return frame
    return frame._replace(utopia=best_utopia(scenario, frame, goal.modes))


def best_utopia(scenario: Scenario, frame: Frame, modes: str = "hybrid") -> Array:
    """The most bits and the least energy over all phases, for each draw."""
    return utopia_of(*(best_known(scenario, frame, Goal(end, modes)) for end in ("throughput", "energy")))


def amplitude_deviation(scenario: Scenario) -> Array:
    """The standard deviation that the unknown part gives to the magnitude of each of the 2K effective channels."""
    error, (direct, cascade) = scenario.csi_error, link_scales(scenario)
    known = {name: 1 - error / (1 + rician_factor_of(scenario, name)) for name in LINK_AXES}
    direct_known, both_known = (
        np.repeat(pair, scenario.num_devices)
        for pair in ((known["g_pu"], known["h_um"]), (known["g_pi"] * known["g_iu"], known["h_ui"] * known["h_im"]))
    )
    unknown = (1 - direct_known) * open_direct_links(scenario) * direct**2
    return np.asarray(np.sqrt((unknown + (1 - both_known) * scenario.num_elements * cascade**2) / 2))


def robust_oracle(scenario: Scenario, frame: Frame, goal: Goal, sigmas: float, extra_demand: float) -> Solution:
    """Plan for links that are `sigmas` deviations weaker, and for demands that are `extra_demand` larger."""
    count, backoff = len(frame.channels), sigmas * amplitude_deviation(scenario)
    decision = idle_decision(scenario, count)
    open_rows = np.arange(count)
    for share in (1.0, *_RETREAT):
        margins = Margins(share * backoff, share * extra_demand)
        solution = best_known(
            scenario, frame.rows(open_rows), goal, Effort(hard=4, outage=0) if share else Effort(), margins
        )
        set_rows(decision, open_rows, solution.decision)
        open_rows = open_rows[~solution.feasible]
        if not len(open_rows):
            break
    outcome = frame.simulate(scenario, decision)
    return Solution(outcome.feasible, decision, outcome)
