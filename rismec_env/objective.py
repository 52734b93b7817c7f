"""The objectives by name: what is rewarded, solved for and scored."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from rismec_env.arrays import Array
from rismec_env.errors import InputError, require_choice
from rismec_env.model_checks import has_unbounded_efficiency
from rismec_env.models import Model, model_name
from rismec_env.outcome import Outcome
from rismec_env.scenario import Scenario

_LEAST = 1e-300  # keeps the reciprocal of an idle frame's energy finite
_OWN_NAME = re.compile(r"(?P<sense>least|most) (?P<name>.+?)(?: \((?P<unit>[^()]+)\))?")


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
    minimised: str | None = None  # the label of the quantity whose reciprocal it is, for a model that minimises one


def tchebycheff_value(alpha: float, bits: Array, energy: Array, utopia: Array) -> Array:
    """1/(1 + χ), with χ the weighted distance of (P2) from `utopia`: (most bits, least energy) on the last axis.

    It is positive, so any feasible decision beats an outage. Where a solver found no utopia (NaN) and the
    decision is feasible all the same, the decision is the best known, and χ is 0.
    """
    distance = np.maximum(alpha * (1 - bits / utopia[..., 0]), (1 - alpha) * (energy / utopia[..., 1] - 1))
    return np.asarray(1 / (1 + np.fmax(distance, 0)))


def _tchebycheff(outcome: Outcome, alpha: float | None, utopia: Array | None) -> Array:
    assert alpha is not None and utopia is not None
    return tchebycheff_value(alpha, outcome.weighted_bits, outcome.consumed.sum(-1), utopia)


def _tchebycheff_problem(alpha: float | None) -> Problem:
    """The ends of the Pareto front need no utopia point."""
    if alpha == 0:
        return Problem.LEAST_ENERGY
    if alpha == 1:
        return Problem.THROUGHPUT
    return Problem.NEAREST_TO_UTOPIA


def _no_convex_problem(alpha: float | None) -> Problem:
    raise InputError("the paper's solvers do not know a model's own objective: use multistart")


class _Objectives(dict[str, Objective]):
    """A model's own objective has a name that describes it, such as "least latency (s)".

    So stored results can be read and drawn without the model's code.
    """

    def __missing__(self, name: str) -> Objective:
        match = _OWN_NAME.fullmatch(name) if isinstance(name, str) else None
        if match is None:
            require_choice("objective", name, self)
            raise KeyError(name)
        label = name.removeprefix(f"{match['sense']} ")
        if match["sense"] == "most":
            return Objective(lambda outcome, *_: vars(outcome)["objective"], _no_convex_problem, label, 1.0, "value")
        unit = match["unit"] and (f"({match['unit']})" if re.search(r"\W", match["unit"]) else match["unit"])
        return Objective(
            value=lambda outcome, *_: 1 / vars(outcome)["objective"].clip(_LEAST, None),
            problem=_no_convex_problem,
            label=f"1/{match['name']}" + (f" (1/{unit})" if unit else ""),
            unit=1.0,
            column="value",
            minimised=label,
        )


OBJECTIVES = _Objectives(
    efficiency=Objective(
        value=lambda outcome, alpha, utopia: outcome.energy_efficiency,
        problem=lambda alpha: Problem.EFFICIENCY,
        label="EE (Gbit/J)",
        unit=1e9,
        column="energy_efficiency",
        needs_demand=True,
    ),
    throughput=Objective(
        value=lambda outcome, alpha, utopia: outcome.weighted_bits,
        problem=lambda alpha: Problem.THROUGHPUT,
        label="throughput (Mbit per frame)",
        unit=1e6,
        column="bits",
        favours_spending=True,
    ),
    energy=Objective(
        value=lambda outcome, alpha, utopia: 1 / np.maximum(outcome.consumed.sum(-1), _LEAST),
        problem=lambda alpha: Problem.LEAST_ENERGY,
        label="1/energy (1/mJ)",
        unit=1e3,
        column="energy",
        scored=False,
    ),
    tchebycheff=Objective(
        value=_tchebycheff,
        problem=_tchebycheff_problem,
        label="Tchebycheff reward",
        unit=1.0,
        column="tchebycheff_reward",
        needs_demand=True,
        weighted=True,
    ),
)


def own_objective(scenario: Scenario) -> str | None:
    """The name of the model's objective, if it has one of its own."""
    model = scenario.model
    if type(model).objective is Model.objective:
        return None
    unit = f" ({model.objective_unit})" if model.objective_unit else ""
    return f"{'least' if model.minimise else 'most'} {model.objective_name}{unit}"


def usual_objective(scenario: Scenario, otherwise: str = "efficiency") -> str:
    return own_objective(scenario) or otherwise


def is_own(objective: object) -> bool:
    """Whether it names some model's own objective."""
    return isinstance(objective, str) and _OWN_NAME.fullmatch(objective) is not None


def scored_objectives() -> list[str]:
    """The names of those that agents are trained and scored on, besides a model's own."""
    return [name for name, objective in OBJECTIVES.items() if objective.scored]


def require_scored(objective: str) -> None:
    if not is_own(objective):
        require_choice("objective", objective, scored_objectives())


def require_demand(scenario: Scenario, objective: str) -> None:
    """Refuse an objective that the scenario's model lacks, or that has no optimum as no device has a demand."""
    if is_own(objective) and objective != own_objective(scenario):
        raise InputError(f"the objective {objective!r} is not that of the model {model_name(scenario.model)}")
    if OBJECTIVES[objective].weighted:
        scenario.require_papers_model(f"the {objective} objective")
    if not OBJECTIVES[objective].needs_demand or np.any(scenario.min_bits):
        return
    if scenario.has_papers_model or has_unbounded_efficiency(scenario):
        raise InputError(
            f"min_bits is 0 for every device, so the {objective} objective has no optimum: "
            "set min_bits, or use the throughput objective"
        )
