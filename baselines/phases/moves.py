"""Moves that ascent cannot make: jumps to neighbouring optima, and local search on a discrete surface's levels.

Each needs a solve at the present point. That solve says what each link's gain is worth, and so predicts what a change
of phases gains. Only moves that it predicts to gain are solved.
"""

import math

from baselines.phases.climb import COARSE, climb
from baselines.phases.merit import STEPS, TRIAL, PhaseSearch, copy_point, element_count, ranked_merit
from rismec_env.arrays import Array
from rismec_env.jit import loose_subroutine, subroutine
from rismec_env.propagation.gains import IMAG, REAL, squared
from rismec_env.propagation.surface import amplitude, nearest_level

FAR_TURNS = (2.0, math.pi, -2.0)  # radians: the far side of the circle, in three parts

MOVES = (1, -1, 2)  # in levels
MOVES_BY_BITS = (1, 3, 2)  # how many of them are tried: all other levels at 1 and 2 bits, and beyond that the next two
LEAST_GAIN = 1e-6
PREDICTION_ERROR = 1e-3  # a move that seems to lose less than this is tried too


@subroutine
def coefficient_change(search: PhaseSearch, n: int, phase: float) -> complex:
    """From element n's coefficient at the last solve to that at `phase`."""
    size = amplitude(search.records[0], phase)
    return complex(size * math.cos(phase) - search.work[REAL, n], size * math.sin(phase) - search.work[IMAG, n])


@subroutine
def predicted_improvement(search: PhaseSearch, n: int, change: complex) -> float:
    """In merit, from a change in element n's coefficient."""
    total = 0.0
    for m in range(len(search.links)):
        link = search.links[m]
        gain = squared(link.effective + search.cascades.reflected[m, n] * change)
        total += link.worth * math.log((gain + 1e-300) / (link.gain + 1e-300))
    return total


@subroutine
def turn_element(search: PhaseSearch, optimum: Array, point: Array) -> float:
    """Make the far turn of one element that is predicted to lose least, and return its predicted gain.

    An element that the links want in opposite directions has two optima.
    """
    element = 0
    best_turn = 0.0
    best_gain = -math.inf
    for n in range(element_count(search)):
        for turn in FAR_TURNS:
            gain = predicted_improvement(search, n, coefficient_change(search, n, optimum[n] + turn))
            if gain > best_gain:
                element = n
                best_turn = turn
                best_gain = gain
    copy_point(optimum, point)
    point[element] += best_turn
    return best_gain


@loose_subroutine
def weak_link(search: PhaseSearch, rank: int) -> tuple[int, float]:
    """The link of this rank in sensitivity, from 0 for the highest, and its sensitivity.

    That is the link's worth, times the power that the surface adds at random phases over the gain that it has. A weak
    link that is worth much can point in several directions, and each has an optimum of its own.
    """
    chosen = 0
    ceiling = math.inf
    for _ in range(rank + 1):
        highest = -1.0
        for m in range(len(search.links)):
            power = 0.0
            for n in range(element_count(search)):
                power += squared(search.cascades.reflected[m, n])
            sensitivity = power * search.links[m].worth / (search.links[m].gain + 1e-300)
            if highest < sensitivity < ceiling:
                chosen = m
                highest = sensitivity
        ceiling = highest
    return chosen, ceiling


@loose_subroutine
def rotate_link(search: PhaseSearch, link: int, factor: complex, optimum: Array, point: Array) -> None:
    """Steer by the optimum's complex link weights, with that of one link multiplied by `factor`."""
    copy_point(optimum, point)
    for n in range(element_count(search)):
        total = 0j
        for m in range(len(search.links)):
            weight = search.links[m].effective.conjugate() * (search.links[m].worth / (search.links[m].gain + 1e-300))
            total += weight * search.cascades.reflected[m, n] * (factor if m == link else 1)
        point[n] = -math.atan2(total.imag, total.real)


@subroutine
def level_step(search: PhaseSearch) -> float:
    return 2 * math.pi / (1 << int(search.records[0].phase_bits))


@subroutine
def _moved(search: PhaseSearch, phase: float, move: int) -> float:
    return nearest_level(search.records[0], phase + MOVES[move] * level_step(search))


@subroutine
def _predict(search: PhaseSearch, point: Array, gains: Array) -> None:
    """After a solve: what each move of each element gains."""
    for n in range(element_count(search)):
        for move in range(len(gains)):
            gains[move, n] = predicted_improvement(
                search, n, coefficient_change(search, n, _moved(search, point[n], move))
            )


@subroutine
def _move_many(search: PhaseSearch, point: Array, gains: Array, trial: Array) -> int:
    """Make each element's best move, if it still gains after the earlier ones. Returns how many were made."""
    copy_point(point, trial)
    made = 0
    for n in range(element_count(search)):
        best = 0
        for move in range(len(gains)):
            if gains[move, n] > gains[best, n]:
                best = move
        if not gains[best, n] > LEAST_GAIN:
            continue
        phase = _moved(search, point[n], best)
        change = coefficient_change(search, n, phase)
        if predicted_improvement(search, n, change) > LEAST_GAIN:
            trial[n] = phase
            made += 1
            for m in range(len(search.links)):
                search.links[m].effective += search.cascades.reflected[m, n] * change
                search.links[m].gain = squared(search.links[m].effective)
    return made


@subroutine
def _move_one(search: PhaseSearch, point: Array, gains: Array, trial: Array) -> bool:
    """Make the best move that has not been tried, and strike it off. Returns False if none is worth trying."""
    best = element = 0
    for move in range(len(gains)):
        for n in range(element_count(search)):
            if gains[move, n] > gains[best, element]:
                best, element = move, n
    if not gains[best, element] > -PREDICTION_ERROR:
        return False
    gains[best, element] = -math.inf
    copy_point(point, trial)
    trial[element] = _moved(search, point[element], best)
    return True


@subroutine
def move_elements(search: PhaseSearch, point: Array) -> float:
    """Move elements for as long as that helps. Returns the merit."""
    moves = MOVES_BY_BITS[min(int(search.records[0].phase_bits), len(MOVES_BY_BITS)) - 1]
    gains = search.work[STEPS : STEPS + moves]
    trial = search.work[TRIAL]
    merit = ranked_merit(search, point, -math.inf)
    while True:
        _predict(search, point, gains)
        reached = ranked_merit(search, trial, merit) if _move_many(search, point, gains, trial) > 1 else -math.inf
        while not reached > merit + LEAST_GAIN:
            if not _move_one(search, point, gains, trial):
                return merit
            reached = ranked_merit(search, trial, merit)
        copy_point(trial, point)
        merit = reached


@subroutine
def search_levels(search: PhaseSearch, point: Array) -> float:
    """Round `point` in place, and take it to a local optimum on the levels. Returns the merit."""
    elements = element_count(search)
    for n in range(elements):
        point[n] = nearest_level(search.records[0], point[n])
    merit = move_elements(search, point)
    if len(point) > elements:  # the beam follows the rounded phases
        search.state.beam_only = True
        merit = climb(search, point, COARSE, -math.inf)
        search.state.beam_only = False
    return merit
