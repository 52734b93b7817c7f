"""The interior-point method's iterate, and the arrays that each iteration overwrites."""

from typing import NamedTuple

import numpy as np

from baselines.allocation.problem import DEVICE_PROBLEM, Devices
from rismec_env.arrays import Array
from rismec_env.jit import Records, RecordTable, record_of

# The columns of a device's pairs: (Ω, spare bits), (ν, spare energy), and each of its two times with its reduced cost.
OMEGA, NU, TB, TO = range(4)
# Those of the last row: (λ, spare time), and the weight of each of TCHEBYCHEFF's distances with its slack.
LAMBDA, BITS_DISTANCE, ENERGY_DISTANCE = range(3)
CHARGE = -1  # the column of a device's offer to keep energy
MAX_OPEN = 96  # nodes of branch and bound


class Pair:
    """Two variables that stay above 0, and whose product goes to 0. A pair with x = 0 is not in use."""

    x: float
    z: float
    slack: float  # what z must become: the slack that the iterate really leaves
    dx: float
    dz: float
    target: float  # the wanted change in the product
    rhs: float  # of its row of the Newton system
    inverse_x: float
    inverse_z: float
    warm_x: float  # where the next warm start begins
    warm_z: float


class Slopes:
    """One device's block of the Newton system. A response is a variable's derivative in the price that sets it."""

    weight: float
    # For each unit of time.
    rate: float
    net_power: float
    active_rate: float
    active_power: float
    harvest: float
    cost: float
    # For each unit of ρ.
    rate_slope: float
    harvest_slope: float
    bit_cost: float  # the energy of one more bit from the radio or the CPU
    rho_response: float
    bit_response: float
    tb_response: float
    to_response: float
    demand_response: float  # through the penalty, or through its offers of bits
    kept_response: float  # through its offer to keep energy
    # The block's LDLᵀ factors.
    pivot: float
    factor: float
    second_pivot: float


class Shared:
    """The part of the iterate that belongs to no device. The objective is bits_weight·bits − energy_weight·energy."""

    bits_weight: float
    energy_weight: float
    warm_bits_weight: float
    warm_energy_weight: float
    # For EE and TCHEBYCHEFF, one unknown u sets the trade-off. These are the weights' slopes in u.
    bits_weight_slope: float
    energy_weight_slope: float
    # The slopes of the equation that u must solve.
    imbalance_per_bit: float
    imbalance_per_energy: float
    total_demand: float  # the weighted bits that are due. This and the next are 0 for PROFIT
    total_supply: float  # the most energy that the devices can have
    least_turnover: float  # for PROFIT, whose optimum may be to idle
    last_attempt: int  # the one that the last cold start needed
    # What the present attempt asks for.
    demand_margin: float  # a share that is added to the demands
    power_barrier: bool
    rho_barrier: bool


class Offer:
    """For PROFIT: bits that a device may serve, or energy that it may keep, at a price for each unit."""

    price: float
    amount: float
    limit: float  # the amount, or less if that is out of reach
    taken: float
    left: float  # of the limit
    lower: float  # the multiplier of taken ≥ 0
    upper: float  # the multiplier of left ≥ 0
    # Its Newton step.
    lower_target: float
    upper_target: float
    response: float
    dual_residual: float
    step: float
    lower_step: float
    upper_step: float


class Interval:
    """Of a device's absorbed share, in one node of branch and bound."""

    least: float
    most: float
    bound: float  # the merit of the node's parent


PAIR, SLOPES, SHARED, OFFER, INTERVAL = map(record_of, (Pair, Slopes, Shared, Offer, Interval))


class Workspace(NamedTuple):
    pairs: RecordTable[Pair]  # (K + 1, 4)
    slopes: Records[Slopes]  # (K,)
    shared: Records[Shared]  # (1,)
    system: Array  # (2, 4, 5): the coupling equations, and a copy to eliminate in
    offers: RecordTable[Offer]  # a row for each device: its bits by falling price, then CHARGE. Empty but for PROFIT
    open_nodes: RecordTable[Interval]  # (MAX_OPEN, K), for harvesters that are not concave
    best: Devices  # at the best node


def new_workspace(devices: int, offers: int = 0) -> Workspace:
    return Workspace(
        np.zeros((devices + 1, 4), PAIR),
        np.zeros(devices, SLOPES),
        np.zeros(1, SHARED),
        np.zeros((2, 4, 5)),
        np.zeros((devices, offers), OFFER),
        np.empty((MAX_OPEN, devices), INTERVAL),
        np.empty(devices, DEVICE_PROBLEM),
    )
