"""The six complex links of one draw or of many."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import EllipsisType
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import ArrayLike

from rismec_env.arrays import Array, array_like, is_tensor, namespace
from rismec_env.errors import InputError
from rismec_env.fields import add_fields
from rismec_env.files.channel_file import read_links, write_links
from rismec_env.files.channel_flags import AxesLike, LinksLike
from rismec_env.files.members import naming_file
from rismec_env.propagation.path_loss import check_path_loss
from rismec_env.scenario import Scenario
from rismec_env.sizes import (
    ANTENNA_AXES,
    ANTENNAS,
    LINK_AXES,
    MAX_DEVICES,
    MAX_ELEMENTS,
    Sizes,
    axes_for,
    link_shapes,
    require_count,
)

if TYPE_CHECKING:
    import torch

MAX_MAGNITUDE = 1e30  # so that the products of gains, squared, stay finite
_AxisIndex = int | np.integer | slice | Sequence[int] | Array | EllipsisType | None


@dataclass(frozen=True, eq=False, init=False)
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
    The further links of a `Model` are given by name, and become fields too. The arrays may be torch tensors.
    """

    g_pu: Array
    g_pi: Array
    g_iu: Array
    h_um: Array
    h_ui: Array
    h_im: Array

    def __init__(
        self,
        g_pu: ArrayLike,
        g_pi: ArrayLike,
        g_iu: ArrayLike,
        h_um: ArrayLike,
        h_ui: ArrayLike,
        h_im: ArrayLike,
        **further: ArrayLike,
    ) -> None:
        vars(self).update(g_pu=g_pu, g_pi=g_pi, g_iu=g_iu, h_um=h_um, h_ui=h_ui, h_im=h_im, **further)
        add_fields(self, Channels, tuple(further))
        tensor = next(filter(is_tensor, vars(self).values()), None)
        for name in vars(self):
            if tensor is not None:  # no search for a NaN, which would wait for a GPU
                object.__setattr__(self, name, array_like(getattr(self, name), tensor + 0j))
                continue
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
        if further := further_links(self):
            raise InputError(f"a channel file holds the paper's six links, and would lose {', '.join(further)}")
        write_links(vars(as_batch(self)), bool(self.batch_shape), path, mat_version)

    def to(self, device: torch.device | str = "cpu", dtype: torch.dtype | None = None) -> Channels:
        """The same draws as torch tensors. `dtype` is `torch.float32`, torch's default, or `torch.float64`."""
        import torch

        precision = (dtype or torch.get_default_dtype()).to_complex()
        tensors = {name: torch.as_tensor(link, dtype=precision, device=device) for name, link in vars(self).items()}
        return named_links(cast(dict[str, Array], tensors))

    @property
    def layout(self) -> dict[str, str]:
        """Each link's axes within one draw. Only with antennas does g_pu have as many as g_iu."""
        return ANTENNA_AXES if self.g_pu.ndim == self.g_iu.ndim >= 3 else LINK_AXES

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes: () for one draw."""
        return tuple(self.g_pu.shape[: -len(self.layout["g_pu"])])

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
        return math.prod(self.g_pu.shape) > 0

    def __getitem__(self, index: _AxisIndex | tuple[_AxisIndex, ...]) -> Channels:
        if len(self.batch_shape) == 1 and not isinstance(index, tuple):
            return named_links({name: _rows_of(link, index) for name, link in vars(self).items()})
        rows = np.arange(np.prod(self.batch_shape, dtype=int)).reshape(self.batch_shape)[index]
        return as_batch(self)[rows]

    def __iter__(self) -> Iterator[Channels]:
        return (self[index] for index in range(len(self)))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Channels) or vars(self).keys() != vars(other).keys():
            return False
        return all(np.array_equal(link, vars(other)[name]) for name, link in vars(self).items())

    def __reduce__(self) -> tuple[object, ...]:
        return named_links, (vars(self),)


def _rows_of(link: Array, index: _AxisIndex) -> Array:
    rows: Array = link[index]
    return np.ascontiguousarray(rows) if type(rows) is np.ndarray else rows


def links(channels: Channels) -> tuple[Array, Array, Array, Array, Array, Array]:
    """The six arrays, in the order of `LINK_AXES`."""
    return channels.g_pu, channels.g_pi, channels.g_iu, channels.h_um, channels.h_ui, channels.h_im


def from_links(arrays: Sequence[Array]) -> Channels:
    """Wrap arrays that are known to be valid, without the cost of checking them."""
    channels = object.__new__(Channels)
    channels.__dict__.update(zip(LINK_AXES, arrays, strict=True))
    return channels


def named_links(arrays: Mapping[str, Array]) -> Channels:
    """`from_links` for the six links and then any further ones, by their names."""
    channels = object.__new__(Channels)
    vars(channels).update(arrays)
    add_fields(channels, Channels, tuple(arrays)[len(LINK_AXES) :])
    return channels


def further_links(channels: Channels) -> dict[str, Array]:
    """Those that a model adds."""
    return {name: link for name, link in vars(channels).items() if name not in LINK_AXES}


def broadcast_draws(channels: Channels, shape: tuple[int, ...]) -> Channels:
    """The draws repeated to fill the leading axes `shape`, and then laid along one axis."""
    xp = namespace(channels.g_pu)
    depth = len(channels.batch_shape)

    def rows(link: Array) -> Array:
        own = tuple(link.shape[depth:])
        laid_out: Array = xp.reshape(xp.broadcast_to(link, shape + own), (math.prod(shape), *own))
        return laid_out

    return named_links({name: rows(link) for name, link in vars(channels).items()})


def as_batch(channels: Channels) -> Channels:
    """The same draws along exactly one leading axis."""
    depth = len(channels.batch_shape)
    if depth == 1:
        return channels
    count = math.prod(channels.batch_shape)
    return named_links({name: link.reshape(count, *link.shape[depth:]) for name, link in vars(channels).items()})


def concatenate(batches: Sequence[Channels]) -> Channels:
    """Join draws along one leading axis."""
    parts = [vars(as_batch(batch)) for batch in batches]
    return named_links({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})


def first_elements(channels: Channels, smaller: Scenario) -> Channels:
    """The same draws, for a scenario with a smaller RIS."""
    shapes = smaller.link_shapes
    return named_links({name: link[..., *map(slice, shapes[name])].copy() for name, link in vars(channels).items()})


def without_surface(channels: Channels) -> Channels:
    """The same draws with the RIS taken away."""
    return named_links(vars(channels) | {name: np.zeros_like(getattr(channels, name)) for name in ("g_pi", "h_im")})


def require_fit(scenario: Scenario, channels: Channels) -> None:
    """Raise unless the channels have the scenario's K and N."""
    if not hasattr(scenario, "sizes"):
        raise InputError(f"scenario must be a Scenario, not a {type(scenario).__name__}: Scenario.load reads one")
    if not isinstance(channels, Channels):
        raise InputError(f"channels must be a Channels, not a {type(channels).__name__}")
    if not scenario.has_papers_model:
        _require_further_links(scenario, channels)
    if (sizes := channels.sizes) == scenario.sizes:
        return
    for axis, name in ANTENNAS.items():
        if sizes[axis] != scenario.sizes[axis]:
            raise InputError(f"the channels have {name} = {sizes[axis]}, but the scenario has {scenario.sizes[axis]}")
    raise InputError(
        f"the channels have {channels.num_devices} devices and {channels.num_elements} elements, but the "
        f"scenario has {scenario.num_devices} device_positions and num_elements = {scenario.num_elements}"
    )


def _require_further_links(scenario: Scenario, channels: Channels) -> None:
    for name in scenario.further_links:
        if name not in vars(channels):
            raise InputError(
                f"the channels lack {name}, a link of the model: draw them with this scenario, or give "
                f"Channels(..., {name}=...). A channel file holds only the paper's six links"
            )
        expected = (*channels.batch_shape, *scenario.link_shapes[name])
        if (found := tuple(vars(channels)[name].shape)) != expected:
            raise InputError(f"{name} has shape {found}, but the model calls for {expected}")
