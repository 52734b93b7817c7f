"""Scoring policies and baselines on the same draws."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from tqdm import tqdm

from baselines.certificate.certify import GAP, SECONDS, proof_for
from baselines.envs.making import EnvLike, EnvMaker, layers_of
from baselines.envs.multi_agent import as_gymnasium_env
from baselines.goals import Goal
from baselines.models.methods import require_searchable
from baselines.scoring.implied_env import fields_set_by, implied_env, warn_of_unused_frames
from baselines.scoring.methods import (
    BASELINES,
    Baselines,
    as_baseline,
    default_baselines,
    named_baselines,
    reference_name,
)
from baselines.scoring.methods.baseline import Baseline, Settings, Task
from baselines.scoring.methods.settings import AS_BASELINE, SettingsLike, by_baseline, checked_settings
from baselines.scoring.metrics import Metrics, metrics_for
from baselines.scoring.reports.report import Report
from baselines.scoring.reports.tables import listed, value_text
from baselines.scoring.running.draws import Draws
from baselines.scoring.running.policies import Policy, RefiningPlayer, draws_seen_by, named_policies, trainings_of
from baselines.scoring.running.provenance import check_provenance
from baselines.scoring.running.results import Results
from baselines.scoring.running.rollout import Player
from baselines.scoring.running.solving import (
    BaselinePlayer,
    bounds_for,
    certificate_task,
    check_baseline,
    chunks_of,
    prepared,
)
from baselines.scoring.running.standard import STANDARD_NAME, evaluation_draws
from baselines.scoring.running.stored import Replay
from baselines.scoring.running.workers import Workers, Workload, require_finishable
from baselines.scoring.statistics import ENOUGH_SEEDS
from baselines.threads import one_thread, using_jobs
from rismec_env import Channels, InputError, Scenario
from rismec_env.arrays import Array
from rismec_env.envs.episode_kinds import ONE_FRAME
from rismec_env.envs.episode_kinds.kind import EpisodeKind
from rismec_env.envs.rewards import RewardFunction, UserReward
from rismec_env.envs.specs import DEFAULT_ID, DefaultId
from rismec_env.errors import SolverError, recorded_warnings, require_choice, warn
from rismec_env.files.channel_flags import AxesLike, LinksLike
from rismec_env.objective import require_scored, usual_objective
from rismec_env.propagation.sources import ChannelsLike
from rismec_env.scenario import ScenarioLike, as_scenario, differences
from rismec_env.user_code import users_sources


def score_policy(
    policy: object = None,
    scenario: ScenarioLike = None,
    *,
    env: EnvLike = DEFAULT_ID,
    baselines: Baselines | None = None,
    channels: ChannelsLike = None,
    split: str = "all",
    draws: int | None = None,
    seed: int = 0,
    objective: str | None = None,
    alpha: float | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    cache: bool = True,
    progress: bool = False,
    keep_decisions: bool = False,
    solved_allocation: bool = False,
    certify: bool = False,
    certify_gap: float = GAP,
    certify_seconds: float = SECONDS,
    reward: RewardFunction | str | None = None,
    channel_axes: AxesLike = None,
    channel_links: LinksLike = None,
    refine: bool = False,
    settings: SettingsLike | None = None,
    reference: str | None = None,
) -> Report:
    """Score a policy against the baselines, and return the report of `rismec evaluate`.

    `policy` is a function from an observation of `env` to an action, a function from `channels` to a `Decision`, an
    agent, a Stable-Baselines3 model, a torch module, a `Policy`, or a dict of these by name. None scores baselines
    alone. `env` is an id, or an env with its wrappers, whose scenario is then the default one. With a `parallel_env`,
    a policy is shared by all agents, or is a dict with one for each agent.

    The draws are `channels` (a file or `Channels`, of which `split` is used, or a channel model), or else `draws`
    test draws of `seed`. By default they are the standard 200. `baselines` holds names, functions of
    (scenario, frame, goal) or `Baseline` objects, also as a dict by name. It defaults to Algorithm 2 and the
    heuristics.

    `reference` names the method whose value is 100%: a baseline, or a policy (a single one is called "policy"). By
    default it is the oracle. `settings` fixes some of the baselines' settings, as in {"lyapunov.penalty_weight": 1e14}.
    The baselines that these two name are scored too. The other arguments are the flags of `rismec evaluate`.
    """
    with recorded_warnings() as warnings:
        compared = None if baselines is None else named_baselines(baselines)
        fixed = by_baseline(settings)
        if not isinstance(reference, str | None):
            raise InputError('reference is a method\'s name in the table, such as "policy" or "focus", not the method')
        if isinstance(env, DefaultId):
            further = (BASELINES[name] for name in (reference, *fixed) if name in BASELINES)
            env = implied_env(fields_set_by(scenario), [*(compared or {}).values(), *further])
        policies = named_policies(policy, env, solved_allocation, refine)
        named_env = EnvMaker(as_gymnasium_env(env))
        leading = leading_env([named_env, *(one.maker for one in policies.values())])
        kind = leading.kind
        if scenario is None:
            scenario = (named_env if kind.admits(named_env.kind) else leading).usual_scenario
        else:
            scenario = as_scenario(scenario)
            if isinstance(env, DefaultId):
                warn_of_unused_frames(scenario, kind)
        goal = Goal(objective or usual_objective(scenario, leading.objective), alpha=alpha)
        if isinstance(channels, str | os.PathLike):
            source = os.path.basename(channels)
            channels = Channels.load(channels, scenario, axes=channel_axes, links=channel_links)
        elif channel_axes or channel_links:
            raise InputError("channel_axes and channel_links describe a file, so channels must be its path")
        else:
            source = None
        seen = draws_seen_by(policies)
        chosen = evaluation_draws(scenario, goal, kind, channels, draws, seed, split, seen)
        chosen.description["source"] = source or chosen.description["source"]
        if compared is None:
            usual = default_baselines(scenario, kind, chosen.description["source"] == STANDARD_NAME)
            compared = named_baselines(with_companions(usual, policies))
        if not certify and (certify_gap, certify_seconds) != (GAP, SECONDS):
            raise InputError("certify_gap and certify_seconds belong to certify=True")
        certificate = certificate_task(scenario, goal, kind, certify_gap, certify_seconds) if certify else None
        contest = Contest(scenario, goal, kind, policies, compared, reward, fixed, reference)
        with Workers(jobs, scheduler, cache) as workers:
            report = evaluate(contest, chosen, workers, progress, keep_decisions, certificate=certificate)
    report.warnings = warnings
    report.sources = users_sources(*contest.parts(), channels)
    return report


def leading_env(makers: Sequence[EnvMaker]) -> EnvMaker:
    """The env whose episodes every method plays: one with several frames if there is any, or else the first."""
    sequential = [maker for maker in makers if maker.kind.sequential]
    if len({maker.kind for maker in sequential}) > 1:
        names = " and ".join(dict.fromkeys(maker.name for maker in sequential))
        raise InputError(f"{names} have different kinds of episode, so they cannot be scored together")
    return (sequential or makers)[0]


def with_companions(names: Iterable[str], policies: Mapping[str, Policy]) -> list[str]:
    """Default baselines, and those that the policies' scores should be read beside."""
    companions = (name for training in trainings_of(policies).values() for name in training.companions)
    return list(dict.fromkeys([*names, *(name for name in companions if name not in policies)]))


@dataclass(frozen=True)
class Contest:
    """The methods to compare, and what they are compared on. Making one refuses whatever cannot be scored."""

    scenario: Scenario
    goal: Goal
    kind: EpisodeKind = ONE_FRAME
    policies: Mapping[str, Policy] = field(default_factory=dict)
    named_baselines: Mapping[str, Baseline] = field(default_factory=dict)
    reward: RewardFunction | str | None = None
    fixed: Mapping[str, Settings] = field(default_factory=dict)  # settings, by baseline
    chosen_reference: str | None = None

    def __post_init__(self) -> None:
        require_scored(self.goal.objective)
        self.kind.check_goal(self.scenario, self.goal.objective)
        usual = self.usual_reference
        if self.named_baselines.get(usual, BASELINES[usual]) != BASELINES[usual]:
            raise InputError(f"a baseline of your own cannot be named {usual!r}, which is the reference")
        for name, baseline in self.baselines.items():
            check_baseline(name, baseline, self.scenario, self.goal, self.kind)
            checked_settings(name, baseline, self.fixed.get(name, {}))
        for name, policy in self.policies.items():
            self._check_policy(name, policy)
        for group, seeds in Counter(policy.group for policy in self.policies.values() if policy.group).items():
            if seeds < ENOUGH_SEEDS:
                advice = f"{seeds}, and {ENOUGH_SEEDS} are advised"
                warn(f"{group} has too few seeds for a firm interval or comparison: {advice}")

    def _check_policy(self, name: str, policy: Policy) -> None:
        if name in self.baselines:
            raise InputError(f"a policy cannot be named {name!r}, which is a baseline")
        if policy.group in self.baselines or policy.group in self.policies:
            raise InputError(f"a group cannot be named {policy.group!r}, which is a method")
        made_for = policy.maker.kind
        if not self.kind.admits(made_for) and (made_for != ONE_FRAME or policy.needs_its_env):
            raise InputError(
                f"{name} is a policy for {policy.maker.name}, so it needs its {made_for.name} episodes and "
                f"cannot play {self.kind.name} episodes"
            )
        if policy.refined:
            require_searchable(self.scenario, self.goal, self.kind)
            if self.scenario.csi_error:
                raise InputError("refining does not go with csi_error: it would spend the margin kept for the error")
        if policy.solved_allocation:
            self.scenario.require_papers_model("a solved allocation")
            self.kind.require_demand("a solved allocation serves each frame's min_bits", "score whole decisions")

    @property
    def usual_reference(self) -> str:
        return reference_name(self.scenario, self.kind)

    @property
    def reference(self) -> str:
        """The name of the method whose value is 100%."""
        return self.usual_reference if self.chosen_reference is None else self.chosen_reference

    @property
    def metrics(self) -> Metrics:
        return metrics_for(self.kind.name, self.goal.objective, self.reference)

    @cached_property
    def baselines(self) -> dict[str, Baseline]:
        """The reference if it is one, then those that were named, and then any other with a fixed setting."""
        of_policies = [*self.policies, *(policy.group for policy in self.policies.values() if policy.group)]
        if misplaced := self.fixed.keys() & of_policies:
            raise InputError(f"{min(misplaced)} is a policy, and only baselines have settings: {AS_BASELINE}")
        first = [] if self.chosen_reference in of_policies else [self.reference]
        named = {}
        for name in (*first, *self.named_baselines, *self.fixed):
            if name not in self.named_baselines and ":" not in name:
                require_choice("method", name, [*of_policies, *self.named_baselines, *BASELINES])
            named[name] = self.named_baselines.get(name) or as_baseline(name)
        return {name: baseline.for_task(self.scenario, self.kind) for name, baseline in named.items()}

    def _task(self, name: str) -> Task:
        baseline = self.baselines[name]
        return Task(
            name, baseline, self.scenario, self.goal, checked_settings(name, baseline, self.fixed.get(name, {}))
        )

    @property
    def unaware(self) -> list[str]:
        """The methods that were made for, or trained on, other equations than the scenario's."""
        trainings = trainings_of(self.policies)
        trained = [name for name, one in trainings.items() if "model" in differences(one.scenario, self.scenario)]
        rows = dict.fromkeys(self.policies[name].group or name for name in trained)
        return [*rows, *(name for name, one in self.baselines.items() if one.is_unaware_of(self.scenario))]

    def parts(self) -> list[object]:
        """The objects that may be of the user's own code."""
        parts: list[object] = [
            self.reward,
            self.scenario.model,
            *(baseline.solve for baseline in self.baselines.values()),
        ]
        for policy in self.policies.values():
            functions = policy.function.values() if isinstance(policy.function, Mapping) else [policy.function]
            parts += [*functions, *layers_of(policy.maker.sample)]
        return parts

    def workload(self, draws: Draws, certified: bool = False) -> Workload:
        frames = draws.count * self.kind.length(self.scenario)
        return Workload(self.scenario, list(self.baselines.values()), frames, certified)

    def policy_player(self, policy: Policy, draws: Draws) -> Player:
        player = policy.player_on(draws, self.goal, self.kind)
        return RefiningPlayer(player) if policy.refined else player

    def baseline_player(self, name: str, workers: Workers, progress: bool = True) -> BaselinePlayer:
        return prepared(self._task(name), self.kind, workers, progress)


def evaluate(
    contest: Contest,
    draws: Draws,
    workers: Workers,
    progress: bool = False,
    keep_decisions: bool = False,
    remarks: bool = True,
    certificate: Task | None = None,
    earlier: Report | None = None,
) -> Report:
    """Play every method on every draw, and warn of what would mislead in the result.

    Without `remarks`, nothing is said of the runs' training or of how good the reference is: the suite says that once
    for all its tasks. `earlier` is a report that differs only in the fixed settings, and gives all other results.
    """
    require_finishable([contest.workload(draws, certificate is not None)], workers)
    draws.require_unseen(draws_seen_by(contest.policies))
    with recorded_warnings() as warnings:
        trainings = trainings_of(contest.policies)
        notes = check_provenance(trainings, draws, contest.goal, contest.reward is not None) if remarks else []
        report = _play(contest, draws, workers, progress, keep_decisions, certificate, earlier)
        if remarks:
            if report.reference == contest.usual_reference and report.reference not in contest.fixed:
                report.metrics.warn_if_hopeless(draws, report.results[report.reference], "draws")
            _warn_if_passed(report)
        for name, results in report.results.items():
            report.metrics.warn_of_method(name, results, report.scenario)
        _warn_of_failures(report)
        if report.passed_bounds:
            warn(report.bound_alarm())
    report.trainings = trainings
    report.notes = [*notes, *_notes_on_choices(contest)]
    report.warnings = warnings
    return report


def _notes_on_choices(contest: Contest) -> list[str]:
    notes = []
    if contest.chosen_reference not in (None, contest.usual_reference):
        notes.append(f"100% is {contest.reference}, and each score is a paired ratio to it.")
    elif contest.reference != contest.kind.reference and contest.kind.sequential and not contest.scenario.csi_error:
        notes.append(f"100% is {contest.reference}, because {contest.kind.reference} cannot play this scenario.")
    for name, fixed in contest.fixed.items():
        notes.append(f"{name} has the fixed {listed(f'{key} = {value_text(value)}' for key, value in fixed.items())}.")
    return notes


def _play(
    contest: Contest,
    draws: Draws,
    workers: Workers,
    progress: bool,
    keep_decisions: bool,
    certificate: Task | None,
    earlier: Report | None,
) -> Report:
    reward = None if contest.reward is None else UserReward(contest.scenario, contest.reward)
    to_play = contest.policies if earlier is None else {}
    policies = {name: contest.policy_player(policy, draws) for name, policy in to_play.items()}
    before_training = {name: policy.untrained() for name, policy in to_play.items()}
    untrained = {name: contest.policy_player(policy, draws) for name, policy in before_training.items() if policy}
    names = contest.baselines if earlier is None else contest.fixed
    baselines = {name: contest.baseline_player(name, workers, progress) for name in names}

    parts: dict[str, list[Results]] = {name: [] for name in (*policies, *baselines)}
    untrained_parts: dict[str, list[Results]] = {name: [] for name in untrained}
    upper_bounds: list[Array] = []
    certified_bounds: list[Array] = []
    total = contest.workload(draws).frames * (len(parts) + len(untrained) + bool(certificate))
    with tqdm(total=total, unit="decision", disable=not progress, leave=False) as bar, using_jobs(1):
        for chunk in chunks_of(draws, contest.goal, contest.kind, workers, reward):
            with one_thread():
                for name, player in policies.items():
                    bar.set_description(name)
                    if chunk.first == 0:
                        contest.policies[name].warm_up(player, chunk)
                    parts[name].append(player.play(chunk, bar.update, keep_decisions))
                    if name in untrained:
                        untrained_parts[name].append(untrained[name].play(chunk, bar.update))
            for name, player in baselines.items():
                bar.set_description(name)
                parts[name].append(player.play(chunk, bar.update, keep_decisions))
            upper_bounds.append(contest.metrics.upper_bounds(chunk))
            if certificate:
                bar.set_description(certificate.name)
                frame = BaselinePlayer(certificate, workers).frame_of(chunk.start()[0])
                certified_bounds.append(bounds_for(certificate, frame, workers, bar.update))

    results = {name: Results.join(played) for name, played in parts.items()}
    untrained_results = {name: Results.join(played) for name, played in untrained_parts.items()}
    settings = {name: player.task.settings for name, player in baselines.items() if player.task.settings}
    if earlier is not None:
        results, untrained_results, settings = earlier.results | results, earlier.untrained, earlier.settings | settings
    report = Report(
        contest.scenario,
        contest.goal,
        contest.reference,
        results,
        draws.rows,
        draws.description,
        settings,
        group_of={name: policy.group for name, policy in contest.policies.items() if policy.group},
        untrained=untrained_results,
        reward=None if reward is None else reward.name,
        passed_bounds=_draws_above(np.concatenate(upper_bounds), results),
        episode=contest.kind.name,
        unaware=contest.unaware,
    )
    for name, player in policies.items():
        if isinstance(player, Replay):
            player.check(name, results[name].feasible, results[name].value, report.reference_results.value)
    if certificate:
        report.upper_bound = np.concatenate(certified_bounds)
        report.settings[certificate.name] = certificate.settings | {"proof": proof_for(report.scenario)}
        if above := _draws_above(report.upper_bound, results):
            raise SolverError(f"{next(iter(above))} passes the certificate's bound, which must therefore be wrong")
    return report


def _draws_above(bounds: Array, results: Mapping[str, Results]) -> dict[str, int]:
    """For each method that passes one of the draws' `bounds`, how many it passes."""
    counts = {name: int(np.sum(played.value[:, 0] > bounds)) for name, played in results.items()}
    return {name: count for name, count in counts.items() if count}


def _warn_if_passed(report: Report) -> None:
    reference = report.metrics.reference
    if not reference.best_known:
        return
    total = len(report.reference_results.value)
    for name, count in report.passed_reference.items():
        warn(
            f"{name} passes the reference, {reference.title}, on {count} of {total} {report.metrics.draw_name}s. "
            "The reference is not the best possible here, so every score overstates how close a method is to that"
        )


def _warn_of_failures(report: Report) -> None:
    total = len(report.reference_results.value)
    for name, row in report.methods.items():
        if row["failures"]:
            failed = f"{name} failed on {row['failures']} of {total} {report.metrics.draw_name}s"
            means = "every score leaves" if name == report.reference else "its means leave"
            warn(f"{failed}, which {means} out: {row['errors'][0]}")
