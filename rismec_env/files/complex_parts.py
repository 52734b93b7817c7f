"""Making numbers from the columns that hold their parts: real and imaginary, or magnitude and angle."""

import math
from pathlib import Path

import numpy as np

from rismec_env.errors import InputError, warn
from rismec_env.jit import Array

_FULL_TURN = 2 * math.pi + 0.01  # in radians, with room for rounding


def joined(path: Path, name: str, parts: dict[str, Array], is_angle: bool) -> Array:
    """Complex numbers from their parts. The part named "" is the whole number, or its real part, or its magnitude."""
    plain = parts.get("")
    if any(values.imag.any() for part, values in parts.items() if part):
        raise InputError(f"a column for one part of {name} holds complex numbers")
    if plain is not None and (plain.imag.any() or len(parts) == 1):
        used, whole = {""}, plain
    elif "imag" in parts and parts.keys() & {"real", ""}:
        real = "real" if "real" in parts else ""
        used, whole = {real, "imag"}, parts[real] + 1j * parts["imag"]
    elif parts.keys() & {"radians", "degrees"} and parts.keys() & {"magnitude", ""}:
        magnitude = "magnitude" if "magnitude" in parts else ""
        unit = "radians" if "radians" in parts else "degrees"
        used, whole = {magnitude, unit}, _from_polar(name, parts[magnitude].real, parts[unit].real, unit)
    elif is_angle and parts.keys() <= {"radians", "degrees"}:
        unit = "radians" if "radians" in parts else "degrees"
        used, whole = {unit}, _in_radians(parts[unit].real, unit)
    elif parts.keys() == {"real"}:
        used, whole = {"real"}, parts["real"]
    else:
        raise InputError(f"the columns of {name} must give its real and imaginary parts, or its magnitude and angle")
    if left_out := sorted(part or "plain" for part in parts.keys() - used):
        warn(f"{path}: {name} is whole without its columns of {' and '.join(left_out)} values, which are not read")
    return whole


def _from_polar(name: str, magnitude: Array, angle: Array, unit: str) -> Array:
    if (magnitude < 0).any():
        raise InputError(f"{name} has angles, so its other columns must be magnitudes, which are not negative or in dB")
    if unit == "radians" and np.abs(angle).max() > _FULL_TURN:
        raise InputError(
            f"the angles of {name} reach {np.abs(angle).max():.0f}, which looks like degrees: "
            f"store radians within a turn, or name the columns as in {name}_1_deg"
        )
    return magnitude * np.exp(1j * _in_radians(angle, unit))


def _in_radians(angle: Array, unit: str) -> Array:
    return np.radians(angle) if unit == "degrees" else angle
