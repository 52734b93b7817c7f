"""Local search on the levels of a discrete surface. Only moves that the last solve predicts to gain are solved."""

import math

from baselines.phases.climb import COARSE, climb
from baselines.phases.merit import STEPS, TRIAL, Draw, copy_point, element_count, ranked_merit
from baselines.phases.neighbours import coefficient_change, predicted_improvement
from rismec_env.jit import Array, subroutine
from rismec_env.propagation.gains import squared
from rismec_env.propagation.surface import nearest_level

MOVES = (1, -1, 2)  # in levels
MOVES_BY_BITS = (1, 3, 2)  # how many of them are tried: all other levels at 1 and 2 bits, and beyond that the next two
LEAST_GAIN = 1e-6
PREDICTION_ERROR = 1e-3  # a move that seems to lose less than this is tried too


@subroutine
def level_step(draw: Draw) -> float:
    return 2 * math.pi / (1 << int(draw.records[0].phase_bits))


@subroutine
def _moved(draw: Draw, phase: float, move: int) -> float:
    return nearest_level(draw.records[0], phase + MOVES[move] * level_step(draw))


@subroutine
def _predict(draw: Draw, point: Array, gains: Array) -> None:
    """After a solve: what each move of each element gains."""
    for n in range(element_count(draw)):
        for move in range(len(gains)):
            gains[move, n] = predicted_improvement(draw, n, coefficient_change(draw, n, _moved(draw, point[n], move)))


@subroutine
def _move_many(draw: Draw, point: Array, gains: Array, trial: Array) -> int:
    """Make each element's best move, if it still gains after the earlier ones. Returns how many were made."""
    copy_point(point, trial)
    made = 0
    for n in range(element_count(draw)):
        best = 0
        for move in range(len(gains)):
            if gains[move, n] > gains[best, n]:
                best = move
        if not gains[best, n] > LEAST_GAIN:
            continue
        phase = _moved(draw, point[n], best)
        change = coefficient_change(draw, n, phase)
        if predicted_improvement(draw, n, change) > LEAST_GAIN:
            trial[n] = phase
            made += 1
            for m in range(len(draw.links)):
                draw.links[m].effective += draw.cascades.reflected[m, n] * change
                draw.links[m].gain = squared(draw.links[m].effective)
    return made


@subroutine
def _move_one(draw: Draw, point: Array, gains: Array, trial: Array) -> bool:
    """Make the best move that has not been tried, and strike it off. Returns False if none is worth trying."""
    best = element = 0
    for move in range(len(gains)):
        for n in range(element_count(draw)):
            if gains[move, n] > gains[best, element]:
                best, element = move, n
    if not gains[best, element] > -PREDICTION_ERROR:
        return False
    gains[best, element] = -math.inf
    copy_point(point, trial)
    trial[element] = _moved(draw, point[element], best)
    return True


@subroutine
def move_elements(draw: Draw, point: Array) -> float:
    """Move elements for as long as that helps. Returns the merit."""
    moves = MOVES_BY_BITS[min(int(draw.records[0].phase_bits), len(MOVES_BY_BITS)) - 1]
    gains = draw.work[STEPS : STEPS + moves]
    trial = draw.work[TRIAL]
    merit = ranked_merit(draw, point, -math.inf)
    while True:
        _predict(draw, point, gains)
        reached = ranked_merit(draw, trial, merit) if _move_many(draw, point, gains, trial) > 1 else -math.inf
        while not reached > merit + LEAST_GAIN:
            if not _move_one(draw, point, gains, trial):
                return merit
            reached = ranked_merit(draw, trial, merit)
        copy_point(trial, point)
        merit = reached


@subroutine
def search_levels(draw: Draw, point: Array) -> float:
    """Round `point` in place, and take it to a local optimum on the levels. Returns the merit."""
    elements = element_count(draw)
    for n in range(elements):
        point[n] = nearest_level(draw.records[0], point[n])
    merit = move_elements(draw, point)
    if len(point) > elements:  # the beam follows the rounded phases
        draw.state.beam_only = True
        merit = climb(draw, point, COARSE, -math.inf)
        draw.state.beam_only = False
    return merit
