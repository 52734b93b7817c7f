"""The paper's claims, each with a measurement and a verdict that follows from it."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from baselines.allocation.solve import solve_allocation
from baselines.paper.experiments import SEMIDEFINITE_DRAWS, Curve, Experiments
from baselines.scoring.statistics import ratio_interval
from baselines.solvers.algorithm2 import ALPHAS
from rismec_env import Channels, Scenario, simulate
from rismec_env.arrays import Array
from rismec_env.scenario import differences

CLOSE = 0.15  # a figure holds if ours is within this share of it


class Claim(NamedTuple):
    claim: str
    measured: str
    verdict: str


def _claim(claim: str, measured: str, holds: object) -> Claim:
    return Claim(claim, measured, "holds" if holds else "does not hold")


def has_layout_of(scenario: Scenario, shipped_name: str) -> bool:
    changed = differences(scenario, Scenario.load(shipped_name))
    return not any(name.endswith(("_position", "_positions")) for name in changed)


def _ee(curve: Curve) -> Array:
    """Mean EE in Gbit/J, with outages as 0."""
    return np.asarray(curve.energy_efficiency.mean(1) / 1e9)


def _served(curve: Curve, quantity: str) -> Array:
    """The mean over the feasible draws."""
    values = np.where(np.isnan(curve.bits), np.nan, getattr(curve, quantity))
    return dataclasses.replace(curve, bits=values).estimate("bits")[0]


def _near(value: float, printed: float) -> bool:
    return bool(abs(value / printed - 1) <= CLOSE)


def _listed(values: Array, digits: int = 2) -> str:
    return ", ".join(f"{value:.{digits}f}" for value in values)


def _headline(experiments: Experiments) -> Iterator[Claim]:
    hybrid, _, backscatter, bare, _, bare_backscatter, _, _ = experiments.schemes
    peaks = [curve.energy_efficiency[np.argmax(_ee(curve))] for curve in (hybrid, bare)]
    ours, without = (peak.mean() / 1e9 for peak in peaks)
    yield _claim(
        "EE is 3 with a 20-element RIS, against 2 without (read as Gbit/J)",
        f"{ours:.2f} against {without:.2f} Gbit/J, each at its best α, with outages as 0",
        _near(ours, 3) and _near(without, 2),
    )
    ratio, half_width = (value or np.nan for value in ratio_interval(*peaks))
    yield _claim(
        "The RIS multiplies EE by 1.5 (printed as a 150% improvement)",
        f"{ratio:.2f} ± {half_width:.2f} times",
        _near(ratio, 1.5),
    )
    bits = np.array([_served(curve, "bits")[-1] / 1e6 for curve in (bare_backscatter, backscatter)])
    efficiency = np.array([_served(curve, "energy_efficiency")[-1] / 1e9 for curve in (bare_backscatter, backscatter)])
    ends = _claim(
        "Backscatter alone ends at 0.30 Mbit without the RIS and 0.38 Mbit with it, at an EE of 3 and 3.7",
        f"{_listed(bits)} Mbit and {_listed(efficiency)} Gbit/J over the feasible draws, with "
        f"{bare_backscatter.outage_rate[0]:.0%} and {backscatter.outage_rate[0]:.0%} outages",
        all(map(_near, (*bits, *efficiency), (0.30, 0.38, 3, 3.7))),
    )
    fitted = has_layout_of(experiments.scenario, "paper")
    yield ends._replace(verdict="not checkable: the positions were fitted to it") if fitted else ends


def _convergence(experiments: Experiments) -> Iterator[Claim]:
    *mended, printed = ([draw for draw in draws if draw[0]] for draws in experiments.histories.values())
    if not all(mended) or not printed:
        return
    rounds = np.array([np.mean([len(bits) - 1 for bits, _, _ in draws]) for draws in mended])
    yield _claim(
        "Algorithm 2 converges within eight rounds on average",
        f"{_listed(rounds, 1)} rounds at the three powers",
        rounds.max() < 8,
    )
    slow = np.mean([len(bits) - 1 for bits, _, _ in printed])
    reached = (sum(d[0][-1] for d in ds) for ds in (printed, mended[1]))
    yield _claim(
        "The same, with Table I's curvature and penalty",
        f"{slow:.1f} rounds of at most 20, ending at {next(reached) / next(reached):.0%} of the mended throughput",
        slow < 8,
    )
    share = min(sum(early for _, _, early in draws) / sum(final for _, final, _ in draws) for draws in mended)
    yield _claim("Five rounds reach over 90% of the final EE", f"{share:.1%} or more", share > 0.9)
    yield Claim(
        "Throughput never falls from one round to the next (Theorem 4)",
        "a round that would lower it is not taken",
        "not checkable: it holds by construction",
    )


def _trade_off(experiments: Experiments) -> Iterator[Claim]:
    *schemes, _, oracle = experiments.schemes
    hybrid, local, backscatter, bare = schemes[:4]
    peaks = np.array([ALPHAS[np.argmax(_ee(curve))] for curve in schemes])
    humped = (peaks > 0) & (peaks < 1)
    yield _claim(
        "Algorithm 2's EE rises and then falls with α, and so with throughput",
        f"it peaks at α = {peaks[0]:g}",
        humped[0],
    )
    yield _claim(
        "So does every benchmark's",
        f"peaks at α = {_listed(peaks[1:], 1)}, in the legend's order",
        humped.all(),
    )
    lead = _ee(hybrid) - np.max([_ee(curve) for curve in schemes[1:]], axis=0)
    ahead = np.array(ALPHAS)[lead >= 0]
    yield _claim(
        "Algorithm 2 has the highest EE up to α = 0.7",
        f"highest at α = {_listed(ahead, 1) or 'none'}",
        (lead[:8] >= 0).all(),
    )
    gains = np.array([(_ee(a) - _ee(b)).min() for a, b in zip(schemes[:3], schemes[3:], strict=True)])
    yield _claim(
        "Each scheme does better with the RIS than without",
        f"least gain over α: {_listed(gains)} Gbit/J",
        (gains > 0).all(),
    )
    better = np.array(ALPHAS)[_ee(local) > _ee(backscatter)]
    yield _claim(
        "Local computing improves on backscatter alone up to α = 0.6, and backscatter alone wins at the highest α",
        f"it improves at α = {_listed(better, 1) or 'none'}",
        set(ALPHAS[:7]) <= set(better) and 1.0 not in better,
    )
    bits = _served(hybrid, "bits") / 1e6
    energy = _served(hybrid, "energy") * 1e3
    yield _claim(
        "Throughput and energy both grow with α",
        f"from {bits[0]:.2f} to {bits[-1]:.2f} Mbit, and from {energy[0]:.3f} to {energy[-1]:.2f} mJ",
        (np.diff(bits) > 0).all() and (np.diff(energy) > 0).all(),
    )
    both = ~np.isnan(hybrid.energy[5] + bare.energy[5])
    saving = hybrid.energy[5, both].sum() / max(bare.energy[5, both].sum(), 1e-300)
    yield _claim("The RIS lowers energy use", f"to {saving:.0%} at α = 0.5, on the draws feasible for both", saving < 1)
    score = hybrid.energy_efficiency.max(0).mean() / max(oracle.energy_efficiency[0].mean(), 1e-300)
    yield _claim("Algorithm 2 maximises EE", f"its best point has {score:.0%} of the oracle's EE", score > 0.99)
    ends = np.array([_served(curve, "bits")[-1] / 1e6 for curve in experiments.pareto])
    yield _claim(
        "The Pareto front improves with N",
        f"it ends at {_listed(ends[:3])} Mbit for N = 10, 30, 50",
        (np.diff(ends[:3]) > 0).all(),
    )
    yield _claim(
        "Random phases are closer to no RIS than to tuned phases",
        f"their front ends at {ends[3]:.2f} Mbit: no RIS gives {ends[4]:.2f}, and 10 tuned elements {ends[0]:.2f}",
        ends[3] - ends[4] < ends[0] - ends[3],
    )


def _trends(experiments: Experiments) -> Iterator[Claim]:
    def rising(curves: list[Curve]) -> bool:
        return all((np.diff(_ee(curve)) > 0).all() for curve in curves)

    low, high, _ = experiments.power
    yield _claim(
        "EE grows with beacon power",
        f"{_listed(_ee(low))} Gbit/J from 24 to 39 dBm, at α = 0.3",
        rising([low, high]),
    )
    yield _claim(
        "EE is lower at α = 0.8 than at α = 0.3",
        f"{_listed(_ee(high))} Gbit/J at α = 0.8",
        (_ee(high) < _ee(low)).all(),
    )
    rayleigh = experiments.elements[:2]
    rician = experiments.elements[3:5]
    yield _claim(
        "EE grows with N",
        f"{_listed(_ee(rayleigh[0]))} Gbit/J from N = 10 to 50, at α = 0.3",
        rising(rayleigh + rician),
    )
    pairs = zip(experiments.elements[3:], experiments.elements[:3], strict=True)
    ratios = np.array([ratio_interval(a.energy_efficiency[-1], b.energy_efficiency[-1]) for a, b in pairs], float)
    shown = ", ".join(f"{ratio:.3f} ± {half_width:.3f}" for ratio, half_width in ratios)
    yield _claim(
        "Rician fading beats Rayleigh at large N",
        f"{shown} times at N = 50, for α = 0.3, α = 0.8 and the oracle",
        (ratios[:2, 0] - ratios[:2, 1] > 1).all(),
    )
    for curve in experiments.position[::4]:
        values = _ee(curve)
        yield _claim(
            f"EE is U-shaped in the RIS's position, and best near the beacon or the server ({curve.group})",
            f"{_listed(values)} Gbit/J from the beacon to the server, at N = 10",
            np.argmax(values) in (0, len(values) - 1) and values[3:5].min() < min(values[0], values[-1]),
        )
    yield Claim(
        "Moving the RIS from 30 m to 40 m raises EE from 3 to 4.5 at N = 10",
        "the paper gives its layout only in a figure that our copy lacks",
        "not checkable",
    )


def _propositions(experiments: Experiments) -> Iterator[Claim]:
    scenario = experiments.scenario
    channels = experiments.channels(scenario, SEMIDEFINITE_DRAWS)
    best = experiments.decided("oracle", scenario, channels, "efficiency")
    served = best.feasible
    decision = best.decision
    efficiency = best.outcome.energy_efficiency
    if not served.any():
        return
    hurried = dataclasses.replace(
        decision, cpu_frequency=2 * decision.cpu_frequency, execution_time=scenario.frame_duration / 2
    )
    gains = simulate(scenario, channels, hurried).energy_efficiency[served] > efficiency[served] * (1 + 1e-9)
    yield _claim(
        "Proposition 1: compute for the whole frame",
        f"the same bits in half the time raise EE on {gains.sum()} of {served.sum()} draws",
        not gains.any(),
    )

    strong = Channels(
        np.full(4, 1e-3**0.5),
        np.zeros(0),
        np.zeros((4, 0)),
        np.full(4, 3e-5**0.5),
        np.zeros((4, 0)),
        np.zeros(0),
    )
    example = solve_allocation(Scenario(num_elements=0), strong, []).decision
    used = (example.backscatter_time + example.active_time).sum()
    busy = (decision.backscatter_time + decision.active_time).sum(-1)
    yield _claim(
        "Proposition 2: the best EE uses the whole frame",
        f"at the defaults with power gains of 1e-3 (g) and 3e-5 (h) for all devices it uses {used:.3f} s; "
        f"the oracle fills it on {np.mean(busy[served] > 0.999 * scenario.frame_duration):.0%} of feasible draws",
        used > 0.999,
    )
    weaker = experiments.oracle(dataclasses.replace(scenario, max_beacon_power=scenario.max_beacon_power / 2), channels)
    gains = weaker.feasible & (weaker.energy_efficiency > efficiency * served * (1 + 1e-6))
    yield _claim(
        "Proposition 3: use the beacon's full power",
        f"half the power raises the oracle's EE on {gains.sum()} of {len(gains)} draws",
        not gains.any(),
    )


def check_claims(experiments: Experiments) -> list[Claim]:
    return [
        claim for group in (_headline, _convergence, _trade_off, _trends, _propositions) for claim in group(experiments)
    ]
