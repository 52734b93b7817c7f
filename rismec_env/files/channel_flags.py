"""What a user says of a channel file: where each link is (`links=`), and the order of its axes (`axes=`)."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from rismec_env.arrays import Array
from rismec_env.errors import InputError, require_choice
from rismec_env.sizes import ANTENNA_AXES, ANTENNAS, DIRECT_LINKS, LINK_AXES, plain

LinksLike = str | Mapping[str, object] | None
_BETWEEN_LINKS = re.compile(r"[,;](?![\d ,]*\})|\s+(?=\w+\s*=)")  # and not the comma of C{1,2}
FORMS = ("conj", "power", "db")
SURFACE_LINKS = tuple(name for name in LINK_AXES if name not in DIRECT_LINKS)

# Beside the links' own letters: D for draws, R and C for a planar surface's rows and columns, S for subcarriers, and
# Z for (real, imaginary).
_LETTERS = {
    "draw": "D",
    "device": "K",
    "element": "N",
    "row": "R",
    "column": "C",
    "antenna": "LMA",
    **{field.removesuffix("s"): letter for letter, field in ANTENNAS.items()},
    "subcarrier": "S",
    "complex": "Z",
}
_WORDS = {letter: word for word, letter in _LETTERS.items()}
_PICK = re.compile(r"subcarriers?\s*[=:(\[]\s*(\d{1,9})[)\]]?", re.IGNORECASE)
ANY_AXIS = "KNLMA"
Order = tuple[str, ...]  # for each named axis, the letters that it may be
AxesLike = str | Mapping[str, str] | None


class LinkSource(NamedTuple):
    variable: str | None  # None for a link that is 0
    form: str = ""

    def gains(self, name: str, array: Array) -> Array:
        """The complex amplitudes that `array` stands for."""
        if self.form in ("", "conj"):
            return array.conj() if self.form else array
        if np.any(np.imag(array)):
            raise InputError(f"{self.variable} cannot be the power gain of {name}: it is complex")
        if self.form == "db":
            return 10 ** (array.real / 20)
        if np.any(array.real < 0):
            raise InputError(
                f"{self.variable} cannot be the power gain of {name}: if it is in dB, write db({self.variable})"
            )
        return np.sqrt(array.real)


def parse_links(links: LinksLike) -> dict[str, LinkSource]:
    """Of "h_im=G, g_iu=conj(result.Hr), g_pu=C{1}", or of such a mapping. `surface=0` says that there is no RIS."""
    sources: dict[str, LinkSource] = {}
    for name, text in _pairs(links):
        require_choice("link", name, [*LINK_AXES, "surface"])
        source = _source(name, text)
        if name == "surface" and (source.variable is not None or name in sources):
            raise InputError("links must give surface once, as surface=0")
        if not text or name in sources:
            raise InputError(f"links must give {name} once, as {name}=0 or {name}=VARIABLE")
        sources[name] = source
    if sources.pop("surface", None) is None:
        return sources
    return dict.fromkeys(SURFACE_LINKS, LinkSource(None)) | sources


def _pairs(links: LinksLike) -> list[tuple[str, str]]:
    if isinstance(links, str):
        parts = [part.partition("=") for part in _BETWEEN_LINKS.split(links) if part.strip()]
        return [(name.strip(), text.strip()) for name, _, text in parts]
    if isinstance(links, Mapping | None):
        return [(str(name).strip(), str(plain(value)).strip()) for name, value in (links or {}).items()]
    raise InputError(f"links must map links to variables, and a {type(links).__name__} does not")


def _source(name: str, text: str) -> LinkSource:
    if text in ("0", "0.0"):
        return LinkSource(None)
    call = re.fullmatch(r"(\w+)\((.+)\)", text)
    if call:
        require_choice(f"form of {name}", call[1].lower(), FORMS)
    variable = (call[2] if call else text).strip().replace("/", ".").strip(".")  # an HDF5 path names groups so
    return LinkSource(variable, call[1].lower() if call else "")


class Orders(NamedTuple):
    usual: Order  # g_iu's, which the others follow
    own: dict[str, Order]
    subcarrier: int | None = None  # the one to use

    def of(self, name: str) -> Order:
        return self.own.get(name, self.usual)

    def text(self) -> str:
        """What `parse_orders` reads back."""
        own = [f"{name}={self.words(order)}" for name, order in self.own.items()]
        return "; ".join(filter(None, [self.words(self.usual), *own]))

    def words(self, order: Iterable[str]) -> str:
        return ",".join(f"subcarrier={self.subcarrier}" if axis == "S" else _WORDS.get(axis, "any") for axis in order)


def declared_axes(layout: Mapping[str, str], batched: bool) -> str:
    """What our own files say of their axes."""
    own = {name: tuple("D" + axes if batched else axes) for name, axes in layout.items()}
    return (Orders(own["g_iu"], {}) if layout is LINK_AXES else Orders((), own)).text()


def parse_orders(axes: AxesLike, has_surface: bool = True) -> Orders:
    """Of "draw,device,element; h_ui=draw,element,device", or of a mapping from links to their orders."""
    if not isinstance(axes, str | Mapping | None):
        raise InputError(f"axes must be a text such as 'draw,device,element', not a {type(axes).__name__}")
    if isinstance(axes, Mapping):
        axes = ";".join(f"{name}={words}" for name, words in axes.items())
    picks = {int(number) for number in _PICK.findall(axes or "")}
    if len(picks) > 1:
        raise InputError(f"axes must pick one subcarrier for all links, and not {sorted(picks)}")
    own = {}
    for part in _PICK.sub("subcarrier", axes or "").split(";"):
        name, _, words = (text.strip() for text in part.rpartition("="))
        if name:
            require_choice("link in axes", name, LINK_AXES)
        if words:
            own[name] = _order(words, name, has_surface)
    if not picks and any("S" in order for order in own.values()):
        raise InputError("the model has one subcarrier: pick it in the axes, as in subcarrier=0 for the first")
    return Orders(own.pop("", own.get("g_iu", ())), own, min(picks, default=None))


def _order(text: str, name: str, has_surface: bool) -> Order:
    words = [word.removesuffix("s") for word in re.findall(r"\w+", text.lower())]
    order = tuple(_LETTERS.get(word, "?") for word in words)
    needed = LINK_AXES[name] if name else "KN" if has_surface else "K"
    allowed = (ANTENNA_AXES[name] if name else ANY_AXIS).replace("N", "NRC") + "DSZ"
    is_known = all(set(axis) & set(allowed) for axis in order) and len(set(words)) == len(words)
    has_one_surface = ("R" in order) == ("C" in order) and not {"R", "N"} <= set(order)
    is_complete = set(needed) <= {axis.replace("R", "N") for axis in order} or (not name and set(order) <= {"S", "Z"})
    if not (order and is_known and has_one_surface and is_complete):
        raise InputError(
            f"axes must put {', '.join(_WORDS[axis] for axis in needed)} and any others in the array's order, "
            f"not {text!r}; the words are {', '.join(_LETTERS)}"
        )
    return order
