"""The six complex links of one draw or of many."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from types import EllipsisType

import numpy as np

from rismec_env.errors import InputError
from rismec_env.files.channel_file import read_links, write_links
from rismec_env.files.channel_flags import AxesLike, LinksLike
from rismec_env.files.members import naming_file
from rismec_env.jit import Array
from rismec_env.limits import MAX_DEVICES, MAX_ELEMENTS, require_count
from rismec_env.propagation.path_loss import check_path_loss
from rismec_env.scenario import Scenario
from rismec_env.shapes import ANTENNA_AXES, ANTENNAS, LINK_AXES, Sizes, axes_for, link_shapes

MAX_MAGNITUDE = 1e30  # so that the products of gains, squared, stay finite
_AxisIndex = int | np.integer | slice | Sequence[int] | Array | EllipsisType | None


@dataclass(frozen=True, eq=False)
class Channels:
    """Complex amplitude gains, path loss included. Leading axes count draws.

    | field  | link            | shape       | with antennas  |
    | ------ | --------------- | ----------- | -------------- |
    | `g_pu` | beacon → device | (..., K)    | (..., K, A, L) |
    | `g_pi` | beacon → RIS    | (..., N)    | (..., N, L)    |
    | `g_iu` | RIS → device    | (..., K, N) | (..., K, N, A) |
    | `h_um` | device → server | (..., K)    | (..., K, M, A) |
    | `h_ui` | device → RIS    | (..., K, N) | (..., K, N, A) |
    | `h_im` | RIS → server    | (..., N)    | (..., N, M)    |

    The beacon has L antennas, the server M and each device A. If all three are 1, those axes are dropped.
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
            is_finite = np.abs(link) < MAX_MAGNITUDE
            if not is_finite.all():
                place = np.argwhere(~is_finite)[0]
                raise InputError(f"{name}{place.tolist()} is {link[tuple(place)]}, not a finite gain")
            object.__setattr__(self, name, link)
        layout = self.layout
        sizes = self.sizes
        for name, axes in layout.items():
            expected = (*self.batch_shape, *(sizes[axis] for axis in axes))
            found = getattr(self, name).shape
            if found != expected or 0 in (sizes[axis] for axis in ANTENNAS):
                raise InputError(f"{name} has shape {found}, but g_pu and g_pi call for {expected}")
        if layout is not axes_for(sizes):
            batch = self.batch_shape
            vars(self).update(
                {name: vars(self)[name].reshape(*batch, *shape) for name, shape in link_shapes(sizes).items()}
            )

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        scenario: Scenario | None = None,
        *,
        axes: AxesLike = None,
        links: LinksLike = None,
    ) -> Channels:
        """Read a `.npz`, `.mat`, `.h5`, `.csv` or `.npy` file, or a folder of them, and check it against a `scenario`.

        `axes` gives the order of g_iu's axes, such as "device,element,draw", where shapes leave it open. `links` says
        where a link is, as in {"h_im": "G", "g_iu": "conj(result.Hr)", "h_um": 0}. See docs/channel-files.md.
        """
        with naming_file(path):
            channels = cls(**read_links(path, scenario.sizes if scenario else None, axes, links))
            require_count("the number of devices", channels.num_devices, most=MAX_DEVICES)
            require_count("the number of elements", channels.num_elements, least=0, most=MAX_ELEMENTS)
            require_count("the number of draws", len(as_batch(channels)))
            if scenario is not None:
                require_fit(scenario, channels)
                check_path_loss(scenario, vars(as_batch(channels)))
        return channels

    def save(self, path: str | os.PathLike[str], *, mat_version: str = "5") -> None:
        """Write a `.npz`, `.mat` (`mat_version` "5" or "7.3"), `.h5` or `.csv` file, atomically."""
        if len(self.batch_shape) > 1:
            raise InputError(f"a channel file has one draw axis, but these channels have the axes {self.batch_shape}")
        write_links(vars(as_batch(self)), bool(self.batch_shape), path, mat_version)

    @property
    def layout(self) -> dict[str, str]:
        """Each link's axes within one draw. Only with antennas does g_pu have as many as g_iu."""
        return ANTENNA_AXES if self.g_pu.ndim == self.g_iu.ndim >= 3 else LINK_AXES

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes: () for one draw."""
        return self.g_pu.shape[: -len(self.layout["g_pu"])]

    @property
    def sizes(self) -> Sizes:
        """The length of each axis, by its letter."""
        if self.layout is LINK_AXES:
            return {"K": self.g_pu.shape[-1], "N": self.g_pi.shape[-1], "L": 1, "M": 1, "A": 1}
        devices, antennas, beacon = self.g_pu.shape[-3:]
        elements = self.g_pi.shape[-2:][0]
        return {"K": devices, "N": elements, "L": beacon, "M": self.h_im.shape[-1], "A": antennas}

    @property
    def num_devices(self) -> int:
        return self.sizes["K"]

    @property
    def num_elements(self) -> int:
        return self.sizes["N"]

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("these channels are one draw, with no draw axis")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return self.g_pu.size > 0

    def __getitem__(self, index: _AxisIndex | tuple[_AxisIndex, ...]) -> Channels:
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
    depth = len(channels.batch_shape)
    if depth == 1:
        return channels
    count = math.prod(channels.batch_shape)
    return from_links([link.reshape(count, *link.shape[depth:]) for link in links(channels)])


def concatenate(batches: Sequence[Channels]) -> Channels:
    """Join draws along one leading axis."""
    parts = [links(as_batch(batch)) for batch in batches]
    return from_links([np.concatenate(link) for link in zip(*parts, strict=True)])


def first_elements(channels: Channels, count: int) -> Channels:
    """The same draws with a smaller RIS."""
    pairs = zip(links(channels), channels.layout.values(), strict=True)
    return from_links(
        [link.take(range(count), axes.index("N") - len(axes)) if "N" in axes else link for link, axes in pairs]
    )


def without_surface(channels: Channels) -> Channels:
    """The same draws with the RIS taken away."""
    pairs = zip(links(channels), LINK_AXES.values(), strict=True)
    return from_links([np.zeros_like(link) if axes == "N" else link for link, axes in pairs])


def require_fit(scenario: Scenario, channels: Channels) -> None:
    """Raise unless the channels have the scenario's K and N."""
    if not hasattr(scenario, "sizes"):
        raise InputError(f"scenario must be a Scenario, not a {type(scenario).__name__}: Scenario.load reads one")
    if not isinstance(channels, Channels):
        raise InputError(f"channels must be a Channels, not a {type(channels).__name__}")
    if (sizes := channels.sizes) == scenario.sizes:
        return
    for axis, name in ANTENNAS.items():
        if sizes[axis] != scenario.sizes[axis]:
            raise InputError(f"the channels have {name} = {sizes[axis]}, but the scenario has {scenario.sizes[axis]}")
    raise InputError(
        f"the channels have {channels.num_devices} devices and {channels.num_elements} elements, but the "
        f"scenario has {scenario.num_devices} device_positions and num_elements = {scenario.num_elements}"
    )
