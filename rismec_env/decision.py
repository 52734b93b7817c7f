"""What a controller chooses for one frame."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from rismec_env.arrays import Array, is_tensor
from rismec_env.errors import InputError
from rismec_env.fields import add_fields
from rismec_env.scenario import Scenario

ALLOCATION_FIELDS = ("backscatter_time", "active_time", "reflection", "transmit_power", "cpu_frequency")
OPTIONAL_FIELDS = ("execution_time", "beacon_power", "beam")
FIELDS = ("phases", *ALLOCATION_FIELDS, *OPTIONAL_FIELDS)


@dataclass(frozen=True, eq=False, init=False)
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
    | `beam`             | v      |      | (..., L); None is all equal |

    A single number in a per-device field holds for every device. The beam is complex, and is scaled to norm 1.
    The further variables of a `Model` are given by name, each as (..., size), and become fields too.
    Any field may be a torch tensor, and `simulate` then gives tensors.
    """

    phases: Array
    backscatter_time: Array
    active_time: Array
    reflection: Array
    transmit_power: Array
    cpu_frequency: Array
    execution_time: Array | None = None
    beacon_power: Array | None = None
    beam: Array | None = None

    def __init__(
        self,
        phases: ArrayLike,
        backscatter_time: ArrayLike,
        active_time: ArrayLike,
        reflection: ArrayLike,
        transmit_power: ArrayLike,
        cpu_frequency: ArrayLike,
        execution_time: ArrayLike | None = None,
        beacon_power: ArrayLike | None = None,
        beam: ArrayLike | None = None,
        **variables: ArrayLike,
    ) -> None:
        usual = phases, backscatter_time, active_time, reflection, transmit_power, cpu_frequency
        _fill(self, dict(zip(FIELDS, (*usual, execution_time, beacon_power, beam), strict=True)) | variables)
        for name, value in vars(self).items():
            if (value is None and name in OPTIONAL_FIELDS) or is_tensor(value):
                continue
            try:
                array = np.asarray(value).astype(complex if name == "beam" else float, casting="same_kind")
            except (TypeError, ValueError):
                kind = "numbers" if name == "beam" else "real numbers"
                raise InputError(f"{name} must be an array of {kind}") from None
            if not np.isfinite(array).all():
                raise InputError(f"{name} holds a NaN or an infinity")
            if name == "beam" and (array.ndim == 0 or not array.any(-1).all()):
                raise InputError("beam must hold a weight for each of the beacon's antennas, and not all of them 0")
            object.__setattr__(self, name, array)

    def __getitem__(self, index: Any) -> Decision:
        """The decisions of some draws. A field with no draw axis is shared by all of them."""
        chosen = {}
        for name, value in vars(self).items():
            shared = value is None or value.ndim <= (0 if name == "beacon_power" else 1)
            chosen[name] = value if shared else value[index]
        return Decision(**chosen)

    def changed(self, **values: Array) -> Self:
        """With other arrays for some fields. They are taken as they are."""
        return cast(Self, decision_of(vars(self) | values))

    def __reduce__(self) -> tuple[object, ...]:
        return decision_of, (vars(self),)

    @classmethod
    def unchecked(cls, phases: Array, allocation: Array | dict[str, Array], beam: Array | None = None) -> Decision:
        """Wrap arrays that are known to be valid. `allocation` has the five fields that every decision needs."""
        decision = cls.__new__(cls)
        vars(decision).update(phases=phases, **{name: allocation[name] for name in ALLOCATION_FIELDS})
        vars(decision).update(execution_time=None, beacon_power=None, beam=beam)
        return decision


if TYPE_CHECKING:

    class FullDecision(Decision):
        """As a model's steps get it: with every variable, and each as (..., size), `beacon_power` too."""

        execution_time: Array
        beacon_power: Array
        beam: Array

        def __getattr__(self, name: str) -> Array: ...


def decision_of(values: Mapping[str, Array | None]) -> Decision:
    """Wrap arrays that are known to be valid."""
    decision = Decision.__new__(Decision)
    _fill(decision, dict.fromkeys(FIELDS) | dict(values))
    return decision


def _fill(decision: Decision, values: Mapping[str, object]) -> None:
    vars(decision).update(values)
    add_fields(decision, Decision, tuple(values)[len(FIELDS) :])


def idle_decision(scenario: Scenario, count: int) -> Decision:
    beam = np.ones((count, scenario.beacon_antennas)) if scenario.has_antennas else None
    allocation = {name: np.zeros((count, scenario.num_devices)) for name in ALLOCATION_FIELDS}
    idle = Decision.unchecked(np.zeros((count, scenario.num_elements)), allocation, beam)
    return idle if scenario.has_papers_model else resized(idle, scenario)


def resized(decision: Decision, scenario: Scenario) -> Decision:
    """A batch with the variables of the scenario's model: each is cut to its size, or filled with its least value."""
    values = dict(vars(decision))
    for name, variable in scenario.variables.items():
        if name not in ("beacon_power", "beam"):
            least = np.clip(0, *variable.bounds)
            given = values[name][:, : variable.size] if values.get(name) is not None else decision.phases[:, :0]
            values[name] = np.hstack([given, np.tile(least[given.shape[1] :], (len(given), 1))])
    return decision_of(values)


def set_rows(decision: Decision, rows: Array, other: Decision) -> None:
    """Put `other` in the place of some draws of a batch."""
    for name, value in vars(decision).items():
        if value is not None:
            value[rows] = getattr(other, name)


def join(decisions: Sequence[Decision]) -> Decision:
    """Batches whose fields are filled in alike, end to end."""
    names = [name for name, value in vars(decisions[0]).items() if value is not None]
    return Decision(**{name: np.concatenate([getattr(decision, name) for decision in decisions]) for name in names})


def filled_in(scenario: Scenario, decision: Decision, count: int) -> Decision:
    """With every field there, for each of `count` draws."""
    usual = {
        "execution_time": scenario.frame_duration,
        "beacon_power": scenario.max_beacon_power,
        "beam": scenario.beacon_antennas**-0.5,
    }
    tails: dict[str, tuple[int, ...]] = {name: (variable.size,) for name, variable in scenario.variables.items()}
    tails |= {"beam": (scenario.beacon_antennas,), "beacon_power": ()}
    fields = {name: usual[name] if value is None else value for name, value in vars(decision).items()}
    shapes = {name: (count, *tails.get(name, (scenario.num_devices,))) for name in fields}
    return Decision(**{name: np.broadcast_to(value, shapes[name]) for name, value in fields.items()})
