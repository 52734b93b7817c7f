"""The six links' names and shapes."""

import math
from collections.abc import Mapping

# Each link's axes within one draw: K devices, N elements, and the antennas of the beacon (L), the server (M) and a
# device (A). If any node has more than one antenna, every link has its antenna axes.
LINK_AXES = {"g_pu": "K", "g_pi": "N", "g_iu": "KN", "h_um": "K", "h_ui": "KN", "h_im": "N"}
ANTENNA_AXES = {"g_pu": "KAL", "g_pi": "NL", "g_iu": "KNA", "h_um": "KMA", "h_ui": "KNA", "h_im": "NM"}
DIRECT_LINKS = ("g_pu", "h_um")
ANTENNAS = {"L": "beacon_antennas", "M": "server_antennas", "A": "device_antennas"}
Sizes = Mapping[str, int]  # by the letters of the axes
_COMPLEX_BYTES = 16


def axes_for(sizes: Sizes) -> dict[str, str]:
    return ANTENNA_AXES if any(sizes.get(letter, 1) != 1 for letter in ANTENNAS) else LINK_AXES


def link_shapes(sizes: Sizes) -> dict[str, tuple[int, ...]]:
    return {name: tuple(sizes[axis] for axis in axes) for name, axes in axes_for(sizes).items()}


def bytes_per_draw(sizes: Sizes) -> int:
    return _COMPLEX_BYTES * sum(map(math.prod, link_shapes(sizes).values()))
