"""The interior-point method's iterate, and the arrays that each iteration overwrites."""

from typing import NamedTuple

import numpy as np

from baselines.allocation.problem import DEVICE_PROBLEM
from rismec_env.jit import Array, record_type

# A complementary pair (x, z), the slack that x really leaves, a step, and the saved iterate for a warm start.
PAIR = record_type("x z true_z dx dz target rhs over_x over_z warm_x warm_z")
# A device's pairs: (Ω, spare bits), (ν, spare energy), and each of its two times with its reduced cost.
OMEGA, NU, TB, TO = range(4)
# The last row's: (λ, spare time), and the weight of each of MINIMAX's distances with its slack.
LAMBDA, BITS_SIDE, ENERGY_SIDE = range(3)
LINEARISATION = record_type(
    "weight rate net_power active_rate active_power harvest cost "  # for each unit of time
    "rate_slope harvest_slope rho_response bit_cost bit_response "  # how ρ, and then p and f, answer to prices
    "elasticity tb_response to_response pivot factor second_pivot"
)
# The objective is w0·bits − e0·energy. Moving the trade-off u changes these weights at the rates dw and de, and
# its equation weighs the changes in bits and in energy by `closing_bits` and `closing_energy`. `last_attempt` is the
# one that the last cold start needed. With `rho_barrier`, a barrier keeps ρ off its bounds.
SHARED = record_type("w0 e0 warm_w0 warm_e0 dw de closing_bits closing_energy", last_attempt=int, rho_barrier=bool)
NODE = record_type("least most bound")  # an interval of a device's absorbed share, and its parent's merit
MAX_OPEN = 96


class Workspace(NamedTuple):
    pairs: Array  # (K + 1, 4)
    linear: Array  # (K,)
    shared: Array  # (1,)
    system: Array  # (2, 4, 5): the coupling equations, and a copy to eliminate in
    open_nodes: Array  # (MAX_OPEN, K) of NODE, for harvesters that are not concave
    best: Array  # (K,) of the best node's devices


def new_workspace(devices: int) -> Workspace:
    pairs = np.zeros((devices + 1, 4), PAIR)
    return Workspace(
        pairs,
        np.zeros(devices, LINEARISATION),
        np.zeros(1, SHARED),
        np.zeros((2, 4, 5)),
        np.empty((MAX_OPEN, devices), NODE),
        np.empty(devices, DEVICE_PROBLEM),
    )
