"""The six complex links of one draw or of many."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rismec_env.errors import InputError
from rismec_env.files.channel_file import naming_file, read_links, write_links
from rismec_env.jit import Array
from rismec_env.limits import MAX_DEVICES, MAX_ELEMENTS, require_count
from rismec_env.propagation.path_loss import check_path_loss
from rismec_env.scenario import Scenario
from rismec_env.shapes import LINK_AXES, link_shapes

MAX_MAGNITUDE = 1e30


@dataclass(frozen=True, eq=False)
class Channels:
    """Complex amplitude gains, path loss included. Leading axes count draws.

    | field  | link            | shape       |
    | ------ | --------------- | ----------- |
    | `g_pu` | beacon → device | (..., K)    |
    | `g_pi` | beacon → RIS    | (..., N)    |
    | `g_iu` | RIS → device    | (..., K, N) |
    | `h_um` | device → server | (..., K)    |
    | `h_ui` | device → RIS    | (..., K, N) |
    | `h_im` | RIS → server    | (..., N)    |
    """

    g_pu: Array
    g_pi: Array
    g_iu: Array
    h_um: Array
    h_ui: Array
    h_im: Array

    def __post_init__(self) -> None:
        for name in LINK_AXES:
            try:
                link = np.array(getattr(self, name), dtype=complex, order="C")
            except (TypeError, ValueError) as error:
                raise InputError(f"{name} must be an array of numbers ({error})") from None
            if link.ndim == 0:
                raise InputError(f"{name} must be an array, not a single number")
            for place in np.argwhere(~(np.abs(link) < MAX_MAGNITUDE))[:1]:
                raise InputError(f"{name}{place.tolist()} is {link[tuple(place)]}, not a finite gain")
            object.__setattr__(self, name, link)
        for name, shape in link_shapes({"K": self.num_devices, "N": self.num_elements}).items():
            expected, found = (*self.batch_shape, *shape), getattr(self, name).shape
            if found != expected:
                raise InputError(f"{name} has shape {found}, but g_pu and g_pi call for {expected}")

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], scenario: Scenario | None = None, *, axes: str | None = None
    ) -> Channels:
        """Read a `.npz`, `.mat` or `.csv` file, and check it against `scenario` if one is given.

        `axes` gives the order of g_iu's axes, such as "device,element,draw", where shapes leave it open.
        """
        with naming_file(path):
            channels = cls(**read_links(path, scenario.sizes if scenario else None, axes))
            require_count("the number of devices", channels.num_devices, most=MAX_DEVICES)
            require_count("the number of elements", channels.num_elements, least=0, most=MAX_ELEMENTS)
            require_count("the number of draws", len(as_batch(channels)))
            if scenario is not None:
                require_fit(scenario, channels)
                check_path_loss(scenario, vars(as_batch(channels)))
        return channels

    def save(self, path: str | os.PathLike[str], *, mat_version: str = "5") -> None:
        """Write a `.npz`, `.mat` (`mat_version` "5" or "7.3") or `.csv` file, atomically."""
        if len(self.batch_shape) > 1:
            raise InputError(f"a channel file has one draw axis, but these channels have the axes {self.batch_shape}")
        write_links(vars(as_batch(self)), bool(self.batch_shape), path, mat_version)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes: () for one draw."""
        return self.g_pu.shape[:-1]

    @property
    def num_devices(self) -> int:
        return int(self.g_pu.shape[-1])

    @property
    def num_elements(self) -> int:
        return int(self.g_pi.shape[-1])

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("these channels are one draw, with no draw axis")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return self.g_pu.size > 0

    def __getitem__(self, index: Any) -> Channels:
        if len(self.batch_shape) == 1 and not isinstance(index, tuple):
            return from_links([np.ascontiguousarray(link[index]) for link in links(self)])
        rows = np.arange(np.prod(self.batch_shape, dtype=int)).reshape(self.batch_shape)[index]
        return as_batch(self)[rows]

    def __iter__(self) -> Iterator[Channels]:
        return (self[index] for index in range(len(self)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Channels) and all(map(np.array_equal, links(self), links(other)))


def links(channels: Channels) -> tuple[Array, Array, Array, Array, Array, Array]:
    """The six arrays, in the order of `LINK_AXES`."""
    return channels.g_pu, channels.g_pi, channels.g_iu, channels.h_um, channels.h_ui, channels.h_im


def from_links(arrays: Sequence[Array]) -> Channels:
    """Wrap arrays that are known to be valid, without the cost of checking them."""
    channels = object.__new__(Channels)
    channels.__dict__.update(zip(LINK_AXES, arrays, strict=True))
    return channels


def as_batch(channels: Channels) -> Channels:
    """The same draws along exactly one leading axis."""
    depth = channels.g_pu.ndim - 1
    if depth == 1:
        return channels
    count = channels.g_pu.size // channels.num_devices
    return from_links([link.reshape(count, *link.shape[depth:]) for link in links(channels)])


def concatenate(batches: Sequence[Channels]) -> Channels:
    """Join draws along one leading axis."""
    parts = [links(as_batch(batch)) for batch in batches]
    return from_links([np.concatenate(link) for link in zip(*parts, strict=True)])


def first_elements(channels: Channels, count: int) -> Channels:
    """The same draws with a smaller RIS."""
    pairs = zip(links(channels), LINK_AXES.values(), strict=True)
    return from_links([link[..., :count].copy() if "N" in axes else link for link, axes in pairs])


def without_surface(channels: Channels) -> Channels:
    """The same draws with the RIS taken away."""
    pairs = zip(links(channels), LINK_AXES.values(), strict=True)
    return from_links([np.zeros_like(link) if axes == "N" else link for link, axes in pairs])


def require_fit(scenario: Scenario, channels: Channels) -> None:
    """Raise unless the channels have the scenario's K and N."""
    if not isinstance(channels, Channels):
        raise InputError(f"channels must be a Channels, not a {type(channels).__name__}")
    if channels.g_iu.shape[-2:] != (scenario.num_devices, scenario.num_elements):
        raise InputError(
            f"the channels have {channels.num_devices} devices and {channels.num_elements} elements, but the "
            f"scenario has {scenario.num_devices} device_positions and num_elements = {scenario.num_elements}"
        )
