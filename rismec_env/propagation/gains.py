"""The 2K power gains, |g|² of each device and then |h|², and their slopes in the phases."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rismec_env import arrays
from rismec_env.arrays import Array
from rismec_env.jit import kernel, loose_subroutine, record_of, subroutine
from rismec_env.propagation.antennas import combined
from rismec_env.propagation.channels import Channels, links
from rismec_env.propagation.surface import SurfaceRecord, amplitude_slope, applied_phases, coefficients
from rismec_env.scenario import Scenario

squared: Callable[[Any], Any] = subroutine(arrays.squared)  # in kernels, it takes a number


@kernel
def _power_gains(
    records: Array, g_pu: Array, g_pi: Array, g_iu: Array, h_um: Array, h_ui: Array, h_im: Array, phases: Array,
    work: Array, gains: Array,
) -> None:  # fmt: skip
    draws, devices, elements = g_iu.shape
    real, imag = work[0], work[1]
    for row in range(len(gains)):
        draw = row % draws
        coefficients(records[0, 0], phases[row], real, imag)
        for k in range(devices):
            g, h = g_pu[draw, k], h_um[draw, k]
            for n in range(elements):
                coefficient = complex(real[n], imag[n])
                g += g_pi[draw, n].conjugate() * coefficient * g_iu[draw, k, n]
                h += h_im[draw, n] * coefficient * h_ui[draw, k, n].conjugate()
            gains[row, k], gains[row, devices + k] = squared(g), squared(h)


def power_gains(scenario: Scenario, channels: Channels, phases: Array, beam: Array | None = None) -> Array:
    """(rows, 2K) for rows of phases, and channels with as many rows or with one."""
    if scenario.has_antennas:
        return combined(scenario, channels, phases, beam).effective ** 2
    gains = np.empty((len(phases), 2 * scenario.num_devices))
    applied = np.ascontiguousarray(applied_phases(scenario, phases))
    _power_gains(scenario.records, *links(channels), applied, np.empty((2, scenario.num_elements)), gains)
    return gains


class Cascades(NamedTuple):
    """The 2K effective channels as `direct + reflected @ exp(jθ)`, which suits a search over θ."""

    direct: Array  # (..., 2K)
    reflected: Array  # (..., 2K, N)


def cascade_form(channels: Channels, out: Cascades | None = None) -> Cascades:
    *batch, devices, elements = channels.g_iu.shape
    out = out or Cascades(np.empty((*batch, 2 * devices), complex), np.empty((*batch, 2 * devices, elements), complex))
    out.direct[..., :devices] = channels.g_pu
    out.direct[..., devices:] = channels.h_um
    np.multiply(channels.g_pi.conj()[..., None, :], channels.g_iu, out.reflected[..., :devices, :])
    np.multiply(channels.h_ui.conj(), channels.h_im[..., None, :], out.reflected[..., devices:, :])
    return out


class SearchedLink:
    gain: float
    worth: float  # the objective's derivative in the logarithm of `gain`
    effective: complex


LINK = record_of(SearchedLink)
# Rows of a search's work array, with a column for each element: its coefficient, and the weighted sum of its cascades.
REAL, IMAG, SUM_REAL, SUM_IMAG, WORK_ROWS = range(5)


@loose_subroutine
def cascade_gains(surface: SurfaceRecord, draw: Cascades, phases: Array, work: Array, found: Array) -> None:
    """`power_gains` for one draw at continuous phases, into the `LINK` records `found`."""
    coefficients(surface, phases, work[REAL], work[IMAG])
    for m in range(0, len(found), 2):  # two at a time, so that their sums do not wait for each other
        first, second = draw.direct[m], draw.direct[m + 1]
        for n in range(len(phases)):
            coefficient = complex(work[REAL, n], work[IMAG, n])
            first += draw.reflected[m, n] * coefficient
            second += draw.reflected[m + 1, n] * coefficient
        found[m].effective = first
        found[m].gain = squared(first)
        found[m + 1].effective = second
        found[m + 1].gain = squared(second)


@loose_subroutine
def phase_slopes(
    surface: SurfaceRecord, draw: Cascades, phases: Array, work: Array, found: Array, slope: Array, curvature: Array
) -> None:
    """After `cascade_gains`: the slope of Σ worth·log(gain) in each phase, and a guess at its curvature."""
    for n in range(len(phases)):
        work[SUM_REAL, n] = work[SUM_IMAG, n] = 0.0
    for m in range(len(found)):
        weight = found[m].effective.conjugate() * (2 * found[m].worth / found[m].gain if found[m].gain > 0 else 0.0)
        for n in range(len(phases)):
            term = weight * draw.reflected[m, n]
            work[SUM_REAL, n] += term.real
            work[SUM_IMAG, n] += term.imag
    for n in range(len(phases)):
        total = complex(work[SUM_REAL, n], work[SUM_IMAG, n])
        slope[n] = -(total * complex(work[REAL, n], work[IMAG, n])).imag
        curvature[n] = math.sqrt(squared(total))
        if surface.min_amplitude < 1:
            phasor = complex(math.cos(phases[n]), math.sin(phases[n]))
            slope[n] += amplitude_slope(surface, phases[n]) * (total * phasor).real
