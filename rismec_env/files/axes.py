"""Putting a user's arrays in the order of `Channels`. Where two readings fit, it asks."""

import numpy as np

from rismec_env.errors import InputError, warn
from rismec_env.files.axis_advice import ambiguity, flag, is_flattened, is_settled, misfit, settling_axes
from rismec_env.files.axis_orders import Orders
from rismec_env.files.axis_readings import Assumptions, Option, Search, long_axes, readings_of
from rismec_env.jit import Array
from rismec_env.limits import MAX_ANTENNAS, MAX_DEVICE_ANTENNAS, require_fits
from rismec_env.shapes import ANTENNAS, Sizes, axes_for, bytes_per_draw

_CLEARLY_MORE = 5  # a ratio of variances that fading alone seldom gives


def arrange(
    links: dict[str, Array], known: Sizes | None, orders: Orders, exact_shapes: bool, trusted: bool
) -> dict[str, Array]:
    """All six links with `Channels`' own axes. Those that are not given are 0.

    With `exact_shapes`, one draw along a draw axis keeps that axis. `trusted` says that `orders` holds for every link.
    """
    search = Search({name: link.shape for name, link in links.items()}, known, orders, exact_shapes)
    is_real = not any(np.iscomplexobj(link) and link.imag.any() for link in links.values())
    options = search.fitting()
    if not options:
        raise InputError(misfit(search, is_real))
    if not is_settled(options):
        raise InputError(ambiguity(search, options))
    (option,) = options
    sizes = option.sizes
    if sizes["D"] > 1 and not any("D" in orders.of(name) for name in links):
        _require_draws(search, option, is_real)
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
        link = _ordered(links[name], name, search, option).reshape(-1, *shape) if is_given else np.zeros(())
        batch = np.broadcast_to(link, (sizes["D"], *shape))
        arranged[name] = batch if _is_batched(search, sizes) else batch[0]
    _tell_of_flattening(search, option)
    if orders.usual and not trusted:
        _check_assumed(arranged, search, sizes)
    return arranged


def _is_batched(search: Search, sizes: Sizes) -> bool:
    if sizes["D"] > 1:
        return True
    if search.orders.usual:
        return any("D" in search.orders.of(name) for name in search.shapes)
    return search.exact_shapes and len(search.shapes[search.lead]) > len(axes_for(sizes)[search.lead])


def _ordered(array: Array, name: str, search: Search, option: Option) -> Array:
    """A link's long axes in our order, with one subcarrier, as complex numbers."""
    (reading,) = option.readings[name]
    array = array.reshape([option.sizes[axis] for axis in reading])
    array = np.transpose(array, [reading.index(axis) for axis in search.letters(name) if axis in reading])
    if "Z" in reading:
        if np.iscomplexobj(array) and array.imag.any():
            raise InputError(f"{name} is complex already, so it has no axis of real and imaginary parts")
        array = array[..., 0] + 1j * array[..., 1]
    return array[..., search.orders.subcarrier] if "S" in reading else array


def _require_draws(search: Search, option: Option, is_real: bool) -> None:
    """No stated order names draws, so the axis that was taken for them may be antennas, or two parts of a number."""
    count = option.sizes["D"]
    lead_reading = min(option.readings[search.lead])
    as_draws = flag(settling_axes(search, option))
    if is_real and count == 2 and lead_reading.endswith("D") and "Z" not in search.orders.usual:
        parts = search._replace(orders=search.orders._replace(usual=(*lead_reading[:-1], "Z")))
        if options := parts.fitting():
            raise InputError(
                f"the links are real, with a last axis of 2. If it holds real and imaginary parts, give "
                f"{flag(settling_axes(parts, options[0]))}. If it counts draws, give {as_draws} (axes= in Python)"
            )
    rival = _as_antennas(search, option)
    if rival is None:
        return
    settings = " ".join(f"--set {ANTENNAS[axis]}={rival.sizes[axis]}" for axis in ANTENNAS if rival.sizes[axis] > 1)
    as_antennas = f"a scenario that has them: {settings}" if search.known else flag(settling_axes(search, rival))
    name = next(name for name, readings in option.readings.items() if "D" in min(readings))
    message = (
        f"{name} has shape {search.shapes[name]}, and its {count} could be antennas or draws. For antennas, give "
        f"{as_antennas}. For draws, give {as_draws} (axes= in Python)"
    )
    # Fixed links from the beacon and to the server, with fading ones at the devices, are a usual way to store draws.
    if "D" in lead_reading and len(lead_reading) > 2:
        warn(f"{message}. They are read as draws")
    elif "D" not in lead_reading or search.orders.usual:
        raise InputError(message)


def _as_antennas(search: Search, option: Option) -> Option | None:
    """The reading as one draw of the same devices and elements, with antennas."""
    if any(0 in shape for shape in search.shapes.values()):
        return None
    free = search._replace(known={axis: option.sizes[axis] for axis in "KN"} | {"D": 1})
    for rival in free.options(Assumptions(antennas=True)):
        sizes = rival.sizes
        if rival.fits and max(sizes["L"], sizes["M"]) <= MAX_ANTENNAS and sizes["A"] <= MAX_DEVICE_ANTENNAS:
            return rival
    return None


def _tell_of_flattening(search: Search, option: Option) -> None:
    for name, (reading,) in option.readings.items():
        if is_flattened(search, option, name) and (name == search.lead or reading not in option.readings[search.lead]):
            warn(
                f"{name} is flattened, and is read as {search.orders.words(reading)} with the last of these running "
                "fastest, as in NumPy. MATLAB flattens with the first running fastest: name such axes in reverse"
            )


def _check_assumed(links: dict[str, Array], search: Search, sizes: Sizes) -> None:
    """Some links may have axes of equal length, where only the lead link's order says which is which."""
    assumed = [
        name
        for name, shape in search.shapes.items()
        if name != search.lead
        and name not in search.orders.own
        and long_axes(shape)
        and len(readings_of(shape, search.letters(name), sizes, ())) > 1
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
