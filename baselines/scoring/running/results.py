"""What a method achieved on each draw, and the clock that times it."""

import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numba.core import event

from rismec_env import Decision
from rismec_env.arrays import Array
from rismec_env.envs.episode_kinds.kind import Tally

MEASURES = ("feasible", "energy_efficiency", "bits", "energy", "value", "seconds", "reward")
ALL = slice(None)
Advance = Callable[[int], object]  # a progress callback: it gets the number of decisions just made


def no_progress(count: int) -> None:
    """For work that nobody watches."""


@dataclass
class Results:
    """One method's results, each as (draws, frames). They are NaN where its solver failed."""

    feasible: Array
    energy_efficiency: Array  # 0 where infeasible
    bits: Array
    energy: Array
    value: Array  # the objective, 0 where infeasible
    seconds: Array
    reward: Array  # the user's, or NaN if none was given
    errors: list[str] = field(default_factory=list)
    decisions: list[Decision] = field(default_factory=list)  # one for each chunk, if they are kept
    tally: Tally | None = None  # of episodes that are scored by their totals. `value` then repeats each episode's EE
    batched: bool = True  # whether many draws shared the calls that `seconds` times, or each had its own
    details: dict[str, Array] = field(default_factory=dict)  # under another model: see `model_details`

    def overall_value(self, draws: Array | slice = ALL) -> float:
        """The objective over some of the draws."""
        if self.tally is None:
            return float(self.value[draws].mean())
        cost = self.tally.cost[draws].sum()
        return float(self.tally.weighted_bits[draws].sum() / cost) if cost else 0.0

    def with_tally(self, tally: Tally) -> "Results":
        bits = tally.weighted_bits.sum(1, keepdims=True)
        cost = tally.cost.sum(1, keepdims=True)
        efficiency = np.divide(bits, cost, out=np.zeros_like(cost), where=cost != 0).repeat(tally.cost.shape[1], 1)
        return replace(self, energy_efficiency=efficiency, value=efficiency, tally=tally)

    @staticmethod
    def _merged(parts: Sequence["Results"], merge: Callable[[list[Array]], Array]) -> "Results":
        measures = {name: merge([getattr(part, name) for part in parts]) for name in MEASURES}
        errors = list(dict.fromkeys(error for part in parts for error in part.errors))
        tallies = [part.tally for part in parts if part.tally is not None]
        tally = Tally(*(merge(list(values)) for values in zip(*tallies, strict=True))) if tallies else None
        return Results(
            **measures,
            errors=errors,
            decisions=[],
            details={},
            tally=tally,
            batched=all(part.batched for part in parts),
        )

    @staticmethod
    def join(parts: Sequence["Results"]) -> "Results":
        """Of one method on successive draws."""
        if len(parts) == 1:
            return parts[0]
        decisions = [decision for part in parts for decision in part.decisions]
        details = {name: np.concatenate([part.details[name] for part in parts]) for name in parts[0].details}
        return replace(Results._merged(parts, np.concatenate), decisions=decisions, details=details)

    @staticmethod
    def mean(members: Sequence["Results"]) -> "Results":
        """Of several methods on the same draws."""
        return Results._merged(members, lambda arrays: np.mean(arrays, axis=0))


class _CompilerTime(event.Listener, threading.local):
    """Each thread's seconds in numba's compiler, or waiting for it."""

    seconds = 0.0
    depth = 0

    def on_start(self, _: object) -> None:
        if self.depth == 0:
            self.seconds -= time.perf_counter()
        self.depth += 1

    def on_end(self, _: object) -> None:
        self.depth -= 1
        if self.depth == 0:
            self.seconds += time.perf_counter()


_compiler = _CompilerTime()
event.register("numba:compiler_lock", _compiler)


def working_time() -> float:
    """A clock, in seconds, that stands still while this thread compiles, or loads compiled code."""
    return time.perf_counter() - _compiler.seconds
