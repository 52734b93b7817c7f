"""Putting a user's arrays in the order of `Channels`.

A library such as einops needs the order to be known, and a file need not state it. So the order is found from shapes:

1. Every way to name the arrays' axes is tried, with the fewest `Assumptions` first.
2. Of several that fit, those are kept that explain the axes of length 1, and then the shapes of empty links.
3. If exactly one is left, it is used. Otherwise the file is refused, with an order that would settle it.

Two checks can then refuse the result or warn of it, but never change it. An axis that was taken for draws could be
antennas or the two parts of a number. And where K = N, the mean powers may show that h_ui is transposed.

Axes go by letters: D draws, K devices, N elements, R and C a planar surface's rows and columns, L, M and A the
antennas of the beacon, the server and a device, S subcarriers, and Z the real and imaginary parts.
An `Order` is what the user states. A *reading* names one array's axes that are longer than 1. With K = 4 and N = 20,
a g_iu of shape (20, 4, 100) has the one reading "NKD". A `Fit` has the readings of all links.
"""

import itertools
import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from rismec_env.arrays import Array
from rismec_env.errors import InputError, warn
from rismec_env.files.channel_flags import ANY_AXIS, SURFACE_LINKS, Order, Orders, parse_orders
from rismec_env.sizes import (
    ANTENNA_AXES,
    ANTENNAS,
    LINK_AXES,
    MAX_ANTENNAS,
    MAX_DEVICE_ANTENNAS,
    Sizes,
    axes_for,
    bytes_per_draw,
    require_fits,
)

Shape = tuple[int, ...]
_USUAL_ORDER = "DKRCNMALSZ"  # of the axes in our own arrays
_CLEARLY_MORE = 5  # a ratio of variances that fading alone seldom gives
_FURTHER_AXES = {
    "Z": "real and imaginary parts",
    "S": "subcarriers, of which the model has one, counted from 0",
    "SZ": "subcarriers, counted from 0, and real and imaginary parts",
}


class Assumptions(NamedTuple):
    """What a reading may assume."""

    antennas: bool = False
    shared: bool = False  # a link may lack the axis of draws, or of subcarriers
    flattened: bool = False  # one axis of an array may stand for several


class Fit(NamedTuple):
    """Sizes for the axes, and for each link the orders of its long axes that then fit."""

    sizes: dict[str, int]
    readings: dict[str, set[str]]


def _long_axes(shape: Shape) -> Shape:
    """Axes of length 1 say nothing: MATLAB adds and drops them."""
    return tuple(size for size in shape if size != 1)


def _readings_of(shape: Shape, letters: str, sizes: Sizes, order: Order, flattened: bool = False) -> set[str]:
    """The orders of a link's long axes that fit its shape and keep the stated `order`."""
    axes = [axis for axis in letters if sizes[axis] != 1]
    if any(sizes[axis] == 0 for axis in axes):
        return {"".join(axes)} if 0 in shape else set()
    if math.prod(sizes[axis] for axis in axes) != math.prod(shape):
        return set()
    rank = {axis: place for place, choices in enumerate(order) for axis in choices}
    found = set()
    for reading in itertools.permutations(axes):
        lengths = tuple(sizes[axis] for axis in reading)
        ranks = [rank[axis] for axis in reading if axis in rank]
        matches = _flattens_to(lengths, _long_axes(shape)) if flattened else lengths == _long_axes(shape)
        if matches and ranks == sorted(ranks):
            found.add("".join(reading))
    return found


def _flattens_to(lengths: Shape, shape: Shape) -> bool:
    """Whether merging neighbours among `lengths` gives `shape`."""
    return set(itertools.accumulate(shape, int.__mul__)) <= set(itertools.accumulate(lengths, int.__mul__))


class AxisSearch(NamedTuple):
    shapes: dict[str, Shape]  # of the links that are given
    known: Sizes | None  # a scenario's sizes
    orders: Orders
    exact_shapes: bool  # the file's format neither adds nor drops axes of length 1

    @property
    def lead(self) -> str:
        """The link whose order stands for all."""
        return next(name for name in ("g_iu", "h_ui", *self.shapes) if name in self.shapes)

    def letters(self, name: str) -> str:
        """All axes that a link may have, in the order that it ends up in."""
        order = self.orders.of(name)
        axes = "D" + ANTENNA_AXES[name] + "".join(axis for axis in "SZ" if axis in order)
        return axes.replace("N", "RC") if "R" in order else axes

    def fitting(self) -> list[Fit]:
        """The fits with the fewest assumptions. Antennas count as none if the orders name them."""
        named = any(set(axis) <= set(ANTENNAS) for name in self.shapes for axis in self.orders.of(name))
        whole = [Assumptions(antennas, shared) for antennas in (named, True) for shared in (False, True)]
        flat = [Assumptions(named, shared, flattened=True) for shared in (False, True)]
        for assumed in dict.fromkeys(whole + flat):
            if fits := list(self.fits(assumed)):
                for is_likely in (self._has_stated_shapes, self._explains_empty_links):
                    fits = [fit for fit in fits if is_likely(fit.sizes)] or fits
                return fits
        return []

    def fits(self, assumed: Assumptions) -> Iterator[Fit]:
        letters = {name: self.letters(name) for name in self.shapes}

        @cache  # most sizes differ only in axes that this link does not have
        def readings(name: str, *lengths: int) -> set[str]:
            return self._readings(name, dict(zip(letters[name], lengths, strict=True)), assumed)

        for sizes in self._possible_sizes(assumed):
            each = (readings(name, *map(sizes.get, own)) for name, own in letters.items())
            fitting = list(itertools.takewhile(bool, each))
            used = "".join(itertools.chain(*fitting))
            if len(fitting) == len(self.shapes) and all(sizes[axis] == 1 or axis in used for axis in "DS"):
                yield Fit(sizes, dict(zip(self.shapes, fitting, strict=True)))

    def _readings(self, name: str, sizes: Sizes, assumed: Assumptions) -> set[str]:
        order = self.orders.of(name)
        letters = self.letters(name)
        if name in self.orders.own and "D" not in order:
            letters = letters.replace("D", "")
        flattened = assumed.flattened and self._may_be_flat(name)
        for lacking in ("", "D", "S", "DS") if assumed.shared else ("",):
            kept = "".join(axis for axis in letters if axis not in lacking)
            if found := _readings_of(self.shapes[name], kept, sizes, order, flattened):
                return found
        return set()

    def _may_be_flat(self, name: str) -> bool:
        has_antennas = self.known is not None and axes_for(self.known) is ANTENNA_AXES
        return has_antennas or len(LINK_AXES[name]) > 1

    def _possible_sizes(self, assumed: Assumptions) -> Iterator[dict[str, int]]:
        planar = any("R" in self.letters(name) for name in self.shapes)
        letters = "DKLMAS" + ("RC" if planar else "N")
        for values in itertools.product(*(self._lengths(axis, assumed) for axis in letters)):
            sizes = dict(zip(letters, values, strict=True)) | {"Z": 2}
            if planar:
                sizes["N"] = sizes["R"] * sizes["C"]
            if self.known is None or sizes["N"] == self.known["N"]:
                yield sizes

    def _lengths(self, axis: str, assumed: Assumptions) -> list[int]:
        if self.known is not None and axis in self.known:
            return [self.known[axis]]
        holders = [name for name in self.shapes if axis in self.letters(name)]
        if assumed.flattened and axis != "D":
            holders = [name for name in holders if not self._may_be_flat(name)] or holders
        if not holders or (axis in ANTENNAS and not assumed.antennas):
            return [0 if axis == "N" else 1]
        found = [{1, *self.shapes[name]} for name in holders]
        lengths = set.union(*found) if axis in "DS" else set.intersection(*found)
        return sorted(lengths if axis == "N" else lengths - {0})

    def _has_stated_shapes(self, sizes: Sizes) -> bool:
        """A stated order also tells where the axes of length 1 are, and so do the exact shapes of a `Channels`."""
        stated = ({self.lead: self.orders.usual} if self.orders.usual else {}) | self.orders.own
        for name, order in stated.items():
            if name not in self.shapes or ANY_AXIS in order:
                continue
            own = [next((axis for axis in choices if axis in self.letters(name)), "") for choices in order]
            lengths = tuple(sizes[axis] for axis in own if axis)
            shape = self.shapes[name]
            if lengths != shape + (1,) * (len(lengths) - len(shape)):
                return False
        return bool(stated) or (self.exact_shapes and any(self._is_native(sizes, first) for first in ("", "D")))

    def _explains_empty_links(self, sizes: Sizes) -> bool:
        """The links of a surface with no elements may still have their other axes, as in (draws, 0)."""
        empty = {name: shape for name, shape in self.shapes.items() if 0 in shape}
        return all(set(shape) - {0, 1} <= {sizes[axis] for axis in self.letters(name)} for name, shape in empty.items())

    def _is_native(self, sizes: Sizes, first: str) -> bool:
        layout = axes_for(sizes)
        return all(shape == tuple(sizes[axis] for axis in first + layout[name]) for name, shape in self.shapes.items())


def arrange(
    links: dict[str, Array], known: Sizes | None, orders: Orders, exact_shapes: bool, trusted: bool
) -> dict[str, Array]:
    """All six links with `Channels`' own axes. Those that are not given are 0.

    With `exact_shapes`, one draw along a draw axis keeps that axis. `trusted` says that `orders` holds for every link.
    """
    search = AxisSearch({name: link.shape for name, link in links.items()}, known, orders, exact_shapes)
    is_real = not any(np.iscomplexobj(link) and link.imag.any() for link in links.values())
    fits = search.fitting()
    if not fits:
        raise InputError(_misfit(search, is_real))
    if not _is_settled(fits):
        raise InputError(_ambiguity(search, fits))
    (fit,) = fits
    sizes = fit.sizes
    if sizes["D"] > 1 and not any("D" in orders.of(name) for name in links):
        _require_draws(search, fit, is_real)
    if orders.subcarrier is not None and orders.subcarrier >= sizes["S"]:
        raise InputError(f"there is no subcarrier {orders.subcarrier}: the {sizes['S']} here are counted from 0")
    require_fits(
        f"a set of {sizes['D']:,} draws, with its shared and absent links filled in for each,",
        sizes["D"] * bytes_per_draw(sizes),
    )

    arranged = {}
    for name, axes in axes_for(sizes).items():
        shape = [sizes[axis] for axis in axes]
        is_given = name in links and links[name].size
        link = _ordered(links[name], name, search, fit).reshape(-1, *shape) if is_given else np.zeros(())
        batch = np.broadcast_to(link, (sizes["D"], *shape))
        arranged[name] = batch if _is_batched(search, sizes) else batch[0]
    _tell_of_flattening(search, fit)
    if orders.usual and not trusted:
        _check_assumed(arranged, search, sizes)
    return arranged


def _is_batched(search: AxisSearch, sizes: Sizes) -> bool:
    if sizes["D"] > 1:
        return True
    if search.orders.usual:
        return any("D" in search.orders.of(name) for name in search.shapes)
    return search.exact_shapes and len(search.shapes[search.lead]) > len(axes_for(sizes)[search.lead])


def _ordered(array: Array, name: str, search: AxisSearch, fit: Fit) -> Array:
    """A link's long axes in our order, with one subcarrier, as complex numbers."""
    (reading,) = fit.readings[name]
    array = array.reshape([fit.sizes[axis] for axis in reading])
    array = np.transpose(array, [reading.index(axis) for axis in search.letters(name) if axis in reading])
    if "Z" in reading:
        if np.iscomplexobj(array) and array.imag.any():
            raise InputError(f"{name} is complex already, so it has no axis of real and imaginary parts")
        array = array[..., 0] + 1j * array[..., 1]
    return array[..., search.orders.subcarrier] if "S" in reading else array


def _require_draws(search: AxisSearch, fit: Fit, is_real: bool) -> None:
    """No stated order names draws, so the axis that was taken for them may be antennas, or two parts of a number."""
    count = fit.sizes["D"]
    lead_reading = min(fit.readings[search.lead])
    as_draws = _flag(_settling_axes(search, fit))
    if is_real and count == 2 and lead_reading.endswith("D") and "Z" not in search.orders.usual:
        parts = search._replace(orders=search.orders._replace(usual=(*lead_reading[:-1], "Z")))
        if fits := parts.fitting():
            raise InputError(
                f"the links are real, with a last axis of 2. If it holds real and imaginary parts, give "
                f"{_flag(_settling_axes(parts, fits[0]))}. If it counts draws, give {as_draws} (axes= in Python)"
            )
    rival = _as_antennas(search, fit)
    if rival is None:
        return
    settings = " ".join(f"--set {ANTENNAS[axis]}={rival.sizes[axis]}" for axis in ANTENNAS if rival.sizes[axis] > 1)
    as_antennas = f"a scenario that has them: {settings}" if search.known else _flag(_settling_axes(search, rival))
    name = next(name for name, readings in fit.readings.items() if "D" in min(readings))
    message = (
        f"{name} has shape {search.shapes[name]}, and its {count} could be antennas or draws. For antennas, give "
        f"{as_antennas}. For draws, give {as_draws} (axes= in Python)"
    )
    # Fixed links from the beacon and to the server, with fading ones at the devices, are a usual way to store draws.
    if "D" in lead_reading and len(lead_reading) > 2:
        warn(f"{message}. They are read as draws")
    elif "D" not in lead_reading or search.orders.usual:
        raise InputError(message)


def _as_antennas(search: AxisSearch, fit: Fit) -> Fit | None:
    """The reading as one draw of the same devices and elements, with antennas."""
    if any(0 in shape for shape in search.shapes.values()):
        return None
    free = search._replace(known={axis: fit.sizes[axis] for axis in "KN"} | {"D": 1})
    for rival in free.fits(Assumptions(antennas=True)):
        sizes = rival.sizes
        if max(sizes["L"], sizes["M"]) <= MAX_ANTENNAS and sizes["A"] <= MAX_DEVICE_ANTENNAS:
            return rival
    return None


def _tell_of_flattening(search: AxisSearch, fit: Fit) -> None:
    for name, (reading,) in fit.readings.items():
        if _is_flattened(search, fit, name) and (name == search.lead or reading not in fit.readings[search.lead]):
            warn(
                f"{name} is flattened, and is read as {search.orders.words(reading)} with the last of these running "
                "fastest, as in NumPy. MATLAB flattens with the first running fastest: name such axes in reverse"
            )


def _check_assumed(links: dict[str, Array], search: AxisSearch, sizes: Sizes) -> None:
    """Some links may have axes of equal length, where only the lead link's order says which is which."""
    assumed = [
        name
        for name, shape in search.shapes.items()
        if name != search.lead
        and name not in search.orders.own
        and _long_axes(shape)
        and len(_readings_of(shape, search.letters(name), sizes, ())) > 1
    ]
    if not assumed:
        return
    remedy = 'give a link its own order, as in axes="draw,device,element; h_ui=draw,element,device"'
    has_antennas = links["g_pu"].ndim == links["g_iu"].ndim
    if "h_ui" in assumed and not has_antennas and _looks_transposed(links["g_iu"], links["h_ui"]):
        raise InputError(f"h_ui's device and element axes seem to be the other way round from g_iu's: {remedy}")
    warn(
        f"{', '.join(assumed)} is read in {search.lead}'s order of axes, which its shape cannot confirm: "
        f"if it differs, {remedy}"
    )


def _looks_transposed(g_iu: Array, h_ui: Array) -> bool:
    """Both links span the same distances, so their mean powers vary along the same axis: the devices'."""
    if g_iu.shape[-1] != g_iu.shape[-2]:
        return False
    down, up = (np.abs(link.reshape(-1, *link.shape[-2:])) for link in (g_iu, h_ui))
    if np.allclose(down, up.swapaxes(1, 2), atol=0) and not np.allclose(down, up, atol=0):
        return True
    noise = down.shape[-1] / down.size  # the variance that Rayleigh fading gives a log mean power

    def spread(magnitudes: Array, axis: int) -> float:
        return float(np.log(np.mean(magnitudes**2, (0, 3 - axis)) + 1e-300).var() + noise)

    return spread(down, 1) > _CLEARLY_MORE * spread(down, 2) and spread(up, 2) > _CLEARLY_MORE * spread(up, 1)


# What to tell a user whose arrays have no reading, or several. Each suggested order has been tried on the shapes.


def _flag(axes: str) -> str:
    return f'--channel-axes "{axes}"'


def _is_settled(fits: list[Fit]) -> bool:
    return len(fits) == 1 and all(len(readings) == 1 for readings in fits[0].readings.values())


def _is_flattened(search: AxisSearch, fit: Fit, name: str) -> bool:
    shape = search.shapes[name]
    return 0 not in shape and any(len(reading) > len(_long_axes(shape)) for reading in fit.readings[name])


def _usual_ranks(reading: str) -> list[int]:
    """Least for the order of our own arrays, which is the likeliest."""
    return [_USUAL_ORDER.index(axis) for axis in reading]


def _full_order(search: AxisSearch, fit: Fit, name: str, needed: str) -> Order:
    """A link's likeliest reading, with its axes of length 1 put back, and with the axes `needed`."""
    reading = list(min(fit.readings[name], key=_usual_ranks))
    planar = "R" in search.letters(name)
    required = [axis for axis in (needed.replace("N", "RC") if planar else needed) if axis not in reading]
    ones = [place for place, size in enumerate(search.shapes[name]) if size == 1]
    spare = "LMAD" if axes_for(fit.sizes) is not LINK_AXES else "D"
    optional = [axis for axis in spare if axis in search.letters(name) and fit.sizes[axis] == 1]
    required += optional[: max(len(ones) - len(required), 0)]
    required.sort(key=_USUAL_ORDER.index)
    for place in ones[: len(required)]:
        reading.insert(place, required.pop(0))
    return (*reading, *required)


def _settling_axes(search: AxisSearch, fit: Fit) -> str:
    """Axes with which `fit` is the only reading: as short a text as will do."""
    has_surface = any(name in SURFACE_LINKS for name in search.shapes)
    usual = _full_order(search, fit, search.lead, "KN" if has_surface else "K")
    own = {name: _full_order(search, fit, name, LINK_AXES[name]) for name in search.shapes}
    if fit.sizes["D"] > 1 and "D" not in usual:
        usual = ("D", *usual)
    open_links = {
        name: order
        for name, order in own.items()
        if _readings_of(search.shapes[name], "".join(order), fit.sizes, usual, _is_flattened(search, fit, name))
        != {min(fit.readings[name], key=_usual_ranks)}
    }
    for orders in (Orders(usual, open_links), Orders(usual, own)):
        text = orders._replace(subcarrier=search.orders.subcarrier).text()
        found = search._replace(orders=parse_orders(text, has_surface)).fitting()
        if _is_settled(found) and found[0].sizes == fit.sizes:
            break
    return text


def _unusual_features(fit: Fit) -> tuple[bool, int]:
    likeliest = [min(map(_usual_ranks, readings)) for readings in fit.readings.values()]
    return fit.sizes["K"] == 1, sum(ranks != sorted(ranks) for ranks in likeliest)


def _likeliest(fits: list[Fit]) -> Fit:
    """Of two that are as unusual, the one with more draws."""
    return min(fits, key=lambda fit: (_unusual_features(fit), -fit.sizes["D"]))


def _suggested_flags(search: AxisSearch, fits: list[Fit]) -> str:
    """The flag for the likeliest reading. If readings differ in their number of draws, a flag for each number."""
    flags = {}
    for count in dict.fromkeys(fit.sizes["D"] for fit in [_likeliest(fits), *fits]):
        fit = _likeliest([fit for fit in fits if fit.sizes["D"] == count])
        flags[count] = _flag(_settling_axes(search, fit))
    offers = [f"{text} for {count:,} draw{'' if count == 1 else 's'}" for count, text in flags.items()]
    offered = ", or ".join(offers) if len(set(flags.values())) > 1 else flags[count]
    return f"{offered} (axes= in Python), with the words in the order of your arrays"


def _ambiguity(search: AxisSearch, fits: list[Fit]) -> str:
    fit = _likeliest(fits)
    name = next((name for name in (search.lead, *search.shapes) if len(fit.readings[name]) > 1), search.lead)
    if _is_flattened(search, fit, name):
        swapped = {"K": "N", "N": "K"}
        reading = min(fit.readings[name], key=_usual_ranks)
        other = "".join(swapped.get(axis, axis) for axis in reading)
        as_numpy = _flag(_settling_axes(search, fit))
        advice = f"give {as_numpy} if the last of these axes runs fastest, as NumPy flattens"
        if other in fit.readings[name] - {reading}:
            readings = {link: found & {other} or found for link, found in fit.readings.items()}
            advice += f", or {_flag(_settling_axes(search, fit._replace(readings=readings)))} as MATLAB does"
        return f"{name}, of shape {search.shapes[name]}, is flattened in an ambiguous order: {advice} (axes= in Python)"
    shape = search.shapes[name]
    return (
        f"the axes are ambiguous ({name} has shape {shape}): give their order, as in {_suggested_flags(search, fits)}"
    )


def _misfit(search: AxisSearch, is_real: bool) -> str:
    empty = [name for name, shape in search.shapes.items() if 0 in shape]
    if set(empty) >= search.shapes.keys() & SURFACE_LINKS:  # a surface with no elements
        empty = [name for name in empty if name not in SURFACE_LINKS]
    if empty:
        return f"{empty[0]} is empty: if that link is blocked, say so with --channel-links {empty[0]}=0"
    if remedies := _remedies(search, is_real):
        shape = search.shapes[search.lead]
        return f"{search.lead} has shape {shape}, with an axis that is not accounted for. {' '.join(remedies)}"
    shapes = ", ".join(f"{name} {shape}" for name, shape in search.shapes.items())
    stated = f", with the axes {search.orders.text()}" if search.orders.text() else ""
    if search.known is None:
        return f"the links' shapes do not fit one another in any order of axes{stated}: {shapes}"
    told = f"it does not fit the scenario's {_described(search.known)} (device_positions, num_elements){stated}"
    alone = search._replace(known=None).fitting()
    if len(alone) == 1:
        return f"{told}. By itself it reads as {alone[0].sizes['D']} draws of {_described(alone[0].sizes)}"
    return f"{told}. The links' shapes are {shapes}"


def _described(sizes: Sizes) -> str:
    antennas = "".join(f", with {field} = {sizes[axis]}" for axis, field in ANTENNAS.items() if sizes[axis] > 1)
    return f"{sizes['K']} devices and {sizes['N']} elements{antennas}"


def _remedies(search: AxisSearch, is_real: bool) -> list[str]:
    """Further axes with which the shapes would fit."""
    remedies: list[str] = []
    for extra, meaning in _FURTHER_AXES.items():
        is_ruled_out = ("Z" in extra and not is_real) or set(extra) & set(search.orders.usual)
        if is_ruled_out or (extra == "SZ" and remedies):  # one further axis is enough
            continue
        orders = Orders((*search.orders.usual, *extra), search.orders.own, search.orders.subcarrier or 0)
        wider = search._replace(orders=orders)
        fits = wider.fits(Assumptions(antennas=search.known is not None))
        if using_it := [fit for fit in fits if "S" not in extra or fit.sizes["S"] > 1]:
            remedies.append(f"If it holds {meaning}, give {_suggested_flags(wider, using_it)}.")
    return remedies
