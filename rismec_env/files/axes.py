"""Working out which axis of a user's arrays is which. It never guesses."""

import itertools
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from rismec_env.errors import InputError, require_choice, warn
from rismec_env.jit import Array
from rismec_env.shapes import ANTENNA_AXES, ANTENNAS, LINK_AXES, Sizes, axes_for

# Beside the links' own letters: D for draws, R and C for a planar surface's elements, and Z for (real, imaginary).
_WORDS = {"draw": "D", "device": "K", "element": "N", "row": "R", "column": "C", "complex": "Z", "antenna": "LMA"}
_WORDS |= {name.removesuffix("s"): letter for letter, name in ANTENNAS.items()}
_NAMES = {letter: word for word, letter in _WORDS.items()}
Order = tuple[str, ...]  # for each named axis, the letters that it may be
AxesLike = str | Mapping[str, str] | None


class Orders(NamedTuple):
    usual: Order  # g_iu's, which the others follow
    own: dict[str, Order]

    def of(self, name: str) -> Order:
        return self.own.get(name, self.usual)


def declared_axes(layout: Mapping[str, str], batched: bool) -> str:
    """What our own files say of their axes."""
    words = {name: ",".join(_NAMES[axis] for axis in "D" * batched + axes) for name, axes in layout.items()}
    return words["g_iu"] if layout is LINK_AXES else "; ".join(f"{name}={text}" for name, text in words.items())


def _order(text: str, name: str) -> Order:
    words = [word.removesuffix("s") for word in re.findall(r"\w+", str(text).lower())]
    order = tuple(_WORDS.get(word, "?") for word in words)
    letters = "".join(order).replace("R", "N").replace("C", "N")
    planar = ("R" in order) == ("C" in order) and not {"R", "N"} <= set(order)
    foreign = name and any(
        not set(axis) & set(ANTENNA_AXES[name] + "DZ" + "RC" * ("N" in LINK_AXES[name])) for axis in order
    )
    if (
        "?" in order
        or len(set(words)) < len(words)
        or not planar
        or foreign
        or not set(LINK_AXES[name or "g_iu"]) <= set(letters)
    ):
        needed = ", ".join(_NAMES[axis] for axis in LINK_AXES[name or "g_iu"])
        raise InputError(
            f"axes must put {needed} and any others in the array's order, not {text!r}; "
            f"the words are {', '.join(_WORDS)}"
        )
    return order


def parse_orders(axes: AxesLike) -> Orders:
    """Of "draw,device,element; h_ui=draw,element,device", or of a mapping from links to their orders."""
    parts = (
        axes.items() if isinstance(axes, Mapping) else (part.rpartition("=")[::2] for part in (axes or "").split(";"))
    )
    own = {}
    for name, words in ((name.strip(), words) for name, words in parts if str(words).strip()):
        if name:
            require_choice("link in axes", name, LINK_AXES)
        own[name] = _order(words, name)
    return Orders(own.pop("", own.get("g_iu", ())), own)


def _letters(name: str, order: Order) -> str:
    """All axes that a link may have, in the order that it ends up in."""
    axes = "D" + ANTENNA_AXES[name] + "Z" * ("Z" in order)
    return axes.replace("N", "RC") if "R" in order else axes


def _readings(shape: tuple[int, ...], letters: str, sizes: Sizes, order: Order) -> set[str]:
    """The orders of a link's long axes that fit its shape. Axes of length 1 say nothing: MATLAB adds and drops them."""
    axes, long = [axis for axis in letters if sizes[axis] != 1], tuple(size for size in shape if size != 1)
    if 0 in (sizes[axis] for axis in axes):
        return {"".join(axes)} if 0 in shape else set()
    if sorted(sizes[axis] for axis in axes) != sorted(long):
        return set()
    rank = {axis: place for place, choices in enumerate(order) for axis in choices}
    fitting = ("".join(p) for p in itertools.permutations(axes) if tuple(sizes[axis] for axis in p) == long)
    return {p for p in fitting if (ranks := [rank[axis] for axis in p if axis in rank]) == sorted(ranks)}


def _possible_sizes(
    links: dict[str, Array], known: Sizes | None, orders: Orders, antennas: bool
) -> Iterator[dict[str, int]]:
    def candidates(axis: str) -> list[int]:
        if known is not None and axis in known:
            return [known[axis]]
        holders = [name for name in links if axis in _letters(name, orders.of(name))]
        if not holders or (axis in ANTENNAS and not antennas):
            return [int(axis != "N")]
        found = [{1, *links[name].shape} for name in holders]
        return sorted(
            (set.union(*found) if axis == "D" else set.intersection(*found)) - ({0} if axis != "N" else set())
        )

    planar = any("R" in orders.of(name) for name in links if "N" in LINK_AXES[name])
    letters = "DKLMA" + ("RC" if planar else "N")
    for values in itertools.product(*map(candidates, letters)):
        sizes = dict(zip(letters, values, strict=True)) | {"Z": 2}
        sizes.setdefault("N", sizes.get("R", 0) * sizes.get("C", 0))
        if known is None or sizes["N"] == known["N"]:
            yield sizes


class _Option(NamedTuple):
    sizes: dict[str, int]
    readings: dict[str, set[str]]


def _options(
    links: dict[str, Array], known: Sizes | None, orders: Orders, antennas: bool, shared: bool
) -> list[_Option]:
    """With `shared`, a link may lack the draw axis, as it always does if its own order has none."""

    def readings(name: str, sizes: Sizes) -> set[str]:
        order, shape = orders.of(name), links[name].shape
        letters, drawless = _letters(name, order), name in orders.own and "D" not in order
        found = set() if drawless else _readings(shape, letters, sizes, order)
        return found or (_readings(shape, letters[1:], sizes, order) if shared or drawless else set())

    options = (
        _Option(s, {name: readings(name, s) for name in links}) for s in _possible_sizes(links, known, orders, antennas)
    )
    return [
        o
        for o in options
        if o.sizes["D"] == 1 or not all(o.readings.values()) or any("D" in r for f in o.readings.values() for r in f)
    ]


def arrange(
    links: dict[str, Array], known: Sizes | None, orders: Orders, exact_shapes: bool, trusted: bool
) -> dict[str, Array]:
    """All six links with `Channels`' own axes. Those that are not given are 0.

    With `exact_shapes`, one draw along a draw axis keeps that axis. `trusted` says that `orders` holds for every link.
    Antennas and shared links come into question only if nothing simpler fits.
    """
    named = any(set(axis) <= set(ANTENNAS) for name in links for axis in orders.of(name))
    tried: list[_Option] = []
    for antennas, shared in ((named, False), (named, True), (True, False), (True, True)):
        options = _options(links, known, orders, antennas, shared)
        tried = tried or options
        if fitting := [option for option in options if all(option.readings.values())]:
            break
    else:
        raise InputError(_misfit(links, known, tried, orders))
    if len(fitting) > 1:
        fitting = [o for o in fitting if _has_stated_shapes(links, o.sizes, orders, exact_shapes)] or fitting
    (sizes, found), lead = fitting[0], next(name for name in ("g_iu", *links) if name in links)
    if len(fitting) > 1 or any(len(readings) > 1 for readings in found.values()):
        name = next((name for name in (lead, *found) if len(found[name]) > 1), lead)
        example = ",".join(_NAMES[axis] for axis in min(found[name]))
        raise InputError(
            f"the axes are ambiguous ({name} has shape {links[name].shape}): give their order with --channel-axes, or "
            "axes= in Python, as in draw,device,element or device,element,draw"
            + f", or for one link as in {name}={example}"
            * (name != "g_iu" or axes_for(sizes) is ANTENNA_AXES)
        )
    stated = any("D" in orders.of(name) for name in links)
    batched = sizes["D"] > 1 or (
        stated if orders.usual else exact_shapes and links[lead].ndim > len(axes_for(sizes)[lead])
    )
    arranged = {}
    for name, axes in axes_for(sizes).items():
        shape, array = [sizes[axis] for axis in axes], np.zeros(())
        if name in links and links[name].size:
            (reading,), letters = found[name], _letters(name, orders.of(name))
            array = links[name].reshape([sizes[axis] for axis in reading])
            array = np.transpose(array, [reading.index(axis) for axis in letters if axis in reading])
            if "Z" in reading and np.iscomplexobj(array) and array.imag.any():
                raise InputError(f"{name} is complex already, so it has no axis of real and imaginary parts")
            array = (array[..., 0] + 1j * array[..., 1] if "Z" in reading else array).reshape(-1, *shape)
        arranged[name] = np.broadcast_to(array, (sizes["D"], *shape))[slice(None) if batched else 0]
    if orders.usual and not trusted:
        assumed = (name for name in links if name != "g_iu" and name not in orders.own)
        _check_assumed(
            arranged, [n for n in assumed if len(_readings(links[n].shape, _letters(n, orders.usual), sizes, ())) > 1]
        )
    return arranged


def _has_stated_shapes(links: dict[str, Array], sizes: Sizes, orders: Orders, exact_shapes: bool) -> bool:
    """A stated order also tells where the axes of length 1 are, and so do the exact shapes of a `Channels`."""
    stated = ({"g_iu": orders.usual} if orders.usual else {}) | orders.own
    for name, order in ((name, order) for name, order in stated.items() if name in links and "KNLMA" not in order):
        axes = [next(axis for axis in choices if axis in _letters(name, order)) for choices in order]
        if tuple(sizes[axis] for axis in axes) != links[name].shape + (1,) * (len(order) - links[name].ndim):
            return False
    layout = axes_for(sizes)
    native = (
        all(links[name].shape == tuple(sizes[axis] for axis in first + layout[name]) for name in links)
        for first in ("", "D")
    )
    return bool(stated) or (exact_shapes and any(native))


def _check_assumed(links: dict[str, Array], assumed: list[str]) -> None:
    """These links have axes of equal length, and only g_iu's order says which is which."""
    if not assumed:
        return
    remedy = 'give a link its own order, as in axes="draw,device,element; h_ui=draw,element,device"'
    if (
        "h_ui" in assumed
        and links["g_pu"].ndim < links["g_iu"].ndim
        and _looks_transposed(links["g_iu"], links["h_ui"])
    ):
        raise InputError(f"h_ui's device and element axes seem to be the other way round from g_iu's: {remedy}")
    warn(
        f"{', '.join(assumed)} is read in g_iu's order of axes, which its shape cannot confirm: if it differs, {remedy}"
    )


def _looks_transposed(g_iu: Array, h_ui: Array) -> bool:
    """Both links span the same distances, so their mean powers vary along the same axis: the devices'."""
    if g_iu.shape[-1] != g_iu.shape[-2]:
        return False
    sizes = [np.abs(link.reshape(-1, *link.shape[-2:])) for link in (g_iu, h_ui)]
    if np.allclose(sizes[0], sizes[1].swapaxes(1, 2), atol=0) and not np.allclose(sizes[0], sizes[1], atol=0):
        return True
    noise = 1 / (sizes[0].size / g_iu.shape[-1])  # the variance that Rayleigh fading gives a log mean power
    (g_devices, g_elements), (h_devices, h_elements) = (
        [np.log(np.mean(size**2, (0, axis)) + 1e-300).var() + noise for axis in (2, 1)] for size in sizes
    )
    return bool(g_devices > 5 * g_elements and h_elements > 5 * h_devices)


def _misfit(links: dict[str, Array], known: Sizes | None, options: list[_Option], orders: Orders) -> str:
    if not options:
        return f"no rows and columns of the links make the scenario's {known and known['N']} elements (num_elements)"
    sizes, found = max(options, key=lambda option: sum(map(bool, option.readings.values())))
    name = next(name for name, readings in found.items() if not readings)
    wanted = f"{sizes['K']} devices and {sizes['N']} elements"
    wanted += "".join(f", with {field} = {sizes[axis]}" for axis, field in ANTENNAS.items() if sizes[axis] > 1)
    source = (
        f"{wanted} of the other links" if known is None else f"scenario's {wanted} (device_positions, num_elements)"
    )
    stated = (
        f", with the axes {','.join(_NAMES.get(axis, 'any') for axis in orders.of(name))}" if orders.of(name) else ""
    )
    return f"{name} has shape {links[name].shape}, which does not fit {sizes['D']} draws and the {source}{stated}"
