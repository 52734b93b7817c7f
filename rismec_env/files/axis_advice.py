"""What to tell a user whose arrays have no reading, or several. Each suggested order has been tried on the shapes."""

from collections.abc import Iterator

from rismec_env.files.axis_orders import Order, Orders, parse_orders
from rismec_env.files.axis_readings import Assumptions, Option, Search, long_axes, readings_of
from rismec_env.files.link_sources import SURFACE_LINKS
from rismec_env.shapes import ANTENNAS, LINK_AXES, axes_for

_USUAL_ORDER = "DKRCNMALSZ"


def flag(axes: str) -> str:
    return f'--channel-axes "{axes}"'


def is_settled(options: list[Option]) -> bool:
    return len(options) == 1 and all(len(readings) == 1 for readings in options[0].readings.values())


def is_flattened(search: Search, option: Option, name: str) -> bool:
    shape = search.shapes[name]
    return 0 not in shape and any(len(reading) > len(long_axes(shape)) for reading in option.readings[name])


def _disorder(reading: str) -> list[int]:
    """Least for the order of our own arrays, which is the likeliest."""
    return [_USUAL_ORDER.index(axis) for axis in reading]


def _full_order(search: Search, option: Option, name: str, needed: str) -> Order:
    """A link's likeliest reading, with its axes of length 1 put back, and with the axes `needed`."""
    reading = list(min(option.readings[name], key=_disorder))
    planar = "R" in search.letters(name)
    required = [axis for axis in (needed.replace("N", "RC") if planar else needed) if axis not in reading]
    ones = [place for place, size in enumerate(search.shapes[name]) if size == 1]
    spare = "LMAD" if axes_for(option.sizes) is not LINK_AXES else "D"
    optional = [axis for axis in spare if axis in search.letters(name) and option.sizes[axis] == 1]
    required += optional[: max(len(ones) - len(required), 0)]
    required.sort(key=_USUAL_ORDER.index)
    for place in ones[: len(required)]:
        reading.insert(place, required.pop(0))
    return (*reading, *required)


def settling_axes(search: Search, option: Option) -> str:
    """Axes with which `option` is the only reading: as short a text as will do."""
    has_surface = any(name in SURFACE_LINKS for name in search.shapes)
    usual = _full_order(search, option, search.lead, "KN" if has_surface else "K")
    own = {name: _full_order(search, option, name, LINK_AXES[name]) for name in search.shapes}
    if option.sizes["D"] > 1 and "D" not in usual:
        usual = ("D", *usual)
    open_links = {
        name: order
        for name, order in own.items()
        if readings_of(search.shapes[name], "".join(order), option.sizes, usual, is_flattened(search, option, name))
        != {min(option.readings[name], key=_disorder)}
    }
    for orders in (Orders(usual, open_links), Orders(usual, own)):
        text = orders._replace(subcarrier=search.orders.subcarrier).text()
        found = search._replace(orders=parse_orders(text, has_surface)).fitting()
        if is_settled(found) and found[0].sizes == option.sizes:
            break
    return text


def _oddness(option: Option) -> tuple[bool, int]:
    likeliest = [min(map(_disorder, readings)) for readings in option.readings.values()]
    return option.sizes["K"] == 1, sum(ranks != sorted(ranks) for ranks in likeliest)


def _likeliest(options: list[Option]) -> Option:
    """Of two that are as odd, the one with more draws."""
    return min(options, key=lambda option: (_oddness(option), -option.sizes["D"]))


def _offers(search: Search, options: list[Option]) -> str:
    """The flag for the likeliest reading. If readings differ in their number of draws, a flag for each number."""
    counts = dict.fromkeys(option.sizes["D"] for option in [_likeliest(options), *options])
    flags = {}
    for count in counts:
        option = _likeliest([option for option in options if option.sizes["D"] == count])
        flags[count] = flag(settling_axes(search, option))
    if len(set(flags.values())) == 1:
        return next(iter(flags.values()))
    return ", or ".join(f"{text} for {count:,} draw{'' if count == 1 else 's'}" for count, text in flags.items())


def ambiguity(search: Search, options: list[Option]) -> str:
    option = _likeliest(options)
    name = next((name for name in (search.lead, *search.shapes) if len(option.readings[name]) > 1), search.lead)
    axes = settling_axes(search, option)
    if is_flattened(search, option, name):
        swapped = {"K": "N", "N": "K"}
        reading = min(option.readings[name], key=_disorder)
        other = "".join(swapped.get(axis, axis) for axis in reading)
        advice = f"give {flag(axes)} if the last of these axes runs fastest, as NumPy flattens"
        if other in option.readings[name] - {reading}:
            readings = {link: found & {other} or found for link, found in option.readings.items()}
            advice += f", or {flag(settling_axes(search, option._replace(readings=readings)))} as MATLAB does"
        return f"{name}, of shape {search.shapes[name]}, is flattened in an ambiguous order: {advice} (axes= in Python)"
    return (
        f"the axes are ambiguous ({name} has shape {search.shapes[name]}): give their order, as in "
        f"{_offers(search, options)} (axes= in Python), with the words in the order of your arrays"
    )


def misfit(search: Search, is_real: bool) -> str:
    empty = [name for name, shape in search.shapes.items() if 0 in shape]
    if set(empty) >= search.shapes.keys() & SURFACE_LINKS:  # a surface with no elements
        empty = [name for name in empty if name not in SURFACE_LINKS]
    if empty:
        return f"{empty[0]} is empty: if that link is blocked, say so with --channel-links {empty[0]}=0"
    remedies = list(_remedies(search, is_real))
    if remedies:
        shape = search.shapes[search.lead]
        return f"{search.lead} has shape {shape}, with an axis that is not accounted for. {' '.join(remedies)}"
    options = list(search.options(search.assumptions_to_try()[0]))
    if not options:
        elements = search.known["N"] if search.known else 0
        return f"no rows and columns of the links make the scenario's {elements} elements (num_elements)"
    sizes, readings = max(options, key=lambda option: sum(map(bool, option.readings.values())))
    name = next(name for name, found in readings.items() if not found)
    stated = f", with the axes {search.orders.words(order)}" if (order := search.orders.of(name)) else ""
    start = f"{name} has shape {search.shapes[name]}, which does not fit"
    if search.known is not None:
        return f"{start} the scenario's {_described(sizes)} (device_positions, num_elements){stated}{_own(search)}"
    if not any(readings.values()):
        return f"{start} the other links in any order of draws, devices, elements and antennas{stated}"
    return f"{start} {sizes['D']} draws and the {_described(sizes)} of the other links{stated}"


def _described(sizes: dict[str, int]) -> str:
    antennas = "".join(f", with {field} = {sizes[axis]}" for axis, field in ANTENNAS.items() if sizes[axis] > 1)
    return f"{sizes['K']} devices and {sizes['N']} elements{antennas}"


def _own(search: Search) -> str:
    """What the file holds, if it makes sense without the scenario."""
    options = search._replace(known=None).fitting()
    if len(options) == 1:
        return f". By itself it reads as {options[0].sizes['D']} draws of {_described(options[0].sizes)}"
    return ""


def _remedies(search: Search, is_real: bool) -> Iterator[str]:
    """Further axes with which the shapes would fit."""
    meanings = {
        "Z": "real and imaginary parts",
        "S": "subcarriers, of which the model has one, counted from 0",
        "SZ": "subcarriers, counted from 0, and real and imaginary parts",
    }
    has_remedy = False
    for extra, meaning in meanings.items():
        if extra == "SZ" and has_remedy:  # one further axis is enough
            return
        if ("Z" in extra and not is_real) or set(extra) & set(search.orders.usual):
            continue
        wider = Orders((*search.orders.usual, *extra), search.orders.own, search.orders.subcarrier or 0)
        widened = search._replace(orders=wider)
        options = [
            option
            for option in widened.options(Assumptions(antennas=search.known is not None))
            if option.fits and ("S" not in extra or option.sizes["S"] > 1)
        ]
        if options:
            has_remedy = True
            offers = _offers(widened, options)
            yield f"If it holds {meaning}, give {offers} (axes= in Python), with the words in the order of your arrays."
