"""Phases from a complex pull z for each link: θ = −arg Σ z·c. Every stationary point of a function of the gains is one.

These work on observed cascades in single precision, each relative to its link's direct channel.
"""

import math
from functools import partial

import numpy as np

from rismec_env.jit import Array, kernel

_summing = partial(kernel, reorder_sums=True)


@kernel
def _sum_pulls(cascades: Array, reach: Array, pulls: Array, total: Array) -> None:
    for row in range(len(total)):
        for m in range(pulls.shape[1]):
            pull = pulls[row, m] * (1 / (np.float64(reach[row, m]) + 1e-30))
            for n in range(total.shape[1]):
                total[row, n] += pull * complex(cascades[row, m, 2 * n], cascades[row, m, 2 * n + 1])


def pulled_phases(cascades: Array, reach: Array, pulls: Array) -> Array:
    """`cascades` is (rows, 2K, 2N), as (real, imaginary) pairs. Each link's counts in units of its `reach`."""
    total = np.zeros((len(pulls), cascades.shape[-1] // 2), complex)
    _sum_pulls(cascades, reach, pulls, total)
    return np.asarray(-np.arctan2(total.imag, total.real))


@_summing
def pull_forward(cascades: Array, pulls: Array, phasors: Array, sums: Array) -> None:
    """Σ c·v for each link, at the phasors v that `pulls` give.

    `cascades` is (rows, 2K, 2, N), and `pulls` and `sums` are (rows, 2K, 2). `phasors` (rows, 3, N) gets the real and
    imaginary parts of v, and the reciprocal of each element's total pull.
    """
    (count, links, _, elements), zero = cascades.shape, np.float32(0)
    for row in range(count):
        x, y, over = phasors[row, 0], phasors[row, 1], phasors[row, 2]
        for n in range(elements):
            x[n], y[n] = np.float32(1e-9), zero
        for m in range(links):
            a, b, real, imag = pulls[row, m, 0], pulls[row, m, 1], cascades[row, m, 0], cascades[row, m, 1]
            for n in range(elements):
                x[n] += a * real[n] - b * imag[n]
                y[n] -= a * imag[n] + b * real[n]
        for n in range(elements):
            over[n] = np.float32(1) / np.sqrt(x[n] * x[n] + y[n] * y[n] + np.float32(1e-24))
            x[n], y[n] = x[n] * over[n], y[n] * over[n]
        for m in range(links):
            a, b, real, imag = zero, zero, cascades[row, m, 0], cascades[row, m, 1]
            for n in range(elements):
                a += real[n] * x[n] - imag[n] * y[n]
                b += real[n] * y[n] + imag[n] * x[n]
            sums[row, m, 0], sums[row, m, 1] = a, b


@_summing
def pull_backward(cascades: Array, phasors: Array, by_sums: Array, floor: Array, turn: Array, by_pulls: Array) -> None:
    """A gradient in `pull_forward`'s sums, as one in its pulls. An element's total pull counts as at least `floor`."""
    (count, links, _, elements), zero = cascades.shape, np.float32(0)
    for row in range(count):
        x, y, over = phasors[row, 0], phasors[row, 1], phasors[row, 2]
        for n in range(elements):
            turn[n] = zero
        for m in range(links):
            a, b, real, imag = by_sums[row, m, 0], by_sums[row, m, 1], cascades[row, m, 0], cascades[row, m, 1]
            for n in range(elements):
                turn[n] += b * (real[n] * x[n] - imag[n] * y[n]) - a * (real[n] * y[n] + imag[n] * x[n])
        for n in range(elements):
            turn[n] *= over[n] / (1 + over[n] * floor[row])
        for m in range(links):
            a, b, real, imag = zero, zero, cascades[row, m, 0], cascades[row, m, 1]
            for n in range(elements):
                a -= turn[n] * (real[n] * y[n] + imag[n] * x[n])
                b -= turn[n] * (real[n] * x[n] - imag[n] * y[n])
            by_pulls[row, m, 0], by_pulls[row, m, 1] = a, b


@_summing
def focused_gains(direct: Array, reach: Array, cascades: Array, gains: Array) -> None:
    """Each device's two gains if the surface served it alone. `cascades` is as in `pull_forward`."""
    count, links, _, elements = cascades.shape
    for row in range(count):
        for k in range(links // 2):
            up, g_along, h_along, g_across, h_across = links // 2 + k, 0.0, 0.0, 0.0, 0.0
            g, h = cascades[row, k], cascades[row, up]
            a, b = (
                reach[row, k] / (direct[row, k] + reach[row, k] + 1e-9),
                reach[row, up] / (direct[row, up] + reach[row, up] + 1e-9),
            )
            for n in range(elements):
                x, y = a * g[0, n] + b * h[0, n], a * g[1, n] + b * h[1, n]
                over = 1 / math.sqrt(x * x + y * y + 1e-30)
                x, y = x * over, y * over
                g_along += g[0, n] * x + g[1, n] * y
                h_along += h[0, n] * x + h[1, n] * y
                g_across += g[1, n] * x - g[0, n] * y
                h_across += h[1, n] * x - h[0, n] * y
            gains[row, k] = (direct[row, k] + reach[row, k] * g_along) ** 2 + (reach[row, k] * g_across) ** 2
            gains[row, up] = (direct[row, up] + reach[row, up] * h_along) ** 2 + (reach[row, up] * h_across) ** 2
