"""The six links' shapes, and the sizes past which input is refused before any memory is taken."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from rismec_env.errors import InputError

# Each link's axes within one draw: K devices, N elements, and the antennas of the beacon (L), the server (M) and a
# device (A). If any node has more than one antenna, every link has its antenna axes.
LINK_AXES = {"g_pu": "K", "g_pi": "N", "g_iu": "KN", "h_um": "K", "h_ui": "KN", "h_im": "N"}
ANTENNA_AXES = {"g_pu": "KAL", "g_pi": "NL", "g_iu": "KNA", "h_um": "KMA", "h_ui": "KNA", "h_im": "NM"}
DIRECT_LINKS = ("g_pu", "h_um")
ANTENNAS = {"L": "beacon_antennas", "M": "server_antennas", "A": "device_antennas"}
Sizes = Mapping[str, int]  # by the letters of the axes

MAX_DEADLINE = 1000  # frames
MAX_FRAMES = 1_000_000  # of an episode
MAX_DEVICES = 1024
MAX_ELEMENTS = 65_536
MAX_LINK_ELEMENTS = 2**22  # K·N, times the antennas of a device and of the larger array
MAX_ANTENNAS = 256
MAX_DEVICE_ANTENNAS = 16
MAX_DRAWS = 10_000_000
MAX_CHANNEL_BYTES = 2**31  # channels held at once, and a channel file at its unpacked size
MAX_SCENARIO_BYTES = 2**20
COMPLEX_BYTES = 16


def axes_for(sizes: Sizes) -> dict[str, str]:
    return ANTENNA_AXES if any(sizes.get(letter, 1) != 1 for letter in ANTENNAS) else LINK_AXES


def link_shapes(sizes: Sizes) -> dict[str, tuple[int, ...]]:
    return {name: tuple(sizes[axis] for axis in axes) for name, axes in axes_for(sizes).items()}


def bytes_per_draw(sizes: Sizes) -> int:
    return COMPLEX_BYTES * sum(map(math.prod, link_shapes(sizes).values()))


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
