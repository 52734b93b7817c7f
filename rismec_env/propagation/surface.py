"""What an element of the surface makes of a phase."""

import math
from typing import TypeVar

import numpy as np

from rismec_env.arrays import Array, Tensor
from rismec_env.jit import kernel, subroutine
from rismec_env.scenario import Scenario

Swing = TypeVar("Swing", float, Tensor)
_TAYLOR = tuple(1 / math.factorial(order) for order in range(16))
_LARGEST_QUARTER = 0.8  # just over π/4
_SLOPE_STEP = 1e-6  # rad, of a central difference
_LEAST_SWING = 1e-6  # at 0, a power below 1 has an infinite gradient


class SurfaceRecord:
    """The surface's fields, which each of `Scenario.records` has."""

    phase_bits: float
    min_amplitude: float
    amplitude_offset: float
    amplitude_steepness: float


@subroutine
def nearest_level(surface: SurfaceRecord, phase: float) -> float:
    """The phase that the surface applies when asked for `phase`."""
    if surface.phase_bits == 0:
        return phase
    levels = 1 << int(surface.phase_bits)
    step = 2 * math.pi / levels
    return step * (np.rint(phase / step) % levels)


@subroutine
def amplitude_at(surface: SurfaceRecord | Scenario, swing: Swing) -> Swing:
    return (1 - surface.min_amplitude) * swing**surface.amplitude_steepness + surface.min_amplitude


@subroutine
def amplitude(surface: SurfaceRecord, phase: float) -> float:
    """β(θ) of Abeywickrama, Zhang, Wu and Yuen (2020)."""
    if surface.min_amplitude == 1:
        return 1.0
    return amplitude_at(surface, (math.sin(phase - surface.amplitude_offset) + 1) / 2)


@subroutine
def amplitude_slope(surface: SurfaceRecord, phase: float) -> float:
    return (amplitude(surface, phase + _SLOPE_STEP) - amplitude(surface, phase - _SLOPE_STEP)) / (2 * _SLOPE_STEP)


@subroutine
def coefficients(surface: SurfaceRecord, phases: Array, real: Array, imag: Array) -> None:
    """β(θ)·e^{jθ} to 1e-14, by the fourth power of a Taylor series at θ/4. Unlike C's sine, it vectorises."""
    c = _TAYLOR
    for n in range(len(phases)):
        quarter = (phases[n] - 2 * math.pi * np.rint(phases[n] * (0.5 / math.pi))) / 4
        if abs(quarter) > _LARGEST_QUARTER:  # a phase so large that rounding has erased its angle
            quarter = 0.0
        x = -quarter * quarter
        cosine = c[0] + x * (c[2] + x * (c[4] + x * (c[6] + x * (c[8] + x * (c[10] + x * (c[12] + x * c[14]))))))
        sine = c[1] + x * (c[3] + x * (c[5] + x * (c[7] + x * (c[9] + x * (c[11] + x * (c[13] + x * c[15]))))))
        sine *= quarter
        cosine, sine = cosine * cosine - sine * sine, 2 * cosine * sine
        real[n], imag[n] = cosine * cosine - sine * sine, 2 * cosine * sine
    if surface.min_amplitude < 1:
        for n in range(len(phases)):
            size = amplitude(surface, phases[n])
            real[n] *= size
            imag[n] *= size


@kernel
def _round(records: Array, phases: Array, applied: Array) -> None:
    for row in range(len(phases)):
        for n in range(phases.shape[1]):
            applied[row, n] = nearest_level(records[0, 0], phases[row, n])


def applied_phases(scenario: Scenario, phases: Array) -> Array:
    """Rows of phases, on the surface's levels if it has any."""
    if scenario.phase_bits is None:
        return phases
    applied = np.empty(phases.shape)
    _round(scenario.records, np.ascontiguousarray(phases), applied)
    return applied


def applied_tensor(scenario: Scenario, phasors: Tensor) -> Tensor:
    """`nearest_level` and `amplitude` for a torch tensor of unit phasors. Gradients pass the rounding unchanged."""
    import torch

    if scenario.phase_bits:
        angles = torch.from_numpy(applied_phases(scenario, phasors.detach().angle().double().numpy())).float()
        phasors = phasors + (torch.polar(torch.ones_like(angles), angles) - phasors.detach())
    if scenario.min_amplitude < 1:
        offset = complex(math.cos(scenario.amplitude_offset), -math.sin(scenario.amplitude_offset))
        swing = ((phasors * offset).imag + 1) / 2
        phasors = phasors * amplitude_at(scenario, swing.clamp(min=_LEAST_SWING))
    return phasors
