"""Working out which axis of a user's arrays counts draws, devices and elements. It never guesses."""

import itertools
import re
from collections.abc import Iterator

import numpy as np

from rismec_env.errors import InputError, require_choice, warn
from rismec_env.jit import Array
from rismec_env.shapes import LINK_AXES, Sizes

_WORDS = {"D": "draw", "K": "device", "N": "element"}


def _order(text: str, kinds: str) -> str:
    letters = {word: letter for letter, word in _WORDS.items()}
    order = "".join(letters.get(word.removesuffix("s"), "?") for word in re.findall(r"\w+", text.lower()))
    if sorted(order) not in (sorted("D" + kinds), sorted(kinds)):
        words = ", ".join(_WORDS[kind] for kind in kinds)
        raise InputError(f"axes must put {words} and (for many draws) draw in the array's order, not {text!r}")
    return order


def _orders(text: str) -> dict[str, str]:
    """Each link's order. "draw,device,element; h_ui=draw,element,device" gives one link an order of its own."""
    orders, usual = {}, None
    for part in filter(str.strip, text.split(";")):
        name, equals, words = part.rpartition("=")
        if equals:
            require_choice("link in axes", name.strip(), LINK_AXES)
            orders[name.strip()] = _order(words, LINK_AXES[name.strip()])
        else:
            usual = _order(words, "KN")
    usual = usual or orders.get("g_iu")
    if usual is None:
        raise InputError(f"axes must give g_iu's order, and {text!r} does not")
    return dict.fromkeys(LINK_AXES, usual) | orders


def _long(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Axes of length 1 say nothing: MATLAB adds and drops them freely."""
    return tuple(size for size in shape if size != 1)


def _readings(shape: tuple[int, ...], kinds: str, sizes: Sizes, order: str | None) -> set[str]:
    """The orders of a link's long axes that fit its shape."""
    axes = [axis for axis in "D" + kinds if sizes[axis] != 1]
    if 0 in (sizes[axis] for axis in axes):
        return {"".join(axes)} if 0 in shape else set()
    fitting = {"".join(p) for p in itertools.permutations(axes) if tuple(sizes[axis] for axis in p) == _long(shape)}
    return fitting if order is None else fitting & {"".join(axis for axis in order if axis in axes)}


def _possible_sizes(links: dict[str, Array], scenario: Sizes | None) -> Iterator[Sizes]:
    def candidates(name: str) -> set[int]:
        return {1, *links[name].shape}

    devices = candidates("g_pu") - {0} if scenario is None else {scenario["K"]}
    elements = candidates("g_pi") if scenario is None else {scenario["N"]}
    for sizes in itertools.product(sorted(candidates("g_pu") - {0}), sorted(devices), sorted(elements)):
        yield dict(zip("DKN", sizes, strict=True))


def arrange(
    links: dict[str, Array], scenario: Sizes | None, axes: str | None, exact_shapes: bool, trusted: bool
) -> dict[str, Array]:
    """The links with `Channels`' own axes. With `exact_shapes`, one draw along a draw axis keeps that axis.

    `trusted` says that `axes` is known to hold for every link.
    """
    orders = {} if axes is None else _orders(axes)
    order = orders.get("g_iu")

    def readings(sizes: Sizes) -> dict[str, set[str]]:
        return {name: _readings(links[name].shape, kinds, sizes, orders.get(name)) for name, kinds in LINK_AXES.items()}

    options = [(sizes, readings(sizes)) for sizes in _possible_sizes(links, scenario)]
    fitting = [(sizes, found) for sizes, found in options if all(found.values())]
    if order is not None and len(fitting) > 1:
        # The stated order also tells where the axes of length 1 are.
        stated = links["g_iu"].shape + (1,) * (len(order) - links["g_iu"].ndim)
        fitting = [o for o in fitting if tuple(o[0][axis] for axis in order) == stated] or fitting
    elif len(fitting) > 1 and exact_shapes:
        fitting = [o for o in fitting if _is_native(links, o[0])] or fitting
    if not fitting:
        raise InputError(_misfit(links, scenario, options, axes))
    sizes, found = fitting[0]
    if len(fitting) > 1 or any(len(orders) > 1 for orders in found.values()):
        raise InputError(
            f"the axes are ambiguous (g_iu has shape {links['g_iu'].shape}): give their order with --channel-axes, or "
            "axes= in Python, as in draw,device,element or device,element,draw"
        )
    batched = sizes["D"] > 1 or ("D" in order if order else exact_shapes and links["g_iu"].ndim == 3)
    arranged = {}
    for name, kinds in LINK_AXES.items():
        (reading,) = found[name]
        array = links[name].reshape([sizes[axis] for axis in reading])
        array = np.transpose(array, [reading.index(axis) for axis in "D" + kinds if axis in reading])
        arranged[name] = array.reshape([sizes[axis] for axis in "D" * batched + kinds])
    if axes is not None and not trusted:
        assumed = [name for name in LINK_AXES if name != "g_iu" and name not in axes]
        _check_assumed(arranged, [n for n in assumed if len(_readings(links[n].shape, LINK_AXES[n], sizes, None)) > 1])
    return arranged


def _check_assumed(links: dict[str, Array], assumed: list[str]) -> None:
    """These links have axes of equal length, and only g_iu's order says which is which."""
    if not assumed:
        return
    remedy = 'give a link its own order, as in axes="draw,device,element; h_ui=draw,element,device"'
    if "h_ui" in assumed and _looks_transposed(links["g_iu"], links["h_ui"]):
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


def _is_native(links: dict[str, Array], sizes: Sizes) -> bool:
    """Whether the arrays have exactly the shapes of a `Channels`."""
    leading = "D" if links["g_iu"].ndim == 3 else ""
    return all(links[name].shape == tuple(sizes[axis] for axis in leading + kinds) for name, kinds in LINK_AXES.items())


def _misfit(
    links: dict[str, Array],
    scenario: Sizes | None,
    options: list[tuple[Sizes, dict[str, set[str]]]],
    axes: str | None,
) -> str:
    sizes, found = max(options, key=lambda option: sum(map(bool, option[1].values())))
    name = next(name for name, orders in found.items() if not orders)
    wanted = f"{sizes['K']} devices and {sizes['N']} elements"
    source = (
        f"{wanted} of the other links" if scenario is None else f"scenario's {wanted} (device_positions, num_elements)"
    )
    stated = f", with the axes {axes}" if axes else ""
    return f"{name} has shape {links[name].shape}, which does not fit {sizes['D']} draws and the {source}{stated}"
