"""Starting phases for the ascent, each of which favours one device."""

import math

import numpy as np

from baselines.kernels import kernel
from baselines.kernels import problem as pr
from rismec_env.jit import Array
from rismec_env.kernels.decoding import steer

UNFOCUSED_WEIGHT = 0.1
ROUNDS = 5
ALIKE = 0.8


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
def lead_with(
    table: Array,
    problem: Array,
    direct: Array,
    cascades: Array,
    leader: int,
    seeds: Array,
    phasors: Array,
    values: Array,
) -> None:
    """Climb a sketch of the problem from each of the phasors in `seeds`, into `phasors` and `values`.

    In the sketch every device backscatters for as long as its demand takes, `leader` has the rest of the
    frame, and energy is free. It costs a small part of one solve, and has much the same local optima.
    """
    links, elements = cascades.shape
    devices = links // 2
    pull = np.empty(elements, np.complex128)
    effective, gains, weights = np.empty(links, np.complex128), np.empty(links), np.empty(devices)
    for seed in range(len(seeds)):
        phasor = phasors[seed]
        for n in range(elements):
            phasor[n], pull[n] = seeds[seed, n], 0
        for round_ in range(ROUNDS + 1):
            for m in range(links):
                total = direct[m]
                for n in range(elements):
                    total += cascades[m, n] * phasor[n]
                effective[m], gains[m] = total, total.real**2 + total.imag**2 + 1e-200
            pr.set_gains(table, gains, problem)
            value = 0.0
            for k in range(devices):
                snr, demand = problem[k, pr.SNR], problem[k, pr.DEMAND]
                rate = math.log(1 + snr) + demand / 2 + 1e-9
                value += math.log(rate) if k == leader else -1.5 * demand / rate
                weights[k] = snr / (1 + snr) / rate * (1.0 if k == leader else 1.5 * demand / rate)
            if round_ == ROUNDS:
                break
            for n in range(elements):
                pull[n] *= 0.4
            for m in range(links):
                factor = effective[m].conjugate() * (weights[m % devices] / gains[m])
                for n in range(elements):
                    pull[n] += factor * cascades[m, n]
            for n in range(elements):
                phasor[n] = pull[n].conjugate() * (1 / math.sqrt(pull[n].real ** 2 + pull[n].imag ** 2 + 1e-300))
        values[seed] = value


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
