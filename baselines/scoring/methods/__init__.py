"""The baselines by name, with the checks and the tuning of those that serve each frame's demand."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cache, partial

import numpy as np

from baselines.certificate.certify import certified
from baselines.goals import Goal
from baselines.models import methods as models
from baselines.scoring.methods import queues
from baselines.scoring.methods.baseline import Baseline, Settings, Trial
from baselines.solvers import heuristics
from baselines.solvers.algorithm2 import algorithm2, require_semidefinite_size
from baselines.solvers.oracle import best_known, robust_oracle
from rismec_env import Decision, InputError, Scenario
from rismec_env.envs.episode_kinds.battery import Batteries
from rismec_env.envs.episode_kinds.kind import EpisodeKind
from rismec_env.envs.frame import Frame
from rismec_env.envs.relative.env import RisMecAnyEnv
from rismec_env.errors import note, require_choice
from rismec_env.model_checks import bare_network, checked_variables
from rismec_env.user_code import import_object, name_of, require_function

__all__ = ["BASELINES", "Baseline"]

# The margins that robust-oracle tries: standard deviations taken off each link, and the share added to each demand.
SIGMAS = (0.0, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0)
EXTRA_DEMANDS = (0.0, 0.1, 0.25, 0.5, 1.0)
FIRST_MARGINS = (1.5, 0.1)


def _algorithm2(variant: str = "mended", modes: str = "hybrid", solver: str = "compiled") -> Baseline:
    semidefinite = variant != "fast"
    solve = partial(algorithm2, variant=variant, solver=solver)
    return Baseline(solve, modes, semidefinite=semidefinite, solver=solver, check=_check_size if semidefinite else None)


def _check_size(scenario: Scenario, goal: Goal, kind: EpisodeKind) -> None:
    require_semidefinite_size(scenario)


def _rule(scenario: Scenario, frame: Frame, goal: Goal) -> Decision:
    """The rule of thumb that the relative network starts from: the action 0 of `RisMecAny-v0`."""
    coder = RisMecAnyEnv(scenario, objective="throughput").rules.coder  # the objective plays no part in decoding
    return coder.decode(np.zeros((len(frame.channels), coder.size)), frame)


def _check_estimates(scenario: Scenario, goal: Goal, kind: EpisodeKind) -> None:
    if not scenario.csi_error:
        raise InputError("robust-oracle needs a scenario with csi_error")


def _tune_margins(scenario: Scenario, trial: Trial) -> Settings:
    """Hill climbing on the grid of margins."""

    def around(grid: tuple[float, ...], centre: float) -> tuple[float, ...]:
        place = grid.index(centre)
        return grid[max(place - 1, 0) : place + 2]

    def settings(margins: tuple[float, float]) -> Settings:
        return {"sigmas": margins[0], "extra_demand": margins[1]}

    value = cache(lambda margins: trial(settings(margins)))
    best = FIRST_MARGINS
    while True:
        sigmas, extra = best
        neighbours = [(other, extra) for other in around(SIGMAS, sigmas)]
        neighbours += [(sigmas, other) for other in around(EXTRA_DEMANDS, extra)]
        found = max([best, *neighbours], key=value)
        if found == best:
            return settings(best)
        best = found


def _check_batteries(scenario: Scenario, goal: Goal, kind: EpisodeKind) -> None:
    if not isinstance(kind, Batteries) or goal.objective != "throughput":
        raise InputError("hindsight needs RisMecBattery-v0 with the throughput objective, or queue episodes")


def _plan_batteries(scenario: Scenario, episode: Frame, goal: Goal) -> Decision:
    from baselines.solvers.hindsight import hindsight  # loads cvxpy

    return hindsight(scenario, episode, goal)


def _for_any_model(solve: Callable[..., Decision], sees_truth: bool = False) -> Baseline:
    return Baseline(solve, sees_truth=sees_truth, check=models.require_searchable, uses_scenario_model=True)


def _check_bare_network(scenario: Scenario, goal: Goal, kind: EpisodeKind) -> None:
    try:
        bare = bare_network(scenario)
    except InputError as error:
        raise InputError(f"no-ris needs the model to work with num_elements = 0, but {error}") from None
    models.require_searchable(bare, goal, kind)


_NO_RIS_FOR_ANY_MODEL = Baseline(models.no_ris, surface=False, check=_check_bare_network, uses_scenario_model=True)
PAPERS_METHOD = _algorithm2()
PROVER = Baseline(certified, sees_truth=True, proves_bounds=True)  # of --certify
_PERFECT_ORACLE = Baseline(best_known, sees_truth=True)
_HINDSIGHT = Baseline(
    _plan_batteries,
    sees_truth=True,
    solver="conic",
    check=_check_batteries,
    plans_from=_PERFECT_ORACLE,
    variants=(queues.HINDSIGHT,),
)
BASELINES = {
    "oracle": Baseline(best_known),
    "algorithm2": PAPERS_METHOD,
    "algorithm2-fast": _algorithm2("fast"),
    "algorithm2-printed": _algorithm2("printed"),
    "algorithm2-conic": _algorithm2(solver="conic"),
    "algorithm2-closed-form": _algorithm2(solver="closed_form"),
    "algorithm2-backscatter": _algorithm2(modes="backscatter"),
    "algorithm2-backscatter-local": _algorithm2(modes="backscatter_local"),
    "focus": Baseline(heuristics.focus),
    "rule": Baseline(_rule),
    "random-phases": Baseline(heuristics.random_phases, for_other_models=_for_any_model(models.random_phases)),
    "no-ris": Baseline(heuristics.zero_phases, surface=False, for_other_models=_NO_RIS_FOR_ANY_MODEL),
    "no-ris-backscatter": Baseline(heuristics.zero_phases, "backscatter", surface=False),
    "no-ris-backscatter-local": Baseline(heuristics.zero_phases, "backscatter_local", surface=False),
    "oracle-perfect": _PERFECT_ORACLE,
    "robust-oracle": Baseline(robust_oracle, check=_check_estimates, prepare=_tune_margins),
    "multistart": _for_any_model(models.multistart),
    "multistart-perfect": _for_any_model(models.multistart, sees_truth=True),
    "alternating": _for_any_model(models.alternating),
    "local-only": _for_any_model(models.local_only),
    "offload-only": _for_any_model(models.offload_only),
    "hindsight": _HINDSIGHT,
    "serve-at-once": queues.SERVE_AT_ONCE,
    **queues.TUNED,
}
_WITH_VARIANTS = [baseline for baseline in BASELINES.values() if baseline.variants or baseline.for_other_models]
ALGORITHM2 = ("algorithm2", "algorithm2-fast")  # tables give the ratio to the first of these that was scored
SUITE_BASELINES = ("focus", "algorithm2-fast", "random-phases")
MODEL_BASELINES = ("alternating", "random-phases", "no-ris", "local-only", "offload-only")
_WITH_TRUE_CHANNELS = {"oracle": "oracle-perfect", "multistart": "multistart-perfect"}

BaselineLike = str | Baseline | Callable[..., object]
Baselines = BaselineLike | Iterable[BaselineLike] | Mapping[str, BaselineLike]


def reference_name(scenario: Scenario, kind: EpisodeKind) -> str:
    """The method that scores are shares of, unless the user chooses another. It knows the true channels."""
    name = kind.reference_for(scenario) if scenario.has_papers_model else "multistart"
    return _WITH_TRUE_CHANNELS.get(name, name) if scenario.csi_error else name


def default_baselines(scenario: Scenario, kind: EpisodeKind, semidefinite: bool) -> list[str]:
    if kind.usual_baselines:
        return list(kind.baselines_for(scenario))
    if not scenario.has_papers_model:
        names = ["multistart", *MODEL_BASELINES] if scenario.csi_error else list(MODEL_BASELINES)
        try:
            bare_network(scenario)
        except InputError:
            checked_variables(scenario)  # a mistake that shows with any N is an error
            note("note: no-ris is left out, because the model does not work with num_elements = 0")
            names.remove("no-ris")
        return names
    names = ["algorithm2" if semidefinite else "algorithm2-fast", "focus", "random-phases", "no-ris"]
    return ["oracle", "robust-oracle", *names] if scenario.csi_error else names


def as_baseline(item: object) -> Baseline:
    """From a name in `BASELINES`, from "module:name", or from a function of (scenario, frame, goal)."""
    if isinstance(item, str) and (item in BASELINES or ":" not in item):
        require_choice("baseline", item, BASELINES)
        item = BASELINES[item]
    elif isinstance(item, str):
        item = import_object(item)
    if isinstance(item, Baseline):
        if not item.has_our_solver and item.prepare is None:
            _require_solver(item.solve)
        return _with_its_own_solver(item)
    return Baseline(_require_solver(item))  # type: ignore[arg-type]


def _require_solver(solve: object) -> Callable[..., object]:
    """Any further arguments are its settings."""
    return require_function("baseline", solve, "scenario", "frame", "goal", or_more=True)


def _with_its_own_solver(baseline: Baseline) -> Baseline:
    """A copy of one of ours with another `solve` still holds our variants, which would play under its name."""
    for ours in _WITH_VARIANTS:
        if baseline.solve is ours.solve:
            continue
        if ours.variants and baseline.variants is ours.variants:
            baseline = replace(baseline, variants=tuple(replace(one, solve=baseline.solve) for one in ours.variants))
        if ours.for_other_models and baseline.for_other_models is ours.for_other_models:
            baseline = replace(baseline, for_other_models=None)
    return baseline


def named_baselines(baselines: Baselines) -> dict[str, Baseline]:
    """By the names that tables show."""
    if isinstance(baselines, Mapping):
        return {str(name): as_baseline(item) for name, item in baselines.items()}
    named: dict[str, Baseline] = {}
    for item in baselines if isinstance(baselines, Iterable) and not isinstance(baselines, str) else [baselines]:
        baseline = as_baseline(item)
        name = item if isinstance(item, str) else name_of(baseline.solve).rpartition(":")[2].rpartition(".")[2]
        if named.setdefault(name, baseline) != baseline:
            raise InputError(f"two baselines are called {name}: give them in a dict, by their names")
    return named
