"""The six links' names and shapes."""

import math
from collections.abc import Mapping

# Each link's axes within one draw: K for devices, N for elements.
LINK_AXES = {"g_pu": "K", "g_pi": "N", "g_iu": "KN", "h_um": "K", "h_ui": "KN", "h_im": "N"}
Sizes = Mapping[str, int]  # by the letters of the axes


def link_shapes(sizes: Sizes) -> dict[str, tuple[int, ...]]:
    return {name: tuple(sizes[axis] for axis in axes) for name, axes in LINK_AXES.items()}


def bytes_per_draw(sizes: Sizes) -> int:
    return 16 * sum(map(math.prod, link_shapes(sizes).values()))
