"""Starting phases for the ascent, each of which favours one device."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from rismec_env import Channels, Scenario
from rismec_env.devices.radio import nats, nats_slope
from rismec_env.devices.scaled import TINY, backscatter_snr
from rismec_env.jit import Array, loose_subroutine, record_type, subroutine
from rismec_env.propagation.antennas import unit_beams
from rismec_env.propagation.gains import Cascades, cascade_form, squared
from rismec_env.propagation.steering import Steering, steer, steer_channels, steer_draw

UNFOCUSED_WEIGHT = 0.1
ROUNDS = 5
HOPED_REACH = 0.8
ALIKE = 0.8
SEEDS, LANES = 8, 32
MOST_SKETCHED = 8  # leaders: each one costs as much as all the devices' links
LEADER = record_type("promise reached", device=int)


class Starts(NamedTuple):
    """Every draw gets the same seeds, so its answer does not depend on the batch that it is in."""

    seeds: Array  # the phasors that sketches start from
    sketches: Array  # (K, SEEDS, N) phasors
    values: Array  # (K, SEEDS)
    leaders: Array
    weights: Array  # (2K,)
    steering: Array  # (2, N)
    by_link: Array  # (2, 2, 2K, LANES): the effective channels and the factors of the pull, as real and imaginary
    by_element: Array  # (2, N + 1, LANES): the pull, and last the phasor at hand
    rates: Array  # (K, LANES)
    leading: Array  # (LANES,): the device that leads in each


@lru_cache(maxsize=8)
def spare_and_seeds(count: int, elements: int) -> tuple[Array, Array]:
    """Spare starts, the first at θ = 0 and the rest random, and the sketches' seeds."""
    spare = np.random.default_rng(0).uniform(-np.pi, np.pi, (max(count, SEEDS), elements))
    spare[0] = 0
    seeds = np.exp(1j * spare[:SEEDS])
    seeds[0] = 0  # the direct links alone
    return spare, seeds


def new_starts(devices: int, elements: int, seeds: Array) -> Starts:
    return Starts(
        seeds,
        np.empty((devices, SEEDS, elements), complex),
        np.empty((devices, SEEDS)),
        np.zeros(devices, LEADER),
        np.empty(2 * devices),
        np.empty((2, elements), complex),
        np.empty((2, 2, 2 * devices, LANES)),
        np.empty((2, elements + 1, LANES)),
        np.empty((devices, LANES)),
        np.empty(LANES, int),
    )


@subroutine
def focus_weight(link: Any, device: int, devices: int) -> Any:
    """1 on one device's two links, and 0.1 on the others."""
    return UNFOCUSED_WEIGHT + (1 - UNFOCUSED_WEIGHT) * (link % devices == device)


def focus_steerings(scenario: Scenario, channels: Channels) -> list[Steering]:
    links, devices = np.arange(2 * scenario.num_devices), scenario.num_devices
    if scenario.has_antennas:
        return [steer_channels(scenario, channels, focus_weight(links, device, devices)) for device in range(devices)]
    cascades = cascade_form(channels)
    return [Steering(steer(cascades, focus_weight(links, device, devices))) for device in range(devices)]


def antenna_starts(scenario: Scenario, channels: Channels, spare: Array, focused: bool) -> Array:
    """Each draw's starts as phases and a beam: a focus on each device if asked, then `spare` with random beams."""
    beams = np.random.default_rng(1).standard_normal((len(spare), 2 * scenario.beacon_antennas)).view(complex)
    beams[0] = 1
    points = np.hstack([spare, unit_beams(scenario, beams, len(spare)).view(float)])
    steerings = focus_steerings(scenario, channels) if focused else []
    own = [np.hstack([phases, np.asarray(beam).view(float)])[:, None] for phases, beam in steerings]
    starts = np.concatenate([*own, np.broadcast_to(points, (len(channels), *points.shape))], axis=1)
    return np.ascontiguousarray(starts)  # another layout would compile the search again, with other rounding


@subroutine
def focus_on(cascades: Cascades, device: int, starts: Starts, phases: Array) -> None:
    for m in range(len(starts.weights)):
        starts.weights[m] = focus_weight(m, device, len(starts.leaders))
    steer_draw(cascades.direct, cascades.reflected, starts.weights, starts.steering, phases)


@loose_subroutine
def turn_link(draw: Cascades, links: Array, rank: int, turn: complex, phases: Array) -> float:
    """After a solve at an optimum: steer so that a link moves by the factor `turn`. Returns how fickle that link is.

    A weak link that is worth much can point in several directions, and each has an optimum of its own. `rank` 0 takes
    the most fickle one.
    """
    chosen, ceiling = 0, math.inf
    for _ in range(rank + 1):
        largest = -1.0
        for m in range(len(links)):
            fickle = 0.0
            for n in range(len(phases)):
                fickle += squared(draw.reflected[m, n])
            fickle *= links[m].worth / (links[m].gain + 1e-300)
            if largest < fickle < ceiling:
                chosen, largest = m, fickle
        ceiling = largest
    for n in range(len(phases)):
        pull = 0j
        for m in range(len(links)):
            factor = links[m].effective.conjugate() * (links[m].worth / (links[m].gain + 1e-300))
            pull += factor * draw.reflected[m, n] * (turn if m == chosen else 1)
        phases[n] = -math.atan2(pull.imag, pull.real)
    return ceiling


@loose_subroutine
def _add_products(total: Array, row: int, factor: complex, other: Array, at: Any) -> None:
    """total[row] += factor·other[at], for tables whose first axis is (real, imaginary)."""
    for lane in range(LANES):
        x, y = other[0, at, lane], other[1, at, lane]
        total[0, row, lane] += factor.real * x - factor.imag * y
        total[1, row, lane] += factor.real * y + factor.imag * x


@loose_subroutine
def _rough_nats(snr: float) -> float:
    """Within 1% up to 25 dB. Unlike the logarithm, it vectorises."""
    root = math.sqrt(math.sqrt(math.sqrt(math.sqrt(1 + snr))))
    return 32 * (root - 1) / (root + 1)


@loose_subroutine
def _weigh(records: Array, problem: Array, leading: Array, effective: Array, factors: Array, rates: Array) -> None:
    """From each lane's effective channels, its devices' rates and the factors conj(e)·w/|e|² of the next pull."""
    devices = len(records)
    for k in range(devices):
        snr_per_gain, demand, up = backscatter_snr(records[k], 1.0, 1.0), problem[k].demand, devices + k
        for lane in range(LANES):
            g = effective[0, k, lane] ** 2 + effective[1, k, lane] ** 2 + 1e-140
            h = effective[0, up, lane] ** 2 + effective[1, up, lane] ** 2 + 1e-140
            snr = snr_per_gain * g * h
            rate = rates[k, lane] = _rough_nats(snr) + demand / 2 + 1e-9
            weight = snr_per_gain * nats_slope(snr) / (rate * rate) * (rate if k == leading[lane] else 1.5 * demand)
            factors[0, k, lane], factors[1, k, lane] = (
                weight * h * effective[0, k, lane],
                -weight * h * effective[1, k, lane],
            )
            factors[0, up, lane], factors[1, up, lane] = (
                weight * g * effective[0, up, lane],
                -weight * g * effective[1, up, lane],
            )


@subroutine
def _shortlist(records: Array, problem: Array, draw: Cascades, starts: Starts, efficiency: bool) -> int:
    """Put first the devices whose backscatter is worth most with the surface's help, and return how many to sketch."""
    devices, hoped = len(records), starts.weights
    for m in range(2 * devices):
        hoped[m] = math.sqrt(squared(draw.direct[m]))
        for n in range(draw.reflected.shape[1]):
            hoped[m] += HOPED_REACH * math.sqrt(squared(draw.reflected[m, n]))
    for k in range(devices):
        worth = problem[k].weight * nats(backscatter_snr(records[k], hoped[k] ** 2, hoped[devices + k] ** 2))
        for seed in range(SEEDS):
            starts.values[k, seed] = worth / problem[k].backscatter_cost if efficiency else worth
    rank_leaders(starts, min(devices, MOST_SKETCHED))
    for k in range(devices):
        for seed in range(SEEDS):
            starts.values[k, seed] = -math.inf
    return min(devices, MOST_SKETCHED)


@loose_subroutine
def sketch(records: Array, problem: Array, draw: Cascades, starts: Starts, efficiency: bool) -> None:
    """Climb a sketch of the problem for each likely leader and each seed.

    In the sketch every device backscatters for as long as its demand takes, the leader has the rest of the
    frame, and energy is free. It costs a small part of one solve, and has much the same local optima. The
    climbs run side by side in lanes, with real and imaginary parts apart, so that they vectorise.
    """
    (direct, cascades), seeds, phasors, values = draw, starts.seeds, starts.sketches, starts.values
    (links, elements), devices, rates = cascades.shape, len(records), starts.rates
    effective, factors, pull = starts.by_link[0], starts.by_link[1], starts.by_element
    sketched, leading = _shortlist(records, problem, draw, starts, efficiency), starts.leading
    for first in range(0, sketched, LANES // SEEDS):
        used = min(LANES, (sketched - first) * SEEDS)
        for lane in range(LANES):
            leading[lane] = starts.leaders[first + lane // SEEDS].device if lane < used else -1
        for round_ in range(ROUNDS + 1):
            for m in range(links):
                for lane in range(LANES):
                    effective[0, m, lane], effective[1, m, lane] = direct[m].real, direct[m].imag
            for n in range(elements):
                if round_ == 0:
                    for lane in range(LANES):
                        seed = seeds[lane % SEEDS, n]
                        pull[0, elements, lane], pull[1, elements, lane] = seed.real, seed.imag
                        pull[0, n, lane], pull[1, n, lane] = 0.0, 0.0
                else:
                    for m in range(links):
                        _add_products(pull, n, cascades[m, n], factors, m)
                    for lane in range(LANES):
                        x, y = pull[0, n, lane], pull[1, n, lane]
                        scale = 1 / math.sqrt(x * x + y * y + 1e-300)
                        pull[0, elements, lane], pull[1, elements, lane] = x * scale, -y * scale
                        pull[0, n, lane], pull[1, n, lane] = 0.4 * x, 0.4 * y
                for m in range(links):
                    _add_products(effective, m, cascades[m, n], pull, elements)
                for lane in range(used if round_ == ROUNDS else 0):
                    phasors[leading[lane], lane % SEEDS, n] = complex(pull[0, elements, lane], pull[1, elements, lane])
            _weigh(records, problem, leading, effective, factors, rates)
        for lane in range(used):
            leader, value = leading[lane], 0.0
            for k in range(devices):
                value += (
                    math.log(problem[k].weight * rates[k, lane])
                    if k == leader
                    else -1.5 * problem[k].demand / rates[k, lane]
                )
            if efficiency:  # the leader's circuit spends most of the energy
                value -= math.log((problem[leader].backscatter_cost + TINY) / (problem[0].backscatter_cost + TINY))
            values[leader, lane % SEEDS] = value


@subroutine
def _largest(values: Array) -> int:
    best = 0
    for at in range(len(values)):
        if values[at] > values[best]:
            best = at
    return best


@subroutine
def rank_leaders(starts: Starts, count: int) -> None:
    """Put the devices with the best sketches first."""
    promise = starts.weights[: len(starts.leaders)]
    for k in range(len(promise)):
        promise[k] = starts.values[k, _largest(starts.values[k])]
    for rank in range(count):
        best = _largest(promise)
        leader = starts.leaders[rank]
        leader.device, leader.promise, leader.reached, promise[best] = best, promise[best], math.inf, -math.inf


@subroutine
def next_sketch(starts: Starts, leader: int, least: float, phases: Array) -> bool:
    """Move a leader's best unused sketch to `phases`, if its value reaches `least`, and strike off its likes."""
    phasors, values = starts.sketches, starts.values
    best, elements = _largest(values[leader]), len(phases)
    if not values[leader, best] > least:
        return False
    for seed in range(values.shape[1]):
        likeness = 0.0
        for n in range(elements):
            likeness += (phasors[leader, seed, n] * phasors[leader, best, n].conjugate()).real
        if likeness > ALIKE * elements or seed == best:
            values[leader, seed] = -math.inf
    for n in range(elements):
        phases[n] = math.atan2(phasors[leader, best, n].imag, phasors[leader, best, n].real)
    return True
