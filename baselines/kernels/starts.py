"""Starting phases for the ascent, each of which favours one device."""

import math
from typing import Any

import numpy as np

from baselines.kernels import kernel
from baselines.kernels import problem as pr
from rismec_env.jit import Array
from rismec_env.kernels.decoding import steer

UNFOCUSED_WEIGHT = 0.1
ROUNDS = 5
ALIKE = 0.8
SEEDS, LANES = 16, 64


@kernel
def focus_on(direct: Array, cascades: Array, device: int, phases: Array) -> None:
    """Steer with weight 1 on one device's two links and 0.1 on the others."""
    weights = np.empty(len(direct))
    for m in range(len(direct)):
        weights[m] = 1.0 if m % (len(direct) // 2) == device else UNFOCUSED_WEIGHT
    steer(direct, cascades, weights, phases)


@kernel
def focus_rows(direct: Array, cascades: Array) -> Array:
    """The K focused phase vectors of each draw, as (K, rows, N)."""
    count, links, elements = cascades.shape
    phases = np.empty((links // 2, count, elements))
    for row in range(count):
        for k in range(links // 2):
            focus_on(direct[row], cascades[row], k, phases[k, row])
    return phases


@kernel
def _add_products(total: Array, row: int, factor: complex, other: Array, at: Any) -> None:
    """total[row] += factor·other[at], for tables whose first axis is (real, imaginary)."""
    for lane in range(LANES):
        x, y = other[0, at, lane], other[1, at, lane]
        total[0, row, lane] += factor.real * x - factor.imag * y
        total[1, row, lane] += factor.real * y + factor.imag * x


@kernel
def _weigh(table: Array, problem: Array, first: int, effective: Array, factors: Array, rates: Array) -> None:
    """From each lane's effective channels, its devices' rates and the factors conj(e)·w/|e|² of the next pull."""
    devices = len(table)
    for k in range(devices):
        device, demand, up = table[k], problem[k, pr.DEMAND], devices + k
        snr_per_gain = device.snr_gap * device.max_beacon_power / (device.noise_density * device.bandwidth)
        for lane in range(LANES):
            g = effective[0, k, lane] ** 2 + effective[1, k, lane] ** 2 + 1e-140
            h = effective[0, up, lane] ** 2 + effective[1, up, lane] ** 2 + 1e-140
            snr = snr_per_gain * g * h
            rate = rates[k, lane] = math.log(1 + snr) + demand / 2 + 1e-9
            weight = snr_per_gain / ((1 + snr) * rate * rate) * (rate if k == first + lane // SEEDS else 1.5 * demand)
            factors[0, k, lane], factors[1, k, lane] = (
                weight * h * effective[0, k, lane],
                -weight * h * effective[1, k, lane],
            )
            factors[0, up, lane], factors[1, up, lane] = (
                weight * g * effective[0, up, lane],
                -weight * g * effective[1, up, lane],
            )


@kernel
def sketch(
    table: Array, problem: Array, direct: Array, cascades: Array, seeds: Array, phasors: Array, values: Array
) -> None:
    """Climb a sketch of the problem for each leading device and each of `seeds`, into `phasors` and `values`.

    In the sketch every device backscatters for as long as its demand takes, the leader has the rest of the
    frame, and energy is free. It costs a small part of one solve, and has much the same local optima. The
    climbs run side by side in lanes, with real and imaginary parts apart, so that they vectorise.
    """
    (links, elements), devices = cascades.shape, len(table)
    effective, factors = np.empty((2, links, LANES)), np.empty((2, links, LANES))
    pull, phasor, rates = np.empty((2, elements, LANES)), np.empty((2, 1, LANES)), np.empty((devices, LANES))
    for first in range(0, devices, LANES // SEEDS):
        used = min(LANES, (devices - first) * SEEDS)
        for round_ in range(ROUNDS + 1):
            for m in range(links):
                for lane in range(LANES):
                    effective[0, m, lane], effective[1, m, lane] = direct[m].real, direct[m].imag
            for n in range(elements):
                if round_ == 0:
                    for lane in range(LANES):
                        seed = seeds[lane % SEEDS, n]
                        phasor[0, 0, lane], phasor[1, 0, lane] = seed.real, seed.imag
                        pull[0, n, lane], pull[1, n, lane] = 0.0, 0.0
                else:
                    for m in range(links):
                        _add_products(pull, n, cascades[m, n], factors, m)
                    for lane in range(LANES):
                        x, y = pull[0, n, lane], pull[1, n, lane]
                        scale = 1 / math.sqrt(x * x + y * y + 1e-300)
                        phasor[0, 0, lane], phasor[1, 0, lane] = x * scale, -y * scale
                        pull[0, n, lane], pull[1, n, lane] = 0.4 * x, 0.4 * y
                for m in range(links):
                    _add_products(effective, m, cascades[m, n], phasor, np.int64(0))
                for lane in range(used if round_ == ROUNDS else 0):
                    phasors[first + lane // SEEDS, lane % SEEDS, n] = complex(phasor[0, 0, lane], phasor[1, 0, lane])
            _weigh(table, problem, first, effective, factors, rates)
        for lane in range(used):
            leader, value = first + lane // SEEDS, 0.0
            for k in range(devices):
                value += math.log(rates[k, lane]) if k == leader else -1.5 * problem[k, pr.DEMAND] / rates[k, lane]
            values[leader, lane % SEEDS] = value


@kernel
def next_sketch(phasors: Array, values: Array, leader: int, least: float, phases: Array) -> bool:
    """Move a leader's best unused sketch to `phases`, if its value reaches `least`, and strike off its likes."""
    best, elements = np.argmax(values[leader]), len(phases)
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
