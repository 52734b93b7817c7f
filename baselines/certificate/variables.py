"""The relaxation's variables. A point is an array (variable, device), in the units of `rismec_env.devices.scaled`.

Each link is divided by the largest amplitude that it can reach, so that gains lie from 0 to 1.
"""

from typing import NamedTuple

import numpy as np

from rismec_env.arrays import Array

(
    DOWNLINK, UPLINK,  # |g|² and |h|²
    DOWNLINK_REAL, UPLINK_REAL, DOWNLINK_IMAG, UPLINK_IMAG,  # g and h themselves
    REFLECTED, ABSORBED,  # ρ·|g|² and (1 − ρ)·|g|²
    BACKSCATTER_TIME, OTHERS_TIME,  # the device's own, and the other devices'
    # Each way of offloading has two parts. The first meets the demand, and the second carries the spare bits.
    SLOT, SPARE_SLOT, RADIO_TIME, SPARE_RADIO_TIME, RADIO_ENERGY, SPARE_RADIO_ENERGY,
    CPU_ENERGY, LOCAL_BITS,
    # The products of a time and a rate. A harvest counts only as far as it is spent.
    BACKSCATTER_BITS, SPARE_BACKSCATTER_BITS, RADIO_BITS, SPARE_RADIO_BITS, OWN_HARVEST, OTHERS_HARVEST,
    VARIABLES,
) = range(25)  # fmt: skip
NEEDED_BITS = [LOCAL_BITS, BACKSCATTER_BITS, RADIO_BITS]
BITS = [*NEEDED_BITS, SPARE_BACKSCATTER_BITS, SPARE_RADIO_BITS]
RADIO_TIMES = [RADIO_TIME, SPARE_RADIO_TIME]
RADIO_ENERGIES = [RADIO_ENERGY, SPARE_RADIO_ENERGY]
# Every limit and every row is moved outward by this share of its size, which is far more than rounding moves it.
ROUNDING = 1e-9


class Inequalities(NamedTuple):
    """The inequalities `factors · point ≤ limits`."""

    factors: Array  # (rows, variable, device)
    limits: Array


class Box(NamedTuple):
    """The points from `low` to `high` whose 2K links have angles within `spread` of `centre`."""

    low: Array
    high: Array
    centre: Array
    spread: Array  # at most π/2, or π where the angle is free

    @property
    def empty(self) -> bool:
        return bool((self.low > self.high).any())

    def copy(self) -> "Box":
        return Box(*(part.copy() for part in self))


def new_inequalities(count: int, devices: int) -> Inequalities:
    return Inequalities(np.zeros((count, VARIABLES, devices)), np.zeros(count))


def link_parts(points: Array) -> tuple[Array, Array, Array]:
    """Views of the gains, the real parts and the imaginary parts, each with a last axis of the 2K links."""
    size = 2 * points.shape[-1]
    flat = points.reshape(*points.shape[:-2], VARIABLES * points.shape[-1])
    return flat[..., :size], flat[..., size : 2 * size], flat[..., 2 * size : 3 * size]
