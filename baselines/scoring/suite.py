"""Scoring on many networks at once."""

from collections.abc import Mapping, Sequence

from tqdm import tqdm

from baselines.envs.making import DEFAULT_ID, EnvLike
from baselines.goals import Goal
from baselines.scoring.evaluation import Contest, evaluate, with_companions
from baselines.scoring.methods import SUITE_BASELINES, Baselines, named_baselines
from baselines.scoring.reports.suite_report import SuiteReport
from baselines.scoring.running.draws import select_draws
from baselines.scoring.running.policies import named_policies, trainings_of
from baselines.scoring.running.provenance import Training, far_fields
from baselines.scoring.running.workers import Workers
from baselines.scoring.suite_tasks import choose_tasks
from rismec_env import InputError, Scenario
from rismec_env.envs.episode_kinds import ONE_FRAME
from rismec_env.envs.rewards import RewardFunction
from rismec_env.errors import warn


def score_suite(
    policy: object = None,
    tasks: Sequence[str] = (),
    *,
    env: EnvLike = DEFAULT_ID,
    baselines: Baselines | None = None,
    solved_allocation: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    cache: bool = True,
    progress: bool = False,
    reward: RewardFunction | str | None = None,
) -> SuiteReport:
    """Score a policy's EE on the suite's networks. `tasks` names a version, groups or tasks.

    The policy must take any K and N, which a function can learn from a parameter `scenario`. The other arguments are
    those of `score_policy`.
    """
    version, chosen = choose_tasks([tasks] if isinstance(tasks, str) else tasks)
    policies = named_policies(policy, env, solved_allocation)
    others = named_baselines(with_companions(SUITE_BASELINES, policies) if baselines is None else baselines)
    if not policies and not others.keys() - {ONE_FRAME.reference}:
        raise InputError("the suite needs a policy or a baseline to score beside the oracle")
    contests = {}
    for task in chosen:
        try:
            contests[task.name] = contest = Contest(task.scenario, Goal(), ONE_FRAME, policies, others, reward)
            for one in policies.values():
                one.player(contest.scenario, contest.goal)  # refuses a policy that does not fit
        except InputError as error:
            raise InputError(f"on the task {task.name}, {error}") from error
    _warn_of_depth(trainings_of(policies), [contest.scenario for contest in contests.values()])
    reports = {}
    with Workers(jobs, scheduler, cache) as workers:
        for task in tqdm(chosen, unit="task", disable=not progress, leave=False):
            draws = select_draws(contests[task.name].scenario, count=task.draws, seed=task.seed)
            reports[task.name] = evaluate(contests[task.name], draws, workers, remarks=False)
    return SuiteReport(version, chosen, reports)


def _warn_of_depth(trainings: Mapping[str, Training], scenarios: Sequence[Scenario]) -> None:
    for name, training in trainings.items():
        far = [far_fields(training, scenario) for scenario in scenarios]
        if fields := sorted({field for fields in far for field in fields}):
            warn(f"{name} may be out of its depth on {sum(map(bool, far))} of the tasks, in {', '.join(fields)}")
