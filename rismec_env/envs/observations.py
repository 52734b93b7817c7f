"""From what is known of a frame to the agent's observation."""

import math
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from rismec_env.envs.frame import Frame
from rismec_env.jit import Array, kernel
from rismec_env.propagation.antennas import combined
from rismec_env.propagation.channels import Channels, from_links, links
from rismec_env.propagation.gains import squared
from rismec_env.propagation.path_loss import LinkScales, link_amplitudes, link_scales
from rismec_env.propagation.steering import steer_channels
from rismec_env.scenario import Scenario
from rismec_env.shapes import link_shapes

OBSERVATION_LIMIT = 1e6


@kernel
def observe_links(
    g_pu: Array, g_pi: Array, g_iu: Array, h_um: Array, h_ui: Array, h_im: Array, direct_scale: Array,
    cascade_scale: Array, shrink: float, sizes: Array, observation: Array,
) -> None:  # fmt: skip
    """Fill the columns that describe the channels. A single row of scales serves every draw."""
    count, devices, elements = g_iu.shape
    links, limit, factor = 2 * devices, np.float32(OBSERVATION_LIMIT), np.float32(1 / shrink)
    for row in range(count):
        network = row % len(direct_scale)
        for link in range(links):
            k = link % devices
            if link < devices:
                direct, first, second = g_pu[row, k], g_pi[row], g_iu[row, k]
            else:
                direct, first, second = h_um[row, k], h_ui[row, k], h_im[row]
            size = math.sqrt(squared(direct))
            turn = (direct.conjugate() * (1 / size) if size > 0 else 1 + 0j) * (1 / cascade_scale[network, link])
            pairs = observation[row, 2 * (links + link * elements) :]
            for n in range(elements):
                cascade = first[n].conjugate() * second[n] * turn
                real = min(max(np.float32(cascade.real), -limit), limit)
                imag = min(max(np.float32(cascade.imag), -limit), limit)
                pairs[2 * n], pairs[2 * n + 1], sizes[n] = (
                    real * factor,
                    imag * factor,
                    np.sqrt(real * real + imag * imag),
                )
            total = np.float32(0)
            for n in range(elements):  # apart, so that the loop above vectorises
                total += sizes[n]
            observation[row, link] = min(size / direct_scale[network, link], OBSERVATION_LIMIT)
            observation[row, links + link] = min(total / max(elements, 1), OBSERVATION_LIMIT)


def cascade_shrink(scenario: Scenario) -> float:
    """What the cascades' entries are further divided by, or their number drowns the magnitudes in a plain MLP.

    It is about N, and a power of two so that it can be undone exactly.
    """
    return float(1 << (max(scenario.num_elements, 1).bit_length() - 1))


class Observer:
    """Builds observations, scaled by constants of the scenario. `RisMecEnv` documents the layout."""

    def __init__(self, scenario: Scenario, battery: bool) -> None:
        self.scenario = scenario
        self.scales, self._shrink = (
            LinkScales(*(scale[None] for scale in link_scales(scenario))),
            cascade_shrink(scenario),
        )
        self._extra = 2 * scenario.num_devices + 1 if battery else 0
        size = 4 * scenario.num_devices * (1 + scenario.num_elements)
        self.links_start = size
        if scenario.has_antennas:
            amplitudes, shapes = link_amplitudes(scenario), link_shapes(scenario.sizes)
            self._link_scales = np.concatenate(
                [np.repeat(amplitudes[name], math.prod(shapes[name]) // amplitudes[name].size) for name in shapes]
            )
            size += 2 * (scenario.beacon_antennas + len(self._link_scales))
        size += self._extra
        self.space = Box(-OBSERVATION_LIMIT, OBSERVATION_LIMIT, (size,), np.float32)

    def could_give(self, observations: Array) -> bool:
        """False for observations that a wrapper has centred: magnitudes are never negative."""
        return bool(np.all(observations[..., : 4 * self.scenario.num_devices] >= 0))

    def observe_channels(self, channels: Channels, scales: LinkScales) -> Array:
        """Rows of observations, with only the channels' columns filled in."""
        observation = np.empty((len(channels), *self.space.shape), np.float32)
        work: Any = *scales, self._shrink, np.empty(self.scenario.num_elements, np.float32), observation
        observe_links(*links(channels), *work)
        return observation

    def _observe_antennas(self, channels: Channels) -> Array:
        """The single-antenna links under an even steering, that steering's beam, and the six links in full."""
        phases, beam = steer_channels(self.scenario, channels, np.ones(1))
        observation = self.observe_channels(combined(self.scenario, channels, phases, beam).as_channels(), self.scales)
        entries = np.hstack([link.reshape(len(channels), -1) for link in links(channels)]) / self._link_scales
        pairs = np.hstack([beam, entries]).view(float)  # type: ignore[list-item]
        observation[:, self.links_start :][:, : pairs.shape[1]] = np.clip(pairs, -OBSERVATION_LIMIT, OBSERVATION_LIMIT)
        return observation

    def channels_in(self, observations: Array) -> Channels:
        """The channels behind observations with antennas."""
        start, shapes = self.links_start + 2 * self.scenario.beacon_antennas, link_shapes(self.scenario.sizes).values()
        entries = (
            observations[:, start:][:, : 2 * len(self._link_scales)].astype(float, order="C").view(complex)
            * self._link_scales
        )
        parts = np.split(entries, np.cumsum([math.prod(shape) for shape in shapes])[:-1], axis=1)
        return from_links(
            [part.reshape(len(entries), *shape).copy() for part, shape in zip(parts, shapes, strict=True)]
        )

    def observe(self, frame: Frame) -> Array:
        if self.scenario.has_antennas:
            observation = self._observe_antennas(frame.channels)
        else:
            observation = self.observe_channels(frame.channels, self.scales)
        if self._extra and frame.initial_energy is not None and frame.min_bits is not None:
            scenario, usual = self.scenario, self.scenario.per_device("min_bits")
            charge = frame.initial_energy / scenario.per_device("battery_capacity")
            demand = frame.min_bits / np.where(usual > 0, usual, 1.0)
            observation[:, -self._extra : -1] = np.concatenate([charge, demand], axis=1)
            observation[:, -1] = 1 - frame.number / scenario.num_frames
        return observation
