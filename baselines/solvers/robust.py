"""The oracle with safety margins, for channels that are only estimated."""

import numpy as np

from baselines.allocation.scaling import Margins
from baselines.goals import Goal
from baselines.phases.difficulty import Effort
from baselines.solution import Solution
from baselines.solvers.oracle import best_known
from rismec_env import Scenario
from rismec_env.decision import idle_decision, set_rows
from rismec_env.envs.frame import Frame
from rismec_env.jit import Array
from rismec_env.propagation.fading import rician_factor_of
from rismec_env.propagation.path_loss import link_scales, open_direct_links
from rismec_env.shapes import LINK_AXES

# Where the full margins leave no feasible decision, these shares of them are tried in turn.
_RETREAT = (0.7, 0.4, 0.15, 0.0)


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
