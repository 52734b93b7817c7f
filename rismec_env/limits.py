"""Sizes past which input is refused before any memory is taken."""

import numbers
from typing import Any

import numpy as np

from rismec_env.errors import InputError

MAX_DEADLINE = 1000  # frames
MAX_DEVICES = 1024
MAX_ELEMENTS = 65_536
MAX_LINK_ELEMENTS = 2**22  # K·N, times the antennas of a device and of the larger array
MAX_ANTENNAS = 256
MAX_DEVICE_ANTENNAS = 16
MAX_DRAWS = 10_000_000
MAX_CHANNEL_BYTES = 2**31  # channels held at once, and a channel file at its unpacked size
MAX_SCENARIO_BYTES = 2**20
COMPLEX_BYTES = 16


def plain(value: Any) -> Any:
    """A NumPy scalar as Python's own number, and anything else as it is."""
    return value.item() if isinstance(value, np.generic | np.ndarray) and not value.ndim else value


def require_count(name: str, value: object, least: int = 1, most: int = MAX_DRAWS) -> int:
    """Return `value` if it is a whole number within the bounds."""
    value = plain(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}")
    return int(value)


def require_fits(what: str, size: float, limit: int = MAX_CHANNEL_BYTES) -> None:
    """Raise if `size` bytes are more than `limit`."""
    if size > limit:
        raise InputError(f"{what} takes {size / 2**20:,.1f} MiB, past the limit of {limit // 2**20:,} MiB")
