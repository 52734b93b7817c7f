"""Telling the outages that come only from the digits that a file has lost.

An optimum meets several constraints exactly, so its rounded copy often breaks one by more than the tolerance.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from baselines.goals import Goal
from rismec_env import Decision, Outcome, Scenario
from rismec_env.envs.frame import Frame
from rismec_env.jit import Array
from rismec_env.model import TOLERANCE

_MOST_DIGITS = 9  # rounding to more cannot add up to the tolerance
_FEWEST_DIGITS = 3  # numbers as short as 0.25 were chosen, and not rounded
_MOST_CHOSEN = 20  # different short values of a field, as on a grid of 0.05: more come from rounding
_SAMPLE = 10_000  # values of a field that show its digits
_MOST_GROUPS = 16  # of a field's columns that are moved together, to bound the work for a large surface


class Precision(NamedTuple):
    """How a field was rounded: to significant digits or to decimals. The other count is then a large one."""

    digits: float
    decimals: float

    def error(self, values: Array) -> Array:
        """The most by which each value may be off."""
        with np.errstate(divide="ignore"):
            last_digit = np.floor(np.log10(np.abs(values))) + 1 - self.digits
        return np.asarray(0.5 * 10.0 ** np.maximum(last_digit, -self.decimals))

    def __str__(self) -> str:
        return f"{self.digits:.0f} digits" if math.isfinite(self.digits) else f"{self.decimals:.0f} decimals"


@dataclass(frozen=True)
class Rounding:
    """The precision of each field that has lost digits."""

    fields: dict[str, Precision]

    def __str__(self) -> str:
        digits, decimals = map(set, zip(*self.fields.values(), strict=True))
        if len(digits) == 1 and math.inf not in digits:
            return f"{digits.pop():.0f} digits"
        if len(decimals) == 1 and math.inf not in decimals:
            return f"{decimals.pop():.0f} decimals"
        coarsest = min(self.fields, key=self.fields.__getitem__)
        return f"numbers, which have {self.fields[coarsest]} in {coarsest}"


def rounding_of(fields: Mapping[str, Array]) -> Rounding | None:
    """None if the values have all their digits."""
    samples = {name: sample for name, values in fields.items() if len(sample := _sample(values))}
    shown = {name: _precision(sample) for name, sample in samples.items()}
    short = {name: precision for name, precision in shown.items() if min(precision) <= _MOST_DIGITS}
    if all(precision.digits < _FEWEST_DIGITS for precision in short.values()):
        return None
    # A few short values, such as a reflection of 1, do not show how they were saved: take the file's finest precision.
    finest = Precision(*np.max(list(shown.values()), axis=0))
    for name, precision in short.items():
        if precision.digits < _FEWEST_DIGITS and len(np.unique(samples[name])) <= _MOST_CHOSEN:
            short[name] = finest
    return Rounding({name: precision for name, precision in short.items() if min(precision) <= _MOST_DIGITS})


def _sample(values: Array) -> Array:
    """The magnitudes of some values that are not 0."""
    sample = np.abs(np.concatenate([values.real.ravel()[:_SAMPLE], values.imag.ravel()[:_SAMPLE]]))
    return np.asarray(sample[sample > np.finfo(float).tiny ** 0.5])


def _precision(sample: Array) -> Precision:
    mantissas = sample / 10.0 ** (np.floor(np.log10(sample)) + 1)
    return Precision(digits=_places_needed(mantissas), decimals=_places_needed(sample))


def _places_needed(values: Array) -> float:
    """The fewest decimal places that hold all of `values`."""
    for places in range(_MOST_DIGITS + 1):
        if np.allclose(values.round(places), values, rtol=1e-14, atol=0):
            return places
    return math.inf


def values_but_for_rounding(
    scenario: Scenario, frame: Frame, decision: Decision, goal: Goal, rounding: Rounding
) -> Array:
    """The objective of each outage that the rounding can explain, were it feasible. NaN for every other draw."""
    values = np.full(len(frame.channels), np.nan)
    rows = np.flatnonzero(~frame.simulate(scenario, decision).feasible)
    if not len(rows):
        return values
    frame = frame.rows(rows)
    decision = decision[rows]
    outcome = frame.simulate(scenario, decision)

    # To first order, the errors of all values together can move a constraint by the sum of their single effects.
    needed, available = _constraints(scenario, frame, decision, outcome)
    reach = np.zeros_like(needed)
    for moved in _moved_by_errors(decision, rounding):
        other_needed, other_available = _constraints(scenario, frame, moved, frame.simulate(scenario, moved))
        reach += np.abs((other_needed - other_available) - (needed - available))
    explained = np.all(needed - available - reach <= TOLERANCE * needed, axis=-1)
    explained &= frame.simulate(scenario, _toward_zero(decision, rounding)).bounds_violation <= TOLERANCE

    as_feasible = replace(outcome, violation=np.zeros(len(rows)))
    values[rows[explained]] = goal.value(as_feasible, frame.utopia)[explained]
    return values


def _constraints(scenario: Scenario, frame: Frame, decision: Decision, outcome: Outcome) -> tuple[Array, Array]:
    """What is needed and what is there: each device's bits, each device's energy, and the frame's time."""
    demand = scenario.per_device("min_bits") if frame.min_bits is None else frame.min_bits
    stored = scenario.per_device("initial_energy") if frame.initial_energy is None else frame.initial_energy
    busy = np.sum(decision.backscatter_time + decision.active_time, axis=-1, keepdims=True)
    needed = np.hstack([np.broadcast_to(demand, outcome.bits.shape), outcome.consumed, busy])
    available = np.hstack([outcome.bits, outcome.harvested + stored, np.full_like(busy, scenario.frame_duration)])
    return needed, available


def _moved_by_errors(decision: Decision, rounding: Rounding) -> Iterator[Decision]:
    """Copies of the decision, each with some columns of one field moved by their rounding errors."""
    for name, precision in rounding.fields.items():
        values = getattr(decision, name)
        errors = [precision.error(values.real)]
        if np.iscomplexobj(values):
            errors.append(1j * precision.error(values.imag))
        groups = np.arange(values.shape[-1] if values.ndim > 1 else 1) % _MOST_GROUPS
        for error in errors:
            for group in np.unique(groups):
                yield replace(decision, **{name: values + np.where(groups == group, error, 0)})


def _toward_zero(decision: Decision, rounding: Rounding) -> Decision:
    """Each bounded value as near to 0, and so as far within its bounds, as its rounding allows."""
    bounded = {name: getattr(decision, name) for name in rounding.fields if name not in ("phases", "beam")}
    errors = {name: np.minimum(rounding.fields[name].error(values), np.abs(values)) for name, values in bounded.items()}
    return replace(decision, **{name: values - np.sign(values) * errors[name] for name, values in bounded.items()})
