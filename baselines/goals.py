"""What a solver optimises, and with which ways of processing bits."""

import numbers
from dataclasses import dataclass

import numpy as np

from rismec_env import InputError, Outcome
from rismec_env.arrays import Array
from rismec_env.errors import require_choice
from rismec_env.objective import OBJECTIVES, Objective, Problem, is_own, tchebycheff_value
from rismec_env.sizes import plain

__all__ = ["MODES", "Goal", "tchebycheff_value"]
MODES = ("hybrid", "backscatter_local", "backscatter")


@dataclass(frozen=True)
class Goal:
    objective: str = "efficiency"
    modes: str = "hybrid"
    alpha: float | None = None

    def __post_init__(self) -> None:
        if not is_own(self.objective):
            require_choice("objective", self.objective, OBJECTIVES)
        require_choice("modes", self.modes, MODES)
        if not self.definition.weighted:
            if self.alpha is not None:
                weighted = " or ".join(name for name, objective in OBJECTIVES.items() if objective.weighted)
                raise InputError(f"alpha belongs to the {weighted} objective, not to {self.objective}")
        elif not (isinstance(plain(self.alpha), numbers.Real) and self.alpha is not None and 0 <= self.alpha <= 1):
            raise InputError(f"the {self.objective} objective needs an alpha from 0 to 1, not {self.alpha!r}")
        else:
            object.__setattr__(self, "alpha", float(self.alpha))

    @property
    def definition(self) -> Objective:
        return OBJECTIVES[self.objective]

    @property
    def code(self) -> int:
        """The number of the convex problem that the allocation solvers are given."""
        return int(self.definition.problem(self.alpha))

    @property
    def needs_utopia(self) -> bool:
        """Whether that problem needs the utopia point."""
        return self.code == Problem.NEAREST_TO_UTOPIA

    def value(self, outcome: Outcome, utopia: Array | None = None) -> Array:
        """The objective in SI units, larger being better, and 0 where infeasible."""
        return np.where(outcome.feasible, self.definition.value(outcome, self.alpha, utopia), 0.0)
