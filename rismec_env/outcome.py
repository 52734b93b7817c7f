"""What a decision achieves."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from rismec_env.arrays import Array, as_numpy

TOLERANCE = 1e-5  # relative, of each constraint
CONSTRAINTS = ("bits", "energy", "time", "bounds")


@cache
def _constraint_names(devices: int) -> Array:
    return np.array(["", *CONSTRAINTS], dtype=object).repeat([1, devices, devices, 1, 1])


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a decision achieves, in SI units. A violation is relative, from 0 to 1."""

    bits: Array  # this field and the next seven have one value for each device
    consumed: Array
    harvested: Array
    backscatter_bits: Array
    active_bits: Array
    local_bits: Array
    bits_violation: Array
    energy_violation: Array
    energy_efficiency: Array  # bit/J, feasible or not; 0 where nothing is consumed
    violation: Array  # the largest of all
    time_violation: Array
    bounds_violation: Array
    weighted_bits: Any = None  # the throughput: the sum of `bits`, each times its device's `bit_weights`

    def __post_init__(self) -> None:
        if self.weighted_bits is None:
            object.__setattr__(self, "weighted_bits", np.sum(self.bits, axis=-1))

    @property
    def feasible(self) -> Array:
        """Whether every constraint holds to a relative 1e-5."""
        return self.violation <= TOLERANCE

    @property
    def failed_constraint(self) -> Any:
        """The most violated of "bits", "energy", "time" and "bounds", or "" where feasible."""
        parts = (
            self.bits_violation,
            self.energy_violation,
            self.time_violation[..., None],
            self.bounds_violation[..., None],
        )
        place = np.concatenate([np.full_like(parts[-1], TOLERANCE), *parts], -1).argmax(-1)
        return _constraint_names(self.bits.shape[-1])[place]

    def __getitem__(self, index: Any) -> Outcome:
        return Outcome(*(value[index] for value in vars(self).values()))


class ModelOutcome(Outcome):
    """An outcome with further fields: those of a `Model`'s steps, or the other entries of a step's `info`.

    The steps give the fields below, each variable under its own name, and two for each constraint: `NAME_violation`,
    and `NAME_slack`, which is (available − used) over the larger of the two.
    """

    offloaded_bits: Array  # for each device
    overhead: Array  # J
    objective: Array  # the model's own, which is EE unless it says otherwise

    def __init__(self, **fields: Array) -> None:
        vars(self).update(fields)

    def __getattr__(self, name: str) -> Array:
        raise AttributeError(f"the outcome has no {name}: at this point it has {', '.join(vars(self))}")

    @property
    def slack(self) -> dict[str, Array]:
        """By constraint, as (..., any). It is negative where the constraint is broken."""
        return {name.removesuffix("_slack"): value for name, value in vars(self).items() if name.endswith("_slack")}

    @property
    def failed_constraint(self) -> Any:
        """The name of the most violated constraint, or "" where feasible."""
        if "objective" not in vars(self):  # of the compiled code
            return super().failed_constraint
        names = dict.fromkeys([*CONSTRAINTS, *self.slack])
        rows = tuple(self.violation.shape)
        violations = (as_numpy(getattr(self, f"{name}_violation")) for name in names)
        worst = [each.max(-1, initial=0) if each.ndim > len(rows) else each for each in violations]
        return np.array(["", *names], object)[np.argmax([np.full(rows, TOLERANCE), *worst], axis=0)]

    def __getitem__(self, index: Any) -> ModelOutcome:
        return ModelOutcome(**{name: value[index] for name, value in vars(self).items()})
