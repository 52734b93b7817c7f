"""What a controller chooses for one frame."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rismec_env.errors import InputError
from rismec_env.jit import Array

ALLOCATION_FIELDS = ("backscatter_time", "active_time", "reflection", "transmit_power", "cpu_frequency")


@dataclass(frozen=True, eq=False)
class Decision:
    """Phase shifts and allocations. Leading axes count draws.

    | field              | symbol | unit | shape                       |
    | ------------------ | ------ | ---- | --------------------------- |
    | `phases`           | θ      | rad  | (..., N)                    |
    | `backscatter_time` | tb     | s    | (..., K)                    |
    | `active_time`      | to     | s    | (..., K)                    |
    | `reflection`       | ρ      |      | (..., K)                    |
    | `transmit_power`   | p      | W    | (..., K)                    |
    | `cpu_frequency`    | f      | Hz   | (..., K)                    |
    | `execution_time`   | τ      | s    | (..., K); None is the frame |
    | `beacon_power`     | P0     | W    | (...); None is P_max        |

    A single number in a per-device field holds for every device.
    """

    phases: Array
    backscatter_time: Array
    active_time: Array
    reflection: Array
    transmit_power: Array
    cpu_frequency: Array
    execution_time: Array | None = None
    beacon_power: Array | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is None and name in ("execution_time", "beacon_power"):
                continue
            try:
                array = np.asarray(value).astype(float, casting="same_kind")
            except (TypeError, ValueError):
                raise InputError(f"{name} must be an array of real numbers") from None
            if not np.isfinite(array).all():
                raise InputError(f"{name} holds a NaN or an infinity")
            object.__setattr__(self, name, array)

    def __getitem__(self, index: Any) -> Decision:
        """The decisions of some draws. A field with no draw axis is shared by all of them."""
        chosen = {}
        for name, value in vars(self).items():
            shared = value is None or value.ndim <= (0 if name == "beacon_power" else 1)
            chosen[name] = value if shared else value[index]
        return Decision(**chosen)


def from_plan(phases: Array, plan: Sequence[Array] | Array) -> Decision:
    """Wrap phases and (tb, to, ρ, p, f) that are known to be valid, without the cost of checking them."""
    decision = object.__new__(Decision)
    decision.__dict__.update(
        phases=phases,
        backscatter_time=plan[0],
        active_time=plan[1],
        reflection=plan[2],
        transmit_power=plan[3],
        cpu_frequency=plan[4],
        execution_time=None,
        beacon_power=None,
    )
    return decision


def plan_of(decision: Decision) -> Array:
    """(tb, to, ρ, p, f) along the first axis."""
    return np.array(np.broadcast_arrays(*(getattr(decision, name) for name in ALLOCATION_FIELDS)))
