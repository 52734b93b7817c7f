"""Working out which axis of a user's arrays counts draws, devices and elements. It never guesses."""

import itertools
import re
from collections.abc import Iterator

import numpy as np

from rismec_env.channels import LINK_AXES, Channels
from rismec_env.errors import InputError
from rismec_env.jit import Array
from rismec_env.scenario import Scenario

_WORDS = {"D": "draw", "K": "device", "N": "element"}
Sizes = dict[str, int]


def axes_text(channels: Channels) -> str:
    return "draw,device,element" if channels.batch_shape else "device,element"


def _order(text: str) -> str:
    letters = {word: letter for letter, word in _WORDS.items()}
    order = "".join(letters.get(word.removesuffix("s"), "?") for word in re.findall(r"\w+", text.lower()))
    if sorted(order) not in (["D", "K", "N"], ["K", "N"]):
        raise InputError(f"axes must put device, element and (for many draws) draw in g_iu's order, not {text!r}")
    return order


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


def _possible_sizes(links: dict[str, Array], scenario: Scenario | None) -> Iterator[Sizes]:
    def candidates(name: str) -> set[int]:
        return {1, *links[name].shape}

    devices = candidates("g_pu") - {0} if scenario is None else {scenario.num_devices}
    elements = candidates("g_pi") if scenario is None else {scenario.num_elements}
    for sizes in itertools.product(sorted(candidates("g_pu") - {0}), sorted(devices), sorted(elements)):
        yield dict(zip("DKN", sizes, strict=True))


def arrange(
    links: dict[str, Array], scenario: Scenario | None, axes: str | None, exact_shapes: bool
) -> dict[str, Array]:
    """The links with `Channels`' own axes. With `exact_shapes`, one draw along a draw axis keeps that axis."""
    order = None if axes is None else _order(axes)

    def readings(sizes: Sizes) -> dict[str, set[str]]:
        return {name: _readings(links[name].shape, kinds, sizes, order) for name, kinds in LINK_AXES.items()}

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
    return arranged


def _is_native(links: dict[str, Array], sizes: Sizes) -> bool:
    """Whether the arrays have exactly the shapes of a `Channels`."""
    leading = "D" if links["g_iu"].ndim == 3 else ""
    return all(links[name].shape == tuple(sizes[axis] for axis in leading + kinds) for name, kinds in LINK_AXES.items())


def _misfit(
    links: dict[str, Array],
    scenario: Scenario | None,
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
