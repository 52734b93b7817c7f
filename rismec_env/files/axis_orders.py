"""The orders of axes that users state, as in "draw,device,element; h_ui=draw,element,device"."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from rismec_env.errors import InputError, require_choice
from rismec_env.shapes import ANTENNA_AXES, ANTENNAS, LINK_AXES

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
    """Of a text, or of a mapping from links to their orders."""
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
