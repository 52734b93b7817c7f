"""Moves of single elements: the search on the levels of a discrete surface, and a jump on a continuous one.

The last solve says what each link's gain is worth, and so what any move of an element promises. Only the moves that
promise something are solved.
"""

import math

from baselines.phases.ascent import STEPS, TRIAL, Draw, merit_at
from rismec_env.jit import Array, subroutine
from rismec_env.propagation.gains import IMAG, REAL, squared
from rismec_env.propagation.surface import amplitude, nearest_level

MOVES = (1, -1, 2)
FAR_TURNS = (2.0, math.pi, -2.0)
LEAST_GAIN = 1e-6
DOUBT = 1e-3  # a move that seems to lose less than this is tried too


@subroutine
def _moved(draw: Draw, phase: float, move: int) -> float:
    surface = draw.records[0]
    return nearest_level(surface, phase + MOVES[move] * 2 * math.pi / (1 << int(surface.phase_bits)))


@subroutine
def _change(draw: Draw, n: int, phase: float) -> complex:
    """In the element's coefficient, from that of the last solve."""
    size = amplitude(draw.records[0], phase)
    return complex(size * math.cos(phase) - draw.work[REAL, n], size * math.sin(phase) - draw.work[IMAG, n])


@subroutine
def _promise(draw: Draw, n: int, change: complex) -> float:
    total = 0.0
    for m in range(len(draw.links)):
        link = draw.links[m]
        gain = squared(link.effective + draw.cascades.reflected[m, n] * change)
        total += link.worth * math.log((gain + 1e-300) / (link.gain + 1e-300))
    return total


@subroutine
def turn_element(draw: Draw, best: Array, phases: Array) -> float:
    """After a solve at the optimum `best`: make the far turn of one element that promises most, and return that.

    An element that the links pull in opposite ways has two optima, and ascent does not cross between them.
    """
    chosen, turn, most = 0, 0.0, -math.inf
    for n in range(draw.cascades.reflected.shape[1]):
        for far in FAR_TURNS:
            promise = _promise(draw, n, _change(draw, n, best[n] + far))
            if promise > most:
                chosen, turn, most = n, far, promise
    for n in range(len(best)):
        phases[n] = best[n] + turn * (n == chosen)
    return most


@subroutine
def _plan(draw: Draw, phases: Array, moves: int) -> int:
    """After a solve: write what each move promises, and a trial that makes all that still promise. Counts those."""
    promises, trial, made = draw.work[STEPS:], draw.work[TRIAL], 0
    elements = draw.cascades.reflected.shape[1]
    for n in range(elements):
        for move in range(moves):
            promises[move, n] = _promise(draw, n, _change(draw, n, _moved(draw, phases[n], move)))
    for n in range(len(phases)):
        trial[n] = phases[n]
    for n in range(elements):
        best = 0
        for move in range(moves):
            best = move if promises[move, n] > promises[best, n] else best
        if not promises[best, n] > LEAST_GAIN:
            continue
        phase = _moved(draw, phases[n], best)
        change = _change(draw, n, phase)
        if _promise(draw, n, change) > LEAST_GAIN:
            trial[n], made = phase, made + 1
            for m in range(len(draw.links)):
                draw.links[m].effective += draw.cascades.reflected[m, n] * change
                draw.links[m].gain = squared(draw.links[m].effective)
    return made


@subroutine
def search_levels(draw: Draw, phases: Array) -> float:
    """Round, then move elements for as long as that helps. Returns the merit."""
    elements, promises, trial = draw.cascades.reflected.shape[1], draw.work[STEPS:], draw.work[TRIAL]
    moves = (1, 3, 2)[min(int(draw.records[0].phase_bits), 3) - 1]
    for n in range(elements):
        phases[n] = nearest_level(draw.records[0], phases[n])
    merit = merit_at(draw, phases, -math.inf)
    while True:
        reached = merit_at(draw, trial, merit) if _plan(draw, phases, moves) > 1 else -math.inf
        while not reached > merit + LEAST_GAIN:
            best, element = 0, 0
            for move in range(moves):
                for n in range(elements):
                    if promises[move, n] > promises[best, element]:
                        best, element = move, n
            if not promises[best, element] > -DOUBT:
                return merit
            for n in range(elements):
                trial[n] = _moved(draw, phases[n], best) if n == element else phases[n]
            promises[best, element], reached = -math.inf, merit_at(draw, trial, merit)
        for n in range(elements):
            phases[n] = trial[n]
        merit = reached
