"""The baseline that knows a battery episode's future."""

from baselines.goals import Goal
from baselines.scoring.methods import queues
from baselines.scoring.methods.baseline import Baseline
from baselines.solvers.oracle import best_known
from rismec_env import Decision, InputError, Scenario
from rismec_env.envs.episode_kinds.battery import Batteries
from rismec_env.envs.episode_kinds.kind import EpisodeKind
from rismec_env.envs.frame import Frame


def _check(scenario: Scenario, goal: Goal, kind: EpisodeKind) -> None:
    if not isinstance(kind, Batteries) or goal.objective != "throughput":
        raise InputError("hindsight needs RisMecBattery-v0 with the throughput objective, or queue episodes")


def _plan(scenario: Scenario, episode: Frame, goal: Goal) -> Decision:
    from baselines.solvers.hindsight import hindsight  # loads cvxpy

    return hindsight(scenario, episode, goal)


BASELINE = Baseline(
    _plan,
    sees_truth=True,
    solver="conic",
    check=_check,
    plans_from=Baseline(best_known, sees_truth=True),
    variants=(queues.HINDSIGHT,),
)
