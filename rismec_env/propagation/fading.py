"""Fading: where channel draws come from."""

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from rismec_env.arrays import Array
from rismec_env.errors import InputError
from rismec_env.propagation.channels import Channels, as_batch, named_links, require_fit
from rismec_env.propagation.path_loss import Layout, layout_of, link_amplitudes, link_offsets
from rismec_env.scenario import Scenario
from rismec_env.sizes import DIRECT_LINKS, axes_for, bytes_per_draw, link_shapes, plain, require_count, require_fits

if TYPE_CHECKING:
    import torch

Randomness: TypeAlias = "np.random.Generator | torch.Generator | int"


@dataclass(frozen=True)
class Fading:
    """Gaussian links, laid end to end: each entry's mean, and the deviation of its real and imaginary part."""

    mean: Array
    deviation: Array
    shapes: Mapping[str, tuple[int, ...]]  # of each link, for one draw

    @cached_property
    def _spans(self) -> list[tuple[str, int, int, tuple[int, ...]]]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()]).tolist()
        return list(zip(self.shapes, [0, *ends], ends, self.shapes.values(), strict=False))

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
            for _, start, end, _ in self._spans:
                block[count * start : count * end].reshape(count, end - start)[:] = rows[:, start:end]
        return named_links(
            {name: block[count * start : count * end].reshape(count, *shape) for name, start, end, shape in self._spans}
        )

    def draw_tensors(self, generator: "torch.Generator", count: int) -> Channels:
        """`draw` on the generator's device, in torch's default precision."""
        import torch

        rows = torch.view_as_complex(
            torch.randn(count, len(self.mean), 2, generator=generator, device=generator.device)
        )
        rows = rows * rows.real.new_tensor(self.deviation) + rows.new_tensor(self.mean)
        return named_links({name: rows[:, start:end].reshape(count, *shape) for name, start, end, shape in self._spans})  # type: ignore[misc]

    def follow(self, previous: Channels, correlation: float, rng: np.random.Generator) -> Channels:
        """One Gauss–Markov step, which leaves the distribution as it is."""
        fresh = math.sqrt(1 - correlation**2)
        change = Fading((1 - correlation) * self.mean, fresh * self.deviation, self.shapes)
        return add(change.draw(rng, len(previous)), previous, correlation)


def add(first: Channels, second: Channels, weight: float = 1.0) -> Channels:
    return named_links({name: link + weight * vars(second)[name] for name, link in vars(first).items()})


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


def rician_factor_of(scenario: Scenario, name: str, usual: Array | None = None) -> float | Array:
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
    channels = _unit_fading(tuple(link_shapes(scenario.sizes).items())).draw(rng, len(factors))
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
def _unit_fading(shapes: tuple[tuple[str, tuple[int, ...]], ...]) -> Fading:
    size = sum(math.prod(shape) for _, shape in shapes)
    return Fading(np.zeros(size, complex), np.full(size, math.sqrt(0.5)), dict(shapes))


@lru_cache(maxsize=16)
def fading_of(scenario: Scenario) -> tuple[Fading, Fading]:
    """The known and the unknown part of the channels. The line of sight is always known."""
    by_surface = [_means_and_deviations(surface) for surface in scenario.surfaces]
    parts = []
    for name, axes in axes_for(scenario.sizes).items():
        own = [links[name] for links in by_surface]
        parts.append(np.concatenate(own, axes.index("N") - len(axes)) if "N" in axes else own[0])
    for link in scenario.further_links.values():
        parts.append(np.array([np.full(link.axes, link.mean), np.sqrt(np.full(link.axes, link.power) / 2)]))
    mean, deviation = np.hstack([part.reshape(2, -1) for part in parts])
    return (
        Fading(mean, deviation.real * math.sqrt(1 - scenario.csi_error), scenario.link_shapes),
        Fading(np.zeros_like(mean), deviation.real * math.sqrt(scenario.csi_error), scenario.link_shapes),
    )


def _means_and_deviations(scenario: Scenario) -> dict[str, Array]:
    """Of each link's entries, as (2, *shape), for a network with one surface."""
    offsets = link_offsets(layout_of(scenario))
    found = {}
    for name, amplitude in link_amplitudes(scenario).items():
        shape = scenario.link_shapes[name]
        size = np.broadcast_to(
            0.0 if scenario.is_blocked(name) else amplitude.reshape(-1, *(1,) * (len(shape) - 1)), shape
        )
        factor = rician_factor_of(scenario, name)
        mean = size * math.sqrt(factor / (1 + factor)) * line_of_sight(scenario, name, offsets[name])
        found[name] = np.array([mean, size / math.sqrt(1 + factor) / math.sqrt(2)])
    return found


def _draw(fading: Fading, rng: Randomness, count: int) -> Channels:
    if isinstance(rng, np.random.Generator):
        return fading.draw(rng, count)
    if isinstance(seed := plain(rng), int):
        if seed < 0:
            raise InputError(f"a seed cannot be negative, as {seed} is")
        return fading.draw(np.random.default_rng(seed), count)
    if "torch" in sys.modules and isinstance(rng, sys.modules["torch"].Generator):
        return fading.draw_tensors(rng, count)
    raise InputError(f"rng must be a numpy Generator, a torch Generator or a seed, not a {type(rng).__name__}")


def draw_channels(scenario: Scenario, rng: Randomness, count: int | None = None) -> Channels:
    """Draw one set of channels, or `count` of them along a leading axis.

    Under `csi_error` the result is the estimate; `draw_true_channels` adds the unknown part. A
    `torch.Generator` gives tensors on its device.
    """
    draws = 1 if count is None else require_count("count", count, least=0)
    require_fits(f"{draws:,} draws", draws * bytes_per_draw(scenario.sizes))
    channels = _draw(fading_of(scenario)[0], rng, draws)
    return channels[0] if count is None else channels


def draw_true_channels(scenario: Scenario, estimate: Channels, rng: Randomness) -> Channels:
    """The estimate plus an independent error with the share `csi_error` of each link's fading power."""
    require_fit(scenario, estimate)
    if scenario.csi_error == 0:
        return estimate
    error = _draw(fading_of(scenario)[1], rng, len(as_batch(estimate)))
    return named_links(
        {name: vars(estimate)[name] + link.reshape(vars(estimate)[name].shape) for name, link in vars(error).items()}
    )
