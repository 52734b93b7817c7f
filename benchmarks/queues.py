"""Queues and deadlines: their figures in docs/leaderboard.md, and the files that are shipped for the five tasks.

python -m benchmarks queues queue-ppo queue-mlp queue-networks queue-scaling    the figures
python -m benchmarks.queues settings | plans [TASK ...]    make baselines/data/queues-v1 again
"""

import dataclasses
import json
import sys
import tempfile
from collections.abc import Iterator, Sequence

import numpy as np

from baselines import Report, score_policy
from baselines.envs import schedule
from baselines.envs.schedule_any import with_other_sizes
from baselines.goals import Goal
from baselines.scoring.methods import BASELINES, queues
from baselines.scoring.methods.baseline import Task
from baselines.scoring.running import standard
from baselines.scoring.running.draws import select_draws
from baselines.scoring.running.rollout import Chunk
from baselines.scoring.running.solving import BaselinePlayer, chunks_of, tune
from baselines.scoring.running.workers import Workers
from baselines.threads import using_jobs
from benchmarks.speed import Row, peak_of_process
from rismec_env import Scenario
from rismec_env.decision import join
from rismec_env.envs.episode_kinds.queue import QUEUES, TASKS
from rismec_env.files.atomic import write_text
from rismec_env.propagation.sources import fingerprints, stream

TUNED = tuple(queues.TUNED)
AGENTS = ("pretrained:general-scheduler", "pretrained:scheduler", "pretrained:scheduler-ppo")
# Changes to `queues`. PPO's settings were chosen on validation episodes, and on none of `uneven` or `lopsided`.
PPO_TASKS: dict[str, dict[str, object]] = {
    "queues": {},
    "uneven": {"arrival_bits": (7e4, 2.5e4, 4e4, 9e4), "deadline": 5, "num_elements": 28},
    "urgent": {"arrival_bits": 5e4, "deadline": 2, "num_elements": 16},
    "lopsided": {"arrival_bits": (1.1e5, 3e4, 6e4, 2e4), "deadline": 3, "num_elements": 24},
    "overloaded": {"arrival_bits": 1.5e5, "deadline": 6, "num_elements": 36},
}
PLANNED_EPISODES = 200
MARGIN_EPISODES = 500  # a margin of a few percent needs more than the standard episodes, but no plan with hindsight
NETWORKS = 30
MLP_STEPS = 250_000
MLP_EPISODES = 2000  # an untrained network drops bits so seldom that a few hundred may show none


def _chunks(scenario: Scenario, count: int | None, workers: Workers) -> list[Chunk]:
    return list(chunks_of(select_draws(scenario, count=count), Goal(), QUEUES, workers))


def _scored(
    sources: Sequence[str], scenario: Scenario, reference: str, draws: int, others: Sequence[str] = ()
) -> Report:
    from agents import load_agent

    agents = {source: load_agent(source) for source in sources}
    return score_policy(agents, scenario, baselines=others, reference=reference, draws=draws, jobs=1)


def _described(report: Report, name: str) -> str:
    row = report.methods[name]
    untrained = "" if row["untrained_score"] is None else f"{row['untrained_score']:.1%} → "
    share = f"{untrained}{row['score']:.1%} ± {row['score_ci']:.1%} of {report.reference}"
    return f"{row['value'] / 1e9:.3f} Gbit/J ({row['served_efficiency'] / 1e9:.3f} served), {share}"


def standard_results() -> Iterator[Row]:
    """Each method as a share of `hindsight`, and then each agent as a share of the best tuned scheduler."""
    for task in TASKS:
        report = _scored(AGENTS, Scenario.load(task), "hindsight", PLANNED_EPISODES, ["serve-at-once", *TUNED])
        yield from ((f"{task}: {name}", _described(report, name)) for name in report.methods)
        best = max(TUNED, key=lambda name: report.methods[name]["value"])
        paired = dataclasses.replace(report, reference=best)
        yield from ((f"{task}: {name}", _described(paired, name)) for name in AGENTS)


def ppo_on_tasks() -> Iterator[Row]:
    """PPO with its default settings, trained on each task alone."""
    from agents import train

    for task, changes in PPO_TASKS.items():
        scenario = dataclasses.replace(Scenario.load("queues"), **changes)  # type: ignore[arg-type]
        with tempfile.TemporaryDirectory() as run:
            train("ppo", scenario, env=schedule.ID, out=run)
            for reference in ("lyapunov", "price-table"):
                yield f"{task}: PPO", _described(_scored([run], scenario, reference, MARGIN_EPISODES), run)


def _test_networks(count: int) -> list[Scenario]:
    """Of the family of queue networks, from a stream that no training and no validation draws from."""
    rng = stream("test", 0, 4)
    return [with_other_sizes({}, rng).network(rng) for _ in range(count)]


def _sizes(scenario: Scenario) -> str:
    return f"K = {scenario.num_devices}, deadline {scenario.deadline}"


def plain_mlp() -> Iterator[Row]:
    from agents import train

    runs = [(f"queues, seed {seed}", Scenario.load("queues"), seed) for seed in range(3)]
    for name, scenario, seed in runs + [(_sizes(network), network, 0) for network in _test_networks(3)]:
        with tempfile.TemporaryDirectory() as run:
            train("ppo", scenario, env=schedule.ID, policy="mlp", steps=MLP_STEPS, seed=seed, out=run)
            yield f"the MLP on {name}", _described(_scored([run], scenario, "lyapunov", MLP_EPISODES), run)


def on_random_networks() -> Iterator[Row]:
    """The shipped agents on networks that none of them met, as shares of the price table that is tuned for each."""
    scores: dict[str, list[float]] = {}
    for scenario in _test_networks(NETWORKS):
        methods = _scored(AGENTS[:2], scenario, "price-table", MARGIN_EPISODES).methods
        for name in AGENTS[:2]:
            scores.setdefault(name, []).append(methods[name]["score"])
            scores.setdefault(f"{name}, untrained", []).append(methods[name]["untrained_score"])
        yield _sizes(scenario), ", ".join(f"{found[-1]:.3f}" for found in scores.values())
    for name, found in scores.items():
        yield name, "lowest {:.3f}, median {:.3f}, highest {:.3f}".format(*np.quantile(found, (0, 0.5, 1)))


def scaling() -> Iterator[Row]:
    """One episode with no deadline. The shortest shows what starting takes."""
    code = """if True:
        import sys, baselines
        fixed = {"lyapunov": {"penalty_weight": 1e15, "charge_price": 0.1}}
        scenario = {"deadline": "none", "num_frames": int(sys.argv[1])}
        baselines.score_policy(scenario=scenario, baselines=[], settings=fixed, draws=1)"""
    (_, start), *runs = (peak_of_process("-c", code, str(frames)) for frames in (10, 10_000, 100_000))
    (few, short), (many, long) = runs
    what = "`lyapunov` with no deadline, 100,000 frames against 10,000"
    yield what, f"{(long - start) / (short - start):.1f}× the time ({long:.0f} s); {many:.0f} MiB against {few:.0f}"


def store_settings(tasks: Sequence[str]) -> None:
    path = standard.SETTINGS_FILE
    workers = Workers(1, cache=False)
    for task in tasks:
        scenario = Scenario.load(task)
        tuned = {name: tune(Task(name, BASELINES[name], scenario, Goal()), QUEUES, workers, True) for name in TUNED}
        write_text(path, json.dumps(json.loads(path.read_bytes()) | {task: tuned}, indent=2) + "\n")


def store_plans(tasks: Sequence[str]) -> None:
    """Plan the episodes that have no plan yet. The others keep theirs, so that published scores stand."""
    workers = Workers(1, cache=False)
    for task in tasks:
        scenario = Scenario.load(task)
        (chunk,) = _chunks(scenario, PLANNED_EPISODES, workers)
        player = BaselinePlayer(Task("hindsight", queues.HINDSIGHT, scenario, Goal()), workers)
        results = player.play(chunk, keep=True)
        if results.errors:
            raise SystemExit(f"{task}: {results.errors[0]}")
        assert results.tally is not None
        episodes = player.whole_episodes(chunk)
        decision = join(results.decisions)
        arrays = {field: getattr(decision, field).astype(np.float32) for field in standard.PLAN_FIELDS}
        arrays["arrivals"] = queues.arrivals_of(scenario, episodes).astype(np.float32)
        arrays["fingerprints"] = fingerprints(episodes.channels)
        arrays["cost"] = results.tally.cost.sum(1)
        np.savez_compressed(standard.QUEUE_FOLDER / f"{task}.npz", format_version=standard.FORMAT_VERSION, **arrays)


BENCHMARKS = {
    "queues": standard_results,
    "queue-ppo": ppo_on_tasks,
    "queue-mlp": plain_mlp,
    "queue-networks": on_random_networks,
    "queue-scaling": scaling,
}

if __name__ == "__main__":
    job, *given = sys.argv[1:]
    with using_jobs(1):
        {"settings": store_settings, "plans": store_plans}[job](given or TASKS)
