"""Phases from a complex weight z for each link: θ = −arg Σ z·c, where c is the link's cascade.

Every stationary point of a function of the gains has this form. These functions work on observed cascades in single
precision, each relative to its link's direct channel. A link's reach is the most that the surface can add to it.
"""

import math
from functools import partial

import numpy as np

from rismec_env.arrays import Array
from rismec_env.jit import kernel

_vectorised_kernel = partial(kernel, reorder_sums=True)
# Small numbers that keep divisors above 0. An element with no weight at all gets the phase 0.
_TINY = 1e-30
_LEAST_SUM = np.float32(1e-9)
_LEAST_SQUARE = np.float32(1e-24)
_LEAST_AMPLITUDE = 1e-9
_ZERO, _ONE = np.float32(0), np.float32(1)  # plain numbers would turn the sums into double precision


@kernel
def _weighted_sums(cascades: Array, reach: Array, weights: Array, total: Array) -> None:
    for row in range(len(total)):
        for m in range(weights.shape[1]):
            weight = weights[row, m] * (1 / (np.float64(reach[row, m]) + _TINY))
            for n in range(total.shape[1]):
                total[row, n] += weight * complex(cascades[row, m, 2 * n], cascades[row, m, 2 * n + 1])


def weighted_phases(cascades: Array, reach: Array, weights: Array) -> Array:
    """`cascades` is (rows, 2K, 2N), as (real, imaginary) pairs. Each link's counts in units of its `reach`."""
    total = np.zeros((len(weights), cascades.shape[-1] // 2), complex)
    _weighted_sums(cascades, reach, weights, total)
    return np.asarray(-np.arctan2(total.imag, total.real))


@_vectorised_kernel
def steer_forward(cascades: Array, weights: Array, phasors: Array, sums: Array) -> None:
    """Σ c·v for each link, at the phasors v that `weights` give.

    `cascades` is (rows, 2K, 2, N), and `weights` and `sums` are (rows, 2K, 2). `phasors` (rows, 3, N) gets the real and
    imaginary parts of v, and 1/|Σ z·c| for each element.
    """
    count, links, _, elements = cascades.shape
    for row in range(count):
        x, y = phasors[row, 0], phasors[row, 1]
        reciprocal = phasors[row, 2]
        for n in range(elements):
            x[n], y[n] = _LEAST_SUM, _ZERO
        for m in range(links):
            z_real, z_imag = weights[row, m, 0], weights[row, m, 1]
            real, imag = cascades[row, m, 0], cascades[row, m, 1]
            for n in range(elements):
                x[n] += z_real * real[n] - z_imag * imag[n]
                y[n] -= z_real * imag[n] + z_imag * real[n]
        for n in range(elements):
            reciprocal[n] = _ONE / np.sqrt(x[n] * x[n] + y[n] * y[n] + _LEAST_SQUARE)
            x[n], y[n] = x[n] * reciprocal[n], y[n] * reciprocal[n]
        for m in range(links):
            real, imag = cascades[row, m, 0], cascades[row, m, 1]
            sum_real = sum_imag = _ZERO
            for n in range(elements):
                sum_real += real[n] * x[n] - imag[n] * y[n]
                sum_imag += real[n] * y[n] + imag[n] * x[n]
            sums[row, m, 0], sums[row, m, 1] = sum_real, sum_imag


@_vectorised_kernel
def steer_backward(
    cascades: Array, phasors: Array, by_sums: Array, floor: Array, by_phases: Array, by_weights: Array
) -> None:
    """A gradient in `steer_forward`'s sums, as one in its weights. An element's |Σ z·c| counts as at least `floor`."""
    count, links, _, elements = cascades.shape
    for row in range(count):
        x, y = phasors[row, 0], phasors[row, 1]
        reciprocal = phasors[row, 2]
        for n in range(elements):
            by_phases[n] = _ZERO
        for m in range(links):
            by_real, by_imag = by_sums[row, m, 0], by_sums[row, m, 1]
            real, imag = cascades[row, m, 0], cascades[row, m, 1]
            for n in range(elements):
                term_real, term_imag = real[n] * x[n] - imag[n] * y[n], real[n] * y[n] + imag[n] * x[n]
                by_phases[n] += by_imag * term_real - by_real * term_imag
        for n in range(elements):
            by_phases[n] *= reciprocal[n] / (1 + reciprocal[n] * floor[row])
        for m in range(links):
            real, imag = cascades[row, m, 0], cascades[row, m, 1]
            by_real = by_imag = _ZERO
            for n in range(elements):
                by_real -= by_phases[n] * (real[n] * y[n] + imag[n] * x[n])
                by_imag -= by_phases[n] * (real[n] * x[n] - imag[n] * y[n])
            by_weights[row, m, 0], by_weights[row, m, 1] = by_real, by_imag


@_vectorised_kernel
def focused_gains(direct: Array, reach: Array, cascades: Array, gains: Array) -> None:
    """Each device's two gains if the surface served it alone. `cascades` is as in `steer_forward`."""
    count, links, _, elements = cascades.shape
    for row in range(count):
        for down in range(links // 2):
            up = links // 2 + down
            g, h = cascades[row, down], cascades[row, up]
            g_weight = reach[row, down] / (direct[row, down] + reach[row, down] + _LEAST_AMPLITUDE)
            h_weight = reach[row, up] / (direct[row, up] + reach[row, up] + _LEAST_AMPLITUDE)
            # The reflected sums' parts along and across each direct link.
            g_along = h_along = g_across = h_across = 0.0
            for n in range(elements):
                x = g_weight * g[0, n] + h_weight * h[0, n]
                y = g_weight * g[1, n] + h_weight * h[1, n]
                reciprocal = 1 / math.sqrt(x * x + y * y + _TINY)
                x, y = x * reciprocal, y * reciprocal
                g_along += g[0, n] * x + g[1, n] * y
                h_along += h[0, n] * x + h[1, n] * y
                g_across += g[1, n] * x - g[0, n] * y
                h_across += h[1, n] * x - h[0, n] * y
            g_reach, h_reach = reach[row, down], reach[row, up]
            gains[row, down] = (direct[row, down] + g_reach * g_along) ** 2 + (g_reach * g_across) ** 2
            gains[row, up] = (direct[row, up] + h_reach * h_along) ** 2 + (h_reach * h_across) ** 2
