"""The failed constraint as a number, for wrappers that turn `info` into tensors, which can hold no text."""

import numpy as np

from rismec_env.jit import Array
from rismec_env.model import CONSTRAINTS


def constraint_codes(names: Array) -> Array:
    """0 where feasible, and else 1 + the name's place in `CONSTRAINTS`."""
    matches = np.asarray(names)[..., None] == np.array(CONSTRAINTS, object)
    return np.asarray(matches @ np.arange(1, len(CONSTRAINTS) + 1))


class ConstraintNames(np.ndarray):
    """Names that become their codes when they are converted to a tensor."""

    def __dlpack__(self, **options: object) -> object:  # type: ignore[override]
        return constraint_codes(self).__dlpack__(**options)  # type: ignore[arg-type]
