"""What every solver returns."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rismec_env import Channels, Decision, Outcome
from rismec_env.arrays import Array
from rismec_env.errors import SolverError


@dataclass(frozen=True, eq=False)
class Multipliers:
    """The optimum's Lagrangian, in SI units, is

    bits_weight·Σbits − energy_weight·Σconsumed
        + Σ bits·(bits_k − γ_k) + Σ energy·(harvested_k + Q_k − consumed_k) + time·(T − Σt).
    """

    bits: Array
    energy: Array
    time: Array
    bits_weight: Array
    energy_weight: Array

    def __getitem__(self, index: int | slice | Array) -> Multipliers:
        return Multipliers(*(value[index] for value in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Solution:
    """A solver's answer. `outcome` always comes from `simulate`.

    For one draw, `decision` and `outcome` are None where it is infeasible. For many draws every field has a
    draw axis, infeasible draws hold an idle decision, and `solution[i]` is the answer for one draw.
    """

    # A field's type differs between one draw and a batch, so `Any` spares users a check at every use.
    feasible: Any  # a bool, or one for each draw
    decision: Any  # a Decision or None
    outcome: Any  # an Outcome or None
    solver: Any = None  # the allocation solver that gave the answer
    multipliers: Multipliers | None = None
    upper_bound: Any = None  # the oracle's or `certify`'s: no decision has more EE (bit/J) or throughput (bits)
    pareto: tuple[Solution, ...] = ()  # Algorithm 2's points for α = 0, 0.1, …, 1
    history: Any = ()  # Algorithm 2's bits at its feasible start and after each round
    gap: Any = None  # `certify`'s: upper_bound/value − 1. For an outage it is 0 if proven, and infinite if not
    proof: str | None = None  # `certify`'s: how the bound was found

    @property
    def outage_proven(self) -> Any:
        """Whether the bound shows that no decision is feasible. None for a solver that gives no bound."""
        return None if self.upper_bound is None else self.upper_bound == 0

    def __len__(self) -> int:
        return len(self.feasible)

    def __bool__(self) -> bool:
        return bool(np.all(self.feasible))

    def __iter__(self) -> Iterator[Solution]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int) -> Solution:
        bound, gap = (None if part is None else float(part[index]) for part in (self.upper_bound, self.gap))
        solver = None if self.solver is None else str(self.solver[index])
        if not self.feasible[index]:
            return Solution(False, None, None, solver, upper_bound=bound, gap=gap, proof=self.proof)
        return Solution(
            True,
            self.decision[index],
            self.outcome[index],
            solver,
            None if self.multipliers is None else self.multipliers[index],
            bound,
            tuple(point[index] for point in self.pareto),
            self.history[index] if self.history else (),
            gap,
            self.proof,
        )


def for_channels(channels: Channels, solve: Callable[[slice], Solution]) -> Solution:
    """Call `solve` on the rows of `channels`, which may be one draw. A draw that fails does not lose the others."""
    if not channels.batch_shape:
        return solve(slice(None))[0]
    try:
        return solve(slice(None))
    except SolverError as error:
        solutions: list[Solution | None] = []
        for row in range(len(channels)):
            try:
                solutions.append(solve(slice(row, row + 1))[0])
            except SolverError:
                solutions.append(None)
        failed = [row for row, solution in enumerate(solutions) if solution is None]
        named = SolverError(
            f"on the draws {failed[:10]}, {error}; this error's `solutions` holds the other draws' answers"
        )
        named.draws, named.solutions = failed, solutions
        raise named from None


def choose(options: list[Solution], choice: Array) -> Solution:
    """For each draw, the entry of the solution that `choice` names."""

    def pick(values: list[Any]) -> Any:
        if values[0] is None:
            return None
        if isinstance(values[0], Decision | Outcome | Multipliers):
            fields = (field.name for field in dataclasses.fields(values[0]))
            return type(values[0])(*(pick([getattr(value, name) for value in values]) for name in fields))
        return np.stack(values)[choice, np.arange(len(choice))]

    names = ("feasible", "decision", "outcome", "solver", "multipliers")
    return Solution(*(pick([getattr(option, name) for option in options]) for name in names))
