"""A frame at given prices, in the units of `rismec_env.devices.scaled`.

A device offers amounts of bits, each at a price. The energy that it may keep is one more offer, the last of its row.
"""

from typing import NamedTuple

import numpy as np

from baselines.allocation import problem as pr
from baselines.allocation.workspace import new_workspace
from rismec_env.jit import Array, record_type, subroutine

# `limit` is the amount, or less if that is out of reach. The interior-point method keeps `taken` and `left` above 0,
# with `lower` and `upper`, the multipliers of those two bounds. The other fields hold its step.
OFFER = record_type(
    "price amount limit taken left lower upper "
    "lower_target upper_target inverse_curvature dual_residual step lower_step upper_step"
)
PRICED_DEVICE = record_type(
    " ".join(pr.DEVICE_PROBLEM.names or ())
    + " battery"  # the battery is Q, and `stored` is what an iterate does not keep of it
    + " rate top_rate slot_cost tb_at_high_price to_at_high_price"  # of the relaxation
)
CHARGE = -1  # the place of the offer to keep energy


class PricedWorkspace(NamedTuple):
    """The first four arrays are those of `Workspace`."""

    pairs: Array
    linear: Array
    shared: Array
    system: Array
    least_size: Array  # (1,): the gap is measured against at least this
    offers: Array  # (K, J + 1) of OFFER, with the bits in the order of falling prices


def new_priced_workspace(offers: Array) -> PricedWorkspace:
    space = new_workspace(len(offers))
    return PricedWorkspace(space.pairs, space.linear, space.shared, space.system, np.zeros(1), offers)


@subroutine
def with_offers(space: PricedWorkspace, offers: Array) -> PricedWorkspace:
    return PricedWorkspace(space.pairs, space.linear, space.shared, space.system, space.least_size, offers)
