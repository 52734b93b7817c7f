"""What a solver optimises, and with which ways of processing bits."""

import numbers
from dataclasses import dataclass

import numpy as np

from rismec_env import InputError, Outcome
from rismec_env.errors import require_choice
from rismec_env.jit import Array
from rismec_env.limits import plain

# In the order of the kernels' codes.
OBJECTIVES = ("efficiency", "throughput", "energy", "tchebycheff")
MODES = ("hybrid", "backscatter_local", "backscatter")


@dataclass(frozen=True)
class Goal:
    objective: str = "efficiency"
    modes: str = "hybrid"
    alpha: float | None = None

    def __post_init__(self) -> None:
        require_choice("objective", self.objective, OBJECTIVES)
        require_choice("modes", self.modes, MODES)
        if self.objective != "tchebycheff":
            if self.alpha is not None:
                raise InputError(f"alpha belongs to the tchebycheff objective, not to {self.objective}")
        elif not (isinstance(plain(self.alpha), numbers.Real) and self.alpha is not None and 0 <= self.alpha <= 1):
            raise InputError(f"the tchebycheff objective needs an alpha from 0 to 1, not {self.alpha!r}")
        else:
            object.__setattr__(self, "alpha", float(self.alpha))

    @property
    def code(self) -> int:
        """The kernels' objective. The ends of the Tchebycheff front are least energy and most throughput."""
        ends: dict[float | None, str] = {0.0: "energy", 1.0: "throughput"}
        return OBJECTIVES.index(ends.get(self.alpha, self.objective))

    @property
    def needs_utopia(self) -> bool:
        return OBJECTIVES[self.code] == "tchebycheff"

    def value(self, outcome: Outcome, utopia: Array | None = None) -> Array:
        """The objective in SI units, larger being better, and 0 where infeasible."""
        bits, energy = outcome.weighted_bits, outcome.consumed.sum(-1)
        if self.objective == "efficiency":
            value = outcome.energy_efficiency
        elif self.objective == "throughput":
            value = bits
        elif self.objective == "energy":
            value = 1 / np.maximum(energy, 1e-300)
        else:
            assert utopia is not None and self.alpha is not None
            value = tchebycheff_value(self.alpha, bits, energy, utopia)
        return np.where(outcome.feasible, value, 0.0)


def tchebycheff_value(alpha: float, bits: Array, energy: Array, utopia: Array) -> Array:
    """1/(1 + χ), with χ the weighted distance of (P2) from `utopia`: (most bits, least energy) on the last axis.

    It is positive, so any feasible decision beats an outage. Where a solver found no utopia (NaN) and the
    decision is feasible all the same, the decision is the best known, and χ is 0.
    """
    distance = np.maximum(alpha * (1 - bits / utopia[..., 0]), (1 - alpha) * (energy / utopia[..., 1] - 1))
    return np.asarray(1 / (1 + np.fmax(distance, 0)))
