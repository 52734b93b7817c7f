"""Queues and deadlines: their figures in docs/leaderboard.md, and the files that are shipped for the five tasks.

python -m benchmarks queues queue-margins queue-ppo queue-networks queue-scaling    the figures
python -m benchmarks.queues margins RUN                    a run of yours against the tuned schedulers
python -m benchmarks.queues settings | plans [TASK ...]    make baselines/data/queues-v1 again
"""

import dataclasses
import json
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from baselines import Policy, score_policy
from baselines.goals import Goal
from baselines.scoring.methods import BASELINES, queues
from baselines.scoring.methods.baseline import Task
from baselines.scoring.running import standard
from baselines.scoring.running.draws import select_draws
from baselines.scoring.running.results import Results
from baselines.scoring.running.rollout import Chunk, Player
from baselines.scoring.running.solving import BaselinePlayer, chunks_of, named_player, tune
from baselines.scoring.running.workers import Workers
from baselines.scoring.statistics import ratio_of_totals
from baselines.threads import using_jobs
from benchmarks.speed import Row
from rismec_env import Scenario
from rismec_env.decision import join
from rismec_env.envs.episode_kinds.queue import QUEUES, TASKS
from rismec_env.family import Family
from rismec_env.files.atomic import write_text
from rismec_env.propagation.sources import fingerprints

TUNED = tuple(queues.TUNED)
AGENTS = ("pretrained:scheduler", "pretrained:scheduler-ppo")
NETWORKS_SEED = 2718
NETWORK_ELEMENTS = (10, 20, 40)  # larger surfaces take long to tune for
QUEUE_RANGES = {
    "load": (0.2, 5.0),  # bits that may wait can come faster than a single frame's demand
    "battery_capacity": (2e-5, 5e-3),  # J: from less than `queues-low-power` has to more than `queues`
}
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


def _chunks(scenario: Scenario, count: int | None, workers: Workers) -> list[Chunk]:
    return list(chunks_of(select_draws(scenario, count=count), Goal(), QUEUES, workers))


def _agent(source: str, scenario: Scenario) -> Policy:
    from agents import load_agent

    return load_agent(source, scenario).as_policy()


def standard_results() -> Iterator[Row]:
    for task in TASKS:
        agents = {name: _agent(name, Scenario.load(task)) for name in AGENTS}
        report = score_policy(agents, task, baselines=["serve-at-once", *TUNED], jobs=1)
        for name, row in report.methods.items():
            text = f"{row['value'] / 1e9:.2f} Gbit/J, {row['score']:.1%} ± {row['score_ci']:.1%}"
            text += f", {row['dropped_share']:.2%} dropped, delay {row['mean_delay']:.2f}"
            untrained = "" if row["untrained_score"] is None else f", untrained {row['untrained_score']:.1%}"
            yield f"{task}: {name}", text + untrained
        costs = {name: results.tally.cost.sum(1) for name, results in report.results.items() if results.tally}
        planned = costs.pop("hindsight")
        closest = min((cost / planned).min() for cost in costs.values())
        yield f"{task}: any method's least cost over hindsight's on an episode", f"{closest:.3f}"


def _played(players: Mapping[str, Player], scenario: Scenario, count: int, workers: Workers) -> dict[str, Results]:
    chunks = _chunks(scenario, count, workers)
    return {name: Results.join([player.play(chunk) for chunk in chunks]) for name, player in players.items()}


def _players(scenario: Scenario, sources: Sequence[str], rivals: Sequence[str], workers: Workers) -> dict[str, Player]:
    """The agents, the first one's untrained network, and the tuned `rivals`."""
    policies = {source: _agent(source, scenario) for source in sources}
    if untrained := policies[sources[0]].untrained():
        policies["untrained"] = untrained
    players: dict[str, Player] = {name: policy.player(scenario, Goal()) for name, policy in policies.items()}
    return players | {name: named_player(name, scenario, Goal(), QUEUES, workers) for name in rivals}


def _margins_on(scenario: Scenario, sources: Sequence[str], rivals: Sequence[str]) -> Iterator[Row]:
    workers = Workers(1)
    played = _played(_players(scenario, sources, rivals, workers), scenario, MARGIN_EPISODES, workers)
    agents = {source: played.pop(source) for source in sources}
    for source, own in agents.items():
        yield source, f"{own.overall_value() / 1e9:.3f} Gbit/J"
        for name, results in played.items():
            assert own.tally and results.tally
            ratio, half_width = ratio_of_totals(results.tally.cost, own.tally.cost)
            yield f"{source} over {name} ({results.overall_value() / 1e9:.3f})", f"{ratio or 0:.3f} ± {half_width:.3f}"


def margins(sources: Sequence[str] = AGENTS, tasks: Sequence[str] = TASKS) -> Iterator[Row]:
    """Each agent's EE over each tuned scheduler's on the same test episodes, with the paired 95% interval."""
    for task in tasks:
        for what, measured in _margins_on(Scenario.load(task), sources, TUNED):
            yield f"{task}: {what}", measured


def ppo_on_tasks(tasks: Sequence[str] = tuple(PPO_TASKS)) -> Iterator[Row]:
    """PPO with its default settings, trained on each task alone."""
    from agents import train

    for task in tasks:
        scenario = dataclasses.replace(Scenario.load("queues"), **PPO_TASKS[task])  # type: ignore[arg-type]
        with tempfile.TemporaryDirectory() as folder:
            start = time.monotonic()
            train("ppo", scenario, env="RisMecSchedule-v0", out=folder)
            yield f"{task}: training", f"{(time.monotonic() - start) / 60:.1f} minutes"
            for what, measured in _margins_on(scenario, [folder], ("lyapunov", "price-table")):
                yield f"{task}: {what.replace(folder, 'PPO')}", measured


def _random_network(devices: int, deadline: int, rng: np.random.Generator) -> Scenario:
    network = Family.of(devices, int(rng.choice(NETWORK_ELEMENTS)), QUEUE_RANGES).draw(rng, 1).scenario(0)
    stored = np.minimum(network.per_device("initial_energy"), network.per_device("battery_capacity"))
    return dataclasses.replace(
        network, arrival_bits=network.min_bits, initial_energy=tuple(stored), deadline=deadline, num_frames=40
    )


def on_random_networks() -> Iterator[Row]:
    """The shipped agents on networks of the family, none of which they met, at other sizes and deadlines too."""
    rng = np.random.default_rng(NETWORKS_SEED)
    workers = Workers(1)
    for devices, deadline in ((2, 2), (2, 8), (3, 3), (3, 6), (4, 4), (5, 5), (6, 3), (8, 4)):
        scenario = _random_network(devices, deadline, rng)
        players = _players(scenario, AGENTS, ("lyapunov", "price-table"), workers)
        values = {name: results.overall_value() for name, results in _played(players, scenario, 50, workers).items()}
        best = max(values["lyapunov"], values["price-table"])
        shares = ", ".join(f"{name} {value / best:.3f}" for name, value in values.items())
        yield f"K = {devices}, deadline {deadline}: EE over the better scheduler's", shares


def scaling() -> Iterator[Row]:
    """Ten times the frames, on 8 episodes."""
    workers = Workers(1, cache=False)
    for name, settings in (("price-table", queues.FIRST_TABLE), ("mpc", queues.FIRST_MPC)):
        costs = []
        for frames in (4, 40, 400):  # the first only loads the compiled code
            scenario = dataclasses.replace(Scenario.load("queues"), num_frames=frames)
            (chunk,) = _chunks(scenario, 8, workers)
            tracemalloc.start()
            start = time.process_time()
            BaselinePlayer(Task(name, BASELINES[name], scenario, Goal(), settings), workers).play(chunk)
            costs.append((time.process_time() - start, tracemalloc.get_traced_memory()[1]))
            tracemalloc.stop()
        seconds, memory = (long / short for short, long in zip(*costs[1:], strict=True))
        yield f"{name} at 400 frames against 40", f"{seconds:.1f}× the time, {memory:.1f}× the memory"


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
    "queue-margins": margins,
    "queue-ppo": ppo_on_tasks,
    "queue-networks": on_random_networks,
    "queue-scaling": scaling,
}

if __name__ == "__main__":
    job, *given = sys.argv[1:]
    with using_jobs(1):
        if job == "margins":
            print(*(f"{what}: {measured}" for what, measured in margins(given[:1], given[1:] or TASKS)), sep="\n")
        else:
            {"settings": store_settings, "plans": store_plans}[job](given or TASKS)
