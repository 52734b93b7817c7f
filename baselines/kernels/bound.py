"""The best gains that each device could have."""

import math

import numpy as np

from baselines.kernels import kernel
from rismec_env.jit import Array

ANGLES = 48


@kernel
def best_gains(direct: Array, cascades: Array) -> tuple[Array, Array]:
    """Each link's largest power gain, and a bound on each device's |g|²·|h|² as a share of those two.

    With g and h divided by their largest magnitudes, |g| + |h| = max over ψ of |g + e^{jψ}·h| is at most the
    largest over ψ of Σ_n |c_g,n + e^{jψ}·c_h,n|, the direct link counting as one more term. That sum is a
    support function, so a grid of M angles misses its maximum by a factor of cos(π/M) at most. Lastly,
    |g|·|h| ≤ ((|g| + |h|)/2)².
    """
    count, links, elements = cascades.shape
    devices = links // 2
    gains, products = np.empty((count, links)), np.ones((count, devices))
    angles = np.arange(ANGLES) * (2 * math.pi / ANGLES)
    cosines, sines, sums, tops = np.cos(angles), np.sin(angles), np.empty(ANGLES), np.empty(links)
    for row in range(count):
        for m in range(links):
            tops[m] = abs(direct[row, m])
            for n in range(elements):
                tops[m] += math.sqrt(cascades[row, m, n].real ** 2 + cascades[row, m, n].imag ** 2)
            gains[row, m] = tops[m] ** 2
        for k in range(devices):
            if tops[k] * tops[devices + k] == 0:
                continue
            sums[:] = 0.0
            for n in range(elements + 1):
                g = (cascades[row, k, n] if n < elements else direct[row, k]) * (1 / tops[k])
                h = (cascades[row, devices + k, n] if n < elements else direct[row, devices + k]) * (
                    1 / tops[devices + k]
                )
                power, cross = g.real**2 + g.imag**2 + h.real**2 + h.imag**2, 2 * g.conjugate() * h
                for at in range(ANGLES):
                    sums[at] += math.sqrt(max(power + cross.real * cosines[at] - cross.imag * sines[at], 0.0))
            products[row, k] = min(sums.max() / (2 * math.cos(math.pi / ANGLES)), 1.0) ** 4
    return gains, products
