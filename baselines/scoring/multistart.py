"""`multistart` as one call, on the workers that scoring uses."""

from tqdm import tqdm

from baselines.allocation.scaling import checked_frame
from baselines.goals import Goal
from baselines.models.methods import MAX_STARTS, require_searchable
from baselines.scoring.methods import BASELINES
from baselines.scoring.methods.baseline import Settings, Task
from baselines.scoring.running.workers import Workers
from baselines.solution import Solution
from rismec_env import Channels, Scenario, simulate
from rismec_env.errors import SolverError
from rismec_env.objective import usual_objective
from rismec_env.sizes import require_count

_DRAWS_WORTH_A_PROCESS = 20  # starting one takes a few seconds


def solve_multistart(
    scenario: Scenario,
    channels: Channels,
    objective: str | None = None,
    *,
    starts: int | None = None,
    from_oracle: bool = True,
    jobs: int | None = None,
    scheduler: str | None = None,
    cache: bool = False,
    progress: bool = False,
) -> Solution:
    """The best decision found for the scenario's model, for one draw or for many along a leading axis.

    It is the best of many local optima, and is not proven to be the global one. `objective` is "efficiency",
    "throughput" or "energy", which is the devices' own, with no overhead. It defaults to the model's objective.
    `starts` defaults to min(K, 8) + 4, and 3 more for each variable that the model adds. It is tripled while none is
    feasible. With `from_oracle`, the search also starts from the oracle's decision for the paper's model. In a batch,
    an infeasible draw holds the decision that came nearest to feasible. `score_policy` has the other arguments.
    """
    goal = Goal(objective or usual_objective(scenario))
    frame = checked_frame(scenario, channels, goal, None)
    require_searchable(scenario, goal)
    settings: Settings = {} if from_oracle else {"from_oracle": False}
    if starts is not None:
        settings["starts"] = require_count("starts", starts, most=MAX_STARTS)
    task = Task("multistart", BASELINES["multistart"], scenario, goal, settings)
    draws = len(frame.channels)
    jobs = 1 if jobs is None and draws < _DRAWS_WORTH_A_PROCESS else jobs
    with Workers(jobs, scheduler, cache) as workers, tqdm(total=draws, unit="draw", disable=not progress) as bar:
        answers = workers.solve(task, frame, bar.update)
    for row, error in answers.errors.items():
        raise SolverError(f"multistart failed on draw {row}: {error}")
    outcome = simulate(scenario, frame.channels, answers.decision)
    solution = Solution(outcome.feasible, answers.decision, outcome)
    return solution if channels.batch_shape else solution[0]
