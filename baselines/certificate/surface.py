"""Linear inequalities that the 2K links obey, whatever the phases are."""

import math

import numpy as np

from baselines.certificate.variables import ROUNDING, Box, Inequalities, link_parts, new_inequalities
from rismec_env.arrays import Array
from rismec_env.jit import kernel, subroutine
from rismec_env.propagation.gains import squared

RANK = 3  # of the semidefinite relaxation's factor. A poor one only loosens a cut
SWEEPS = 30  # over the elements, while the prices move
SETTLING_SWEEPS = 10  # and then at fixed prices, which makes `support` tight
PUSH = 0.2  # how far beyond the wanted point the aim is kept


@subroutine
def _add_element(links: Array, n: int, vector: Array, sign: float, effective: Array) -> None:
    for m in range(len(links)):
        for r in range(RANK):
            effective[m, r] += sign * links[m, n] * vector[r]


@subroutine
def _gain(vector: Array) -> float:
    total = 0.0
    for r in range(RANK):
        total += squared(vector[r])
    return total


@kernel
def _project(links: Array, wanted: Array, weights: Array, vectors: Array, effective: Array, prices: Array) -> None:
    """Move the elements' unit `vectors` so that the links come near `wanted`, and leave the normal there in `prices`.

    The rows of `wanted`, `weights` and `prices` are the gains and the links themselves. The aim is kept a little
    beyond `wanted`, along the normal, so that the normal stays well defined when `wanted` is nearly within reach.
    """
    count, columns = links.shape
    push = prices[2:]
    direction = effective[-1]
    for n in range(columns):
        _add_element(links, n, vectors[n], 1.0, effective)
    for sweep in range(SWEEPS + SETTLING_SWEEPS):
        for n in range(columns - 1):
            stiffness = 1e-100
            for m in range(count if sweep < SWEEPS else 0):
                gain = _gain(effective[m])
                prices[0, m] = weights[0, m] * max((wanted[0, m] + push[0, m]).real - gain, 0.0)
                prices[1, m] = weights[1, m] * (wanted[1, m] + push[1, m] - effective[m, 0])
                stiffness += (4 * weights[0, m] * gain * (prices[0, m] != 0) + weights[1, m]) * squared(links[m, n])
            _add_element(links, n, vectors[n], -1.0, effective)
            for r in range(RANK):
                direction[r] = stiffness * vectors[n, r]
            for m in range(count):
                factor = links[m, n].conjugate()
                direction[0] += factor * prices[1, m]
                factor *= 2 * prices[0, m].real
                for r in range(RANK):
                    direction[r] += factor * effective[m, r]
            scale = 1 / math.sqrt(_gain(direction))
            for r in range(RANK):
                vectors[n, r] = direction[r] * scale
            _add_element(links, n, vectors[n], 1.0, effective)
        length = 1e-100
        for kind in range(2):
            for m in range(count):
                push[kind, m] = prices[kind, m] * (1 / (weights[kind, m] + 1e-100))
                length += weights[kind, m] * squared(push[kind, m])
        for kind in range(2):
            for m in range(count):
                push[kind, m] *= PUSH / math.sqrt(length)


def support(links: Array, gain_prices: Array, link_prices: Array, vectors: Array) -> float:
    """A number that Σ gain_price·|e|² + Re(conj(link_price)·e) cannot pass, where e = links·(v, 1) and |v| ≤ 1.

    It holds for any `vectors`, and is least at those that solve the semidefinite relaxation.
    """
    count = len(links)
    extended = np.concatenate([links, np.eye(1, links.shape[1], links.shape[1] - 1)])
    form = np.diag(np.append(gain_prices, 0j))
    form[:count, count] = link_prices / 2
    form[count, :count] = link_prices.conj() / 2
    gradients = extended.conj().T @ (form @ (extended @ vectors))
    shares = np.linalg.norm(gradients, axis=1)
    size = gain_prices.sum() + np.abs(link_prices).sum()
    shares += 1e-6 * (shares[:-1].sum() + 1e-3 * size) / len(shares) + 1e-200
    shares[-1] = shares[:-1].sum()
    form[count, count] = constant = shares[-1] - gradients[-1, 0].real
    triangle = np.asarray(np.linalg.qr((extended / np.sqrt(shares)).conj().T, mode="r"))
    largest = max(np.linalg.eigvalsh(triangle @ form @ triangle.conj().T)[-1], 0.0)
    magnitudes = np.abs(triangle) @ np.abs(form) @ np.abs(triangle).T
    return float((largest + 1e-12 * magnitudes.sum()) * shares.sum() - constant + ROUNDING * (size + abs(constant)))


class Surface:
    """One draw's links, (2K, N + 1) with the direct one last, each divided by its largest amplitude."""

    def __init__(self, links: Array) -> None:
        self.links = links
        self.reach = np.abs(links[:, :-1]).sum(1)
        self._rng = np.random.default_rng(0)
        self.vectors = np.zeros((links.shape[1], RANK), complex)
        self.vectors[-1, 0] = 1
        self._perturbations = self._rng.standard_normal((links.shape[1] - 1, 2 * RANK)).view(complex) * 0.1

    def cut(self, box: Box, point: Array) -> Inequalities:
        """The inequality that best parts `point` from what the surface can do."""
        if not self.reach.any():
            return new_inequalities(0, point.shape[1])
        gains, real, imag = link_parts(point)
        weight = 1 / (self.reach + 1e-3) ** 2
        weights = np.array([weight / 4, weight * (box.spread < math.pi)])
        moving = self.vectors[:-1]
        moving += self._perturbations  # or vectors that have fallen into one line would stay in it
        moving /= np.linalg.norm(moving, axis=1, keepdims=True)
        prices = np.zeros((4, len(gains)), complex)
        effective = np.zeros((len(gains) + 1, RANK), complex)
        _project(self.links, np.array([gains, real + 1j * imag]), weights, self.vectors, effective, prices)
        rows = new_inequalities(1, point.shape[1])
        for part, price in zip(link_parts(rows.factors), (prices[0].real, prices[1].real, prices[1].imag), strict=True):
            part[0] = price
        rows.limits[0] = support(self.links, prices[0].real, prices[1], self.vectors)
        return rows

    def mixture(self) -> tuple[Array, Array]:
        """At the last cut: each link's mean, and the gain that it has from mixing several settings of the phases."""
        effective = self.links @ self.vectors
        return effective[:, 0], squared(effective[:, 1:]).sum(1)

    def settings(self, count: int) -> Array:
        """Phases near the last cut: those of its mean, and then random ones from its mixture."""
        mixes = self._rng.standard_normal((count, 2 * RANK)).view(complex)
        mixes[:, 0] = 1
        mixes[0, 1:] = 0
        return np.angle(mixes @ self.vectors[:-1].T)


def sector_rows(box: Box) -> Inequalities:
    """For each link with a sector: its two edges, and the plane through the four corners of (link, gain)."""
    which = np.flatnonzero(box.spread < math.pi)
    rows = new_inequalities(3 * len(which), box.low.shape[1])
    each = np.arange(len(which))
    gains, real, imag = (part.reshape(3, len(which), len(box.spread)) for part in link_parts(rows.factors))
    centre = box.centre[which]
    spread = box.spread[which]
    least, most = (np.sqrt(link_parts(limit)[0][which]) for limit in (box.low, box.high))
    normals = np.exp(1j * centre) * np.array([1j * np.exp(1j * spread), -1j * np.exp(-1j * spread), -(least + most)])
    real[:, each, which] = normals.real
    imag[:, each, which] = normals.imag
    gains[2, each, which] = np.cos(spread)
    rows.limits[2 * len(which) :] = -np.cos(spread) * least * most
    return rows
