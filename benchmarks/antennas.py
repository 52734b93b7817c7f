"""The oracle with antennas: its quality against a search from many more starts, and its time."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from baselines import solve_oracle
from benchmarks.accuracy import compared
from benchmarks.speed import Row, race
from benchmarks.suite_tasks import ANTENNAS, servable
from rismec_env import Scenario, draw_channels
from rismec_env.arrays import Array

USUAL = Scenario(beacon_antennas=4, server_antennas=4, device_antennas=2)


def _both(scenario: Scenario, count: int) -> Array:
    channels = draw_channels(scenario, 11, count)
    return np.array([solve_oracle(scenario, channels, extra_starts=more).outcome.energy_efficiency for more in (0, 50)])


def antennas() -> Iterator[Row]:
    one, many = race(*(partial(solve_oracle, net, draw_channels(net, 2, 200)) for net in (Scenario(), USUAL)))
    yield "oracle at 4, 4 and 2 antennas against one", f"{many / one:.1f}× the time"
    for name, scenario in (("4, 4 and 2 antennas", USUAL), ("`blocked`", Scenario.load("blocked"))):
        yield f"oracle against itself with 50 more starts: {name}, 200 draws", compared(*_both(scenario, 200))
    rng = np.random.default_rng(3)
    found = list[Array]()
    while len(found) < 20:
        arrays = {name: int(9 ** rng.random()) for name in ANTENNAS}
        if fields := servable(rng, int(rng.integers(2, 7)), int(8 * 4 ** rng.random()), {}, **arrays):
            values = _both(Scenario(**fields), 10)
            found.append(values / values[1].mean())
    yield "the same on 20 networks of the family with 1 to 8 antennas, 10 draws each", compared(*np.hstack(found))


BENCHMARKS = {"antennas": antennas}
