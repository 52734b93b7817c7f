"""Fading: where channel draws come from."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from rismec_env.errors import InputError
from rismec_env.jit import Array, Values
from rismec_env.limits import plain, require_count, require_fits
from rismec_env.propagation.channels import Channels, as_batch, from_links, links, require_fit
from rismec_env.propagation.path_loss import Layout, layout_of, link_amplitudes, link_offsets
from rismec_env.scenario import Scenario
from rismec_env.shapes import DIRECT_LINKS, axes_for, bytes_per_draw, link_shapes


@dataclass(frozen=True)
class Fading:
    """Gaussian links, laid end to end: each entry's mean, and the deviation of its real and imaginary part."""

    mean: Array
    deviation: Array
    shapes: tuple[tuple[int, ...], ...]  # of the six links, for one draw

    @cached_property
    def _spans(self) -> list[tuple[int, int, tuple[int, ...]]]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes]).tolist()
        return list(zip([0, *ends], ends, self.shapes, strict=False))

    def draw(self, rng: np.random.Generator, count: int) -> Channels:
        """Draws are taken one after another, so the first ones do not depend on `count`."""
        size = len(self.mean)
        rows = rng.standard_normal((count, 2 * size)).view(complex)
        rows *= self.deviation
        rows += self.mean
        if count == 1:
            block = rows[0]
        else:
            # One block, which the allocator reuses from step to step. Six would be paged in anew each time.
            block = np.empty(count * size, complex)
            for start, end, _ in self._spans:
                block[count * start : count * end].reshape(count, end - start)[:] = rows[:, start:end]
        return from_links(
            [block[count * start : count * end].reshape(count, *shape) for start, end, shape in self._spans]
        )

    def follow(self, previous: Channels, correlation: float, rng: np.random.Generator) -> Channels:
        """One Gauss–Markov step, which leaves the distribution as it is."""
        fresh = math.sqrt(1 - correlation**2)
        change = Fading((1 - correlation) * self.mean, fresh * self.deviation, self.shapes)
        return add(change.draw(rng, len(previous)), previous, correlation)


def add(first: Channels, second: Channels, weight: float = 1.0) -> Channels:
    return from_links([a + weight * b for a, b in zip(links(first), links(second), strict=True)])


def line_of_sight(scenario: Scenario, name: str, offset: Array) -> Array:
    """Of half-wavelength arrays, with the link's axes after those of `offset`, which is (..., 3).

    Antennas lie along x, and so do the rows of the RIS, which are stacked along z.
    """
    axes = [axis for axis in axes_for(scenario.sizes)[name] if axis != "K"]
    along, up = offset[..., 0, None], offset[..., 2, None]
    distance = np.linalg.norm(offset, axis=-1)[..., None]
    angles = np.zeros(offset.shape[:-1] + (1,) * len(axes))
    for place, axis in enumerate(axes):
        index = np.arange(scenario.sizes[axis])
        if axis == "N":
            row, column = np.divmod(index, max(scenario.num_elements // scenario.ris_rows, 1))
            angle = np.pi * column * along / distance + np.pi * row * up / distance
        else:
            # An array at the offset's far end looks back along it, and the model conjugates g_pi and h_ui.
            at_near_end = axis == "A" and name in DIRECT_LINKS
            conjugated = name in ("g_pi", "h_ui")
            sign = 1 if at_near_end != conjugated else -1
            angle = sign * np.pi * index * along / distance
        shape = [len(index) if other == place else 1 for other in range(len(axes))]
        angles = angles + angle.reshape(*offset.shape[:-1], *shape)
    return np.exp(1j * angles)


def rician_factor_of(scenario: Scenario, name: str, usual: Array | None = None) -> Values:
    """`usual` takes the place of the scenario's `rician_factor`."""
    own = getattr(scenario, f"rician_{name}")
    if own is not None:
        return own
    if name not in ("g_pi", "h_im"):
        return 0.0
    return scenario.rician_factor if usual is None else usual


def draw_layouts(
    scenario: Scenario, layout: Layout, amplitudes: dict[str, Array], factors: Array, rng: np.random.Generator
) -> Channels:
    """One draw for each of a batch of layouts, with a `rician_factor` for each."""
    channels = _unit_fading(tuple(link_shapes(scenario.sizes).values())).draw(rng, len(factors))
    offsets = link_offsets(layout)
    for name, amplitude in amplitudes.items():
        link = getattr(channels, name)
        factor = np.broadcast_to(rician_factor_of(scenario, name, factors), len(factors))
        if len(rows := np.flatnonzero(factor)):
            sight = line_of_sight(scenario, name, offsets[name][rows]).reshape(len(rows), *link.shape[1:])
            factor = factor[rows].reshape(-1, *(1,) * (link.ndim - 1))
            link[rows] = (link[rows] + np.sqrt(factor) * sight) * (1 + factor) ** -0.5
        parts = link[..., None].view(float)
        parts *= 0.0 if scenario.is_blocked(name) else amplitude.reshape(amplitude.shape + (1,) * (parts.ndim - 2))
    return channels


@lru_cache(maxsize=64)
def _unit_fading(shapes: tuple[tuple[int, ...], ...]) -> Fading:
    size = sum(map(math.prod, shapes))
    return Fading(np.zeros(size, complex), np.full(size, math.sqrt(0.5)), shapes)


@lru_cache(maxsize=16)
def fading_of(scenario: Scenario) -> tuple[Fading, Fading]:
    """The known and the unknown part of the channels. The line of sight is always known."""
    by_link = link_shapes(scenario.sizes)
    offsets = link_offsets(layout_of(scenario))
    means, deviations = [], []
    shapes = tuple(by_link.values())
    for name, amplitude in link_amplitudes(scenario).items():
        size = 0.0 if scenario.is_blocked(name) else amplitude.reshape(-1, *(1,) * (len(by_link[name]) - 1))
        size = np.broadcast_to(size, by_link[name])
        factor = rician_factor_of(scenario, name)
        means.append((size * math.sqrt(factor / (1 + factor)) * line_of_sight(scenario, name, offsets[name])).ravel())
        deviations.append((size / math.sqrt(1 + factor) / math.sqrt(2)).ravel())
    mean, deviation = np.concatenate(means), np.concatenate(deviations)
    return (
        Fading(mean, deviation * math.sqrt(1 - scenario.csi_error), shapes),
        Fading(np.zeros_like(mean), deviation * math.sqrt(scenario.csi_error), shapes),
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
    require_fits(f"{draws:,} draws", draws * bytes_per_draw(scenario.sizes))
    channels = fading_of(scenario)[0].draw(_generator(rng), draws)
    return channels[0] if count is None else channels


def draw_true_channels(scenario: Scenario, estimate: Channels, rng: np.random.Generator | int) -> Channels:
    """The estimate plus an independent error with the share `csi_error` of each link's fading power."""
    require_fit(scenario, estimate)
    if scenario.csi_error == 0:
        return estimate
    error = fading_of(scenario)[1].draw(_generator(rng), len(as_batch(estimate)))
    return from_links([a + b.reshape(a.shape) for a, b in zip(links(estimate), links(error), strict=True)])
