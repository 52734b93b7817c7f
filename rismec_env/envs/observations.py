"""From what is known of a frame to the agent's observation."""

import itertools
import math

import numpy as np
from gymnasium.spaces import Box, Space

from rismec_env.arrays import Array
from rismec_env.envs.episode_kinds import ONE_FRAME
from rismec_env.envs.episode_kinds.kind import EpisodeKind
from rismec_env.envs.frame import Frame
from rismec_env.errors import InputError
from rismec_env.jit import kernel
from rismec_env.propagation.antennas import combined
from rismec_env.propagation.channels import Channels, from_links, links
from rismec_env.propagation.gains import squared
from rismec_env.propagation.path_loss import LinkScales, link_amplitudes, link_scales
from rismec_env.propagation.steering import steer_channels
from rismec_env.scenario import Scenario
from rismec_env.sizes import link_shapes

OBSERVATION_LIMIT = 1e6


@kernel
def observe_links(
    g_pu: Array, g_pi: Array, g_iu: Array, h_um: Array, h_ui: Array, h_im: Array, direct_scale: Array,
    cascade_scale: Array, shrink: float, sizes: Array, observation: Array,
) -> None:  # fmt: skip
    """Fill the columns that describe the channels. A single row of scales serves every draw."""
    count, devices, elements = g_iu.shape
    links = 2 * devices
    limit = np.float32(OBSERVATION_LIMIT)
    factor = np.float32(1 / shrink)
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
                pairs[2 * n] = real * factor
                pairs[2 * n + 1] = imag * factor
                sizes[n] = np.sqrt(real * real + imag * imag)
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


def observation_parts(space: Space[Array]) -> dict[str, slice]:
    """The named parts of an env's observations, with their slices of the last axis.

    >>> import gymnasium
    >>> observation_parts(gymnasium.make("rismec_env:RisMec-v0").observation_space)
    {'direct': slice(0, 8, None), 'cascade_mean': slice(8, 16, None), 'cascades': slice(16, 336, None)}
    """
    if not hasattr(space, "parts"):
        raise InputError("this space has no named parts: it is not a rismec env's own, or a wrapper has replaced it")
    return dict(space.parts)


def space_of_parts(sizes: dict[str, int]) -> Box:
    """The observation space of these parts, end to end."""
    ends = list(itertools.accumulate(sizes.values()))
    space = Box(-OBSERVATION_LIMIT, OBSERVATION_LIMIT, (ends[-1],), np.float32)
    # The space carries the parts, because it is all that a user's network is built from.
    vars(space)["parts"] = {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}
    return space


class Observer:
    """Builds observations, scaled by constants of the scenario. `RisMecEnv` documents the parts."""

    def __init__(self, scenario: Scenario, kind: EpisodeKind = ONE_FRAME) -> None:
        self.scenario = scenario
        self.kind = kind
        self.scales = LinkScales(*(scale[None] for scale in link_scales(scenario)))
        self._shrink = cascade_shrink(scenario)
        if scenario.has_antennas:
            self._entry_scales = _entry_scales(scenario)
        link_count = 2 * scenario.num_devices
        sizes = {"direct": link_count, "cascade_mean": link_count, "cascades": 2 * link_count * scenario.num_elements}
        self.lay_out(sizes | self._further_sizes())

    def lay_out(self, sizes: dict[str, int]) -> None:
        self.space = space_of_parts(sizes)
        self.parts = observation_parts(self.space)

    def _further_sizes(self) -> dict[str, int]:
        """The parts after the single-antenna links."""
        sizes = {}
        if self.scenario.has_antennas:
            sizes = {"beam": 2 * self.scenario.beacon_antennas, "antenna_links": 2 * len(self._entry_scales)}
        return sizes | self.kind.observation_sizes(self.scenario)

    def could_give(self, observations: Array) -> bool:
        """False for observations that a wrapper has centred: magnitudes are never negative."""
        return all(np.all(observations[..., self.parts[name]] >= 0) for name in ("direct", "cascade_mean"))

    def observe(self, frame: Frame) -> Array:
        if self.scenario.has_antennas:
            observation = self._observe_antennas(frame.channels)
        else:
            observation = self.observe_channels(frame.channels, self.scales)
        for name, values in self.kind.observe(self.scenario, frame).items():
            observation[:, self.parts[name]] = values
        return observation

    def observe_channels(self, channels: Channels, scales: LinkScales) -> Array:
        """Rows of observations, with only the single-antenna links filled in."""
        observation = np.empty((len(channels), *self.space.shape), np.float32)
        magnitudes = np.empty(self.scenario.num_elements, np.float32)
        g_pu, g_pi, g_iu, h_um, h_ui, h_im = links(channels)
        observe_links(g_pu, g_pi, g_iu, h_um, h_ui, h_im, *scales, self._shrink, magnitudes, observation)
        return observation

    def _observe_antennas(self, channels: Channels) -> Array:
        """The single-antenna links under an even steering, that steering's beam, and the six links in full."""
        phases, beam = steer_channels(self.scenario, channels, np.ones(1))
        observation = self.observe_channels(combined(self.scenario, channels, phases, beam).as_channels(), self.scales)
        entries = np.hstack([link.reshape(len(channels), -1) for link in links(channels)]) / self._entry_scales
        for name, values in (("beam", beam), ("antenna_links", entries)):
            pairs = np.ascontiguousarray(values, complex).view(float)
            observation[:, self.parts[name]] = np.clip(pairs, -OBSERVATION_LIMIT, OBSERVATION_LIMIT)
        return observation

    def channels_in(self, observations: Array) -> Channels:
        """The channels behind observations with antennas."""
        pairs = observations[:, self.parts["antenna_links"]].astype(float, order="C")
        entries = pairs.view(complex) * self._entry_scales
        shapes = link_shapes(self.scenario.sizes).values()
        parts = np.split(entries, np.cumsum([math.prod(shape) for shape in shapes])[:-1], axis=1)
        return from_links(
            [part.reshape(len(entries), *shape).copy() for part, shape in zip(parts, shapes, strict=True)]
        )


def _entry_scales(scenario: Scenario) -> Array:
    """The root mean square of every entry of the six links, end to end."""
    amplitudes = link_amplitudes(scenario)
    shapes = link_shapes(scenario.sizes)
    return np.concatenate(
        [np.repeat(amplitudes[name], math.prod(shape) // amplitudes[name].size) for name, shape in shapes.items()]
    )
