"""All the ways in which the shapes of a user's arrays can be read as the links' axes."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from rismec_env.files.axis_orders import ANY_AXIS, Order, Orders
from rismec_env.shapes import ANTENNA_AXES, ANTENNAS, LINK_AXES, Sizes, axes_for

Shape = tuple[int, ...]


class Assumptions(NamedTuple):
    """What a reading may assume."""

    antennas: bool = False
    shared: bool = False  # a link may lack the axis of draws, or of subcarriers
    flattened: bool = False  # one axis of an array may stand for several


class Option(NamedTuple):
    """Sizes for the axes, and for each link the orders of its long axes that then fit."""

    sizes: dict[str, int]
    readings: dict[str, set[str]]

    @property
    def fits(self) -> bool:
        return all(self.readings.values())


def letters_of(name: str, order: Order) -> str:
    """All axes that a link may have, in the order that it ends up in."""
    axes = "D" + ANTENNA_AXES[name] + "".join(axis for axis in "SZ" if axis in order)
    return axes.replace("N", "RC") if "R" in order else axes


def long_axes(shape: Shape) -> Shape:
    """Axes of length 1 say nothing: MATLAB adds and drops them."""
    return tuple(size for size in shape if size != 1)


def readings_of(shape: Shape, letters: str, sizes: Sizes, order: Order, flattened: bool = False) -> set[str]:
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
        fits = _flattens_to(lengths, long_axes(shape)) if flattened else lengths == long_axes(shape)
        if fits and ranks == sorted(ranks):
            found.add("".join(reading))
    return found


def _flattens_to(lengths: Shape, shape: Shape) -> bool:
    """Whether merging neighbours among `lengths` gives `shape`."""
    return set(itertools.accumulate(shape, int.__mul__)) <= set(itertools.accumulate(lengths, int.__mul__))


class Search(NamedTuple):
    shapes: dict[str, Shape]  # of the links that are given
    known: Sizes | None  # a scenario's sizes
    orders: Orders
    exact_shapes: bool  # the file's format neither adds nor drops axes of length 1

    @property
    def lead(self) -> str:
        """The link whose order stands for all."""
        return next(name for name in ("g_iu", "h_ui", *self.shapes) if name in self.shapes)

    def letters(self, name: str) -> str:
        return letters_of(name, self.orders.of(name))

    def assumptions_to_try(self) -> list[Assumptions]:
        """From the simplest on. Antennas are simple if the orders name them."""
        named = any(set(axis) <= set(ANTENNAS) for name in self.shapes for axis in self.orders.of(name))
        plain = [Assumptions(antennas, shared) for antennas in (named, True) for shared in (False, True)]
        return list(dict.fromkeys([*plain, Assumptions(named, False, True), Assumptions(named, True, True)]))

    def fitting(self) -> list[Option]:
        """The options that fit every link with the fewest assumptions."""
        for assumed in self.assumptions_to_try():
            if options := [option for option in self.options(assumed) if option.fits]:
                for is_likely in (self._has_stated_shapes, self._explains_empty_links):
                    options = [option for option in options if is_likely(option.sizes)] or options
                return options
        return []

    def options(self, assumed: Assumptions) -> Iterator[Option]:
        for sizes in self._possible_sizes(assumed):
            option = Option(sizes, {name: self._readings(name, sizes, assumed) for name in self.shapes})
            used = {axis for readings in option.readings.values() for reading in readings for axis in reading}
            if not option.fits or all(sizes[axis] == 1 or axis in used for axis in "DS"):
                yield option

    def _readings(self, name: str, sizes: Sizes, assumed: Assumptions) -> set[str]:
        order = self.orders.of(name)
        letters = self.letters(name)
        if name in self.orders.own and "D" not in order:
            letters = letters.replace("D", "")
        flattened = assumed.flattened and self._may_be_flat(name)
        for lacking in ("", "D", "S", "DS") if assumed.shared else ("",):
            kept = "".join(axis for axis in letters if axis not in lacking)
            if found := readings_of(self.shapes[name], kept, sizes, order, flattened):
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
