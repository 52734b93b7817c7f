"""An upper bound on what any phases can achieve."""

import numpy as np

from baselines.allocation import scaling
from baselines.allocation.solve import solve_scaled
from baselines.goals import Goal
from baselines.kernels import problem as pr
from baselines.kernels.bound import best_gains
from baselines.threads import map_rows
from rismec_env import Scenario
from rismec_env.frame import Frame
from rismec_env.jit import Array
from rismec_env.model import cascade_form

_SOLVER_SLACK = 1 + 1e-6


def upper_bound(scenario: Scenario, frame: Frame, goal: Goal) -> Array:
    """The optimal EE (bit/J) or throughput (bits) if every device had the surface to itself; 0 proves an outage.

    Both objectives grow with |g|², |h|² and |g|²·|h|², so a bound on each of the three bounds the optimum. The
    product has a bound of its own, because one θ cannot align both links.
    """
    gains, products = map_rows(best_gains, cascade_form(frame.channels), grain=64)
    problems = scaling.build(scenario, frame, gains, goal)
    problems[..., pr.SNR] *= products
    status, _, summaries, _ = solve_scaled(problems, np.ones((len(gains), 2)), goal, "compiled")
    (data, energy), solved = scaling.units(scenario), status == pr.SOLVED
    bound = np.where(solved, summaries[:, pr.BITS] * data * _SOLVER_SLACK, 0.0)
    if goal.objective == "efficiency":
        bound[solved] /= summaries[solved, pr.ENERGY] * energy
    return bound
