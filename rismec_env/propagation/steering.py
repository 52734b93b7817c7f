"""Phases from a weight for each link: rounds of θ = −arg Σ w·c/e, the stationarity condition of Σ w·log|e|²."""

import math
from typing import Any, NamedTuple

import numpy as np

from rismec_env.jit import Array, kernel, subroutine
from rismec_env.propagation.antennas import align
from rismec_env.propagation.channels import Channels
from rismec_env.propagation.gains import Cascades, cascade_form, squared
from rismec_env.scenario import Scenario

ROUNDS = 4


@subroutine
def steer_draw(direct: Array, reflected: Array, weights: Array, work: Array, phases: Array) -> None:
    """`work` has two complex rows of N."""
    (links, elements), pull, phasor = reflected.shape, work[0], work[1]
    for round_ in range(ROUNDS):
        # Part of the last pull is kept, or a link in a deep fade makes the rounds oscillate.
        for n in range(elements):
            pull[n], phasor[n] = (0.5 * pull[n], phasor[n]) if round_ else (0j, 0j)
        for m in range(links):
            effective, spread = direct[m], 1e-300
            for n in range(elements):
                effective += reflected[m, n] * phasor[n]
                spread += squared(reflected[m, n])
            if effective == 0:
                effective = complex(math.sqrt(spread))
            factor = effective.conjugate() * (weights[m] / (squared(effective) + spread))
            for n in range(elements):
                pull[n] += factor * reflected[m, n]
        for n in range(elements):
            size = math.sqrt(squared(pull[n]))
            phasor[n] = pull[n].conjugate() * (1 / size) if size > 0 else 1 + 0j
    for n in range(elements):
        phases[n] = math.atan2(phasor[n].imag, phasor[n].real)


@kernel
def _steer(direct: Array, reflected: Array, weights: Array, work: Array, phases: Array) -> None:
    for row in range(len(phases)):
        steer_draw(direct[row], reflected[row], weights[row], work, phases[row])


def steer(cascades: Cascades, weights: Array) -> Array:
    """Continuous phases (rows, N), for weights that broadcast to (rows, 2K)."""
    count, _, elements = cascades.reflected.shape
    phases, weights = np.empty((count, elements)), np.array(np.broadcast_to(weights, cascades.direct.shape), order="C")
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
    return Steering(
        *align(scenario, channels, weights, np.zeros((len(channels), scenario.num_elements)), None, 2 * ROUNDS)
    )


def unit(values: Any) -> Any:
    """A complex torch tensor, scaled to magnitude 1."""
    return values * (squared(values) + 1e-12).rsqrt()


def pull_tensor(reflected: Any, spread: Any, effective: Any, weights: Any) -> Any:
    """Σ w·c/e for each element, in torch. Its conjugate is the phasor that raises Σ w·log|e|² fastest."""
    factors = effective.conj() * (weights / (squared(effective) + spread))
    return factors[:, None].bmm(reflected)[:, 0]


def effective_tensor(direct: Any, reflected: Any, phasors: Any) -> Any:
    return direct + reflected.bmm(phasors[..., None])[..., 0]


def steer_tensor(direct: Any, reflected: Any, spread: Any, weights: Any) -> Any:
    """`steer` in torch, as unit phasors. `spread` is the power that each link's cascade adds at random phases."""
    pull = pull_tensor(reflected, spread, direct + 0j, weights)
    for _ in range(ROUNDS - 1):
        pull = pull / 2 + pull_tensor(
            reflected, spread, effective_tensor(direct, reflected, unit(pull).conj()), weights
        )
    return unit(pull).conj()
