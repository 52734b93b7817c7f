"""Jumps from a local optimum toward its neighbours, which ascent does not cross to. Each needs a solve at the optimum.

That solve says what each link's gain is worth, and so predicts what a change of phases gains.
"""

import math

from baselines.phases.merit import Draw, copy_point, element_count
from rismec_env.jit import Array, loose_subroutine, subroutine
from rismec_env.propagation.gains import IMAG, REAL, squared
from rismec_env.propagation.surface import amplitude

FAR_TURNS = (2.0, math.pi, -2.0)  # radians: the far side of the circle, in three parts


@subroutine
def coefficient_change(draw: Draw, n: int, phase: float) -> complex:
    """From element n's coefficient at the last solve to that at `phase`."""
    size = amplitude(draw.records[0], phase)
    return complex(size * math.cos(phase) - draw.work[REAL, n], size * math.sin(phase) - draw.work[IMAG, n])


@subroutine
def predicted_improvement(draw: Draw, n: int, change: complex) -> float:
    """In merit, from a change in element n's coefficient."""
    total = 0.0
    for m in range(len(draw.links)):
        link = draw.links[m]
        gain = squared(link.effective + draw.cascades.reflected[m, n] * change)
        total += link.worth * math.log((gain + 1e-300) / (link.gain + 1e-300))
    return total


@subroutine
def turn_element(draw: Draw, optimum: Array, point: Array) -> float:
    """Make the far turn of one element that is predicted to lose least, and return its predicted gain.

    An element that the links want in opposite directions has two optima.
    """
    element = 0
    best_turn = 0.0
    best_gain = -math.inf
    for n in range(element_count(draw)):
        for turn in FAR_TURNS:
            gain = predicted_improvement(draw, n, coefficient_change(draw, n, optimum[n] + turn))
            if gain > best_gain:
                element = n
                best_turn = turn
                best_gain = gain
    copy_point(optimum, point)
    point[element] += best_turn
    return best_gain


@loose_subroutine
def weak_link(draw: Draw, rank: int) -> tuple[int, float]:
    """The link of this rank in sensitivity, from 0 for the highest, and its sensitivity.

    That is the link's worth, times the power that the surface adds at random phases over the gain that it has. A weak
    link that is worth much can point in several directions, and each has an optimum of its own.
    """
    chosen = 0
    ceiling = math.inf
    for _ in range(rank + 1):
        highest = -1.0
        for m in range(len(draw.links)):
            power = 0.0
            for n in range(element_count(draw)):
                power += squared(draw.cascades.reflected[m, n])
            sensitivity = power * draw.links[m].worth / (draw.links[m].gain + 1e-300)
            if highest < sensitivity < ceiling:
                chosen = m
                highest = sensitivity
        ceiling = highest
    return chosen, ceiling


@loose_subroutine
def rotate_link(draw: Draw, link: int, factor: complex, optimum: Array, point: Array) -> None:
    """Steer by the optimum's complex link weights, with that of one link multiplied by `factor`."""
    copy_point(optimum, point)
    for n in range(element_count(draw)):
        total = 0j
        for m in range(len(draw.links)):
            weight = draw.links[m].effective.conjugate() * (draw.links[m].worth / (draw.links[m].gain + 1e-300))
            total += weight * draw.cascades.reflected[m, n] * (factor if m == link else 1)
        point[n] = -math.atan2(total.imag, total.real)
