"""Checks against other people's work: a published formula, a published data set, and a general solver."""

import dataclasses
import itertools
import os
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.io import loadmat

from baselines import solve_allocation, solve_multistart, solve_oracle
from benchmarks.peer import JointProblem
from benchmarks.speed import Row, race
from rismec_env import Channels, Decision, Scenario, draw_channels, simulate
from rismec_env.arrays import Array
from rismec_env.models import BinaryOffloading

SEARCHED_DROO_ROWS = 20


def aligned_gain(elements: int, bits: int | None, draws: int) -> tuple[float, float]:
    """The mean gain of a surface aligned over unit Rayleigh cascades: from `simulate`, and by Wu and Zhang."""
    scenario = Scenario(
        num_elements=elements, phase_bits=bits, direct_exponent=0, reflected_exponent=0, device_positions=((1, 1),)
    )
    channels = draw_channels(scenario, 0, draws)
    channels = Channels(**vars(channels) | {"h_um": 0 * channels.h_um})
    phases = np.angle(channels.h_ui[:, 0] * channels.h_im.conj())
    # At a transmit power of σ², the rate is log2(1 + |h|²).
    decision = Decision(phases, *np.array([0, 1, 0, scenario.noise_power, 0]))
    gains = 2 ** (simulate(scenario, channels, decision).active_bits / scenario.bandwidth) - 1
    loss = 1.0 if bits is None else np.sinc(1 / 2**bits) ** 2
    return float(gains.mean()), float(elements + elements * (elements - 1) * np.pi**2 / 16 * loss)


def alignment() -> Iterator[Row]:
    ratios = [
        np.divide(*aligned_gain(n, bits, 100_000)) for n, bits in itertools.product((4, 20, 100), (None, 1, 2, 3))
    ]
    what = "mean gain of an aligned surface against Wu and Zhang: N = 4, 20, 100; continuous and 1 to 3 bits"
    yield what, f"differs by at most {np.abs(np.array(ratios) - 1).max():.2%}, over 100,000 draws each"


class DrooCase(NamedTuple):
    """One row of DROO's data (Huang, Bi and Zhang, 2020). Times are shares of the frame."""

    gains: Array
    offloads: Array
    harvest_time: float
    active_times: Array
    weighted_bits: float

    def network(self) -> tuple[Scenario, Channels]:
        """DROO as a special case of our model: no RIS and no circuits, and a device either offloads or computes."""
        count = len(self.gains)
        bandwidth = 2e6 / 1.1
        fields: dict[str, Any] = {
            "device_positions": [(k + 1, 1) for k in range(count)],
            "max_cpu_frequency": np.where(self.offloads, 0, 1e13),
            "bit_weights": 1 + np.arange(count) % 2 / 2,
        }
        scenario = Scenario(
            num_elements=0, max_beacon_power=3, bandwidth=bandwidth, noise_density=1e-10 / bandwidth,
            cycles_per_bit=100, min_bits=0, initial_energy=0, backscatter_circuit_power=1e-15, active_circuit_power=0,
            snr_gap=1e-12,            harvester="linear", **fields,
        )  # fmt: skip
        amplitudes = np.sqrt(self.gains)
        none = np.zeros(0)
        no_cascade = np.zeros((count, 0))
        return scenario, Channels(amplitudes, none, no_cascade, amplitudes * self.offloads, no_cascade, none)

    def simulated(self) -> float:
        """The weighted bits of DROO's own decision, in which every device spends all that it harvests."""
        count = len(self.gains)
        harvested = 0.7 * 3 * self.gains * self.harvest_time
        power = np.divide(harvested, self.active_times, out=np.zeros(count), where=self.active_times > 0)
        frequency = np.where(self.offloads, 0, np.cbrt(harvested / 1e-26))
        slots = np.full(count, self.harvest_time / count)
        outcome = simulate(
            *self.network(), Decision(np.zeros(0), slots, self.active_times, 0 * slots, power, frequency)
        )
        return float(outcome.feasible * outcome.weighted_bits)

    def solved(self) -> float:
        return float(solve_oracle(*self.network(), "throughput").outcome.weighted_bits)

    def searched(self) -> tuple[float, Array]:
        """The weighted bits that `multistart` finds when it also chooses who offloads, and that choice."""
        scenario, channels = self._replace(offloads=np.ones(len(self.gains), bool)).network()
        scenario = dataclasses.replace(scenario, max_cpu_frequency=1e13, model=BinaryOffloading())
        found = solve_multistart(scenario, channels, "throughput")
        return float(found.outcome.weighted_bits), found.decision.offloads > 0


def read_droo(path: str, count: int = 1000) -> list[DrooCase]:
    data = loadmat(path)
    columns = (data[name][:count] for name in ("input_h", "output_mode", "output_a", "output_tau", "output_obj"))
    return [DrooCase(h, mode > 0, a.item(), tau, best.item()) for h, mode, a, tau, best in zip(*columns, strict=True)]


def droo() -> Iterator[Row]:
    path = os.environ.get("DROO_DATA")
    if not path:
        yield "DROO's stored optima", "not run: set DROO_DATA to your copy of data_10.mat from github.com/revenol/DROO"
        return
    cases = read_droo(path)
    for what, ours in (("its decisions through `simulate`", DrooCase.simulated), ("the oracle", DrooCase.solved)):
        error = max(abs(ours(case) / case.weighted_bits - 1) for case in cases)
        yield f"DROO's stored optima against {what}, {len(cases):,} rows", f"differ by at most {error:.0e}"
    cases = cases[:SEARCHED_DROO_ROWS]
    searched = [case.searched() for case in cases]
    error = max(abs(bits / case.weighted_bits - 1) for case, (bits, _) in zip(cases, searched, strict=True))
    same = sum(np.array_equal(case.offloads, modes) for case, (_, modes) in zip(cases, searched, strict=True))
    what = f"DROO's stored optima against `multistart`, which chooses who offloads, {len(cases)} rows"
    yield what, f"differ by at most {error:.0e}; the same choice on {same}"


CURVES: dict[str, dict[str, Any]] = {
    "linear": {"harvester": "linear"},
    "linear, no stored energy": {"harvester": "linear", "initial_energy": 0},
    "logistic": {"harvester": "logistic"},
    "logistic, no stored energy": {"harvester": "logistic", "initial_energy": 0},
    "logistic, no stored energy, a threshold near the incident power": {
        "harvester": "logistic",
        "initial_energy": 0,
        "harvester_saturation": 3e-4,
        "harvester_steepness": 8e3,
        "harvester_threshold": 6e-4,
    },
}


def against_ipopt(scenario: Scenario, draws: int, starts: int) -> tuple[Array, Array, Array, Array]:
    """Our EE and IPOPT's: of the allocation at the oracle's phases and at θ = 0, and of the joint problem."""
    channels = draw_channels(scenario, 12, draws)
    peer = JointProblem(scenario)
    best = solve_oracle(scenario, channels)
    cases = [
        (draw, phases * share) for draw, phases in zip(channels, best.decision.phases, strict=True) for share in (0, 1)
    ]
    allocations = (solve_allocation(scenario, *case) for case in cases)
    return (
        np.array([found.outcome.energy_efficiency if found.feasible else 0 for found in allocations]),
        np.array([peer.best_efficiency(draw, starts, phases) for draw, phases in cases]),
        best.outcome.energy_efficiency,
        np.array([peer.best_efficiency(draw, starts) for draw in channels]),
    )


def harvesters() -> Iterator[Row]:
    for name, fields in CURVES.items():
        ours, theirs, oracle, joint = against_ipopt(Scenario(**fields), 25, 15)
        worst = np.min(ours[theirs > 0] / theirs[theirs > 0])
        yield (
            f"against IPOPT from 15 starts, 25 draws: {name}",
            f"allocation {ours.mean() / theirs.mean():.2%} (worst {worst:.2%}); "
            f"oracle {oracle.mean() / joint.mean():.2%}",
        )


def ipopt() -> Iterator[Row]:
    scenario = Scenario()
    channels = draw_channels(scenario, 2, 30)
    peer = JointProblem(scenario)
    ours = solve_oracle(scenario, channels).outcome.energy_efficiency
    for starts in (1, 10):
        theirs = np.zeros(len(channels))

        def solve_all(starts: int = starts, theirs: Array = theirs) -> None:
            theirs[:] = [peer.best_efficiency(draw, starts) for draw in channels]

        slow, fast = race(solve_all, partial(solve_oracle, scenario, channels), rounds=3)
        lead = np.max(theirs[ours > 0] / ours[ours > 0]) - 1
        yield (
            f"IPOPT on the joint problem from {starts} start{'s' * (starts > 1)}, against the oracle, 30 draws",
            f"{theirs.mean() / ours.mean():.1%} of the EE in {slow / fast:,.0f}× the time; better on "
            f"{np.sum(theirs > 1.0001 * ours)} draws; its largest lead is {lead:.2%}",
        )


BENCHMARKS = {job.__name__: job for job in (alignment, droo, ipopt, harvesters)}
