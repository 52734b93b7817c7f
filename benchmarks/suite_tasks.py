"""How the suite's tasks were chosen. `python -m benchmarks.suite_tasks v1` prints that version's file."""

import json
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from baselines import solve_oracle
from baselines.scoring.suite_tasks import FORMAT_VERSION, SuiteTask
from rismec_env import Scenario, draw_channels
from rismec_env.family import Family
from rismec_env.propagation.sources import stream
from rismec_env.scenario import differences, scenario_fields

NAMED: dict[str, dict[str, Any]] = {
    "default": {},
    "weak-beacon": {"max_beacon_power": "24 dBm"},
    "high-demand": {"min_bits": 6e4},
    "low-demand": {"min_bits": 2e3},
    "cheap-cpu": {"capacitance": 1e-28},
    "poor-backscatter": {"snr_gap": 1e-3},
    "cheap-radio": {"active_circuit_power": 1e-4},
}
ANTENNAS = ("beacon_antennas", "server_antennas", "device_antennas")
# K, N and the changes to the ranges.
BEYOND: dict[str, tuple[int, int, dict[str, Any]]] = {
    "24-devices": (24, 32, {}),
    "40-devices": (40, 20, {}),
    "512-elements": (4, 512, {}),
    "1024-elements": (3, 1024, {}),
    "strong-beacon": (4, 20, {"max_beacon_power": (30, 100)}),
    "faint-beacon": (4, 40, {"max_beacon_power": (0.02, 0.08)}),
    "tiny-circuits": (5, 20, {"backscatter_circuit_power": (2e-7, 2e-6)}),
    "heavy-load": (4, 40, {"load": (5, 10)}),
    "light-load": (6, 20, {"load": (0.002, 0.02)}),
    "far-server": (4, 64, {"server_distance": (100, 200)}),
    "costly-cpu": (5, 20, {"capacitance": (1e-25, 1e-24)}),
    "wide-band": (4, 32, {"bandwidth": (5e6, 2e7), "noise_density": (1e-19, 1e-18)}),
}


def _changes(scenario: Scenario) -> dict[str, Any]:
    """To four digits, which keeps the file small."""
    fields = {name: scenario_fields(scenario)[name] for name in differences(scenario, Scenario())}
    return dict(json.loads(json.dumps(fields), parse_float=lambda text: float(f"{float(text):.4g}")))


def servable(
    rng: np.random.Generator, devices: int, elements: int, ranges: dict[str, Any], **others: Any
) -> dict[str, Any] | None:
    """A network of the family with some `others` fields, if the oracle has under 50% outages on it."""
    fields = _changes(Family.of(devices, elements, ranges).draw(rng, 1).scenario(0)) | others
    scenario = Scenario(**fields)
    return fields if solve_oracle(scenario, draw_channels(scenario, rng, 24)).feasible.mean() > 0.5 else None


def first_version() -> Iterator[tuple[str, str, int, dict[str, Any]]]:
    rng = stream("test", 1, 2)
    count = 0
    for name, fields in NAMED.items():
        yield name, "named", 500, fields
    yield "large", "named", 100, _changes(Scenario.load("large"))
    while count < 200:
        if found := servable(rng, int(rng.integers(2, 9)), int(8 * 16 ** rng.random()), {}):
            count += 1
            yield f"family-{count:03}", "family", 50, found
    for name, sizes in BEYOND.items():
        while not (found := servable(rng, *sizes)):
            pass
        yield name, "beyond", 50, found


def second_version() -> Iterator[tuple[str, str, int, dict[str, Any]]]:
    rng = stream("test", 2, 2)
    count = 0
    for counts in ((4, 4, 2), (8, 1, 1), (1, 8, 1), (1, 1, 8), (8, 8, 8)):
        yield "antennas-{}-{}-{}".format(*counts), "antennas", 100, dict(zip(ANTENNAS, counts, strict=True))
    yield "blocked", "antennas", 100, _changes(Scenario.load("blocked"))
    while count < 20:
        arrays = {name: int(9 ** rng.random()) for name in ANTENNAS}
        if max(arrays.values()) > 1 and (
            found := servable(rng, int(rng.integers(2, 9)), int(8 * 8 ** rng.random()), {}, **arrays)
        ):
            count += 1
            yield f"antennas-family-{count:02}", "antennas", 50, found


VERSIONS = {"v1": (1000, first_version), "v2": (2000, second_version)}

if __name__ == "__main__":
    first_seed, make = VERSIONS[sys.argv[1]]
    tasks = (
        SuiteTask(name, group, draws, seed, fields)
        for seed, (name, group, draws, fields) in enumerate(make(), first_seed)
    )
    lines = ",\n".join(json.dumps(task._asdict(), separators=(",", ":")) for task in tasks)
    print(f'{{"format_version": {FORMAT_VERSION}, "tasks": [\n{lines}\n]}}')
