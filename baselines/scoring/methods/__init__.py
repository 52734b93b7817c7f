"""The baselines by name."""

from collections.abc import Callable, Iterable, Mapping

from baselines.scoring.methods import algorithm2, hindsight, queues, robust, rule
from baselines.scoring.methods.baseline import Baseline
from baselines.solvers import heuristics
from baselines.solvers.oracle import best_known
from rismec_env import InputError, Scenario
from rismec_env.envs.episode_kinds.kind import EpisodeKind
from rismec_env.errors import require_choice
from rismec_env.user_code.importing import import_object
from rismec_env.user_code.sources import name_of, require_function

__all__ = ["BASELINES", "Baseline"]

BASELINES = {
    "oracle": Baseline(best_known),
    "algorithm2": algorithm2.BASELINE,
    "algorithm2-fast": algorithm2.variant("fast"),
    "algorithm2-printed": algorithm2.variant("printed"),
    "algorithm2-conic": algorithm2.variant(solver="conic"),
    "algorithm2-closed-form": algorithm2.variant(solver="closed_form"),
    "algorithm2-backscatter": algorithm2.variant(modes="backscatter"),
    "algorithm2-backscatter-local": algorithm2.variant(modes="backscatter_local"),
    "focus": Baseline(heuristics.focus),
    "rule": rule.BASELINE,
    "random-phases": Baseline(heuristics.random_phases),
    "no-ris": Baseline(heuristics.zero_phases, surface=False),
    "no-ris-backscatter": Baseline(heuristics.zero_phases, "backscatter", surface=False),
    "no-ris-backscatter-local": Baseline(heuristics.zero_phases, "backscatter_local", surface=False),
    "oracle-perfect": Baseline(best_known, sees_truth=True),
    "robust-oracle": robust.BASELINE,
    "hindsight": hindsight.BASELINE,
    "serve-at-once": queues.SERVE_AT_ONCE,
    "lyapunov": queues.LYAPUNOV,
    "price-table": queues.PRICE_TABLE,
    "mpc": queues.MPC,
}
ALGORITHM2 = ("algorithm2", "algorithm2-fast")  # tables give the ratio to the first of these that was scored
SUITE_BASELINES = ("focus", "algorithm2-fast", "random-phases")
_WITH_TRUE_CHANNELS = {"oracle": "oracle-perfect"}

BaselineLike = str | Baseline | Callable[..., object]
Baselines = BaselineLike | Iterable[BaselineLike] | Mapping[str, BaselineLike]


def reference_name(scenario: Scenario, kind: EpisodeKind) -> str:
    """The method that scores are shares of. It knows the true channels."""
    return _WITH_TRUE_CHANNELS.get(kind.reference, kind.reference) if scenario.csi_error else kind.reference


def default_baselines(scenario: Scenario, kind: EpisodeKind, semidefinite: bool) -> list[str]:
    if kind.usual_baselines:
        return list(kind.usual_baselines)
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
        if item.identity is None and item.prepare is None:
            require_function("baseline", item.solve, "scenario", "frame", "goal")
        return item
    return Baseline(require_function("baseline", item, "scenario", "frame", "goal"))  # type: ignore[arg-type]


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
