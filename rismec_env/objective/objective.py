"""What an objective must say of itself."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

from rismec_env.jit import Array
from rismec_env.model import Outcome


class Problem(IntEnum):
    """The convex problems that the allocation solvers know. Compiled code reads the numbers."""

    EFFICIENCY = 0
    THROUGHPUT = 1
    LEAST_ENERGY = 2
    NEAREST_TO_UTOPIA = 3


@dataclass(frozen=True)
class Objective:
    """A measure of one frame's outcome, larger being better."""

    # In SI units, from the outcome, the weight α and each row's utopia point. The last two are None unless `weighted`.
    value: Callable[[Outcome, float | None, Array | None], Array]
    problem: Callable[[float | None], Problem]  # the one whose optimum is this objective's, at the weight α
    label: str  # in tables and plots, with the unit
    unit: float  # the size of that unit, and of a reward of 1
    column: str  # the column of draws.csv that holds it
    needs_demand: bool = False  # it has no optimum if every min_bits is 0
    favours_spending: bool = False  # more energy only helps, so a network starts with its radio and CPU in use
    weighted: bool = False  # it takes a weight α, and is measured from the utopia point, which needs a solver
    scored: bool = True  # False for one that only solvers take
