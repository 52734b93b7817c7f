"""`multistart`, the reference for any model, and the simpler methods that papers compare with."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from baselines.goals import Goal
from baselines.models.local import Point
from baselines.models.search import Search, usual_starts
from baselines.solvers.oracle import best_known
from baselines.threads import using_jobs
from rismec_env import Channels, Decision, InputError, Scenario
from rismec_env.arrays import Array
from rismec_env.decision import resized
from rismec_env.envs.episode_kinds import ONE_FRAME
from rismec_env.envs.episode_kinds.kind import EpisodeKind
from rismec_env.envs.frame import Frame
from rismec_env.errors import SolverError, recorded_warnings
from rismec_env.model_checks import bare_network, checked_variables
from rismec_env.objective import is_own
from rismec_env.propagation.channels import first_elements
from rismec_env.propagation.sources import fingerprints

# Results record this, since a score is a share of multistart's. It rises whenever its answers change.
MULTISTART_VERSION = 1
MAX_VARIABLES = 500  # SLSQP's work grows with their cube: at 500 a draw takes minutes
MAX_STARTS = 10_000


def require_searchable(scenario: Scenario, goal: Goal, kind: EpisodeKind = ONE_FRAME) -> None:
    kind.require_one_frame("multistart and its like solve single frames")
    if goal.definition.weighted:
        raise InputError(f"multistart and its like do not take the {goal.objective} objective")
    size = sum(variable.size for variable in scenario.variables.values())
    if size > MAX_VARIABLES:
        raise InputError(
            f"this scenario has {size:,} variables, and multistart and its like take at most {MAX_VARIABLES}: "
            "use fewer elements or devices, or let groups of elements share a variable"
        )
    checked_variables(scenario)


def multistart(
    scenario: Scenario, frame: Frame, goal: Goal, starts: int | None = None, from_oracle: bool = True
) -> Decision:
    return _best_with(scenario, frame, goal, lambda draw: {}, starts, from_oracle)


def alternating(scenario: Scenario, frame: Frame, goal: Goal) -> Decision:
    """The allocation and the phases in turn."""
    return decision_at(scenario, [search_for(scenario, draw, goal).alternating() for draw in frame.channels])


def local_only(scenario: Scenario, frame: Frame, goal: Goal) -> Decision:
    """Nothing is offloaded. Backscatter slots remain, since the beacon charges the devices only during those."""
    return _best_with(scenario, frame, goal, lambda draw: {"reflection": 0, "active_time": 0, "transmit_power": 0})


def offload_only(scenario: Scenario, frame: Frame, goal: Goal) -> Decision:
    """The CPUs stand still."""
    return _best_with(scenario, frame, goal, lambda draw: {"cpu_frequency": 0})


def random_phases(scenario: Scenario, frame: Frame, goal: Goal) -> Decision:
    """The surface's phases are random, and all else is optimised. Each draw seeds its own."""
    variables = checked_variables(scenario)
    names = [name for name, span in variables.spans.items() if variables.surface[span].any()]

    def phases_for(draw: Channels) -> dict[str, Array]:
        rng = np.random.default_rng(fingerprints(draw)[0])
        return {name: rng.uniform(0, 2 * np.pi, variables.by_name[name].size) for name in names}

    return _best_with(scenario, frame, goal, phases_for)


def no_ris(scenario: Scenario, frame: Frame, goal: Goal) -> Decision:
    """`multistart` for the same draws with no elements."""
    bare = bare_network(scenario)
    return resized(multistart(bare, Frame(first_elements(frame.channels, bare)), goal), scenario)


def refine(scenario: Scenario, frame: Frame, goal: Goal, proposed: Decision) -> Decision:
    """One local solve from each proposed decision. Its whole numbers stay as they are."""
    vectors = checked_variables(scenario).vectors_of(proposed, len(frame.channels))
    searches = (search_for(scenario, draw, goal) for draw in frame.channels)
    return decision_at(scenario, [search.refined(start) for search, start in zip(searches, vectors, strict=True)])


def _best_with(
    scenario: Scenario,
    frame: Frame,
    goal: Goal,
    fixed: Callable[[Channels], Mapping[str, Array | float]],
    starts: int | None = None,
    from_oracle: bool = True,
) -> Decision:
    """`fixed` gives the variables that are held on a draw. A baseline gets the same search as the reference."""
    points = []
    for row, draw in enumerate(frame.channels):
        known = _oracles_decision(scenario, frame.rows(slice(row, row + 1)), goal) if from_oracle else None
        points.append(search_for(scenario, draw, goal, fixed(draw)).best(starts or usual_starts(scenario), known))
    return decision_at(scenario, points)


def search_for(
    scenario: Scenario, draw: Channels, goal: Goal, fixed: Mapping[str, Array | float] | None = None
) -> Search:
    return Search(scenario, draw, lambda outcome: goal.definition.value(outcome, None, None), fixed)


def _oracles_decision(scenario: Scenario, frame: Frame, goal: Goal) -> Decision | None:
    """For the same draw under the paper's model. It is only a start, so its troubles are not the user's."""
    papers = scenario.with_papers_model
    try:
        with using_jobs(1), recorded_warnings(held_back=True):
            decision: Decision | None = best_known(papers, frame, papers_goal(papers, goal))[0].decision
    except SolverError:
        return None
    return decision


def papers_goal(scenario: Scenario, goal: Goal) -> Goal:
    """What a solver that knows only the paper's model optimises in the place of `goal`."""
    if not is_own(goal.objective) and (np.any(scenario.min_bits) or not goal.definition.needs_demand):
        return goal
    return Goal("efficiency" if np.any(scenario.min_bits) else "throughput", goal.modes)


def decision_at(scenario: Scenario, points: Sequence[Point]) -> Decision:
    return checked_variables(scenario).decision(np.array([point.vector for point in points]))
