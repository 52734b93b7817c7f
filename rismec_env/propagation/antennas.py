"""Antennas, as single-antenna links: at given phases and a beam, each node's best combiner is known in closed form.

With the combiners held, each of the 2K channels is again `direct + reflected @ exp(jθ)`, and has the true gain and
the true slope in θ.
"""

import math
from typing import NamedTuple

import numpy as np

from rismec_env.arrays import Array
from rismec_env.jit import kernel, subroutine
from rismec_env.propagation.channels import Channels, from_links, links
from rismec_env.propagation.surface import applied_phases, coefficients
from rismec_env.scenario import Scenario

_SQUARINGS = 60  # each doubles the power of the Gram matrix, so these part any two singular values that differ
_RANK_ONE = 1 - 1e-9  # the squared norm at which a Gram matrix with trace 1 counts as having rank one
_BEAM_DAMPING = 0.2  # of the last beam is kept in each round, so that the rounds do not oscillate


class Arrays(NamedTuple):
    """One draw's links, and the arrays that `combine` overwrites."""

    g_pu: Array
    g_pi: Array
    g_iu: Array
    h_um: Array
    h_ui: Array
    h_im: Array
    toward: Array  # (K, L): Gᴴ·G·v/|G·v|², along which a device's gain grows with the beam v
    matrix: Array  # (max(L, M), A)
    grams: Array  # (2, A, A)
    vectors: Array  # (4, max(A, L, M, N)). The last is free for a caller's beam


def new_arrays(scenario: Scenario, channels: Channels) -> Arrays:
    devices, elements, beacon, server, own = scenario.sizes.values()
    return Arrays(
        **dict(zip(Arrays._fields, links(channels), strict=False)),
        toward=np.zeros((devices, beacon), complex),
        matrix=np.zeros((max(beacon, server), own), complex),
        grams=np.zeros((2, own, own), complex),
        vectors=np.zeros((4, max(own, beacon, server, elements)), complex),
    )


@subroutine
def draw_of(batch: Arrays, row: int) -> Arrays:
    g_pu, g_pi, g_iu, h_um, h_ui, h_im, toward, matrix, grams, vectors = batch
    return Arrays(g_pu[row], g_pi[row], g_iu[row], h_um[row], h_ui[row], h_im[row], toward, matrix, grams, vectors)


@subroutine
def _normalise(vector: Array) -> float:
    """To norm 1, or to the first axis if it is 0. Returns the norm."""
    total = 0.0
    for value in vector:
        total += value.real * value.real + value.imag * value.imag
    norm = math.sqrt(total)
    for at in range(len(vector)):
        vector[at] = vector[at] * (1 / norm) if norm > 0 else (1 + 0j if at == 0 else 0j)
    return norm


@subroutine
def _leading_vector(matrix: Array, grams: Array, vector: Array) -> None:
    """The leading right singular vector, by squaring the Gram matrix until it has rank one."""
    size = len(vector)
    gram = grams[0]
    square = grams[1]
    for squaring in range(_SQUARINGS):
        source = matrix if squaring == 0 else gram[:size]
        trace = power = 0.0
        for a in range(size):
            for b in range(size):
                square[a, b] = 0j
                for m in range(len(source)):
                    square[a, b] += source[m, a].conjugate() * source[m, b]
            trace += square[a, a].real
        for a in range(size):
            for b in range(size):
                gram[a, b] = square[a, b] * (1 / (trace + 1e-300))
                power += gram[a, b].real ** 2 + gram[a, b].imag ** 2
        if not 0 < power < _RANK_ONE:
            break
    best = 0
    for a in range(size):
        if gram[a, a].real > gram[best, best].real:
            best = a
    for a in range(size):
        vector[a] = gram[a, best]
    _normalise(vector)


@subroutine
def _combine_downlinks(draw: Arrays, real: Array, imag: Array, beam: Array, direct: Array, reflected: Array) -> None:
    """Each device's combiner matches what reaches its antennas."""
    devices, elements, own = draw.g_iu.shape
    beacon = len(beam)
    at_surface = draw.vectors[0]  # what the beam brings to each element
    combiner = draw.vectors[1, :own]
    for n in range(elements):
        at_surface[n] = 0j
        for b in range(beacon):
            at_surface[n] += draw.g_pi[n, b].conjugate() * beam[b]
    for k in range(devices):
        for a in range(own):
            combiner[a] = 0j
            for b in range(beacon):
                combiner[a] += draw.g_pu[k, a, b] * beam[b]
            for n in range(elements):
                combiner[a] += complex(real[n], imag[n]) * at_surface[n] * draw.g_iu[k, n, a]
        norm = _normalise(combiner)
        toward = draw.toward[k]
        direct[k] = 0j
        for b in range(beacon):
            toward[b] = 0j
            for a in range(own):
                toward[b] += draw.g_pu[k, a, b].conjugate() * combiner[a]
            direct[k] += toward[b].conjugate() * beam[b]
        for n in range(elements):
            received = 0j
            for a in range(own):
                received += combiner[a].conjugate() * draw.g_iu[k, n, a]
            reflected[k, n] = received * at_surface[n]
            reverse_path = (received * complex(real[n], imag[n])).conjugate()
            for b in range(beacon):
                toward[b] += reverse_path * draw.g_pi[n, b]
        for b in range(beacon):
            toward[b] *= 1 / (norm + 1e-150)


@subroutine
def _combine_uplinks(draw: Arrays, real: Array, imag: Array, direct: Array, reflected: Array) -> None:
    """A device's precoder and the server's combiner are the leading singular vectors of its matrix H."""
    devices, elements, own = draw.g_iu.shape
    server = draw.h_im.shape[1]
    precoder = draw.vectors[1, :own]
    combiner = draw.vectors[2, :server]
    matrix = draw.matrix
    for k in range(devices):
        for m in range(server):
            for a in range(own):
                matrix[m, a] = draw.h_um[k, m, a]
        for n in range(elements):
            for a in range(own):
                sent = complex(real[n], imag[n]) * draw.h_ui[k, n, a].conjugate()
                for m in range(server):
                    matrix[m, a] += sent * draw.h_im[n, m]
        _leading_vector(matrix[:server], draw.grams, precoder)
        for m in range(server):
            combiner[m] = 0j
            for a in range(own):
                combiner[m] += matrix[m, a] * precoder[a]
        _normalise(combiner)
        direct[devices + k] = 0j
        for m in range(server):
            for a in range(own):
                direct[devices + k] += combiner[m].conjugate() * draw.h_um[k, m, a] * precoder[a]
        for n in range(elements):
            sent = received = 0j
            for a in range(own):
                sent += draw.h_ui[k, n, a].conjugate() * precoder[a]
            for m in range(server):
                received += combiner[m].conjugate() * draw.h_im[n, m]
            reflected[devices + k, n] = sent * received


@subroutine
def combine(draw: Arrays, real: Array, imag: Array, beam: Array, direct: Array, reflected: Array) -> None:
    """Fill in the 2K single-antenna links, for the elements' coefficients and a beam of norm 1."""
    _combine_downlinks(draw, real, imag, beam, direct, reflected)
    _combine_uplinks(draw, real, imag, direct, reflected)


class Combined(NamedTuple):
    direct: Array  # (rows, 2K)
    reflected: Array  # (rows, 2K, N)
    effective: Array  # (rows, 2K), real and not negative
    toward: Array  # (rows, K, L), as in `Arrays`

    def as_channels(self) -> Channels:
        """Single-antenna channels with these links."""
        g_pu, h_um = np.split(self.direct, 2, axis=1)
        down, up = np.split(self.reflected, 2, axis=1)
        ones = np.ones(down[:, 0].shape, complex)
        return from_links([np.ascontiguousarray(link) for link in (g_pu, ones, down, h_um, up.conj(), ones)])


@kernel
def _combine_rows(records: Array, batch: Arrays, phases: Array, beams: Array, work: Array, out: Combined) -> None:
    for row in range(len(phases)):
        coefficients(records[0, 0], phases[row], work[0], work[1])
        draw = draw_of(batch, row % len(batch.g_pu))
        combine(draw, work[0], work[1], beams[row], out.direct[row], out.reflected[row])
        for m in range(out.direct.shape[1]):
            total = out.direct[row, m]
            for n in range(phases.shape[1]):
                total += out.reflected[row, m, n] * complex(work[0, n], work[1, n])
            out.effective[row, m] = math.sqrt(total.real**2 + total.imag**2)
        for k in range(len(batch.toward)):
            for b in range(beams.shape[1]):
                out.toward[row, k, b] = batch.toward[k, b]


def unit_beams(scenario: Scenario, beam: Array | None, count: int) -> Array:
    """(count, L), each of norm 1. Equal weights stand in for None and for 0."""
    beams = np.array(np.broadcast_to(1 if beam is None else beam, (count, scenario.beacon_antennas)), complex)
    largest = np.abs(beams).max(1, keepdims=True)
    beams = np.divide(beams, largest, out=np.ones_like(beams), where=largest > 0)
    return np.ascontiguousarray(beams / np.linalg.norm(beams, axis=1, keepdims=True))


def combined(scenario: Scenario, channels: Channels, phases: Array, beam: Array | None) -> Combined:
    """For rows of phases, and channels with as many rows or with one."""
    count, devices, elements = len(phases), scenario.num_devices, scenario.num_elements
    shape = count, 2 * devices
    beams = unit_beams(scenario, beam, count)
    toward = np.empty((count, devices, scenario.beacon_antennas), complex)
    out = Combined(np.empty(shape, complex), np.empty((*shape, elements), complex), np.empty(shape), toward)
    applied = np.ascontiguousarray(applied_phases(scenario, phases))
    _combine_rows(scenario.records, new_arrays(scenario, channels), applied, beams, np.empty((2, elements)), out)
    return out


def align(
    scenario: Scenario, channels: Channels, weights: Array, phases: Array, beam: Array | None, rounds: int
) -> tuple[Array, Array]:
    """Damped rounds of the stationarity conditions of Σ weight·log(gain), in the phases and in the beam."""
    devices = scenario.num_devices
    beam = unit_beams(scenario, beam, len(phases))
    total = 0  # Σ w·c/e for each element, as in `steering`
    weights = np.broadcast_to(weights, (len(phases), 2 * devices))
    for _ in range(rounds):
        found = combined(scenario, channels, phases, beam)
        spread = np.square(found.reflected.view(float)).sum(-1)
        factors = weights * found.effective / (found.effective**2 + spread + 1e-300)
        total = total / 2 + (factors[:, None] @ found.reflected)[:, 0]
        # As for the phases, a link in a deep fade must not take the whole beam.
        shares = weights[:, :devices] / np.maximum(np.linalg.norm(found.toward, axis=-1) / 2, 1)
        toward = (shares[:, None] @ found.toward)[:, 0] / (shares.sum(1, keepdims=True) + 1e-300)
        phases = -np.angle(total)
        beam = unit_beams(scenario, toward + _BEAM_DAMPING * beam, len(phases))
    return phases, beam


def largest_amplitudes(channels: Channels) -> tuple[Array, Array]:
    """Bounds (rows, 2K) on the direct and on the reflected part of each link, whatever the phases and the beam."""

    def spectral(link: Array) -> Array:
        return np.linalg.norm(link, 2, axis=(-2, -1)) if link.size else np.zeros(link.shape[:-2])

    def reflected(each: Array, shared: Array) -> Array:
        by_element = (np.linalg.norm(each, axis=-1) * np.linalg.norm(shared, axis=-1)[:, None]).sum(-1)
        return np.asarray(np.minimum(by_element, spectral(each) * spectral(shared)[:, None]))

    direct = np.hstack([spectral(channels.g_pu), spectral(channels.h_um)])
    return direct, np.hstack([reflected(channels.g_iu, channels.g_pi), reflected(channels.h_ui, channels.h_im)])
