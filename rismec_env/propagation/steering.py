"""Phases from a weight for each link: rounds of θ = −arg Σ w·c/e, the stationarity condition of Σ w·log|e|²."""

import math
from typing import NamedTuple

import numpy as np

from rismec_env.arrays import Array, Tensor
from rismec_env.jit import kernel, subroutine
from rismec_env.propagation.antennas import align
from rismec_env.propagation.channels import Channels
from rismec_env.propagation.gains import Cascades, cascade_form, squared
from rismec_env.scenario import Scenario

ROUNDS = 4  # part of `RisMecSteered-v0`'s definition


@subroutine
def steer_draw(direct: Array, reflected: Array, weights: Array, work: Array, phases: Array) -> None:
    """`work` has two complex rows of N."""
    links, elements = reflected.shape
    total = work[0]  # Σ w·c/e for each element
    phasor = work[1]
    for n in range(elements):
        total[n] = phasor[n] = 0j
    for _ in range(ROUNDS):
        for n in range(elements):  # half of the last sum is kept, or a link in a deep fade makes the rounds oscillate
            total[n] *= 0.5
        for m in range(links):
            effective = direct[m]
            scattered = 1e-300  # the power that the cascade adds at random phases
            for n in range(elements):
                effective += reflected[m, n] * phasor[n]
                scattered += squared(reflected[m, n])
            if effective == 0:
                effective = complex(math.sqrt(scattered))
            link_weight = effective.conjugate() * (weights[m] / (squared(effective) + scattered))
            for n in range(elements):
                total[n] += link_weight * reflected[m, n]
        for n in range(elements):
            size = math.sqrt(squared(total[n]))
            phasor[n] = total[n].conjugate() * (1 / size) if size > 0 else 1 + 0j
    for n in range(elements):
        phases[n] = math.atan2(phasor[n].imag, phasor[n].real)


@kernel
def _steer(direct: Array, reflected: Array, weights: Array, work: Array, phases: Array) -> None:
    for row in range(len(phases)):
        steer_draw(direct[row], reflected[row], weights[row], work, phases[row])


def steer(cascades: Cascades, weights: Array) -> Array:
    """Continuous phases (rows, N), for weights that broadcast to (rows, 2K)."""
    count, _, elements = cascades.reflected.shape
    phases = np.empty((count, elements))
    weights = np.array(np.broadcast_to(weights, cascades.direct.shape), order="C")
    _steer(*cascades, weights, np.empty((2, elements), complex), phases)
    return phases


class Steering(NamedTuple):
    """All that a controller sets before the gains, with a row for each draw."""

    phases: Array
    beam: Array | None = None


def steer_channels(scenario: Scenario, channels: Channels, weights: Array) -> Steering:
    """`steer`, and with antennas its like for the beam and the combiners too."""
    if not scenario.has_antennas:
        return Steering(steer(cascade_form(channels), weights))
    start = np.zeros((len(channels), scenario.num_elements))
    return Steering(*align(scenario, channels, weights, start, None, 2 * ROUNDS))


def unit(values: Tensor) -> Tensor:
    """A complex torch tensor, scaled to magnitude 1."""
    return values * (squared(values) + 1e-12).rsqrt()


def weighted_sum_tensor(reflected: Tensor, spread: Tensor, effective: Tensor, weights: Tensor) -> Tensor:
    """Σ w·c/e for each element, in torch. Its conjugate is the phasor that raises Σ w·log|e|² fastest."""
    factors = effective.conj() * (weights / (squared(effective) + spread))
    return factors[:, None].bmm(reflected)[:, 0]


def effective_tensor(direct: Tensor, reflected: Tensor, phasors: Tensor) -> Tensor:
    return direct + reflected.bmm(phasors[..., None])[..., 0]


def steer_tensor(direct: Tensor, reflected: Tensor, spread: Tensor, weights: Tensor) -> Tensor:
    """`steer` in torch, as unit phasors. `spread` is the power that each link's cascade adds at random phases."""
    total = weighted_sum_tensor(reflected, spread, direct + 0j, weights)
    for _ in range(ROUNDS - 1):
        effective = effective_tensor(direct, reflected, unit(total).conj())
        total = total / 2 + weighted_sum_tensor(reflected, spread, effective, weights)
    return unit(total).conj()
