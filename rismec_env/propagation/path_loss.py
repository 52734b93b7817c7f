"""The mean gains that a scenario's positions give."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rismec_env.errors import warn
from rismec_env.jit import Array
from rismec_env.scenario import Scenario, in_space

_FAR_DECIBELS = 20


class Layout(NamedTuple):
    """Positions in 3D, of one network or of a batch. They broadcast against `devices`, which is (..., K, 3)."""

    beacon: Array
    server: Array
    ris: Array
    devices: Array


def layout_of(scenario: Scenario) -> Layout:
    nodes = (in_space(getattr(scenario, f"{node}_position")) for node in ("beacon", "server", "ris"))
    return Layout(*nodes, np.array([in_space(position) for position in scenario.device_positions]))  # type: ignore[call-arg]


def link_amplitudes(scenario: Scenario, layout: Layout | None = None) -> dict[str, Array]:
    """Each link's root mean square gain, d^(−exponent/2): one value, or one for each device."""
    beacon, server, ris, devices = layout or layout_of(scenario)

    def amplitude(offset: Array, exponent: float) -> Array:
        return np.asarray(np.linalg.norm(offset, axis=-1) ** (-exponent / 2))

    return {
        "g_pu": amplitude(devices - beacon, scenario.direct_exponent),
        "g_pi": amplitude(ris - beacon, scenario.reflected_exponent),
        "g_iu": amplitude(devices - ris, scenario.reflected_exponent),
        "h_um": amplitude(devices - server, scenario.direct_exponent),
        "h_ui": amplitude(devices - ris, scenario.reflected_exponent),
        "h_im": amplitude(server - ris, scenario.reflected_exponent),
    }


class LinkScales(NamedTuple):
    """Root mean squares for the 2K links."""

    direct: Array
    cascade: Array  # of one element's path


def link_scales(scenario: Scenario, layout: Layout | None = None) -> LinkScales:
    size = link_amplitudes(scenario, layout)
    cascades = size["g_pi"] * size["g_iu"], size["h_ui"] * size["h_im"]
    return LinkScales(np.concatenate([size["g_pu"], size["h_um"]], -1), np.concatenate(cascades, -1))


def check_path_loss(scenario: Scenario, links: Mapping[str, Array]) -> None:
    """Warn of a user's links, with one draw axis, whose mean powers are far from those of the scenario's positions."""
    offsets = []
    for name, amplitude in link_amplitudes(scenario).items():
        link = links[name][:2000]
        if not link.any():  # a blocked link, or no surface
            continue
        relative = np.abs(link) / (amplitude[:, None] if link.ndim == 3 else amplitude)
        decibels = 10 * math.log10(float(np.mean(relative**2)) + 1e-300)
        # A few values can all be in a deep fade.
        if not -_FAR_DECIBELS * (1 if link.size >= 8 else 2) < decibels < _FAR_DECIBELS:
            offsets.append(f"{name} {decibels:+.0f} dB")
    if offsets:
        warn(
            f"the channels' mean powers are far from what the scenario's positions give ({', '.join(offsets)}): "
            "gains must be amplitudes with path loss included, and the positions should be near the truth"
        )
