"""How far the certificate closes the gap, and how often it beats the oracle on the way."""

import time
from collections.abc import Iterable, Iterator

import numpy as np

from baselines import certify, solve_oracle
from baselines.goals import Goal
from baselines.scoring.suite_tasks import choose_tasks
from benchmarks.speed import Row, with_devices
from rismec_env import Channels, Scenario, draw_channels

SEED = 23


def closing(cases: Iterable[tuple[Scenario, Channels]], gap: float = 0.01, objective: str = "efficiency") -> str:
    rows = []
    for scenario, channels in cases:
        best = solve_oracle(scenario, channels, objective)
        for draw, known in zip(channels, Goal(objective).value(best.outcome), strict=True):
            start = time.perf_counter()
            found = certify(scenario, draw, gap, objective=objective)
            value = Goal(objective).value(found.outcome) if found.feasible else 0.0
            rows.append((found.feasible, found.gap, time.perf_counter() - start, value > 1.001 * known))
    feasible, gaps, seconds, improved = map(np.array, zip(*rows, strict=True))
    outages = gaps[~feasible]
    gaps = gaps[feasible]
    return (
        f"{len(rows)} draws: mean gap {gaps.mean():.2%}, largest {gaps.max():.1%}; {np.mean(gaps <= gap):.1%} closed; "
        f"{np.sum(outages == 0)} of {len(outages)} outages proven; median {np.median(seconds):.2f} s; "
        f"{improved.sum()} improved on the oracle by 0.1%"
    )


def _draws(scenario: Scenario, count: int) -> list[tuple[Scenario, Channels]]:
    return [(scenario, draw_channels(scenario, SEED, count))]


def certificate() -> Iterator[Row]:
    for gap in (0.01, 0.005):
        yield f"certificate to {gap:.1%}: default", closing(_draws(Scenario(), 200), gap)
    yield "certificate: throughput", closing(_draws(Scenario(), 40), objective="throughput")


def certificate_elsewhere() -> Iterator[Row]:
    for name, scenario in {
        "K = 2": with_devices(2),
        "K = 8": with_devices(8),
        "N = 100": Scenario(num_elements=100),
        "linear harvester": Scenario(harvester="linear"),
        "logistic harvester": Scenario(harvester="logistic"),
        "2-bit phases": Scenario(phase_bits=2),
    }.items():
        yield f"certificate: {name}", closing(_draws(scenario, 30))
    networks = [task.scenario for task in choose_tasks(["v1", "family"])[1][:60]]
    yield "certificate: the suite's random networks", closing(case for net in networks for case in _draws(net, 1))


BENCHMARKS = {job.__name__: job for job in (certificate, certificate_elsewhere)}
