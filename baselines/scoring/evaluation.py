"""Scoring policies and baselines on the same draws."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from tqdm import tqdm

from baselines.allocation.solve import require_harvester
from baselines.certificate.certify import GAP, SECONDS, proof_for
from baselines.envs import env_defaults, make_env, require_one_known_frame
from baselines.goals import Goal
from baselines.scoring.bounds import bounds_for, certificate_task
from baselines.scoring.draws import NONE_SEEN, STANDARD_DRAWS, Draws, select_draws
from baselines.scoring.methods import BASELINES, Task
from baselines.scoring.policies import Controller, Policy, as_policy, with_solved_allocations
from baselines.scoring.provenance import check_provenance, seen_by
from baselines.scoring.report import Report
from baselines.scoring.rollout import Chunk, Results, frame_for, reference_name
from baselines.scoring.seeds import ENOUGH_SEEDS
from baselines.scoring.standard import is_standard, standard_channels
from baselines.scoring.stored import Replay, Stored
from baselines.scoring.workers import Workers, warm_up
from baselines.scoring.workload import Workload, require_finishable
from baselines.solvers.algorithm2 import require_semidefinite_size
from baselines.solvers.robust import EXTRA_DEMANDS, SIGMAS
from baselines.threads import one_thread, using_jobs
from rismec_env import InputError, Scenario
from rismec_env.errors import SolverError, require_choice, warn
from rismec_env.jit import Array
from rismec_env.limits import require_count
from rismec_env.objective import require_demand
from rismec_env.propagation.sources import ChannelsLike
from rismec_env.scenario import ScenarioLike, as_scenario

TUNING_FRAMES = 600


def score_policy(
    policy: Any = None,
    scenario: ScenarioLike = None,
    *,
    env: str = "RisMec-v0",
    baselines: Sequence[str] | None = None,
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
) -> Report:
    """Score a policy against the baselines, and return the report of `rismec evaluate`.

    `policy` is a function from an observation of the id `env` to an action, a function from `channels` to a
    `Decision`, a Stable-Baselines3 model, a `Policy`, or a dict of these by name. None scores baselines alone.

    The draws are `channels` (a file or `Channels`, of which `split` is used, or a channel model), or else `draws`
    test draws of `seed`. By default they are the standard 200. `baselines` defaults to Algorithm 2 and the
    heuristics, and the oracle is always there. The other arguments are the flags of `rismec evaluate`.
    """
    network = as_scenario(scenario)
    policies = named_policies(policy, env, solved_allocation)
    # One id with batteries makes every method play episodes, for that id's objective.
    ids = [env, *(item.env for item in policies.values())]
    defaults = max(map(env_defaults, ids), key=lambda options: options["battery"])
    goal, battery = Goal(objective or defaults["objective"], alpha=alpha), defaults["battery"]
    chosen = evaluation_draws(network, goal, battery, channels, draws, seed, split, seen_by(policies))
    if baselines is None:
        baselines = default_baselines(network, goal, battery, chosen.description["source"] == STANDARD_NAME)
    if not certify and (certify_gap, certify_seconds) != (GAP, SECONDS):
        raise InputError("certify_gap and certify_seconds belong to certify=True")
    proof = certificate_task(network, goal, battery, certify_gap, certify_seconds) if certify else None
    with Workers(jobs, scheduler, cache) as workers:
        return evaluate(
            chosen, policies, baselines, goal, battery, workers, progress, keep_decisions, certificate=proof
        )


def named_policies(policy: Any, env: str, solved_allocation: bool) -> dict[str, Policy]:
    named = policy if isinstance(policy, Mapping) else {} if policy is None else {"policy": policy}
    policies = {str(name): as_policy(item, env) for name, item in named.items()}
    if len(policies) < len(named):
        raise InputError(f"two of the policies' names read the same: {list(named)}")
    return with_solved_allocations(policies) if solved_allocation else policies


STANDARD_NAME = "the standard test set"


def evaluation_draws(
    scenario: Scenario, goal: Goal, battery: bool, channels: ChannelsLike, count: int | None, seed: int,
    split: str = "all", seen: Array = NONE_SEEN,
) -> Draws:  # fmt: skip
    """The shipped draws where they apply, so that the standard scores do not depend on numpy's generator."""
    standard = is_standard(scenario, goal) and not battery and channels is None and seed == 0
    if standard and (count is None or require_count("draws", count) <= STANDARD_DRAWS):
        draws = select_draws(scenario, standard_channels(), count, seen=seen)
        del draws.description["split"]
        draws.description["source"] = STANDARD_NAME
        return draws
    return select_draws(scenario, channels, count, seed, split, seen=seen)


def default_baselines(scenario: Scenario, goal: Goal, battery: bool, semidefinite: bool) -> list[str]:
    names = ["algorithm2" if semidefinite else "algorithm2-fast", "focus", "random-phases", "no-ris"]
    return (["oracle", "robust-oracle"] if scenario.csi_error else []) + names


def evaluate(
    draws: Draws,
    policies: Mapping[str, Policy],
    baselines: Sequence[str],
    goal: Goal,
    battery: bool,
    workers: Workers,
    progress: bool = False,
    keep_decisions: bool = False,
    remarks: bool = True,
    certificate: Task | None = None,
) -> Report:
    scenario = draws.source.scenario
    reference = reference_name(scenario)
    names = list(dict.fromkeys([reference, *([baselines] if isinstance(baselines, str) else baselines)]))
    frames = draws.count * (scenario.num_frames if battery else 1)
    check_methods(scenario, policies, names, goal, battery)
    require_finishable([Workload(scenario, names, frames, certificate is not None)], workers)
    draws.require_unseen(seen_by(policies))
    if remarks:
        check_provenance(policies, draws, goal)
    replays = replays_of(policies, draws, battery)
    controllers = {name: policy.controller(scenario, goal) for name, policy in policies.items() if name not in replays}
    tasks = tasks_for(names, scenario, goal, battery, workers)

    parts: dict[str, list[Results]] = {name: [] for name in (*policies, *names)}
    bounds: list[Array] = []
    with (
        tqdm(
            total=frames * (len(parts) + bool(certificate)), unit="decision", disable=not progress, leave=False
        ) as bar,
        using_jobs(1),
    ):
        for chunk in chunks_of(draws, goal, battery, workers):
            for name, results in parts.items():
                bar.set_description(name)
                if name in tasks:
                    results.append(chunk.play_baseline(tasks[name], workers, bar.update, keep_decisions))
                    continue
                if name in replays:
                    results.append(chunk.play_stored(replays[name], bar.update, keep_decisions))
                    continue
                with one_thread():
                    if not results:
                        _warm_up(policies[name], controllers[name], chunk)
                    batched = policies[name].takes_batches
                    results.append(chunk.play_policy(controllers[name], bar.update, keep_decisions, batched))
            if certificate:
                bar.set_description(certificate.name)
                bounds.append(bounds_for(certificate, frame_for(certificate, chunk.start()[0]), workers, bar.update))
    settings = {name: task.settings for name, task in tasks.items() if task.settings}
    results_by_name = {name: Results.join(results) for name, results in parts.items()}
    for name, replay in replays.items():
        played = results_by_name[name]
        replay.check(name, played.feasible, played.value, results_by_name[reference].value)
    group_of = {name: policy.group for name, policy in policies.items() if policy.group}
    report = Report(scenario, goal, reference, results_by_name, draws.rows, draws.description, settings, group_of)
    if certificate:
        report.upper_bound = np.concatenate(bounds)
        for name, played in results_by_name.items():
            if np.any(played.value[:, 0] > report.upper_bound):
                raise SolverError(f"{name} passes the certificate's bound, which must therefore be wrong")
        settings[certificate.name] = certificate.settings | {"proof": proof_for(scenario)}
    return report


def replays_of(policies: Mapping[str, Policy], draws: Draws, battery: bool) -> dict[str, Replay]:
    """For those that are decisions from a file."""
    stored = {name: policy for name, policy in policies.items() if isinstance(policy.function, Stored)}
    return {name: policy.function.replay(draws, battery, policy.solved_allocation) for name, policy in stored.items()}


def tasks_for(names: Sequence[str], scenario: Scenario, goal: Goal, battery: bool, workers: Workers) -> dict[str, Task]:
    return {
        name: _tuned_margins(scenario, goal, battery, workers)
        if name == "robust-oracle"
        else Task(name, scenario, goal)
        for name in names
    }


def _warm_up(policy: Policy, controller: Controller, chunk: Chunk) -> None:
    """Keep the loading of kernels out of the time per decision. A policy that may count its calls gets no extra one."""
    if policy.solved_allocation:
        warm_up()
    if not policy.takes_batches:
        scenario = chunk.source.scenario
        idle = np.zeros(make_env("RisMec-v0", scenario, objective="throughput").rules.coder.size)
        controller = Policy(lambda observation: idle).controller(scenario, chunk.goal)
    first = slice(0, 1)
    replace(
        chunk, channels=chunk.channels[first], utopia=None if chunk.utopia is None else chunk.utopia[first]
    ).play_policy(controller)


def check_methods(
    scenario: Scenario,
    policies: Mapping[str, Policy],
    names: Sequence[str],
    goal: Goal,
    battery: bool,
) -> None:
    require_choice("objective", goal.objective, ("efficiency", "throughput", "tchebycheff"))
    require_demand(scenario, goal.objective)
    if goal.objective == "tchebycheff":
        require_one_known_frame(scenario, battery)
    for name in names:
        require_choice("baseline", name, BASELINES)
        require_harvester(BASELINES[name].solver, scenario, name)
        if BASELINES[name].semidefinite:
            require_semidefinite_size(scenario)
    if "hindsight" in names and not (battery and goal.objective == "throughput"):
        raise InputError("hindsight needs RisMecBattery-v0 with the throughput objective")
    if "robust-oracle" in names and not scenario.csi_error:
        raise InputError("robust-oracle needs a scenario with csi_error")
    for group, seeds in Counter(policy.group for policy in policies.values() if policy.group).items():
        if seeds < ENOUGH_SEEDS:
            warn(
                f"{group} has too few seeds for a firm interval or comparison: {seeds}, and {ENOUGH_SEEDS} are advised"
            )
    for name, policy in policies.items():
        if name in BASELINES:
            raise InputError(f"a policy cannot be named {name!r}, which is a baseline")
        if policy.group in BASELINES or policy.group in policies:
            raise InputError(f"a group cannot be named {policy.group!r}, which is a method")
        if env_defaults(policy.env)["battery"] and not battery:
            raise InputError(f"{name} is a policy for {policy.env}, and cannot be scored on single frames")


def chunks_of(draws: Draws, goal: Goal, battery: bool, workers: Workers) -> Iterator[Chunk]:
    for channels, stream in draws.chunks():
        chunk = partial(Chunk, draws.source, channels, stream, battery=battery)
        utopia: Array | None = None
        if goal.objective == "tchebycheff":
            ends = (Task("oracle", draws.source.scenario, Goal(end)) for end in ("throughput", "energy"))
            most, least = (chunk(goal=task.goal).play_baseline(task, workers) for task in ends)
            utopia = np.where(most.feasible * least.feasible == 1, np.hstack([most.bits, least.energy]), np.nan)
        yield chunk(goal=goal, utopia=utopia)


def _tuned_margins(scenario: Scenario, goal: Goal, battery: bool, workers: Workers) -> Task:
    """The robust oracle's two margins, by a climb on their grid, on validation draws."""
    count = max(TUNING_FRAMES // scenario.num_frames, 10) if battery else TUNING_FRAMES
    chunks = list(chunks_of(select_draws(scenario, count=count, purpose="validation"), goal, battery, workers))
    tried: dict[tuple[float, float], float] = {}

    def task(margins: tuple[float, float]) -> Task:
        return Task("robust-oracle", scenario, goal, dict(zip(("sigmas", "extra_demand"), margins, strict=True)))

    def value(margins: tuple[float, float]) -> float:
        if margins not in tried:
            tried[margins] = sum(np.nansum(chunk.play_baseline(task(margins), workers).value) for chunk in chunks)
        return tried[margins]

    def around(grid: tuple[float, ...], centre: float) -> tuple[float, ...]:
        return grid[max(grid.index(centre) - 1, 0) : grid.index(centre) + 2]

    best, previous = (SIGMAS[3], EXTRA_DEMANDS[1]), None
    while best != previous:
        neighbours = [(s, best[1]) for s in around(SIGMAS, best[0])] + [
            (best[0], e) for e in around(EXTRA_DEMANDS, best[1])
        ]
        best, previous = max([best, *neighbours], key=value), best
    return task(best)
