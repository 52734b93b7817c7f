"""The mean gains that a scenario's positions give."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rismec_env.arrays import Array
from rismec_env.errors import warn
from rismec_env.scenario import Scenario, in_space
from rismec_env.sizes import DIRECT_LINKS, LINK_AXES

_FAR_DECIBELS = 20  # more than shadowing explains, and less than a mistake of units does
_FEW_VALUES = 8  # fewer can all be in a deep fade, so they may be twice as far
_CHECKED_DRAWS = 2000  # enough for a mean


class Layout(NamedTuple):
    """Positions in 3D, of one network or of a batch. They broadcast against `devices`, which is (..., K, 3)."""

    beacon: Array
    server: Array
    ris: Array
    devices: Array


def layout_of(scenario: Scenario) -> Layout:
    """With the first surface, if there are several. `scenario.surfaces` gives each."""
    first = scenario.surfaces[0]
    beacon, server, ris = (in_space(getattr(first, f"{node}_position")) for node in ("beacon", "server", "ris"))
    return Layout(beacon, server, ris, np.array([in_space(position) for position in scenario.device_positions]))


def link_offsets(layout: Layout) -> dict[str, Array]:
    """From the first end of each link, which is the RIS or else the device, to the other."""
    beacon, server, ris, devices = layout
    to_devices = devices - ris
    direct = {"g_pu": beacon - devices, "h_um": server - devices}
    return direct | {"g_pi": beacon - ris, "g_iu": to_devices, "h_ui": to_devices, "h_im": server - ris}


def link_amplitudes(scenario: Scenario, layout: Layout | None = None) -> dict[str, Array]:
    """Each link's root mean square gain, √C0·d^(−exponent/2), were it not blocked: one value, or one a device."""
    if len(scenario.surfaces) > 1:
        each = [link_amplitudes(surface, _with_surface(layout, surface)) for surface in scenario.surfaces]
        return {name: _over_surfaces(scenario, [one[name] for one in each]) for name in LINK_AXES}
    offsets = link_offsets(layout or layout_of(scenario))
    amplitudes = {}
    for name in LINK_AXES:
        exponent = getattr(scenario, f"exponent_{name}")
        if exponent is None:
            exponent = scenario.direct_exponent if name in DIRECT_LINKS else scenario.reflected_exponent
        squares = np.square(offsets[name])
        distance = np.sqrt(squares[..., 0] + squares[..., 1] + squares[..., 2])  # `sum` is slow on a short axis
        amplitudes[name] = np.asarray(math.sqrt(scenario.reference_gain) * distance ** (-exponent / 2))
    return amplitudes


def _with_surface(layout: Layout | None, surface: Scenario) -> Layout | None:
    return layout and layout._replace(ris=layout_of(surface).ris)


def _over_surfaces(scenario: Scenario, amplitudes: Sequence[Array]) -> Array:
    """The root mean square over all elements, from one amplitude for each surface."""
    elements = [surface.num_elements for surface in scenario.surfaces]
    return np.asarray(np.sqrt(np.average(np.square(amplitudes), axis=0, weights=elements if any(elements) else None)))


def open_direct_links(scenario: Scenario) -> Array:
    """1 for each of the 2K direct links, or 0 where it is blocked."""
    return np.repeat([float(not scenario.is_blocked(name)) for name in DIRECT_LINKS], scenario.num_devices)


class LinkScales(NamedTuple):
    """Root mean squares for the 2K links."""

    direct: Array
    cascade: Array  # of one element's path


def link_scales(scenario: Scenario, layout: Layout | None = None) -> LinkScales:
    if len(scenario.surfaces) > 1:
        each = [link_scales(surface, _with_surface(layout, surface)) for surface in scenario.surfaces]
        return LinkScales(each[0].direct, _over_surfaces(scenario, [one.cascade for one in each]))
    return scales_from(link_amplitudes(scenario, layout))


def scales_from(size: Mapping[str, Array]) -> LinkScales:
    """From the `link_amplitudes` of networks with one surface."""
    cascades = size["g_pi"] * size["g_iu"], size["h_ui"] * size["h_im"]
    return LinkScales(np.concatenate([size["g_pu"], size["h_um"]], -1), np.concatenate(cascades, -1))


def check_path_loss(scenario: Scenario, links: Mapping[str, Array]) -> None:
    """Warn of a user's links, with one draw axis, whose mean powers are far from those of the scenario's positions."""
    offsets = []
    for name, amplitude in link_amplitudes(scenario).items():
        link = links[name][:_CHECKED_DRAWS]
        if not link.any():  # a blocked link, or no surface
            continue
        if scenario.is_blocked(name):
            warn(f"blocked_links does not change given channels, and their {name} is not 0")
        relative = np.abs(link) / amplitude.reshape(-1, *(1,) * (link.ndim - 2))
        decibels = 10 * math.log10(float(np.mean(relative**2)) + 1e-300)
        lowest = -2 * _FAR_DECIBELS if link.size < _FEW_VALUES else -_FAR_DECIBELS
        if not lowest < decibels < _FAR_DECIBELS:
            offsets.append(f"{name} {decibels:+.0f} dB")
    if offsets:
        warn(
            f"the channels' mean powers are far from what the scenario's positions give ({', '.join(offsets)}): "
            "gains must be amplitudes with path loss included, and the positions should be near the truth"
        )
