"""Surrogate starts: the local optima of a simpler problem, which cost a small part of one allocation.

In the surrogate every device backscatters for as long as its demand takes, one dominant device has the rest of the
frame, and energy is free. It is climbed from several seeds for each likely dominant device. The climbs run side by side
in lanes, with real and imaginary parts apart, so that they vectorise.
"""

import math
from typing import NamedTuple

import numpy as np

from baselines.allocation.problem import Devices
from rismec_env.arrays import Array
from rismec_env.devices.radio import nats, nats_slope
from rismec_env.devices.scaled import TINY, backscatter_snr
from rismec_env.jit import Records, loose_subroutine, record_of, subroutine
from rismec_env.propagation.gains import Cascades, squared

SEEDS = 8
LANES = 32
MOST_DOMINANT = 8  # devices: each one costs as much as all the devices' links
ITERATIONS = 5  # of the stationarity condition, which is enough to tell the optima apart
MOMENTUM = 0.4  # of the last iteration's link weights, or a link in a deep fade makes them oscillate
ALIGNED_SHARE = 0.8  # of its largest reflected amplitude, which a dominant device can hope for
DEMAND_WEIGHT = 1.5  # a slot that meets a demand takes the dominant device's time, and spends energy too
SAME_OPTIMUM = 0.8  # the mean cosine between two sets of phases that will climb to the same optimum


class Candidate:
    """For the dominant device."""

    device: int
    value: float  # its best in the surrogate
    reached: float  # the merit of the climb from there


CANDIDATE = record_of(Candidate)


class Surrogate(NamedTuple):
    """The arrays of one thread. Every draw gets the same seeds, so its answer does not depend on its batch."""

    seeds: Array  # (SEEDS, N) phasors
    optima: Array  # (K, SEEDS, N) phasors
    values: Array  # (K, SEEDS), and −inf once used
    candidates: Records[Candidate]  # (K,), the best first
    scores: Array  # (K,), for sorting
    effective: Array  # (2, 2K, LANES): the effective channels, as real and imaginary parts
    link_weights: Array  # (2, 2K, LANES): the value's complex slope in each of them
    by_element: Array  # (2, N + 1, LANES): the same slope in each element's phasor, and last the phasor at hand
    rates: Array  # (K, LANES)
    dominant: Array  # (LANES,): each lane's dominant device


def new_surrogate(devices: int, random_phases: Array) -> Surrogate:
    elements = random_phases.shape[1]
    seeds = np.exp(1j * random_phases[:SEEDS])
    seeds[0] = 0  # the direct links alone
    return Surrogate(
        seeds=seeds,
        optima=np.empty((devices, SEEDS, elements), complex),
        values=np.empty((devices, SEEDS)),
        candidates=np.zeros(devices, CANDIDATE),
        scores=np.empty(devices),
        effective=np.empty((2, 2 * devices, LANES)),
        link_weights=np.empty((2, 2 * devices, LANES)),
        by_element=np.empty((2, elements + 1, LANES)),
        rates=np.empty((devices, LANES)),
        dominant=np.empty(LANES, int),
    )


@subroutine
def _argmax(values: Array) -> int:
    best = 0
    for at in range(len(values)):
        if values[at] > values[best]:
            best = at
    return best


@subroutine
def _sort_candidates(surrogate: Surrogate, count: int) -> None:
    """Put the `count` devices with the highest scores first."""
    for rank in range(count):
        device = _argmax(surrogate.scores)
        candidate = surrogate.candidates[rank]
        candidate.device = device
        candidate.value = surrogate.scores[device]
        candidate.reached = math.inf
        surrogate.scores[device] = -math.inf


@subroutine
def _hoped_gain(cascades: Cascades, link: int) -> float:
    amplitude = math.sqrt(squared(cascades.direct[link]))
    for n in range(cascades.reflected.shape[1]):
        amplitude += ALIGNED_SHARE * math.sqrt(squared(cascades.reflected[link, n]))
    return amplitude * amplitude


@loose_subroutine
def _add_products(total: Array, row: int, factor: complex, other: Array, at: int) -> None:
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
def _weigh_links(records: Array, devices: Devices, surrogate: Surrogate) -> None:
    """From each lane's effective channels, its devices' rates and its link weights."""
    effective = surrogate.effective
    weights = surrogate.link_weights
    for k in range(len(devices)):
        snr_per_gain = backscatter_snr(records[k], 1.0, 1.0)
        demand = devices[k].demand
        up = len(devices) + k
        for lane in range(LANES):
            g = effective[0, k, lane] ** 2 + effective[1, k, lane] ** 2 + 1e-140
            h = effective[0, up, lane] ** 2 + effective[1, up, lane] ** 2 + 1e-140
            snr = snr_per_gain * g * h
            rate = _rough_nats(snr) + demand / 2 + 1e-9  # a device in a deep fade has other ways to meet its demand
            surrogate.rates[k, lane] = rate
            importance = rate if k == surrogate.dominant[lane] else DEMAND_WEIGHT * demand
            weight = snr_per_gain * nats_slope(snr) / (rate * rate) * importance
            weights[0, k, lane] = weight * h * effective[0, k, lane]
            weights[1, k, lane] = -weight * h * effective[1, k, lane]
            weights[0, up, lane] = weight * g * effective[0, up, lane]
            weights[1, up, lane] = -weight * g * effective[1, up, lane]


@loose_subroutine
def _set_phasor(cascades: Cascades, surrogate: Surrogate, n: int, from_seed: bool) -> None:
    """Put element n's next phasor in the last row of `by_element`: its seed, or that which the link weights ask for."""
    table = surrogate.by_element
    last = table.shape[1] - 1
    if from_seed:
        for lane in range(LANES):
            seed = surrogate.seeds[lane % SEEDS, n]
            table[0, last, lane], table[1, last, lane] = seed.real, seed.imag
            table[0, n, lane] = table[1, n, lane] = 0.0
        return
    for m in range(len(cascades.direct)):
        _add_products(table, n, cascades.reflected[m, n], surrogate.link_weights, m)
    for lane in range(LANES):
        x, y = table[0, n, lane], table[1, n, lane]
        scale = 1 / math.sqrt(x * x + y * y + 1e-300)
        table[0, last, lane], table[1, last, lane] = x * scale, -y * scale
        table[0, n, lane], table[1, n, lane] = MOMENTUM * x, MOMENTUM * y


@loose_subroutine
def _climb_lanes(records: Array, devices: Devices, cascades: Cascades, surrogate: Surrogate, used: int) -> None:
    """Fill in the optima of the first `used` lanes."""
    links, elements = cascades.reflected.shape
    effective = surrogate.effective
    table = surrogate.by_element
    for iteration in range(ITERATIONS + 1):
        for m in range(links):
            for lane in range(LANES):
                effective[0, m, lane], effective[1, m, lane] = cascades.direct[m].real, cascades.direct[m].imag
        for n in range(elements):
            _set_phasor(cascades, surrogate, n, iteration == 0)
            for m in range(links):
                _add_products(effective, m, cascades.reflected[m, n], table, elements)
            if iteration < ITERATIONS:
                continue
            for lane in range(used):
                phasor = complex(table[0, elements, lane], table[1, elements, lane])
                surrogate.optima[surrogate.dominant[lane], lane % SEEDS, n] = phasor
        _weigh_links(records, devices, surrogate)


@subroutine
def _lane_value(devices: Devices, surrogate: Surrogate, lane: int, efficiency: bool) -> float:
    """On the scale of the merit."""
    dominant = surrogate.dominant[lane]
    value = math.log(devices[dominant].weight * surrogate.rates[dominant, lane])
    for k in range(len(devices)):
        if k != dominant:
            value -= DEMAND_WEIGHT * devices[k].demand / surrogate.rates[k, lane]
    if efficiency:  # the dominant device's circuit spends most of the energy
        value -= math.log(devices[dominant].backscatter_cost + TINY)
    return value


@subroutine
def solve_surrogate(
    records: Array, devices: Devices, cascades: Cascades, surrogate: Surrogate, efficiency: bool
) -> None:
    """Fill in the optima, their values and the candidates."""
    count = len(devices)
    shortlisted = min(count, MOST_DOMINANT)
    for k in range(count):
        snr = backscatter_snr(records[k], _hoped_gain(cascades, k), _hoped_gain(cascades, count + k))
        surrogate.scores[k] = devices[k].weight * nats(snr) / (devices[k].backscatter_cost if efficiency else 1.0)
        for seed in range(SEEDS):
            surrogate.values[k, seed] = -math.inf
    _sort_candidates(surrogate, shortlisted)

    for first in range(0, shortlisted, LANES // SEEDS):
        used = min(LANES, (shortlisted - first) * SEEDS)
        for lane in range(LANES):
            surrogate.dominant[lane] = surrogate.candidates[first + lane // SEEDS].device if lane < used else -1
        _climb_lanes(records, devices, cascades, surrogate, used)
        for lane in range(used):
            surrogate.values[surrogate.dominant[lane], lane % SEEDS] = _lane_value(devices, surrogate, lane, efficiency)

    for k in range(count):
        surrogate.scores[k] = surrogate.values[k, _argmax(surrogate.values[k])]
    _sort_candidates(surrogate, shortlisted)


@subroutine
def take_optimum(surrogate: Surrogate, device: int, least: float, phases: Array) -> bool:
    """Move a device's best unused optimum to `phases`, if its value passes `least`, and strike off those like it."""
    optima = surrogate.optima[device]
    values = surrogate.values[device]
    best = _argmax(values)
    if not values[best] > least:
        return False
    for seed in range(SEEDS):
        cosines = 0.0
        for n in range(len(phases)):
            cosines += (optima[seed, n] * optima[best, n].conjugate()).real
        if cosines > SAME_OPTIMUM * len(phases) or seed == best:
            values[seed] = -math.inf
    for n in range(len(phases)):
        phases[n] = math.atan2(optima[best, n].imag, optima[best, n].real)
    return True
