"""Path loss and fading: where channel draws come from."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rismec_env.channels import Channels, as_batch, bytes_per_draw, from_links, links, require_fit
from rismec_env.errors import InputError, warn
from rismec_env.jit import Array
from rismec_env.kernels.draws import draw_links, shape_links
from rismec_env.limits import plain, require_count, require_fits
from rismec_env.scenario import Scenario, in_space

# Below this many values, handing a generator to compiled code costs more than it saves.
_COMPILED_FROM = 2048
_FAR_DECIBELS = 20


def link_amplitudes(scenario: Scenario) -> dict[str, Array]:
    """Each link's root mean square gain, d^(−exponent/2): one value, or one for each device."""
    beacon, server = in_space(scenario.beacon_position), in_space(scenario.server_position)
    ris, devices = in_space(scenario.ris_position), np.array([in_space(p) for p in scenario.device_positions])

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


def check_path_loss(scenario: Scenario, channels: Channels) -> None:
    """Warn of a user's channels whose mean powers are far from those of the scenario's positions."""
    sample, offsets = as_batch(channels)[:2000], []
    for name, amplitude in link_amplitudes(scenario).items():
        link = getattr(sample, name)
        if not link.any():  # a blocked link, or no surface
            continue
        relative = np.abs(link) / (amplitude[:, None] if link.ndim == 3 else amplitude)
        decibels = 10 * math.log10(max(np.mean(relative**2), 1e-300))
        # A few values can all be in a deep fade.
        if not -_FAR_DECIBELS * (1 if link.size >= 8 else 2) < decibels < _FAR_DECIBELS:
            offsets.append(f"{name} {decibels:+.0f} dB")
    if offsets:
        warn(
            f"the channels' mean powers are far from what the scenario's positions give ({', '.join(offsets)}): "
            "gains must be amplitudes with path loss included, and the positions should be near the truth"
        )


@dataclass(frozen=True)
class Fading:
    """Gaussian links, laid end to end: each entry's mean, and the deviation of its real and imaginary part."""

    mean: Array
    deviation: Array
    devices: int
    elements: int

    def draw(self, rng: np.random.Generator, count: int) -> Channels:
        """Draws are taken one after another, so the first ones do not depend on `count`."""
        shape = self.deviation, self.mean, self.devices, self.elements
        if count * len(self.mean) >= _COMPILED_FROM:
            return from_links(draw_links(rng, count, *shape))
        return from_links(shape_links(rng.standard_normal((count, 2 * len(self.mean))), *shape))

    def follow(self, previous: Channels, correlation: float, rng: np.random.Generator) -> Channels:
        """One Gauss–Markov step, which leaves the distribution as it is."""
        fresh = math.sqrt(1 - correlation**2)
        change = Fading((1 - correlation) * self.mean, fresh * self.deviation, self.devices, self.elements)
        return add(change.draw(rng, len(previous)), previous, correlation)


def add(first: Channels, second: Channels, weight: float = 1.0) -> Channels:
    return from_links([a + weight * b for a, b in zip(links(first), links(second), strict=True)])


@lru_cache(maxsize=16)
def fading_of(scenario: Scenario) -> tuple[Fading, Fading]:
    """The known and the unknown part of the channels. The line of sight is always known."""
    devices, elements = scenario.num_devices, scenario.num_elements
    factor = scenario.rician_factor
    far_ends = {"g_pi": scenario.beacon_position, "h_im": scenario.server_position}
    means, deviations = [], []
    for name, amplitude in link_amplitudes(scenario).items():
        size = amplitude if name in ("g_pu", "h_um") else np.repeat(amplitude, elements)
        mean = np.zeros(len(size), complex)
        if name in far_ends:
            # A half-wavelength linear array along the x axis.
            offset = in_space(far_ends[name]) - in_space(scenario.ris_position)
            angles = np.pi * np.arange(elements) * offset[0] / np.linalg.norm(offset)
            mean = size * math.sqrt(factor / (1 + factor)) * np.exp(1j * angles)
            size = size / math.sqrt(1 + factor)
        means.append(mean)
        deviations.append(size / math.sqrt(2))
    mean, deviation = np.concatenate(means), np.concatenate(deviations)
    return (
        Fading(mean, deviation * math.sqrt(1 - scenario.csi_error), devices, elements),
        Fading(np.zeros_like(mean), deviation * math.sqrt(scenario.csi_error), devices, elements),
    )


def _generator(rng: np.random.Generator | int) -> np.random.Generator:
    if isinstance(rng, np.random.Generator):
        return rng
    if isinstance(seed := plain(rng), int):
        if seed < 0:
            raise InputError(f"a seed cannot be negative, as {seed} is")
        return np.random.default_rng(seed)
    raise InputError(f"rng must be a numpy Generator or a seed, not a {type(rng).__name__}")


def draw_channels(scenario: Scenario, rng: np.random.Generator | int, count: int | None = None) -> Channels:
    """Draw one set of channels, or `count` of them along a leading axis.

    Under `csi_error` the result is the estimate; `draw_true_channels` adds the unknown part.
    """
    draws = 1 if count is None else require_count("count", count, least=0)
    require_fits(f"{draws:,} draws", draws * bytes_per_draw(scenario.num_devices, scenario.num_elements))
    channels = fading_of(scenario)[0].draw(_generator(rng), draws)
    return channels[0] if count is None else channels


def draw_true_channels(scenario: Scenario, estimate: Channels, rng: np.random.Generator | int) -> Channels:
    """The estimate plus an independent error with the share `csi_error` of each link's fading power."""
    require_fit(scenario, estimate)
    if scenario.csi_error == 0:
        return estimate
    error = fading_of(scenario)[1].draw(_generator(rng), len(as_batch(estimate)))
    return from_links([a + b.reshape(a.shape) for a, b in zip(links(estimate), links(error), strict=True)])
