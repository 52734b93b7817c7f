"""Devices that move by random waypoints, and their channels, whose path loss and lines of sight follow them."""

import itertools
import math

import numpy as np

from rismec_env.arrays import Array
from rismec_env.errors import InputError
from rismec_env.propagation.channels import Channels, from_links, links
from rismec_env.propagation.fading import line_of_sight, rician_factor_of
from rismec_env.propagation.path_loss import layout_of, link_amplitudes, link_offsets
from rismec_env.scenario import MIN_DISTANCE, Scenario
from rismec_env.sizes import LINK_AXES


def devices_move(scenario: Scenario) -> bool:
    return scenario.device_speed > 0 and scenario.roaming_radius > 0


def require_room_to_move(scenario: Scenario) -> None:
    """A path gain grows without limit as a device nears the other end of its link."""
    for layout, node in itertools.product(map(layout_of, scenario.surfaces), ("beacon", "server", "ris")):
        offset = layout.devices - getattr(layout, node)
        along_ground = np.maximum(np.hypot(offset[:, 0], offset[:, 1]) - scenario.roaming_radius, 0)
        too_near = np.flatnonzero(np.hypot(along_ground, offset[:, 2]) < MIN_DISTANCE)
        if len(too_near):
            raise InputError(
                f"roaming_radius = {scenario.roaming_radius:g} m lets device_positions[{too_near[0]}] reach "
                f"{node}_position: make it smaller, or give that node another height"
            )


def draw_waypoints(scenario: Scenario, rng: np.random.Generator, count: int) -> Array:
    """Uniform on the level disc of `roaming_radius` around each device's position: (count, K, 3)."""
    uniform = rng.random((count, scenario.num_devices, 2))
    radius = scenario.roaming_radius * np.sqrt(uniform[..., 0])
    angle = 2 * np.pi * uniform[..., 1]
    offset = np.stack([radius * np.cos(angle), radius * np.sin(angle), np.zeros_like(angle)], -1)
    return np.asarray(layout_of(scenario).devices + offset)


def walk(scenario: Scenario, positions: Array, waypoints: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """The positions and waypoints a frame later. A device that reaches its waypoint stays for the rest of the frame."""
    stride = scenario.device_speed * scenario.frame_duration
    distance = np.linalg.norm(waypoints - positions, axis=-1, keepdims=True)
    positions = positions + (waypoints - positions) * (stride / np.maximum(distance, stride))
    return positions, np.where(distance <= stride, draw_waypoints(scenario, rng, len(positions)), waypoints)


def _split_by_surface(scenario: Scenario, channels: Channels) -> list[Channels]:
    ends = np.cumsum([surface.num_elements for surface in scenario.surfaces])
    parts = [
        np.split(link, ends[:-1], axes.index("N") - len(axes)) if "N" in axes else [link] * len(ends)
        for link, axes in zip(links(channels), channels.layout.values(), strict=True)
    ]
    return [from_links(six) for six in zip(*parts, strict=True)]


def _join_surfaces(parts: list[Channels]) -> Channels:
    by_link = zip(zip(*map(links, parts), strict=True), parts[0].layout.values(), strict=True)
    return from_links(
        [np.concatenate(own, axes.index("N") - len(axes)) if "N" in axes else own[0] for own, axes in by_link]
    )


def relocated(scenario: Scenario, channels: Channels, start: Array, end: Array, with_sight: bool = True) -> Channels:
    """The same fading for devices at `end` in place of `start`. An estimate's error has no line of sight."""
    if len(scenario.surfaces) > 1:
        parts = zip(scenario.surfaces, _split_by_surface(scenario, channels), strict=True)
        return _join_surfaces([relocated(surface, part, start, end, with_sight) for surface, part in parts])
    old_layout, new_layout = (layout_of(scenario)._replace(devices=positions) for positions in (start, end))
    old_amplitudes, new_amplitudes = (link_amplitudes(scenario, layout) for layout in (old_layout, new_layout))
    moved = []
    for name, axes in LINK_AXES.items():
        link = getattr(channels, name)
        if "K" in axes and not scenario.is_blocked(name):
            by_device = (*link.shape[:2], *(1,) * (link.ndim - 2))
            fading = link / old_amplitudes[name].reshape(by_device)
            factor = rician_factor_of(scenario, name)
            if with_sight and factor:
                old_sight = line_of_sight(scenario, name, link_offsets(old_layout)[name])
                new_sight = line_of_sight(scenario, name, link_offsets(new_layout)[name])
                fading += math.sqrt(factor / (1 + factor)) * (new_sight - old_sight)
            link = fading * new_amplitudes[name].reshape(by_device)
        moved.append(link)
    return from_links(moved)
